"""The command line. Exit status: 0 done, 1 failed, 2 wrong usage or job, 3 done but some recordings
failed.
"""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from sleepbatch import api, process, terminal
from sleepbatch.errors import SleepbatchError, UsageError
from sleepbatch.version import __version__

app = typer.Typer(
    help="Turn sleep recordings into a Parquet store, scored classifiers and a report. Try: sleepbatch demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE", help="A folder, a file, a manifest or a feature table; a path or s3:// URL."
    ),
]
Store = Annotated[str, typer.Argument(metavar="STORE", help="A store's path or s3:// URL.")]
Out = Annotated[str, typer.Option("--out", metavar="STORE", help="Where to write: a path or s3:// URL.")]
Job = Annotated[
    str | None,
    typer.Option("--job", metavar="NAME_OR_FILE", help="A ready job or your own. A store remembers it."),
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override one job setting. May be repeated."),
]
Workers = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="Local workers. By default one a core.")
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Use a running Dask scheduler.")
]


@contextmanager
def _exit_status() -> Iterator[None]:
    try:
        with terminal.showing_progress():
            yield
    except SleepbatchError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, UsageError) else 1) from None
    except KeyboardInterrupt:
        print("Interrupted. Finished work is kept: run the command again to go on.", file=sys.stderr)
        raise typer.Exit(130) from None


def _settings(overrides: list[str] | None) -> dict[str, Any]:
    from sleepbatch.job.loading import parse_override

    return dict(map(parse_override, overrides or []))


def _work(
    function: Callable[..., Any], *places: str, job: str | None, overrides: list[str] | None, **cluster: Any
) -> None:
    with _exit_status():
        result = function(*places, job=job, settings=_settings(overrides), **cluster)
    terminal.print_result(result)
    raise typer.Exit(3 if result.failed else 0)


def _summary(function: Callable[..., Any]) -> str:
    return (function.__doc__ or "").partition("\n")[0]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"sleepbatch {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command(help=_summary(api.demo))
def demo(
    out: Out = "demo-store",
    job: Job = None,
    overrides: Set = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    _work(api.demo, out, job=job, overrides=overrides, workers=workers, scheduler=scheduler)


def _add_source_command(function: Callable[..., Any]) -> None:
    @app.command(function.__name__, help=_summary(function))
    def command(
        source: Source,
        out: Out,
        job: Job = None,
        overrides: Set = None,
        workers: Workers = None,
        scheduler: Scheduler = None,
    ) -> None:
        _work(function, source, out, job=job, overrides=overrides, workers=workers, scheduler=scheduler)


def _add_store_command(function: Callable[..., Any]) -> None:
    @app.command(function.__name__, help=_summary(function))
    def command(
        store: Store,
        job: Job = None,
        overrides: Set = None,
        workers: Workers = None,
        scheduler: Scheduler = None,
    ) -> None:
        _work(function, store, job=job, overrides=overrides, workers=workers, scheduler=scheduler)


_add_source_command(api.run)
_add_source_command(api.convert)
for _function in (api.features, api.rank, api.evaluate, api.train, api.report):
    _add_store_command(_function)


@app.command(help=_summary(api.predict))
def predict(
    source: Source,
    model: Annotated[
        str, typer.Option("--model", metavar="STORE/model", help="A trained store's model folder.")
    ],
    out: Out,
    job: Job = None,
    overrides: Set = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    _work(api.predict, source, model, out, job=job, overrides=overrides, workers=workers, scheduler=scheduler)


@app.command(help=_summary(api.status))
def status(store: Store, job: Job = None, overrides: Set = None) -> None:
    with _exit_status():
        terminal.print_status(api.status(store, job=job, settings=_settings(overrides)))


@app.command(help="What a file or folder holds, and what is wrong with it.")
def inspect(
    path: Annotated[
        str, typer.Argument(metavar="PATH", help="A recording, a scoring, a folder or a manifest.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    write: Annotated[
        str | None,
        typer.Option("--write", metavar="FOLDER", help="Write a starting manifest.csv and job.toml there."),
    ] = None,
    job: Job = None,
    overrides: Set = None,
) -> None:
    with _exit_status():
        found = api.inspect(path, job=job, settings=_settings(overrides), write=write)
    if as_json:
        print(json.dumps(found, indent=1))
    else:
        terminal.print_inspection(found)
    raise typer.Exit(3 if any("error" in recording for recording in found.get("recordings", [])) else 0)


@app.command(help="Download a public cohort; --set include=PATTERN takes a part.")
def fetch(
    dataset: Annotated[str, typer.Argument(metavar="DATASET", help="sleep-edf")],
    out: Annotated[str, typer.Option("--out", metavar="FOLDER", help="Where to put the files.")],
    from_url: Annotated[
        str | None, typer.Option("--from", metavar="URL", help="A mirror to download from.")
    ] = None,
    job: Job = None,
    overrides: Set = None,
) -> None:
    with _exit_status():
        files = api.fetch(dataset, out, from_url=from_url, job=job, settings=_settings(overrides))
    print(f"Done: {len(files)} files in {out}, all matching their checksums.")


def main() -> None:
    process.take_over()
    app(prog_name="sleepbatch")
