"""A detector's apneas are checked on the page, and the index follows."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from builders import report, table, wait_until
from playwright.sync_api import expect
from review_page import drag, press, wait_for_epoch

import sleepbatch
from sleepbatch.commands.demo_breathing import write_home_tests

pytestmark = [pytest.mark.slow, pytest.mark.page(drawn=False)]
QUICK = {"folds": 2, "companion": "none", "params.num_iterations": 25, "max_rows": 8000}
HOURS = 1.5


@pytest.fixture(scope="module")
def _detected(client, tmp_path_factory):
    """One night that is all sleep, and whose breathing only the detector has scored."""
    folder = tmp_path_factory.mktemp("apneas")
    write_home_tests(folder / "in", scored=4, unscored=1, hours=HOURS)
    (folder / "new").mkdir()
    max((folder / "in").glob("*.edf")).rename(folder / "new/a.edf")
    (folder / "new/a.csv").write_text(f"onset,duration,stage\n0,{3600 * HOURS:g},N2\n")
    sleepbatch.run(folder / "in", folder / "trained", job="apnea", settings=QUICK, client=client)
    settings = {"model": "none", "measure.detectors": str(folder / "trained/model")}
    sleepbatch.run(folder / "new", folder / "store", settings=settings, client=client)
    return folder / "store"


@pytest.fixture
def detected(_detected, tmp_path):
    return Path(shutil.copytree(_detected, tmp_path / "store"))


@pytest.fixture
def page(visit, detected):
    page = visit(detected, "#night=a&epoch=0")
    wait_for_epoch(page, 0)
    return page


def saved_events(page):
    """As the server reads them from the file."""
    return pd.DataFrame(page.evaluate("ask('events', [['night', 'a']])")["events"])


def expect_ahi(page, count):
    expect(page.locator("#index")).to_have_text(f"AHI {count / HOURS:.1f}/h")


def test_from_detected_apneas_by_keyboard_to_an_ahi_that_follows(page, detected, client):
    found = table(detected, "detections").query("type.str.contains('pnea')").sort_values("onset_s")
    count, before = len(found), report(detected, "nights").iloc[0]
    assert count > 5 and before["ahi"] == pytest.approx(count / HOURS, abs=0.01)
    assert before["events_from"] == "model" and page.locator("path.spo2").count() == 1
    expect_ahi(page, count)
    press(page, "e", "y", "x", "x", "x")
    expect_ahi(page, count - 3)
    press(page, "z")
    expect_ahi(page, count - 2)
    press(page, "s", "s", "Shift+G", "t")
    press(page, "End", "ArrowLeft", "i", "g", "g")
    expect_ahi(page, count - 1)

    events = saved_events(page)
    assert list(events["status"][:5]) == ["accepted", "rejected", "rejected", "accepted", "unchecked"]
    assert events["onset"][3] == found["onset_s"].iloc[3] - 2 and events["type"][3] != found["type"].iloc[3]
    assert events["duration"][3] == found["duration_s"].iloc[3] + 7
    assert events.query("origin == 'added'")[["duration", "type"]].values.tolist() == [
        [12, events["type"][3]]
    ]

    # The last key comes after the last event, and must not reject that.
    press(page, "Home", "e", *"y" * (count - 3))
    expect(page.locator("#notice")).to_contain_text("No event of this kind is left")
    press(page, "x", "v")
    expect(page.locator("#event-progress")).to_have_text("0 to check, 2 rejected")
    page.reload()
    expect_ahi(page, count - 1)
    assert page.is_checked("#searched")
    page.keyboard.press("l")
    expect(page.locator("#list tbody")).to_contain_text(f"{count + 1}; searched for breathing")
    sleepbatch.report(detected, client=client)
    after = report(detected, "nights").iloc[0]
    assert after["events_from"] == "corrected"
    assert after["ahi"] == pytest.approx((count - 1) / HOURS, abs=0.01)


def test_the_mouse_chooses_moves_and_adds_an_event(page):
    first = saved_events(page).iloc[0]
    start, end = first["onset"], first["onset"] + first["duration"]
    page.get_by_label("Next event").click()
    press(page, "Escape")
    drag(page, start + 5, start + 5)
    expect(page.locator("#event")).to_contain_text("1 of")
    drag(page, end, end + 6)
    page.select_option("#type", "mixed_apnea")
    drag(page, start + 3, start + 20)
    page.get_by_role("button", name="insert").click()
    assert "here already" in page.inner_text("#notice")
    drag(page, start - 16, start - 4)
    press(page, "i")
    added, moved = saved_events(page).iloc[:2].to_dict("records")
    assert (added["onset"], added["duration"]) == pytest.approx((start - 16, 12), abs=0.5)
    assert (
        moved["duration"] == pytest.approx(first["duration"] + 6, abs=0.5) and moved["type"] == "mixed_apnea"
    )
    press(page, "z")
    assert "added" not in set(saved_events(page)["origin"])


def test_a_new_stage_outdates_a_detectors_index_and_one_key_undoes_both(page):
    count = len(saved_events(page))
    press(page, "e", "x", "Home", "w")
    expect(page.locator("#index")).to_have_text("AHI: none")
    assert "sleepbatch" in page.inner_text("#why")
    press(page, "z", "z")
    expect_ahi(page, count)
    assert page.inner_text("#progress") == "0 changed" and set(saved_events(page)["status"]) == {"unchecked"}


def test_an_event_that_another_tab_has_changed_is_not_overwritten(page):
    other = page.context.new_page()
    other.goto(page.url)
    wait_for_epoch(other, 0)
    press(other, "e", "x")
    for key in "eyy":
        page.keyboard.press(key)
    expect(page.locator("#problem")).to_contain_text("Another tab")
    wait_until(lambda: list(saved_events(page)["status"][:2]) == ["rejected", "accepted"])
    press(page, "e", "y")
    assert saved_events(page)["status"][0] == "accepted"


def test_a_save_whose_answer_is_lost_is_repeated_also_after_leaving_the_night(page):
    count, is_down = len(saved_events(page)), [True]

    def fail(route):
        if route.request.method == "GET" or not is_down[0]:
            return route.continue_()
        route.fetch()
        return route.abort()

    page.route("**/events?*", fail)
    for key in ["End", "i", "Home", "e", "x", "y", "l"]:
        page.keyboard.press(key)
    expect(page.locator("#list")).to_be_visible()
    expect(page.locator("#problem")).to_contain_text("Not saved yet in a: the hypopnea at")
    is_down[0] = False
    expect(page.locator("#problem")).to_be_hidden()
    events = saved_events(page)
    assert len(events) == count + 1 and list(events["status"][:2]) == ["rejected", "accepted"]
    page.problems.clear()
