"""What a night offers to users: in `open_night`, and in their own functions."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.errors import UsageError, suggestion
from sleepbatch.job.settings import Channel
from sleepbatch.night.events import FAMILIES_OF
from sleepbatch.night.for_mne import RawSignal, mne_raw
from sleepbatch.night.heartbeats import SLOWEST_ECG, beats_of
from sleepbatch.night.mask import LeftOut, epoch_mask
from sleepbatch.night.night import Need, Night
from sleepbatch.night.whole_channels import whole_channel
from sleepbatch.sleep.event_edits import kind_of_type
from sleepbatch.sleep.scorings import Hypnogram
from sleepbatch.sleep.signal_kinds import OTHER, role_kind
from sleepbatch.sleep.stages import EPOCH_S, StagesFrom, runs, unbroken
from sleepbatch.sources.channels import Pick, kinds_of, microvolts_per
from sleepbatch.store.schemas import EVENTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mne.io import RawArray
    from numpy import ndarray
    from pandas import DataFrame

    from sleepbatch.night.signals import RoleSignal

MICROVOLTS = "uV"


@dataclass(frozen=True, eq=False)
class ChannelData:
    """One channel of a night. Its `samples` are read when you first use them.

    Attributes
    ----------
    label : str
        As the file gives it.
    rate : float
        The sampling rate in Hz.
    unit : str
        "uV" for every voltage, whichever unit the file uses. Otherwise the file's unit, which may be empty.
    kind : str
        "eeg", "eog", "emg" for a chin EMG, or "other". It is told from the label.
    signal : str
        The same, but it tells the others apart too, such as "ecg", "pulse", "spo2", "airflow", "effort",
        "legs" and "position".
    """

    label: str
    rate: float
    unit: str
    kind: str = field(repr=False)
    signal: str = field(repr=False)
    _night: Night = field(repr=False)

    @property
    def position(self) -> tuple[float, float, float] | None:
        """The electrode's place in metres, if its file gives one: to the right, to the front and upwards."""
        return self._night.conversion.positions.get(self.label)

    @cached_property
    def samples(self) -> ndarray:
        """The values in `unit`, with NaN in gaps. Sample i lies i / rate seconds after the start."""
        return self._read()

    def _read(self) -> ndarray:
        night, values = self._night, whole_channel(self._night, self.label, self.rate)
        is_reversed = self.kind == "eeg" and Need.MASK in night.needs and night.is_reversed([self.label])
        return -values if is_reversed else values

    def _as_signal(self) -> RoleSignal:
        wanted = Channel.model_validate({"kind": self.kind, "unit": self._night.units.get(self.label)})
        return self._night.signal(self.kind, Pick((self.label,), self.rate, wanted))

    @cached_property
    def clean_epochs(self) -> ndarray:
        """The numbers of the epochs that the measures' mask keeps. In a stager, only bad signal is masked."""
        night, epochs, signal = self._night, self._night.conversion.whole_epochs, self._as_signal()
        with closing(night.samples):
            if Need.MASK in night.needs:
                return np.flatnonzero(epoch_mask(night, signal) == LeftOut.CLEAN)
            return epochs[~signal.check().bad_signal.any] if self.kind != OTHER and len(epochs) else epochs

    @cached_property
    def clean_spans(self) -> list[tuple[float, float]]:
        """The start and the end of each run of `clean_epochs`.

        A channel of the kind "other" loses only the epochs with a scored artefact.
        """
        epochs, onset = self.clean_epochs, self._night.conversion.onset_of
        parts = unbroken(epochs) if len(epochs) else []
        return [(onset(epochs[part][0]), onset(epochs[part][-1] + 1)) for part in parts]

    @property
    def beats(self) -> ndarray:
        """The time of each heartbeat, if this is an ECG. They need no stages, so a stager can use them."""
        if self.rate < SLOWEST_ECG:
            raise UsageError(
                f"{self.label} is sampled at {self.rate:g} Hz. Finding beats needs an ECG of 100 Hz."
            )
        with closing(self._night.samples):
            return self._night.conversion.offset_s + beats_of(self._night, self._as_signal()).times

    @cached_property
    def clean_samples(self) -> ndarray:
        """The same as `samples`, with NaN outside `clean_spans`."""
        values = self.samples * float("nan")
        for start, end in self.clean_spans:
            span = slice(round(start * self.rate), round(end * self.rate))
            values[span] = self.samples[span]
        return values


