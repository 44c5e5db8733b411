"""A user's own function, as an analysis and as a stager."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import tiny
from builders import ROOT, free_port, read_signals, report, table, wait_for_port
from typer.testing import CliRunner

import sleepbatch
from sleepbatch.cli import app

pytestmark = pytest.mark.page(drawn=False)

HEAD = "import os\nimport numpy as np\nimport pandas as pd\n\n"
SPREAD = '''
def spread(night, factor=1):
    """How widely the EEG swings."""
    with open({calls!r}, "a") as calls:
        calls.write(night.recording + " ")
    return {{"eeg_spread": {{"value": factor * night.channels["EEG C4-M1"].samples.std(), "unit": "µV"}}}}
'''


@pytest.fixture
def source(tmp_path):
    return tiny.write_cohort(tmp_path / "source")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def run(source, store, client, tmp_path):
    def call(code, *names, **settings):
        (tmp_path / "mine.py").write_text(HEAD + code, "utf-8")
        analyses = [
            name if name == "oximetry" else f"mine:{name}" for name in names or re.findall(r"def (\w+)", code)
        ]
        given = {"model": "none", "plugins": [str(tmp_path / "mine.py")], "measure.analyses": analyses}
        return sleepbatch.run(source, store, settings=tiny.LOW_LIMITS | given | settings, client=client)

    return call


def nights(store):
    return report(store, "nights").set_index("recording")


@pytest.mark.page(drawn=True)
@pytest.mark.slow
def test_a_number_reaches_every_table_and_is_computed_only_when_it_must(run, source, store, client, tmp_path):
    calls = tmp_path / "calls"
    code = SPREAD.format(calls=str(calls))

    def called(action):
        calls.write_text("")
        action()
        return sorted(calls.read_text().split())

    for number, name in enumerate(["emma", "finn"], 7):
        tiny.write_night(source, name, number)
        with (source / "subjects.csv").open("a") as people:
            people.write(f"{name},{10 * number}\n")
    assert len(called(lambda: run(code))) == 6
    expected = read_signals(source / "anna.edf")["EEG C4-M1"].std()
    assert nights(store)["eeg_spread"]["anna"] == pytest.approx(expected)
    assert table(store, "measures").iloc[0][["measure", "unit", "stage"]].tolist() == [
        "eeg_spread",
        "µV",
        "all",
    ]
    assert "eeg_spread (µV)" in set(report(store, "table1")["characteristic"])
    assert report(store, "effects_age").set_index("statistic")["p"].notna()["eeg_spread"]
    page = (store / "report/index.html").read_text("utf-8")
    assert "How widely the EEG swings." in page and "came from the function mine:spread" in page
    assert sleepbatch.status(store).analyses["mine:spread"].done == 6

    assert called(lambda: run(code, "spread", "oximetry", **{"report.title": "New"})) == []
    assert called(lambda: sleepbatch.report(store, settings={"keep.eeg_spread.min": 1}, client=client)) == []
    tiny.write_scoring(source / "bert.csv", tiny.STAGES[::-1])
    assert called(lambda: run(code)) == ["bert"]
    assert len(called(lambda: run(code + "# edited"))) == 6
    assert len(called(lambda: run(code + "# edited", **{"measure.spread.factor": 2}))) == 6
    assert nights(store)["eeg_spread"]["anna"] == pytest.approx(2 * expected)
    sleepbatch.run(source, store, settings={"measure.analyses": "oximetry", "keep": ""}, client=client)
    assert "eeg_spread" not in nights(store) and "eeg_spread" not in set(table(store, "measures")["measure"])


def test_it_gets_what_open_night_gives(run, store):
    code = """
def facts(night):
    eeg = night.channels["EEG C4-M1"]
    return {
        "mean_value": np.nanmean(eeg.samples), "n2": (night.hypnogram["stage"] == "N2").sum(),
        "end": night.window[1],
        "clean": sum(end - start for start, end in eeg.clean_spans), "raw": night.to_mne().n_times,
        "eegs": [channel.kind for channel in night.channels.values()].count("eeg"),
        "named": len(night.hypnograms),
    }
