"""The statistics of one night. docs/nights.md gives each definition."""

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S, GROUPINGS, MOVEMENT, NO_CLASS, is_sleep, runs, to_classes

MINUTES = EPOCH_S / 60
PERSISTENT_EPOCHS = 20
AASM = ("wake", "n1", "n2", "n3", "rem")
_WAKE, _REM = 0, 4


def transition_counts(hypnogram: np.ndarray) -> np.ndarray:
    """From (row) and to (column) counts of adjacent epochs, over W, N1, N2, N3 and R."""
    classes = to_classes(hypnogram, GROUPINGS["aasm"])
    both = (classes[:-1] != NO_CLASS) & (classes[1:] != NO_CLASS)
    return np.bincount(5 * classes[:-1][both] + classes[1:][both], minlength=25).reshape(5, 5)


def _first(flags: np.ndarray) -> float:
    return float(flags.argmax()) if flags.any() else np.nan


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan


def night_statistics(hypnogram: np.ndarray, *, starts_in_bed: bool = True) -> dict[str, float]:
    """Statistics of a hypnogram that is already cut to the night. What does not exist is NaN.

    Without `starts_in_bed` the window opens at sleep onset, so the latencies from bedtime are unknown.

    >>> night = night_statistics(np.array([0, 0, 2, 2, 0, 5]))
    >>> night["tst_min"], night["sol_min"], night["waso_min"], night["rem_latency_min"]
    (1.5, 1.0, 0.5, 1.5)
    """
    classes = to_classes(hypnogram, GROUPINGS["aasm"])
    asleep = is_sleep(hypnogram)
    sleep_epochs = int(asleep.sum())
    onset = _first(asleep)
    period = classes[int(onset) : np.flatnonzero(asleep)[-1] + 1] if sleep_epochs else classes[:0]
    if_slept = 1.0 if sleep_epochs else np.nan
    from_bedtime = MINUTES if starts_in_bed else np.nan

    starts, stops = runs(asleep)
    sleep_bouts = (stops - starts)[asleep[starts]]
    persistent = starts[asleep[starts] & (stops - starts >= PERSISTENT_EPOCHS)]
    starts, stops = runs(period)
    bouts = {name: (stops - starts)[period[starts] == index] for index, name in enumerate(AASM)}
    changes = transition_counts(hypnogram)

    night = {
        "tib_min": len(hypnogram) * MINUTES,
        "spt_min": len(period) * MINUTES * if_slept,
        "tst_min": sleep_epochs * MINUTES,
        "se_pct": 100 * sleep_epochs / len(hypnogram),
        "sol_min": onset * from_bedtime,
        "lps_min": persistent[0] * from_bedtime if len(persistent) else np.nan,
        "rem_latency_min": (_first(classes == _REM) - onset) * MINUTES,
        "waso_min": np.count_nonzero(period == _WAKE) * MINUTES * if_slept,
    }
    epochs = {name: np.count_nonzero(classes == index) for index, name in enumerate(AASM)}
    night |= {f"{name}_min": count * MINUTES for name, count in epochs.items()}
    night["unscored_min"] = np.count_nonzero(hypnogram >= MOVEMENT) * MINUTES
    night |= {f"{name}_pct": 100 * epochs[name] / max(sleep_epochs, 1) * if_slept for name in AASM[1:]}
    night["awakenings"] = len(bouts["wake"]) * if_slept
    night["transitions"] = changes.sum() - np.trace(changes)
    night["sleep_bout_min"] = _mean(sleep_bouts) * MINUTES
    night |= {f"{name}_bout_min": _mean(lengths) * MINUTES for name, lengths in bouts.items()}
    return {name: float(value) for name, value in night.items()}
