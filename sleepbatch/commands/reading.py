"""The commands that only read a store: status, open_table and open_night. They run no plugin."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from sleepbatch.analyses.registry import all_tables
from sleepbatch.errors import SleepbatchError, UsageError, abbreviate, suggestion
from sleepbatch.files import Location
from sleepbatch.job.loading import store_options
from sleepbatch.night.data import NightData
from sleepbatch.night.night import NightMemory
from sleepbatch.pipeline.execution import StepCheck
from sleepbatch.pipeline.hypnograms import with_edits
from sleepbatch.pipeline.needs import LEARNING_STEPS
from sleepbatch.pipeline.night_digests import view_of_one_night
from sleepbatch.pipeline.night_steps import check_analyses
from sleepbatch.pipeline.order import check_steps
from sleepbatch.pipeline.report import older_version_warnings, without_altered_report
from sleepbatch.pipeline.request import Request
from sleepbatch.pipeline.setup import read_setup
from sleepbatch.pipeline.view import StoreView, read_view
from sleepbatch.results import Status, StepStatus
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.store.lock import is_held
from sleepbatch.store.store import Store

if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from matplotlib.figure import Figure

_MOST_STAGES_NAMED = 20


def _in_words(check: StepCheck) -> StepStatus:
    # An item that will be tried again is shown among the failures, where its error is.
    stale = {name: str(reason) for name, reason in check.stale.items() if not reason.is_retry}
    return StepStatus(check.done, stale, dict(check.failed))


def status(request: Request) -> Status:
    setup = read_setup(request)
    notes = ["A run is using this store now."] if is_held(setup.store) else []
    try:
        setup = replace(setup.reading(setup.cohort.source), steps=frozenset(LEARNING_STEPS))
    except SleepbatchError as error:
        notes.append(f"The source was not checked for changes: {error}")
    if unread := [
        path for path in setup.job.plugins if Location(path).name.removesuffix(".py") not in setup.plugins
    ]:
        notes.append(f"The plugin {abbreviate(unread)} cannot be read, so it was not checked for changes.")
    view = without_altered_report(with_edits(read_view(setup)))
    recordings = view.recordings
    warnings = [*view.setup.cohort.unreachable_warnings(), *older_version_warnings(view)]
    steps = {name: _in_words(check) for name, check in check_steps(view).items()}
    # An analysis that no recording has a channel for is not shown.
    applying = {name for reasons in recordings.reasons.values() for name in reasons}
    analyses = [
        analysis
        for analysis in recordings.analyses.members
        if analysis.name in applying and analysis.step in steps
    ]
    return Status(
        store=setup.store.root.url,
        source=setup.cohort.source.url,
        job=setup.job.name,
        steps=steps,
        notes=[
            *notes,
            *(f"Warning: {notice}" for notice in warnings),
            *view.edits.errors.values(),
            *view.edits.event_errors.values(),
        ],
        analyses={
            analysis.name: _in_words(check_analyses(recordings, [analysis.name])) for analysis in analyses
        },
        _step_of_analysis={analysis.name: analysis.step for analysis in analyses},
    )


def open_table(place: str | os.PathLike[str], name: str, settings: Mapping[str, object]) -> DataFrame:
    import dask.dataframe as dd

    from sleepbatch.reporting.formats import read_csv

    root = Location.of(place, **store_options(None, settings))
    is_store = Store(root).marker() is not None
    if name in all_tables():
        if not is_store or not (root / name).listing():
            raise UsageError(f"{root} has no {name} table. See what it holds with: sleepbatch status {place}")
        return dd.read_parquet((root / name).url, storage_options=root.storage_options)
    files = (root / "report").listing(recursive=False) if is_store else {}
    in_report = [file.removesuffix(".csv") for file in files if file.endswith(".csv")]
    stem = name.removeprefix("report/").removesuffix(".csv")
    if stem not in in_report:
        hint = suggestion(name, [*all_tables(), *in_report])
        if not in_report:
            hint += f" For the report's tables, first run: sleepbatch report {place}"
        raise UsageError(f'There is no table "{name}". {hint}')
    return dd.from_pandas(read_csv((root / "report" / f"{stem}.csv").read()), npartitions=1)


def _draw_span(night: NightData, span: tuple[float, float], names: list[str] | None, filters: str) -> Figure:
    from sleepbatch.night.display import NightDisplay
    from sleepbatch.night.overlays import (
        detected_overlays,
        marked_overlays,
        stored_overlays,
        with_corrections,
        within,
    )
    from sleepbatch.reporting.nights.traces import traces_figure

    conversion, display = night.conversion, NightDisplay(night)
    with closing(night.samples):
        traces = [display.trace(channel, *span, filters) for channel in display.chosen(names)]
    first, last = (int((edge - conversion.offset_s) // EPOCH_S) for edge in (span[0] + 1e-6, span[1] - 1e-6))
    in_use = night.staging.in_use
    labels: list[str] = in_use.labels[max(first, 0) : last + 1].tolist() if in_use else []
    title = f"{night.recording}, " + (f"epoch {first}" if first == last else f"epochs {first} to {last}")
    title += " (counted from 0)" + (f": {' '.join(labels)}" if 0 < len(labels) <= _MOST_STAGES_NAMED else "")
    found = [*stored_overlays(night), *marked_overlays(night), *detected_overlays(night, *span)]
    overlays = within(with_corrections(night, found), *span)
    return traces_figure(title, traces, overlays, span, conversion.start_clock_s)


def _draw(
    view: StoreView,
    night: NightData,
    span: tuple[float, float] | None,
    channels: list[str] | None,
    filters: str,
) -> Figure:
    from sleepbatch.reporting.nights.figure import night_figure

    if span is None:
        return night_figure(view_of_one_night(view, night.recording))
    return _draw_span(night, span, channels, filters)


def open_stored_night(request: Request, recording: str) -> NightData:
    view = read_view(read_setup(request))
    recordings, setup = view.recordings, view.setup
    names = {entry.original_recording: entry.recording for entry in setup.cohort.entries}
    names |= {entry.recording: entry.recording for entry in setup.cohort.entries}
    if recording not in names:
        raise UsageError(f'{setup.store.root} has no recording "{recording}". {suggestion(recording, names)}')
    name = names[recording]
    if name in recordings.failures:
        raise SleepbatchError(f"{name} failed, so it cannot be opened. {recordings.failures[name]}")
    if name in recordings.stale_conversions:
        raise SleepbatchError(
            f"{name} must be converted first: {recordings.stale_conversions[name]}. "
            f"See sleepbatch status {setup.store.root}"
        )
    view = with_edits(view, only=name)
    if error := view.edits.errors.get(name) or view.edits.events_of(name).error:
        raise SleepbatchError(error)
    night = view.recordings.current_night(name)
    memory = NightMemory(recordings.samples(name))
    night = replace(night, memory=memory)
    return replace(night, _draw=partial(_draw, view, night))
