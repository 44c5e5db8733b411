"""The scales, filters and derivations that the server gives, and the choices that it keeps."""

import base64
import json

import numpy as np
import pytest
from builders import channel, write_edf, write_microvolts

import sleepbatch

pytestmark = pytest.mark.page(drawn=False)


def values(trace):
    return np.frombuffer(base64.b64decode(trace["values"]), "<f4")[:-1]


def test_the_spo2_and_a_chins_envelope_keep_one_scale_through_a_dropout(review, client, tmp_path):
    spo2, chin = np.full(600, 96), np.repeat([30, 3], 300)
    spo2[100:110], spo2[400:430] = 0, 74
    channels = [
        channel("SpO2", 1, "%", ("0", "100"), (0, 100), spo2),
        channel("EMG submental", 1, "uV", ("0", "10"), (0, 100), chin),
    ]
    write_edf(tmp_path / "in/a.edf", channels, 600)
    sleepbatch.convert(tmp_path / "in", tmp_path / "out", client=client)
    served = review(tmp_path / "out")
    early, late = (served.get("signals", night="a", start=at, seconds=30)["traces"] for at in (90, 390))
    for traces in (early, late):
        assert [trace["ticks"] for trace in traces] == [[0, 3], [70, 80, 90, 100]]
    assert [(own["middle"], own["span"]) for own in early] == [(own["middle"], own["span"]) for own in late]
    assert np.flatnonzero(np.isnan(values(early[1]))).tolist() == [*range(10, 20)]
    lowest = served.get("overview", night="a")["spo2"]["lowest"]
    assert (lowest[3], lowest[13]) == (96, 74)


def test_a_derivation_its_sigma_band_and_a_channels_own_filter(review, client, tmp_path):
    time = np.arange(200 * 90) / 200
    slow, spindle, shared = (20 * np.sin(2 * np.pi * hz * time) for hz in (2, 13.3, 6))
    write_microvolts(tmp_path / "in/a.edf", {"Fz": slow + spindle + shared, "Pz": shared}, 200)
    sleepbatch.convert(tmp_path / "in", tmp_path / "out", client=client)
    served, span = review(tmp_path / "out"), {"night": "a", "start": 30, "seconds": 30}

    def shown(name, band=None):
        bands = json.dumps({name: band} if band else {})
        return values(served.get("signals", channel=name, bands=bands, **span)["traces"][0])

    assert np.abs(shown("Fz minus Pz", [None, None]) - (slow + spindle)[6000:12000]).max() < 0.3
    assert np.abs(shown("Fz minus Pz", [None, 5]) - slow[6000:12000]).max() < 1.2
    sigma = shown("Fz minus Pz, sigma")
    assert np.corrcoef(sigma, spindle[6000:12000])[0, 1] > 0.999 and sigma.max() == pytest.approx(20, rel=0.1)
    for wrong in ({"channel": "Fz minus Oz"}, {"bands": '{"Fz": [-1, 5]}'}, {"bands": "Fz"}):
        assert served.request("signals", **span, **wrong)[0] == 400


def test_damaged_choices_give_the_usual_ones(review, staged, choices_file):
    served = review(staged)
    usual = served.get("choices")
    assert served.request("choices", usual | {"gain": -1})[0] == 400
    served.get("choices", body=usual | {"isBlind": True, "night": "anna"})
    assert served.get("choices") == usual | {"isBlind": True}
    choices_file.write_text('{"gain": "high"')
    assert served.get("choices") == usual
