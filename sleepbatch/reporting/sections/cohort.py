"""The sections on the input: the cohort and its problems."""

from collections.abc import Sequence

import pandas as pd

from sleepbatch.errors import counted
from sleepbatch.reporting.assembly import ReportTables
from sleepbatch.reporting.effects.table1 import SampleSize
from sleepbatch.reporting.nights.columns import FLAGS
from sleepbatch.reporting.nights.measured import NO_FLAG
from sleepbatch.reporting.section import PageSection, PageTable
from sleepbatch.sleep.statistics import Measure
from sleepbatch.text import unused_name


def _size_in_words(size: SampleSize, noun: str) -> str:
    return f"{counted(size.nights, noun)} of {counted(size.subjects, 'subject')}"


def _size_finding(tables: ReportTables) -> str:
    cohort = tables.cohort
    finding = f"The report covers {_size_in_words(cohort.usable, 'recording')}."
    if cohort.failed:
        finding += f" In addition, {counted(cohort.failed, 'recording')} failed."
    if tables.choice.is_restricted:
        finding += f" The cohort statistics use {_size_in_words(cohort.analysed, 'night')}."
    return finding


def _add_flow(section: PageSection, tables: ReportTables) -> None:
    flow = tables.choice.flow
    for warning in tables.choice.warnings:
        section.add_caution(warning.text)
    if not (tables.choice.is_restricted or tables.choice.reasons):
        return
    steps = flow["step"].where(flow["left_out"].isna(), "Left out: " + flow["step"])
    section.add_table(
        "flow.csv",
        "From the recordings found to the nights analysed. A night counts under its first reason.",
        flow.assign(step=steps),
        {"Step": "{step}", "Left out": "{left_out:,.0f}", "Nights": "{nights:,}", "Subjects": "{subjects:,}"},
    )


def cohort_section(tables: ReportTables) -> PageSection:
    section = PageSection("Cohort")
    cohort = tables.cohort
    section.findings.append(_size_finding(tables))
    section.add_text(
        f"The cohort has {_size_in_words(cohort.usable, 'recording')}, in the {cohort.layout} layout. "
        f"How subjects were identified: {cohort.subject_grouping}."
    )
    for note in cohort.notes:
        section.add_text(note)
    for warning in tables.covariate_warnings:
        section.add_caution(warning.text)
    if any(warning.kind == "recorders_differ" for warning in tables.covariate_warnings):
        section.findings.append("The groups that are compared were not recorded alike.")
    if len(cohort.groups) > 1:
        sizes = [f"{name} has {_size_in_words(size, 'night')}" for name, size in cohort.groups.items()]
        section.add_text(f"These groups are analysed separately: {'; '.join(sizes)}.")
    _add_flow(section, tables)
    table = tables.table1.table
    elsewhere = [measure.name for measured in tables.measure_sections for measure in measured.measures]
    _add_table1(
        section, tables, table[~table.index.isin(elsewhere)], "Table 1. Characteristics of the cohort"
    )
    return section


def _add_table1(section: PageSection, tables: ReportTables, rows: pd.DataFrame, title: str) -> None:
    if rows.empty:
        return
    table1 = tables.table1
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
    section.blocks.append(PageTable("table1.csv", caption, numbered, columns, is_table1=True))


def add_summary_table(
    section: PageSection, tables: ReportTables, measures: Sequence[Measure], title: str
) -> None:
    """Add the rows of Table 1 that describe these measures."""
    table = tables.table1.table
    _add_table1(section, tables, table[table.index.isin([measure.name for measure in measures])], title)


def problems_section(tables: ReportTables) -> PageSection:
    section = PageSection("Failures and warnings")
    problems = tables.problems
    if len(problems.not_read):
        section.findings.append(
            f"{counted(len(problems.not_read), 'file')} could not be read, "
            "because the format is not supported."
        )
    if FLAGS in tables.nights and len(
        flagged := tables.nights[FLAGS].dropna()[lambda flags: flags != NO_FLAG]
    ):
        counts = flagged.str.split("; ").explode().value_counts().sort_index()
        kinds = ", ".join(
            f"{kind.replace('_', ' ').replace('eeg', 'EEG')} ({count:,})" for kind, count in counts.items()
        )
        section.findings.append(
            f"The measured signals of {counted(len(flagged), 'night')} have a fault: {kinds}."
        )
    section.add_table(
        "failures.csv",
        "These recordings are not included in any result. "
        'One that is only "not measured" lacks just the results of the analysis that failed.',
        problems.failures,
        {"Recording": "{recording}", "Status": "{status}", "Cause and remedy": "{error}"},
    )
    section.add_table(
        "warnings.csv",
        "Warnings about recordings, including every repair that was made. Each kind is listed once, with the "
        "text of its first recording. The store's recordings table has the texts of the others.",
        problems.warnings,
        {"Warning": "{warning}", "Count": "{count}", "Recordings": "{first}"},
    )
    section.add_table(
        "unpaired.csv",
        "These files were not read, because they belong to no recording.",
        problems.unpaired,
        {"File": "{file}"},
    )
    section.add_table(
        "not_read.csv",
        "These files look like signals or scorings, but their format is not supported.",
        problems.not_read,
        {"File": "{file}", "Cause and remedy": "{remedy}"},
    )
    return section
