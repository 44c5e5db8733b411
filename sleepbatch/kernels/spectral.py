"""Features of the spectrum.

P(f) is the power spectral density by Welch's method, as in `scipy.signal.welch`. It is the median over
5 s segments, which overlap by half and are tapered with a Hamming window.
"""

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
    """Return the median over the segments, by a partial bubble sort of all frequency bins at once.

    This sort has no branches, so it vectorises across the bins.
    """
    _, count, bins = densities.shape
    out = np.empty((len(densities), bins), np.float32)
    for index in range(len(densities)):
        # Integer min and max are single instructions. Non-negative floats have the same order as their bits.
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
    # A one-sided spectrum doubles every bin except those at 0 Hz and at the Nyquist frequency.
    scale[0] /= 2
    if len(taper) % 2 == 0:
        scale[-1] /= 2
    return taper.astype("f4"), scale.astype("f4")


@cache
def frequencies(rate: float) -> np.ndarray:
    return fft.rfftfreq(round(SEGMENT_S * rate), 1 / rate)


def _segment_densities(w: Windows) -> np.ndarray:
    taper, scale = _taper_and_scale(w.rate)
    return _densities(fft.rfft(_tapered_segments(w.x, taper)), scale)


def welch(w: Windows) -> np.ndarray:
    """Return P(f) as windows × `frequencies(rate)`, corrected for the bias of the median."""
    densities = w.shared(_segment_densities)
    even = 2.0 * np.arange(1, (densities.shape[1] - 1) // 2 + 1)
    median_bias = np.float32(1 + np.sum(1 / (even + 1) - 1 / even))
    return _median_of_segments(densities) / median_bias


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
    """Integrate over a band, including its edges. A band beyond the Nyquist frequency gives NaN."""
    weights = _simpson_weights(rate, *band)
    if not len(weights):
        return np.full(density.shape[:-1], np.nan, "f4")
    return np.vecdot(density[..., _bins(rate, *band)], weights)


def _broad_power(w: Windows) -> np.ndarray:
    return _band_power(w.shared(welch), w.rate, BROAD)


def _relative_power(band: tuple[float, float]) -> Feature:
    def share(w: Windows) -> np.ndarray:
        return _band_power(w.shared(welch), w.rate, band) / w.shared(_broad_power)

    share.__doc__ = (
        f"The relative band power: ∫P(f) over {band[0]:g}–{band[1]:g} Hz, divided by ∫P(f) over 0.4–30 Hz. "
        "The integrals use Simpson's rule, as YASA does."
    )
    return share


def _ratio(above: tuple[str, ...], below: str) -> Feature:
    def ratio(w: Windows) -> np.ndarray:
        return np.sum([w.shared(FEATURES[name]) for name in above], axis=0) / w.shared(FEATURES[below])

    ratio.__doc__ = f"A ratio of band powers, as in YASA's stager: ({' + '.join(above)}) / {below}."
    return ratio


def _spread(band: tuple[float, float]) -> Feature:
    def spread(w: Windows) -> np.ndarray:
        return np.log(_band_power(w.shared(_segment_densities), w.rate, band)).std(axis=1)

    spread.__doc__ = (
        f"The SD of ln(power at {band[0]:g}–{band[1]:g} Hz) across the window's 5 s segments. "
        "This definition is our own."
    )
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
    """The absolute power, ∫P(f) over 0.4–30 Hz by the trapezoid rule, as in YASA's stager."""
    hz, density = _broad(w)
    return (density.sum(axis=1) - (density[:, 0] + density[:, -1]) / 2) * (hz[1] - hz[0])


def _frequency_below(hz: np.ndarray, density: np.ndarray, share: float) -> np.ndarray:
    running = np.cumsum(density, axis=1)
    return np.where(running[:, -1] > 0, hz[(running >= share * running[:, -1:]).argmax(axis=1)], np.nan)


@feature
def spectral_edge(w: Windows) -> np.ndarray:
    """The spectral edge frequency, usually called SEF95.

    It is the lowest frequency at which the cumulative sum of P(f) reaches 95% of the sum over 0.4–30 Hz.
    """
    return _frequency_below(*_broad(w), 0.95)


@feature
def median_frequency(w: Windows) -> np.ndarray:
    """The median frequency, as used by Iskar and Kaşıkcı (2021).

    It is the lowest frequency at which the cumulative sum of P(f) reaches half of the whole spectrum's sum.
    """
    return _frequency_below(frequencies(w.rate), w.shared(welch), 0.5)


@feature
def spectral_slope(w: Windows) -> np.ndarray:
    """The least-squares slope of ln P(f) on ln f over 2–25 Hz. The choice of this range is our own."""
    bins = _bins(w.rate, 2, 25)
    log_hz = np.log(frequencies(w.rate)[bins])
    centred = log_hz - log_hz.sum() / max(len(log_hz), 1)
    return np.vecdot(np.log(w.shared(welch)[:, bins]), centred) / (centred @ centred)


@feature
def spectral_entropy(w: Windows) -> np.ndarray:
    """The normalised Shannon entropy of the spectrum, −Σ p log₂ p / log₂ B.

    p is the share of the power in each of the B bins at 0.4–30 Hz. A pure tone gives nearly 0, and white
    noise nearly 1. `antropy.spectral_entropy` has the same formula, but takes the whole spectrum.
    """
    hz, density = _broad(w)
    return entropy_bits(density) / np.log2(len(hz))


@compiled
def _largest_powers(transform: np.ndarray) -> np.ndarray:
    """Return the largest squared magnitude in each row, leaving out the bin at 0 Hz."""
    # Only the integer maximum vectorises. Non-negative floats have the same order as their bits.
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
    """The largest Fourier amplitude, max(2 |FFT(x)| / N), in the signal's unit and without 0 Hz.

    This is our reading of the feature in Wongsirichot (2018).
    """
    return np.sqrt(_largest_powers(fft.rfft(w.x))) * (2 / w.size)


@compiled
def _times_previous(spectra: np.ndarray) -> np.ndarray:
    """Multiply each row by the conjugate of the row before it. The result overwrites the input."""
    for index in range(len(spectra) - 1):
        earlier, later = spectra[index], spectra[index + 1]
        for i in range(len(later)):
            earlier[i] = later[i] * earlier[i].conjugate()
    return spectra[:-1]


@feature
def cross_correlation(w: Windows) -> np.ndarray:
    """The peak of the normalised cross-correlation with the previous window.

    It is the maximum over all lags k of Σ a(t + k) b(t) / √(Σa² Σb²), where a and b are the two windows
    minus their means. The first window gives NaN. This is our reading of Qureshi et al. (2018).
    """
    first = np.full(w.size, np.nan, "f4") if w.previous is None else w.previous
    centre = w.shared(moments).mean
    variances = np.r_[first.var(dtype="f8"), w.shared(moments).second]
    padded = np.zeros((len(w.x) + 1, fft.next_fast_len(2 * w.size - 1, real=True)), "f4")
    padded[0, : w.size] = first - np.float32(first.mean(dtype="f8"))
    np.subtract(w.x, centre[:, None].astype("f4"), out=padded[1:, : w.size])
    peak = fft.irfft(_times_previous(fft.rfft(padded)), padded.shape[1]).max(axis=1)
    return peak / (w.size * np.sqrt(variances[1:] * variances[:-1]))
