"""The detectors of the package psgscoring (BSD-3). It is an extra, which only this module imports."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import util
from typing import TYPE_CHECKING, Any

import numpy as np

from sleepbatch.analyses.detectors import Detector, Found
from sleepbatch.analyses.oximetry import OximetryRules, spo2_choice
from sleepbatch.analyses.packages import PinnedPackage
from sleepbatch.analyses.sensors import Sensors
from sleepbatch.errors import InputError, Notice, UsageError
from sleepbatch.job.settings import Channel
from sleepbatch.night.analysis import ChosenSignals, for_choice
from sleepbatch.night.channels import ChannelChoice, Montage, best_channel
from sleepbatch.night.night import Need, Night
from sleepbatch.night.whole_channels import whole_channel
from sleepbatch.sleep.stages import EPOCH_S, STAGES, stages_at
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sources.channels import Offered, Pick, microvolts_per, of_kind
from sleepbatch.store.briefs import BriefReceipt

if TYPE_CHECKING:
    from mne.io import RawArray

    from sleepbatch.night.signals import RoleSignal

PACKAGE = PinnedPackage("psgscoring", ["0.37.0"], "[ml]")
_ENVIRONMENT = {
    # Otherwise ONNX Runtime reports to Microsoft, and leaves an identifier in the home folder.
    "ORT_DISABLE_TELEMETRY": "1",
    # Otherwise it lists only the first 200 leg movements.
    "PSGSCORING_PLM_EVENT_LIST_CAP": "0",
    "PSGSCORING_UNET_THREADS": "1",
}
# It also guesses roles from parts of labels, so each channel gets a label that it cannot mistake.
_LABELS = {
    "flow_pressure": "Nasal pressure",
    "flow_thermistor": "Thermistor",
    "flow": "Flow",
    "thorax": "Thorax",
    "abdomen": "Abdomen",
    "spo2": "SpO2",
    "pulse": "Pulse",
    "ecg": "ECG",
    "eeg": "EEG C4",
    "frontal": "EEG F4",
    "occipital": "EEG O2",
    "eog": "EOG",
    "emg": "Chin",
    "leg_l": "Leg L",
    "leg_r": "Leg R",
}
_FLOWS = {"flow_thermistor": r"therm|oro|air ?flow", "flow_pressure": r"nas|cann?ul|press", "flow": ""}
_BELTS = {"abdomen": r"abd|bauch", "thorax": ""}
_LEADS = {"eeg": ("C4-M1", "C3-M2"), "frontal": ("F4-M1", "F3-M2"), "occipital": ("O2-M1", "O1-M2")}
_LEGS = ("leg_l", "leg_r")
_NEED_STAGES = (*_LEADS, "eog", "emg", *_LEGS)
_SLOWEST_BREATHING, _SLOWEST_VOLTAGE = 4, 100
_STAGES = {"N1": "N1", "N2": "N2", "N3": "N3", "N4": "N3", "R": "R"}
_RESULTS = {Basis.BREATHING: "respiratory", Basis.AROUSALS: "arousal", Basis.LIMBS: "plm"}
_FAMILIES = {
    "obstructive": "obstructive_apnea",
    "central": "central_apnea",
    "mixed": "mixed_apnea",
    "apnea": "apnea",
    "uncertain": "apnea",  # Only its type is uncertain.
    "hypopnea": "hypopnea",
    "hypopnea_uncertain": "hypopnea",
    "hypopnea_central": "central_hypopnea",
    "hypopnea_mixed": "mixed_hypopnea",
}


def _check_installation() -> None:
    PACKAGE.installed()
    # Without it, the package falls back to another detector of arousals.
    if util.find_spec("onnxruntime") is None:
        raise PACKAGE.missing("onnxruntime")
    for name in os.environ:
        if name.startswith("PSGSCORING_") and name not in _ENVIRONMENT:
            raise UsageError(f"The environment variable {name} would change psgscoring's events. Unset it.")


def _as_pick(channel: Offered) -> Pick:
    return Pick((channel.label,), channel.rate, Channel(prefer=[channel.label]))


def _by_label(montage: Montage, kind: str, patterns: Mapping[str, str]) -> dict[str, Pick]:
    picks: dict[str, Pick] = {}
    for channel in of_kind(montage, kind):
        role = next(role for role, pattern in patterns.items() if re.search(pattern, channel.label.lower()))
        if channel.rate >= _SLOWEST_BREATHING:
            picks.setdefault(role, _as_pick(channel))
    return picks


def _electrodes(montage: Montage) -> dict[str, Pick]:
    fast = tuple(channel for channel in montage if channel.rate >= _SLOWEST_VOLTAGE)
    picks = {kind: _as_pick(found[0]) for kind in ("ecg", "eog", "emg") if (found := of_kind(fast, kind))}
    for role, leads in _LEADS.items():
        names = [*leads, *(lead.partition("-")[0] for lead in leads)]
        names += [channel.label for channel in of_kind(fast, "eeg")] if role == "eeg" else []
        pick = best_channel(fast, Channel(kind="eeg", prefer=names)) if of_kind(fast, "eeg") else None
        if pick and pick.labels not in [own.labels for own in picks.values()]:
            picks[role] = pick
    # A leg movement is defined in µV.
    legs = [channel for channel in of_kind(fast, "legs") if microvolts_per(channel.unit)]
    return picks | dict(zip(_LEGS, map(_as_pick, legs if len(legs) <= 2 else []), strict=False))


def _samples(night: Night, role: str, signal: RoleSignal) -> np.ndarray:
    """With the electrodes in volts. A gap is bridged, because the package takes no NaN."""
    first, *reference = (whole_channel(night, label, signal.rate) for label in signal.pick.labels)
    values = first - reference[0] if reference else first
    if (is_gap := np.isnan(values)).any():
        values[is_gap] = np.interp(np.flatnonzero(is_gap), np.flatnonzero(~is_gap), values[~is_gap])
    if role == "spo2":
        return 100 * values if 0.5 < np.median(values) <= 1.01 else values
    if role in (*_FLOWS, *_BELTS):  # In volts, it would take faint breathing for a flat line.
        return values
    return 1e-6 * values if microvolts_per(night.units.get(signal.pick.labels[0], signal.unit)) else values


def _raw(night: Night, signals: ChosenSignals) -> RawArray:
    """It starts at epoch 0. Slow channels are resampled as by MNE's reader, which the package expects."""
    import mne

    rate = max(signal.rate for signal in signals.values())
    start, length = round(night.conversion.offset_s * rate), round(sum(night.conversion.stretches[-1]) * rate)
    data = np.empty((len(signals), length - start))
    for row, (role, signal) in zip(data, signals.items(), strict=True):
        values = _samples(night, role, signal)
        if signal.rate != rate:
            values = mne.filter.resample(values, length, len(values), npad=0, verbose=False)
        values.take(np.arange(start, length), mode="clip", out=row)
    return mne.io.RawArray(data, mne.create_info([_LABELS[role] for role in signals], rate), verbose=False)


