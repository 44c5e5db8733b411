"""The sections on what the data offer a classifier: the features' ranking, and the classes' imbalance."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sleepbatch.analyses.presentation import which_nights
from sleepbatch.errors import counted
from sleepbatch.job.experiments import primary, trimming_in_words
from sleepbatch.learning.information import BINS, FOR_PEOPLE
from sleepbatch.reporting.effects.groups import WHOLE_COHORT, separate_groups
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.reporting.lettering import wrapped_text
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.plots import FULL_WIDTH, GREY, new_axes, use_ratio_scale
from sleepbatch.reporting.scores.ranking import (
    learned_counts,
    ranking_table,
    sum_by_subject,
    with_ratios,
)
from sleepbatch.reporting.section import Drawing, ReportSection, Topic, synthetic_suffix, synthetic_title
from sleepbatch.store.outcomes import Ranking

_FEATURES_DRAWN = 15


def _ranking_figure(ranking: Ranking, table: pd.DataFrame, title: str, chance: float | None) -> Drawing:
    # Bars are drawn from the bottom up, so the best feature comes last.
    top = table.head(_FEATURES_DRAWN)[::-1]
    size = (FULL_WIDTH, 1 + 0.2 * len(top))
    axes = new_axes("Information gain (bits)", "", size=size, left_margin=2.7, title=title)
    axes.barh(range(len(top)), top["information_gain_bits"])
    if ranking.low:
        axes.hlines(range(len(top)), top["low"], top["high"], color="black", linewidth=1)
    if chance:
        axes.axvline(chance, color="black", linestyle=":", linewidth=1)
    if ranking.class_entropy:
        axes.axvline(ranking.class_entropy, color=GREY, linestyle="--", linewidth=1)
    axes.set_yticks(
        range(len(top)), [wrapped_text(name, 3.5, 8, most_lines=1) for name in top["feature"]], fontsize=8
    )
    axes.margins(y=0.01)
    caption = "The features with the highest information gain. Each feature is assessed on its own."
    if ranking.low:
        caption += " The black lines are 95% confidence intervals over subjects."
    if ranking.class_entropy:
        caption += (
            f" The dashed line is the class entropy, {ranking.class_entropy:.2f} bits, which a perfect "
            "feature would reach."
        )
    if chance:
        caption += (
            f" With shuffled outcomes, the best feature passes the dotted line, {chance:.2f} bits, in "
            "only 5% of shuffles. A gain below it may be chance."
        )
    return Drawing(axes, "ranking", caption)


def features(scores: ScoreInputs) -> Iterator[ReportSection]:
    if (ranking := scores.ranking) is None or not ranking.bits:
        return
    section, table = (
        ReportSection(title=f"Feature ranking{synthetic_suffix(scores.synthetic)}"),
        ranking_table(ranking),
    )
    chance = next((own.chance_bits for own in scores.people if own.name == primary(scores.job).name), None)
    section.draw(_ranking_figure, ranking, table, synthetic_title(scores.synthetic), chance)
    columns = {"Rank": "{rank}", "Feature": "{feature}"}
    columns["Bits (95% CI)" if ranking.low else "Bits"] = (
        "{information_gain_bits:.4f} ({low:.4f} to {high:.4f})"
    )
    columns |= {stage: f"{{bits_{stage}:.4f}}" for stage in ranking.by_stage}
    bins = (
        "bins chosen by the method of Fayyad and Irani"
        if scores.job.ranking == "mdl"
        else f"{BINS[FOR_PEOPLE if scores.job.learns_outcome else 'quantile']} bins of equal count"
    )
    about = "the outcome, or its thirds if it is a quantity," if scores.job.learns_outcome else "the class"
    caption = (
        f"Information gain over all subjects, with {bins}. This ranking only describes the cohort. "
        "No classifier uses it to select features."
    )
    section.add_table("ranking.csv", caption, table, columns)
    section.describe(
        Topic.RANKING,
        f"To describe the features, each one's information gain about {about} was computed on {bins}.",
        "Its intervals came from a jackknife over subjects." if ranking.low else "",
    )
    yield section


def _ratios_figure(ratios: np.ndarray) -> Drawing:
    axes = new_axes("Subjects, in order of ratio", "Imbalance ratio", size=(FULL_WIDTH, 2.4))
    axes.stairs(ratios, fill=True, baseline=1)
    use_ratio_scale(axes, np.append(ratios, 1), vertical=True)
    axes.margins(x=0)
    caption = (
        f"The imbalance ratio of the {len(ratios):,} subjects who have every class. The median is "
        f"{np.median(ratios):.1f}."
    )
    return Drawing(axes, "imbalance", caption)


def imbalance(nights: CohortNights, scores: ScoreInputs) -> Iterator[ReportSection]:
    section, settings = ReportSection(title="Class imbalance"), primary(scores.job).settings
    if scores.job.learns_outcome or (counts := learned_counts(scores)).empty:
        return
    # The imbalance describes what the classifier learns from, so `report.keep` does not apply.
    groups = separate_groups(nights.table.dropna(subset="tib_min"), nights.named.apart)
    totals = {
        name: counts[counts.index.isin(own["recording"])].sum()
        for name, own in groups.items()
        if len(groups) > 1
    }
    pooled = with_ratios(pd.DataFrame(totals | {WHOLE_COHORT: counts.sum()}).T.rename_axis("group"))
    by_subject = with_ratios(sum_by_subject(scores, counts))
    ratios = np.sort(by_subject["imbalance_ratio"].dropna())
    which = "with and without an event" if scores.job.sought else trimming_in_words(settings)
    section.add_text(
        "The imbalance ratio is the number of epochs in the largest class, divided by the number in the "
        "smallest. The tables count the epochs on which classifiers are scored "
        f"({which}). They also count epochs with a flat signal, which classifiers "
        "leave out."
    )
    if lacking := len(by_subject) - len(ratios):
        section.add_text(
            f"Of {counted(len(by_subject), 'subject')}, {lacking:,} {'lacks' if lacking == 1 else 'lack'} a "
            "class. That is the most extreme imbalance, but it has no ratio, so they are not in the median "
            "or the figures. " + which_nights(by_subject.loc[by_subject["imbalance_ratio"].isna(), "subject"])
        )
    columns = {name: f"{{{name}:,}}" for name in counts}
    columns |= {"Epochs": "{epochs:,}", "Ratio": "{imbalance_ratio:.2f}", "Missing": "{missing_classes}"}
    caption = "Epochs of each class, pooled over subjects."
    section.add_table("imbalance_pooled.csv", caption, pooled, {"Group": "{group}", **columns})
    if len(ratios) > 2:
        section.draw(_ratios_figure, ratios)
    caption = "Epochs of each class, for each subject."
    section.add_table("imbalance.csv", caption, by_subject, {"Subject": "{subject}", **columns})
    yield section
