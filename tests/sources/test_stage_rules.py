"""Telling stages from the notes and events that look like them."""

import pytest
from builders import read_night, stages_of, tal, write_edf, write_files

from sleepbatch.errors import InputError
from sleepbatch.sleep.events import Breathing

TIMED = "onset,duration,event\n"


def read_with_scoring(folder, text, name="n.csv", seconds=180, **settings):
    return read_night(write_files(folder, {"n.edf": {"records": seconds}, name: text}), **settings)


def as_annotations(folder, rows, **settings):
    write_edf(folder / "n.edf", records=180, notes=[b"".join(tal(*row) for row in rows)])
    return read_night(folder, **settings)


def as_table(folder, rows, **settings):
    return read_with_scoring(
        folder, TIMED + "".join(f"{onset},{duration},{text}\n" for onset, duration, text in rows), **settings
    )


@pytest.mark.parametrize("read", [as_annotations, as_table])
@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([(0, 180, "N2"), (60, 0, "Awake"), (95, 0, "REM")], "222222"),
        ([(0, 180, "N2"), (95, 12, "Awake"), (130, 5, "N3")], "222222"),
        ([(0, 180, "N2"), (44, 20, "Movement"), (90, 30, "Artifact")], "222222"),
        ([(0, 60, "N2"), (60, 30, "Movement"), (90, 30, "W")], "22MW"),
        (
            [(0, 0, "Sleep stage W"), (60, 0, "Sleep stage 2"), (90, 0, "Awake"), (150, 0, "Sleep stage R")],
            "WW222R",
        ),
        ([(0, 0, "W"), (30, 0, "N1"), (60, 0, "N2"), (77, 0, "Awake"), (120, 0, "R")], "W122R"),
        ([(30, 0, "Awake"), (150, 0, "REM")], ""),
        ([(35, 4, "Awake"), (111, 8, "REM")], ""),
        ([(20, 40, "Movement"), (100, 12, "Hypopnea")], ""),
        ([(0, 180, "Montage B")], ""),
        ([(0, 30, "Eyes open"), (30, 30, "Look left"), (60, 120, "N2")], "??2222"),
    ],
)
def test_notes_and_events_are_not_stages(tmp_path, read, rows, expected):
    assert stages_of(read(tmp_path, rows)) == expected


@pytest.mark.parametrize("read", [as_annotations, as_table])
@pytest.mark.parametrize(
    "rows",
    [
        [(0, 60, "Wake"), (60, 60, "Halbschlaf"), (120, 60, "Wake")],
        [(0, 40, "QS"), (40, 80, "AS"), (120, 60, "QS")],
        [(0, 47, "Wake"), (47, 71, "Quiet sleep"), (118, 62, "Active sleep")],
        [(30 * n, 0, "QS" if n < 3 else "AS") for n in range(6)],
        [(0, 0, "W"), (30, 0, "N1"), (60, 0, "Deep"), (90, 0, "Deep"), (120, 0, "N2")],
        [(0, 90, "W"), (90, 90, "Sleep stage N")],
    ],
)
def test_unknown_labels_that_are_timed_like_stages_are_refused(tmp_path, read, rows):
    with pytest.raises(InputError, match=r"n\.(edf|csv).*source\.codes"):
        read(tmp_path, rows)


@pytest.mark.parametrize(
    "labels",
    [
        "Quiet sleep\nW\nW\nW\nW\nW\n",
        "Indeterminate\nIndeterminate\nW\nW\n",
        "Drowsiness\nW\nW\nW\nW\nW\n",
        "Stage B\nStage B\nW\nW\n",
        "Halbschlaf\nTraumschlaf\n",
    ],
)
def test_an_unknown_first_label_is_not_a_title(tmp_path, labels):
    with pytest.raises(InputError, match=r"line 1.*source\.codes"):
        read_with_scoring(tmp_path, labels, "n.txt")


def test_a_title_is_skipped(tmp_path):
    assert (
        stages_of(read_with_scoring(tmp_path, "Hypnogram of the first night\nW\nN1\nN2\nN2\nN2\nR\n"))
        == "W1222R"
    )


def test_labels_for_several_stages_are_known_to_be_merged(tmp_path):
    rows = [(0, 60, "Wake"), (60, 60, "Quiet sleep"), (120, 60, "Active sleep")]
    night = as_annotations(tmp_path, rows, codes={"Quiet sleep": "NREM", "Active sleep": "R"})
    assert (stages_of(night), night.merged_stages) == ("WW22RR", [(1, 2, 3, 4)])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("n.txt", "# 0: Wake, 1: N1, 5: REM\n0\n1\n5\n"),
        ("n.stg.txt", "1\t0\t0\n2\t1\t0\n3\t5\t0\n"),
        (
            "n.tsv",
            "group\tname\tstart_sec\tduration_sec\nstage\t0\t0\t30\nstage\t1\t30\t30\nstage\t5\t60\t30\n",
        ),
        ("n.tsv", "onset\tduration\tstage_hum\n0\t30\t0\n30\t30\t1\n60\t30\t4\n"),
        (
            "n.edf.XML",
            "<a><SleepStage>0</SleepStage><SleepStage>1</SleepStage><SleepStage>5</SleepStage></a>",
        ),
    ],
)
@pytest.mark.parametrize("codes", ["ucd", {"1": "R", "4": "N3"}])
def test_the_codes_of_a_format_override_those_of_the_job(tmp_path, name, text, codes):
    assert stages_of(read_with_scoring(tmp_path, text, name, 90, codes=codes)) == "W1R"