def _hypnogram(night: Night, raw: RawArray, labels: Mapping[str, str]) -> np.ndarray:
    """The package searches all that is not W. In a night without stages, it chooses that time itself."""
    from psgscoring.polygraphy import polygraphy_hypnogram_from_raw

    conversion, window = night.conversion, night.staging.window
    epochs = np.arange(conversion.epoch_count)
    if hypnogram := night.staging.in_use:
        names = np.array([_STAGES.get(stage, "W") for stage in STAGES])[stages_at(hypnogram.stages, epochs)]
    else:
        roles = {"flow_pressure": labels.get("flow"), **labels}
        lights = EPOCH_S * window.first_epoch, EPOCH_S * window.stop_epoch
        names, _ = polygraphy_hypnogram_from_raw(raw, roles, n_epochs=len(epochs), manual_window_s=lights)
    return np.where(np.isin(epochs, conversion.whole_epochs), names, "W")


def _spans_of(night: Night, epochs: np.ndarray) -> np.ndarray:
    return night.conversion.offset_s + EPOCH_S * np.c_[epochs, epochs + 1].astype(float)


def _usable(night: Night, signals: ChosenSignals) -> dict[str, RoleSignal]:
    """Hypopneas need an SpO2, and the indices of arousals and leg movements need stages."""
    working = Sensors.of(night).working_airflow if "spo2" in signals else []
    return {
        role: signal
        for role, signal in signals.items()
        if (role not in _FLOWS or signal.pick.labels[0] in working)
        and (role not in _NEED_STAGES or night.staging.in_use)
    }


def _kinds(roles: Collection[str]) -> list[Basis]:
    needed = {Basis.BREATHING: _FLOWS, Basis.AROUSALS: ["eeg"], Basis.LIMBS: _LEGS}
    return [basis for basis, any_of in needed.items() if any(role in roles for role in any_of)]


