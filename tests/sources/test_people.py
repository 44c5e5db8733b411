"""Grouping files into recordings, and recordings into subjects."""

import json
import re
import shutil

import pytest
from builders import channel, find_cohort, read_night, report, stages_of, write_files

import sleepbatch
from sleepbatch.errors import UsageError
from sleepbatch.job.loading import load_job
from sleepbatch.sources.channels import Offered, empty_role_warnings, pick_channels

SHORT = {"records": 1}
EVENTS = "onset\tduration\ttrial_type\n0\t30\t{}\n"


def cohort_of(folder, names, files=None, **settings):
    made = {name: SHORT if name.endswith((".edf", ".rec")) else "W\n" for name in names.split()}
    return find_cohort(write_files(folder, made | (files or {})), **settings)


def people(cohort):
    """Return the sorted paths of each subject's files, relative to the source."""
    root = cohort.source.url + "/"
    groups = {}
    for entry in cohort.entries:
        groups.setdefault(entry.subject, set()).update(url.removeprefix(root) for url in entry.files)
    return sorted(map(sorted, groups.values()))


@pytest.mark.parametrize(
    "groups",
    [
        "Visit_1/a.edf Visit_2/a.edf | Visit_1/b.edf Visit_2/b.edf",
        "ses-pre/p01.edf ses-post/p01.edf | ses-pre/p02.edf",
        "baseline/edf/7.edf follow-up/edf/7.edf | baseline/edf/8.edf",
        "p01/night1/psg.edf p01/night2/psg.edf p01/night2/hypnogram.txt | p02/night1/psg.edf",
        "anna/nuit1/eeg.edf anna/nuit2/eeg.edf | ben/nuit1/eeg.edf",
        "p01/2020-03-01.edf p01/2020-03-08.edf | p02/2020-03-02.edf",
        "patient_1/sleep.edf patient_1/nap.edf | patient_2/sleep.edf patient_2/nap.edf",
        "P01_night1/psg.edf P01_night2/psg.edf | P02_night1/psg.edf",
        "2020-03-01/p01.edf 2020-04-01/p01.edf | 2020-03-01/p02.edf",
        "night1/p01.txt night2/p01.txt | night1/p02.txt",
        "a/hypnogram.txt a/events.txt | b/hypnogram.txt",
        "edf/night1/p01.edf edf/night2/p01.edf txt/night1/p01.txt txt/night2/p01.txt | edf/night1/p02.edf",
        "p01_baseline.edf p01_followup.edf night3_p01.edf p01_2020-03-01.edf | p02_baseline.edf",
        "p01_sham.edf p01_stim.edf | P03N1.edf P03N2.edf | p04_1.edf p04_2.edf | S01_001.edf | S01_002.edf",
        "p01.edf p01b.edf | p02.edf",
        "101_1.edf 101_2.edf | 102_1.edf 102_2.edf | 103_1.edf",
        "101a.edf 101b.edf | 102a.edf 102b.edf",
        "101-A.txt 101-B.txt | 102-A.txt 102-B.txt",
        "101.edf 101_2.edf | 102.edf | 103.edf",
        "AB12n1.edf AB12n2.edf | CD34n1.edf CD34n2.edf",
        "memo_101_1.edf memo_101_2.edf | memo_102_1.edf memo_102_2.edf",
        "101_2020-03-01.edf 101_2020-03-08.edf | 102_2020-03-02.edf",
        "anna_sham.edf anna_stim.edf | bert_sham.edf Bert_Stim.edf | carl_sham.edf",
        "anna_placebo.edf anna_drug.edf | bert_control.edf bert_drug.edf",
        "nap_anna.edf night_anna.edf | nap_bert.edf night_bert.edf",
        "sham/AB12_sham.edf stim/AB12_stim.edf | sham/CD34_sham.edf",
        "101_sham_1.edf 101_sham_2.edf 101_stim_1.edf | 102_sham_1.edf 102_stim_1.edf",
        " ".join(f"p01_{night}.edf" for night in range(1, 12)) + " | p02_1.edf",
        " ".join(f"anna_night{night}.edf" for night in range(1, 9)),
        "control_01.edf | control_02.edf | patient_01.edf | patient_02.edf",
        "control1.edf | control2.edf | narco1.edf | narco2.edf",
        "01_control.edf | 01_patient.edf | 02_control.edf | 02_patient.edf",
        "site1_1.edf | site1_2.edf | site2_1.edf | site2_2.edf",
        "twin01a.edf | twin01b.edf | twin02a.edf | twin02b.edf",
        "2020_1.edf | 2020_2.edf | 2021_1.edf | 2021_2.edf",
        "01-001.edf | 01-002.edf | 02-001.edf | 02-002.edf",
        "excerpt1.edf | excerpt2.edf | excerpt3.edf | other.edf",
        "anna.edf | anna-maria.edf | anna_schmidt.edf | bert.edf",
        "sham_01.edf | sham_02.edf | stim_03.edf | stim_04.edf",
        "a1.edf | a2.edf | b1.edf | b2.edf",
        "2020-03-01.edf | 2020-03-02.edf | 2020-04-01.edf",
        " | ".join(f"{group}_{number}.edf" for group in ("lark", "owl") for number in range(1, 9)),
        "healthy/n1.edf | healthy/n2.edf | insomnia/ins1.edf",
        "site1/night1/p01.edf site1/night2/p01.edf | site2/night1/p01.edf",
        "shhs1/shhs1-200001.edf shhs2/shhs2-200001.edf | shhs1/shhs1-200002.edf",
        "wsc-visit1-10119-nsrr.edf wsc-visit1-10119-nsrr.stg.txt wsc-visit2-10119-nsrr.edf | "
        "wsc-visit1-10191-nsrr.edf",
        "mesa-sleep-0001-nsrr.xml | sof-visit-8-0001-nsrr.xml | chat-baseline-300001-nsrr.xml "
        "chat-followup-300001-nsrr.xml",
        "Sleep_Data/10_22.edf Sleep_Data/10_22.tsv Sleep_Data/10_31.edf | Sleep_Data/11_40.edf",
        "ISRUC_Subgroup_1/1/1.rec | ISRUC_Subgroup_1/2/2.rec",
        "2019/1/1.rec | 2019/2/2.rec",
        "isruc/1/1/1.rec | isruc/1/2/2.rec | isruc/1/3/3.rec | isruc/2/1/1/1.rec isruc/2/1/2/2.rec",
        "sub-a+b/eeg/sub-a+b_task-sleep+rest_run-1_eeg.edf "
        "sub-a+b/eeg/sub-a+b_task-sleep+rest_run-1_events.tsv "
        "sub-a+b/eeg/sub-a+b_task-x_emg.edf | sub-c/eeg/sub-c_task-sleep_eeg.edf",
        "ds1/sub-01/eeg/sub-01_task-x_eeg.edf | ds2/sub-01/eeg/sub-01_task-x_eeg.edf",
    ],
)
def test_files_are_grouped_by_subject(tmp_path, groups):
    """In `groups`, a bar separates the files of one subject from those of the next."""
    cohort = cohort_of(tmp_path, groups.replace("|", ""))
    assert people(cohort) == sorted(sorted(group.split()) for group in groups.split("|"))


