"""Read the sleep exports of Fitbit, Apple Health, Oura, Garmin, Samsung Health and Actiware.

Each vendor's records become bouts, which are then read as any other table of clock times is.
"""

import html
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta, timezone
from typing import IO, Any, NamedTuple

from sleepbatch.sources.clocks import date_readings, split_clock
from sleepbatch.sources.scoring import lists
from sleepbatch.sources.scoring.labels import integer
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Span, outside
from sleepbatch.sources.scoring.tabular import read_table
from sleepbatch.sources.scoring.times import zone_named
from sleepbatch.sources.tables import MISSING, Row
from sleepbatch.text import column_key

Record = dict[str, Any]
"""A JSON object or a row, by the keys of its headings."""
_OPENING = 200_000
_NO_STAGES = "the export holds no sleep stages over time. Check that the device recorded sleep."
_APPLE_SLEEP = "HKCategoryTypeIdentifierSleepAnalysis"
_APPLE_CODES = dict(enumerate(("in bed", "asleep", "awake", "core", "deep", "rem")))
_OURA_CODES = {"1": "deep", "2": "light", "3": "rem", "4": "awake"}
_OURA_STEPS_S = {"sleep_phase_30_sec": 30, "sleep_phase_5_min": 300, "hypnogram_5min": 300}
_GARMIN_CODES = {-1: "?", 0: "deep", 1: "light", 2: "rem", 3: "awake"}
# The levels of a watch that cannot tell REM are depths of movement.
_GARMIN_CODES_WITHOUT_REM = {-1: "?", 0: "asleep", 1: "asleep", 2: "awake", 3: "awake"}
_SAMSUNG_CODES = {40001: "awake", 40002: "light", 40003: "deep", 40004: "rem"}
_ACTIWARE_STAGES = ("sleep_wake", "sommeil_eveil", "schlaf_wach", "sonno_veglia", "sueno_vigilia")
_ACTIWARE_CODES = {0: "asleep", 1: "awake"}


class Bout(NamedTuple):
    start: str
    """With the offset of the wearer's local time, or with Z if only UTC is known."""
    end: str
    stage: str
    source: str = ""


def _word(value: object, codes: dict[int, str]) -> str:
    """An unknown code is kept, so that the error names it."""
    code = integer(str(value))
    return str(value) if code is None else codes.get(code, f"code {code}")


def _moment(value: object) -> datetime:
    """Parse an ISO time, Unix seconds or milliseconds, or a time that a spreadsheet has written anew."""
    text = str(value)
    if re.fullmatch(r"[\d.]+", text):
        return datetime.fromtimestamp(float(text) / (1000 if float(text) > 1e11 else 1), UTC)
    clock = split_clock(text)
    days = {found[clock.date] for found in date_readings([clock.date])} if clock else set()
    if clock is None or len(days) != 1:
        raise ValueError(text)
    return datetime.fromisoformat(str(*days)).replace(tzinfo=zone_named(clock.zone)) + timedelta(
        seconds=clock.seconds
    )


def _from_utc(value: object, offset: object) -> str:
    """`offset` is in seconds, or is a text such as UTC+0200."""
    moment = _moment(value)
    moment = moment.replace(tzinfo=moment.tzinfo or UTC)
    zone = timezone(timedelta(seconds=offset)) if isinstance(offset, int | float) else zone_named(str(offset))
    return moment.astimezone(zone).isoformat() if zone else f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%S}Z"


def _fitbit(log: Record) -> Iterator[Bout]:
    """Awakenings of up to three minutes are listed apart, and lie over the stages."""
    origin, names = datetime(2000, 1, 1), list[str]()

    def spans(key: str) -> Iterator[Span]:
        for item in log["levels"].get(key) or ():
            names.append(item["level"])
            start = _moment(item.get("dateTime") or item["datetime"]).replace(tzinfo=None)
            yield Span((start - origin).total_seconds(), float(item["seconds"]), len(names) - 1)

    short = list(spans("shortData"))
    for onset, seconds, name in sorted(outside(list(spans("data")), short) + short):
        start = origin + timedelta(seconds=onset)
        yield Bout(str(start), str(start + timedelta(seconds=seconds)), names[name])


def _google(row: Record) -> Iterator[Bout]:
    start = _from_utc(row["sleep_stage_start"], row.get("start_utc_offset"))
    yield Bout(
        start,
        _from_utc(row["sleep_stage_end"], row.get("end_utc_offset") or row.get("start_utc_offset")),
        row["sleep_stage_type"],
    )


