"""The sections on the input: the cohort and its problems."""

from collections.abc import Collection, Iterator

import pandas as pd

from sleepbatch.analyses.presentation import which_nights
from sleepbatch.errors import Notice, abbreviate, counted, grouped
from sleepbatch.reporting.effects.table1 import Table1, characteristics
from sleepbatch.reporting.inputs import NightInputs, RunInputs
from sleepbatch.reporting.nights.columns import FLAGS
from sleepbatch.reporting.nights.measured import NO_FLAG
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.section import ReportSection, Topic
from sleepbatch.sleep.stages import StagesFrom
from sleepbatch.text import listed, unused_name

_EDGES = {
    "scoring start": "the start of the scoring",
    "scoring end": "the end of the scoring",
    "sleep onset": "the onset of the main sleep",
    "final awakening": "the final awakening of the main sleep",
}


def _size(table: pd.DataFrame, noun: str) -> str:
    return f"{counted(len(table), noun)} of {counted(table['subject'].nunique(), 'subject')}"


def _cautions(nights: CohortNights) -> Iterator[str]:
    """Say which results do not rest on real signals, or on a person's scoring."""
    counts, staged = nights.stages_from, nights.table[nights.table["periods"] > 0]

    def which(origin: StagesFrom) -> str:
        names = staged.loc[staged["stages_from"] == origin, "recording"]
        return f" {which_nights(names)}" if len(counts) > 1 else ""

    if nights.inputs.synthetic:
        yield (
            "The signals are synthetic. The scores on this page do not show how accurate a classifier is "
            "on real sleep."
        )
    if predicted := counts.get(StagesFrom.MODEL):
        whose = "on this page" if len(counts) == 1 else f"of {counted(predicted, 'recording')}"
        yield (
            f"The night statistics {whose} come from stages that a model predicted, not from stages that a "
            f"person scored.{which(StagesFrom.MODEL)}"
        )
    if corrected := counts.get(StagesFrom.CORRECTED):
        yield (
            f"The night statistics of {counted(corrected, 'recording')} come from "
            f"{'predicted ' * nights.inputs.stages_are_predicted}stages that a person has corrected or "
            f"checked.{which(StagesFrom.CORRECTED)}"
        )


def _windows_in_words(nights: CohortNights) -> Iterator[str]:
    rules = nights.analysed[["window_start_from", "window_end_from"]].dropna().drop_duplicates()
    spans = [
        f"from {_EDGES.get(start, start)} to {_EDGES.get(end, end)}"
        for start, end in sorted(rules.to_numpy().tolist())
    ]
    if not spans:
        return
    yield "Recordings were analysed in epochs of 30 s, and any stages 3 and 4 were combined as deep sleep."
    yield (
        "Each night was analysed "
        f"{listed(spans, 'or')}{', depending on its markers and its length' * (len(spans) > 1)}."
    )
    yield "Movement and unscored epochs were counted as time in bed, but as neither sleep nor wake."
    automatic = sum(night.conversion.stages_from != StagesFrom.SCORER for night in nights.recordings.values())
    if automatic and not nights.inputs.stages_are_predicted:
        yield (
            f"The stages of {counted(automatic, 'recording')} came from automatic staging, and not from a "
            "scorer."
        )
    if corrected := nights.stages_from.get(StagesFrom.CORRECTED):
        yield f"A person corrected the stages of {counted(corrected, 'recording')}."


def _selection_in_words(nights: CohortNights) -> Iterator[str]:
    found, subjects = len(nights.inputs.recording_rows), nights.analysed["subject"].nunique()
    yield (
        f"Of {counted(found, 'recording')}, {len(nights.analysed):,} from {counted(subjects, 'subject')} "
        "were analysed."
    )
    if nights.choice.reasons:
        yield f"The reasons for exclusion were: {'; '.join(nights.choice.reasons)}."
    if nights.named.apart and len(nights.groups) > 1:
        yield f"Each group of {nights.heading(nights.named.apart)} was analysed separately."
    yield (
        "For descriptive statistics, each subject's nights were averaged. They are given as mean (SD), or as "
        "median (IQR) where the absolute skewness exceeded 1."
    )


def _add_flow(section: ReportSection, nights: CohortNights) -> None:
    choice, flow = nights.choice, nights.choice.flow
    section.warn(*choice.warnings)
    section.save("flow.csv", flow)
    finding = f"The report covers {_size(nights.table, 'recording')}."
    if failed := [str(row["recording"]) for row in nights.inputs.recording_rows if row["status"] == "failed"]:
        finding += f" In addition, {counted(len(failed), 'recording')} failed. {which_nights(failed)}"
    if choice.is_restricted:
        finding += f" The cohort statistics use {_size(nights.analysed, 'night')}."
        text = (
            f"The cohort statistics use {len(nights.analysed):,} of {counted(len(nights.table), 'night')}, "
            "by report.keep and report.drop_doubtful."
        )
        section.warnings.append(Notice("nights_left_out", text))
    section.findings.append(finding)
    if choice.is_restricted or choice.reasons:
        section.show(
            "flow.csv",
            "From the recordings found to the nights analysed. A night counts under its first reason.",
            flow.assign(step=flow["step"].where(flow["left_out"].isna(), "Left out: " + flow["step"])),
            {
                "Step": "{step}",
                "Left out": "{left_out:,.0f}",
                "Nights": "{nights:,}",
                "Subjects": "{subjects:,}",
            },
        )


