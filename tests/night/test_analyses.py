"""A new analysis is one class and one line of registration. It runs again only when its own inputs change."""

import logging
import shutil
from collections import Counter
from dataclasses import dataclass, fields, replace

import numpy as np
import pytest
import tiny
from builders import QUICK, channel, cli, read_signals, report, table, tal, write_edf, write_microvolts
from scipy import signal

import sleepbatch
from sleepbatch.analyses import registry
from sleepbatch.analyses.measurement import Measurement, minutes_of
from sleepbatch.job.loading import load_job
from sleepbatch.job.section import Section
from sleepbatch.job.settings import Channel
from sleepbatch.night.analysis import setting
from sleepbatch.night.channels import ChannelChoice, best_channel
from sleepbatch.sleep.statistics import Measure
from sleepbatch.store.epochs import EpochReader

pytestmark = pytest.mark.page(drawn=False)


class PeakRules(Section):
    factor: float = 1
    """What each peak is multiplied by."""


@dataclass(frozen=True)
class PeakAnalysis(Measurement):
    name = "peaks"

    rules: PeakRules = setting("measure.peaks", PeakRules)

    def measures(self):
        return [Measure("highest_peak", "Highest peak", "µV", "The largest sample in sleep.")]

    def methods(self, channels):
        return [f"Peaks were sought in {channels[0]}, and multiplied by {self.rules.factor:g}."]

    def choose(self, recording, montage):
        wanted = Channel(kind="eeg", prefer=["C4-M1"])
        return ChannelChoice({self.name: best_channel(montage, wanted)})

    def measure(self, night, signal, findings):
        peaks = np.concatenate([block.at(100)[block.inner].max(axis=1) for block in signal.blocks()])
        peaks = peaks[findings.stages.first_epoch : findings.stages.stop_epoch]
        for stage, epochs in findings.stages.with_sleep_and_whole().items():
            value = self.rules.factor * peaks[epochs].max()
            findings.add_value(signal.pick.name, stage, "highest_peak", value, "uV", minutes_of(epochs))


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(registry, "MEASUREMENTS", [*registry.MEASUREMENTS, PeakAnalysis])


@pytest.fixture
def source(tmp_path):
    return tiny.write_cohort(tmp_path / "source")


@pytest.fixture
def reads(monkeypatch):
    counts, read = Counter(), EpochReader.read

    def counting_read(self, label, epochs):
        counts[label] += 1
        return read(self, label, epochs)

    monkeypatch.setattr(EpochReader, "read", counting_read)
    return counts


def rewritten(store, action):
    """The analyses' files that `action` writes, without their partition."""
    folders = ("epochs", "features", "quality", "measures", "predictions", "hypnograms")
    before = tiny.written_at(store, *folders)
    action()
    after = tiny.written_at(store, *folders)
    return Counter(
        f"{path.partition('/')[0]}/{path.rpartition('/')[2]}"
        for path in after
        if after[path] != before.get(path)
    )


def modified_times(store, *tables):
    return {path: path.stat().st_mtime_ns for name in tables for path in (store / name).rglob("*.parquet")}


