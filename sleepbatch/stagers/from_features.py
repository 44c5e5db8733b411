"""The stagers that read the job's features: from a night's features to a model's inputs, and on to stages."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sleepbatch.errors import Notice, UsageError, abbreviate
from sleepbatch.learning.context import Neighbourhood
from sleepbatch.night.night import Night
from sleepbatch.sleep.verdicts import BadSignal, Mismatch
from sleepbatch.stagers.stager import NightStager, Staged, hours_of, marks_of_leads
from sleepbatch.store.model import ModelCard
from sleepbatch.store.predictions import NightPrediction
from sleepbatch.store.schemas import FEATURES

_MOST_ODD_FEATURES = 0.05
# An epoch is unusual if a quarter of the EEG's features are out of range, in it and in nine tenths of the
# epochs within 10 minutes of it. A single such epoch is normal, as during a movement.
_ODD_IN_AN_EPOCH, _ODD_NEIGHBOURS, _NEIGHBOURS = 0.25, 0.9, 20


@dataclass(frozen=True)
class ModelInputs:
    """One night's features, as a model with this card takes them."""

    card: ModelCard
    night: Night
    all_leads: Sequence[str]
    covariates: Sequence[float]

    @cached_property
    def epochs(self) -> np.ndarray:
        return self.night.conversion.whole_epochs

    @property
    def _leads(self) -> list[str]:
        """The main lead, and the further ones that the night has."""
        return [self.all_leads[0], *(lead for lead in self.all_leads[1:] if lead in self.night.bad_signal)]

    def _columns_of(self, role: str) -> np.ndarray:
        return np.flatnonzero([name.startswith(f"{role}_") for name in self.card.columns])

    @cached_property
    def _needed_columns(self) -> np.ndarray:
        """An epoch is staged only if one of these has a value. A table's columns may not name their role."""
        main = self._columns_of(self.all_leads[0])
        return main if len(main) else np.arange(len(self.card.columns))

    def _read(self, columns: Sequence[str]) -> np.ndarray:
        table = self.night.table_of(FEATURES.name, FEATURES)
        present, empty = set(table.column_names), np.full(len(table), np.nan, "f4")
        # An imported table may lack the columns of a channel that the model can do without.
        if absent := [
            name for name in columns if name not in present and name not in self.card.optional_columns
        ]:
            raise UsageError(f"The model needs columns that the source does not give: {abbreviate(absent)}.")
        return np.column_stack([table[name].to_numpy() if name in present else empty for name in columns])

    @cached_property
    def by_lead(self) -> list[np.ndarray]:
        """The model's rows for each lead. A flat channel has no features, and a lost lead upsets no scale."""
        main_role, columns = self.all_leads[0], self.card.columns
        main, features = self._columns_of(main_role), self._read(columns)
        inputs = []
        for lead in self._leads:
            x = np.hstack([features, np.tile(self.covariates, (len(features), 1))], dtype="f4")
            if lead != main_role:
                x[:, main] = self._read([lead + columns[index].removeprefix(main_role) for index in main])
            for role, flags in self.night.bad_signal.items():
                if role == lead:
                    x[np.ix_(flags.lost, main)] = np.nan
                elif role not in self.all_leads:
                    x[np.ix_(flags.flat, self._columns_of(role))] = np.nan
            inputs.append(x)
        return inputs

    def _out_of_range(self, x: np.ndarray) -> np.ndarray:
        low, high = np.array(self.card.usual_range).T
        return (x[:, : len(low)] < low) | (x[:, : len(low)] > high)

    def _unusual(self, x: np.ndarray) -> np.ndarray:
        is_odd = self._out_of_range(x)[:, self._needed_columns].mean(axis=1) > _ODD_IN_AN_EPOCH
        weights, near = dict.fromkeys(range(-_NEIGHBOURS, _NEIGHBOURS + 1), 1.0), Neighbourhood(self.epochs)
        is_core = near.weighted_mean(is_odd[:, None].astype("f4"), weights) >= _ODD_NEIGHBOURS
        return is_odd & (near.weighted_mean(is_core.astype("f4"), weights)[:, 0] > 0)

    def prediction(self, probabilities: Sequence[np.ndarray]) -> NightPrediction:
        """Average the leads."""
        bad_signal, is_used = marks_of_leads(
            [self.night.bad_signal.get(lead, BadSignal.none(len(self.epochs))) for lead in self._leads],
            [np.isfinite(x[:, self._needed_columns]).any(axis=1) for x in self.by_lead],
        )
        total = np.where(is_used[:, :, None], probabilities, 0).sum(axis=0)
        mean = total / np.where(is_used.any(axis=0), is_used.sum(axis=0), np.nan)[:, None]
        unusual = np.array([self._unusual(x) for x in self.by_lead])
        return NightPrediction(self.epochs, mean.astype("f4"), bad_signal, (unusual & is_used).any(axis=0))

    def mismatches(self) -> list[Mismatch]:
        """Say whether many features are missing, or are outside their usual range for most of the night."""
        card, found = self.card, set()
        usually_present = np.array(card.usually_present or [False] * len(card.columns))
        for x in self.by_lead:
            epochs_with_value = np.isfinite(x[:, : len(card.columns)]).sum(axis=0)
            is_out_of_range = self._out_of_range(x).sum(axis=0) > 0.5 * epochs_with_value
            is_missing = usually_present & (epochs_with_value == 0)
            if (is_out_of_range | is_missing).mean() > _MOST_ODD_FEATURES:
                found.add(
                    Mismatch.FEATURES if is_out_of_range.sum() >= is_missing.sum() else Mismatch.CHANNELS
                )
        return sorted(found)


class FeatureStager(NightStager):
    @abstractmethod
    def probabilities(self, epochs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Epochs × classes for one lead. `x` holds the card's columns, and then `covariate_inputs`."""

    @abstractmethod
    def usual_hours(self) -> tuple[float, float] | None:
        """The shortest and the longest recording that it can be trusted on. None if that is not known."""

    @abstractmethod
    def remedy_for_length(self) -> str: ...

    def variant(self, x: np.ndarray) -> str | None:
        return None

    def stage(self, night: Night, leads: Sequence[str]) -> Staged:
        from threadpoolctl import threadpool_limits

        inputs = ModelInputs(self.card, night, leads, self.covariate_inputs(night.entry.covariates))
        usual = self.usual_hours()  # This loads the model's libraries, which the limit must know of.
        with threadpool_limits(1):
            probabilities = [self.probabilities(inputs.epochs, x) for x in inputs.by_lead]
        mismatches = inputs.mismatches()
        if usual and not usual[0] <= hours_of(night.conversion) <= usual[1]:
            mismatches.append(Mismatch.LENGTH)
        return Staged(inputs.prediction(probabilities), mismatches, self.variant(inputs.by_lead[0]))

    def length_warnings(self, hours: Mapping[str, float]) -> list[Notice]:
        usual = self.usual_hours()
        if usual is None:
            text = (
                "This model depends on the length of a recording, but does not say which lengths it was "
                "trained on. Use it only on recordings like those, or train it again."
            )
        elif hours:
            named = abbreviate(f"{name} ({length:.1f} h)" for name, length in hours.items())
            lengths = f"{usual[0]:.1f} to {usual[1]:.1f} h" if usual[0] else f"up to {usual[1]:.1f} h"
            text = (
                f"The length of {named} is unlike that of the model's training recordings, so the predicted "
                f"stages may be wrong. The model suits recordings of {lengths}. {self.remedy_for_length()}."
            )
        else:
            return []
        return [Notice("unusual_length", text)]
