"""A result must not change while its version, in sleepbatch/version.py or in its analysis, stays the same.

Stores compute a result again only when that number is raised. So a change without it would mix old and new
results in one cohort. answers.json holds, for each group of results, the number and a few values from small
made-up inputs. After you raise a number, or add a result, renew the answers:

    RENEW_ANSWERS=1 .venv/bin/pytest tests/released/test_answers.py

That command refuses to change a value whose number is unchanged. If you change an input in this file, first
delete its groups from answers.json, in a commit that leaves the package as it is.
"""

import importlib.util
import json
import os
import pkgutil
import zipfile
import zlib
from functools import cached_property
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from builders import channel, report, table, tal, write_edf, write_files, write_microvolts

import sleepbatch
from sleepbatch import version
from sleepbatch.commands.demo_breathing import write_home_tests
from sleepbatch.night.analysis import Analysis

ANSWERS = Path(__file__).with_name("answers.json")
RENEW = "RENEW_ANSWERS=1 .venv/bin/pytest tests/released/test_answers.py"


def built_in(kind):
    """Every analysis in the package, so that a new one fails here until an input gives it answers."""
    own = [kind] if "name" in vars(kind) and isinstance(kind.name, str) else []
    below = [found for child in kind.__subclasses__() for found in built_in(child)]
    return [found for found in own + below if found.__module__.startswith("sleepbatch.")]


for module in pkgutil.walk_packages(sleepbatch.__path__, "sleepbatch."):
    if module.name.startswith(("sleepbatch.analyses", "sleepbatch.stagers")):
        importlib.import_module(module.name)

# Each group's version number with its name, and the relative difference that another processor may cause.
GROUPS = {kind.name: (f"{kind.__name__}.version", kind.version, 2e-4) for kind in built_in(Analysis)} | {
    "readers": ("READERS", version.READERS, 1e-6),
    "features": ("KERNELS", version.KERNELS, 1e-3),
    "quality": ("QUALITY_RULES", version.QUALITY_RULES, 0),
    "learning": ("LEARNING", version.LEARNING, 2e-3),
    "ranking": ("RANKING", version.RANKING, 1e-5),
}

