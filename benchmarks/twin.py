"""Write synthetic cohorts for the benchmarks. Scores on them say nothing about real sleep.

    python benchmarks/twin.py sleep-edf FOLDER [--only PATTERN]   the shape of Sleep-EDF: 197 nights, 8.7 GB
    python benchmarks/twin.py laboratory FOLDER [--nights 8]      8 h of 24 channels at 256 Hz, 354 MB a night
    python benchmarks/twin.py short FOLDER [--nights 2000]        20 min of one EEG at 100 Hz

Each epoch is noise whose spectrum depends on its stage. The stages are a random walk through sleep cycles.
"""

import argparse
import re
from datetime import date, time
from pathlib import Path

import edfio
import numpy as np
from scipy import fft

STAGES = ["W", "N1", "N2", "N3", "R"]
# For each stage: the amplitude of the background, delta, theta, alpha, sigma and muscle; then eyes and chin.
LEVELS = np.array(
    [
        [1.1, 0.3, 0.04, 0.17, 0.01, 0.04, 3.0, 3.0],
        [0.8, 0.1, 0.08, 0.05, 0.02, 0.02, 1.4, 1.6],
        [1.1, 0.5, 0.09, 0.03, 0.10, 0.006, 0.8, 1.1],
        [1.3, 1.5, 0.10, 0.03, 0.05, 0.004, 1.2, 1.0],
        [0.8, 0.15, 0.10, 0.03, 0.01, 0.01, 2.0, 0.5],
    ]
)
LABORATORY = [f"{name}-M2" for name in ("F3", "C3", "O1", "P3", "T3", "F7", "E1", "E2")]
LABORATORY += [f"{name}-M1" for name in ("F4", "C4", "O2", "P4", "T4", "F8")]
LABORATORY += ["Chin", "LAT", "RAT", "Flow", "Thermistor", "Thorax", "Abdomen", "Snore", "Pleth", "Aux"]


def hypnogram(epochs, rng, wake_before=20):
    stages, cycle = [0] * wake_before, 0
    while len(stages) < min(epochs, wake_before + 900):
        bouts = [
            (1, 8),
            (2, 40),
            (3, 50 / (1 + cycle)),
            (2, 25),
            (0, 3),
            (1, 4),
            (2, 25),
            (4, 20 + 8 * cycle),
            (0, 5),
        ]
        for stage, usual in bouts:
            stages += [stage] * round(min(epochs / 900, 1) * usual * rng.uniform(0.5, 1.5) + 0.3)
        cycle += 1
    return np.array([*stages, *[0] * epochs][:epochs])


def signal(label, rate, levels, rng):
    """In µV. `levels` has a row of `LEVELS` for each epoch."""
    hz = np.fft.rfftfreq(30 * rate, 1 / rate)
    bumps = [np.exp(-(((hz - at) / width) ** 2)) for at, width in [(1, 1.2), (6, 2), (10, 1.3), (13.5, 1)]]
    shapes = np.array(
        [1 / (1 + hz) ** 1.1, *bumps, np.clip((hz - 15) / 20, 0, 1) / (1 + (hz / 45) ** 4)], "f4"
    )
    if re.match(r"EEG|[FCOPT]\d", label):
        spectrum = levels[:, :6] @ shapes
    elif re.match(r"EOG|E\d", label):
        spectrum = levels[:, 6:7] * (shapes[1] + shapes[0] / 2)
    elif re.match("EMG|Chin|[LR]AT|Snore", label):
        spectrum = levels[:, 7:8] * (shapes[5] + 0.1) / 30
    else:
        spectrum = levels[:, :1] * (np.exp(-(((hz - 0.25) / 0.05) ** 2)) * 20 + shapes[0] / 10).astype("f4")
    phases = rng.standard_normal((len(levels), 2 * len(hz)), "f4").view("c8")
    return fft.irfft(spectrum * phases * np.float32(35 * rate), 30 * rate).ravel()


