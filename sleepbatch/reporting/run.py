"""What the report says of the run itself: its problems, its job and its software."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version

import pandas as pd

from sleepbatch.errors import Notice, abbreviate, grouped
from sleepbatch.job.loading import to_remember
from sleepbatch.job.settings import Storage
from sleepbatch.reporting.inputs import ReportInputs
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.scores.description import classifier_paragraphs
from sleepbatch.sources.manifest import MANIFEST_NAME


@dataclass(frozen=True)
class ProblemTables:
    failures: pd.DataFrame
    """The recordings that are in no result."""
    warnings: pd.DataFrame
    """Each kind of warning with the recordings that have it, the most frequent first."""
    unpaired: pd.DataFrame
    """The files that belong to no recording."""
    not_read: pd.DataFrame
    """The files in a format that sleepbatch does not read."""


def _warnings_table(warnings: Sequence[Notice]) -> pd.DataFrame:
    rows = [
        {
            "warning": notice.text,
            "count": len(notice.recordings),
            "recordings": " ".join(notice.recordings),
            "first": abbreviate(notice.recordings, 4),
            "kind": notice.kind,
        }
        for notice in sorted(grouped(warnings), key=lambda notice: (-len(notice.recordings), notice.text))
    ]
    return pd.DataFrame(rows)


def problem_tables(inputs: ReportInputs, of_cohort: Sequence[Notice]) -> ProblemTables:
    failures = [
        (row["recording"], "not measured" if row["status"] == "partial" else row["status"], row["error"])
        for row in inputs.recording_rows
        if row["status"] != "ok"
    ]
    failures += [
        (recording.entry.recording, "failed", recording.staging.correction_error)
        for recording in inputs.usable
        if recording.staging.correction_error
    ]
    return ProblemTables(
        failures=pd.DataFrame(failures, columns=["recording", "status", "error"]),
        warnings=_warnings_table([*inputs.warnings, *of_cohort]),
        unpaired=pd.DataFrame({"file": inputs.cohort.unpaired}),
        not_read=pd.DataFrame(inputs.cohort.unread.items(), columns=["file", "remedy"]),
    )


@dataclass(frozen=True)
class Methods:
    job_name: str
    seed: int
    classifier: Sequence[str]
    """Paragraphs on the primary experiment, or on the model that `predict` used."""
    classifies_events: bool
    """True if the job classifies scored events, and False if it classifies sleep stages."""
    adjusted_for: Sequence[str]
    apart: str | None
    """The heading of the covariate whose groups are analysed separately, if it has several."""
    window_rules: Collection[tuple[str, str]]
    """What decided the start and the end of the analysed nights."""
    filters: str
    """A sentence on the filters that the measured EEG was recorded with."""
    versions: Mapping[str, str]
    settings: Mapping[str, object]
    """The job's settings, without those that say where the data is stored."""


def source_name(inputs: ReportInputs) -> str:
    """A report is shared, so it names only the folder of the data, and not the path to it."""
    source = inputs.cohort.source
    return f"{source.parent.name}/{source.name}" if MANIFEST_NAME.fullmatch(source.name) else source.name


def _public_settings(inputs: ReportInputs) -> dict[str, object]:
    """Reports are shared with other people, so remove the settings that point to storage or local files."""
    settings = to_remember(inputs.job)
    private = {*Storage.model_fields, "predictions", "subjects"}
    source = {key: value for key, value in settings["source"].items() if key not in private}
    return {**settings, "source": source, "plugins": list(inputs.plugin_names)}


def describe_methods(inputs: ReportInputs, nights: CohortNights) -> Methods:
    return Methods(
        job_name=inputs.job.name,
        seed=inputs.job.seed,
        classifier=classifier_paragraphs(inputs),
        classifies_events=inputs.job.events is not None,
        adjusted_for=[nights.heading(name) for name in nights.named.adjust],
        apart=nights.heading(nights.named.apart) if nights.named.apart and len(nights.groups) > 1 else None,
        window_rules=set(
            nights.analysed[["window_start_from", "window_end_from"]]
            .dropna()
            .itertuples(index=False, name=None)
        ),
        filters=nights.recorders.filters_in_words,
        versions={**inputs.versions, "statsmodels": version("statsmodels")},
        settings=_public_settings(inputs),
    )