"""
    assert not run(code).failed
    scope = {"np": np}
    exec(code, scope)
    expected = scope["facts"](sleepbatch.open_night(store, "cleo"))
    assert nights(store).loc["cleo", list(expected)].to_dict() == pytest.approx(expected)
    marks = table(store, "quality").query("recording == 'cleo'")[["flat", "clipped", "noisy"]]
    clean_s = 30 * (~marks.any(axis=1)).sum()
    assert [expected[name] for name in ("n2", "end", "clean", "eegs", "named")] == [14, 1200, clean_s, 2, 1]


def test_tables_by_channel_and_stage(run, store):
    code = """
def long(night):
    places = [(label, stage) for label in ("A", "BB") for stage in ("N2", "R")]
    rows = [(label, stage, "Mean Size", len(label + stage), "µV") for label, stage in places]
    return pd.DataFrame(rows, columns=["channel", "stage", "measure", "value", "unit"])

def wide(night):
    rows = pd.DataFrame({"Stage": ["N3", "R"], "channel": night.recording, "height": [1, np.inf]})
    return rows.set_index("Stage")

def clash(night):
    return {"tst_min": 1, "age": 2, "height_n3": 3}, None
"""
    assert not run(code).failed
    row = nights(store).loc["anna"]
    assert row.filter(like="mean_size").to_dict() == {
        "mean_size_n2_a": 3,
        "mean_size_r_a": 2,
        "mean_size_n2_bb": 4,
        "mean_size_r_bb": 3,
    }
    assert row["height_n3"] == 1 and "height_r" not in row
    assert row[["tst_min", "age", "clash_tst_min", "clash_age", "clash_height_n3"]].tolist() == [
        16.5,
        30,
        1,
        2,
        3,
    ]


def test_events_get_stages_and_densities_and_none_is_zero_but_not_measured_is_not(run, store):
    code = """
def blinks(night):
    if night.recording != "dirk":
        onsets = {"anna": [5, 250, 255, 1000], "bert": [250], "cleo": []}[night.recording]
        return pd.DataFrame({"onset_s": onsets, "duration_s": 0.5, "type": "Blink", "amplitude_uv": 7})
