"""The parts of the page, and phrases that its sections share. assets/page.html draws each `kind` of block."""

import base64
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sleepbatch.errors import counted
from sleepbatch.reporting.assembly import ReportTables
from sleepbatch.reporting.effects.groups import WHOLE_COHORT
from sleepbatch.reporting.plots import FULL_WIDTH, PAPER_WIDTH
from sleepbatch.sleep.stages import StagesFrom
from sleepbatch.sleep.statistics import Measure

# A field of a cell's template, such as {kappa:.3f}. `str.format` cannot be used, because it reads a dot in
# a column's name as an attribute.
_FIELD = re.compile(r"\{(?P<column>[^:{}]+):?(?P<format>[^{}]*)\}")


def slug(text: str) -> str:
    """Turn a title into a short name for a file or a link."""
    return re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:60]


def first_column(template: str) -> str:
    """Return the first table column that a cell's template refers to."""
    return next(_FIELD.finditer(template))["column"]


def three_digits(value: float) -> str:
    """Round to three significant digits, or to a whole number. Only tiny values get an exponent."""
    if value == 0 or not math.isfinite(value) or abs(value) < 1e-5:
        return f"{value:.3g}"
    decimals = max(2 - math.floor(math.log10(abs(float(f"{value:.3g}")))), 0)
    return f"{value:,.{decimals}f}"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def relation(name: str, value: float) -> str:
    """Such as "p = 0.020" or "q < 0.001"."""
    text = p_value(value)
    return f"{name} {text.replace('<', '< ')}" if "<" in text else f"{name} = {text}"


def _format_value(value: Any, spec: str) -> str:
    """Apply one of Python's formats, or one of our two: "digits" and "p"."""
    formats = {"digits": three_digits, "p": p_value}
    return formats[spec](value) if spec in formats else format(value, spec)


def _format_cell(template: str, row: Mapping[str, object]) -> str:
    """Fill in a cell's template.

    If a value in brackets is missing, the brackets are left out. If the first value is missing, the cell is
    empty.
    """
    for match in _FIELD.finditer(template):
        if pd.isna(row[match["column"]]):
            template = template[: match.start()].rpartition(" (")[0]
            break
    return _FIELD.sub(lambda match: _format_value(row[match["column"]], match["format"]), template)


@dataclass
class PageTable:
    file: str
    """The CSV file that holds the whole table, unrounded."""
    caption: str
    frame: pd.DataFrame
    columns: Mapping[str, str]
    """For each heading, the template of its cells, such as "{kappa:.3f} ({low:.3f} to {high:.3f})"."""
    is_table1: bool = False
    """True for a part of Table 1. That is shown whole and in its own order, with its cells aligned right."""
    kind: ClassVar[str] = "table"

    def rows(self, limit: int) -> Iterator[list[str]]:
        for row in self.frame.head(limit).to_dict("records"):
            yield [_format_cell(template, row) for template in self.columns.values()]

    def is_numeric(self, heading: str) -> bool:
        if self.is_table1:
            return heading not in list(self.columns)[:2]
        return self.frame[first_column(self.columns[heading])].dtype.kind in "fiu"


@dataclass
class PageFigure:
    name: str
    """The name of its file in figures/, without the suffix."""
    caption: str
    figure: Figure
    svg: bytes = b""
    """It is drawn when the page is put together."""

    @property
    def size_class(self) -> str:
        """How much room assets/page.css gives it."""
        width = self.figure.get_figwidth()
        return "wide" if width >= FULL_WIDTH else "tall" if width >= PAPER_WIDTH else "small"

    @property
    def data_url(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


@dataclass
class Gallery:
    """Figures that stand side by side."""

    figures: list[PageFigure]
    kind: ClassVar[str] = "gallery"


@dataclass
class Paragraph:
    text: str
    is_caution: bool
    kind: ClassVar[str] = "paragraph"


@dataclass
class Subheading:
    text: str
    kind: ClassVar[str] = "subheading"


@dataclass
class NightViewer:
    """The place where assets/viewer.js draws the chosen night."""

    kind: ClassVar[str] = "viewer"


@dataclass
class MeasureDefinitions:
    measures: Sequence[Measure]
    kind: ClassVar[str] = "definitions"


@dataclass
class SettingsListing:
    text: str
    kind: ClassVar[str] = "settings"


PageBlock = PageTable | Gallery | Paragraph | Subheading | NightViewer | MeasureDefinitions | SettingsListing


@dataclass
class PageSection:
    """A section of the page. It is left out if it has no blocks."""

    title: str
    blocks: list[PageBlock] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    """Sentences for the summary at the top of the page."""
    anchor: str = ""
    """Its name in links, which is set when the page is put together."""

    @property
    def figures(self) -> list[PageFigure]:
        return [figure for block in self.blocks if isinstance(block, Gallery) for figure in block.figures]

    def add_heading(self, text: str) -> None:
        self.blocks.append(Subheading(text))

    def add_text(self, text: str) -> None:
        self.blocks.append(Paragraph(text, is_caution=False))

    def add_caution(self, text: str) -> None:
        self.blocks.append(Paragraph(text, is_caution=True))

    def add_table(self, file: str, caption: str, frame: pd.DataFrame, columns: Mapping[str, str]) -> None:
        """Add a table, unless it has no rows. `file` is its name in `analysis.csv_files`."""
        if len(frame):
            self.blocks.append(PageTable(file, caption, frame, columns))

    def add_figure(self, axes: Axes, name: str, caption: str) -> None:
        """Add a figure. It stands beside the previous block if that is a figure too."""
        figure = PageFigure(slug(name), caption, axes.figure)
        if self.blocks and isinstance(self.blocks[-1], Gallery):
            self.blocks[-1].figures.append(figure)
        else:
            self.blocks.append(Gallery([figure]))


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


def stages_caution(tables: ReportTables) -> str:
    """Say which night statistics do not rest on a person's scoring. Return nothing if all of them do."""
    counts = tables.cohort.stages_from
    predicted, corrected = counts.get(StagesFrom.MODEL, 0), counts.get(StagesFrom.CORRECTED, 0)
    sentences = []
    if predicted:
        whose = "on this page" if len(counts) == 1 else f"of {counted(predicted, 'recording')}"
        sentences.append(
            f"The night statistics {whose} come from stages that a model predicted, "
            "not from stages that a person scored."
        )
    if corrected:
        sentences.append(
            f"The night statistics of {counted(corrected, 'recording')} come from "
            f"{'predicted ' if tables.stages_are_predicted else ''}stages that a person has corrected or "
            "checked."
        )
    return " ".join(sentences)
