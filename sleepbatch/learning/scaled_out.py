"""What runs through dask-ml inside one task: the grid search, and training out of core."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask_ml.model_selection import GridSearchCV
from dask_ml.preprocessing import StandardScaler
from dask_ml.wrappers import Incremental
from sklearn.model_selection import GroupKFold, KFold

from sleepbatch.learning import metrics
from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.cores import combinations
from sleepbatch.learning.models import build

_TUNING_FOLDS = 3
_PASSES = 4
_SCALER_ROWS = 2_000
# The folds are the parallel work. A task that waited for tasks of its own could starve the cluster.
_IN_THIS_TASK = "synchronous"


def _kappa(classifier: Classifier, x: np.ndarray, y: np.ndarray) -> float:
    return float(
        np.nan_to_num(
            metrics.scores(metrics.confusion(y, classifier.predict(x), classifier.classes))["kappa"]
        )
    )


def tuned(
    classifier: Classifier, grid: dict[str, list[Any]], x: np.ndarray, y: np.ndarray, subjects: np.ndarray
) -> dict[str, Any]:
    """The values of `grid` with the best kappa, by folds that keep each training subject whole."""
    people = len(np.unique(subjects))
    folds = GroupKFold(min(people, _TUNING_FOLDS)) if people > 1 else KFold(_TUNING_FOLDS)
    options = combinations(grid)
    candidates = {"params": [(classifier.params or {}) | option for option in options]}
    search = GridSearchCV(
        classifier,
        candidates,
        scoring=_kappa,
        cv=folds,
        refit=False,
        cache_cv=False,
        scheduler=_IN_THIS_TASK,
        iid=False,
    )
    search.fit(x, y, groups=subjects if people > 1 else None)
    return options[int(np.argmax(search.cv_results_["mean_test_score"]))]


def fit_incrementally(
    classifier: Classifier,
    blocks: Sequence[Callable[[], np.ndarray]],
    labels: Sequence[np.ndarray],
    width: int,
) -> Classifier:
    """Fit on blocks of rows that are loaded one at a time, again for each pass."""
    classifier.classes_ = np.unique(np.concatenate(labels))
    classifier.columns_, classifier.core_, classifier.notes_ = None, None, []
    lazy = [dask.delayed(block, pure=False)() for block in blocks]
    x = da.concatenate([da.from_delayed(b, (len(y), width), "f4") for b, y in zip(lazy, labels, strict=True)])
    y = da.from_array(np.searchsorted(classifier.classes_, np.concatenate(labels)), x.chunks[:1])
    with dask.config.set(scheduler=_IN_THIS_TASK), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A column may be all NaN.
        # The scaler makes many copies of a chunk, so it gets small ones.
        pieces = tuple(
            min(size - start, _SCALER_ROWS) for size in x.chunks[0] for start in range(0, size, _SCALER_ROWS)
        )
        scaler = StandardScaler().fit(x.rechunk({0: pieces}))
        mean, spread = (
            np.nan_to_num(np.asarray(value)).astype("f4") for value in (scaler.mean_, scaler.scale_)
        )
        classifier.scaling_ = mean, mean, np.where(spread > 0, spread, np.float32(1))
        if len(classifier.classes_) > 1:
            core = build(classifier.model, classifier.params or {}, classifier.seed)
            learner = Incremental(core, shuffle_blocks=False, random_state=classifier.seed)
            prepared = x.map_blocks(classifier.prepared, dtype="f4", meta=np.zeros((0, 0), "f4"))
            for _ in range(_PASSES):
                learner.partial_fit(prepared, y, classes=np.arange(len(classifier.classes_)))
            classifier.core_ = learner.estimator_
    return classifier