RATE = 100
EPOCH = 30 * RATE
NSRR_EVENTS = [
    ("Stages|Stages", "Wake|0", 0, 30),
    ("Stages|Stages", "Stage 4 sleep|4", 30, 60),
    ("Stages|Stages", "REM sleep|5", 90, 30),
    ("Respiratory|Respiratory", "Hypopnea|Hypopnea", 40.5, 12),
    ("Arousals|Arousals", "Arousal|Arousal ()", 55, 4),
]
SCORINGS = {
    "nsrr.xml": "<PSGAnnotation><EpochLength>30</EpochLength><ScoredEvents>"
    + "".join(
        f"<ScoredEvent><EventType>{kind}</EventType><EventConcept>{name}</EventConcept>"
        f"<Start>{onset}</Start><Duration>{duration}</Duration></ScoredEvent>"
        for kind, name, onset, duration in NSRR_EVENTS
    )
    + "</ScoredEvents></PSGAnnotation>",
    "profusion.xml": "<CMPStudyConfig><EpochLength>30</EpochLength><SleepStages>"
    + "".join(f"<SleepStage>{code}</SleepStage>" for code in "0135")
    + "</SleepStages></CMPStudyConfig>",
    "alice.rml": "<PatientStudy><ScoringData><StagingData><UserStaging><NeuroAdultAASMStaging>"
    '<Stage Type="Wake" Start="0"/><Stage Type="NonREM2" Start="30"/><Stage Type="REM" Start="90"/>'
    "</NeuroAdultAASMStaging></UserStaging></StagingData></ScoringData></PatientStudy>",
    "remlogic.txt": "RemLogic Event Export\nRecording Date:\t02/03/2021\n\n"
    "Sleep Stage\tTime [hh:mm:ss]\tEvent\tDuration[s]\nW\t23:59:00\tSLEEP-S0\t30\n"
    "S2\t23:59:30\tSLEEP-S2\t30\nS2\t23:59:41\tAPNEA-OBSTRUCTIVE\t17\nR\t00:00:30\tSLEEP-REM\t30\n",
    "domino.txt": "Signal ID: SchlafProfil\\profil\nStart Time: 02.03.2021 23:59:00\nUnit: \n"
    "Signal Type: Discret\nRate: 30 s\n\n"
    "23:59:00,000; Wach\n23:59:30,000; Stadium 1\n00:00:00,000; Stadium 2\n00:00:30,000; Rem\n",
    "luna.annot": "class\tinstance\tchannel\tstart\tstop\tmeta\n"
    "W\t.\t.\t0.000\t30.000\t.\nN2\t.\t.\t30\t+60\t.\nR\t.\t.\t90\t120\t.\n",
    "visbrain.txt": "*Duration_sec\t120.0\n*Datafile\tUnspecified\nWake\t30.0\nN3\t90.0\nREM\t120.0\n",
    "labels.json": '["W", "N1", "N2", "R"]',
    "codes.txt": "# 0: Wake, 2: N2, 4: REM\n0\n2\n2\n4\n",
    "minutes.csv": "onset (min);duration (min);stage\n0;0,5;W\n0,5;1;N2\n1,5;0,5;R\n",
    "timed.tsv": "onset\tduration\ttrial_type\n0\t0\tLights off\n0\t30\tWake\n30\t60\tN2\n"
    "44\t13\tCentral apnea\n90\t30\tREM\n115\t0\tLights on\n",
}
# Between them, these and the built-in sets use every built-in feature and every preprocessing step.
OTHER_FEATURES = [
    *("mean", "median", "maximum", "variance", "rms", "power", "mean_deviation", "absolute_sum"),
    *("peak_distance", "sample_skewness", "sample_kurtosis", "shannon_entropy", "energy_entropy"),
    *("hjorth_activity", "cross_correlation", "median_frequency", "fft_peak", "approximate_entropy"),
    *("katz", "hurst", "lyapunov"),
]
OTHER_STEPS = [
    {"type": "yasa"},
    {"type": "notch", "frequency": 25},
    {"type": "wavelet", "keep": ["A5", "D5"]},
    {"type": "zscore"},
    {"type": "minmax"},
    {"type": "outliers"},
]


def seeded(seed):
    """NumPy promises the same numbers in every release only for this generator."""
    return np.random.RandomState(seed)


def background(random, epochs, rate=RATE):
    """Noise of 15 µV whose power falls with frequency, as that of an EEG does."""
    hz = np.fft.rfftfreq(epochs * 30 * rate, 1 / rate)
    noise = np.fft.irfft(np.exp(2j * np.pi * random.rand(len(hz))) / (1 + hz))
    return 15 * noise / noise.std()


def sleep_eeg(random, stages, rate=RATE):
    """The spindles and slow waves have many sizes, so that some lie on either side of each threshold."""
    eeg = background(random, len(stages), rate)
    seconds = np.arange(-3 * rate, 3 * rate) / rate
    for piece, stage in zip(eeg.reshape(-1, len(seconds)), np.repeat(stages, 5), strict=True):
        if stage == "W":
            piece += random.uniform(5, 20) * np.sin(2 * np.pi * 10 * seconds)
        if stage in ("N2", "N3"):
            envelope = np.exp(-(((seconds - random.uniform(-0.6, 0.6)) / random.uniform(0.15, 0.8)) ** 2))
            piece += random.uniform(5, 30) * envelope * np.sin(2 * np.pi * random.uniform(11, 15.5) * seconds)
        if stage == "N3" or (stage == "N2" and random.rand() < 0.3):
            envelope = random.uniform(30, 130) * np.exp(-((seconds / 1.2) ** 2))
            piece += envelope * np.sin(2 * np.pi * random.uniform(0.5, 1.2) * seconds)
    return eeg


def desaturating_spo2(random, seconds):
    spo2 = np.full(seconds, 95.0)
    for start in range(20, seconds - 60, 60):
        fall_s, recovery_s = random.randint(4, 35), random.randint(3, 20)
        depths = np.interp(np.arange(60), [0, fall_s, fall_s + recovery_s], [0, random.uniform(1.5, 8), 0])
        spo2[start : start + 60] -= depths
    spo2[500:520] = 0  # The sensor is off.
    return spo2


