import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from sleepbatch.kernels.traces import bridged, describe_trace, log_amplitude
from sleepbatch.learning.columns import STEP_FEATURES
from sleepbatch.learning.event_tuning import Tally, choose_rule
from sleepbatch.learning.events import THRESHOLDS, best_threshold, find_events, matches, runs_of, tally_epochs
from sleepbatch.learning.step_context import sources, step_design
from sleepbatch.sleep.sought_events import SoughtEvents

FLAGS = st.lists(st.booleans(), min_size=1, max_size=60).map(np.array)


@given(FLAGS, FLAGS)
def test_matching_is_the_largest_one_to_one(first, second):
    scored, detected = runs_of(first), runs_of(second)
    overlap = (scored[:, :1] < detected[:, 1]) & (scored[:, 1:] > detected[:, 0])
    pairs = matches(scored, detected)
    assert len(pairs) == np.sum(maximum_bipartite_matching(csr_array(overlap)) >= 0)
    assert overlap[tuple(pairs.T)].all()
    assert all(len(set(side)) == len(pairs) for side in pairs.T)


@given(st.lists(st.sampled_from([0.0, 0.0, 1.0, 1.0, 1.0, np.nan]), min_size=1, max_size=80).map(np.array))
def test_events_do_not_overlap_and_avoid_lost_signal(probabilities):
    events, found = find_events(probabilities, 0.5, 5), runs_of(probabilities == 1)
    found = found[np.diff(found)[:, 0] >= 3]
    assert len(events) == len(found) and (np.diff(events.ravel()) >= 0).all()
    assert (events[:, 0] <= found[:, 0]).all() and (events[:, 1] >= found[:, 1]).all()
    assert not any(np.isnan(probabilities[start:stop]).any() for start, stop in events)


def test_a_short_run_grows_to_the_shortest_real_event():
    probabilities = np.zeros(30)
    probabilities[[4, 5, 6, 14, 15, *range(20, 28)]] = 0.9
    assert find_events(probabilities, 0.5, 5).tolist() == [[3, 8], [20, 28]]


def test_with_many_nights_the_threshold_is_half_of_the_best_f1():
    """Lipton et al. (2014) show this for calibrated probabilities."""
    random, tallies = np.random.default_rng(0), []
    for _ in range(2000):
        probabilities = random.beta(0.3, 0.3, 500)
        tallies.append(tally_epochs(probabilities, random.random(500) < probabilities))
    threshold, f1 = best_threshold(tallies)
    assert threshold == pytest.approx(f1 / 2, abs=0.03)


@pytest.mark.parametrize(
    ("counts", "confused", "expected"),
    [
        ({"central_apnea": 30, "hypopnea": 90, "obstructive_apnea": 60}, {}, None),
        # A model that has hardly seen a central apnea must not call every apnea obstructive.
        ({"central_apnea": 3, "hypopnea": 90, "obstructive_apnea": 60}, {}, ["apnea", "hypopnea", "apnea"]),
        ({"hypopnea": 90, "obstructive_apnea": 60}, {}, ["hypopnea", "apnea"]),
        (
            {"central_apnea": 30, "hypopnea": 90, "obstructive_apnea": 60},
            {0: 2},
            ["apnea", "hypopnea", "apnea"],
        ),
        ({"hypopnea": 90, "obstructive_apnea": 60}, {1: 0}, ["apnea_or_hypopnea"] * 2),
        (
            {"central_apnea": 30, "hypopnea": 90, "mixed_apnea": 2, "obstructive_apnea": 60},
            {},
            ["central_apnea", "hypopnea", "", "obstructive_apnea"],
        ),
    ],
)
def test_a_type_is_given_only_where_it_was_learned_and_tested(counts, confused, expected):
    types = np.repeat(np.arange(len(counts)), list(counts.values()))
    predicted = np.eye(len(counts))[[confused.get(own, own) for own in types]]
    tally = np.ones((len(THRESHOLDS), 3))
    namings = SoughtEvents(["apnea", "hypopnea"]).namings(list(counts))
    assert choose_rule([Tally(tally, tally, types, predicted)], namings).names == (expected or list(counts))


def test_features_do_not_depend_on_a_sensors_gain():
    power = np.random.default_rng(0).lognormal(size=3000)
    small, large = (describe_trace(log_amplitude(gain**2 * power), 75) for gain in (1e-5, 400))
    assert tuple(small) == STEP_FEATURES
    np.testing.assert_allclose(list(small.values()), list(large.values()), atol=1e-4)


def test_a_halved_amplitude_is_one_doubling_below_its_baseline():
    trace = np.zeros(600)
    trace[300:310] = -1
    features = describe_trace(trace, 75)
    assert [features[name][305] for name in ("level", "drop", "dip")] == [-1, 1, 1]
    assert not any(features[name][100] for name in ("level", "drop", "dip"))


def test_lost_steps_change_nothing_around_them():
    trace, columns = np.random.default_rng(0).normal(size=900), [f"flow_{name}" for name in STEP_FEATURES]
    with_hole = np.insert(trace, 400, np.full(250, np.nan))
    whole, holed = (
        step_design(columns, np.column_stack(list(describe_trace(own, 75).values())), np.arange(len(own)))
        for own in (trace, with_hole)
    )
    assert whole.shape[1] == len(sources(columns)) and np.isnan(holed[400:650]).all()
    np.testing.assert_array_equal(np.delete(holed, np.s_[400:650], axis=0), whole)


def test_only_short_dropouts_are_bridged():
    lost = np.nan
    trace = np.array([lost, 1, lost, 3, lost, lost, lost, 7])
    np.testing.assert_array_equal(bridged(trace, 2), [lost, 1, 2, 3, lost, lost, lost, 7])
