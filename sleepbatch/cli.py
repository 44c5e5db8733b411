"""The command line. Each command calls the function of the same name in `api`, and prints its result."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from inspect import Signature, signature
from typing import Annotated, Any

import typer

from sleepbatch import api, process, terminal
from sleepbatch.errors import SleepbatchError, UsageError
from sleepbatch.results import Result
from sleepbatch.version import __version__


class ExitStatus(IntEnum):
    FAILED = 1
    WRONG_USAGE = 2
    SOME_RECORDINGS_FAILED = 3
    INTERRUPTED = 130


app = typer.Typer(
    help=(
        "Turn sleep recordings into Parquet tables, cross-validated sleep-stage classifiers and a report."
        "\n\nTo try it without any data, run: sleepbatch demo"
    ),
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

StoreArgument = Annotated[
    str, typer.Argument(metavar="STORE", help="An existing store: a folder or a bucket's URL.")
]
JobOption = Annotated[
    str | None,
    typer.Option(
        "--job",
        metavar="JOB",
        help="A job file, the name of a built-in job, or a store whose job to repeat. A store remembers it.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override one setting of the job. You can repeat this."),
]


_OF_STEPS = {
    "store": StoreArgument,
    "job": JobOption,
    "settings": SetOption,
    "source": Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="A folder of recordings, one recording, a manifest or a feature table. "
            "It may be an s3://, gs:// or az:// URL.",
        ),
    ],
    "out": Annotated[
        str,
        typer.Option(
            "--out", metavar="STORE", help="The store to create or update: a folder or a bucket's URL."
        ),
    ],
    "until": Annotated[
        str | None,
        typer.Option(
            "--until",
            metavar="STEP",
            help=f"Stop after this step. In order, they are: {', '.join(api.STEPS)}.",
        ),
    ],
    "workers": Annotated[
        int | None,
        typer.Option(
            "--workers",
            metavar="N",
            help="The number of workers. By default one for each core, as memory allows.",
        ),
    ],
    "scheduler": Annotated[
        str | None,
        typer.Option(
            "--scheduler",
            metavar="ADDRESS",
            help="Use this running Dask scheduler instead of starting workers.",
        ),
    ],
    "allow_removal": Annotated[
        bool,
        typer.Option(
            "--allow-removal", help="Go on even if the store would lose half or more of its recordings."
        ),
    ],
    "model": Annotated[
        str,
        typer.Option(
            "--model",
            metavar="gssc|yasa|STORE/model",
            help="A pretrained stager, the model folder that train or run wrote, or plugin:function.",
        ),
    ],
}


@contextmanager
def _progress_and_errors(*, asks: bool = True) -> Iterator[None]:
    """Show progress, and turn an expected error into a message and an exit status."""
    try:
        with terminal.showing_progress(asks=asks):
            yield
    except SleepbatchError as error:
        print(f"Error: {error}", file=sys.stderr)
        exit_status = ExitStatus.WRONG_USAGE if isinstance(error, UsageError) else ExitStatus.FAILED
        raise typer.Exit(exit_status.value) from None
    except KeyboardInterrupt:
        print("Interrupted. Finished work is kept. Run the command again to continue.", file=sys.stderr)
        raise typer.Exit(ExitStatus.INTERRUPTED.value) from None


def _settings(overrides: list[str] | None) -> dict[str, object]:
    from sleepbatch.job.overrides import parse_override

    return dict(parse_override(text) for text in overrides or [])


def _finish(result: Result) -> None:
    terminal.print_result(result)
    if result.failed:
        raise typer.Exit(ExitStatus.SOME_RECORDINGS_FAILED.value)


def _summary(function: Callable[..., object]) -> str:
    """Return the first line of the function's docstring."""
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


def _add_step_command(function: Callable[..., Result]) -> None:
    """The command has an argument or an option for each parameter of the function that `_OF_STEPS` names."""

    def command(**given: Any) -> None:
        with _progress_and_errors():
            result = function(**given | {"settings": _settings(given["settings"])})
        _finish(result)

    parameters = [own for own in signature(function).parameters.values() if own.name in _OF_STEPS]
    vars(command)["__signature__"] = Signature(
        [own.replace(annotation=_OF_STEPS[own.name]) for own in parameters]
    )
    app.command(function.__name__, help=_summary(function))(command)


# --help lists the commands in the order in which they are added, which for the steps is that of a run.
for name in ("demo", "run", *api.STEPS, "predict"):
    _add_step_command(getattr(api, name))


@app.command(help=_summary(api.review))
def review(
    store: StoreArgument,
    port: Annotated[
        int,
        typer.Option(
            "--port", metavar="N", help="The port on 127.0.0.1. By default a free one.", show_default=False
        ),
    ] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
    overrides: SetOption = None,
) -> None:
    with _progress_and_errors():
        api.review(store, port=port, browser=not no_browser, settings=_settings(overrides))


@app.command(help=_summary(api.status))
def status(store: StoreArgument, job: JobOption = None, overrides: SetOption = None) -> None:
    with _progress_and_errors():
        terminal.print_status(api.status(store, job=job, settings=_settings(overrides)))


@app.command(help=_summary(api.forget))
def forget(
    store: StoreArgument,
    subjects: Annotated[
        list[str],
        typer.Argument(metavar="SUBJECT...", help="Their names, as in the column subject of nights.csv."),
    ],
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Let later runs read these people again.")] = False,
    overrides: SetOption = None,
) -> None:
    with _progress_and_errors(asks=not yes):
        result = api.forget(store, subjects, undo=undo, settings=_settings(overrides))
    _finish(result)


@app.command(help=_summary(api.inspect))
def inspect(
    path: Annotated[
        str, typer.Argument(metavar="PATH", help="A recording, a scoring, a folder or a manifest.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print everything as one JSON object.")] = False,
    write: Annotated[
        str | None,
        typer.Option(
            "--write", metavar="FOLDER", help="Write a manifest.csv and a job.toml for you to edit."
        ),
    ] = None,
    job: JobOption = None,
    overrides: SetOption = None,
) -> None:
    with _progress_and_errors():
        found = api.inspect(path, job=job, settings=_settings(overrides), write=write)
    if as_json:
        print(json.dumps(found, indent=1))
    else:
        terminal.print_inspection(found)
    if "recordings" in found and any("error" in recording for recording in found["recordings"]):
        raise typer.Exit(ExitStatus.SOME_RECORDINGS_FAILED.value)


@app.command(help=f"{_summary(api.fetch)}\n\nTo download only some recordings, add --set include=PATTERN.")
def fetch(
    dataset: Annotated[str, typer.Argument(metavar="DATASET", help="The cohort's name: sleep-edf.")],
    out: Annotated[str, typer.Option("--out", metavar="FOLDER", help="The folder to download to.")],
    from_url: Annotated[
        str | None, typer.Option("--from", metavar="URL", help="A mirror to download from.")
    ] = None,
    job: JobOption = None,
    overrides: SetOption = None,
) -> None:
    with _progress_and_errors():
        files = api.fetch(dataset, out, from_url=from_url, job=job, settings=_settings(overrides))
    print(f"Done: {len(files)} files in {out}, all matching their checksums.")


def main() -> None:
    process.take_over()
    app(prog_name="sleepbatch")
