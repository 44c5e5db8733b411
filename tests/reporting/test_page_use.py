"""The report's page as people use it: searching, pasting, printing, by keyboard and on a phone."""

import base64
import io
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from builders import channel, report, write_edf, write_files
from PIL import Image
from pypdf import PdfReader

import sleepbatch
from sleepbatch.analyses.presentation import Level
from sleepbatch.reporting.nights.views import level_panel

PHONE = {"width": 390, "height": 700}
NIGHTS = '[data-file="nights.csv"]'
SECONDS, ONSETS = 7200, range(120, 7080, 240)
"""29 events in two hours. Each lies within one epoch."""
DETECTOR = """
import pandas as pd


def apneas(night):
    return pd.DataFrame({"onset_s": range(120, 7080, 240), "duration_s": 20, "type": "central apnea"})
"""
IS_FOCUS_IN_SIGHT = """() => {
    const focused = document.activeElement, box = focused.getClientRects()[0];
    return [[box.left + 2, box.top + 2], [box.right - 2, box.bottom - 2]].every(
        (point) => focused.contains(document.elementFromPoint(...point)));
}"""


@pytest.fixture
def visit(browser_page):
    browser_page.allowed = re.compile("data:")

    def open_page(store, address=""):
        browser_page.goto((Path(store) / "report/index.html").as_uri() + address)
        return browser_page

    return open_page


@pytest.fixture(scope="module")
def clinic(run, tmp_path_factory):
    """Forty people in two cohorts, so that a table of effects starts with the group."""
    folder, lines = tmp_path_factory.mktemp("clinic"), ["recording,scoring,subject,age,sex,cohort"]
    for number in range(40):
        stages = ["W"] * (9 + number % 5) + ["N2"] * (700 + number * 37 % 120) + ["R"] * (20 + number % 7)
        (folder / f"{number}.txt").write_text("\n".join(stages))
        sex, cohort = ["male", "female"][number % 2], ["smoker", "non-smoker"][number // 20]
        lines.append(f"SC{4000 + number},{number}.txt,p{number},{20 + number},{sex},{cohort}")
    (folder / "manifest.csv").write_text("\n".join(lines))
    return run(folder, tmp_path_factory.mktemp("clinic-store")).store


@pytest.fixture(scope="module")
def breathing(run, tmp_path_factory):
    """Anna's night has stages, Bert's is a home test, and Cleo's events are a detector's."""
    folder = tmp_path_factory.mktemp("breathing")
    flow, spo2 = 1000 * np.sin(2 * np.pi * np.arange(8 * SECONDS) / 32), np.full(SECONDS, 96.0)
    events = ""
    for number, onset in enumerate(ONSETS):
        spo2[onset + 10 : onset + 51] -= (3 if number % 2 else 5) * (1 - abs(np.linspace(-1, 1, 41)))
        events += f"{onset},20,{'Hypopnea' if number else 'Obstructive apnea'}\n"
    exact = {"physical": ("-30000", "30000"), "digital": (-30000, 30000)}
    asleep = f"0,{SECONDS},N2\n"
    for name, rows in {"anna": asleep + events, "bert": events, "cleo": asleep}.items():
        flow *= 1.1  # A night with the same signal as another would be left out.
        signals = [
            channel("Flow", 8, samples=flow.round(), **exact),
            channel("SpO2", 1, unit="%", samples=spo2.round(), **exact),
        ]
        write_edf(folder / f"{name}.edf", signals, SECONDS)
        write_files(folder, {f"{name}.csv": f"onset,duration,event\n{rows}"})
    plugin = tmp_path_factory.mktemp("plugin") / "finder.py"
    plugin.write_text(DETECTOR)
    settings = {"model": "none", "plugins": str(plugin), "measure.detectors": "finder:apneas"}
    return run(folder, tmp_path_factory.mktemp("breathing-store"), **settings).store


def facts(page):
    terms, values = (page.locator(f"#viewer {tag}").all_inner_texts() for tag in ("dt", "dd"))
    return dict(zip(terms, values, strict=True))


def found(page, text):
    page.fill("#search", text)
    return page.locator(f"{NIGHTS} tbody tr:not([hidden]) a").all_text_contents()


def printed(page):
    return " ".join(" ".join(own.extract_text() for own in PdfReader(io.BytesIO(page.pdf())).pages).split())


def epochs_marked(page, kind):
    """The epochs in which the foot of the SpO2's panel has the colour that the key gives this kind."""
    colour = page.locator("#viewer text + rect").evaluate_all(
        "(boxes, kind) => boxes.find((box) => box.previousSibling.textContent === kind).getAttribute('fill')",
        kind,
    )
    url = page.locator("#viewer image").last.get_attribute("href")
    pixels = np.array(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))).convert("RGB"))
    return np.flatnonzero((pixels[-1] == list(bytes.fromhex(colour[1:]))).all(axis=1)).tolist()


