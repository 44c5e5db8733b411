"""The last section. Every other section adds its own paragraphs to it."""

import json
from collections.abc import Iterator

from sleepbatch.reporting.inputs import RunInputs, ScoreInputs
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.section import Definitions, ReportSection, Text, Topic
from sleepbatch.sleep.stages import StagesFrom

_CREDITS_BY_LAYOUT = {
    "sleep-edf": (
        "Stages were scored by the technicians of the Sleep-EDF Database Expanded "
        "(Kemp et al. 2000, PhysioNet)."
    ),
    "ucd": (
        "Stages and events were scored for the St. Vincent's University Hospital / "
        "University College Dublin Sleep Apnea Database (PhysioNet)."
    ),
}


def methods(nights: CohortNights, scores: ScoreInputs, run: RunInputs) -> Iterator[ReportSection]:
    section, job = ReportSection(title="Methods"), scores.job
    if scores.synthetic:
        section.describe(
            Topic.SYNTHETIC,
            "The signals were synthetic. No score or measure of the signals describes real sleep, or shows "
            "how accurate a classifier is on it.",
        )
    if any(
        own.origin is StagesFrom.SCORER for night in scores.usable for own in night.staging.named.values()
    ):
        section.describe(Topic.CREDIT, _CREDITS_BY_LAYOUT.get(scores.layout, ""))
    versions = ", ".join(f"{name} {number}" for name, number in run.versions.items())
    section.add_text(f"The analysis used {versions}, with the job {job.name} and the random seed {job.seed}.")
    further = {name for measured in nights.sections for name in measured.further}
    terms = [
        (own.label_with_unit, own.definition) for own in nights.measures.values() if own.name not in further
    ]
    section.blocks.append(Definitions(terms=terms))
    section.blocks.append(Text(kind="settings", text=json.dumps(run.settings, indent=1, ensure_ascii=False)))
    yield section
