"""From predict, through a person's corrections and the report, to training."""

import shutil
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import pytest
from builders import read_signals, report, table, write_microvolts

import sleepbatch

pytestmark = pytest.mark.page(drawn=False)

NIGHT, OTHER = "demo01_night1", "demo02_night1"


@pytest.fixture(scope="module")
def unscored(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unscored")
    for name in (NIGHT, OTHER, "demo03_night1"):
        write_microvolts(folder / f"{name}.edf", read_signals(cohort / f"{name}.edf"))
    return folder


@pytest.fixture(scope="module")
def untouched(unscored, store, client, tmp_path_factory):
    return Path(sleepbatch.predict(unscored, store, tmp_path_factory.mktemp("staged"), client=client).store)


@pytest.fixture
def staged(untouched, tmp_path):
    return Path(shutil.copytree(untouched, tmp_path / "staged"))


def woken(staged, name=NIGHT):
    """The night's table, with six epochs in the middle of its N2 sleep changed to wake."""
    rows = pd.read_csv(staged / f"hypnograms/{name}.csv")
    rows.loc[rows.index[rows["stage"] == "N2"][5:11], "stage"] = "W"
    return rows


def edf_stages(path):
    notes = edfio.read_edf(path).annotations
    return [note.text.split()[-1] for note in notes for _ in range(round(note.duration / 30))]


def night_row(store, name=NIGHT):
    return report(store, "nights").set_index("recording").loc[name]


SAVERS = {
    "as it was": lambda rows, path: rows.to_csv(path, index=False),
    "european excel": lambda rows, path: rows.to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n"
    ),
    "sorted, in lower case": lambda rows, path: (
        rows.assign(stage=rows["stage"].str.lower()).sort_values("confidence").to_csv(path, index=False)
    ),
    "two columns and a note": lambda rows, path: (
        rows[["stage", "epoch"]].assign(note="ask Ann").to_csv(path, index=False, sep="\t", encoding="utf-16")
    ),
    "workbook": lambda rows, path: rows.to_excel(path.with_suffix(".xlsx"), index=False),
}


@pytest.mark.page(drawn=True)
@pytest.mark.parametrize("saver", SAVERS)
def test_the_report_and_the_edf_follow_a_correction(staged, untouched, saver):
    rows = woken(staged)
    SAVERS[saver](rows, staged / f"hypnograms/{NIGHT}.csv")
    assert not sleepbatch.report(staged).failed
    now, before = night_row(staged), night_row(untouched)
    assert (now["stages_from"], now["changed_epochs"], now["tst_min"]) == (
        "corrected",
        6,
        before["tst_min"] - 3,
    )
    assert night_row(staged, OTHER).equals(night_row(untouched, OTHER))
    assert edf_stages(staged / f"hypnograms/{NIGHT}.edf") == rows["stage"].tolist()
    night = sleepbatch.open_night(staged, NIGHT)
    assert (night.stages_from, night.hypnogram["stage"].tolist()) == ("corrected", rows["stage"].tolist())
    assert "ask Ann" not in (staged / "report/index.html").read_text()
    assert not sleepbatch.report(staged).did_work


def test_a_new_model_keeps_the_edit_and_deleting_the_file_undoes_it(staged, unscored, client):
    file, other = staged / f"hypnograms/{NIGHT}.csv", staged / f"hypnograms/{OTHER}.csv"
    SAVERS["european excel"](woken(staged), file)
    edited, other_before = file.read_bytes(), other.read_bytes()
    sleepbatch.predict(unscored, "yasa", staged, client=client)
    assert file.read_bytes() == edited and other.read_bytes() != other_before
    assert night_row(staged)[["stages_from", "changed_epochs"]].tolist() == ["corrected", 6]
    file.unlink()
    sleepbatch.report(staged)
    predicted = table(staged, "predictions").query("recording == @NIGHT")["predicted"].tolist()
    assert pd.read_csv(file)["stage"].tolist() == edf_stages(file.with_suffix(".edf")) == predicted
    assert night_row(staged)["stages_from"] == "model"


def test_an_edit_outlives_its_recording_and_the_ledger(staged, unscored, store, client):
    file = staged / f"hypnograms/{NIGHT}.csv"
    woken(staged).to_csv(file, index=False)
    edited = file.read_bytes()
    (staged / "_state/hypnograms.json").unlink()
    sleepbatch.predict(unscored, store, staged, settings={"include": "demo0[23]"}, client=client)
    sleepbatch.predict(unscored, store, staged, settings={"include": ""}, client=client)
    assert file.read_bytes() == edited and night_row(staged)["changed_epochs"] == 6


def test_an_edit_in_the_edf_file_counts_too(staged):
    file = staged / f"hypnograms/{NIGHT}.edf"
    edf = edfio.read_edf(file)
    first_n2 = next(note for note in edf.annotations if note.text.endswith("N2"))
    edf.set_annotations(
        [note._replace(text="Sleep stage N1") if note == first_n2 else note for note in edf.annotations]
    )
    edf.write(file)
    edited = file.read_bytes()
    sleepbatch.report(staged)
    assert file.read_bytes() == edited and night_row(staged)["changed_epochs"] == first_n2.duration / 30


def test_a_typing_error_stops_only_that_night(staged, untouched, unscored, store, client):
    file, rows = staged / f"hypnograms/{NIGHT}.csv", woken(staged)
    rows.loc[8, "stage"] = "N22"
    rows.to_csv(file, index=False)
    edited = file.read_bytes()
    failed = sleepbatch.predict(unscored, store, staged, client=client).failed
    assert list(failed) == [NIGHT] and f'{NIGHT}.csv, line 10: "N22" in the column stage' in failed[NIGHT]
    assert file.read_bytes() == edited and np.isnan(night_row(staged)["tst_min"])
    assert night_row(staged, OTHER)["tst_min"] == night_row(untouched, OTHER)["tst_min"]


def test_corrected_nights_train_a_model(staged, run, tmp_path):
    corrected = {name: woken(staged, name) for name in (NIGHT, OTHER)}
    for (name, rows), saver in zip(corrected.items(), ["european excel", "workbook"], strict=True):
        SAVERS[saver](rows, staged / f"hypnograms/{name}.csv")
    sleepbatch.report(staged)
    result = run(staged / "corrected-nights.csv", tmp_path / "trained")
    assert (result.recordings, result.failed) == (2, {}) and (tmp_path / "trained/model/model.json").exists()
    assert table(result.store, "stages")["stage"].tolist() == pd.concat(corrected.values())["stage"].tolist()
    assert (
        report(result.store, "nights")[["stages_from", "changed_epochs"]].values.tolist()
        == [["corrected", 6]] * 2
    )


@pytest.mark.parametrize("ending", ["csv", "edf"])
def test_untouched_predictions_as_a_source_are_no_scorers_work(staged, unscored, run, tmp_path, ending):
    source = Path(shutil.copytree(unscored, tmp_path / "source"))
    woken(staged).to_csv(staged / f"hypnograms/{NIGHT}.csv", index=False)
    sleepbatch.report(staged)
    for file in (staged / "hypnograms").glob(f"*.{ending}"):
        shutil.copy(file, source / f"{file.stem}_hypnogram.{ending}")
    result = run(source, tmp_path / "store")
    assert report(result.store, "nights")["stages_from"].tolist() == ["corrected", "model", "model"]
    assert result.scores == []
