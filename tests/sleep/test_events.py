import numpy as np
import pytest

from sleepbatch.sleep.event_names import Vocabulary
from sleepbatch.sleep.events import Declared, Event, Mark, sort_events, without_repeats
from sleepbatch.sleep.periods import find_periods
from sleepbatch.sleep.stages import from_text

SPELLINGS = {
    "obstructive_apnea": "Obstructive apnea|APNEA-OBSTRUCTIVE|APNEA-O|A. Obstructive|ObstructiveApnea|OA|"
    "Apnée obstructive|Obstruktive Apnoe|A. Obstruktiv|Apnea obstructiva|SDO:ObstructiveApneaFinding|"
    "OBS APNEA|"
    "resp_obstructiveapnea|apnea:obstructive|Apnea (Obstructive)|Obstructive apnoea with arousal",
    "central_apnea": "Central Apnea post arousal|Post-arousal central apnea|"
    "Central Apnea|A. Centrale|Zentrale Apnoe|Apnea central|APNEA-C|Apnées centrales",
    "mixed_apnea": "Mixed Apnea|A. Mixed|A. Mixte|Gemischte Apnoe|Apnea mixta|APNEA-M",
    "apnea": "Apnea without effort|Apnoe unklassifiziert|Apnée non classée|Apnea|APNOE|Apnée|Sleep apnea",
    "hypopnea": "Hypopnea without arousal|Hypopnoe ohne Arousal|Arousal-associated hypopnea|Hypopnea & "
    "Arousal|"
    "Hypopnea (AASM 1A)|Hypopnea|HYPOPNEA|Hypopnée|Hypopnoe|Hipopnea|Hypopnoea|hypopnea30|Hypopnea with "
    "arousal|"
    "Hypopnea 4% desat|Hypopnée avec micro-éveil|Hypopnea + Arousal",
    "obstructive_hypopnea": "HYP-O|H. Obstructive|Obstruktive Hypopnoe|Hipopnea obstructiva",
    "arousal": "Arousal ()|ASDA arousal|Arousal (Apnea)|Arousal resulting from apnea|AROUSAL-HYPOPNEA|"
    "Apnea arousal|Hypopnoe-Arousal|Micro-éveil|Micro-éveil respiratoire|Microdespertar|Respiratory Arousal|"
    "PLM Arousal|Arousal resulting from periodic leg movement|EEG arousal|Weckreaktion|Spon Arousal",
    "rera": "RERA|Respiratory effort related arousal",
    "artifact": "Apnea artifact|Artefact (apnée)|SpO2 artifact|Respiratory artifact|Artefakt|Hypopnea "
    "(artefact)|"
    "SIGNAL-ARTIFACT|Body temperature artifact|Bad ECG Epoch|Invalid Data",
    "desaturation": "SpO2 desaturation|DESAT|Désaturation|Entsättigung|Desaturación|RelativeDesaturation|"
    "Desaturation (apnea)|Apnea-related desaturation|Oxygen Desaturation",
    "limb_movement": "Limb Movement (Left)|LM|LegMovement|Beinbewegung|Mouvement de jambe|Movimiento de "
    "piernas",
    "periodic_limb_movement": "PLM (Right)|Periodic leg movement - left|PLMS|PLM-LM",
    "flow_limitation": "Flow Limitation|Limitation de débit|Flusslimitation",
    "snore": "Snore|Single Snore|Snore Train|Ronflement|Schnarchen|Ronquido",
    "position": "POSITION-SUPINE|Supine|Left|Rückenlage|Body position change to left",
    "periodic_breathing": "PB|Cheyne Stokes Breathing|CheyneStokesRespiration|Periodic Breathing",
    "ambiguous": "Apnea?|Hypopnea/Arousal|Unsure|Respiratory Event|Possible apnea|MA",
    None: "no apnea|Position 12.03.1961|"
    "no apnea seen so far|apnea monitor alarm|Doe apnea|keine Apnoe|Quiet sleep|light|apnea 0171234567",
}


@pytest.mark.parametrize("family", SPELLINGS)
def test_spellings(family):
    names = SPELLINGS[family].split("|")
    assert {name: Vocabulary().family(name) for name in names} == dict.fromkeys(names, family)


def test_unsure_follows_the_cohort_and_the_job_outranks_it():
    files = [
        "mesa-sleep-0001-nsrr.xml",
        "mros-visit1-aa0001.xml",
        "chat-baseline-300001.xml",
        "shhs1-200001.xml",
    ]
    assert [Vocabulary({}, file).family("Unsure") for file in files] == [
        "hypopnea",
        "hypopnea",
        "mixed_apnea",
        "ambiguous",
    ]
    assert Vocabulary({"unsure": "other"}, files[0]).family("Unsure") == "other"


