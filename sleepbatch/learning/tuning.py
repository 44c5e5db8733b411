"""Choose a model's parameters by a grid search, with dask-ml, inside one task."""

from collections.abc import Mapping, Sequence

import numpy as np
from dask_ml.model_selection import GridSearchCV
from sklearn.model_selection import GroupKFold, KFold, ParameterGrid

from sleepbatch.learning import metrics
from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.models import Params

_TUNING_FOLDS = 3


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
    x: np.ndarray,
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
        # This already runs in a Dask task. If it waited for further tasks, the cluster could deadlock.
        scheduler="synchronous",
        iid=False,
    )
    search.fit(x, y, groups=groups)
    return candidates[int(np.argmax(search.cv_results_["mean_test_score"]))]