@dataclass(frozen=True, eq=False, repr=False)
class NightData(Night):
    """One recording of a store. All times are in seconds after its start.

    A stager's night has no stages and no events, so that it cannot learn the answer from them.

    Attributes
    ----------
    recording, subject : str
        Their names in the store.
    channels : dict of str to ChannelData
        The channels that run through the whole recording, by label. The samples of one that the store
        does not hold are read from the source, and raise SleepbatchError if that is gone or has changed.
    gaps : list of (float, float)
        The start and the end of each gap in the signal.
    hypnogram : pandas.DataFrame
        The columns epoch, onset_s and stage. These are the stages that the night's statistics use.
    stages_from : str or None
        "scorer", "model" or "corrected". None if the night has no stages.
    events : pandas.DataFrame
        The columns onset_s, duration_s and type. From `open_night`, these are the events in use, with a
        detector's and with a person's corrections. A function of your own gets the source's.
    events_from : str or None
        "scorer", "model" or "corrected". None if nobody has looked for events.
    hypnograms : dict of str to pandas.DataFrame
        Every hypnogram of the night: "scoring", each further scorer by name, "model" and "corrected".
    window : (float, float)
        The start and the end of the main night, which the statistics and the measures cover.
    parts : dict of str to (float, float)
        The start and the end of each part that measure.parts asks for, by a name such as "cycle1".
    epochs : pandas.DataFrame
        The columns epoch and onset_s, for each epoch of 30 s that has signal throughout.
    """

    _draw: Callable[[tuple[float, float] | None, list[str] | None, str], Figure] | None = field(
        default=None, repr=False
    )

    def __repr__(self) -> str:
        return f"NightData({self.recording!r} of {self.subject!r}, with the channels {list(self.channels)})"

    @cached_property
    def channels(self) -> dict[str, ChannelData]:
        kinds, found = kinds_of([channel.label for channel in self.conversion.channels]), {}
        # A circle of references would keep the samples in memory until the next garbage collection.
        twin = replace(self)
        for label, rate, unit, is_calibrated, *_ in self.conversion.channels:
            unit = self.units.get(label, unit) if is_calibrated else ""
            unit = MICROVOLTS if microvolts_per(unit) else unit
            found[label] = ChannelData(label, rate, unit, role_kind(kinds[label]), kinds[label], twin)
        return found

    @property
    def gaps(self) -> list[tuple[float, float]]:
        return [(start + length, end) for (start, length), (end, _) in pairwise(self.conversion.stretches)]

    def _epoch_table(self, epochs: ndarray) -> DataFrame:
        import pandas as pd

        epochs = epochs.astype(int)
        return pd.DataFrame({"epoch": epochs, "onset_s": self.conversion.offset_s + EPOCH_S * epochs})

    def _stage_table(self, hypnogram: Hypnogram | None) -> DataFrame:
        labels = hypnogram.labels if hypnogram else np.zeros(0, str)
        return self._epoch_table(np.arange(len(labels))).assign(stage=labels.astype(str))

    @property
    def _in_use(self) -> Hypnogram | None:
        return self.staging.in_use if Need.STAGES in self.needs else None

    @cached_property
    def hypnogram(self) -> DataFrame:
        return self._stage_table(self._in_use)

    @property
    def stages_from(self) -> str | None:
        return self._in_use.origin.value if self._in_use else None

    @cached_property
    def hypnograms(self) -> dict[str, DataFrame]:
        named = self.staging.named if Need.STAGES in self.needs else {}
        return {name: self._stage_table(hypnogram) for name, hypnogram in named.items()}

    def _events_in_use_table(self) -> DataFrame:
        import pandas as pd

        rows = [(start, round(end - start, 6), name) for start, end, name, _ in self.events_in_use.rows]
        rows += [
            (own.onset, own.duration, own.name)
            for own, _ in self.event_edits.in_use(self.found_events)
            if kind_of_type(own.type) not in FAMILIES_OF
        ]
        table = pd.DataFrame(sorted(rows), columns=["onset_s", "duration_s", "type"])
        return table.astype({"onset_s": float, "duration_s": float})

    @property
    def _has_only_scored_events(self) -> bool:
        return Need.EVENTS not in self.needs or not (self.detectors or self.event_edits.rows)

    @property
    def events_from(self) -> str | None:
        origin = self.events_in_use.origin if Need.EVENTS in self.needs else None
        if origin is None and len(self.events):
            origin = StagesFrom.SCORER if self._has_only_scored_events else StagesFrom.MODEL
        return origin.value if origin else None

    @cached_property
    def events(self) -> DataFrame:
        if not self._has_only_scored_events:
            return self._events_in_use_table()
        rows = self.event_rows if Need.SCORING in self.needs else EVENTS.schema().empty_table()
        return rows.select(["onset_s", "duration_s", "type"]).to_pandas()

    @property
    def window(self) -> tuple[float, float]:
        first, stop = 0, self.conversion.epoch_count
        if Need.STAGES in self.needs:
            first, stop = self.staging.window.first_epoch, self.staging.window.stop_epoch
        return self.conversion.onset_of(first), self.conversion.onset_of(stop)

    @property
    def parts(self) -> dict[str, tuple[float, float]]:
        if Need.STAGES not in self.needs:
            return {}
        window, onset = self.staging.window, self.conversion.onset_of
        return {
            name: (onset(window.first_epoch + span.start), onset(window.first_epoch + span.stop))
            for name, span in window.parts(self.part_kinds).items()
        }

    @cached_property
    def epochs(self) -> DataFrame:
        return self._epoch_table(self.conversion.whole_epochs)

    def plot(
        self,
        epoch: int | None = None,
        *,
        span: tuple[float, float] | None = None,
        channels: list[str] | None = None,
        filters: bool = True,
    ) -> Figure:
        """Draw the whole night, or the signal of one epoch or span as `review` shows it.

        The whole night has its spectrogram, stages, probabilities and bad signal, as far as they exist.

        Parameters
        ----------
        epoch : int, optional
            The number of an epoch, counted from 0.
        span : (float, float), optional
            A start and an end in seconds, in place of an epoch.
        channels : list of str, optional
            The channels of an epoch or a span. By default, the AASM's montage and those that were analysed.
        filters : bool
            Whether the usual display filters are applied.

        Raises
        ------
        UsageError
            If the night has no such epoch, span or channel.
        """
        if self._draw is None:
            raise UsageError("A night cannot be drawn during a run. Open it with open_night.")
        conversion = self.conversion
        if epoch is not None:
            if span is not None or epoch not in range(conversion.epoch_count):
                raise UsageError(
                    f"Give either a span, or an epoch from 0 to {conversion.epoch_count - 1} of "
                    f"{self.recording}."
                )
            span = conversion.onset_of(epoch), conversion.onset_of(epoch + 1)
        elif span is not None and not max(span[0], 0) < min(span[1], conversion.duration_s or 0):
            raise UsageError(f"{self.recording} lasts {conversion.duration_s:g} s. Give a span within that.")
        elif span is None and channels:
            raise UsageError("channels apply only to an epoch or a span. Give one of those too.")
        if span and epoch is None:
            span = max(span[0], 0), min(span[1], conversion.duration_s or 0)
        return self._draw(
            span, [channels] if isinstance(channels, str) else channels, "usual" if filters else "none"
        )

    def to_mne(self, channels: list[str] | None = None) -> RawArray:
        """Return these channels, or all, as an MNE Raw. Stages, events and gaps become its annotations.

        Voltages are in volts, as MNE expects. A Raw has one rate, so slower channels are resampled to that
        of the fastest. A gap holds zeros, and is annotated as BAD_ACQ_SKIP. Raise UsageError without MNE.
        """
        known = self.channels
        labels = [channels] if isinstance(channels, str) else channels or list(known)
        if not known:
            raise UsageError(f"{self.recording} has no signal, so it cannot become a Raw.")
        for label in labels:
            if label not in known:
                raise UsageError(f'{self.recording} has no channel "{label}". {suggestion(label, known)}')
        onsets, stages = (self.hypnogram[name].to_numpy() for name in ("onset_s", "stage"))
        notes = [
            (onsets[start], EPOCH_S * (stop - start), f"Sleep stage {stages[start]}")
            for start, stop in zip(*runs(stages), strict=True)
            if stages[start] != "UNSCORED"
        ]
        notes += self.events.itertuples(index=False, name=None)
        notes += [(start, end - start, "BAD_ACQ_SKIP") for start, end in self.gaps]
        signals = [
            RawSignal(own.label, own.rate, own.kind, own.unit == MICROVOLTS, own._read)
            for own in map(known.__getitem__, labels)
        ]
        return mne_raw(self.conversion, signals, notes)
