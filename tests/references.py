"""Each feature of one epoch, the plain way: from a reference library where one has it, else from its
formula.
"""

import antropy
import nolds
import numpy as np
from scipy import integrate, signal, stats

BANDS = {
    "slow_delta": (0.4, 1),
    "fast_delta": (1, 4),
    "theta": (4, 8),
    "alpha": (8, 12),
    "sigma": (12, 16),
    "beta": (16, 30),
}
BANDS |= {"low_theta": (4, 6), "low_alpha": (8, 10), "low_sigma": (12, 14), "low_beta": (16, 20)}
RATE = 100


def spectrum(x, low=0.0, high=50.0):
    hz, density = signal.welch(x, RATE, "hamming", 5 * RATE, average="median")
    inside = (hz >= low - 1e-9) & (hz <= high + 1e-9)
    return hz[inside], density[inside]


def band_power(x, low, high):
    hz, density = spectrum(x, low, high)
    return integrate.simpson(density, x=hz)


def spread(x, low, high):
    hz, _, density = signal.spectrogram(x, RATE, "hamming", 5 * RATE, 250)
    inside = (hz >= low - 1e-9) & (hz <= high + 1e-9)
    return np.log(integrate.simpson(density[inside], x=hz[inside], axis=0)).std()


def frequency_below(x, share, *band):
    hz, density = spectrum(x, *band)
    return hz[np.searchsorted(np.cumsum(density), share * density.sum())]


def lyapunov(x):
    period = min(int(np.ceil(2 * np.pi / antropy.hjorth_params(x)[0])), len(x) // 8)
    return nolds.lyap_r(x, emb_dim=5, lag=max(period // 4, 1), min_tsep=period, trajectory_len=20, fit="poly")


def cross_correlation(x, previous):
    a, b = x - x.mean(), previous - previous.mean()
    return signal.correlate(a, b).max() / np.sqrt((a @ a) * (b @ b))


def half_seconds(x):
    return np.sqrt((x.reshape(-1, RATE // 2) ** 2).mean(axis=1))


def slow_wave_share(x):
    waves = np.split(x, np.flatnonzero((x[1:] < 0) & (x[:-1] >= 0)) + 1)
    sizes = [np.ptp(wave if index == 0 else np.append(wave, 0)) for index, wave in enumerate(waves)]
    return sum(len(wave) for wave, size in zip(waves, sizes, strict=True) if size >= 75) / len(x)


REFERENCES = {
    "mean": np.mean,
    "variance": lambda x: np.var(x, ddof=1),
    "std": lambda x: np.std(x, ddof=1),
    "power": lambda x: np.mean(x**2),
    "rms": lambda x: np.sqrt(np.mean(x**2)),
    "mean_deviation": lambda x: np.abs(x - x.mean()).mean(),
    "skewness": stats.skew,
    "kurtosis": stats.kurtosis,
    "sample_skewness": lambda x: ((x - x.mean()) ** 3).sum() / ((len(x) - 1) * x.std(ddof=1) ** 3),
    "sample_kurtosis": lambda x: ((x - x.mean()) ** 4).sum() / ((len(x) - 1) * x.std(ddof=1) ** 4),
    "median": np.median,
    "iqr": stats.iqr,
    "maximum": np.max,
    "peak_distance": lambda x: np.linalg.norm([x.argmax() - x.argmin(), np.ptp(x)]),
    "absolute_sum": lambda x: np.abs(x).sum(),
    "energy_entropy": lambda x: (x[x != 0] ** 2 * np.log(x[x != 0] ** 2)).sum(),
    "shannon_entropy": lambda x: stats.entropy(np.histogram(x, 64)[0], base=2),
    "zero_crossings": antropy.num_zerocross,
    "hjorth_activity": np.var,
    "hjorth_mobility": lambda x: antropy.hjorth_params(x)[0],
    "hjorth_complexity": lambda x: antropy.hjorth_params(x)[1],
    "higuchi": antropy.higuchi_fd,
    "petrosian": antropy.petrosian_fd,
    "katz": antropy.katz_fd,
    "hurst": lambda x: nolds.hurst_rs(x, [16, 32, 64, 128, 256, 512, 1024], fit="poly", corrected=False),
    "permutation_entropy": lambda x: antropy.perm_entropy(x, normalize=True),
    "approximate_entropy": antropy.app_entropy,
    "lyapunov": lyapunov,
    **{
        name: lambda x, band=band: band_power(x, *band) / band_power(x, 0.4, 30)
        for name, band in BANDS.items()
    },
    **{
        f"{name}_spread": lambda x, name=name: spread(x, *BANDS[name])
        for name in ("fast_delta", "alpha", "sigma", "beta")
    },
    **{
        f"delta_{name}": lambda x, name=name: (
            (band_power(x, 0.4, 1) + band_power(x, 1, 4)) / band_power(x, *BANDS[name])
        )
        for name in ("theta", "sigma", "beta")
    },
    "alpha_theta": lambda x: band_power(x, 8, 12) / band_power(x, 4, 8),
    "total_power": lambda x: integrate.trapezoid(*spectrum(x, 0.4, 30)[::-1]),
    "spectral_edge": lambda x: frequency_below(x, 0.95, 0.4, 30),
    "median_frequency": lambda x: frequency_below(x, 0.5),
    "spectral_slope": lambda x: np.polyfit(*np.log(spectrum(x, 2, 25)), 1)[0],
    "spectral_entropy": lambda x: stats.entropy(spectrum(x, 0.4, 30)[1]) / np.log(149),
    "fft_peak": lambda x: 2 * np.abs(np.fft.rfft(x))[1:].max() / len(x),
    "tone": lambda x: np.median(half_seconds(x)),
    "burst_peak": lambda x: half_seconds(x).max() / np.median(half_seconds(x)),
    "burst_share": lambda x: np.mean(half_seconds(x) > 2 * np.median(half_seconds(x))),
    "slow_wave_share": slow_wave_share,
    "eye_movement_share": lambda x: np.mean(np.abs(np.diff(x[::10])) > 25),
    "eye_movement_peak": lambda x: np.abs(np.diff(x[::10])).max() / np.abs(np.diff(x[::10])).mean(),
}
