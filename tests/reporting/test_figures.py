"""Every function that draws a figure, with long names in several scripts, as a browser shows its SVG."""

import importlib
import inspect
import pkgutil
import re
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from builders import CAP
from in_memory import ReportInMemory, inputs_of, night
from matplotlib.text import Text

from sleepbatch.analyses.presentation import PairedPoints
from sleepbatch.reporting import sections
from sleepbatch.reporting.digests import SPECTRUM_HZ
from sleepbatch.reporting.framing import figure_files
from sleepbatch.reporting.lettering import text_width, wrapped_text
from sleepbatch.reporting.plots import STYLE, new_axes
from sleepbatch.reporting.section import Drawing
from sleepbatch.reporting.sections import (
    agreement,
    course,
    detection,
    layers,
    measures,
    people_figures,
    ranking,
    scores,
    spectra,
    studies,
)
from sleepbatch.sleep.scorings import Hypnogram
from sleepbatch.sleep.stages import GROUPINGS
from sleepbatch.sleep.statistics import SCORED_MEASURES
from sleepbatch.statistics.cohort import LAYERS
from sleepbatch.store.people import PeopleResult, Person

LONG = "Kognitive Verhaltenstherapie der Insomnie mit WOCHENLANGEM Schlaftagebuch"
NAMES = [LONG, "認知行動療法と睡眠制限法を組み合わせた十二週間の介入群", "Плацебо, двойное слепое", "W" * 40]
MANY = [f"{name} {number}" for name in NAMES for number in (1, 2)]
TITLE, TOTAL_SLEEP = "synthetic signals", SCORED_MEASURES["tst_min"]
WITHOUT_UNIT = re.compile(
    r"Nights|Subjects, .*|(Number of|People in) .*|Sleep cycle|Hour after .*|Accuracy.*|Kappa|Confidence|AUC|"
    r"Sensitivity|1 − specificity|Probability.*|Share .*|Observed share|Predicted probability|"
    r".*[Rr]atio.*|SD of .*"
)
TEXT_OUTSIDE = """() => [...document.querySelectorAll("svg")].flatMap(svg => {
    const frame = svg.getBoundingClientRect();
    return [...svg.querySelectorAll("text")].filter(text => {
        const box = text.getBoundingClientRect();
        return box.left < frame.left || box.right > frame.right || box.top < frame.top
            || box.bottom > frame.bottom;
    }).map(text => `${svg.parentNode.title}: ${text.textContent}`);
})"""


def of_a_trial():
    """The first call of each function in the report of a trial with maps, spectra, models and norms."""
    random, nights = np.random.default_rng(0), []
    for index in range(96):
        person, visit = index // 2, ["pre", "post"][index % 2]
        covariates = {"arm": NAMES[person % 4], "visit": visit, "age": 20.0 + person}
        covariates |= {"group": NAMES[person % 3], "days": 10.0 + 37 * person % 900, "died": person % 5 % 2.0}
        nights.append(night(f"n{index}", f"p{person}", int(random.integers(600, 900)), **covariates))
        vars(nights[-1])["digest"] = {
            "electrodes": [{"key": name.lower(), "name": name} for name in CAP],
            "reference": "the average",
            "layout": "",
            "maps": [{"measure": "spindle_density", "values": random.normal(3, 1, len(CAP))}],
            "electrode_spectra": [{"stage": "N2", "values": random.normal(size=len(CAP) * len(SPECTRUM_HZ))}],
        }
    settings = {"group_by": "arm,group", "norms": "age", "outcomes": "tst_min", "measure.channels": "all"}
    trial = ReportInMemory(*nights, models=["tst_min ~ age * arm", "Surv(days, died) ~ arm"], **settings)
    repeated = ReportInMemory(*(night(f"n{i}", f"p{i // 2}", 600 + i * i) for i in range(10)))
    assert trial.sections and repeated.sections
    return list({call[0]: call for call in reversed(trial.drawings + repeated.drawings)}.values())


