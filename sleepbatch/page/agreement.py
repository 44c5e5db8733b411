"""Where the primary classifier does well and badly, and what that does to night statistics."""

import numpy as np
import pandas as pd
from scipy import stats

from sleepbatch.page.architecture import age_groups, imbalance_table, subject_counts
from sleepbatch.page.blocks import Section, colour, dots, plot, ratio_axis
from sleepbatch.page.content import STATISTICS, Content
from sleepbatch.page.scores import PLAIN, WITH_INTERVALS, pooled_scores, score_frame
from sleepbatch.sleep.cohort import limits_of_agreement
from sleepbatch.sleep.stages import EPOCH_S, stages_at, to_classes
from sleepbatch.store.receipts import Outcome

_COMPARED = ("tst_min", "sol_min", "waso_min", "n1_min", "n3_min", "rem_min")


def predicted_classes(text: str) -> np.ndarray:
    """From `Outcome.hypnograms`; negative where there is no prediction."""
    return np.frombuffer(text.encode(), "u1").astype(int) - ord("0")


def _by_group(content: Content, outcome: Outcome) -> pd.DataFrame:
    nights = content.nights[content.nights["recording"].isin(list(outcome.confusions))]
    names = dict.fromkeys(["sex", content.job.report.apart, *content.job.report.group_by])
    groupings = {"age": age_groups(nights)} | {
        n: nights[n] for n in names if n in nights and 1 < nights[n].nunique() <= 12
    }
    rows = []
    for name, levels in groupings.items():
        for level, part in nights.groupby(levels):
            matrices = [
                np.sum([outcome.confusions[r] for r in own["recording"]], axis=0)
                for _, own in part.groupby("subject")
            ]
            rows.append(
                {"covariate": name, "level": str(level)} | pooled_scores(np.array(matrices), content.job.seed)
            )
    return pd.DataFrame(rows)


def _hypnogram(section: Section, content: Content, outcome: Outcome, name: str, caption: str) -> None:
    predicted = predicted_classes(outcome.hypnograms[name])
    window = content.windows[name]
    epochs = np.arange(window.start, max(min(window.stop, len(predicted)), window.start + 1))
    true = to_classes(stages_at(content.scored[name], epochs), outcome.members)
    order = sorted(outcome.classes, key=lambda label: {"W": 0, "R": 1}.get(label, 2))
    depth = np.array([order.index(label) for label in outcome.classes], float)
    axes = plot(
        "Hours from the start of the recording",
        "",
        size=(10, 2.7),
        title=f"{name}{content.on_synthetic}".replace(" (", ": "),
    )
    edges = np.append(epochs, epochs[-1] + 1) * EPOCH_S / 3600
    for index, (label, classes) in enumerate(
        {"scored": true, "predicted": np.append(predicted, -1)[np.minimum(epochs, len(predicted))]}.items()
    ):
        levels = np.where(classes >= 0, depth[np.maximum(classes, 0)], np.nan) + index * (len(order) + 0.5)
        axes.stairs(levels, edges, baseline=None, color=colour(index), linewidth=1, label=label)
    axes.set_yticks(
        [i + j * (len(order) + 0.5) for j in (0, 1) for i in range(len(order))], order * 2, fontsize=7
    )
    axes.invert_yaxis()
    axes.margins(x=0.005)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    section.figure(axes, f"hypnogram {caption.split(',')[0]}", caption)


def _bland_altman(section: Section, content: Content) -> None:
    both = content.predicted_statistics
    rows = []
    for statistic in _COMPARED if len(both) else ():
        pairs = both[["subject", statistic, f"predicted_{statistic}"]].dropna()
        if len(pairs) < 3:
            continue
        scored, predicted = pairs[statistic].to_numpy(), pairs[f"predicted_{statistic}"].to_numpy()
        bias, low, high = limits_of_agreement(predicted - scored, pairs["subject"].to_numpy(str))
        rows.append(
            {
                "statistic": statistic,
                "label": STATISTICS[statistic],
                "nights": len(pairs),
                "subjects": pairs["subject"].nunique(),
                "bias": bias,
                "low": low,
                "high": high,
            }
        )
        axes = plot(
            f"Mean of both: {STATISTICS[statistic]}", "Predicted minus scored", title=content.on_synthetic
        )
        dots(axes, (scored + predicted) / 2, predicted - scored)
        for level, dashes in ((bias, "-"), (low, "--"), (high, "--")):
            axes.axhline(level, color="black", linewidth=0.8, linestyle=dashes)
        section.figure(
            axes,
            f"bland altman {statistic}",
            f"Bland–Altman plot of {STATISTICS[statistic]}: one point a night, with bias and 95% limits.",
        )
    shown = {
        "Statistic": "{label}",
        "Nights": "{nights}",
        "Subjects": "{subjects}",
        "Bias (limits of agreement)": "{bias:.1f} ({low:.1f} to {high:.1f})",
    }
    caption = (
        "Predicted minus scored, on the scored window, for nights with signal over 90% of it. "
        "The limits allow for repeated nights."
    )
    section.table("bland_altman", caption, pd.DataFrame(rows), shown)


def agreement(content: Content) -> Section:
    section = Section(f"Where the classifier errs{content.on_synthetic}")
    outcome = content.primary
    if outcome is None or not outcome.confusions or content.job.events:
        return section
    shown = {"Covariate": "{covariate}", "Level": "{level}", "Subjects": "{subjects}", **WITH_INTERVALS}
    section.table("group_scores", f"Scores of {outcome.name} by group.", _by_group(content, outcome), shown)
    nights = pd.DataFrame({"recording": list(outcome.confusions)}).join(
        score_frame(np.array(list(outcome.confusions.values())))
    )
    nights = nights.sort_values("kappa", kind="stable")
    section.table(
        "night_scores", "Each night, the worst first.", nights, {"Recording": "{recording}", **PLAIN}
    )
    drawable = nights[
        nights["recording"].isin(list(outcome.hypnograms)) & nights["recording"].isin(list(content.windows))
    ].dropna()
    for position, label in (
        {len(drawable) // 2: "The median night", 0: "The worst night"}.items() if len(drawable) else ()
    ):
        night = drawable.iloc[position]
        _hypnogram(
            section,
            content,
            outcome,
            night.recording,
            f"{label}, kappa {night.kappa:.2f}: scored above, predicted below.",
        )
    subjects, matrices = content.by_subject(outcome)
    ratios = imbalance_table(subject_counts(content, content.counts)).set_index("subject")["imbalance_ratio"]
    points = pd.DataFrame(
        {"ratio": ratios.reindex(subjects).to_numpy(), "kappa": score_frame(matrices)["kappa"]}
    ).dropna()
    if len(points) > 2 and points.nunique().min() > 1:
        axes = plot("Imbalance ratio", "Kappa", title=content.on_synthetic)
        dots(axes, points["ratio"], points["kappa"])
        ratio_axis(axes, points["ratio"])
        rho = stats.spearmanr(points["ratio"], points["kappa"]).statistic
        section.figure(
            axes,
            "kappa by imbalance",
            f"Kappa against imbalance, one point a subject (Spearman's rho {rho:.2f}, n = {len(points)}).",
        )
    _bland_altman(section, content)
    return section
