"""The cases of devices and of other programs' files in tests/cases.tar.xz, and other forms of them."""

from datetime import date

import pytest
from builders import find_cohort, read_night, report, stages_of, write_files

from sleepbatch.errors import InputError

pytestmark = pytest.mark.page(drawn=False)
TWENTY = "WWWW1122222222333RRR"
WATCH = {"scorer": "psg", "scorers": "watch"}
FOUR = {"0": "W", "1": "N1+N2", "2": "N3", "3": "R"}


def run_on(run, source, out, settings):
    result = run(source, out, **{f"source.{name}": value for name, value in settings.items()})
    assert not result.failed
    return result


@pytest.mark.parametrize(
    ("case", "settings", "epochs"),
    [
        ("scorers-watch-of-a-week", WATCH, [600, 840]),
        ("formats-watch-exports", WATCH, [120] * 5),
        ("scorers-actigraph-button", WATCH | {"codes": {"0": "W", "1": "sleep"}}, [120]),
        ("formats-actiware", WATCH, [120]),
        ("scorers-one-table", {"scorer": "reference", "scorers": "device", "codes": FOUR}, [120] * 3),
        ("scorers-one-table", {"codes": FOUR}, [120] * 3),
        ("formats-gssc-table", {"scorer": "psg", "scorers": "auto"}, [20]),
        ("scorers-manual-in-name", {"scorer": "scorer1"}, [20]),
    ],
)
def test_the_other_scoring_agrees_in_every_epoch(run, cases, tmp_path, case, settings, epochs):
    result = run_on(run, cases / case, tmp_path, settings)
    rows = report(tmp_path, "scorers").query("scorer != 'classifier'")
    assert list(rows["epochs"]) == epochs and (rows["kappa"] == 1).all()
    assert not {"unknown_scorer", "unpaired_files"} & {warning.kind for warning in result.warnings}


def test_times_in_gmt_and_overlapping_apps_are_not_compared(cases):
    for name, cause in (("gmt", "source.timezone"), ("twice", "one scorer or app")):
        night = read_night(cases / "scorers-watch-unchecked", recording=name, **WATCH)
        assert not night.other_scorers and cause in night.warnings[0].text


@pytest.mark.parametrize(
    ("case", "recording", "expected"),
    [
        ("formats-luna-dates", "day", TWENTY),
        ("formats-luna-dates", "month", TWENTY),
        ("bids-annotations-csv", None, TWENTY),
        ("manifest-decimal-comma", "p01", f"??{TWENTY}"),
        ("manifest-decimal-comma", "p02", TWENTY),
    ],
)
def test_the_stages(cases, case, recording, expected):
    assert stages_of(read_night(cases / case, recording=recording)) == expected


def test_mnes_annotations_without_an_origin_start_with_the_signal(cases):
    assert stages_of(read_night(cases / "time-mne-without-origin")).startswith("W" * 7 + "2" * 41 + "3" * 30)


def test_gsscs_table_is_a_models_and_nothing_learns_from_it(cases):
    night = read_night(cases / "formats-gssc-table/night_auto.csv")
    assert stages_of(night) == TWENTY and night.stages_from_model and night.stages_are_withheld


def test_the_other_rows_show_that_the_day_comes_first(cases):
    days = [entry.start_date for entry in find_cohort(cases / "subjects-day-first").entries]
    assert days == [date(2020, 3, 14), date(2020, 4, 2), date(2020, 5, 21)]


def test_a_manifests_missing_settings_are_not_given(tmp_path):
    files = {"manifest.csv": "scoring,label_offset_s,timezone,codes\na.txt,n/a,NA,-\n", "a.txt": "W\nN2\n"}
    assert stages_of(read_night(write_files(tmp_path, files))) == "W2"


def test_one_table_gives_three_people(run, cases, tmp_path):
    run_on(run, cases / "people-one-table", tmp_path, {})
    nights = report(tmp_path, "nights")
    assert list(nights["subject"]) == ["p0", "p1", "p2"] and nights["tst_min"].notna().all()


NIGHTS = {("101", "1"): "W1222R", ("101", "2"): "W22333", ("102", "1"): "WW2RRR"}
NAMES = {"W": "W", "1": "N1", "2": "N2", "3": "N3", "R": "R"}