def of_classifiers():
    counts = np.arange(64).reshape(8, 8) * 1000
    experiment = SimpleNamespace(pooled=counts, outcome=SimpleNamespace(classes=MANY))
    pairs = pd.DataFrame({"first": MANY, "second": MANY[::-1], "kappa": 0.7, "are_people": True})
    limits = {"bias": 0, "low": -1, "high": 1, "epochs": 9, "has_proportional_bias": False}
    differences = SimpleNamespace(
        measure=TOTAL_SLEEP, means=counts[0], differences=-1e3 * counts[1], **limits
    )
    points = pd.DataFrame({"ratio": [2, 5, 90], "kappa": [0.9991, 0.9992, 0.9993], "balanced_auc": 0.8})
    indices = pd.DataFrame({"scored_index": [1, 50], "detected_index": [2, 40]})
    detector = SimpleNamespace(with_index=indices, row={"index_bias": 0, "index_low": -9, "index_high": 9})
    features = pd.DataFrame({"feature": MANY, "information_gain_bits": 0.5})
    predicted = Hypnogram.of_classes(np.arange(700) % 5, GROUPINGS["aasm"])
    return [
        (scores.confusion_figure, experiment, "confusion", NAMES[:2], TITLE),
        (scores._calibration, np.array([20, 20]), np.array([9, 19]), np.array([10, 18]), TITLE),
        (scores._review_curve, np.array([[20, 20], [9, 19], [10, 18]]), TITLE),
        (scores._example, night(LONG * 2, "p", 600), predicted, "worst", 0.5, TITLE),
        (scores._kappa_by_imbalance, points, TITLE),
        (layers._figure, LONG, points.assign(layer=list(LAYERS)[:3]), ""),
        (agreement._pairs_figure, pairs, TITLE),
        (agreement._bland_altman_figure, differences, "limits", f"{NAMES[1]} minus {LONG}", TITLE),
        (detection._index_figure, indices, TITLE),
        (detection._agreement_figure, detector, TITLE),
        (detection._severity_figure, counts[:4, :4], TITLE),
        (ranking._ranking_figure, SimpleNamespace(low=None, class_entropy=2), features, TITLE, 0.1),
        (ranking._ratios_figure, np.array([2, 3, 2e5])),
        (studies._sweep, "sweep", LONG, "window", "Accuracy", dict.fromkeys(MANY, ((5, 0.5), (30, 0.6))), ""),
    ]


def of_outcomes():
    shares = np.random.default_rng(0).dirichlet(np.ones(4), 40)
    people = [
        Person(subject=f"p{index}", observed=index % 4, predicted=index % 3, probabilities=list(own))
        for index, own in enumerate(shares)
    ]
    classes = PeopleResult(keys={}, name="", outcome=LONG, classes=NAMES, people=people)
    quantity = PeopleResult(keys={}, name="", outcome=f"{LONG} (points)", people=people)
    curve = pd.DataFrame({"curve": MANY, "training_subjects": 9, "metric": "mae", "outcome": "age"})
    return [
        (people_figures.roc_figure, classes, TITLE),
        (people_figures.predicted_figure, quantity, TITLE),
        *(
            (people_figures.calibration_figure, people_figures.calibration_table(own), own, TITLE)
            for own in (classes, quantity)
        ),
        (people_figures.learning_curve_figure, curve.assign(value=2, low=1, high=3, chance=4), TITLE),
    ]


def of_measures():
    rows = pd.DataFrame({"group": MANY[:6] * 2, "x": [1] * 6 + [2] * 6, "mean": 2e4, "low": 1e4, "high": 3e4})
    parts = rows.assign(number=rows["x"], measure="tst_min")
    declared = inputs_of(night("n", "p", 9)).measurements
    stages = pd.DataFrame({"stage": list(GROUPINGS["aasm"]), "hz": 1, "db": -10, "subjects": 1})
    paired = PairedPoints("paired", "AHI (/h)", "ODI (/h)", "", dict.fromkeys(NAMES, np.ones((2, 2))))
    return [
        *((measures._mean_curve, curve, rows, TITLE) for own in declared for curve in own.figures()),
        (measures._paired_points, paired),
        (spectra._figure, LONG, stages, ""),
        *(
            (course._figure, [TOTAL_SLEEP] * count, "cycles", parts, MANY[:6], "course", "")
            for count in (1, 2)
        ),
    ]


