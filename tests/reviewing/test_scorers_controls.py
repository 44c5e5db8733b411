"""What a scorer expects of the page: the keys, the channels, the ruler, the blind mode and a memory."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from builders import table, wait_until, write_microvolts
from playwright.sync_api import expect
from review_page import drag, press, wait_for_epoch, wait_for_paper

import sleepbatch

pytestmark = pytest.mark.page(drawn=False)


def stages(store):
    return pd.read_csv(store / "hypnograms/anna.csv")["stage"].tolist()


def traces(page):
    wait_for_paper(page)
    return page.evaluate("page.paper.signals.traces.map(({ name, band }) => [name, band])")


def test_n_skips_no_uncertain_epoch_and_no_key_overwrites_the_last(visit, staged):
    page = visit(staged, "#night=anna&epoch=0")
    wait_for_epoch(page, 0)
    uncertain = page.evaluate("page.uncertain.map(({ start }) => start)")
    target = next(epoch for epoch in uncertain if epoch)
    page.fill("#epoch", str(target - 1))
    press(page, "Enter", "u", "n")
    assert page.input_value("#epoch") == str(target) and "next to review" in page.inner_text("#notice")
    for _ in set(uncertain) - {target - 1}:
        press(page, "u", "n")
    expect(page.locator("#notice")).to_have_text("No epoch is left to review.")
    assert {at for at, stage in enumerate(stages(staged)) if stage == "UNSCORED"} == {*uncertain, target - 1}

    press(page, "End", "r", "3", "2")
    assert stages(staged)[-1] == "R" and "changed nothing" in page.inner_text("#notice")
    press(page, "End", "1")
    assert stages(staged)[-1] == "N1"


def test_enter_and_escape_give_the_keys_back(visit, staged):
    page = visit(staged, "#night=anna&epoch=5")
    wait_for_epoch(page, 5)
    page.fill("#epoch", "20")
    press(page, "Escape", "ArrowRight")
    wait_for_epoch(page, 6)
    for epoch, (box, key) in enumerate([("#epoch", "Enter"), ("#gain", "Escape"), ("#window", "Enter")], 7):
        page.focus(box)
        press(page, key, "ArrowRight")
        wait_for_epoch(page, epoch)


def test_blind_mode_gives_nothing_of_the_model_away(visit, staged):
    page, predicted = visit(staged, "#night=anna&epoch=12"), stages(staged)
    wait_for_epoch(page, 12)
    assert page.evaluate("page.places.length") > 0
    press(page, "c")
    page.check("#night .blind")
    wait_for_paper(page)
    telling = re.compile("predicted|uncertain|Verdict|Probabilities|spindle|\\d changed|Events")
    assert not telling.search(page.inner_text("#night")) and page.inner_text("#stage") == "?"
    assert page.evaluate("page.places.length") == 0 and page.get_attribute("path.stages", "d") == ""
    # Agreeing with the model looks just like differing from it.
    press(page, predicted[12][-1].lower(), "u", "n", "n", "e", "c")
    wait_for_epoch(page, 15)
    assert page.inner_text("#progress") == "2 of 40 epochs set" and page.is_checked("#checked")
    page.keyboard.press("l")
    expect(page.locator("#list tbody tr").first.locator("td")).to_have_text(
        ["anna", "", "", "", "", "0", "yes", "", ""]
    )


def test_channels_are_derived_filtered_and_remembered_on_another_port(
    visit, staged, client, tmp_path, choices_file
):
    page = visit(staged, "#night=anna&epoch=12")
    wait_for_epoch(page, 12)
    page.click("#channels summary")
    page.select_option("#first", "EEG C4-M1")
    page.click("#derive button")
    page.get_by_label("Low-pass of EEG C4-M1", exact=True).select_option("15")
    page.get_by_label("Gain of EEG C4-M1", exact=True).select_option("2")
    press(page, "Escape", "o")
    chosen = traces(page)
    assert chosen[:2] == [["EEG C4-M1", [0.3, 15]], ["EEG C4-M1 minus EEG C3-M2", [0.3, 35]]]
    wait_until(lambda: choices_file.exists() and json.loads(choices_file.read_text())["isFolded"])
    assert "anna" not in choices_file.read_text()

    wait_for_epoch(visit(staged, "#night=anna&epoch=13"), 13)
    assert traces(page) == chosen and page.locator("#overview").is_hidden()
    own, derived = page.evaluate("page.paper.scales")[:2]
    assert derived == pytest.approx(2 * own)

    write_microvolts(tmp_path / "in/a.edf", {"Fz": np.random.default_rng(0).normal(0, 20, 9000)})
    sleepbatch.convert(tmp_path / "in", tmp_path / "out", client=client)
    wait_for_epoch(visit(tmp_path / "out", "#night=a"), 0)
    assert traces(page) == [["Fz", [0.3, 35]]]


def test_spindles_are_stepped_through_in_a_short_window_and_measured(visit, staged):
    spindles = table(staged, "detections").query("recording == 'anna' and type == 'spindle'")
    second = spindles.query("channel == 'EEG C4-M1'").sort_values("onset_s").iloc[1]
    page = visit(staged, "#night=anna&epoch=0")
    wait_for_epoch(page, 0)
    page.click("#channels summary")
    page.get_by_role("button", name="Spindles").click()
    press(page, "Escape")
    for number, key in [(1, "e"), (2, "e"), (3, "e"), (2, "Shift+E")]:
        press(page, key)
        expect(page.locator("#event")).to_contain_text(re.compile(f"^{number} of"))
    assert f"{second['frequency_hz']:.1f} Hz, {second['duration_s']:.1f} s" in page.inner_text("#event")
    assert ["EEG C4-M1, sigma", [11, 16]] in traces(page) and page.input_value("#window") == "10"
    press(page, "x")
    assert "cannot be edited" in page.inner_text("#notice")

    # A row of the EEG stands for 150 µV.
    drag(page, second["onset_s"], second["onset_s"] + 0.5, page.evaluate("page.paper.row") / 2)
    seconds, hertz, microvolts = map(float, re.findall(r"[\d.]+", page.inner_text("#ruler"))[:3])
    assert (seconds, hertz, microvolts) == pytest.approx((0.5, 2, 75), rel=0.04)
    press(page, "ArrowRight")
    wait_for_paper(page)
    assert page.evaluate("page.paper.start") == pytest.approx(second["onset_s"] + 5, abs=1.5)
