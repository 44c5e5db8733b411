"""The section on the percentile curves."""

from collections.abc import Iterator

import numpy as np

from sleepbatch.errors import counted
from sleepbatch.reporting.effects.groups import WHOLE_COHORT
from sleepbatch.reporting.effects.norms import Norm, Norms
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.plots import axis_label, colour, new_axes, scatter
from sleepbatch.reporting.section import Drawing, ReportSection, Topic, group_suffix
from sleepbatch.statistics.curves import PERCENTILES
from sleepbatch.text import listed


def _norm(norm: Norm, along: str) -> Drawing:
    who = [name for name in (norm.group, norm.sex) if name != WHOLE_COHORT]
    axes = new_axes(axis_label(along), norm.measure.label_with_unit, title=", ".join(who))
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
        caption += (
            f" The shading covers the percentiles {listed([f'{low} to {high}' for low, high in bands])}."
        )
    return Drawing(axes, " ".join(["norms", norm.measure.name, *who]), caption)


def percentiles(nights: CohortNights, norms: Norms | None) -> Iterator[ReportSection]:
    if norms is None:
        return
    yield (section := ReportSection(title=f"Percentiles by {norms.along}"))
    section.warn(*norms.warnings)
    if not norms.norms:
        return
    section.save("norms.csv", norms.table)
    section.add_text(
        "Each point is one night. The line is the median. norms.csv has the curves of every outcome, and "
        "nights.csv has each night's percentile. "
        "They describe this cohort, and are norms only if it stands for a population."
    )
    if any(np.isnan(norm.curves).any() for norm in norms.norms):
        section.add_text("A percentile is left out wherever too few subjects lie beyond it.")
    by_sex = {(norm.group, norm.measure) for norm in norms.norms if norm.sex != WHOLE_COHORT}
    for norm in norms.norms:
        if norm.measure in nights.plotted_measures and (
            norm.sex != WHOLE_COHORT or (norm.group, norm.measure) not in by_sex
        ):
            section.draw(_norm, norm, norms.along)
    section.describe(
        Topic.STATISTICS,
        f"Percentiles by {norms.along}{' and sex' * bool(by_sex)} were estimated by quantile regression, "
        "with equal weight for each subject. The curves were natural cubic splines whose flexibility grew "
        "with the number of subjects, from a straight line to five degrees of freedom. A percentile was "
        "given only if three subjects were expected beyond it for each term of its curve, and only where "
        "the curve was as precise as a sample with two subjects beyond it.",
    )
