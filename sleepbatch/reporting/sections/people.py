"""The section on an outcome of people: its scores, each person's prediction, and the learning curve."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from sleepbatch.errors import counted
from sleepbatch.job.experiments import trials
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.reporting.section import (
    ReportSection,
    Topic,
    relation,
    synthetic_suffix,
    synthetic_title,
    three_digits,
    with_nights,
)
from sleepbatch.reporting.sections.people_figures import (
    calibration_figure,
    calibration_table,
    learning_curve_figure,
    predicted_figure,
    roc_figure,
)
from sleepbatch.results import METRIC_NAMES
from sleepbatch.statistics.cohort import imbalance_ratio
from sleepbatch.store.people import APPLIED, Metric, PeopleResult
from sleepbatch.text import listed

_SCORE = "{value:digits} ({low:digits} to {high:digits})"


def _scores_table(results: Sequence[PeopleResult], *, of_baseline: bool = False) -> pd.DataFrame:
    return pd.DataFrame(
        {"experiment": result.title, "outcome": result.outcome, "metric": name}
        | own._asdict()
        | {"n": len(result.scored)}
        | ({"columns": listed(result.baseline_columns)} if of_baseline else {})
        for result in results
        for name, own in (result.baseline if of_baseline else result.metrics).items()
    )


def _predictions_table(result: PeopleResult) -> pd.DataFrame:
    def named(value: float | None) -> str | float | None:
        return result.classes[int(value)] if result.classes and value is not None else value

    table = pd.DataFrame(
        {
            "experiment": result.title,
            "outcome": result.outcome,
            "subject": person.subject,
            "fold": person.fold,
            "observed": named(person.observed),
            "predicted": named(person.predicted),
            **{f"p_{name}": p for name, p in zip(result.classes, person.probabilities, strict=False)},
            "not_scored_because": person.remark,
        }
        for person in result.people
    )
    return table.astype({"fold": float})


def _in_words(result: PeopleResult, name: str, score: Metric) -> str:
    value, low, high = map(three_digits, score[:3])
    # The heading of any other outcome has its unit, if it is known.
    unit = " years" if (result.outcome, name) == ("age", "mae") else ""
    return f"the {METRIC_NAMES[name]} was {value}{unit} (95% CI {low} to {high})"


def _finding(result: PeopleResult, suffix: str) -> str:
    if not result.metrics:
        count = sum(person.predicted is not None for person in result.people)
        return f"A saved model predicted {result.outcome} for {counted(count, 'subject')}{suffix}."
    name, score = next(iter(result.metrics.items()))
    text = (
        f"In predicting {result.outcome} for {len(result.scored):,} people whom the model had not "
        f"seen{suffix}, {_in_words(result, name, score)}, against {three_digits(score.chance)} by chance"
    )
    if np.isnan(score.p):
        text += "."
    else:
        text += f" ({relation('p', score.p)})." + (" That may be chance." if score.p > 0.05 else "")
    if result.baseline:
        alone = _in_words(result, name, result.baseline[name])
        text += f" With {listed(result.baseline_columns)} alone, {alone}."
    return text


def _add_scores(section: ReportSection, results: Sequence[PeopleResult]) -> None:
    columns = {"Experiment": "{experiment}", "Outcome": "{outcome}", "Metric": "{name}"}
    columns |= {"Score (95% CI)": _SCORE, "Chance": "{chance:digits}"}
    if len(table := _scores_table(results)):
        section.save("outcome_scores.csv", table)
        caption = "The scores over people."
        if (table["metric"] == "mae").any():
            caption += " A mean absolute error is in the unit of the outcome."
        shown = table.assign(name=table["metric"].map(METRIC_NAMES))
        section.show("outcome_scores.csv", caption, shown, columns | {"p": "{p:p}", "People": "{n:,}"})
    if len(table := _scores_table(results, of_baseline=True)):
        section.save("outcome_baseline.csv", table.drop(columns="p"))
        caption = "What is reached without any measure of sleep, for the same people and in the same folds."
        shown = table.assign(name=table["metric"].map(METRIC_NAMES))
        section.show("outcome_baseline.csv", caption, shown, columns | {"From": "{columns}"})


def _add_classes(section: ReportSection, result: PeopleResult) -> None:
    pairs = Counter((person.observed, person.predicted) for person in result.scored)
    places = range(len(result.classes))
    counts = np.array([[pairs[row, column] for column in places] for row in places])
    sizes = counts.sum(axis=1)
    table = pd.DataFrame({"class": result.classes, "people": sizes, "sensitivity": counts.diagonal() / sizes})
    table["imbalance_ratio"] = ratio = imbalance_ratio(dict(zip(result.classes, sizes, strict=True)))
    predicted = {f"predicted_{name}": counts[:, place] for place, name in enumerate(result.classes)}
    section.save("outcome_classes.csv", table.assign(**predicted))
    # A class's name may hold braces, so it cannot be part of a template.
    shown = table.assign(**{f"as{place}": counts[:, place] for place in places})
    columns = {"Class": "{class}", "People": "{people:,}", "Found": "{sensitivity:.0%}"}
    columns |= {f"Taken for {name}": f"{{as{place}:,}}" for place, name in enumerate(result.classes)}
    caption = f"The people of each class. The largest class is {ratio:.2f} times the size of the smallest."
    section.show("outcome_classes.csv", caption, shown, columns)


def _add_learning_curves(
    section: ReportSection, results: Sequence[PeopleResult], curves: Mapping[str, str], title: str
) -> None:
    """`curves` names the curve of each experiment that is a point on one."""
    points = [result for result in results if result.name in curves]
    if not points:
        return
    table = _scores_table(points)
    table.insert(0, "curve", table["experiment"].map(curves))
    table.insert(
        1, "training_subjects", table["experiment"].map({own.name: own.training_subjects for own in points})
    )
    table = table.sort_values(["curve", "training_subjects"], kind="stable")
    section.add_heading("Learning curve")
    main = table[table["metric"].isin(["auc", "mae"])]
    for _, part in main.groupby(["outcome", "metric"]):
        section.draw(learning_curve_figure, part, title)
    section.save("outcome_learning_curve.csv", table)
    caption = "The score by the number of people in each fit. Every point is tested on the same people."
    columns = {"Experiment": "{experiment}", "People in training": "{training_subjects:.0f}"}
    section.show("outcome_learning_curve.csv", caption, main, columns | {"Score (95% CI)": _SCORE})


def outcome(scores: ScoreInputs) -> Iterator[ReportSection]:
    if not (results := [result for result in scores.people if not result.error]):
        return
    first = results[0]
    is_synthetic = scores.synthetic or first.synthetic_model
    suffix, title = synthetic_suffix(is_synthetic), synthetic_title(is_synthetic)
    section = ReportSection(title=f"Predicting {first.outcome}{suffix}")
    # Each outcome gets the sentence and the methods of its first experiment.
    leading = {(own.outcome, own.name == APPLIED): own for own in reversed(results)}
    for result in (own for own in results if own in leading.values()):
        section.findings.append(_finding(result, suffix))
        section.add_text(section.findings[-1])
        named = (
            f"The experiment {result.name} was as follows."
            if len(results) > 1 and result.name != APPLIED
            else ""
        )
        section.describe(Topic.CLASSIFIER, named, *result.notes)
    curves = {own.name: own.curve for own in trials(scores.job) if "training_subjects" in own.swept}
    if len({(own.outcome, curves.get(own.name, own.name)) for own in results}) > len(leading):
        section.add_caution(
            "Several experiments share an outcome. The best of them scores too well, because it is chosen on "
            "the people who are tested. To choose a parameter fairly, use experiment.tune."
        )
    for text in dict.fromkeys(with_nights(notice) for result in results for notice in result.warnings):
        section.add_caution(text)
    for result in scores.people:
        if result.error:
            section.add_caution(f"{result.name} was not run. {result.error}")
    _add_scores(section, results)

    if first.metrics:
        if len(results) > 1:
            section.add_heading(f"In detail: {first.title}")
        section.draw(roc_figure if first.classes else predicted_figure, first, title)
        section.save("outcome_calibration.csv", calibration := calibration_table(first))
        section.draw(calibration_figure, calibration, first, title)
        if first.classes:
            _add_classes(section, first)
    tables = list(map(_predictions_table, results))
    whole = pd.concat(tables)
    section.save("outcome_predictions.csv", whole[sorted(whole, key="not_scored_because".__eq__)])
    value = "" if first.classes else ":digits"
    columns = {
        "Subject": "{subject}",
        "Observed": f"{{observed{value}}}",
        "Predicted": f"{{predicted{value}}}",
    }
    if len(first.scored) < len(first.people):
        columns["Not scored because"] = "{not_scored_because}"
    caption = "Each person's prediction." + (" The file also has the probabilities." if first.classes else "")
    section.show("outcome_predictions.csv", caption, tables[0], columns)
    _add_learning_curves(section, results, curves, title)
    yield section
