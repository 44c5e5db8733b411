"""Feature sets and the k-NN sweep against the usual libraries, in one process on one thread.

A baseline gets the whole array if its library has an axis argument, and one epoch at a time otherwise.
"""

import sys
from types import SimpleNamespace

import antropy
import mne
import numpy as np
import pandas as pd
import pywt
import yasa
from measuring import DATA, ROOT, race, row
from scipy import signal, stats
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sleepbatch.analyses.feature_values import block_features
from sleepbatch.analyses.roles import all_slots
from sleepbatch.errors import Notices
from sleepbatch.job.loading import load_job
from sleepbatch.kernels.catalog import FEATURES, compute
from sleepbatch.kernels.filters import butterworth
from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.context import Neighbourhood, yasa_context
from sleepbatch.learning.splits import stratified_folds

sys.path.append(str(ROOT / "tests"))
from references import REFERENCES, cross_correlation

SUB_BANDS = [(None, 4), (4, 8), (8, 12), (12, 30), (30, None)]
YASA_NAMES = {"skewness": "skew", "kurtosis": "kurt", "zero_crossings": "nzc", "hjorth_mobility": "hmob"}
YASA_NAMES |= {
    "hjorth_complexity": "hcomp",
    "total_power": "abspow",
    "permutation_entropy": "perm",
    "slow_delta": "sdelta",
}
YASA_NAMES |= {
    "fast_delta": "fdelta",
    "delta_theta": "dt",
    "delta_sigma": "ds",
    "delta_beta": "db",
    "alpha_theta": "at",
}


def night(epochs):
    """The real reference epochs at 100 Hz, repeated to the length asked for."""
    return np.resize(np.load(DATA / "reference/sleep-edf-epochs.npz")["x"], (epochs, 3000))


def ours(job, x, roles=("eeg",)):
    """The features step's own code, on an array in place of a store."""
    role = SimpleNamespace(pick=SimpleNamespace(rate=100.0))
    block = SimpleNamespace(
        role=role,
        epochs=np.arange(len(x)),
        stretches=[slice(0, len(x))],
        flat=np.zeros(len(x), bool),
        at=lambda *_: x,
    )
    return np.hstack(
        [
            block_features(block, [s for s in all_slots(job) if s.role == name], {}, Notices())
            for name in roles
        ]
    )


def filtered(x, low, high, order):
    return signal.sosfiltfilt(butterworth(low, high, order, 100.0), x.ravel()).reshape(x.shape).copy()


def each(name, x):
    return [REFERENCES[name](epoch) for epoch in x]


def qureshi(x):
    x, n = filtered(x, 0.3, 35, 5), x.shape[1]
    shape = [
        stats.skew(x, axis=1) * np.sqrt(1 - 1 / n),
        stats.kurtosis(x, axis=1, fisher=False) * (1 - 1 / n),
    ]
    last = [antropy.num_zerocross(x, axis=1), [np.nan, *map(cross_correlation, x[1:], x[:-1])]]
    return [x.mean(axis=1), x.std(axis=1, ddof=1), np.median(x, axis=1), x.var(axis=1, ddof=1), *shape, *last]


def ijsred(x):
    x, columns = filtered(x, 0.1, 49, 4), []
    for band in (filtered(x, *edges, None) for edges in SUB_BANDS):
        columns += [each("higuchi", band), antropy.katz_fd(band, axis=1)]
        columns += [
            each(name, band) for name in ("hurst", "shannon_entropy", "permutation_entropy", "lyapunov")
        ]
    return columns


def aboalayon(x):
    columns = []
    for band in (filtered(x, *edges, None) for edges in SUB_BANDS):
        # One window for each pair of epochs, as the paper needs. Ours starts one at every epoch.
        pairs = band.reshape(-1, 6000)
        columns += [
            np.abs(pairs).sum(axis=1),
            (pairs**2 * np.log(pairs**2)).sum(axis=1),
            pairs.std(axis=1, ddof=1),
        ]
    return columns


def wongsirichot(x):
    x, columns = (x - x.min()) / np.ptp(x), []
    for seconds in (5, 10, 15, 30):
        windows = x.reshape(len(x), -1, 100 * seconds)
        columns += [
            *(np.abs(np.fft.rfft(windows))[..., 1:].max(axis=2).T / (50 * seconds)),
            *windows.max(axis=2).T,
        ]
    return columns


