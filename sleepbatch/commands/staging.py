"""Stage one night in this process. It gets the same features and stages as from `predict`."""

import warnings
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

import pandas as pd
from numpy.typing import ArrayLike

from sleepbatch.analyses.registry import role_analyses
from sleepbatch.analyses.roles import FeaturePlan, RolePlan, all_slots
from sleepbatch.errors import InputError, UsageError
from sleepbatch.job.leads import lead_roles
from sleepbatch.job.plugins import read_plugins
from sleepbatch.job.settings import Channel
from sleepbatch.night.data import NightData
from sleepbatch.night.night import Need, Night, NightMemory
from sleepbatch.night.planning import JobAnalyses
from sleepbatch.night.samples import ArrayNight
from sleepbatch.night.task import analysed_in_memory
from sleepbatch.parameters import PathOrUrl
from sleepbatch.pipeline.setup import job_for_model, refuse_fixed_settings, stager_at
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.verdicts import MISMATCH_IN_WORDS
from sleepbatch.sources.entry import Entry
from sleepbatch.stagers.prediction import PredictionAnalysis
from sleepbatch.stagers.stager import Covariates
from sleepbatch.store.epochs import SampleReader
from sleepbatch.store.predictions import prediction_in, prediction_path
from sleepbatch.store.receipts import Conversion, Receipt


def _covariates(age: float | None, sex: str | None) -> Covariates:
    given: dict[str, float | str] = {} if age is None else {"age": float(age)}
    if sex is not None:
        spellings = {"f": "female", "female": "female", "m": "male", "male": "male"}
        if str(sex).lower() not in spellings:
            raise UsageError(f'sex is "{sex}". Give "female" or "male", or leave it out.')
        given["sex"] = spellings[sex.lower()]
    return given


class LoadedModel:
    def __init__(self, place: PathOrUrl, job: PathOrUrl | None, settings: Mapping[str, object]) -> None:
        refuse_fixed_settings(settings)
        self.stager = stager_at(place, job, settings)
        if self.stager.card.imported_features:
            raise UsageError(
                f"{self.stager.name} was trained on a table of features, so it cannot stage signals. "
                "Use sleepbatch predict with such a table."
            )
        self.job = job_for_model(self.stager.card, job, settings)
        self.roles = {role: self.job.channels[role] for role in self.job.roles}
        self._plugins = read_plugins(self.job)
        self.stager.check(self.job)
        self.stager.load()
        for notice in self.stager.warnings():
            warnings.warn(notice.text, stacklevel=4)

    def stage_night(self, night: Night, age: float | None, sex: str | None) -> pd.DataFrame:
        conversion = night.conversion
        if not (conversion.channels and conversion.whole):
            raise UsageError(f"{night.recording} has no whole epoch of signal, so it cannot be staged.")
        channels = [
            channel._replace(unit=night.units.get(channel.label, channel.unit))
            for channel in conversion.channels
        ]
        entry = replace(night.entry, covariates={**night.entry.covariates, **_covariates(age, sex)})
        conversion = conversion.model_copy(update={"channels": channels})
        with closing(night.samples) as samples:
            return self._stage(entry, conversion, samples, self.roles, night.units)

    def stage_arrays(
        self,
        signals: Mapping[str, ArrayLike] | ArrayLike,
        rate: float | Mapping[str, float] | None,
        age: float | None,
        sex: str | None,
    ) -> pd.DataFrame:
        arrays = signals if isinstance(signals, Mapping) else {lead_roles(self.job)[0]: signals}
        night = ArrayNight(arrays, rate if isinstance(rate, Mapping) else dict.fromkeys(arrays, rate))
        # A model may remember a unit that corrected its training files. Arrays are always in µV.
        roles = {
            role: wanted.model_copy(update={"unit": None, "prefer": [role, *wanted.prefer]})
            for role, wanted in self.roles.items()
        }
        entry = Entry("The night", "The night", covariates=dict(_covariates(age, sex)))
        return self._stage(entry, night.conversion, night, roles, {})

    def _stage(
        self,
        entry: Entry,
        conversion: Conversion,
        samples: SampleReader,
        roles: dict[str, Channel],
        units: Mapping[str, str],
    ) -> pd.DataFrame:
        plan = FeaturePlan(RolePlan(roles), all_slots(self.job))
        receipt = Receipt(recording=entry.recording, subject=entry.subject, conversion=conversion)
        memory = NightMemory(samples, checks_signals=True)
        night = NightData(entry, receipt, units=units, memory=memory)
        prediction_analysis = PredictionAnalysis.with_stager(self.job, self._plugins, self.stager)
        analyses = JobAnalyses([*role_analyses(self.job, plan, self._plugins), prediction_analysis])
        try:
            choice = analyses.members[0].choose(entry.original_recording, night.montage)
        except InputError as error:
            cause = str(error).partition(" Choose one with")[0]
            raise UsageError(
                f"{cause} Name the arrays {', '.join(roles)}, or choose a channel in load_model with "
                'settings={"channels.ROLE": "LABEL"}.'
            ) from None
        receipt = analysed_in_memory(night, analyses).receipt
        if receipt.staged is None:
            raise UsageError(
                f"{entry.original_recording} has none of the model's channels: {', '.join(roles)}."
            )

        notes = [notice.text for result in receipt.analyses.values() for notice in result.warnings]
        notes += [
            f"{entry.original_recording}: the stages may be wrong ({MISMATCH_IN_WORDS[mismatch]})."
            for mismatch in receipt.staged.mismatches
        ]
        used = {label for labels in choice.labels.values() for label in labels}
        unused = [channel.label for channel in conversion.channels if channel.label not in used]
        if unused and isinstance(samples, ArrayNight) and Need.WHOLE_NIGHT not in self.stager.needs:
            notes.append(
                f"The model does not use the array {', '.join(unused)}. It takes {', '.join(roles)}."
            )
        for text in dict.fromkeys(notes):
            warnings.warn(text, stacklevel=4)

        classes = list(self.stager.card.classes)
        prediction = prediction_in(memory.tables[prediction_path(entry.recording)], classes)
        columns = {
            "epoch": prediction.epochs,
            "onset_s": conversion.offset_s + EPOCH_S * prediction.epochs,
            "stage": prediction.labels(classes),
            "confidence": prediction.confidence,
            "quality": prediction.quality_in_words(),
        }
        return pd.DataFrame(
            columns | {f"p_{name}": p for name, p in zip(classes, prediction.probabilities.T, strict=True)}
        )
