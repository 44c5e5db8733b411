"""The statistics of one night. docs/nights.md gives each definition."""

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S, GROUPINGS, MOVEMENT, NO_CLASS, is_sleep, runs, to_classes

MINUTES = EPOCH_S / 60
PERSISTENT_EPOCHS = 20
AASM = ("wake", "n1", "n2", "n3", "rem")
_WAKE, _REM = 0, 4


def transition_counts(hypnogram: np.ndarray) -> np.ndarray:
    """Count the pairs of adjacent epochs over W, N1, N2, N3 and R. The row is the earlier epoch's stage."""
    classes = to_classes(hypnogram, GROUPINGS["aasm"])
    both = (classes[:-1] != NO_CLASS) & (classes[1:] != NO_CLASS)
    return np.bincount(5 * classes[:-1][both] + classes[1:][both], minlength=25).reshape(5, 5)


def _first_index(flags: np.ndarray) -> float:
    """Return the index of the first True, or NaN if there is none."""
    return float(flags.argmax()) if flags.any() else np.nan


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan


def _persistent_sleep_onset(asleep: np.ndarray) -> float:
    """Return the index of the epoch that starts the first 10 minutes of continuous sleep, or NaN."""
    starts, stops = runs(asleep)
    persistent = starts[asleep[starts] & (stops - starts >= PERSISTENT_EPOCHS)]
    return float(persistent[0]) if len(persistent) else np.nan


def _bout_lengths(values: np.ndarray, value: int) -> np.ndarray:
    """Return the length in epochs of each run of `value`."""
    starts, stops = runs(values)
    return (stops - starts)[values[starts] == value]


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
    stage_epochs = {name: np.count_nonzero(classes == index) for index, name in enumerate(AASM)}
    transitions = transition_counts(hypnogram)

    night = {
        "tib_min": len(hypnogram) * MINUTES,
        "spt_min": len(sleep_period) * MINUTES,
        "tst_min": sleep_epochs * MINUTES,
        "se_pct": 100 * sleep_epochs / len(hypnogram),
        "sol_min": onset * MINUTES,
        "lps_min": _persistent_sleep_onset(asleep) * MINUTES,
        "rem_latency_min": (_first_index(classes == _REM) - onset) * MINUTES,
        "waso_min": np.count_nonzero(sleep_period == _WAKE) * MINUTES,
    }
    for name in AASM:
        night[f"{name}_min"] = stage_epochs[name] * MINUTES
    night["unscored_min"] = np.count_nonzero(hypnogram >= MOVEMENT) * MINUTES
    for name in AASM[1:]:
        night[f"{name}_pct"] = 100 * stage_epochs[name] / sleep_epochs if sleep_epochs else np.nan
    night["awakenings"] = len(_bout_lengths(sleep_period, _WAKE))
    night["transitions"] = transitions.sum() - np.trace(transitions)
    night["sleep_bout_min"] = _mean(_bout_lengths(asleep, True)) * MINUTES
    for index, name in enumerate(AASM):
        night[f"{name}_bout_min"] = _mean(_bout_lengths(sleep_period, index)) * MINUTES

    if not sleep_epochs:
        night.update(spt_min=np.nan, waso_min=np.nan, awakenings=np.nan)
    if not starts_in_bed:
        night.update(sol_min=np.nan, lps_min=np.nan)
    return {name: float(value) for name, value in night.items()}
