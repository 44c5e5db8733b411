"""Where the primary classifier agrees with the scorer: by group, by night, and in the night statistics."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import pandas as pd
from scipy import stats

from sleepbatch.night.hypnograms import SCORING
from sleepbatch.reporting.effects.groups import age_groups
from sleepbatch.reporting.inputs import ReportInputs
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.scores.bland_altman import (
    BlandAltman,
    NightPair,
    bland_altman,
    bland_altman_table,
)
from sleepbatch.reporting.scores.experiments import (
    ScoredExperiment,
    pooled_scores,
    score_each,
    scored_experiment,
)
from sleepbatch.reporting.scores.ranking import subject_imbalance
from sleepbatch.sleep.stages import NO_CLASS, stages_at, to_classes
from sleepbatch.store.receipts import Outcome

_MAX_LEVELS = 12


class ExampleKind(StrEnum):
    MEDIAN = "median"
    WORST = "worst"


@dataclass(frozen=True)
class ExampleNight:
    """A night chosen by its kappa. `scored` and `predicted` hold a class index or NO_CLASS for each epoch."""

    kind: ExampleKind
    recording: str
    kappa: float
    epochs: np.ndarray
    scored: np.ndarray
    predicted: np.ndarray
    start_clock_s: float | None
    offset_s: float


@dataclass(frozen=True)
class KappaByImbalance:
    """Each subject's imbalance ratio and kappa, and Spearman's correlation of the two."""

    ratios: np.ndarray
    kappas: np.ndarray
    rho: float


@dataclass(frozen=True)
class AgreementTables:
    experiment: str
    classes: Sequence[str]
    group_scores: pd.DataFrame
    night_scores: pd.DataFrame
    """One row for each night, the lowest kappa first."""
    examples: Sequence[ExampleNight]
    kappa_by_imbalance: KappaByImbalance | None
    bland_altman: Sequence[BlandAltman]
    bland_altman_table: pd.DataFrame


def _group_scores(nights: CohortNights, outcome: Outcome) -> pd.DataFrame:
    """Pool the scores by age group, by sex, and by each covariate that the job names for the report."""
    table = nights.table[nights.table["recording"].isin(list(outcome.confusions))]
    groupings = {"age": age_groups(table)}
    for name in ("sex", nights.named.apart or "sex", *nights.compared_factors(table, _MAX_LEVELS)):
        if name in table and 1 < table[name].nunique() <= _MAX_LEVELS:
            groupings[name] = table[name]
    rows = []
    for name, levels in groupings.items():
        for level, level_nights in table.groupby(levels):
            by_subject = [
                np.sum([outcome.confusions[recording] for recording in recordings], axis=0)
                for _, recordings in level_nights.groupby("subject")["recording"]
            ]
            scores = pooled_scores(np.array(by_subject))
            rows.append({"covariate": name, "level": str(level), **scores})
    return pd.DataFrame(rows)


def _night_scores(experiment: ScoredExperiment) -> pd.DataFrame:
    names = pd.DataFrame({"recording": list(experiment.outcome.confusions)})
    return names.join(score_each(experiment.by_night)).sort_values("kappa", kind="stable")


def _examples(
    inputs: ReportInputs, nights: CohortNights, outcome: Outcome, night_scores: pd.DataFrame
) -> list[ExampleNight]:
    """Choose the night with the median kappa, and the night with the lowest."""
    candidates = []
    for row in night_scores.dropna().itertuples():
        recording = nights.recordings[row.recording]
        scoring, own = recording.staging.named.get(SCORING), inputs.predicted.get(row.recording)
        if recording.staging.periods and scoring and own:
            candidates.append((row, recording.staging.main_night, scoring.stages, own.rows))
    positions = {}
    if len(candidates) > 1:
        positions[ExampleKind.MEDIAN] = len(candidates) // 2
    if candidates:
        positions[ExampleKind.WORST] = 0
    examples = []
    for kind, position in positions.items():
        row, window, scored_stages, all_predicted = candidates[position]
        # The example ends where the predictions end, but it always has at least one epoch.
        stop = max(min(window.stop, len(all_predicted)), window.start + 1)
        epochs = np.arange(window.start, stop)
        scored = to_classes(stages_at(scored_stages, epochs), outcome.members)
        predicted = np.full(len(epochs), NO_CLASS)
        available = all_predicted[window.start : stop]
        predicted[: len(available)] = available
        conversion = nights.recordings[row.recording].conversion
        start = conversion.start_clock_s, conversion.offset_s
        examples.append(ExampleNight(kind, row.recording, row.kappa, epochs, scored, predicted, *start))
    return examples


def _kappa_by_imbalance(inputs: ReportInputs, experiment: ScoredExperiment) -> KappaByImbalance | None:
    """Return None unless there are three subjects or more, and both values vary."""
    ratios = subject_imbalance(inputs).set_index("subject")["imbalance_ratio"].reindex(experiment.subjects)
    kappas = score_each(experiment.by_subject)["kappa"]
    points = pd.DataFrame({"ratio": ratios.to_numpy(), "kappa": kappas}).dropna()
    if len(points) < 3 or points.nunique().min() < 2:
        return None
    rho = stats.spearmanr(points["ratio"], points["kappa"]).statistic
    return KappaByImbalance(points["ratio"].to_numpy(), points["kappa"].to_numpy(), float(rho))


def agreement_tables(inputs: ReportInputs, nights: CohortNights) -> AgreementTables | None:
    """Return None unless the primary experiment classifies sleep stages and has scores."""
    outcome = inputs.primary
    if outcome is None or not outcome.confusions or inputs.job.events is not None:
        return None
    experiment = scored_experiment(inputs, outcome)
    night_scores = _night_scores(experiment)
    pairs = [
        NightPair(recording, scoring.as_scoring, own.as_scoring)
        for recording in nights.recordings.values()
        if (own := inputs.predicted.get(recording.recording))
        and (scoring := recording.staging.named.get(SCORING))
    ]
    limits = bland_altman(pairs, outcome.members)
    return AgreementTables(
        experiment=outcome.name,
        classes=outcome.classes,
        group_scores=_group_scores(nights, outcome),
        night_scores=night_scores,
        examples=_examples(inputs, nights, outcome, night_scores),
        kappa_by_imbalance=_kappa_by_imbalance(inputs, experiment),
        bland_altman=limits,
        bland_altman_table=bland_altman_table(limits),
    )
