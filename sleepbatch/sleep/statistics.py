"""The statistics of a night's hypnogram, each with its label, unit and definition."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S, GROUPINGS, MOVEMENT, NO_CLASS, is_sleep, runs, to_classes

MINUTES = EPOCH_S / 60
PERSISTENT_S = 600
AASM = ("wake", "n1", "n2", "n3", "rem")
_WAKE, _REM = 0, 4


class Basis(StrEnum):
    """Something that a measure rests on, and that only the whole cohort can show to be in doubt."""

    BREATHING = "breathing"
    AROUSALS = "arousals"
    LIMBS = "limbs"
    DESATURATIONS = "desaturations"
    SLOW_EEG = "slow EEG"
    POLARITY = "polarity"
    LEAD = "lead"


@dataclass(frozen=True)
class Measure:
    """A quantity that has one value for each night."""

    name: str
    """Its column in nights.csv."""
    label: str
    unit: str
    """Empty for a count."""
    definition: str
    is_circular: bool = False
    """True for an angle in degrees."""
    also_needs: str = ""
    """Another analysis that must run too."""
    is_tested: bool = True
    """False for a figure that describes the recording, or has a bias. `report.outcomes` can still name it."""
    rests_on: tuple[Basis, ...] = ()
    is_headline: bool = False
    """True if the page's table of nights shows it."""

    @property
    def label_with_unit(self) -> str:
        if self.unit:
            return f"{self.label} ({self.unit})"
        return self.label


def resting_on(measures: Iterable[Measure], *bases: Basis) -> list[Measure]:
    return [replace(measure, rests_on=(*measure.rests_on, *bases)) for measure in measures]


_REGISTER = (
    Measure("tib_min", "Time in bed", "min", "The length of the night's analysis window."),
    Measure("spt_min", "Sleep period", "min", "The time from the first to the last epoch of sleep."),
    Measure("tst_min", "Total sleep", "min", "The time in N1, N2, N3 and REM sleep."),
    Measure("se_pct", "Efficiency", "%", "Total sleep time as a percentage of time in bed."),
    Measure("sol_min", "Sleep latency", "min", "The time from the start of the window to sleep onset."),
    Measure(
        "lps_min",
        "Latency to persistent sleep",
        "min",
        "The time from the start of the window to the first 10 minutes of unbroken sleep.",
    ),
    Measure("rem_latency_min", "REM latency", "min", "The time from sleep onset to the first REM epoch."),
    Measure("waso_min", "WASO", "min", "Wake after sleep onset: the time awake within the sleep period."),
    Measure("n1_min", "N1", "min", "The time in stage N1."),
    Measure("n2_min", "N2", "min", "The time in stage N2."),
    Measure("n3_min", "Deep sleep", "min", "The time in stage N3, which includes stages 3 and 4 of R&K."),
    Measure("rem_min", "REM", "min", "The time in REM sleep."),
    Measure("n1_pct", "N1", "%", "Stage N1 as a percentage of total sleep time."),
    Measure("n2_pct", "N2", "%", "Stage N2 as a percentage of total sleep time."),
    Measure("n3_pct", "Deep sleep", "%", "Stage N3 as a percentage of total sleep time."),
    Measure("rem_pct", "REM", "%", "REM sleep as a percentage of total sleep time."),
    Measure("awakenings", "Awakenings", "", "The number of wake bouts within the sleep period."),
    Measure("transitions", "Transitions", "", "The number of changes of AASM stage between adjacent epochs."),
    Measure("sleep_bout_min", "Mean sleep bout", "min", "The mean length of the runs of unbroken sleep."),
    Measure(
        "ahi",
        "Apneas and hypopneas",
        "/h",
        "The apnea-hypopnea index (AHI): the apneas and hypopneas that start or end in sleep, "
        "per hour of sleep.",
        rests_on=(Basis.BREATHING,),
    ),
)
SCORED_MEASURES = {measure.name: measure for measure in _REGISTER}