@pytest.mark.page(drawn=True)
def test_an_added_analysis_is_run_cached_and_shown(registered, source, client, tmp_path, monkeypatch, reads):
    store = tmp_path / "store"
    sleepbatch.run(source, store, settings=tiny.TINY | {"measure.peaks.factor": 2}, client=client)
    assert not reads, "A task does not decode the samples that it has just converted."
    in_sleep = read_signals(source / "anna.edf")["EEG C4-M1"][4 * 3000 : 37 * 3000]
    assert report(store, "nights")["highest_peak"][0] == pytest.approx(2 * in_sleep.max(), abs=1e-3)
    assert sleepbatch.status(store).analyses["peaks"] == sleepbatch.StepStatus(done=4)
    assert "Highest peak (µV)" in set(report(store, "table1")["characteristic"])
    page = (store / "report/index.html").read_text("utf-8")
    for text in (
        ">Peaks</h2>",
        "Peaks were sought in EEG C4-M1, and multiplied by 2.",
        "The largest sample in sleep.",
    ):
        assert text in page
    assert not sleepbatch.measure(store, client=client).did_work
    with pytest.raises(sleepbatch.UsageError, match=r'measure.peaks.facter: .*Did you mean "factor"'):
        sleepbatch.measure(store, settings={"measure.peaks.facter": 1}, client=client)

    monkeypatch.setattr(PeakAnalysis, "version", 2)
    assert "earlier version of sleepbatch measured 4" in " ".join(sleepbatch.status(store).notes)
    assert rewritten(store, lambda: sleepbatch.measure(store, client=client)) == {
        "measures/part-peaks.parquet": 4
    }
    assert reads == {"EEG C4-M1": 4}


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("measure.oximetry.min_depth", 2, ["oximetry"]),
        ("measure.spindles.threshold", 3, ["spindles"]),
        ("measure.slow_waves.trough_uv", [30, 200], ["slow_waves", "spindles"]),
        ("measure.spectra.swa_hz", [1, 4], ["spectra"]),
        ("measure.channels", ["C3-M2"], ["screening", "slow_waves", "spectra", "spindles"]),
        ("measure.export", True, []),
        ("channels.eog.prefer", ["E2-M1"], []),
    ],
)
def test_a_setting_runs_only_the_analyses_that_read_it(source, client, tmp_path, reads, key, value, expected):
    store = sleepbatch.run(
        source, tmp_path / "store", settings=tiny.LOW_LIMITS | {"model": "none"}, client=client
    ).store
    written = rewritten(store, lambda: sleepbatch.run(source, store, settings={key: value}, client=client))
    assert written == {f"measures/part-{name}.parquet": 4 for name in expected}
    assert set(reads.values()) <= {4}, "The analyses of one task decode each channel once."


class Spy:
    """Notes which settings are read through it."""

    def __init__(self, table, path, seen):
        vars(self).update(table=table, path=path, seen=seen)

    def __getattr__(self, name):
        value = getattr(self.table, name)
        if name == "measure":
            return Spy(value, "measure.", self.seen)
        self.seen.add(self.path + name)
        return value


@pytest.mark.parametrize("kind", registry.MEASUREMENTS)
def test_an_analysis_reads_only_settings_that_are_in_its_key(kind, source, client, tmp_path, monkeypatch):
    job, seen = registry.with_analysis_settings(load_job(None, {}), {}), set()
    kind.of(Spy(job, "", seen))
    assert seen == {field.metadata["setting"] for field in fields(kind)}

    # The settings that are not in the key may only choose channels, and the chosen channels are in it.
    unkeyed, compute = (
        [field.name for field in fields(kind) if not field.metadata.get("is_in_key", True)],
        kind.compute,
    )

    def blind(self, night, signals):
        assert not any(isinstance(value, Section) for value in vars(night).values())
        return compute(replace(self, **dict.fromkeys(unkeyed)), night, signals)

    monkeypatch.setattr(kind, "compute", blind)
    pulse = channel("Pulse", 1, "bpm", ("0", "250"), (0, 250), np.full(1200, 60))
    events = [tal(0, 1200, name) for name in ("N2", "Supine")]
    events += [tal(100, 10, name) for name in ("Hypopnea", "Arousal", "Limb movement")]
    write_edf(source / "emil.edf", [pulse], 1200, notes=[b"".join(events)])
    write_edf(source / "gina.edf", [channel("Flow", 4)], 1200, notes=[tal(100, 10, "Hypopnea")])
    eog = np.convolve(np.random.default_rng(0).normal(0, 40, (2, 60_000)).ravel(), np.hanning(15) / 7, "same")
    write_microvolts(source / "finn.edf", {"LOC": eog[:60_000], "ROC": eog[60_000:]})
    (source / "finn.txt").write_text("R\n" * 20)
    settings = tiny.LOW_LIMITS | {"model": "none", "measure.analyses": [kind.name]}
    assert not sleepbatch.run(
        source, tmp_path / "store", settings=settings, until="measure", client=client
    ).failed
    assert table(tmp_path / "store", "measures")["value"].notna().any()


def test_an_analysis_cannot_read_what_it_has_not_declared(registered, source, client, tmp_path, monkeypatch):
    monkeypatch.setattr(PeakAnalysis, "measure", lambda self, night, signal, findings: night.event_rows)
    failed = sleepbatch.run(source, tmp_path / "store", settings={"model": "none"}, client=client).failed
    assert "must declare Need.SCORING" in failed["anna"]


