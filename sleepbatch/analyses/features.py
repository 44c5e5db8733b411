"""The analysis that computes the job's features for every whole epoch."""

from dataclasses import dataclass

import numpy as np

from sleepbatch.analyses.roles import FeaturePlan, RoleAnalysis, Slot
from sleepbatch.errors import Notices
from sleepbatch.job.plugins import Plugins, code_behind
from sleepbatch.night.analysis import ChosenSignals, Output, keyed_elsewhere
from sleepbatch.night.night import Need, Night
from sleepbatch.store.epochs import feature_table
from sleepbatch.store.schemas import FEATURES
from sleepbatch.version import KERNELS


@dataclass(frozen=True, kw_only=True)
class FeatureAnalysis(RoleAnalysis):
    name = "features"
    version = KERNELS
    needs = Need.SCORING
    tables = (FEATURES,)

    slots: list[Slot]
    plugins: Plugins = keyed_elsewhere()

    def code(self) -> list[str] | None:
        return code_behind(self.plugins, [name for slot in self.slots for name in slot.compute])

    def analyse(self, night: Night, signals: ChosenSignals) -> Output:
        from sleepbatch.analyses.feature_values import block_features

        epochs, columns = night.conversion.whole_epochs, FeaturePlan(self.roles, self.slots).columns
        position = {column: index for index, column in enumerate(columns)}
        values = np.full((len(epochs), len(columns)), np.nan, "f4", order="F")
        warnings = Notices()
        for role, signal in signals.items():
            slots = [slot for slot in self.slots if slot.role == role]
            parts, spread, is_flat = [], [], True
            for block in signal.blocks():
                parts.append(block_features(block, slots, self.plugins, warnings)[block.inner])
                spread.append(block.spread[block.inner])
                is_flat &= bool(block.flat[block.inner].all())
                del block  # Free it before the next one is read.
            values[:, [position[column] for slot in slots for column in slot.columns]] = np.vstack(parts)
            warnings += signal.unit_warnings(np.concatenate(spread))
            if is_flat:
                text = f"{signal.pick.name} is flat throughout, so its features are empty."
                warnings.add("flat_channel", text)
        return Output({FEATURES.name: feature_table(epochs, night.scored_stages, columns, values)}, warnings)
