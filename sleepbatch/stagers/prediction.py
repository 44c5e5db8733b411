"""The analysis in which a stager stages one night, and is compared with its scoring."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from sleepbatch.errors import InputError
from sleepbatch.job.leads import lead_roles
from sleepbatch.job.plugins import Plugins, code_behind
from sleepbatch.job.settings import Job
from sleepbatch.learning import metrics
from sleepbatch.learning.splits import tested_classes
from sleepbatch.night.analysis import Analysis, ChosenSignals, Output, keyed_elsewhere, setting
from sleepbatch.night.channels import ChannelChoice
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.stages import NO_CLASS, Grouping, from_text, on_every_epoch, stages_at, to_classes
from sleepbatch.stagers.stager import NightStager
from sleepbatch.store.predictions import NightPrediction, prediction_path, prediction_table
from sleepbatch.store.receipts import PREDICTION, Conversion, StagedNight
from sleepbatch.store.schemas import FEATURES, PREDICTIONS, QUALITY, TableSchema
from sleepbatch.store.staleness import Input, Keys, fingerprint
from sleepbatch.store.store import Store


@dataclass(frozen=True, kw_only=True)
class PredictionAnalysis(Analysis):
    name = PREDICTION
    step = "predict"
    version = 2
    tables = (PREDICTIONS,)

    classes: Grouping = setting("experiment.grouping")
    trim: int | Literal["none"] = setting("experiment.trim")
    window: int | str = setting("experiment.window")
    leads: Sequence[str]
    stager: NightStager | None = keyed_elsewhere()
    """Only `predict` knows it. Other commands take the predictions to be those of the right one."""
    plugin_code: list[str] | None = keyed_elsewhere()
    needs: Need = keyed_elsewhere()

    @classmethod
    def with_stager(cls, job: Job, plugins: Plugins, stager: NightStager | None) -> Self:
        code = code_behind(plugins, (job.experiment.model, job.experiment.companion))
        needs = Need.SCORING | (stager.needs if stager else Need.NOTHING)
        return cls.of(job, leads=lead_roles(job) or ["eeg"], stager=stager, plugin_code=code, needs=needs)

    @property
    def uses(self) -> Sequence[str]:
        return [FEATURES.name, QUALITY.name]

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        return bool(night.conversion.whole or night.conversion.channels)

    def code(self) -> list[str] | None:
        return self.plugin_code

    def further_keys(self, night: Night) -> Keys:
        if self.stager is None:
            return {}
        covariates = self.stager.covariate_inputs(night.entry.covariates)
        return {Input.MODEL: self.stager.identity, Input.COVARIATES: fingerprint(covariates)}

    def path(self, table: TableSchema, subject: str, recording: str) -> str:
        return prediction_path(recording)

    @contextmanager
    def sent_to_workers(self, store: Store) -> Iterator[Self]:
        assert self.stager is not None, "Only the predict command stages nights."
        with self.stager.sent_to_workers(store) as stager:
            yield replace(self, stager=stager)

    def compared(self, prediction: NightPrediction, conversion: Conversion) -> StagedNight:
        """The night's hypnogram, and its scores on the epochs that the model's own experiment would test."""
        hypnogram, trim = from_text(conversion.stages_to_learn([self.classes])), self.trim
        labels = tested_classes(
            hypnogram,
            prediction.epochs,
            self.classes,
            None if trim == "none" else trim,
            in_pairs=self.window == 60,
        )
        staged = StagedNight(
            classes={name: list(stages) for name, stages in self.classes.items()},
            hypnogram=StagedNight.as_text(on_every_epoch(prediction.classes, prediction.epochs, NO_CLASS)),
        )
        if (both := (labels != NO_CLASS) & (prediction.classes != NO_CLASS)).any():
            staged.confusion = metrics.confusion(
                labels[both], prediction.classes[both], len(self.classes)
            ).tolist()
            staged.confidence = metrics.confidence_counts(
                labels[both], prediction.probabilities[both]
            ).tolist()
        return staged

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        assert self.stager is not None, "Only the predict command stages nights."
        for name in self.uses:
            if (result := night.receipt.analyses.get(name)) and result.error:
                raise InputError(result.error)
        conversion, features = night.conversion, night.used.get(FEATURES.name)
        if not conversion.whole or (features and not features.rows):
            return Output()
        prediction, mismatches, variant = self.stager.stage(night, self.leads)
        # A stager takes a lost lead for wake.
        is_lost = prediction.bad_signal.lost[:, None]
        prediction = prediction._replace(probabilities=np.where(is_lost, np.nan, prediction.probabilities))
        staged = self.compared(prediction, conversion)
        staged.mismatches, staged.variant = list(mismatches), variant
        scoring = from_text(conversion.stages_to_learn([self.classes]))
        scored = to_classes(stages_at(scoring, prediction.epochs), self.classes)
        table = prediction_table(night.subject, night.recording, prediction, scored, list(self.classes))
        return Output({PREDICTIONS.name: table}, facts={"staged": staged})
