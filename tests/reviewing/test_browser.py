"""The page of sleepbatch review, used by keyboard and mouse."""

import numpy as np
import pandas as pd
import pytest
from builders import channel, report, wait_until, write_edf
from playwright.sync_api import expect
from review_page import press, wait_for_epoch

import sleepbatch


def stages(store):
    return pd.read_csv(store / "hypnograms/anna.csv")["stage"].tolist()


def test_from_predict_through_review_by_keyboard_to_the_report(visit, staged, client):
    predicted = pd.read_csv(staged / "hypnograms/anna.csv")
    listed = report(staged, "review").query("recording == 'anna'").sort_values("epoch")
    assert (
        list(listed["clock"]) == list(predicted["clock"][listed["epoch"]])
        and predicted["clock"][3] == "23:01:30"
    )
    page = visit(staged)
    expect(page.locator("#list tr", has_text="anna")).to_contain_text("0 of 4")
    page.get_by_role("link", name="anna").press("Enter")
    wait_for_epoch(page, 0)
    expected = predicted["stage"].copy()
    for epoch in [*listed["epoch"][listed["epoch"] > 0], *listed["epoch"][listed["epoch"] == 0]]:
        press(page, "n")
        wait_for_epoch(page, epoch)
        assert page.inner_text("#clock").startswith(predicted["clock"][epoch])
        press(page, "u", "ArrowLeft")
        expected[epoch] = "UNSCORED"
    press(page, "Home", "r", "1", "3", "z", "a")
    expected[[0, 1]] = "R", "N1"
    wait_for_epoch(page, 2)
    page.wait_for_url("**#night=anna&epoch=2")
    page.reload()
    wait_for_epoch(page, 2)
    assert "4 of 4 uncertain epochs done" in page.inner_text(
        "#progress"
    ) and "sleepbatch report" in page.inner_text("footer")
    page.keyboard.press("l")
    page.get_by_role("link", name="bert #é").click()
    expect(page.locator("canvas")).to_have_attribute("data-night", "bert #é")
    press(page, "c")
    page.go_back()
    expect(page.locator("#list h1")).to_contain_text("1 of 2 nights checked")

    sleepbatch.report(staged, client=client)
    nights = report(staged, "nights").set_index("recording")
    assert list(sleepbatch.open_night(staged, "anna").hypnogram["stage"]) == list(expected)
    assert list(nights["changed_epochs"]) == [(expected != predicted["stage"]).sum(), 0]
    assert nights.loc["anna", "rem_min"] == (expected == "R").sum() / 2 and list(
        nights["review_artifacts"]
    ) == [1, 0]
    assert list(nights["stages_from"]) == ["corrected"] * 2 and not (staged / "report/review.csv").exists()
    assert "A person checked the whole of 1 night" in (staged / "report/index.html").read_text()