def iskar(x):
    x = stats.zscore(x, axis=None)
    x = filtered(np.where(np.abs(x) > 3, 0, x), 0.4, 13, 4)
    hz, density = signal.welch(x, 100, "hamming", 500, average="median")
    halfway = hz[(density.cumsum(axis=1) >= density.sum(axis=1, keepdims=True) / 2).argmax(axis=1)]
    columns = [
        antropy.num_zerocross(x, axis=1),
        antropy.petrosian_fd(x, axis=1),
        each("peak_distance", x),
        x.var(axis=1),
    ]
    columns += [
        *antropy.hjorth_params(x, axis=1),
        halfway,
        stats.kurtosis(x, axis=1),
        stats.skew(x, axis=1),
        x.mean(axis=1),
    ]
    columns += [x.std(axis=1, ddof=1), each("rms", x), each("mean_deviation", x), stats.iqr(x, axis=1)]
    parts = pywt.mra(x, "db4", level=5, transform="dwt", mode="symmetric")
    for band in (parts[0] + parts[1], parts[2], parts[3]):
        columns += [(band**2).mean(axis=1), each("approximate_entropy", band)]
    return columns


def agreement(values, expected):
    """The share of values within 0.1% of the reference, or of its column's spread where they are
    near zero.
    """
    close = np.abs(values - expected) <= 1e-3 * np.maximum(np.abs(expected), np.nanstd(expected, axis=0))
    share = close[~np.isnan(expected)].mean()
    if share < 0.99:
        raise SystemExit(f"Only {share:.1%} of the values agree.")
    return f"{share:.2%} of values agree to 0.1%"


def paper(name, baseline, epochs):
    x, job = night(epochs), load_job(name, {})
    wide = x.astype("f8")
    expected, values, theirs, own = race(
        lambda: np.column_stack(baseline(wide)), lambda: ours(job, x), 15 if epochs > 100 else 2
    )
    check = agreement(values[:: len(values) // len(expected)], expected)
    row(f"`{name}` features, {epochs} epochs", theirs, own, check)


def papers():
    paper("ijsred2025", ijsred, 12)
    paper("iskar2021", iskar, 60)
    paper("qureshi2018", qureshi, 1000)
    paper("aboalayon2015", aboalayon, 1000)
    paper("wongsirichot2018-stages", wongsirichot, 1000)


def against_yasa():
    x, roles, job = night(1000), ["eeg", "eog", "emg"], load_job(None, {"features": "yasa"})
    raw = mne.io.RawArray(
        np.tile(x.ravel().astype("f8") * 1e-6, (3, 1)), mne.create_info(roles, 100, roles), verbose=False
    )
    expected, _, theirs, own = race(
        lambda: yasa.SleepStaging(raw, "eeg", eog_name="eog", emg_name="emg").get_features(),
        lambda: yasa_context(Neighbourhood(np.arange(len(x))), ours(job, x, roles)),
        7,
    )
    # YASA filters with an FIR filter, so the values are compared on its filtered signal.
    same = mne.filter.filter_data(x.ravel().astype("f8"), 100, 0.4, 30, verbose=False).reshape(x.shape)
    names = job.features[0].compute
    columns = expected[[f"eeg_{YASA_NAMES.get(name, name)}" for name in names]].to_numpy()
    row(
        "YASA's features and context, 3 channels, 1,000 epochs",
        theirs,
        own,
        agreement(compute(same, 100.0, [FEATURES[n] for n in names]), columns),
    )


def knn_sweep():
    rows = (
        pd.read_parquet(DATA / "features/sleep-edf-cassette-60.parquet")
        .query("stage != 'UNSCORED'")
        .sample(3840, random_state=0)
    )
    x, y = rows.iloc[:, 4:12].to_numpy("f4"), np.unique(rows["stage"], return_inverse=True)[1]
    fold, sizes, metrics = (
        stratified_folds(y, 10, 0),
        list(range(1, 11)),
        ["euclidean", "manhattan", "chebyshev"],
    )
    grid = {"kneighborsclassifier__metric": metrics, "kneighborsclassifier__n_neighbors": sizes}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), KNeighborsClassifier()), grid, cv=PredefinedSplit(fold), refit=False
    )

    def accuracies(metric, test):
        model = Classifier("knn", {"metric": metric, "n_neighbors": sizes}, y.max() + 1).fit(
            x[~test], y[~test]
        )
        return (
            model.predict_proba(x[test]).reshape(test.sum(), 10, -1).argmax(axis=2) == y[test, None]
        ).mean(axis=0)

    expected, found, theirs, own = race(
        lambda: search.fit(x, y).cv_results_["mean_test_score"],
        lambda: np.hstack([np.mean([accuracies(m, fold == f) for f in range(10)], axis=0) for m in metrics]),
        3,
    )
    row(
        "k-NN sweep: 10 K × 3 distances × 10 folds",
        theirs,
        own,
        f"accuracies differ by at most {np.abs(found - expected).max():.4f}",
    )
