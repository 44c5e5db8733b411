"""Reduce a signal to traces with one value for each short step, and describe a trace by its own course.

Breathing sensors have no scale. So an amplitude is a logarithm, and every feature is a difference within the
same night. Windows are counted in steps, so they shrink with the events that are sought.
"""

import numpy as np
from scipy import ndimage

from sleepbatch.sleep.stages import runs

# Without a floor, the logarithm would make much of the noise within an apnea.
_FLOOR = 0.05
_BASELINE_STEPS, _SPARSE = 91, 5


def _mean(x: np.ndarray, steps: int) -> np.ndarray:
    return ndimage.uniform_filter1d(x, steps, mode="reflect")


def _later(x: np.ndarray, steps: int) -> np.ndarray:
    return x[np.clip(np.arange(len(x)) + steps, 0, len(x) - 1)]


def _long_median(x: np.ndarray, steps: int) -> np.ndarray:
    sparse = x[::_SPARSE]
    size = min(steps // _SPARSE, len(sparse))
    return np.repeat(ndimage.median_filter(sparse, size, mode="reflect"), _SPARSE)[: len(x)]


def power_by_step(x: np.ndarray, samples_per_step: int) -> np.ndarray:
    """The mean square in each step and a quarter of a step on either side. `x` has no gap."""
    return _mean(np.square(x, dtype="f8"), max(round(1.5 * samples_per_step), 1))[
        samples_per_step // 2 :: samples_per_step
    ].clip(0)


def log_amplitude(power: np.ndarray) -> np.ndarray:
    """In doublings. NaN stays NaN, and a signal that is mostly flat gives only NaN."""
    amplitude = np.sqrt(power)
    known = amplitude[np.isfinite(amplitude)]
    usual = np.median(known) if len(known) else 0
    return np.log2(amplitude + _FLOOR * usual) if usual > 0 else np.full(len(power), np.nan)


def bridged(trace: np.ndarray, longest: int) -> np.ndarray:
    """Interpolate over each run of NaN that has at most `longest` values and lies between two others."""
    is_lost = np.isnan(trace)
    if is_lost.all():
        return trace
    starts, stops = runs(is_lost)
    is_short = (stops - starts <= longest) & (starts > 0) & (stops < len(trace))
    line = np.interp(np.arange(len(trace)), np.flatnonzero(~is_lost), trace[~is_lost])
    return np.where(np.repeat(is_short, stops - starts), line, trace)


def _describe(trace: np.ndarray, baseline_percentile: int) -> dict[str, np.ndarray]:
    def highest(steps: int) -> np.ndarray:
        return ndimage.maximum_filter1d(trace, steps)

    def lowest(steps: int) -> np.ndarray:
        return ndimage.minimum_filter1d(trace, steps)

    size = min(_BASELINE_STEPS, len(trace))
    baseline = ndimage.percentile_filter(trace, baseline_percentile, size, mode="reflect")
    smooth, nearby_range = _mean(trace, 5), highest(21) - lowest(21)
    before, after = _later(highest(15), -8), _later(highest(15), 8)
    swing, jitter = _mean(abs(smooth - _mean(trace, 31)), 61), _mean(abs(trace - smooth), 31)
    return {
        "level": trace - baseline,
        "smooth": smooth - baseline,
        "peak": highest(5) - baseline,
        "drop": before - smooth,
        "recovery": _later(highest(11), 6) - smooth,
        "coming_fall": highest(7) - _later(lowest(15), 10),
        "dip": np.minimum(before, after) - lowest(9),
        "range": nearby_range,
        "swing": swing,
        "usual_range": _long_median(nearby_range, 301),
        "hourly_range": _long_median(nearby_range, 1801),
        "jitter": jitter,
        "slowness": swing / (swing + jitter + 1e-6),
    }


def describe_trace(trace: np.ndarray, baseline_percentile: int) -> dict[str, np.ndarray]:
    """Steps without a value get NaN, and are skipped as if they were not there."""
    is_known = np.isfinite(trace)
    # A trace with no value still gives the names.
    known = trace[is_known].astype("f8") if is_known.any() else np.zeros(1)
    features = {}
    for name, values in _describe(known, baseline_percentile).items():
        features[name] = np.full(len(trace), np.nan, "f4")
        features[name][is_known] = values
    return features