def long_table(header, row):
    rows = [
        row.format(person=person, night=night, epoch=epoch + 1, stage=NAMES[stage], onset=30 * epoch)
        for (person, night), stages in NIGHTS.items()
        for epoch, stage in enumerate(stages)
    ]
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("subject,night,epoch,stage", "{person},{night},{epoch},{stage}"),
        ("ID;Session;Onset;Sleep Stage", "{person};{night};{onset};{stage}"),
        ("participant_id,recording,stage", "{person},{person}_{night},{stage}"),
        ("subject,night,epoch,PSG", "{person},2021-03-0{night},{epoch},{stage}"),
        ("subject,night,time,stage", "{person},{night},2021-03-0{night} 23:0{epoch}:00,{stage}"),
    ],
)
def test_a_table_of_people_and_nights(tmp_path, header, row):
    entries = find_cohort(write_files(tmp_path, {"study.csv": long_table(header, row)})).entries
    assert [entry.original_subject for entry in entries] == ["101", "101", "102"]
    assert not any("2021" in entry.recording for entry in entries)
    found = [stages_of(read_night(tmp_path, recording=entry.recording)) for entry in entries]
    assert [stages[:: len(stages) // 6] for stages in found] == list(NIGHTS.values())


def test_a_persons_dated_nights_need_no_column(tmp_path):
    text = long_table("subject,time,stage", "{person},2021-03-0{night} 23:0{epoch}:00,{stage}")
    entries = find_cohort(write_files(tmp_path, {"study.csv": text})).entries
    assert [entry.original_recording for entry in entries] == ["101_night1", "101_night2", "102"]
    assert stages_of(read_night(tmp_path, recording="101_night2"))[::2] == NIGHTS["101", "2"]


def test_one_table_scores_signal_files_and_names_who_has_none(tmp_path):
    text = long_table("subject,night,epoch,stage", "p{person},{night},{epoch},{stage}")
    files = {"hypnograms.csv": text, "p101_night1.edf": {"records": 180}, "p101_night2.edf": {"records": 180}}
    assert find_cohort(write_files(tmp_path, files)).unpaired == ["p102_night1 in hypnograms.csv"]
    assert stages_of(read_night(tmp_path, recording="p101_night2")) == NIGHTS["101", "2"]


def test_scorers_may_have_rows_or_tables_of_their_own(tmp_path):
    header, row = "subject,night,epoch,stage", "p{person},{night},{epoch},{stage}"
    rows = long_table(f"{header},scorer", f"{row},watch\n{row},psg")
    tables = {"psg.csv": long_table(header, row), "watch.csv": long_table(header, row)}
    for folder, files in (("rows", {"study.csv": rows}), ("tables", tables)):
        night = read_night(write_files(tmp_path / folder, files), recording="p101_night2", **WATCH)
        assert stages_of(night) == NIGHTS["101", "2"] and night.scorer == "psg"
        assert list(night.other_scorers["watch"].stages) == list(night.hypnogram)
        assert find_cohort(tmp_path / folder, **WATCH).problems() == []


def test_a_recording_never_gets_several_peoples_stages(tmp_path):
    text = long_table("subject,epoch,stage", "p{person}{night},{epoch},{stage}")
    write_files(tmp_path, {"a.edf": {"records": 180}, "a.csv": text})
    with pytest.raises(InputError, match="3 subjects"):
        read_night(tmp_path)
    assert stages_of(read_night(tmp_path, rows={"subject": "p1021"})) == NIGHTS["102", "1"]


def test_a_plugins_neighbours_travel_with_it_and_are_in_its_key(run, cases, tmp_path):
    def lucky(folder):
        settings = {"model": "none", "plugins": str(folder / "mine.py"), "measure.analyses": "mine:count"}
        result = run(cases / "own-function-helper", tmp_path / "store", **settings)
        assert not result.failed
        return report(tmp_path / "store", "nights")["lucky"][0]

    assert lucky(cases / "own-function-helper/code") == 7
    files = {
        "mine.py": "def count(night):\n    import lab.tools\n    return {'lucky': lab.tools.number()}",
        "lab/__init__.py": "",
        "lab/tools.py": "import numpy\nfrom . import constants as c\ndef number():\n    return -c.N",
        "lab/constants.py": "N = -8",
    }
    assert lucky(write_files(tmp_path / "code", files)) == 8
    assert lucky(write_files(tmp_path / "code", {"lab/constants.py": "N = -9"})) == 9
    assert lucky(tmp_path / "store/recorded-plugins") == 9
