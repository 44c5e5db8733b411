import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import REFERENCES, cross_correlation
from scipy import signal

from sleepbatch.kernels import quality
from sleepbatch.kernels.catalog import FEATURES, compute

TIME = np.arange(3000) / 100


def ours(name, x):
    return compute(np.atleast_2d(x), 100.0, [FEATURES[name]])[:, 0]


def made_up_epochs():
    """Noise that falls with frequency, under a rhythm that waxes and wanes."""
    rng = np.random.default_rng(0)
    noise = signal.lfilter([1], [1, -0.95], rng.normal(0, 5, (64, 3000)))
    hz, amplitude = rng.uniform(0.7, 14, (64, 1)), rng.uniform(5, 60, (64, 1))
    return noise + amplitude * np.sin(2 * np.pi * hz * TIME) * np.sin(0.4 * TIME) ** 2


@pytest.fixture(scope="module", params=["made up", "real"])
def epochs(request):
    """They are band-passed as in use: raw ones repeat values, and libraries break such ties differently."""
    if request.param == "real":
        raw = np.load(request.getfixturevalue("data") / "reference/sleep-edf-epochs.npz")["x"]
    else:
        raw = made_up_epochs()
    return signal.sosfiltfilt(signal.butter(4, [0.4, 30], "bandpass", fs=100, output="sos"), raw).astype(
        "f4", order="C"
    )


def test_every_feature_has_a_reference_and_a_docstring():
    assert set(FEATURES) == {*REFERENCES, "cross_correlation"}
    assert all(function.__doc__ for function in FEATURES.values())


@pytest.mark.parametrize("name", REFERENCES)
def test_agrees_with_its_reference(name, epochs):
    x = epochs[:: {"lyapunov": 32, "approximate_entropy": 8}.get(name, 1)]
    np.testing.assert_allclose(
        ours(name, x), [REFERENCES[name](row.astype("f8")) for row in x], rtol=1e-4, atol=1e-5
    )


def test_cross_correlation_reaches_back_across_batches(epochs):
    expected = [np.nan, *map(cross_correlation, epochs[1:].astype("f8"), epochs[:-1].astype("f8"))]
    np.testing.assert_allclose(ours("cross_correlation", epochs), expected, rtol=1e-4)


@given(
    st.lists(
        st.sampled_from([-1e6, -2.0, 0.0, 0.5, 1.0, 3.0]) | st.floats(-9, 9, width=32),
        min_size=5,
        max_size=200,
    )
)
def test_quantiles_survive_ties_and_outliers(values):
    np.testing.assert_allclose(ours("median", values), np.median(values), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(ours("iqr", values), REFERENCES["iqr"](values), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "hz", "amplitude", "expected"),
    [
        ("alpha", 10, 20, 1),
        ("median_frequency", 10, 20, 10),
        ("fft_peak", 10, 20, 20),
        ("zero_crossings", 10, 20, 599),
        ("hjorth_mobility", 10, 20, 2 * np.sin(np.pi / 10)),
        ("tone", 10, 20, 20 / np.sqrt(2)),
        ("slow_wave_share", 1, 30, 0),
        ("slow_wave_share", 1, 50, 29 / 30),  # Half a wave lies at either end.
    ],
)
def test_a_sine_gives_what_theory_says(name, hz, amplitude, expected):
    assert ours(name, amplitude * np.sin(2 * np.pi * hz * TIME + 0.1))[0] == pytest.approx(expected, rel=0.02)


def test_flat_and_missing_windows_never_crash():
    x = np.array([np.zeros(3000), np.full(3000, 7.0), np.full(3000, np.nan)])
    values = dict(zip(FEATURES, compute(x, 100.0, list(FEATURES.values())).T, strict=True))
    for name in (
        "skewness",
        "hjorth_mobility",
        "alpha",
        "higuchi",
        "katz",
        "hurst",
        "lyapunov",
        "spectral_edge",
    ):
        assert np.isnan(values[name]).all(), name


def test_a_band_above_nyquist_is_nan():
    x = np.random.default_rng(0).normal(size=(2, 600))
    assert np.isnan(compute(x, 20.0, [FEATURES["beta"], FEATURES["theta"]])).all()


def test_quality_flags():
    x = np.random.default_rng(0).normal(0, 10, (9, 3000)).round()
    x[0], x[1, :300], x[2] = 5, 2047, x[2] * 20
    found = quality.measure(x, -2048, 2047)
    assert [
        np.flatnonzero(flags).tolist() for flags in (found.flat, found.clipped, quality.noisy(found.spread))
    ] == [[0], [1], [1, 2]]


def test_a_pair_of_epochs_gives_what_the_two_joined_give(epochs):
    # More rows than a batch holds, with means far apart.
    x = np.resize(epochs[:, :2800], (100, 2800)) + np.arange(100, dtype="f4")[:, None] % 7 * 30
    slow = ("lyapunov", "approximate_entropy", "cross_correlation")
    functions = [function for name, function in FEATURES.items() if name not in slow]
    paired = compute(x, 100.0, functions, paired=True)
    joined = compute(np.hstack([x[:-1], x[1:]]), 100.0, functions)
    np.testing.assert_allclose(paired[:-1], joined, rtol=1e-4, atol=1e-5)
    assert np.isnan(paired[-1]).all()


@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf, -np.inf])
def test_one_bad_sample_gives_no_value_rather_than_a_wrong_one(bad):
    x = np.random.default_rng(0).normal(size=(2, 3000))
    x[0, 7] = bad
    for name in ("median", "iqr", "fft_peak", "higuchi", "absolute_sum"):
        assert np.isnan(ours(name, x)).tolist() == [True, False], name


@pytest.mark.parametrize("size", [20, 37, 640, 3841])
def test_higuchi_of_any_length(size):
    x = np.random.default_rng(0).normal(size=size).cumsum()
    np.testing.assert_allclose(ours("higuchi", x), REFERENCES["higuchi"](x), rtol=1e-4)
    assert np.isnan(ours("higuchi", x[:19]))
