"""The section that compares people, devices and models with the reference, and with each other."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from sleepbatch.analyses.presentation import which_nights
from sleepbatch.errors import counted
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.plots import PAPER_WIDTH, colour, heatmap, new_axes, scatter, with_unit
from sleepbatch.reporting.scores.bland_altman import (
    MIN_COVERAGE,
    NEARLY_WHOLE,
    BlandAltman,
    NightPair,
    bland_altman_table,
)
from sleepbatch.reporting.scores.experiments import class_scores, confusion_cells
from sleepbatch.reporting.scores.scorings import (
    NightScorings,
    ScorerComparison,
    ShiftedScoring,
    against_others,
    all_comparisons,
    compared,
    kappa_tests,
    model_name,
    night_rows,
    no_overlap_warning,
    pairs_table,
    scorings_by_night,
    shift_warnings,
    shifted_scorings,
    without_shifted,
)
from sleepbatch.reporting.section import (
    Drawing,
    PageOrder,
    ReportSection,
    Text,
    Topic,
    relation,
    synthetic_suffix,
    synthetic_title,
)
from sleepbatch.reporting.sections.scores import (
    CLASS_COLUMNS,
    SCORE_COLUMNS,
    SCORE_COLUMNS_WITH_INTERVALS,
    confusion_figure,
    kappa_in_words,
)
from sleepbatch.reporting.tasks import TaskRunner
from sleepbatch.sleep.scorings import CONSENSUS, UNNAMED
from sleepbatch.text import listed, natural_key

_MOST_DRAWN, _MOST_FINDINGS = 6, 3
_WHO = {"Scorer": "{scorer}", "Reference": "{reference}"}
_POOLED = {
    "Classes": "{classes}",
    "Nights": "{nights:,}",
    "Epochs": "{epochs:,}",
} | SCORE_COLUMNS_WITH_INTERVALS
_BLAND_ALTMAN_COLUMNS = {
    "Measure": "{label}",
    "Nights": "{nights}",
    "Subjects": "{subjects}",
    "Epochs": "{epochs:,}",
    "Bias (95% CI)": "{bias:.1f} ({bias_low:.1f} to {bias_high:.1f})",
    "Limits of agreement": "{low:.1f} to {high:.1f}",
    "Proportional bias (95% CI)": "{slope:.2f} ({slope_low:.2f} to {slope_high:.2f})",
    "p": "{slope_p:p}",
}
_BLAND_ALTMAN_RULES = (
    "Both use the reference's window, and time outside a device's own sleep period is its wake. A night "
    f"counts if a device has staged {MIN_COVERAGE:.0%} of it, or a person or a model {NEARLY_WHOLE:.0%}. The "
    "limits of agreement take account of subjects with several nights. Proportional bias is the slope of "
    "the difference on the mean."
)


def _stacked(comparisons: Sequence[ScorerComparison], tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Put the names of the two scorers before the rows of each comparison."""
    named = [
        pd.DataFrame(comparison.names, index=table.index).join(
            table.drop(columns="experiment", errors="ignore")
        )
        for comparison, table in zip(comparisons, tables, strict=True)
        if len(table)
    ]
    return pd.concat(named, ignore_index=True) if named else pd.DataFrame()


def _findings(table: pd.DataFrame, suffix: str) -> list[str]:
    ranked = table.sort_values("kappa", ascending=False, kind="stable")
    if len(table) <= _MOST_FINDINGS:
        return [
            f"Against {row.reference}{suffix}, {row.scorer} reached {kappa_in_words(row)}, in the classes "
            f"{listed(row.classes.split())}, over {counted(row.nights, 'night')} with {row.epochs:,} epochs."
            for _, row in ranked.iterrows()
        ]
    most, least = ranked.iloc[0], ranked.loc[ranked["kappa"].fillna(np.inf).idxmin()]
    return [
        f"Against {listed(list(table['reference'].unique()), 'or')}{suffix}, the other scorings had a "
        f"kappa from {least.kappa:.3f} to {most.kappa:.3f}. Agreement was highest for {most.scorer}, and "
        f"lowest for {least.scorer}, with {kappa_in_words(least)}."
    ]


