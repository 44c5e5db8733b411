"""Each vendor's export of a week gives the night of the study, with no renaming and no codes.

The exports are written here in the forms of the vendors' documentation and of public parsers.
"""

import itertools
import json
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from builders import channel, find_cohort, read_night, report, stages_of, write_files

import sleepbatch
from sleepbatch.errors import InputError
from sleepbatch.sleep.stages import STAGES
from sleepbatch.sources import limits

START = datetime(2021, 6, 9, 22, 30)
ZONE = timezone(timedelta(hours=2))
PSG = {"wake": "W", "light": "N2", "deep": "N3", "rem": "R"}


def night(day=0, hours=7, start=START):
    """The start, the end and the stage of each bout, in steps of five minutes."""
    random, moment = np.random.default_rng(day + 100), start + timedelta(day)
    end, bouts = moment + timedelta(hours=hours), []
    while moment < end:
        stage = str(random.choice([own for own in PSG if not bouts or own != bouts[-1][2]]))
        stop = min(moment + timedelta(minutes=5 * int(random.integers(2, 8))), end)
        bouts.append((moment, stop, stage))
        moment = stop
    return bouts


WEEK = [night(day) for day in range(-4, 3)]


def table(bouts, names=None, header="start,end,stage"):
    return "\n".join(
        [header, *(f"{start},{end},{(names or {}).get(stage, stage)}" for start, end, stage in bouts)]
    )


def utc(moment):
    return moment.replace(tzinfo=ZONE).astimezone(UTC)


def every(bouts, seconds):
    for start, end, stage in bouts:
        for step in range(int((end - start).total_seconds() / seconds)):
            yield start + timedelta(seconds=step * seconds), stage


def fitbit(nights):
    def items(bouts):
        return [
            {"dateTime": f"{start:%Y-%m-%dT%H:%M:%S}.000", "level": stage, "seconds": (end - start).seconds}
            for start, end, stage in bouts
        ]

    return json.dumps(
        [{"logId": 1, "type": "stages", "levels": {"data": items(own)}} for own in nights[::-1]]
    )


def google(nights):
    header = (
        ""
        "sleep_id,sleep_stage_id,sleep_stage_type,start_utc_offset,sleep_stage_start,end_utc_offset,sleep_stage_end"
    )
    rows = [
        ""
        f"7,8,{stage.replace('wake', 'awake').upper()},"
        f"+02:00,{utc(start):%Y-%m-%d %H:%M:%S%z},+02:00,{utc(end):%Y-%m-%d %H:%M:%S%z}"
        for start, end, stage in itertools.chain(*nights)
    ]
    return "\n".join([header, *rows])


APPLE = {"wake": "Awake", "light": "AsleepCore", "deep": "AsleepDeep", "rem": "AsleepREM", "bed": "InBed"}


def apple_record(start, end, stage, source="Ada’s Apple Watch"):
    # It was exported in winter, so the times are shown an hour earlier.
    start, end = (f"{own - timedelta(hours=1)} +0100" for own in (start, end))
    return (
        f' <Record type="HKCategoryTypeIdentifierSleepAnalysis" sourceName="{source}" startDate="{start}" '
        f'endDate="{end}" value="HKCategoryValueSleepAnalysis{APPLE.get(stage, stage)}">\n'
        '  <MetadataEntry key="HKTimeZone" value="Europe/Berlin"/>\n </Record>\n'
    )


def apple(nights, more=""):
    steps = ' <Record type="HKQuantityTypeIdentifierStepCount" startDate="2021-06-09 23:00:00 +0100" '
    steps += 'endDate="2021-06-09 23:10:00 +0100" value="3"/>\n'
    records = [apple_record(own[0][0], own[-1][1], "bed", "iPhone") for own in nights]
    records += [apple_record(*bout) for bout in itertools.chain(*nights)]
    head = '<?xml version="1.0"?>\n<!DOCTYPE HealthData [\n]>\n'
    return f"{head}<HealthData>\n{steps * 900}{''.join(records)}{more}</HealthData>"


