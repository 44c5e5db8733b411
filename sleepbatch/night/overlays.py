"""What lies on a night's traces: its scored events, our detections, and the spans that are masked."""

from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from sleepbatch.night.channels import channel_name
from sleepbatch.night.mask import LEFT_OUT_CURVE, LeftOut
from sleepbatch.night.night import Night
from sleepbatch.sleep.stages import EPOCH_S, on_every_epoch, runs
from sleepbatch.sleep.verdicts import BadSignal
from sleepbatch.store.schemas import DETECTIONS, QUALITY

_MASKED = {LeftOut.BAD_SIGNAL: "bad signal", LeftOut.AROUSAL: "arousal", LeftOut.MOVEMENT: "movement"}


class OverlayKind(StrEnum):
    SCORED = "scored"
    DETECTED = "detected"
    MASKED = "masked"


class Overlay(NamedTuple):
    start_s: float
    end_s: float
    text: str
    kind: OverlayKind
    channel: str = ""
    """Empty if it concerns the whole recording."""


def _masked(night: Night, channel: str, texts: np.ndarray) -> Iterator[Overlay]:
    """`texts` has a reason, or nothing, for each epoch from epoch 0."""
    for start, stop in zip(*runs(texts), strict=True):
        if texts[start]:
            start_s, end_s = (night.conversion.offset_s + EPOCH_S * int(edge) for edge in (start, stop))
            yield Overlay(start_s, end_s, f"left out: {texts[start]}", OverlayKind.MASKED, channel)


def _mask_reasons(night: Night, left_out: Mapping[str, tuple[int, np.ndarray]]) -> dict[str, np.ndarray]:
    """The mask of the measures where there is one, with the finer words of the check for bad signal."""
    count, reasons = night.conversion.epoch_count, {}
    for channel, (first, codes) in left_out.items():
        texts = [""] * first + [_MASKED.get(LeftOut(int(code)), "") for code in codes]
        reasons[channel] = np.array([*texts, *[""] * count][:count], object)
    for role, flags in night.bad_signal.items():
        channel = channel_name(night.receipt.analyses[QUALITY.name].channels[role])
        words = np.select(list(flags), BadSignal._fields, "").astype(object)
        words = on_every_epoch(words, night.conversion.whole_epochs, "")
        reasons[channel] = np.where(words != "", words, reasons.get(channel, ""))
    return reasons


def stored_overlays(night: Night) -> list[Overlay]:
    """From the results in the night's receipt. Detections and a reviewer's artefacts are not among them."""
    events, left_out = night.event_rows.to_pylist(), {}
    overlays = [
        Overlay(row["onset_s"], row["onset_s"] + row["duration_s"], row["type"], OverlayKind.SCORED)
        for row in events
    ]
    for curves in night.curves.values():
        for (channel, name), curve in curves.items():
            if name == LEFT_OUT_CURVE:
                left_out[channel] = int(curve.first), curve.values
    for channel, texts in _mask_reasons(night, left_out).items():
        overlays += _masked(night, channel, texts)
    return overlays


def detected_overlays(night: Night, start_s: float, end_s: float) -> Iterator[Overlay]:
    """Only those near a span, because a night of 256 channels has millions."""
    onset, length = pc.field("onset_s"), pc.field("duration_s")
    for analysis in night.used:
        rows = night.table_of(analysis, DETECTIONS).select(["onset_s", "duration_s", "type", "channel"])
        rows = rows.filter((onset < end_s) & ((onset >= start_s) | (onset + length > start_s)))
        for start, seconds, kind, channel in zip(*rows.to_pydict().values(), strict=True):
            yield Overlay(
                start, start + (seconds or 0), kind.replace("_", " "), OverlayKind.DETECTED, channel or ""
            )


def marked_overlays(night: Night) -> list[Overlay]:
    texts = np.full(max(night.edits.marks.artifacts, default=0) + 1, "", object)
    texts[list(night.edits.marks.artifacts)] = "marked as artefact"
    return list(_masked(night, "", texts))


def within(overlays: Sequence[Overlay], start_s: float, end_s: float) -> list[Overlay]:
    return [
        own for own in overlays if own.start_s < end_s and (own.end_s > start_s or own.start_s >= start_s)
    ]
