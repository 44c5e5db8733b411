"""The section that compares people, devices and models with the reference, and with each other."""

import numpy as np
import pandas as pd

from sleepbatch.errors import counted
from sleepbatch.reporting.assembly import ReportTables
from sleepbatch.reporting.plots import PAPER_WIDTH, heatmap, new_axes
from sleepbatch.reporting.scores.scorings import ScorerComparison, ScoringTables
from sleepbatch.reporting.section import PageSection, synthetic_suffix, synthetic_title
from sleepbatch.reporting.sections.scores import (
    BLAND_ALTMAN_COLUMNS,
    BLAND_ALTMAN_RULES,
    CLASS_COLUMNS,
    SCORE_COLUMNS,
    SCORE_COLUMNS_WITH_INTERVALS,
    add_bland_altman,
    add_confusion_figure,
)
from sleepbatch.text import listed, natural_key

_MOST_DRAWN, _MOST_FINDINGS = 6, 3
_WHO = {"Scorer": "{scorer}", "Reference": "{reference}"}
_POOLED = {
    "Classes": "{classes}",
    "Nights": "{nights:,}",
    "Epochs": "{epochs:,}",
} | SCORE_COLUMNS_WITH_INTERVALS


def _findings(scorings: ScoringTables, suffix: str) -> list[str]:
    table = scorings.agreement
    if len(table) > _MOST_FINDINGS:
        return [
            f"Against {listed(list(table['reference'].unique()), 'or')}{suffix}, the other scorings have a "
            f"kappa from {table['kappa'].min():.3f} to {table['kappa'].max():.3f}."
        ]
    return [
        f"{row.scorer} against {row.reference}{suffix}: kappa {row.kappa:.3f}"
        + ("" if pd.isna(row.kappa_low) else f" (95% CI {row.kappa_low:.3f} to {row.kappa_high:.3f})")
        + f", in the classes {listed(row.classes.split())}, over {counted(row.nights, 'night')} "
        + f"with {row.epochs:,} epochs."
        for row in table.itertuples()
    ]


def _add_pairs(section: PageSection, pairs: pd.DataFrame, title: str) -> None:
    names = sorted({*pairs["first"], *pairs["second"]}, key=natural_key)
    kappas = np.full((len(names), len(names)), np.nan)
    for row in pairs.itertuples():
        first, second = names.index(row.first), names.index(row.second)
        kappas[first, second] = kappas[second, first] = row.kappa
    height = min(1.5 + 0.35 * len(names), 7)
    axes = new_axes("", "", size=(PAPER_WIDTH, height), left_margin=1.3, title=title)
    texts = [["" if np.isnan(kappa) else f"{kappa:.2f}" for kappa in row] for row in kappas]
    heatmap(axes, kappas, [name[:18] for name in names], texts)
    if len(names) > 6:
        axes.tick_params("x", labelrotation=45)
    caption = "The kappa of each pair of scorings."
    if len(of_people := pairs[pairs["are_people"]]) > 1:
        caption += (
            f" Its mean over the {len(of_people):,} pairs of people is {of_people['kappa'].mean():.3f}."
        )
    section.add_figure(axes, "agreement of pairs", caption)
    columns = {"First": "{first}", "Second": "{second}"} | _POOLED
    section.add_table("agreement_pairs.csv", "The scores of each pair.", pairs, columns)


def _add_figures(section: PageSection, comparison: ScorerComparison, suffix: str) -> None:
    scorer, reference = comparison.scorer, comparison.reference
    section.add_heading(f"{scorer} against {reference}")
    name, title = f"{scorer} {reference}", suffix.strip(" ()")
    add_confusion_figure(section, comparison.experiment, f"confusion {name}", (reference, scorer), title)
    for result in comparison.bland_altman:
        add_bland_altman(section, result, f"{name} bland altman", f"{scorer} minus {reference}", title)


