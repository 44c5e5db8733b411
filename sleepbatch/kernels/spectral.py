"""Features of the spectrum. Welch's method: 5 s Hamming segments, half overlap, median average."""

from functools import cache

import numpy as np
from scipy import fft, integrate, signal

from sleepbatch.kernels.amplitude import entropy_bits, moments
from sleepbatch.kernels.compiled import compiled
from sleepbatch.kernels.windows import FEATURES, Feature, Windows, feature

SEGMENT_S = 5
BROAD = (0.4, 30.0)
BANDS = {
    "slow_delta": (0.4, 1.0),
    "fast_delta": (1.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 12.0),
    "sigma": (12.0, 16.0),
    "beta": (16.0, 30.0),
    "low_theta": (4.0, 6.0),
    "low_alpha": (8.0, 10.0),
    "low_sigma": (12.0, 14.0),
    "low_beta": (16.0, 20.0),
}


@compiled
def _tapered_segments(x: np.ndarray, taper: np.ndarray) -> np.ndarray:
    size = len(taper)
    step = size - size // 2
    out = np.empty((len(x), (x.shape[1] - size) // step + 1, size), np.float32)
    for index in range(len(x)):
        for segment in range(out.shape[1]):
            piece, target = x[index, segment * step : segment * step + size], out[index, segment]
            total = 0.0
            for i in range(size):
                total += piece[i]
            centre = np.float32(total / size)
            for i in range(size):
                target[i] = (piece[i] - centre) * taper[i]
    return out


@compiled
def _densities(transform: np.ndarray, scale: np.ndarray) -> np.ndarray:
    out = np.empty(transform.shape, np.float32)
    for index in range(len(out)):
        for segment in range(transform.shape[1]):
            values, target = transform[index, segment], out[index, segment]
            for i in range(len(scale)):
                target[i] = (values[i].real * values[i].real + values[i].imag * values[i].imag) * scale[i]
    return out


@compiled
def _median_of_segments(densities: np.ndarray) -> np.ndarray:
    """Partial bubble sort of all bins at once: it has no branches, so it vectorises across bins."""
    _, count, bins = densities.shape
    out = np.empty((len(densities), bins), np.float32)
    for index in range(len(densities)):
        # Non-negative floats sort as their bits do, and integer min and max are single instructions.
        rows = densities[index].copy()
        bits = rows.view(np.int32)
        for top in range(count - 1, max((count - 1) // 2 - 1, 0), -1):
            upper = bits[top]
            for other in range(top):
                lower = bits[other]
                for i in range(bins):
                    lower[i], upper[i] = min(lower[i], upper[i]), max(lower[i], upper[i])
        for i in range(bins):
            out[index, i] = (rows[count // 2, i] + rows[(count - 1) // 2, i]) / 2
    return out


@cache
def _taper_and_scale(rate: float) -> tuple[np.ndarray, np.ndarray]:
    taper = signal.get_window("hamming", round(SEGMENT_S * rate))
    scale = np.full(len(taper) // 2 + 1, 2 / (rate * np.square(taper).sum()))
    scale[[0] if len(taper) % 2 else [0, -1]] /= 2
    return taper.astype("f4"), scale.astype("f4")


@cache
def frequencies(rate: float) -> np.ndarray:
    return fft.rfftfreq(round(SEGMENT_S * rate), 1 / rate)


def _segment_densities(w: Windows) -> np.ndarray:
    taper, scale = _taper_and_scale(w.rate)
    return _densities(fft.rfft(_tapered_segments(w.x, taper)), scale)


def welch(w: Windows) -> np.ndarray:
    """Power density, windows × `frequencies(rate)`, corrected for the bias of the median."""
    densities = w.shared(_segment_densities)
    even = 2.0 * np.arange(1, (densities.shape[1] - 1) // 2 + 1)
    return _median_of_segments(densities) / np.float32(1 + np.sum(1 / (even + 1) - 1 / even))


@cache
def _bins(rate: float, low: float, high: float) -> slice:
    return slice(*np.searchsorted(frequencies(rate), [low - 1e-9, high + 1e-9]))


@cache
def _simpson_weights(rate: float, low: float, high: float) -> np.ndarray:
    inside = frequencies(rate)[_bins(rate, low, high)]
    if len(inside) < 2 or high > rate / 2:
        return np.full(len(inside), np.nan, "f4")
    return integrate.simpson(np.eye(len(inside)), x=inside).astype("f4")


def _band_power(density: np.ndarray, rate: float, band: tuple[float, float]) -> np.ndarray:
    """The integral over a band, edges included; NaN where the band passes the Nyquist frequency."""
    weights = _simpson_weights(rate, *band)
    return np.vecdot(density[..., _bins(rate, *band)], weights) + (0 if len(weights) else np.nan)


def _broad_power(w: Windows) -> np.ndarray:
    return _band_power(w.shared(welch), w.rate, BROAD)


def _relative_power(band: tuple[float, float]) -> Feature:
    def share(w: Windows) -> np.ndarray:
        return _band_power(w.shared(welch), w.rate, band) / w.shared(_broad_power)

    share.__doc__ = f"Power at {band[0]:g}–{band[1]:g} Hz over power at 0.4–30 Hz, by Simpson's rule."
    return share


def _ratio(above: tuple[str, ...], below: str) -> Feature:
    def ratio(w: Windows) -> np.ndarray:
        return np.sum([w.shared(FEATURES[name]) for name in above], axis=0) / w.shared(FEATURES[below])

    ratio.__doc__ = f"({' + '.join(above)}) / {below}."
    return ratio


def _spread(band: tuple[float, float]) -> Feature:
    def spread(w: Windows) -> np.ndarray:
        return np.log(_band_power(w.shared(_segment_densities), w.rate, band)).std(axis=1)

    spread.__doc__ = f"SD of the log power at {band[0]:g}–{band[1]:g} Hz across the window's segments."
    return spread


FEATURES.update({name: _relative_power(band) for name, band in BANDS.items()})
FEATURES.update({f"delta_{b}": _ratio(("slow_delta", "fast_delta"), b) for b in ("theta", "sigma", "beta")})
FEATURES["alpha_theta"] = _ratio(("alpha",), "theta")
FEATURES.update({f"{name}_spread": _spread(BANDS[name]) for name in ("fast_delta", "alpha", "sigma", "beta")})


def _broad(w: Windows) -> tuple[np.ndarray, np.ndarray]:
    bins = _bins(w.rate, *BROAD)
    return frequencies(w.rate)[bins], w.shared(welch)[:, bins]


@feature
def total_power(w: Windows) -> np.ndarray:
    """Power at 0.4–30 Hz, by the trapezoid rule."""
    hz, density = _broad(w)
    return (density.sum(axis=1) - (density[:, 0] + density[:, -1]) / 2) * (hz[1] - hz[0])


def _frequency_below(hz: np.ndarray, density: np.ndarray, share: float) -> np.ndarray:
    running = np.cumsum(density, axis=1)
    return np.where(running[:, -1] > 0, hz[(running >= share * running[:, -1:]).argmax(axis=1)], np.nan)


@feature
def spectral_edge(w: Windows) -> np.ndarray:
    """The frequency below which 95% of the power at 0.4–30 Hz lies."""
    return _frequency_below(*_broad(w), 0.95)


@feature
def median_frequency(w: Windows) -> np.ndarray:
    """The frequency below which half of all power lies."""
    return _frequency_below(frequencies(w.rate), w.shared(welch), 0.5)


@feature
def spectral_slope(w: Windows) -> np.ndarray:
    """The least-squares slope of log power on log frequency, at 2–25 Hz."""
    bins = _bins(w.rate, 2, 25)
    log_hz = np.log(frequencies(w.rate)[bins])
    centred = log_hz - log_hz.sum() / max(len(log_hz), 1)
    return np.vecdot(np.log(w.shared(welch)[:, bins]), centred) / (centred @ centred)


@feature
def spectral_entropy(w: Windows) -> np.ndarray:
    """Shannon entropy of the spectrum at 0.4–30 Hz, from 0 (one tone) to 1 (white)."""
    hz, density = _broad(w)
    return entropy_bits(density) / np.log2(len(hz))


@compiled
def _largest_powers(transform: np.ndarray) -> np.ndarray:
    """Without DC. Non-negative floats sort as their bits do, and only the integer maximum vectorises."""
    out = np.empty(len(transform), np.int32)
    for index in range(len(transform)):
        values, largest = transform[index, 1:], np.int32(0)
        for i in range(len(values)):
            power = np.float32(values[i].real * values[i].real + values[i].imag * values[i].imag)
            largest = max(largest, np.int32(power.view(np.int32) & 0x7FFF_FFFF))
        out[index] = largest
    return out.view(np.float32)


@feature
def fft_peak(w: Windows) -> np.ndarray:
    """The largest amplitude of the Fourier transform without DC, in the signal's unit."""
    return np.sqrt(_largest_powers(fft.rfft(w.x))) * (2 / w.size)


@compiled
def _times_previous(spectra: np.ndarray) -> np.ndarray:
    """Each row times the conjugate of the row before, in place of that row."""
    for index in range(len(spectra) - 1):
        earlier, later = spectra[index], spectra[index + 1]
        for i in range(len(later)):
            earlier[i] = later[i] * earlier[i].conjugate()
    return spectra[:-1]


@feature
def cross_correlation(w: Windows) -> np.ndarray:
    """The peak, over all lags, of the normalised correlation with the previous window."""
    first = np.full(w.size, np.nan, "f4") if w.previous is None else w.previous
    centre, spread = w.shared(moments)[:2]
    spread = np.r_[first.var(dtype="f8"), spread]
    padded = np.zeros((len(w.x) + 1, fft.next_fast_len(2 * w.size - 1, real=True)), "f4")
    padded[0, : w.size] = first - np.float32(first.mean(dtype="f8"))
    np.subtract(w.x, centre[:, None].astype("f4"), out=padded[1:, : w.size])
    peak = fft.irfft(_times_previous(fft.rfft(padded)), padded.shape[1]).max(axis=1)
    return peak / (w.size * np.sqrt(spread[1:] * spread[:-1]))
