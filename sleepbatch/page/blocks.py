"""The parts of a page: sections of text, tables and figures."""

import base64
import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under each kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "os^Dv<>P"
STAGE_COLOURS = {"W": "#E69F00", "N1": "#A8D8F5", "N2": "#0072B2", "N3": "#10233F", "R": "#CC79A7"}
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.prop_cycle": matplotlib.cycler(color=COLOURS),
    "legend.frameon": False,
    "legend.fontsize": 8,
    "svg.fonttype": "none",
    "svg.hashsalt": "sleepbatch",
    # A $ in a name is not a formula.
    "text.parse_math": False,
}
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def slug(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:60]


def of_group(group: str) -> str:
    return "" if group == "all" else f" ({group})"


def csv_name(table: str) -> str:
    return slug(table).replace("-", "_") + ".csv"


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def csv_bytes(frame: pd.DataFrame) -> bytes:
    texts = {
        name: frame[name].astype(object).map(_as_text)
        for name in frame
        if frame[name].dtype.kind not in "fiub"
    }
    return (
        frame.assign(**texts)
        .rename(columns=_as_text)
        .to_csv(index=False, float_format="%.10g", lineterminator="\n")
        .encode()
    )


@dataclass
class Table:
    file: str
    caption: str
    frame: pd.DataFrame
    shown: Mapping[str, str]
    """A format for each heading, such as "{kappa:.3f}". The CSV file has every column, unrounded."""
    kind = "table"

    def rows(self, limit: int) -> Iterator[list[str]]:
        for record in self.frame.head(limit).to_dict("records"):
            yield [self._cell(pattern, record) for pattern in self.shown.values()]

    def is_numeric(self, heading: str) -> bool:
        first = re.split("[:}]", self.shown[heading])[0].lstrip("{")
        return self.frame[first].dtype.kind in "fiu"

    @staticmethod
    def _cell(pattern: str, record: dict[Any, Any]) -> str:
        """A field without a value ends the cell at the bracket before it."""
        for field_ in re.finditer(r"\{([^:{}]+)", pattern):
            if pd.isna(record[field_[1]]):
                pattern = pattern[: field_.start()].rpartition(" (")[0]
                break
        return re.sub(r"\{([^:{}]+):?([^{}]*)\}", lambda m: format(record[m[1]], m[2]), pattern)


@dataclass
class Picture:
    file: str
    caption: str
    svg: bytes
    wide: bool

    @property
    def address(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


@dataclass
class Gallery:
    pictures: list[Picture]
    kind = "gallery"


@dataclass
class Text:
    text: str
    kind: str = "text"


@dataclass
class Section:
    title: str
    blocks: list[Table | Gallery | Text] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    """Sentences for the top of the page."""

    @property
    def anchor(self) -> str:
        return slug(self.title)

    def say(self, text: str, kind: str = "text") -> None:
        self.blocks.append(Text(text, kind))

    def table(self, file: str, caption: str, frame: pd.DataFrame, shown: Mapping[str, str]) -> None:
        """Without `shown` the table is a file alone."""
        if len(frame) or (not shown and len(frame.columns)):
            self.blocks.append(Table(file, caption, frame, shown))

    def figure(self, axes: Axes, name: str, caption: str) -> None:
        figure = axes.figure
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
        # Viewers without DejaVu then take a sans-serif font in place of their default.
        svg = buffer.getvalue().replace(b"'DejaVu Sans'", b"'DejaVu Sans', Verdana")
        if not self.blocks or not isinstance(self.blocks[-1], Gallery):
            self.blocks.append(Gallery([]))
        gallery = self.blocks[-1]
        if isinstance(gallery, Gallery):
            gallery.pictures.append(Picture(slug(name), caption, svg, figure.get_figwidth() > 5))


def plot(
    x: str,
    y: str,
    *,
    size: tuple[float, float] = (3.9, 3.0),
    left: float = 0.7,
    right: float = 0.15,
    title: str = "",
) -> Axes:
    """Axes with margins in inches. Fixed margins save the extra drawing that an automatic layout needs."""
    width, height = size
    axes = Figure(size).add_axes((left / width, 0.5 / height, 1 - (left + right) / width, 1 - 0.8 / height))
    axes.set(xlabel=x, ylabel=y)
    if title:
        axes.set_title(title.strip(" ()"))
    return axes


def dots(axes: Axes, x: Any, y: Any, index: int = 0, label: str | None = None) -> None:
    """Groups differ in shape as well as colour. Many points become pixels, to keep the page small."""
    style = {"markersize": 3.5, "alpha": 0.6, "markeredgewidth": 0, "rasterized": len(x) > 400}
    axes.plot(x, y, MARKERS[index % len(MARKERS)], color=colour(index), label=label, **style)


def ratio_axis(axes: Axes, ratios: Any, side: str = "x") -> None:
    """A logarithmic axis in plain numbers. A narrow one needs its minor ticks labelled too."""
    axes.set(**{f"{side}scale": "log"})
    axis = axes.xaxis if side == "x" else axes.yaxis
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("{x:g}" if ratios.max() < 8 * ratios.min() else "")


def legend(axes: Axes) -> None:
    """Above the plot, where it hides nothing."""
    if len(handles := axes.get_legend_handles_labels()[0]) > 1:
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=len(handles),
            borderaxespad=0,
            handlelength=1,
            columnspacing=0.8,
            handletextpad=0.3,
        )


def heatmap(axes: Axes, shares: Any, labels: list[str], texts: list[list[str]]) -> None:
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="none")
    axes.set_xticks(range(len(labels)), labels, fontsize=9 if max(map(len, labels)) < 6 else 6)
    axes.set_yticks(range(len(labels)), labels, fontsize=9 if max(map(len, labels)) < 6 else 6)
    for row, line in enumerate(texts):
        for column, text in enumerate(line):
            axes.text(
                column,
                row,
                text,
                ha="center",
                va="center",
                fontsize=7,
                color="white" if shares[row, column] > 0.55 else "black",
            )