def apple_table(nights):
    rows = [
        f"HKCategoryTypeIdentifierSleepAnalysis,Watch,{start} +0200,{end} "
        f"+0200,HKCategoryValueSleepAnalysis{APPLE[stage]}"
        for start, end, stage in itertools.chain(*nights)
    ]
    return "\n".join(["type,sourceName,startDate,endDate,value", *rows])


def oura_periods(nights):
    codes = {"deep": "1", "light": "2", "rem": "3", "wake": "4"}
    return [
        {
            "bedtime_start": own[0][0].replace(tzinfo=ZONE).isoformat(),
            "sleep_phase_5_min": "".join(codes[stage] for _, stage in every(own, 300)),
            "type": "long_sleep",
        }
        for own in nights
    ]


def oura(nights):
    deleted = oura_periods(nights)[4] | {"sleep_phase_5_min": "4" * 50, "type": "deleted"}
    return json.dumps({"data": [*oura_periods(nights), deleted], "next_token": None})


def oura_table(nights):
    periods = oura_periods(nights)
    return "\n".join(";".join(cells) for cells in [periods[0], *(own.values() for own in periods)])


def garmin(nights):
    levels = {"deep": 0.0, "light": 1.0, "rem": 2.0, "wake": 3.0}
    summary = {"sleepStartTimestampGMT": 1_623_270_600_000, "sleepStartTimestampLocal": 1_623_277_800_000}
    return json.dumps(
        [
            {
                "dailySleepDTO": summary,
                "sleepMovement": [
                    {
                        "startGMT": "2021-06-09T20:00:00.0",
                        "endGMT": "2021-06-09T20:01:00.0",
                        "activityLevel": 4.7,
                    }
                ],
                "sleepLevels": [
                    {
                        "startGMT": f"{utc(start):%Y-%m-%dT%H:%M:%S}.0",
                        "endGMT": f"{utc(end):%Y-%m-%dT%H:%M:%S}.0",
                        "activityLevel": levels[stage],
                    }
                    for start, end, stage in own
                ],
            }
            for own in nights
        ]
    )


def garmin_health(nights):
    def periods(bouts, wanted):
        return [
            {"startTimeInSeconds": int(utc(start).timestamp()), "endTimeInSeconds": int(utc(end).timestamp())}
            for start, end, stage in bouts
            if stage == wanted
        ]

    maps = [{stage.replace("wake", "awake"): periods(own, stage) for stage in PSG} for own in nights]
    return json.dumps({"sleeps": [{"startTimeOffsetInSeconds": 7200, "sleepLevelsMap": own} for own in maps]})


def samsung(nights):
    codes = {"wake": 40001, "light": 40002, "deep": 40003, "rem": 40004}
    rows = [
        ""
        f"{utc(start):%Y-%m-%d %H:%M:%S}.000,a-1,,{codes[stage]},UTC+0200,dev1,"
        f"{utc(end):%Y-%m-%d %H:%M:%S}.000,"
        for start, end, stage in sorted(itertools.chain(*nights), key=lambda bout: bout[2])
    ]
    header = "start_time,sleep_id,custom,stage,time_offset,deviceuuid,end_time"
    return "\n".join(["com.samsung.health.sleep_stage,6300001,3", header, *rows])


def actiware(nights):
    """It records day and night. The dates have their day first, and none of them shows that."""
    asleep = {moment for own in nights for moment, stage in every(own, 60) if stage != "wake"}
    rows = [
        f'"1","{moment:%d/%m/%Y}","{moment:%H:%M:%S}","12","0","{int(moment not in asleep)}","ACTIVE",'
        for moment, _ in every([(nights[0][0][0], nights[-1][-1][1], "")], 60)
    ]
    head = '"Actiware Export File  (Version 05.00 )"\n"Line","Date","Time","Marker","Interval Status",\n'
    head += '"Sleep/Wake:","Sleep/Wake Score (sleep = 0 and wake = 1)"\n'
    return head + "\n".join(
        ['"Line","Date","Time","Activity","Marker","Sleep/Wake","Interval Status",', *rows]
    )


