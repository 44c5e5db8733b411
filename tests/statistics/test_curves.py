import numpy as np
import pytest
import statsmodels.api as sm

from sleepbatch.statistics.curves import PERCENTILES, _quantile_regression, percentile_curves

SHAPES = {
    "skewed, growing with age": lambda random, age: np.exp(
        2.5 + 0.0003 * age**2 + random.normal(0, 0.6, len(age))
    ),
    "falling to a floor": lambda random, age: np.maximum(
        30 + 130 * np.exp(-age / 25) + random.normal(0, 14, len(age)), 0
    ),
    "with a ceiling": lambda random, age: 100 - random.gamma(1.5 + age / 30, 2 + age / 30),
}


def test_quantile_regression_is_that_of_statsmodels():
    random = np.random.default_rng(0)
    design, y = sm.add_constant(random.normal(size=201)), random.lognormal(size=201)
    theirs = sm.QuantReg(y, design).fit(q=0.8, p_tol=1e-10, max_iter=10_000).params
    assert _quantile_regression(design, y, np.ones(201), 0.8) == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("people", [100, 400, 1500])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_curves_hold_their_shares_in_other_people(shape, people):
    """Chance alone moves a median of 100 people by 5 points, so several cohorts are averaged."""
    random, errors = np.random.default_rng(1), []
    for _ in range(6000 // people):
        age, other_age = random.uniform(18, 90, people), random.uniform(20, 88, 5000)
        curves = percentile_curves(age, SHAPES[shape](random, age), np.arange(people))
        limits = curves.at(other_age)
        below = np.ma.array(SHAPES[shape](random, other_age)[:, None] < limits, mask=np.isnan(limits))
        thirds = [below[(other_age - 20) // 23 == third].mean(axis=0) for third in range(3)]
        errors.append(100 * np.ma.array([below.mean(axis=0), *thirds]) - PERCENTILES)
    errors = np.ma.array(errors)
    print(
        f"{shape}, {people}: bias {np.abs(np.mean(errors, axis=0)).max():.1f}, one cohort "
        f"{np.ma.median(np.abs(errors)[:, 0].max(axis=1)):.1f}"
    )
    assert np.abs(np.mean(errors, axis=0)).max() <= 3
    assert people < 1500 or np.abs(errors)[:, 0].max() <= 3


def test_the_percentile_of_a_night_is_its_place_in_the_true_distribution():
    random = np.random.default_rng(2)
    age = random.uniform(20, 80, 4000)
    curves = percentile_curves(age, random.normal(500 - age, 40), np.arange(4000))
    found = curves.percentile_of(np.array([50.0] * 4 + [95]), 450 + 40 * np.array([-2.326, -1, 0, 0.524, 0]))
    assert found == pytest.approx([1, 15.9, 50, 70, np.nan], abs=2.5, nan_ok=True)


def test_nights_without_any_deep_sleep_share_the_middle_of_their_ranks():
    random = np.random.default_rng(3)
    curves = percentile_curves(
        random.uniform(20, 80, 2000), np.maximum(random.normal(20, 30, 2000), 0), np.arange(2000)
    )
    assert curves.percentile_of(np.array([50.0]), np.zeros(1)) == pytest.approx([12.6], abs=8)


def test_no_single_person_decides_a_percentile_that_is_given():
    random, ages = np.random.default_rng(4), np.linspace(25, 90, 14)
    age, minutes = np.r_[25, 90, random.uniform(25, 90, 76)], random.normal(430, 40, 78)
    usual, with_outlier = (
        percentile_curves(age, np.r_[first, minutes[1:]], np.arange(78)).at(ages) for first in (500, 900)
    )
    assert np.isnan(usual[:, [0, -1]]).all() and np.isfinite(usual[1:-1, 3:6]).all()
    np.testing.assert_allclose(usual, with_outlier, atol=20)
    large = percentile_curves(random.uniform(25, 90, 2000), random.normal(430, 40, 2000), np.arange(2000))
    assert np.isfinite(large.at(ages)).all()
