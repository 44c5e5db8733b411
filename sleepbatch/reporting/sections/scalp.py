"""The section with the maps of each measure, and of each effect on it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sleepbatch.errors import Notice, abbreviate, counted
from sleepbatch.reporting.effects.groups import WHOLE_COHORT
from sleepbatch.reporting.effects.profiles import FINDING_LEVEL, Kind, ProfileComparison, ProfileEffect
from sleepbatch.reporting.lettering import wrapped_text
from sleepbatch.reporting.nights.head import HeadValues
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.plots import FULL_WIDTH, PAPER_WIDTH
from sleepbatch.reporting.scalp_plots import FEWEST_POSITIONS, ColourScale, Head, MapFigure
from sleepbatch.reporting.section import Drawing, ReportSection, Topic, group_suffix, signed, synthetic_suffix
from sleepbatch.reporting.sections.profile_words import (
    by_covariate,
    evidence,
    in_words,
    place_of,
    result_rows,
)
from sleepbatch.sleep.statistics import Measure
from sleepbatch.sources.positions import has_standard_layouts
from sleepbatch.statistics.circular import wrapped

_MOST_FINDINGS, _MOST_DETAILS, _MOST_CONDITIONS = 3, 8, 6
_COLUMNS, _CELL_HEIGHT = 7, 1.95
_KEY = "A cross is an electrode without a value. Colours between electrodes are interpolated."
_MARKS = "White dots are the electrodes that survive the correction over the head."


class _Panel(NamedTuple):
    title: str
    values: np.ndarray
    scale: ColourScale
    is_marked: np.ndarray | None = None


def _overview(head: Head, panels: Sequence[_Panel], name: str, caption: str) -> Drawing:
    width = FULL_WIDTH / _COLUMNS
    sheet = MapFigure(head, FULL_WIDTH, _CELL_HEIGHT * math.ceil(len(panels) / _COLUMNS), font=7)
    for index, (title, values, scale, is_marked) in enumerate(panels):
        top = complex(width * (index % _COLUMNS + 0.5), -_CELL_HEIGHT * (index // _COLUMNS))
        sheet.text(top - 0.5j, wrapped_text(title, width - 0.1, sheet.font, most_lines=4), vertical="bottom")
        sheet.map(top - 1.1j, 0.5, values, scale, is_marked)
        sheet.colour_bar(top - 1.66j, 0.8, scale)
    return Drawing(sheet.axes, name, caption)


def _detail(head: Head, comparison: ProfileComparison, effect: ProfileEffect, suffix: str) -> Drawing:
    measure, width, font = effect.measure, PAPER_WIDTH / 3, 8
    is_angle = measure.is_circular and not comparison.is_change
    sides = [wrapped(own) if is_angle else own for own in effect.sides.values()]
    estimates = effect.table["estimate"].to_numpy()
    of_sides = (
        ColourScale.around_zero(sides)
        if comparison.is_change
        else ColourScale.of_means(sides, is_circular=is_angle)
    )
    titles = [*(f"{comparison.heading}: {name}" for name in effect.sides), comparison.description]
    titles = [wrapped_text(title, width - 0.1, font, most_lines=6) for title in titles]
    top = 0.1 + 0.14 * max(title.count("\n") + 1 for title in titles)
    sheet = MapFigure(head, PAPER_WIDTH, top + 2.75, font)
    panels = [(own, of_sides, None) for own in sides] + [
        (estimates, ColourScale.around_zero([estimates]), effect.survivors)
    ]
    for index, (title, panel) in enumerate(zip(titles, panels, strict=True)):
        sheet.text(complex(width * (index + 0.5), -top), title, vertical="bottom")
        sheet.map(complex(width * (index + 0.5), -top - 1.07), 0.9, *panel)
    label = measure.label_with_unit + (", change" if comparison.is_change else "")
    sheet.colour_bar(
        complex(width, -top - 2.1), 2.4, of_sides, wrapped_text(label + suffix, 2 * width, font, most_lines=2)
    )
    unit = f"Effect ({measure.unit})" if measure.unit else "Effect"
    sheet.colour_bar(complex(2.5 * width, -top - 2.1), 1.4, panels[-1][1], unit)
    caption = (
        f"{measure.label} {by_covariate(comparison)}{suffix}. The first two maps are means over subjects, on "
        f"one colour scale. The third is the effect: {in_words(comparison)}. {_MARKS} {_KEY}"
    )
    return Drawing(sheet.axes, f"map {measure.name} {by_covariate(comparison)}", caption)


def _direction(effect: ProfileEffect, names: pd.Series) -> str:
    """Such as "higher at 6 of 19 electrodes (Fz, F3 …)"."""
    rows = effect.table[effect.survivors].sort_values("statistic", ascending=False)
    words = ("later", "earlier") if effect.measure.is_circular else ("higher", "lower")
    return " and ".join(
        f"{word} at {len(own)} of {len(names)} electrodes ({abbreviate(names[own.index], 5)})"
        for word, own in zip(words, (rows[rows["estimate"] > 0], rows[rows["estimate"] < 0]), strict=True)
        if len(own)
    )


def _findings(comparison: ProfileComparison, names: pd.Series) -> list[str]:
    found = [effect for effect in comparison.of_kind(Kind.MAP) if effect.is_finding]
    findings = [
        f"{own.measure.label} differed {by_covariate(comparison)}: {_direction(own, names)}. At "
        f"{names[own.strongest.name]} the effect was {signed(own.strongest['estimate'], own.measure.unit)}, "
        f"{in_words(comparison)} {evidence(own.strongest)}."
        for own in found[:_MOST_FINDINGS]
    ]
    if len(found) > _MOST_FINDINGS:
        others = abbreviate((own.measure.label.lower() for own in found[_MOST_FINDINGS:]), 8)
        findings[-1] += f" The other maps that stand out are {others}."
    return findings


def _effect_rows(comparison: ProfileComparison, values: HeadValues) -> pd.DataFrame:
    by_measure = {effect.measure: effect for effect in comparison.of_kind(Kind.MAP)}
    return pd.concat(
        result_rows(
            comparison, by_measure[measure], measure=measure.name, channel=values.electrodes["name"]
        ).assign(unit=measure.unit)
        for measure in values.maps
        if measure in by_measure
    )


def _add_effects(
    section: ReportSection,
    nights: CohortNights,
    comparison: ProfileComparison,
    values: HeadValues,
    head: Head | None,
) -> None:
    effects, names = comparison.of_kind(Kind.MAP), values.electrodes["name"]
    section.findings += _findings(comparison, names)
    section.add_heading(f"Maps {by_covariate(comparison)}: {in_words(comparison)}")
    surviving = [effect for effect in effects if effect.survivors.any()]
    rows = [
        {
            "label": own.measure.label_with_unit,
            "where": _direction(own, names),
            "channel": names[own.strongest.name],
            **own.strongest,
        }
        for own in surviving
    ]
    columns = {
        "Measure": "{label}",
        "Survives": "{where}",
        "Strongest": "{channel}",
        "Estimate (95% CI)": "{estimate:digits} ({low:digits} to {high:digits})",
        "p over the head": "{p_corrected:p}",
        "p over all tests": "{p_overall:p}",
    }
    caption = (
        f"The maps with an electrode that survives. Those with a p over all tests "
        f"under {FINDING_LEVEL} are findings."
    )
    section.show("scalp.csv", caption, pd.DataFrame(rows), columns)
    if not rows:
        section.add_text("No electrode survives the correction over the head.")
    if head is None:
        return
    suffix = synthetic_suffix(nights.inputs.synthetic)
    found = [effect for effect in effects if effect.is_finding][:_MOST_DETAILS]
    is_main = bool(found) or comparison.covariate in (*nights.named.group_by, *nights.design.conditions)
    asked = [
        own
        for own in effects
        if own.measure.name in nights.named.outcomes or (is_main and own.measure.is_headline)
    ]
    for effect in {own.measure: own for own in (*found, *asked)}.values():
        section.draw(_detail, head, comparison, effect, suffix)
    estimates = {own.measure: (own.table["estimate"].to_numpy(), own.survivors) for own in effects}
    panels = [
        _Panel(measure.label_with_unit, own[0], ColourScale.around_zero([own[0]]), own[1])
        for measure in values.maps
        if (own := estimates.get(measure))
    ]
    caption = f"The effect on each measure{suffix}: {in_words(comparison)}. {_MARKS} {_KEY}"
    section.draw(_overview, head, panels, f"maps {by_covariate(comparison)}", caption)


def _mean_map(values: pd.DataFrame, subjects: pd.Series, measure: Measure) -> pd.DataFrame:
    def by_subject(own: pd.DataFrame) -> pd.DataFrame:
        return own.loc[subjects.index].astype(float).groupby(subjects).mean()

    of_subjects = by_subject(values)
    means = of_subjects.mean()
    if measure.is_circular:
        angles = np.arctan2(*(by_subject(part(np.radians(values))) for part in (np.sin, np.cos)))
        means = np.degrees(np.arctan2(np.sin(angles).mean(), np.cos(angles).mean()))
    return pd.DataFrame({"mean": means, "subjects": of_subjects.count()})


def _add_means(
    section: ReportSection, nights: CohortNights, group: str, values: HeadValues, head: Head | None
) -> Iterator[pd.DataFrame]:
    table = nights.groups[group]
    parts = {name: own["subject"] for name, own in nights.by_condition.items() if own.index[0] in table.index}
    means = {
        name: {measure: _mean_map(own, subjects, measure) for measure, own in values.maps.items()}
        for name, subjects in parts.items()
    }
    scales = {
        measure: ColourScale.of_means(
            [own[measure]["mean"].to_numpy() for own in means.values()], is_circular=measure.is_circular
        )
        for measure in values.maps
    }
    for index, (name, of_part) in enumerate(means.items()):
        for measure, rows in of_part.items():
            labels = {"group": name, "measure": measure.name, "channel": values.electrodes["name"]}
            yield (
                pd.DataFrame(labels).join(rows).assign(unit=measure.unit).join(values.electrodes[["x", "y"]])
            )
        subjects = max(rows["subjects"].max() for rows in of_part.values())
        if head and subjects and index < _MOST_CONDITIONS:
            panels = [
                _Panel(own.label_with_unit, rows["mean"].to_numpy(), scales[own])
                for own, rows in of_part.items()
            ]
            caption = (
                "The mean of each measure over "
                f"{counted(subjects, 'subject')}{group_suffix(name)}"
                f"{synthetic_suffix(nights.inputs.synthetic)}. "
                f"{'A measure has one colour scale in all conditions. ' * (len(means) > 1)}{_KEY}"
            )
            section.draw(
                _overview, head, panels, f"mean maps {name}".removesuffix(f" {WHOLE_COHORT}"), caption
            )


def _introduce(section: ReportSection, nights: CohortNights, group: str, values: HeadValues) -> Head | None:
    names, suffix = values.electrodes["name"], group_suffix(group)
    stage = nights.inputs.mapped[0].stage
    text = f"{counted(len(names), 'electrode')} were measured against {values.reference}{suffix}."
    section.describe(Topic.MEASURES, f"For the scalp maps, {text}")
    section.add_text(f"{text} The maps are of {stage}, unless they name another stage.")
    if values.others:
        text = (
            f"The maps and the compared spectra leave out {counted(len(values.others), 'night')} with "
            "another reference or net than the rest: "
            f"{abbreviate(values.others)}. To include them, choose a measure.reference that all nights "
            "allow, or name their recorder in report.apart."
        )
        section.warn(Notice("other_reference", text))
    fullest = (
        pd.concat([own.notna() & measure.is_tested for measure, own in values.maps.items()])
        .groupby(level=0)
        .any()
    )
    if (missing := (~fullest[fullest.any(axis=1)]).sum()).any():
        counts = (
            f"{names[column]} ({counted(count, 'night')})"
            for column, count in missing[missing > 0].sort_values(ascending=False, kind="stable").items()
        )
        section.add_text(
            "These electrodes were bad or absent for a whole night, which is then missing in their maps: "
            f"{abbreviate(counts, 12)}."
        )
    head = Head(values.electrodes)
    if not head.is_placed.all():
        remedy = (
            "Give their positions in the files, or in a BIDS table of electrodes."
            if has_standard_layouts()
            else "For the standard positions, run: pip install mne"
        )
        text = (
            f"No position is known for {abbreviate(names[~head.is_placed])}, so they "
            f"are in the tables but not in the maps. {remedy}"
        )
        section.warn(Notice("no_position", text))
    return head if head.is_placed.sum() >= FEWEST_POSITIONS else None


def maps(
    nights: CohortNights, heads: Mapping[str, HeadValues], profiles: Sequence[ProfileComparison]
) -> Iterator[ReportSection]:
    yield (section := ReportSection(title="Scalp maps", place=place_of(nights, profiles)))
    drawn = {group: _introduce(section, nights, group, own) for group, own in heads.items() if own.maps}
    if comparisons := [own for own in profiles if own.of_kind(Kind.MAP)]:
        section.add_text(
            "If a covariate has no effect on a measure anywhere, the chance that any electrode of its map "
            "survives is at most 5%. "
            "Among many maps, some will therefore have one by chance. The p over all tests also allows for "
            "the other measures, the spectra and the other comparisons."
        )
        section.save("scalp.csv", pd.concat(_effect_rows(own, heads[own.group]) for own in comparisons))
    for comparison in sorted(comparisons, key=lambda own: own.effects[0].strongest["p_overall"]):
        _add_effects(section, nights, comparison, heads[comparison.group], drawn[comparison.group])
    if drawn:
        section.add_heading("Mean maps")
        rows = [
            own
            for group, head in drawn.items()
            for own in _add_means(section, nights, group, heads[group], head)
        ]
        section.save("scalp_means.csv", pd.concat(rows))
        section.add_text("scalp_means.csv has these means for every condition, with each electrode's place.")
