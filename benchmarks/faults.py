"""Add each fault of a recorder to real signals, at three strengths, and see what becomes of every measure.

    python benchmarks/faults.py [FAULT…]

Each night goes through an EDF file and `sleepbatch run`, as a user's would.
"""

import sys
import tempfile
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
from measures import nights_of
from measuring import DATA, sleepbatch
from scipy import signal

from sleepbatch.sleep.stages import STAGES

TOLERANCE, PHASE_TOLERANCE = 0.15, 27
# A mean over fewer events changes by over 15% when a single epoch is left out.
FEWEST_EVENTS = 30
KINDS = ("", "slow_", "fast_")
FLAG_OF = {
    "heartbeat": "heartbeat",
    "high-pass": "high_pass_filter",
    "high-pass not stated": "high_pass_filter",
}


def filtered(x, rate, hz, kind, order):
    return signal.sosfilt(signal.butter(order, hz, kind, fs=rate, output="sos"), x)


def movements(x, rate, microvolts, random):
    """In every tenth epoch, 6 s of slow sway with muscle activity of a tenth of its size."""
    x, onsets, length = x.copy(), np.arange(40, len(x) / rate - 30, 300), int(6 * rate)
    for onset in onsets:
        sway = filtered(random.normal(size=length), rate, 1.5, "low", 2)
        burst = sway / sway.std() + 0.1 * random.normal(size=length)
        x[int(onset * rate) :][:length] += microvolts * burst * signal.windows.tukey(length)
    return x, onsets


def heartbeat(x, rate, microvolts):
    """A real ECG, scaled so that its spikes have this height."""
    ecg = edfio.read_edf(sorted((DATA / "ecg/recordings").glob("*.edf"))[0]).signals[0]
    beats = filtered(
        signal.resample_poly(ecg.data, int(rate), int(ecg.sampling_frequency)), rate, 1, "high", 2
    )
    return x + microvolts * np.resize(beats / np.quantile(np.abs(beats), 0.995), len(x))


def scored_movements(x, rate, microvolts, random):
    x, onsets = movements(x, rate, microvolts, random)
    return {"x": x, "artifacts": onsets}


# Each gives the arguments of `write` for samples x, their rate, a strength and a random generator.
EEG_FAULTS = {
    "movements, µV": ((50, 100, 200), lambda *given: {"x": movements(*given)[0]}),
    "scored movements, µV": ((50, 100, 200), scored_movements),
    "hum at 60 Hz, µV": (
        (20, 80, 300),
        lambda x, rate, size, _: {"x": x + size * np.sin(120 * np.pi * np.arange(len(x)) / rate)},
    ),
    "reversed, times": ((-0.95, -1, -1.05), lambda x, _, factor, __: {"x": factor * x}),
    "high-pass, Hz": (
        (0.5, 1, 1.6),
        lambda x, rate, hz, _: {"x": filtered(x, rate, hz, "high", 1), "header": f"HP:{hz}Hz"},
    ),
    "low-pass, Hz": (
        (30, 20, 15),
        lambda x, rate, hz, _: {"x": filtered(x, rate, hz, "low", 4), "header": f"LP:{hz}Hz"},
    ),
    # Without the factor, these would be left out as copies of the nights above.
    "high-pass not stated, Hz": (
        (0.5, 1, 1.6),
        lambda x, rate, hz, _: {"x": 1.001 * filtered(x, rate, hz, "high", 1)},
    ),
    "low-pass not stated, Hz": (
        (30, 20, 15),
        lambda x, rate, hz, _: {"x": 1.001 * filtered(x, rate, hz, "low", 4)},
    ),
    "heartbeat, µV": ((10, 25, 60), lambda x, rate, size, _: {"x": heartbeat(x, rate, size)}),
    "steps, µV": ((3, 10, 30), lambda x, _, step, __: {"x": step * (x / step).round()}),
    "noise, µV": (
        (1, 2, 5),
        lambda x, rate, size, random: {"x": x + random.normal(0, size * np.sqrt(rate / 100), len(x))},
    ),
}


def settling(x, rate, seconds, _):
    """Every ten minutes the probe is off for 20 s, and then climbs back from 11 points too low."""
    x = x.copy()
    for start in range(300, len(x) - 100, 600):
        x[start : start + 20] = 0
        x[start + 20 : start + 20 + seconds] -= np.linspace(11, 0, seconds, endpoint=False)
    return {"x": x.clip(min=0)}


