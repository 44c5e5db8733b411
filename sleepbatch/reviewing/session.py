"""What the page asks of a store: the list of nights, one night's overview, and a span of its signal."""

import base64
import math
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from threading import RLock

import numpy as np

from sleepbatch.errors import UsageError
from sleepbatch.files import FileInfo, Location
from sleepbatch.job.settings import Storage
from sleepbatch.night.display import SLOW_WAVE_UV, Band, NightDisplay, ShownChannel, Trace
from sleepbatch.night.night import NightMemory
from sleepbatch.night.overlays import (
    Overlay,
    OverlayKind,
    colour_of,
    detected_families,
    detected_overlays,
    detections_of,
    stored_overlays,
    within,
)
from sleepbatch.pipeline.hypnograms import hypnogram_ledger, unedited_hypnogram, with_edits
from sleepbatch.pipeline.night_digests import view_of_one_night
from sleepbatch.pipeline.request import Request
from sleepbatch.pipeline.setup import read_setup
from sleepbatch.pipeline.view import StoreView, read_view
from sleepbatch.reporting.formats import read_csv
from sleepbatch.reporting.nights.traces import scale_in_words
from sleepbatch.reporting.nights.viewer import NightPictures, viewer_legends, viewer_night
from sleepbatch.reporting.nights.views import least_confident
from sleepbatch.reviewing.corrections import NightFile
from sleepbatch.reviewing.event_file import EventFile
from sleepbatch.sleep.event_names import FAMILIES
from sleepbatch.sleep.signal_kinds import KINDS
from sleepbatch.sleep.stages import NO_CLASS
from sleepbatch.store import paths
from sleepbatch.store.predictions import read_prediction

Json = Mapping[str, object]
_MOST_POINTS = 16_000
_FROM_REPORT = {"verdict": "verdict", "scoring_kappa": "kappa", "doubts": "doubts"}


def update_command(store: Location) -> str:
    options = [
        f" --set store.{name}={shlex.quote(str(value).lower() if value is True else value)}"
        for name in Storage.model_fields
        if (value := getattr(store, name))
    ]
    return f"sleepbatch report {shlex.quote(store.url)}{''.join(options)}"


def _trace_json(trace: Trace) -> Json:
    """A long span keeps the lowest and the highest value of each small step, which looks the same."""
    values, step_s = trace.values.astype("<f4"), 1 / trace.channel.rate
    if (size := math.ceil(2 * len(values) / _MOST_POINTS)) > 2:
        steps = np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)
        values, step_s = np.column_stack([steps.min(axis=1), steps.max(axis=1)]).ravel(), step_s * size / 2
    return {
        "name": trace.channel.name,
        "kind": trace.channel.kind,
        "start": trace.start_s,
        "step": step_s,
        "values": base64.b64encode(values.tobytes()).decode(),
        "middle": trace.middle,
        "span": trace.span,
        "unit": trace.unit,
        "scale": scale_in_words(trace),
        "hasFixedScale": trace.channel.has_fixed_scale,
        "ticks": list(trace.ticks),
        "band": trace.channel.band,
        "slowWave": SLOW_WAVE_UV if trace.has_slow_wave_lines else None,
        "colour": KINDS[trace.channel.kind].colour,
    }


class OpenNight:
    """Its view has no edits, so the overview shows the model's or the scorer's own stages."""

    def __init__(self, view: StoreView, name: str) -> None:
        self._view, self.name, store = view, name, view.setup.store
        # The detections stay in sight while corrections make them out of date.
        night = view.recordings.night(name)
        self._samples = view.recordings.samples(name)
        self._display, self._reading = (
            NightDisplay(replace(night, memory=NightMemory(self._samples))),
            RLock(),
        )
        exported, fresh = unedited_hypnogram(view, night.receipt)
        known = hypnogram_ledger(view).nights.get(name, exported)
        self.file = NightFile(
            store, view.recordings.receipts[name], known, exported.baseline.every_epoch.tolist(), fresh
        )
        self.events = EventFile.of(view, name)
        self._classes = exported.baseline.classes

    @cached_property
    def _overlays(self) -> list[Overlay]:
        return stored_overlays(self._display.night)

    def overview(self) -> Json:
        view = replace(view_of_one_night(self._view, self.name), panels=())
        with self._reading:
            spo2, detected = self._spo2(), detected_families(self._display.night)
            scored = {own.family for own in self._overlays if own.kind is OverlayKind.SCORED}
        return {
            "viewer": viewer_legends(view.classes)
            | {"nights": [viewer_night(view.hypnograms, NightPictures(embeds=True).night(view))]},
            "isSynthetic": self._view.setup.is_synthetic,
            "original": self.file.labels,
            "classes": self._classes,
            "channels": [self._channel_json(own) for own in self._display.channels.values()],
            "spo2": spo2,
            "listed": [
                *({"kind": OverlayKind.DETECTED, "family": family} for family in detected),
                *({"kind": OverlayKind.SCORED, "family": family} for family in sorted(scored)),
            ],
            "colours": {family: colour_of(family) for family in ("", *FAMILIES, *scored, *detected)},
            "command": update_command(self._view.setup.store.root),
        }

    @staticmethod
    def _channel_json(channel: ShownChannel) -> Json:
        return {
            "name": channel.name,
            "kind": channel.kind,
            "isUsual": channel.is_usual,
            "isStored": len(channel.parts) == 1,
            "rate": channel.rate,
            "unit": channel.parts[0].unit,
            "band": channel.band,
        }

    def _spo2(self) -> Json | None:
        """The lowest and the highest value of each epoch."""
        for channel in self._display.channels.values():
            is_stored_spo2 = channel.kind == "spo2" and channel.parts[0].label in self._samples.files
            if is_stored_spo2 and not np.isnan(levels := self._display.level_by_epoch(channel)).all():
                lowest, highest = (
                    [None if math.isnan(own) else own for own in row] for row in levels.round(1).tolist()
                )
                return {"lowest": lowest, "highest": highest, "ticks": list(self._display.ticks(channel))}
        return None

    def signals(
        self, start_s: float, end_s: float, names: Sequence[str], filters: str, bands: Mapping[str, Band]
    ) -> Json:
        """`bands` has the user's own filters, by channel."""
        with self._reading:
            channels = [replace(own, own_band=bands.get(own.name)) for own in self._display.chosen(names)]
            self._samples.fetch([part.label for own in channels for part in own.parts])
            traces = [self._display.trace(own, start_s, end_s, filters) for own in channels]
            overlays = within(self._overlays, start_s, end_s)
            overlays += detected_overlays(self._display.night, start_s, end_s)
        return {"traces": list(map(_trace_json, traces)), "overlays": [own._asdict() for own in overlays]}

    def listed(self, kind: OverlayKind, family: str, channels: Sequence[str]) -> Json:
        """The whole night's events of one family, for the keys to step through."""
        with self._reading:
            if kind is OverlayKind.DETECTED:
                overlays = detections_of(self._display.night, family, channels)
            else:
                overlays = sorted(own for own in self._overlays if own.family == family)
        return {"overlays": [own._asdict() for own in overlays]}

    def close(self) -> None:
        with self._reading:
            self._samples.close()