def test_folders_that_may_be_sites_or_visits_are_asked_about(tmp_path):
    with pytest.raises(UsageError, match=r'"p01" is in the folders A, B.*source\.folders=visits'):
        cohort_of(tmp_path, "A/p01.edf B/p01.edf A/p02.edf")
    assert "source.folders" in sleepbatch.inspect(tmp_path)["warnings"][0]["text"]
    answers = [
        {"folders": "visits"},
        {"folders": "sites"},
        {"folders": "subjects"},
        {"subject_pattern": r"p\d+"},
    ]
    assert [sorted(map(len, people(find_cohort(tmp_path, **answer)))) for answer in answers] == [
        [1, 2],
        [1, 1, 1],
        [1, 2],
        [1, 2],
    ]


@pytest.mark.parametrize(
    "groups",
    [
        "anna_1.edf anna_2.edf | bert_1.edf bert_2.edf",
        "anna1.edf anna2.edf | bert1.edf bert2.edf",
        "anna_red.edf anna_blue.edf | bert_red.edf bert_blue.edf",
        "anna_2020-03-01.edf anna_2020-03-02.edf | bert_2020-04-01.edf",
        "101_01.edf 101_02.edf | 102_01.edf 102_02.edf",
        "1_Dublin.edf 1_Lyon.edf | 2_Dublin.edf 2_Lyon.edf",
        "1_1.edf 1_2.edf 1_3.edf | 2_1.edf 2_2.edf 2_3.edf",
        "sham_01.edf stim_01.edf | sham_02.edf stim_02.edf",
        "placebo_01.edf drug_01.edf | placebo_02.edf drug_02.edf",
        "anna/2020-03-01/psg.edf anna/2020-03-02/psg.edf | bob/2020-04-01/psg.edf",
        " ".join(f"control_n{number}.edf" for number in range(1, 4)),
    ],
)
def test_an_unclear_grouping_stops_and_both_answers_work(tmp_path, groups):
    with pytest.raises(UsageError, match="nights of one person, or different people") as question:
        cohort_of(tmp_path, groups.replace("|", ""))
    as_one, apart = re.findall(r"subject_pattern=(.+?)'", str(question.value))
    expected = sorted(sorted(group.split()) for group in groups.split("|"))
    assert people(find_cohort(tmp_path, subject_pattern=as_one)) == expected
    assert len(people(find_cohort(tmp_path, subject_pattern=apart))) == sum(map(len, expected))


