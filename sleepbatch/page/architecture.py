"""The shape of the cohort's sleep: distributions, transitions, the course of the night, spectra,
imbalance.
"""

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from sleepbatch.errors import counted
from sleepbatch.page.blocks import STAGE_COLOURS, Section, colour, heatmap, legend, of_group, plot, ratio_axis
from sleepbatch.page.content import STATISTICS, Content
from sleepbatch.sleep.imbalance import imbalance_ratio, missing_classes
from sleepbatch.sleep.stages import EPOCH_S, GROUPINGS, NO_CLASS, to_classes
from sleepbatch.sleep.statistics import transition_counts

_STAGES = list(GROUPINGS["aasm"])
_HOUR = 3600 // EPOCH_S
_LONGEST = 13 * _HOUR
_SPECTRUM_HZ = np.arange(1, 76) * 0.4
_MOST_PANELS = 6


def distributions(content: Content) -> Section:
    section = Section("Distributions")
    for statistic in ("tst_min", "se_pct", "sol_min", "waso_min", "n3_min", "rem_min"):
        known = content.nights[statistic].dropna()
        if len(known) > 2:
            axes = plot(STATISTICS[statistic], "Nights")
            edges = np.histogram_bin_edges(known, min(max(len(known) // 6, 5), 25))
            for index, (name, nights) in enumerate(content.groups.items()):
                counts = np.histogram(nights[statistic].dropna(), edges)[0]
                axes.stairs(counts, edges, color=colour(index), linewidth=1.5, label=name)
                axes.stairs(counts, edges, color=colour(index), fill=True, alpha=0.15)
            axes.yaxis.get_major_locator().set_params(integer=True)
            legend(axes)
            section.figure(
                axes, f"{statistic} distribution", f"{STATISTICS[statistic]} of {len(known):,} nights."
            )
    return section


def _aligned_classes(content: Content, recordings: list[str]) -> np.ndarray:
    """Nights × epochs from the start of each window; NO_CLASS after its end."""
    nights = [
        to_classes(content.hypnograms[name][content.windows[name]], GROUPINGS["aasm"])[:_LONGEST]
        for name in recordings
    ]
    matrix = np.full((len(nights), max(map(len, nights))), NO_CLASS, "i1")
    for row, night in zip(matrix, nights, strict=True):
        row[: len(night)] = night
    return matrix


def _all_hypnograms(section: Section, content: Content) -> None:
    ordered = [nights.sort_values("age", kind="stable") for nights in content.groups.values()]
    matrix = _aligned_classes(content, [name for nights in ordered for name in nights["recording"]])
    axes = plot(
        "Hours from the start of the night", "Nights", size=(10, float(np.clip(len(matrix) / 40, 2, 6)))
    )
    palette = ListedColormap(["#ffffff", *STAGE_COLOURS.values()])
    axes.imshow(
        matrix,
        cmap=palette,
        vmin=-1.5,
        vmax=4.5,
        aspect="auto",
        interpolation="none",
        extent=(0, matrix.shape[1] / _HOUR, len(matrix), 0),
    )
    axes.yaxis.get_major_locator().set_params(integer=True)
    for edge in np.cumsum([len(nights) for nights in ordered])[:-1]:
        axes.axhline(edge, color="black", linewidth=1)
    handles = [Patch(color=shade, label=stage) for stage, shade in STAGE_COLOURS.items()]
    axes.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=5, borderaxespad=0)
    order = [f"{', then '.join(content.groups)}"] * (len(ordered) > 1) + ["youngest at the top"] * bool(
        content.nights["age"].notna().any()
    )
    section.figure(
        axes,
        "all hypnograms",
        f"Every night, one row each{': ' * bool(order)}{'; '.join(order)}. "
        "White is unscored, or after the night.",
    )


def _course(section: Section, content: Content, name: str, nights: pd.DataFrame) -> list[dict[str, object]]:
    matrix = _aligned_classes(content, list(nights["recording"]))
    weights = (1 / nights.groupby("subject")["subject"].transform("size")).to_numpy()
    counts = np.array(
        [
            np.add.reduceat(weights @ (matrix == stage), np.arange(0, matrix.shape[1], 20))
            for stage in range(5)
        ]
    )
    steps = np.flatnonzero(counts.sum(axis=0) >= max(0.2 * counts.sum(axis=0).max(), 1e-9))
    shares = counts[:, steps] / counts[:, steps].sum(axis=0)
    axes = plot("Hours from the start of the night", "Probability")
    axes.stackplot((steps + 0.5) / 6, shares, labels=_STAGES, colors=STAGE_COLOURS.values())
    axes.margins(0)
    legend(axes)
    section.figure(
        axes,
        f"stage probability {name}",
        f"Stage probability across the night{of_group(name)}, in 10 min steps, while a fifth of subjects are "
        "still in bed.",
    )
    return [
        {"group": name, "minute": 10 * step, **dict(zip(_STAGES, column, strict=True))}
        for step, column in zip(steps, shares.T, strict=True)
    ]


def architecture(content: Content) -> Section:
    section = Section("Sleep architecture")
    if not content.groups or not content.full_stages:
        return section
    _all_hypnograms(section, content)
    course, transitions = [], []
    for name, nights in list(content.groups.items())[:_MOST_PANELS]:
        course += _course(section, content, name, nights)
        counts = np.sum(
            [transition_counts(content.hypnograms[r][content.windows[r]]) for r in nights["recording"]],
            axis=0,
        )
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        axes = plot("To", "From")
        heatmap(
            axes, shares, _STAGES, [[f"{share:.3f}" if row.any() else "" for share in row] for row in shares]
        )
        section.figure(
            axes,
            f"transitions {name}",
            f"Probability of the next epoch's stage{of_group(name)}, pooled over nights.",
        )
        transitions += [
            {"group": name, "from": stage, **dict(zip(_STAGES, row, strict=True))}
            for stage, row in zip(_STAGES, counts, strict=True)
        ]
    section.table(
        "transitions",
        "Counts of transitions between adjacent epochs.",
        pd.DataFrame(transitions),
        {"Group": "{group}", "From": "{from}"} | {f"To {s}": f"{{{s}:,}}" for s in _STAGES},
    )
    section.table("stage_probability", "", pd.DataFrame(course), {})
    return section


def age_groups(nights: pd.DataFrame) -> pd.Series:
    """By each subject's mean age, so that a birthday between two nights does not split a person."""
    ages = pd.to_numeric(nights["age"], errors="coerce").groupby(nights["subject"]).transform("mean")
    return pd.cut(
        ages, [0, 18, 40, 60, 80, 200], right=False, labels=["0–17", "18–39", "40–59", "60–79", "80+"]
    ).astype(object)


def spectra(content: Content) -> Section:
    section = Section("Spectra")
    nights = content.nights[content.nights["recording"].isin(list(content.spectra))]
    chosen = [name for name in content.job.report.group_by if nights[name].nunique() <= _MOST_PANELS][:1]
    rows = []
    for group, own in content.groups.items():
        own = own[own["recording"].isin(list(content.spectra))]
        levels = own[chosen[0]] if chosen else age_groups(own)
        # Derivations and units differ in power, so they are never averaged together.
        first_channel = own["channels_used"].str.split(";").str[0].str.partition(" = ")[2] if len(own) else []
        for (channel, level), part in own.groupby([first_channel, levels.fillna("all")]) if len(own) else ():
            name = ", ".join(str(text) for text in (channel, group, level) if text != "all")
            for stage in _STAGES:
                have = part[[stage in content.spectra[r] for r in part["recording"]]]
                if len(have):
                    means = (
                        pd.DataFrame([content.spectra[r][stage] for r in have["recording"]])
                        .groupby(have["subject"].to_numpy())
                        .mean()
                    )
                    rows += [
                        {"group": name, "stage": stage, "subjects": len(means), "hz": hz, "db": db}
                        for hz, db in zip(_SPECTRUM_HZ, means.mean(), strict=True)
                    ]
    if not rows:
        return section
    frame = pd.DataFrame(rows)
    for name, part in list(frame.groupby("group"))[: 2 * _MOST_PANELS]:
        axes = plot("Frequency (Hz)", "Power density (dB)")
        for stage, line in part.groupby("stage", sort=False):
            axes.plot(line["hz"], line["db"], color=STAGE_COLOURS[str(stage)], label=stage)
        legend(axes)
        caption = (
            f"Mean spectrum by stage{content.on_synthetic}: {name}; "
            f"{counted(part['subjects'].max(), 'subject')}, up to 64 epochs of a stage from each night."
        )
        section.figure(axes, f"spectrum {name}", caption)
    section.table("spectra", "", frame, {})
    return section


def imbalance_table(counts: pd.DataFrame) -> pd.DataFrame:
    """From class counts with the subject as index."""
    records = counts.to_dict("records")
    ratios = {
        "imbalance_ratio": [imbalance_ratio(row) for row in records],
        "missing_classes": [" ".join(missing_classes(row)) for row in records],
    }
    return counts.assign(epochs=counts.sum(axis=1), **ratios).reset_index()


def subject_counts(content: Content, counts: pd.DataFrame) -> pd.DataFrame:
    return counts.groupby(counts.index.map(content.subject_of).rename("subject")).sum()


def imbalance(content: Content) -> Section:
    section = Section("Class imbalance")
    if content.counts.empty:
        return section
    subjects = imbalance_table(subject_counts(content, content.counts))
    groups = {
        name: nights["recording"] for name, nights in content.groups.items() if len(content.groups) > 1
    } | {"all": content.counts.index}
    totals = {
        name: content.counts[content.counts.index.isin(members)].sum() for name, members in groups.items()
    }
    pooled = imbalance_table(pd.DataFrame(totals).T.rename_axis("group"))
    shown = {name: f"{{{name}:,}}" for name in content.counts} | {
        "Epochs": "{epochs:,}",
        "Ratio": "{imbalance_ratio:.2f}",
        "Missing": "{missing_classes}",
    }
    section.say(
        "The ratio is the largest class over the smallest one present. "
        f"Apart from flat ones, these are the epochs that classifiers are scored on: {content.trimming}."
    )
    section.table("imbalance_pooled", "Pooled.", pooled, {"Group": "{group}"} | shown)
    if len(ratios := subjects["imbalance_ratio"].dropna().sort_values()) > 2:
        axes = plot("Subjects, in order of ratio", "Imbalance ratio", size=(10, 2.4))
        axes.stairs(ratios, fill=True, baseline=1)
        ratio_axis(axes, np.append(ratios, 1), "y")
        axes.margins(x=0)
        section.figure(axes, "imbalance", f"Each subject's imbalance ratio: median {ratios.median():.1f}.")
    section.table("imbalance", "By subject.", subjects, {"Subject": "{subject}"} | shown)
    return section
