"""Reading each scoring format, and the settings that resolve ambiguous files."""

import codecs

import openpyxl
import pytest
from builders import channel, read_night, tal, write_edf
from hypothesis import given, settings
from hypothesis import strategies as st

import sleepbatch
from sleepbatch.errors import InputError, SleepbatchError
from sleepbatch.sleep.stages import to_text

NSRR = """<?xml version="1.0" encoding="UTF-8"?><PSGAnnotation><EpochLength>30</EpochLength><ScoredEvents>
<ScoredEvent><EventType/><EventConcept>Recording Start Time</EventConcept>
<Start>0</Start><Duration>120.0</Duration></ScoredEvent>
<ScoredEvent><EventType>Respiratory|Respiratory</EventType><EventConcept>Hypopnea|Hypopnea</EventConcept>
<Start>40.5</Start><Duration>12</Duration></ScoredEvent>
<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>Wake|0</EventConcept>
<Start>0</Start><Duration>30</Duration></ScoredEvent>
<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>Stage 2 sleep|2</EventConcept>
<Start>30</Start><Duration>60</Duration></ScoredEvent>
<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>REM sleep|5</EventConcept>
<Start>90</Start><Duration>30</Duration></ScoredEvent>
</ScoredEvents></PSGAnnotation>"""
REMLOGIC = """RemLogic Event Export
Patient:\tN 1
Recording Date:\t02/03/2021

Events Included:
SLEEP-S0
SLEEP-REM

Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]\tLocation
W\tSupine\t23:59:00\tSLEEP-S0\t30\tROC-LOC
S2\tSupine\t23:59:30\tSLEEP-S2\t30\tROC-LOC
S2\tSupine\t23:59:41\tMCAP-A1\t7\tEEG-C4
S2\tSupine\t00:00:00\tSLEEP-S2\t30\tROC-LOC
R\tSupine\t00:00:30\tSLEEP-REM\t30\tROC-LOC
"""
TIMED = "onset,duration,stage\n0,30,Éveil\n30.0,60,N2\n90,30,REM\n"
SAME_NIGHT = {
    "nsrr.xml": NSRR,
    "profusion.xml": "<CMPStudyConfig><EpochLength>30</EpochLength><SleepStages>"
    + "".join(f"<SleepStage>{c}</SleepStage>" for c in "0225")
    + "</SleepStages></CMPStudyConfig>",
    "remlogic.txt": REMLOGIC,
    "dotted clocks.txt": REMLOGIC.replace("23:59:", "23.59.").replace("00:00:", "00.00."),
    "luna.eannot": "wake\nN2\nN2\nREM\n",
    "header.csv": "Stage\nW\nN2\nN2\nR\n",
    "one line.txt": "W,N2,N2,R",
    "numbered.csv": "1,W\n2,N2\n3,N2\n4,R\n",
    "comments.txt": "# 0: Wake, 2: N2, 4: REM\n0\n2\n2\n4\n",
    "labels.json": '["W", "N2", "N2", "R"]',
    "epochs.csv": "Epoch;Sleep Stage\n1;W\n2;N2\n3;N2\n4;R\n",
    "timed.csv": TIMED,
    "minutes.csv": "onset (min);duration (min);stage\n0;0,5;W\n0,5;1;N2\n1,5;0,5;R\n",
    "changes.csv": "onset,stage\n0,W\n30,N2\n90,R\n",
    "ends.csv": "start,end,stage\n0,30,W\n30,90,N2\n90,120,R\n",
    "twelve hour.csv": "time,stage\n3/2/2021 11:59:00 PM,W\n3/2/2021 11:59:30 PM,N2\n3/3/2021 12:00:00 "
    "AM,N2\n3/3/2021 "
    "12:00:30 AM,R\n",
    "seconds.tsv": "onset\tstage\n"
    + "".join(f"{s}\t{['W', 'N2', 'N2', 'R'][s // 30]}\n" for s in range(120)),
    "pairs.txt": "0 W\n30 N2\n90 R\n",
    "triples.txt": "0 30 W\n30 60 N2\n90 30 R\n",
    "bare clocks.csv": "23:59:00,W\n23:59:30,N2\n00:00:00,N2\n00:00:30,R\n",
    "date column.csv": "Date,Time,Stage\n02/03/2021,23:59:00,W\n02/03/2021,23:59:30,N2\n"
    "03/03/2021,00:00:30,R\n",
    "spanish.csv": "Hora de inicio;Duración;Evento\n23:59:00;30;Vigilia\n23:59:30;60;Fase 2\n"
    "00:00:30;30;REM\n",
    "remlogic german.txt": "RemLogic Ereignisexport\nPatient:\tX\n\n"
    "Schlafstadium\tZeit [hh:mm:ss]\tEreignis\t"
    "Dauer[s]\nW\t23:59:00\tSLEEP-S0\t30\nS2\t23:59:30\tSLEEP-S2\t60\nR\t00:00:30\tSLEEP-REM\t30\n",
    "remlogic stamps.txt": "RemLogic Event Export\nScorer Name:\tAuto\n\n"
    "Time [hh:mm:ss.xxx]\tEvent\tDuration[s]\n"
    "2021-03-02T23:59:00.000000\tW\t30.00\n2021-03-02T23:59:30.000000\tN2\t60.00\n"
    "2021-03-03T00:00:30.000000\tR\t30.00\n",
    "domino.txt": "Signal ID: SchlafProfil\\profil\nStart Time: 02.03.2021 23:59:00\nUnit: \n"
    "Signal Type: Discret\n"
    "Rate: 30 s\n\n23:59:00,000; Wach\n23:59:30,000; Stadium 2\n00:00:00,000; Stadium 2\n00:00:30,000; Rem\n",
    "alice.rml": "<PatientStudy><ScoringData><StagingData><UserStaging><NeuroRKStaging><Stage "
    'Type="NotScored" '
    'Start="0"/></NeuroRKStaging><NeuroAdultAASMStaging><Stage Type="Wake" Start="0"/><Stage Type="NonREM2" '
    'Start="30"/><Stage Type="REM" Start="90"/></NeuroAdultAASMStaging></UserStaging><MachineStaging>'
    "<N><Stage "
    'Type="Wake" Start="0"/></N></MachineStaging></StagingData></ScoringData></PatientStudy>',
    "luna.annot": "# W\nclass\tinstance\tchannel\tstart\tstop\tmeta\nstart_hms\t23.59.00\t.\t.\t.\t.\n"
    "W\t.\t.\t0.000\t30.000\t.\nN2\t.\t.\t30\t+60\t.\nR\t.\t.\t90\t...\t.\n",
    "luna clocks.annot": "W 23:59:00 23:59:30\nN2 23:59:30 00:00:30\nR 00:00:30 +30\n",
    "luna epochs.annot": "SleepStage\twake\te:1\t.\nSleepStage\tNREM2\te:2\te:3\n"
    "SleepStage\tREM\t0+00:01:30\t+30\n",
    "visbrain.txt": "*Duration_sec\t120.0\n*Datafile\tUnspecified\nWake\t29.99\nN2\t90.0\nREM\t120.0\n",
    "visbrain.csv": "Stage,Time\nWake,30\nN2,90\nREM,120\n",
    "visbrain titled.csv": "First night\n\nDuration,Stage,Note\n30,Wake,\n90,N2,\n120,REM,\n",
    "durations.csv": "Stage,Duration\nWake,30\nN2,60\nREM,30\n",
    "snooz.tsv": "group\tname\tstart_sec\tduration_sec\tchannels\nstage\t0\t0\t30\t[]\nstage\t2\t30\t60\t[]\n"
    "spindle\t4\t40\t1\t['C3']\nstage\t5\t90\t30\t[]\n",
    "wsc stages.txt": "Epoch\tUser-Defined Stage\tCAST-Defined Stage\n1\t0\t2\n2\t2\t2\n3\t2\t2\n4\t5\t2\n",
    "wsc log.txt": "16:44:00.00\tSTAGE - NO STAGE\n23:59:00.00\tSTART RECORDING\n23:59:00.00\tSTAGE - W\n"
    "23:59:30.00\tSTAGE - N2\n00:00:30.00\tSTAGE - R\n00:01:00.00\tLIGHTS ON\n",
    "sro.xml": "<PSGAnnotation>"
    + "".join(
        f"<ScoredEvent><EventConcept>SRO:{name}</EventConcept><Start>{a}</Start><Duration>{n}</Duration></ScoredEvent>"
        for name, a, n in [("Wake", 0, 30), ("Stage2Sleep", 30, 60), ("RapidEyeMovement", 90, 30)]
    )
    + "</PSGAnnotation>",
    "events.tsv": "onset\tduration\ttrial_type\n0\t30\tWake\n30\t60\tN2\n44\t3\tMovement\n90\t30\tREM\n",
}


