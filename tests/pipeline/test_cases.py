"""The small inputs in tests/cases.tar.xz, each with its right answer."""

import json
import shutil

import pandas as pd
import pytest
from builders import find_cohort, read_night, report, stages_of, table
from typer.testing import CliRunner

import sleepbatch
from sleepbatch.cli import app
from sleepbatch.errors import InputError

TWENTY = "WWWW1122222222333RRR"
REMLOGIC = "222222222W" * 4


@pytest.fixture
def converted(cases, client, tmp_path):
    def convert(name):
        assert not sleepbatch.convert(cases / name, tmp_path / "store", client=client).failed
        sleepbatch.report(tmp_path / "store")
        return tmp_path / "store"

    return convert


@pytest.mark.parametrize(
    ("case", "settings", "expected"),
    [
        ("time-clock-change", {}, {"offsets": "2" * 20 + "R" * 20 + "W" * 140}),
        (
            "time-clock-change",
            {"timezone": "Europe/Berlin"},
            dict.fromkeys(["spring", "offsets"], "2" * 20 + "R" * 20 + "W" * 140)
            | {"autumn": "W" * 20 + "2" * 230 + "R" * 10 + "W" * 20},
        ),
        ("stages-and-notes", {}, {"scored": "2" * 20, "unscored": ""}),
        ("stages-end-times", {}, dict.fromkeys(["headed", "native"], "WWW111222222222RRRRR")),
        ("stages-bids-derivatives", {}, {"sub-01_task-sleep": "WW22"}),
        ("stages-own-codes", {}, {"night": "W1234R?"}),
        ("stages-own-codes", {"codes": "ucd"}, {"night": "W1234R?"}),
        (
            "formats-text",
            {"codes": "nsrr"},
            dict.fromkeys(["luna", "pairs", "remlogic-french", "snooz", "wsc"], TWENTY),
        ),
        ("formats-xml", {}, {"alice": TWENTY, "sdo": TWENTY}),
        ("formats-domino", {}, {"P01": f"?{TWENTY}", "P02": f"?{TWENTY}"}),
        ("formats-remlogic-rows", {}, {"events": REMLOGIC, "holes": "22?2?" + REMLOGIC[5:]}),
        ("formats-not-read", {}, {"sub-01_task-sleep": "W" * 4 + "2" * 16}),
    ],
)
def test_stages(cases, tmp_path, case, settings, expected):
    assert {
        name: stages_of(read_night(cases / case, tmp_path, name, **settings)) for name in expected
    } == expected


@pytest.mark.parametrize(
    ("case", "recording", "cause"),
    [
        ("time-clock-change", "spring", "clock change"),
        ("time-clock-change", "autumn", "clock change"),
        ("stages-and-notes", "newborn", r"source\.codes"),
    ],
)
def test_refusals(cases, tmp_path, case, recording, cause):
    with pytest.raises(InputError, match=cause):
        read_night(cases / case, tmp_path, recording)


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("events-noxturnal", [33, 33]),
        ("events-nsrr", [32, 10, float("nan")]),
        ("events-in-edf", [22]),
        ("formats-domino", [15, 15]),
        ("formats-remlogic-rows", [4 / 0.3, float("nan")]),
    ],
)
def test_ahi(converted, case, expected):
    assert report(converted(case), "nights")["ahi"].tolist() == pytest.approx(expected, nan_ok=True)


def test_xml(converted):
    store = converted("formats-xml")
    assert report(store, "nights").set_index("recording").loc["in-bed", ["tib_min", "sol_min"]].tolist() == [
        65,
        5,
    ]
    assert report(store, "event_names").query("in_ahi == 'yes'")[["family", "events"]].values.tolist() == [
        ["hypopnea", 1]
    ]


def test_free_text_is_nowhere(cases, converted):
    store = converted("events-free-text")
    assert report(store, "nights")["ahi"].tolist() == [1]
    texts = [
        pd.read_parquet(path).to_json() if path.suffix == ".parquet" else path.read_text()
        for path in store.rglob("*.*")
        if path.suffix != ".xlsx"
    ]
    texts += [sheet.to_json() for sheet in pd.read_excel(store / "report/tables.xlsx", None).values()]
    shown = CliRunner().invoke(app, ["inspect", str(cases / "events-free-text")]).output
    found = sleepbatch.inspect(cases / "events-free-text/night.tsv")
    assert "zqxname" not in " ".join([*texts, shown, json.dumps(found)]).lower()
    assert "left out 3 rows" in table(store, "recordings")["warnings"][0][0]
    assert [row["places"] for row in found["left_out"]] == [["line 5"], ["line 6"], ["line 7"]]
    assert "apnea monitor alarm" in shown and "No problems found" not in shown


@pytest.mark.parametrize(
    ("case", "recordings", "subjects"),
    [("night-folders", 6, 3), ("file-per-channel", 2, 2), ("bids-pid", 3, 2), ("homepap", 3, 3)],
)
def test_people(cases, case, recordings, subjects):
    entries = find_cohort(cases / f"people-{case}").entries
    assert (len(entries), len({entry.subject for entry in entries})) == (recordings, subjects)


def test_parts(converted):
    assert table(converted("time-parts"), "recordings")["duration_s"].tolist() == [900, 900, 7260]


def test_three_nights(converted):
    store = converted("time-three-nights")
    assert (
        report(store, "periods")[["period", "tst_min"]].values.tolist() == [[1, 420], [2, 420], [3, 420]] * 2
    )
    nights = report(store, "nights")
    assert nights[["periods", "tst_min"]].values.tolist() == [[3, 420]] * 2
    assert nights["doubts"].str.contains("periods.csv").all()


def test_what_is_not_read_is_named(cases, run, tmp_path):
    source = shutil.copytree(cases / "formats-not-read", tmp_path / "source")
    (header,) = source.rglob("*.vhdr")
    header.rename(header.with_suffix(".cnt"))
    (row,) = report(run(source, tmp_path / "store").store, "not_read").itertuples()
    assert row.file.endswith("sub-02_task-sleep_eeg.cnt") and "Convert it with MNE" in row.remedy


def test_channels(cases):
    roles = {one["recording"]: one["roles"] for one in sleepbatch.inspect(cases / "channels")["recordings"]}
    assert (roles["mesa-sleep-0001"]["eeg"], roles["boas"]["eeg"], roles["ucd"]["eog"]) == (
        "EEG3",
        "PSG_C4",
        "Lefteye",
    )
    assert [roles[name]["emg"] for name in ("mros", "wsc", "nch")] == [
        "L Chin minus R Chin",
        "cchin_l",
        "EMG Chin1-Chin3",
    ]
