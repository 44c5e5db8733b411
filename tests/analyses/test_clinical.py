"""The indices of scored events, against the cases, plain recounts and nights with known answers."""

import re
import shutil

import numpy as np
import pytest
from builders import channel, read_night, report, stages_of, table, write_edf, write_files

import sleepbatch
from sleepbatch.kernels.event_burden import event_area
from sleepbatch.sleep.event_details import cause_named, position_named
from sleepbatch.sleep.event_rules import linked_drops

pytestmark = pytest.mark.page(drawn=False)
HOUR_OF_N2 = "onset,duration,event\n0,3600,N2\n"


@pytest.fixture
def nights(client, tmp_path):
    def run(source, **settings):
        if isinstance(source, dict):
            source = write_files(tmp_path / "source", source)
        store = tmp_path / "store"
        assert not sleepbatch.run(source, store, settings={"model": "none"} | settings, client=client).failed
        return report(store, "nights").set_index("recording")

    return run


def rows(name, onsets, duration):
    return "".join(f"{onset},{duration},{name}\n" for onset in onsets)


def test_the_clinical_case(cases, nights, tmp_path):
    night = nights(cases / "clinical-indices").iloc[0]
    expected = {"ahi": 14, "ahi4": 12, "ahi_rem": 12, "ahi_nrem": 15, "ahi_supine": 30, "ahi_nonsupine": 6}
    expected |= {"arousal_index": 6, "plm_index": 8, "ahi_rem_min": 30, "ahi_supine_min": 30}
    assert night[list(expected)].to_dict() == pytest.approx(expected) and night["ahi_class"] == "mild"
    events = table(tmp_path / "store", "events")
    assert set(events.loc[events["type"] == "Obstructive apnea", "family"]) == {"obstructive_apnea"}
    assert events.loc[events["family"] == "position", "stage"].tolist()[0] == "W"
    described = " ".join(report(tmp_path / "store", "table1")["characteristic"])
    assert all(label in described for label in ("Arousal index", "PLM index", "AHI, 4%"))


def test_children_have_their_own_limits(cases, nights, tmp_path):
    assert nights(cases / "clinical-children")["ahi_class"].tolist() == ["mild", "moderate", "severe"]
    assert report(tmp_path / "store", "severity")["subjects"].tolist() == [0, 1, 1, 1]


