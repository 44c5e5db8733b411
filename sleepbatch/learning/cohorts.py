"""What the table of nights hands to the learning of an outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sleepbatch.errors import Notice
from sleepbatch.learning.people import People

MOST_MISSING = 0.25
"""The share of people who may lack a measure, and of measures that a person may lack."""


@dataclass(frozen=True)
class TrainingCohort:
    outcome: str
    """The heading in the subject table."""
    people: People
    baseline: People | None
    """The same people, with only their age and sex."""
    covariates: Sequence[str]
    """The columns that come from the subject table."""
    left_out: Mapping[str, str]
    """The reason, for each subject."""
    origins: Mapping[str, Sequence[str]]
    """Who staged the nights, who found their events, and which channels were measured."""
    notes: Sequence[str]
    warnings: Sequence[Notice]


@dataclass(frozen=True)
class NewCohort:
    """The people to whom a saved model is applied."""

    subjects: Sequence[str]
    x: np.ndarray
    """The model's columns. NaN is missing."""
    observed: np.ndarray
    """NaN for a person without an outcome that the model knows."""
    origins: Mapping[str, Sequence[str]]
    warnings: Sequence[Notice]
