"""Pieces of text that several sections share."""

from sleepbatch.analysis.groups import WHOLE_COHORT
from sleepbatch.analysis.tables import ReportTables


def group_suffix(group: str) -> str:
    """Return the group's name in brackets, or nothing if the cohort is not divided."""
    if group == WHOLE_COHORT:
        return ""
    return f" ({group})"


def synthetic_title(tables: ReportTables) -> str:
    """Return the title that marks a figure of scores from synthetic signals, or nothing for real ones."""
    if tables.synthetic:
        return "synthetic signals"
    return ""


def synthetic_suffix(tables: ReportTables) -> str:
    """Return the same mark in brackets. It follows every heading and sentence that gives a score."""
    if tables.synthetic:
        return f" ({synthetic_title(tables)})"
    return ""
