"""After any series of edits, a store equals a fresh one. EDIT_SEEDS=40 runs more series."""

import os
import random
import shutil
from contextlib import suppress

import pytest
import tiny

import sleepbatch

pytestmark = pytest.mark.page(drawn=False)

PLUGIN = """
import numpy as np
from sklearn.linear_model import LogisticRegression

def level(windows, rate):
    return np.abs(np.diff(windows, axis=1)).mean(axis=1) ** {number}

def swings(night, power=1):
    onsets = night.hypnogram.query("stage == 'N2'")["onset_s"]
    size = night.channels["EEG C3-M2"].samples.std() ** power * {number}
    return {{"swing": size}}, onsets.to_frame()

def linear():
    return LogisticRegression(C={number})
"""
JOB = """
plugins = ["mine.py"]
[[features]]
channels = ["eeg"]
compute = ["mine:level", "alpha", "theta", "std"]
[experiment]
model = "mine:linear"
context = "none"
companion = "none"
passes = 1
folds = 2
"""
ALL_ANALYSES = ["spindles", "slow_waves", "spectra", "oximetry", "mine:swings"]
SETTINGS = {
    "channels.eeg": ["C3-M2", "C4-M1"],
    "measure.analyses": [ALL_ANALYSES, ["spindles", "mine:swings"], ["oximetry"], []],
    "measure.export": [True, False],
    "measure.spindles.threshold": [2, 2.5],
    "measure.slow_waves.trough_uv": [[40, 200], [65, 200]],
    "measure.oximetry.min_depth": [2, 3],
    "measure.stages": [["N2"], ["N2", "N3"]],
    "report.title": ["One", "Two"],
    "report.keep.age.max": [55, 99],
    "source.include": ["[a-e]", "[a-z]"],
}
SETTINGS_OF_RUN = {
    "experiment.classes": ["aasm", "three"],
    "seed": [0, 1],
    "ranking": ["quantile", "mdl"],
}
NAMES = ["anna", "bert", "cleo", "dirk", "emma", "finn", "gina"]
EDITS = ["setting", "ages", "scoring", "signal", "plugin", "correction", "add", "remove", "interrupt"]


class Study:
    """A source, its store, and the edits that people make to them."""

    def __init__(self, folder, client, command, seed):
        self.folder, self.client, self.command, self.random = folder, client, command, random.Random(seed)
        self.source, self.store = tiny.write_cohort(folder / "source"), folder / "store"
        self.corrected = set()
        (folder / "job.toml").write_text(JOB)
        self.plugin()
        self.settings = tiny.LOW_LIMITS | {"measure.analyses": ALL_ANALYSES}
        if command == "predict":
            self.train()
            self.settings["plugins"] = [str(folder / "mine.py")]
        self.call(self.store, self.settings, is_new=True)
        self.changed = {}

    def train(self):
        job, out = self.folder / "job.toml", self.folder / "trained"
        sleepbatch.run(self.source, out, job=job, until="train", client=self.client)

    def call(self, store, settings, is_new=False):
        options = {"settings": settings, "client": self.client}
        if self.command == "predict":
            return sleepbatch.predict(self.source, self.folder / "trained/model", store, **options)
        return sleepbatch.run(self.source, store, job=self.folder / "job.toml" if is_new else None, **options)

    def nights(self):
        return sorted(path.stem for path in self.source.glob("*.edf"))

    def setting(self):
        choices = SETTINGS | (SETTINGS_OF_RUN if self.command == "run" else {})
        for key in self.random.sample(sorted(choices), 3):
            self.changed[key] = self.settings[key] = self.random.choice(choices[key])

    def ages(self):
        rows = [f"{name},{self.random.randint(20, 70 if name > 'c' else 50)}" for name in self.nights()]
        (self.source / "subjects.csv").write_text("\n".join(["subject,age", *rows, ""]))

    def scoring(self):
        path, stages = self.source / f"{self.random.choice(self.nights()[2:])}.csv", list(tiny.STAGES)
        for epoch in self.random.sample(range(len(stages)), 5):
            stages[epoch] = self.random.choice(tiny.STAGES)
        if self.random.random() < 0.3:
            path.unlink(missing_ok=True)
        else:
            tiny.write_scoring(path, stages)

    def signal(self):
        path = self.source / f"{self.random.choice(self.nights()[2:])}.edf"
        # A store refuses a correction of another signal, and a fresh one cannot know of it.
        if f"{path.stem}.csv" in self.corrected:
            return
        tiny.write_signal(path, self.random.getrandbits(30))
        if self.random.random() < 0.2:
            path.write_text("not a recording")

    def plugin(self):
        (self.folder / "mine.py").write_text(PLUGIN.format(number=round(self.random.uniform(0.8, 1.2), 3)))
        if self.store.exists() and self.command == "predict" and self.random.random() < 0.5:
            self.train()

    def correction(self):
        if files := sorted(self.store.glob("hypnograms/*.csv")):
            path = self.random.choice(files)
            tiny.correct(path, self.random.sample(range(len(tiny.STAGES)), 3))
            self.corrected.add(path.name)

    def add(self):
        if absent := [
            name for name in NAMES if name not in self.nights() and f"{name}.csv" not in self.corrected
        ]:
            tiny.write_night(self.source, self.random.choice(absent), self.random.getrandbits(30))

    def remove(self):
        if len(self.nights()) > 3:
            for path in self.source.glob(f"{self.random.choice(self.nights()[2:])}.*"):
                path.unlink()

    def interrupt(self):
        """Sometimes the edit is then taken back, so that old receipts fit again, but not their files."""
        before = dict(self.settings)
        getattr(self, self.random.choice(["setting", "setting", "signal", "plugin", "add", "remove"]))()
        with tiny.dying(self.store, after=self.random.randint(1, 40)), suppress(sleepbatch.SleepbatchError):
            self.call(self.store, self.changed)
        if self.random.random() < 0.5:
            self.settings |= before
            self.changed |= before

    def check(self):
        result, fresh = self.call(self.store, self.changed), self.folder / "fresh"
        self.changed = {}
        shutil.rmtree(fresh, ignore_errors=True)
        expected = self.call(fresh, self.settings, is_new=True)
        for name in self.corrected:
            shutil.copy(self.store / "hypnograms" / name, fresh / "hypnograms")
        if self.corrected:
            expected = self.call(fresh, {})
        assert (result.scores, list(result.failed)) == (expected.scores, list(expected.failed))
        assert tiny.differences(self.store, fresh) == []
        assert not self.call(self.store, {}).did_work


@pytest.mark.parametrize("seed", range(int(os.environ.get("EDIT_SEEDS", 1))))
@pytest.mark.parametrize("command", ["run", "predict"])
@pytest.mark.slow
def test_a_store_equals_a_fresh_one_after_each_edit(command, seed, client, tmp_path):
    study = Study(tmp_path, client, command, seed)
    edits = [*EDITS, *study.random.choices(EDITS, k=min(seed, 6))]
    study.random.shuffle(edits)
    for edit in edits:
        print(edit)
        getattr(study, edit)()
        print(study.changed)
        study.check()
