"""The test of many columns, beside MNE, SciPy and statsmodels, and in simulated studies without an effect."""

import mne
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from sleepbatch.statistics.permutation import Contrast, corrected_p, permuted


def contrast(subjects, x, *adjusters):
    x = np.asarray(x, float)
    return Contrast(np.asarray(subjects), x, np.reshape(adjusters, (-1, len(x))).T, {*x} == {0, 1})


def pairs(people):
    return np.repeat(np.arange(people), 2), np.tile([0, 1], people)


def test_pairs_equal_mnes_exact_test_and_scipys_intervals():
    values = np.random.default_rng(0).lognormal(0, 0.5, (20, 30))
    values[1::2, :5] += np.linspace(0.5, 2, 5)
    ((found, maxima),) = permuted(contrast(*pairs(10)), [values])
    _, expected, _ = mne.stats.permutation_t_test(values[1::2] - values[::2], "all", verbose="error")
    assert 0 < (expected < 0.05).sum() < 30
    np.testing.assert_allclose(corrected_p(found.statistic, maxima), expected, atol=1.01 / 512)
    test = stats.ttest_rel(values[1::2], values[::2])
    np.testing.assert_allclose([found.p, found.low, found.high], [test.pvalue, *test.confidence_interval()])


def test_two_groups_equal_scipys_permutation_of_the_largest_t():
    values = np.random.default_rng(1).lognormal(0, 0.5, (12, 20))
    values[6:, :4] += [0.5, 1, 2, 3]
    ((found, maxima),) = permuted(contrast(range(12), [0] * 6 + [1] * 6), [values])
    null = stats.permutation_test(
        (np.arange(6), np.arange(6, 12)),
        lambda a, b: np.abs(stats.ttest_ind(values[a.astype(int)], values[b.astype(int)]).statistic).max(),
        vectorized=False,
    ).null_distribution
    observed = np.abs(stats.ttest_ind(values[:6], values[6:]).statistic)
    expected = (null[:, None] >= observed - 1e-9).mean(axis=0)
    np.testing.assert_allclose(corrected_p(found.statistic, maxima), expected, atol=0.02)


def test_each_column_is_fitted_on_its_own_subjects():
    random = np.random.default_rng(2)
    x, age = random.normal(size=(2, 200))
    x += age
    values = (0.2 * x + age)[:, None] + random.normal(size=(200, 6))
    values[random.random(values.shape) < 0.3] = np.nan
    ((found, _),) = permuted(contrast(range(200), x, age), [values])
    for index, y in enumerate(values.T):
        fit = sm.OLS(y, sm.add_constant(np.c_[x, age]), missing="drop").fit(cov_type="HC2", use_t=True)
        assert (found.estimate[index], found.subjects[index]) == pytest.approx((fit.params[1], fit.nobs))
        assert found.high[index] - found.low[index] == pytest.approx(np.ptp(fit.conf_int()[1]), rel=0.08)


@pytest.mark.parametrize("doses", [[0, 1], [0, 5, 20]])
def test_an_effect_within_subjects_is_adjusted_for_what_changes_with_it(doses):
    random = np.random.default_rng(3)
    subjects, x = np.repeat(np.arange(15), len(doses)), np.tile(doses, 15)
    noise = x / max(doses) + random.normal(size=len(x))
    y = 2 * x + 5 * noise + 10 * random.normal(size=15)[subjects] + random.normal(size=len(x))
    ((found, _),) = permuted(contrast(subjects, x, noise, subjects % 2), [y[:, None]])
    slopes, of_noise = (np.polyfit(doses, own.reshape(15, -1).T, 1)[0] for own in (y, noise))
    assert found.estimate[0] == pytest.approx(sm.OLS(slopes, sm.add_constant(of_noise)).fit().params[0])


@pytest.mark.parametrize("design", [pairs(8), (np.arange(16), np.arange(16) % 2)])
def test_empty_constant_and_exact_columns_hide_no_effect(design):
    random = np.random.default_rng(4)
    values = random.normal(size=(16, 200))
    values[:, 0] += 40 * design[1]
    values[:, 1], values[:, 2], values[:, 3], values[4:, 4] = np.nan, 0, 7, np.nan
    values[:, 5] = 3 + 2 * design[1]
    values[:, 100:][random.random((16, 100)) < 0.4] = np.nan
    ((found, maxima),) = permuted(contrast(*design), [values])
    p = corrected_p(found.statistic, maxima)
    assert p[0] < 0.01 and np.isnan([p[[1, 4]], found.estimate[[1, 4]]]).all()
    assert found.estimate[[2, 3, 5]] == pytest.approx([0, 0, 2]) and found.p[2:4] == pytest.approx(1)
    assert 0 < found.p[5] <= p[5] < 0.02


def confounded(random, people, is_factor):
    age = random.normal(size=people)
    x = age + random.normal(size=people)
    return contrast(range(people), x > np.median(x) if is_factor else x, age)


def crossover(random):
    subjects, x = pairs(8)
    return contrast(subjects, x, x ^ np.repeat(np.arange(8) < 2, 2))


DESIGNS = {
    "8 pairs": lambda _: contrast(*pairs(8)),
    "24 pairs": lambda _: contrast(*pairs(24)),
    "1 night against 3": lambda _: contrast(np.repeat(range(8), 4), np.tile([0, 1, 1, 1], 8)),
    "8 pairs, adjusted for their order": crossover,
    "doses in 8": lambda _: contrast(np.repeat(range(8), 3), np.tile([0, 1, 5], 8)),
    "4 against 4": lambda _: contrast(range(8), np.arange(8) % 2),
    "6 against 24": lambda _: contrast(range(30), np.arange(30) < 6),
    "groups with 2 nights each": lambda _: contrast(np.arange(24) // 2, np.arange(24) < 12),
    "a skewed quantity in 8": lambda random: contrast(range(8), random.lognormal(size=8)),
    "a skewed quantity in 30": lambda random: contrast(range(30), random.lognormal(size=30)),
    "4 against 4, adjusted": lambda random: confounded(random, 8, True),
    "15 against 15, adjusted": lambda random: confounded(random, 30, True),
    "a quantity in 8, adjusted": lambda random: confounded(random, 8, False),
    "a quantity in 30, adjusted": lambda random: confounded(random, 30, False),
}


def null_values(random, design, columns=19):
    """Skewed, alike within a person and between neighbours, with missing cells and a true confounder."""
    nights, people = len(design.x), design.subjects.max() + 1
    logs = 0.5 * random.normal(size=(people, 1))[design.subjects] + 0.3 * random.normal(size=(nights, 1))
    logs = logs + 0.25 * random.normal(size=(nights, columns + 2)) @ sum(
        np.eye(columns + 2, columns, -k) for k in range(3)
    )
    values = np.exp(logs) + design.adjusters.sum(axis=1, keepdims=True)
    return np.where(random.random(values.shape) < 0.05, np.nan, values)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_without_an_effect_at_most_7_percent_of_500_studies_have_an_electrode(name):
    random, smallest = np.random.default_rng(5), []
    for _ in range(500):
        design = DESIGNS[name](random)
        ((found, maxima),) = permuted(design, [null_values(random, design)])
        smallest.append(np.fmin.reduce(corrected_p(found.statistic, maxima), initial=1))
    assert np.mean(np.less(smallest, 0.05)) <= 0.07
    assert 0.3 < np.median(smallest) < 0.7
