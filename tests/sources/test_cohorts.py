"""Folder layouts, subject tables, manifests and channel labels."""

import pytest
from builders import write_edf

from sleepbatch.errors import InputError, UsageError
from sleepbatch.files import Location
from sleepbatch.job.loading import load_job
from sleepbatch.job.settings import Source
from sleepbatch.sources.channels import Offered, canonical, kind_of, microvolts_per, pick_channels
from sleepbatch.sources.discovery import discover
from sleepbatch.sources.entry import safe_id


def discover_files(folder, *names, **settings):
    """Create a tiny signal or scoring for each name, and return the cohort that is found in the folder."""
    for name in names:
        path = folder / name
        if name.lower().endswith((".edf", ".rec")):
            write_edf(path, records=1)
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text("W\n")
    return discover(Location.of(folder), Source(**settings))


def subjects_and_scorings(cohort):
    """Return the subject of each recording, followed by the file names of its scorings."""
    result = {}
    for entry in cohort.entries:
        file_names = [url.rpartition("/")[2] for url in entry.scorings]
        result[entry.recording] = (entry.subject, *file_names)
    return result


@pytest.mark.parametrize(
    ("layout", "names", "expected"),
    [
        (
            "nsrr",
            [
                "edfs/shhs1-200001.edf",
                "edfs/shhs2-200001.edf",
                "nsrr/shhs1-200001-nsrr.xml",
                "profusion/shhs1-200001-profusion.xml",
                "profusion/shhs2-200001-profusion.xml",
            ],
            {
                "shhs1-200001": ("sub-200001", "shhs1-200001-nsrr.xml"),
                "shhs2-200001": ("sub-200001", "shhs2-200001-profusion.xml"),
            },
        ),
        (
            "bids",
            [
                "sub-1/ses-a/eeg/sub-1_ses-a_task-sleep_eeg.edf",
                "sub-1/ses-a/eeg/sub-1_ses-a_task-sleep_events.tsv",
                "sub-1/ses-a/eeg/sub-1_ses-a_task-sleep_channels.tsv",
            ],
            {"sub-1_ses-a_task-sleep": ("sub-1", "sub-1_ses-a_task-sleep_events.tsv")},
        ),
        (
            "isruc",
            ["1/1.rec", "1/1_1.txt", "12/12.rec", "12/12_1.txt"],
            {"rec-1": ("sub-1", "1_1.txt"), "rec-12": ("sub-12", "12_1.txt")},
        ),
        (
            "isruc",
            ["3/1/1.rec", "3/2/2.rec", "3/2/2_1.txt"],
            {"rec-3_1": ("sub-3",), "rec-3_2": ("sub-3", "2_1.txt")},
        ),
        (
            "folder",
            ["p1.edf", "p10.edf", "p10_hypno.txt", "p1_events.csv", "P1.txt", "._p1.edf"],
            {"p1": ("p1", "P1.txt", "p1_events.csv"), "p10": ("p10", "p10_hypno.txt")},
        ),
        (
            "folder",
            ["a/night1.edf", "a/night2.edf", "b/night1.edf", "b/night1.csv"],
            {"a_night1": ("a",), "a_night2": ("a",), "b_night1": ("b", "night1.csv")},
        ),
        (
            "folder",
            ["a/psg.edf", "a/hypnogram.txt", "b/psg.edf"],
            {"a_psg": ("a_psg", "hypnogram.txt"), "b_psg": ("b_psg",)},
        ),
        ("folder", ["1.edf", "1.txt", "001.edf"], {"rec-001": ("sub-001",), "rec-1": ("sub-1", "1.txt")}),
    ],
)
def test_layouts(tmp_path, layout, names, expected):
    cohort = discover_files(tmp_path, *names)
    assert (cohort.layout, subjects_and_scorings(cohort), cohort.unpaired) == (layout, expected, [])


def test_a_scoring_of_another_night_is_listed_and_not_taken(tmp_path):
    cohort = discover_files(tmp_path, "p1.edf", "p1_night2_hypnogram.txt", "p2.txt")
    assert (subjects_and_scorings(cohort), cohort.unpaired) == (
        {"p1": ("p1",)},
        ["p1_night2_hypnogram.txt", "p2.txt"],
    )


def test_the_user_picks_among_scorers(tmp_path):
    with pytest.raises(UsageError, match=r"several scorers.*source\.scorer.*1, 2"):
        discover_files(tmp_path, "1/1.rec", "1/1_1.txt", "1/1_2.txt")
    (entry,) = discover_files(tmp_path, scorer="2").entries
    assert entry.scorings[0].endswith("1_2.txt") and list(entry.other_scorers) == ["1"]


