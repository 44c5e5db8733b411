"""Sum up the nights that a model has staged: their scores, and how they differ from its training data."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce

import numpy as np

from sleepbatch.errors import Notice, abbreviate, counted
from sleepbatch.job.experiments import trimming_in_words
from sleepbatch.sleep.verdicts import Mismatch
from sleepbatch.stagers.prediction import PredictionAnalysis
from sleepbatch.stagers.stager import NightStager, hours_of
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.outcomes import Outcome
from sleepbatch.store.predictions import PREDICT, predicted_stages_file, read_prediction
from sleepbatch.store.schemas import PREDICTED_STAGES
from sleepbatch.store.staleness import Keys
from sleepbatch.store.store import Store

_NIGHTS_AT_ONCE = 500


def _warnings(
    stager: NightStager, seen_subjects: Sequence[str], unlike_training: Sequence[str]
) -> list[Notice]:
    texts = {}
    if seen_subjects:
        texts["trained_on_these_subjects"] = (
            f"The model was trained on {counted(len(seen_subjects), 'subject')} of these, judging by name or "
            f"by signal: {abbreviate(seen_subjects)}. The scores are higher than new people would get."
        )
    if unlike_training:
        texts["unlike_training"] = (
            f"The features of {abbreviate(unlike_training)} are missing or far from those of training, "
            "so the predicted stages may be wrong. Check the channels and their units."
        )
    if stager.card.synthetic:
        texts["synthetic_model"] = (
            "The model was trained on synthetic signals, so its stages say nothing of real sleep."
        )
    return [Notice(kind, text) for kind, text in texts.items()]


def _confidence(store: Store, analysis: PredictionAnalysis, receipt: BriefReceipt) -> np.ndarray:
    """Formats 1 and 2 kept it only for the cohort as a whole."""
    if (counts := receipt.confidence) is not None:
        return counts
    assert receipt.staged
    prediction = read_prediction(store, receipt.whole(), list(receipt.staged.classes))
    return np.array(analysis.compared(prediction, receipt.conversion).confidence)


def _write_hypnograms(
    store: Store, receipts: Mapping[str, BriefReceipt], classes: Sequence[str]
) -> dict[str, int]:
    nights = {name: receipt.staged for name, receipt in receipts.items() if receipt.staged}
    content = predicted_stages_file(
        {name: night.indices for name, night in nights.items()},
        {name: receipts[name].subject for name in nights},
        list(classes),
    )
    return store.write(PREDICTED_STAGES.path(PREDICT), content)


def _summed_confidence(
    store: Store, analysis: PredictionAnalysis, receipts: Mapping[str, BriefReceipt]
) -> list[list[float]]:
    scored = [receipt for receipt in receipts.values() if receipt.staged and receipt.staged.confusion]
    counts = partial(_confidence, store, analysis)
    batches = (scored[start : start + _NIGHTS_AT_ONCE] for start in range(0, len(scored), _NIGHTS_AT_ONCE))
    return (
        reduce(np.add, (own for batch in batches for own in store.root.map(counts, batch))).tolist()
        if scored
        else []
    )


def narrowed_outcome(
    store: Store,
    outcome: Outcome,
    analysis: PredictionAnalysis,
    receipts: Mapping[str, BriefReceipt],
    keys: Keys,
) -> Outcome:
    """The same for only these recordings. It needs neither the model nor the source."""
    changes: dict[str, object] = {
        field: {name: value for name, value in getattr(outcome, field).items() if name in receipts}
        for field in ("confusions", "mismatches", "yasa_models")
    }
    changes["staged"] = [name for name in outcome.staged if name in receipts]
    files = _write_hypnograms(store, receipts, outcome.classes)
    confidence = _summed_confidence(store, analysis, receipts)
    return outcome.model_copy(update=changes | {"keys": keys, "files": files, "confidence": confidence})


def prediction_outcome(
    store: Store, analysis: PredictionAnalysis, receipts: Mapping[str, BriefReceipt], keys: Keys
) -> Outcome:
    """Write the predicted hypnograms as one table, and return the receipt of the whole prediction."""
    stager = analysis.stager
    assert stager is not None, "Only the predict command sums up."
    card = stager.card
    nights = {name: receipt.staged for name, receipt in receipts.items() if receipt.staged}
    confusions = {name: night.confusion for name, night in nights.items() if night.confusion}
    scored, trained_on = [receipts[name] for name in confusions], {*card.subjects, *card.identities}
    seen = sorted(
        {receipt.subject for receipt in scored if trained_on & {receipt.subject, receipt.conversion.identity}}
    )
    mismatches = {name: night.mismatches for name, night in nights.items() if night.mismatches}
    unlike_training = [
        name for name, found in mismatches.items() if {Mismatch.FEATURES, Mismatch.CHANNELS} & {*found}
    ]
    hours = {
        name: hours_of(receipts[name].conversion)
        for name, found in mismatches.items()
        if Mismatch.LENGTH in found
    }
    origin = stager.origin() + (f", {len(seen):,} of them also among those tested" if seen else "")
    method = [
        origin,
        f"classes {' '.join(card.classes)}",
        trimming_in_words(stager.settings),
        "pooled over nights",
    ]
    outcome = Outcome(
        keys=keys,
        name=PREDICT,
        split="seen_subjects" if seen else "subjects",
        classes=list(card.classes),
        members=card.classes,
        method="; ".join(method),
        warnings=[*_warnings(stager, seen, unlike_training), *stager.length_warnings(hours)],
        staged=list(nights),
        credit=stager.credit,
        combination=stager.combination,
        yasa_models={name: night.variant for name, night in nights.items() if night.variant},
        files=_write_hypnograms(store, receipts, list(card.classes)),
        confidence=_summed_confidence(store, analysis, receipts),
    )
    # Validation would copy the lists of every night.
    return outcome.model_copy(update={"confusions": confusions, "mismatches": mismatches})
