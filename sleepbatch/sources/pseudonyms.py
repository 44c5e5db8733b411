"""A manifest can give people pseudonyms. The names of their files may still be the real ones."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import count

from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.sources.grouping import is_visit
from sleepbatch.sources.names import is_role_word, stem
from sleepbatch.sources.shared_names import is_condition, is_group_name, words_of


def _personal_words(entry: Entry) -> set[str]:
    """The words of a recording's name that its subject's ID does not explain."""
    return {
        word
        for word in {*words_of(entry.original_recording)} - {*words_of(entry.original_subject)}
        if not word[0].isdigit() and (len(word) > 2 or not word.isascii())
        if not (
            is_role_word(word)
            or is_condition(word)
            or is_group_name(word)
            or is_visit(word)
            or is_visit(f"{word}1")
        )
    }


def name_by_subjects(cohort: Cohort, earlier: Cohort | None) -> None:
    """Name a recording after its subject, if it has the name of its file and that may be a person's.

    A recording that the store knows keeps its name, because its corrections go by that.
    """
    known = {entry.files[0].rpartition("/")[2]: entry for entry in earlier.entries} if earlier else {}
    subjects_with: dict[str, set[str]] = defaultdict(set)
    for entry in cohort.entries:
        for word in _personal_words(entry):
            subjects_with[word].add(entry.subject)
    has_several = len({entry.subject for entry in cohort.entries}) > 1
    taken = {entry.original_recording for entry in (*cohort.entries, *known.values())}
    for entry in cohort.entries:
        subject, own = (
            entry.original_subject,
            [word for word in _personal_words(entry) if len(subjects_with[word]) == 1],
        )
        if entry.original_recording != stem(entry.files[0]) or not re.search(r"\d", subject):
            continue
        before = known.get(entry.files[0].rpartition("/")[2])
        if before and before.original_subject == subject:
            entry.original_recording = before.original_recording
        elif len(own) > (0 if has_several else 1):
            names = (f"{subject}_{number}" for number in count(1))
            entry.original_recording = next(name for name in names if name not in taken)
            taken.add(entry.original_recording)


def hidden_names(entries: Iterable[Entry]) -> dict[str, str]:
    """For the path and the name of each file that is not named like its recording, what to say instead."""
    names = {}
    for entry in entries:
        for url in entry.files:
            words = (
                f"{'a signal' if url in entry.signals + entry.companions else 'a scoring'} file of "
                f"{entry.recording}"
            )
            names[url] = words
            if stem(url) != entry.original_recording:
                names[url.rpartition("/")[2]] = words
    return names


def without_file_names(text: str, entries: Sequence[Entry]) -> str:
    names = {name: words for name, words in hidden_names(entries).items() if name in text}
    if not names:
        return text
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(rf"(?<![\w.-])(?:{pattern})", lambda match: names[match[0]], text)
