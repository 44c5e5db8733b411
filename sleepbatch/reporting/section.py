"""A section of the report, and phrases that sections share. assets/page.html draws each `kind` of block."""

import math
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from enum import IntEnum, auto
from typing import Annotated, Any, Literal, NamedTuple, ParamSpec, Self

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from pydantic import BaseModel, ConfigDict, Field

from sleepbatch.analyses.presentation import which_nights
from sleepbatch.errors import Notice
from sleepbatch.reporting.effects.groups import WHOLE_COHORT
from sleepbatch.reporting.formats import csv_bytes, packed_sheet
from sleepbatch.reporting.framing import figure_files
from sleepbatch.reporting.plots import FULL_WIDTH, PAPER_WIDTH, STYLE

Arguments = ParamSpec("Arguments")
SAVES_PDF = ContextVar("saves_pdf", default=False)
_MOST_ROWS = 2_500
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


def signed(value: float, unit: str) -> str:
    return f"{'+' if value > 0 else ''}{three_digits(value)} {unit}".rstrip()


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def relation(name: str, value: float) -> str:
    """Such as "p = 0.020" or "q < 0.001"."""
    text = p_value(value)
    return f"{name} {text.replace('<', '< ')}" if "<" in text else f"{name} = {text}"


def with_nights(notice: Notice) -> str:
    """A warning's text, and the nights that it concerns, unless it names them itself."""
    names = notice.recordings
    is_named = any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", notice.text) for name in names[:1])
    if not names or (is_named and len(names) == 1):
        return notice.text
    return f"{notice.text} {which_nights(names)}"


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