def epochs_of(bouts, two_classes=False):
    names = [PSG[stage] for _, stage in every(bouts, 30)]
    return ["W" if name == "W" else "N2" for name in names] if two_classes else names


def compare(folder, files, scorer="watch", recording=None, **settings):
    """The night, and the device's stages on its epochs."""
    write_files(folder, files)
    read = read_night(folder, recording=recording, **{"scorer": "psg", "scorers": [scorer]} | settings)
    other = read.other_scorers.get(scorer)
    return read, other and [STAGES[stage] for stage in other.stages[: len(read.hypnogram)]]


def why_not_compared(read):
    (text,) = [notice.text for notice in read.warnings if notice.kind == "scorer_not_read"]
    return text


STUDY = {"p01_psg.csv": table(night(), PSG)}


@pytest.mark.parametrize(
    "export", [fitbit, google, apple, apple_table, oura, oura_table, garmin, garmin_health, samsung, actiware]
)
def test_the_dates_of_an_export_choose_the_night(tmp_path, export):
    text = export(WEEK)
    name = "p01_watch." + {"[": "json", "{": "json", "<": "xml"}.get(text[0], "csv")
    read, stages = compare(tmp_path, STUDY | {name: text})
    assert [notice.kind for notice in read.warnings] == []
    if export is actiware:
        assert stages == epochs_of(night(), two_classes=True)
    else:
        assert stages == epochs_of(night())
    assert len(read.other_scorers["watch"].merged[0]) == (5 if export is actiware else 2)


def test_exports_keep_their_own_names_and_serve_all_nights_of_a_person(run, tmp_path):
    files = {
        "Takeout/Fitbit/Global Export Data/sleep-2021-05-11.json": fitbit(WEEK[:5]),
        "Takeout/Fitbit/Global Export Data/sleep-2021-06-10.json": fitbit(WEEK[5:]),
        "Takeout/Fitbit/Global Export Data/heart_rate-2021-06-10.json": "[]",
        "apple_health_export/export.xml": apple(WEEK),
        "apple_health_export/export_cda.xml": "<ClinicalDocument/>",
        "samsunghealth_ada_2021/com.samsung.health.sleep_stage.20210701.csv": samsung(WEEK),
        "samsunghealth_ada_2021/com.samsung.shealth.sleep.20210701.csv": "a,b\n1,2",
        "night1.csv": table(night(), PSG),
        "night2.csv": table(night(1), PSG),
    }
    write_files(tmp_path / "in/p01", files)
    write_files(tmp_path / "in/p02", {"night1.csv": table(night(2), PSG)})
    cohort = find_cohort(tmp_path / "in")
    assert [str(notice) for notice in cohort.problems()] == []
    rows = report(run(tmp_path / "in", tmp_path / "store").store, "scorers")
    assert len(rows) == 6 and set(rows["scorer"]) == {"apple", "fitbit", "samsung"}
    assert set(rows["recording"]) == {"p01_night1", "p01_night2"}
    assert (rows["kappa"] == 1).all() and (rows["epochs"] == 840).all()


@pytest.mark.parametrize("with_signals", [False, True])
def test_a_file_named_after_the_person_serves_their_nights(tmp_path, with_signals):
    files = {f"p01_night{day + 1}_psg.csv": table(night(day), PSG) for day in (0, 1)}
    if with_signals:
        for day in (0, 1):
            files[f"p01_night{day + 1}.edf"] = {
                "channels": [channel(per_record=30)],
                "records": 840,
                "record_s": 30,
                "recording": "X",
                "date": f"{9 + day:02}.06.21",
                "time": "22.30.00",
            }
    for day in (0, 1):
        _, stages = compare(tmp_path, files | {"p01_oura.json": oura(WEEK)}, "oura", f"p01_night{day + 1}")
        assert stages == epochs_of(night(day))


