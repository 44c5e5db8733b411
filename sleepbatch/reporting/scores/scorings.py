"""Compare the named scorings of the nights: people, devices and models."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from sleepbatch.errors import Notice, abbreviate
from sleepbatch.learning import metrics, shifts
from sleepbatch.night.brief import BriefNight
from sleepbatch.night.hypnograms import SCORING
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.reporting.scores.bland_altman import (
    BlandAltman,
    NightPair,
    bland_altman,
)
from sleepbatch.reporting.scores.experiments import (
    ScoredExperiment,
    pooled_scores,
    score_each,
    scored_nights,
)
from sleepbatch.reporting.tasks import QUICK, TaskRunner, in_batches
from sleepbatch.sleep.scorings import (
    UNNAMED,
    Hypnogram,
    common_classes,
    confusion_of,
    consensus,
    in_classes,
    names_a_device,
    voters,
)
from sleepbatch.sleep.stages import EPOCH_S, NO_CLASS, Grouping, StagesFrom
from sleepbatch.statistics import cohort
from sleepbatch.store.outcomes import Outcome
from sleepbatch.text import natural_key, unused_name

_NIGHT_COLUMNS = ["recording", "scorer", "epochs", "accuracy", "kappa", "macro_f1", "reference", "classes"]
_NIGHT_COLUMNS += ["shift_s", "shifted_kappa"]


class NightScorings(NamedTuple):
    recording: BriefNight
    reference: str
    others: dict[str, Hypnogram]
    reference_scoring: Hypnogram

    @property
    def independent(self) -> dict[str, Hypnogram]:
        """All but a consensus that was made of the others."""
        is_made = bool(self.recording.conversion.voters)
        return ({} if is_made else {self.reference: self.reference_scoring}) | self.others


@dataclass(frozen=True)
class ScorerComparison:
    """One scorer against one reference, over the nights that have both."""

    scorer: str
    reference: str
    experiment: ScoredExperiment
    bland_altman: Sequence[BlandAltman]
    is_in_reference: bool
    """True if the scorer has a vote in the consensus that is the reference."""
    is_device: bool

    @property
    def names(self) -> dict[str, str]:
        return {"scorer": self.scorer, "reference": self.reference}

    @cached_property
    def pooled(self) -> dict[str, object]:
        return pooled_row(self.experiment)


def model_name(inputs: ScoreInputs) -> str | None:
    """A classifier of this cohort counts only if it has not seen the people that it stages."""
    if inputs.stages_are_predicted:
        name = "model" if inputs.job.name == "default" else inputs.job.name
    elif inputs.primary and inputs.primary.split == "subjects":
        name = "classifier"
    else:
        return None
    conversions = [recording.conversion for recording in inputs.usable]
    return unused_name(name, (name for own in conversions for name in (own.scorer, *own.other_scorers)), "_")


def _night_scorings(
    recording: BriefNight, model: str | None, predicted: Hypnogram | None
) -> NightScorings | None:
    """Without a scoring in use, the reference is the model, or else the first of the other scorings."""
    hypnograms, found = recording.staging, {}
    if scoring := hypnograms.named.get(SCORING):
        found[hypnograms.conversion.scorer or UNNAMED] = scoring
    if model and predicted:
        found[model] = predicted
    found |= {name: hypnograms.further[name] for name in sorted(hypnograms.further, key=natural_key)}
    if len(found) < 2:
        return None
    reference = next(iter(found))
    scoring_in_use = found.pop(reference)
    return NightScorings(recording, reference, found, scoring_in_use)


def _classes_of(pairs: Iterable[NightPair]) -> Grouping:
    return common_classes(scoring for pair in pairs for scoring in (pair.reference, pair.other))


def _scored(pairs: Sequence[NightPair], classes: Grouping) -> ScoredExperiment | None:
    """None if the two have no epoch in common."""
    matrices = {pair.recording.recording: confusion_of(pair.reference, pair.other, classes) for pair in pairs}
    confusions = {name: matrix.tolist() for name, matrix in matrices.items() if matrix.any()}
    if not confusions or len(classes) < 2:
        return None
    outcome = Outcome(keys={}, name="", split="", classes=list(classes), confusions=confusions)
    return scored_nights(outcome, {pair.recording.recording: pair.recording.subject for pair in pairs})


def pooled_row(experiment: ScoredExperiment) -> dict[str, object]:
    scores = pooled_scores(experiment.by_subject)
    row = {"classes": " ".join(experiment.outcome.classes), "nights": len(experiment.outcome.confusions)}
    columns = ["epochs", *metrics.HEADLINE, "kappa_low", "kappa_high"]
    columns += ["accuracy_low", "accuracy_high", "macro_f1_low", "macro_f1_high", "subjects"]
    return row | {name: scores[name] for name in columns}


def compared(
    run: TaskRunner, scorer: str, reference: str, pairs: Sequence[NightPair]
) -> ScorerComparison | None:
    classes = _classes_of(pairs)
    if (experiment := _scored(pairs, classes)) is None:
        return None
    # Only a device lacks the stages of light sleep, apart from a model that sleepbatch has run.
    is_device = names_a_device(scorer) or any(
        pair.other.merged and scorer in pair.recording.staging.further for pair in pairs
    )
    return ScorerComparison(
        scorer,
        reference,
        experiment,
        bland_altman(run, pairs, classes, is_device=is_device),
        any(scorer in pair.recording.conversion.voters for pair in pairs),
        is_device,
    )


class ShiftedScoring(NamedTuple):
    recording: str
    scorer: str
    reference: str
    shift: shifts.Shift


def _pairs_by_names(nights: Sequence[NightScorings]) -> dict[tuple[str, ...], list[NightPair]]:
    """By the names of the reference and of the other scoring, in their order."""
    pairs: dict[tuple[str, ...], list[NightPair]] = defaultdict(list)
    for night in nights:
        for name, other in night.others.items():
            pairs[night.reference, name].append(NightPair(night.recording, night.reference_scoring, other))
    return {names: pairs[names] for names in _in_order(pairs)}


def _own_shifts(
    classes: Grouping, nights: Sequence[tuple[str, Hypnogram, Hypnogram]]
) -> tuple[dict[str, shifts.Shift], np.ndarray]:
    """The nights that have a shift of their own, and the summed matrices of the others."""
    own, total = {}, np.zeros((1, 1, 1), int)
    for name, *both in nights:
        first, second = in_classes(both, classes)
        matrices = shifts.shifted_confusions(first, second, len(classes))
        if shift := shifts.better_shift(matrices):
            own[name] = shift
        else:
            total = total + matrices
    return own, total


def shifted_scorings(run: TaskRunner, nights: Sequence[NightScorings]) -> list[ShiftedScoring]:
    """A shift that all nights share may show only when they are taken together."""
    found = []
    for (reference, scorer), pairs in _pairs_by_names(nights).items():
        named = [(pair.recording.recording, pair.reference, pair.other) for pair in pairs]
        work = partial(_own_shifts, _classes_of(pairs))
        own, total = dict[str, shifts.Shift](), np.zeros((1, 1, 1), int)
        for of_batch, matrices in in_batches(run, "clocks of the scorings", work, named, QUICK):
            own |= of_batch
            total = total + matrices
        others = [name for name, _, _ in named if name not in own]
        if len(others) > 1 and (shared := shifts.better_shift(total)):
            own |= dict.fromkeys(others, shared)
        found += [ShiftedScoring(name, scorer, reference, shift) for name, shift in own.items()]
    return found


def without_shifted(
    nights: Sequence[NightScorings], shifted: Sequence[ShiftedScoring]
) -> list[NightScorings]:
    left_out = {(own.recording, own.scorer) for own in shifted}
    return [
        night._replace(
            others={
                name: own
                for name, own in night.others.items()
                if (night.recording.recording, name) not in left_out
            }
        )
        for night in nights
    ]


def _in_order(names: Iterable[tuple[str, ...]]) -> list[tuple[str, ...]]:
    return sorted(names, key=lambda key: list(map(natural_key, key)))


def all_comparisons(run: TaskRunner, nights: Sequence[NightScorings]) -> list[ScorerComparison]:
    found = (
        compared(run, name, reference, pairs) for (reference, name), pairs in _pairs_by_names(nights).items()
    )
    return list(filter(None, found))


def night_rows(comparisons: Sequence[ScorerComparison], shifted: Sequence[ShiftedScoring]) -> pd.DataFrame:
    """A shifted scoring has only its shift."""
    parts = [
        pd.DataFrame({"recording": list(own.experiment.outcome.confusions), "scorer": own.scorer})
        .join(score_each(own.experiment.by_night)[["epochs", "accuracy", "kappa", "macro_f1"]])
        .assign(reference=own.reference, classes=" ".join(own.experiment.outcome.classes))
        for own in comparisons
    ]
    rows = [
        {
            "recording": name,
            "scorer": scorer,
            "reference": reference,
            "shift_s": EPOCH_S * shift.epochs,
            "shifted_kappa": shift.kappa,
        }
        for name, scorer, reference, shift in shifted
    ]
    return pd.concat([*parts, pd.DataFrame(rows)], ignore_index=True).reindex(columns=_NIGHT_COLUMNS)


def shift_warnings(shifted: Sequence[ShiftedScoring]) -> list[Notice]:
    places: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, scorer, reference, shift in shifted:
        direction = "earlier" if shift.epochs > 0 else "later"
        places[scorer, reference].append(f"{name} ({EPOCH_S * abs(shift.epochs):,} s {direction})")
    return [
        Notice(
            "shifted_scoring",
            f"The stages of {scorer} would fit those of {reference} much better if they were shifted, so "
            f"these nights are not compared: {abbreviate(own, 3)}. Check both clocks, and correct the times "
            "in the file.",
        )
        for (scorer, reference), own in places.items()
    ]


def _paired_test(nights: Sequence[NightScorings], first: str, second: str) -> dict[str, object] | None:
    """Both are scored in the same classes, on the epochs that all three have."""
    trios = [
        (night, [night.reference_scoring, night.others[first], night.others[second]]) for night in nights
    ]
    classes = common_classes(scoring for _, trio in trios for scoring in trio)
    by_subject: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((2, len(classes), len(classes)), "i8"))
    for night, trio in trios:
        labels = in_classes(trio, classes)
        reference, *both = labels[:, (labels != NO_CLASS).all(axis=0)]
        by_subject[night.recording.subject] += [
            metrics.confusion(reference, own, len(classes)) for own in both
        ]
    kappas = metrics.scores(np.array(list(by_subject.values())))["kappa"]
    of_first, of_second = kappas[~np.isnan(kappas).any(axis=1)].T
    if (effect := cohort.paired(of_first, of_second)) is None:
        return None
    means = {"scorer_kappa": of_second.mean(), "against_kappa": of_first.mean()}
    names = {
        "scorer": second,
        "against": first,
        "reference": nights[0].reference,
        "classes": " ".join(classes),
    }
    sizes = {"nights": len(nights), "epochs": int(sum(matrices[0].sum() for matrices in by_subject.values()))}
    return names | means | asdict(effect) | sizes


def kappa_tests(nights: Sequence[NightScorings], comparisons: Sequence[ScorerComparison]) -> pd.DataFrame:
    rows = []
    for first, second in combinations(comparisons, 2):
        # A scorer who has a vote in the reference would have an unfair lead over one who has none.
        if (first.reference, first.is_in_reference) == (second.reference, second.is_in_reference):
            shared = [
                night
                for night in nights
                if night.reference == first.reference and night.others.keys() >= {first.scorer, second.scorer}
            ]
            rows.append(_paired_test(shared, first.scorer, second.scorer) if shared else None)
    table = pd.DataFrame(filter(None, rows))
    return table.assign(q=stats.false_discovery_control(table["p"])) if len(table) else table


def pairs_table(nights: Sequence[NightScorings]) -> pd.DataFrame:
    pairs: dict[tuple[str, ...], list[NightPair]] = defaultdict(list)
    for night in nights:
        scorings = night.independent
        for first, second in combinations(sorted(scorings, key=natural_key), 2):
            pairs[first, second].append(NightPair(night.recording, scorings[first], scorings[second]))
    rows = []
    for first, second in _in_order(pairs):
        of_nights = pairs[first, second]
        if experiment := _scored(of_nights, _classes_of(of_nights)):
            are_people = all(
                pair.reference.origin == pair.other.origin == StagesFrom.SCORER for pair in of_nights
            )
            rows.append(
                {"first": first, "second": second, **pooled_row(experiment), "are_people": are_people}
            )
    return pd.DataFrame(rows)


def against_others(nights: Sequence[NightScorings]) -> pd.DataFrame:
    pairs: dict[str, list[NightPair]] = defaultdict(list)
    voting: dict[str, set[str]] = defaultdict(set)
    for night in nights:
        scorings = night.independent
        for name, scoring in scorings.items():
            if others := {other: scorings[other] for other in voters(scorings) if other != name}:
                pairs[name].append(NightPair(night.recording, consensus(list(others.values())), scoring))
                voting[name].update(others)
    rows = [
        {"scorer": name, "stages_from": pairs[name][0].other.origin.value}
        | {"consensus_of": ", ".join(sorted(voting[name], key=natural_key)), **pooled_row(experiment)}
        for name in pairs
        if (experiment := _scored(pairs[name], _classes_of(pairs[name])))
    ]
    return pd.DataFrame(rows).sort_values("kappa", ascending=False, kind="stable") if rows else pd.DataFrame()


def no_overlap_warning(
    nights: Sequence[NightScorings], comparisons: Sequence[ScorerComparison]
) -> list[Notice]:
    compared = {(name, own.scorer) for own in comparisons for name in own.experiment.outcome.confusions}
    lacking = [
        f"{name} in {night.recording.recording}"
        for night in nights
        for name in night.others
        if (night.recording.recording, name) not in compared
    ]
    text = f"These scorings share no epoch with the reference, and are not compared: {abbreviate(lacking)}."
    return [Notice("no_common_epoch", text)] if lacking else []


def scorings_by_night(inputs: ScoreInputs, nights: Iterable[BriefNight]) -> list[NightScorings]:
    """Of the nights that have two or more."""
    model = model_name(inputs)
    return list(
        filter(None, (_night_scorings(own, model, inputs.predicted.get(own.recording)) for own in nights))
    )