@pytest.mark.page(drawn=True)
@pytest.mark.parametrize("folder", ["profusion", "noxturnal"])
def test_the_arousal_index_of_a_real_night_equals_a_recount(data, nights, tmp_path, folder):
    night = read_night(data / "scoring" / folder, tmp_path)
    asleep = [letter in "1234R" for letter in stages_of(night)]
    count = sum(
        any(
            asleep[int((time - night.offset_s) // 30)]
            for time in (event.onset, event.onset + event.duration - 0.001)
        )
        for event in night.events
        if re.search("arousal|éveil", event.type, re.IGNORECASE)
    )
    row = nights(data / "scoring" / folder).iloc[0]
    assert count and row["arousal_index"] == pytest.approx(count / sum(asleep) * 120)
    if folder == "profusion":
        # This system ends a desaturation 30 s after the event that it links to it. The night has 5 apneas.
        ends = np.array([event.onset + event.duration for event in night.events if event.type == "Hypopnea"])
        deep = [onset + duration for onset, duration, drop in night.drops if drop >= 4]
        linked = sum(np.abs(ends + 30 - end).min() < 1 for end in deep)
        assert linked < row["ahi4"] * sum(asleep) / 120 <= len(deep) + 5 and row["ahi4"] < row["ahi3"] < 10
        assert "without any criterion" in (tmp_path / "store/report/index.html").read_text("utf-8")


def test_our_ahi4_is_near_the_count_from_the_scorer_s_drops(data, nights, tmp_path):
    shutil.copytree(data / "ucd-events", tmp_path / "scored")
    theirs = nights(tmp_path / "scored")["ahi4"]
    shutil.rmtree(tmp_path / "store")
    ours = nights(data / "oximetry")["ahi4"]
    assert ours.to_dict() == pytest.approx(theirs[ours.index].to_dict(), rel=0.2)


@pytest.mark.parametrize(
    ("events", "movements", "periodic"),
    [
        (rows("LM", [100, 190, 280, 370], 2), 4, 4),
        (rows("LM", [100, 191, 280, 370], 2), 4, 0),
        (
            rows("Limb movement (Left)", [100, 120, 140], 2) + rows("Limb movement (Right)", [104, 124], 2),
            3,
            0,
        ),
        (rows("LM", [100, 120, 140], 2) + rows("LM", [160], 11) + rows("LM", [180], 0.3), 3, 0),
        (rows("LM", [100, 120, 140, 160], 2) + rows("Hypopnea", [145], 14.6), 3, 0),
        (rows("LM", [100, 120, 140, 160], 2) + rows("Hypopnea", [145], 14.4), 4, 4),
        (rows("LM", [100, 120, 140, 160], 2) + rows("PLM (Left)", [900, 1900], 2), 6, 2),
        (rows("LM", [100, 120, 140, 160, 900], 2) + rows("PLM", [100], 42), 5, 3),
        (rows("PLM (Left)", range(100, 300, 40), 2) + rows("Apnea", [90], 10), 4, 4),
        (rows("PLM (Left)", range(100, 300, 40), 2) + rows("Apnea", [90, 130], 10), 3, 0),
        (rows("PLM - Isolated", range(100, 300, 40), 2), 5, 0),
        (rows("Isolated PLM", [900], 2) + rows("PLM (periodic)", range(100, 300, 40), 2), 6, 5),
    ],
    ids=[
        *(
            "series",
            "too far",
            "both legs",
            "lengths",
            "at a hypopnea",
            "after it",
            "marked",
            "marked series",
        ),
        *("marked at an apnea", "marked and broken", "all isolated", "some isolated"),
    ],
)
def test_the_rules_of_limb_movements(nights, events, movements, periodic):
    night = nights({"night.csv": HOUR_OF_N2 + events}).iloc[0]
    assert (night["lm_index"], night["plm_index"]) == (movements, periodic)
    assert ("scorer marked" in str(night["limbs_remarks"])) == ("PLM" in events)


def test_what_was_not_scored_is_empty_with_a_reason(nights):
    found = nights(
        {
            "a.csv": HOUR_OF_N2 + rows("Arousal", [100, 101, 300], 5),
            "b.csv": HOUR_OF_N2 + rows("Apnea", [9], 20),
        }
    )
    assert found["arousal_index"].tolist() == pytest.approx([2, np.nan], nan_ok=True)
    assert (
        found[["plm_index", "ahi4", "ahi_rem", "ahi_supine", "event_hypoxic_burden", "heart_rate"]]
        .isna()
        .all(axis=None)
    )
    assert found.loc["b", "arousals_remarks"] == "arousals were not scored"
    for reason in ("no REM sleep", "no body position", "no SpO2 channel", "some apneas have no type"):
        assert reason in found.loc["b", "breathing_remarks"]


def test_position_from_a_channel_and_from_marks_of_its_changes(nights, tmp_path):
    apneas = rows("Central apnea", [100, 200, 300, 2000], 15)
    folder = write_files(
        tmp_path / "source",
        {"a.csv": HOUR_OF_N2 + apneas, "b.csv": HOUR_OF_N2 + apneas + "0,0,Rückenlage\n900,0,Links\n"},
    )
    codes = channel(
        "Position",
        1,
        "",
        physical=("0", "10"),
        digital=(0, 10),
        samples=np.where(np.arange(3600) < 900, 2, 1),
    )
    write_edf(folder / "a.edf", [codes], records=3600)
    (folder / "manifest.csv").write_text("signal,scoring\na.edf,a.csv\n,b.csv\n")
    found = nights(folder, **{"measure.position.codes": {"supine": 2, "left": [0, 1]}})
    for name, value in {
        "ahi_supine": 12,
        "ahi_nonsupine": 4 / 3,
        "supine_pct": 25,
        "central_apnea_index": 4,
    }.items():
        assert found[name].tolist() == pytest.approx([value] * 2), name


def test_what_names_say():
    names = [
        "Upright",
        "POSITION-RIGHT",
        "Non-Supine",
        "Sur le dos",
        "Seitenlage",
        "Bauchlage",
        "Body position",
    ]
    assert list(map(position_named, names)) == [
        "upright",
        "right",
        "nonsupine",
        "supine",
        "nonsupine",
        "prone",
        None,
    ]
    names = ["Arousal (ARO RES)", "Arousal (ARO Limb)", "Micro-éveil spontané", "Arousal (ASDA)"]
    assert list(map(cause_named, names)) == ["respiratory", "limb", "spontaneous", None]


def test_a_desaturation_serves_one_event():
    events = np.array([[0, 15], [20, 35], [200, 215]])
    assert linked_drops(events, np.array([50, 400]), np.array([5, 6])).tolist() == [0, 5, 0]


@pytest.mark.parametrize("period_s", [50, 300])
def test_the_burden_is_the_area_of_the_dips_at_events_alone(period_s):
    seconds = np.arange(12_000)
    ends = np.arange(200, 9_000, period_s)
    nadirs = [*(ends + 20), 11_000]
    spo2 = 96 - sum(np.clip(6 * (1 - np.abs(seconds - nadir) / 20), 0, None) for nadir in nadirs)
    assert event_area(spo2, ends) == pytest.approx(len(ends) * 6 * 20, rel=0.02)
    assert event_area(spo2, ends[:0]) == 0


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("breathing-few-marked-desaturations", {"ahi4": 30}),
        ("breathing-probe-off", {"ahi4": 30, "t90_min": np.nan}),
        ("clinical-thin-evidence", {"ahi_rem": np.nan, "ahi_rem_min": 0.5, "plm_index": 0}),
        ("clinical-isolated-legs", {"lm_index": 16, "plm_index": 6}),
        ("clinical-drop-in-name", {"ahi3": 8, "ahi4": 5}),
        ("clinical-position-words", {"supine_pct": 50, "ahi_nonsupine": 0}),
    ],
)
def test_what_was_wrong_by_default(cases, nights, case, expected):
    for _, night in nights(cases / case).iterrows():
        assert night[list(expected)].to_dict() == pytest.approx(expected, nan_ok=True)