def test_dated_nights_in_the_folder_of_each_person(tmp_path):
    with pytest.raises(UsageError, match="recording and subject"):
        cohort_of(tmp_path, "anna/2020-03-01.edf anna/2020-03-02.edf bob/2020-04-01.edf")
    assert list(map(len, people(find_cohort(tmp_path, folders="subjects")))) == [2, 1]


@pytest.mark.parametrize(("listed", "count"), [("anna bert", 2), ("anna_1 anna_2 bert_1 bert_2", 4)])
def test_the_subject_table_settles_an_unclear_grouping(tmp_path, listed, count):
    table = "subject,age\n" + "".join(f"{name},40\n" for name in listed.split())
    cohort = cohort_of(tmp_path, "anna_1.edf anna_2.edf bert_1.edf bert_2.edf", {"subjects.csv": table})
    assert len(people(cohort)) == count and all(entry.covariates == {"age": 40} for entry in cohort.entries)


def test_a_man_and_a_woman_are_never_joined(tmp_path):
    table = "subject,sex\n101a,F\n101b,M\n102a,F\n102b,F\n"
    with pytest.raises(UsageError, match=r"101a and 101b .* differ in sex"):
        cohort_of(tmp_path, "101a.edf 101b.edf 102a.edf 102b.edf", {"subjects.csv": table})


def test_a_manifest_without_subjects_is_grouped_by_its_names(tmp_path):
    names = "101_1.edf 101_2.edf 102_1.edf 102_2.edf"
    cohort = cohort_of(tmp_path, names, {"manifest.csv": "\n".join(["signal", *names.split()])})
    assert [entry.subject for entry in cohort.entries] == ["sub-101"] * 2 + ["sub-102"] * 2


def test_the_case_of_numbered_nights(cases):
    assert list(map(len, people(find_cohort(cases / "people-numbered-nights")))) == [2] * 4


def test_a_scoring_is_never_taken_for_another_visits_signal(tmp_path):
    assert cohort_of(tmp_path, "night1/p01.edf night2/p01.txt").unpaired == ["night2/p01.txt"]


def one_channel(label, **fields):
    return {"channels": [channel(label)], **fields}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (
            {"x/C3.edf": one_channel("C3"), "x/EOG.edf": one_channel("EOG", records=89), "x/x.txt": "W\n"},
            {"x": 3},
        ),
        ({f"{p}_{c}.edf": one_channel(c) for p in "ab" for c in ("EEG", "EOG")}, {"a": 2, "b": 2}),
        (
            {f"x/night{n}/{k}.edf": one_channel(c) for n in "12" for k, c in enumerate(["C3", "E1", "Chin"])},
            {"night1": 3, "night2": 3},
        ),
        ({"a.edf": one_channel("C3"), "b.edf": one_channel("C4")}, {"a": 1, "b": 1}),
        ({f"{p}.edf": one_channel("C3") for p in "abc"}, {"a": 1, "b": 1, "c": 1}),
        ({"x/C3.edf": one_channel("C3"), "x/C4.edf": one_channel("C4", time="01.00.00")}, {"C3": 1, "C4": 1}),
    ],
)
def test_files_of_one_channel_with_one_start_are_one_recording(tmp_path, files, expected):
    cohort = find_cohort(write_files(tmp_path, files))
    assert {entry.recording: len(entry.files) for entry in cohort.entries} == expected
    assert len(read_night(tmp_path).signals.channels) == len(cohort.entries[0].signals)
    assert len(people(cohort)) == (1 if "night1" in expected else len(expected))


