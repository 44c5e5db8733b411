"""A cohort that grows: what belongs to one night is made once, and only what changed is written again."""

import pytest
import tiny

import sleepbatch
from sleepbatch.reporting.section import ReportSection
from sleepbatch.reporting.tasks import Pace

NAMES = ["anna", "bert", "cleo", "dirk"]
QUIET = tiny.LOW_LIMITS | {"model": "none"}


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setattr("sleepbatch.pipeline.night_digests._MOST_NIGHTS_EMBEDDED", 0)
    return tiny.write_cohort(tmp_path / "in", NAMES)


def written_since(before, store):
    return {name for name, _ in tiny.written_at(store, "report").items() - before.items()}


@pytest.mark.page(drawn=False)
def test_workers_and_a_later_night_give_the_report_of_a_fresh_run(source, run, tmp_path, monkeypatch):
    store = tmp_path / "grown"
    run(source, store, **QUIET)
    before = tiny.written_at(store, "report")
    tiny.write_night(source, "emil", 9)
    run(source, store, **QUIET)
    pictures = {name for name in written_since(before, store) if name.startswith("report/nights/")}
    assert pictures and all("/emil-" in name for name in pictures)

    monkeypatch.setattr("sleepbatch.pipeline.night_digests.SLOW", Pace(2, 1))
    monkeypatch.setattr("sleepbatch.pipeline.convert.QUICK", Pace(2, 1))
    monkeypatch.setattr("sleepbatch.reporting.sections.nights._NIGHTS_AT_ONCE", 2)
    monkeypatch.setattr("sleepbatch.reporting.sections.spectra._SUBJECTS_AT_ONCE", 2)
    monkeypatch.setattr("sleepbatch.store.cache._BYTES_AT_ONCE", 1000)
    monkeypatch.setattr("sleepbatch.store.spool._MOST_BYTES_IN_MEMORY", 1)
    run(source, tmp_path / "fresh", **QUIET)
    assert not tiny.differences(store, tmp_path / "fresh")


@pytest.mark.page(drawn=False)
@pytest.mark.slow
def test_workers_make_the_hypnograms_that_the_client_makes(source, client, tmp_path, monkeypatch):
    def staged(name):
        sleepbatch.predict(source, "yasa", tmp_path / name, client=client)
        files = tmp_path / name / "hypnograms"
        (files / "anna.csv").write_text("epoch,stage\n0,N3\n1,N3\n")
        sleepbatch.report(tmp_path / name, client=client)
        return {file.name: file.read_bytes() for file in files.iterdir()}

    by_client = staged("client")
    monkeypatch.setattr("sleepbatch.pipeline.hypnograms.SLOW", Pace(2, 1))
    assert staged("workers") == by_client and {"anna.edf", "bert.csv"} <= by_client.keys()


def test_only_the_workers_check_a_new_night(source, client, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr("sleepbatch.pipeline.recordings_view.check_night")
        sleepbatch.run(source, tmp_path / "out", until="measure", settings=QUIET, client=client)
    measure = sleepbatch.status(tmp_path / "out").steps["measure"]
    assert measure.done == len(NAMES) and not measure.stale


@pytest.mark.page(drawn=False)
def test_a_damaged_cache_and_altered_files_are_mended(source, run, client, tmp_path):
    store = tmp_path / "out"
    run(source, store, **QUIET)
    before, table = tiny.every_file(store), store / "report/nights.csv"
    for damage_cache in (False, True):
        next((store / "report/nights").glob("anna-*")).unlink()
        table.write_bytes(table.read_bytes().replace(b"anna", b"nana"))
        if damage_cache:
            cache = store / "_state/cache/nights"
            content = cache.read_bytes()
            cache.write_bytes(content[:100] + bytes([content[100] ^ 1]) + content[101:])
        sleepbatch.report(store, client=client)
        assert tiny.every_file(store) == before


@pytest.mark.slow
def test_only_the_sections_whose_inputs_changed_are_made(source, run, client, tmp_path, monkeypatch):
    store, drawn = tmp_path / "out", set()
    run(source, store, **QUIET)
    sleepbatch.rank(store, client=client)
    run(source, store, **QUIET)
    draw = ReportSection.draw
    monkeypatch.setattr(
        ReportSection, "draw", lambda section, *rest: drawn.add(section.title) or draw(section, *rest)
    )
    before = tiny.written_at(store, "report")
    sleepbatch.report(store, settings={"title": "Another"}, client=client)
    assert not drawn and written_since(before, store) == {"report/index.html"}

    (source / "subjects.csv").write_text((source / "subjects.csv").read_text().replace("30", "75"))
    run(source, store, **QUIET)
    assert "Sleep architecture" in drawn and not drawn & {"Classifier scores", "Feature ranking"}
    drawn.clear()
    run(source, store, seed=5, **QUIET)
    assert "Feature ranking" in drawn and "Sleep architecture" not in drawn
    run(source, tmp_path / "fresh", seed=5, **QUIET)
    sleepbatch.rank(tmp_path / "fresh", client=client)
    run(source, tmp_path / "fresh", seed=5, **QUIET)
    assert not tiny.differences(store, tmp_path / "fresh")