def _least_with_consensus(table: pd.DataFrame, suffix: str) -> list[str]:
    """Unlike agreement with the reference, this can also find fault with the reference itself."""
    if len(table) < 2 or table["kappa"].isna().all():
        return []
    least = table.loc[table["kappa"].idxmin()]
    return [
        f"Against the consensus of the others{suffix}, {least.scorer} agreed least, with "
        f"{kappa_in_words(least)}."
    ]


def _reference_in_words(comparisons: Sequence[ScorerComparison], voters: Sequence[str]) -> str:
    nights: dict[str, set[str]] = {}
    for own in comparisons:
        nights.setdefault(own.reference, set()).update(own.experiment.outcome.confusions)
    names = {
        UNNAMED: "each night's main scoring, which named no scorer",
        CONSENSUS: f"the consensus of {listed(voters)}, where present" if voters else CONSENSUS,
    }
    references = [
        names.get(name, name) + (f" in {counted(len(own), 'night')}" if len(nights) > 1 else "")
        for name, own in nights.items()
    ]
    others = listed(list(dict.fromkeys(own.scorer for own in comparisons)))
    return f"The reference was {listed(references)}. It was compared with {others}."


def _pairs_figure(pairs: pd.DataFrame, title: str) -> Drawing:
    names = sorted({*pairs["first"], *pairs["second"]}, key=natural_key)
    kappas = np.full((len(names), len(names)), np.nan)
    for row in pairs.itertuples():
        first, second = names.index(row.first), names.index(row.second)
        kappas[first, second] = kappas[second, first] = row.kappa
    height = min(1.5 + 0.35 * len(names), 7)
    axes = new_axes("", "", size=(PAPER_WIDTH, height), left_margin=1.3, title=title)
    texts = [["" if np.isnan(kappa) else f"{kappa:.2f}" for kappa in row] for row in kappas]
    heatmap(axes, kappas, names, texts)
    caption = "The kappa of each pair of scorings."
    if len(of_people := pairs[pairs["are_people"]]) > 1:
        caption += (
            f" Its mean over the {len(of_people):,} pairs of people is {of_people['kappa'].mean():.3f}."
        )
    return Drawing(axes, "agreement of pairs", caption)


def _bland_altman_figure(result: BlandAltman, name: str, difference: str, title: str) -> Drawing:
    label = result.measure.label_with_unit
    axes = new_axes(f"Mean of both: {label}", with_unit(difference, result.measure.unit), title=title)
    scatter(axes, result.means, result.differences)
    for level, style in ((result.bias, "-"), (result.low, "--"), (result.high, "--")):
        axes.axhline(level, color="black", linewidth=0.8, linestyle=style)
    caption = (
        f"Bland–Altman plot of {label}, from {counted(len(result.means), 'night')} with {result.epochs:,} "
        "epochs. Each point is one night. "
        "The lines show the bias and the 95% limits of agreement."
    )
    if result.has_proportional_bias:
        ends = np.array([result.means.min(), result.means.max()])
        axes.plot(ends, result.trend(ends), color=colour(1), linewidth=1.2)
        caption += f" The orange line shows a proportional bias ({relation('p', result.slope.p)})."
    return Drawing(axes, f"{name} {result.measure.name}", caption)


def _add_among_others(
    section: ReportSection,
    nights: Sequence[NightScorings],
    comparisons: Sequence[ScorerComparison],
    title: str,
) -> pd.DataFrame:
    """Return the scores of each scoring against the consensus of the others, if there are enough."""
    section.add_table(
        "agreement_tests.csv",
        "Paired t-tests of two scorings against the reference. Each subject gives one kappa for each, in the "
        "classes and on the epochs that all three share. q allows for the number of tests.",
        kappa_tests(nights, comparisons),
        {
            "Scorer": "{scorer}",
            "Compared with": "{against}",
            "Classes": "{classes}",
            "Subjects": "{n}",
            "Nights": "{nights:,}",
            "Epochs": "{epochs:,}",
            "Mean kappas": "{scorer_kappa:.3f} and {against_kappa:.3f}",
            "Difference (95% CI)": "{estimate:.3f} ({low:.3f} to {high:.3f})",
            "p": "{p:p}",
            "q": "{q:p}",
        },
    )
    if not any(len(night.independent) > 2 for night in nights):
        return pd.DataFrame()
    section.add_table(
        "agreement_consensus.csv",
        "Each scoring against the consensus of the others, the best first. A model or a device meets the "
        "consensus of all the people, and a person that of the remaining ones.",
        with_consensus := against_others(nights),
        {"Scorer": "{scorer}", "Stages from": "{stages_from}", "Consensus of": "{consensus_of}"} | _POOLED,
    )
    if len(pairs := pairs_table(nights)):
        section.draw(_pairs_figure, pairs, title)
        columns = {"First": "{first}", "Second": "{second}"} | _POOLED
        section.add_table("agreement_pairs.csv", "The scores of each pair.", pairs, columns)
    return with_consensus


