"""How the night statistics of one hypnogram differ from those of a reference."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from sleepbatch.night.brief import BriefNight
from sleepbatch.night.hypnograms import Markers
from sleepbatch.reporting.nights.columns import BLAND_ALTMAN_MEASURES
from sleepbatch.reporting.nights.recording import epochs_of, undefined_statistics
from sleepbatch.reporting.tasks import QUICK, TaskRunner, in_batches
from sleepbatch.sleep.scorings import Hypnogram, with_wake_around
from sleepbatch.sleep.stages import GROUPINGS, UNSCORED, Grouping, stages_at, to_classes
from sleepbatch.sleep.statistics import MINUTES, Measure, night_statistics
from sleepbatch.statistics.cohort import ALPHA, FEWEST_SUBJECTS, limits_of_agreement, mean_interval
from sleepbatch.statistics.inference import Coefficient, NotFittedError, RobustFit, means_by_subject

MIN_COVERAGE = 0.9
"""A night is compared only if this share of its epochs has a stage in both hypnograms."""
NEARLY_WHOLE = 0.98
"""A person or a model must have scored this share of the epochs that the reference has."""
_MIN_NIGHTS = 3
_OF_MERGED_CLASSES = {
    Measure("light_min", "Light sleep", "min", "The time in N1 and N2."): GROUPINGS["four"]["light"],
    Measure("nrem_min", "NREM sleep", "min", "The time in N1, N2 and N3."): GROUPINGS["three"]["NREM"],
}
_NAMES = {measure.name for measure in (*BLAND_ALTMAN_MEASURES, *_OF_MERGED_CLASSES)}
_NO_SLOPE = Coefficient(np.nan, np.nan, np.nan, np.nan)


class NightPair(NamedTuple):
    recording: BriefNight
    reference: Hypnogram
    other: Hypnogram


@dataclass(frozen=True)
class BlandAltman:
    """The agreement on one measure. `means` and `differences` have one value for each night."""

    measure: Measure
    subjects: int
    epochs: int
    means: np.ndarray
    differences: np.ndarray
    """The other hypnogram's value minus that of the reference."""
    bias: float
    low: float
    high: float
    """`low` and `high` are the 95% limits of agreement."""
    bias_interval: tuple[float, float]
    slope: Coefficient
    """The proportional bias: how the difference grows with the mean."""

    @property
    def has_proportional_bias(self) -> bool:
        return self.slope.p < ALPHA

    def trend(self, means: np.ndarray) -> np.ndarray:
        return self.differences.mean() + self.slope.estimate * (means - self.means.mean())


def _statistics(stages: np.ndarray, starts_in_bed: bool, classes: Grouping) -> dict[str, float]:
    statistics = night_statistics(stages, starts_in_bed=starts_in_bed)
    for measure, members in _OF_MERGED_CLASSES.items():
        if list(members) in [list(stages) for stages in classes.values()]:
            statistics[measure.name] = MINUTES * np.count_nonzero(to_classes(stages, {"": members}) == 0)
    return statistics


def _paired_statistics(
    classes: Grouping, is_device: bool, nights: Iterable[tuple[str, Markers, Hypnogram, Hypnogram]]
) -> list[tuple[object, ...]]:
    """Compute each statistic from both hypnograms, in the reference's window.

    The reference's values never depend on the other. Where it is unscored, the other's stages do not count.
    """
    rows: list[tuple[object, ...]] = []
    for subject, markers, *scorings in nights:
        periods, main = markers.periods_of(scorings[0].stages)
        window = periods[main]
        epochs = np.arange(max(window.stop, len(scorings[1].stages)))
        of_reference, of_other = (stages_at(scoring.stages, epochs) for scoring in scorings)
        if (of_other[epochs_of(window)] == UNSCORED).all():
            continue
        of_other = with_wake_around(of_other) if is_device else of_other
        of_reference, of_other = of_reference[epochs_of(window)], of_other[epochs_of(window)]
        is_scored = of_reference != UNSCORED
        has_both = is_scored & (of_other != UNSCORED)
        # A device's gaps are part of its result. Those of a person or a model are only unknown.
        if has_both.mean() < MIN_COVERAGE or not (
            is_device or has_both.sum() >= NEARLY_WHOLE * is_scored.sum()
        ):
            continue
        reference, other = (
            _statistics(stages, window.starts_in_bed, classes)
            for stages in (of_reference, np.where(is_scored, of_other, UNSCORED))
        )
        undefined = undefined_statistics(group for scoring in scorings for group in scoring.merged)
        epochs_scored = int(is_scored.sum())
        rows += [
            (subject, name, reference[name], other[name], epochs_scored)
            for name in (reference.keys() & _NAMES).difference(undefined)
        ]
    return rows


def _slope(means: np.ndarray, differences: np.ndarray, subjects: np.ndarray) -> Coefficient:
    if subjects.max() + 1 < FEWEST_SUBJECTS or np.ptp(means) < 1e-9 or np.ptp(differences) < 1e-9:
        return _NO_SLOPE
    try:
        fit = RobustFit(np.c_[np.ones(len(means)), means], differences, subjects)
        return fit.coefficient(np.array([0.0, 1.0]))
    except NotFittedError:
        return _NO_SLOPE


def bland_altman(
    run: TaskRunner, pairs: Iterable[NightPair], classes: Grouping, *, is_device: bool = False
) -> list[BlandAltman]:
    """`classes` are those in which the two are compared."""
    nights = [(night.subject, night.staging.markers, reference, other) for night, reference, other in pairs]
    parts = in_batches(
        run, "statistics of the scorings", partial(_paired_statistics, classes, is_device), nights, QUICK
    )
    all_values = pd.DataFrame(
        chain.from_iterable(parts), columns=["subject", "statistic", "reference", "other", "epochs"]
    )
    all_values, results = all_values.dropna(), []
    for measure in (*BLAND_ALTMAN_MEASURES, *_OF_MERGED_CLASSES):
        values = all_values[all_values["statistic"] == measure.name]
        if len(values) < _MIN_NIGHTS:
            continue
        reference, other = values["reference"].to_numpy(), values["other"].to_numpy()
        means, differences = (reference + other) / 2, other - reference
        names, subjects = np.unique(values["subject"].to_numpy(str), return_inverse=True)
        results.append(
            BlandAltman(
                measure,
                len(names),
                int(values["epochs"].sum()),
                means,
                differences,
                *limits_of_agreement(differences, subjects),
                mean_interval(means_by_subject(differences, subjects)),
                _slope(means, differences, subjects),
            )
        )
    return results


def bland_altman_table(results: Sequence[BlandAltman]) -> pd.DataFrame:
    rows = [
        {
            "statistic": result.measure.name,
            "label": result.measure.label_with_unit,
            "nights": len(result.differences),
            "subjects": result.subjects,
            "epochs": result.epochs,
            "bias": result.bias,
            "low": result.low,
            "high": result.high,
            "bias_low": result.bias_interval[0],
            "bias_high": result.bias_interval[1],
            "slope": result.slope.estimate,
            "slope_low": result.slope.low,
            "slope_high": result.slope.high,
            "slope_p": result.slope.p,
        }
        for result in results
    ]
    return pd.DataFrame(rows)
