"""Sleep against covariates, and from night to night. The unit is always the subject."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from sleepbatch.page.blocks import Section, colour, dots, legend, of_group, plot
from sleepbatch.page.content import MAIN_STATISTICS, STATISTICS, Content
from sleepbatch.sleep import cohort
from sleepbatch.sleep.cohort import Effect

_TESTED = (*MAIN_STATISTICS, "awakenings")
_DRAWN = ("n3_min", "waso_min", "tst_min")
_HEADLINES = {"age": ("n3_min", "waso_min"), "drug": ("tst_min", "waso_min")}
_REFERENCES = ("placebo", "control", "baseline")
_MOST_LEVELS = 12
_SHOWN = {
    "Statistic": "{label}",
    "Subjects": "{n}",
    "Estimate (95% interval)": "{estimate:.2f} ({low:.2f} to {high:.2f})",
    "p": "{p:.2g}",
}


class Comparison(NamedTuple):
    name: str
    kind: str
    """slope, groups or paired."""
    x: np.ndarray
    y: np.ndarray
    levels: tuple[str, ...]
    effect: Effect | None


def _level(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def comparisons(nights: pd.DataFrame, covariate: str, statistic: str) -> Iterator[Comparison]:
    """A slope for a number. Otherwise each level against the first: paired where people have both."""
    known = pd.DataFrame(
        {"subject": nights["subject"], "x": nights[covariate], "y": nights[statistic]}
    ).dropna()
    if known["x"].dtype.kind == "f" and (covariate == "age" or known["x"].nunique() > 2):
        x, y = known.groupby("subject").mean().to_numpy().T
        step, name = (10, "per decade of age") if covariate == "age" else (1, f"per unit of {covariate}")
        yield Comparison(name, "slope", x, y, (), cohort.slope(x / step, y))
        return
    means = (
        known.groupby(["subject", known["x"].map(_level)])["y"].mean().unstack()
        if len(known)
        else pd.DataFrame()
    )
    levels = sorted(means.columns, key=lambda level: (level.lower() not in _REFERENCES, level))
    for level in levels[1:] if len(levels) <= _MOST_LEVELS else ():
        first, second = means[levels[0]], means[level]
        both, name = first.notna() & second.notna(), f"{level} minus {levels[0]}"
        if both.sum() >= cohort.FEWEST_SUBJECTS:
            x, y = first[both].to_numpy(), second[both].to_numpy()
            yield Comparison(
                f"{name}, within subject", "paired", x, y, (levels[0], level), cohort.paired(x, y)
            )
        else:
            x, y = first[~both].dropna().to_numpy(), second[~both].dropna().to_numpy()
            yield Comparison(name, "groups", x, y, (levels[0], level), cohort.difference(x, y))


def _draw_slopes(
    section: Section, covariate: str, statistic: str, found: dict[str, list[Comparison]], groups: list[str]
) -> None:
    axes = plot("Age (years)" if covariate == "age" else covariate, STATISTICS[statistic])
    for group, (own, *_) in found.items():
        index = groups.index(group)
        dots(axes, own.x, own.y, index, group)
        x, fit = np.linspace(own.x.min(), own.x.max(), 30), stats.linregress(own.x, own.y)
        half = (
            stats.t.ppf(0.975, len(own.x) - 2) * fit.stderr * np.sqrt(own.x.var() + (x - own.x.mean()) ** 2)
        )
        line = fit.intercept + fit.slope * x
        axes.plot(x, line, color=colour(index))
        axes.fill_between(x, line - half, line + half, color=colour(index), alpha=0.15, linewidth=0)
    legend(axes)
    section.figure(
        axes,
        f"{statistic} by {covariate}",
        f"{STATISTICS[statistic]} against {covariate}: "
        "one point a subject, with the fitted line and its 95% band.",
    )


def _draw_levels(
    section: Section, covariate: str, statistic: str, found: dict[str, list[Comparison]], groups: list[str]
) -> None:
    axes = plot("", STATISTICS[statistic])
    labels: list[str] = []
    for group, own in found.items():
        index = groups.index(group)
        columns = [(own[0].levels[0], own[0].x), *((c.levels[1], c.y) for c in own)]
        if own[0].kind == "paired":
            axes.plot(
                len(labels) + np.arange(2),
                [own[0].x, own[0].y],
                color="#bbbbbb",
                linewidth=0.5,
                rasterized=len(own[0].x) > 200,
            )
        for level, values in columns:
            jitter = np.linspace(-0.15, 0.15, len(values)) * (own[0].kind != "paired")
            dots(axes, len(labels) + jitter, values, index)
            axes.errorbar(
                len(labels) + 0.25,
                values.mean(),
                cohort.mean_interval(values)[1] - values.mean(),
                fmt="_",
                color="black",
                capsize=2,
            )
            labels.append(level[:14] + (f"\n{group[:12]}" if len(groups) > 1 else ""))
    axes.set_xticks(range(len(labels)), labels, fontsize=8 if len(labels) < 6 else 5)
    axes.set_xlim(-0.5, len(labels) - 0.4)
    section.figure(
        axes,
        f"{statistic} by {covariate}",
        f"{STATISTICS[statistic]} by {covariate}: one point a subject, with the mean and its 95% interval.",
    )


def _finding(group: str, statistic: str, comparison: Comparison, effect: Effect) -> str:
    name, _, unit = STATISTICS[statistic].rstrip(")").partition(" (")
    return (
        f"{name}{of_group(group)}: "
        f"{effect.estimate:+.1f} {unit}{'' if comparison.kind == 'slope' else ','} {comparison.name} "
        f"(95% interval {effect.low:+.1f} to {effect.high:+.1f}; "
        f"{effect.size_name} = {effect.size:.2f}; {effect.n} subjects)."
    )


def by_covariate(content: Content, covariate: str) -> Section:
    section = Section(f"Sleep by {covariate}")
    rows = []
    for statistic in (name for name in _TESTED if name in content.nights):
        found = {
            g: own
            for g, nights in content.groups.items()
            if (own := [c for c in comparisons(nights, covariate, statistic) if c.effect])
        }
        for group, own in found.items():
            for comparison, effect in ((c, c.effect) for c in own if c.effect):
                rows.append(
                    {
                        "group": group,
                        "statistic": statistic,
                        "label": STATISTICS[statistic],
                        "comparison": comparison.name,
                        **asdict(effect),
                    }
                )
                if statistic in _HEADLINES.get(
                    covariate, ("tst_min",) if covariate in content.job.report.group_by else ()
                ):
                    section.findings.append(_finding(group, statistic, comparison, effect))
        if statistic in _DRAWN:
            for draw, slopes in ((_draw_slopes, True), (_draw_levels, False)):
                if alike := {
                    group: own for group, own in found.items() if (own[0].kind == "slope") == slopes
                }:
                    draw(section, covariate, statistic, alike, list(content.groups))
    shown = (
        ({"Group": "{group}"} if len(content.groups) > 1 else {})
        | {"Comparison": "{comparison}"}
        | _SHOWN
        | {"Effect size": "{size:.2f} ({size_name})"}
    )
    frame = pd.DataFrame(sorted(rows, key=lambda row: row["group"]))
    section.table(
        f"effects_{covariate}",
        f"Sleep by {covariate}. Each subject counts once, with the mean of their nights.",
        frame,
        shown,
    )
    if not rows and covariate in content.job.report.group_by:
        section.say(
            f"No comparison is possible: it needs {cohort.FEWEST_SUBJECTS} subjects in each of 2 to "
            f"{_MOST_LEVELS} groups, or a number that varies."
        )
    return section


def night_to_night(content: Content) -> Section:
    section = Section("Night to night")
    rows = []
    for statistic in (name for name in _TESTED if name in content.nights):
        axes = plot(f"First night: {STATISTICS[statistic]}", "Second night") if statistic in _DRAWN else None
        for index, (group, nights) in enumerate(content.groups.items()):
            # Nights under different drugs are not repeats of one measurement.
            if "drug" in content.covariates:
                nights = nights[nights.groupby("subject")["drug"].transform("nunique") < 2]
            order = nights.assign(visit=nights.groupby("subject").cumcount())
            pairs = (
                order.pivot(index="subject", columns="visit", values=statistic)
                .reindex(columns=[0, 1])
                .dropna()
                .to_numpy(float)
            )
            if effect := cohort.intraclass(*pairs.T):
                rows.append(
                    {"group": group, "statistic": statistic, "label": STATISTICS[statistic], **asdict(effect)}
                )
                if axes:
                    dots(axes, pairs[:, 0], pairs[:, 1], index, group)
        if axes and axes.lines:
            legend(axes)
            axes.axline((min(axes.get_xlim()),) * 2, slope=1, color="#999999", linewidth=0.8)
            section.figure(
                axes,
                f"{statistic} night to night",
                f"{STATISTICS[statistic]} on each subject's first two nights.",
            )
    caption = (
        "Agreement of each subject's first two nights, as ICC(1,1). "
        "Subjects whose nights differ in drug are left out."
    )
    section.table("night_to_night", caption, pd.DataFrame(rows), {"Group": "{group}"} | _SHOWN)
    return section
