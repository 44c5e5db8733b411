"""Load the user's own features and classifiers.

A plugin's source code is sent with each task, so workers do not need a copy of the file.
"""

import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle

from sleepbatch.errors import UsageError, suggestion
from sleepbatch.files import Location
from sleepbatch.job.settings import Job

Plugins = Mapping[str, str]
"""The source code of each plugin, by its file name without ".py"."""
MODULE_PREFIX = "sleepbatch_plugin_"


def read_plugins(job: Job) -> dict[str, str]:
    sources = {}
    for path in job.plugins:
        file = Location.of(path, **job.store.model_dump())
        try:
            sources[file.name.removesuffix(".py")] = file.read().decode("utf-8-sig")
        except FileNotFoundError:
            raise UsageError(
                f"The plugin {path} does not exist. Give its correct path with --set plugins=PATH."
            ) from None
    return sources


def source_of(plugins: Plugins, reference: str) -> str:
    """Return the source code behind `plugin:function`, for a fingerprint. A built-in name has none."""
    name, colon, _ = reference.partition(":")
    if not colon:
        return ""
    return plugins.get(name, "")


def resolve(plugins: Plugins, reference: str) -> Callable[..., Any]:
    """Return the function that `plugin:function` names. No code outside `plugins` is ever loaded."""
    name, _, attribute = reference.partition(":")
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
