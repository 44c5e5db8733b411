"""The figures of a covariate's effects."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sleepbatch.reporting.effects.comparisons import (
    FALSE_DISCOVERY_RATE,
    Comparison,
    CovariateEffects,
    LevelValues,
    SlopeValues,
    TwoLevels,
)
from sleepbatch.reporting.effects.groups import WHOLE_COHORT
from sleepbatch.reporting.effects.models import EffectPart
from sleepbatch.reporting.effects.study import TrialDesign
from sleepbatch.reporting.lettering import text_width, wrapped_text
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.plots import (
    GREY,
    PAPER_WIDTH,
    add_legend,
    axis_label,
    colour,
    draw_means,
    legend_above,
    marker,
    name_positions,
    new_axes,
    scatter,
)
from sleepbatch.reporting.section import Drawing, group_suffix
from sleepbatch.sleep.statistics import Measure

_MAX_SERIES = 4
_MAX_VECTOR_LINES = 200


def _series_name(comparison: Comparison) -> str:
    part = comparison.fit.part
    if comparison.is_slope:
        return part + group_suffix(comparison.group) if part else comparison.group
    name = comparison.description if part else comparison.description.removesuffix(f", {EffectPart.WITHIN}")
    return name + group_suffix(comparison.group)


def _draw_series(axes: Axes, comparisons: Sequence[Comparison], rows: np.ndarray, index: int) -> None:
    estimate, low, high = np.array([comparison.fit.standardised for comparison in comparisons]).T
    # One line with breaks is drawn much faster than a line for each interval.
    ends = np.c_[low, high, np.full(len(rows), np.nan)]
    axes.plot(ends.ravel(), np.repeat(rows, 3), color=colour(index), linewidth=0.9)
    stands_out = np.array([comparison.q < FALSE_DISCOVERY_RATE for comparison in comparisons])
    for chosen, fill in ((stands_out, colour(index)), (~stands_out, "white")):
        axes.plot(estimate[chosen], rows[chosen], marker(index), color=colour(index), mfc=fill, markersize=4)


def _forest(comparisons: Sequence[Comparison], series: Sequence[str], x_label: str) -> Axes:
    measures = list(dict.fromkeys(comparison.measure for comparison in comparisons))
    top_margin = 0.35
    height = 0.5 + top_margin + max(len(measures) * (0.09 + 0.06 * len(series)), 0.8)
    labels = [wrapped_text(measure.label_with_unit, 3.3, 7.5, most_lines=1) for measure in measures]
    left_margin = 0.2 + max(text_width(label, 7.5) for label in labels)
    axes = new_axes(x_label, "", size=(PAPER_WIDTH, height), left_margin=left_margin, top_margin=top_margin)
    for row, label in enumerate(labels):
        axes.text(-0.015, row, label, transform=axes.get_yaxis_transform(), ha="right", va="center", size=7.5)
    axes.hlines(
        np.arange(len(measures)) + 0.5, 0, 1, "#e4e7ea", linewidth=0.5, transform=axes.get_yaxis_transform()
    )
    for index, name in enumerate(series):
        of_series = [comparison for comparison in comparisons if _series_name(comparison) == name]
        offset = 0.8 * ((index + 0.5) / len(series) - 0.5)
        _draw_series(
            axes,
            of_series,
            np.array([measures.index(comparison.measure) for comparison in of_series]) + offset,
            index,
        )
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.set(yticks=[], ylim=(len(measures) - 0.5, -0.5))
    axes.spines["left"].set_visible(False)
    if series != [WHOLE_COHORT]:
        handles = [
            Line2D([], [], color=colour(number), marker=marker(number), markersize=4)
            for number in range(len(series))
        ]
        legend_above(axes, handles, series, PAPER_WIDTH - 0.3)
    return axes


def forest_plots(effects: CovariateEffects) -> Iterator[list[Comparison]]:
    """A covariate with many groups or levels continues in further plots, so that each stays readable."""
    series = list(dict.fromkeys(map(_series_name, effects.fitted)))
    for start in range(0, len(series), _MAX_SERIES):
        yield [own for own in effects.fitted if _series_name(own) in series[start : start + _MAX_SERIES]]


def forest_plot(effects: CovariateEffects, comparisons: Sequence[Comparison], adjustment: str) -> Drawing:
    x_label = "Difference (SD of the measure)"
    if all(comparison.is_change for comparison in comparisons):
        x_label = "Difference in change (SD of the change)"
    elif all(comparison.is_slope for comparison in comparisons):
        x_label = "SD of the measure per SD of the covariate"
    caption = (
        f"Standardised effects of {effects.heading}{adjustment}, with 95% confidence intervals. "
        f"A filled marker means that q is under {FALSE_DISCOVERY_RATE}."
    )
    series = list(dict.fromkeys(map(_series_name, comparisons)))
    return Drawing(_forest(comparisons, series, x_label), f"forest {effects.covariate}", caption)


def _of_values(axes: Axes, effects: CovariateEffects, measure: Measure, caption: str) -> Drawing:
    if any(own.adjusted_for for own in effects.fitted if own.measure == measure):
        caption += " These values are not adjusted."
    return Drawing(axes, f"{measure.name} by {effects.covariate}", caption)


def slopes_figure(
    effects: CovariateEffects,
    measure: Measure,
    slopes: Sequence[tuple[str, SlopeValues]],
    groups: Sequence[str],
) -> Drawing:
    axes = new_axes(axis_label(effects.heading), measure.label_with_unit)
    for group, values in slopes:
        index = groups.index(group)
        scatter(axes, values.x, values.y, index, group)
        if line := values.line:
            axes.plot(line.x, line.y, color=colour(index))
            axes.fill_between(line.x, line.low, line.high, color=colour(index), alpha=0.15, linewidth=0)
    add_legend(axes)
    points = " or ".join(sorted({"night" if values.are_nights else "subject" for _, values in slopes}))
    caption = f"{measure.label_with_unit} against {effects.heading}. Each point is one {points}."
    if any(values.line for _, values in slopes):
        caption += " The line is the least-squares fit, with its 95% confidence band."
    return _of_values(axes, effects, measure, caption)


def _draw_level(axes: Axes, position: int, level: LevelValues, group_index: int, *, is_paired: bool) -> None:
    # Paired points must stay on the lines that join them. Other points are spread so that all can be seen.
    spread = 0 if is_paired else 0.15
    scatter(axes, position + np.linspace(-spread, spread, len(level.values)), level.values, group_index)
    axes.errorbar(position + 0.25, level.mean, level.high - level.mean, fmt="_", color="black", capsize=2)


def levels_figure(
    effects: CovariateEffects,
    measure: Measure,
    levels: Sequence[tuple[str, TwoLevels]],
    groups: Sequence[str],
) -> Drawing:
    axes = new_axes("", measure.label_with_unit)
    labels: list[str] = []
    for index, group in enumerate(groups):
        of_group = [values for name, values in levels if name == group]
        if not of_group:
            continue
        first = of_group[0]
        is_paired = first.pairs.shape[1] > len(first.other.values) / 2
        if is_paired:
            many = first.pairs.shape[1] > _MAX_VECTOR_LINES
            axes.plot(
                [len(labels), len(labels) + 1], first.pairs, color="#bbbbbb", linewidth=0.5, rasterized=many
            )
        for level in [first.reference, *(values.other for values in of_group)]:
            _draw_level(axes, len(labels), level, index, is_paired=is_paired)
            labels.append(level.level + (f"\n{group}" if len(groups) > 1 else ""))
    name_positions(axes, labels)
    axes.set_xlim(-0.5, len(labels) - 0.4)
    caption = (
        f"{measure.label_with_unit} by {effects.heading}. Each point is one subject. "
        "The bars show the mean with its 95% confidence interval."
    )
    return _of_values(axes, effects, measure, caption)


def trial_figure(nights: CohortNights, trial: TrialDesign, rows: pd.DataFrame) -> Drawing:
    """`rows` are those of one group and one measure."""
    group, name, label = rows.iloc[0][["group", "statistic", "label"]]
    axes = new_axes(nights.heading(trial.visit), label)
    visits = [visit for visit in nights.levels(nights.analysed[trial.visit]) if visit in set(rows["visit"])]
    for index, (arm, of_arm) in enumerate(rows.groupby("arm", sort=False)):
        x, (means, *limits) = (
            of_arm["visit"].map(visits.index).to_numpy(),
            of_arm[["mean", "low", "high"]].to_numpy().T,
        )
        draw_means(axes, x, means, limits, arm, (index, rows["arm"].nunique()))
    name_positions(axes, visits)
    add_legend(axes)
    caption = (
        f"{label} by {nights.heading(trial.arm)} and {nights.heading(trial.visit)}{group_suffix(group)}: the "
        "unadjusted mean of the subjects at each visit, with its 95% confidence interval."
    )
    return Drawing(axes, f"{name} by {trial.arm} and {trial.visit}", caption)
