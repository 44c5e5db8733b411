"""Learning as a graph of tasks, on a small table of made-up features."""

import json
import logging
import zipfile

import numpy as np
import pandas as pd
import pytest
from builders import ROOT, report, table
from distributed import get_task_stream
from sklearn.cluster import KMeans
from sklearn.linear_model import SGDClassifier
from sklearn.metrics import adjusted_rand_score

import sleepbatch
from sleepbatch.experiments import blocks, fit_graph

pytestmark = pytest.mark.page(drawn=False)

STAGES = np.array(["W", "N1", "N2", "N3", "R"])
FEW_TREES = {"params.num_iterations": 5}


def features(subjects=8, noise=0.7):
    """Each stage raises one of five features."""
    random, labels = np.random.default_rng(0), np.tile(np.repeat(np.arange(5), 12), 2)
    columns = ["eeg_a", "eeg_b", "eeg_c", "eeg_d", "eog_a"]
    return pd.concat(
        pd.DataFrame(4 * np.eye(5)[labels] + random.normal(0, noise, (120, 5)), columns=columns).assign(
            subject=f"p{number}", recording=f"p{number}", epoch=np.arange(120), stage=STAGES[labels]
        )
        for number in range(subjects)
    )


@pytest.fixture
def learn(client, tmp_path):
    def call(rows, name="store", until="evaluate", **settings):
        rows.to_parquet(source := tmp_path / f"{name}.parquet")
        settings = {"folds": 2, "trim": "none"} | settings
        return sleepbatch.run(source, tmp_path / name, until=until, settings=settings, client=client)

    return call


def task_names(stream):
    return {str(task["key"]).strip("('").split("-")[0] for task in stream.data}


@pytest.mark.parametrize("settings", [{"folds": 5}, {"blocks": 2, "max_rows": 150}], ids=str)
@pytest.mark.slow
def test_scrambling_a_test_folds_labels_changes_none_of_its_probabilities(learn, settings):
    rows, settings = features(10), settings | FEW_TREES
    before = table(learn(rows, "a", **settings).store, "predictions")
    is_scrambled = rows["subject"].isin(before.query("fold == 0")["subject"]).to_numpy()
    rows.loc[is_scrambled, "stage"] = np.random.default_rng(1).choice(STAGES[:4], is_scrambled.sum())
    after = table(learn(rows, "b", **settings).store, "predictions")
    changed = (before.filter(like="p_") != after.filter(like="p_")).any(axis=1)
    assert not changed[before["fold"] == 0].any() and changed[before["fold"] != 0].all()


def test_the_second_pass_learns_from_a_first_that_never_saw_the_subject(learn, monkeypatch):
    added, add = {}, fit_graph.Graph.add

    def recording_add(self, name, function, *inputs, **options):
        node = add(self, name, function, *inputs, **options)
        added[node.key] = function, [added[own.key] for own in inputs if own.key in added]
        return node

    def nights_of(task):
        function, inputs = task
        return set(getattr(function.args[0], "indices", ())).union(*map(nights_of, inputs))

    monkeypatch.setattr(fit_graph.Graph, "add", recording_add)
    learn(features(5), folds=5, companion="none", **FEW_TREES)
    tasks = [
        task for task in added.values() if getattr(task[0], "func", None) is fit_graph.fitting.final_rows
    ]
    assert len(tasks) == 5 * 4
    assert all(len(nights_of(first) - set(function.args[0].indices)) == 3 for function, (_, first) in tasks)
    # Each model leaves out two inner folds, and serves both.
    assert len({id(first) for _, (_, first) in tasks}) == 10


def test_blocks_are_a_setting_and_are_merged_if_one_would_lack_a_class(learn, client, tmp_path):
    def blocks():
        return json.loads((tmp_path / "store/model/model.json").read_text())["stager"]["blocks"]

    rows, settings = features(), {"until": "train", "context": "none", **FEW_TREES}
    learn(rows, **settings)
    with get_task_stream(client) as stream:
        result = learn(rows, blocks=2, **settings)
    assert len(blocks()) == 2 and result.scores[0]["kappa"] > 0.9 and "clone" in task_names(stream)
    learn(rows[(rows["stage"] != "N3") | (rows["subject"] == "p0")], blocks=2, **settings)
    assert len(blocks()) == 1


def test_a_large_table_is_sampled_by_a_fixed_limit_and_says_so(learn, monkeypatch, tmp_path):
    monkeypatch.setattr(fit_graph, "_VALUES_PER_FIT", 5 * 240)
    store = learn(features(), until="report", model="knn").store
    assert "Each fit took about 240 rows" in report(store, "metrics")["notes"][0]
    assert np.bincount(np.load(next((tmp_path / "store/model").glob("*.npz")))["y"]).tolist() == [48] * 5


@pytest.mark.slow
def test_sgd_and_its_scaler_run_on_the_cluster(learn, client, tmp_path):
    with get_task_stream(client) as stream:
        result = learn(rows := features(40), until="train", model="sgd")
    assert result.scores[0]["kappa"] > 0.9 and any(name.startswith("moment") for name in task_names(stream))
    scaling = np.load(next((tmp_path / "store/model").glob("*.npz")))["scaling"]
    np.testing.assert_allclose(scaling[2], rows.iloc[:, :5].std(ddof=0), rtol=1e-4)