def microvolt_channel(label, values, rate=RATE):
    return channel(label, rate, digital=(-5000, 5000), samples=(10 * values).round().clip(-5000, 5000))


def write_formats(folder):
    random = seeded(0)

    def signal(label="EEG C4-A1", per_record=100, records=120, limit=2000, **options):
        samples = random.randint(-limit, limit, per_record * records)
        return channel(label, per_record, samples=samples, **options)

    def write(name, channels=None, **options):
        write_edf(folder / name, channels or [signal()], **{"records": 120, "time": "23.59.00"} | options)

    for name in SCORINGS:
        write(f"{Path(name).stem}.edf")
    write_files(folder, SCORINGS)
    stages = tal(0, 30, "Sleep stage W") + tal(30, 60, "Sleep stage 2") + tal(90, 30, "Sleep stage R")
    write("embedded.edf", notes=[stages + tal(50.25, 11, "Obstructive Apnea")])
    write("gap.edf", starts=[*range(45), *range(90, 165)], notes=[stages])
    write("late.edf")
    write_edf(folder / "late-Hypnogram.edf", [], 1, 0, notes=[stages], time="23.59.12")
    write("wide.bdf", [signal(limit=2**22, digital=(-(2**23), 2**23 - 1))], bdf=True)
    in_millivolts = signal("EEG C3-M2", 256, 50, unit="mV", physical=("-0.25", "0.75"))
    inverted = signal("EOG E1-M2", 100, 50, physical=("300", "-300"))
    write("mixed.edf", [in_millivolts, inverted], records=50, record_s=2)


def write_four_channels(folder):
    random, stages = seeded(1), np.repeat(["W", "N2", "N3", "R"], 3)
    eye_movements = background(random, len(stages)) * np.repeat(random.uniform(1, 6, len(stages)), EPOCH)
    muscle = random.randn(len(stages) * 2 * EPOCH) * np.repeat(random.lognormal(1.5, 0.7, 360), 2 * RATE)
    second_eeg = sleep_eeg(random, stages)
    second_eeg[4 * EPOCH : 5 * EPOCH] = 0
    channels = [
        microvolt_channel("EEG C4-M1", sleep_eeg(random, stages, 128) + 5, 128),
        microvolt_channel("EEG O2-M1", second_eeg),
        microvolt_channel("EOG E1-M2", eye_movements),
        microvolt_channel("EMG chin", muscle, 2 * RATE),
    ]
    write_edf(folder / "night.edf", channels, 30 * len(stages))


def write_bad_signal(folder):
    """Each fault comes in twelve strengths, from harmless to plain. As many epochs again are clean."""
    random, sample = seeded(2), np.arange(EPOCH)
    faults = [
        lambda clean, strength: np.where(sample < strength * EPOCH, 0, clean),
        lambda clean, strength: clean / (1 + 20 * strength),
        lambda clean, strength: np.where(sample < 0.11 * strength * EPOCH, 3000, clean),
        lambda clean, strength: clean * (1 + 15 * strength),
        lambda clean, strength: clean + 60 * strength * random.randn(EPOCH),
        lambda clean, strength: clean + 70 * strength * np.sin(2 * np.pi * 0.4 * sample),
        lambda clean, strength: clean + 150 * strength * np.exp(-(((sample % 90 - 45) / 2) ** 2)),
    ]
    faulty = [fault(background(random, 1), step / 12) for fault in faults for step in range(1, 13)]
    signal = np.concatenate([*faulty, background(random, len(faulty))])
    write_microvolts(folder / "night.edf", dict.fromkeys(["EEG C4-M1", "EOG E1-M2", "EMG chin"], signal))


