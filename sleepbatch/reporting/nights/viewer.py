"""The data and the pictures from which assets/viewer.js draws one night."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

import matplotlib
import numpy as np
from matplotlib.colors import to_rgb
from PIL import Image

from sleepbatch.reporting.nights.figure import (
    DETECTION_COLOUR,
    MARK_COLOURS,
    SPECTROGRAM_COLOURS,
    SPECTROGRAM_TOP_HZ,
    TRACK_COLOURS,
    class_colours,
    decibel_range,
    top_to_bottom,
)
from sleepbatch.reporting.nights.views import BREATHING_MARKS, SIGNAL_MARKS, HypnogramTrack, NightView, Panel
from sleepbatch.sleep.stages import NO_CLASS, runs
from sleepbatch.sleep.verdicts import Trust
from sleepbatch.store.paths import short_checksum
from sleepbatch.text import file_name

_SHADES = 32
_PROBABILITY_STEPS = 50
_PANEL_STEPS, _FOOT_STEPS = 60, 5
_BREATHING_COLOURS = {
    "obstructive apnea": "#D55E00",
    "central apnea": "#009E73",
    "mixed apnea": "#7B3294",
    "apnea": "#A50F15",
    "hypopnea": "#E6B800",
    "apnea or hypopnea": "#CC79A7",
}


def _run_length_code(classes: np.ndarray) -> str:
    """Write each run as a letter and a length. Class 0 is "a", class 1 is "b", and no class is "z"."""
    starts, stops = runs(classes)
    return "".join(
        f"{'z' if index == NO_CLASS else chr(ord('a') + index)}{length}"
        for index, length in zip(classes[starts].tolist(), (stops - starts).tolist(), strict=True)
    )


def _png(indices: np.ndarray, colours: np.ndarray) -> bytes:
    """`indices` is an array of epochs × heights, from the bottom up. One past the last colour is white."""
    image = Image.fromarray(np.ascontiguousarray(indices.T[::-1], "u1"))
    image.putpalette((np.vstack([colours, [1, 1, 1]]) * 255).round().astype("u1").tobytes())
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()


def _spectrogram_png(view: NightView, decibels: np.ndarray) -> bytes:
    low, high = decibel_range(view, decibels)
    shades = ((decibels - low) / (high - low) * _SHADES).clip(0, _SHADES - 1)
    colours = matplotlib.colormaps[SPECTROGRAM_COLOURS](np.linspace(0, 1, _SHADES))[:, :3]
    return _png(np.nan_to_num(shades, nan=_SHADES), colours)


def _probabilities_png(probabilities: np.ndarray, classes: Sequence[str]) -> bytes:
    """Stack the classes in the order of the hypnogram. The height of each is its probability."""
    order = top_to_bottom(classes)[::-1]
    tops = probabilities[:, [classes.index(name) for name in order]].cumsum(axis=1)
    heights = (np.arange(_PROBABILITY_STEPS) + 0.5) / _PROBABILITY_STEPS
    indices = (tops[:, None, :-1] < heights[:, None]).sum(axis=2)
    indices[np.isnan(tops[:, 0])] = len(order)
    colours = class_colours(classes)
    return _png(indices, np.array([to_rgb(colours[name]) for name in order]))


def _panel_colours() -> np.ndarray:
    """The background, the values, each kind of breathing event, and then a pale shade of each."""
    events = np.array([to_rgb(_BREATHING_COLOURS[name]) for name in BREATHING_MARKS])
    return np.vstack([to_rgb("#f1f5f9"), to_rgb(DETECTION_COLOUR), events, 0.3 * events + 0.7])


def _breathing_background(indices: np.ndarray) -> np.ndarray:
    """An event is a pale column behind the trace, with a foot in its full colour."""
    is_pale = np.arange(_PANEL_STEPS) >= _FOOT_STEPS
    shades = 2 + indices[:, None] + len(BREATHING_MARKS) * is_pale
    return np.where(indices[:, None] == NO_CLASS, 0, shades)


def _level_band(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """The values are shares of the panel's height."""
    steps = np.arange(_PANEL_STEPS)
    lowest, highest = (np.round(edge * (_PANEL_STEPS - 1)) for edge in (lowest, highest))
    if (lowest == highest)[~np.isnan(lowest)].all():  # A line is joined to the epoch before.
        before = np.append(lowest[:1], lowest[:-1])
        lowest, highest = np.fmin(lowest, before) - 1, np.maximum(highest, np.fmax(highest, before))
    return (steps >= lowest[:, None]) & (steps <= highest[:, None])