def _add_among_others(section: PageSection, scorings: ScoringTables, title: str) -> None:
    section.add_table(
        "agreement_tests.csv",
        "Paired t-tests of two scorings against the reference. Each subject gives one kappa for each, in the "
        "classes and on the epochs that all three share. q allows for the number of tests.",
        scorings.tests,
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
    section.add_table(
        "agreement_consensus.csv",
        "Each scoring against the consensus of the others, the best first. A model or a device meets the "
        "consensus of all the people, and a person that of the remaining ones.",
        scorings.against_others,
        {"Scorer": "{scorer}", "Stages from": "{stages_from}", "Consensus of": "{consensus_of}"} | _POOLED,
    )
    if len(scorings.pairs):
        _add_pairs(section, scorings.pairs, title)


def scorings_section(tables: ReportTables) -> PageSection:
    scorings, suffix = tables.scorings, synthetic_suffix(tables)
    section = PageSection(f"Agreement between scorings{suffix}")
    if scorings is None:
        return section
    for warning in scorings.warnings:
        section.add_caution(warning.text)
    if any(warning.kind == "shifted_scoring" for warning in scorings.warnings):
        section.findings.append("Some scorings seem to be shifted in time, and are not compared.")
    if not (scorings.has_further_scorings and scorings.comparisons):
        return section
    section.findings += _findings(scorings, suffix)
    caption = "Each scoring against the reference, with 95% confidence intervals over subjects."
    if scorings.voters:
        caption += " A scorer who has a vote in the consensus agrees with it more than with a new one."
    if tables.scores.details:
        caption += " No wake is trimmed here, so the model's scores can differ from those above."
    section.add_table("agreement.csv", caption, scorings.agreement, _WHO | _POOLED)
    _add_among_others(section, scorings, synthetic_title(tables))
    section.add_table(
        "agreement_classes.csv", "Scores of each class.", scorings.classes, _WHO | CLASS_COLUMNS
    )
    columns = {"Recording": "{recording}", **_WHO, **SCORE_COLUMNS}
    if scorings.nights["shift_s"].notna().any():
        columns |= {"Seems late by (s)": "{shift_s:.0f}", "Kappa if shifted": "{shifted_kappa:.3f}"}
    nights = scorings.nights.sort_values("kappa", kind="stable")
    section.add_table("scorers.csv", "Scores of each night, starting with the lowest kappa.", nights, columns)
    section.add_table(
        "agreement_bland_altman.csv",
        f"Night statistics of each scoring minus those of the reference. {BLAND_ALTMAN_RULES}",
        scorings.bland_altman,
        _WHO | BLAND_ALTMAN_COLUMNS,
    )
    for comparison in scorings.comparisons[:_MOST_DRAWN]:
        _add_figures(section, comparison, suffix)
    if len(scorings.comparisons) > _MOST_DRAWN:
        section.add_text(f"Only the first {_MOST_DRAWN} comparisons are drawn. The tables hold them all.")
    return section


def scorings_in_words(scorings: ScoringTables) -> str:
    """A paragraph of the methods."""
    sentences = []
    if scorings.voters:
        sentences.append(f"The reference was the consensus of {listed(scorings.voters)}, where present.")
    sentences.append(
        "Two scorings were compared on all epochs that both had scored, in the finest classes that both "
        "distinguished. Scores were pooled over nights."
    )
    if shifted := scorings.nights["shift_s"].count():
        sentences.append(
            f"The comparison left out {counted(shifted, 'scoring')} whose clock seemed to be wrong."
        )
    if scorings.agreement["kappa_low"].notna().any():
        sentences.append("Their 95% confidence intervals came from a jackknife over subjects.")
    if scorings.voters or len(scorings.against_others):
        sentences.append(
            "A consensus was the stage with the most votes, among the epochs that at least half of its "
            "scorers had scored. A tie was decided by the scorer who agreed most with the rest in that night."
        )
    if len(scorings.tests):
        sentences.append(
            "The subjects' kappas of two scorings were compared by a paired t-test, with the correction of "
            "Benjamini and Hochberg."
        )
    if len(scorings.bland_altman):
        sentences.append(
            "Night statistics were compared by the method of Bland and Altman, within the reference's night. "
            "For a device, the time outside its own sleep period counted as wake."
        )
        if scorings.bland_altman["slope"].notna().any():
            sentences.append(
                "Proportional bias was the slope of the difference on the mean, with errors clustered by "
                "subject."
            )
    return " ".join(sentences)
