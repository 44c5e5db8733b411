"""Edits from the browser outlast old copies of the file, lost requests, reports and killed servers."""

import os
import random
import subprocess
from dataclasses import dataclass, field

import pandas as pd
import pytest
import tiny
from builders import command, read_signals, report, table, wait_until, write_files, write_microvolts

import sleepbatch
from sleepbatch.errors import StorageError
from sleepbatch.store.store import Store

pytestmark = pytest.mark.page(drawn=False)
STAGES = ["W", "N1", "N2", "N3", "R"]


def states(served):
    state = served.get("stages", night="anna")
    assert state["obstacle"] is None
    return state["epochs"], {int(epoch): stage for epoch, stage in state["conflicts"].items()}


def in_use(store):
    return sleepbatch.open_night(store, "anna").hypnogram["stage"].tolist()


@dataclass
class Page:
    seen: list
    unanswered: dict | None = None


@dataclass
class Spreadsheet:
    rows: pd.DataFrame
    edits: dict = field(default_factory=dict)
    """Its stages that differ from those with which it was opened."""
    missed: set = field(default_factory=set)
    """The epochs whose stage the browser has changed since then."""


class Study:
    """Two pages and a spreadsheet work on a few epochs, so that they often meet."""

    def __init__(self, seed, start, store, client, monkeypatch):
        self.random, self.start, self.store = random.Random(seed), start, store
        self.client, self.monkeypatch = client, monkeypatch
        self.served, self.file = start(store), store / "hypnograms/anna.csv"
        seen = states(self.served)[0]
        self.pages = [Page(seen), Page(seen)]
        self.stages, self.artifacts = {}, {}
        """What was last acknowledged for each epoch."""
        self.open_spreadsheet()

    def open_spreadsheet(self):
        rows = pd.read_csv(self.file, dtype=str, keep_default_na=False)
        self.sheet = Spreadsheet(rows)
        self.has_all_edits = rows["stage"].tolist() == [stage for stage, *_ in states(self.served)[0]]

    def _new_request(self, page):
        epoch = self.random.randrange(10)
        stage, is_artifact, is_checked = before = page.seen[epoch]
        if self.random.random() < 0.25:
            after = [stage, not is_artifact, is_checked]
        else:
            after = [self.random.choice([other for other in STAGES if other != stage]), is_artifact, True]
        return {"changes": [[epoch, before, after]], "request": f"{self.random.random()}"}

    def _send(self, page):
        page.unanswered = page.unanswered or self._new_request(page)
        (epoch, before, after), *_ = page.unanswered["changes"]
        content = self.file.read_bytes()
        answer = self.served.request("stages", page.unanswered, night="anna")
        if self.file.read_bytes() != content:
            # It is saved, whether or not the page hears of it.
            self.artifacts[epoch] = after[1]
            if before[0] != after[0]:
                self.stages[epoch] = after[0]
                self.sheet.missed.add(epoch)
        return answer

    def edit(self):
        page = self.random.choice(self.pages)
        status, text = self._send(page)
        assert status == 200, text
        page.seen, page.unanswered = states(self.served)[0], None

    def lose_request(self):
        page = self.random.choice(self.pages)
        page.unanswered = page.unanswered or self._new_request(page)

    def lose_answer(self):
        self._send(self.random.choice(self.pages))

    def kill_server(self):
        """It dies at the worst moment, between the file and the journal. The page then asks the next one."""

        def die(*_):
            raise StorageError("killed")

        page = self.random.choice(self.pages)
        with self.monkeypatch.context() as patch:
            patch.setattr(Store, "save", die)
            self._send(page)
        self.served = self.start(self.store)
        assert self._send(page)[0] == 200
        page.seen, page.unanswered = states(self.served)[0], None

    def save_spreadsheet(self):
        sheet, epoch = self.sheet, self.random.randrange(10)
        if self.has_all_edits and epoch not in sheet.edits and self.random.random() < 0.7:
            others = [stage for stage in STAGES if stage != sheet.rows["stage"][epoch]]
            sheet.rows.loc[epoch, "stage"] = sheet.edits[epoch] = self.random.choice(others)
            if epoch not in sheet.missed:
                self.stages[epoch] = sheet.edits[epoch]
            new = {epoch: sheet.edits[epoch]}
        else:
            new = {}
        sheet.rows.sample(frac=1, random_state=0).sort_index().to_csv(self.file, index=False, sep=",")
        epochs, _ = states(self.served)
        assert all(epochs[at][0] == stage for at, stage in new.items()), "The spreadsheet's edit is lost."

    def make_report(self):
        result = sleepbatch.report(self.store, client=self.client)
        epochs, conflicts = states(self.served)
        assert in_use(self.store) == [stage for stage, *_ in epochs]
        assert bool(conflicts) == ("edit_conflicts" in {warning.kind for warning in result.warnings})

    def check(self):
        epochs, conflicts = states(self.served)
        for epoch, stage in self.stages.items():
            assert stage in (epochs[epoch][0], conflicts.get(epoch)), f"The stage of epoch {epoch} is lost."
        assert {epoch: epochs[epoch][1] for epoch in self.artifacts} == self.artifacts


@pytest.mark.parametrize("seed", range(int(os.environ.get("SLEEPBATCH_SEEDS", "3"))))
@pytest.mark.slow
def test_every_acknowledged_edit_is_in_the_result_or_in_a_conflict(seed, review, staged, client, monkeypatch):
    study = Study(seed, review, staged, client, monkeypatch)
    weights = {
        study.edit: 10,
        study.lose_request: 2,
        study.lose_answer: 3,
        study.save_spreadsheet: 4,
        study.open_spreadsheet: 2,
        study.kill_server: 1,
        study.make_report: 1,
    }
    for action in [*study.random.choices(list(weights), list(weights.values()), k=70), study.make_report]:
        action()
        study.check()
    assert len(study.stages) > 5


