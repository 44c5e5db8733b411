"""The section that lists each night, with its statistics and its view."""

import json
from collections.abc import Iterable, Iterator, Mapping

import pandas as pd
from jinja2.utils import htmlsafe_json_dumps

from sleepbatch.analyses.presentation import which_nights
from sleepbatch.errors import counted
from sleepbatch.reporting.effects.norms import Norms
from sleepbatch.reporting.formats import COLUMNS_FILE
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.reporting.nights.columns import (
    EVENTS_FROM,
    FLAGS,
    NIGHT_TABLE_MEASURES,
    PERIOD_TABLE_MEASURES,
)
from sleepbatch.reporting.nights.definitions import column_definitions
from sleepbatch.reporting.nights.measured import NO_FLAG
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.nights.viewer import viewer_legends, viewer_night
from sleepbatch.reporting.nights.views import hypnogram_tracks
from sleepbatch.reporting.section import NightViewer, ReportSection, Topic, first_column
from sleepbatch.reporting.sections.verdicts import HOW_TO_CORRECT
from sleepbatch.sleep.stages import StagesFrom
from sleepbatch.sleep.statistics import Measure

_NIGHTS_AT_ONCE = 100
_WINDOW = "{window_start_from} to {window_end_from}"
_PREDICTION_COLUMNS = {
    "Verdict": "{verdict}",
    "Kappa": "{scoring_kappa:.2f}",
    "Confidence": "{mean_confidence:.2f}",
}
_BREATHING_MEASURES = ("ahi3", "ahi4", "rei", "rei3", "rei4", "odi3", "odi4", "spo2_min")
_SEVERITY_HEADINGS = {"ahi3": "Severity by AHI, 3% or arousal", "ahi": "Severity by all events"}
_REVIEW_COLUMNS = {"Checked": "{review_checked}", "Marked artefacts": "{review_artifacts:.0f}"}
_ORIGIN_COLUMNS = {"Stages from": "{stages_from}", "Epochs changed": "{changed_epochs:.0f}"}


def _measure_columns(measures: Iterable[Measure]) -> dict[str, str]:
    return {measure.label_with_unit: f"{{{measure.name}:.1f}}" for measure in measures}


def _severities(nights: pd.DataFrame) -> dict[str, pd.Series]:
    """By heading. Each index has its own column, because their classes cannot be compared."""
    classes = {
        heading: nights["ahi_class"].where(nights["ahi_class_from"] == index)
        for index, heading in _SEVERITY_HEADINGS.items()
    }
    return {
        heading: own.astype("string")
        for heading, own in (classes | {"Severity by REI": nights["rei_class"]}).items()
    }


def _show_nights(section: ReportSection, cohort: CohortNights) -> None:
    nights, origins, conditions = cohort.as_written, cohort.stages_from, {}
    for index, (column, heading) in enumerate(cohort.conditions.items()):
        # A user's column may have any name, so the template refers to a copy.
        nights = nights.assign(**{f"#{index}": nights[column]})
        conditions[f"{heading} "] = f"{{#{index}{':g' if nights[column].dtype.kind == 'f' else ''}}}"
    if FLAGS in nights:
        faults = nights[FLAGS].astype("string")
        nights = nights.assign(**{"#faults": faults.where(faults != NO_FLAG).str.replace("_", " ")})
    severities = _severities(nights)
    nights = nights.assign(**severities)
    are_all_scored = nights[EVENTS_FROM].dropna().eq(StagesFrom.SCORER).all()
    columns = {
        "Recording": "{recording}",
        **(_PREDICTION_COLUMNS if cohort.inputs.stages_are_predicted else {}),
        **(_ORIGIN_COLUMNS if len(origins) > 1 or StagesFrom.CORRECTED in origins else {}),
        **(_REVIEW_COLUMNS if "review_checked" in nights else {}),
        **({} if are_all_scored else {"Events from": "{events_from}"}),
        **({"Events checked": "{events_checked}"} if "events_checked" in nights else {}),
        **({"Verdict on events": "{events_verdict}"} if "events_verdict" in nights else {}),
        "Subject": "{subject}",
        **conditions,
        "Age": "{age:g}",
        "Sex": "{sex}",
        **_measure_columns(own for own in NIGHT_TABLE_MEASURES if own.name in cohort.measures),
        **_measure_columns(cohort.measures[name] for name in _BREATHING_MEASURES if name in cohort.measures),
        **{heading: f"{{{heading}}}" for heading in severities},
        **_measure_columns(own for own in cohort.measures.values() if own.is_headline),
        "Usable signal (%)": "{usable_pct:.1f}",
        "Window": _WINDOW,
        "Left out because": "{left_out_because}",
        **({"Signal faults": "{#faults}"} if FLAGS in nights else {}),
        "Flagged because": "{doubts}",
    }
    with_values = {
        heading: template
        for heading, template in columns.items()
        if nights[first_column(template)].notna().any()
    }
    caption = (
        "Statistics of each night. Click one to see it above. "
        "An empty cell means that the value is undefined, such as REM latency in a night without REM."
    )
    section.show("nights.csv", caption, nights, with_values)


