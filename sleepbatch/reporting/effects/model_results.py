"""What one of the user's own models gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd

from sleepbatch.reporting.effects.comparisons import FittedLine
from sleepbatch.statistics.survival import ChiSquare

ODDS_RATIO, HAZARD_RATIO, INTERCEPT, ALL_TERMS = "odds ratio", "hazard ratio", "intercept", "all terms"


class ModelMethod(StrEnum):
    LINEAR = "least squares on subject means"
    MIXED = "linear mixed model"
    LOGISTIC = "logistic regression on subject means"
    CLUSTERED_LOGISTIC = "logistic regression, clustered by subject"
    COX = "Cox regression on subject means"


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
    relative_to: str = ""
    """Where the lines are 1, if they are ratios."""


@dataclass(frozen=True)
class SurvivalCurves:
    by: str
    """What divides the subjects. Empty if there is one curve for all."""
    by_level: dict[str, pd.DataFrame]


@dataclass(frozen=True)
class SurvivalResult:
    """What only a Cox model has."""

    event: str
    events: int
    time_heading: str
    proportional_hazards: Sequence[tuple[str, ChiSquare | None]]
    """The test of each term, and last that of all together."""
    curves: Sequence[SurvivalCurves]


@dataclass(frozen=True)
class ModelResult:
    formula: str
    group: str
    rows: Sequence[dict[str, Any]]
    subjects: int
    """Those who have all its values."""
    incomplete: int
    """The other analysed subjects of the group."""
    method: ModelMethod | None = None
    """None if it could not be fitted."""
    meaning: str = ""
    """What is estimated, and against which levels."""
    outcome: str = ""
    """In words. Empty if it could not be fitted."""
    headlines: Sequence[Mapping[str, Any]] = ()
    """The rows that answer the formula's question: its highest interactions, or else its first term."""
    effects: Sequence[FittedEffect] = ()
    warnings: Sequence[str] = ()
    features: set[str] = field(default_factory=set)
    """Which of "spline", "joint" and "separated" it has, for the methods."""
    survival: SurvivalResult | None = None