def show_table1(section: ReportSection, table1: Table1, names: Collection[str], title: str) -> None:
    """Show the rows of Table 1 that describe these columns of the nights table."""
    rows = table1.table[table1.table.index.isin(names)]
    caption = f"{title}, by {table1.divided_by}." if table1.divided_by else f"{title}."
    caption += " Each subject counts once, with the mean of their nights."
    if table1.subjects_overlap:
        caption += " Some subjects have nights in several columns."
    # A user's heading may hold a brace or a colon, so the templates refer to the columns by position.
    headings = ["Characteristic", "Summary"]
    for heading in rows.columns[len(headings) :]:
        headings.append(unused_name(heading, headings, " "))
    numbered = rows.set_axis([str(index) for index in range(len(headings))], axis=1)
    columns = {heading: f"{{{index}}}" for index, heading in enumerate(headings)}
    section.show("table1.csv", caption, numbered, columns, is_whole=True)


def description(nights: CohortNights, table1: Table1, run: RunInputs) -> Iterator[ReportSection]:
    section, cohort = (
        ReportSection(title="Cohort", page_cautions=list(_cautions(nights))),
        nights.inputs.cohort,
    )
    section.save("table1.csv", table1.table)
    section.save("characteristics.csv", characteristics(nights))
    section.describe(Topic.WINDOWS, *_windows_in_words(nights))
    section.describe(Topic.SELECTION, *_selection_in_words(nights))
    section.add_text(
        f"The cohort has {_size(nights.table, 'recording')}, in the {cohort.layout} layout. "
        f"How subjects were identified: {cohort.grouping}."
    )
    for note in run.notes:
        section.add_text(note)
    if len(nights.described) < len(nights.covariates):
        section.add_text(
            f"Table 1 describes {len(nights.described):,} of the {len(nights.covariates):,} covariates: the "
            "first ones, and those that the job names. nights.csv has them all."
        )
    section.warn(*nights.warnings, *nights.recorders.warnings)
    if len(nights.groups) > 1:
        sizes = [f"{name} has {_size(table, 'night')}" for name, table in nights.groups.items()]
        section.add_text(f"These groups are analysed separately: {'; '.join(sizes)}.")
    _add_flow(section, nights)
    elsewhere = {measure.name for measured in nights.sections for measure in measured.measures}
    show_table1(section, table1, {*table1.table.index} - elsewhere, "Table 1. Characteristics of the cohort")
    yield section


def _failures(inputs: NightInputs) -> pd.DataFrame:
    failures = [
        (row["recording"], "not measured" if row["status"] == "partial" else row["status"], row["error"])
        for row in inputs.recording_rows
        if row["status"] != "ok"
    ]
    failures += [
        (night.recording, "failed", error)
        for night in inputs.usable
        for error in (night.edits.error, night.event_edits.error)
        if error
    ]
    return pd.DataFrame(failures, columns=["recording", "status", "error"])


def problems(nights: CohortNights) -> Iterator[ReportSection]:
    section, inputs = ReportSection(title="Failures and warnings"), nights.inputs
    if inputs.cohort.unread:
        section.findings.append(
            f"{counted(len(inputs.cohort.unread), 'file')} could not be read, "
            "because the format is not supported."
        )
    if FLAGS in nights.table and len(flagged := nights.table[FLAGS].dropna()[lambda flags: flags != NO_FLAG]):
        counts = flagged.str.split("; ").explode().value_counts().sort_index()
        kinds = ", ".join(
            f"{kind.replace('_', ' ').replace('eeg', 'EEG')} ({count:,})" for kind, count in counts.items()
        )
        section.findings.append(
            f"The measured signals of {counted(len(flagged), 'night')} have a fault: {kinds}. "
            + which_nights(nights.table.loc[flagged.index, "recording"])
        )
    section.add_table(
        "failures.csv",
        "These recordings are not included in any result. "
        'One that is only "not measured" lacks just the results of the analysis that failed.',
        _failures(inputs),
        {"Recording": "{recording}", "Status": "{status}", "Cause and remedy": "{error}"},
    )
    notices = sorted(
        grouped([*inputs.warnings, *nights.recorders.warnings]),
        key=lambda own: (-len(own.recordings), own.text),
    )
    warnings = pd.DataFrame(
        [(own.text, len(own.recordings), " ".join(own.recordings), own.kind) for own in notices],
        columns=["warning", "count", "recordings", "kind"],
    )
    section.save("warnings.csv", warnings)
    section.show(
        "warnings.csv",
        "Warnings about recordings, including every repair that was made. Each kind is listed once, with the "
        "text of its first recording. The store's recordings table has the texts of the others.",
        warnings.assign(recordings=[abbreviate(own.recordings, 4) for own in notices]),
        {"Warning": "{warning}", "Count": "{count}", "Recordings": "{recordings}"},
    )
    section.add_table(
        "unpaired.csv",
        "These files were not read, because they belong to no recording.",
        pd.DataFrame({"file": inputs.cohort.unpaired}),
        {"File": "{file}"},
    )
    section.add_table(
        "not_read.csv",
        "These files look like signals or scorings, but their format is not supported.",
        pd.DataFrame(inputs.cohort.unread.items(), columns=["file", "remedy"]),
        {"File": "{file}", "Cause and remedy": "{remedy}"},
    )
    yield section
