"""The figure of a span of signal. The page of `sleepbatch review` draws the same in the browser."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from sleepbatch.night.display import SLOW_WAVE_UV, Trace
from sleepbatch.night.overlays import Overlay, colour_of
from sleepbatch.reporting.plots import FULL_WIDTH, STYLE, use_time_axis
from sleepbatch.reporting.section import three_digits
from sleepbatch.sleep.signal_kinds import KINDS

_MOST_LABELS, _LONGEST_WITH_SECONDS = 30, 120
# The names of events stand in lanes above the first row. Heights are in rows.
_LANES, _LANE_HEIGHT, _TOP = 3, 0.16, -1.3


def scale_in_words(trace: Trace) -> str:
    """What the height of a row stands for."""
    if trace.channel.has_fixed_scale:
        return f"{abs(trace.span):g} µV" if trace.unit == "µV" else "no unit"
    low, high = (three_digits(trace.middle + side * trace.span / 2.4) for side in (-1, 1))
    return f"{low} to {high} {trace.unit}".strip()


def _draw_overlays(axes: Axes, overlays: Sequence[Overlay], rows: Sequence[str], start_s: float) -> None:
    shown = [overlay for overlay in overlays if overlay.channel in ("", *rows)]
    lanes = sorted({overlay.text for overlay in shown})
    for overlay in shown:
        top, bottom = _TOP, float(len(rows))
        if overlay.channel:
            top, bottom = rows.index(overlay.channel) - 0.5, rows.index(overlay.channel) + 0.5
        colour = colour_of(overlay.family)
        axes.fill_between(
            [overlay.start_s, overlay.end_s], top, bottom, color=colour, alpha=0.2, linewidth=0.5
        )
        if len(shown) <= _MOST_LABELS:
            at = max(overlay.start_s, start_s), _TOP + _LANE_HEIGHT * (lanes.index(overlay.text) % _LANES)
            axes.text(*at, f"{overlay.text} {overlay.detail}".strip(), fontsize=7, va="top", clip_on=True)


def traces_figure(
    title: str,
    traces: Sequence[Trace],
    overlays: Sequence[Overlay],
    span: tuple[float, float],
    start_clock_s: float | None,
) -> Figure:
    with plt.rc_context(STYLE):
        figure = plt.figure(figsize=(1.3 * FULL_WIDTH, 0.8 * len(traces) + 2), layout="constrained")
        axes = figure.subplots()
        _draw_overlays(axes, overlays, [trace.channel.name for trace in traces], span[0])
        for row, trace in enumerate(traces):
            times = trace.start_s + np.arange(len(trace.values)) / trace.channel.rate
            colour = KINDS[trace.channel.kind].colour
            axes.plot(times, row - (trace.values - trace.middle) / trace.span, color=colour, linewidth=0.5)
            for side in (-0.5, 0.5) if trace.has_slow_wave_lines else ():
                axes.axhline(
                    row + side * SLOW_WAVE_UV / trace.span, color="#D55E00", linewidth=0.5, linestyle=":"
                )
        labels = [f"{trace.channel.name}\n{scale_in_words(trace)}" for trace in traces]
        axes.set_yticks(range(len(traces)), labels, fontsize=8)
        axes.set(xlim=span, ylim=(len(traces), _TOP))
        use_time_axis(axes, start_clock_s)
        if span[1] - span[0] <= _LONGEST_WITH_SECONDS:
            axes.xaxis.set_minor_locator(MultipleLocator(1, offset=span[0] % 1))
            axes.grid(axis="x", which="both", color="#d5dae0", linewidth=0.4)
        axes.set_title(
            f"{title}\nUnder each name is the height of its row. EEG, EOG and chin are negative up."
        )
    return figure
