"""Rapid eye movements, against planted ones and against YASA."""

import numpy as np
import pytest
import yasa
from builders import report, table, write_files, write_microvolts
from scipy import signal

import sleepbatch

STAGES = np.repeat(["W", "N2", "R", "N2", "R"], [4, 10, 20, 6, 20])
IS_REM = STAGES == "R"


def eogs(rate=100, seed=0):
    """Both sides, with slow waves that they share, and the time of each movement. Some are in wake."""
    random, time = np.random.default_rng(seed), np.arange(30 * len(STAGES) * rate) / rate
    onsets = np.cumsum(random.uniform(2, 12, 400))
    onsets = onsets[onsets < time[-1] - 3]
    onsets = onsets[(STAGES[(onsets // 30).astype(int)] != "N2") & (onsets % 30 > 1) & (onsets % 30 < 29)]
    gaze = np.zeros(len(time))
    for onset in onsets:
        # A saccade is a step, which decays in the amplifier's high-pass filter.
        since = (time - onset).clip(0)
        gaze += (
            random.choice([-1, 1])
            * random.uniform(170, 330)
            * (1 - np.exp(-since / 0.04))
            * np.exp(-since / 0.3)
        )
    shared = 80 * np.sin(2 * np.pi * 0.9 * time) * np.repeat(STAGES == "N2", 30 * rate)
    noise = signal.sosfilt(
        signal.butter(1, 3, fs=rate, output="sos"), random.normal(0, 3 * rate**0.5, (2, len(time)))
    )
    return shared + gaze + noise[0], shared - 0.8 * gaze + noise[1], onsets


@pytest.fixture
def measured(client, tmp_path):
    def run(signals, rate=100, stages=STAGES):
        write_files(tmp_path / "in", {"night.txt": "\n".join(stages)})
        write_microvolts(tmp_path / "in/night.edf", signals, rate)
        result = sleepbatch.run(
            tmp_path / "in", tmp_path / "store", settings={"model": "none"}, client=client
        )
        assert not result.failed
        return report(tmp_path / "store", "nights").iloc[0]

    return run


def share_near(times, others, within):
    return np.mean(np.abs(times[:, None] - others).min(axis=1) <= within)


@pytest.mark.parametrize(("labels", "rate"), [(("E1-M2", "E2-M2"), 100), (("EOG(L)", "EOG(R)"), 256)])
def test_planted_movements_are_found_as_yasa_finds_them(measured, tmp_path, labels, rate):
    left, right, onsets = eogs(rate)
    night = measured(dict(zip(labels, (left, right), strict=True)), rate)
    peaks = table(tmp_path / "store", "detections").query("type == 'eye_movement'")["peak_s"].to_numpy()
    planted = onsets[IS_REM[(onsets // 30).astype(int)]]
    theirs = yasa.rem_detect(left, right, rate, np.repeat(4 * IS_REM, 30 * rate)).summary()["Peak"].to_numpy()
    assert min(share_near(peaks, theirs, 0.03), share_near(theirs, peaks, 0.03)) >= 0.97
    assert min(share_near(peaks, planted, 0.2), share_near(planted, peaks, 0.2)) >= 0.95
    assert night["eye_movement_density"] == pytest.approx(len(planted) / 20, rel=0.05)
    page = (tmp_path / "store/report/index.html").read_text()
    assert f"Eye movements in {labels[0]}, per epoch" in page and "The average rapid eye movement" in page
    curve = report(tmp_path / "store", "eye_movement_curves")
    assert abs(curve["x"][curve["mean"].idxmax()]) <= 0.05


@pytest.mark.page(drawn=False)
def test_a_lost_lead_shortens_the_time_and_does_not_lower_the_density(measured):
    left, right, onsets = eogs()
    right[40 * 3000 :] = 0
    planted = np.sum((onsets > 14 * 30) & (onsets < 34 * 30))
    assert measured({"LOC": left, "ROC": right})["eye_movement_density"] == pytest.approx(
        planted / 10, rel=0.05
    )


@pytest.mark.page(drawn=False)
@pytest.mark.parametrize(
    ("labels", "sign", "stages", "remark"),
    [
        (("LOC", "ROC"), -1, STAGES, "the two EOGs swing together"),
        (("HEOG", "VEOG"), 1, STAGES, "no left and right EOG"),
        (("LOC", "ROC"), 1, ["N2"] * len(STAGES), "no REM sleep"),
    ],
)
def test_what_cannot_be_measured_is_not_zero(measured, labels, sign, stages, remark):
    left, right, _ = eogs()
    night = measured(dict(zip(labels, (left, sign * right), strict=True)), stages=stages)
    assert np.isnan(night.get("eye_movement_density", np.nan)) and remark in night["eye_movements_remarks"]