@pytest.mark.parametrize(
    ("text", "expected", "events"),
    [
        # The event starts in N2, and runs on through most of the next epoch.
        ("onset,duration,stage,event\n0,30,N2,\n25,30,N2,Hypopnea\n30,30,W,\n", "2W", 1),
        ("onset,duration,stage,event\n0,30,N2,\n25,40,N2,Hypopnea\n60,30,W,\n", "2?W", 1),
        ("onset,duration,stage,event\n0,30,N2,\n30,30,N2,Hypopnea\n60,30,W,\n", "22W", 1),
        ("onset,duration,stage,event\n10,20,N2,Hypopnea\n70,45,N2,Apnea\n", "", 2),
        ("onset,duration,stage,trial_type\n0,30,W,epoch\n30,30,N2,epoch\n", "W2", 0),
        ("onset,duration,stage\n0,90,N2\n35,0,Awake\n", "222", 0),
        ("onset,duration,stage,label\n0,30,W,N1\n30,60,N2,N1\n", "W22", 0),
        ("onset,stage,event\n0,W,\n30,N2,\n44,W,Arousal\n60,N2,\n", "W22", 1),
        ('Epoch,Stage,Events\n1,W,\n2,N2,"OH,OH,MA"\n3,N2,Hypopnea\n', "W22", 4),
    ],
)
def test_event_rows_do_not_set_the_stage(tmp_path, text, expected, events):
    night = read_with_scoring(tmp_path, text, seconds=90)
    assert (stages_of(night), len(night.events)) == (expected, events)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("W\nW\n\nN2\nN2\nR\n", "WW?22R"),
        ("stage\nW\nW\n\nN2\nN2\nR\n", "WW?22R"),
        ("1,W\n2,W\n4,N2\n5,N2\n6,R\n", "WW?22R"),
        ("epoch,stage\n1,W\n2,W\nx,N1\n4,N2\n5,N2\n6,R\n", "WW?22R"),
        ("onset,duration,stage\n0,60,W\n6O,30,N1\n90,60,N2\n150,30,R\n", "WW?22R"),
        ("onset,duration,stage\n0,60,W\n60,30,N1,90\n90,60,N2\n150,30,R\n", "WW?22R"),
        ("time,stage\n23:00:00,W\n23:00:30,W\n23:0\n23:01:30,N2\n23:02:00,N2\n23:02:30,R\n", "WW?22R"),
        ("onset,stage\n0,W\nx,N1\n90,N2\n150,R\n", "W??22R"),
        ("onset,stage,duration\n0,W,60\n60,N2,90\n150,N\n", "WW222?"),
    ],
)
def test_a_missing_or_broken_row_is_unscored_with_a_warning(tmp_path, text, expected):
    night = read_with_scoring(tmp_path, text)
    assert stages_of(night) == expected and any("UNSCORED" in warning.text for warning in night.warnings)


def test_a_broken_row_of_a_breathing_event_withholds_the_ahi(tmp_path):
    night = read_with_scoring(tmp_path, TIMED + "0,90,W\n90,90,N2\n100,12,Apnea\n1x0,12,A. Obstructive\n")
    assert night.breathing == "not_understood" and "no AHI" in " ".join(map(str, night.warnings))


def test_a_note_among_the_stages_is_not_quoted_in_full(tmp_path):
    with pytest.raises(InputError, match='line 2: "called D…" is not a stage'):
        read_with_scoring(tmp_path, "W\ncalled Doe\nN2\n")


@pytest.mark.parametrize("heading", ["Epoch Start Time", "Wall"])
def test_clock_times_under_any_heading_are_used(tmp_path, heading):
    assert stages_of(read_with_scoring(tmp_path, f"{heading},Stage\n23:01:00,W\n23:01:30,N2\n")) == "??W2"


def test_numbers_that_may_be_times_are_not_ignored(tmp_path):
    with pytest.raises(InputError, match=r"secs_in may hold.*secs_in=onset"):
        read_with_scoring(tmp_path, "secs in,Stage\n0,W\n30,N1\n120,N2\n")


@pytest.mark.parametrize(
    "headings", ["type,name", "Event Type,Event Name", "trial_type,value", "category,event"]
)
def test_a_label_in_two_columns(tmp_path, headings):
    rows = "0,90,Stage,W\n90,90,Stage,N2\n"
    rows += "95,12,Respiratory,Hypopnea\n120,12,Apnea,Obstructive\n133,4,Arousal,Apnea\n"
    night = read_with_scoring(tmp_path, f"onset,duration,{headings}\n{rows}")
    assert (stages_of(night), [event.type for event in night.events]) == (
        "WWW222",
        ["Hypopnea", "Apnea", "Arousal"],
    )


