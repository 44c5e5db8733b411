"""The list of the report's sections, and the page and files that they make together.

To add a section, write a function that yields it, and list it in `SECTIONS`. Its parameters name the
members of `ReportSources` that it reads. It gets nothing else, and is called again only when one has changed.
"""

import base64
import gc
import inspect
import io
import zlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date
from functools import cached_property
from pathlib import Path

import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from pydantic import TypeAdapter

from sleepbatch.process import return_freed_memory
from sleepbatch.reporting.effects.norms import Norms, percentile_norms
from sleepbatch.reporting.effects.profiles import ProfileComparison, profile_effects
from sleepbatch.reporting.effects.table1 import Table1, table1
from sleepbatch.reporting.formats import WORKBOOK_FILE, workbook_bytes
from sleepbatch.reporting.inputs import NightInputs, RunInputs, ScoreInputs
from sleepbatch.reporting.nights.head import HeadValues, head_values
from sleepbatch.reporting.nights.table import CohortNights, cohort_nights
from sleepbatch.reporting.scores.experiments import metrics_table
from sleepbatch.reporting.section import SAVES_PDF, PageOrder, ReportSection, Text, slug
from sleepbatch.reporting.sections import (
    agreement,
    cohort,
    course,
    detection,
    effects,
    events,
    layers,
    measures,
    methods,
    night_to_night,
    nights,
    norms,
    paper,
    people,
    profile_words,
    ranking,
    scalp,
    scores,
    sleep,
    spectral_effects,
    studies,
    verdicts,
)
from sleepbatch.reporting.tasks import TaskRunner, run_here
from sleepbatch.store.staleness import fingerprint
from sleepbatch.text import unused_name

ASSETS = Path(__file__).parent / "assets"

_MakeSections = Callable[..., Iterable[ReportSection]]

SECTIONS: dict[_MakeSections, PageOrder | None] = {
    verdicts.trust: PageOrder.OPENING,
    cohort.description: PageOrder.OPENING,
    paper.comparison: None,
    people.outcome: PageOrder.ASKED_TO_LEARN,
    scores.classifier: None,
    detection.detector: None,
    studies.sweeps: None,
    studies.paired_tests: None,
    studies.stage_models: None,
    layers.imbalance_by_layer: None,
    scores.by_group_and_night: None,
    agreement.between_scorings: None,
    ranking.features: None,
    ranking.imbalance: None,
    sleep.distributions: PageOrder.DESCRIPTION,
    effects.statistics: PageOrder.DESCRIPTION,
    scalp.maps: PageOrder.DESCRIPTION,
    spectral_effects.ratios: PageOrder.DESCRIPTION,
    course.parts_of_the_night: PageOrder.DESCRIPTION,
    profile_words.methods: PageOrder.DESCRIPTION,
    norms.percentiles: PageOrder.DESCRIPTION,
    night_to_night.reliability: PageOrder.DESCRIPTION,
    sleep.architecture: PageOrder.DESCRIPTION,
    measures.of_analyses: PageOrder.DESCRIPTION,
    events.event_names: PageOrder.DESCRIPTION,
    cohort.problems: PageOrder.CLOSING,
    nights.each_night: PageOrder.CLOSING,
    methods.methods: PageOrder.CLOSING,
}
"""Each with its usual place on the page, where None stands for that of the classifier.

Within a place they keep this order. The last one also gets the methods of all the others.
"""

_LARGE_WORKBOOK_BYTES = 2**19
_AS_JSON = TypeAdapter(list[ReportSection])
_MADE_FROM = dict.fromkeys(["table1", "norms", "heads", "profiles", "run_tasks"], "nights") | {
    "metrics": "scores"
}


