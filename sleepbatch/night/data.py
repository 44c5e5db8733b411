"""A night as `open_night` returns it, and as a user's function gets it. This imports its libraries late."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from sleepbatch.errors import UsageError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mne.io import RawArray
    from numpy import ndarray
    from pandas import DataFrame

    from sleepbatch.night.night import Night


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

    @cached_property
    def samples(self) -> ndarray:
        """The values in `unit`, with NaN in gaps. Sample i lies i / rate seconds after the start."""
        from sleepbatch.night.opening import channel_samples

        return channel_samples(self._night, self)

    @cached_property
    def clean_spans(self) -> list[tuple[float, float]]:
        """The start and the end of each run of epochs that the measures' mask keeps.

        A channel of the kind "other" loses only the epochs with a scored artefact.
        """
        from sleepbatch.night.opening import clean_spans

        return clean_spans(self._night, self)

    @cached_property
    def clean_samples(self) -> ndarray:
        """The same as `samples`, with NaN outside `clean_spans`."""
        values = self.samples * float("nan")
        for start, end in self.clean_spans:
            span = slice(round(start * self.rate), round(end * self.rate))
            values[span] = self.samples[span]
        return values


@dataclass(frozen=True, eq=False)
class NightData:
    """One recording of a store. All times are in seconds after its start.

    Attributes
    ----------
    recording, subject : str
        Their names in the store.
    channels : dict of str to ChannelData
        The channels that run through the whole recording, by label.
    gaps : list of (float, float)
        The start and the end of each gap in the signal.
    hypnogram : pandas.DataFrame
        The columns epoch, onset_s and stage. These are the stages that the night's statistics use.
    stages_from : str or None
        "scorer", "model" or "corrected". None if the night has no stages.
    events : pandas.DataFrame
        The scored events, with the columns onset_s, duration_s and type.
    hypnograms : dict of str to pandas.DataFrame
        Every hypnogram of the night: "scoring", each further scorer by name, "model" and "corrected".
    window : (float, float)
        The start and the end of the main night, which the statistics and the measures cover.
    epochs : pandas.DataFrame
        The columns epoch and onset_s, for each epoch of 30 s that has signal throughout.
    """

    recording: str
    subject: str
    channels: dict[str, ChannelData]
    gaps: list[tuple[float, float]]
    hypnogram: DataFrame = field(repr=False)
    stages_from: str | None
    events: DataFrame = field(repr=False)
    hypnograms: dict[str, DataFrame] = field(repr=False)
    window: tuple[float, float]
    epochs: DataFrame = field(repr=False)
    _night: Night = field(repr=False)
    _draw: Callable[[tuple[float, float] | None, list[str] | None, str], Figure] | None = field(
        default=None, repr=False
    )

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
        conversion = self._night.conversion
        if epoch is not None:
            if span is not None or epoch not in range(conversion.epoch_count):
                raise UsageError(
                    f"Give either a span, or an epoch from 0 to {conversion.epoch_count - 1} of "
                    f"{self.recording}."
                )
            span = conversion.offset_s + 30 * epoch, conversion.offset_s + 30 * (epoch + 1)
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
        from sleepbatch.night.opening import mne_raw

        return mne_raw(self, channels)
