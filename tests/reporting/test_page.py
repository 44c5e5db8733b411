import csv
import io
import re
import shutil
from pathlib import Path

import pytest
from builders import read_signals, report, write_microvolts
from pypdf import PdfReader

import sleepbatch

MARKUP, FORMULA = "<script>alert(1)</script>", "=1+1"
OWN_PICTURE = re.compile("data:|file:.*/report/nights/")


@pytest.fixture
def visit(browser_page):
    browser_page.allowed = OWN_PICTURE

    def open_page(store, address=""):
        browser_page.goto((Path(store) / "report/index.html").as_uri() + address)
        return browser_page

    return open_page


def test_the_page_sorts_shows_a_night_and_saves_a_figure(store, visit):
    page = visit(store)
    assert "synthetic" in page.inner_text("#findings").lower()
    assert "Failures" not in page.inner_text("nav") and not (store / "report/warnings.csv").exists()
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("[...document.querySelectorAll('nav a')].every(a => document.querySelector(a.hash))")
    nights = page.locator('[data-file="nights.csv"]')
    for ascending in (True, False):
        nights.get_by_role("button", name="Total sleep").click()
        expected = report(store, "nights").sort_values("tst_min", ascending=ascending)["recording"].tolist()
        assert nights.locator("td:first-child").all_inner_texts() == expected
    before = page.get_attribute("#viewer path", "d")
    nights.get_by_text("demo03_night1").click()
    assert page.get_attribute("#viewer path", "d") != before and "demo03_night1" in page.inner_text(
        "#viewer .caption"
    )
    with page.expect_download() as saving:
        page.locator("a.save").first.click()
    assert (
        Path(saving.value.path()).read_bytes()
        == (store / "report/figures" / saving.value.suggested_filename).read_bytes()
    )
    for name in page.eval_on_selector_all("table", "tables => tables.map(table => table.dataset.file)"):
        assert (store / "report" / name).exists()
    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_the_same_results_give_the_same_figures(store, tmp_path):
    again = shutil.copytree(store, tmp_path / "store")
    sleepbatch.report(again, settings={"title": "Again"})
    first, second = (
        {path.name: path.read_bytes() for path in own.glob("report/figures/*")} for own in (store, again)
    )
    assert len(first) > 20 and first == second


