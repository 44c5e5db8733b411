"""The decorator that compiles every kernel with the same Numba options."""

from collections.abc import Callable
from typing import Any

from numba import njit

# These flags let the compiler reorder sums and so vectorise loops. `fastmath=True` would break isnan.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, and cache the machine code where a folder is writable."""
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no writable folder for its cache.
        return njit(**_OPTIONS)(function)