def _in_words(
    section: ReportSection, comparisons: Sequence[ScorerComparison], voters: Sequence[str], shifted: int
) -> Iterator[str]:
    yield _reference_in_words(comparisons, voters)
    yield (
        "Two scorings were compared on all epochs that both had scored, in the finest classes that both "
        "distinguished. Scores were pooled over nights."
    )
    if shifted:
        yield f"The comparison left out {counted(shifted, 'scoring')} whose clock seemed to be wrong."
    if any(pd.notna(own.pooled["kappa_low"]) for own in comparisons):
        yield "Their 95% confidence intervals came from a jackknife over subjects."
    if voters or "agreement_consensus.csv" in section.files:
        yield (
            "A consensus was the stage with the most votes, among the epochs that at least half of its "
            "scorers had scored. A tie was decided by the scorer who agreed most with the rest in that night."
        )
    if "agreement_tests.csv" in section.files:
        yield (
            "The subjects' kappas of two scorings were compared by a paired t-test, with the correction "
            "of Benjamini and Hochberg."
        )
    if limits := [result for own in comparisons for result in own.bland_altman]:
        yield "Night statistics were compared by Bland and Altman's method, within the reference's night."
        if any(own.is_device for own in comparisons):
            yield "For a device, the time outside its own sleep period counted as wake."
        if any(pd.notna(result.slope.estimate) for result in limits):
            yield (
                "Proportional bias was the slope of the difference on the mean, with errors clustered by "
                "subject."
            )


def _add_comparisons(
    section: ReportSection,
    scores: ScoreInputs,
    nights: Sequence[NightScorings],
    comparisons: Sequence[ScorerComparison],
    shifted: Sequence[ShiftedScoring],
) -> None:
    title = synthetic_title(scores.synthetic)
    section.warn(*no_overlap_warning(nights, comparisons))
    by_night = night_rows(comparisons, shifted)
    section.save("scorers.csv", by_night)
    if not comparisons:
        return
    voters = sorted({name for night in nights for name in night.recording.conversion.voters}, key=natural_key)
    table = pd.DataFrame(own.names | own.pooled | {"synthetic": scores.synthetic} for own in comparisons)
    caption = "Each scoring against the reference, with 95% confidence intervals over subjects."
    if voters:
        caption += " A scorer who has a vote in the consensus agrees with it more than with a new one."
    if any(outcome.confusions for outcome in scores.outcomes):
        caption += " No wake is trimmed here, so the model's scores can differ from those in its own section."
    section.add_table("agreement.csv", caption, table, _WHO | _POOLED)
    with_consensus = _add_among_others(section, nights, comparisons, title)
    classes = (class_scores(own.experiment).assign(nights=own.pooled["nights"]) for own in comparisons)
    section.add_table(
        "agreement_classes.csv", "Scores of each class.", _stacked(comparisons, classes), _WHO | CLASS_COLUMNS
    )
    section.save(
        "agreement_confusion.csv",
        _stacked(comparisons, (confusion_cells(own.experiment) for own in comparisons)),
    )
    columns = {"Recording": "{recording}", **_WHO, **SCORE_COLUMNS}
    if shifted:
        columns |= {"Seems late by (s)": "{shift_s:.0f}", "Kappa if shifted": "{shifted_kappa:.3f}"}
    caption = "Scores of each night, starting with the lowest kappa."
    section.show("scorers.csv", caption, by_night.sort_values("kappa", kind="stable"), columns)
    section.add_table(
        "agreement_bland_altman.csv",
        f"Night statistics of each scoring minus those of the reference. {_BLAND_ALTMAN_RULES}",
        _stacked(comparisons, (bland_altman_table(own.bland_altman) for own in comparisons)),
        _WHO | _BLAND_ALTMAN_COLUMNS,
    )
    if any(night.recording.staging.further for night in nights):
        suffix = synthetic_suffix(scores.synthetic)
        section.findings += [*_findings(table, suffix), *_least_with_consensus(with_consensus, suffix)]
        section.describe(Topic.SCORINGS, *_in_words(section, comparisons, voters, len(shifted)))
        _add_figures(section, comparisons, title)
    else:
        # The classifier's own sections show the same.
        section.blocks = [block for block in section.blocks if isinstance(block, Text)]


