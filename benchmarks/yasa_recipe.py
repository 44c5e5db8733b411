"""LightGBM with the settings and class weights of YASA's stager, as a plugin."""

from lightgbm import LGBMClassifier


def classifier():
    weights = dict(enumerate([1, 2.2, 1, 1.2, 1.4]))
    return LGBMClassifier(
        n_estimators=400,
        max_depth=5,
        num_leaves=90,
        colsample_bytree=0.5,
        class_weight=weights,
        n_jobs=1,
        verbose=-1,
    )
