"""The receipts of learning an outcome of people. With one row for each person, they hold all the results."""

from typing import NamedTuple

from pydantic import Field

from sleepbatch.store.staleness import Record, Work

APPLIED = "_applied"
"""The name of a saved model's result. No experiment can have it."""


class Metric(NamedTuple):
    value: float
    low: float
    high: float
    chance: float
    p: float


class Person(Record):
    subject: str
    observed: float | None
    """The index of the class, or the quantity."""
    predicted: float | None
    probabilities: list[float] = Field(default_factory=list)
    fold: int | None = None
    remark: str | None = None
    """Why the person has no prediction, or is not in the scores."""


class PeopleResult(Work):
    """The held-out predictions of one experiment, or those of a saved model, with their scores."""

    name: str
    outcome: str
    """The heading in the subject table."""
    classes: list[str] = Field(default_factory=list)
    """Empty for a quantity."""
    columns: list[str] = Field(default_factory=list)
    people: list[Person] = Field(default_factory=list)
    metrics: dict[str, Metric] = Field(default_factory=dict)
    """The main one comes first."""
    training_subjects: float | None = None
    """The mean number of people in a fit."""
    baseline_columns: list[str] = Field(default_factory=list)
    baseline: dict[str, Metric] = Field(default_factory=dict)
    """What those of age and sex reach alone."""
    chance_bits: float | None = None
    """The information gain that the best column exceeds with only 5% of shuffled outcomes."""
    method: str = ""
    notes: list[str] = Field(default_factory=list)
    """Who and what was used, in sentences for the methods."""
    synthetic_model: bool = False

    @property
    def scored(self) -> list[Person]:
        return [person for person in self.people if person.remark is None]

    @property
    def title(self) -> str:
        return "saved model" if self.name == APPLIED else self.name
