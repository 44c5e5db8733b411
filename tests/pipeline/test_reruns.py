"""A store that is kept for months loses nothing, and changes nothing in silence."""

import json
import logging
import shutil
from functools import partial

import pandas as pd
import pytest
import tiny
from builders import report, table
from tiny import TINY, differences, dying, every_file, written_at

import sleepbatch
from sleepbatch import SleepbatchError, UsageError

pytestmark = pytest.mark.page(drawn=False)

NAMES = ["anna", "bert", "cleo", "dirk"]
CLASSIFIER = """
import numpy as np
from sklearn.linear_model import LogisticRegression

class Mine(LogisticRegression):
    def predict_proba(self, x):
        return {answer}

def model():
    return Mine()
"""
HONEST = "super().predict_proba(x)"


@pytest.fixture
def source(tmp_path):
    return tiny.write_cohort(tmp_path / "source")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def run(client):
    return lambda source, out, **settings: sleepbatch.run(
        source, out, settings=TINY | settings, client=client
    )


@pytest.fixture
def predict(client, tiny_model):
    def call(source, out, model=tiny_model, **settings):
        return sleepbatch.predict(source, model, out, settings=settings, client=client)

    return call


def kinds(result):
    return {warning.kind: warning for warning in result.warnings}


def with_classifier(folder, answer):
    (folder / "mine.py").write_text(CLASSIFIER.format(answer=answer))
    return {"plugins": [str(folder / "mine.py")], "experiment.model": "mine:model", "experiment.params": {}}


def run_plugin(source, out, client, answer):
    settings = {key: value for key, value in TINY.items() if "params" not in key}
    return sleepbatch.run(source, out, settings=settings | with_classifier(out.parent, answer), client=client)


@pytest.mark.parametrize("command", ["convert", "predict"])
@pytest.mark.parametrize("way", ["manifest", "symlinks"])
def test_files_that_cannot_be_reached_keep_their_results(
    source, out, predict, client, way, command, tmp_path
):
    given = tmp_path / "links"
    given.mkdir()
    if way == "manifest":
        rows = [f"{name},{name},{source / name}.edf,{source / name}.csv" for name in NAMES]
        given = given / "manifest.csv"
        given.write_text("\n".join(["recording,subject,signal,scoring", *rows]))
    else:
        for path in source.iterdir():
            (given / path.name).symlink_to(path)
    call = predict if command == "predict" else partial(sleepbatch.convert, client=client)
    call(given, out)
    tables = ("epochs", "features", "predictions", "measures", "hypnograms")
    before = written_at(out, *tables)
    source.rename(tmp_path / "unmounted")
    result = call(given, out)
    assert (result.recordings, result.failed) == (4, {})
    assert kinds(result)["unreachable_files"].recordings == tuple(NAMES)
    (tmp_path / "unmounted").rename(source)
    assert "unreachable_files" not in kinds(call(given, out))
    assert written_at(out, *tables) == before


@pytest.mark.parametrize("visible", [1, 2])
def test_losing_half_of_a_store_needs_the_users_word(source, out, run, client, visible):
    sleepbatch.convert(source, out, client=client)
    before = every_file(out)
    for name in NAMES[visible:]:
        for path in source.glob(f"{name}.*"):
            path.unlink()
    with pytest.raises(UsageError, match=f"would lose {4 - visible} of its 4 recordings.*--allow-removal"):
        run(source, out)
    assert every_file(out) == before
    assert sleepbatch.convert(source, out, allow_removal=True, client=client).recordings == visible
    assert len(list(out.glob("epochs/*"))) == visible


def test_an_interrupted_prediction_keeps_the_old_one_and_the_report(source, out, predict, client):
    predict(source, out)
    before = every_file(out)
    with dying(out, after=1, at="/predictions/"), pytest.raises(SleepbatchError, match="killed"):
        predict(source, out, **{"channels.eeg": "C3-M2"})
    assert table(out, "predictions").groupby("recording").size().tolist() == [40] * 4
    with pytest.raises(SleepbatchError, match="predict step is missing or out of date"):
        sleepbatch.report(out, client=client)
    after = every_file(out)
    assert [name for name in before if name.startswith("report/") and after[name] != before[name]] == []


def test_a_run_killed_just_after_training_leaves_no_earlier_model(source, out, run):
    run(source, out)
    with dying(out, after=1, at="/model/model.json"), pytest.raises(SleepbatchError, match="killed"):
        run(source, out, seed=1, **{"experiment.trim": 2})
    run(source, out, seed=1, **{"experiment.trim": 2})
    card = json.loads((out / "model" / "model.json").read_text())
    assert {name for name in every_file(out) if name.startswith("model/final")} == set(card["files"])


def test_the_report_names_a_step_that_is_missing(source, out, run, client):
    run(source, out)
    result = sleepbatch.report(out, settings={"measure.spindles.threshold": 3, "folds": 3}, client=client)
    assert all(f"sleepbatch {step}" in kinds(result)["missing_step"].text for step in ("evaluate", "measure"))