def test_an_export_alone_gives_a_recording_for_each_night(tmp_path):
    nap = night(hours=1, start=START - timedelta(hours=9))
    files = {
        "p01/sleep-2021-05-11.json": fitbit([*WEEK[:5], nap]),
        "p01/sleep-2021-06-10.json": fitbit(WEEK[4:]),
    }
    cohort = find_cohort(write_files(tmp_path, files))
    assert [(own.recording, own.subject) for own in cohort.entries] == [
        (f"p01_night{n}", "p01") for n in range(1, 8)
    ]
    for number, bouts in enumerate(WEEK, 1):
        read = read_night(tmp_path, recording=f"p01_night{number}")
        assert stages_of(read) == "".join(name[-1] for name in epochs_of(bouts)) and read.stages_from_model


def test_a_huge_apple_export_is_searched_for_its_sleep(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DOCUMENT_BYTES", limits.InputLimit(100_000, "bytes"))
    assert len(apple(WEEK)) > 100_000
    _, stages = compare(tmp_path, STUDY | {"p01_watch.xml": apple(WEEK)})
    assert stages == epochs_of(night())


def test_fitbits_short_awakenings_lie_over_its_stages(tmp_path):
    logs = json.loads(fitbit([[(START, START + timedelta(minutes=5), "deep")]]))
    logs[0]["levels"]["shortData"] = [{"dateTime": "2021-06-09T22:31:00.000", "level": "wake", "seconds": 60}]
    assert (
        stages_of(read_night(write_files(tmp_path, {"p.json": json.dumps({"sleep": logs})}))) == "33WW333333"
    )


def test_of_two_apps_the_one_with_stages_is_read(tmp_path):
    coarse = apple_record(START, START + timedelta(hours=7), "AsleepUnspecified", "AutoSleep")
    read, stages = compare(tmp_path / "a", STUDY | {"p01_device.xml": apple(WEEK, coarse)}, "device")
    assert stages == epochs_of(night()) and [notice.kind for notice in read.warnings] == ["other_apps"]
    files = STUDY | {
        "p01_device.xml": apple(WEEK, "".join(apple_record(*bout, "Oura") for bout in night(hours=3)))
    }
    read, _ = compare(tmp_path / "b", files, "device")
    assert "source.rows.source=NAME" in why_not_compared(read) and "Ada" not in why_not_compared(read)
    assert compare(tmp_path / "b", files, "device", rows={"source": "Oura"})[1] == epochs_of(night(hours=3))


def test_time_in_bed_is_the_wake_of_an_app_that_writes_none(tmp_path):
    bouts = [(START, START + timedelta(hours=7), "In Bed"), *(bout for bout in night() if bout[2] != "wake")]
    assert compare(tmp_path, STUDY | {"p01_watch.csv": table(bouts, header="Start,End,Value")})[
        1
    ] == epochs_of(night())


def moved(bouts, **time):
    return [(start + timedelta(**time), end + timedelta(**time), stage) for start, end, stage in bouts]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table(night(-1)), "no row at the date"),
        (table(WEEK[0] + WEEK[1]), "no row at the date"),
        (table(bout for bout in night() if bout[2] != "wake"), "holes"),
        (table(night()[:4] + night()[9:]), "holes"),
        (table([(START, START + timedelta(hours=7), "light"), *night()]), "overlapping"),
        (table(moved(night(), hours=-2), header="startGMT,endGMT,stage"), "source.timezone"),
        (table(moved(night(), hours=-1)[3:], header="start_utc,end_utc,stage"), "source.timezone"),
        ("Start Time,End Time,Minutes Asleep\n2021-06-09 22:30,2021-06-10 05:30,400\n", "only totals"),
    ],
)
def test_a_night_that_cannot_be_aligned_is_not_compared(tmp_path, text, cause):
    read, stages = compare(tmp_path, STUDY | {"p01_watch.csv": text})
    assert stages is None and read.is_scored and cause in why_not_compared(read)
    assert "2021" not in why_not_compared(read)


