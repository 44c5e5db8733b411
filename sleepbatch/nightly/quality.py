"""The analysis that marks flat, clipped and noisy epochs in each channel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pyarrow as pa

from sleepbatch.job.settings import Job
from sleepbatch.nightly.analysis import AnalysisOutput, NightlyAnalysis, StoredNight
from sleepbatch.nightly.plan import FeaturePlan
from sleepbatch.store.schemas import QUALITY
from sleepbatch.store.staleness import Input, Keys, fingerprint
from sleepbatch.version import KERNELS

if TYPE_CHECKING:
    from sleepbatch.nightly.signals import Block

USABLE_SHARE = "usable_share"
"""The figure that gives the share of epochs in which no channel is flat, clipped or noisy."""


class BlockQuality(NamedTuple):
    flat: np.ndarray
    clipped: np.ndarray
    spread: np.ndarray


class QualityAnalysis(NightlyAnalysis[BlockQuality]):
    name = "quality"
    tables = (QUALITY,)

    @classmethod
    def for_job(cls, job: Job, plan: FeaturePlan) -> Self | None:
        return None if job.events else cls()

    def keys(self) -> Keys:
        return {Input.KERNELS: fingerprint(KERNELS)}

    def compute(self, night: StoredNight, block: Block) -> BlockQuality:
        return BlockQuality(block.flat[block.own], block.clipped[block.own], block.spread[block.own])

    def combine(self, night: StoredNight, parts: Mapping[str, Sequence[BlockQuality]]) -> AnalysisOutput:
        from sleepbatch.kernels import quality

        epochs = night.conversion.whole_epochs
        unusable = np.zeros(len(epochs), bool)
        tables = []
        for role in night.roles:
            flat, clipped, spread = (np.concatenate(arrays) for arrays in zip(*parts[role.name], strict=True))
            noisy = quality.noisy(spread)
            unusable |= flat | clipped | noisy
            channel = pa.repeat(role.pick.name, len(epochs))
            tables.append(pa.table([epochs, channel, flat, clipped, noisy], schema=QUALITY.schema()))
        return AnalysisOutput(
            tables={QUALITY.name: pa.concat_tables(tables)},
            figures={USABLE_SHARE: 1 - float(unusable.mean())},
        )