def read_with_signal(folder, name, content, seconds=120, **settings):
    write_edf(folder / "n.edf", records=seconds, time="23.59.00")
    (folder / f"n.{name.rpartition('.')[2]}").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_night(folder, **settings)


@pytest.mark.parametrize(
    ("path", "counts"),
    [
        ("profusion/learn-nsrr02.xml", [480, 11, 399, 185, 120]),
        ("isruc/1_1.xlsx", [165, 119, 373, 178, 119]),
        ("hmc/SN001_sleepscoring.edf", [151, 109, 430, 23, 141]),
        ("noxturnal/noxturnal_events_example_unicode.csv", [213, 66, 466, 364, 249]),
        ("bids-boas/sub-1_task-Sleep_acq-psg_events.tsv", [200, 57, 398, 172, 87]),
        ("remlogic-cap/nfle1.txt", [23, 11, 425, 279, 217]),
        ("remlogic-cap/nfle5.txt", [137, 40, 463, 249, 163]),
        ("remlogic-newcastle/mecsleep01_psg.txt", [519, 34, 498, 276, 118]),
        ("remlogic-newcastle/mecsleep34_psg.txt", [193, 3, 647, 221, 77]),
    ],
)
def test_public_scorings(data, path, counts):
    found = sleepbatch.inspect(data / "scoring" / path)["stage_counts"]
    found["N3"] += found.get("N4", 0)
    assert [found[stage] for stage in ("W", "N1", "N2", "N3", "R")] == counts


