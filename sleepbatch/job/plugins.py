"""Load the user's own features, classifiers, analyses and stagers.

A plugin's source code is sent with each task, so workers do not need a copy of the file.
"""

import ast
import builtins
import sys
import threading
import traceback
import types
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, TypeVar

import cloudpickle

from sleepbatch.errors import InputError, PassingFailure, StorageError, UsageError, suggestion
from sleepbatch.files import Location, without_secrets
from sleepbatch.job.settings import Job
from sleepbatch.text import decoded

Plugins = Mapping[str, str]
"""The source code of each plugin and of the modules beside it that it imports, by path without ".py"."""
MODULE_PREFIX = "sleepbatch_plugin_"
T = TypeVar("T")
_loading = threading.RLock()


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
    for name, path in first_paths.items():
        _read_neighbours(Location.of(path, **job.store.model_dump()).parent, name, sources)
    return sources


@lru_cache(maxsize=256)
def _imported_paths(path: str, source: str) -> list[str]:
    """The paths at which the modules that a source imports would lie. A package's is its __init__."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return []  # Running it reports the error.
    names = [alias.name.split(".") for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
        package = _absolute(path, node.module or "", node.level)
        names += [[*package, alias.name] for alias in node.names]
    stems = {
        "/".join(parts[:length])
        for parts in names
        for length in range(1, len(parts) + 1)
        if parts[0] not in (*sys.stdlib_module_names, "sleepbatch", path)
    }
    return sorted(own for stem in stems for own in (stem, f"{stem}/__init__"))


def _absolute(importer: str, name: str, level: int) -> list[str]:
    return [*(importer.split("/")[:-level] if level else ()), *filter(None, name.split("."))]


def _read_neighbours(folder: Location, importer: str, sources: dict[str, str]) -> None:
    for path in _imported_paths(importer, sources[importer]):
        try:
            source = decoded((folder / f"{path}.py").read())[0]
        except (FileNotFoundError, StorageError, UnicodeError):
            continue  # It is an installed package, or a name inside a module.
        if path not in sources:
            sources[path] = source
            _read_neighbours(folder, path, sources)
        elif sources[path] != source:
            raise UsageError(f"Two plugins import different modules named {path}.py. Rename one of them.")


def _with_neighbours(plugins: Plugins, path: str) -> list[str]:
    """A module's source, followed by that of all the user's modules on which it rests."""
    found = [path]
    for importer in found:
        found += [
            own for own in _imported_paths(importer, plugins[importer]) if own in plugins and own not in found
        ]
    return [plugins[own] for own in found]


def code_behind(plugins: Plugins, references: Iterable[str]) -> list[str] | None:
    """The source code behind each `plugin:function`, for a fingerprint. A built-in name has none.

    Return None if a plugin could not be read. Its earlier results then count as up to date.
    """
    names = [reference.partition(":")[0] if ":" in reference else None for reference in references]
    if any(name is not None and name not in plugins for name in names):
        return None
    return [
        source for name in names for source in ([""] if name is None else _with_neighbours(plugins, name))
    ]


def describe_failure(error: BaseException) -> str:
    """Name an exception, and the last line of a plugin that led to it, if there is one."""
    cause = without_secrets(f"{type(error).__name__}: {error}").strip().rstrip(".:")
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        if str(frame.f_globals.get("__name__")).startswith(MODULE_PREFIX):
            lines = frame.f_globals.get("__sources__", [""])[0].split("\n")
            text = f": {lines[number - 1].strip()}" if number <= len(lines) else ""
            return f"{cause} ({frame.f_code.co_filename}, line {number}{without_secrets(text)})"
    return cause


def call_on_night(reference: str, recording: str, call: Callable[[], T]) -> T:
    """Call a user's function. Whatever it raises fails only this analysis of this night."""
    try:
        return call()
    except (StorageError, PassingFailure):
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


def _import(
    plugins: Plugins,
    importer: str,
    name: str,
    scope: Any = None,
    names: Any = None,
    fromlist: Sequence[str] = (),
    level: int = 0,
) -> types.ModuleType:
    """A plugin's `import`. The user's modules get names of their own, so they replace no others."""
    parts = _absolute(importer, name, level)
    if not parts or parts[0] == importer or not any(path.split("/")[0] == parts[0] for path in plugins):
        return builtins.__import__(name, scope, names, fromlist, level)
    modules = [_module(plugins, "/".join(parts[:length])) for length in range(1, len(parts) + 1)]
    for parent, part, child in zip(modules, parts[1:], modules[1:], strict=False):
        vars(parent).setdefault(part, child)
    for part in fromlist or ():
        if not hasattr(modules[-1], part) and _path_of(plugins, path := "/".join([*parts, part])):
            setattr(modules[-1], part, _module(plugins, path))
    return modules[-1] if fromlist else modules[0]


def _path_of(plugins: Plugins, stem: str) -> str | None:
    return next((path for path in (f"{stem}/__init__", stem) if path in plugins), None)


def _module(plugins: Plugins, stem: str) -> types.ModuleType:
    """Run a module unless this process has run the same text. A plain folder is an empty package."""
    name, path = MODULE_PREFIX + stem.replace("/", "."), _path_of(plugins, stem)
    inside = [plugins[own] for own in sorted(plugins) if own.startswith(f"{stem}/")]
    if not (path or inside):
        raise ModuleNotFoundError(f"No module named {stem.replace('/', '.')!r}")
    sources = [*(_with_neighbours(plugins, path) if path else ()), *inside]
    with _loading:
        if getattr(sys.modules.get(name), "__sources__", None) != sources:
            module = sys.modules[name] = types.ModuleType(name)
            own_builtins = vars(builtins) | {"__import__": partial(_import, plugins, path or stem)}
            vars(module).update(__sources__=sources, __builtins__=own_builtins)
            try:
                exec(compile(plugins[path] if path else "", f"{path}.py", "exec"), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
            # Fitted models move between workers, and the receiver may not have loaded the plugin.
            cloudpickle.register_pickle_by_value(module)
        return sys.modules[name]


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
    try:
        module = _module(plugins, name)
    except Exception as error:
        raise UsageError(f"The plugin {name}.py failed to load: {error!r}. Correct that file.") from error
    functions = [key for key, value in vars(module).items() if callable(value)]
    if attribute not in functions:
        raise UsageError(f'{name}.py has no function "{attribute}". {suggestion(attribute, functions)}')
    return vars(module)[attribute]