def test_deleted_events_do_not_count_and_overlapping_ones_are_named(tmp_path):
    night = read_with_scoring(
        tmp_path,
        "onset,duration,event,deleted\n0,180,N2,\n9,15,OA,true\n60,15,OA,\n63,15,OA,false\n"
        "100,15,OA,\n104,15,OA,\n",
    )
    assert len(night.events) == 4 and "overlap another" in night.warnings[-1].text


def test_many_broken_rows_are_refused(tmp_path):
    with pytest.raises(InputError, match="line 3"):
        read_with_scoring(tmp_path, "onset,duration,stage\n0,30,W\n" + "x,30,N2\n" * 3)


def test_an_empty_line_is_skipped_if_the_signal_is_too_short_for_it(tmp_path):
    assert stages_of(read_with_scoring(tmp_path, "W\nW\n\nN1\nN2\nN2\nR\n")) == "WW122R"


@pytest.mark.parametrize("as_list", [True, False])
def test_the_short_bouts_of_a_mouse_are_refused(tmp_path, as_list):
    labels = (["N2"] * 40 + ["W"] * 2 + ["N2"] * 31 + ["R"] * 17) * 5
    rows = "".join(f"{label}\n" if as_list else f"{4 * n},4,{label}\n" for n, label in enumerate(labels))
    with pytest.raises(InputError, match="epochs under 10 s"):
        read_with_scoring(tmp_path, ("" if as_list else TIMED) + rows, seconds=1800, label_seconds=4)


def test_automatic_staging_is_used_only_when_chosen(tmp_path):
    text = "onset,duration,stage_ai\n0,90,W\n90,90,N2\n"
    night = read_with_scoring(tmp_path, text)
    assert not night.is_scored and "source.scorer=stage_ai" in " ".join(map(str, night.warnings))
    night = read_with_scoring(tmp_path, text, scorer="stage_ai")
    assert (stages_of(night), night.stages_from_model) == ("WWW222", True)
    night = read_with_scoring(tmp_path, "onset,duration,predicted_stage,stage,stage_prob\n0,90,W,N1,0.5\n")
    assert (stages_of(night), night.stages_from_model) == ("111", False)


def test_a_note_that_mentions_the_lights_is_not_a_marker(tmp_path):
    rows = [(0, 180, "N2"), (10, 0, "Luces apagadas"), (70, 0, "asked for lights on"), (170, 0, "LightsOn")]
    assert as_table(tmp_path, rows).lights == {"off": 10, "on": 170}


def test_events_of_philips_and_wsc(tmp_path):
    rml = (
        "<PatientStudy><Acquisition><Sessions><Session><Duration>180</Duration><LightsOff>20</LightsOff></Session>"
        '</Sessions></Acquisition><ScoringData><Events><Event Family="Respiratory" Type="CentralApnea" '
        'Start="40.5" '
        'Duration="12"/></Events><StagingData><MachineStaging><N><Stage Type="REM" Start="0"/></N>'
        "</MachineStaging>"
        "</StagingData></ScoringData></PatientStudy>"
    )
    night = read_with_scoring(tmp_path / "a", rml, "n.rml")
    assert (night.is_scored, night.events, night.lights) == (False, [(40.5, 12, "CentralApnea")], {"off": 20})
    assert stages_of(read_with_scoring(tmp_path / "a", rml, "n.rml", scorer="machine")) == "RRRRRR"
    log = "23:00:00.00\tSTAGE - N2\n"
    log += "23:00:40.00\tRESPIRATORY EVENT - DUR: 14.5 SEC. - OBS APNEA - DESAT 91.0 %\n"
    assert read_with_scoring(tmp_path / "b", log, "n.allscore.txt").events == [
        (40, 14.5, "RESPIRATORY EVENT - OBS APNEA")
    ]
    sco = "1\t2000\t3000\t202\tHypopnea\t18\t23:00:10\n3\t14000\t4000\t301\tSaO2\t33\t23:01:10\n"
    assert read_with_scoring(tmp_path / "c", sco, "n.sco.txt").events == [
        (10, 15, "Hypopnea"),
        (70, 20, "SaO2 desaturation"),
    ]


def test_a_wisconsin_row_with_a_damaged_time_is_not_dropped_silently(tmp_path):
    apnea = "\tRESPIRATORY EVENT - DUR: 14.5 SEC. - OBS APNEA - DESAT 91.0 %\n"
    log = f"23:00:00.00\tSTAGE - N2\n23:00:10.00{apnea}23:0x:40.00{apnea}23:01:30.00\tSTAGE - N2\n"
    night = read_with_scoring(tmp_path / "a", log, "n.allscore.txt")
    assert night.breathing == Breathing.NOT_UNDERSTOOD and "1 broken row (line 3)" in night.warnings[0].text
    with pytest.raises(InputError, match="line 4"):
        read_with_scoring(tmp_path / "b", log.replace("23:01:30", "23:01:3x"), "n.allscore.txt")
