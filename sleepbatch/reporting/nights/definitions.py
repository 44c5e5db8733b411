"""columns.csv, which explains each column of nights.csv."""

from collections.abc import Iterable

import pandas as pd

from sleepbatch.reporting.effects.groups import is_continuous
from sleepbatch.reporting.inputs import NightInputs
from sleepbatch.reporting.nights.columns import EVENTS_CHECKED, EVENTS_FROM, FLAGS
from sleepbatch.reporting.nights.recording import RATE_SUFFIX
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.sleep.night_stages import SLEEP, WHOLE_WINDOW
from sleepbatch.sleep.statistics import SCORED_MEASURES, Measure

_STATES = {"wake": "wake", "n1": "N1", "n2": "N2", "n3": "N3", "rem": "REM"}
_FROM_START = "in seconds after the start of the recording."
_OTHER_COLUMNS = (
    Measure("recording", "Recording", "", "The name of the recording in the store."),
    Measure("subject", "Subject", "", "The person whom the recording belongs to."),
    Measure("age", "Age", "years", "The age from the subject table."),
    Measure("sex", "Sex", "", "The sex from the subject table."),
    Measure("window_start_s", "Start of the window", "s", f"Where the analysed night starts, {_FROM_START}"),
    Measure("window_end_s", "End of the window", "s", f"Where the analysed night ends, {_FROM_START}"),
    Measure("window_start_from", "Rule for the start", "", "What decided the start of the window."),
    Measure("window_end_from", "Rule for the end", "", "What decided the end of the window."),
    Measure("wake_min", "Wake", "min", "The time awake within the window."),
    Measure("unscored_min", "Unscored", "min", "The time in movement and unscored epochs within the window."),
    *(
        Measure(
            f"{key}_bout_min",
            f"Mean {name} bout",
            "min",
            f"The mean length of the runs of {name} in the sleep period.",
        )
        for key, name in _STATES.items()
    ),
    Measure(
        FLAGS,
        "Signal flags",
        "",
        'The faults of the measured signals, or "none". warnings.csv explains each.',
    ),
    Measure("doubts", "Doubts", "", "The reasons to review the night."),
    Measure("lights_off_s", "Lights-off", "s", f"The lights-off marker, {_FROM_START}"),
    Measure("lights_on_s", "Lights-on", "s", f"The lights-on marker, {_FROM_START}"),
    Measure(
        "usable_pct",
        "Usable signal",
        "%",
        "The epochs that have signal, and in which no channel used is flat, clipped or noisy.",
    ),
    Measure("channels_used", "Channels", "", "The channel that was used for each role."),
    Measure(
        "original_recording", "Recording in the source", "", "The name that the source gives the recording."
    ),
    Measure("original_subject", "Subject in the source", "", "The name that the source gives the subject."),
    Measure(
        "stages_from",
        "Staged by",
        "",
        "scorer, model, or corrected for stages that a person has edited. Empty without stages.",
    ),
    Measure(
        EVENTS_FROM,
        "Events from",
        "",
        "corrected if a person has changed an event or checked the whole night. Otherwise scorer, or model "
        "if a detector's events give any of the night's indices.",
    ),
    Measure(
        EVENTS_CHECKED,
        "Events checked",
        "",
        "yes if a person has searched the whole night for each kind of event that was detected or edited, "
        "and otherwise in part. Empty if no event was reviewed.",
    ),
    Measure(
        "events_checked_for", "Checked for", "", "The kinds of event for which the whole night was searched."
    ),
    Measure(
        "events_reviewed_pct",
        "Events reviewed",
        "%",
        "The share of the events of the detected or edited kinds that a person has decided on. All of a "
        "checked kind count.",
    ),
    Measure(
        "changed_events",
        "Corrected events",
        "",
        "The number of events that a person has rejected, added, moved or given another type.",
    ),
    Measure(
        "events_verdict",
        "Verdict on the events",
        "",
        "ok, review or unreliable, for the detected events in use. An unreliable kind gives no index.",
    ),
    Measure(
        "events_verdict_reasons", "Reasons for that verdict", "", "Why the detected events are in doubt."
    ),
    Measure("rei_class", "Severity by the REI", "", "As ahi_class, but by rei, in a night without stages."),
    Measure("detectors_used", "Detectors", "", "The detector that gave each kind of event."),
    Measure(
        "periods",
        "Periods",
        "",
        "The number of nights and naps in the recording. This row describes the main one.",
    ),
    Measure(
        "ahi_status",
        "Breathing",
        "",
        "scored or detected if there is an AHI, and otherwise not_scored, not_understood, withheld or "
        "no_stages.",
    ),
    Measure(
        "ahi_class",
        "Severity",
        "",
        "none, mild, moderate or severe, by the index that ahi_class_from names. The limits are 5, 15 and "
        "30, or 1, 5 and 10 under the age of 18.",
    ),
    Measure(
        "ahi_class_from", "Index of the severity", "", "ahi3 wherever the night gives it, and otherwise ahi."
    ),
    Measure(
        "changed_epochs", "Corrected epochs", "", "The number of epochs whose stage a person has changed."
    ),
    Measure("review_checked", "Checked", "", "Whether a person has marked the whole night as checked."),
    Measure(
        "review_artifacts",
        "Marked artefacts",
        "",
        "The number of epochs that a person has marked as artefact.",
    ),
    Measure("verdict", "Verdict", "", "How far the predicted stages can be trusted."),
    Measure("verdict_reasons", "Reasons for the verdict", "", "Why the predicted stages need a review."),
    Measure(
        "mean_confidence", "Confidence", "", "The mean over the window of each epoch's highest probability."
    ),
    Measure("scoring_kappa", "Kappa", "", "The agreement of the predicted stages with the night's scoring."),
    Measure("yasa_model", "YASA's model", "", "The one of YASA's models that staged most of the epochs."),
    Measure("used", "Analysed", "", "Whether the night enters the cohort statistics."),
    Measure(
        "left_out_because", "Left out because", "", "Why the night does not enter the cohort statistics."
    ),
)


