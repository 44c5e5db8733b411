import io
import shutil
import zipfile

import pyarrow.parquet as pq
import pytest
import tiny
from builders import report, table, write_files
from typer.testing import CliRunner

import sleepbatch
from sleepbatch.cli import app
from sleepbatch.pipeline.request import Request
from sleepbatch.reviewing.session import ReviewedStore

NAMES = ("anna", "bert", "Zwicky07", "cleo")
SETTINGS = {"measure.export": True, "report.keep.subject": list(NAMES)}


def readable(path):
    """A file's content, unpacked."""
    content = path.read_bytes()
    if path.suffix == ".parquet":
        return content + str(pq.ParquetFile(path).read().to_pydict()).encode()
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return b"".join(map(archive.read, archive.namelist()))
    return content


def mentions(store, name="zwicky"):
    return [
        path.relative_to(store).as_posix()
        for path in store.rglob("*")
        if name in path.name.lower() or (path.is_file() and name.encode() in readable(path).lower())
    ]


@pytest.fixture
def source(tmp_path):
    return tiny.write_cohort(tmp_path / "source", NAMES)


@pytest.mark.parametrize("command", ["run", "predict"])
@pytest.mark.parametrize("place", ["disk", "bucket"])
@pytest.mark.slow
def test_the_name_is_nowhere_and_stays_away(source, place, command, tiny_model, client, tmp_path, request):
    store = folder = tmp_path / "store"
    access = {}
    if place == "bucket":
        s3 = request.getfixturevalue("s3")
        folder, store = s3.root / f"forget-{command}/out", f"s3://forget-{command}/out"
        folder.parent.mkdir()
        s3.refresh()
        access = {"store.endpoint": s3.endpoint}

    def call(**settings):
        if command == "run":
            return sleepbatch.run(source, store, settings=tiny.TINY | access | settings, client=client)
        return sleepbatch.predict(source, tiny_model, store, settings=access | settings, client=client)

    call(**SETTINGS)
    if command == "predict":
        tiny.correct(folder / "hypnograms/Zwicky07.csv", [3])
        (folder / "hypnograms/Zwicky07 (copy).csv").write_text("mine")
        tiny.correct(folder / "hypnograms/anna.csv", [5])
        if place == "bucket":
            s3.refresh()
        call()
    assert {"report/index.html", "report/nights.csv", "annotations/Zwicky07.edf"} <= set(mentions(folder))
    others = tiny.written_at(folder, "epochs/subject=anna", "features/subject=anna")

    result = sleepbatch.forget(store, ["Zwicky07"], settings=access)
    assert mentions(folder) == [] and result.recordings == 3
    assert str(source) in result.warnings[0].text and "copies" in result.warnings[0].text
    if command == "run":
        assert sleepbatch.status(store, settings=access).steps["train"].stale
    assert call().recordings == 3
    assert mentions(folder) == []
    assert tiny.written_at(folder, "epochs/subject=anna", "features/subject=anna") == others
    assert set(table(folder, "predictions")["subject"]) == {"anna", "bert", "cleo"}
    if command == "predict":
        assert sleepbatch.open_night(store, "anna", settings=access).stages_from == "corrected"


@pytest.mark.page(drawn=False)
def test_the_command_lists_and_asks_first(source, client, tmp_path):
    store = tmp_path / "store"
    sleepbatch.convert(source, store, client=client)
    before = tiny.every_file(store)
    for answer in ("n\n", ""):
        refused = CliRunner().invoke(app, ["forget", str(store), "Zwicky07"], input=answer)
        assert refused.exit_code != 0 and "Zwicky07" in refused.output and "epochs/" in refused.output
    mistyped = CliRunner().invoke(app, ["forget", str(store), "anna", "Zwicky7", "--yes"])
    assert mistyped.exit_code == 2 and "Zwicky07" in mistyped.output
    assert tiny.every_file(store) == before
    assert CliRunner().invoke(app, ["forget", str(store), "Zwicky07"], input="y\n").exit_code == 0
    assert CliRunner().invoke(app, ["forget", str(store), "anna", "--yes"]).exit_code == 0
    assert list(table(store, "recordings")["subject"]) == ["bert", "cleo"]


@pytest.mark.page(drawn=False)
def test_a_renamed_file_and_a_new_night_stay_out_and_similar_names_stay_in(client, tmp_path):
    source, store = (
        tiny.write_cohort(tmp_path / "source", ("p1_night1", "p10_night1", "p11_night1")),
        tmp_path / "s",
    )
    (source / "subjects.csv").unlink()
    sleepbatch.convert(source, store, client=client)
    sleepbatch.forget(store, "p1")
    for path in source.glob("p1_*"):
        path.rename(source / path.name.replace("p1_", "p2_"))
    tiny.write_night(source, "p1_night2", 8)
    for _ in range(2):
        result = sleepbatch.convert(source, store, client=client)
        assert (result.recordings, list(result.failed)) == (2, ["p2_night1"]) and mentions(store, "p2_") == []
    assert set(table(store, "epochs")["subject"]) == {"p10", "p11"}