"""
    assert not run(code, **{"measure_stages": "N2", "measure.export": True}).failed
    events = table(store, "detections").query("recording == 'anna'")
    assert events[["type", "stage", "amplitude_uv"]].to_numpy().tolist() == [
        ["blink", stage, 7] for stage in ("W", "N2", "N2", "R")
    ]
    found = nights(store)
    np.testing.assert_allclose(found["blink_density"], [3 / 16.5, 1 / 16.5, 0, np.nan])
    np.testing.assert_allclose(found["blink_density_n2"], [2 / 7, 1 / 7, 0, np.nan])
    assert (store / "annotations/anna.edf").read_bytes().count(b"Detected blink") == 4


def test_an_exception_fails_one_analysis_of_one_night_and_shows_the_line(run, store):
    code = 'def picky(night):\n    return {"inverse": 1 / (night.recording != "bert")}\n'
    code += "def other(night):\n    return 5\n"
    result = run(code, "picky", "other", "oximetry")
    assert list(result.failed) == ["bert"] and result.recordings == 4
    assert re.search(
        r"mine:picky failed on bert: ZeroDivisionError.*mine.py, line 6: return", result.failed["bert"]
    )
    assert nights(store)[["inverse", "other", "odi3", "tst_min"]].count().tolist() == [3, 4, 4, 4]
    assert "line 6" in report(store, "failures")["error"][0]
    again = run(code, "picky", "other", "oximetry")
    assert (again.did_work, again.failed) == (False, result.failed)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ('{"a": "text"}', 'a str for "a"'),
        ('{"a": [1, 2]}', 'a list for "a"'),
        ("np.zeros(3)", "a ndarray. Return a dict"),
        ('pd.DataFrame({"Start": [1, 2]})', '"start" twice'),
        ('pd.DataFrame({"onset_s": [120_000]})', "not a number from 0 to 1200"),
        ('{"spindle_density": 1}', "built-in measure"),
        ("__import__('sys').exit(3)", "SystemExit"),
    ],
)
def test_a_result_in_another_form_is_explained(run, returned, message):
    assert message in run(f"def odd(night):\n    return {returned}", include="anna").failed["anna"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"measure.analyses": "mine:sprad"}, 'Did you mean "spread"'),
        ({"measure.analyses": "other:spread"}, "needs the plugin other.py"),
        ({"measure.analyses": "mine.py:spread"}, "as mine:spread"),
        ({"measure.analyses": "spindels"}, 'Did you mean "spindles"'),
        ({"measure.spread.facter": 2}, "unexpected keyword argument 'facter'"),
        ({"measure.sprad.factor": 2}, 'Did you mean "spread"'),
    ],
)
def test_a_wrong_name_is_refused_before_any_work(run, store, settings, message):
    with pytest.raises(sleepbatch.UsageError, match=message):
        run(SPREAD.format(calls="unused"), **settings)
    assert not store.exists()


@pytest.mark.slow
def test_a_function_that_kills_its_worker_costs_only_itself(source, store, tmp_path):
    code = 'def deadly(night):\n    return os._exit(1) if night.recording == "bert" else 1\n'
    code += "def later(night):\n    return 2"
    (tmp_path / "mine.py").write_text(HEAD + code)
    settings = [
        "model=none",
        f"plugins={tmp_path / 'mine.py'}",
        "measure.analyses=oximetry,mine:deadly,mine:later",
    ]
    done = subprocess.run(
        ["sleepbatch", "run", source, "--out", store, "--workers=1", *(f"--set={text}" for text in settings)],
        capture_output=True,
        text=True,
        check=False,
    )
    assert (
        done.returncode == 3
        and "bert killed its worker every time in the analysis mine:deadly" in done.stdout
    )
    assert nights(store)[["deadly", "later", "odi3"]].count().tolist() == [3, 4, 4]


@pytest.mark.slow
def test_from_a_bucket_on_a_scheduler_whose_workers_lack_the_file(s3, tiny_model, tmp_path):
    tiny.write_cohort(s3.root / "functions/in")
    s3.refresh()
    home, port = tmp_path / "client", free_port()
    home.mkdir()
    code = f"""
def where(night):
    sees_file = os.path.exists({str(home / "mine.py")!r})
    return {{"sees_file": sees_file, "size": night.channels["SpO2"].samples.size}}
