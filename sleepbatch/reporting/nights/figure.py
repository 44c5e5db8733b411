"""The figure of one night, and the colours that it shares with the page's viewer."""

from collections.abc import Callable, Sequence
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sleepbatch.reporting.lettering import wrapped_text
from sleepbatch.reporting.nights.views import SIGNAL_MARKS, HypnogramTrack, NightView, Panel
from sleepbatch.reporting.plots import FULL_WIDTH, STAGE_COLOURS, STYLE, colour, use_time_axis
from sleepbatch.sleep.stages import NO_CLASS, runs
from sleepbatch.sleep.window import HOUR

SPECTROGRAM_COLOURS = "turbo"
SPECTROGRAM_TOP_HZ = 25
DETECTION_COLOUR = "#005A8D"
TRACK_COLOURS = {
    "scored": "#0072B2",
    "predicted": "#D55E00",
    "from a model": "#6B6B6B",
    "corrected": "#007A58",
    "state": "#48515b",
}
MARK_COLOURS = {
    "flat": "#000000",
    "clipped": "#CC79A7",
    "noisy": "#D55E00",
    "unusual": "#56B4E9",
    "missing": "#999999",
}
_CLASS_COLOURS = STAGE_COLOURS | {
    "N4": "#000000",
    "light": STAGE_COLOURS["N2"],
    "deep": STAGE_COLOURS["N3"],
    "NREM": STAGE_COLOURS["N2"],
    "sleep": STAGE_COLOURS["N2"],
}
_BESIDE = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "handlelength": 1}


def top_to_bottom(classes: Sequence[str]) -> list[str]:
    """A hypnogram has wake at the top, then REM, and then the other classes."""
    return sorted(classes, key=lambda name: {"W": 0, "R": 1}.get(name, 2))


def class_colours(classes: Sequence[str]) -> dict[str, str]:
    if set(classes) <= _CLASS_COLOURS.keys():
        return {name: _CLASS_COLOURS[name] for name in classes}
    return {name: colour(index) for index, name in enumerate(classes)}


def decibel_range(view: NightView, decibels: np.ndarray) -> tuple[float, float]:
    """The ends of the colour scale. They come from the good signal, so that an artefact hides no sleep."""
    marks = next(iter(view.signal_marks.values()))
    good = decibels[marks == NO_CLASS]
    low, high = np.nanpercentile(good if len(good) else decibels, [1, 99])
    return low, max(high, low + 1)


def _draw_spectrogram(axes: Axes, view: NightView, decibels: np.ndarray) -> None:
    low, high = decibel_range(view, decibels)
    extent = (0, len(decibels) / HOUR, 0.25, SPECTROGRAM_TOP_HZ + 0.25)
    axes.imshow(decibels.T, SPECTROGRAM_COLOURS, aspect="auto", origin="lower", extent=extent).set_clim(
        low, high
    )
    axes.set_ylabel("Frequency (Hz)")


def _draw_hypnogram(axes: Axes, track: HypnogramTrack) -> None:
    order = top_to_bottom(track.classes)
    depths = np.array([*map(order.index, track.classes), np.nan])[track.indices]
    edges = np.arange(len(depths) + 1) / HOUR
    axes.stairs(depths, edges, baseline=None, color=TRACK_COLOURS[track.kind])
    axes.set_yticks(range(len(order)), order)
    axes.set(ylabel=wrapped_text(track.name, 1, 9, most_lines=3), ylim=(len(order) - 0.5, -0.5))


def _draw_probabilities(axes: Axes, view: NightView, probabilities: np.ndarray) -> None:
    order, colours = top_to_bottom(view.classes)[::-1], class_colours(view.classes)
    layers = [np.nan_to_num(probabilities[:, view.classes.index(name)]) for name in order]
    hours = (np.arange(len(probabilities)) + 0.5) / HOUR
    axes.stackplot(hours, layers, labels=order, colors=[colours[name] for name in order], step="mid")
    axes.set(ylabel="probability", ylim=(0, 1))
    axes.legend(reverse=True, **_BESIDE)


def _draw_panel(axes: Axes, panel: Panel) -> None:
    hours = (np.arange(len(panel.lowest)) + 0.5) / HOUR
    width = 0 if panel.is_count else 0.8
    axes.fill_between(hours, panel.lowest, panel.highest, step="mid", color=DETECTION_COLOUR, linewidth=width)
    axes.set(title=panel.title, yticks=panel.ticks, ylim=(panel.ticks[0], panel.ticks[-1]))


def _spans(flags: np.ndarray) -> list[tuple[float, float]]:
    return [
        (start / HOUR, (stop - start) / HOUR)
        for start, stop in zip(*runs(flags), strict=True)
        if flags[start]
    ]


def _draw_marks(axes: Axes, view: NightView) -> None:
    names, handles = list(view.signal_marks), {}
    for row, marks in enumerate(view.signal_marks.values()):
        for index, mark in enumerate(SIGNAL_MARKS):
            if spans := _spans(marks == index):
                handles[mark] = axes.broken_barh(
                    spans, (row - 0.4, 0.8), color=MARK_COLOURS[mark], linewidth=0.5
                )
    if view.to_review is not None:
        axes.broken_barh(
            _spans(view.to_review != NO_CLASS), (len(names) - 0.4, 0.8), color="#48515b", linewidth=0.5
        )
        names.append("to review")
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    if handles:
        axes.legend(handles.values(), handles.keys(), **_BESIDE)


def night_figure(view: NightView) -> Figure:
    panels: list[tuple[float, Callable[[Axes], None]]] = []
    if (decibels := view.spectrogram) is not None:
        panels.append((1.8, partial(_draw_spectrogram, view=view, decibels=decibels)))
    panels += [(1.1, partial(_draw_hypnogram, track=track)) for track in (*view.hypnograms, *view.states)]
    if view.probabilities is not None:
        panels.append((1.0, partial(_draw_probabilities, view=view, probabilities=view.probabilities)))
    panels += [(0.6 if own.is_count else 1.0, partial(_draw_panel, panel=own)) for own in view.panels]
    if view.signal_marks or not panels:
        panels.append((0.25 * len(view.signal_marks) + 0.25, partial(_draw_marks, view=view)))
    heights = [height for height, _ in panels]
    with plt.rc_context(STYLE):
        figure = plt.figure(figsize=(FULL_WIDTH, sum(heights) + 1), layout="constrained")
        all_axes = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        for axes, (_, draw) in zip(all_axes, panels, strict=True):
            draw(axes)
        all_axes[-1].set_xlim(0, view.epoch_count / HOUR)
        use_time_axis(all_axes[-1], view.start_clock_s, 3600, view.offset_s)
        title = f"{view.recording}. {view.verdict.in_words()}" if view.verdict else view.recording
        figure.suptitle(title, wrap=True)
    return figure