def test_the_time_zone_places_times_in_utc_also_across_seasons(tmp_path):
    winter = moved(night(-90), hours=-1)
    text = table(winter + moved([*itertools.chain(*WEEK)], hours=-2), header="startGMT,endGMT,stage")
    assert compare(tmp_path, STUDY | {"p01_watch.csv": text}, timezone="Europe/Berlin")[1] == epochs_of(
        night()
    )


def test_an_undated_study_cannot_choose_among_nights(tmp_path):
    undated = table([(start.time(), end.time(), stage) for start, end, stage in night()], PSG)
    read, _ = compare(tmp_path / "a", {"p01_psg.csv": undated, "p01_watch.json": fitbit(WEEK)})
    assert "no certain date" in why_not_compared(read)
    assert compare(tmp_path / "b", {"p01_psg.csv": undated, "p01_watch.json": fitbit([night()])})[
        1
    ] == epochs_of(night())


def test_a_watch_that_runs_past_the_study_on_a_sunday_in_march_is_no_clock_change(tmp_path):
    start = datetime(2020, 3, 1, 22)
    signal = {
        "channels": [channel(per_record=30)],
        "records": 840,
        "record_s": 30,
        "recording": "X",
        "date": "01.03.20",
        "time": "22.00.00",
    }
    bouts = night(start=start)
    later = [(bouts[-1][1], bouts[-1][1] + timedelta(hours=2), "light")]
    files = {"p01.edf": signal, "p01_psg.csv": table(bouts, PSG), "p01_watch.csv": table(bouts + later)}
    assert compare(tmp_path, files)[1] == epochs_of(bouts)


@pytest.mark.parametrize("minutes", [90, -90, 37, 180])
def test_a_wrong_clock_is_named_and_gives_no_kappa(run, tmp_path, minutes):
    write_files(tmp_path / "in", STUDY | {"p01_watch.csv": table(moved(night(), minutes=minutes))})
    store = run(
        tmp_path / "in", tmp_path / "store", **{"source.scorer": "psg", "source.scorers": "watch"}
    ).store
    (row,) = report(store, "scorers").itertuples()
    assert row.shift_s == 60 * minutes and np.isnan(row.kappa)


def serial(moment):
    return f"{(moment - datetime(1899, 12, 30)) / timedelta(1):.6f}"


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("dateTime,seconds", lambda start, end: (start, (end - start).seconds)),
        ("seconds,dateTime", lambda start, end: ((end - start).seconds, start)),
        ("time,minutes", lambda start, end: (start, (end - start).seconds // 60)),
        ("time,how long", lambda start, end: (start, (end - start).seconds)),
        ("time,finished", lambda start, end: (start, end)),
        ("startDate,endDate", lambda start, end: (start, end)),
        ("from,to", lambda start, end: (start, end)),
        ("date,start,end", lambda start, end: (start.date(), start, end)),
        (
            "start_date,start_time,end_date,end_time",
            lambda start, end: (start.date(), start.time(), end.date(), end.time()),
        ),
        ("start,end", lambda start, end: (serial(start), serial(end))),
        ("start,duration", lambda start, end: (serial(start), f"{(end - start) / timedelta(1):.6f}")),
        ("start,end", lambda start, end: (serial(start)[5:], serial(end)[5:])),
        (
            "start,end",
            lambda start, end: (1000 * int(own.replace(tzinfo=UTC).timestamp()) for own in (start, end)),
        ),
    ],
)
@pytest.mark.parametrize("label", ["stage", "level", "what it saw"])
def test_the_last_bout_keeps_its_length(tmp_path, header, cells, label):
    rows = [",".join([*map(str, cells(start, end)), stage]) for start, end, stage in night()]
    files = STUDY | {"p01_watch.csv": "\n".join([f"{header},{label}", *rows])}
    assert compare(tmp_path, files)[1] == epochs_of(night())


