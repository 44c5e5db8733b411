"""The scores of each experiment, from its confusion matrices: pooled, by class and by subject."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sleepbatch.learning import metrics
from sleepbatch.reporting.effects.groups import subjects_by_recording
from sleepbatch.reporting.inputs import ReportInputs
from sleepbatch.store.receipts import Outcome

_CALIBRATION_BINS = 10
_MIN_ROWS_PER_BIN = 10
REVIEWED_SHARE = 0.1
"""The point of the review curve that the page quotes."""


@dataclass(frozen=True)
class ScoredExperiment:
    """An experiment that has been compared with a scorer, with one confusion matrix for each subject."""

    outcome: Outcome
    subjects: list[str]
    by_subject: np.ndarray
    """Subjects × scored class × predicted class."""

    @property
    def name(self) -> str:
        return self.outcome.name

    @property
    def by_night(self) -> np.ndarray:
        return np.array(list(self.outcome.confusions.values()))

    @property
    def pooled(self) -> np.ndarray:
        return self.by_subject.sum(axis=0)


def scored_experiment(inputs: ReportInputs, outcome: Outcome) -> ScoredExperiment:
    return scored_nights(outcome, subjects_by_recording(inputs))


def scored_nights(outcome: Outcome, subject_of: Mapping[str, str]) -> ScoredExperiment:
    subjects, indices = np.unique([subject_of[name] for name in outcome.confusions], return_inverse=True)
    matrices = np.zeros((len(subjects), len(outcome.classes), len(outcome.classes)), "i8")
    np.add.at(matrices, indices, np.array(list(outcome.confusions.values())))
    return ScoredExperiment(outcome, subjects.tolist(), matrices)


def scored_experiments(inputs: ReportInputs) -> list[ScoredExperiment]:
    """Leave out the experiments that could not run, and predictions of nights that have no scoring."""
    return [scored_experiment(inputs, outcome) for outcome in inputs.outcomes if outcome.confusions]


def pooled_scores(by_subject: np.ndarray) -> dict[str, float]:
    """Score the sum of the subjects' matrices. Accuracy, macro-F1 and kappa get 95% intervals."""
    row = {name: float(value) for name, value in metrics.scores(by_subject.sum(axis=0)).items()}
    for name, (low, high) in metrics.intervals(by_subject).items():
        row[f"{name}_low"], row[f"{name}_high"] = low, high
    row["subjects"] = len(by_subject)
    row["epochs"] = int(by_subject.sum())
    return row


def score_each(matrices: np.ndarray) -> pd.DataFrame:
    """Return one row of scores for each confusion matrix."""
    scores = metrics.scores(matrices)
    columns = {name: scores[name] for name in (*metrics.HEADLINE, "balanced_auc")}
    return pd.DataFrame({"epochs": matrices.sum(axis=(1, 2)), **columns})


@dataclass(frozen=True)
class Calibration:
    """How well the classifier's confidence predicts its accuracy."""

    confidence: np.ndarray
    """The mean confidence in each bin that has enough predictions."""
    accuracy: np.ndarray
    """The accuracy in the same bins."""
    expected_error: float
    """The expected calibration error: the gap between the two in all bins, weighted by their sizes."""
    share_reviewed: np.ndarray
    accuracy_after_review: np.ndarray
    """The accuracy if that share of the predictions is corrected, the least confident first."""
    quoted_accuracy: float
    """The same at `REVIEWED_SHARE`."""


@dataclass(frozen=True)
class ExperimentDetails:
    name: str
    method: str
    accuracy: float
    macro_f1: float
    kappa: float
    kappa_interval: tuple[float, float] | None
    experiment: ScoredExperiment
    calibration: Calibration | None
    class_scores: pd.DataFrame
    subject_scores: pd.DataFrame


@dataclass(frozen=True)
class ScoreTables:
    warnings: Sequence[str]
    """The experiments' warnings, and the reason for each experiment that could not run."""
    metrics: pd.DataFrame
    """One row for each experiment that has scores."""
    classes: pd.DataFrame
    confusion: pd.DataFrame
    subjects: pd.DataFrame
    details: ExperimentDetails | None
    """The primary experiment, or else the first one that has scores."""


def _warnings(inputs: ReportInputs) -> list[str]:
    warnings = [warning.text for outcome in inputs.outcomes for warning in outcome.warnings]
    for outcome in inputs.outcomes:
        if outcome.error:
            warnings.append(f"{inputs.trials[outcome.name].family}: {outcome.error}")
    return list(dict.fromkeys(warnings))


