"""The sections on the effects of covariates."""

import re
from collections.abc import Iterator, Sequence

from sleepbatch.errors import Notice, counted
from sleepbatch.reporting.effects.comparisons import (
    FALSE_DISCOVERY_RATE,
    MIN_SUBJECTS,
    Comparison,
    CovariateEffects,
    SlopeValues,
    TwoLevels,
    covariate_effects,
)
from sleepbatch.reporting.effects.description import effects_in_words, inference_in_words, models_in_words
from sleepbatch.reporting.effects.groups import MAX_LEVELS
from sleepbatch.reporting.effects.own_models import own_models
from sleepbatch.reporting.effects.profiles import ProfileComparison
from sleepbatch.reporting.effects.recorders import recorder_warnings
from sleepbatch.reporting.effects.trial import trial_course
from sleepbatch.reporting.nights.table import CohortNights, Family
from sleepbatch.reporting.section import (
    PageOrder,
    ReportSection,
    Topic,
    first_column,
    group_suffix,
    relation,
    signed,
    three_digits,
)
from sleepbatch.reporting.sections.effect_figures import (
    forest_plot,
    forest_plots,
    levels_figure,
    slopes_figure,
    trial_figure,
)
from sleepbatch.reporting.sections.models import models_section
from sleepbatch.text import listed, unused_name

_MAX_FINDINGS, _MAX_NAME_LENGTH = 3, 60
_SHARED_BY_ROWS = {
    "Group": "All rows are of the group {}.",
    "Comparison": "Each estimate is {}.",
    "Method": "The method was {}.",
    "Adjusted for": "The estimates are adjusted for {}.",
}


def _adjustment(*comparisons: Comparison) -> str:
    names = list(dict.fromkeys(name for comparison in comparisons for name in comparison.adjusted_for))
    return f", adjusted for {listed(names)}" if names else ""


def _finding(comparison: Comparison, heading: str) -> str:
    measure, effect = comparison.measure, comparison.fit.effect
    estimate = signed(effect.estimate, measure.unit)
    name = f"{measure.label}{group_suffix(comparison.group)}"
    if comparison.is_slope:
        result = f"{name} differed by {estimate} {comparison.description}"
    else:
        result = f"{name} differed by {heading}: {estimate}, {comparison.description}"
    return (
        f"{result}{_adjustment(comparison)} "
        f"(95% CI {three_digits(effect.low)} to {three_digits(effect.high)}; "
        f"{relation('q', comparison.q)}; {effect.n:,} subjects)."
    )


def _findings(effects: CovariateEffects) -> list[str]:
    findings = [_finding(comparison, effects.heading) for comparison in effects.discoveries[:_MAX_FINDINGS]]
    if len(effects.discoveries) > _MAX_FINDINGS:
        findings[-1] += f" In all, {len(effects.discoveries)} effects of {effects.heading} stand out."
    return findings


def _add_table(section: ReportSection, nights: CohortNights, effects: CovariateEffects, file: str) -> None:
    section.save(file, table := effects.table)
    further, table = table[table["family"] != Family.MAIN], table[table["family"] == Family.MAIN].copy()
    table["method"] = table["method"].where(
        table["note"].isna(), table["method"] + ", not fitted: " + table["note"].fillna("").astype(str)
    )
    table["adjusted_for"] = table["adjusted_for"].map(lambda own: listed(own.split("; ")), na_action="ignore")
    columns = {
        "Group": "{group}",
        "Measure": "{label}",
        "Comparison": "{comparison}",
        "Subjects": "{n}",
        "Nights": "{nights}",
        "Estimate (95% CI)": "{estimate:digits} ({low:digits} to {high:digits})",
        "Effect size": "{size:.2f} ({size_name})",
        "p": "{p:p}",
        "q": "{q:p}",
        "Method": "{method}",
        "Adjusted for": "{adjusted_for}",
    }
    caption = f"Sleep by {effects.heading}, the strongest evidence first."
    # What all rows share stands in the caption, so that the table fits the page.
    for heading, sentence in _SHARED_BY_ROWS.items():
        values = table[first_column(columns[heading])]
        if values.nunique(dropna=False) == 1:
            del columns[heading]
            if values.notna().all() and (heading != "Group" or len(nights.groups) > 1):
                caption += f" {sentence.format(values.iloc[0])}"
    caption += " The q-value corrects p for the number of effects that this report tests."
    if len(further):
        caption += (
            f" The file has {counted(len(further), 'further row')}, such as stage percentages and other "
            "channels, in a family of their own."
        )
    section.show(file, caption, table.sort_values("p", kind="stable"), columns)