def test_the_bids_copy_of_sc4001_is_sc4001(data):
    copy = read_night(data / "scoring/bids-sleepedf")
    assert to_text(copy.hypnogram) == to_text(
        read_night(data / "sleep-edf/sleep-cassette/SC4001EC-Hypnogram.edf").hypnogram
    )


@pytest.mark.parametrize(
    ("path", "rem"), [("yasa/data_full_6hrs_100Hz_hypno_30s.txt", "4"), ("dreem-dodh/scorer_2/*", "4")]
)
def test_files_that_name_their_own_codes(data, path, rem):
    (file,) = (data / "scoring").glob(path)
    assert sleepbatch.inspect(file)["stage_counts"]["R"] == [
        line.strip(" ,") for line in file.read_text().splitlines()
    ].count(rem)


@pytest.mark.parametrize("name", SAME_NIGHT)
def test_every_format_gives_the_same_night(tmp_path, name):
    assert to_text(read_with_signal(tmp_path, name, SAME_NIGHT[name]).hypnogram) == "W22R"


VARIANTS = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ","),
    "sep line": lambda text: "sep=|\n" + text.replace(",", "|"),
    "upper case": str.upper,
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "title": lambda text: "Sleep study, exported today\n\n" + text,
    "padded": lambda text: text.replace(",", " , "),
    "quoted": lambda text: '"' + text.strip().replace(",", '","').replace("\n", '"\n"') + '"',
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_encodings_and_separators_give_the_same_table(tmp_path, variant):
    assert to_text(read_with_signal(tmp_path, "n.csv", VARIANTS[variant](TIMED)).hypnogram) == "W22R"


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Export"], ["Epoch", "Stage"], [1, "W"], [2, "N2"], [4, "R"]]:
        book.active.append(row)
    book.save(tmp_path / "n.xlsx")
    assert to_text(read_night(tmp_path).hypnogram) == "W2?R"


@pytest.mark.parametrize(
    ("content", "setting", "settled", "expected"),
    [
        ("0\n2\n2\n4\n", "source.codes", {"codes": "yasa"}, "W22R"),
        ("0\n2\n2\n4\n", "source.codes", {"codes": "ucd"}, "W113"),
        ("W\nquiet\nquiet\nR\n", "source.codes", {"codes": {"quiet": "N2"}}, "W22R"),
        (
            "onset,duration,event\n0,30,W\n30,60,Ruhig\n90,30,R\n",
            "source.codes",
            {"codes": {"Ruhig": "N2"}},
            "W22R",
        ),
        ("W\n" * 30 + "N2\n" * 90, "source.label_seconds", {"label_seconds": 1}, "W222"),
        (
            "W\n" * 30 + "N2\n" * 60,
            "source.label_seconds",
            {"label_seconds": 20, "seconds": 1800},
            "W" * 20 + "2" * 40,
        ),
        ("time,stage\n00:00:00,W\n00:00:30,N2\n", "source.times", {"times": "elapsed"}, "W2"),
        ("time,stage\n00:00:00,W\n00:00:30,N2\n", "source.times", {"times": "clock"}, "??W2"),
        ("onset;duration;stage\n0;30,000;W\n30,000;30,000;R\n", "source.decimal", {"decimal": ","}, "WR"),
        ("onset;duration;stage\n0;1.200;W\n1.200;30;R\n", "source.decimal", {"decimal": ","}, "W" * 40 + "R"),
        ("epoch,scorer_a,scorer_b\n1,W,W\n2,N1,N2\n3,R,R\n4,R,R\n", "source.scorer", {"scorer": "b"}, "W2RR"),
    ],
)
def test_an_ambiguous_file_names_the_setting_that_resolves_it(tmp_path, content, setting, settled, expected):
    with pytest.raises(InputError, match=f"n.csv.*{setting}"):
        read_with_signal(tmp_path, "n.csv", content, settled.get("seconds", 120))
    assert to_text(read_with_signal(tmp_path, "n.csv", content, **settled).hypnogram) == expected


