"""The verdict on each night that a model has staged."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from sleepbatch.errors import Notice, abbreviate
from sleepbatch.job.leads import lead_roles
from sleepbatch.learning import metrics
from sleepbatch.night.channels import channel_name
from sleepbatch.night.hypnograms import MODEL, SCORING, NightHypnograms
from sleepbatch.night.night import Night
from sleepbatch.reporting.inputs import JobInputs, NightTables
from sleepbatch.reporting.nights.recording import LOST_BY_MODEL, statistics_in
from sleepbatch.sleep.scorings import common_classes, confusion_of
from sleepbatch.sleep.stages import on_every_epoch
from sleepbatch.sleep.verdicts import BadSignal, Evidence, Trust, Verdict, judge, judged_epochs

POOR_KAPPA = 0.4


def judged_span(staging: NightHypnograms) -> range:
    return judged_epochs(staging.main_night if staging.periods else None, staging.conversion.epoch_count)


def _kappa(night: Night) -> float:
    """As in night_scores.csv. A scoring with fewer classes than the model is compared in those."""
    staged, both = night.receipt.staged, [night.staging.named.get(name) for name in (SCORING, MODEL)]
    if staged and staged.confusion:
        return metrics.headline(np.array(staged.confusion))["kappa"]
    if len(scorings := [own.as_scoring for own in both if own]) < 2:
        return np.nan
    return metrics.headline(confusion_of(scorings[0], scorings[1], common_classes(scorings)))["kappa"]


def night_verdict(inputs: JobInputs, night: Night, tables: NightTables) -> Verdict | None:
    """Return None for a recording that no model has staged."""
    if tables.prediction is None:
        return None
    prediction, staging, span = tables.prediction, night.staging, judged_span(night.staging)

    def in_span(flags: np.ndarray, in_gaps: bool = False) -> np.ndarray:
        return on_every_epoch(flags, prediction.epochs, in_gaps)[span.start : span.stop]

    _, clipped, noisy = prediction.bad_signal
    is_unscored = np.isnan(prediction.confidence)
    is_lost = prediction.bad_signal.flat | (is_unscored & ~clipped & ~noisy)
    others = tables.bad_signal.keys() - set(lead_roles(inputs.job))
    confidence = on_every_epoch(prediction.confidence, prediction.epochs, np.nan)
    if staging.periods:
        confidence = confidence[staging.main_night.start : staging.main_night.stop]
    confidence = confidence[~np.isnan(confidence)]
    verdict = judge(
        Evidence(
            eeg=BadSignal(
                in_span(is_lost, in_gaps=True), in_span(clipped & ~is_lost), in_span(noisy & ~is_lost)
            ),
            other_channels={
                channel_name(night.receipt.channels_used[role]): BadSignal(*map(in_span, flags))
                for role, flags in tables.bad_signal.items()
                if role in others
            },
            unusual=in_span(prediction.unusual),
            mismatches=night.receipt.staged.mismatches if night.receipt.staged else [],
            confidence=float(confidence.mean(dtype="f8")) if len(confidence) else np.nan,
            statistics=statistics_in(staging, staging.main_night) if staging.periods else {},
            staged_from_lost_signal=in_span(prediction.bad_signal.lost & ~is_unscored).mean() > LOST_BY_MODEL,
        )
    )
    return replace(verdict, kappa=_kappa(night))


def verdicts_table(verdicts: Mapping[str, Verdict]) -> pd.DataFrame:
    """One row for each night, the least trusted first."""
    rank = {trust: place for place, trust in enumerate(Trust)}
    ordered = sorted(
        verdicts.items(), key=lambda item: (rank[item[1].trust], np.nan_to_num(item[1].confidence))
    )
    return pd.DataFrame(
        [
            (name, verdict.trust.value, verdict.confidence, "; ".join(verdict.reasons) or None, verdict.kappa)
            for name, verdict in ordered
        ],
        columns=["recording", "verdict", "mean_confidence", "reasons", "kappa"],
    )


def verdict_warnings(table: pd.DataFrame) -> list[Notice]:
    warnings = []
    for trust, meaning in (
        (Trust.UNRELIABLE, "are unreliable, and stay out of the cohort statistics until they are checked"),
        (Trust.REVIEW, "need a review"),
    ):
        nights = table[table["verdict"] == trust.value]
        if len(nights):
            named = abbreviate((f"{row.recording} ({row.reasons})" for row in nights.itertuples()), 3)
            warnings.append(
                Notice(
                    f"verdict_{trust.name.lower()}",
                    f"The predicted stages {meaning}: {named}.",
                    tuple(nights["recording"]),
                )
            )
    if len(poor := table[table["kappa"] < POOR_KAPPA].sort_values("kappa")):
        named = abbreviate((f"{row.recording} (kappa {row.kappa:.2f})" for row in poor.itertuples()), 3)
        text = (
            f"The predicted stages agree poorly with the scoring: {named}. Check the EEG, and that the "
            "scoring belongs to the recording."
        )
        warnings.append(Notice("poor_agreement", text, tuple(poor["recording"])))
    return warnings
