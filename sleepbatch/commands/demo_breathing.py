"""A synthetic cohort with breathing events. Scores on it say nothing of accuracy."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pyedflib

from sleepbatch.commands.demo import claim_folder, write_seconds

_RATE = 16
# What is left of the airflow and of the effort in each type of event.
_TYPES = {"Obstructive apnea": (0.04, 0.7), "Central apnea": (0.04, 0.05), "Hypopnea": (0.45, 0.6)}
_SHARES, _CIRCULATION_S, _RECOVERY_S = (0.35, 0.2, 0.45), 15, 8
Event = tuple[float, float, str]


def synthetic_events(random: np.random.Generator, seconds: int, per_hour: float) -> list[Event]:
    """The onset, the duration and the type of each."""
    events, onset = [], 60 + random.exponential(1800 / per_hour)
    while onset < seconds - 120:
        duration = random.uniform(12, 30)
        events.append((round(onset, 1), round(duration, 1), str(random.choice(list(_TYPES), p=_SHARES))))
        onset += duration + 20 + random.exponential(max(3600 / per_hour - 41, 1))
    return events


def _wander(random: np.random.Generator, time: np.ndarray, every_s: float) -> np.ndarray:
    knots = np.arange(0, time[-1] + every_s, every_s)
    return np.interp(time, knots, random.normal(size=len(knots)))


def breathing_signals(
    random: np.random.Generator, seconds: int, events: list[Event]
) -> dict[str, np.ndarray]:
    """By label. The oximeter has one value a second."""
    time, slow_time = np.arange(seconds * _RATE) / _RATE, np.arange(seconds)
    breaths = np.sin(
        2 * np.pi * np.cumsum(random.uniform(0.2, 0.3) + 0.02 * _wander(random, time, 20)) / _RATE
    )
    depths = np.tile(np.exp(0.12 * _wander(random, time, 8) + 0.2 * _wander(random, time, 900)), (2, 1))
    spo2 = random.uniform(94, 97) + 0.5 * _wander(random, slow_time, 25)
    pulse = random.uniform(55, 75) + 1.5 * _wander(random, slow_time, 6)
    for onset, duration, name in events:
        start, stop = int(onset * _RATE), int((onset + duration) * _RATE)
        depths[:, start:stop] *= np.array(_TYPES[name])[:, None]
        depths[:, stop : stop + _RECOVERY_S * _RATE] *= 1.4
        end, fall = onset + duration, random.uniform(3, 5) if name == "Hypopnea" else random.uniform(4, 9)
        spo2 -= np.interp(slow_time - _CIRCULATION_S, [onset, end, end + _RECOVERY_S], [0, fall, 0])
        pulse += np.interp(slow_time, [end - 2, end + 4, end + 14], [0, random.uniform(3, 12), 0])
    flow, effort = depths * breaths
    waves = {"Nasal pressure": flow, "Thorax": effort, "Abdomen": effort}
    signals = {
        label: random.uniform(30, 200) * (wave + 0.015 * random.normal(size=len(wave)))
        for label, wave in waves.items()
    }
    return signals | {"SpO2": spo2.round().clip(max=100), "Pulse": pulse.round()}


def write_breathing(path: Path, signals: dict[str, np.ndarray], seconds: int) -> None:
    headers = []
    for label, values in signals.items():
        unit = {"SpO2": "%", "Pulse": "bpm"}.get(label, "")
        # An oximeter's whole numbers stay whole.
        limits = (0, 255, 0, 255) if unit else (-1000, 1000, -32767, 32767)
        headers.append(pyedflib.highlevel.make_signal_header(label, unit, len(values) // seconds, *limits))
    with pyedflib.EdfWriter(str(path), len(signals), pyedflib.FILETYPE_EDFPLUS) as writer:
        writer.setSignalHeaders(headers)
        writer.setStartdatetime(datetime(2020, 1, 1, 23))
        write_seconds(
            writer, path, [values.clip(-1000, 1000).reshape(seconds, -1) for values in signals.values()]
        )


def write_events(recording: Path, events: list[Event]) -> None:
    rows = [f"{onset}\t{duration}\t{name}\n" for onset, duration, name in events]
    recording.with_name(f"{recording.stem}_events.tsv").write_text(
        "".join(["onset\tduration\ttrial_type\n", *rows])
    )


def write_home_tests(folder: Path, scored: int = 8, unscored: int = 2, hours: float = 2) -> None:
    """One night for each person, from mild to severe. Existing recordings are kept."""
    claim_folder(folder)
    for number in range(1, scored + unscored + 1):
        random, seconds = np.random.default_rng([7, number]), int(3600 * hours)
        events = synthetic_events(random, seconds, per_hour=(8, 45, 20, 3, 35, 12, 26)[number % 7])
        path = folder / f"person{number:02}.edf"
        if not path.exists():
            write_breathing(
                draft := folder / ".draft.edf", breathing_signals(random, seconds, events), seconds
            )
            if number <= scored:
                write_events(path, events)
            draft.replace(path)