def test_a_nights_view_gives_its_severity_and_indices_and_marks_its_events_on_the_spo2(breathing, visit):
    page, epochs = visit(breathing, "#night=anna"), [onset // 30 for onset in ONSETS]
    expected = {"AHI, 3% or arousal (/h)": "14.5", "AHI, 4% (/h)": "7.5", "ODI 4% (/h)": "7.5"}
    assert (expected | {"Severity by AHI, 3% or arousal": "mild"}).items() <= facts(page).items()
    assert "SpO2 (%), with scored events" in page.text_content("#viewer > svg")
    assert epochs_marked(page, "obstructive apnea") == epochs[:1]
    assert epochs_marked(page, "hypopnea") == epochs[1:]

    page.select_option("#viewer select", "bert")
    expected = {"REI (/h)": "14.5", "REI, 4% (/h)": "7.5", "ODI 4% (/h)": "7.5", "Severity by REI": "mild"}
    assert expected.items() <= facts(page).items() and not any("AHI" in term for term in facts(page))
    assert epochs_marked(page, "hypopnea") == epochs[1:]

    page.set_viewport_size(PHONE)
    page.select_option("#viewer select", "cleo")
    assert facts(page)["Events from"] == "model" and epochs_marked(page, "central apnea") == epochs
    assert "SpO2 (%), with detected events from a model" in page.text_content("#viewer > svg")
    assert page.locator("#viewer > svg").evaluate(
        """(svg) => [...svg.querySelectorAll("text")].every(
            (text) => text.getBoundingClientRect().right <= svg.getBoundingClientRect().right + 1)"""
    )


def test_corrected_events_are_marked_and_a_models_remain_a_models(breathing, client, visit, tmp_path):
    store = shutil.copytree(breathing, tmp_path / "store")
    added = "kind,type,onset_s,duration_s,status,origin,id\n,mixed_apnea,30,15,,,\n"
    (store / "corrected-events").mkdir(exist_ok=True)
    write_files(store / "corrected-events", {"anna.csv": added, "cleo.csv": added})
    sleepbatch.report(store, client=client)
    page = visit(store)
    titles = {"anna": "corrected events", "cleo": "detected and partly corrected events from a model"}
    for name, title in titles.items():
        page.select_option("#viewer select", name)
        assert f"SpO2 (%), with {title}" in page.text_content("#viewer > svg")
        assert epochs_marked(page, "mixed apnea") == [1] and facts(page)["Events from"] == "corrected"


@pytest.mark.parametrize(
    ("lows", "ticks", "title"),
    [
        ([], [80, 90, 100], "SpO2"),
        ([51, 55], [80, 90, 100], "SpO2, 2 epochs off the scale"),
        ([84] * 50 + [77], [70, 80, 90, 100], "SpO2"),
        ([70] * 100 + [55], [50, 60, 70, 80, 90, 100], "SpO2"),
    ],
)
def test_the_scale_follows_deep_desaturations_but_not_a_dropout(lows, ticks, title):
    lowest = np.array([*lows, np.nan, *[94] * 800])
    panel = level_panel(Level("SpO2", "low", "high", (80, 90, 100)), lowest, lowest * 0 + 97)
    assert (panel.ticks, panel.title) == (ticks, title) and np.nanmin(panel.lowest) >= ticks[0]


def test_a_search_matches_whole_values_and_the_starts_of_words(clinic, visit):
    page, names = visit(clinic), [f"SC{4000 + number}" for number in range(40)]
    assert found(page, "male") == found(page, "MAL") == names[::2] and found(page, "fem") == names[1::2]
    assert found(page, "smoker") == names[:20] and found(page, "p1") == ["SC4001"]
    assert found(page, "039") == ["SC4039"] and found(page, "sc403") == names[30:]
    assert found(page, "(.*[\\") == [] and found(page, "") == names


def test_next_and_previous_always_move_after_a_search(clinic, visit):
    page = visit(clinic)
    for text, button, expected, text_afterwards in [
        ("female", "Next", "SC4003", "female"),
        ("SC4010", "Next", "SC4011", ""),
        ("nobody", "Previous", "SC4010", ""),
    ]:
        page.fill("#search", text)
        page.get_by_role("button", name=button).click()
        assert (facts(page)["Recording"], page.input_value("#search")) == (expected, text_afterwards)
    assert page.locator(f"{NIGHTS} tr[hidden]").count() == 0


def test_a_printed_table_says_which_rows_a_search_has_left(clinic, visit):
    page = visit(clinic)
    page.fill("#search", "female")
    assert 'This table shows only 20 of 40 nights: those that match "female".' in printed(page)
    page.fill("#search", "")
    text = printed(page)
    assert "shows only" not in text and all(f"SC{4000 + number} p{number}" in text for number in range(40))


def test_a_table_of_many_columns_prints_sideways(breathing, visit):
    pages = PdfReader(io.BytesIO(visit(breathing).pdf(prefer_css_page_size=True))).pages
    is_sideways = {
        "Click one to see" in own.extract_text(): own.mediabox.width > own.mediabox.height
        for own in pages[::-1]
    }
    assert is_sideways == {True: True, False: False}


def test_each_row_of_each_table_is_pasted_as_one_line(clinic, visit):
    tables = visit(clinic).eval_on_selector_all(
        "table",
        """(tables) => tables.map((table) => {
            getSelection().selectAllChildren(table);
            const rows = [...table.rows].filter((row) => row.checkVisibility());
            const cells = rows.map((row) => [...row.cells].map((cell) => cell.textContent.trim()));
            return [getSelection().toString(), cells];
        })""",
    )
    assert len(tables) > 5
    for text, rows in tables:
        assert [[cell.strip() for cell in line.split("\t")] for line in text.strip("\n").split("\n")] == rows


def test_on_a_phone_figures_stay_readable_and_names_stay_in_sight(clinic, visit):
    page = visit(clinic)
    page.set_viewport_size(PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    forest = page.locator("figure:has([download^=forest])").first
    svg = base64.b64decode(forest.locator("img").get_attribute("src").partition(",")[2]).decode()
    smallest = min(map(float, re.findall(r"font(?:-size)?: ([\d.]+)px", svg)))
    scale = forest.locator("img").bounding_box()["width"] / float(re.search(r'width="([\d.]+)', svg)[1])
    assert smallest * scale > 8.5
    box = forest.locator("div")
    box.evaluate("(box) => box.scrollTo(1000, 0)")
    forest.locator(".labels").wait_for()
    labels = forest.locator(".labels").bounding_box()
    ends = [float(x) for x in re.findall(r'text-anchor: end" x="([\d.]+)"', svg)]
    assert labels["x"] == pytest.approx(box.bounding_box()["x"], abs=1)
    assert labels["width"] == pytest.approx(scale * max(ends), abs=15)

    box = page.locator('.scroll:has([data-file="effects_age.csv"])')
    assert box.locator("th").all_inner_texts()[:2] == ["Group", "Measure"]
    box.evaluate("(box) => box.scrollTo(1000, 0)")
    measure = box.locator("td:nth-child(2)").first
    assert measure.inner_text() in set(report(clinic, "effects_age")["label"])
    assert measure.bounding_box()["x"] == pytest.approx(box.bounding_box()["x"], abs=2)


def test_nothing_that_is_pinned_hides_the_focus(clinic, visit):
    page = visit(clinic)
    page.set_viewport_size(PHONE)
    page.locator("#each-night .unfold").first.click()
    page.locator(f"{NIGHTS} a").last.focus()
    stops = page.locator(f"{NIGHTS} :is(a, [role=button])").count() - 1
    for key in ["Shift+Tab"] * stops + ["Tab"] * 20:
        page.keyboard.press(key)
        assert page.evaluate(IS_FOCUS_IN_SIGHT), page.evaluate("document.activeElement.textContent")

    page.set_viewport_size({"width": 1280, "height": 200})
    page.locator("nav a").last.focus()
    assert page.evaluate(IS_FOCUS_IN_SIGHT)
