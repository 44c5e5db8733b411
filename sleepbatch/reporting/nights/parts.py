"""The measures of each part of the night, summed up over subjects for each condition."""

import re
from collections.abc import Iterator

import pandas as pd

from sleepbatch.analyses.measurement import Measurement
from sleepbatch.reporting.effects.groups import subject_means
from sleepbatch.reporting.nights.measured import stand_in
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.sleep.night_stages import PART_WORDS
from sleepbatch.sleep.statistics import SCORED_MEASURES, Measure
from sleepbatch.statistics.circular import circular_mean, wrapped
from sleepbatch.statistics.cohort import mean_interval

_COLUMNS = ["group", "measure", "parts", "number", "subjects", "mean", "low", "high", "unit"]


def _columns(
    nights: CohortNights, analysis: Measurement, rows: pd.DataFrame
) -> Iterator[tuple[Measure, pd.Series]]:
    """The first are those that nights.csv has from the events themselves, such as the AHI."""
    declared, inputs = {measure.name for measure in analysis.measures()}, nights.inputs
    for name, own in rows[rows["stage"] == analysis.main_stage].groupby("measure"):
        if declared and name not in declared and name in SCORED_MEASURES:
            yield SCORED_MEASURES[name], own.set_index("night")["value"]
    for column in analysis.columns(rows, inputs.usable, inputs.job.report.measure_stages):
        yield column.measure, column.values


def _values(nights: CohortNights) -> Iterator[tuple[str, Measure, str, pd.Series]]:
    """The section, the measure and the part, with the values of the analysed nights."""
    inputs = nights.inputs
    for analysis in inputs.measurements:
        rows = inputs.digests.rows("parts", inputs.names, analysis=analysis.name).to_pandas()
        if analysis.stand_in_column and len(rows):
            stand_in(rows)
        for part, own in rows.groupby("part"):
            for measure, values in _columns(nights, analysis, own):
                values = values.reindex(nights.analysed.index).astype(float)
                # What is withheld for a whole night is withheld for its parts.
                if measure.name in nights.table and measure.name not in nights.covariates:
                    values = values.where(nights.analysed[measure.name].notna())
                if values.notna().any():
                    yield analysis.section, nights.measures.get(measure.name, measure), part, values


def part_means(nights: CohortNights) -> tuple[pd.DataFrame, dict[str, list[Measure]]]:
    """Also return the measures of each section."""
    rows, sections, kinds = (
        [],
        dict[str, dict[Measure, None]](),
        {word: kind for kind, word in PART_WORDS.items()},
    )
    for section, measure, part, values in _values(nights) if nights.inputs.job.measure.parts else ():
        sections.setdefault(section, {})[measure] = None
        word, number = re.split(r"(?=\d)", part, maxsplit=1)
        for group, table in nights.by_condition.items():
            own = pd.DataFrame({"subject": table["subject"], "value": values[table.index]})
            if len(means := subject_means(own, "value", is_circular=measure.is_circular).to_numpy()):
                if measure.is_circular:
                    means = circular_mean(means) + wrapped(means - circular_mean(means))
                middle = circular_mean(means) if measure.is_circular else means.mean()
                low, high = (middle + edge - means.mean() for edge in mean_interval(means))
                rows.append(
                    (
                        group,
                        measure.name,
                        kinds[word],
                        int(number),
                        len(means),
                        middle,
                        low,
                        high,
                        measure.unit,
                    )
                )
    order = {
        "group": list(nights.by_condition),
        "measure": [own.name for of in sections.values() for own in of],
    }
    table = pd.DataFrame(rows, columns=_COLUMNS).sort_values(
        ["measure", "parts", "group", "number"],
        key=lambda column: column.map(order[column.name].index) if column.name in order else column,
    )
    return table, {section: list(measures) for section, measures in sections.items()}
