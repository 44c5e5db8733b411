"""A user's own function as an analysis."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.analyses.measurement import (
    Column,
    Measurement,
    NightFindings,
    variant,
)
from sleepbatch.analyses.returned import EVENT_COUNT, Returned
from sleepbatch.errors import UsageError
from sleepbatch.job.plugins import Plugins, WrongForm, call_on_night, code_behind, explaining_result, resolve
from sleepbatch.night.analysis import ChosenSignals, Output, keyed_elsewhere
from sleepbatch.night.brief import BriefNight
from sleepbatch.night.channels import ChannelChoice
from sleepbatch.night.data import NightData
from sleepbatch.night.night import Need, Night
from sleepbatch.sleep.night_stages import SLEEP, WHOLE_WINDOW
from sleepbatch.sleep.statistics import Measure
from sleepbatch.text import column_key, listed

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class UserAnalysis(Measurement):
    """It declares no measures. Each night's receipt describes those that the function has returned."""

    needs = ~Need.EVENTS
    channel_advice = "Their values share a column, though they may differ between channels."

    name: str = field()
    arguments: Mapping[str, object]
    plugins: Plugins = keyed_elsewhere()
    reserved: Collection[str] = keyed_elsewhere()
    """The names of the built-in measures."""

    @property
    def function(self) -> str:
        return self.name.rpartition(":")[2]

    @property
    def section(self) -> str:
        return f"Results of {self.name}"

    @property
    def introduction(self) -> str:
        return f"These measures come from the function {self.name}."

    def code(self) -> list[str] | None:
        return code_behind(self.plugins, [self.name])

    def measures(self) -> Sequence[Measure]:
        return []

    def methods(self, channels: Sequence[str]) -> list[str]:
        arguments = listed([f"{name} = {value}" for name, value in self.arguments.items()] or [""])
        return [f"Further measures came from the function {self.name}{arguments and f', with {arguments}'}."]

    def applies(self, night: Night, choice: ChannelChoice) -> bool:
        return True

    def check_function(self) -> None:
        """Run the plugin, and raise UsageError unless its function takes a night and these arguments."""
        try:
            inspect.signature(resolve(self.plugins, self.name)).bind("night", **self.arguments)
        except TypeError as error:
            table = f"measure.{self.function}"
            raise UsageError(
                f"{self.name} cannot be called with a night and the settings of [{table}]: {error}. "
                f"Correct the function or the settings. --set {table}= removes them all."
            ) from None

    def call(self, night: Night) -> object:
        function = resolve(self.plugins, self.name)
        return call_on_night(self.name, night.recording, lambda: function(night, **deepcopy(self.arguments)))

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        assert isinstance(night, NightData)
        result, findings = self.call(night), NightFindings.of(night)
        with explaining_result(self.name, night.recording):
            returned = Returned(night, self.name, findings)
            returned.add(result)
            returned.finish()
            if taken := sorted(findings.defined.keys() & self.reserved):
                raise WrongForm(f'"{taken[0]}", which is the name of a built-in measure. Choose another name')
            output = findings.output()
        description = (inspect.getdoc(resolve(self.plugins, self.name)) or "").partition("\n\n")[0]
        return replace(output, facts={**output.facts, "description": " ".join(description.split())})

    def columns(
        self, rows: pd.DataFrame, nights: Sequence[BriefNight], more_stages: Sequence[str]
    ) -> Iterator[Column]:
        """One for each measure, stage and channel that the function has returned."""
        results = [own for night in nights if (own := night.receipt.analyses.get(self.name))]
        described = {measure.name: measure for result in results for measure in result.measures}
        about = [*{result.description for result in results}, f"From {self.name}."]
        count_name = column_key(self.function) + EVENT_COUNT
        counts = rows[rows["measure"] == count_name]
        densities = {name for name, measure in described.items() if measure.definition}
        counted_in = SLEEP if (counts["stage"] == SLEEP).any() else WHOLE_WINDOW
        for name, measure in described.items():
            if name == count_name and densities:
                continue
            part = rows[rows["measure"] == name]
            main_stage, stages, during = WHOLE_WINDOW, list(part["stage"].unique()), ""
            if name == count_name or name in densities:
                main_stage, stages = counted_in, [counted_in, *more_stages]
                during = f"They are counted in {'sleep' if counted_in == SLEEP else 'the whole window'}."
            measure = replace(
                measure, definition=" ".join(filter(None, [measure.definition, during, *about]))
            )
            has_several = part.groupby("night")["channel"].nunique().max() > 1
            for channel, stage in product(
                part["channel"].unique() if has_several else [""], dict.fromkeys(stages)
            ):
                chosen = part[(part["stage"] == stage) & ((part["channel"] == channel) | (not has_several))]
                values = chosen.set_index("night")["value"]
                if name in densities:
                    values = values.combine_first(_zeros(counts[counts["stage"] == stage], channel, nights))
                yield Column(
                    variant(measure, [own for own in (stage, channel) if own not in ("", main_stage)]),
                    values,
                    name,
                )


def _zeros(counts: pd.DataFrame, channel: str, nights: Sequence[BriefNight]) -> pd.Series:
    """A night without an event of some type has a density of 0, if it has the stage and the channel."""
    zeros = 0 * counts.set_index("night")["value"].dropna()
    has_channel = [any(own.label == channel for own in nights[night].montage) for night in zeros.index]
    return zeros[np.array(has_channel, bool)] if channel else zeros
