"""What lies on a night's traces: its scored events, our detections, and the spans that are masked."""

import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.night.channels import channel_name
from sleepbatch.night.events import FAMILIES_OF
from sleepbatch.night.mask import LEFT_OUT_CURVE, LeftOut
from sleepbatch.night.night import Night
from sleepbatch.sleep.stages import EPOCH_S, on_every_epoch, runs
from sleepbatch.sleep.verdicts import BadSignal
from sleepbatch.store.schemas import DETECTIONS, QUALITY

_MASKED = {LeftOut.BAD_SIGNAL: "bad signal", LeftOut.AROUSAL: "arousal", LeftOut.MOVEMENT: "movement"}
_COLOURS = {
    "": "#999999",
    "apnea": "#B2182B",
    "obstructive_apnea": "#D55E00",
    "central_apnea": "#7B3294",
    "mixed_apnea": "#8C510A",
    "hypopnea": "#0072B2",
    "obstructive_hypopnea": "#3F9FD8",
    "central_hypopnea": "#8073DC",
    "mixed_hypopnea": "#35708A",
    "apnea_or_hypopnea": "#C51B7D",
    "desaturation": "#00A0A8",
    "arousal": "#E69F00",
    "rera": "#A68A00",
    "limb_movement": "#7A9A01",
    "periodic_limb_movement": "#3D6B1E",
    "spindle": "#009E73",
    "slow_wave": "#5B6FD6",
    "eye_movement": "#CC79A7",
}
_FURTHER_COLOURS = ("#A6761D", "#E7298A", "#5F7F8F", "#66A61E", "#9970AB", "#BF812D", "#35978F", "#F46D43")
_DETAILS = ("frequency_hz", "depth_pct")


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
    family: str = ""
    """Empty if it is no event."""
    detail: str = ""
    """What was measured of it, such as its depth."""


def colour_of(family: str) -> str:
    """It is the same in every night, also for a user's own kind of event."""
    return _COLOURS.get(family) or _FURTHER_COLOURS[zlib.crc32(family.encode()) % len(_FURTHER_COLOURS)]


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
    families, left_out = night.conversion.event_families, {}
    rows = night.event_rows.select(["onset_s", "duration_s", "type"]).to_pydict().values()
    overlays = [
        Overlay(start, start + seconds, name, OverlayKind.SCORED, family=families.get(name, "other"))
        for start, seconds, name in zip(*rows, strict=True)
    ]
    for curves in night.curves.values():
        for (channel, name), curve in curves.items():
            if name == LEFT_OUT_CURVE:
                left_out[channel] = int(curve.first), curve.values
    for channel, texts in _mask_reasons(night, left_out).items():
        overlays += _masked(night, channel, texts)
    return overlays


def _detected(row: Mapping[str, Any]) -> Overlay:
    start, seconds, family, detail = row["onset_s"], row["duration_s"] or 0, row["type"], ""
    if row["frequency_hz"] is not None:
        detail = f"{row['frequency_hz']:.1f} Hz, {seconds:.1f} s"
    elif row["depth_pct"] is not None:
        detail = f"\N{MINUS SIGN}{round(row['depth_pct'], 1):g}%"
    text = family.replace("_", " ")
    return Overlay(start, start + seconds, text, OverlayKind.DETECTED, row["channel"] or "", family, detail)


def _detections(night: Night) -> Iterator[pa.Table]:
    for analysis in night.used:
        yield night.table_of(analysis, DETECTIONS).select(
            ["onset_s", "duration_s", "type", "channel", *_DETAILS]
        )


def detected_overlays(night: Night, start_s: float, end_s: float) -> Iterator[Overlay]:
    """Only those near a span, because a night of 256 channels has millions."""
    onset, length = pc.field("onset_s"), pc.field("duration_s")
    for rows in filter(len, _detections(night)):
        near = rows.filter((onset < end_s) & ((onset >= start_s) | (onset + length > start_s)))
        yield from map(_detected, near.to_pylist())


def detected_families(night: Night) -> list[str]:
    return sorted({family for rows in _detections(night) for family in rows["type"].unique().to_pylist()})


def detections_of(night: Night, family: str, channels: Collection[str]) -> list[Overlay]:
    """Those of the whole night on these channels. If there are none, those of the first channel with any."""
    rows = pa.concat_tables(own.filter(pc.field("type") == family) for own in _detections(night))
    names = rows["channel"].fill_null("")
    present = names.unique().to_pylist()
    wanted = [name for name in present if name in channels or not name] or present[:1]
    return sorted(map(_detected, rows.filter(pc.is_in(names, pa.array(wanted, names.type))).to_pylist()))


def with_corrections(night: Night, overlays: Sequence[Overlay]) -> list[Overlay]:
    """Put the events in use in the place of each kind that a person has corrected."""
    families = {family for basis in night.event_sources.corrected for family in FAMILIES_OF[basis]}
    corrected = [
        Overlay(start, end, f"{family.replace('_', ' ')} (corrected)", OverlayKind.SCORED, family=family)
        for start, end, _, family in (night.events_in_use.rows if families else ())
        if family in families
    ]
    return [*(own for own in overlays if own.family not in families), *corrected]


def marked_overlays(night: Night) -> list[Overlay]:
    texts = np.full(max(night.edits.marks.artifacts, default=0) + 1, "", object)
    texts[list(night.edits.marks.artifacts)] = "marked as artefact"
    return list(_masked(night, "", texts))


def within(overlays: Sequence[Overlay], start_s: float, end_s: float) -> list[Overlay]:
    return [
        own for own in overlays if own.start_s < end_s and (own.end_s > start_s or own.start_s >= start_s)
    ]