def _apple(record: Record) -> Iterator[Bout]:
    """Its offsets are those of the phone on the day of the export. Only some records name their own zone."""
    if "sleep" in str(record.get("type", "sleep")).casefold():
        start, end = record["start_date"], record["end_date"]
        if zone := record.get("hktime_zone"):
            start, end = _from_utc(start, zone), _from_utc(end, zone)
        yield Bout(start, end, _word(record["value"], _APPLE_CODES), record.get("source_name", ""))


def _oura(period: Record) -> Iterator[Bout]:
    key = next((key for key in _OURA_STEPS_S if str(period.get(key) or "").casefold() not in MISSING), None)
    if key is None or period.get("type") in ("deleted", "rest"):
        return
    start, step = _moment(period["bedtime_start"]), timedelta(seconds=_OURA_STEPS_S[key])
    end = _moment(period["bedtime_end"]) if period.get("bedtime_end") else start + step * len(period[key])
    # A spreadsheet takes the digits for one number, and keeps only the first 15.
    if not re.fullmatch("[1-4]+", digits := str(period[key]).strip("'")):
        raise ValueError(key)
    for run in re.finditer(r"(.)\1*", digits):
        if (onset := start + step * run.start()) < end:
            stop = min(start + step * run.end(), end)
            yield Bout(onset.isoformat(), stop.isoformat(), _OURA_CODES[run[1]])


def _garmin_level(
    level: Record, offset_s: float | None = None, codes: dict[int, str] = _GARMIN_CODES
) -> Iterator[Bout]:
    start, end = (_from_utc(level[key], offset_s) for key in ("startgmt", "endgmt"))
    yield Bout(start, end, _word(level["activity_level"], codes))


def _garmin_night(night: Record) -> Iterator[Bout]:
    summary = _keyed(night.get("daily_sleepdto") or {})
    local, utc = summary.get("sleep_start_timestamp_local"), summary.get("sleep_start_timestampgmt")
    codes = _GARMIN_CODES_WITHOUT_REM if summary.get("device_rem_capable") is False else _GARMIN_CODES
    for level in night["sleep_levels"] or ():
        yield from _garmin_level(_keyed(level), (local - utc) / 1000 if local and utc else None, codes)


def _garmin_health(summary: Record) -> Iterator[Bout]:
    offset_s = summary.get("start_time_offset_in_seconds")
    for stage, periods in (summary["sleep_levels_map"] or {}).items():
        for period in periods:
            start, end = (_from_utc(period[f"{edge}TimeInSeconds"], offset_s) for edge in ("start", "end"))
            yield Bout(start, end, stage)


def _samsung(row: Record) -> Iterator[Bout]:
    """Its times are in UTC where it gives an offset."""
    start, end, offset = row["start_time"], row["end_time"], row.get("time_offset")
    if offset not in (None, ""):
        offset = offset if (milliseconds := integer(str(offset))) is None else milliseconds / 1000
        start, end = _from_utc(start, offset), _from_utc(end, offset)
    yield Bout(start, end, _word(row["stage"], _SAMSUNG_CODES), row.get("deviceuuid", ""))


def _actiware(row: Record) -> Iterator[Bout]:
    def cell(*keys: str) -> str:
        return next((row[key] for key in keys if key in row), "")

    start = f"{cell('date', 'datum', 'data', 'fecha')} {cell('time', 'heure', 'zeit', 'ora', 'hora')}"
    code = integer(cell(*_ACTIWARE_STAGES))
    # Off the wrist, it writes NaN in the language of the computer.
    yield Bout(start, "", "?" if code is None else _word(code, _ACTIWARE_CODES))


class _Form(NamedTuple):
    signature: str
    """A pattern for the opening of the file."""
    keys: set[str]
    bouts: Callable[[Record], Iterator[Bout]]


_FORMS = (
    _Form(r'"levels"\s*:', {"levels"}, _fitbit),
    _Form("sleep.stage.start", {"sleep_stage_type", "sleep_stage_start", "sleep_stage_end"}, _google),
    _Form("SleepAnalysis|HKQuantityType|<HealthData", {"start_date", "end_date", "value"}, _apple),
    _Form("bedtime.start", {"bedtime_start"}, _oura),
    _Form('"sleepLevelsMap"', {"sleep_levels_map"}, _garmin_health),
    _Form('"sleepLevels"|"dailySleepDTO"', {"sleep_levels"}, _garmin_night),
    _Form("activity.?Level", {"startgmt", "endgmt", "activity_level"}, _garmin_level),
    _Form(r"com\.samsung\.|\b4000[1-4]\b", {"start_time", "end_time", "stage"}, _samsung),
    *(_Form("actiware|interval.status", {key}, _actiware) for key in _ACTIWARE_STAGES),
)


