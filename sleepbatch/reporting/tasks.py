"""Many small pieces of work: on the workers, or here if they are little work."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

Item = TypeVar("Item")
Made = TypeVar("Made")


class Pace(NamedTuple):
    nights_per_task: int
    fewest_for_workers: int
    """For fewer nights, workers would take longer to start and to load their libraries."""


SLOW, QUICK = Pace(20, 150), Pace(100, 3000)
"""For work that reads a night's tables, and for work that takes under a millisecond for each night."""


class TaskRunner(Protocol):
    def __call__(self, step: str, tasks: Sequence[Callable[[], Made]], *, is_much: bool) -> Iterable[Made]:
        """The results may come in any order."""


def run_here(step: str, tasks: Sequence[Callable[[], Made]], *, is_much: bool) -> Iterable[Made]:
    return (task() for task in tasks)


def _placed(work: Callable[[Sequence[Item]], Made], start: int, nights: Sequence[Item]) -> tuple[int, Made]:
    return start, work(nights)


def in_batches(
    run: TaskRunner, step: str, work: Callable[[Sequence[Item]], Made], nights: Sequence[Item], pace: Pace
) -> Iterator[Made]:
    """What `work` makes of each batch of the nights, in their order. Each is yielded as soon as it can be."""
    size, early, due = pace.nights_per_task, {}, 0
    tasks = [
        partial(_placed, work, start, nights[start : start + size]) for start in range(0, len(nights), size)
    ]
    for start, made in run(step, tasks, is_much=len(nights) >= pace.fewest_for_workers):
        early[start] = made
        while due in early:
            yield early.pop(due)
            due += size
