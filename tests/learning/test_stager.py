import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, robust_scale
from sklearn.svm import SVC

from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.columns import by_window, column_names
from sleepbatch.learning.context import Neighbourhood, yasa_context
from sleepbatch.learning.crops import training_crops, whole_recording
from sleepbatch.learning.designs import Designs
from sleepbatch.learning.estimators import KNearestNeighbours, NeuralNetwork
from sleepbatch.learning.hybrid import Hybrid
from sleepbatch.learning.models import MODELS
from sleepbatch.learning.saving import dump_stager, load_stager
from sleepbatch.learning.stager import BlockModels, Stager, TrainingProfile

RANDOM = np.random.default_rng(0)
LABELS = np.tile(np.repeat(np.arange(5), 20), 2)
EPOCHS = np.arange(len(LABELS))
X = [(4 * np.eye(5)[LABELS] + RANDOM.normal(0, 0.7, (200, 5))).astype("f4") for _ in range(7)]


def stager_of(member):
    return Stager([BlockModels([member])], np.ones(5, "f4"), "none", False, TrainingProfile((1, 1), 0, []))


def fitted(model, seed=0, **params):
    return Classifier(model, params, classes=5, seed=seed).fit(np.vstack(X[:6]), np.tile(LABELS, 6))


@pytest.mark.parametrize("model", MODELS)
def test_every_model_learns_and_is_saved_without_loss(model):
    stager = stager_of(fitted(model))
    x = X[6].copy()
    x[0, 1] = np.nan
    probabilities = stager.night_probabilities(EPOCHS, x)
    assert (probabilities.argmax(axis=1) == LABELS).mean() > 0.9
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, rtol=1e-5)
    spec, files, _ = dump_stager(stager)
    loaded = load_stager(json.loads(json.dumps(spec)), files, lambda _: False)
    np.testing.assert_array_equal(loaded.night_probabilities(EPOCHS, x), probabilities)


@pytest.mark.parametrize(
    ("model", "name"),
    [("lightgbm", "seed"), ("lightgbm", "random_state"), ("mlp", "random_state"), ("forest", "random_state")],
)
def test_a_seed_among_the_parameters_outranks_the_jobs(model, name):
    given, same, other = fitted(model, **{name: 7}), fitted(model, seed=7), fitted(model)
    np.testing.assert_array_equal(given.predict_proba(X[6]), same.predict_proba(X[6]))
    assert (given.predict_proba(X[6]) != other.predict_proba(X[6])).any()


def test_an_svm_with_one_against_one_margins_predicts_as_scikit_learns():
    ours = fitted("svm", decision_function_shape="ovo")
    theirs = make_pipeline(StandardScaler(), SVC(decision_function_shape="ovo"))
    np.testing.assert_array_equal(
        ours.predict(X[6]), theirs.fit(np.vstack(X[:6]), np.tile(LABELS, 6)).predict(X[6])
    )


@pytest.mark.parametrize("columns", [2, 20])
@pytest.mark.parametrize(
    ("metric", "name"), [("euclidean", "euclidean"), ("manhattan", "cityblock"), ("chebyshev", "chebyshev")]
)
def test_tied_neighbours_are_taken_in_the_order_of_their_rows(metric, name, columns):
    random = np.random.default_rng(2)
    x, y = random.integers(0, 3, (700, columns)).astype("f4"), random.integers(0, 3, 600)
    order = np.argsort(cdist(x[600:], x[:600], name), axis=1, kind="stable")
    expected = [np.eye(3)[y[order[:, :k]]].mean(axis=1) for k in (1, 4, 9)]
    together = KNearestNeighbours([1, 4, 9], metric).fit(x[:600], y).predict_proba(x[600:])
    np.testing.assert_allclose(together, np.hstack(expected))
    np.testing.assert_allclose(
        KNearestNeighbours(1, metric).fit(x[:600], y).predict_proba(x[600:]), expected[0]
    )


def test_a_crop_has_the_design_of_a_recording_that_holds_only_its_rows():
    probabilities = np.random.default_rng(3).dirichlet(np.ones(5), 200)
    crops = training_crops(X[0], EPOCHS, [], [1], 50)[2]
    together = Designs(EPOCHS, X[0], crops)
    alone = [Designs(np.arange(len(rows)), X[0][rows], whole_recording(X[0][rows])) for rows in crops.rows]
    assert len(alone) > 1
    np.testing.assert_allclose(
        together.first_pass("multiscale"), np.vstack([own.first_pass("multiscale") for own in alone])
    )
    apart = [own.second_pass(probabilities[rows]) for own, rows in zip(alone, crops.rows, strict=True)]
    np.testing.assert_allclose(
        together.second_pass(probabilities[crops.rows.ravel()]), np.vstack(apart), atol=1e-3
    )


def test_the_night_is_cropped_at_varied_distances_from_its_labels():
    x = np.random.default_rng(4).normal(size=(2000, 3)).astype("f4")
    starts = [training_crops(x, np.arange(500, 1500), [], [seed], 50)[1].rows[0, 0] for seed in range(40)]
    assert min(starts) < 420 and max(starts) > 530 and len(set(starts)) > 25


