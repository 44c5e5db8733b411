"""Work that a section hands to the workers, if it is much."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Made = TypeVar("Made")
# A night takes under a millisecond here, so fewer would not repay the start of a cluster.
_NIGHTS_PER_TASK, _FEWEST_FOR_WORKERS = 100, 3000


class TaskRunner(Protocol):
    def __call__(self, step: str, tasks: Sequence[Callable[[], Made]], *, is_much: bool) -> Iterable[Made]:
        """The results may come in any order."""


def run_here(step: str, tasks: Sequence[Callable[[], Made]], *, is_much: bool) -> Iterable[Made]:
    return (task() for task in tasks)


def _placed(work: Callable[[Sequence[Item]], Made], start: int, nights: Sequence[Item]) -> tuple[int, Made]:
    return start, work(nights)


def in_parts(
    run: TaskRunner, step: str, work: Callable[[Sequence[Item]], Made], nights: Sequence[Item]
) -> list[Made]:
    """What `work` makes of each part of the nights, in their order."""
    starts = range(0, len(nights), _NIGHTS_PER_TASK)
    tasks = [partial(_placed, work, start, nights[start : start + _NIGHTS_PER_TASK]) for start in starts]
    made = dict(run(step, tasks, is_much=len(nights) >= _FEWEST_FOR_WORKERS))
    return [made[start] for start in starts]
