"""The protocol of a stager: a night in, and the probabilities of its stages out."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from sleepbatch.errors import Notice
from sleepbatch.job.settings import Experiment, Job
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.verdicts import BadSignal, Mismatch
from sleepbatch.store.model import ModelCard
from sleepbatch.store.predictions import NightPrediction
from sleepbatch.store.receipts import Conversion
from sleepbatch.store.store import Store
from sleepbatch.version import KERNELS

Covariates = Mapping[str, float | str]
CENTRAL_EEG_FIRST = ["C4-M1", "C3-M2", "C4-M2", "C3-M1", "Cz-M1", "Cz-M2", "Fpz-Cz", "EEG"]
"""For the pretrained models. No frontal lead is named, so the fallback takes it last."""


class Staged(NamedTuple):
    prediction: NightPrediction
    mismatches: Sequence[Mismatch] = ()
    """How the night differs from those that the stager was made for."""
    variant: str | None = None
    """The one of the stager's models that staged most of the epochs, if it has several."""


@dataclass(frozen=True)
class NightStager(ABC):
    card: ModelCard
    """Its classes, and the channels and features that the job must give it."""

    needs: ClassVar[Need] = Need.NOTHING
    credit: ClassVar[str | None] = None
    """The citation of a pretrained model."""
    combination: ClassVar[str | None] = None
    """A sentence on how it combines channels, unless it just averages the probabilities of the leads."""

    @property
    @abstractmethod
    def name(self) -> str:
        """As the subject of a sentence, such as "The model yasa"."""

    @abstractmethod
    def origin(self) -> str:
        """Words that follow "Each epoch was staged by"."""

    @abstractmethod
    def stage(self, night: Night, leads: Sequence[str]) -> Staged:
        """`leads` are the roles of the main EEG and of its further leads. It must not read the scoring.

        The results of the analyses "features" and "quality" are in `night.used`, as far as the job has them.
        """

    @cached_property
    def identity(self) -> str:
        return self.card.identity

    @cached_property
    def settings(self) -> Experiment:
        return Experiment.model_validate(self.card.job["experiment"])

    def covariate_inputs(self, covariates: Covariates) -> list[float]:
        """What it reads of the subject table."""
        return []

    def check(self, job: Job) -> None:  # noqa: B027
        """Raise an error before any work starts, if it is damaged or cannot follow the job."""

    def load(self) -> object:
        """Load what it needs into this process, and raise an error if that fails."""
        return None

    def warnings(self) -> list[Notice]:
        """What a user should know before they rely on it."""
        return []

    def length_warnings(self, hours: Mapping[str, float]) -> list[Notice]:
        """`hours` has the length of each recording that it has found too short or too long."""
        return []

    @contextmanager
    def sent_to_workers(self, store: Store) -> Iterator[Self]:
        """The stager as each task carries it. Anything large goes through the store, once."""
        yield self


def card_of(job: Job, identity: Mapping[str, str]) -> ModelCard:
    """Describe a stager that sleepbatch has not trained. `job` gives its channels, features and classes."""
    return ModelCard(
        keys={},
        experiment=job.name,
        job=job.model_dump(mode="json", exclude={"cluster", "store", "source"}),
        imported_features=False,
        columns=[],
        classes={name: list(stages) for name, stages in job.experiment.grouping.items()},
        scores={},
        synthetic=False,
        versions={},
        kernels=KERNELS,
        subjects=[],
        identities=[],
        usual_range=[],
        stager=dict(identity),
    )


def hours_of(conversion: Conversion) -> float:
    return conversion.epoch_count * EPOCH_S / 3600


def marks_of_leads(
    marks: Sequence[BadSignal], is_staged: Sequence[np.ndarray]
) -> tuple[BadSignal, np.ndarray]:
    """Return the marks of several leads together, and which leads count, as leads × epochs.

    In each epoch, a lead with a bad signal counts only if there is no better one.
    """
    is_clean = np.array(is_staged) & ~np.array([flags.any for flags in marks])
    counts = np.where(is_clean.any(axis=0), is_clean, is_staged)
    flat, clipped, noisy = np.stack(marks, axis=1)
    shown = counts | (~counts.any(axis=0) & ~flat)
    return BadSignal(flat.all(axis=0), (clipped & shown).any(axis=0), (noisy & shown).any(axis=0)), counts
