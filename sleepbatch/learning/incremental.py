"""Train a model on more rows than fit in memory, with dask-ml, inside one task."""

import warnings
from collections.abc import Callable, Sequence

import dask
import dask.array as da
import numpy as np
from dask_ml.preprocessing import StandardScaler
from dask_ml.wrappers import Incremental

from sleepbatch.learning.classifier import Classifier, Scaling
from sleepbatch.learning.models import build_estimator

_PASSES = 4
_SCALER_ROWS = 2_000


def _fit_scaling(x: da.Array) -> Scaling:
    # The scaler makes many copies of each chunk, so the chunks must be small.
    chunk_sizes = tuple(
        min(size - start, _SCALER_ROWS) for size in x.chunks[0] for start in range(0, size, _SCALER_ROWS)
    )
    scaler = StandardScaler().fit(x.rechunk({0: chunk_sizes}))
    mean = np.nan_to_num(np.asarray(scaler.mean_)).astype("f4")
    spread = np.nan_to_num(np.asarray(scaler.scale_)).astype("f4")
    return Scaling(mean, mean, np.where(spread > 0, spread, np.float32(1)))


def fit_incrementally(
    classifier: Classifier,
    block_loaders: Sequence[Callable[[], np.ndarray]],
    block_labels: Sequence[np.ndarray],
    column_count: int,
) -> Classifier:
    """Fit the classifier on blocks of rows. Each pass over the data loads them again, one at a time."""
    labels = np.concatenate(block_labels)
    classifier.classes_ = np.unique(labels)
    classifier.columns_ = None
    classifier.estimator_ = None
    classifier.notes_ = []
    blocks = [
        da.from_delayed(dask.delayed(load, pure=False)(), (len(labels_of_block), column_count), "f4")
        for load, labels_of_block in zip(block_loaders, block_labels, strict=True)
    ]
    x = da.concatenate(blocks)
    y = da.from_array(np.searchsorted(classifier.classes_, labels), x.chunks[:1])
    # This already runs in a Dask task. If it waited for further tasks, the cluster could deadlock.
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A column may be all NaN.
        classifier.scaling_ = _fit_scaling(x)
        if len(classifier.classes_) > 1:
            estimator = build_estimator(classifier.model, classifier.params or {}, classifier.seed)
            learner = Incremental(estimator, shuffle_blocks=False, random_state=classifier.seed)
            prepared = x.map_blocks(classifier.prepared, dtype="f4", meta=np.zeros((0, 0), "f4"))
            for _ in range(_PASSES):
                learner.partial_fit(prepared, y, classes=np.arange(len(classifier.classes_)))
            classifier.estimator_ = learner.estimator_
    return classifier
