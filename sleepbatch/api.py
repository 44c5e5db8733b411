"""One function for each command. Heavy imports wait until a function is called, so that --help is quick."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from sleepbatch.errors import suggestion
from sleepbatch.progress import LISTENER

if TYPE_CHECKING:
    from sleepbatch.commands.status import Status
    from sleepbatch.steps.pipeline import Result
    from sleepbatch.steps.workspace import Request

Place = str | os.PathLike[str]
Settings = Mapping[str, Any] | None


class Options(TypedDict, total=False):
    job: Place | None
    """A ready job's name or a job file. By default the one that the store remembers."""
    settings: Settings
    """Overrides by dotted key, as --set gives them."""
    workers: int | None
    scheduler: str | None
    client: Any
    """A Dask client of your own, which is left open."""


def _request(store: Place, options: Options) -> Request:
    from sleepbatch.steps.workspace import Request

    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f'There is no argument "{name}". {suggestion(name, Options.__annotations__)}')
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    return Request(store, progress=LISTENER.get(), **given)


def _steps(store: Place, options: Options, *steps: str, source: Place | None = None) -> Result:
    from sleepbatch.steps.pipeline import run_steps

    return run_steps(_request(store, options), steps, source)


def run(source: Place, out: Place, **options: Unpack[Options]) -> Result:
    """Run every step, skipping what is up to date.

    A recording that fails does not raise: it is in the result's `failed`.
    """
    return _steps(out, options, "convert", "features", "rank", "evaluate", "train", "report", source=source)


def convert(source: Place, out: Place, **options: Unpack[Options]) -> Result:
    """Convert recordings and scorings into the store's tables."""
    return _steps(out, options, "convert", source=source)


def features(store: Place, **options: Unpack[Options]) -> Result:
    """Compute features from the stored epochs."""
    return _steps(store, options, "features")


def rank(store: Place, **options: Unpack[Options]) -> Result:
    """Rank features by information gain, and count imbalance."""
    return _steps(store, options, "rank")


def evaluate(store: Place, **options: Unpack[Options]) -> Result:
    """Cross-validate the job's experiments."""
    return _steps(store, options, "evaluate")


def train(store: Place, **options: Unpack[Options]) -> Result:
    """Fit a model on all scored nights, and save it in STORE/model."""
    return _steps(store, options, "train")


def report(store: Place, **options: Unpack[Options]) -> Result:
    """Write the page, its tables and its figures to STORE/report."""
    return _steps(store, options, "report")


def predict(source: Place, model: Place, out: Place, **options: Unpack[Options]) -> Result:
    """Stage recordings with a saved model.

    Nights that have a scoring are scored too.
    """
    from sleepbatch.steps.pipeline import run_predict

    return run_predict(_request(out, options), source, model)


def demo(out: Place = "demo-store", **options: Unpack[Options]) -> Result:
    """Generate a small synthetic cohort beside the store, and run it."""
    from sleepbatch.commands.demo import write_cohort

    remote = "://" in os.fspath(out)
    folder = (
        Path(tempfile.gettempdir(), "sleepbatch-demo")
        if remote
        else Path(f"{os.path.abspath(out)}-recordings")
    )
    LISTENER.get().note(f"Synthetic recordings: {folder}")
    write_cohort(folder)
    return run(folder, out, **options)


def status(store: Place, *, job: Place | None = None, settings: Settings = None) -> Status:
    """What is done, stale and failed, and why."""
    from sleepbatch.commands.status import status

    return status(_request(store, {"job": job, "settings": settings}))


def inspect(
    path: Place, *, job: Place | None = None, settings: Settings = None, write: Place | None = None
) -> dict[str, Any]:
    """What a file or folder holds, and what is wrong with it.

    `write` is a folder for a starting manifest and job.
    """
    from sleepbatch.commands.inspect import inspect
    from sleepbatch.files import Location
    from sleepbatch.job.loading import load_job

    loaded = load_job(job, settings or {})
    return inspect(
        Location.of(path, **loaded.source.storage()), loaded, None if write is None else Location.of(write)
    )


def fetch(
    dataset: str,
    out: Place,
    *,
    from_url: str | None = None,
    job: Place | None = None,
    settings: Settings = None,
) -> list[str]:
    """Download a public cohort, or the part that source.include names. Returns the files."""
    from sleepbatch.commands.fetch import fetch
    from sleepbatch.files import Location
    from sleepbatch.job.loading import load_job

    loaded = load_job(job, settings or {})
    origin = Location.of(from_url, **loaded.source.storage()) if from_url else None
    return fetch(
        dataset, Location.of(out, **loaded.store.model_dump()), origin, loaded.source.include, LISTENER.get()
    )


def open_table(store: Place, name: str, *, settings: Settings = None) -> Any:
    """A table of the store as a Dask dataframe, such as "features" or "predictions"."""
    from sleepbatch.commands.tables import open_table

    return open_table(store, name, settings or {})
