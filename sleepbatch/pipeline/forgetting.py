"""Keep the people who have been forgotten out of a cohort, and nobody else."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

from sleepbatch.errors import Notice, UsageError, abbreviate, counted
from sleepbatch.job.settings import Job
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.names import stem
from sleepbatch.store.forgotten import IN_PLACE_OF_A_NAME, Forgotten

_COLUMNS_OF_NAMES = ("subject", "recording", "original_subject", "original_recording")


def stand_in_for_signal(entry: Entry) -> str:
    """A night without a signal is known by its name together with that of its file."""
    return f"{entry.recording}/{entry.files[0].rpartition('/')[2]}"


def is_forgotten(entry: Entry, forgotten: Forgotten) -> bool:
    """The name of a recording is not enough, because another night may get it."""
    return forgotten.has_subject(entry.subject) or (
        not entry.signals and forgotten.has_signal(stand_in_for_signal(entry))
    )


def with_names_passed_on(forgotten: Forgotten, cohort: Cohort, earlier: Cohort | None) -> Forgotten:
    """After a renumbering, somebody whom the store knows by their files may have a forgotten name."""
    if not (forgotten.subjects or forgotten.recordings):
        return forgotten
    known = {
        entry.files[0]: entry
        for entry in (earlier.entries if earlier else ())
        if not (is_forgotten(entry, forgotten) or entry.table_parts)
    }
    namesakes: dict[str, list[Entry]] = defaultdict(list)
    for entry in cohort.entries:
        if forgotten.has_subject(entry.subject):
            namesakes[entry.subject].append(entry)
    passed_on = []
    for subject, entries in namesakes.items():
        before = [known[entry.files[0]].recording for entry in entries if entry.files[0] in known]
        if 0 < len(before) < len(entries):
            raise UsageError(
                f"The source now gives {abbreviate(before)} to {subject}, who has been forgotten. Nothing "
                "was changed. If that is right, first forget the subject that it had before. Otherwise give "
                "it another subject."
            )
        passed_on += [subject, entries[0].original_subject] if before else []
    forgotten = forgotten.without_names(passed_on, [])
    staying = [entry for entry in cohort.entries if not is_forgotten(entry, forgotten)]
    return forgotten.without_names(
        [], [name for entry in staying for name in (entry.recording, entry.original_recording)]
    )


def job_without_names(job: Job, cohort: Cohort, forgotten: Forgotten) -> Job:
    """Take the forgotten names out of the settings that choose people. `cohort` no longer has them."""
    if not forgotten.subjects:
        return job
    source, keep = job.source, dict(job.report.keep)
    if source.include:
        pattern = re.compile(forgotten.removed_from(source.include.pattern))
        if all(pattern.match(entry.original_recording) for entry in cohort.entries):
            source = source.model_copy(update={"include": pattern})
    for column in _COLUMNS_OF_NAMES:
        if isinstance(names := keep.get(column), list):
            others = [
                name for name in names if not (forgotten.has_subject(name) or forgotten.has_recording(name))
            ]
            keep[column] = others or [IN_PLACE_OF_A_NAME]
    return job.model_copy(update={"source": source, "report": job.report.model_copy(update={"keep": keep})})


def without_forgotten(cohort: Cohort, forgotten: Forgotten, also: Collection[str] = ()) -> Cohort:
    """Leave their recordings out, and take their names out of everything that is said of the source.

    `also` has further recordings, whose signal has shown them to be theirs.
    """
    if not (forgotten.subjects or forgotten.signals):
        return cohort
    gone = [entry for entry in cohort.entries if is_forgotten(entry, forgotten) or entry.recording in also]
    left_out = {entry.recording for entry in gone}
    entries = [entry for entry in cohort.entries if entry.recording not in left_out]
    names, files = {entry.recording for entry in entries}, {url for entry in entries for url in entry.files}
    their_names = {name for entry in gone for name in (entry.original_recording, *map(stem, entry.signals))}
    their_names |= {entry.original_subject for entry in gone} - {entry.original_subject for entry in entries}
    cleaned = forgotten.adding([IN_PLACE_OF_A_NAME], their_names, []).removed_from
    notes = list(map(cleaned, cohort.notes))
    if gone:
        notes.append(f"Left out {counted(len(gone), 'recording')} of people who have been forgotten.")
    return replace(
        cohort,
        entries=entries,
        stamps={url: stamp for url, stamp in cohort.stamps.items() if url in files},
        latest_stamps={url: stamp for url, stamp in cohort.latest_stamps.items() if url in files},
        unreachable={name: url for name, url in cohort.unreachable.items() if name in names},
        unpaired=list(map(cleaned, cohort.unpaired)),
        unread={cleaned(path): remedy for path, remedy in cohort.unread.items()},
        warnings=[Notice(notice.kind, cleaned(notice.text)) for notice in cohort.warnings],
        notes=notes,
        question=cleaned(cohort.question),
    )