def _key(heading: str) -> str:
    return column_key(heading.rpartition(".")[2] if heading.startswith("com.") else heading)


def _keyed(record: dict[str, Any]) -> Record:
    return {_key(heading): value for heading, value in record.items()}


def _objects(item: object, keys: set[str]) -> Iterator[Record]:
    """An API wraps its list of records in an object or two, and a script may not."""
    if isinstance(item, dict) and keys <= (record := _keyed(item)).keys():
        yield record
    elif isinstance(item, dict | list):
        for inner in item.values() if isinstance(item, dict) else item:
            yield from _objects(inner, keys)


def _apple_elements(text: str) -> Iterator[Record]:
    """Several versions of iOS write XML that no parser accepts, so the records are found by their text."""
    for element in text.split("<Record ")[1:]:
        attributes = re.findall(r'(\w+)="([^"]*)"', re.split(r'"\s*/?>', element)[0] + '"')
        metadata = re.findall(r'key="(HKTimeZone)" value="([^"]*)"', element.partition("</Record>")[0])
        yield _keyed({name: html.unescape(value) for name, value in [*attributes, *metadata]})


def _is_legend(row: Row) -> bool:
    """Actiware explains each heading above its table, in a row that starts with that heading."""
    return _key(row.cells[0]) in _ACTIWARE_STAGES


def _records(file: ScoringFile, keys: set[str]) -> list[tuple[int, Record]]:
    """Each record that has these keys, with its line or its number."""
    opening = file.text.lstrip()[:1]
    if opening == "<":
        return list(enumerate(_apple_elements(file.text), 1)) if "value" in keys else []
    if opening in ("[", "{"):
        return list(enumerate(_objects(lists.parsed_json(file), keys), 1))
    for index, row in enumerate(file.rows[:5_000]):
        if keys <= {*(headings := [_key(cell) for cell in row.cells])} and not _is_legend(row):
            rows = [other for other in file.rows[index + 1 :] if other.cells != row.cells]
            return [(own.line, {key: own.at(at) for at, key in enumerate(headings)}) for own in rows]
    return []


def _read_bouts(file: ScoringFile, form: _Form, records: Sequence[tuple[int, Record]]) -> list[Row]:
    rows, broken = [], []
    for line, record in records:
        try:
            rows += [Row(line, list(map(str, bout))) for bout in form.bouts(record)]
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
            broken.append(line)
    cause = (
        "a time or the stages of this record cannot be read. Use the export as it came, without saving it "
        "from a spreadsheet."
    )
    file.leave_out(broken, len(records) - len(broken), cause)
    return rows


def may_be_export(opening: str) -> bool:
    return any(re.search(form.signature, opening, re.IGNORECASE) for form in _FORMS)


def as_table(file: ScoringFile) -> tuple[Row, list[Row]] | None:
    """Return a header and the bouts, or None if it is no vendor's export."""
    opening = file.text[:_OPENING] or " ".join(cell for row in file.rows[:300] for cell in row.cells)
    for form in _FORMS:
        if re.search(form.signature, opening, re.IGNORECASE) and (records := _records(file, form.keys)):
            file.is_device = True
            if not (rows := _read_bouts(file, form, records)):
                raise file.problem(_NO_STAGES)
            return Row(0, ["start", "end" if rows[0].cells[1] else "ignore", "stage", "source"]), rows
    if is_apple_export(opening.encode()):
        raise file.problem(_NO_STAGES)
    return None


def read(file: ScoringFile) -> Scoring | None:
    if (table := as_table(file)) is None:
        return None
    scoring = read_table(file, *table)
    if not any(row.cells[0].endswith("Z") for row in table[1]):
        scoring.utc_offset_s = None  # The wearer's local time is the recorder's.
    return scoring


def is_apple_export(opening: bytes) -> bool:
    return b"HealthData" in opening[:2_000] or b"<HealthData" in opening[:20_000]


def apple_sleep_records(stream: IO[bytes]) -> bytes:
    """Keep only the sleep of an export, which may have gigabytes of other records."""
    kept, rest = [b"<HealthData>"], b""
    while block := stream.read(2**23):
        *elements, rest = (rest + block).split(b"<Record ")
        kept += [element[:4_000] for element in elements if _APPLE_SLEEP.encode() in element[:400]]
        rest = rest[:4_000] + rest[4_000:][-10:]
    return b"<Record ".join([*kept, rest] if _APPLE_SLEEP.encode() in rest[:400] else kept)