def oximetry_night(folder, scoring="", lost=slice(0)):
    """An hour with 30 hypopneas. Every second one has a fall of 5 points."""
    onsets, spo2 = np.arange(30) * 115 + 40, np.full(3600, 96.0)
    for onset in onsets[::2]:
        spo2 -= np.interp(np.arange(3600), onset + np.array([15, 35, 50]), [0, 5, 0])
    spo2[lost] = 0
    write_edf(
        folder / "a.edf",
        [channel("SpO2", 1, "%", ("0", "100"), (0, 100), spo2.round()), channel("C3-M2")],
        3600,
    )
    events = "".join(f"{onset},20,Hypopnea,\n" for onset in onsets)
    return write_files(folder, {"a.csv": f"onset,duration,event,channel\n0,3600,N2,\n{events}{scoring}"})


@pytest.mark.parametrize(
    ("scoring", "lost", "ahi4"),
    [
        ("", slice(1180, 2100), 15),
        ("1180,920,SpO2 artifact,\n", slice(0), 15),
        ("1180,920,Artifact,\n", slice(0), 15),
        ("0,3000,Artifact,EEG\n", slice(0), 15),
        ("", slice(600, 3000), np.nan),
    ],
)
def test_lost_oximetry_takes_no_event_from_the_index(nights, tmp_path, scoring, lost, ahi4):
    night = nights(oximetry_night(tmp_path / "in", scoring, lost)).iloc[0]
    assert night[["ahi", "ahi4"]].tolist() == pytest.approx([30, ahi4], abs=0.8, nan_ok=True)


def test_a_mark_for_bad_eeg_does_not_touch_breathing(nights, client, tmp_path):
    before = nights(oximetry_night(tmp_path / "in")).iloc[0]
    marked = "".join(f"{epoch},N2,{'yes' * (epoch < 100)}\n" for epoch in range(120))
    write_files(tmp_path, {"store/hypnograms/a.csv": f"epoch,stage,is_artifact\n{marked}"})
    after = nights(tmp_path / "in").iloc[0]
    breathing = ["ahi3", "ahi4", "odi4", "t90_min", "event_hypoxic_burden"]
    assert after["review_artifacts"] == 100 and after[breathing].tolist() == before[breathing].tolist()


def test_one_marked_desaturation_does_not_override_a_real_spo2(data, nights, tmp_path):
    source = tmp_path / "in"
    source.mkdir()
    for name in ("ucddb024.rec", "ucddb024_stage.txt", "ucddb024_events.tsv"):
        shutil.copyfile(data / "oximetry" / name, source / name)
    alone = nights(source)["ahi4"].item()
    marked = "<ScoredEvent><Name>SpO2 desaturation</Name><Start>1960</Start><Duration>20</Duration>"
    marked += "<Desaturation>5</Desaturation></ScoredEvent>"
    manifest = "recording,signal,scoring,events,codes\n"
    manifest += "a,ucddb024.rec,ucddb024_stage.txt,ucddb024_events.tsv,ucd\na,,,one.xml,\n"
    write_files(
        source,
        {
            "one.xml": f"<CMPStudyConfig><ScoredEvents>{marked}</ScoredEvents></CMPStudyConfig>",
            "manifest.csv": manifest,
        },
    )
    shutil.rmtree(tmp_path / "store")
    assert nights(source)["ahi4"].item() == alone == pytest.approx(14.1, abs=0.3)


