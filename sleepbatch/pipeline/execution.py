"""One command that writes to a store, and the protocol of the steps that it runs."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar

from sleepbatch.cluster.forking import PIPELINE_MODULES
from sleepbatch.cluster.runner import Runner
from sleepbatch.errors import Notice, SleepbatchError, StorageError, UsageError, counted, grouped
from sleepbatch.hypnograms.edits import HYPNOGRAM_CHECKSUMS
from sleepbatch.migrations.stores import read_stored_state
from sleepbatch.pipeline.detector_models import record_detector_models
from sleepbatch.pipeline.request import Request
from sleepbatch.pipeline.setup import SavedCohort, Setup
from sleepbatch.pipeline.source_changes import check_losses
from sleepbatch.pipeline.view import StoreView
from sleepbatch.store import paths
from sleepbatch.store.lock import Lease, locked
from sleepbatch.store.staleness import Cause, Reason
from sleepbatch.store.state import RECORDING_RECEIPTS, StoredState
from sleepbatch.store.store import FORMAT, Store

if TYPE_CHECKING:
    from sleepbatch.reporting.nights.table import CohortNights

_MOST_REASONS = 4
Made = TypeVar("Made")
Submitted = TypeVar("Submitted")
"""Whatever a step hands from `submit` to `record`, usually futures."""


@dataclass
class Execution:
    """The only thing that changes while a command runs. It holds nothing of the store's state."""

    steps: Collection[str]
    """The names of the steps that the command runs."""
    runner: Runner
    lease: Lease
    did_work: bool = False
    attempted: set[str] = field(default_factory=set)
    """The recordings that have had a task, so that one which failed is not tried twice."""
    refused: dict[str, str] = field(default_factory=dict)
    """The error of each recording with a forgotten person's signal. The store keeps no trace of it."""
    recordings_table: bytes = b""
    """As this command has last written it."""
    digested: set[str] = field(default_factory=set)
    """The nights whose pictures this command has written. The store's listing is older than those."""
    nights: "CohortNights | None" = None
    """The table of nights, once a step has needed it to learn an outcome."""
    warnings: list[Notice] = field(default_factory=list)
    _shown: set[Notice] = field(default_factory=set)

    known_warnings: set[tuple[str, str]] | None = None
    """The recording and the text of each warning that an earlier command has listed."""
    not_repeated: set[str] = field(default_factory=set)
    """The kinds of warning that still hold, and that an earlier command has shown."""

    def keep_warnings(self, *notices: Notice) -> None:
        """Put warnings that an earlier command has shown into the result, and do not show them again."""
        new = [notice for notice in notices if notice not in self._shown]
        self._shown.update(new)
        self.warnings += new
        self.not_repeated.update(notice.kind for notice in new)

    def warn(self, *notices: Notice) -> None:
        """Show one warning for each kind among these, without any that have been shown already."""
        new = [notice for notice in notices if notice not in self._shown]
        self._shown.update(new)
        self.warnings += new
        for notice in grouped(new):
            self.runner.progress.warn(notice)

    def anywhere(self, step: str, tasks: Sequence[Callable[[], Made]], *, is_much: bool) -> Iterable[Made]:
        """A `TaskRunner`. If a task kills its worker, the client does it."""
        if not is_much:
            return (task() for task in tasks)
        return self.runner.each(step, tasks, after_death=lambda task: task())

    def note(self, *texts: str) -> None:
        """Tell the user each text, unless it has been said already."""
        for text in texts:
            self.runner.note(text)

    def announce(self, step: str, reason: Reason) -> None:
        """Say why a step with a single result starts."""
        if reason.cause is Cause.NOT_DONE:
            self.note(f"{step}: starting.")
        else:
            self.note(f"{step}: starting again, because {reason}.")

    def announce_items(self, step: str, noun: str, reasons: Collection[Reason]) -> None:
        """Say how many items a step has to do, and why."""
        text = f"{step}: {counted(len(reasons), noun)} to do"
        if any(reason.cause is not Cause.NOT_DONE for reason in reasons):
            parts = [
                f"{count:,} new" if reason.cause is Cause.NOT_DONE else f"{count:,} because {reason}"
                for reason, count in Counter(reasons).most_common(_MOST_REASONS)
            ]
            text += f" ({'; '.join(parts)})"
        self.note(f"{text}.")


def remember(setup: Setup) -> None:
    setup.store.write_marker(setup.new_marker())
    setup.store.save(paths.COHORT, SavedCohort(cohort=setup.cohort))


def _plugins_to_record(setup: Setup) -> dict[str, bytes]:
    """Only a command that runs them does that, so that the text is the one behind the results."""
    runs_them = setup.steps - {"convert", "report"}
    return {paths.plugin(name): text.encode() for name, text in setup.plugins.items() if runs_them}


