"""The user's own features and classifiers. Their source travels with each task, so workers need no copy."""

import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

from sleepbatch.errors import UsageError, suggestion
from sleepbatch.files import Location
from sleepbatch.job.settings import Job

Plugins = Mapping[str, str]
"""Source text by module name."""
MODULE_PREFIX = "sleepbatch_plugin_"


def read_plugins(job: Job) -> dict[str, str]:
    sources = {}
    for path in job.plugins:
        file = Location.of(path, **job.store.model_dump())
        try:
            sources[file.name.removesuffix(".py")] = file.read().decode("utf-8-sig")
        except FileNotFoundError:
            raise UsageError(f"The plugin {path} is not there. Name it with --set plugins=PATH.") from None
    return sources


def source_of(plugins: Plugins, reference: str) -> str:
    """The code behind `plugin:function`, for fingerprints; nothing for a built-in name."""
    return plugins.get(reference.partition(":")[0], "") if ":" in reference else ""


def resolve(plugins: Plugins, reference: str) -> Callable[..., Any]:
    """The function that `plugin:function` names. Only the plugins given are ever run."""
    name, _, attribute = reference.partition(":")
    if name not in plugins:
        raise UsageError(
            f'"{reference}" needs the plugin {name}.py. Name it with --set plugins=PATH, or in the job.'
        )
    module = sys.modules.get(MODULE_PREFIX + name)
    if getattr(module, "__source__", None) != plugins[name]:
        module = sys.modules[MODULE_PREFIX + name] = types.ModuleType(MODULE_PREFIX + name)
        try:
            exec(compile(plugins[name], f"{name}.py", "exec"), vars(module))
        except Exception as error:
            raise UsageError(f"The plugin {name}.py does not load: {error!r}. Correct it there.") from error
        vars(module)["__source__"] = plugins[name]
    functions = [key for key, value in vars(module).items() if callable(value)]
    if attribute not in functions:
        raise UsageError(f'{name}.py has no function "{attribute}". {suggestion(attribute, functions)}')
    return vars(module)[attribute]
