"""The section that compares the spectra of two conditions, or along a quantity, bin by bin."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sleepbatch.errors import abbreviate, counted
from sleepbatch.reporting.digests import SPECTRUM_HZ
from sleepbatch.reporting.effects.profiles import Kind, ProfileComparison, ProfileEffect
from sleepbatch.reporting.lettering import wrapped_text
from sleepbatch.reporting.nights.head import HeadValues
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.plots import FULL_WIDTH, GREY, PAPER_WIDTH, colour
from sleepbatch.reporting.section import Drawing, ReportSection, synthetic_suffix, three_digits
from sleepbatch.reporting.sections.profile_words import (
    by_covariate,
    evidence,
    in_words,
    place_of,
    result_rows,
)
from sleepbatch.sleep.stages import runs
from sleepbatch.text import listed

_INTERVAL = ["estimate", "low", "high"]
_MOST_FINDINGS, _MOST_FIGURES = 2, 12
_RATIO_TICKS = (
    (0.25, 0.5, 1, 2, 4),
    (0.5, 0.7, 1, 1.4, 2),
    (0.8, 0.9, 1, 1.1, 1.25),
    (0.95, 1, 1.05),
    (0.99, 1, 1.01),
)


def _as_ratios(effect: ProfileEffect) -> ProfileEffect:
    return replace(effect, table=effect.table.assign(**(10 ** (effect.table[_INTERVAL] / 10))))


def _as_ratio_words(comparison: ProfileComparison) -> str:
    return in_words(comparison).replace(" minus ", " over ", 1)


def _bands(is_inside: np.ndarray) -> str:
    spans = [
        SPECTRUM_HZ[start:stop] for start, stop in zip(*runs(is_inside), strict=True) if is_inside[start]
    ]
    return abbreviate((f"{own[0]:g}–{own[-1]:g}" if len(own) > 1 else f"{own[0]:g}" for own in spans), 4)


def _finding(comparison: ProfileComparison, effect: ProfileEffect, where: str) -> str:
    is_higher, strongest = (effect.table["estimate"] > 1).to_numpy(), effect.strongest
    sides = {"higher": effect.survivors & is_higher, "lower": effect.survivors & ~is_higher}
    bands = " and ".join(f"{word} at {_bands(own)} Hz" for word, own in sides.items() if own.any())
    return (
        f"{effect.measure.label}{where} differed {by_covariate(comparison)}: {bands}. At "
        f"{SPECTRUM_HZ[strongest.name]:g} Hz the ratio was "
        f"{three_digits(strongest['estimate'])}, {_as_ratio_words(comparison)} {evidence(strongest)}."
    )


def _figure(comparison: ProfileComparison, effects: Sequence[ProfileEffect], about: str) -> Drawing:
    width, height = FULL_WIDTH if len(effects) > 3 else PAPER_WIDTH, 4.6
    margins = {"left": 0.75 / width, "right": 1 - 0.15 / width, "bottom": 0.11, "top": 0.86}
    figure = Figure((width, height))
    grid = figure.subplots(
        2,
        len(effects),
        sharex=True,
        sharey="row",
        squeeze=False,
        gridspec_kw=margins | {"wspace": 0.12, "hspace": 0.12},
    )
    for (spectra, ratios), effect in zip(grid.T, effects, strict=True):
        for index, (name, decibels) in enumerate(effect.sides.items()):
            label = wrapped_text(f"{comparison.heading}: {name}", width / 2 - 0.6, 8, most_lines=3)
            spectra.plot(
                SPECTRUM_HZ,
                decibels,
                color=colour(index),
                linestyle=("-", "--")[index],
                linewidth=1.1,
                label=label,
            )
        estimate, low, high = effect.table[_INTERVAL].to_numpy().T
        ratios.axhline(1, color=GREY, linewidth=0.8)
        ratios.fill_between(SPECTRUM_HZ, low, high, color="k", alpha=0.15, linewidth=0)
        ratios.plot(SPECTRUM_HZ, estimate, color="k", linewidth=1.1)
        surviving = SPECTRUM_HZ[effect.survivors]
        ratios.broken_barh(
            [(hz - 0.125, 0.25) for hz in surviving],
            (0, 0.05),
            color=colour(2),
            transform=ratios.get_xaxis_transform(),
        )
        spectra.set_title(effect.measure.name)
        ratios.set(
            xlabel="Frequency (Hz)",
            xlim=(0, SPECTRUM_HZ[-1]),
            xticks=range(0, 31, 10 if len(effects) > 2 else 5),
        )
    # A stage with few subjects has huge intervals, which must not flatten the others.
    logs = np.abs(np.log(pd.concat(own.table[_INTERVAL] for own in effects)))
    limit = np.exp(1.15 * max(logs["estimate"].max(), logs[["low", "high"]].max(axis=1).quantile(0.8), 0.01))
    ticks = next(own for own in _RATIO_TICKS if own[-2] < limit or (own[-2] == 1 and own[-1] < limit))
    ticks = ticks if limit < 8 else (0.01, 0.1, 1, 10, 100)
    grid[1, 0].set_yscale("log")
    grid[1, 0].set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    grid[1, 0].set_yticks([], minor=True)
    grid[1, 0].set(ylabel="Ratio of power", ylim=(1 / limit, limit))
    grid[0, 0].set_ylabel("Change of power (dB)" if comparison.is_change else "Power (dB re 1 µV²/Hz)")
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="lower center", bbox_to_anchor=(0.5, 0.9), ncols=2
    )
    caption = (
        f"Spectra {by_covariate(comparison)}{about}. Above are the means over subjects. Below is the ratio "
        "of power with its 95% interval: "
        f"{_as_ratio_words(comparison)}. The green bar marks the bins that survive the correction over a "
        "stage's frequencies."
    )
    return Drawing(grid[0, 0], f"spectra {by_covariate(comparison)}", caption)


def ratios(
    nights: CohortNights, heads: Mapping[str, HeadValues], profiles: Sequence[ProfileComparison]
) -> Iterator[ReportSection]:
    yield (section := ReportSection(title="Spectra compared", place=place_of(nights, profiles)))
    comparisons, tables = [own for own in profiles if own.of_kind(Kind.SPECTRUM)], []
    for index, comparison in enumerate(
        sorted(comparisons, key=lambda own: own.effects[0].strongest["p_overall"])
    ):
        head, effects = heads[comparison.group], list(map(_as_ratios, comparison.of_kind(Kind.SPECTRUM)))
        channel = f"the mean of {counted(len(head.electrodes), 'electrode')}" if head.maps else "the main EEG"
        found = [effect for effect in effects if effect.is_finding]
        found.sort(key=lambda effect: effect.measure.name in ("W", "N1"))
        section.findings += [
            _finding(comparison, effect, " over the head" * bool(head.maps))
            for effect in found[:_MOST_FINDINGS]
        ]
        if others := [effect.measure.name for effect in found[_MOST_FINDINGS:]]:
            section.findings[-1] += f" An effect also stands out in {listed(others)}."
        effects.sort(key=lambda effect: list(head.spectra).index(effect.measure.name))
        tables += [
            result_rows(comparison, own, stage=own.measure.name, frequency_hz=SPECTRUM_HZ)
            .assign(scale="ratio", channel=channel)
            .query("subjects > 0")
            for own in effects
        ]
        if index < _MOST_FIGURES:
            section.draw(
                _figure, comparison, effects, f", in {channel}{synthetic_suffix(nights.inputs.synthetic)}"
            )
    if tables:
        section.save("spectral_effects.csv", pd.concat(tables))
        section.add_text(
            "If a covariate has no effect on a stage's spectrum, the chance that any of its bins survives "
            "is at most 5%. spectral_effects.csv has every bin of every comparison."
        )
