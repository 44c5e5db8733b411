"""What the rank, evaluate and train steps have in common."""

from collections.abc import Callable

from sleepbatch.errors import SleepbatchError, UsageError, abbreviate
from sleepbatch.experiments.study import Study
from sleepbatch.pipeline.execution import Execution
from sleepbatch.pipeline.view import StoreView
from sleepbatch.store.staleness import Keys, Reason, Work, why_stale
from sleepbatch.version import LEARNING


def study_of(view: StoreView) -> Study:
    study = view.recordings.study
    assert study is not None, "A learning step is only checked or run when there is a study."
    return study


def why_learned_again(
    view: StoreView, work: Work | None, keys_of_version: Callable[[int], Keys]
) -> Reason | None:
    """Results of an older learner stay in the report, until a command is run that can replace them."""
    reason = why_stale(work, keys_of_version(LEARNING), view.sizes)
    older = () if view.setup.can_learn_again else range(1, LEARNING)
    if reason and any(why_stale(work, keys_of_version(version), view.sizes) is None for version in older):
        return None
    return reason


def check_primary_columns(study: Study) -> None:
    if reason := study.missing_columns(study.primary.settings):
        raise UsageError(
            f"The experiment {study.primary.name} cannot run: {reason}. The columns are: "
            f"{abbreviate(study.dataset.columns)}."
        )


def explain_no_classifier(execution: Execution, view: StoreView) -> None:
    """`run` goes on without a classifier. A command that was meant only to fit one stops."""
    because = view.recordings.why_no_dataset()
    if not view.setup.source_is_read:
        raise SleepbatchError(f"There is nothing to learn from, because {because}.")
    execution.note(f"No classifier is trained, because {because}.")