@pytest.fixture(scope="module")
def drawn():
    """Each function with its drawing and its SVG."""
    found = []
    for draw, *arguments in [*of_a_trial(), *of_classifiers(), *of_outcomes(), *of_measures()]:
        with matplotlib.rc_context(STYLE):
            drawing = draw(*arguments)
            found.append((draw, drawing, figure_files(drawing.axes.figure, with_pdf=False)["svg"].decode()))
    return found


def test_every_function_that_draws_is_tried_here(drawn):
    modules = (
        importlib.import_module(own.name)
        for own in pkgutil.iter_modules(sections.__path__, f"{sections.__name__}.")
    )
    functions = {own for module in modules for _, own in inspect.getmembers(module, inspect.isfunction)}
    # One that is given its axes only finishes the figure of another.
    drawing = {
        own
        for own in functions
        if own.__annotations__.get("return") is Drawing and "axes" not in own.__annotations__
    }
    assert len(drawing) > 30 and drawing == {draw for draw, _, _ in drawn}


def test_no_text_leaves_its_frame_in_a_browser(drawn, browser_page):
    browser_page.set_content(
        "".join(f'<div title="{draw.__name__}">{svg[svg.index("<svg") :]}</div>' for draw, _, svg in drawn)
    )
    assert browser_page.locator("svg").count() == len(drawn)
    assert browser_page.evaluate(TEXT_OUTSIDE) == []


def test_every_axis_of_a_quantity_has_a_unit(drawn):
    lacking = set()
    for _, drawing, _ in drawn:
        for axes in (own for own in drawing.axes.figure.axes if own.axison):
            for axis in (axes.xaxis, axes.yaxis):
                label = " ".join(axis.get_label_text().split())
                ticks = [tick.get_text() for tick in axis.get_ticklabels()]
                are_numbers = ticks and all(re.fullmatch(r"[−\d.,]+", tick) for tick in ticks)
                # Small panels have their label above them, and their own choice of ticks.
                is_panel = not label and len(drawing.axes.figure.axes) > 1
                if are_numbers and not is_panel and not re.search(r"\(.+\)", label):
                    lacking |= set() if WITHOUT_UNIT.fullmatch(label) else {(drawing.name, label)}
    assert lacking == set()


def test_a_title_and_a_legend_keep_apart(drawn):
    both = [own.axes for _, own, _ in drawn if own.axes.get_legend() and own.axes.get_title("left")]
    assert len(both) > 5
    with matplotlib.rc_context(STYLE), pytest.warns(UserWarning, match="Glyph"):
        for axes in both:
            (title,) = (own for own in axes.findobj(Text) if own.get_text() == axes.get_title("left"))
            assert not title.get_window_extent().overlaps(axes.get_legend().get_window_extent())


def test_a_pdf_gets_the_larger_frame_too_and_none_lacks_a_letter():
    def files(text):
        with matplotlib.rc_context(STYLE):
            axes = new_axes("", "")
            axes.set_yticks([0.5], [text])
            return figure_files(axes.figure, with_pdf=True)

    wide = files(LONG)
    svg_width = float(re.search(rb'<svg[^>]* width="([\d.]+)pt', wide["svg"])[1])
    pdf_width = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", wide["pdf"])[1])
    assert pdf_width == pytest.approx(svg_width) and svg_width > 72 * (3 + text_width(LONG, 9))
    assert files(NAMES[1]).keys() == {"svg"}


@pytest.mark.parametrize("name", NAMES)
def test_wrapping_keeps_every_letter_or_else_the_end(name):
    whole = wrapped_text(name, 1, 9, most_lines=20)
    assert text_width(whole, 9) <= 1 and "".join(whole.split()) == "".join(name.split())
    short = wrapped_text(f"{name} (min)", 1.8, 9, most_lines=1)
    assert text_width(short, 9) <= 1.8 and "…" in short and short.endswith("in)")
