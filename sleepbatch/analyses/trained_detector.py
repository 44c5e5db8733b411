"""A detector that sleepbatch has trained and saved."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.analyses.detectors import Detector, Found
from sleepbatch.analyses.step_features import step_columns, step_features
from sleepbatch.errors import Notice, counted
from sleepbatch.job.plugins import Plugins
from sleepbatch.job.settings import Channel, Job
from sleepbatch.learning.events import counted as touching
from sleepbatch.learning.events import runs_of
from sleepbatch.night.analysis import ChosenSignals, for_choice, keyed_elsewhere
from sleepbatch.night.channels import ChannelChoice, Montage
from sleepbatch.night.night import Night
from sleepbatch.sleep.event_verdicts import Doubt
from sleepbatch.sleep.sought_events import SoughtEvents
from sleepbatch.sleep.stages import is_sleep, stages_at
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sleep.verdicts import Trust
from sleepbatch.sources.channels import pick_channels
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.model import SavedModel, loaded_model
from sleepbatch.text import listed

if TYPE_CHECKING:
    from sleepbatch.learning.event_model import EventModel, NightDetections
    from sleepbatch.learning.step_layout import SensedNight

_LEAST_F1 = {Trust.UNRELIABLE: 0.4, Trust.REVIEW: 0.6}


@dataclass(frozen=True)
class TrainedDetector(Detector):
    name: str = field()
    identity: str
    roles: dict[str, Channel] = for_choice()
    saved: SavedModel = keyed_elsewhere()
    plugins: Plugins = keyed_elsewhere()

    @classmethod
    def applying(cls, saved: SavedModel, job: Job, plugins: Plugins, number: int) -> TrainedDetector:
        """The job may name other channels for the model's roles. A night may lack any of them."""
        roles = {}
        for role, usual in saved.card.trained_job.channels.items():
            given = job.channels.get(role, usual)
            is_named = bool(given.prefer or not given.required) and not given.fallback
            names = {"prefer": given.prefer, "fallback": False} if is_named and given != usual else {}
            roles[role] = usual.model_copy(update={**names, "unit": given.unit, "required": False})
        return cls(f"detector{number if number > 1 else ''}", saved.card.identity, roles, saved, plugins)

    @cached_property
    def _sought(self) -> SoughtEvents:
        return SoughtEvents(self.saved.card.trained_job.experiment.detect)

    @property
    def credit(self) -> str:
        card = self.saved.card
        signals = " with synthetic signals" if card.synthetic else ""
        return f"a model that was trained on the events of {counted(len(card.subjects), 'subject')}{signals}"

    def bases(self, receipts: Iterable[BriefReceipt]) -> list[Basis]:
        return [self._sought.kind.basis] if self._sought.kind.basis else []

    def choose(self, recording: str, montage: Montage) -> ChannelChoice:
        if picks := pick_channels(recording, montage, self.roles):
            return ChannelChoice(picks)
        text = (
            f"It has no channel for the detector's {listed(list(self.roles), 'or')}, so it is not searched. "
            f"To name one, add --set channels.{next(iter(self.roles))}=NAME."
        )
        return ChannelChoice(warnings=[Notice("no_channel_for_detector", text)] if montage else [])

    def _model(self) -> EventModel:
        from sleepbatch.learning.saving import load_event_model

        return loaded_model(self.saved, self.plugins, load_event_model)

    def _why_no_index(self, model: EventModel, night: SensedNight, found: NightDetections) -> str:
        if not night.sensors:
            return "none of the detector's sensors has a signal"
        if model.layout.by_epoch:
            return "the detector has learned from marked epochs, and not from single events"
        if not self._sought.gives_index:
            return f"the detector finds only {listed(self._sought.names)}"
        if found.f1 is None:
            return f"the detector could not be tested with {listed(night.roles)}"
        return ""

    def _doubts(self, model: EventModel, night: SensedNight, found: NightDetections) -> list[Doubt]:
        if reason := self._why_no_index(model, night, found):
            return [Doubt(Trust.UNRELIABLE, reason)]
        reason = f"in training, the detector reached an F1 of only {found.f1:.2f} with {listed(night.roles)}"
        return [Doubt(trust, reason) for trust, least in _LEAST_F1.items() if (found.f1 or 0) < least][:1]

    def find(self, night: Night, signals: ChosenSignals) -> Found:
        model, conversion, hypnogram = self._model(), night.conversion, night.staging.in_use
        layout, position = (
            model.layout,
            {name: index for index, name in enumerate(step_columns(model.layout.kinds))},
        )
        x = step_features(signals, layout.kinds, conversion.epoch_count, layout.step_s)
        sensed = layout.night(x[:, [position[name] for name in layout.columns]])
        is_in_sleep = hypnogram is not None and self._sought.kind.basis is not None
        found = model.detect(sensed, has_stages=is_in_sleep)
        is_kept = np.ones(len(found.events), bool)
        if hypnogram and is_in_sleep:  # It has learned what the scorers marked in sleep.
            epochs = np.arange(len(x)) // layout.steps_per_epoch
            is_kept = touching(found.events, is_sleep(stages_at(hypnogram.stages, epochs)))
        unused = [signals[role].pick.name for role in signals if role not in sensed.roles]
        return Found(
            conversion.offset_s + layout.step_s * found.events[is_kept],
            found.names[is_kept],
            analysed=conversion.offset_s + layout.step_s * runs_of(sensed.is_analysed),
            doubts=self._doubts(model, sensed, found),
            remarks=[f"the detector did without {listed(unused)}, which had too little signal"]
            if unused
            else [],
            kinds=self.bases(()),
            labels=list(
                {layout.kinds[role]: signals[role].pick.labels[0] for role in sensed.roles[::-1]}.values()
            ),
        )