def _lost(night: Night, signals: ChosenSignals) -> dict[Basis, np.ndarray]:
    flags = {}
    if "eeg" in signals:
        flags[Basis.AROUSALS] = night.checked(signals["eeg"]).bad_signal.lost
    if legs := [night.checked(signals[role]).bad_signal.flat for role in _LEGS if role in signals]:
        flags[Basis.LIMBS] = np.any(legs, axis=0)
    return {basis: _spans_of(night, night.conversion.whole_epochs[own]) for basis, own in flags.items()}


def _family(basis: Basis, event: Mapping[str, Any]) -> str:
    if basis is Basis.BREATHING:
        return _FAMILIES[event["type"]]
    return "arousal" if basis is Basis.AROUSALS else "limb_movement"


@dataclass(frozen=True)
class PsgscoringDetector(Detector):
    name = PACKAGE.name
    needs = Need.STAGES | Need.WHOLE_NIGHT | Need.CLEAN_EPOCHS

    oximetry: OximetryRules = for_choice("measure.oximetry", OximetryRules)
    release: str = PACKAGE.versions[-1]
    profile: str = "aasm_v3_rec"

    @property
    def credit(self) -> str:
        return f"{self.name} {self.release} with its profile {self.profile}, under the BSD 3-Clause licence"

    def bases(self, receipts: Iterable[BriefReceipt]) -> list[Basis]:
        return list(_RESULTS)

    def choose(self, recording: str, montage: Montage) -> ChannelChoice:
        picks = _by_label(montage, "airflow", _FLOWS) | _by_label(montage, "effort", _BELTS)
        for pick in spo2_choice(self.oximetry, montage).channels.values():
            picks["spo2"] = pick
        if pulses := of_kind(montage, "pulse"):
            picks["pulse"] = _as_pick(pulses[0])
        picks |= _electrodes(montage)
        warnings = []
        if of_kind(montage, "airflow") and not ("spo2" in picks and picks.keys() & _FLOWS.keys()):
            text = (
                f"psgscoring needs an SpO2 and an airflow of {_SLOWEST_BREATHING} Hz, so it found no apneas."
            )
            warnings.append(Notice("psgscoring_breathing", text))
        if of_kind(montage, "legs") and "leg_l" not in picks:
            text = (
                f"psgscoring needs one or two leg channels of {_SLOWEST_VOLTAGE} Hz with a unit of voltage, "
                "so it found no leg movements."
            )
            warnings.append(Notice("psgscoring_legs", text))
        return ChannelChoice(picks if _kinds(picks) else {}, warnings)

    def check_cohort(self, montages: Sequence[Montage]) -> None:
        _check_installation()
        if montages and not any(self.choose("", montage).channels for montage in set(montages)):
            raise UsageError(
                f"psgscoring can judge none of the recordings. It needs an airflow of {_SLOWEST_BREATHING} "
                f"Hz with an SpO2, or an EEG or a leg EMG of {_SLOWEST_VOLTAGE} Hz. Check the channels with "
                "sleepbatch inspect, or remove it with --set measure.detectors="
            )

    def find(self, night: Night, signals: ChosenSignals) -> Found | None:
        signals = _usable(night, signals)
        if not (kinds := _kinds(signals)):
            return None
        _check_installation()
        os.environ.update(_ENVIRONMENT)
        # It logs every step in Dutch. Its failures are also in its result.
        logging.getLogger(self.name).setLevel(logging.CRITICAL)
        from psgscoring import run_pneumo_analysis

        raw, labels = _raw(night, signals), {role: _LABELS[role] for role in signals}
        hypnogram = _hypnogram(night, raw, labels)
        analysed = None if night.staging.in_use else _spans_of(night, np.flatnonzero(hypnogram != "W"))
        if (hypnogram == "W").all():
            return Found(np.zeros((0, 2)), [], analysed=analysed, kinds=kinds)
        result = run_pneumo_analysis(raw, hypnogram.tolist(), labels, scoring_profile=self.profile)
        spans, families = [], []
        for basis in kinds:
            part = result[_RESULTS[basis]]
            if not part.get("success"):
                raise InputError(
                    f"{night.recording}: psgscoring failed in its search for {basis} ({part.get('error')}). "
                    "Check the channels with sleepbatch inspect."
                )
            spans += [(own["onset_s"], own["onset_s"] + own["duration_s"]) for own in part["events"]]
            families += [_family(basis, event) for event in part["events"]]
        times = night.conversion.offset_s + np.reshape(spans, (-1, 2))
        read = [signal.pick.labels[0] for signal in signals.values()]
        return Found(times, families, analysed=analysed, kinds=kinds, lost=_lost(night, signals), labels=read)
