"""source.keep_channels stores fewer channels, and changes no result."""

import shutil

import numpy as np
import pytest
import tiny
from builders import channel, read_signals, table, write_edf, write_files

import sleepbatch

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
    assert list(sleepbatch.open_night(store, "anna").channels) == ["EEG C4-M1", "SpO2"]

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
