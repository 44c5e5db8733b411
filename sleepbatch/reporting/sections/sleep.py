"""The sections on the cohort's sleep: the distribution of each statistic, and sleep architecture."""

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from sleepbatch.reporting.assembly import ReportTables
from sleepbatch.reporting.nights.sleep import (
    AASM_STAGES,
    MAX_GROUPS,
    MAX_HOURS,
    MIN_SHARE_IN_BED,
    STEP_MINUTES,
    StackedHypnograms,
)
from sleepbatch.reporting.plots import FULL_WIDTH, STAGE_COLOURS, add_legend, colour, heatmap, new_axes
from sleepbatch.reporting.section import PageSection, group_suffix
from sleepbatch.sleep.stages import EPOCH_S

_HOURS_LABEL = "Hours from the start of the night"


def distributions_section(tables: ReportTables) -> PageSection:
    section = PageSection("Distributions")
    for histogram in tables.histograms:
        measure = histogram.measure
        axes = new_axes(measure.label_with_unit, "Nights")
        for index, (group, counts) in enumerate(histogram.counts.items()):
            axes.stairs(counts, histogram.edges, color=colour(index), linewidth=1.5, label=group)
            axes.stairs(counts, histogram.edges, color=colour(index), fill=True, alpha=0.15)
        axes.yaxis.get_major_locator().set_params(integer=True)
        add_legend(axes)
        caption = f"{measure.label_with_unit} in {histogram.nights:,} nights."
        section.add_figure(axes, f"{measure.name} distribution", caption)
    return section


def _add_all_hypnograms(section: PageSection, hypnograms: StackedHypnograms) -> None:
    nights, epochs = hypnograms.classes.shape
    height = min(max(nights / 40, 2), 6)
    axes = new_axes(_HOURS_LABEL, "Nights", size=(FULL_WIDTH, height))
    # The classes run from -1, which is no class and is drawn white, to 4.
    axes.imshow(
        hypnograms.classes,
        cmap=ListedColormap(["#ffffff", *STAGE_COLOURS.values()]),
        vmin=-1.5,
        vmax=4.5,
        aspect="auto",
        interpolation="none",
        extent=(0, epochs * EPOCH_S / 3600, nights, 0),
    )
    axes.yaxis.get_major_locator().set_params(integer=True)
    for boundary in np.cumsum(list(hypnograms.group_sizes.values()))[:-1]:
        axes.axhline(boundary, color="black", linewidth=1)
    handles = [Patch(color=stage_colour, label=stage) for stage, stage_colour in STAGE_COLOURS.items()]
    axes.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=5, borderaxespad=0)
    sentences = [f"Each row is the hypnogram of one night, for up to {MAX_HOURS} hours."]
    if len(hypnograms.group_sizes) > 1:
        sentences.append(f"From the top, the groups are {'; '.join(hypnograms.group_sizes)}.")
    if hypnograms.has_ages:
        sentences.append("Rows are sorted by age, with the youngest at the top.")
    sentences.append("White epochs are unscored, or lie after the end of the night.")
    section.add_figure(axes, "all hypnograms", " ".join(sentences))


def _add_stage_probability(section: PageSection, group: str, steps: pd.DataFrame) -> None:
    axes = new_axes(_HOURS_LABEL, "Probability")
    middle_hours = (steps["minute"].to_numpy(float) + STEP_MINUTES / 2) / 60
    shares = steps[AASM_STAGES].to_numpy(float).T
    axes.stackplot(middle_hours, shares, labels=AASM_STAGES, colors=STAGE_COLOURS.values())
    axes.margins(0)
    add_legend(axes)
    caption = (
        f"Probability of each stage over the night{group_suffix(group)}, in steps of {STEP_MINUTES} minutes. "
        f"The plot ends when fewer than {MIN_SHARE_IN_BED:.0%} of the subjects are still in bed."
    )
    section.add_figure(axes, f"stage probability {group}", caption)


def _add_transitions(section: PageSection, group: str, probabilities: np.ndarray) -> None:
    axes = new_axes("To", "From")
    texts = [[f"{value:.3f}" if row.any() else "" for value in row] for row in probabilities]
    heatmap(axes, probabilities, AASM_STAGES, texts)
    caption = f"Transition probabilities from one epoch to the next{group_suffix(group)}, pooled over nights."
    section.add_figure(axes, f"transitions {group}", caption)


def architecture_section(tables: ReportTables) -> PageSection:
    section = PageSection("Sleep architecture")
    architecture = tables.architecture
    if architecture is None:
        return section
    if len(architecture.hypnograms.group_sizes) > MAX_GROUPS:
        section.add_text(
            f"Stage probabilities and transitions are given for the first {MAX_GROUPS} groups only."
        )
    _add_all_hypnograms(section, architecture.hypnograms)
    steps = architecture.stage_probability
    for group, probabilities in architecture.transition_probability.items():
        _add_stage_probability(section, group, steps[steps["group"] == group])
        _add_transitions(section, group, probabilities)
    columns = {"Group": "{group}", "From": "{from}"}
    columns |= {f"To {stage}": f"{{{stage}:,}}" for stage in AASM_STAGES}
    caption = "Number of transitions from one epoch to the next."
    section.add_table("transitions.csv", caption, architecture.transitions, columns)
    return section
