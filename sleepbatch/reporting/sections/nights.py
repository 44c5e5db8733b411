"""The sections that list each night: its verdict, its statistics and its view, and the scored events."""

from collections.abc import Iterable

from sleepbatch.errors import abbreviate, counted
from sleepbatch.reporting.assembly import ReportTables
from sleepbatch.reporting.nights.columns import FLAGS, NIGHT_TABLE_MEASURES, PERIOD_TABLE_MEASURES
from sleepbatch.reporting.nights.measured import NO_FLAG
from sleepbatch.reporting.nights.verdicts import POOR_KAPPA
from sleepbatch.reporting.section import NightViewer, PageSection, first_column
from sleepbatch.sleep.stages import StagesFrom
from sleepbatch.sleep.statistics import Measure
from sleepbatch.sleep.verdicts import Trust

_HOW_TO_CORRECT = (
    'To see the signal and correct a night, run "sleepbatch review STORE". Then "sleepbatch report STORE" '
    "updates this page. STORE is the folder that holds the folder of this report."
)
_WINDOW = "{window_start_from} to {window_end_from}"
_PREDICTION_COLUMNS = {
    "Verdict": "{verdict}",
    "Kappa": "{scoring_kappa:.2f}",
    "Confidence": "{mean_confidence:.2f}",
}
_REVIEW_COLUMNS = {"Checked": "{review_checked}", "Marked artefacts": "{review_artifacts:.0f}"}
_ORIGIN_COLUMNS = {"Stages from": "{stages_from}", "Epochs changed": "{changed_epochs:.0f}"}


def verdicts_section(tables: ReportTables) -> PageSection:
    section = PageSection("Trust in the predicted stages")
    verdicts = tables.verdicts
    if verdicts.empty:
        return section
    counts = verdicts["verdict"].value_counts()
    parts = [f'"{trust}" for {counted(int(counts[trust]), "night")}' for trust in Trust if trust in counts]
    section.findings.append(f"The verdict on the predicted stages is {', '.join(parts)}.")
    if poor := int((verdicts["kappa"] < POOR_KAPPA).sum()):
        section.findings.append(
            f"In {counted(poor, 'night')}, kappa against the scoring is under {POOR_KAPPA}."
        )
    section.add_text(
        'Look at each night whose verdict is "review". An "unreliable" night stays out of the cohort '
        'statistics until a person has corrected or checked it. "ok" means that no check failed, and not '
        "that every stage is right. "
        "A correction changes only the check of the stage shares."
    )
    section.add_text(_HOW_TO_CORRECT)
    columns = {
        "Recording": "{recording}",
        "Verdict": "{verdict}",
        **({"Kappa": "{kappa:.2f}"} if verdicts["kappa"].notna().any() else {}),
        "Confidence": "{mean_confidence:.2f}",
        "Reasons": "{reasons}",
    }
    section.add_table(
        "verdicts.csv", "The least trusted nights come first. Click one to see it.", verdicts, columns
    )
    return section


def _measure_columns(measures: Iterable[Measure]) -> dict[str, str]:
    return {measure.label_with_unit: f"{{{measure.name}:.1f}}" for measure in measures}


def _add_nights_table(section: PageSection, tables: ReportTables) -> None:
    nights, origins, conditions = tables.nights, tables.cohort.stages_from, {}
    for index, (column, heading) in enumerate(tables.conditions.items()):
        # A user's column may have any name, so the template refers to a copy.
        nights = nights.assign(**{f"#{index}": nights[column]})
        conditions[f"{heading} "] = f"{{#{index}{':g' if nights[column].dtype.kind == 'f' else ''}}}"
    if FLAGS in nights:
        faults = nights[FLAGS].astype("string")
        nights = nights.assign(**{"#faults": faults.where(faults != NO_FLAG).str.replace("_", " ")})
    columns = {
        "Recording": "{recording}",
        **(_PREDICTION_COLUMNS if tables.stages_are_predicted else {}),
        **(_ORIGIN_COLUMNS if len(origins) > 1 or StagesFrom.CORRECTED in origins else {}),
        **(_REVIEW_COLUMNS if "review_checked" in nights else {}),
        "Subject": "{subject}",
        **conditions,
        "Age": "{age:g}",
        "Sex": "{sex}",
        **_measure_columns(own for own in NIGHT_TABLE_MEASURES if own.name in tables.measures),
        **_measure_columns(own for own in tables.measures.values() if own.is_headline),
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
    section.add_table("nights.csv", caption, nights, with_values)


def _add_periods_table(section: PageSection, tables: ReportTables) -> None:
    section.add_text(
        f"There is more than one night or nap in {counted(tables.cohort.with_several_periods, 'recording')}. "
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
    section.add_table("periods.csv", "Nights and naps, in order of time.", tables.periods, columns)


def _flagged_in_words(flagged: int, analysed: int) -> str:
    subject, pronoun = ("1 night was", "It is") if flagged == 1 else (f"{flagged:,} nights were", "They are")
    if analysed == flagged:
        return f"{subject} flagged for review. {pronoun} included in all results."
    if analysed == 0:
        return f"{subject} flagged for review. {pronoun} left out of the cohort statistics."
    return f"{subject} flagged for review. The cohort statistics include {analysed:,} of them."


def nights_section(tables: ReportTables) -> PageSection:
    section = PageSection("Each night")
    if tables.cohort.flagged:
        finding = _flagged_in_words(tables.cohort.flagged, tables.cohort.flagged_and_analysed)
        section.findings.append(finding)
        section.add_text(f"{finding} The last column of the table gives the reason.")
    if tables.verdicts.empty and tables.shown_nights:
        section.add_text(_HOW_TO_CORRECT)
    if tables.shown_nights:
        section.blocks.append(NightViewer())
    _add_nights_table(section, tables)
    if tables.cohort.with_several_periods:
        _add_periods_table(section, tables)
    return section


def events_section(tables: ReportTables) -> PageSection:
    section = PageSection("Scored events")
    events = tables.events
    if events.not_understood:
        finding = (
            f"The AHI is withheld for {counted(len(events.not_understood), 'night')}, "
            "because some events were not understood"
        )
        section.findings.append(f"{finding}.")
        section.add_text(
            f"{finding}: {abbreviate(events.not_understood)}. "
            "The table of warnings gives the cause and the remedy for each night."
        )
    # If the cohort has no events at all, nobody expects an AHI.
    cohort_has_events = len(events.names) > 0 or len(events.not_scored) < tables.cohort.usable.nights
    if events.not_scored and cohort_has_events:
        section.add_text(
            f"There is no AHI for {counted(len(events.not_scored), 'night')}, because nothing shows that "
            f"breathing was scored: {abbreviate(events.not_scored)}. "
            "If it was scored and no event was found, set source.breathing_scored=true."
        )
    if events.rows_left_out:
        section.add_text(
            f"The results leave out {counted(events.rows_left_out, 'row')} of the scorings with free text or "
            "an unknown event name. Such text could identify a person, so only sleepbatch inspect shows it."
        )
    columns = {
        "Name in the files": "{name}",
        "Counted as": "{family}",
        "In the AHI": "{in_ahi}",
        "Events": "{events:,}",
        "In sleep": "{in_sleep:,}",
        "Recordings": "{recordings:,}",
    }
    caption = (
        "How each event name was counted. "
        "Rates use the events that start or end in sleep during the main night."
    )
    section.add_table("event_names.csv", caption, events.names, columns)
    return section