@pytest.mark.page(drawn=True)
def test_predict_repeats_the_remembered_job(source, out, predict, tmp_path):
    settings = {
        "report.keep.age.max": 45,
        "report.title": "Young sleepers",
        "measure.spindles.threshold": 3.5,
        "measure.min_minutes": 1,
        "channels.eeg": "C3-M2",
    }
    predict(source, out, **settings)
    tiny.write_night(source, "emma", 9)
    predict(source, out)
    predict(source, tmp_path / "fresh", **settings)
    assert differences(out, tmp_path / "fresh") == []
    nights = report(out, "nights")
    assert set(nights["channels_used"]) == {"eeg = EEG C3-M2"}
    assert (nights["age"] <= 45).sum() == 2 and not nights["used"][nights["age"] > 45].any()
    assert json.loads((out / "sleepbatch.json").read_text())["job"]["report"]["keep"]["age"]["max"] == 45
    assert "Young sleepers" in (out / "report/index.html").read_text("utf-8")


def test_a_new_store_with_export_has_its_measures_in_the_report(source, out, run):
    run(source, out, **{"measure.export": True})
    assert (report(out, "nights")["spindle_density"] > 0).all()


def test_another_experiment_does_not_change_which_nights_this_one_has(source, client, tmp_path):
    for name in NAMES[2:]:
        tiny.write_scoring(
            source / f"{name}.csv", ["quiet" if "N" in stage else stage for stage in tiny.STAGES]
        )
    job = 'source.codes.quiet = "NREM"\n[[experiments]]\nname = "three"\nclasses = "three"\n'
    for name, text in {"alone": job, "both": job + '[[experiments]]\nname = "five"\n'}.items():
        (tmp_path / "job.toml").write_text(text)
        sleepbatch.run(source, tmp_path / name, job=tmp_path / "job.toml", settings=TINY, client=client)
    alone, both = table(tmp_path / "alone", "predictions"), table(tmp_path / "both", "predictions")
    assert both.groupby("experiment")["subject"].nunique().to_dict() == {"five": 2, "three": 4}
    of_three = both[both["experiment"] == "three"]
    assert of_three[["p_W", "p_R"]].to_numpy().tolist() == alone[["p_W", "p_R"]].to_numpy().tolist()
    assert alone["subject"].nunique() == 4


def test_editing_a_plugins_classifier_stages_again(source, out, predict, client, tmp_path):
    run_plugin(source, out, client, HONEST)
    staged = partial(predict, source, tmp_path / "staged", out / "model", plugins=[str(tmp_path / "mine.py")])
    assert staged().scores[0]["accuracy"] > 0.9
    with_classifier(tmp_path, f"np.roll({HONEST}, 1, axis=1)")
    assert sleepbatch.status(tmp_path / "staged").steps["predict"].stale
    assert staged().scores[0]["accuracy"] < 0.1


