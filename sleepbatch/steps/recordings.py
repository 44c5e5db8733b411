"""Bring every recording up to date, and write the recordings table."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pyarrow as pa

from sleepbatch.analysis.recordings import covariates_of, lights_of
from sleepbatch.errors import InputError, SleepbatchError, abbreviate, counted
from sleepbatch.sources.edf_header import read_header
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.night import reading_for
from sleepbatch.sources.parts import promised_channels
from sleepbatch.steps.chain import Chain
from sleepbatch.steps.convert import stored
from sleepbatch.steps.feature_plan import FeaturePlan
from sleepbatch.steps.workspace import Workspace
from sleepbatch.store.receipts import NEW, RETRY, Converted, Featured, Receipt, fingerprint, why_stale
from sleepbatch.store.schemas import TABLES
from sleepbatch.store.store import STATE, partition, state_path
from sleepbatch.version import READERS

_OWN_FOLDERS = [
    f"{STATE}/recordings",
    *(name for name, table in TABLES.items() if "recording" in table.partitioned_by),
]
_WARNINGS_SHOWN = 3
_FILES, _READERS = "the source files", "the readers"


def conversion_keys(space: Workspace, entry: Entry) -> dict[str, str]:
    files = [(url.rpartition("/")[2], space.cohort.stamps[url]) for url in entry.files]
    reading = reading_for(entry, space.job.source.reading()).model_dump(exclude_defaults=True)
    if entry.start_date or entry.start_clock_s is not None:
        reading["start"] = entry.start_date, entry.start_clock_s
    return {_FILES: fingerprint(files), "the reading settings": fingerprint(reading), _READERS: str(READERS)}


def stale_conversions(space: Workspace, *, source_is_read: bool) -> dict[str, str]:
    """The reason for each recording that must be converted.

    What older readers have converted stays usable without its source, so that a store outlives an upgrade.
    """
    reasons = {}
    for entry in space.cohort.entries:
        receipt, keys = space.receipts.get(entry.recording), conversion_keys(space, entry)
        if not source_is_read:
            del keys[_READERS]
        if entry.recording in space.regrouped and receipt is None:
            reasons[entry.recording] = "its subject changed"
        elif reason := why_stale(receipt.converted if receipt else None, keys, space.sizes):
            reasons[entry.recording] = reason
    return reasons


def older_readers_warning(space: Workspace) -> list[str]:
    older = [
        name
        for name, receipt in space.receipts.items()
        if receipt.converted.keys.get(_READERS) != str(READERS)
    ]
    if not older:
        return []
    return [
        f"Warning: an earlier version of sleepbatch converted {counted(len(older), 'recording')}, and "
        "this one reads some files differently. To bring the store up to date, run sleepbatch convert or "
        "run on its source."
    ]


def _differences(before: Converted, now: Converted) -> list[str]:
    """What a conversion of unchanged files has read differently."""
    if before.error or now.error:
        return [] if before.error and now.error else ["now refused" if now.error else "now readable"]
    same_stages = (before.stages, before.offset_s) == (now.stages, now.offset_s)
    changes = {
        "stages": not same_stages,
        "events": same_stages and before.stretches == now.stretches and before.content != now.content,
        "signal": before.stretches != now.stretches,
        "lights": before.lights != now.lights,
        "start": (before.start_date, before.start_clock_s) != (now.start_date, now.start_clock_s),
    }
    return [name for name, changed in changes.items() if changed]


def _say_what_the_readers_changed(space: Workspace, before: Mapping[str, Receipt]) -> None:
    older = {
        name: _differences(receipt.converted, space.receipts[name].converted)
        for name, receipt in before.items()
        if receipt.converted.keys.get(_READERS) != str(READERS)
        and receipt.converted.keys.get(_FILES) == space.receipts[name].converted.keys.get(_FILES)
    }
    changed = [f"{name} ({', '.join(differences)})" for name, differences in older.items() if differences]
    if changed:
        space.note(
            f"This version reads {counted(len(changed), 'recording')} differently: {abbreviate(changed)}."
        )
    if kept := len(older) - len(changed):
        space.note(f"The stored tables of {counted(kept, 'recording')} needed no change.")
    if any(space.receipts[name].converted.event_families for name in older):
        space.note(
            "Event names are sorted anew, so an AHI may change. The report lists what was counted as what."
        )


def stale_features(space: Workspace, plan: FeaturePlan | None) -> dict[str, str]:
    reasons = {}
    for name, receipt in space.receipts.items():
        if (
            plan
            and receipt.converted.channels
            and (reason := why_stale(receipt.featured, plan.keys(receipt.converted), space.sizes))
        ):
            reasons[name] = reason
    return reasons


def to_do(step: str, noun: str, reasons: Collection[str]) -> str:
    counts = Counter(reasons)
    why = "; ".join(f"{n:,} {'new' if r == NEW else f'because {r}'}" for r, n in counts.most_common(4))
    return f"{step}: {counted(len(reasons), noun)} to do{'' if set(counts) == {NEW} else f' ({why})'}."


def _promised_channels(space: Workspace, entries: list[Entry]) -> dict[str, Any]:
    def channels(entry: Entry) -> list[Any]:
        try:
            headers = [read_header(space.cohort.source.at(url)) for url in entry.signals]
            return [stored(signal) for signal in promised_channels(headers)] if headers else []
        except (InputError, FileNotFoundError):
            return []

    with ThreadPoolExecutor(1 if space.cohort.source.is_local else 16) as pool:
        return dict(zip((entry.recording for entry in entries), pool.map(channels, entries), strict=True))


def _killed(space: Workspace, chain: Chain) -> Receipt:
    """The receipt of a recording that killed its worker, in whichever half of its task."""
    name = chain.entry.recording
    error = (
        f"{name} killed its worker every time, also when run alone. "
        "Give the workers more memory, or check it with sleepbatch inspect."
    )
    path = state_path("recordings", name)
    saved = space.store.load(Receipt, [path]) if (space.store.root / path).info() else []
    if saved and chain.plan and saved[0].converted.keys == (chain.keys or saved[0].converted.keys):
        receipt = saved[0].model_copy(
            update={"featured": Featured(keys=chain.plan.keys(saved[0].converted), error=error, retry=True)}
        )
    else:
        receipt = Receipt(
            recording=name,
            subject=chain.entry.subject,
            converted=Converted(keys=chain.keys or {}, error=error, retry=True),
        )
    space.store.save(path, receipt)
    return receipt


def _run_chains(
    space: Workspace,
    step: str,
    converting: Mapping[str, str],
    featuring: Mapping[str, str],
    plan: FeaturePlan | None,
) -> None:
    reasons = {**featuring, **converting}
    if not reasons:
        return
    space.note(to_do(step, "recording", reasons.values()))
    entries = {entry.recording: entry for entry in space.cohort.entries if entry.recording in reasons}

    def chain(name: str) -> Chain:
        entry, previous = entries[name], space.receipts.get(name)
        if previous and previous.featured and why_stale(previous.featured, {}, space.sizes):
            previous = previous.model_copy(update={"featured": None})
        if name not in converting:
            return Chain(space.store, entry, previous, plan)
        keys, earlier = conversion_keys(space, entry), previous.converted if previous else None
        if why_stale(earlier, {_FILES: keys[_FILES]}, space.sizes):
            earlier = None
        reading = space.job.source.reading()
        return Chain(space.store, entry, previous, plan, space.cohort.source, reading, keys, earlier)

    present = (
        url for name in converting for url in entries[name].files if space.cohort.stamps[url] != "missing"
    )
    space.runner.must_reach += [space.cohort.source.at(url) for url in [next(present, "")] if url]
    space.runner.will_import += ["sleepbatch.steps.features"] * bool(plan)
    for name, receipt in space.runner.each(step, ((name, chain(name)) for name in entries), len(entries)):
        space.receipts[name] = receipt or _killed(space, chain(name))
    space.ran["recordings"] += len(entries)
    space.refresh()


def recording_rows(space: Workspace) -> list[dict[str, Any]]:
    failures = space.failures()
    rows = []
    for entry in space.cohort.entries:
        receipt = space.receipts.get(entry.recording)
        converted = receipt.converted if receipt else Converted(keys={})
        featured = (receipt and receipt.featured) or Featured(keys={})
        lights = lights_of(entry, converted)
        unplaced = [
            f"Its lights-{state} is a clock time, but it has no start time."
            for state in entry.lights
            if state not in lights
        ]
        if lights.get("off", 0) > (converted.duration_s or math.inf):
            unplaced.append(
                "Its lights-off is after its end, and is not used. Give times on a 24-hour clock."
            )
        rows.append(
            {
                name: getattr(entry, name)
                for name in ("recording", "subject", "original_recording", "original_subject")
            }
            | {
                name: getattr(converted, name)
                for name in ("checksum", "start_date", "start_clock_s", "duration_s", "stretches")
            }
            | {
                "status": "failed" if entry.recording in failures else "ok" if receipt else "pending",
                "error": failures.get(entry.recording),
                "warnings": converted.warnings + featured.warnings + unplaced * (not converted.error),
                "files": [url.rpartition("/")[2] for url in entry.files],
                "epoch_offset_s": converted.offset_s,
                "epochs": sum(stop - start for start, stop in converted.whole),
                "lights_off_s": lights.get("off"),
                "lights_on_s": lights.get("on"),
                "channels_used": "; ".join(f"{role} = {name}" for role, name in featured.channels.items())
                or None,
                "usable_pct": None if featured.usable is None else 100 * featured.usable,
                "synthetic": space.synthetic,
            }
        )
    return rows


def _tidy(space: Workspace) -> None:
    keep = [state_path("recordings", name) for name in space.receipts]
    keep += [
        path
        for r in space.receipts.values()
        for work in (r.converted, r.featured)
        if work
        for path in work.files
    ]
    if gone := set(space.paths_in("recordings")) - set(keep):
        origin = "source.include leaves out, or the source" if space.job.source.include else "the source"
        space.note(f"Removed {counted(len(gone), 'recording')} that {origin} no longer has.")
        space.ran["removals"] += len(gone)
    space.store.sweep(space.sizes, _OWN_FOLDERS, keep)
    rows = recording_rows(space)
    warnings = Counter(warning for row in rows for warning in row["warnings"])
    for warning, count in warnings.most_common(_WARNINGS_SHOWN):
        space.note(f"Warning ({counted(count, 'recording')}): {warning}")
    if len(warnings) > _WARNINGS_SHOWN:
        space.note(f"The report and the recordings table have all {len(warnings):,} warnings.")
    schema = TABLES["recordings"].schema()
    table = pa.Table.from_pylist(rows, schema)
    for name, values in covariates_of(space.cohort.entries, schema.names).items():
        table = table.append_column(name, pa.array(values))
    space.store.write_table(partition("recordings"), table)


def describe_cohort(space: Workspace) -> None:
    cohort = space.cohort
    subjects = {entry.subject for entry in cohort.entries}
    space.note(
        f"Source: {counted(len(cohort.entries), 'recording')} of {counted(len(subjects), 'subject')}, "
        f"layout {cohort.layout}. Subjects: {cohort.grouping}."
    )
    if (include := space.job.source.include) and include.pattern:
        space.note(f"Only names that start with {include.pattern} are taken; --set include= takes all.")
    for text in [*cohort.notes, *cohort.problems()]:
        space.note(text)


def update_recordings(space: Workspace, *, convert: bool, features: bool) -> None:
    stale = stale_conversions(space, source_is_read=convert)
    converting = stale if convert else {}
    if not convert and (waiting := [name for name, why in stale.items() if why != RETRY]):
        raise SleepbatchError(
            f"{abbreviate(waiting)} must be converted first. Run: "
            f"sleepbatch convert {space.cohort.source} --out {space.store.root}"
        )
    plan = None
    if features:
        promised = _promised_channels(space, [e for e in space.cohort.entries if e.recording in converting])
        plan = space.required_feature_plan(promised)
        for note in [*(plan.notes if plan else ()), *space.channel_warnings(promised)]:
            space.note(note)
    step = "features" if not converting else "convert, features" if plan else "convert"
    tried = {**stale_features(space, plan), **converting}
    before = dict(space.receipts)
    _run_chains(space, step, converting, stale_features(space, plan), plan)
    if convert:
        _say_what_the_readers_changed(space, before)
    for warning in older_readers_warning(space):
        space.note(warning)
    if features:
        # A header may have promised channels that its file then failed to deliver.
        plan = space.required_feature_plan()
        again = {n: why for n, why in stale_features(space, plan).items() if n not in tried or why != RETRY}
        _run_chains(space, "features", {}, again, plan)
        for receipt in space.receipts.values():
            if plan is None and receipt.featured and not space.imported:
                receipt.featured = None
                space.store.save(state_path("recordings", receipt.recording), receipt)
    _tidy(space)
    space.refresh()
    if not space.usable():
        reasons = "\n".join(f"  {error}" for error in list(space.failures().values())[:10])
        raise SleepbatchError(f"No recording could be used:\n{reasons}")
