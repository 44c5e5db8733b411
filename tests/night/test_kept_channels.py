"""source.keep_channels stores fewer channels, and changes no result."""

import base64
import shutil
from pathlib import Path

import numpy as np
import pytest
import tiny
from builders import channel, read_signals, table, write_edf, write_files, write_microvolts

import sleepbatch
from sleepbatch.pipeline.request import Request
from sleepbatch.reviewing.session import ReviewedStore

pytestmark = pytest.mark.page(drawn=False)
QUIET = tiny.LOW_LIMITS | {"model": "none"}


def stored(store):
    return set(table(store, "epochs")["channel"])


def results(store):
    return {
        name: content for name, content in tiny.every_file(store).items() if not name.startswith("epochs/")
    }


def stamps(store, *folders):
    return {
        path: path.stat().st_mtime_ns for folder in folders for path in (store / folder).rglob("*.parquet")
    }


@pytest.fixture
def source(tmp_path):
    return tiny.write_cohort(tmp_path / "in", ["anna", "bert"])


def test_a_channel_that_is_needed_later_is_added_beside_the_others(source, run, client, tmp_path):
    whole, store = tmp_path / "all", tmp_path / "used"
    run(source, whole, **QUIET)
    run(source, store, keep_channels="used", **QUIET)
    assert stored(store) == {"EEG C4-M1", "SpO2"} and results(store) == results(whole)

    before = stamps(store, "epochs", "features")
    for place in (whole, store):
        sleepbatch.measure(place, settings={"measure.channels": "C3-M2"}, client=client)
        sleepbatch.report(place)
    assert results(store) == results(whole) and stamps(store, "epochs", "features").items() > before.items()
    samples = sleepbatch.open_night(store, "bert").channels["EEG C3-M2"].samples
    np.testing.assert_allclose(samples, read_signals(source / "bert.edf")["EEG C3-M2"], atol=1e-6)
    assert (
        table(store, "epochs").drop(columns="samples").equals(table(whole, "epochs").drop(columns="samples"))
    )
    assert not run(source, store, **QUIET).did_work


def test_a_longer_list_adds_and_a_shorter_one_removes(source, client, tmp_path):
    def convert(kept):
        return sleepbatch.convert(source, tmp_path / "out", settings={"keep_channels": kept}, client=client)

    assert [warning.kind for warning in convert("C3-M2,Snore").warnings] == ["absent_kept_channel"]
    before = stamps(tmp_path / "out", "epochs")
    assert stored(tmp_path / "out") == {"EEG C3-M2"}
    convert("all")
    assert len(stored(tmp_path / "out")) == 3 and stamps(tmp_path / "out", "epochs").items() > before.items()
    convert(["SpO2"])
    assert stored(tmp_path / "out") == {"SpO2"} and len(stamps(tmp_path / "out", "epochs")) == 2


def test_the_job_needs_no_source_after_convert_and_a_changed_one_is_never_mixed_in(source, client, tmp_path):
    store = tmp_path / "out"
    sleepbatch.convert(source, store, settings=QUIET | {"keep_channels": "used"}, client=client)
    shutil.move(source, tmp_path / "away")
    assert (
        not sleepbatch.features(store, client=client).failed
        and not sleepbatch.measure(store, client=client).failed
    )
    before = tiny.every_file(store)
    with pytest.raises(sleepbatch.SleepbatchError, match=r"lacks the channel EEG C3-M2.*missing"):
        sleepbatch.measure(store, settings={"measure.channels": "C3-M2"}, client=client)
    partitions = {name: content for name, content in before.items() if "/recording=" in name}
    assert partitions and partitions.items() <= tiny.every_file(store).items()
    for seed, name in enumerate(["anna", "bert"], 7):
        tiny.write_signal(source / f"{name}.edf", seed)
    failed = sleepbatch.measure(store, settings={"measure.channels": "C3-M2"}, client=client).failed
    assert len(failed) == 2 and all("has changed" in error for error in failed.values())
    assert "EEG C3-M2" not in set(table(store, "epochs")["channel"])


def test_a_users_function_gets_every_channel(source, run, tmp_path):
    write_files(tmp_path, {"mine.py": "def count(night):\n    return {'channels': len(night.channels)}\n"})
    settings = {"plugins": str(tmp_path / "mine.py"), "measure.analyses": "mine:count"}
    run(source, tmp_path / "out", keep_channels="used", model="none", **settings)
    assert list(table(tmp_path / "out", "measures")["value"]) == [3, 3]