def write_measured_night(folder):
    """The night is just long enough for a sleep cycle, and for a value in every stage."""
    random = seeded(3)
    stages = np.repeat(["W", "N1", "N2", "N3", "N2", "R", "W"], [6, 11, 14, 22, 10, 22, 6])
    eeg = sleep_eeg(random, stages)
    eeg[20 * EPOCH : 21 * EPOCH] = 0
    spo2 = desaturating_spo2(random, 30 * len(stages))
    oximeter = channel("SpO2", 1, "%", ("0", "100"), (0, 1000), (10 * spo2).round())
    write_edf(folder / "night.edf", [microvolt_channel("EEG C4-M1", eeg), oximeter], len(spo2))
    write_files(folder, {"night.txt": "\n".join(stages)})


def write_clinical_night(folder):
    random = seeded(5)
    stages = np.repeat(["W", "N2", "N3", "N2", "R", "W"], [4, 30, 22, 14, 26, 4])
    seconds = 30 * len(stages)
    notes = [tal(30 * epoch, 30, f"Sleep stage {stage}") for epoch, stage in enumerate(stages)]
    notes += [tal(0, 0, "Supine"), tal(1400, 0, "Left")]
    names = ["Hypopnea", "Obstructive Apnea", "Hypopnea", "Central Apnea"]
    for start in range(70, seconds - 60, 120):
        notes.append(tal(start, random.randint(10, 25), random.choice(names)))
        notes += [tal(start + random.randint(15, 45), 4, "Arousal")] * (random.rand() < 0.6)
    for start in np.cumsum(random.choice([3, 20, 35, 150], 40, p=[0.1, 0.4, 0.35, 0.15])):
        notes.append(tal(200 + start, random.choice([1, 2, 12], p=[0.5, 0.4, 0.1]), "Leg movement"))
    beats = np.cumsum(0.9 + 0.05 * np.sin(np.arange(seconds) / 1.5) + 0.02 * random.randn(seconds))
    since = np.arange(seconds * 2 * RATE) / (2 * RATE)
    since -= beats[np.searchsorted(beats, since + 0.3).clip(1) - 1]
    ecg = 400 * np.exp(-((since / 0.015) ** 2)) + 80 * np.exp(-(((since - 0.25) / 0.06) ** 2))
    spo2 = (10 * desaturating_spo2(random, seconds)).round()
    channels = [
        microvolt_channel("ECG", ecg + 4 * random.randn(len(ecg)), 2 * RATE),
        channel("SpO2", 1, "%", ("0", "100"), (0, 1000), spo2),
    ]
    write_edf(folder / "night.edf", channels, seconds, notes=notes)


def write_home_test(folder):
    """The airflow is lost for five minutes."""
    random, seconds, rate = seeded(9), 3000, 16
    flow, notes = 200 * np.sin(np.arange(seconds * rate) * np.pi / 2 / rate), []
    for start in range(190, seconds - 60, 120):
        name, duration = random.choice(["Hypopnea", "Obstructive Apnea"]), random.randint(14, 25)
        flow[rate * start : rate * (start + duration)] *= 0.4 if name == "Hypopnea" else 0.02
        notes.append(tal(start, duration, name))
    flow[rate * 2000 : rate * 2300] = 0
    channels = [
        microvolt_channel("Nasal pressure", flow + random.randn(len(flow)), rate) | {"unit": ""},
        channel("SpO2", 1, "%", ("0", "100"), (0, 1000), (10 * desaturating_spo2(random, seconds)).round()),
    ]
    write_edf(folder / "night.edf", channels, seconds, notes=notes)


def write_night_with_eye_movements(folder):
    random = seeded(8)
    turns = np.convolve(
        random.choice([0, -120, 120], 14 * EPOCH, p=[0.998, 0.001, 0.001]), np.hanning(50), "same"
    )
    left, right = (background(random, 14) / 2 + sign * turns for sign in (1, -1))
    write_microvolts(folder / "night.edf", {"LOC": left, "ROC": right})
    write_files(folder, {"night.txt": "N2\n" * 2 + "R\n" * 12})


def write_night_with_a_lost_lead(folder):
    eeg = sleep_eeg(seeded(6), np.repeat(["W", "N2", "N3", "R"], 15))
    eeg[20 * EPOCH : 32 * EPOCH] *= 20
    write_microvolts(folder / "night.edf", {"EEG C4-M1": eeg})