@pytest.mark.parametrize(
    ("clock", "offset", "expected"),
    [("23.59.12", 12, "W2"), ("00.19.00", 0, "?" * 40 + "W2"), ("23.58.30", 0, "2")],
)
def test_a_scoring_that_starts_at_another_time_than_the_signal(tmp_path, clock, offset, expected):
    write_edf(tmp_path / "n.edf", records=1500, time="23.59.00")
    write_edf(
        tmp_path / "n-Hypnogram.edf",
        [],
        1,
        0,
        notes=[tal(0, 30, "Sleep stage W") + tal(30, 30, "Sleep stage 2")],
        time=clock,
    )
    night = read_night(tmp_path)
    assert (night.offset_s, to_text(night.hypnogram)) == (offset, expected)
    assert any("before the signal, and the rest is UNSCORED" in warning.text for warning in night.warnings)


def test_a_spreadsheet_error_value_is_not_a_comment(tmp_path):
    assert to_text(read_with_signal(tmp_path, "n.txt", "W\n#N/A\nN2\nR\n").hypnogram) == "W?2R"


def test_a_missing_row_is_unscored(tmp_path):
    night = read_with_signal(
        tmp_path, "n.csv", "time,stage\n23:59:00,W\n23:59:30,W\n00:00:30,W\n00:01:00,N1\n", 150
    )
    assert to_text(night.hypnogram) == "WW?W1"


def test_events_of_nsrr_and_ucd(tmp_path):
    assert read_with_signal(tmp_path / "a", "n.xml", NSRR).events == [(40.5, 12, "Hypopnea")]
    write_edf(tmp_path / "b/ucddb001.rec", records=120, time="23.59.00")
    (tmp_path / "b/ucddb001_stage.txt").write_text("0\n3\n3\n1\n")
    (tmp_path / "b/ucddb001_respevt.txt").write_text(
        "   Respiratory Event List\n   Respiratory Event   Desaturation\n Time   Type  PB/CS  "
        "Duration  Low  %Drop\n"
        "23:59:40  HYP-C             16       89.9    4.1\n00:00:20  APNEA-O   PB      21       88.0 "
        "   5.0\n\x1a"
    )
    night = read_night(tmp_path / "b")
    assert (to_text(night.hypnogram), night.events) == ("W22R", [(40, 16, "HYP-C"), (80, 21, "APNEA-O")])


@settings(max_examples=900)
@given(
    st.sampled_from(sorted(SAME_NIGHT)),
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 6),
            st.binary(max_size=2)
            | st.sampled_from([b"\n", b",", b'"', b"-", b"1e99", b"nan", b"99999999", b"<", b":", b"\t"]),
        ),
        max_size=3,
    ),
    st.booleans(),
)
@pytest.mark.slow
def test_a_mangled_scoring_gives_our_own_error_or_is_read(tmp_path_factory, name, edits, alone):
    content = bytearray(SAME_NIGHT[name].encode())
    for place, length, replacement in edits:
        content[int(place * len(content)) : int(place * len(content)) + length] = replacement
    folder = tmp_path_factory.mktemp("mangled", numbered=True)
    (folder / f"n.{name.rpartition('.')[2]}").write_bytes(content)
    try:
        night = read_night(folder) if alone else read_with_signal(folder, name, bytes(content))
    except SleepbatchError as error:
        assert "n." in str(error)
    else:
        assert set(to_text(night.hypnogram)) <= set("W1234RM?")


@settings(max_examples=60)
@given(st.floats(0, 1), st.binary(min_size=1, max_size=8))
def test_a_mangled_workbook_gives_our_own_error_or_is_read(tmp_path, place, replacement):
    book = openpyxl.Workbook()
    for row in [["Epoch", "Stage"], [1, "W"], [2, "N2"]]:
        book.active.append(row)
    book.save(tmp_path / "n.xlsx")
    content = bytearray((tmp_path / "n.xlsx").read_bytes())
    content[int(place * len(content)) : int(place * len(content)) + len(replacement)] = replacement
    (tmp_path / "n.xlsx").write_bytes(content)
    try:
        assert to_text(read_night(tmp_path).hypnogram) == "W2"
    except SleepbatchError as error:
        assert "n.xlsx" in str(error)


@pytest.mark.parametrize(
    ("label", "event", "is_warned"),
    [("Flow", "Hypopnea", False), ("EEG C4-A1", "Hypopnea", True), ("Flow", "Went to the door", True)],
)
def test_events_without_stages_are_in_order_only_without_an_eeg(tmp_path, label, event, is_warned):
    write_edf(tmp_path / "n.edf", [channel(label)], 300)
    (tmp_path / "n.csv").write_text(f"onset,duration,event\n40,20,{event}\n")
    assert ("no_stages" in [notice.kind for notice in read_night(tmp_path).warnings]) == is_warned