def test_a_run_says_when_it_would_save_much(run, tmp_path, caplog):
    write_edf(tmp_path / "in/a.edf", [channel(label) for label in ("C4-M1", "Light", "Snore", "Belt", "Aux")])
    with caplog.at_level("INFO", "sleepbatch"):
        run(tmp_path / "in", tmp_path / "out", model="none")
    assert "only 20% of the samples" in caplog.text and "source.keep_channels=used" in caplog.text


def test_a_users_function_reads_a_channel_from_the_source_and_waits_for_a_missing_one(
    source, run, client, tmp_path
):
    code = "def peak(night):\n    return {'peak': night.channels['EEG C3-M2'].samples.max()}\n"
    write_files(tmp_path, {"mine.py": code})
    store = tmp_path / "out"
    sleepbatch.convert(source, store, settings=QUIET | {"keep_channels": "used"}, client=client)
    settings = {"plugins": str(tmp_path / "mine.py"), "measure.analyses": "mine:peak"}
    shutil.move(source / "bert.edf", tmp_path)
    failed = sleepbatch.measure(store, settings=settings, client=client).failed
    assert list(failed) == ["bert"] and "lacks the channel EEG C3-M2" in failed["bert"]
    shutil.move(tmp_path / "bert.edf", source)
    assert not sleepbatch.measure(store, client=client).failed
    peaks = [read_signals(source / f"{name}.edf")["EEG C3-M2"].max() for name in ("anna", "bert")]
    np.testing.assert_allclose(table(store, "measures")["value"], peaks, rtol=1e-6)
    assert "EEG C3-M2" not in stored(store)


LABORATORY = ["F4-M1", "C4-M1", "C3-M2", "O2-M1", "P4-M1", "T4-M1", "E1-M2", "Chin", "SpO2", "Snore", "Aux"]
SHOWN = {"F4-M1", "C4-M1", "O2-M1", "E1-M2", "Chin", "SpO2"}


def write_laboratory(path, seed=0):
    noise = np.random.default_rng(seed).normal(0, 20, (len(LABORATORY), 300 * 100))
    write_microvolts(path, dict(zip(LABORATORY, noise, strict=True)))


@pytest.fixture
def staged(client, tmp_path):
    write_laboratory(tmp_path / "in/lab.edf")

    def predict(job=None, **settings):
        settings["measure.analyses"] = []
        out = tmp_path / "out"
        return sleepbatch.predict(tmp_path / "in", "yasa", out, job=job, settings=settings, client=client)

    return predict


def test_predict_stores_what_it_shows_and_reads_the_rest_from_the_source(staged, tmp_path, caplog):
    with caplog.at_level("INFO", "sleepbatch"):
        store = staged().store
    assert stored(tmp_path / "out") == SHOWN and "the store holds only F4-M1, C4-M1" in caplog.text
    night, expected = sleepbatch.open_night(store, "lab"), read_signals(tmp_path / "in/lab.edf")
    assert list(night.channels) == LABORATORY
    np.testing.assert_allclose(night.channels["Aux"].samples, expected["Aux"], atol=1e-6)
    page = ReviewedStore(Request(store)).night("lab")
    (trace,) = page.signals(30, 60, ["P4-M1 minus T4-M1"], "none", {})["traces"]
    drawn = np.frombuffer(base64.b64decode(trace["values"]), "<f4")
    np.testing.assert_allclose(drawn, (expected["P4-M1"] - expected["T4-M1"])[3000:6001], atol=1e-4)
    page.close()

    # A night that is open already must not mix in a newer file either.
    for change in (lambda path: write_laboratory(path, seed=1), Path.unlink):
        change(tmp_path / "in/lab.edf")
        with pytest.raises(
            sleepbatch.SleepbatchError, match=r"lacks the channel Snore.*missing or has changed"
        ):
            night.channels["Snore"].samples  # noqa: B018
    page = ReviewedStore(Request(store)).night("lab")
    assert {own["name"] for own in page.overview()["channels"]} == {*LABORATORY}
    assert {own["name"] for own in page.signals(0, 30, [], "usual", {})["traces"]} == SHOWN - {"SpO2"}
    page.close()


@pytest.mark.parametrize("first", [{}, {"keep_channels": "all"}])
def test_a_store_of_predict_keeps_its_choice_until_another_is_named(staged, tmp_path, first):
    write_files(
        tmp_path, {"a.toml": "[report]\ntitle = 'A'\n", "b.toml": "[source]\nkeep_channels = 'used'\n"}
    )
    staged(**first)
    before = stamps(tmp_path / "out", "epochs")
    staged()
    staged(tmp_path / "a.toml")
    assert stamps(tmp_path / "out", "epochs") == before
    assert stored(tmp_path / "out") == ({*LABORATORY} if first else SHOWN)
    staged(tmp_path / "b.toml")
    assert stored(tmp_path / "out") == {"C4-M1", "E1-M2", "Chin"}