@pytest.mark.parametrize("saved_as", ["the same bytes", "csv", "xlsx"])
def test_an_older_copy_erases_nothing(review, staged, client, saved_as):
    served, file = review(staged), staged / "hypnograms/anna.csv"
    content, old = file.read_bytes(), pd.read_csv(file)
    served.change("anna", {epoch: ["UNSCORED", epoch == 3, True] for epoch in range(5)})
    expected = ["UNSCORED"] * 5 + old["stage"].tolist()[5:]
    if saved_as == "the same bytes":
        file.write_bytes(content)
    else:
        old.loc[20, "stage"] = expected[20] = "R" if expected[20] != "R" else "W"
        file.unlink()
        getattr(old, "to_csv" if saved_as == "csv" else "to_excel")(
            file.with_suffix(f".{saved_as}"), index=False
        )
    result = sleepbatch.report(staged, client=client)
    assert "edits_restored" in {warning.kind for warning in result.warnings}
    assert in_use(staged) == expected == pd.read_csv(file)["stage"].tolist()
    assert report(staged, "nights")["review_artifacts"][0] == 1


def test_a_current_copy_may_take_an_edit_back_and_a_deleted_file_starts_afresh(review, staged, client):
    served, file, original = review(staged), staged / "hypnograms/anna.csv", in_use(staged)
    served.change("anna", {epoch: ["UNSCORED", False, True] for epoch in (1, 2)})
    rows = pd.read_csv(file)
    rows.loc[1, "stage"] = original[1]
    rows.to_csv(file, index=False)
    assert in_use(staged)[1:3] == [original[1], "UNSCORED"]
    file.unlink()
    for _ in range(2):
        sleepbatch.report(staged, client=client)
        assert in_use(staged) == original


def test_a_save_during_a_report_is_not_taken_for_a_second_edit(review, staged, client, monkeypatch):
    served = review(staged)
    served.change("anna", {1: ["UNSCORED", False, True]})
    # While a command runs, the server has no reason to read the store again.
    monkeypatch.setattr("sleepbatch.reviewing.session.ReviewedStore._current_view", lambda self: self._view)
    sleepbatch.report(staged, client=client)
    for epoch in (2, 3):
        served.change("anna", {epoch: ["UNSCORED", False, True]})
    assert in_use(staged)[1:4] == ["UNSCORED"] * 3


def test_a_checked_night_with_gaps_and_artefacts_is_trained_on(review, tiny_model, run, client, tmp_path):
    tiny.write_signal(tmp_path / "whole.edf", 0)
    eeg = read_signals(tmp_path / "whole.edf")["EEG C4-M1"]
    write_microvolts(tmp_path / "in/=a.edf", {"EEG C4-M1": eeg}, starts=[*range(600), *range(690, 1290)])
    write_files(tmp_path / "in", {"subjects.csv": "recording,group\n=a,=1+1\n"})
    store = tmp_path / "staged"
    sleepbatch.predict(tmp_path / "in", tiny_model, store, settings=tiny.LOW_LIMITS, client=client)
    served, (name,) = review(store), report(store, "nights")["recording"].str.removeprefix("'")
    seen = served.get("stages", night=name)["epochs"]
    served.change(name, {epoch: [state[0], epoch == 11, "night"] for epoch, state in enumerate(seen)})
    assert all(state[2] for state in served.get("stages", night=name)["epochs"])
    served.change(name, {21: ["W", False, True]})
    sleepbatch.report(store, client=client)
    (file,) = (store / "hypnograms").glob("*.csv")
    rows = pd.read_csv(file)
    assert len(rows) == 41 and rows["onset"].eq(30 * rows["epoch"]).all()
    cells = pd.read_csv(store / "corrected-nights.csv", dtype=str).iloc[0]
    assert cells["group"] == "'=1+1" and not cells.str.startswith("=").any()

    # An earlier release wrote such rows.
    pd.concat([rows, pd.DataFrame({"epoch": [20, 22], "stage": "UNSCORED"})]).to_csv(file, index=False)
    result = run(store / "corrected-nights.csv", tmp_path / "trained", model="none", **tiny.LOW_LIMITS)
    assert not result.failed and table(result.store, "recordings")["group"].tolist() == ["=1+1"]
    spans = sleepbatch.open_night(result.store, name).channels["EEG C4-M1"].clean_spans
    assert [any(start < time < end for start, end in spans) for time in (315, 345)] == [True, False]


def test_the_browser_gets_the_token_from_a_private_file(staged, tmp_path):
    browser = tmp_path / "browser"
    browser.write_text(f'#!/bin/sh\necho "$1" > {tmp_path}/argument\n')
    browser.chmod(0o700)
    options = {"stdout": subprocess.PIPE, "text": True, "env": os.environ | {"BROWSER": str(browser)}}
    with subprocess.Popen(command("review", staged), **options) as server:
        try:
            address = server.stdout.readline().split()[1]
            wait_until(lambda: (tmp_path / "argument").exists() and (tmp_path / "argument").read_text())
            argument = (tmp_path / "argument").read_text().strip()
            start = type(tmp_path)(argument.removeprefix("file://"))
            assert address.partition("token=")[2] not in argument and address in start.read_text()
            assert start.parent.stat().st_mode & 0o077 == 0
        finally:
            server.send_signal(2)
    assert not start.exists()
