"""The pretrained models of the installed yasa package (Vallat and Walker 2021), on our kernels' features."""

from __future__ import annotations

import io
import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Self

import numpy as np

from sleepbatch.job.loading import load_job
from sleepbatch.job.settings import AsInYasa
from sleepbatch.learning.context import Neighbourhood
from sleepbatch.night.night import Night
from sleepbatch.sleep.verdicts import Mismatch
from sleepbatch.stagers.from_features import FeatureStager
from sleepbatch.stagers.packages import ModelPackage
from sleepbatch.stagers.stager import CENTRAL_EEG_FIRST, Covariates, Staged, card_of

if TYPE_CHECKING:
    from lightgbm import Booster

YASA = "yasa"
_CREDIT = (
    "Stages were predicted by the pretrained models of YASA, which its authors trained on nights from the "
    "National Sleep Research Resource. Please cite: Vallat R, Walker MP (2021). An open-source, "
    "high-performance tool for automated sleep staging. eLife 10:e70092. doi:10.7554/eLife.70092."
)
_LOWEST_RATE = 80
"""YASA itself refuses a signal that is not sampled faster than this."""
_PACKAGE = ModelPackage(YASA, ["0.6.5", "0.7.0", "0.8.0", "0.8.1"])
_CHECKSUMS = {
    "eeg": "330c1afdc86396e0b6d9f1294d4c4796beb5f7e7cd38be424c10feae98867e31",
    "eeg+demo": "686fd99ad834d657833d7d7c2b3256f9689c023cf13aee16381b2b2cd6f0e86b",
    "eeg+emg": "9771995bcf7d1c90456986fbf9f991a5b5e8fe68cf0a8c410ec38ad3615a3c78",
    "eeg+emg+demo": "035191c5ffbb84ef9f4b09864bf54f01bd302a94188c34a9d6535460e74f4b49",
    "eeg+eog": "86d726a3e6aa6195197ffbc9765f5e194c74358295ef331998c21f8badcebcc3",
    "eeg+eog+demo": "e4762d95dddce707ee8da922dbc505dea4be6a5a5070cbc9a06e0a88f2fc2b43",
    "eeg+eog+emg": "3d27d440c94c61d8013c81c91693ad88810af2ddae85b62f4bc797f6e2464beb",
    "eeg+eog+emg+demo": "d915de033ecbce0833600151d73a5b271b8f305d63bbc774400ee64bdb9df8ff",
}
# The models do not say what their training data was like. These ranges of the EEG's and the EOG's features
# are rounded outwards from the 2nd and the 98th percentile of the values at which their trees split.
_USUAL_RANGES = {
    "std": (1.9, 270),
    "iqr": (2.9, 230),
    "total_power": (3, 53_000),
    "kurtosis": (-1.2, 29),
    "zero_crossings": (30, 950),
    "hjorth_mobility": (0.05, 0.9),
    "hjorth_complexity": (1.5, 18),
    "permutation_entropy": (0.75, 0.97),
    "higuchi": (1.1, 1.92),
    "theta": (0.008, 0.37),
    "alpha": (0.003, 0.33),
    "sigma": (0.001, 0.23),
    "beta": (0.001, 0.49),
}
_USUAL_EMG_RANGES = {"std": (0.1, 1000), "iqr": (0.08, 1100), "total_power": (0.003, 440_000)}
"""The full range of the splits, because the EMG's amplitude differs widely between laboratories."""
_YASA_NAMES = {
    "skewness": "skew",
    "kurtosis": "kurt",
    "zero_crossings": "nzc",
    "hjorth_mobility": "hmob",
    "hjorth_complexity": "hcomp",
    "total_power": "abspow",
    "permutation_entropy": "perm",
    "slow_delta": "sdelta",
    "fast_delta": "fdelta",
    "delta_theta": "dt",
    "delta_sigma": "ds",
    "delta_beta": "db",
    "alpha_theta": "at",
}
# The models give N1, N2, N3, R, W. These are the places of W, N1, N2, N3, R among them.
_CLASS_ORDER = [4, 0, 1, 2, 3]
_OLDEST_AGE = 120


def _verified_content(name: str) -> bytes:
    return _PACKAGE.content(f"classifiers/clf_{name}_lgb_0.5.0.joblib", _CHECKSUMS[name])


@cache
def load_booster(name: str) -> Booster:
    import joblib
    from sklearn.exceptions import InconsistentVersionWarning

    content = _verified_content(name)
    with warnings.catch_warnings():
        # The warning is about the pickle's label encoder, which is not used.
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        return joblib.load(io.BytesIO(content)).booster_