def test_subject_pattern_and_include(tmp_path):
    cohort = discover_files(
        tmp_path, "A7x.edf", "A7y.edf", "B8x.edf", subject_pattern=r"^(\w\d)", include="A"
    )
    assert subjects_and_scorings(cohort) == {"A7x": ("A7",), "A7y": ("A7",)}


def test_a_subject_table_from_a_spreadsheet(tmp_path):
    (tmp_path / "Subjects.csv").write_bytes(
        "Study list\n\nID;Name;Gender;Age;BMI;Lights off\n7;Doe;Female;41;22,5;23:10\n8;Roe;m;;n/a;\n".encode(
            "utf-16"
        )
    )
    first, second = discover_files(tmp_path, "007.edf", "008.edf").entries
    assert (first.covariates, first.lights) == (
        {"sex": "female", "age": 41, "bmi": 22.5},
        {"off": (83400, True)},
    )
    assert second.covariates == {"sex": "male"}


def test_numbers_for_sex_are_never_guessed(tmp_path):
    (tmp_path / "subjects.csv").write_text("subject,sex\na,1\n")
    cohort = discover_files(tmp_path, "a.edf")
    assert cohort.entries[0].covariates == {"sex": "1"} and "sex (F=1)" in cohort.warnings[0].text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("subject,signal\na,x/n.edf\nb,y/n.edf\n", "line 3.*also named"),
        ("subject,signal\n,n.edf\n", "no subject"),
        ("subject,signal\nAb,n.edf\nab,m.edf\n", "share a name"),
        ("subject,signal,label_seconds\na,n.edf,long\n", "label_seconds"),
        ("subject,where\na,n.edf\n", "needs a column"),
    ],
)
def test_an_invalid_manifest_is_refused(tmp_path, text, cause):
    (tmp_path / "manifest.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        discover_files(tmp_path)


def test_ids_that_look_like_numbers_or_dates_get_a_prefix():
    assert all(
        safe_id(name, "sub-") != name
        for name in ("001", "1.5", "1e3", "1_000", "2020-01-02", "NULL", "nan", "true", "0x1F")
    )
    assert all(safe_id(name, "sub-") == name for name in ("SC400", "e", "1a", "nancy"))


def test_channel_names_kinds_and_units():
    assert {canonical(name) for name in ("EEG C4-A1", "C4:M1", "c4_m1", "C4A1", "EEG C4 - M1")} == {"c4-m1"}
    kinds = {
        "EEG(sec)": "eeg",
        "Fz": "eeg",
        "EOG(L)": "eog",
        "LOC-A2": "eog",
        "Chin1": "emg",
        "EMG Leg L": "legs",
        "EMG masseter": "muscle",
        "C4 Impedance": "status",
        "O2-A1": "eeg",
        "O2 Sat": "spo2",
        "EOG SO2": "eog",
        "SpO2 Pulse": "pulse",
        "ECG HR": "pulse",
        "Resp oro-nasal": "airflow",
        "Nasal Pressure": "airflow",
        "THOR RES": "effort",
        "Body Position": "position",
        "M1": "other",
        "ECG": "ecg",
    }
    assert {name: kind_of(name) for name in kinds} == kinds
    assert [
        microvolts_per(unit)
        for unit in ("uV", "µV", "μV", "uv", "UV", "ÂµV", "microvolts", "mV", "V", "", "%")
    ] == [1] * 7 + [1e3, 1e6, None, None]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["O2", "C4", "M1", "E1", "M2"], {"eeg": "C4 minus M1", "eeg2": "O2 minus M1", "eog": "E1 minus M2"}),
        (["EEG C3-A2", "EEG C4-A1"], {"eeg": "EEG C4-A1"}),
        (["ECG", "EEG Pz-Oz"], {"eeg": "EEG Pz-Oz"}),
    ],
)
def test_picking_channels(labels, expected):
    picks = pick_channels("n", [Offered(label, 100, "uV") for label in labels], load_job(None, {}).channels)
    assert {role: pick.name for role, pick in picks.items()} == expected


def test_a_named_channel_has_no_fallback():
    with pytest.raises(InputError, match=r'n: no channel matches "C4-A1". The file has: EEG Fpz-Cz.*--set'):
        pick_channels(
            "n", [Offered("EEG Fpz-Cz", 100, "uV")], load_job(None, {"channels.eeg": "C4-A1"}).channels
        )