def migrate(setup: Setup, state: StoredState) -> None:
    # The marker comes first, so that an older sleepbatch refuses a half-migrated store.
    if setup.marker and setup.marker.format < FORMAT:
        setup.store.write_marker(setup.marker.model_copy(update={"format": FORMAT}))
        setup.store.remove(state.sizes.in_folders(paths.CACHE))
    for path, content in state.migrated_files.items():
        setup.store.write(path, content)


def _contents(setup: Setup, wanted: Collection[str]) -> dict[str, bytes | None]:
    """None stands for a file that did not exist before the command."""
    return {path: (setup.store.root / path).read_if_there() if setup.marker else None for path in wanted}


def _restore(store: Store, contents: Mapping[str, bytes | None]) -> None:
    for path, content in contents.items():
        if content is None:
            store.remove([path])
        else:
            store.write(path, content)


@contextmanager
def executing(request: Request, setup: Setup) -> Iterator[tuple[Execution, StoreView]]:
    """Lock the store, read it, and remember the job and the cohort. At the end, stop the cluster."""
    store = setup.store
    runner = Runner(
        setup.job.cluster,
        request.progress,
        request.workers,
        request.scheduler,
        request.client,
        must_reach=[store.root / paths.MARKER],
        will_import=list(PIPELINE_MODULES),
    )
    if setup.marker is None:
        store.write_marker(setup.new_marker())
    with locked(store) as lease, runner.running():
        runner.around_tasks = lease.run_task
        if (marker := store.marker()) and marker.forgotten != (setup.marker or marker).forgotten:
            raise lease.busy()
        (store.root / paths.SCRATCH).remove_local_tree()
        state = read_stored_state(setup)
        store.remove(state.sizes.in_folders(paths.SCRATCH))
        view = StoreView.of(setup, state)
        if setup.earlier and not request.allow_removal:
            check_losses(store.root, view.setup.cohort, setup.earlier, state.receipts)
        migrate(setup, state)
        plugins = _plugins_to_record(setup)
        before = _contents(setup, [paths.COHORT, paths.MARKER, *plugins])
        if setup.source_is_read:
            remember(view.setup)
        else:
            # The cohort of an older store keeps the columns that the report leaves out.
            store.write_marker(setup.new_marker())
        for path in (path for path in plugins if before[path] != plugins[path]):
            store.write(path, plugins[path])
        record_detector_models(setup.detector_models, store, state.sizes)
        steps = setup.steps | {"features"} if setup.learns_epochs else setup.steps
        execution = Execution(steps, runner, lease)
        try:
            yield execution, view
        except SleepbatchError as error:
            # If the store remembered a mistaken setting, every later command would be refused too.
            is_refusal = isinstance(error, UsageError) or (
                setup.marker and not isinstance(error, StorageError)
            )
            if is_refusal and not execution.did_work and not runner.has_started:
                _restore(store, before)
            raise
        RECORDING_RECEIPTS.update_cache(store)
        HYPNOGRAM_CHECKSUMS.update_cache(store)


@dataclass(frozen=True)
class StepCheck:
    """The state of a step's items, which are recordings, experiments, or its single result."""

    done: int = 0
    stale: Mapping[str, Reason] = field(default_factory=dict)
    failed: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_one(cls, item: str, reason: Reason | None) -> Self:
        return cls(stale={item: reason}) if reason else cls(done=1)


class Step(ABC, Generic[Submitted]):
    """`status` calls `applies` and `check`. `run` calls the same two, and then `submit` and `record`."""

    name: ClassVar[str]
    item: ClassVar[str] = "all"
    """What `status` calls the step's work while earlier steps are stale."""

    @abstractmethod
    def applies(self, view: StoreView) -> bool:
        """Whether the step has any meaning for this store and job."""

    @abstractmethod
    def check(self, view: StoreView) -> StepCheck:
        """Say what is done, stale and failed. This must not write anything."""

    @abstractmethod
    def submit(self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]) -> Submitted:
        """Create the tasks for the stale items. This is also called when there are none."""

    @abstractmethod
    def record(self, execution: Execution, view: StoreView, submitted: Submitted) -> StoreView:
        """Wait for the tasks, and return the view with their receipts."""

    def prepare(self, execution: Execution, view: StoreView) -> StoreView:
        """Called before the first step of every command, if the step applies."""
        return view

    def finish(self, execution: Execution, view: StoreView) -> StoreView:
        """Called at the step's turn in every command, to keep what belongs to the step in order."""
        return view

    def skip(self, execution: Execution, view: StoreView) -> StoreView:
        """Called if the step does not apply. It may say why, and remove what the step once left."""
        return view
