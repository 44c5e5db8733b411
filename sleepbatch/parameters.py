"""The parameters that the public functions share. Each is declared and explained once, here."""

import functools
import inspect
import os
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ParamSpec, TypedDict, TypeVar

if TYPE_CHECKING:
    from distributed import Client

PathOrUrl = str | os.PathLike[str]
Settings = Mapping[str, object]
Given = ParamSpec("Given")
Answer = TypeVar("Answer")


class RunOptions(TypedDict, total=False):
    job: PathOrUrl | None
    settings: Settings | None
    workers: int | None
    scheduler: str | None
    client: "Client | None"


_SHARED = """
workers : int, optional
    The number of worker processes to start. By default there is one for each core, as memory allows.
scheduler : str, optional
    The address of a running Dask scheduler, to use instead of starting workers.
client : distributed.Client, optional
    Your own Dask client, which stays open. Give at most one of `workers`, `scheduler` and `client`.
store : str or path-like
    An existing store: a folder or a bucket's URL.
settings : dict, optional
    Settings that override the job, such as ``{"experiment.folds": 10}``. The store remembers them.
job : str or path-like, optional
    A job file, or the name of a built-in job. By default, the job that the store remembers is used, or
    the job "default" for a new store.
source : str or path-like
    A folder of recordings, one recording, a manifest or a feature table. It may be a bucket's URL.
allow_removal : bool, default False
    Go on even if half or more of the store's recordings have left the source, and so leave the store.
out : str or path-like
    The store to create or update: a folder or a bucket's URL.
until : {"convert", "features", "rank", "evaluate", "train", "measure", "report"}, optional
    Stop after this step. By default all steps run. A later call continues from there.
"""
_ENTRY = re.compile(r"^((\w+) : .*\n(?: {4}.*\n)+)", re.MULTILINE)
_OWN_PARAMETERS = re.compile(r"(?:Parameters\n-+\n((?:.+\n)+)\n)?(?=(?:Returns|Raises)\n-)")


def public(function: Callable[Given, Answer]) -> Callable[Given, Answer]:
    """Spell out `**options` in the signature, and explain each parameter that the docstring leaves out."""
    signature, text = inspect.signature(function), inspect.getdoc(function) or ""
    parameters = [own for own in signature.parameters.values() if own.name != "options"]
    if "options" in signature.parameters:
        parameters += [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for name, kind in RunOptions.__annotations__.items()
        ]
    signature = signature.replace(parameters=parameters)

    def section(own: re.Match[str]) -> str:
        entries = {name: entry for entry, name in _ENTRY.findall(_SHARED + (own[1] or ""))}
        return f"Parameters\n----------\n{''.join(entries[name] for name in signature.parameters)}\n"

    @functools.wraps(function)
    def checked(*args: Given.args, **kwargs: Given.kwargs) -> Answer:
        signature.bind(*args, **kwargs)
        return function(*args, **kwargs)

    checked.__doc__ = _OWN_PARAMETERS.sub(section, text, count=1)
    vars(checked)["__signature__"] = signature
    return checked