def test_a_domino_export_beside_its_signal(tmp_path):
    head = "Signal ID: {}\nStart Time: 02.03.2021 23:00:00\nUnit: s\nSignal Type: {}\n\n"
    files = {
        "P1/export.edf": {},
        "P1/Schlafprofil.txt": head.format("SchlafProfil\\profil", "Discret")
        + "23:00:00,000; N2\n23:00:30,000; N3\n",
        "P1/Flow Events.txt": head.format("FlowD\\flow", "Impuls")
        + "23:00:10,500-23:00:22,500; 12;Zentrale Apnoe\n",
        "P1/Classification Arousals.txt": head.format("KorrelationMA\\MAK", "Impuls")
        + "23:00:23,000-23:00:27,000; 4;Arousal (EEG)\n",
        "P1/Heart Rate.txt": head.format("HR", "Analog") + "23:00:00,000; 61\n",
    }
    night = read_night(write_files(tmp_path / "source", files))
    assert (stages_of(night), night.events) == (
        "23",
        [(10.5, 12, "Zentrale Apnoe"), (23, 4, "Arousal (EEG)")],
    )
    found = sleepbatch.inspect(tmp_path / "source", write=tmp_path / "starter")
    assert (found["unpaired"], "Heart Rate" in found["notes"][0]) == ([], True)
    assert read_night(tmp_path / "starter").events == night.events


def test_bids_inheritance(tmp_path):
    runs = [
        f"sub-1/ses-{s}/eeg/sub-1_ses-{s}_task-sleep_acq-{a}"
        for s, a in [(1, "psg"), (1, "band"), (2, "psg")]
    ]
    files = {f"{run}_eeg.edf": {"records": 30} for run in runs} | {
        "sub-1/ses-1/sub-1_ses-1_task-sleep_events.tsv": EVENTS.format("3") + "n/a\tn/a\t1\n30\t30\t3\n",
        f"{runs[1]}_events.tsv": EVENTS.format("N1"),
        "task-sleep_events.json": json.dumps(
            {"trial_type": {"Levels": {"1": "Wake", "2": "N2", "3": "REM"}}}
        ),
        "participants.tsv": "participant_id\tage\tsex\tpid\nsub-1\t6\tn/a\tn/a\n",
        "participants.json": '{"age": {"Units": "months"}}',
        "sub-1/sub-1_sessions.tsv": "session_id\tage\nses-1\tn/a\nses-2\t18\n",
        "sourcedata/sub-1/raw.edf": SHORT,
        f"derivatives/auto/{runs[2]}_events.tsv": EVENTS.format("W"),
    }
    cohort = find_cohort(write_files(tmp_path, files))
    assert [stages_of(read_night(tmp_path, recording=e.recording))[:1] for e in cohort.entries] == [
        "1",
        "R",
        "",
    ]
    assert [(e.subject, e.covariates) for e in cohort.entries] == [
        ("sub-1", {"age": age}) for age in (0.5, 0.5, 1.5)
    ]


def test_an_age_in_an_unknown_unit_is_withheld(tmp_path):
    files = {
        "participants.tsv": "participant_id\tage\nsub-1\t6\n",
        "participants.json": '{"age": {"Units": "moons"}}',
    }
    cohort = cohort_of(tmp_path, "sub-1/eeg/sub-1_task-x_eeg.edf", files)
    assert cohort.entries[0].covariates == {} and "moons" in cohort.warnings[0].text


@pytest.mark.parametrize(
    "table",
    [
        {"subjects.csv": "recording,pid\na,7\nb,7\nc,8\n"},
        {"subjects.csv": "subject,PID\na,x\nb,x\nc,n/a\n"},
        {"manifest.csv": "signal,pid\na.edf,7\nb.edf,7\nc.edf,8\n"},
    ],
)
def test_pid_names_the_person(tmp_path, table):
    assert people(cohort_of(tmp_path, "a.edf b.edf c.edf", table)) == [["a.edf", "b.edf"], ["c.edf"]]


