"""What a feature is: a function from a batch of windows to one number a window."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Windows:
    """A float32 array of windows × samples, with the intermediate results that its features share."""

    def __init__(self, x: np.ndarray, rate: float, previous: np.ndarray | None = None) -> None:
        self.x = x
        self.rate = rate
        self.previous = previous
        """The window before the first one, if there is one."""
        self._shared: dict[Callable[..., Any], Any] = {}

    def shared(self, function: Callable[["Windows"], T]) -> T:
        """`function(self)`, computed once."""
        if function not in self._shared:
            self._shared[function] = function(self)
        return self._shared[function]


Feature = Callable[[Windows], np.ndarray]
FEATURES: dict[str, Feature] = {}


def feature(function: Feature) -> Feature:
    """Make a function available to jobs under its own name."""
    FEATURES[function.__name__] = function
    return function
