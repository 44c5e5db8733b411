"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit

# Reordering sums lets loops vectorise. Full fastmath would also make isnan false.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, and cache the machine code where a folder is writable."""
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return njit(**_OPTIONS)(function)
