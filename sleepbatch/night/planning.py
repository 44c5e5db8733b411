"""A job's analyses together: their order, their keys, and which of them a night still needs."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import TopologicalSorter

from sleepbatch.errors import InputError
from sleepbatch.job.settings import Channel, Reading
from sleepbatch.night.analysis import Analysis
from sleepbatch.night.brief import NightSettings
from sleepbatch.night.channels import (
    ChannelChoice,
    Montage,
    best_channel,
    labels_named,
    labels_shown,
)
from sleepbatch.night.mask import MASKING_FAMILIES
from sleepbatch.night.night import Masking, Need, Night
from sleepbatch.sleep.events import Breathing
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sources.channels import of_kind
from sleepbatch.store.receipts import PREDICTION, AnalysisReceipt
from sleepbatch.store.staleness import (
    Cause,
    Input,
    Keys,
    Reason,
    Sizes,
    fingerprint,
    has_older_version,
    is_usable,
    why_stale,
)


def _whole_night_key(night: Night, needs: Need) -> str:
    covariates = [night.entry.covariates.get(name) for name in ("age", "sex")]
    hypnograms = night.staging.named if Need.STAGES in needs else {}
    stages = {
        name: (hypnogram.names, hypnogram.rows.tobytes().hex(), hypnogram.origin)
        for name, hypnogram in hypnograms.items()
    }
    return fingerprint(night.units, covariates, stages)


def _mask_key(night: Night) -> str:
    conversion, masking = night.conversion, night.masking
    # Only a night that has such events needs its measures again when its scoring changes.
    has_events = not MASKING_FAMILIES.isdisjoint(conversion.event_families.values())
    scored = [conversion.content, conversion.event_families] if has_events else None
    settings = [masking.arousals, masking.movements, night.reversed_names]
    corrected = night.masking_edits.rows
    return fingerprint(scored, conversion.channel_artifacts, conversion.filters, settings, *corrected)


def _events_key(night: Night) -> str:
    conversion, sources = night.conversion, night.event_sources
    stamps = [night.receipt.analyses[name].stamp for name in sources.detectors.values()]
    who = sources.said, sources.detectors
    return fingerprint(conversion.event_families, conversion.drops, conversion.with_arousal, who, stamps)


@dataclass(frozen=True)
class JobAnalyses:
    members: Sequence[Analysis]
    """In the order in which they are shown."""
    roles: Mapping[str, Channel] = field(default_factory=dict)
    """The job's roles, which may correct a channel's unit."""
    imported: Collection[str] = ()
    """The analyses whose results come from the source."""
    keeps_older: Collection[str] = ()
    """The analyses whose results stay in use if only an older version made them."""
    masking: Masking = Masking()
    reading: Reading = field(default_factory=Reading)
    detectors: Mapping[str, Collection[Basis]] = field(default_factory=dict)
    """See `Night.detectors`."""
    part_kinds: Sequence[str] = ()
    _choices: dict[tuple[str, Montage], ChannelChoice] = field(default_factory=dict, init=False)
    _polygraphs: dict[Montage, bool] = field(default_factory=dict, init=False)

    @cached_property
    def by_name(self) -> dict[str, Analysis]:
        return {analysis.name: analysis for analysis in self.members}

    @property
    def by_model(self) -> bool:
        return PREDICTION in self.by_name

    def names_in(self, *steps: str) -> list[str]:
        return [analysis.name for analysis in self.members if analysis.step in steps]

    def _comes_after(self, analysis: Analysis) -> list[str]:
        stages = [PREDICTION] if Need.STAGES in analysis.needs else []
        detectors = self.detectors if Need.EVENTS in analysis.needs else ()
        return [name for name in (*analysis.uses, *stages, *detectors) if name in self.by_name]

    @cached_property
    def in_order(self) -> list[Analysis]:
        """Each comes after those that it builds on."""
        graph = {analysis.name: self._comes_after(analysis) for analysis in self.members}
        return [self.by_name[name] for name in TopologicalSorter(graph).static_order()]

    @cached_property
    def settings(self) -> NightSettings:
        return NightSettings(
            self.roles, self.by_model, self.masking, self.reading, self.detectors, self.part_kinds
        )

    def choice(self, analysis: Analysis, montage: Montage) -> ChannelChoice:
        """Most nights of a cohort share a montage, so each is looked at once."""
        if (analysis.name, montage) not in self._choices:
            try:
                choice = analysis.choose("", montage)
            except InputError as error:
                choice = ChannelChoice(error=str(error))
            self._choices[analysis.name, montage] = choice
        return self._choices[analysis.name, montage]

    def labels_read(self, names: Iterable[str], montage: Montage) -> set[str]:
        """The labels of the channels that these analyses choose."""
        choices = [self.choice(self.by_name[name], montage) for name in names]
        return {label for choice in choices for label in choice.labels_read}

    def labels_to_store(
        self, names: Collection[str], montage: Montage, kept: str | Sequence[str]
    ) -> set[str]:
        """`kept` is source.keep_channels."""
        if kept == "all":
            return {channel.label for channel in montage}
        if kept == "used":
            return self.labels_read(names, montage)
        if kept == "shown":
            return self.labels_read(names, montage) | labels_shown(montage)
        return self.labels_read(names, montage) | {
            label for name in kept for label in labels_named(montage, name)
        }

    def is_home_test(self, night: Night) -> bool:
        """Whether a night lacks the EEG that the job's features need, but has breathing events to count."""
        has_events = self.detectors or night.conversion.breathing is Breathing.SCORED
        return bool(has_events) and self._lacks_only_the_eeg(night.montage)

    def _lacks_only_the_eeg(self, montage: Montage) -> bool:
        if montage not in self._polygraphs:
            leads = [own for own in self.roles.values() if own.kind == "eeg" and own.required]
            self._polygraphs[montage] = bool(
                (of_kind(montage, "airflow") or of_kind(montage, "spo2"))
                and not of_kind(montage, "eeg")
                and not all(best_channel(montage, wanted) for wanted in leads)
            )
        return self._polygraphs[montage]

    def applies(self, analysis: Analysis, night: Night) -> bool:
        if analysis.step in ("features", "predict") and self.is_home_test(night):
            return False
        if Need.STAGES in analysis.needs and (night.edits.error or night.receipt.staging_error):
            return False
        return analysis.applies(night, self.choice(analysis, night.montage))

    def results_used(self, analysis: Analysis, night: Night) -> dict[str, AnalysisReceipt]:
        names = [
            name
            for name in analysis.uses
            if name in self.imported or (name in self.by_name and self.applies(self.by_name[name], night))
        ]
        results = night.receipt.analyses
        return {name: results[name] for name in names if name in results and not results[name].error}

    def keys(self, analysis: Analysis, night: Night) -> Keys:
        conversion, needs = night.conversion, analysis.needs
        keys = {
            Input.RECORDING: night.recording_keys[Need.SCORING in needs],
            Input.CHANNELS: self.choice(analysis, night.montage).key,
        }
        if Need.STAGES in needs:
            keys[Input.STAGES] = night.staging.window_key
        if Need.START_TIME in needs:
            keys[Input.START_TIMES] = fingerprint(conversion.start_date, conversion.start_clock_s)
        if Need.WHOLE_NIGHT in needs:
            keys[Input.WHOLE_NIGHT] = _whole_night_key(night, needs)
        if Need.MASK in needs:
            keys[Input.MASK] = _mask_key(night)
            artifacts = night.edits.marks.artifacts
            keys[Input.ARTIFACTS] = fingerprint(artifacts) if artifacts else ""
        if Need.EVENTS in needs:
            keys[Input.EVENTS] = _events_key(night)
            reviewed = (*night.event_edits, conversion.checked_kinds)
            keys[Input.EVENT_EDITS] = fingerprint(reviewed) if any(reviewed) else ""
        if analysis.uses:
            used = self.results_used(analysis, night)
            keys[Input.USED_RESULTS] = fingerprint({name: result.stamp for name, result in used.items()})
        return keys | analysis.declared_keys | analysis.further_keys(night)

    def why_stale(
        self, analysis: Analysis, night: Night, sizes: Sizes, earlier: Mapping[str, Reason | None]
    ) -> Reason | None:
        """`earlier` has the answer for each analysis that comes before this one."""
        result = night.receipt.analyses.get(analysis.name)
        if self.waits(analysis, earlier):
            return Reason(Cause.EARLIER_STEPS_STALE if result else Cause.NOT_DONE)
        if result is None:
            return Reason(Cause.NOT_DONE)
        keeps_older = analysis.name in self.keeps_older
        return why_stale(result, self.keys(analysis, night), sizes, keeps_older=keeps_older)

    def waits(self, analysis: Analysis, earlier: Mapping[str, Reason | None]) -> bool:
        return not all(is_usable(earlier.get(name)) for name in self._comes_after(analysis))

    def reasons(self, night: Night, sizes: Sizes) -> dict[str, Reason | None]:
        """For each analysis that applies to the night, why it must run, or None if it is up to date."""
        reasons: dict[str, Reason | None] = {}
        for analysis in self.in_order:
            if self.applies(analysis, night):
                reasons[analysis.name] = self.why_stale(analysis, night, sizes, reasons)
        return reasons

    def is_older(self, name: str, result: AnalysisReceipt) -> bool:
        """Whether an earlier version of the analysis made this result."""
        return has_older_version(result, self.by_name[name].declared_keys)
