"""Comparisons between experiments: with a paper, along a sweep, and by paired tests."""

from dataclasses import asdict
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from sleepbatch.learning import metrics
from sleepbatch.page.architecture import subject_counts
from sleepbatch.page.blocks import MARKERS, Section, colour, dots, legend, plot, ratio_axis
from sleepbatch.page.content import Content
from sleepbatch.sleep import cohort
from sleepbatch.sleep.imbalance import LAYERS, layer_ratios, percent_change
from sleepbatch.store.receipts import Outcome

_AXES = {
    "params.n_neighbors": "K",
    "top_features": "Number of channels or features",
    "window": "Window (s)",
    "test_share": "Share held out",
}
_METRICS = {
    "accuracy": "accuracy",
    "night_accuracy": "mean accuracy of nights",
    "mean_class_accuracy": "mean one-against-rest accuracy",
    "balanced_auc": "(sensitivity + specificity) / 2",
    "subject_accuracy": "mean accuracy of subjects",
    "subject_balanced_auc": "(sensitivity + specificity) / 2, mean of subjects",
}


def published(content: Content, table: pd.DataFrame) -> Section:
    section = Section(f"Against the paper{content.on_synthetic}")
    paper = content.job.paper
    if paper is None or table.empty:
        return section

    def ours(pattern: str, metric: str) -> float:
        return table.loc[[fnmatchcase(name, pattern) for name in table["experiment"]], metric].max()

    rows = [
        {"result": result.label, "metric": _METRICS[result.metric], "published": result.value}
        | {
            "paper_protocol": ours(result.experiment, result.metric),
            "by_subject": ours(result.by_subject, result.metric),
        }
        | {
            "experiment": result.experiment,
            "by_subject_experiment": result.by_subject,
            "comparable": not content.paper_differences,
        }
        for result in paper.results
    ]
    section.say(f"{paper.citation} Its data: {paper.cohort}.")
    if content.paper_differences:
        section.say(
            "The published figures cannot be compared with ours: "
            f"{'; '.join(content.paper_differences)}. Our two columns can be compared with each other.",
            "caution",
        )
    shown = {
        "Result": "{result}",
        "Measure": "{metric}",
        "Published": "{published:.4f}",
        "Ours, the paper's protocol": "{paper_protocol:.4f}",
        "Ours, by subject": "{by_subject:.4f}",
    }
    frame = pd.DataFrame(rows)
    section.table(
        "published",
        "The paper's protocol has the same sleeper in training and test. "
        "An empty cell could not run on this cohort.",
        frame,
        shown,
    )
    for row in frame.dropna().head(1).itertuples():
        section.findings.append(
            f"{row.result}, {row.metric}{content.on_synthetic}: "
            f"published {row.published:.3f}{' on other data' * bool(content.paper_differences)}; "
            f"ours {row.paper_protocol:.3f} under the paper's protocol, and {row.by_subject:.3f} by subject."
        )
    return section


def sweeps(content: Content, table: pd.DataFrame) -> Section:
    section = Section(f"Sweeps{content.on_synthetic}")
    lines: dict[tuple[str, str, str], dict[str, list[tuple[float, float]]]] = {}
    for row in table.itertuples():
        trial = content.trials.get(str(row.experiment))
        numeric = (
            [key for key, value in trial.swept.items() if isinstance(value, int | float)] if trial else []
        )
        if trial and numeric:
            others = {key: str(value) for key, value in trial.swept.items() if key != numeric[-1]}
            panel = ", ".join(
                [
                    trial.family,
                    f"split {row.split}",
                    *([others.pop("classes")] if "classes" in others else []),
                ]
            )
            name = " ".join(value for key, value in others.items() if key != "split")
            lines.setdefault((panel, numeric[-1], trial.family), {}).setdefault(name, []).append(
                (trial.swept[numeric[-1]], row.accuracy)
            )
    for (panel, key, _), series in lines.items():
        label = _AXES.get(key, key)
        axes = plot(label, "Accuracy")
        for index, (name, points) in enumerate(series.items()):
            axes.plot(
                *zip(*sorted(points), strict=True),
                marker=MARKERS[index % len(MARKERS)],
                markersize=4,
                color=colour(index),
                label=name,
            )
        axes.set_xticks(sorted({x for points in series.values() for x, _ in points})[:20])
        legend(axes)
        section.figure(
            axes,
            f"sweep {panel}",
            f"Accuracy against {label if label == 'K' else label.lower()}{content.on_synthetic}: {panel}.",
        )
    return section


def _units(content: Content, outcome: Outcome, by_subject: bool) -> dict[str, float]:
    if not by_subject:
        return outcome.fold_accuracy
    subjects, matrices = content.by_subject(outcome)
    return dict(zip(subjects, metrics.scores(matrices)["accuracy"].tolist(), strict=True))


