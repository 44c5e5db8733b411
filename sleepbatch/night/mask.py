"""The one mask of every measure: the epochs of a channel that are left out, and why."""

from collections.abc import Sequence
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from sleepbatch.night.night import Night
from sleepbatch.sleep.signal_kinds import STAGING_KINDS
from sleepbatch.sleep.stages import EPOCH_S, touched
from sleepbatch.sources.artifacts import ARTIFACT, concerns

if TYPE_CHECKING:
    from sleepbatch.night.signals import RoleSignal

MASKING_FAMILIES = frozenset({ARTIFACT, "movement", "arousal", "rera"})
LEFT_OUT_CURVE = "left_out"


class LeftOut(IntEnum):
    """An epoch counts under the first reason that applies. The numbers are stored."""

    CLEAN = 0
    NO_SIGNAL = 1
    BAD_SIGNAL = 2
    ARTIFACT = 3
    AROUSAL = 4
    MOVEMENT = 5


def scored_spans(night: Night, reason: LeftOut, labels: Sequence[str], kind: str) -> np.ndarray:
    """The start and the end of each event or mark that masks this channel, in seconds from epoch 0."""
    conversion, events, is_electrode = night.conversion, night.scored_events, kind in STAGING_KINDS
    if reason is LeftOut.AROUSAL:
        families = ["arousal", "rera"] if night.masking.arousals and is_electrode else []
        return events.spans[events.among(families)] - conversion.offset_s
    tied = {(onset, onset + length) for onset, length, _ in conversion.channel_artifacts}
    spans = conversion.artifacts_of(labels)
    if is_electrode or kind == "ecg":
        spans += [
            (conversion.onset_of(epoch), conversion.onset_of(epoch + 1))
            for epoch in night.edits.marks.artifacts
        ]
    spans += [
        (start, end)
        for start, end, name, family in events.rows
        if (family == "movement" and is_electrode)
        or (family == ARTIFACT and (start, end) not in tied and concerns(name, " ".join(labels), kind))
    ]
    return np.array(spans, float).reshape(-1, 2) - conversion.offset_s


def _add_movements(reasons: np.ndarray, night: Night, signal: "RoleSignal") -> None:
    from sleepbatch.kernels.screening import movements

    check, stages, epochs = night.checked(signal), night.staging.window, night.conversion.whole_epochs
    if check.shapes is None:
        return
    in_microvolts = signal.unit_problem(np.sqrt(check.shapes.power)) is None
    for in_stage in stages.by_stage().values():
        rows = np.isin(epochs, stages.first_epoch + np.flatnonzero(in_stage)) & (
            reasons[epochs] == LeftOut.CLEAN
        )
        stand_out = movements(check.shapes.burst[rows], check.shapes.swing[rows], in_microvolts=in_microvolts)
        reasons[epochs[rows][stand_out]] = LeftOut.MOVEMENT


def epoch_mask(night: Night, signal: "RoleSignal") -> np.ndarray:
    """A `LeftOut` for each epoch, from epoch 0 to the end of the signal or of the window."""
    kind, epochs = signal.wanted.kind, night.conversion.whole_epochs
    count = max(night.conversion.epoch_count, night.staging.window.stop_epoch)
    reasons = np.full(count, LeftOut.NO_SIGNAL, "i1")
    reasons[epochs] = LeftOut.CLEAN
    if kind in STAGING_KINDS and len(epochs):
        reasons[epochs[night.checked(signal).cannot_be_measured]] = LeftOut.BAD_SIGNAL
    for reason in (LeftOut.ARTIFACT, LeftOut.AROUSAL):
        is_scored = touched(scored_spans(night, reason, signal.pick.labels, kind), count, EPOCH_S)
        reasons[is_scored & (reasons == LeftOut.CLEAN)] = reason
    if kind == "eeg" and night.masking.movements and len(epochs):
        _add_movements(reasons, night, signal)
    return reasons
