"""The section on the user's own models."""

from collections.abc import Sequence

from sleepbatch.errors import counted
from sleepbatch.reporting.effects.model_results import (
    INTERCEPT,
    ODDS_RATIO,
    FittedEffect,
    ModelResult,
)
from sleepbatch.reporting.effects.own_models import model_warnings, models_table
from sleepbatch.reporting.plots import add_legend, colour, draw_means, name_positions, new_axes, scatter
from sleepbatch.reporting.section import Drawing, ReportSection, group_suffix, relation, three_digits

_MAX_FIGURES, _MAX_FINDINGS = 4, 3


def _fitted_effect(result: ModelResult, effect: FittedEffect) -> Drawing:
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
    return Drawing(axes, f"model {result.formula[:30]} {result.group[:10]} {effect.x_label}", caption)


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


def models_section(models: Sequence[ModelResult]) -> ReportSection:
    section = ReportSection(title="Your models", warnings=model_warnings(models))
    section.save("models.csv", models_table(models))
    for result in models:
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
        section.show("models.csv", caption, table[table["term"] != INTERCEPT], columns)
        for effect in result.effects[:_MAX_FIGURES]:
            section.draw(_fitted_effect, result, effect)
    return section
