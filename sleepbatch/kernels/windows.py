"""What a feature is: a function from a batch of windows to one number a window."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Windows:
    """A float32 array of windows × samples, with the intermediate results that its features share."""

    def __init__(self, x: np.ndarray, rate: float, previous: np.ndarray | None = None) -> None:
        self.x = x
        self.size = x.shape[1]
        self.rate = rate
        self.previous = previous
        """The window before the first one, if there is one."""
        self._shared: dict[Callable[..., Any], Any] = {}

    def shared(self, function: Callable[["Windows"], T]) -> T:
        """`function(self)`, computed once."""
        if function not in self._shared:
            self._shared[function] = function(self)
        return self._shared[function]

    def total(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`function(self.x)`, for a function that sums something over each row."""
        return function(self.x)


class Pairs(Windows):
    """Each row joined to the next. A row is in two windows, so sums are taken once and then added."""

    def __init__(self, halves: Windows) -> None:
        self.halves, self.size, self.rate = halves, 2 * halves.size, halves.rate
        self.previous = None
        self._shared = {}

    @cached_property
    def x(self) -> np.ndarray:  # type: ignore[override]
        return np.hstack([self.halves.x[:-1], self.halves.x[1:]])

    def total(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        sums = function(self.halves.x)
        return sums[:-1] + sums[1:]


Feature = Callable[[Windows], np.ndarray]
FEATURES: dict[str, Feature] = {}


def feature(function: Feature) -> Feature:
    """Make a function available to jobs under its own name."""
    FEATURES[function.__name__] = function
    return function
