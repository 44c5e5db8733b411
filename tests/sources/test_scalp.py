"""Electrodes, their references and their places, from labels alone."""

import json

import mne
import numpy as np
import pytest
from builders import CAP, channel, read_night, write_files

from sleepbatch.analyses.registry import with_analysis_settings
from sleepbatch.analyses.spindles import SpindleAnalysis
from sleepbatch.errors import UsageError
from sleepbatch.job.loading import load_job
from sleepbatch.sources.channels import Offered
from sleepbatch.sources.positions import directions, flattened, standard_directions
from sleepbatch.sources.scalp import scalp_of

EGI = [f"E{number}" for number in range(1, 129)]
BIOSEMI = [f"{letter}{number}" for letter in "ABCD" for number in range(1, 33)]


def montage(labels):
    return tuple(
        Offered(label, 200, "uV") for label in (labels.split(",") if isinstance(labels, str) else labels)
    )


def analysis(**settings):
    settings = {f"measure.{key}": value for key, value in ({"channels": "all"} | settings).items()}
    return SpindleAnalysis.of(with_analysis_settings(load_job(None, settings), {}))


def subtracted(labels, **settings):
    """For each measured channel, the labels of its reference, and 0 for the recording's own."""
    picks = analysis(**settings).choose("", montage(labels)).channels.values()
    return {
        pick.name: [*pick.reference.labels, *[0] * pick.reference.zeros] if pick.reference else []
        for pick in picks
    }


@pytest.mark.parametrize(
    ("labels", "settings", "expected"),
    [
        ("Fz,C3,M1,M2,E1,E2,Chin,ECG", {}, {"C3": ["M1", "M2"], "Fz": ["M1", "M2"]}),
        ("EEG C3-Ref,EEG A1-Ref,EEG A2-Ref", {}, {"EEG C3-Ref": ["EEG A1-Ref", "EEG A2-Ref"]}),
        ("C3,A1,A2,M1,M2", {}, {"C3": ["M1", "M2"]}),
        ("FFC5h,Iz,TP9,TP10", {}, {"FFC5h": ["TP9", "TP10"], "Iz": ["TP9", "TP10"]}),
        ("C3,TP9,TP10,LM,RM", {}, {name: ["LM", "RM"] for name in ("C3", "TP9", "TP10")}),
        ("C3-M1,C4-M1,M2-M1", {}, {"C4-M1": ["M2-M1", 0], "C3-M1": ["M2-M1", 0]}),
        ("C3,C4,M1", {}, {"C4": [], "C3": []}),
        (
            "C3-M2,C4-M1,F3-M2,F4-M1",
            {"reference": "contralateral"},
            {"C4-M1": [], "C3-M2": [], "F3-M2": [], "F4-M1": []},
        ),
        ("C3,C4,Cz,M1,M2", {"reference": "Contralateral"}, {"C4": ["M1"], "C3": ["M2"], "Cz": ["M1", "M2"]}),
        ("C3,C4,M2", {"reference": "M2,recorded"}, {"C4": ["M2", 0], "C3": ["M2", 0]}),
        ("C3,C4,T3", {"reference": "C4"}, {"C3": ["C4"], "T3": ["C4"]}),
        ("C3,C4,T3,T4", {"channels": "T7", "reference": "T8"}, {"T3": ["T4"]}),
        ("C3,C4,M1,M2", {"channels": "C3"}, {"C3": []}),
        ("C3,C4,M1,M2", {"channels": "", "reference": "mastoids"}, {"C4": ["M1", "M2"]}),
        ("Fpz-Cz,Pz-Oz", {"reference": "average"}, {}),
    ],
)
def test_the_reference_of_each_channel(labels, settings, expected):
    found = subtracted(labels, **settings)
    assert found == expected and list(found)[:1] == list(expected)[:1]


def test_an_egi_net_has_its_mastoids_its_sides_and_its_vertex():
    found = subtracted([*EGI, "VREF"], reference="contralateral")
    assert next(iter(found)) == "E104" and len(found) == 127 and "E1" in found
    assert (found["E36"], found["E1"], found["E11"], found["VREF"]) == (
        ["E100"],
        ["E57"],
        *[["E57", "E100"]] * 2,
    )
    assert scalp_of(montage([*EGI, "VREF"])).flat_by_design == ("VREF",)


def test_the_a1_of_biosemi_is_no_mastoid_and_a_few_numbers_are_no_net():
    assert subtracted(BIOSEMI) == {name: [] for name in BIOSEMI}
    assert scalp_of(montage(BIOSEMI)).layout == "biosemi128" and scalp_of(montage(EGI[:19])).layout == ""
    assert len(subtracted([f"EEG {number:03}" for number in range(32)])) == 32
    assert list(subtracted("C3,1,2,3")) == ["C3"]


def test_a_reference_that_no_recording_allows_stops_the_run():
    with pytest.raises(UsageError, match="lacks the two mastoids"):
        analysis(reference="mastoids").check_cohort([montage("C3,C4,M1")])
    with pytest.raises(UsageError, match="alone"):
        analysis(reference="average,M1")


@pytest.mark.parametrize("size", [32, 64, 128, 256])
def test_the_named_electrodes_of_a_net_lie_near_their_namesakes(size):
    scalp = scalp_of(montage([f"E{number}" for number in range(1, size + 1)]))
    named = [own for own in scalp.electrodes if not own.meaning.startswith("net")]
    assert len(named) == 6
    for own in (*named, *scalp.mastoids):
        assert standard_directions(scalp.layout)[own.key] @ standard_directions("")[own.meaning] > np.cos(
            np.radians(30)
        )


def test_the_standard_places_have_the_nose_up_and_the_left_on_the_left():
    places = flattened(
        np.array([standard_directions("")[own.key] for own in scalp_of(montage(list(CAP))).electrodes])
    )
    for drawn, true in zip(places.T, np.array(list(CAP.values())).T, strict=True):
        assert np.corrcoef(drawn, true)[0, 1] > 0.95


def test_positions_on_a_plane_make_no_head():
    assert directions({name: (x, y, 0) for name, (x, y) in CAP.items()}) == {}


@pytest.mark.parametrize("system", ["CapTrak", "EEGLAB"])
def test_bids_gives_the_places_and_the_bad_channels(tmp_path, system):
    places = mne.channels.make_standard_montage("biosemi16").get_positions()["ch_pos"]
    written = {
        name: 1000 * np.array((y, -x, z) if system == "EEGLAB" else (x, y, z))
        for name, (x, y, z) in places.items()
    }
    rows = ["\t".join([name, *map(str, place)]) for name, place in written.items()]
    write_files(
        tmp_path / "sub-01/eeg",
        {
            "sub-01_task-sleep_eeg.edf": {
                "channels": [channel(name) for name in (*places, "ECG")],
                "records": 60,
            },
            "sub-01_task-sleep_channels.tsv": "name\ttype\tstatus\nCz\tEEG\tgood\nP3\tEEG\tbad\n",
            f"sub-01_space-{system}_electrodes.tsv": "\n".join(["name\tx\ty\tz", *rows, "ECG\t(3)\t1\t2"]),
            f"sub-01_space-{system}_coordsystem.json": json.dumps(
                {"EEGCoordinateSystem": system, "EEGCoordinateUnits": "mm"}
            ),
        },
    )
    night = read_night(tmp_path)
    assert night.channel_artifacts == [(0, 60, ["P3"])] and night.positions.keys() == places.keys()
    np.testing.assert_allclose(list(night.positions.values()), list(places.values()), atol=1e-9)