def test_a_jobs_pattern_takes_only_unknown_names():
    own = Vocabulary({"*": "other", "Pause*": "apnea"})
    assert [own.family(name) for name in ("Hypopnea", "Zzz")] == ["hypopnea", "other"]
    assert own.family("Pause 2") == "apnea"


@pytest.mark.parametrize(
    ("label", "durations", "declared", "is_doubtful"),
    [
        ("Atempause", [15, 20, 12], Declared.NOTHING, True),
        ("Ipopnea", [7], Declared.NOTHING, True),
        ("Type B", [0], Declared.BREATHING, True),
        ("Atempause", [15, 20, 12], Declared.OTHER, False),
        ("door opened", [20], Declared.NOTHING, False),
        ("Snore burst", [20] * 5, Declared.NOTHING, False),
        ("Saccade", [1] * 30, Declared.NOTHING, False),
        ("no apnea", [30] * 3, Declared.NOTHING, False),
        ("apnea monitor alarm", [0] * 5, Declared.NOTHING, False),
        ("Arousal xyz apnea", [12] * 5, Declared.NOTHING, False),
    ],
)
def test_which_unknown_names_may_be_breathing_events(label, durations, declared, is_doubtful):
    marks = [Mark(0, 12, "Hypopnea"), *(Mark(60 * n, d, label, n, declared) for n, d in enumerate(durations))]
    found = sort_events(marks, Vocabulary())
    assert (bool(found.doubtful), len(found.events), len(found.left_out)) == (is_doubtful, 1, len(durations))


def test_an_event_in_two_files_counts_once():
    families = {"OA": "obstructive_apnea", "Apnea": "apnea", "LM": "limb_movement"}
    new = [Event(10.4, 12, "Apnea"), Event(10, 1, "LM"), Event(70, 12, "Apnea")]
    assert without_repeats(new, [Event(10, 12, "OA")], families) == [(10, 1, "LM"), (70, 12, "Apnea")]


def hours(*runs):
    return from_text("".join(stage * round(120 * length) for stage, length in runs))


NIGHT, DAY = [("W", 0.5), ("2", 7), ("W", 0.5)], [("W", 16)]


@pytest.mark.parametrize(
    ("runs", "marks", "stated", "expected", "main"),
    [
        ([*NIGHT, *DAY, *NIGHT], "", {}, [(0.5, 7.5), (24.5, 31.5)], 0),
        ([*NIGHT, *DAY, *NIGHT], "0 off,8 on,24 off,32 on", {}, [(0, 8), (24, 32)], 0),
        ([*NIGHT, *DAY, *NIGHT], "0 off,24 off", {}, [(0, 7.5), (24, 31.5)], 0),
        ([*NIGHT, *DAY, *NIGHT], "0 off,32 on", {}, [(0, 7.5), (24.5, 32)], 0),
        # A table's lights-off picks the first night, although the second is longer.
        ([*NIGHT, *DAY, ("2", 9)], "", {"off": 0}, [(0, 7.5), (24, 33)], 0),
        ([("W", 1), ("2", 0.5), ("W", 8), ("2", 7), ("W", 1)], "", {}, [(1, 1.5), (9.5, 16.5)], 1),
        # A visit to the bathroom does not split a night, even if nobody marks the morning.
        (NIGHT, "0 off,3 on,3.1 off,8 on", {}, [(0, 8)], 0),
        (NIGHT, "0 off,3 on,3.1 off", {}, [(0, 7.5)], 0),
        (NIGHT, "0 on,0.25 off,8 on,8 off", {}, [(0.25, 8)], 0),
        # A multiple sleep latency test, with no sleep in its last nap.
        (
            [("W", 0.25), ("2", 0.25), ("W", 1.5)] * 2 + [("W", 0.5)],
            "0 off,0.5 on,2 off,2.5 on,4 off,4.5 on",
            {},
            [(0, 0.5), (2, 2.5), (4, 4.5)],
            0,
        ),
    ],
)
def test_periods(runs, marks, stated, expected, main):
    timed = [(3600 * float(mark.split()[0]), mark.split()[1]) for mark in marks.split(",") if mark]
    windows, found = find_periods(hours(*runs), timed, stated)
    assert ([(w.start / 120, w.stop / 120) for w in windows], found) == (expected, main)


def test_periods_never_overlap():
    random = np.random.default_rng(0)
    for _ in range(400):
        hypnogram = hours(
            ("W", 0.1), *zip(random.choice(list("W2?"), 8), random.exponential(4, 8), strict=True)
        )
        times = random.uniform(-4000, 31 * len(hypnogram), 8)
        marks = [(time, random.choice(["off", "on"])) for time in times[: random.integers(7)]]
        stated = {
            state: time for state, time in zip(["off", "on"], times[6:], strict=True) if random.random() < 0.3
        }
        windows, _ = find_periods(hypnogram, marks, stated)
        edges = [edge for window in windows for edge in (window.start, window.stop)]
        assert edges == sorted(edges) and all(window.stop > window.start for window in windows)
