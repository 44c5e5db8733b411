from fractions import Fraction

import numpy as np
import pytest
import pywt
from scipy import signal, stats

from sleepbatch.kernels import filters

NOISE = (np.random.default_rng(0).normal(0, 30, 120_000) + 400).astype("f4")


@pytest.mark.parametrize("length", [100, 3000, 9001, 120_000])
@pytest.mark.parametrize("band", [(0.4, 30, 4), (0.1, 49, 4), (None, 4, None), (12, 30, None), (30, None, 3)])
def test_zero_phase_is_sosfiltfilt(band, length):
    sos = filters.butterworth(*band, 100.0)
    np.testing.assert_allclose(
        filters.zero_phase(NOISE[:length], sos),
        signal.sosfiltfilt(sos, NOISE[:length].astype("f8")),
        atol=2e-4,
    )


def test_minimum_order_meets_its_specification():
    gain = 20 * np.log10(
        np.abs(signal.sosfreqz(filters.butterworth(8, 12, None, 100.0), [6, 8, 10, 12, 14], fs=100)[1])
    )
    assert (gain[[0, 4]] <= -20).all() and (gain[1:4] >= -3.001).all()


def test_notch_removes_mains_alone():
    gain = np.abs(signal.sosfreqz(filters.notch(50, 2, 6, 128.0), [40, 50], fs=128)[1])
    np.testing.assert_allclose(gain, [1, 0], atol=1e-3)


@pytest.mark.parametrize("rate", [Fraction(256), Fraction(1000, 7), Fraction(199_999, 1000)])
def test_resampling_keeps_a_sine_in_time_and_adds_no_ripple_to_an_offset(rate):
    def wave(time):
        return 1000 + 10 * np.sin(2 * np.pi * 7 * time)

    result = filters.resample(
        wave(np.arange(int(1000 * rate)) / float(rate)).astype("f4"), rate, Fraction(100), 100_000
    )
    np.testing.assert_allclose(result[50:-50], wave(np.arange(100_000) / 100)[50:-50], atol=0.05)


def test_a_filter_does_not_reach_across_a_gap():
    night, sos = NOISE.reshape(-1, 3000), filters.butterworth(0.4, 30, 4, 100.0)
    other = np.vstack([night[:10], 100 * night[10:]])
    first, second = (filters.filtered(x, [slice(0, 10), slice(10, 40)], sos) for x in (night, other))
    np.testing.assert_array_equal(first[:10], second[:10])


def test_scaling_and_outliers():
    night = NOISE.reshape(-1, 3000)
    z = stats.zscore(night.astype("f8"), axis=None)
    np.testing.assert_allclose(filters.zscore(night), z, atol=1e-4)
    np.testing.assert_allclose(
        filters.replace_outliers(night, 3), np.where(abs(z) > 3, night.mean(), night), rtol=1e-5
    )
    assert (filters.minmax(night).min(), filters.minmax(night).max()) == (0, 1)


def test_wavelet_bands_are_the_multiresolution_parts():
    night = NOISE[:6000].reshape(2, -1)
    parts = pywt.mra(night.astype("f8"), "db4", level=5, transform="dwt", mode="symmetric")
    np.testing.assert_allclose(
        filters.wavelet_band(night, "db4", 5, ["A5", "D5"]), parts[0] + parts[1], atol=1e-2
    )
    np.testing.assert_allclose(filters.wavelet_band(night, "db4", 5, ["D3"]), parts[3], atol=1e-2)


@pytest.mark.parametrize(
    "rates", [(500, 100), (256, 100), (50, 100), (128, 100), (1, 100), (1000, 1), (99, 100)]
)
@pytest.mark.parametrize("length", [1, 7, 30_001])
def test_resampling_equals_scipys(rates, length):
    x = (np.random.default_rng(0).normal(0, 30, length) + 500).astype("f4")
    expected = signal.resample_poly(x - x.mean(dtype="f8"), *rates[::-1], padtype="edge") + x.mean(dtype="f8")
    found = filters.resample(x, *map(Fraction, rates), len(expected))
    np.testing.assert_allclose(found, expected, atol=3e-4)
