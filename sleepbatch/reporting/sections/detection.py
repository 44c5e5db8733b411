"""The section on a detector that was trained and tested on the cohort's scored events."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sleepbatch.errors import counted
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.plots import GREY, heatmap, new_axes, scatter
from sleepbatch.reporting.scores.description import detector_paragraphs, sensor_name
from sleepbatch.reporting.scores.detection import ScoredDetector, scored_detectors, sensor_ranking
from sleepbatch.reporting.section import Drawing, ReportSection, Topic, synthetic_suffix, synthetic_title
from sleepbatch.reporting.sections.scores import add_experiment_warnings, kappa_in_words
from sleepbatch.sleep.severity import CLASSES
from sleepbatch.text import listed

_BY_EPOCH = {
    "AUC by epoch": "{auc:.3f}",
    "Kappa by epoch": "{kappa:.3f} ({kappa_low:.3f} to {kappa_high:.3f})",
}
_BY_EVENT = {"Precision": "{precision:.3f}", "Recall": "{recall:.3f}"}
_BY_NIGHT = {
    "Bias of the index (/h)": "{index_bias:+.1f} ({index_low:+.1f} to {index_high:+.1f})",
    "ICC": "{index_icc:.3f}",
}


def _index_figure(nights: pd.DataFrame, title: str) -> Drawing:
    axes = new_axes("Scored (events/h)", "Detected (events/h)", title=title)
    top = 1.05 * max(nights["scored_index"].max(), nights["detected_index"].max(), 1)
    axes.plot([0, top], [0, top], color=GREY, linewidth=0.8)
    scatter(axes, nights["scored_index"], nights["detected_index"])
    caption = "The index of each night, by the scorer and by the detector. They are equal on the grey line."
    return Drawing(axes, "detected index", caption)


def _agreement_figure(detector: ScoredDetector, title: str) -> Drawing:
    scored, detected = detector.with_index["scored_index"], detector.with_index["detected_index"]
    axes = new_axes("Mean of both (events/h)", "Detected minus scored (events/h)", title=title)
    scatter(axes, (scored + detected) / 2, detected - scored)
    for name, style in (("index_bias", "-"), ("index_low", "--"), ("index_high", "--")):
        axes.axhline(detector.row[name], color="black", linewidth=0.8, linestyle=style)
    has_limits = pd.notna(detector.row["index_low"])
    lines = "lines show the bias and the 95% limits of agreement" if has_limits else "line shows the bias"
    return Drawing(axes, "detected index agreement", f"Bland–Altman plot of the index. The {lines}.")


def _severity_figure(counts: np.ndarray, title: str) -> Drawing:
    axes = new_axes("Detected", "Scored", left_margin=0.9, title=title)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    heatmap(axes, shares, CLASSES, [[f"{count:,}" for count in row] for row in counts])
    caption = "Nights by class of severity. The shading shows each cell's share of its row."
    return Drawing(axes, "detected severity", caption)


def _finding(detector: ScoredDetector, suffix: str) -> str:
    row = pd.Series(detector.row)
    who = f"In {counted(row['subjects'], 'subject')} whom it had not seen{suffix}, a detector"
    who += f" that used {listed([sensor_name(role) for role in detector.sensors])}"
    by_epoch = f"an AUC of {row['auc']:.3f} and {kappa_in_words(row)} by epoch"
    if detector.events.by_epoch:
        return f"{who} reached {by_epoch}."
    text = (
        f"{who} found {row['recall']:.0%} of {counted(int(row['events']), 'scored event')}, and "
        f"{row['precision']:.0%} of its detections were right (F1 {row['f1']:.3f}). It reached {by_epoch}."
    )
    if pd.notna(row["index_bias"]):
        text += (
            f" Its index differed from the scorer's by {row['index_bias']:+.1f} events an hour on average."
        )
    return text


def _add_scores(section: ReportSection, detectors: list[ScoredDetector]) -> None:
    columns = {"Experiment": "{experiment}", "Sensors": "{sensors}", "Nights": "{nights}"} | _BY_EPOCH
    caption = "Scores pooled over the folds, with 95% confidence intervals from a jackknife over subjects."
    if detectors[0].events.by_epoch:
        section.add_caution(
            "The scorers marked whole epochs, and not single events. So there are no scores by event, and "
            "this detector gives no index."
        )
    else:
        columns |= _BY_EVENT | {"F1": "{f1:.3f} ({f1_low:.3f} to {f1_high:.3f})"}
        caption += " Precision, recall and F1 count events."
    table = pd.DataFrame(own.row for own in detectors)
    section.add_table("detection_scores.csv", caption, table, columns)
    caption = "The detector's index minus the scorer's, with the 95% limits of agreement for one night."
    with_index = table.dropna(subset="index_bias")
    section.show("detection_scores.csv", caption, with_index, {"Experiment": "{experiment}"} | _BY_NIGHT)


def _add_details(section: ReportSection, detector: ScoredDetector, title: str) -> None:
    columns = {"Recording": "{recording}", "Sensors": "{sensors}", "Hours": "{hours:.1f}"}
    columns |= {"Hours lost": "{lost_hours:.1f}", "Kappa by epoch": "{kappa:.3f}"}
    if len(detector.with_index):
        section.draw(_index_figure, detector.with_index, title)
        section.draw(_agreement_figure, detector, title)
    if len(detector.severity):
        section.draw(_severity_figure, detector.severity.to_numpy(), title)
    if not detector.events.by_epoch:
        columns |= _BY_EVENT | {"F1": "{f1:.3f}"}
        columns |= {"Scored (/h)": "{scored_index:.1f}", "Detected (/h)": "{detected_index:.1f}"}
        caption = (
            "Events by the scorer's type and the detector's. It gives a type only where it could test it."
        )
        types = {"Scored as": "{scored}", "Detected as": "{detected}", "Events": "{events:,}"}
        section.show("detection_types.csv", caption, detector.types, types)
    caption = (
        "Scores of each night. The hours are those of sleep, or of the recording if it has no stages. "
        "Time in which a sensor was lost counts neither for the scorer nor for the detector."
    )
    section.show("detection_nights.csv", caption, detector.nights, columns)


def detector(nights: CohortNights, scores: ScoreInputs) -> Iterator[ReportSection]:
    if not scores.job.sought:
        return
    suffix = synthetic_suffix(scores.synthetic)
    yield (section := ReportSection(title=f"Detection of events{suffix}"))
    add_experiment_warnings(section, scores)
    ages = dict(zip(nights.table["recording"], nights.table.get("age", ()), strict=False))
    if detectors := scored_detectors(scores, ages):
        main = next((own for own in detectors if own.experiment.outcome is scores.primary), detectors[0])
        section.findings.append(_finding(main, suffix))
        for paragraph in detector_paragraphs(scores, main.experiment.outcome, main.sensors):
            section.describe(Topic.CLASSIFIER, paragraph)
        _add_scores(section, detectors)
        section.save("detection_nights.csv", pd.concat(own.nights for own in detectors))
        if not main.events.by_epoch:
            section.save("detection_types.csv", pd.concat(own.types for own in detectors))
        if severity := {own.experiment.name: own.severity.stack() for own in detectors if len(own.severity)}:
            table = pd.concat(severity, names=["experiment", "scored", "detected"]).rename("nights")
            section.save("detection_severity.csv", table.reset_index())
        if len(detectors) > 1:
            section.add_text(f"The rest of this section is about the experiment {main.experiment.name}.")
        _add_details(section, main, synthetic_title(scores.synthetic))
    section.add_table(
        "sensor_ranking.csv",
        "The sensors, in the order of the information that their best feature has about the events.",
        sensor_ranking(scores),
        {
            "Sensor": "{sensor}",
            "Best feature": "{feature}",
            "Bits (95% CI)": "{information_gain_bits:.4f} ({low:.4f} to {high:.4f})",
        },
    )