def write_night(path, stages, channels, rng, full_scale=1000, bits=16, record_s=1):
    """`channels` has the rate of each label."""
    levels = np.log(LEVELS[stages])
    levels = 0.6 * levels + 0.2 * (np.roll(levels, 1, 0) + np.roll(levels, -1, 0))
    levels = np.exp(levels + rng.normal(0, 0.3, 8) + rng.normal(0, 0.35, levels.shape)).astype("f4")
    signals = [
        edfio.EdfSignal(
            signal(label, rate, levels, rng).clip(-full_scale, full_scale),
            rate,
            label=label,
            physical_dimension="uV",
            physical_range=(-full_scale, full_scale),
            digital_range=(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1),
        )
        for label, rate in channels.items()
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    recording = edfio.Recording(startdate=date(2020, 1, 1))
    edfio.Edf(signals, recording=recording, starttime=time(22, 30), data_record_duration=record_s).write(path)


def write_scored(folder, name, epochs, channels, wake_before):
    rng = np.random.default_rng(list(name.encode()))
    stages = hypnogram(epochs, rng, wake_before)
    write_night(folder / f"{name}.edf", stages, channels, rng)
    rows = [f"{30 * epoch},30,{STAGES[stage]}\n" for epoch, stage in enumerate(stages)]
    (folder / f"{name}.csv").write_text("".join(["onset,duration,stage\n", *rows]))


def laboratory(folder, nights):
    for number in range(nights):
        write_scored(folder, f"lab{number:02}", 960, dict.fromkeys(LABORATORY, 256), 20)


def short(folder, nights, first=0):
    for number in range(first, first + nights):
        write_scored(folder, f"p{number:05}", 40, {"C4-M1": 100}, 4)


def sleep_edf(folder, only=""):
    """153 cassette recordings of about 23 h and 44 by telemetry of about 8.5 h, with their channels."""
    fast = dict.fromkeys(["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"], 100)
    slow = dict.fromkeys(["Resp oro-nasal", "EMG submental", "Temp rectal", "Event marker"], 1)
    names = [f"SC4{number // 2:02}{number % 2 + 1}" for number in range(153)]
    names += [f"ST7{number // 2:02}{number % 2 + 1}" for number in range(44)]
    people = ["subject,age,sex"]
    for name in filter(re.compile(only).match, names):
        rng = np.random.default_rng(int(name[2:]))
        if name.startswith("SC"):
            stages = hypnogram(rng.integers(2600, 2840), rng, rng.integers(700, 1100))
            write_night(folder / f"{name}E0-PSG.edf", stages, fast | slow, rng, 400, 12, 30)
        else:
            stages = hypnogram(rng.integers(950, 1130), rng)
            channels = fast | {"EMG submental": 100, "Marker": 10}
            write_night(folder / f"{name}E0-PSG.edf", stages, channels, rng, 3000, 14, 10)
        starts = np.flatnonzero(np.diff(stages, prepend=-1))
        notes = [
            edfio.EdfAnnotation(30 * start, 30 * length, f"Sleep stage {'W123R'[stages[start]]}")
            for start, length in zip(starts.tolist(), np.diff([*starts, len(stages)]).tolist(), strict=True)
        ]
        recording = edfio.Recording(startdate=date(2020, 1, 1))
        edfio.Edf([], recording=recording, starttime=time(22, 30), annotations=notes).write(
            folder / f"{name}EC-Hypnogram.edf"
        )
        people.append(f"{name[:5]},{25 + int(name[3:5]) * 7 % 60},{['female', 'male'][int(name[3:5]) % 2]}")
    (folder / "subjects.csv").write_text("\n".join([*dict.fromkeys(people), ""]))


def write(kind, folder, *arguments):
    {"sleep-edf": sleep_edf, "laboratory": laboratory, "short": short}[kind](folder, *arguments)
    (folder / "SYNTHETIC.txt").write_text("These signals are synthetic.\n")
    return folder


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=["sleep-edf", "laboratory", "short"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="a regular expression for the start of the names")
    parser.add_argument("--nights", type=int)
    given = parser.parse_args()
    nights = given.nights or {"laboratory": 8}.get(given.kind, 2000)
    write(given.kind, given.folder, given.only if given.kind == "sleep-edf" else nights)