@dataclass(frozen=True)
class ReportSources:
    """What sections can read. Each is worked out only for a section that must be made again."""

    night_inputs: NightInputs
    scores: ScoreInputs
    run: RunInputs
    keys: Mapping[str, str]
    """A fingerprint of "nights", of "scores" and of "run"."""
    run_tasks: TaskRunner = run_here

    @cached_property
    def nights(self) -> CohortNights:
        return_freed_memory()
        nights = cohort_nights(self.night_inputs)
        return_freed_memory()
        return nights

    @cached_property
    def table1(self) -> Table1:
        return table1(self.nights)

    @cached_property
    def norms(self) -> Norms | None:
        return percentile_norms(self.nights)

    @cached_property
    def heads(self) -> dict[str, HeadValues]:
        return {group: head_values(self.nights, table) for group, table in self.nights.groups.items()}

    @cached_property
    def profiles(self) -> list[ProfileComparison]:
        return profile_effects(self.nights, self.heads, self.run_tasks)

    @cached_property
    def metrics(self) -> pd.DataFrame:
        return metrics_table(self.scores)

    def keep_only(self, names: Collection[str]) -> None:
        """Free the memory of what else has been worked out."""
        for name in vars(self).keys() - {*names, *(own.name for own in fields(self))}:
            del vars(self)[name]
            return_freed_memory()


def _place_of_learning(inputs: ScoreInputs) -> PageOrder:
    job = inputs.job
    if job.paper:
        return PageOrder.ASKED_TO_LEARN
    if inputs.stages_are_predicted:
        return PageOrder.USUAL_CLASSIFIER
    if not inputs.outcomes and not inputs.people:
        return PageOrder.WITHOUT_CLASSIFIER
    is_asked = job.sought or job.learns_outcome or job.events or len(inputs.trials) > 1
    return PageOrder.ASKED_TO_LEARN if is_asked else PageOrder.USUAL_CLASSIFIER


def made_sections(
    sources: ReportSources, earlier: Mapping[str, bytes], keep: Callable[[Mapping[str, bytes]], object]
) -> list[ReportSection]:
    """`keep` is given what the next report should get as `earlier`, if that has changed."""
    sections, kept, saves_pdf = [], {}, sources.night_inputs.job.report.pdf
    SAVES_PDF.set(saves_pdf)
    reads = {make: list(inspect.signature(make).parameters) for make in SECTIONS}
    for make, usual_place in SECTIONS.items():
        names = reads.pop(make)
        key = fingerprint(
            make.__module__,
            make.__name__,
            saves_pdf,
            [sources.keys[_MADE_FROM.get(name, name)] for name in names],
        )
        kept[key] = earlier.get(key) or zlib.compress(
            _AS_JSON.dump_json(list(make(*(getattr(sources, name) for name in names)))), level=1
        )
        for section in _AS_JSON.validate_json(zlib.decompress(kept[key])):
            sections.append((section.place or usual_place or _place_of_learning(sources.scores), section))
        sources.keep_only({name for later in reads.values() for name in later})
    if kept.keys() != earlier.keys():
        keep(kept)
    return [section for _, section in sorted(sections, key=lambda pair: pair[0])]


def report_files(sources: ReportSources, sections: Sequence[ReportSection]) -> dict[str, bytes]:
    """The content of each file, by its path inside report/."""
    tables = {file: table for section in sections for file, table in section.files.items()}
    return_freed_memory()
    workbook = workbook_bytes({file: table.sheet for file, table in tables.items() if table.sheet})
    if len(workbook) > _LARGE_WORKBOOK_BYTES:
        gc.collect()  # The workbook and its sheets refer to each other, so their cells would stay.
        return_freed_memory()
    files = {file: table.csv for file, table in tables.items()} | {WORKBOOK_FILE: workbook}

    paragraphs = sorted((own for section in sections for own in section.methods), key=lambda own: own[0])
    sections[-1].blocks[:0] = [Text(kind="paragraph", text=text) for _, text in paragraphs]
    # Names are in ASCII, so those of two covariates can be the same. The later one gets a number.
    anchors: list[str] = []
    figure_names: list[str] = []
    for section in sections:
        anchors.append(unused_name(slug(section.title), anchors, "-") if section.blocks else "#")
        for figure in section.figures:
            figure.name = unused_name(figure.name, figure_names, "-")
            figure_names.append(figure.name)
            files |= {f"figures/{figure.name}.{suffix}": content for suffix, content in figure.files.items()}

    environment = Environment(
        loader=FileSystemLoader(ASSETS),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    page = io.BytesIO()
    environment.get_template("page.html").stream(
        settings=sources.night_inputs.job.report,
        source_name=sources.run.source_name,
        today=date.today().isoformat(),
        sections=list(zip(sections, anchors, strict=True)),
        files=files,
        workbook=WORKBOOK_FILE,
    ).dump(page, encoding="utf-8")
    return files | {"index.html": page.getvalue()}
