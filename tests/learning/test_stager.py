import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import robust_scale
from sklearn.tree import DecisionTreeClassifier

from sleepbatch.learning import stager as module
from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.columns import by_window, column_names
from sleepbatch.learning.context import CONTEXTS, Neighbourhood
from sleepbatch.learning.estimators import KNearestNeighbours, NeuralNetwork
from sleepbatch.learning.hybrid import Hybrid
from sleepbatch.learning.models import MODELS
from sleepbatch.learning.saving import dump_stager, load_stager
from sleepbatch.learning.stager import Recipe, Stager, TrainingNights

RANDOM = np.random.default_rng(0)
LABELS = np.tile(np.repeat(np.arange(5), 20), 2)
EPOCHS = np.arange(len(LABELS))
X = [(4 * np.eye(5)[LABELS] + RANDOM.normal(0, 0.7, (200, 5))).astype("f4") for _ in range(7)]
NIGHTS = TrainingNights([LABELS] * 6, np.arange(6), lambda index: (EPOCHS, X[index]))
TWO_PASSES = {"context": "multiscale", "passes": 2, "companion": "mlp", "params": {"n_estimators": 10}}


def fitted(**recipe):
    return Stager(Recipe(list("abcde"), 5, **recipe)).fit(NIGHTS)


@pytest.mark.parametrize(
    "recipe",
    [*({"model": name} for name in MODELS), TWO_PASSES, {"model": "tree", "top_features": 4}],
    ids=str,
)
def test_every_model_learns_and_is_saved_without_loss(recipe):
    stager = fitted(**recipe)
    x = X[6].copy()
    x[0, 1] = np.nan
    probabilities = stager.predict_proba(EPOCHS, x)
    assert (probabilities.argmax(axis=1) == LABELS).mean() > 0.9
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, rtol=1e-5)
    spec, files = dump_stager(stager)
    loaded = load_stager(json.loads(json.dumps(spec)), files, lambda _: False)
    np.testing.assert_array_equal(loaded.predict_proba(EPOCHS, x), probabilities)


def test_the_second_pass_learns_from_a_first_that_never_saw_the_subject(monkeypatch):
    seen, used = {}, []
    fit, design = Stager._fit_members, Stager._second_design

    def recording_fit(self, params, seed, x, y, subjects):
        members = fit(self, params, seed, x, y, subjects)
        seen[id(members)] = set(subjects)
        return members

    def recording_design(self, epochs, x, folds):
        used.append((next(i for i, own in enumerate(X) if own is x), [seen[id(fold)] for fold in folds]))
        return design(self, epochs, x, folds)

    monkeypatch.setattr(Stager, "_fit_members", recording_fit)
    monkeypatch.setattr(Stager, "_second_design", recording_design)
    fitted(**TWO_PASSES | {"companion": "none"})
    assert len(used) == 6 and all(subject not in trained_on for subject, (trained_on,) in used)


def test_a_table_too_large_for_memory_is_sampled_and_says_so():
    stager = Stager(Recipe(list("abcde"), 5, model="knn")).fit(NIGHTS, memory_bytes=300 * 5 * 4 * 3)
    assert np.bincount(stager.final[0].estimator_.y_).tolist() == [60] * 5
    assert "300 rows, stratified by subject and stage" in stager.notes[0]


def test_out_of_core_training_never_builds_more_than_a_block(monkeypatch):
    sizes, matrix = [], TrainingNights.matrix

    def recording_matrix(*arguments):
        result = matrix(*arguments)
        sizes.append(len(result))
        return result

    monkeypatch.setattr(module, "_BLOCK_BYTES", 9000)
    monkeypatch.setattr(TrainingNights, "matrix", recording_matrix)
    stager = fitted(model="sgd")
    assert max(sizes) == 400
    np.testing.assert_allclose(stager.final[0].scaling_.spread, np.vstack(X[:6]).std(axis=0), rtol=1e-4)


def test_tuning_prefers_the_tree_that_can_tell_five_classes_apart():
    assert fitted(model="tree", tune={"max_depth": [1, 6]}).notes == ["Tuning chose max_depth=6."]


def test_tuning_keeps_the_order_of_the_grid_in_its_note_and_in_a_tie():
    # Only the first combination is bad, so the winner shows which key varies fastest.
    stager = fitted(model=tied_tree, tune={"z": [0, 1], "a": [0, 1]})
    assert stager.notes == ["Tuning chose z=0, a=1."]


def tied_tree(z, a):
    return DecisionTreeClassifier(max_depth=6 if z or a else 1)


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
    stager = Stager(Recipe(columns, 5))
    stager.final = [chosen]
    assert (
        load_stager(*dump_stager(stager), bool).predict_proba(EPOCHS, x).argmax(axis=1) == chosen.predict(x)
    ).all()


def test_yasas_context_is_what_pandas_gives():
    frame = pd.DataFrame(X[0])
    means = (
        frame.rolling(15, center=True, min_periods=1, win_type="triang").mean(),
        frame.rolling(4, min_periods=1).mean(),
    )
    expected = np.hstack([X[0], *(robust_scale(mean, quantile_range=(5, 95)) for mean in means)])
    np.testing.assert_allclose(CONTEXTS["yasa"](Neighbourhood(EPOCHS), X[0])[:, :15], expected, atol=1e-5)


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
