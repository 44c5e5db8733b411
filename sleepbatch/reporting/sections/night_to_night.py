"""The section on how well each subject's first two nights agree."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from sleepbatch.reporting.effects.groups import MAX_LEVELS, is_continuous, share_that_varies
from sleepbatch.reporting.effects.study import first_visit_columns
from sleepbatch.reporting.nights.table import CohortNights, Family
from sleepbatch.reporting.plots import GREY, add_legend, new_axes, scatter
from sleepbatch.reporting.section import Drawing, ReportSection, Topic
from sleepbatch.sleep.statistics import Measure
from sleepbatch.statistics import cohort
from sleepbatch.text import listed


def _conditions(nights: CohortNights) -> list[str]:
    """The covariates across which two nights do not repeat one measurement."""
    table, named = nights.analysed, nights.named
    # Comparing the first night with the second is no treatment, and is what reliability is about.
    compared = [name for name in named.group_by if name not in ("age", "night")]
    of_factors = [
        name for name in compared if not is_continuous(table[name]) or table[name].nunique() <= MAX_LEVELS
    ]
    candidates = [
        "drug",
        *of_factors,
        *(name for name in nights.design.conditions if name != "night"),
        *first_visit_columns(table, nights.described),
    ]
    return [
        name
        for name in dict.fromkeys(candidates)
        if name in nights.covariates and share_that_varies(table, name)
    ]


def _first_two_nights(table: pd.DataFrame, conditions: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each subject's first two nights under the same conditions, as two tables in the same order."""
    alike = table.groupby(["subject", *conditions], dropna=False, sort=False)
    number, place = alike.ngroup(), alike.cumcount()
    second = table[place == 1].drop_duplicates("subject")
    first = table[(place == 0) & number.isin(number[second.index])]
    return first.sort_values("subject"), second.sort_values("subject")


def _figure(measure: Measure, pairs: Mapping[str, np.ndarray], groups: Sequence[str]) -> Drawing:
    axes = new_axes(f"First night: {measure.label_with_unit}", f"Second night: {measure.label_with_unit}")
    for group, (first, second) in pairs.items():
        scatter(axes, first, second, groups.index(group), group)
    add_legend(axes)
    lowest = min(axes.get_xlim())
    axes.axline((lowest, lowest), slope=1, color=GREY, linewidth=0.8)
    caption = f"{measure.label_with_unit} in each subject's first two nights. On the line, the two are equal."
    return Drawing(axes, f"{measure.name} night to night", caption)


def reliability(nights: CohortNights) -> Iterator[ReportSection]:
    section, rows, conditions = ReportSection(title="Night-to-night reliability"), [], _conditions(nights)
    two_nights = {group: _first_two_nights(table, conditions) for group, table in nights.groups.items()}
    for measure, family in nights.tested_measures.items():
        pairs = {}
        for group, both in two_nights.items():
            values = np.array([values[measure.name] for values in both], float)
            values = values[:, ~np.isnan(values).any(axis=0)]
            effect = cohort.intraclass(*(np.exp(1j * np.radians(values)) if measure.is_circular else values))
            if effect is not None:
                pairs[group] = values
                names = {"group": group, "statistic": measure.name, "label": measure.label_with_unit}
                rows.append(names | asdict(effect) | {"family": family.value})
        if pairs and measure in nights.plotted_measures:
            section.draw(_figure, measure, pairs, list(nights.groups))
    if not rows:
        return
    same = f" with the same {listed([nights.heading(name) for name in conditions])}" if conditions else ""
    caption = (
        "Agreement between each subject's first two analysed nights, as the intraclass correlation ICC(1,1)."
    )
    caption += f" Only nights{same} are compared." if same else ""
    columns = {"Group": "{group}"} if len(nights.groups) > 1 else {}
    columns |= {
        "Measure": "{label}",
        "Subjects": "{n}",
        "ICC (95% CI)": "{estimate:.2f} ({low:.2f} to {high:.2f})",
        "p": "{p:p}",
    }
    section.save("night_to_night.csv", table := pd.DataFrame(rows))
    section.show("night_to_night.csv", caption, table[table["family"] == Family.MAIN], columns)
    section.describe(
        Topic.STATISTICS,
        f"Night-to-night reliability was measured by ICC(1,1) of the first two nights{same}.",
    )
    yield section