def write_feature_table(folder):
    """These features are imported, so that a change to a kernel does not change what is learned."""
    random, nights = seeded(4), []
    stage_means = random.randn(5, 6) * np.linspace(0.2, 1.5, 6)
    for night, subject in enumerate("aabcdef"):
        codes = np.repeat([0, 1, 2, 3, 2, 4, 0], random.randint(4, 18, 7))
        if subject == "b":
            codes = np.concatenate([np.zeros(70, int), codes])  # Some of this wake is trimmed.
        values = (stage_means[codes] + random.randn(len(codes), 6) + 0.3 * random.randn(6)).round(3)
        values[random.rand(len(codes)) < 0.05, 0] = np.nan
        keys = {"subject": subject, "recording": f"{subject}{night}", "epoch": np.arange(len(codes))}
        stages = np.array(["W", "N1", "N2", "N3", "R"])[codes]
        nights.append(pd.DataFrame(values).add_prefix("feature").assign(**keys, stage=stages))
    folder.mkdir()
    pd.concat(nights, ignore_index=True).to_parquet(folder / "features.parquet")


def summary(values):
    """The mean, the SD, and a mean that depends on the order. Then, as text, how many values there are."""
    values = np.asarray(values, float)
    known = values[~np.isnan(values)]
    count = f"{len(known)} of {len(values)}"
    if not len(known):
        return [count]
    return [known.mean(), known.std(), np.average(known, weights=np.arange(len(known)) + 1), count]


def summaries(prefix, rows):
    """Of each column: the summary of its numbers, or a checksum of its text."""
    answers = {}
    for column, values in rows.dropna(axis=1, how="all").items():
        if pd.api.types.is_numeric_dtype(values):
            answers[f"{prefix}: {column}"] = summary(values)
        elif isinstance(values.iloc[0], np.ndarray):
            answers[f"{prefix}: {column}"] = summary(np.concatenate(list(values)))
        else:
            answers[f"{prefix}: {column}"] = [f"{zlib.crc32(' '.join(map(str, values)).encode()):08x}"]
    return answers


def written_by(store, analysis):
    """The figures and every table that the analysis's receipt lists."""
    receipt = json.loads((store / "_state/recordings/night.json").read_text("utf-8"))["analyses"]
    result = receipt.get(analysis, {"figures": {}, "files": {}})
    answers = {f"figure {name}": [value] for name, value in result["figures"].items()}
    for path in result["files"]:
        name, rows = path.partition("/")[0], pd.read_parquet(store / path, partitioning=None)
        if name == "measures":
            for measure, own in rows.sort_values("stage").groupby("measure"):
                answers[measure] = [" ".join(own["stage"]), *own["value"], own["unit"].iloc[0]]
                answers[f"{measure} minutes and events"] = [own["minutes"].sum(), own["events"].sum()]
        elif name == "detections":
            # Beside the time since the start of the night, a small shift would be within the tolerance.
            rows = rows.sort_values("onset_s")
            rows = rows.assign(peak_s=rows["peak_s"] - rows["onset_s"], onset_s=rows["onset_s"] % 30)
            answers |= summaries(name, rows)
        else:
            answers |= summaries(name, rows)
    return answers


