"""The figures of an outcome of people."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from sleepbatch.reporting.plots import GREY, add_legend, axis_label, colour, marker, new_axes, scatter
from sleepbatch.reporting.section import Drawing
from sleepbatch.results import METRIC_NAMES
from sleepbatch.store.people import PeopleResult

_PEOPLE_PER_GROUP, _MOST_GROUPS = 20, 10


def _shown_classes(result: PeopleResult) -> range:
    """Of two classes, the first only mirrors the second."""
    return range(1, 2) if len(result.classes) == 2 else range(len(result.classes))


def _diagonal(axes: Axes, low: float, high: float) -> None:
    axes.plot([low, high], [low, high], color=GREY, linestyle="--", linewidth=1)


def roc_figure(result: PeopleResult, title: str) -> Drawing:
    axes, people = new_axes("1 − specificity", "Sensitivity", title=title), result.scored
    observed, folds = np.array([(own.observed, own.fold or 0) for own in people]).T
    probabilities, grid = np.array([own.probabilities for own in people]), np.linspace(0, 1, 401)
    for index, place in enumerate(_shown_classes(result)):
        curves, weights = [], []
        for fold in np.unique(folds):
            own, is_member = probabilities[folds == fold, place], observed[folds == fold] == place
            passes = own >= np.r_[np.inf, np.unique(own)[::-1]][:, None]
            curves.append(
                np.interp(grid, passes[:, ~is_member].mean(axis=1), passes[:, is_member].mean(axis=1))
            )
            weights.append(is_member.sum() * (~is_member).sum())
        mean = np.average(curves, axis=0, weights=weights)
        axes.plot(np.r_[0, grid], np.r_[0, mean], color=colour(index), label=result.classes[place])
    _diagonal(axes, 0, 1)
    add_legend(axes)
    which = result.classes[1] if len(result.classes) == 2 else "each class against the others"
    averaged = ", averaged over the folds" if len(np.unique(folds)) > 1 else ""
    return Drawing(axes, "outcome-roc", f"The ROC curve for {which}{averaged}. The dashed line is chance.")


def predicted_figure(result: PeopleResult, title: str) -> Drawing:
    name = axis_label(result.outcome)
    axes = new_axes(f"Observed: {name}", f"Predicted: {name}", title=title)
    observed, predicted = np.array([(own.observed, own.predicted) for own in result.scored]).T
    scatter(axes, observed, predicted)
    _diagonal(axes, observed.min(), observed.max())
    caption = "Each point is a person whom the model had not seen. On the dashed line, it is right."
    return Drawing(axes, "outcome-predicted", caption)


def _groups(name: str | None, predicted: np.ndarray, observed: np.ndarray) -> list[dict[str, object]]:
    """People with equal predictions stay together."""
    count = int(np.clip(len(predicted) // _PEOPLE_PER_GROUP, 2, _MOST_GROUPS))
    groups = np.searchsorted(np.quantile(predicted, np.arange(1, count) / count), predicted)
    rows: list[dict[str, object]] = []
    for group in np.unique(groups):
        own = observed[groups == group]
        if name is not None:
            low, high = stats.binomtest(int(own.sum()), len(own)).proportion_ci(method="wilson")
        else:
            margin = stats.t.ppf(0.975, len(own) - 1) * stats.sem(own) if len(own) > 1 else np.nan
            low, high = own.mean() - margin, own.mean() + margin
        means = {"predicted": predicted[groups == group].mean(), "observed": own.mean()}
        rows.append({"class": name, "people": len(own), **means, "low": low, "high": high})
    return rows


def calibration_table(result: PeopleResult) -> pd.DataFrame:
    """What was observed in groups of people with similar predictions."""
    observed, predicted = np.array([(own.observed, own.predicted) for own in result.scored]).T
    if not result.classes:
        return pd.DataFrame(_groups(None, predicted, observed)).drop(columns="class")
    probabilities = np.array([own.probabilities for own in result.scored])
    return pd.DataFrame(
        row
        for place in _shown_classes(result)
        for row in _groups(result.classes[place], probabilities[:, place], observed == place)
    )


def _draw_intervals(
    axes: Axes, x: pd.Series, y: pd.Series, part: pd.DataFrame, index: int, label: str
) -> None:
    axes.vlines(x, part["low"], part["high"], color=colour(index), linewidth=1)
    axes.plot(x, y, f"{marker(index)}-", color=colour(index), markersize=4, linewidth=1, label=label)


def calibration_figure(table: pd.DataFrame, result: PeopleResult, title: str) -> Drawing:
    if result.classes:
        axes = new_axes("Predicted probability", "Observed share", title=title)
        parts, limits = list(table.groupby("class", sort=False)), (0, 1)
    else:
        label = axis_label(result.outcome)
        axes = new_axes(f"Mean predicted: {label}", f"Mean observed: {label}", title=title)
        parts, limits = [("", table)], (table["predicted"].min(), table["predicted"].max())
    for index, (name, part) in enumerate(parts):
        _draw_intervals(axes, part["predicted"], part["observed"], part, index, name)
    _diagonal(axes, *limits)
    add_legend(axes)
    which = f" for {result.classes[1]}" if len(result.classes) == 2 else ""
    caption = (
        f"Calibration{which}, in groups of people with similar predictions, with 95% intervals. A calibrated "
        "model follows the dashed line."
    )
    return Drawing(axes, "outcome-calibration", caption)


def learning_curve_figure(table: pd.DataFrame, title: str) -> Drawing:
    """`table` has one outcome and one metric."""
    metric, outcome = METRIC_NAMES[table["metric"].iloc[0]], table["outcome"].iloc[0]
    # An error has the unit of the outcome.
    of_what = f": {axis_label(outcome)}" if table["metric"].iloc[0] == "mae" else ""
    axes = new_axes("People in training", metric[0].upper() + metric[1:] + of_what, title=title)
    for index, (name, part) in enumerate(table.groupby("curve")):
        _draw_intervals(axes, part["training_subjects"], part["value"], part, index, name)
    chance = table.groupby("training_subjects")["chance"].mean()
    axes.plot(chance.index, chance, color=GREY, linestyle="--", linewidth=1)
    add_legend(axes)
    caption = f"The learning curve of {outcome}, with 95% intervals. The dashed line is chance."
    return Drawing(axes, "outcome-learning-curve", caption)