@pytest.mark.parametrize(
    ("names", "tables", "ages"),
    [
        (
            "mesa-sleep-0001 mesa-sleep-0012",
            {"mesa-sleep-dataset-0.6.0": "mesaid,sleepage5c\n1,70\n12,81\n"},
            [70, 81],
        ),
        (
            "shhs1-200001 shhs2-200001",
            {
                "shhs1-dataset-0.20.0": "nsrrid,age\n200001,55\n",
                "shhs2-dataset-0.20.0": "nsrrid,age\n200001,60\n",
            },
            [55, 60],
        ),
        (
            "shhs1-200001 shhs2-200001",
            {
                "shhs1-dataset-0.20.0": "nsrrid,age_s1\n200001,55\n",
                "shhs-harmonized-dataset-0.20.0": "nsrrid,visitnumber,nsrr_age\n200001,1,55\n200001,2,60\n",
            },
            [55, 60],
        ),
        (
            "mros-visit1-aa0001 mros-visit2-aa0001",
            {"mros-visit1-dataset-0.6.0": "nsrrid,age\nAA0001,77\n"},
            [77, None],
        ),
        (
            "chat-followup-300001",
            {"chat-harmonized-dataset-0.13": "nsrrid,vnum,nsrr_age\n300001,3,6\n300001,10,7\n"},
            [7],
        ),
        ("homepap-lab-split-1600150", {"homepap-baseline-dataset-0.2.0": "nsrrid,age\n1600150,41\n"}, [41]),
    ],
)
def test_nsrr_dataset_tables(tmp_path, names, tables, ages):
    files = " ".join(f"edfs/{name}.edf xml/{name}-nsrr.xml" for name in names.split())
    cohort = cohort_of(tmp_path, files, {f"datasets/{name}.csv": text for name, text in tables.items()})
    assert [entry.covariates.get("age") for entry in cohort.entries] == ages


def test_a_night_without_a_row_stays_with_its_subject(tmp_path):
    cohort = cohort_of(tmp_path, "a_night1.edf a_night2.edf", {"subjects.csv": "recording,pid\na_night1,7\n"})
    assert [entry.subject for entry in cohort.entries] == ["pid-7", "pid-7"]


def test_pid_is_used_when_another_table_gives_the_covariates(tmp_path):
    tables = {
        "participants.tsv": "participant_id\tpid\nsub-1\t7\nsub-2\t7\n",
        "own.csv": "subject,bmi\n1,20\n2,22\n",
    }
    cohort = cohort_of(
        tmp_path, "sub-1/sub-1_task-x_eeg.edf sub-2/sub-2_task-x_eeg.edf", tables, subjects="own.csv"
    )
    assert [(e.subject, e.covariates) for e in cohort.entries] == [
        ("pid-7", {"bmi": 20}),
        ("pid-7", {"bmi": 22}),
    ]


def test_each_site_has_its_own_table(tmp_path):
    tables = {f"site{n}/subjects.csv": f"subject,age\np01,{n}0\n" for n in (3, 4)}
    cohort = cohort_of(tmp_path, "site3/p01.edf site4/p01.edf", tables)
    assert [entry.covariates["age"] for entry in cohort.entries] == [30, 40] and "sites" in cohort.warnings[
        0
    ].text


@pytest.mark.parametrize("name", ["b.cnt", "b-epo.fif", "b.hea", "b.mat", "a.st", "all.zip", "a.xml.gz"])
def test_an_unsupported_file_is_reported(tmp_path, name):
    found = sleepbatch.inspect(write_files(tmp_path, {"a.edf": {}, name: "x"}))
    assert list(found["not_read"]) == [name] and name in found["warnings"][0]["text"]


def test_a_folder_with_nothing_readable_says_what_to_do(tmp_path):
    with pytest.raises(UsageError, match=r"a\.cnt: This EEG format is not read\. Convert it with MNE"):
        cohort_of(tmp_path, "a.cnt")


def test_an_unpaired_scoring_is_reported_in_any_layout(tmp_path):
    cohort = cohort_of(tmp_path, "sub-1/eeg/sub-1_task-x_eeg.edf sub-1/eeg/sub-1_task-x_desc-auto_events.tsv")
    assert (cohort.entries[0].scorings, len(cohort.unpaired)) == ([], 1)