def test_newer_readers_replace_wrongly_read_samples(source, out, run, tmp_path, monkeypatch):
    from sleepbatch.pipeline import recordings_view
    from sleepbatch.sources.signals import Signals

    real = Signals.epoch_rows

    def wrongly(self, *arguments):
        return (rows._replace(samples=rows.samples // 2) for rows in real(self, *arguments))

    with monkeypatch.context() as older:
        older.setattr(Signals, "epoch_rows", wrongly)
        older.setattr(recordings_view, "READERS", recordings_view.READERS - 1)
        run(source, out)
    assert "signal" in kinds(run(source, out))["read_differently"].text
    run(source, tmp_path / "fresh")
    for name in ("epochs", "features", "measures", "predictions"):
        pd.testing.assert_frame_equal(table(out, name), table(tmp_path / "fresh", name))


def test_two_plugins_of_one_name_are_refused(source, out, run, tmp_path):
    for folder in "ab":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "mine.py").write_text(f"# {folder}")
    with pytest.raises(UsageError, match=r"a/mine.py and .*b/mine.py have the same name"):
        run(source, out, plugins=[str(tmp_path / folder / "mine.py") for folder in "ab"])


def test_probabilities_that_are_not_numbers_never_become_a_stage(source, out, client):
    with pytest.raises(SleepbatchError, match=r"not numbers \(NaN\)"):
        run_plugin(source, out, client, f"{HONEST} * np.nan")
    assert not (out / "predictions").exists()


def test_an_untouched_hypnogram_of_another_model_is_no_correction(source, out, predict, client, tmp_path):
    run_plugin(source, out, client, f"np.roll({HONEST}, 1, axis=1)")
    predict(source, tmp_path / "other", out / "model", plugins=[str(tmp_path / "mine.py")])
    predict(source, tmp_path / "staged")
    expected = report(tmp_path / "staged", "nights")
    shutil.copy(tmp_path / "other/hypnograms/anna.csv", tmp_path / "staged/hypnograms")
    assert "anna.csv" in kinds(sleepbatch.report(tmp_path / "staged", client=client))["other_prediction"].text
    pd.testing.assert_frame_equal(report(tmp_path / "staged", "nights"), expected)


def test_chmod_converts_nothing_but_a_rewrite_with_the_same_time_does(source, out, run, tmp_path):
    run(source, out)
    for path in source.iterdir():
        path.chmod(0o640)
    assert not sleepbatch.status(out).steps["convert"].stale
    assert not run(source, out).did_work
    before = table(out, "features")
    tiny.write_signal(tmp_path / "new.edf", 99)
    shutil.copystat(source / "anna.edf", tmp_path / "new.edf")
    shutil.copy2(tmp_path / "new.edf", source / "anna.edf")
    run(source, out)
    assert set(before["recording"][before["eeg_std"] != table(out, "features")["eeg_std"]]) == {"anna"}


def test_warnings_are_typed_logged_returned_and_grouped(source, out, run, caplog):
    with caplog.at_level(logging.WARNING, "sleepbatch"):
        result = run(
            source, out, **{"measure.channels": ["C4-M1"], "measure.oximetry.channel": "SaO2 finger"}
        )
    (warning,) = [warning for warning in result.warnings if warning.kind == "no_oximeter"]
    assert isinstance(warning, sleepbatch.Notice) and warning.recordings == tuple(NAMES)
    logged = [record for record in caplog.records if "SaO2 finger" in record.message]
    assert [(record.levelname, "4 recordings" in record.message) for record in logged] == [("WARNING", True)]
    assert warning in run(source, out).warnings


@pytest.mark.parametrize("command", ["convert", "run", "predict"])
def test_a_removed_recording_leaves_nothing_behind(source, out, run, predict, client, command):
    first = predict if command == "predict" else run
    first(source, out, **{"measure.export": True})
    assert (out / "annotations/dirk.edf").exists()
    for path in source.glob("dirk.*"):
        path.unlink()
    (partial(sleepbatch.convert, client=client) if command == "convert" else first)(source, out)
    assert [path for path in out.rglob("*") if "dirk" in path.name] == []
    for name in ("predictions", "predicted_stages"):
        assert not (out / name).exists() or set(table(out, name)["recording"]) == set(NAMES[:3])


def test_commands_that_only_read_run_no_plugin(source, out, client, tmp_path):
    run_plugin(source, out, client, HONEST)
    with (tmp_path / "mine.py").open("a") as plugin:
        plugin.write(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    assert sleepbatch.status(out).steps["evaluate"].stale
    assert len(sleepbatch.open_night(out, "anna").hypnogram) == 40
    assert len(sleepbatch.open_table(out, "nights")) == 4
    sleepbatch.report(out, client=client)
    sleepbatch.forget(out, ["anna"])
    assert not (tmp_path / "ran").exists()
    (tmp_path / "mine.py").unlink()
    assert "cannot be read" in " ".join(sleepbatch.status(out).notes)


def test_a_parameter_without_effect_is_refused_unless_a_job_file_has_it(source, out, run, client, tmp_path):
    with pytest.raises(sleepbatch.UsageError, match="cannot use is_unbalance"):
        run(source, out, **{"experiment.params.is_unbalance": True})
    (tmp_path / "job.toml").write_text("[experiment]\nparams.is_unbalance = true\n")
    result = sleepbatch.run(source, out, job=tmp_path / "job.toml", settings=tiny.TINY, client=client)
    assert "is_unbalance" in kinds(result)["ignored_parameter"].text
    run(source, tmp_path / "without")
    pd.testing.assert_frame_equal(table(out, "predictions"), table(tmp_path / "without", "predictions"))


def test_a_workers_error_shows_the_line_that_raised_it(source, out, client):
    with pytest.raises(SleepbatchError, match=r"ValueError.*mine.py, line 7: return int") as error:
        run_plugin(source, out, client, "int('x')")
    assert "experiment.params" not in str(error.value)


def test_a_name_that_is_too_long_is_shortened_and_such_a_path_is_called_so(source, out, client):
    rows = ["recording,subject,signal", f"{'x' * 300}1,a,anna.edf", f"{'x' * 300}2,b,bert.edf"]
    (source / "list.csv").write_text("\n".join(rows))
    assert sleepbatch.convert(source / "list.csv", out, client=client).recordings == 2
    with pytest.raises(SleepbatchError, match="Shorten") as error:
        sleepbatch.convert(source, out.with_name("x" * 300), client=client)
    assert "permission" not in str(error.value)


def test_an_incomplete_model_card_is_explained(source, out, predict, tiny_model, tmp_path):
    model = shutil.copytree(tiny_model, tmp_path / "model")
    whole = json.loads((model / "model.json").read_text())
    cards = [
        {key: value for key, value in whole.items() if key != gone} for gone in ("columns", "job", "stager")
    ]
    cards += [whole | {key: type(whole[key])()} for key in ("job", "stager", "classes", "usual_range")]
    cards += [whole | {"stager": dict(list(whole["stager"].items())[:1])}, []]
    for card in cards:
        (model / "model.json").write_text(json.dumps(card))
        for use in (partial(predict, source, out), sleepbatch.load_model):
            with pytest.raises(SleepbatchError, match="Copy it again"):
                use(model)
