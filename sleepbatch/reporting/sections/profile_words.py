"""What the sections on maps, spectra and the course of the night share: their methods, and phrases."""

from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from sleepbatch.errors import counted
from sleepbatch.reporting.effects.profiles import (
    FINDING_LEVEL,
    TREND_LEVEL,
    Kind,
    ProfileComparison,
    ProfileEffect,
)
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.section import PageOrder, ReportSection, Topic, group_suffix, relation, three_digits
from sleepbatch.text import listed

RESULT_COLUMNS = ["estimate", "low", "high", "p", "p_corrected", "p_overall", "subjects"]
_TESTED = {
    Kind.MAP: "on each measure at each electrode",
    Kind.SPECTRUM: "on the logarithm of the power in each stage and frequency bin",
    Kind.TREND: "on the change of power over the night",
}
_FAMILIES = {Kind.MAP: "maps", Kind.SPECTRUM: "spectra"}
_OVER = {Kind.MAP: "the electrodes of a map", Kind.SPECTRUM: "the frequencies of a stage"}


def in_words(comparison: ProfileComparison) -> str:
    """Such as "stim minus sham, within subject, adjusted for age"."""
    adjusted = f", adjusted for {listed(comparison.adjusted_for)}" if comparison.adjusted_for else ""
    return f"{comparison.description}{adjusted}"


def by_covariate(comparison: ProfileComparison) -> str:
    return f"by {comparison.heading}{group_suffix(comparison.group)}"


def place_of(nights: CohortNights, comparisons: Iterable[ProfileComparison]) -> PageOrder | None:
    is_asked = any(own.covariate in nights.design.in_question for own in comparisons)
    return PageOrder.ASKED_TO_COMPARE if is_asked else None


def evidence(row: pd.Series) -> str:
    """The brackets that end a finding."""
    return (
        f"(95% CI {three_digits(row['low'])} to {three_digits(row['high'])}; "
        f"{relation('p', row['p_overall'])} after correction for all such tests; {int(row['subjects']):,} "
        "subjects)"
    )


def result_rows(comparison: ProfileComparison, effect: ProfileEffect, **labels: object) -> pd.DataFrame:
    """`labels` are the columns that say what each row is about."""
    names = {"covariate": comparison.covariate, **labels}
    return effect.table.assign(**names)[[*names, *RESULT_COLUMNS]].assign(
        group=comparison.group,
        comparison=comparison.description,
        adjusted_for="; ".join(comparison.adjusted_for) or None,
    )


def _sentences(profiles: Sequence[ProfileComparison]) -> Iterator[str]:
    kinds = [kind for kind in _TESTED if any(own.of_kind(kind) for own in profiles)]
    covariates = listed(list(dict.fromkeys(own.heading for own in profiles)))
    counts = sorted({own.permutations for own in profiles})
    how_many = f"{counts[0]:,}" + (f" to {counts[-1]:,}" if len(counts) > 1 else "")
    yield (
        f"The effects of {covariates} {listed([_TESTED[kind] for kind in kinds])} were tested "
        "with "
        f"{how_many} permutations."
    )
    if any(own.is_within for own in profiles):
        yield (
            "Within subjects, the statistic was Student's t of each subject's difference or slope, and the "
            "labels were permuted among each subject's own nights."
        )
    if any(not own.is_within for own in profiles):
        yield (
            "Between subjects, it was Wald's statistic on subject means with a robust standard error, and "
            "the covariate was permuted among subjects."
        )
    if any(own.adjusted_for for own in profiles if own.is_within):
        yield "To adjust within subjects, the residuals of the measure were permuted (Freedman and Lane)."
    if any(own.adjusted_for for own in profiles if not own.is_within):
        yield "To adjust between subjects, the residuals of the covariate were permuted (Dekker et al.)."
    if over := [_OVER[kind] for kind in kinds if kind in _OVER]:
        yield (
            f"The family-wise error over {listed(over, 'or')} was held at 5% by the largest statistic of "
            "each permutation (Westfall and Young)."
        )
    also = f", multiplied by the {counted(len(profiles), 'comparison')}," if len(profiles) > 1 else ""
    families = [(" and ".join(_FAMILIES[kind] for kind in kinds if kind in _FAMILIES), FINDING_LEVEL)]
    for family, level in [*families, ("changes over the night" * (Kind.TREND in kinds), TREND_LEVEL)]:
        if family:
            yield (
                f"An effect on the {family} was taken as a finding if its p-value against the largest "
                f"statistic of all of those{also} was under {level}."
            )
    if Kind.MAP in kinds:
        yield "Absolute powers entered the test of all maps as logarithms."
    yield "The 95% intervals were not corrected."


def methods(profiles: Sequence[ProfileComparison]) -> Iterator[ReportSection]:
    yield (section := ReportSection(title=""))
    if profiles:
        section.describe(Topic.STATISTICS, *_sentences(profiles))