def test_a_failure_costs_only_what_depends_on_it(source, client, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise ZeroDivisionError("on purpose")

    spo2 = channel("SpO2", 1, "%", ("0", "100"), (0, 100), np.full(1200, 95))
    write_edf(source / "dirk.edf", [spo2], 1200)
    store = tmp_path / "store"
    with monkeypatch.context() as patch:
        patch.setattr("sleepbatch.kernels.slow_waves.find_slow_waves", fail)
        result = sleepbatch.run(source, store, settings=tiny.TINY, client=client)
    assert "on purpose" in result.failed["anna"] and "channels.eeg" in result.failed["dirk"]
    nights = report(store, "nights").set_index("recording")
    assert (
        nights[["tst_min", "spo2_mean"]].notna().all(axis=None) and nights["slow_wave_density"].isna().all()
    )
    assert (
        nights["spindle_density"].notna().tolist() == [True, True, True, False]
        and "coupled_pct" not in nights
    )
    assert set(table(store, "recordings")["status"]) == {"partial"} and result.scores
    assert list(sleepbatch.run(source, store, client=client).failed) == ["dirk"]
    assert report(store, "nights")["coupled_pct"].notna().sum() == 3


def test_one_new_night_stages_one_night(source, tiny_model, client, tmp_path, reads):
    store = sleepbatch.predict(source, tiny_model, tmp_path / "store", client=client).store
    assert not reads, "One task converts, stages and measures a night from the samples in its memory."
    tiny.write_night(source, "emma", 9)
    written = rewritten(store, lambda: sleepbatch.predict(source, tiny_model, store, client=client))
    assert set(written.values()) == {1} and [name for name in written if name.startswith("pred")] == [
        "predictions/part-emma.parquet"
    ]
    assert sleepbatch.status(store).analyses["prediction"].done == 5


def test_the_spectra_leave_out_noisy_epochs_and_are_welchs(client, tmp_path):
    random = np.random.default_rng(0)
    clean = signal.lfilter([1], [1, -0.95], random.normal(0, 6, 60 * 3000)).reshape(60, 3000)
    noisy = clean + random.normal(0, 200, clean.shape) * (np.arange(60) % 3 == 0)[:, None]
    write_microvolts(tmp_path / "in/night.edf", {"EEG C4-M1": noisy.ravel()})
    tiny.write_scoring(tmp_path / "in/night.csv", ["N2"] * 60)
    sleepbatch.run(tmp_path / "in", tmp_path / "store", settings={"model": "none"}, client=client)
    hz, density = signal.welch(clean[np.arange(60) % 3 > 0], 100, "hann", 400)
    shown = report(tmp_path / "store", "spectra")
    assert shown["hz"].tolist() == hz[2:121].tolist()
    assert shown["db"].to_numpy() == pytest.approx(10 * np.log10(density.mean(axis=0))[2:121], abs=0.02)


def test_samples_kept_from_the_conversion_give_the_features_of_stored_ones(client, tmp_path):
    with_gaps = [*range(100), *range(137, 290), *range(400, 547)]
    write_edf(tmp_path / "in/night.edf", [channel(), channel("EOG E1-M2", 128)], 400, starts=with_gaps)
    sleepbatch.run(tmp_path / "in", tmp_path / "kept", until="features", client=client)
    sleepbatch.convert(tmp_path / "in", tmp_path / "read", client=client)
    sleepbatch.features(tmp_path / "read", client=client)
    kept, read = (table(tmp_path / name, "features") for name in ("kept", "read"))
    assert kept["epoch"].tolist() == [0, 1, 2, 5, 6, 7, 8, 14, 15, 16, 17] and kept.equals(read)


def test_an_added_analysis_leaves_the_experiments_up_to_date(
    registered, cohort, store, client, tmp_path, caplog
):
    own = shutil.copytree(store, tmp_path / "store")
    results = modified_times(own, "features", "predictions")
    with caplog.at_level(logging.INFO, "sleepbatch"):
        sleepbatch.run(cohort, own, settings=QUICK | {"measure.analyses": "peaks"}, client=client)
    assert "measure: 4 recordings to do." in caplog.messages
    assert modified_times(own, "features", "predictions") == results
    assert table(own, "measures")["recording"].nunique() == 4


def test_a_lost_table_is_computed_again_alone(store, client, tmp_path):
    own = shutil.copytree(store, tmp_path / "store")
    lost, features = sorted((own / "quality").rglob("*.parquet"))[0], modified_times(own, "features")
    content = lost.read_bytes()
    lost.unlink()
    assert "  quality   3 done, 1 stale" in cli("status", own).stdout
    sleepbatch.features(own, client=client)
    assert lost.read_bytes() == content and modified_times(own, "features") == features
