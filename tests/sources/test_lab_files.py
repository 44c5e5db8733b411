"""Files as public cohorts, devices and laboratories write them."""

import re
from datetime import date

import edfio
import mne
import pyedflib
import pytest
from builders import channel, find_cohort, read_night, report, stages_of, write_files

import sleepbatch
from sleepbatch.errors import SleepbatchError
from sleepbatch.job.loading import load_job
from sleepbatch.job.settings import Job
from sleepbatch.sources.channels import Offered, pick_channels
from sleepbatch.sources.edf_writing import annotations_edf
from sleepbatch.sources.signal_file import Annotation

TWENTY = ["W"] * 4 + ["N1"] * 2 + ["N2"] * 8 + ["N3"] * 3 + ["R"] * 3
EPOCHS = "".join(f"{30 * epoch},30,{stage}\n" for epoch, stage in enumerate(TWENTY))


def names_of(night):
    return [f"N{letter}" if letter.isdigit() else letter for letter in stages_of(night)]


def warnings_of(night):
    return {warning.kind: warning.text for warning in night.warnings}


@pytest.mark.parametrize(
    ("case", "recording", "expected"),
    [
        ("stages-zero-durations", None, TWENTY * 2),
        ("formats-philips-hours", None, TWENTY * 2),
        ("bids-second-scorer", None, TWENTY),
        ("bids-scoring-acq", None, TWENTY),
        *(("formats-lab-tables", name, TWENTY) for name in ("bare", "worded", "hero")),
        ("formats-lab-tables", "padded", ["?", *TWENTY[1:]]),
        *(("formats-visbrain-seconds", name, TWENTY) for name in ("elan", "listed")),
        ("formats-workbook-odd-cell", None, TWENTY),
        ("stages-last-row", None, TWENTY + ["?"] * 70 + ["W"] * 4),
    ],
)
def test_each_case_gives_its_stages(cases, tmp_path, case, recording, expected):
    assert names_of(read_night(cases / case, tmp_path, recording)) == expected
    assert recording or len(find_cohort(cases / case).entries) == 1


def test_stage_rows_without_a_duration_give_the_right_ahi(cases, tmp_path, client):
    sleepbatch.run(cases / "stages-zero-durations", tmp_path / "store", client=client)
    assert report(tmp_path / "store", "nights")["ahi"].tolist() == [pytest.approx(15)]


def test_a_second_scorer_can_be_chosen(cases, tmp_path):
    assert (
        names_of(read_night(cases / "bids-second-scorer", tmp_path, scorer="scorer2_label"))[:6] == ["W"] * 6
    )


def test_a_resmed_card_is_one_person_whose_events_end_at_their_time_stamps(cases, tmp_path):
    (night,) = sleepbatch.inspect(cases / "formats-resmed-card")["recordings"]
    assert "error" not in night and "machine_events" in [warning["kind"] for warning in night["warnings"]]
    (file,) = (cases / "formats-resmed-card").rglob("*_EVE.edf")
    stamps = re.findall(rb"\+(\d+)\x15([1-9]\d*)\x14", file.read_bytes())
    events = read_night(cases / "formats-resmed-card", tmp_path).events
    assert stamps and [(event.onset + event.duration, event.duration) for event in events] == [
        (int(end), int(length)) for end, length in stamps
    ]


def test_the_sessions_of_a_card_are_joined_from_noon_to_noon(tmp_path):
    sessions = ["20200301/20200301_220000", "20200301/20200302_030000", "20200302/20200302_223000"]
    files = {
        f"{card}/DATALOG/{session}_BRP.edf": {"channels": [channel("Flow.40ms", unit="L/s")]}
        for card in ("first", "second")
        for session in sessions
    }
    entries = find_cohort(write_files(tmp_path, files)).entries
    assert [(entry.subject, len(entry.signals)) for entry in entries] == [
        ("first", 2),
        ("first", 1),
        ("second", 2),
        ("second", 1),
    ]


@pytest.mark.parametrize(
    "own",
    [None, "Time,SpO2(%),Pulse Rate(bpm)\n" + "".join(f"23:00:{second:02},96,60\n" for second in range(60))],
    ids=["case", "own"],
)
def test_an_oximeter_table_is_named_as_one(cases, tmp_path, own):
    folder = write_files(tmp_path, {"night.csv": own}) if own else cases / "oximetry-csv"
    with pytest.raises(SleepbatchError, match="oximeter") as error:
        read_night(folder / "night.csv", tmp_path)
    assert "onset,duration,stage" not in str(error.value)


def test_a_row_that_names_a_stage_and_is_not_used_is_reported_and_counted(tmp_path):
    text = f"onset,duration,event\n0,0,Lights off\n{EPOCHS}200,0,Awake\n215,12,Hypopnea\n230,0,drank\n"
    (night,) = sleepbatch.inspect(write_files(tmp_path, {"night.csv": text}))["recordings"]
    assert night["rows"] == {"night.csv": {"stages": 20, "events": 1, "markers": 1, "left_out": 2}}
    assert "stage_rows_not_used" in [warning["kind"] for warning in night["warnings"]]


