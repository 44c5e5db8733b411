"""The fits that dask-ml runs on partitioned Dask arrays.

Each function here runs on the client. It waits for its tasks, which go to Dask's current scheduler.
"""

from collections.abc import Callable, Mapping, Sequence

import dask.array as da
import numpy as np
from dask_ml.cluster import KMeans
from dask_ml.ensemble import BlockwiseVotingClassifier
from dask_ml.model_selection import GridSearchCV
from dask_ml.preprocessing import MinMaxScaler, StandardScaler
from dask_ml.wrappers import Incremental
from sklearn.model_selection import GroupKFold, KFold, ParameterGrid

from sleepbatch.learning import metrics
from sleepbatch.learning.classifier import Classifier, Scaling
from sleepbatch.learning.estimators import KMeansClassifier
from sleepbatch.learning.models import Params, build_estimator

_TUNING_FOLDS = 3
_INCREMENTAL_PASSES = 4
_CHUNKS_AT_A_TIME = 4
_SCALER_ROWS = 2_000
_NO_ROWS = np.zeros((0, 0), "f4")


def _kappa(classifier: Classifier, x: np.ndarray, y: np.ndarray) -> float:
    """Return Cohen's kappa, or 0 where it is undefined."""
    matrix = metrics.confusion(y, classifier.predict(x), classifier.classes)
    return float(np.nan_to_num(metrics.scores(matrix)["kappa"]))


def _candidates(grid: Mapping[str, Sequence[object]]) -> list[Params]:
    """List every combination of the grid's values, in the order in which the user wrote them."""
    # ParameterGrid sorts its keys, so it gets each key's position in place of its name.
    combinations = ParameterGrid(dict(enumerate(grid.values())))
    return [{name: values[position] for position, name in enumerate(grid)} for values in combinations]


def best_params(
    classifier: Classifier,
    grid: Mapping[str, Sequence[object]],
    x: da.Array,
    y: np.ndarray,
    subjects: np.ndarray,
) -> Params:
    """Return the combination from `grid` with the best cross-validated kappa. In a tie, the first wins.

    All rows of a subject are in the same fold, unless there is only one subject.
    """
    subject_count = len(np.unique(subjects))
    if subject_count > 1:
        folds, groups = GroupKFold(min(subject_count, _TUNING_FOLDS)), subjects
    else:
        folds, groups = KFold(_TUNING_FOLDS), None
    candidates = _candidates(grid)
    fixed_params = classifier.params or {}
    search = GridSearchCV(
        classifier,
        {"params": [fixed_params | candidate for candidate in candidates]},
        scoring=_kappa,
        cv=folds,
        refit=False,
        cache_cv=False,
        iid=False,
    )
    search.fit(x, y, groups=groups)
    return candidates[int(np.argmax(search.cv_results_["mean_test_score"]))]


def fit_blockwise(classifier: Classifier, x: da.Array, y: np.ndarray) -> list[Classifier]:
    """Fit one classifier to each chunk of `x`."""
    ensemble = BlockwiseVotingClassifier(classifier, voting="soft", classes=np.arange(classifier.classes))
    ensemble.fit(x, da.from_array(y, x.chunks[:1]))
    return ensemble.estimators_


def _with_nan_as(values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.where(np.isnan(x), values, x)


def _fit_scaling(x: da.Array, scale: str) -> Scaling:
    # The scaler makes many copies of each chunk, so the chunks must be small.
    sizes = (
        min(size - start, _SCALER_ROWS) for size in x.chunks[0] for start in range(0, size, _SCALER_ROWS)
    )
    x = x.rechunk({0: tuple(sizes)}, method="tasks")
    standard = StandardScaler().fit(x)
    mean = np.nan_to_num(np.asarray(standard.mean_)).astype("f4")
    centre, spread = mean, standard.scale_
    if scale == "minmax":
        extremes = MinMaxScaler().fit(x.map_blocks(_with_nan_as(mean), meta=_NO_ROWS))
        centre, spread = np.asarray(extremes.data_min_, "f4"), extremes.data_range_
    spread = np.nan_to_num(np.asarray(spread)).astype("f4")
    return Scaling(mean, centre, np.where(spread > 0, spread, np.float32(1)))


def _prepare(classifier: Classifier, x: da.Array, y: np.ndarray) -> tuple[da.Array, np.ndarray]:
    """Fit all of the classifier but its estimator. Return the scaled rows, and their class indices."""
    classifier.classes_, class_indices = np.unique(y, return_inverse=True)
    classifier.columns_, classifier.estimator_, classifier.notes_ = None, None, []
    classifier.scaling_ = _fit_scaling(x, classifier.scale)
    return x.map_blocks(classifier.prepared, meta=_NO_ROWS), class_indices


def fit_incrementally(classifier: Classifier, x: da.Array, y: np.ndarray) -> Classifier:
    """Fit on more rows than memory holds. Each pass over the data loads the chunks again."""
    prepared, class_indices = _prepare(classifier, x, y)
    if len(classifier.classes_) > 1:
        params = classifier.params or {}
        estimator = build_estimator(classifier.model, params, classifier.seed)
        learner = Incremental(estimator, shuffle_blocks=False, random_state=classifier.seed)
        # Given all chunks at once, Dask would load them faster than the one chain of updates uses them.
        starts = range(0, x.numblocks[0], _CHUNKS_AT_A_TIME)
        parts = [prepared.blocks[start : start + _CHUNKS_AT_A_TIME] for start in starts]
        labels = np.split(class_indices, np.cumsum([len(part) for part in parts])[:-1])
        classes = np.arange(len(classifier.classes_))
        for _ in range(params.get("max_iter", _INCREMENTAL_PASSES)):
            for part, own_labels in zip(parts, labels, strict=True):
                learner.partial_fit(part, da.from_array(own_labels, part.chunks[:1]), classes=classes)
        classifier.estimator_ = learner.estimator_
    return classifier


def fit_kmeans(
    classifier: Classifier, x: da.Array, y: np.ndarray, keep: Callable[[da.Array], da.Array]
) -> Classifier:
    """`keep` holds an array in the workers' memory."""
    prepared, class_indices = _prepare(classifier, x, y)
    if len(classifier.classes_) > 1:
        estimator = build_estimator(classifier.model, classifier.params or {}, classifier.seed)
        assert isinstance(estimator, KMeansClassifier)
        prepared = keep(prepared.astype("f8"))
        # dask-ml's own k-means++ fails with current scikit-learn.
        sample = prepared[:: estimator.sampling_stride(len(y))].compute()
        centres = estimator.initial_centres(sample, len(classifier.classes_))
        kmeans = KMeans(len(centres), init=centres, max_iter=estimator.max_iter).fit(prepared)
        clusters = np.asarray(kmeans.predict(prepared))
        classifier.estimator_ = estimator.label_clusters(
            np.asarray(kmeans.cluster_centers_), clusters, class_indices
        )
    return classifier
