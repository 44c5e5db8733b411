"""What a Cox model adds to its section: the check of proportional hazards, and Kaplan–Meier curves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sleepbatch.reporting.effects.model_results import ModelResult, SurvivalCurves, SurvivalResult
from sleepbatch.reporting.lettering import text_width, wrapped_text
from sleepbatch.reporting.plots import PAPER_WIDTH, add_legend, colour, new_axes
from sleepbatch.reporting.section import Drawing, ReportSection

_TESTS_FILE, _CURVES_FILE = "proportional_hazards.csv", "survival.csv"
_PLOT_HEIGHT, _ROW_HEIGHT, _ABOVE_ROWS, _TOP_MARGIN = 2.6, 0.17, 0.62, 0.3
_WIDEST_NAME = 2.2
_MOST_CENSORING_MARKS = 150


def _tests_table(result: ModelResult, survival: SurvivalResult) -> pd.DataFrame:
    rows = [
        {"model": result.formula, "group": result.group, "term": term}
        | (test._asdict() if test else {"note": "The events are too few, or too close in time, for a test."})
        for term, test in survival.proportional_hazards
    ]
    return pd.DataFrame(rows, columns=["model", "group", "term", "chi2", "df", "p", "note"])


def save_survival_tables(section: ReportSection, models: Sequence[ModelResult]) -> None:
    fitted = [(result, result.survival) for result in models if result.survival]
    if not fitted:
        return
    section.save(_TESTS_FILE, pd.concat([_tests_table(*pair) for pair in fitted], ignore_index=True))
    curves = [
        pd.DataFrame({"model": result.formula, "group": result.group, "by": own.by, "level": level, **curve})
        for result, survival in fitted
        for own in survival.curves
        for level, curve in own.by_level.items()
    ]
    section.save(_CURVES_FILE, pd.concat(curves, ignore_index=True))


def _add_numbers_at_risk(axes: Axes, curves: SurvivalCurves, names: Sequence[str], ticks: np.ndarray) -> None:
    def write(text: str, x: float, row: int, shift: float, **style: object) -> None:
        offset = (shift, -72 * (_ABOVE_ROWS + row * _ROW_HEIGHT))
        anchor = {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points"}
        axes.annotate(text, (x, 0), offset, **anchor, fontsize=8, va="center", **style)

    write("Number at risk", 0, 0, -22, ha="right", fontweight="bold")
    for index, (name, curve) in enumerate(zip(names, curves.by_level.values(), strict=True)):
        write(name, 0, index + 1, -22, ha="right", color=colour(index))
        at_risk = np.r_[curve["at_risk"], 0][np.searchsorted(curve["time"], ticks)]
        for tick, count in zip(ticks, at_risk, strict=True):
            write(f"{count:,}", tick, index + 1, 0, ha="center")


def _survival_figure(result: ModelResult, survival: SurvivalResult, curves: SurvivalCurves) -> Drawing:
    names = [wrapped_text(name, _WIDEST_NAME, 8, most_lines=1) for name in curves.by_level]
    left = 0.4 + max(1, *(text_width(name, 8) for name in names))
    bottom = _ABOVE_ROWS + _ROW_HEIGHT * (len(names) + 1)
    height = bottom + _PLOT_HEIGHT + _TOP_MARGIN
    time = survival.time_heading
    x_label = time if "follow" in time.casefold() else f"Follow-up ({time})"
    # The numbers at risk start below its first line.
    x_label = wrapped_text(x_label, 0.96 * PAPER_WIDTH - left, 9, most_lines=1)
    size, title = (PAPER_WIDTH, height), curves.by and f"By {curves.by}"
    axes = new_axes(x_label, "Share without the event", size=size, left_margin=left, title=title)
    axes.set_position((left / PAPER_WIDTH, bottom / height, 0.96 - left / PAPER_WIDTH, _PLOT_HEIGHT / height))
    steps = pd.concat(curves.by_level.values())
    has_marks = 0 < np.count_nonzero(steps["censored"]) <= _MOST_CENSORING_MARKS
    for index, (name, curve) in enumerate(curves.by_level.items()):
        # A large cohort has thousands of times, and the curve changes only at those with an event.
        drawn = curve[(curve["events"] > 0) | curve.index.isin(curve.index[[0, -1]])]
        axes.step([0, *drawn["time"]], [1, *drawn["survival"]], where="post", color=colour(index), label=name)
        # A step of the band lasts until the next time, even if that has no interval.
        edges = np.repeat(drawn["time"].to_numpy(), 2)[1:-1]
        low, high = (np.repeat(drawn[end].to_numpy()[:-1], 2) for end in ("low", "high"))
        axes.fill_between(edges, low, high, color=colour(index), alpha=0.12, linewidth=0)
        if has_marks:
            censored = curve[curve["censored"] > 0]
            axes.plot(censored["time"], censored["survival"], "|", color=colour(index), markersize=5)
    end = steps["time"].max() or 1
    ticks = np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(0, end))
    ticks = ticks[ticks <= end]
    lowest = np.floor(10 * steps[["survival", "low"]].min(axis=None)) / 10
    axes.set(xticks=ticks, xlim=(0, 1.01 * end), ylim=(lowest, 1 + 0.02 * (1 - lowest)))
    add_legend(axes)
    _add_numbers_at_risk(axes, curves, names, ticks)
    caption = (
        f"Kaplan–Meier curves{f' by {curves.by}' if curves.by else ''}, with 95% confidence intervals. The "
        f"event is {survival.event}. The curves are not adjusted for any other term."
    )
    if has_marks:
        caption += " A tick marks a censored subject."
    return Drawing(axes, f"survival {curves.by[:22]} {result.group[:10]} {result.formula}", caption)


def add_survival(section: ReportSection, result: ModelResult, survival: SurvivalResult) -> None:
    table = _tests_table(result, survival)
    columns = {"Term": "{term}", "χ²": "{chi2:.2f}", "df": "{df:.0f}", "p": "{p:p}"}
    if table["note"].notna().any():
        columns["Note"] = "{note}"
    caption = (
        "The check of proportional hazards, by Schoenfeld residuals. A small p means that a hazard ratio "
        "changes during the follow-up."
    )
    section.show(_TESTS_FILE, caption, table, columns)
    for curves in survival.curves:
        section.draw(_survival_figure, result, survival, curves)