@pytest.mark.parametrize("row", ["1e9,30,N2", "300,99999999,N2", "-5000000,30,N2"])
def test_one_absurd_row_is_named_by_its_line(tmp_path, row):
    text = "onset,duration,stage\n" + EPOCHS.replace("300,30,N2", row)
    night = read_night(write_files(tmp_path, {"night.csv": text}))
    assert names_of(night) == [*TWENTY[:10], "?", *TWENTY[11:]]
    said = " ".join(warnings_of(night).values())
    assert "12" in said and "far outside the night" in said and "zone" not in said


@pytest.mark.parametrize(
    "text",
    [
        "W\t.\t.\te:1\te:2\t.\nN2\t.\t.\te:3\te:4\t.\n",
        "W\t.\t.\te:1:60\t.\t.\nN2\t.\t.\te:2:60\t.\t.\n",
        "W\t.\t.\te:1:60:30\t.\t.\nN2\t.\t.\te:3:60:30\t.\t.\n",
        "W . . 0 ... .\nN2 . . 60 +60 .\n",
    ],
)
@pytest.mark.parametrize("suffix", ["annot", "txt"])
def test_luna_s_ways_to_write_a_time(tmp_path, text, suffix):
    assert stages_of(read_night(write_files(tmp_path, {f"night.{suffix}": text}))) == "WW22"


def test_the_standard_columns_of_bids_win_over_a_source_s_own(tmp_path):
    files = {
        "participants.tsv": "participant_id\tsubject\tage\tsex\tgender\nsub-01\t17\t40\tF\t1\n",
        "sub-01/eeg/sub-01_task-sleep_eeg.edf": {},
    }
    (entry,) = find_cohort(write_files(tmp_path, files)).entries
    assert (entry.subject, entry.covariates["age"], entry.covariates["sex"]) == ("sub-01", 40, "female")


def test_only_columns_that_may_identify_someone_are_left_out_and_they_are_named(cases, tmp_path, client):
    sleepbatch.run(cases / "subjects-named-columns", tmp_path / "store", client=client)
    columns = set(report(tmp_path / "store", "nights"))
    assert {"birth_weight", "site_name"} <= columns and "surname" not in columns
    assert "surname" in (tmp_path / "store/report/index.html").read_text()


def picks(labels, roles):
    chosen = pick_channels("night", [Offered(label, 100, "uV") for label in labels], roles)
    return {role: pick.name for role, pick in chosen.items()}


def test_a_dense_net_has_no_eog(cases):
    found = sleepbatch.inspect(cases / "channels-dense-net", settings={"channels.eeg": "E20"})
    assert found["recordings"][0]["roles"] == {"eeg": "E20", "eeg2": "E10 minus E23"}  # That is O2-M1.
    assert picks(["C3", "E1", "E2"], load_job(None, {}).channels)["eog"] == "E1"


@pytest.mark.parametrize("reference", ["AVG", "Ref", "Fpz"])
def test_a_reference_that_two_channels_share_cancels_out(reference):
    labels = [f"{electrode}-{reference}" for electrode in ("F4", "C4", "M1")]
    assert picks(labels, load_job(None, {}).channels)["eeg"] == f"C4-{reference} minus M1-{reference}"


@pytest.mark.parametrize("central", ["C4-M2", "C3-AVG", "Cz", "EEG C3-O1"])
def test_yasa_takes_a_central_lead_before_a_frontal_one(central):
    from sleepbatch.stagers.yasa import YasaStager

    assert (
        picks(["F4-M1", "F3-M2", central], Job.model_validate(YasaStager.installed().card.job).channels)[
            "eeg"
        ]
        == central
    )


@pytest.mark.parametrize(
    ("day", "stated"), [(None, b"Startdate X "), (date(2020, 3, 1), b"Startdate 01-MAR-2020 ")]
)
def test_other_programs_read_our_annotations_whole(tmp_path, day, stated):
    notes = [
        Annotation(index + 0.25, 1.5, f"Spindle {index} on EEG C4-M1 minus EEG M1-AVG, 13.2 Hz, 41 µV")
        for index in range(1500)
    ]
    (path := tmp_path / "notes.edf").write_bytes(
        annotations_edf(day, 80_000, [*notes, Annotation(1600, -1, "End")], "mark")
    )
    expected = [(note.onset, note.text) for note in notes] + [(1600, "End")]
    assert path.read_bytes()[88:].startswith(stated)
    assert [(note.onset, note.text) for note in edfio.read_edf(path).annotations] == expected
    assert [(note["onset"], note["description"]) for note in mne.read_annotations(path)] == expected
    with pyedflib.EdfReader(str(path)) as reader:
        onsets, durations, texts = reader.readAnnotations()
    assert list(zip(onsets, texts, strict=True)) == expected and set(durations) == {1.5, -1}
