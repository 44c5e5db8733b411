"""What the rank, evaluate and train steps have in common."""

from sleepbatch.errors import SleepbatchError, UsageError, abbreviate
from sleepbatch.experiments.study import Study
from sleepbatch.pipeline.execution import Execution
from sleepbatch.pipeline.view import StoreView


def study_of(view: StoreView) -> Study:
    study = view.recordings.study
    assert study is not None, "A learning step is only checked or run when there is a study."
    return study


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
