"""Do many small tasks: on the workers, or here if they are little work."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from sleepbatch.pipeline.execution import Execution

# For fewer nights, workers would take longer to start and to load their libraries than the client takes.
_FEWEST_FOR_WORKERS = 150
_NIGHTS_PER_TASK = 20
Item = TypeVar("Item")
Made = TypeVar("Made")


def in_batches(
    execution: Execution,
    step: str,
    nights: Sequence[Item],
    task_for: Callable[[Sequence[Item]], Callable[[], Made]],
) -> Iterable[Made]:
    """The result of each batch, in any order."""
    starts = range(0, len(nights), _NIGHTS_PER_TASK)
    tasks = [task_for(nights[start : start + _NIGHTS_PER_TASK]) for start in starts]
    return anywhere(execution, step, tasks, is_much=len(nights) >= _FEWEST_FOR_WORKERS)


def anywhere(
    execution: Execution, step: str, tasks: Sequence[Callable[[], Made]], *, is_much: bool
) -> Iterable[Made]:
    """The results, in any order. If a task kills its worker, the client does it."""
    if not is_much:
        return (task() for task in tasks)
    return execution.runner.each(step, tasks, after_death=lambda task: task())