def _show_periods(section: ReportSection, periods: pd.DataFrame, count: int) -> None:
    section.add_text(
        f"There is more than one night or nap in {counted(count, 'recording')}. "
        "The table above gives the main night of each recording. The table below gives every night and nap."
    )
    columns = {
        "Recording": "{recording}",
        "Period": "{period}",
        "Main night": "{is_main}",
        "Start (s)": "{window_start_s:,.0f}",
        "Window": _WINDOW,
        **_measure_columns(PERIOD_TABLE_MEASURES),
    }
    section.show("periods.csv", "Nights and naps, in order of time.", periods, columns)


def _flagged_in_words(flagged: int, analysed: int) -> str:
    subject, pronoun = ("1 night was", "It is") if flagged == 1 else (f"{flagged:,} nights were", "They are")
    if analysed == flagged:
        return f"{subject} flagged for review. {pronoun} included in all results."
    if analysed == 0:
        return f"{subject} flagged for review. {pronoun} left out of the cohort statistics."
    return f"{subject} flagged for review. The cohort statistics include {analysed:,} of them."


def _review_in_words(nights: pd.DataFrame) -> str:
    sentences = []
    if len(changed := nights["changed_epochs"][nights["changed_epochs"] > 0]):
        sentences.append(
            f"A person changed the stage of {counted(int(changed.sum()), 'epoch')} in "
            f"{counted(len(changed), 'night')}."
        )
    if "review_checked" in nights:
        if checked := int((nights["review_checked"] == "yes").sum()):
            sentences.append(f"A person checked the whole of {counted(checked, 'night')}.")
        if marked := int(nights["review_artifacts"].sum()):
            sentences.append(
                f"The measures of the signals left out {counted(marked, 'epoch')} that a person marked as "
                "artefact."
            )
    return " ".join(sentences)


def _viewer_json(nights: CohortNights, scores: ScoreInputs, contents: Mapping[str, str]) -> Iterator[str]:
    """In pieces. As objects, all nights together would take ten times the memory."""
    legends = htmlsafe_json_dumps(viewer_legends(scores.primary.classes if scores.primary else ()))
    yield f'{legends[:-1]}, "nights": ['
    shown = [night for name, night in nights.recordings.items() if name in contents]
    for start in range(0, len(shown), _NIGHTS_AT_ONCE):
        batch = [
            viewer_night(
                hypnogram_tracks(night.staging, scores.predicted.get(night.recording)),
                json.loads(contents[night.recording]),
            )
            for night in shown[start : start + _NIGHTS_AT_ONCE]
        ]
        yield (", " if start else "") + str(htmlsafe_json_dumps(batch, sort_keys=True))[1:-1]
    yield "]}"


def each_night(nights: CohortNights, norms: Norms | None, scores: ScoreInputs) -> Iterator[ReportSection]:
    section = ReportSection(title="Each night")
    section.save("nights.csv", nights.as_written.join(norms.percentiles) if norms else nights.as_written)
    section.save(COLUMNS_FILE, column_definitions(nights, norms.columns if norms else []))
    section.save("periods.csv", nights.periods)
    section.describe(Topic.REVIEW, _review_in_words(nights.table))
    if flagged := nights.table["doubts"].count():
        finding = _flagged_in_words(flagged, nights.analysed["doubts"].count())
        section.findings.append(
            f"{finding} {which_nights(nights.table.dropna(subset='doubts')['recording'])}"
        )
        section.add_text(f"{finding} The last column of the table gives the reason.")
    if contents := nights.inputs.digests.by_recording("viewer"):
        if not nights.verdicts:
            section.add_text(HOW_TO_CORRECT)
        section.blocks.append(NightViewer.of(_viewer_json(nights, scores, contents)))
    _show_nights(section, nights)
    if several := int((nights.table["periods"] > 1).sum()):
        _show_periods(section, nights.periods, several)
    yield section