def _measure_panel(panel: Panel) -> tuple[dict[str, object], np.ndarray]:
    """Its description, and its part of the picture as indices into `_panel_colours`."""
    ticks = panel.ticks
    lowest, highest = (np.array([panel.lowest, panel.highest]) - ticks[0]) / (ticks[-1] - ticks[0])
    if panel.is_count:
        bars = np.arange(_PANEL_STEPS) < highest[:, None] * _PANEL_STEPS
        return {"title": panel.title, "height": 28, "ticks": [(ticks[-1], 0.85)]}, bars
    places = np.interp(ticks, [ticks[0], ticks[-1]], [0, 1]).clip(0.03, 0.97).tolist()
    description: dict[str, object] = {
        "title": panel.title,
        "height": 70 if len(ticks) < 3 else 110,
        "ticks": list(zip(ticks, places, strict=True)),
    }
    band = _level_band(lowest, highest)
    if panel.breathing is None:
        return description, band
    whose, indices = panel.breathing
    description["title"] = f"{panel.title}, with {whose}"
    description["key"] = [
        (name, _BREATHING_COLOURS[name]) for index, name in enumerate(BREATHING_MARKS) if index in indices
    ]
    return description, np.where(band, 1, _breathing_background(indices))


def _measure_panels(view: NightView) -> tuple[list[dict[str, object]], bytes]:
    """One picture holds all panels, from the top down."""
    descriptions, parts = zip(*map(_measure_panel, view.panels), strict=True)
    return list(descriptions), _png(np.hstack(parts[::-1]), _panel_colours())


def _track(track: HypnogramTrack) -> dict[str, object]:
    return {
        "name": track.name,
        "kind": track.kind,
        "classes": list(track.classes),
        "order": top_to_bottom(track.classes),
        "runs": _run_length_code(track.indices),
    }


def viewer_night(hypnograms: Sequence[HypnogramTrack], night: Mapping[str, Any]) -> dict[str, object]:
    """`night` is what `NightPictures.night` has given."""
    return {**night, "tracks": [*map(_track, hypnograms), *night["tracks"]]}


def viewer_legends(classes: Sequence[str]) -> dict[str, object]:
    """With "nights", a list of `viewer_night`, this is all that the viewer gets."""
    colours = class_colours(classes)
    return {
        "classes": list(classes),
        "classColours": [(name, colours[name]) for name in top_to_bottom(classes)],
        "markColours": [(name, MARK_COLOURS[name]) for name in SIGNAL_MARKS],
        "trackColours": TRACK_COLOURS,
        "topHz": SPECTROGRAM_TOP_HZ,
    }


class NightPictures:
    """Draws a night's pictures. Unless it embeds them, they become `files` beside the page."""

    def __init__(self, *, embeds: bool) -> None:
        self.files: dict[str, bytes] = {}
        self._embeds = embeds

    def _picture(self, view: NightView, kind: str, png: bytes, epochs: int) -> dict[str, object]:
        if self._embeds:
            return {"url": f"data:image/png;base64,{base64.b64encode(png).decode()}", "epochs": epochs}
        # A new picture gets a new name, so that an earlier page never shows it.
        ending = f"-{kind}-{short_checksum(png)}.png"
        path = f"nights/{file_name(view.recording, ending)}{ending}"
        self.files[path] = png
        return {"url": quote(path), "epochs": epochs}

    def night(self, view: NightView) -> dict[str, object]:
        """All that the viewer needs but the hypnograms."""
        night: dict[str, object] = {
            "name": view.recording,
            "epochs": view.epoch_count,
            "offset": view.offset_s,
            "clock": view.start_clock_s,
            "window": view.main_night,
            "shown": view.first_shown,
            "tracks": list(map(_track, view.states)),
            "marks": [(channel, _run_length_code(marks)) for channel, marks in view.signal_marks.items()],
        }
        if (decibels := view.spectrogram) is not None:
            png = _spectrogram_png(view, decibels)
            night["spectrogram"] = self._picture(view, "spectrogram", png, len(decibels))
        if view.probabilities is not None:
            png = _probabilities_png(view.probabilities, view.classes)
            night["probabilities"] = self._picture(view, "probabilities", png, len(view.probabilities))
        if view.panels:
            panels, png = _measure_panels(view)
            night["measures"] = self._picture(view, "measures", png, view.epoch_count) | {"panels": panels}
        if view.to_review is not None:
            night["review"] = _run_length_code(view.to_review)
        if verdicts := [own for own in (view.verdict, view.events_verdict) if own]:
            worst = min((own.trust for own in verdicts), key=list(Trust).index)
            night["verdict"] = {"trust": worst.value, "text": " ".join(own.in_words() for own in verdicts)}
        return night
