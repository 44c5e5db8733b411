"""The style of the figures, and helpers that several of them share."""

import math
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sleepbatch.reporting.lettering import FONT, POINTS_PER_INCH, text_width, wrapped_text
from sleepbatch.sources.clocks import clock_text
from sleepbatch.sources.limits import DAY_S

# Okabe and Ito's colours, which people with any kind of colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MARKERS = "os^Dv<>P"
GREY = "#999999"
STAGE_COLOURS = {"W": "#E69F00", "N1": "#A8D8F5", "N2": "#0072B2", "N3": "#10233F", "R": "#CC79A7"}
FULL_WIDTH = 10
"""The width in inches of a figure that spans the page."""
PAPER_WIDTH = 6.5
"""The width in inches of the text in a printed paper."""

STYLE: dict[str, object] = {
    "font.size": 9,
    "font.sans-serif": [FONT],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.prop_cycle": matplotlib.cycler(color=_COLOURS),
    "legend.frameon": False,
    "legend.fontsize": 8,
    # Many journals refuse the default, Type 3 fonts.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "sleepbatch",
    # A dollar sign in a user's name must not start a formula.
    "text.parse_math": False,
}
# The inches that a legend's line takes, and its symbol with the gap to the next column.
_LEGEND_LINE, _LEGEND_SYMBOL = 0.17, 0.24
_MAX_VECTOR_POINTS = 400
_TIME_STEPS_S = (1, 5, 10, 30, 60, 300, 900, 1800, 3600, 7200, 21_600, 43_200, 86_400, 604_800)


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def axis_label(heading: str) -> str:
    """A measure's heading has its unit, and so may a user's. Age is always converted to years."""
    return "Age (years)" if heading.casefold() == "age" else heading


