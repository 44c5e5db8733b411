"""How well each experiment did, and the primary one in detail."""

import numpy as np
import pandas as pd

from sleepbatch.learning import metrics
from sleepbatch.learning.metrics import HEADLINE
from sleepbatch.page.blocks import Section, heatmap, plot
from sleepbatch.page.content import Content
from sleepbatch.sleep.cohort import FEWEST_SUBJECTS
from sleepbatch.store.receipts import Outcome, Ranking

WITH_INTERVALS = {
    "Accuracy": "{accuracy:.3f} ({accuracy_low:.3f} to {accuracy_high:.3f})",
    "Macro-F1": "{macro_f1:.3f} ({macro_f1_low:.3f} to {macro_f1_high:.3f})",
    "Kappa": "{kappa:.3f} ({kappa_low:.3f} to {kappa_high:.3f})",
}
PLAIN = {
    "Epochs": "{epochs:,}",
    "Accuracy": "{accuracy:.3f}",
    "Macro-F1": "{macro_f1:.3f}",
    "Kappa": "{kappa:.3f}",
}


def pooled_scores(by_subject: np.ndarray, seed: int) -> dict[str, float]:
    """Every score, and intervals for the main three where there are subjects enough."""
    row = {name: float(value) for name, value in metrics.scores(by_subject.sum(axis=0)).items()}
    draws = metrics.scores(metrics.resampled(by_subject, seed)) if len(by_subject) >= FEWEST_SUBJECTS else {}
    for name in HEADLINE:
        row[f"{name}_low"], row[f"{name}_high"] = metrics.interval(draws.get(name, np.zeros(0)))
    return row | {"subjects": len(by_subject), "epochs": int(by_subject.sum())}


def score_frame(matrices: np.ndarray) -> pd.DataFrame:
    found = metrics.scores(matrices)
    return pd.DataFrame(
        {"epochs": matrices.sum(axis=(1, 2)), **{name: found[name] for name in (*HEADLINE, "balanced_auc")}}
    )


def metrics_table(content: Content) -> pd.DataFrame:
    rows = [
        {"experiment": outcome.name, "split": outcome.split}
        | pooled_scores(content.by_subject(outcome)[1], content.job.seed)
        | {"night_accuracy": score_frame(np.array(list(outcome.confusions.values())))["accuracy"].mean()}
        | score_frame(content.by_subject(outcome)[1])[["accuracy", "balanced_auc"]]
        .mean()
        .add_prefix("subject_")
        .to_dict()
        | {"weighted_roc_auc": outcome.roc_auc, "seconds": outcome.seconds, "synthetic": content.synthetic}
        | {"method": outcome.method, "notes": " ".join(outcome.warnings)}
        for outcome in content.outcomes
        if outcome.confusions
    ]
    return pd.DataFrame(rows)


def _details(content: Content, outcomes: list[Outcome]) -> dict[str, pd.DataFrame]:
    tables: dict[str, list[pd.DataFrame]] = {"classes": [], "confusion": [], "subject_scores": []}
    for outcome in outcomes:
        subjects, matrices = content.by_subject(outcome)
        pooled, classes = matrices.sum(axis=0), outcome.classes
        cells = {
            "true": np.repeat(classes, len(classes)),
            "predicted": np.tile(classes, len(classes)),
            "epochs": pooled.ravel(),
        }
        tables["classes"].append(
            pd.DataFrame({"experiment": outcome.name, "class": classes, **metrics.per_class(pooled)})
        )
        tables["confusion"].append(pd.DataFrame({"experiment": outcome.name, **cells}))
        tables["subject_scores"].append(
            pd.DataFrame({"experiment": outcome.name, "subject": subjects}).join(score_frame(matrices))
        )
    return {name: pd.concat(parts) for name, parts in tables.items()}


def _calibration(section: Section, content: Content, outcome: Outcome) -> None:
    counts = np.array(outcome.confidence)
    rows, correct, confidence = counts.reshape(3, 10, -1).sum(axis=2)
    seen = rows >= 10
    if seen.sum() < 2:
        return
    error = np.abs(correct - confidence).sum() / rows.sum()
    axes = plot("Stated confidence", "Share correct", title=content.on_synthetic)
    axes.plot([0, 1], [0, 1], color="#999999", linewidth=0.8)
    axes.plot(confidence[seen] / rows[seen], correct[seen] / rows[seen], "o-")
    section.figure(
        axes,
        "calibration",
        f"Calibration: on the line, confidence means what it says. The mean gap is {error:.3f}.",
    )
    share, accuracy = metrics.review_curve(counts)
    axes = plot("Share reviewed, least certain first", "Accuracy after review", title=content.on_synthetic)
    axes.plot(share, accuracy)
    caption = (
        "Accuracy if a reviewer corrects the least certain rows: "
        f"{np.interp(0.1, share, accuracy):.3f} after a tenth."
    )
    section.figure(axes, "review", caption)


