"""The analysis that gives the mean EEG spectrum of each scored stage, for the report."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from sleepbatch.job.settings import Job
from sleepbatch.nightly.analysis import AnalysisOutput, NightlyAnalysis, StoredNight
from sleepbatch.nightly.plan import FeaturePlan
from sleepbatch.sleep.stages import GROUPINGS, stages_at, to_classes
from sleepbatch.store.schemas import SPECTRA
from sleepbatch.store.spectra import spectra_table
from sleepbatch.store.staleness import Input, Keys, fingerprint
from sleepbatch.version import KERNELS

if TYPE_CHECKING:
    from sleepbatch.nightly.signals import Block, RoleSignal

_WORKING_RATE = 100
_SLOWEST_RATE = 64
_MOST_EPOCHS_OF_A_STAGE = 64
# Welch's bins are 0.2 Hz apart, so these are the frequencies of SPECTRUM_HZ.
_BINS = slice(2, 151, 2)

PowerByStage = dict[str, np.ndarray]
"""For each stage, an array of epochs × frequencies."""


class SpectrumAnalysis(NightlyAnalysis[PowerByStage]):
    name = "spectra"
    tables = (SPECTRA,)

    @classmethod
    def for_job(cls, job: Job, plan: FeaturePlan) -> Self | None:
        return None if job.events else cls()

    def keys(self) -> Keys:
        return {Input.KERNELS: fingerprint(KERNELS)}

    def reads(self, night: StoredNight, role: RoleSignal) -> bool:
        return role is night.roles[0] and role.wanted.kind == "eeg" and role.pick.rate >= _SLOWEST_RATE

    def compute(self, night: StoredNight, block: Block) -> PowerByStage:
        from sleepbatch.kernels import spectral
        from sleepbatch.kernels.windows import Windows

        classes = to_classes(stages_at(night.conversion.hypnogram, block.epochs), GROUPINGS["aasm"])
        power = {}
        for index, stage in enumerate(GROUPINGS["aasm"]):
            rows = np.flatnonzero((classes == index) & ~block.flat & ~block.clipped)
            if len(rows):
                even_sample = rows[:: math.ceil(len(rows) / _MOST_EPOCHS_OF_A_STAGE)]
                windows = Windows(block.at(_WORKING_RATE)[even_sample], _WORKING_RATE)
                power[stage] = spectral.welch(windows)[:, _BINS]
        return power

    def combine(self, night: StoredNight, parts: Mapping[str, Sequence[PowerByStage]]) -> AnalysisOutput:
        blocks = [power for own in parts.values() for power in own]
        spectra = {}
        for stage in GROUPINGS["aasm"]:
            if found := [power[stage] for power in blocks if stage in power]:
                spectra[stage] = 10 * np.log10(np.maximum(np.vstack(found), 1e-30)).mean(axis=0)
        return AnalysisOutput({SPECTRA.name: spectra_table(spectra)} if spectra else {})