def test_ucd_s_arousals_count_in_ahi3_which_gives_the_class(data, nights):
    found, lines = (
        nights(data / "ucd-events"),
        (data / "ucd-events/ucddb002_respevt.txt").read_text().split("\n")[3:],
    )
    # The columns have fixed places: the type, the drop and the arousal.
    events = [
        (line[10:18].strip(), float(line[42:50].strip() or 0), line[57:62].strip())
        for line in lines
        if line.strip()
    ]
    events = [event for event in events if event[0].startswith(("APNEA", "HYP"))]
    meeting = sum(
        kind.startswith("APNEA") or drop >= 2.85 or arousal == "+" for kind, drop, arousal in events
    )
    assert found.loc["ucddb002", "ahi3"] / found.loc["ucddb002", "ahi"] == pytest.approx(
        meeting / len(events), abs=0.02
    )
    assert set(found["ahi_class_from"]) == {"ahi3"}


def test_hypopneas_that_meet_no_criterion_do_not_raise_the_class(nights, tmp_path):
    hypopneas = rows("Hypopnea", range(100, 3500, 100), 15)
    falls = rows("Desaturation - Min 91.0 % - Drop 4.2 %", range(115, 700, 100), 20)
    found = nights({"a.csv": HOUR_OF_N2 + hypopneas + falls, "b.csv": HOUR_OF_N2 + hypopneas})
    assert found[["ahi_class", "ahi_class_from"]].to_numpy().tolist() == [["mild", "ahi3"], ["severe", "ahi"]]


def test_events_that_are_listed_by_epoch_have_no_duration(data, nights):
    night = nights(data / "scoring/isruc").iloc[0]
    assert night["ahi"] > 0 and night[["breathing_event_mean_s", "breathing_event_longest_s"]].isna().all()


@pytest.mark.parametrize(
    "name", ["Position - Fowler", "Unknown", "Position: sensor off", "Body position artifact"]
)
def test_a_position_that_is_not_understood_ends_the_last_one(nights, name):
    night = nights({"a.csv": f"{HOUR_OF_N2}0,0,Left\n1200,0,Supine\n2400,0,{name}\n"}).iloc[0]
    assert night["supine_pct"] == 50


def test_two_scorers_events_give_no_doubled_index(nights):
    both = rows("Apnea", range(100, 3000, 100), 20) + rows("Obstructive apnea", range(103, 3000, 100), 20)
    assert nights({"a.csv": HOUR_OF_N2 + both})["ahi"].isna().all()


def test_nights_without_an_apnea_do_not_vanish_from_a_trial(cases, client, tmp_path):
    def run(**settings):
        result = sleepbatch.run(cases / "breathing-none-found", tmp_path, settings=settings, client=client)
        return report(tmp_path, "effects_arm").set_index("statistic"), " ".join(map(str, result.warnings))

    effects, warnings = run(group_by="arm")
    assert "ahi" not in effects.index and "source.breathing_scored=true" in warnings
    assert "Apneas" not in " ".join(report(tmp_path, "table1")["characteristic"])
    assert report(tmp_path, "nights")["ahi"].count() == 13 and "arousal_index" in effects.index
    effects, warnings = run(breathing_scored=True)
    assert effects.loc["ahi", "estimate"] == pytest.approx(-14, abs=0.5) and not warnings


@pytest.mark.parametrize(
    ("event", "setting", "index"),
    [("LM", "limbs_scored", "PLM index (/h)"), ("Arousal", "arousals_scored", "Arousal index (/h)")],
)
def test_the_mean_index_is_withheld_until_the_user_says_what_was_scored(
    nights, tmp_path, event, setting, index
):
    def mean(with_events, **settings):
        nights(
            {
                f"p{n:02}.csv": HOUR_OF_N2 + rows(event, range(100, 900, 40), 2) * (n < with_events)
                for n in range(12)
            },
            **settings,
        )
        return report(tmp_path / "store", "characteristics").set_index("characteristic")["mean"].get(index)

    assert (mean(6), mean(11), mean(6, **{setting: True})) == (None, 20, 10)


def test_oximetry_that_covers_wake_is_not_pooled_with_that_of_sleep(nights, tmp_path):
    source = oximetry_night(tmp_path / "in")
    write_edf(source / "b.edf", [channel("SpO2", 1, "%", ("0", "100"), (0, 100), np.full(3600, 97))], 3600)
    assert nights(source)["odi4"].tolist() == [15, 0]
    assert (
        report(tmp_path / "store", "characteristics").set_index("characteristic").loc["ODI 4% (/h)", "mean"]
        == 15
    )
