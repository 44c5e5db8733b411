"""What one of the user's own models gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from sleepbatch.reporting.effects.comparisons import FittedLine

ODDS_RATIO, INTERCEPT = "odds ratio", "intercept"


class ModelMethod(StrEnum):
    LINEAR = "least squares on subject means"
    MIXED = "linear mixed model"
    LOGISTIC = "logistic regression on subject means"
    CLUSTERED_LOGISTIC = "logistic regression, clustered by subject"


@dataclass(frozen=True)
class FittedEffect:
    """The fitted outcome along one variable. All others are averaged over the nights."""

    x_label: str
    y_label: str
    levels: Sequence[str]
    """The names of the positions on the x axis. Empty for a quantity."""
    lines: dict[str, FittedLine]
    """One for each level of a variable that interacts with it, or else one without a name."""
    observed: tuple[np.ndarray, np.ndarray] | None


@dataclass(frozen=True)
class ModelResult:
    formula: str
    group: str
    rows: Sequence[dict[str, Any]]
    method: ModelMethod | None = None
    """None if it could not be fitted."""
    meaning: str = ""
    """What is estimated, and against which levels."""
    headlines: Sequence[dict[str, Any]] = ()
    """The rows that answer the formula's question: its highest interactions, or else its first term."""
    effects: Sequence[FittedEffect] = ()
    warnings: Sequence[str] = ()
    features: set[str] = field(default_factory=set)
    """Which of "spline", "joint" and "separated" it has, for the methods."""
