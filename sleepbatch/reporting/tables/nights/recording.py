"""A recording as the tables see it: its stages, its scored events, and the statistics that they can give."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sleepbatch.job.settings import Job, Reading
from sleepbatch.night.hypnograms import SCORING, Hypnogram
from sleepbatch.reporting.tables.inputs import RecordingInputs
from sleepbatch.sleep.event_names import IN_AHI, LIMB_FAMILIES
from sleepbatch.sleep.events import Breathing, Event, breathing_status, in_sleep
from sleepbatch.sleep.scorings import NamedScoring
from sleepbatch.sleep.stages import EPOCH_S, StagesFrom, is_sleep, stages_at
from sleepbatch.sleep.statistics import Basis, night_statistics
from sleepbatch.sleep.verdicts import judged_epochs, lost_sleep
from sleepbatch.sleep.window import Window
from sleepbatch.sources.night import reading_for
from sleepbatch.store.receipts import Outcome
from sleepbatch.text import column_key

RATE_SUFFIX = "_per_h"
FAMILIES_OF = {Basis.BREATHING: IN_AHI, Basis.AROUSALS: ("arousal",), Basis.LIMBS: LIMB_FAMILIES}
NIGHT_STATISTICS = tuple(night_statistics(np.zeros(1, "i1")))
"""The names of the statistics that a hypnogram gives, in the order of their columns."""
LOST_BY_MODEL, _LOST_BY_SCORER = 0.05, 0.15
"""The share of a night that may be unscored. What a scorer leaves out is often time out of bed."""
_LEAST_LOST_S = 1200

# A statistic whose name starts with one of these keys needs these stages to be scored apart from the rest.
_STAGES_NEEDED = {"n1": {"N1"}, "n2": {"N2"}, "n3": {"N3", "N4"}, "rem": {"R"}}


@dataclass(frozen=True)
class NightEvents:
    """The scored events of one recording, or of one period within it."""

    events: Sequence[Event]
    families: Mapping[str, str]
    """The family of each event name."""
    breathing: Breathing
    offset_s: float
    """The time at which epoch 0 starts."""
    breathing_scored_setting: bool | None
    """The job's source.breathing_scored."""
    said_scored: Mapping[str, bool]
    """The same for arousals and limb movements."""

    def counts_in_sleep(self, hypnogram: np.ndarray, window: slice) -> Counter[str]:
        """Count, by name, the events that start or end in an epoch of sleep within the window."""
        asleep = in_sleep(self.events, hypnogram[window], self.offset_s + EPOCH_S * window.start)
        return Counter(event.type for event, is_asleep in zip(self.events, asleep, strict=True) if is_asleep)

    def within(self, window: slice) -> "NightEvents":
        """Keep the events of one period of a recording that has several.

        Whether breathing was scored is decided again, because a scorer may have scored only one night.
        """
        start_s = self.offset_s + EPOCH_S * window.start
        stop_s = self.offset_s + EPOCH_S * window.stop
        events = [
            event for event in self.events if start_s <= event.onset + event.duration and event.onset < stop_s
        ]
        families = {event.type: self.families[event.type] for event in events}
        breathing = breathing_status(
            families,
            doubtful=self.breathing == Breathing.NOT_UNDERSTOOD,
            job_says=self.breathing_scored_setting,
        )
        return replace(self, events=events, families=families, breathing=breathing)

    def was_scored(self, family: str) -> bool:
        """Say whether the scorer looked for this family of events. Only then does finding none mean 0."""
        if family in IN_AHI:
            return self.breathing == Breathing.SCORED
        present = set(self.families.values())
        if family in LIMB_FAMILIES:
            return self.said_scored.get(Basis.LIMBS, bool(present.intersection(LIMB_FAMILIES)))
        return self.said_scored.get(Basis.AROUSALS if family == "arousal" else "", family in present)

    def may_have_none(self, basis: Basis) -> bool:
        """True if nothing shows whether the scorer found no such event, or did not look."""
        if basis is Basis.BREATHING:
            return self.breathing == Breathing.NOT_SCORED and self.breathing_scored_setting is None
        return basis not in self.said_scored and not self.was_scored(FAMILIES_OF[basis][0])

    def rates(
        self, hypnogram: np.ndarray, window: slice, cohort_families: Mapping[str, str]
    ) -> dict[str, float]:
        """Return the events per hour of sleep, by column name. A rate that is undefined is left out.

        `cohort_families` gives the family of every event name that occurs in the cohort.
        """
        hours = is_sleep(hypnogram[window]).sum() * EPOCH_S / 3600
        if not hours:
            return {}
        counts = self.counts_in_sleep(hypnogram, window)
        rates: dict[str, float] = {}
        for name, family in cohort_families.items():
            if name in self.families or self.was_scored(family):
                # Names that differ only in case or punctuation share a column.
                column = column_key(name) + RATE_SUFFIX
                rates[column] = rates.get(column, 0) + counts[name] / hours
        if self.breathing == Breathing.SCORED:
            in_ahi = sum(count for name, count in counts.items() if self.families[name] in IN_AHI)
            rates["ahi"] = in_ahi / hours
        return rates