class Results:
    """Each group's method gives a list of numbers and texts, by name.

    The groups have separate inputs, so that one change to the package needs only one number raised.
    """

    def __init__(self, folder, client):
        self.folder, self.client = folder, client

    def converted(self, write_source):
        source, store = (self.folder / write_source.__name__ / name for name in ("source", "store"))
        source.parent.mkdir(exist_ok=True)
        write_source(source)
        assert not sleepbatch.convert(source, store, client=self.client).failed
        return store

    def readers(self):
        store, answers = self.converted(write_formats), {}
        for recording in table(store, "recordings").itertuples():
            name = recording.recording
            night = sleepbatch.open_night(store, name)
            times = [recording.start_clock_s, recording.duration_s, recording.epoch_offset_s]
            answers[f"{name} start, length and offset"] = times
            answers[f"{name} lights"] = [recording.lights_off_s, recording.lights_on_s]
            answers[f"{name} gaps"] = [seconds for gap in night.gaps for seconds in gap]
            answers[f"{name} events"] = list(night.events[["onset_s", "duration_s", "type"]].values.flat)
            for label, signal in night.channels.items():
                answers[f"{name} {label}"] = [*summary(signal.samples), f"{signal.rate:g} Hz {signal.unit}"]
        for name, rows in table(store, "stages").groupby("recording"):
            answers[f"{name} stages"] = [" ".join(rows["epoch"].astype(str) + ":" + rows["stage"])]
        for (name, label), rows in table(store, "epochs").groupby(["recording", "channel"]):
            checksum = zlib.crc32(np.concatenate(list(rows["samples"])).astype("<i4").tobytes())
            answers[f"{name} {label} integers"] = [f"{checksum:08x}", *rows["start_s"]]
        return answers

    def features(self):
        store, answers = self.converted(write_four_channels), {}
        eeg = {"channels": ["eeg"], "rate": RATE}
        others = [
            eeg | {"compute": OTHER_FEATURES},
            eeg | {"name": "windows", "compute": ["std"], "windows": [15, 60]},
            *(eeg | {"name": step["type"], "steps": [step], "compute": ["iqr"]} for step in OTHER_STEPS),
        ]
        for name, features in {"standard": "standard", "yasa": "yasa", "other": others}.items():
            settings = {"features": features, "experiment.model": "none"}
            assert not sleepbatch.features(store, settings=settings, client=self.client).failed
            for column, values in table(store, "features").select_dtypes("float32").items():
                answers[f"{name} {column}"] = summary(values)
        return answers

    def quality(self):
        store = self.converted(write_bad_signal)
        assert not sleepbatch.features(store, client=self.client).failed
        return {
            f"{label} {fault}": [" ".join(rows["epoch"][rows[fault]].astype(str))]
            for label, rows in table(store, "quality").groupby("channel")
            for fault in ("flat", "clipped", "noisy")
        }

    @cached_property
    def measured_stores(self):
        nights = [write_measured_night, write_clinical_night, write_night_with_eye_movements, write_home_test]
        stores = list(map(self.converted, nights))
        for store in stores:
            assert not sleepbatch.measure(store, settings={"measure.export": True}, client=self.client).failed
        return stores

    def measured(self, analysis):
        """From the first night that gives the analysis any values."""
        for store in self.measured_stores:
            answers = written_by(store, analysis)
            if any(
                isinstance(item, float) and not np.isnan(item) for own in answers.values() for item in own
            ):
                return answers
        return {}

    def export(self):
        notes = mne.read_annotations(self.measured_stores[0] / "annotations/night.edf")
        rows = {"onset": notes.onset % 30, "duration": notes.duration, "text": list(notes.description)}
        return summaries("annotations", pd.DataFrame(rows))

    def psgscoring(self):
        if not importlib.util.find_spec("psgscoring"):
            pytest.skip("run `make psgscoring` first")
        source, store = self.measured_stores[3].with_name("source"), self.folder / "psgscoring"
        settings = {"measure.detectors": "psgscoring", "model": "none"}
        assert not sleepbatch.run(source, store, settings=settings, client=self.client).failed
        return written_by(store, "psgscoring")

    def instants(self):
        source, store = self.measured_stores[1].with_name("source"), self.folder / "instants"
        settings = {"channels.spo2": "SpO2", "events.channels": ["spo2"], "model": "none"}
        sleepbatch.convert(source, store, settings=settings, client=self.client)
        assert not sleepbatch.features(store, client=self.client).failed
        return written_by(store, "instants")

    def steps(self):
        write_home_tests(self.folder / "home", scored=1, unscored=0, hours=0.5)
        for path in sorted((self.folder / "home").glob("person01*")):
            path.rename(path.with_name(path.name.replace("person01", "night")))
        store = self.folder / "steps"
        assert not sleepbatch.run(
            self.folder / "home", store, job="apnea", until="features", client=self.client
        ).failed
        return written_by(store, "steps")

    def prediction(self):
        """A released model never changes, so any change comes from how a night is staged."""
        with zipfile.ZipFile(ANSWERS.with_name("format-4.zip")) as archive:
            archive.extractall(self.folder / "released")
        source, store = self.folder / "lost", self.folder / "staged"
        write_night_with_a_lost_lead(source)
        model, settings = self.folder / "released/store/model", {"measure.analyses": []}
        assert not sleepbatch.predict(source, model, store, settings=settings, client=self.client).failed
        return written_by(store, "prediction")

    @cached_property
    def imported_store(self):
        return self.converted(write_feature_table)

    def learning(self):
        answers = {}
        sleepbatch.evaluate(self.imported_store, client=self.client)
        for name, rows in table(self.imported_store, "predictions").groupby("recording"):
            answers[f"{name} folds"] = [" ".join(map(str, rows["fold"].unique()))]
            for column, values in rows.filter(regex="^p_").items():
                answers[f"{name} {column}"] = summary(values)
        return answers

    def ranking(self):
        answers = {}
        for method in ("quantile", "mdl"):
            sleepbatch.rank(self.imported_store, settings={"ranking": method}, client=self.client)
            gains = report(self.imported_store, "ranking").sort_values("feature")
            answers[method] = list(gains["information_gain_bits"])
        return answers