def test_codes_in_two_columns_need_a_choice(tmp_path):
    rows = [f"{moment},0,{int(stage != 'wake')}" for moment, stage in every(night(), 60)]
    files, codes = STUDY | {"p01_watch.csv": "\n".join(["Time,Event,Cole", *rows])}, {"0": "W", "1": "sleep"}
    assert "source.columns.cole=stage" in why_not_compared(compare(tmp_path, files, codes=codes)[0])
    _, stages = compare(tmp_path, files, codes=codes, columns={"Cole": "stage"})
    assert stages == epochs_of(night(), two_classes=True)


def test_unknown_headings_are_listed_and_can_be_named(tmp_path):
    write_files(tmp_path, {"p.csv": "Alku,Kesto,Vaihe\n0,60,0\n60,90,2\n"})
    with pytest.raises(InputError, match=r"alku, kesto, vaihe.*source\.columns\.vaihe=stage.*onset"):
        read_night(tmp_path)
    columns = {"Alku": "onset", "Kesto": "duration", "Vaihe": "stage"}
    assert stages_of(read_night(tmp_path, columns=columns, codes="yasa")) == "WW222"


def test_a_lamp_and_a_heading_are_no_stages(tmp_path):
    files = {"a.edf": {"records": 600}, "a_events.csv": "onset,duration,event\n0,90,Light\n300,120,Light\n"}
    assert not read_night(write_files(tmp_path / "a", files)).is_scored
    with pytest.raises(InputError, match="not a stage"):
        read_night(write_files(tmp_path / "b", {"b.txt": "Sleep\nawake\nlight\nlight\n"}))


def test_a_total_is_no_person_and_a_night_may_have_a_decimal_point(tmp_path):
    rows = [f"p{p},{n}.0,{e},{s}" for p in (1, 2) for n in (1, 2) for e, s in enumerate("WWRRW", 1)]
    write_files(tmp_path, {"study.csv": "\n".join(["subject,night,epoch,stage", *rows, "Total,30,60,"])})
    names = [entry.recording for entry in find_cohort(tmp_path).entries]
    assert names == ["p1_night1", "p1_night2", "p2_night1", "p2_night2"]
    assert list(stages_of(read_night(tmp_path, recording="p2_night2"))) == list("WWRRW")


def test_serial_dates_under_the_heading_start_date(tmp_path):
    days = [45365 + (23 * 60 + minutes) / 1440 for minutes in (0, 10, 40, 45)]
    rows = [
        f"{a:.10f},{b:.10f},{s}" for a, b, s in zip(days, days[1:], ["Awake", "Deep", "REM"], strict=False)
    ]
    write_files(tmp_path, {"a.csv": "\n".join(["startDate,endDate,value", *rows])})
    assert stages_of(read_night(tmp_path)) == "W" * 20 + "3" * 60 + "R" * 10


def test_a_mistyped_label_does_not_hide_the_devices_column(tmp_path):
    pairs = ["W,wake", "N2,light", "N3,deep", "R,rem", "R,rme", "W,wake"]
    rows = [f"{epoch},{pair}" for epoch, pair in enumerate(pairs, 1)]
    write_files(tmp_path, {"a.csv": "\n".join(["epoch,reference,device", *rows])})
    assert "column device has labels that are not stages" in read_night(tmp_path).warnings[0].text


def test_inspect_shows_every_person_of_one_table(tmp_path):
    rows = [f"p{p},{e},{s}" for p in (1, 2) for e, s in enumerate("WWRRW", 1)]
    write_files(tmp_path, {"study.csv": "\n".join(["subject,epoch,stage", *rows])})
    assert [own["recording"] for own in sleepbatch.inspect(tmp_path / "study.csv")["recordings"]] == [
        "p1",
        "p2",
    ]