"""
    (home / "mine.py").write_text(HEAD + code)
    address, quiet = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    # The worker gets an empty folder in place of the client's, where the system allows that.
    hiding = [
        "unshare",
        "--mount",
        "--map-root-user",
        "sh",
        "-c",
        f'mount -t tmpfs none {home} && exec "$@"',
        "sh",
    ]
    can_hide = subprocess.run([*hiding, "true"], check=False, capture_output=True).returncode == 0
    settings = {
        "source.endpoint": s3.endpoint,
        "store.endpoint": s3.endpoint,
        "plugins": str(home / "mine.py"),
    }
    with (
        subprocess.Popen(["dask", "scheduler", "--port", str(port), *quiet]) as scheduler,
        subprocess.Popen(
            [
                *(hiding if can_hide else []),
                "dask",
                "worker",
                address,
                "--no-nanny",
                "--nthreads",
                "1",
                *quiet,
            ]
        ) as worker,
    ):
        try:
            wait_for_port(port)
            result = sleepbatch.predict(
                "s3://functions/in",
                shutil.copytree(tiny_model, home / "model"),
                "s3://functions/out",
                settings=settings | {"measure.analyses": "mine:where"},
                scheduler=address,
            )
        finally:
            scheduler.kill()
            worker.kill()
    found = nights(s3.root / "functions/out")
    assert (
        not result.failed
        and list(found["size"]) == [1200] * 4
        and list(found["sees_file"]) == [not can_hide] * 4
    )
    assert not [path for path in (s3.root / "functions/out").glob("_tmp/**/*") if path.is_file()]


@pytest.fixture
def predict(source, store, client, tmp_path):
    def call(body, tail="", **settings):
        (tmp_path / "mine.py").write_text(
            f"{HEAD}STAGES = {tiny.STAGES}\n\ndef stage(night):\n    {body}\n{tail}"
        )
        given = {"plugins": str(tmp_path / "mine.py")} | tiny.LOW_LIMITS | settings
        return sleepbatch.predict(source, "mine:stage", store, settings=given, client=client)

    return call


ONE_HOT = 'pd.get_dummies(pd.Series(STAGES))[["W", "N1", "N2", "N3", "R"]]'


@pytest.mark.parametrize(
    "returned",
    [
        "STAGES",
        f"{ONE_HOT}.to_numpy() * 0.5 + 0.1",
        f'{ONE_HOT}.rename(columns={{"W": "WAKE", "R": "p_REM"}}).iloc[:, ::-1]',
        'pd.DataFrame({"epoch": night.epochs["epoch"], "stage": STAGES})[::-1]',
    ],
)
def test_a_stager_may_return_stages_or_probabilities(predict, store, returned):
    assert predict(f"return {returned}").scores[0]["kappa"] == 1
    assert pd.read_csv(store / "hypnograms/anna.csv")["stage"].tolist() == tiny.STAGES
    assert (nights(store)["spindle_density"] > 0).all() and nights(store)["verdict"].notna().all()


def test_a_stager_sees_no_scoring_fails_alone_and_runs_again_when_edited(
    predict, source, store, client, tmp_path
):
    blind = "assert night.hypnogram.empty and not night.hypnograms and night.events.empty; "
    result = predict(blind + 'return STAGES if night.recording != "bert" else 1 / 0')
    assert (
        list(result.failed) == ["bert"]
        and "mine.py, line 8" in result.failed["bert"]
        and result.recordings == 3
    )
    assert not predict(blind + 'return STAGES if night.recording != "bert" else 1 / 0').did_work
    result = predict('return ["NREM"] * 40', 'stage.classes = "three"')
    assert not result.failed and set(table(store, "predictions")["predicted"]) == {"NREM"}
    assert nights(store)["n2_min"].isna().all() and (nights(store)["tst_min"] == 20).all()
    model = sleepbatch.load_model("mine:stage", settings={"plugins": str(tmp_path / "mine.py")})
    for staged in (
        model.predict(sleepbatch.open_night(store, "anna")),
        model.predict(read_signals(source / "anna.edf")["EEG C4-M1"], 100),
    ):
        assert staged["p_NREM"].tolist() == [1] * 40


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ("STAGES[1:]", "39 rows for 40 epochs"),
        ("[2] * 40", 'the stage "2"'),
        ("np.ones((40, 5))", "no probabilities"),
        ("np.full((40, 5), np.nan)", "only NaN"),
        ("np.ones((40, 4)) / 4", "Give a column for each of W, N1, N2, N3, R"),
    ],
)
def test_what_is_no_prediction_never_becomes_a_stage(predict, returned, message):
    with pytest.raises(sleepbatch.SleepbatchError, match=message):
        predict(f"return {returned}", include="anna")


def test_the_examples_of_the_manual(cohort, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo-store-recordings").mkdir()
    for name in ("demo01_night1.edf", "demo02_night1.edf"):
        shutil.copy(cohort / name, tmp_path / "demo-store-recordings")
    text = (ROOT / "docs/own-analysis.md").read_text("utf-8").partition("## A detector")[0]
    for name, code in re.findall(r"```python file=(\S+)\n(.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(code, "utf-8")
    expected = [("spread-store", "eeg_spread"), ("spread-store", "rem_density_r"), ("toy-staged", "tst_min")]
    for line, (out, column) in zip(re.findall(r"```sh\nsleepbatch (.*)\n", text), expected, strict=True):
        done = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        assert (nights(tmp_path / out)[column] > 0).all()