def test_a_pulse_is_drawn_at_its_time_and_size_after_a_gap(visit, client, tmp_path):
    starts, values = [*range(60), *range(150, 240)], np.zeros(150 * 100)
    values[100 * (60 + 42) : 100 * (60 + 43)] = -375  # 12 s into epoch 6.
    eeg = channel("C4-M1", physical=("-3000", "3000"), digital=(-30000, 30000), samples=values)
    write_edf(tmp_path / "in/a.edf", [eeg], 150, starts=starts)
    sleepbatch.convert(tmp_path / "in", tmp_path / "out", client=client)
    page = visit(tmp_path / "out", "#night=a")
    wait_for_epoch(page, 0)
    page.select_option("#filters", "none")
    box = page.locator("#overview").bounding_box()
    page.mouse.click(box["x"] + 68 + (box["width"] - 86) * 6.5 / 8, box["y"] + 30)
    wait_for_epoch(page, 6)
    assert page.inner_text("#clock") == "23:03:00 to 23:03:30"
    width, height, pixels = page.evaluate(
        """() => { const canvas = document.querySelector("canvas"), { width, height } = canvas;
        const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
        const isInk = (at) => at % 4 == 0 && data[at] < 60 && data[at + 3] > 90;
        return [width, height, [...data.keys()].filter(isInk)]; }"""
    )
    y, x = np.divmod(np.array(pixels) // 4, width)
    middle, is_trace = 78 + (height - 78) / 2, (x > 160) & (x < width - 10) & (y > 80)
    raised = is_trace & (y < middle - 5)
    assert (np.array([x[raised].min(), x[raised].max()]) - 150) / (width - 152) * 30 == pytest.approx(
        [12, 13], abs=0.06
    )
    # A single row has one pixel for each µV, and negative is up.
    assert middle - y[raised].min() == pytest.approx(37.5, abs=1.5)


def test_a_second_tab_is_told_and_overwrites_nothing(visit, staged):
    first = visit(staged, "#night=anna&epoch=5")
    second = first.context.new_page()
    second.goto(first.url)
    for page in (first, second):
        wait_for_epoch(page, 5)
    press(second, "r")
    for key in "312":
        first.keyboard.press(key)
    expect(first.locator("#problem")).to_contain_text("Not saved in anna: epoch 5")
    expect(first.locator("#saved")).to_have_text("Not saved")
    wait_for_epoch(first, 8)
    wait_until(lambda: stages(staged)[5:8] == ["R", "N1", "N2"])
    first.keyboard.press("n")
    wait_for_epoch(first, 5)
    assert first.inner_text("#stage") == "R"
    press(first, "3")
    assert stages(staged)[5] == "N3"


@pytest.mark.parametrize("loses", ["request", "answer"])
def test_a_failed_save_moves_nothing_and_is_repeated(visit, staged, loses):
    page, keys, is_down = visit(staged, "#night=anna&epoch=5"), "wr1wr1", [True]

    def fail(route):
        if route.request.method == "GET" or not is_down[0]:
            return route.continue_()
        if loses == "answer":
            route.fetch()
        return route.abort()

    wait_for_epoch(page, 5)
    page.route("**/stages?*", fail)
    for key in keys:
        page.keyboard.press(key)
        expect(page.locator("#saved")).to_have_text("Not saved")
    wait_for_epoch(page, 11)
    is_down[0] = False
    press(page, "3")
    assert stages(staged)[5:12] == ["W", "R", "N1", "W", "R", "N1", "N3"]
    assert page.locator("#problem").is_hidden() and all("ERR_FAILED" in text for text in page.problems)
    page.problems.clear()


def test_no_key_scores_an_epoch_whose_signal_is_not_shown(visit, staged):
    page, before = visit(staged, "#night=anna&epoch=5"), stages(staged)
    wait_for_epoch(page, 5)
    page.route("**/signals?*", lambda route: route.abort())
    page.keyboard.press("End")
    expect(page.locator("#problem")).to_contain_text("cannot be shown")
    page.keyboard.press("u")
    page.unroute("**/signals?*")
    wait_for_epoch(page, len(before) - 1)
    assert stages(staged) == before
    page.problems.clear()


def test_a_file_that_is_not_understood_is_never_called_saved(visit, staged):
    (staged / "hypnograms/anna.csv").write_text("epoch,stage\n0,dozing\n")
    page = visit(staged, "#night=anna&epoch=5")
    wait_for_epoch(page, 5)
    page.keyboard.press("r")
    expect(page.locator("#saved")).to_have_text("Cannot save")
    assert "line 2" in page.inner_text("#problem") and page.input_value("#epoch") == "5"


def test_checking_a_night_twice_keeps_the_epochs_that_were_confirmed(visit, staged):
    page = visit(staged, "#night=anna&epoch=5")
    wait_for_epoch(page, 5)
    press(page, "r", "r", "c")
    assert pd.read_csv(staged / "hypnograms/anna.csv")["is_checked"].eq("yes").all()
    page.reload()
    expect(page.locator("#checked")).to_be_checked()
    press(page, "c")
    assert pd.read_csv(staged / "hypnograms/anna.csv")["is_checked"].dropna().index.tolist() == [5, 6]


def test_both_sides_of_a_conflict_are_shown_until_one_is_chosen(visit, staged):
    page, old = visit(staged, "#night=anna&epoch=5"), pd.read_csv(staged / "hypnograms/anna.csv")
    wait_for_epoch(page, 5)
    press(page, "u")
    old.loc[5, "stage"] = chosen = "R" if old["stage"][5] != "R" else "W"
    old.to_csv(staged / "hypnograms/anna.csv", index=False)
    page.reload()
    expect(page.locator("#saved")).to_have_text("Saved, with conflicts")
    assert f"5: UNSCORED here, {chosen} there" in page.inner_text("#problem")
    press(page, "n", chosen.lower())
    assert stages(staged)[5] == chosen and page.locator("#problem").is_hidden()
