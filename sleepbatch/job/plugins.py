"""Load the user's own features, classifiers, analyses and stagers.

A plugin's source code is sent with each task, so workers do not need a copy of the file.
"""

import sys
import traceback
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import cloudpickle

from sleepbatch.errors import InputError, PassingFailure, StorageError, UsageError, suggestion
from sleepbatch.files import Location, without_secrets
from sleepbatch.job.settings import Job
from sleepbatch.text import decoded

Plugins = Mapping[str, str]
"""The source code of each plugin, by its file name without ".py"."""
MODULE_PREFIX = "sleepbatch_plugin_"
T = TypeVar("T")


def read_plugins(job: Job, *, may_be_missing: bool = False) -> dict[str, str]:
    """Read the plugins' text. Nothing is run."""
    sources: dict[str, str] = {}
    first_paths: dict[str, str] = {}
    for path in job.plugins:
        file = Location.of(path, **job.store.model_dump())
        name = file.name.removesuffix(".py")
        try:
            source = decoded(file.read())[0]
        except (FileNotFoundError, StorageError, UnicodeError) as error:
            if may_be_missing:
                continue
            cause = "does not exist" if isinstance(error, FileNotFoundError) else f"cannot be read ({error})"
            raise UsageError(
                f"The plugin {path} {cause}. Give its correct path with --set plugins=PATH."
            ) from None
        if sources.get(name, source) != source and not may_be_missing:
            raise UsageError(
                f'The plugins {first_paths[name]} and {path} have the same name, so "{name}:function" could '
                "mean either. Rename one of them."
            )
        sources[name], first_paths[name] = source, path
    return sources


def code_behind(plugins: Plugins, references: Iterable[str]) -> list[str] | None:
    """The source code behind each `plugin:function`, for a fingerprint. A built-in name has none.

    Return None if a plugin could not be read. Its earlier results then count as up to date.
    """
    names = [reference.partition(":")[0] if ":" in reference else None for reference in references]
    if any(name is not None and name not in plugins for name in names):
        return None
    return ["" if name is None else plugins[name] for name in names]


def describe_failure(error: BaseException) -> str:
    """Name an exception, and the last line of a plugin that led to it, if there is one."""
    cause = without_secrets(f"{type(error).__name__}: {error}").strip().rstrip(".:")
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        if str(frame.f_globals.get("__name__")).startswith(MODULE_PREFIX):
            lines = frame.f_globals.get("__source__", "").split("\n")
            text = f": {lines[number - 1].strip()}" if number <= len(lines) else ""
            return f"{cause} ({frame.f_code.co_filename}, line {number}{without_secrets(text)})"
    return cause


def call_on_night(reference: str, recording: str, call: Callable[[], T]) -> T:
    """Call a user's function. Whatever it raises fails only this analysis of this night."""
    try:
        return call()
    except StorageError:
        raise
    except (Exception, SystemExit) as error:
        # These may have causes that no key holds, such as a package that a worker lacks.
        kind = PassingFailure if isinstance(error, ImportError | OSError | MemoryError) else InputError
        raise kind(f"{reference} failed on {recording}: {describe_failure(error)}.") from None


class WrongForm(Exception):
    """What is wrong with a function's result, in words that follow "it returned"."""


@contextmanager
def explaining_result(reference: str, recording: str) -> Iterator[None]:
    try:
        yield
    except (WrongForm, TypeError, ValueError) as error:
        problem = error if isinstance(error, WrongForm) else f"something that cannot be read ({error})"
        raise InputError(f"{reference} failed on {recording}: it returned {problem}.") from None


def resolve(plugins: Plugins, reference: str) -> Callable[..., Any]:
    """Return the function that `plugin:function` names. No code outside `plugins` is ever loaded."""
    name, _, attribute = reference.partition(":")
    if name.endswith(".py"):
        raise UsageError(
            f'Write "{reference}" as {Location(name).name.removesuffix(".py")}:{attribute}, '
            f"and give the file with --set plugins={name}"
        )
    if name not in plugins:
        raise UsageError(
            f'"{reference}" needs the plugin {name}.py. '
            "Give its path with --set plugins=PATH, or list it under plugins in the job."
        )
    module = sys.modules.get(MODULE_PREFIX + name)
    if getattr(module, "__source__", None) != plugins[name]:
        module = sys.modules[MODULE_PREFIX + name] = types.ModuleType(MODULE_PREFIX + name)
        try:
            exec(compile(plugins[name], f"{name}.py", "exec"), vars(module))
        except Exception as error:
            raise UsageError(f"The plugin {name}.py failed to load: {error!r}. Correct that file.") from error
        vars(module)["__source__"] = plugins[name]
        # Fitted models move between workers, and the receiver may not have loaded the plugin.
        cloudpickle.register_pickle_by_value(module)
    functions = [key for key, value in vars(module).items() if callable(value)]
    if attribute not in functions:
        raise UsageError(f'{name}.py has no function "{attribute}". {suggestion(attribute, functions)}')
    return vars(module)[attribute]