def _declared(inputs: NightInputs) -> Iterable[Measure]:
    """An analysis may list a column although no night has a value."""
    for analysis in inputs.measurements:
        yield from analysis.measures()
        if analysis.channel_column:
            yield Measure(
                analysis.channel_column,
                f"{analysis.section}: channel",
                "",
                "The main channel that was measured.",
            )
        if analysis.remarks_column:
            definition = "Why a measure is empty, or how it was obtained."
            yield Measure(analysis.remarks_column, f"{analysis.name.capitalize()}: remarks", "", definition)
        if analysis.stand_in_column:
            definition = f'"{SLEEP}", or "{WHOLE_WINDOW}" for the whole window of a night without stages.'
            yield Measure(analysis.stand_in_column, f"{analysis.section}: time covered", "", definition)


def _of_covariate(nights: CohortNights, name: str) -> Measure:
    kind = "a quantity" if is_continuous(nights.table[name]) else "a factor"
    use = f" The report takes it as {kind}." if name in nights.described else ""
    return Measure(
        name, nights.heading(name), "", f"A covariate from the source's tables or file names.{use}"
    )


def _of_rate(name: str) -> Measure:
    event = name.removesuffix(RATE_SUFFIX).replace("_", " ")
    return Measure(
        name,
        event.capitalize(),
        "/h",
        "Events of this name that start or end in sleep, per hour of sleep.",
    )


def column_definitions(nights: CohortNights, added: Iterable[Measure]) -> pd.DataFrame:
    """`added` describes the columns that follow those of the nights table."""
    known = {name: _of_rate(name) for name in nights.table if name.endswith(RATE_SUFFIX)}
    known |= {
        measure.name: measure
        for measure in (*_declared(nights.inputs), *SCORED_MEASURES.values(), *_OTHER_COLUMNS)
    }
    known |= {name: _of_covariate(nights, name) for name in nights.covariates if name not in ("age", "sex")}
    known |= nights.measures
    measures = [*(known[name] for name in nights.table), *added]
    rows = [(measure.name, measure.label, measure.unit, measure.definition) for measure in measures]
    return pd.DataFrame(rows, columns=["column", "label", "unit", "definition"])
