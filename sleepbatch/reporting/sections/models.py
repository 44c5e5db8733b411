"""The section on the user's own models."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepbatch.errors import counted
from sleepbatch.reporting.effects.model_results import (
    HAZARD_RATIO,
    INTERCEPT,
    ODDS_RATIO,
    FittedEffect,
    ModelMethod,
    ModelResult,
)
from sleepbatch.reporting.effects.own_models import model_warnings, models_table
from sleepbatch.reporting.plots import (
    GREY,
    add_legend,
    axis_label,
    colour,
    draw_means,
    name_positions,
    new_axes,
    scatter,
    use_ratio_scale,
)
from sleepbatch.reporting.section import (
    Drawing,
    PageOrder,
    ReportSection,
    group_suffix,
    relation,
    three_digits,
)
from sleepbatch.reporting.sections.survival import add_survival, save_survival_tables
from sleepbatch.text import listed

_MAX_FIGURES, _MAX_FINDINGS = 4, 3
_RATIOS = (ODDS_RATIO, HAZARD_RATIO)
_MODEL_NAMES = {
    ModelMethod.LINEAR: "linear model",
    ModelMethod.MIXED: "linear mixed model",
    ModelMethod.LOGISTIC: "logistic model",
    ModelMethod.CLUSTERED_LOGISTIC: "logistic model",
    ModelMethod.COX: "Cox model",
}


def _fitted_effect(result: ModelResult, effect: FittedEffect) -> Drawing:
    axes = new_axes(axis_label(effect.x_label), axis_label(effect.y_label))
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
    caption = f"The fitted values of {effect.y_label} by {effect.x_label}, with 95% confidence intervals."
    if effect.relative_to:
        ends = np.concatenate([np.r_[line.low, line.high] for line in effect.lines.values()])
        use_ratio_scale(axes, ends, vertical=True)
        axes.axhline(1, color=GREY, linewidth=0.8, zorder=0)
        caption += f" The ratio is 1 at {effect.relative_to}."
    caption += " Any other term is held at its mean."
    if effect.observed is not None:
        caption += " Each point is one night, as measured."
    return Drawing(axes, f"model {result.formula[:30]} {result.group[:10]} {effect.x_label}", caption)


def _estimate_format(rows: Sequence[Mapping[str, Any]]) -> str:
    """A ratio for one minute or one event an hour is close to 1, and three digits would hide its interval."""
    widths = [row["high"] - row["low"] for row in rows if row.get("scale") in _RATIOS and row["high"] > 1 / 2]
    narrowest = min(widths, default=1)
    return f"#.{2 - math.floor(math.log10(narrowest))}g" if 0 < narrowest < 0.1 else "digits"


def _size(result: ModelResult) -> str:
    size = counted(result.subjects, "subject")
    return f"{size} with {counted(result.survival.events, 'event')}" if result.survival else size


def _row_in_words(row: Mapping[str, Any]) -> str:
    p = relation("p", row["p"])
    if "estimate" not in row:
        return f"the joint test of {row['label']} gave {p}"
    spec = _estimate_format([row])
    estimate, low, high = (
        three_digits(row[name]) if spec == "digits" else format(row[name], spec)
        for name in ("estimate", "low", "high")
    )
    return f"the {row['scale']} for {row['label']} was {estimate} (95% CI {low} to {high}; {p})"


def _model_finding(result: ModelResult) -> str:
    """Give the interactions if there are any, or else the first term, whatever their p-values."""
    if result.method is None:
        return (
            f"One of your models{group_suffix(result.group)} could not be fitted. It had all its values for "
            f"{counted(result.subjects, 'subject')}."
        )
    size = _size(result) + (f" ({result.survival.event})" if result.survival else "")
    of_what = "" if result.survival else f" of {result.outcome}"
    results = [_row_in_words(row) for row in result.headlines[:_MAX_FINDINGS]]
    text = f"In a {_MODEL_NAMES[result.method]}{of_what}{group_suffix(result.group)}, on {size}, "
    text += f"{listed(results)}." if results else "no term could be estimated."
    return text + (" The model has a warning." if result.warnings else "")


def models_section(models: Sequence[ModelResult]) -> ReportSection:
    section = ReportSection(
        title="Your models", place=PageOrder.ASKED_TO_COMPARE, warnings=model_warnings(models)
    )
    section.save("models.csv", models_table(models))
    save_survival_tables(section, models)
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
        heading = next((scale.capitalize() for scale in _RATIOS if scale in set(table["scale"])), "Estimate")
        caption = (
            f"Fitted by {result.method}, on {counted(table['nights'].iloc[0], 'night')} of {_size(result)}."
        )
        if result.incomplete:
            caption += f" It leaves out {counted(result.incomplete, 'subject')} with a missing value."
        caption += f" {result.meaning} The p-values are not corrected for the number of tests."
        spec = _estimate_format(result.rows)
        columns = {
            "Term": "{term}",
            f"{heading} (95% CI)": f"{{estimate:{spec}}} ({{low:{spec}}} to {{high:{spec}}})",
            "p": "{p:p}",
            "Note": "{note}",
        }
        section.show("models.csv", caption, table[table["term"] != INTERCEPT], columns)
        if result.survival:
            add_survival(section, result, result.survival)
        for effect in result.effects[:_MAX_FIGURES]:
            section.draw(_fitted_effect, result, effect)
    return section