def scores(content: Content, table: pd.DataFrame) -> Section:
    section = Section(f"Classifier scores{content.on_synthetic}")
    scored = [outcome for outcome in content.outcomes if outcome.confusions]
    notes = [note for outcome in content.outcomes for note in outcome.warnings]
    notes += [f"{content.trials[o.name].family}: {o.error}" for o in content.outcomes if o.error]
    for note in dict.fromkeys(notes):
        section.say(note, "caution")
    if not scored:
        section.table("metrics", "", pd.DataFrame(columns=["experiment", "split", *HEADLINE]), {})
        return section
    shown = {"Experiment": "{experiment}", "Split": "{split}", "Rows": "{epochs:,}", **WITH_INTERVALS}
    if content.job.events:
        shown |= {"Weighted F": "{weighted_f1:.3f}", "Weighted ROC AUC": "{weighted_roc_auc:.3f}"}
    caption = (
        f"Scores pooled over {'nights' if content.predicted_nights else 'folds'}, with 95% intervals over "
        "subjects. Only the subjects split measures accuracy on new people."
    )
    shown |= {} if content.predicted_nights else {"Time (s)": "{seconds:.1f}"}
    section.table("metrics", caption, table, shown | ({"Method": "{method}"} if len(scored) > 1 else {}))
    details = _details(content, scored)
    for name, frame in details.items():
        section.table(name, "", frame, {})
    outcome = content.primary if content.primary and content.primary.confusions else scored[0]
    row = table.set_index("experiment").loc[outcome.name]
    interval = (
        f" (95% interval {row.kappa_low:.3f} to {row.kappa_high:.3f})" if pd.notna(row.kappa_low) else ""
    )
    section.findings.append(
        f"Classifier{content.on_synthetic}: kappa {row.kappa:.3f}{interval}, accuracy "
        f"{row.accuracy:.3f}, macro-F1 {row.macro_f1:.3f}. Method: {outcome.method}."
    )
    section.say(f"In detail, {outcome.name}: {outcome.method}.")
    pooled = outcome.pooled_confusion
    axes = plot("Predicted", "Scored", title=content.on_synthetic)
    heatmap(
        axes,
        pooled / np.maximum(pooled.sum(axis=1, keepdims=True), 1),
        outcome.classes,
        [[f"{n:,}" for n in line] for line in pooled],
    )
    section.figure(axes, "confusion", "Confusion matrix, shaded by the share of each scored class.")
    _calibration(section, content, outcome)
    own = {name: frame[frame["experiment"] == outcome.name] for name, frame in details.items()}
    columns = {
        "Sensitivity": "sensitivity",
        "Specificity": "specificity",
        "Precision": "precision",
        "F1": "f1",
    }
    section.table(
        "primary_classes",
        "Each class against the rest.",
        own["classes"],
        {"Class": "{class}", "Rows": "{support:,}"} | {k: f"{{{v}:.3f}}" for k, v in columns.items()},
    )
    section.table(
        "primary_subjects", "Each subject.", own["subject_scores"], {"Subject": "{subject}", **PLAIN}
    )
    return section


def ranking_table(ranking: Ranking) -> pd.DataFrame:
    columns = {"feature": ranking.columns, "information_gain_bits": ranking.bits} | {
        f"bits_{s}": bits for s, bits in ranking.by_stage.items()
    }
    frame = pd.DataFrame(columns).sort_values("information_gain_bits", ascending=False, kind="stable")
    return frame.assign(rank=np.arange(len(frame)) + 1)


def ranking(content: Content) -> Section:
    section = Section(f"Feature ranking{content.on_synthetic}")
    if content.ranking is None or not content.ranking.bits:
        return section
    frame = ranking_table(content.ranking)
    top = frame.head(15)[::-1]
    axes = plot(
        "Information gain (bits)", "", size=(10, 1 + 0.2 * len(top)), left=2.7, title=content.on_synthetic
    )
    axes.barh(range(len(top)), top["information_gain_bits"])
    axes.set_yticks(range(len(top)), [name[:40] for name in top["feature"]], fontsize=8)
    axes.margins(y=0.01)
    section.figure(axes, "ranking", "The features that say most about the class, each by itself.")
    bins = "supervised MDL bins" if content.job.ranking == "mdl" else "32 bins of equal count"
    shown = {"Rank": "{rank}", "Feature": "{feature}", "Bits": "{information_gain_bits:.4f}"} | {
        s: f"{{bits_{s}:.4f}}" for s in content.ranking.by_stage
    }
    section.table(
        "ranking",
        f"Information gain on {bins}, over all subjects. "
        "It describes the cohort, and no classifier selects by it.",
        frame,
        shown,
    )
    return section
