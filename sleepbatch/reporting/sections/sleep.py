"""The sections on the cohort's sleep: the distribution of each statistic, and sleep architecture."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from sleepbatch.night.brief import BriefNight
from sleepbatch.reporting.effects.groups import subject_means
from sleepbatch.reporting.nights.columns import HISTOGRAM_MEASURES
from sleepbatch.reporting.nights.recording import epochs_of, undefined_statistics
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.plots import (
    FULL_WIDTH,
    STAGE_COLOURS,
    add_legend,
    colour,
    heatmap,
    legend_above,
    new_axes,
)
from sleepbatch.reporting.section import Drawing, ReportSection, group_suffix, synthetic_suffix
from sleepbatch.sleep.stages import EPOCH_S, GROUPINGS, NO_CLASS, to_classes
from sleepbatch.sleep.statistics import Measure, transition_counts

_STAGES = list(GROUPINGS["aasm"])
_MAX_HOURS, _MAX_GROUPS, _STEP_MINUTES = 13, 12, 10
_MIN_SHARE_IN_BED, _MOST_TOLD = 0.2, 3
_MIN_NIGHTS, _NIGHTS_PER_BIN, _MIN_BINS, _MAX_BINS = 3, 6, 5, 25
_HOURS_LABEL = "Time from the start of the night (h)"


def _histogram(nights: CohortNights, measure: Measure) -> Drawing:
    """All groups share the same bins."""
    axes, values = new_axes(measure.label_with_unit, "Nights"), nights.analysed[measure.name].dropna()
    edges = np.histogram_bin_edges(values, min(max(len(values) // _NIGHTS_PER_BIN, _MIN_BINS), _MAX_BINS))
    for index, (group, table) in enumerate(nights.by_condition.items()):
        counts = np.histogram(table[measure.name].dropna(), edges)[0]
        axes.stairs(counts, edges, color=colour(index), linewidth=1.5, label=group)
        axes.stairs(counts, edges, color=colour(index), fill=True, alpha=0.15)
    axes.yaxis.get_major_locator().set_params(integer=True)
    add_legend(axes)
    return Drawing(
        axes, f"{measure.name} distribution", f"{measure.label_with_unit} in {len(values):,} nights."
    )


def _usual_sleep(nights: CohortNights) -> list[str]:
    """With many groups, Table 1 says this better than a sentence."""
    sentences, suffix = [], synthetic_suffix(nights.inputs.synthetic)
    for group, table in nights.staged_groups.items() if len(nights.staged_groups) <= _MOST_TOLD else ():
        sleep, efficiency = (subject_means(table, name) for name in ("tst_min", "se_pct"))
        if min(len(sleep), len(efficiency)) >= _MIN_NIGHTS:
            sentences.append(
                f"In {len(sleep):,} subjects{group_suffix(group)}{suffix}, "
                f"the median total sleep was {sleep.median():.0f} min, and the median efficiency "
                f"{efficiency.median():.1f}%."
            )
    return [" ".join(sentences)] if sentences else []


def distributions(nights: CohortNights) -> Iterator[ReportSection]:
    section = ReportSection(title="Distributions", findings=_usual_sleep(nights))
    for measure in nights.plotted_measures if nights.named.outcomes else HISTOGRAM_MEASURES:
        if nights.analysed[measure.name].count() >= _MIN_NIGHTS:
            section.draw(_histogram, nights, measure)
    yield section


def _main_stages(night: BriefNight) -> np.ndarray:
    assert night.staging.in_use, "Only nights with stages are described."
    return night.staging.in_use.stages[epochs_of(night.staging.main_night)]


def _aligned_classes(nights: CohortNights, recordings: Iterable[str]) -> np.ndarray:
    """Return nights × epochs of AASM classes. Each row is filled with NO_CLASS after its night ends."""
    max_epochs = _MAX_HOURS * 3600 // EPOCH_S
    hypnograms = [
        to_classes(_main_stages(nights.recordings[name]), GROUPINGS["aasm"])[:max_epochs]
        for name in recordings
    ]
    matrix = np.full((len(hypnograms), max(map(len, hypnograms))), NO_CLASS, "i1")
    for row, hypnogram in zip(matrix, hypnograms, strict=True):
        row[: len(hypnogram)] = hypnogram
    return matrix


def _stage_probability(nights: CohortNights, group: str) -> list[dict[str, object]]:
    """Return the share of each stage in each step of the night. Every subject has the same weight."""
    table = nights.staged_groups[group]
    matrix = _aligned_classes(nights, table["recording"])
    weights = (1 / table.groupby("subject")["subject"].transform("size")).to_numpy()
    step_starts = np.arange(0, matrix.shape[1], _STEP_MINUTES * 60 // EPOCH_S)
    counts = np.array(
        [np.add.reduceat(weights @ (matrix == stage), step_starts) for stage in range(len(_STAGES))]
    )
    totals = counts.sum(axis=0)
    steps = np.flatnonzero((totals > 0) & (totals >= _MIN_SHARE_IN_BED * totals.max()))
    shares = counts[:, steps] / totals[steps]
    return [
        {"group": group, "minute": _STEP_MINUTES * step, **dict(zip(_STAGES, column, strict=True))}
        for step, column in zip(steps, shares.T, strict=True)
    ]


def _all_hypnograms(cohort: CohortNights) -> Drawing:
    groups = cohort.staged_groups
    order = [
        name for table in groups.values() for name in table.sort_values("age", kind="stable")["recording"]
    ]
    classes = _aligned_classes(cohort, order)
    nights, epochs = classes.shape
    height = min(max(nights / 40, 2), 6)
    axes = new_axes(_HOURS_LABEL, "Nights", size=(FULL_WIDTH, height))
    # The classes run from -1, which is no class and is drawn white, to 4.
    axes.imshow(
        classes,
        cmap=ListedColormap(["#ffffff", *STAGE_COLOURS.values()]),
        vmin=-1.5,
        vmax=4.5,
        aspect="auto",
        interpolation="none",
        extent=(0, epochs * EPOCH_S / 3600, nights, 0),
    )
    axes.yaxis.get_major_locator().set_params(integer=True)
    for boundary in np.cumsum(list(map(len, groups.values())))[:-1]:
        axes.axhline(boundary, color="black", linewidth=1)
    handles = [Patch(color=stage_colour) for stage_colour in STAGE_COLOURS.values()]
    legend_above(axes, handles, list(STAGE_COLOURS))
    sentences = [f"Each row is the hypnogram of one night, for up to {_MAX_HOURS} hours."]
    if len(groups) > 1:
        sentences.append(f"From the top, the groups are {'; '.join(groups)}.")
    if cohort.analysed["age"].notna().any():
        sentences.append("Rows are sorted by age, with the youngest at the top.")
    sentences.append("White epochs are unscored, or lie after the end of the night.")
    return Drawing(axes, "all hypnograms", " ".join(sentences))


def _probability_figure(group: str, steps: pd.DataFrame) -> Drawing:
    axes = new_axes(_HOURS_LABEL, "Probability")
    middle_hours = (steps["minute"].to_numpy(float) + _STEP_MINUTES / 2) / 60
    shares = steps[_STAGES].to_numpy(float).T
    axes.stackplot(middle_hours, shares, labels=_STAGES, colors=STAGE_COLOURS.values())
    axes.margins(0)
    add_legend(axes)
    caption = (
        f"Probability of each stage over the night{group_suffix(group)}, in steps of {_STEP_MINUTES} "
        f"minutes. The plot ends when fewer than {_MIN_SHARE_IN_BED:.0%} of the subjects are still in bed."
    )
    return Drawing(axes, f"stage probability {group}", caption)


def _transitions(group: str, counts: np.ndarray) -> Drawing:
    axes, probabilities = new_axes("To", "From"), counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    texts = [[f"{value:.3f}" if row.any() else "" for value in row] for row in probabilities]
    heatmap(axes, probabilities, _STAGES, texts)
    caption = f"Transition probabilities from one epoch to the next{group_suffix(group)}, pooled over nights."
    return Drawing(axes, f"transitions {group}", caption)


def architecture(nights: CohortNights) -> Iterator[ReportSection]:
    """There is none if any night's stages are coarser than the AASM's five."""
    groups = {
        group: [nights.recordings[name] for name in table["recording"]]
        for group, table in nights.staged_groups.items()
    }
    in_use = [own for members in groups.values() for night in members if (own := night.staging.in_use)]
    if not in_use or any(undefined_statistics(own.classes.values()) for own in in_use):
        return
    section, steps, transitions = ReportSection(title="Sleep architecture"), [], []
    if len(groups) > _MAX_GROUPS:
        section.add_text(
            f"Stage probabilities and transitions are given for the first {_MAX_GROUPS} groups only."
        )
    section.draw(_all_hypnograms, nights)
    for group in list(groups)[:_MAX_GROUPS]:
        steps.append(pd.DataFrame(_stage_probability(nights, group), columns=["group", "minute", *_STAGES]))
        counts = np.sum([transition_counts(_main_stages(night)) for night in groups[group]], axis=0)
        transitions += [(group, stage, *row) for stage, row in zip(_STAGES, counts, strict=True)]
        section.draw(_probability_figure, group, steps[-1])
        section.draw(_transitions, group, counts)
    section.save("stage_probability.csv", pd.concat(steps))
    section.add_table(
        "transitions.csv",
        "Number of transitions from one epoch to the next.",
        pd.DataFrame(transitions, columns=["group", "from", *_STAGES]),
        {"Group": "{group}", "From": "{from}"} | {f"To {stage}": f"{{{stage}:,}}" for stage in _STAGES},
    )
    yield section