SPO2_FAULTS = {
    "SpO2 on a grid, points": (
        (0.1, 100 / 256, 100 / 128),
        lambda x, _, step, __: {"x": step * (x.round() / step).round()},
    ),
    "SpO2 settling, s": ((5, 10, 25), settling),
}


def write(path, label, rate, stages, x, header="", artifacts=()):
    unit, limits = ("%", (-10, 120)) if label == "SpO2" else ("uV", (-2000, 2000))
    channel = edfio.EdfSignal(
        x.clip(*limits),
        rate,
        label=label,
        physical_dimension=unit,
        physical_range=limits,
        prefiltering=header,
    )
    edfio.Edf([channel]).write(path.with_suffix(".edf"))
    rows = [f"{30 * epoch},30,{STAGES[stage]}" for epoch, stage in enumerate(stages)]
    rows += [f"{onset},6,Artifact" for onset in artifacts]
    path.with_suffix(".csv").write_text("\n".join(["onset,duration,event", *rows]))


def oximetry_nights():
    for file in sorted((DATA / "oximetry").glob("*.rec")):
        x = edfio.read_edf(file).signals[0].data
        yield file.stem, x[: len(x) // 30 * 30], 1, np.full(len(x) // 30, STAGES.index("N2"))


def errors(clean, faulty, events):
    """The relative error of each measure that the clean night has. NaN where it is withheld."""
    events = events.copy()
    for kind in KINDS:
        events[f"{kind}coupled_pct"] = events.get(f"{kind}coupling_phase", 0)
    names = [name for name in events.index if pd.notna(clean.get(name)) and not events[name] < FEWEST_EVENTS]
    result = (faulty[names].astype(float) / clean[names].astype(float) - 1).abs()
    for name in (name for name in names if name.endswith("coupling_phase")):
        turn = abs((faulty[name] - clean[name] + 180) % 360 - 180)
        result[name] = turn / PHASE_TOLERANCE * TOLERANCE
    return result


def outcome(fault, clean, faulty, events):
    error = errors(clean, faulty, events)
    flags = set(faulty["signal_flags"].split("; ")) - {"none"}
    worst = f"{error.idxmax()} {error.max():.0%}" if error.notna().any() else ""
    if not (error > TOLERANCE).any():
        return "withheld" if error.isna().any() else "right", worst
    # A flag that the clean night has too says nothing about the added fault, unless it is of that kind.
    earlier = set(clean["signal_flags"].split("; ")) - {FLAG_OF.get(fault.partition(",")[0])}
    return "flagged" if flags - earlier else "missed", worst


def main(*wanted):
    eeg = [*nights_of(DATA / "five-stages"), *nights_of(DATA / "dreams/recordings")]
    cases = []
    with tempfile.TemporaryDirectory() as folder:
        source, store = Path(folder, "in"), Path(folder, "store")
        source.mkdir()
        for label, nights, faults in (
            ("C3-M2", eeg, EEG_FAULTS),
            ("SpO2", list(oximetry_nights()), SPO2_FAULTS),
        ):
            for name, x, rate, stages in nights:
                write(source / name, label, rate, stages, x)
                for fault, (strengths, add) in faults.items():
                    for strength in strengths if fault.startswith(wanted or "") else ():
                        cases.append((fault, strength, name, f"case{len(cases)}"))
                        write(
                            source / cases[-1][-1],
                            label,
                            rate,
                            stages,
                            **add(x, rate, strength, np.random.default_rng(len(cases))),
                        )
        sleepbatch("run", source, "--out", store, "--set", "model=none", "--set", "features=[]")
        nights = pd.read_csv(store / "report/nights.csv", index_col="recording")
        rows = pd.read_parquet(store / "measures").query(
            "stage in ('N2+N3', 'sleep') and not measure.str.startswith('eeg_')"
        )
    events = {
        name: part.set_index("measure")["events"] for name, part in rows.groupby("recording", observed=True)
    }
    print(
        nights.loc[
            [name for name, *_ in eeg],
            ["eeg_clean_pct", "eeg_polarity_score", "eeg_heartbeat_pct", "signal_flags"],
        ].to_string()
    )
    results = pd.DataFrame(
        [
            (fault, strength, name, *outcome(fault, nights.loc[name], nights.loc[case], events[name]))
            for fault, strength, name, case in cases
            if case in nights.index
        ],
        columns=["fault", "strength", "night", "outcome", "worst"],
    )
    print(pd.crosstab([results["fault"], results["strength"]], results["outcome"]).to_string())
    print(results[results["outcome"].isin(["flagged", "missed"])].to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