def transition_counts(hypnogram: np.ndarray) -> np.ndarray:
    """Count the pairs of adjacent epochs over W, N1, N2, N3 and R. The row is the earlier epoch's stage."""
    classes = to_classes(hypnogram, GROUPINGS["aasm"])
    both = (classes[:-1] != NO_CLASS) & (classes[1:] != NO_CLASS)
    return np.bincount(5 * classes[:-1][both] + classes[1:][both], minlength=25).reshape(5, 5)


def _first_index(flags: np.ndarray) -> float:
    """Return the index of the first True, or NaN if there is none."""
    return float(flags.argmax()) if flags.any() else np.nan


def _mean_bout_min(epochs: int, bouts: int) -> float:
    return epochs / bouts * MINUTES if bouts else np.nan


def _persistent_sleep_onset(asleep: np.ndarray) -> float:
    """Return the index of the epoch that starts the first 10 minutes of continuous sleep, or NaN."""
    starts, stops = runs(asleep)
    persistent = starts[asleep[starts] & (stops - starts >= PERSISTENT_S // EPOCH_S)]
    return float(persistent[0]) if len(persistent) else np.nan


def _count_by_class(classes: np.ndarray) -> list[int]:
    return np.bincount(classes - NO_CLASS, minlength=len(AASM) + 1).tolist()[1:]


def night_statistics(hypnogram: np.ndarray, *, starts_in_bed: bool = True) -> dict[str, float]:
    """Compute the statistics of a hypnogram that is already cut to the night.

    An undefined value is NaN, such as REM latency in a night without REM. Pass `starts_in_bed=False` if
    the hypnogram starts at sleep onset. The latencies from bedtime are then unknown, so they are NaN too.

    >>> night = night_statistics(np.array([0, 0, 2, 2, 0, 5]))
    >>> night["tst_min"], night["sol_min"], night["waso_min"], night["rem_latency_min"]
    (1.5, 1.0, 0.5, 1.5)
    """
    classes = to_classes(hypnogram, GROUPINGS["aasm"])
    asleep = is_sleep(hypnogram)
    sleep_epochs = int(asleep.sum())
    onset = _first_index(asleep)
    sleep_period = classes[int(onset) : np.flatnonzero(asleep)[-1] + 1] if sleep_epochs else classes[:0]
    stage_epochs = dict(zip(AASM, _count_by_class(classes), strict=True))
    period_epochs, bouts = _count_by_class(sleep_period), _count_by_class(sleep_period[runs(sleep_period)[0]])
    transitions = transition_counts(hypnogram)

    night = {
        "tib_min": len(hypnogram) * MINUTES,
        "spt_min": len(sleep_period) * MINUTES,
        "tst_min": sleep_epochs * MINUTES,
        "se_pct": 100 * sleep_epochs / len(hypnogram),
        "sol_min": onset * MINUTES,
        "lps_min": _persistent_sleep_onset(asleep) * MINUTES,
        "rem_latency_min": (_first_index(classes == _REM) - onset) * MINUTES,
        "waso_min": period_epochs[_WAKE] * MINUTES,
    }
    for name in AASM:
        night[f"{name}_min"] = stage_epochs[name] * MINUTES
    night["unscored_min"] = np.count_nonzero(hypnogram >= MOVEMENT) * MINUTES
    for name in AASM[1:]:
        night[f"{name}_pct"] = 100 * stage_epochs[name] / sleep_epochs if sleep_epochs else np.nan
    night["awakenings"] = bouts[_WAKE]
    night["transitions"] = transitions.sum() - np.trace(transitions)
    night["sleep_bout_min"] = _mean_bout_min(sleep_epochs, int(np.count_nonzero(asleep[runs(asleep)[0]])))
    for index, name in enumerate(AASM):
        night[f"{name}_bout_min"] = _mean_bout_min(period_epochs[index], bouts[index])

    if not sleep_epochs:
        night.update(spt_min=np.nan, waso_min=np.nan, awakenings=np.nan)
    if not starts_in_bed:
        night.update(sol_min=np.nan, lps_min=np.nan)
    return {name: float(value) for name, value in night.items()}