@pytest.mark.page(drawn=False)
@pytest.mark.parametrize("after", [1, 4, 12])
def test_an_interrupted_command_can_be_repeated(source, client, tmp_path, after):
    store = tmp_path / "store"
    sleepbatch.run(source, store, settings=tiny.TINY, client=client)
    with tiny.dying(store, after), pytest.raises(sleepbatch.SleepbatchError, match="killed"):
        sleepbatch.forget(store, "Zwicky07")
    sleepbatch.forget(store, "Zwicky07")
    assert mentions(store) == []


def write_manifest(source, heading, rows):
    lines = [f"{cells},{name}.edf,{name}.csv" for name, cells in rows.items()]
    return write_files(source, {"manifest.csv": "\n".join([f"{heading},signal,scoring", *lines])})


@pytest.mark.page(drawn=False)
@pytest.mark.parametrize("heading", ["recording,subject", "recording"])
def test_whoever_gets_a_forgotten_number_stays(source, client, tmp_path, heading):
    def convert(names):
        rows = {name: f"r{at},{name}"[: None if "," in heading else 2] for at, name in enumerate(names)}
        return sleepbatch.convert(write_manifest(source, heading, rows), store, client=client)

    store = tmp_path / "store"
    convert(NAMES)
    sleepbatch.forget(store, "Zwicky07" if "," in heading else "r2")
    for _ in range(2):
        result = convert(["anna", "bert", "cleo"])
        assert (result.recordings, result.failed) == (3, {})
    sleepbatch.forget(store, "anna" if "," in heading else "r0")
    assert set(table(store, "epochs")["recording"]) == {"r1", "r2"}


@pytest.mark.page(drawn=False)
def test_a_night_that_is_moved_to_a_forgotten_person_is_not_dropped_unasked(source, client, tmp_path):
    store, rows = tmp_path / "store", {name: name for name in NAMES}
    sleepbatch.convert(write_manifest(source, "subject", rows), store, client=client)
    sleepbatch.forget(store, "anna")
    with pytest.raises(sleepbatch.UsageError, match="gives bert to anna"):
        sleepbatch.convert(write_manifest(source, "subject", rows | {"bert": "anna"}), store, client=client)


@pytest.mark.page(drawn=False)
def test_the_correction_of_a_longer_name_stays_and_the_rest_need_no_source(tiny_model, client, tmp_path):
    source, store = tiny.write_cohort(tmp_path / "in", ("anna", "anna-maria", "bert", "cleo")), tmp_path / "s"
    (source / "subjects.csv").unlink()
    sleepbatch.predict(source, tiny_model, store, client=client)
    for name in ("anna", "anna-maria", "bert"):
        tiny.correct(store / f"hypnograms/{name}.csv", [3])
    for path in source.glob("anna-maria*"):
        path.unlink()
    sleepbatch.predict(source, tiny_model, store, client=client)
    before = (
        report(store, "nights").set_index("recording").loc[["bert", "cleo"], ["tst_min", "scoring_kappa"]]
    )
    shutil.rmtree(source)
    result = sleepbatch.forget(store, "anna")
    assert sorted(path.stem for path in store.glob("hypnograms/*.csv")) == ["anna-maria", "bert", "cleo"]
    assert "anna-maria.csv" in {notice.kind: notice.text for notice in result.warnings}["similar_names"]
    assert not sleepbatch.report(store, client=client).failed
    assert report(store, "nights").set_index("recording")[before.columns].equals(before)
    assert set(table(store, "predicted_stages")["subject"]) == {"bert", "cleo"}
    assert [night["name"] for night in ReviewedStore(Request(store)).nights()["nights"]] == ["bert", "cleo"]


@pytest.mark.page(drawn=False)
def test_a_misfiled_copy_does_not_take_its_owner_and_a_mistake_is_lifted(source, client, tmp_path):
    store = tmp_path / "store"
    shutil.copy(source / "bert.edf", source / "zelda.edf")
    sleepbatch.convert(source, store, client=client)
    result = sleepbatch.forget(store, "zelda")
    assert "bert" in {notice.kind: notice.text for notice in result.warnings}["same_signal"]
    assert (
        sleepbatch.convert(
            source, tmp_path / "store", settings={"keep_channels": "used"}, client=client
        ).recordings
        == 4
    )

    sleepbatch.forget(store, NAMES)
    with pytest.raises(sleepbatch.UsageError, match="has not been forgotten"):
        sleepbatch.forget(store, "nobody", undo=True)
    assert CliRunner().invoke(app, ["forget", str(store), "anna", "cleo", "--undo"]).exit_code == 0
    (source / "bert.edf").rename(source / "new.edf")
    assert list(sleepbatch.convert(source, store, client=client).failed) == ["new"]
    assert list(table(store, "recordings")["subject"]) == ["anna", "cleo"]


@pytest.mark.parametrize("damaged", ["_state/report.json", "model/model.json"])
@pytest.mark.slow
def test_a_damaged_record_hides_nobody(source, client, tmp_path, damaged):
    store = tmp_path / "store"
    sleepbatch.run(source, store, settings=tiny.TINY, client=client)
    (store / damaged).write_bytes((store / damaged).read_bytes()[:-9])
    sleepbatch.forget(store, "Zwicky07")
    assert mentions(store) == []