@pytest.mark.parametrize("scale", ["standard", "minmax"])
def test_scaling_skips_nan_and_accepts_empty_constant_and_infinite_columns(scale):
    x = np.random.default_rng(1).lognormal(size=(200, 40)).astype("f4")
    x[::7, 35] = np.nan
    x[:, 0], x[:, 1] = np.nan, 0.1
    x[:2, 2] = np.inf, -np.inf
    ordinary = x[:, 3:].astype("f8")
    mean = np.nanmean(ordinary, axis=0)
    if scale == "standard":
        expected = [mean, mean, np.nanstd(ordinary, axis=0)]
    else:
        low = np.nanmin(ordinary, axis=0)
        expected = [mean, low, np.nanmax(ordinary, axis=0) - low]
        x[:2, 2] = 1  # An infinite range cannot be scaled to 0–1.
    scaling = np.array(Classifier("tree", classes=5, scale=scale).fit(x, LABELS).scaling_)
    np.testing.assert_array_equal(scaling[:, 3:], np.array(expected, "f4"), strict=True)
    np.testing.assert_array_equal(scaling[:, :2].T, np.array([[0, 0, 1], [0.1, 0.1, 1]], "f4"))
    if scale == "standard":
        assert scaling[:, 2].tolist() == [0, 0, 1]


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev"])
def test_one_search_answers_every_k_as_scikit_learn_does(metric):
    x, y = RANDOM.normal(size=(300, 4)), RANDOM.integers(0, 3, 300)
    together = KNearestNeighbours([1, 2, 5], metric).fit(x[:200], y[:200]).predict_proba(x[200:])
    apart = [
        KNeighborsClassifier(k, metric=metric).fit(x[:200], y[:200]).predict_proba(x[200:]) for k in (1, 2, 5)
    ]
    np.testing.assert_allclose(together, np.hstack(apart))


@pytest.mark.filterwarnings("ignore:Stochastic Optimizer")
@pytest.mark.parametrize(("classes", "activation"), [(2, "logistic"), (5, "relu"), (3, "tanh")])
def test_the_network_as_arrays_is_scikit_learns(classes, activation):
    params = {
        "hidden_layer_sizes": (8, 4),
        "alpha": 0.1,
        "batch_size": 50,
        "max_iter": 5,
        "activation": activation,
    }
    expected = MLPClassifier(**params, random_state=0).fit(X[0], LABELS % classes).predict_proba(X[1])
    np.testing.assert_allclose(
        NeuralNetwork(0, **params).fit(X[0], LABELS % classes).predict_proba(X[1]), expected, atol=1e-6
    )


def test_windows_vote_for_their_epoch():
    model = Classifier("tree", windows=np.array([[0], [1], [2]])).fit(
        np.array([[0.0] * 3, [1.0] * 3]), np.array([0, 1])
    )
    assert model.predict(np.array([[0.0, 1, 1], [1, 0, 0]])).tolist() == [1, 0]


def test_the_hybrid_is_an_estimator_and_chooses_the_window_that_informs():
    columns = [*column_names("a", 5), *column_names("a", 15)]
    x = np.hstack([RANDOM.normal(size=(200, 6)), LABELS[:, None] + RANDOM.normal(0, 0.05, (200, 2))]).astype(
        "f4"
    )
    fixed = Hybrid(by_window(columns), [("tree", 15), ("svm", 15), ("tree", 15)])
    assert cross_val_score(fixed, x, LABELS, cv=2).min() > 0.95
    chosen = clone(fixed).set_params(layers="chosen").fit(x, LABELS)
    assert chosen.notes_[0].count("at 15 s") == 3
    loaded = load_stager(*dump_stager(stager_of(chosen))[:2], bool)
    assert (loaded.night_probabilities(EPOCHS, x).argmax(axis=1) == chosen.predict(x)).all()


def test_yasas_context_is_what_pandas_gives():
    frame = pd.DataFrame(X[0])
    means = (
        frame.rolling(15, center=True, min_periods=1, win_type="triang").mean(),
        frame.rolling(4, min_periods=1).mean(),
    )
    expected = np.hstack([X[0], *(robust_scale(mean, quantile_range=(5, 95)) for mean in means)])
    np.testing.assert_allclose(yasa_context(Neighbourhood(EPOCHS), X[0])[:, :15], expected, atol=1e-5)


def test_context_stops_at_a_gap():
    night, x = Neighbourhood(np.r_[0:100, 101:201]), X[0].copy()
    x[50, 0] = np.nan
    for part in (slice(0, 100), slice(100, 200)):
        own = pd.DataFrame(x[part])
        np.testing.assert_allclose(
            night.running_mean(x, 4, ahead=False)[part], own.ewm(alpha=0.25).mean(), atol=1e-5
        )
        np.testing.assert_allclose(
            night.running_mean(x, 4, ahead=True)[part], own[::-1].ewm(alpha=0.25).mean()[::-1], atol=1e-5
        )
    assert night.shifted(np.arange(200), 1)[98:101].tolist() == [99, 99, 101]
    assert night.weighted_mean(np.arange(200.0)[:, None], {-1: 1, 0: 1})[100, 0] == 100