def as_stored(answer):
    return [
        item if isinstance(item, str) else None if pd.isna(item) else float(f"{item:.8g}") for item in answer
    ]


def agree(stored, found, tolerance):
    """The tolerance is a share of the answer's largest number, because a mean may lie close to zero."""
    largest = max((abs(item) for item in stored if isinstance(item, float)), default=0)
    return found == [
        pytest.approx(item, abs=tolerance * largest) if isinstance(item, float) else item for item in stored
    ]


def save_answers(groups):
    """One answer a line, so that a diff shows what has changed."""
    blocks = []
    for group, stored in sorted(groups.items()):
        lines = ",\n".join(
            f"  {json.dumps(name)}: {json.dumps(answer, ensure_ascii=False)}"
            for name, answer in sorted(stored["values"].items())
        )
        blocks.append(f'"{group}": {{"version": {stored["version"]}, "values": {{\n{lines}\n}}}}')
    ANSWERS.write_text("{\n" + ",\n".join(blocks) + "\n}\n", "utf-8")


@pytest.fixture(scope="module")
def results(client, tmp_path_factory):
    return Results(tmp_path_factory.mktemp("answers"), client)


@pytest.mark.parametrize("group", GROUPS)
def test_results_change_only_with_their_version_number(group, results):
    constant, number, tolerance = GROUPS[group]
    answers = getattr(results, group)() if hasattr(results, group) else results.measured(group)
    found = {name: as_stored(answer) for name, answer in answers.items()}
    assert found, f"The input gives no results for {group}."

    groups = json.loads(ANSWERS.read_text("utf-8"))
    stored = groups.get(group, {"version": number, "values": {}})
    assert number >= stored["version"], f"{constant} was {stored['version']}, and must never be lowered."
    binding = stored["values"] if number == stored["version"] else {}
    changes = [
        f"  {name}: was {answer}, is {found.get(name, 'missing')}"
        for name, answer in binding.items()
        if name not in found or not agree(answer, found[name], tolerance)
    ]
    if changes:
        pytest.fail(
            f"{len(changes)} of the answers for {group} changed, but {constant} is still {number}. "
            f"Undo the change, or raise {constant} and then run:\n  {RENEW}\n" + "\n".join(changes[:10]),
            pytrace=False,
        )
    if os.environ.get("RENEW_ANSWERS") == "1":
        save_answers(groups | {group: {"version": number, "values": found | binding}})
    elif number > stored["version"]:
        pytest.fail(
            f"{constant} is now {number}, but the answers for {group} are those of {stored['version']}. "
            f"Run:\n  {RENEW}",
            pytrace=False,
        )
    elif added := sorted(found.keys() - binding.keys()):
        pytest.fail(
            f"These results of {group} have no stored answer: {', '.join(added[:10])}. "
            f"Raise {constant} if existing stores must compute them too. Then run:\n  {RENEW}",
            pytrace=False,
        )