def _yasa_name(column: str) -> str:
    role, _, feature = column.partition("_")
    return f"{role}_{_YASA_NAMES.get(feature, feature)}"


def age_and_sex(covariates: Covariates) -> list[float]:
    """The age in years, and 1 for a man or 0 for a woman. NaN is unknown."""
    age, sex = covariates.get("age"), str(covariates.get("sex"))
    return [age if isinstance(age, int | float) else np.nan, {"male": 1, "female": 0}.get(sex, np.nan)]


def model_names(columns: Sequence[str], x: np.ndarray) -> np.ndarray:
    """Name the model for each epoch, such as "eeg+eog+demo". `x` ends with the columns of age and sex.

    A channel that is absent or flat in an epoch has no features there, so a model without it is chosen.
    """
    features, age, is_male = x[:, :-2], x[:, -2], x[:, -1]
    has_part = {
        role: np.isfinite(features[:, [column.startswith(f"{role}_") for column in columns]]).any(axis=1)
        for role in ("eog", "emg")
    }
    has_part["demo"] = (age > 0) & (age < _OLDEST_AGE) & np.isfinite(is_male)
    names = np.full(len(x), "eeg", object)
    for part, is_there in has_part.items():
        names[is_there] += f"+{part}"
    return names


@dataclass(frozen=True)
class YasaStager(FeatureStager):
    credit = _CREDIT

    @classmethod
    def installed(cls) -> Self:
        """Raise UsageError if the models cannot be used."""
        _, version = _PACKAGE.installed()
        for name in _CHECKSUMS:
            _verified_content(name)
        job = load_job(None, {"name": YASA, "features": YASA})
        ranges: dict[str, tuple[float, float]] = {}
        for group in job.features:
            group.steps, (role,) = [AsInYasa(type="yasa")], group.channels
            known = _USUAL_EMG_RANGES if role == "emg" else _USUAL_RANGES
            ranges |= {f"{role}_{name}": known.get(name, (-math.inf, math.inf)) for name in group.compute}
        job.channels = {role: job.channels[role] for role in job.roles}
        job.channels["eeg"] = job.channels["eeg"].model_copy(update={"prefer": CENTRAL_EEG_FIRST})
        facts = {"columns": list(ranges), "usual_range": list(ranges.values()), "versions": {YASA: version}}
        return cls(card_of(job, {"pretrained": YASA}).model_copy(update=facts | {"checksums": _CHECKSUMS}))

    @property
    def name(self) -> str:
        return f"The model {YASA}"

    def origin(self) -> str:
        return f"the pretrained models of YASA {self.card.versions[YASA]}"

    def covariate_inputs(self, covariates: Covariates) -> list[float]:
        return age_and_sex(covariates)

    def probabilities(self, epochs: np.ndarray, x: np.ndarray) -> np.ndarray:
        from sleepbatch.learning.context import yasa_context

        columns = self.card.columns
        # YASA counts time from the first sample, and takes the age in whole years.
        design = np.hstack([yasa_context(Neighbourhood(epochs - epochs[0]), x[:, :-2]), np.floor(x[:, -2:])])
        names = [_yasa_name(column) + end for end in ("", "_c7min_norm", "_p2min_norm") for column in columns]
        names += ["time_hour", "time_norm", "age", "male"]
        chosen, probabilities = model_names(columns, x), np.empty((len(x), len(_CLASS_ORDER)))
        for name in set(chosen):
            booster, rows = load_booster(name), chosen == name
            inputs = design[np.ix_(rows, [names.index(feature) for feature in booster.feature_name()])]
            probabilities[rows] = np.asarray(booster.predict(inputs, num_threads=1))[:, _CLASS_ORDER]
        return (probabilities / probabilities.sum(axis=1, keepdims=True)).astype("f4")

    def variant(self, x: np.ndarray) -> str | None:
        return Counter(model_names(self.card.columns, x)).most_common(1)[0][0]

    def usual_hours(self) -> tuple[float, float]:
        """The models were trained on whole nights, and use the time since the start."""
        return 4, 14

    def remedy_for_length(self) -> str:
        return "A model that you train yourself suits any length"

    def stage(self, night: Night, leads: Sequence[str]) -> Staged:
        staged, labels = super().stage(night, leads), night.receipt.channels_used[leads[0]]
        if (
            min(channel.rate for channel in night.conversion.channels if channel.label in labels)
            <= _LOWEST_RATE
        ):
            return staged._replace(mismatches=[*staged.mismatches, Mismatch.RATE])
        return staged