def _add_figures(section: ReportSection, comparisons: Sequence[ScorerComparison], title: str) -> None:
    for own in comparisons[:_MOST_DRAWN]:
        name = f"{own.scorer} {own.reference}"
        section.add_heading(f"{own.scorer} against {own.reference}")
        section.draw(
            confusion_figure, own.experiment, f"confusion {name}", (own.reference, own.scorer), title
        )
        for result in own.bland_altman:
            section.draw(
                _bland_altman_figure,
                result,
                f"{name} bland altman",
                f"{own.scorer} minus {own.reference}",
                title,
            )
    if len(comparisons) > _MOST_DRAWN:
        section.add_text(f"Only the first {_MOST_DRAWN} comparisons are drawn. The tables hold them all.")


def _of_classifier(
    run: TaskRunner, name: str, nights: Sequence[NightScorings], made: Sequence[ScorerComparison]
) -> ScorerComparison | None:
    """Against the scoring in use, whoever has scored each night."""
    references = {own.reference for own in nights if name in own.others}
    if known := [own for own in made if own.scorer == name and references == {own.reference}]:
        return known[0]
    pairs = [
        NightPair(own.recording, own.reference_scoring, own.others[name])
        for own in nights
        if name in own.others
    ]
    return compared(run, name, UNNAMED, pairs) if pairs else None


def _add_classifier(section: ReportSection, scores: ScoreInputs, comparison: ScorerComparison) -> None:
    section.save("bland_altman.csv", table := bland_altman_table(comparison.bland_altman))
    if not section.figures:
        for result in comparison.bland_altman:
            section.draw(
                _bland_altman_figure,
                result,
                "bland altman",
                "Predicted minus scored",
                synthetic_title(scores.synthetic),
            )
        caption = (
            "Night statistics from the predicted stages minus those from the scored stages. "
            f"{_BLAND_ALTMAN_RULES}"
        )
        section.show("bland_altman.csv", caption, table, _BLAND_ALTMAN_COLUMNS)


def between_scorings(
    nights: CohortNights, scores: ScoreInputs, run_tasks: TaskRunner
) -> Iterator[ReportSection]:
    """The classifier of this store is one more scoring."""
    has_further = any(night.staging.further for night in scores.usable)
    title = "Agreement between scorings" if has_further else "Agreement in the night statistics"
    section = ReportSection(
        title=title + synthetic_suffix(scores.synthetic), place=PageOrder.SCORINGS if has_further else None
    )
    scorings = scorings_by_night(scores, nights.recordings.values())
    if shifted := shifted_scorings(run_tasks, scorings):
        section.warn(*shift_warnings(shifted))
        names = which_nights(dict.fromkeys(own.recording for own in shifted))
        section.findings.append(f"Some scorings seem to be shifted in time, and are not compared. {names}")
    scorings = without_shifted(scorings, shifted)
    comparisons = []
    if has_further or scores.stages_are_predicted:
        comparisons = all_comparisons(run_tasks, scorings)
        _add_comparisons(section, scores, scorings, comparisons, shifted)
    if own := _of_classifier(run_tasks, model_name(scores) or "", scorings, comparisons):
        _add_classifier(section, scores, own)
    yield section
