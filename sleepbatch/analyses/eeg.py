"""What the measures of the sleep EEG share: the choice of channels, and the EEG of the night's window."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sleepbatch.analyses.faults import (
    FAULT_KINDS,
    HEARTBEAT_FROM,
    NOISE_FLOOR,
    Band,
    ChannelFacts,
    Fault,
    faults_of,
)
from sleepbatch.analyses.measurement import Measurement, NightFindings, mean_of
from sleepbatch.errors import InputError, Notice, Notices, UsageError, abbreviate
from sleepbatch.job.settings import Channel
from sleepbatch.kernels import DETECTOR_RATE
from sleepbatch.night.analysis import ChosenSignals, Output, for_choice, setting
from sleepbatch.night.channels import ChannelChoice, Montage, best_channel
from sleepbatch.night.mask import LeftOut, epoch_mask
from sleepbatch.night.night import Need, Night
from sleepbatch.night.references import RECORDED, default_reference, referenced
from sleepbatch.sleep.night_stages import NightStages, pooled_name
from sleepbatch.sleep.recorder import Filters, narrowest, parse_filters
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.statistics import Measure
from sleepbatch.sources.channels import Pick, derivations, region
from sleepbatch.sources.scalp import Electrode, scalp_of
from sleepbatch.text import listed

if TYPE_CHECKING:
    from sleepbatch.night.signals import Block, RoleSignal

CENTRAL = "central EEG"
"""The name of the channel that is measured if the job names none."""
ALL = "all"
_NO_REFERENCE = "no_reference_to_subtract"
_FEWEST_FOR_A_MAP = 4
_HIGHEST_HZ_AT_RATE = 40
_MOST_BAD_SHARE = 0.5
CURVES_FILE = "eeg_curves.csv"
RATE = DETECTOR_RATE
EPOCH_SAMPLES = RATE * EPOCH_S
_SLOWEST_RATE, _SLOWEST_TO_JUDGE = 10, 50
_FEWEST_TO_JUDGE, _SAMPLE_EPOCHS = 10, 100
_WORTH_SUBTRACTING = 0.8
_HUM_AT_RATE = RATE - 60
# N3 has several times the slow waves of N2, so this already changes their pooled measures by a fifth.
_LARGEST_CHANGE_OF_MIX = 0.1


class WindowEeg(NamedTuple):
    """Each array has a row for each epoch of the window. Only the rows that are clean may be used."""

    name: str
    rate: float
    """The rate in the file."""
    has_unit: bool
    is_clean: np.ndarray
    rows: np.ndarray
    faults: Sequence[Fault]
    """Those whose spoiled measures are withheld."""

    def is_spoiled(self, band: Band) -> bool:
        return any(fault.spoils(band) for fault in self.faults)

    def shows_slow_waves(self, band: Band) -> bool:
        has_doubtful_sign = any(fault.spoils_sign for fault in self.faults)
        return self.has_unit and not (self.is_spoiled(band) or has_doubtful_sign)

    def ignoring_noise(self) -> WindowEeg:
        return self._replace(faults=[fault for fault in self.faults if fault.notice.kind != NOISE_FLOOR])


@dataclass(frozen=True)
class ScreenedEeg:
    """What all measures of one channel share. Each array has a value for each epoch of the window."""

    facts: ChannelFacts
    faults: Sequence[Fault]
    reasons: np.ndarray
    is_measured: np.ndarray
    """The epochs of `measure.stages`, or of all sleep if the hypnogram does not tell those apart."""
    unit_problem: str | None
    sign: int
    is_typical: bool
    """Whether the clean ones among the measured epochs have about the same mix of stages as all."""
    is_lost: bool
    """Whether it is bad for so long that none of its epochs is used."""
    beats: tuple[np.ndarray, np.ndarray] | None
    """The times and the sizes of the heartbeats to subtract."""

    @property
    def is_clean(self) -> np.ndarray:
        return self.reasons == LeftOut.CLEAN

    def corrected(self, rows: np.ndarray, rate: float, *, least_heartbeat: float = 0) -> np.ndarray:
        """`rows` has the samples of each epoch of the window."""
        from sleepbatch.kernels.heartbeat import without_beats

        if self.beats and self.facts.heartbeat >= least_heartbeat:
            rows = without_beats(rows, rate, *self.beats)
        return rows if self.sign > 0 else -rows


def _central_eeg(montage: Montage, of_roles: Sequence[Pick]) -> Pick | None:
    """The job's main EEG, unless it is not central and another lead is."""
    best = best_channel(montage, Channel(kind="eeg", prefer=["C4-M1", "C3-M2"], fallback=True))
    candidates = [*of_roles[:1], *([best] if best else [])]
    meanings = derivations([channel.label for channel in montage])
    return min(candidates, key=lambda pick: region(meanings[pick.labels[0]]) != "c", default=None)