def with_unit(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def _width(axes: Axes) -> float:
    return axes.get_position().width * axes.figure.get_figwidth()


def new_axes(
    x_label: str,
    y_label: str,
    *,
    size: tuple[float, float] = (3.9, 3.0),
    left_margin: float = 0.7,
    top_margin: float = 0.3,
    title: str = "",
) -> Axes:
    """Start a figure. Sizes are in inches. A margin grows when it is saved, if its text needs that."""
    width, height = size
    right_margin, bottom_margin = 0.15, 0.5
    box = (
        left_margin / width,
        bottom_margin / height,
        1 - (left_margin + right_margin) / width,
        1 - (bottom_margin + top_margin) / height,
    )
    axes = Figure(size).add_axes(box)
    axes.set(xlabel=x_label, ylabel=y_label)
    if title:
        axes.set_title(wrapped_text(title, _width(axes), 9, most_lines=3))
    return axes


def scatter(axes: Axes, x: np.ndarray, y: np.ndarray, index: int = 0, label: str | None = None) -> None:
    """Draw points in the colour and shape of group `index`. Many points become pixels, to save space."""
    axes.plot(
        x,
        y,
        marker(index),
        color=colour(index),
        label=label,
        markersize=3.5,
        alpha=0.6,
        markeredgewidth=0,
        rasterized=len(x) > _MAX_VECTOR_POINTS,
    )


def draw_means(
    axes: Axes,
    x: np.ndarray,
    means: np.ndarray,
    limits: Sequence[np.ndarray],
    label: str,
    series: tuple[int, int],
    *,
    is_joined: bool = False,
) -> None:
    """Draw means with their intervals. `series` holds the index of this series, and the number of all."""
    index, count = series
    low, high = limits
    axes.errorbar(
        x + 0.24 * ((index + 0.5) / count - 0.5),
        means,
        [means - low, high - means],
        fmt=marker(index) + "-" * (is_joined or count > 1),
        color=colour(index),
        label=label,
        markersize=4,
        linewidth=1,
        capsize=2,
    )


def use_time_axis(axes: Axes, start_clock_s: float | None, unit_s: float = 1, origin_s: float = 0) -> None:
    """Label a horizontal axis of time by the clock. Its 0 lies `origin_s` after the recording's start."""
    zero_s = (start_clock_s or 0) + origin_s
    low, high = zero_s + unit_s * np.array(axes.get_xlim())
    step = next((step for step in _TIME_STEPS_S if (high - low) / step <= 12), _TIME_STEPS_S[-1])
    times = np.arange(np.ceil(low / step) * step, high + 1e-6, step)
    labels = [clock_text(time if start_clock_s is None else time % DAY_S) for time in times]
    labels = [label[:-3] for label in labels] if step >= 60 else labels
    if start_clock_s is not None and high - low > DAY_S:
        labels = [f"{label}\nday {time // DAY_S + 1:.0f}" for label, time in zip(labels, times, strict=True)]
    axes.set_xticks((times - zero_s) / unit_s, labels)
    axes.set_xlabel("Time since the start of the recording" if start_clock_s is None else "Clock time")


def _name_columns(axes: Axes, names: Sequence[str]) -> None:
    """Names stand upright if their words fit side by side, and are slanted otherwise."""
    room = 0.9 * _width(axes) / len(names)
    for points in (8, 7, 6):
        if all(text_width(word, points) <= room for name in names for word in name.split()):
            labels = [wrapped_text(name, room, points, most_lines=5) for name in names]
            axes.set_xticks(range(len(names)), labels, fontsize=points)
            return
    labels = [wrapped_text(name, 1.6, 7, most_lines=2 if room > 0.4 else 1) for name in names]
    axes.set_xticks(range(len(names)), labels, fontsize=7, rotation=45, ha="right", rotation_mode="anchor")


def name_positions(axes: Axes, levels: Sequence[str]) -> None:
    _name_columns(axes, levels)
    axes.set_xlim(-0.5, len(levels) - 0.5)


def use_ratio_scale(axes: Axes, ratios: np.ndarray, *, vertical: bool = False) -> None:
    """Make an axis logarithmic, with labels in plain numbers."""
    if vertical:
        axes.set_yscale("log")
        axis = axes.yaxis
    else:
        axes.set_xscale("log")
        axis = axes.xaxis
    axis.set_major_formatter("{x:g}")
    # A narrow range may hold no major tick, so its minor ticks need labels too.
    is_narrow = ratios.max() < 8 * ratios.min()
    axis.set_minor_formatter("{x:g}" if is_narrow else "")


def legend_above(axes: Axes, handles: Sequence[Artist], labels: Sequence[str], width: float = 0) -> None:
    """It hides nothing there. It takes as many columns as fit, and a title moves above it."""
    width = width or _width(axes) + 0.4
    labels = [wrapped_text(label, width - _LEGEND_SYMBOL, 8, most_lines=3) for label in labels]
    widths = np.array([text_width(label, 8) + _LEGEND_SYMBOL for label in labels])
    columns = max(
        count
        for count in range(1, len(labels) + 1)
        if count == 1 or sum(own.max() for own in np.array_split(widths, count)) <= width
    )
    rows = math.ceil(len(labels) / columns)
    axes.legend(
        handles,
        labels,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(len(labels) / rows),
        borderaxespad=0,
        handlelength=1,
        columnspacing=0.8,
        handletextpad=0.3,
        labelspacing=0.3,
    )
    title = axes.get_title("left")
    if title and text_width(title, 9) + widths.sum() + 0.2 > _width(axes):
        lines = rows + sum(label.count("\n") for label in labels)
        axes.set_title(title, pad=9 + POINTS_PER_INCH * _LEGEND_LINE * lines)


def add_legend(axes: Axes) -> None:
    """A single series needs none."""
    handles, labels = axes.get_legend_handles_labels()
    if len(handles) > 1:
        legend_above(axes, handles, labels)


def heatmap(axes: Axes, shares: np.ndarray, labels: Sequence[str], texts: Sequence[Sequence[str]]) -> None:
    """Shade a square matrix of values from 0 to 1, and write a text in each cell."""
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="none")
    _name_columns(axes, labels)
    lines = 2 if len(labels) < 9 else 1
    axes.set_yticks(
        range(len(labels)), [wrapped_text(own, 1.3, 8, most_lines=lines) for own in labels], fontsize=8
    )
    for row, row_texts in enumerate(texts):
        for column, text in enumerate(row_texts):
            text_colour = "white" if shares[row, column] > 0.55 else "black"
            axes.text(column, row, text, ha="center", va="center", fontsize=7, color=text_colour)
