"""The verdict on each night that a model has staged."""

from dataclasses import replace

import numpy as np

from sleepbatch.job.leads import lead_roles
from sleepbatch.learning import metrics
from sleepbatch.night.channels import channel_name
from sleepbatch.night.hypnograms import MODEL, SCORING, NightHypnograms
from sleepbatch.night.night import Night
from sleepbatch.reporting.inputs import JobInputs
from sleepbatch.reporting.nights.recording import LOST_BY_MODEL, statistics_in
from sleepbatch.sleep.scorings import common_classes, confusion_of
from sleepbatch.sleep.stages import on_every_epoch
from sleepbatch.sleep.verdicts import BadSignal, Evidence, Verdict, judge, judged_epochs


def judged_span(staging: NightHypnograms) -> range:
    return judged_epochs(staging.main_night if staging.periods else None, staging.conversion.epoch_count)


def _kappa(night: Night) -> float:
    """As in night_scores.csv. A scoring with fewer classes than the model is compared in those."""
    staged, both = night.receipt.staged, [night.staging.named.get(name) for name in (SCORING, MODEL)]
    if staged and staged.confusion:
        return metrics.headline(np.array(staged.confusion))["kappa"]
    if len(scorings := list(filter(None, both))) < 2:
        return np.nan
    return metrics.headline(confusion_of(scorings[0], scorings[1], common_classes(scorings)))["kappa"]


def night_verdict(inputs: JobInputs, night: Night) -> Verdict | None:
    """Return None for a recording that no model has staged."""
    if night.prediction is None:
        return None
    prediction, staging, span = night.prediction, night.staging, judged_span(night.staging)

    def in_span(flags: np.ndarray, in_gaps: bool = False) -> np.ndarray:
        return on_every_epoch(flags, prediction.epochs, in_gaps)[span.start : span.stop]

    _, clipped, noisy = prediction.bad_signal
    is_unscored = np.isnan(prediction.confidence)
    is_lost = prediction.bad_signal.flat | (is_unscored & ~clipped & ~noisy)
    others = night.bad_signal.keys() - set(lead_roles(inputs.job))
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
                for role, flags in night.bad_signal.items()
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