class ReviewedStore:
    """It takes no lock, and writes only corrections. If a command changes the store, it reads it anew."""

    def __init__(self, request: Request) -> None:
        self._request, self._lock = request, RLock()
        self._open: OpenNight | None = None
        self._read()

    def _read(self) -> None:
        setup = read_setup(self._request)
        self.root = setup.store.root
        # The stamp comes first, so that a change during the reading is noticed later.
        stamp, view = self._stamp(), read_view(setup)
        view.require_predictions()
        view.recordings.require_usable()
        self._close_night()
        self._view, self._read_at = view, stamp

    def _stamp(self) -> list[FileInfo | None]:
        """Every command that writes to a store writes the first of these at its start."""
        files = [self.root / path for path in (paths.MARKER, paths.LOCK, paths.REPORT_RECEIPT)]
        marker, lock, report = self.root.map(lambda file: file.info(), files)
        return [marker, lock and FileInfo(0, ""), report]

    def _close_night(self) -> None:
        if self._open:
            self._open.close()
        self._open = None

    def _current_view(self) -> StoreView:
        if self._stamp() != self._read_at:
            self._read()
        return self._view

    def night(self, name: str, *, checks_store: bool = True) -> OpenNight:
        """Only one is kept open, so that memory does not grow with the number of nights."""
        with self._lock:
            view = self._current_view() if checks_store else self._view
            if self._open is None or self._open.name != name:
                if name not in self._names(view):
                    raise UsageError("The store has no such night to review.")
                self._close_night()
                self._open = OpenNight(view, name)
            return self._open

    @staticmethod
    def _names(view: StoreView) -> list[str]:
        recordings = view.recordings
        return [
            name
            for name, receipt in recordings.usable.items()
            if name not in recordings.stale_conversions
            and (
                receipt.staged or recordings.is_home_test(name)
                if recordings.analyses.by_model
                else receipt.conversion.whole or receipt.conversion.stages
            )
        ]

    def _reported(self) -> dict[str, Json]:
        with suppress(FileNotFoundError):
            table = read_csv((self.root / "report/nights.csv").read()).set_index("recording")
            table = table.reindex(columns=list(_FROM_REPORT)).rename(columns=_FROM_REPORT).astype(object)
            return table.where(table.notna(), None).to_dict("index")
        return {}

    def _progress(self, view: StoreView, name: str) -> Json:
        receipt, (correction, error, marks) = view.recordings.receipts[name], view.edits.of(name)
        share, staged, done = view.setup.job.report.review_share, receipt.staged, 0
        if staged and (correction or marks.checked):
            prediction = read_prediction(view.setup.store, receipt.whole(), list(staged.classes))
            seen = {*marks.checked, *(np.flatnonzero(correction.is_changed) if correction else ())}
            done = len(seen.intersection(prediction.epochs[least_confident(prediction, share)]))
        events = view.edits.events_of(name)
        return {
            "name": name,
            "toReview": math.ceil(share * np.count_nonzero(staged.indices != NO_CLASS)) if staged else None,
            "reviewed": done,
            "changed": correction.changed_epochs if correction else 0,
            "artifacts": len(marks.artifacts),
            "isChecked": marks.is_night_checked,
            "conflicts": len(marks.conflicts),
            "eventsDecided": len(events.decided),
            "searched": sorted(events.checked),
            "error": error or events.error,
        }

    def nights(self) -> Json:
        with self._lock:
            view = self._current_view()
        folders = paths.HYPNOGRAMS, paths.JOURNALS, paths.CORRECTED_EVENTS, paths.EVENT_JOURNALS
        now = {
            f"{folder}/{path}": info.size
            for folder in folders
            for path, info in (self.root / folder).listing().items()
        }
        sizes = view.sizes.without(view.sizes.in_folders(*folders)).with_files(now)
        view, reported = with_edits(replace(view, sizes=sizes)), self._reported()
        rows = self.root.map(
            lambda name: {**reported.get(name, {}), **self._progress(view, name)}, self._names(view)
        )
        return {"store": self.root.name, "nights": rows, "command": update_command(self.root)}