def _metrics_row(inputs: ReportInputs, experiment: ScoredExperiment) -> dict[str, object]:
    outcome = experiment.outcome
    subject_scores = score_each(experiment.by_subject)
    return {
        "experiment": outcome.name,
        "split": outcome.split,
        **pooled_scores(experiment.by_subject),
        "night_accuracy": score_each(experiment.by_night)["accuracy"].mean(),
        "subject_accuracy": subject_scores["accuracy"].mean(),
        "subject_balanced_auc": subject_scores["balanced_auc"].mean(),
        "weighted_roc_auc": outcome.roc_auc,
        "seconds": outcome.seconds,
        "synthetic": inputs.synthetic,
        "method": outcome.method,
        "notes": " ".join(warning.text for warning in outcome.warnings),
        "subject_mean_class_accuracy": np.mean(metrics.scores(experiment.by_subject)["mean_class_accuracy"]),
    }


def class_scores(experiment: ScoredExperiment) -> pd.DataFrame:
    names = {"experiment": experiment.name, "class": experiment.outcome.classes}
    return pd.DataFrame({**names, **metrics.per_class(experiment.pooled)})


def confusion_cells(experiment: ScoredExperiment) -> pd.DataFrame:
    classes = experiment.outcome.classes
    return pd.DataFrame(
        {
            "experiment": experiment.name,
            "true": np.repeat(classes, len(classes)),
            "predicted": np.tile(classes, len(classes)),
            "epochs": experiment.pooled.ravel(),
        }
    )


def _subject_scores(experiment: ScoredExperiment) -> pd.DataFrame:
    names = pd.DataFrame({"experiment": experiment.name, "subject": experiment.subjects})
    return names.join(score_each(experiment.by_subject))


def _calibration(confidence_counts: np.ndarray) -> Calibration | None:
    """Take the result of `metrics.confidence_counts`. Return None if fewer than two bins can be drawn."""
    rows, correct, confidence = confidence_counts.reshape(3, _CALIBRATION_BINS, -1).sum(axis=2)
    filled = rows >= _MIN_ROWS_PER_BIN
    if filled.sum() < 2:
        return None
    share_reviewed, accuracy_after_review = metrics.review_curve(confidence_counts)
    return Calibration(
        confidence=confidence[filled] / rows[filled],
        accuracy=correct[filled] / rows[filled],
        expected_error=np.abs(correct - confidence).sum() / rows.sum(),
        share_reviewed=share_reviewed,
        accuracy_after_review=accuracy_after_review,
        quoted_accuracy=float(np.interp(REVIEWED_SHARE, share_reviewed, accuracy_after_review)),
    )


def _details(experiment: ScoredExperiment, metrics_table: pd.DataFrame) -> ExperimentDetails:
    row = metrics_table.set_index("experiment").loc[experiment.name]
    return ExperimentDetails(
        name=experiment.name,
        method=experiment.outcome.method,
        accuracy=row["accuracy"],
        macro_f1=row["macro_f1"],
        kappa=row["kappa"],
        kappa_interval=None if pd.isna(row["kappa_low"]) else (row["kappa_low"], row["kappa_high"]),
        experiment=experiment,
        calibration=_calibration(np.array(experiment.outcome.confidence)),
        class_scores=class_scores(experiment),
        subject_scores=_subject_scores(experiment),
    )


def score_tables(inputs: ReportInputs, experiments: Sequence[ScoredExperiment]) -> ScoreTables:
    if not experiments:
        no_rows = pd.DataFrame(columns=["experiment", "split", *metrics.HEADLINE])
        return ScoreTables(_warnings(inputs), no_rows, pd.DataFrame(), pd.DataFrame(), pd.DataFrame(), None)
    table = pd.DataFrame([_metrics_row(inputs, experiment) for experiment in experiments])
    detailed = experiments[0]
    for experiment in experiments:
        if inputs.primary is not None and experiment.name == inputs.primary.name:
            detailed = experiment
    return ScoreTables(
        warnings=_warnings(inputs),
        metrics=table,
        classes=pd.concat(map(class_scores, experiments), ignore_index=True),
        confusion=pd.concat(map(confusion_cells, experiments), ignore_index=True),
        subjects=pd.concat(map(_subject_scores, experiments), ignore_index=True),
        details=_details(detailed, table),
    )