def _add_figures(section: ReportSection, nights: CohortNights, effects: CovariateEffects) -> None:
    for comparisons in forest_plots(effects):
        section.draw(forest_plot, effects, comparisons, _adjustment(*effects.fitted))
    if (trial := nights.trial) and trial.arm == effects.covariate and trial.arm in nights.design.conditions:
        section.save("arm_by_visit.csv", course := trial_course(nights, *trial))
        for _, rows in course.groupby(["group", "statistic"], sort=False):
            section.draw(trial_figure, nights, trial, rows)
    for measure in nights.plotted_measures:
        values = [(own.group, own.values) for own in effects.fitted if own.measure == measure]
        if slopes := [(group, own) for group, own in values if isinstance(own, SlopeValues)]:
            section.draw(slopes_figure, effects, measure, slopes, list(nights.groups))
        if levels := [(group, own) for group, own in values if isinstance(own, TwoLevels)]:
            section.draw(levels_figure, effects, measure, levels, list(nights.groups))


def _covariate_section(nights: CohortNights, effects: CovariateEffects, file: str) -> ReportSection:
    section = ReportSection(title=f"Sleep by {effects.heading}", findings=_findings(effects))
    if effects.covariate in nights.design.in_question:
        section.place = PageOrder.ASKED_TO_COMPARE
    reasons = "; ".join(dict.fromkeys(filter(None, (own.fit.note for own in effects.comparisons))))
    if not effects.fitted and (effects.was_requested or effects.comparisons):
        because = reasons or "it has too few or too many levels"
        section.warnings.append(
            Notice("no_comparison", f"The report has no comparison by {effects.heading}: {because}")
        )
    if not effects.comparisons:
        if effects.was_requested:
            section.add_text(
                f"No comparison is possible. It needs 2 to {MAX_LEVELS} groups with at least {MIN_SUBJECTS} "
                "subjects each, or a numeric covariate that varies."
            )
        return section
    if not effects.fitted:
        section.add_caution(f"No model could be fitted: {reasons}.")
    if (trial := nights.trial) and effects.covariate == trial.visit and trial.arm in nights.design.conditions:
        arm = nights.heading(trial.arm)
        section.add_text(f'These changes pool all levels of {arm}. "Sleep by {arm}" compares them.')
    if any(comparison.fit.part for comparison in effects.fitted):
        section.add_caution(
            f"For some measures, the effect of {effects.heading} within a person differs from that between "
            "people. Each then has its own row."
        )
    _add_figures(section, nights, effects)
    _add_table(section, nights, effects, file)
    return section


def _without_effect(
    nights: CohortNights, all_effects: Sequence[CovariateEffects], profiles: Sequence[ProfileComparison]
) -> Iterator[ReportSection]:
    """That the study's own question has no effect is as much a main finding as an effect would be."""
    elsewhere = {own.covariate for own in profiles if any(effect.is_finding for effect in own.effects)}
    quiet = [
        own for own in all_effects if own.fitted and not own.discoveries and own.covariate not in elsewhere
    ]
    tests = counted(sum(len(effects.fitted) for effects in all_effects), "test")
    for is_asked, place in ((True, PageOrder.ASKED_TO_COMPARE), (False, None)):
        if headings := [
            own.heading for own in quiet if (own.covariate in nights.design.in_question) == is_asked
        ]:
            finding = (
                f"No effect of {listed(headings, 'or')} stands out after correction for {tests} (q < "
                f"{FALSE_DISCOVERY_RATE})."
            )
            yield ReportSection(title="", place=place, findings=[finding])


def statistics(nights: CohortNights, profiles: Sequence[ProfileComparison]) -> Iterator[ReportSection]:
    """The effects are corrected together, and share their methods with the user's models."""
    all_effects, models = covariate_effects(nights), own_models(nights)
    recorders = ReportSection(title="How the groups were recorded", place=PageOrder.ASKED_TO_COMPARE)
    recorders.warn(
        *recorder_warnings(nights, [own.covariate for own in all_effects if own.fitted or own.was_requested])
    )
    if recorders.warnings:
        recorders.findings.append("The groups that are compared were not recorded alike.")
    if not nights.design.in_question and not models:
        recorders.place = None
    yield recorders

    # File names are short and in ASCII, so two covariates can give the same one. The later gets a number.
    stems: list[str] = []
    sections = {}
    for effects in all_effects:
        stem = re.sub(r"[^a-z0-9]+", "_", f"effects_{effects.covariate}".lower()).strip("_")
        stem = unused_name(stem[:_MAX_NAME_LENGTH], stems, "_")
        stems += [stem] if effects.comparisons else []
        sections[effects.covariate] = _covariate_section(nights, effects, f"{stem}.csv")
    if nights.trial and nights.trial.arm in sections:
        yield sections.pop(nights.trial.arm)
    yield from (models_section(models), *sections.values())
    yield from _without_effect(nights, all_effects, profiles)

    shared = ReportSection(title="")
    shared.describe(
        Topic.STATISTICS,
        *effects_in_words(nights, all_effects),
        *models_in_words(models),
        *inference_in_words(all_effects, models),
    )
    yield shared