def _has_same_mix(stages: NightStages, whole: np.ndarray, part: np.ndarray) -> bool:
    by_stage = stages.by_stage().values()
    return not any(abs(mean_of(own[whole]) - mean_of(own[part])) > _LARGEST_CHANGE_OF_MIX for own in by_stage)


def _named_eeg(montage: Montage, name: str) -> Pick | None:
    if pick := best_channel(montage, Channel(kind="eeg", prefer=[name])):
        return pick
    electrode = scalp_of(montage).named(name)
    return _pick_of(electrode) if electrode else None


def _pick_of(electrode: Electrode) -> Pick:
    return Pick((electrode.label,), electrode.channel.rate, Channel(kind="eeg"))


@dataclass(frozen=True)
class EegMeasurement(Measurement):
    section = "Sleep EEG"
    version = 3
    needs = Need.STAGES | Need.CLEAN_EPOCHS | Need.MASK
    channel_column = "measured_eeg"
    flags = (*FAULT_KINDS, "little_clean_eeg", "bad_reference")
    channel_advice = "These measures differ between derivations. To use only one, set measure.channels."

    roles: Mapping[str, Channel] = for_choice("channels")
    channels: Sequence[str] = setting("measure.channels")
    reference: Sequence[str] = for_choice("measure.reference")
    unit: str | None = for_choice("measure.unit")
    stages: Sequence[str] = setting("measure.stages")
    min_minutes: float = setting("measure.min_minutes")
    filters: str = setting("measure.filters")
    subtracts_heartbeat: bool = setting("measure.subtract_heartbeat")
    withholds: bool = setting("measure.withhold")

    @property
    def main_stage(self) -> str:
        return pooled_name(self.stages)

    @property
    def introduction(self) -> str:
        return f"These measures come from the clean epochs of {self.main_stage} in each night's window."

    @property
    def named_channels(self) -> list[str]:
        return [name for name in dict.fromkeys(self.channels) if name.casefold() != ALL]

    @property
    def takes_all(self) -> bool:
        return ALL in map(str.casefold, self.channels)

    @property
    def channel_names(self) -> Sequence[str]:
        return self.named_channels or [CENTRAL]

    def mapped(self) -> Sequence[Measure]:
        return self.measures() if self.takes_all or len(self.named_channels) >= _FEWEST_FOR_A_MAP else []

    @property
    def highest_hz(self) -> float:
        """The top of what it measures."""
        return 0

    def _picks(self, montage: Montage, of_roles: Sequence[Pick]) -> dict[str, Pick | None]:
        """The first is the main channel."""
        picks = {name: _named_eeg(montage, name) for name in self.named_channels}
        if not (self.takes_all or self.reference):
            return picks or {CENTRAL: _central_eeg(montage, of_roles)}
        scalp = scalp_of(montage)
        subtracted = [scalp.named(name) for name in self.reference]
        central = next((own for own in scalp.by_preference() if own not in subtracted), None)
        picks = picks or ({CENTRAL: _pick_of(central)} if central else {})
        further = {own.label: _pick_of(own) for own in scalp.electrodes if self.takes_all}
        return picks | {label: pick for label, pick in further.items() if label not in picks}

    def choose(self, recording: str, montage: Montage) -> ChannelChoice:
        roles = [wanted for wanted in self.roles.values() if wanted.kind == "eeg"]
        of_roles = [pick for wanted in roles if (pick := best_channel(montage, wanted))]
        picks, is_cap = self._picks(montage, of_roles), self.takes_all or bool(self.reference)
        chosen: dict[str, Pick] = {}
        for name, pick in picks.items():
            if pick and pick.labels not in [earlier.labels for earlier in chosen.values()]:
                # The electrodes of a cap have one amplifier, so a unit that is given for one holds for all.
                units = (own.wanted.unit for own in of_roles if is_cap or own.labels == pick.labels)
                unit = self.unit or next(filter(None, units), None)
                chosen[name] = replace(pick, wanted=Channel(kind="eeg", unit=unit))
        labels = abbreviate((channel.label for channel in montage), 20)
        warnings = [
            Notice("no_channel_to_measure", f"It has no channel {name} to measure. It has {labels}.")
            for name in self.named_channels
            if picks[name] is None
        ]
        choice = self._with_reference(montage, chosen) if is_cap and chosen else ChannelChoice(chosen)
        return replace(choice, warnings=[*warnings, *choice.warnings])

    def _with_reference(self, montage: Montage, picks: Mapping[str, Pick]) -> ChannelChoice:
        scalp = scalp_of(montage)
        if scalp.rate < _SLOWEST_TO_JUDGE and self.reference in ([], [RECORDED]):
            return ChannelChoice(picks)
        # The detectors work at RATE, and so the reference costs a fraction of what it would in the file.
        rate = round(scalp.rate if self.highest_hz > _HIGHEST_HZ_AT_RATE else min(scalp.rate, RATE))
        wanted = self.reference or [default_reference(scalp)]
        try:
            return referenced(scalp, picks, wanted, [channel.label for channel in montage], rate)
        except InputError as error:
            text = (
                f"Its EEG is not measured, because measure.reference is {','.join(wanted)}, and {error}. "
                "Choose recorded, mastoids, contralateral, average, or channels that it has."
            )
            return ChannelChoice(warnings=[Notice(_NO_REFERENCE, text)])

    def check_cohort(self, montages: Sequence[Montage]) -> None:
        """A name that no recording has is a typing mistake."""
        for name in self.named_channels:
            if montages and not any(_named_eeg(montage, name) for montage in montages):
                raise UsageError(
                    f'measure.channels: no recording has the channel "{name}". '
                    f"The first has {abbreviate((channel.label for channel in montages[0]), 20)}."
                )
        choices = [self.choose("", montage) for montage in dict.fromkeys(montages) if self.reference]
        refusals = [own for choice in choices for own in choice.warnings if own.kind == _NO_REFERENCE]
        if refusals and not any(choice.channels for choice in choices):
            raise UsageError(f"No recording allows that reference. The first says: {refusals[0].text}")

    def methods(self, channels: Sequence[str]) -> list[str]:
        where = f" in {listed(channels)}" if channels else ""
        if self.takes_all:
            where = f" at every scalp electrode, and is reported for each night{where}"
        return [f"The EEG was measured{where}, in the clean epochs of {self.main_stage}."]

    def compute(self, night: Night, signals: ChosenSignals) -> Output:
        """The channels that only "all" has added share one warning, which the screening gives."""
        findings = NightFindings.of(night)
        for name, signal in signals.items() if len(findings.stages.labels) else ():
            is_named = name in self.channel_names
            self.measure(
                night, signal, findings if is_named else replace(findings, warnings=Notices(), figures={})
            )
        if measured := {name: own for name, own in signals.items() if own.pick.rate >= _SLOWEST_RATE}:
            self.sum_up(night, measured, findings)
        return findings.output()

    def sum_up(self, night: Night, signals: ChosenSignals, findings: NightFindings) -> None:
        """Add what concerns all channels together."""

    def measure(self, night: Night, signal: RoleSignal, findings: NightFindings) -> None:
        if not findings.stages.by_stage():
            return
        if signal.pick.rate < _SLOWEST_RATE:
            text = f"{signal.pick.name} is sampled at {signal.pick.rate:g} Hz, which is too slow to measure."
            findings.warnings.add("too_slow_to_measure", text)
        else:
            self.measure_eeg(night, signal, findings)

    @abstractmethod
    def measure_eeg(self, night: Night, signal: RoleSignal, findings: NightFindings) -> None:
        """The night has stages, and the channel is fast enough."""

    def screened(self, night: Night, signal: RoleSignal) -> ScreenedEeg:
        stages = night.staging.window
        key = (
            "screened",
            signal.pick.labels,
            signal.pick.reference,
            signal.unit,
            stages.first_epoch,
            stages.labels.tobytes(),
        )
        return night.remembered(key, lambda: self._screen(night, signal))

    def _screen(self, night: Night, signal: RoleSignal) -> ScreenedEeg:
        stages, labels = night.staging.window, signal.pick.labels
        reasons = epoch_mask(night, signal)[stages.first_epoch : stages.stop_epoch]
        is_measured = stages.among(self.stages)
        if is_measured is None:
            is_measured = np.isin(stages.labels, [name for name in stages.by_stage() if name != "W"])
        is_judged = is_measured & (reasons != LeftOut.NO_SIGNAL) & ~bad_reference(night, signal).any(axis=0)
        # What is left of such an electrode would be another part of the night than that of its neighbours.
        if is_lost := self.takes_all and mean_of(reasons[is_judged] == LeftOut.BAD_SIGNAL) > _MOST_BAD_SHARE:
            reasons[reasons == LeftOut.CLEAN] = LeftOut.BAD_SIGNAL
        is_clean, (rows, spread) = reasons == LeftOut.CLEAN, window_samples(night, signal)
        is_nrem = stages.among(["N2", "N3"])
        candidates = np.flatnonzero(is_clean & (is_measured if is_nrem is None else is_nrem))
        sample = candidates[:: len(candidates) // _SAMPLE_EPOCHS + 1]
        stated = [(night.conversion.filters or {}).get(label, Filters()) for label in labels]
        problem, sign = signal.unit_problem(spread[is_clean]), -1 if night.is_reversed(labels) else 1
        # In a very coarse signal, every epoch may count as noise. Its steps are then the cause to name.
        for_step = (sample if len(sample) else np.flatnonzero(spread > 0))[:4]
        facts = ChannelFacts(
            name=signal.pick.name,
            rate=signal.pick.rate,
            filters=parse_filters(self.filters) if self.filters else narrowest(stated),
            has_true_filters=bool(self.filters),
            has_true_sign=bool(night.reversed_names) and not night.unknown_reversed_names(),
            step=signal.step(stages.first_epoch + for_step) if len(for_step) else math.nan,
            has_unit=not problem,
        )
        beats = None
        if len(sample) >= _FEWEST_TO_JUDGE and facts.rate >= _SLOWEST_TO_JUDGE:
            facts, beats = self._with_signal_facts(facts, rows, is_clean, sample)
            if is_nrem is None:
                facts = replace(facts, polarity=(math.nan, math.nan), slow_end=None)
            facts = replace(facts, polarity=(sign * facts.polarity[0], sign * facts.polarity[1]))
        if (reference := signal.pick.reference) and reference.labels and reference.cap.front != labels[0]:
            # Slow waves truly turn over at the back of the head, above all against the average.
            front = self.screened(
                night, night.signal("", replace(signal.pick, labels=(reference.cap.front,)))
            )
            if reference.is_average or not math.isnan(front.facts.polarity[0]):
                facts = replace(facts, polarity=front.facts.polarity)
        is_typical = _has_same_mix(stages, is_measured, is_measured & is_clean)
        return ScreenedEeg(
            facts, faults_of(facts), reasons, is_measured, problem, sign, is_typical, is_lost, beats
        )

    def _with_signal_facts(
        self, facts: ChannelFacts, rows: np.ndarray, is_clean: np.ndarray, sample: np.ndarray
    ) -> tuple[ChannelFacts, tuple[np.ndarray, np.ndarray] | None]:
        from sleepbatch.kernels import band_power, heartbeat, screening

        def density_of(epochs: np.ndarray) -> np.ndarray:
            return np.median(band_power.epoch_densities(epochs, RATE, RATE / 2), axis=0)

        density, beats = density_of(rows[sample]), None
        lines = screening.folded_hum(density, facts.rate)
        epochs = screening.notched(rows[sample], lines)
        share = left = heartbeat.heartbeat_share(epochs)
        if share >= HEARTBEAT_FROM and self.subtracts_heartbeat:
            found = heartbeat.find_beats(screening.notched(rows, [*lines, _HUM_AT_RATE]), is_clean)
            cleaned = heartbeat.without_beats(rows, RATE, *found)[sample]
            cleaned_share = heartbeat.heartbeat_share(screening.notched(cleaned, lines))
            if cleaned_share < _WORTH_SUBTRACTING * share:
                epochs, density, beats, left = cleaned, density_of(cleaned), found, cleaned_share
        facts = replace(
            facts,
            density=screening.bridged(density, lines),
            hum_lines=lines,
            heartbeat=share,
            heartbeat_left=left,
            is_heartbeat_subtracted=beats is not None,
            polarity=screening.polarity(epochs),
            slow_end=screening.slow_end(epochs),
        )
        return facts, beats

    def pooled(self, night: Night, signal: RoleSignal, epochs: np.ndarray) -> dict[str, np.ndarray]:
        """The stages together, unless what is left of them would misrepresent the night."""
        return (
            {self.main_stage: epochs} if self.screened(night, signal).is_typical or not self.withholds else {}
        )

    def window_eeg(
        self, night: Night, signal: RoleSignal, findings: NightFindings, rows: np.ndarray
    ) -> WindowEeg:
        eeg = self.screened(night, signal)
        if eeg.unit_problem:
            findings.warnings.add(
                "not_measured_in_microvolts",
                f"{eeg.unit_problem}. So it has no slow waves, coupling, spindle amplitude or absolute "
                "power. If you know its unit, set measure.unit.",
            )
        faults = eeg.faults if self.withholds else ()
        return WindowEeg(signal.pick.name, signal.pick.rate, not eeg.unit_problem, eeg.is_clean, rows, faults)


def bad_reference(night: Night, signal: RoleSignal) -> np.ndarray:
    """For each electrode of the signal's reference, the epochs of the window that it has spoiled."""
    from sleepbatch.night.cap import ReferencedSignal

    stages = night.staging.window
    if not isinstance(signal, ReferencedSignal):
        return np.zeros((0, len(stages.labels)), bool)
    culprits = signal.cap.culprits(signal.reference)
    result = np.zeros((len(culprits), max(night.conversion.epoch_count, stages.stop_epoch)), bool)
    result[:, signal.cap.epochs] = culprits
    return result[:, stages.first_epoch : stages.stop_epoch]


def window_rows(
    signal: RoleSignal, stages: NightStages, width: int, rows_of: Callable[[Block], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each epoch of the window, its row from `rows_of`, and its SD. Gaps hold zeros."""
    rows, spread = np.zeros((len(stages.labels), width), "f4"), np.zeros(len(stages.labels))
    # A block's margins let the resampling settle, so the blocks join without a seam.
    for block in signal.blocks(range(stages.first_epoch, stages.stop_epoch)):
        places = block.epochs[block.inner] - stages.first_epoch
        rows[places], spread[places] = rows_of(block), block.spread[block.inner]
    return rows, spread


def window_samples(night: Night, signal: RoleSignal) -> tuple[np.ndarray, np.ndarray]:
    """The window's samples at `RATE`, as they were recorded, and each epoch's SD."""
    stages = night.staging.window
    return night.shared(
        (
            "window",
            signal.pick.labels,
            signal.pick.reference,
            signal.unit,
            stages.first_epoch,
            stages.stop_epoch,
        ),
        lambda: window_rows(signal, stages, EPOCH_SAMPLES, lambda block: block.at(RATE)[block.inner]),
    )