def test_sgd_takes_large_nights_in_small_batches_and_learns_from_every_row(learn, monkeypatch):
    sizes, real = [], SGDClassifier.partial_fit

    def partial_fit(self, x, y, **options):
        sizes.append(len(x))
        # Each stage raises its own feature, so a label that has slipped to another row shows.
        assert (x.argmax(axis=1) == y).all()
        return real(self, x, y, **options)

    monkeypatch.setattr(SGDClassifier, "partial_fit", partial_fit)
    monkeypatch.setattr(blocks, "_VALUES_PER_WHOLE_BATCH", 2 * 120 * 5)
    rows = features(11, noise=0.1)
    shuffled = np.random.default_rng(0).permutation(len(rows))
    moved = rows.columns.difference(["subject", "recording", "epoch"])
    rows = rows.assign(**{name: rows[name].to_numpy()[shuffled] for name in moved})
    learn(rows, until="train", model="sgd", context="none", **{"params.max_iter": 1})
    # Two folds and the final fit: each row is learned from in one fold, and once more at the end.
    assert max(sizes) == 2 * 120 and sum(sizes) == 2 * len(rows)


@pytest.mark.parametrize("scale", ["standard", "minmax"])
def test_k_means_on_the_cluster_finds_scikit_learns_clusters(learn, client, scale):
    with get_task_stream(client) as stream:
        result = learn(rows := features(noise=0.2), model="kmeans", scale=scale)
    assert any("centers_dense" in name for name in task_names(stream))
    expected = KMeans(5, n_init=3, random_state=0).fit_predict(rows.iloc[:, :5])
    assert adjusted_rand_score(expected, table(result.store, "predictions")["predicted"]) == 1


TIED_TREE = """
from sklearn.tree import DecisionTreeClassifier

class Tree(DecisionTreeClassifier):
    pass

def tree(z, a):
    return Tree(max_depth=6 if z or a else 1)
"""


def test_the_grid_search_runs_on_the_cluster_and_a_tie_goes_to_the_first(learn, client, tmp_path, caplog):
    (plugin := tmp_path / "tied.py").write_text(TIED_TREE)
    # Only the first combination is bad, so the winner shows which key varies fastest.
    settings = {"plugins": [str(plugin)], "model": "tied:tree", "tune": {"z": [0, 1], "a": [0, 1]}}
    with caplog.at_level(logging.INFO, "sleepbatch"), get_task_stream(client) as stream:
        learn(features(), **settings)
    assert "Tuning chose z=0, a=1." in caplog.messages and "classifier" in task_names(stream)


def test_a_fit_that_fails_in_a_grid_search_stops_the_run(learn):
    with pytest.raises(sleepbatch.SleepbatchError, match="max_depth"):
        learn(features(), model="tree", tune={"max_depth": [-1, 2]})


@pytest.mark.parametrize(
    "settings",
    [
        {"passes": 1, **FEW_TREES},
        {"model": "tree", "passes": 2, "context": "yasa"},
        {"model": "sgd", "context": "multiscale"},
        {"context": "multiscale", "split": "epochs", "companion": "none", **FEW_TREES},
        {"tune": {"num_iterations": [1, 8]}, "companion": "none"},
        {"model": "forest", "blocks": 2, "params.n_estimators": 5},
    ],
    ids=str,
)
def test_other_combinations_learn(learn, settings):
    assert learn(features(), until="train", **settings).scores[0]["kappa"] > 0.8


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [("lightgbm", "objective", "binary"), ("lightgbm", "is_unbalance", True), ("sgd", "tol", 0.1)],
)
def test_a_parameter_without_effect_is_refused(learn, model, name, value):
    with pytest.raises(sleepbatch.UsageError, match=f"cannot use {name} = {value}, because"):
        learn(features(), model=model, params={name: value})


def test_gaps_at_changes_of_stage_are_named(learn, caplog):
    caplog.set_level(logging.INFO, "sleepbatch")
    rows = features()
    learn(rows[rows["epoch"] % 12 != 5], "a", model="tree")
    assert "gaps" not in caplog.text
    learn(rows[rows["epoch"] % 12 != 11], "b", model="tree")
    assert "The stage changes at 72 of the 72 gaps" in caplog.text


def test_a_model_of_format_1_warns_of_a_recording_of_another_length(cohort, client, tmp_path, caplog):
    zipfile.ZipFile(ROOT / "tests/released/format-1.zip").extractall(tmp_path)
    caplog.set_level(logging.INFO, "sleepbatch")
    sleepbatch.predict(tmp_path / "source", tmp_path / "store", tmp_path / "same", client=client)
    assert "The length of" not in caplog.text
    long = sleepbatch.predict(
        cohort / "demo01_night1.edf", tmp_path / "store", tmp_path / "long", client=client
    )
    assert (
        "The length of demo01_night1 (" in caplog.text
        and report(long.store, "nights")["doubts"].notna().all()
    )