def test_markup_and_formulas_stay_text(run, visit, tmp_path):
    with open(tmp_path / "manifest.csv", "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["recording", "subject", "scoring", "arm"])
        for index, name in enumerate([MARKUP, FORMULA, "@a", "$\\frac{$", "{x}", "-2+3"]):
            (tmp_path / f"{index}.csv").write_text(
                f"onset,duration,stage\n0,30,W\n30,{300 + 30 * index**2},N2\n"
            )
            writer.writerow([name, name, f"{index}.csv", [MARKUP, FORMULA][index % 2]])
    result = run(tmp_path / "manifest.csv", tmp_path / "store", group_by="arm", title=MARKUP)
    page = visit(result.store)
    assert page.inner_text("h1") == MARKUP and MARKUP in page.locator("#viewer option").all_inner_texts()
    assert f"{FORMULA} minus {MARKUP}" in page.inner_text("#sleep-by-arm")
    cells = {
        cell
        for path in (tmp_path / "store/report").glob("*.csv")
        for row in csv.reader(path.read_text().splitlines())
        for cell in row
    }
    assert {MARKUP, "'=1+1", "'@a", "'-2+3"} <= cells and not any(
        cell.startswith(("=", "@")) for cell in cells
    )


@pytest.mark.parametrize("extra_minutes", [0, 60])
@pytest.mark.slow
def test_findings_follow_the_evidence_under_the_users_heading(run, visit, tmp_path, extra_minutes):
    lines = ["subject,Study arm (ITT),群"]
    (tmp_path / "in").mkdir()
    for number in range(24):
        epochs = 600 + 7 * (number // 2) + 2 * extra_minutes * (number % 2)
        (tmp_path / f"in/p{number}.txt").write_text("W\n" * 9 + "N2\n" * epochs + "W\n")
        lines.append(f"p{number},{'ab'[number % 2]},{'甲乙'[number // 2 % 2]}")
    (tmp_path / "in/subjects.csv").write_text("\n".join(lines))
    store = run(tmp_path / "in", tmp_path / "store", group_by=["Study arm (ITT)", "群"], pdf=True).store
    page = visit(store)
    findings = page.inner_text("#findings")
    if extra_minutes:
        assert "by Study arm (ITT): +60.0 min, b minus a" in findings and "No effect of 群 stands" in findings
    else:
        assert "No effect of Study arm (ITT) or 群 stands out" in findings and "minus" not in findings
    methods = page.inner_text("#methods")
    assert "Welch's t statistic" in methods and "mixed model" not in methods

    rows = page.locator('[data-file="nights.csv"] tbody tr:visible')
    assert rows.count() == 15
    page.locator("#each-night").get_by_role("button", name="Show all 24 rows").click()
    assert rows.count() == 24
    assert (tmp_path / "store/report/figures/forest-study-arm-itt.pdf").read_bytes().startswith(b"%PDF")
    assert "There is no PDF" in page.inner_text("#sleep-by")


@pytest.mark.parametrize(
    ("nights", "finding"),
    [
        ({"a": "W N2 N2 R W"}, "1 recording of 1 subject"),
        ({"a_night1": "W N2 R", "a_night2": "W W N2"}, "2 recordings of 1 subject"),
        ({"a": "W W W"}, "1 recording of 1 subject"),
        ({"a": "W W W", "b": "W N2 R", "c": "N2 N2 N3"}, "3 recordings of 3 subjects"),
    ],
)
@pytest.mark.slow
def test_small_cohorts_give_a_sensible_page(run, visit, tmp_path, nights, finding):
    (tmp_path / "in").mkdir()
    for name, stages in nights.items():
        (tmp_path / f"in/{name}.txt").write_text(stages.replace(" ", "\n"))
    result = run(tmp_path / "in", tmp_path / "store")
    text = visit(result.store).inner_text("body")
    assert finding in text and not {"nan", "None", "inf", "(nan)"} & set(text.split())
    first = report(result.store, "nights").iloc[0]
    assert (first["tst_min"] == 0) == first[["sol_min", "waso_min", "rem_latency_min"]].isna().all()


def test_one_subject_with_signals_gets_a_model_and_a_reason_for_no_score(run, cohort, visit, tmp_path):
    result = run(cohort / "demo01_night1.edf", tmp_path)
    assert result.scores == [] and (tmp_path / "model/model.json").exists()
    assert "needs two scored subjects" in visit(tmp_path).inner_text("body")


@pytest.mark.parametrize("most_embedded", [20, 0])
def test_a_predicted_night_is_shown_on_one_axis_with_its_verdict(
    cohort, store, client, visit, tmp_path, monkeypatch, most_embedded
):
    monkeypatch.setattr("sleepbatch.pipeline.night_digests._MOST_NIGHTS_EMBEDDED", most_embedded)
    signals = read_signals(cohort / "demo01_night1.edf")
    write_microvolts(tmp_path / "in/good.edf", signals)
    signals["EEG C4-M1"][3000 * 40 : 3000 * 120] = 0
    write_microvolts(tmp_path / "in/lost #é%20.edf", signals)
    sleepbatch.predict(tmp_path / "in", store, tmp_path / "out", client=client)
    page = visit(tmp_path / "out")
    page.set_viewport_size({"width": 380, "height": 700})
    assert len(list((tmp_path / "out/report").glob("nights/*.png"))) == (0 if most_embedded else 6)

    verdicts = page.locator('[data-file="verdicts.csv"]')
    assert (
        verdicts.bounding_box()["width"] < 380
        and page.evaluate("document.documentElement.scrollWidth") <= 380
    )
    verdicts.locator("td").first.click()
    assert "Verdict: unreliable. Lost signal" in page.inner_text("#viewer .verdict")
    page.check("#whole")
    epochs = len(signals["EEG C4-M1"]) // 3000
    widths = page.evaluate(
        """Promise.all([...document.querySelectorAll("#viewer image")].map(async (own) => {
            const image = Object.assign(new Image(), { src: own.getAttribute("href") });
            return image.decode().then(() => image.naturalWidth);
        }))"""
    )
    assert widths == [epochs] * 4
    picture = page.locator("#viewer image").first.bounding_box()
    flat = page.locator("#viewer .mark", has_text="Epochs 40 to 119: flat").bounding_box()
    assert flat["x"] == pytest.approx(picture["x"] + picture["width"] * 40 / epochs, abs=1)
    listed = report(tmp_path / "out", "review").query("recording != 'good'").sort_values("epoch")
    assert page.locator("#viewer li").all_text_contents() == [
        f"Epoch {row.epoch}: {row.predicted}, or {row.runner_up}" for row in listed.itertuples()
    ]


@pytest.mark.slow
def test_the_methods_say_what_ran_and_nothing_else(run, visit, cohort, tmp_path):
    plain = visit(run(cohort, tmp_path / "store", synthetic=True).store).inner_text("#methods")
    for phrase in (
        "were synthetic",
        "gradient-boosted trees",
        "2-fold cross-validation",
        "relative theta power",
    ):
        assert phrase in plain
    for phrase in ("selected", "grid search", "two passes", "AHI", "mixed model", "logistic", "Percentiles"):
        assert phrase not in plain
    settings = {"top_features": 5, "split": "holdout", "experiment.features": "eeg_std,eeg_*eta,eeg_alpha*"}
    tuned = visit(run(cohort, tmp_path / "store", **settings).store).inner_text("#methods")
    assert "The 5 features with the highest information gain" in tuned and "random 30%" in tuned
    assert "cross-validation" not in tuned and "kurtosis" not in tuned and "EOG" not in tuned


def test_a_trial_its_model_and_its_norms_are_drawn(run, visit, tmp_path):
    lines = ["scoring,subject,arm,visit,age"]
    for number in range(84):
        person, is_later = divmod(number, 2)
        epochs = 600 + 5 * person + number % 7 + 80 * (is_later and person % 2)
        (tmp_path / f"n{number}.txt").write_text("W\n" * 9 + "N2\n" * epochs + "W\n")
        arm, when = ["sham", "active"][person % 2], ["pre", "post"][is_later]
        lines.append(f"n{number}.txt,p{person},{arm},{when},{20 + person}")
    (tmp_path / "manifest.csv").write_text("\n".join(lines))
    settings = {
        "group_by": "arm,visit",
        "models": "tst_min ~ arm * visit",
        "norms": "age",
        "outcomes": "tst_min",
    }
    page = visit(run(tmp_path / "manifest.csv", tmp_path / "store", **settings).store)
    findings = page.inner_text("#findings")
    assert re.search(r"\+40\.\d min, active minus sham, in the change from pre to post", findings)
    interaction = "the interaction of arm (active against sham) with visit (post against pre)"
    assert re.search(rf"difference for {re.escape(interaction)} was 40\.\d", findings)
    for anchor, figures in {"your-models": 1, "sleep-by-arm": 2, "percentiles-by-age": 1}.items():
        assert page.locator(f"#{anchor} figure").count() == figures
    assert "(r / 3)²" in page.inner_text("#methods")


@pytest.mark.slow
def test_further_channels_and_stages_have_their_own_family_and_stay_off_the_page(
    run, visit, cohort, tmp_path
):
    def by_age(**settings):
        return report(run(cohort, tmp_path / "store", model="none", **settings).store, "effects_age")

    one, several = by_age(), by_age(measure_stages="N2,R")
    main, further = (several[several["family"] == family] for family in ("main", "further"))
    assert main["q"].tolist() == pytest.approx(one.query("family == 'main'")["q"].tolist(), nan_ok=True)
    assert any(name.endswith("_n2") for name in further["statistic"])
    assert visit(tmp_path / "store").locator('[data-file="effects_age.csv"] tbody tr').count() == len(main)


@pytest.fixture(scope="module")
def trial(run, tmp_path_factory):
    """Sixty people on two visits. Every seventh night has a long unscored stretch."""
    folder, lines = tmp_path_factory.mktemp("my trial"), ["recording,scoring,subject,visit,age,start_time"]
    for number in range(120):
        stages = (
            ["W"] * 9
            + ["N2"] * (700 + (number * 37) % 120)
            + ["UNSCORED"] * 400 * (number % 7 == 0)
            + ["R"] * 20
        )
        (folder / f"{number}.txt").write_text("\n".join(stages))
        person, visit = number // 2, ["before", "after"][number % 2]
        lines.append(f"n{number:03},{number}.txt,p{person},{visit},{20 + person},22:50:00")
    (folder / "manifest.csv").write_text("\n".join(lines))
    return Path(run(folder, tmp_path_factory.mktemp("trial"), label_seconds=30).store)


def shown(page):
    """The night that the list names, which must be the one that is drawn."""
    name = page.input_value("#viewer select")
    assert page.locator("#viewer dd").first.inner_text() == name
    return name


def test_a_night_has_an_address_that_back_and_reload_follow(trial, visit):
    page = visit(trial, "#night=n077")
    assert shown(page) == "n077" and 0 <= page.locator("#viewer").bounding_box()["y"] + 1 < 100
    assert "visit\nafter" in page.inner_text("#viewer dl")
    assert page.locator("#viewer .time").all_text_contents()[:3] == ["23:00", "00:00", "01:00"]
    page.select_option("#viewer select", "n003")
    page.get_by_role("button", name="Next").click()
    assert shown(page) == "n004" and page.url.endswith("#night=n004")
    page.go_back()
    assert shown(page) == "n003"
    page.reload()
    assert shown(page) == "n003"
    page.goto("about:blank")
    page.go_back()
    assert shown(page) == "n003"
    assert "no night named nobody" in visit(trial, "#night=nobody").inner_text("#viewer output")


def test_nights_are_searched_flagged_and_opened_in_the_order_of_the_table(trial, visit):
    page, nights = visit(trial), report(trial, "nights")
    table = page.locator('[data-file="nights.csv"]')
    table.get_by_role("button", name="Total sleep").press("Enter")
    order = nights.sort_values("tst_min")["recording"].tolist()
    table.get_by_role("link", name=order[1]).press("Enter")
    page.get_by_role("button", name="Next").click()
    assert shown(page) == order[2]
    page.fill("#search", "AFTER n11")
    assert set(table.locator("tbody tr:visible a").all_inner_texts()) == {f"n11{digit}" for digit in "13579"}
    assert shown(page).startswith("n11") and page.inner_text("#viewer output") == "5 of 120 nights"
    page.fill("#search", "")
    page.check("#flagged")
    flagged = set(nights.dropna(subset="doubts")["recording"])
    assert len(flagged) > 10 and set(page.locator("#viewer option").all_inner_texts()) == flagged


def test_selecting_text_in_a_table_moves_nothing(trial, visit):
    page = visit(trial)
    cells = page.locator('[data-file="nights.csv"] tbody tr td:nth-child(2)')
    cells.nth(3).dblclick()
    before = page.evaluate("scrollY")
    first, second = (cells.nth(row).bounding_box() for row in (5, 7))
    page.mouse.move(first["x"] + 5, first["y"] + 10)
    page.mouse.down()
    page.mouse.move(second["x"] + 20, second["y"] + 10)
    page.mouse.up()
    page.wait_for_timeout(600)
    assert page.evaluate("scrollY") == before and shown(page) == "n000"
    cells.nth(9).click()
    page.wait_for_url("**#night=n009")


def test_every_printed_page_of_a_table_has_its_headings(trial, visit):
    pages = [page.extract_text() for page in PdfReader(io.BytesIO(visit(trial).pdf())).pages]
    with_rows = [text for text in pages if len(re.findall(r"n\d{3} +p\d+", text)) > 3]
    assert len(with_rows) > 1 and all("Recording" in text and "WASO" in text for text in with_rows)


def test_a_long_and_wide_table_keeps_its_headings_and_names_in_sight(trial, visit):
    page = visit(trial)
    page.set_viewport_size({"width": 380, "height": 700})
    page.locator("#each-night .unfold").first.click()
    box = page.locator('.scroll:has([data-file="nights.csv"])')
    assert "more" in box.get_attribute("class")
    box.evaluate("box => box.scrollTo(300, 900)")
    corner, frame = box.locator("th").first.bounding_box(), box.bounding_box()
    assert [corner["x"], corner["y"]] == pytest.approx([frame["x"], frame["y"]], abs=2)
    assert box.locator("tbody tr").nth(40).locator("td").first.bounding_box()["x"] == corner["x"]
    assert page.locator(".scroll:has([data-whole])").first.evaluate(
        "box => box.scrollWidth <= box.clientWidth"
    )


def test_the_page_names_its_data_and_its_date_and_links_only_to_what_exists(trial, visit):
    page = visit(trial)
    assert re.fullmatch(
        r"Data: my trial\d. This report was made on \d{4}-\d\d-\d\d.", page.inner_text("#origin")
    )
    assert "sleepbatch review STORE" in page.inner_text("#each-night")
    links = page.eval_on_selector_all("a", "links => links.map(link => link.getAttribute('href'))")
    assert [
        link
        for link in links
        if not link.startswith(("#", "data:")) and not (trial / "report" / link).exists()
    ] == []