class JsonPart(BaseModel):
    """It is kept as JSON between two reports."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", ser_json_inf_nan="constants")


class Text(JsonPart):
    kind: Literal["paragraph", "caution", "subheading", "settings"]
    text: str


class PageTable(JsonPart):
    kind: Literal["table"] = "table"
    file: str
    """The CSV file that holds the whole table, unrounded."""
    caption: str
    headings: dict[str, bool]
    """Whether each column holds numbers."""
    rows: list[list[str]]
    is_whole: bool
    """True for a part of Table 1, which is never sorted or folded."""


class PageFigure(JsonPart):
    name: str
    """The name of its files in figures/, without the suffix."""
    caption: str
    size_class: str
    """How much room assets/page.css gives it."""
    files: dict[str, bytes]
    """By suffix."""


class Gallery(JsonPart):
    """Figures that stand side by side."""

    kind: Literal["gallery"] = "gallery"
    figures: list[PageFigure]


class NightViewer(JsonPart):
    """The place where assets/viewer.js draws the chosen night."""

    kind: Literal["viewer"] = "viewer"
    packed: list[bytes]

    @classmethod
    def of(cls, pieces: Iterable[str]) -> Self:
        """Together they are JSON that is safe inside a script element."""
        return cls(packed=[zlib.compress(piece.encode(), level=1) for piece in pieces])

    def pieces(self) -> Iterator[str]:
        return (zlib.decompress(piece).decode() for piece in self.packed)


class Definitions(JsonPart):
    kind: Literal["definitions"] = "definitions"
    terms: list[tuple[str, str]]


class TableFile(JsonPart):
    """It stays compressed, because the tables of a large cohort are most of the report."""

    packed_csv: bytes
    sheet: bytes

    @classmethod
    def of(cls, frame: pd.DataFrame, sheet: bytes = b"") -> Self:
        return cls(packed_csv=zlib.compress(csv_bytes(frame), level=1), sheet=sheet)

    @property
    def csv(self) -> bytes:
        return zlib.decompress(self.packed_csv)


class Topic(IntEnum):
    """The order of the paragraphs of the methods."""

    SYNTHETIC, WINDOWS, EVENTS, CLASSIFIER, REVIEW, SCORINGS, RANKING, MEASURES = range(8)
    SELECTION, STATISTICS, CREDIT = range(8, 11)


class PageOrder(IntEnum):
    """The order of the sections and of their findings. What the study is about comes first."""

    OPENING = auto()
    ASKED_TO_LEARN = auto()
    """An outcome, a detector, a paper's experiments or the job's own."""
    ASKED_TO_COMPARE = auto()
    """A trial, the groups that the job compares, and its models."""
    SCORINGS = auto()
    USUAL_CLASSIFIER = auto()
    MAIN_MEASURES = auto()
    DESCRIPTION = auto()
    WITHOUT_CLASSIFIER = auto()
    """What the data would offer a classifier."""
    CLOSING = auto()


class Drawing(NamedTuple):
    axes: Axes
    name: str
    caption: str


class ReportSection(JsonPart):
    """All that the report says of one subject. It has a heading on the page only if it has blocks."""

    title: str
    place: PageOrder | None = None
    """If it is not the usual place of the function that made it."""
    blocks: list[
        Annotated[Text | PageTable | Gallery | NightViewer | Definitions, Field(discriminator="kind")]
    ] = []
    files: dict[str, TableFile] = {}
    findings: list[str] = []
    """Sentences for the summary at the top of the page."""
    page_cautions: list[str] = []
    """What a reader must know before any finding."""
    methods: list[tuple[Topic, str]] = []
    warnings: list[Notice] = []
    """For the terminal."""

    @property
    def figures(self) -> list[PageFigure]:
        return [figure for block in self.blocks if isinstance(block, Gallery) for figure in block.figures]

    def add_heading(self, text: str) -> None:
        self.blocks.append(Text(kind="subheading", text=text))

    def add_text(self, text: str) -> None:
        self.blocks.append(Text(kind="paragraph", text=text))

    def add_caution(self, text: str) -> None:
        self.blocks.append(Text(kind="caution", text=text))

    def warn(self, *notices: Notice) -> None:
        """On the page and in the terminal."""
        self.warnings += notices
        for notice in notices:
            self.add_caution(with_nights(notice))

    def describe(self, topic: Topic, *sentences: str) -> None:
        """Add a paragraph to the methods, unless it is empty."""
        if text := " ".join(filter(None, sentences)):
            self.methods.append((topic, text))

    def save(self, file: str, frame: pd.DataFrame) -> None:
        """As a CSV file and a sheet of the workbook, unless it has no rows."""
        if len(frame):
            self.files[file] = TableFile.of(frame, packed_sheet(file, frame))

    def show(
        self,
        file: str,
        caption: str,
        frame: pd.DataFrame,
        columns: Mapping[str, str],
        *,
        is_whole: bool = False,
    ) -> None:
        """Show rows of a saved table. `columns` has each heading's template, such as "{kappa:.3f}"."""
        if not len(frame):
            return
        if len(frame) > _MOST_ROWS:
            caption += f" Only the first {_MOST_ROWS} of {len(frame)} rows are shown. The file has them all."
        headings = {
            heading: place > 1 if is_whole else frame[first_column(template)].dtype.kind in "fiu"
            for place, (heading, template) in enumerate(columns.items())
        }
        rows = [
            [_format_cell(own, row) for own in columns.values()]
            for row in frame.head(_MOST_ROWS).to_dict("records")
        ]
        self.blocks.append(
            PageTable(file=file, caption=caption, headings=headings, rows=rows, is_whole=is_whole)
        )

    def add_table(self, file: str, caption: str, frame: pd.DataFrame, columns: Mapping[str, str]) -> None:
        self.save(file, frame)
        self.show(file, caption, frame, columns)

    def draw(
        self, drawing: Callable[Arguments, Drawing], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> None:
        """Add the figure that this function draws. It stands beside a figure that came just before."""
        with matplotlib.rc_context(STYLE):
            axes, name, caption = drawing(*args, **kwargs)
            files = figure_files(axes.figure, with_pdf=SAVES_PDF.get())
        width = axes.figure.get_figwidth()
        size_class = "wide" if width >= FULL_WIDTH else "tall" if width >= PAPER_WIDTH else "small"
        figure = PageFigure(name=slug(name), caption=caption, size_class=size_class, files=files)
        if self.blocks and isinstance(self.blocks[-1], Gallery):
            self.blocks[-1].figures.append(figure)
        else:
            self.blocks.append(Gallery(figures=[figure]))


def group_suffix(group: str) -> str:
    """Return the group's name in brackets, or nothing if the cohort is not divided."""
    if group == WHOLE_COHORT:
        return ""
    return f" ({group})"


def synthetic_title(is_synthetic: bool) -> str:
    """The title that marks a figure from synthetic signals."""
    return "synthetic signals" if is_synthetic else ""


def synthetic_suffix(is_synthetic: bool) -> str:
    """The same mark in brackets. It follows every heading and sentence that gives a score."""
    return " (synthetic signals)" if is_synthetic else ""