def events_of(recording: RecordingInputs, reading: Reading) -> NightEvents:
    """Combine a recording's stored events with what its conversion says about them."""
    conversion = recording.conversion
    events, families, breathing = recording.events, conversion.event_families, conversion.breathing
    events, breathing = (
        [event for event in events if event.type in families],
        breathing or Breathing.NOT_SCORED,
    )
    return NightEvents(
        events, families, breathing, conversion.offset_s, reading.breathing_scored, conversion.said_scored
    )


@dataclass(frozen=True)
class StagedRecording:
    """A usable recording with its hypnograms, periods and events. Hypnograms start at epoch 0."""

    inputs: RecordingInputs
    predicted: NamedScoring | None
    """What the primary classifier has predicted, if it has."""
    events: NightEvents

    @property
    def scored(self) -> np.ndarray | None:
        scoring = self.inputs.hypnograms.named.get(SCORING)
        return scoring.stages if scoring else None

    @property
    def stages(self) -> np.ndarray | None:
        """The hypnogram in use."""
        in_use = self.inputs.hypnograms.in_use
        return in_use.stages if in_use else None

    @property
    def stages_from(self) -> StagesFrom:
        return self.inputs.hypnograms.origin

    @property
    def changed_epochs(self) -> int | None:
        in_use = self.inputs.hypnograms.in_use
        return in_use.changed_epochs if in_use else None

    @property
    def classes(self) -> list[Sequence[str]]:
        """Groups of stages that `stages` does not tell apart."""
        in_use = self.inputs.hypnograms.in_use
        return list(in_use.classes.values()) if in_use else []

    @property
    def periods(self) -> Sequence[Window]:
        return self.inputs.hypnograms.periods

    @property
    def main_period(self) -> int:
        return self.inputs.hypnograms.main_period

    @property
    def name(self) -> str:
        return self.inputs.entry.recording

    @property
    def subject(self) -> str:
        return self.inputs.entry.subject

    @property
    def main_night(self) -> Window:
        return self.periods[self.main_period]

    @property
    def main_night_stages(self) -> np.ndarray:
        if self.stages is None:
            raise ValueError(f"{self.name} has no stages, so it has no main night.")
        return self.stages[epochs_of(self.main_night)]

    def statistics_in(self, window: Window) -> dict[str, float]:
        assert self.stages is not None, "Only a recording with stages has a window."
        statistics = night_statistics(self.stages[epochs_of(window)], starts_in_bed=window.starts_in_bed)
        statistics |= dict.fromkeys(undefined_statistics(self.classes), np.nan)
        lost = self.lost_in(window)
        if len(lost):
            before_loss_min = (lost[0] - window.start) * EPOCH_S / 60
            ends = {name: statistics[name] for name in ("sol_min", "lps_min")}
            ends["rem_latency_min"] = statistics["sol_min"] + statistics["rem_latency_min"]
            kept = [
                name
                for name in statistics
                if name.endswith("_bout_min") or ends.get(name, np.inf) < before_loss_min
            ]
            statistics = dict.fromkeys(statistics, np.nan) | {name: statistics[name] for name in kept}
            statistics["unscored_min"] = len(lost) * EPOCH_S / 60
        return statistics

    @property
    def is_checked(self) -> bool:
        return self.inputs.hypnograms.marks.is_night_checked

    def lost_in(self, window: Window) -> np.ndarray:
        """The epochs of sleep that may be missing, if they are enough to spoil the night's totals."""
        assert self.stages is not None, "Only a recording with stages has a window."
        span = range(window.start, window.stop)
        if len(self.periods) == 1:
            around = judged_epochs(window, self.inputs.conversion.epoch_count)
            span = range(min(span.start, around.start), max(span.stop, around.stop))
        lost = span.start + np.flatnonzero(lost_sleep(stages_at(self.stages, np.array(span))))
        is_ours = self.inputs.hypnograms.by_model or self.inputs.conversion.stages_are_withheld
        limit = max((LOST_BY_MODEL if is_ours else _LOST_BY_SCORER) * len(span), _LEAST_LOST_S / EPOCH_S)
        return lost if len(lost) > limit and not self.is_checked else lost[:0]


def epochs_of(window: Window) -> slice:
    return slice(window.start, window.stop)


def undefined_statistics(classes: Iterable[Iterable[str]]) -> list[str]:
    """List the statistics that a hypnogram with these classes cannot give. A class is a group of stages.

    For example, a class "light" of N1 and N2 gives no minutes of N1 or N2, and no count of transitions.
    """
    groups = [set(stages) for stages in classes]
    merged = {
        prefix
        for prefix, needed in _STAGES_NEEDED.items()
        if any(group & needed and group - needed for group in groups)
    }
    if not merged:
        return []
    return [name for name in NIGHT_STATISTICS if name.partition("_")[0] in merged or name == "transitions"]


def stage_recording(recording: RecordingInputs, job: Job, primary: Outcome | None) -> StagedRecording:
    predicted = None
    if primary is not None and recording.predicted is not None:
        hypnogram = Hypnogram.of_classes(recording.predicted, primary.members)
        predicted = None if hypnogram.is_empty else hypnogram.as_scoring
    return StagedRecording(
        recording, predicted, events_of(recording, reading_for(recording.entry, job.source.reading()))
    )
