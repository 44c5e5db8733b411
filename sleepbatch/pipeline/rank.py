"""The rank step: the information gain of every feature."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from sleepbatch.experiments.ranking import ranking_keys, submit_ranking
from sleepbatch.pipeline.execution import Execution
from sleepbatch.pipeline.learning_steps import study_of
from sleepbatch.pipeline.step import Step, StepCheck
from sleepbatch.pipeline.view import StoreView
from sleepbatch.store.receipts import Ranking
from sleepbatch.store.staleness import Reason, why_stale

if TYPE_CHECKING:
    from distributed import Future

_ITEM = "ranking"


def _why_stale(view: StoreView) -> Reason | None:
    return why_stale(view.ranking, ranking_keys(study_of(view)), view.sizes)


def fresh_ranking(view: StoreView) -> Ranking | None:
    """The ranking, if it is up to date."""
    return view.ranking if view.recordings.study and not _why_stale(view) else None


class RankStep(Step[list["Future"]]):
    name = "rank"

    def applies(self, view: StoreView) -> bool:
        return view.recordings.may_have_study

    def check(self, view: StoreView) -> StepCheck:
        return StepCheck.of_one(_ITEM, _why_stale(view))

    def submit(self, execution: Execution, view: StoreView, stale: Mapping[str, Reason]) -> list["Future"]:
        if not stale:
            return []
        execution.announce(self.name, stale[_ITEM])
        return submit_ranking(execution.runner, study_of(view))

    def record(self, execution: Execution, view: StoreView, submitted: list["Future"]) -> StoreView:
        if not submitted:
            return view
        runner = execution.runner
        (ranking,) = runner.gather(runner.follow(self.name, submitted, wanted=submitted[-1:]))
        execution.did_work = True
        return view.with_ranking(ranking)

    def skip(self, execution: Execution, view: StoreView) -> StoreView:
        # Otherwise the evaluate step gives the same reason.
        if "evaluate" not in execution.steps or not view.setup.job.has_classifier:
            execution.note(f"No features are ranked, because {view.recordings.why_no_dataset()}.")
        return view
