"""A graph of small tasks, which the client builds and Dask runs. It keeps the time of each task."""

from __future__ import annotations

import sys
import time
import uuid
from collections.abc import Callable
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import dask
from dask.task_spec import Task, TaskRef
from threadpoolctl import ThreadpoolController

from sleepbatch.cluster.runner import Pending, Runner
from sleepbatch.process import return_freed_memory

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Future

T = TypeVar("T")


class Node(NamedTuple, Generic[T]):
    """A task of a graph, whose result is a T."""

    key: str


class _TimedResult(NamedTuple):
    value: object
    seconds: dict[str, float]
    """The time of the task and of every task before it, by key. So a shared task counts once."""


@lru_cache(maxsize=1)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """The search for them is slow, and only an import can add one."""
    return ThreadpoolController()


def _run(key: str, function: Callable[..., object], *inputs: object) -> _TimedResult:
    timed = [node for node in inputs if isinstance(node, _TimedResult)]
    values = [node.value if isinstance(node, _TimedResult) else node for node in inputs]
    return_freed_memory()
    started = time.perf_counter()
    # More threads would compete with the other workers, and would change the last bits of sums.
    with _thread_pools(len(sys.modules)).limit(limits=1):
        value = function(*values)
    seconds = {name: spent for part in timed for name, spent in part.seconds.items()}
    return _TimedResult(value, seconds | {key: time.perf_counter() - started})


def _total_seconds(*results: _TimedResult) -> float:
    return sum({name: spent for result in results for name, spent in result.seconds.items()}.values())


def _value(function: Callable[[object], object] | None, result: _TimedResult) -> object:
    return function(result.value) if function else result.value


def _nothing(_: object) -> None:
    """Its future shows that a task has ended, without keeping that task's result in memory."""


def _priority(key: object) -> int:
    """Dask would leave the tasks that count progress until late, and so distort the time left."""
    return int(str(key).startswith("done-"))


class Graph:
    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._tasks: dict[str, Task] = {}
        self._milestones: list[str] = []

    def _add(self, name: str, function: Callable[..., object], *inputs: Node | Future, key: str = "") -> str:
        # A key is always new, so that Dask never returns the result of an earlier run.
        key = key or f"{name}-{uuid.uuid4().hex}"
        references = [TaskRef(node.key) if isinstance(node, Node) else node for node in inputs]
        self._tasks[key] = Task(key, function, *references)
        return key

    def add(
        self, name: str, function: Callable[..., T], *inputs: Node | Future, counts: bool = False
    ) -> Node[T]:
        """Add a task that calls `function` on the results of `inputs`. One that `counts` shows progress."""
        key = f"{name}-{uuid.uuid4().hex}"
        node = Node[T](self._add(name, self._runner.checked(partial(_run, key, function)), *inputs, key=key))
        if counts:
            self._milestones.append(self._add("done", _nothing, node))
        return node

    def seconds(self, *nodes: Node) -> Node[float]:
        """The total time of these tasks and of all that they depend on."""
        return Node(self._add("seconds", _total_seconds, *nodes))

    def _needed_for(self, keys: list[str]) -> dict[str, Task]:
        needed, waiting = {}, list(keys)
        while waiting:
            key = waiting.pop()
            if key in self._tasks and key not in needed:
                needed[key] = self._tasks[key]
                waiting += needed[key].dependencies
        return needed

    def delayed(self, node: Node[T], function: Callable[[T], object]) -> Delayed:
        """Give `function` of a task's result as a Dask collection."""
        from dask.delayed import Delayed

        key = f"part-{uuid.uuid4().hex}"
        value_task = Task(key, partial(_value, function), TaskRef(node.key))  # type: ignore[arg-type]
        return Delayed(key, self._needed_for([node.key]) | {key: value_task})

    def submit(self, step: str, results: list[Node]) -> Pending:
        """Start the tasks. `Runner.gather` then gives the values of `results`."""
        keys = [self._add("result", partial(_value, None), node) for node in results] + self._milestones
        with dask.annotate(priority=_priority):
            futures = self._runner.client.get(self._needed_for(keys), keys, sync=False)
        return self._runner.follow(step, futures, wanted=futures[: len(results)])