def paired_tests(content: Content) -> Section:
    section = Section(f"Paired tests{content.on_synthetic}")
    references: dict[tuple[str, ...], Outcome] = {}
    rows = []
    for outcome in (o for o in content.outcomes if o.confusions and content.job.report.compare):
        reference = references.setdefault((outcome.split, *outcome.classes), outcome)
        by_subject = len(content.by_subject(outcome)[0]) >= cohort.FEWEST_SUBJECTS
        pairs = (
            pd.DataFrame([_units(content, o, by_subject) for o in (reference, outcome)])
            .dropna(axis=1)
            .to_numpy()
        )
        if effect := cohort.paired(*pairs):
            rows.append(
                {
                    "experiment": outcome.name,
                    "against": reference.name,
                    "unit": "subjects" if by_subject else "folds",
                    **asdict(effect),
                }
            )
    shown = {
        "Experiment": "{experiment}",
        "Against": "{against}",
        "Pairs": "{n} {unit}",
        "Accuracy difference (95% interval)": "{estimate:+.3f} ({low:+.3f} to {high:+.3f})",
        "p": "{p:.2g}",
        "dz": "{size:.2f}",
    }
    caption = (
        "Paired t-tests of accuracy. Folds stand in where subjects are too few; "
        "they share training rows, so their p is too small."
    )
    section.table("paired_tests", caption, pd.DataFrame(rows), shown)
    return section


def _layer_auc(matrices: np.ndarray, classes: list[str], layer: str) -> np.ndarray:
    """(sensitivity + specificity) / 2 of one layer's first side, on the epochs that truly belong to
    the layer.
    """
    own, rest = ([classes.index(stage) for stage in side] for side in LAYERS[layer])
    with np.errstate(invalid="ignore"):
        called = [
            matrices[..., side, :][..., own].sum(axis=(-2, -1)) / matrices[..., side, :].sum(axis=(-2, -1))
            for side in (own, rest)
        ]
    return (called[0] + 1 - called[1]) / 2


def layers(content: Content) -> Section:
    section = Section(f"Imbalance by layer{content.on_synthetic}")
    hybrids = [
        o
        for o in content.outcomes
        if o.confusions and o.name in content.trials and content.trials[o.name].settings.model == "hybrid"
    ]
    if not hybrids:
        return section
    counts = subject_counts(content, content.aasm_counts)
    pooled = layer_ratios(counts.sum().to_dict())
    ratios = pd.DataFrame([layer_ratios(row) for row in counts.to_dict("records")], counts.index)
    rows, each = [], []
    for outcome in hybrids:
        subjects, matrices = content.by_subject(outcome)
        axes = plot("Imbalance ratio", "(sensitivity + specificity) / 2")
        for index, layer in enumerate(LAYERS):
            own = pd.DataFrame(
                {
                    "experiment": outcome.name,
                    "layer": layer,
                    "subject": subjects,
                    "ratio": ratios[layer].reindex(subjects).to_numpy(),
                    "balanced_auc": _layer_auc(matrices, outcome.classes, layer),
                }
            )
            ratio, auc, whole = (
                own["ratio"].mean(),
                own["balanced_auc"].mean(),
                float(_layer_auc(matrices.sum(axis=0), outcome.classes, layer)),
            )
            rows.append(
                {
                    "experiment": outcome.name,
                    "layer": layer,
                    "subjects": int(own["ratio"].count()),
                    "pooled_ratio": pooled[layer],
                    "subject_ratio": ratio,
                    "ratio_change_pct": percent_change(pooled[layer], ratio),
                    "pooled_auc": whole,
                    "subject_auc": auc,
                    "auc_change_pct": percent_change(whole, auc),
                }
            )
            each.append(own)
            dots(axes, own["ratio"], own["balanced_auc"], index, layer.partition(" ")[0])
        if len(drawn := pd.concat(each[-len(LAYERS) :])["ratio"].dropna()):
            ratio_axis(axes, drawn)
            legend(axes)
            section.figure(
                axes,
                f"imbalance auc {outcome.name}",
                f"Imbalance against AUC{content.on_synthetic}, one point for each subject and layer: "
                f"{outcome.name}.",
            )
    shown = {
        "Experiment": "{experiment}",
        "Layer": "{layer}",
        "Subjects": "{subjects}",
        "Ratio, pooled": "{pooled_ratio:.3f}",
        "Ratio, mean of subjects": "{subject_ratio:.3f}",
        "Change in ratio (%)": "{ratio_change_pct:+.1f}",
    }
    shown |= {
        "AUC, pooled": "{pooled_auc:.3f}",
        "AUC, mean of subjects": "{subject_auc:.3f}",
        "Change in AUC (%)": "{auc_change_pct:+.1f}",
    }
    section.table(
        "layers",
        "AUC here is (sensitivity + specificity) / 2. "
        "A subject who lacks one side of a layer has no ratio in it.",
        pd.DataFrame(rows),
        shown,
    )
    section.table("layers_by_subject", "", pd.concat(each), {})
    return section
