"""The sections on the user's own models, and on the percentile curves."""

import numpy as np

from sleepbatch.errors import counted
from sleepbatch.reporting.assembly import ReportTables
from sleepbatch.reporting.effects.groups import WHOLE_COHORT
from sleepbatch.reporting.effects.norms import Norm
from sleepbatch.reporting.effects.own_models import (
    INTERCEPT,
    ODDS_RATIO,
    FittedEffect,
    ModelResult,
    models_table,
)
from sleepbatch.reporting.plots import add_legend, colour, draw_means, name_positions, new_axes, scatter
from sleepbatch.reporting.section import PageSection, group_suffix, relation, three_digits
from sleepbatch.statistics.curves import PERCENTILES
from sleepbatch.text import listed

_MAX_FIGURES, _MAX_FINDINGS = 4, 3


def _add_fitted_effect(section: PageSection, result: ModelResult, effect: FittedEffect) -> None:
    axes = new_axes(effect.x_label, effect.y_label)
    if effect.observed is not None:
        scatter(axes, *effect.observed, index=-1)
    for index, (name, line) in enumerate(effect.lines.items()):
        if effect.levels:
            draw_means(axes, line.x, line.y, (line.low, line.high), name, (index, len(effect.lines)))
        else:
            axes.plot(line.x, line.y, color=colour(index), label=name)
            axes.fill_between(line.x, line.low, line.high, color=colour(index), alpha=0.15, linewidth=0)
    if effect.levels:
        name_positions(axes, effect.levels)
    add_legend(axes)
    caption = f"{effect.y_label} by {effect.x_label}, as fitted, with 95% confidence intervals."
    caption += " Any other term is held at its mean."
    if effect.observed is not None:
        caption += " Each point is one night, as measured."
    section.add_figure(axes, f"model {result.formula[:30]} {result.group[:10]} {effect.x_label}", caption)


def _model_finding(result: ModelResult) -> str:
    """Give the interactions if there are any, or else the first term, whatever their p-values."""
    parts = []
    for row in result.headlines[:_MAX_FINDINGS]:
        p = relation("p", row["p"])
        if "estimate" in row:
            estimate, low, high = (three_digits(row[name]) for name in ("estimate", "low", "high"))
            parts.append(f"{row['term']}: {row['scale']} {estimate} (95% CI {low} to {high}; {p})")
        else:
            parts.append(f"{row['term']}: {p}")
    warning = " It has a warning." if result.warnings else ""
    return f"Model {result.formula}{group_suffix(result.group)}. {'; '.join(parts) or 'No result'}.{warning}"


def models_section(tables: ReportTables) -> PageSection:
    section = PageSection("Your models")
    for result in tables.models:
        section.add_heading(result.formula + group_suffix(result.group))
        section.findings.append(_model_finding(result))
        for warning in result.warnings:
            section.add_caution(warning)
        if result.method is None:
            continue
        table = models_table([result])
        for warning in result.warnings:
            table["note"] = table["note"].str.replace(warning, "").str.strip()
        first = table.iloc[0]
        heading = "Odds ratio" if ODDS_RATIO in set(table["scale"]) else "Estimate"
        caption = (
            f"Fitted by {result.method}, on {counted(first['nights'], 'night')} of "
            f"{counted(first['n'], 'subject')}. {result.meaning} The p-values are not corrected for the "
            "number of tests."
        )
        columns = {
            "Term": "{term}",
            f"{heading} (95% CI)": "{estimate:digits} ({low:digits} to {high:digits})",
            "p": "{p:p}",
            "Note": "{note}",
        }
        section.add_table("models.csv", caption, table[table["term"] != INTERCEPT], columns)
        for effect in result.effects[:_MAX_FIGURES]:
            _add_fitted_effect(section, result, effect)
    return section


def _add_norm(section: PageSection, norm: Norm, along: str) -> None:
    who = [name for name in (norm.group, norm.sex) if name != WHOLE_COHORT]
    axes = new_axes(along, norm.measure.label_with_unit, title=", ".join(who))
    scatter(axes, *norm.observed, index=-1)
    curves = dict(zip(PERCENTILES, np.transpose(norm.curves), strict=True))
    bands = [band for band in ((25, 75), (10, 90), (5, 95)) if np.isfinite(curves[band[0]]).any()]
    for low, high in bands:
        axes.fill_between(
            norm.grid, curves[low], curves[high], color=colour(0), alpha=0.15, linewidth=0, zorder=3
        )
    axes.plot(norm.grid, curves[50], color=colour(0), zorder=4)
    caption = (
        f"{norm.measure.label_with_unit} in "
        f"{counted(norm.subjects, 'subject')}{group_suffix(', '.join(who) or WHOLE_COHORT)}."
    )
    if bands:
        caption += f" Shaded percentiles: {listed([f'{low} to {high}' for low, high in bands])}."
    section.add_figure(axes, " ".join(["norms", norm.measure.name, *who]), caption)


def norms_section(tables: ReportTables) -> PageSection:
    norms = tables.norms
    section = PageSection(f"Percentiles by {norms.along if norms else ''}")
    if norms is None:
        return section
    for warning in norms.warnings:
        section.add_caution(warning.text)
    if not norms.norms:
        return section
    section.add_text(
        "Each point is one night. The line is the median. norms.csv has the curves of every outcome, and "
        "nights.csv has each night's percentile. "
        "They describe this cohort, and are norms only if it stands for a population."
    )
    if any(np.isnan(norm.curves).any() for norm in norms.norms):
        section.add_text("A percentile is left out wherever too few subjects lie beyond it.")
    by_sex = {(norm.group, norm.measure) for norm in norms.norms if norm.sex != WHOLE_COHORT}
    for norm in norms.norms:
        if norm.measure in tables.plotted and (
            norm.sex != WHOLE_COHORT or (norm.group, norm.measure) not in by_sex
        ):
            _add_norm(section, norm, "Age (years)" if norms.along == "age" else norms.along)
    return section