def channels_and_roles(labels):
    offered = [Offered(label, 200, "uV") for label in labels.split(",")]
    return offered, load_job(None, {}).channels


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("EEG(sec),EMG,EOG(L),EOG(R),EEG", "EEG,EOG(L),EMG"),
        ("EOG-L,EOG-R,EMG,EEG1,EEG2,EEG3,Leg,EEG3_Off", "EEG3,EOG-L,EMG"),
        ("EEG1,EEG2,EEG3", "EEG1"),
        ("Lleg1,Cchin,Lchin,Rchin,C3,C4,M1,M2,E1,E2", "C4 minus M1,E1 minus M2,Lchin minus Rchin"),
        ("L Leg,C3,C4,M1,M2,LOC,ROC,EMG1,EMG2,EMG3", "C4 minus M1,LOC minus M2,EMG1 minus EMG2"),
        ("lleg_r,E1,O1_AVG,F3_AVG,C3_AVG,rchin_l", "C3_AVG,E1,rchin_l"),
        ("EEG LOC-M2,EEG C4-M1,EMG LAT1-LAT2,EEG Chin1-Chin3", "EEG C4-M1,EEG LOC-M2,EEG Chin1-Chin3"),
        (
            "EEG Fp1-CLE,EEG C3-CLE,EOG Left Horiz,EMG Ant Tibial L,EMG Chin1",
            "EEG C3-CLE,EOG Left Horiz,EMG Chin1",
        ),
        ("1 Impedance,1-2 (Imp),1-F,2-F,Left Leg,C4-M1,E1-M2", "C4-M1,E1-M2,1-F"),
        ("C4,VEOG,HEOG", "C4,HEOG"),
        ("C4,EOG vertical,EOG-V,EOG H", "C4,EOG H"),
        ("C4,vEOG", "C4,vEOG"),
        ("HB_1,HB_2,HB_PULSE", "HB_1"),
        ("O1,Fz,Cz,EMG Bein li,EMG jambe G,EMG-L,EMG TA,EMG2", "Cz,EMG2"),
    ],
)
def test_the_montages_of_public_cohorts(labels, expected):
    picks = pick_channels("n", *channels_and_roles(labels))
    assert ",".join(pick.name for role, pick in picks.items() if role != "eeg2") == expected


@pytest.mark.parametrize(
    ("labels", "named"),
    [
        ("C3,EMG-L", ["emg=EMG-L"]),
        ("Ch 1,ECG", ["eeg=Ch 1"]),
        ("C3,O1,Oculo", ["eeg2=O1", "eog=Oculo"]),
        ("C3,C4,EMG LLeg", []),
    ],
)
def test_an_empty_role_names_a_likely_channel(labels, named):
    assert [
        warning.text.split("channels.")[1][:-2]
        for warning in empty_role_warnings(*channels_and_roles(labels), {"eeg", "eeg2", "eog", "emg"})
    ] == named


@pytest.mark.parametrize(
    ("files", "table", "ages"),
    [
        ("p1_visit1.edf p1_visit2.edf", "subject,visit,age\np1,1,50\n", [50, None]),
        ("p1_night1.edf p1_night2.edf", "subject,night,age\np1,2,50\n", [None, 50]),
        ("p1_night1.edf p1_night2.edf", "subject,visit,age\np1,1,50\n", [50, 50]),
        ("p1_visit1.edf p1_visit2.edf", "subject,visit,age\np1,,50\n", [50, 50]),
        ("p1.edf v2.edf", "subject,visit,age\np1,2,50\nv2,1,60\n", [50, 60]),
        ("p1_visit2.edf", "recording,visit,age\np1_visit2,5,50\n", [50]),
    ],
)
def test_a_subjects_only_row_is_not_used_for_another_visit(tmp_path, files, table, ages):
    cohort = cohort_of(tmp_path, files, {"subjects.csv": table})
    assert [entry.covariates.get("age") for entry in cohort.entries] == ages
    assert any("has no row for" in warning.text for warning in cohort.warnings) == (None in ages)


def test_an_ambiguous_start_date_is_named(tmp_path):
    cohort = cohort_of(tmp_path, "a.edf", {"subjects.csv": "recording,start_date\na,03/04/2021\n"})
    assert cohort.entries[0].start_date is None
    assert any("start_date is not a clear date" in warning.text for warning in cohort.warnings)


@pytest.mark.page(drawn=False)
def test_numbered_nights_of_sleep_edf_give_the_effect_of_its_own_names(data, run, tmp_path):
    own = run(data / "sleep-edf", tmp_path / "own", include="ST").store
    nights = report(own, "nights")
    nights["recording"] = [f"1{name[3:5]}_{name[5]}" for name in nights["recording"]]
    (tmp_path / "in").mkdir()
    for name, path in zip(nights["recording"], sorted(data.glob("sleep-edf/*/ST*.edf")), strict=True):
        shutil.copy(path, tmp_path / f"in/{name}_hypnogram.edf")
    nights[["recording", "age", "lights_off_s"]].to_csv(tmp_path / "in/subjects.csv", index=False)
    renamed = run(tmp_path / "in", tmp_path / "renamed").store
    expected, found = (report(store, "effects_age").set_index("statistic") for store in (own, renamed))
    assert set(found["n"]) == {22}
    assert found["p"].to_dict() == pytest.approx(expected["p"].to_dict(), rel=1e-3)
