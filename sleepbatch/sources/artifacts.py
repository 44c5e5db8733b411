"""Which channels a scored artefact concerns."""

import re
from collections.abc import Iterator, Sequence

from sleepbatch.sleep.event_names import Vocabulary
from sleepbatch.sleep.events import Mark, SortedEvents
from sleepbatch.sleep.signal_kinds import KINDS, OTHER
from sleepbatch.sources.channels import canonical, kind_of
from sleepbatch.text import plain_words

ARTIFACT = "artifact"


def _kinds_named(text: str) -> set[str]:
    words = plain_words(text)
    return {name for name, kind in KINDS.items() if any(re.fullmatch(kind.called, word) for word in words)}


def _kinds_of_label(label: str) -> set[str]:
    return _kinds_named(label) | {kind_of(label)} - {OTHER}


def concerns(name: str, label: str, kind: str) -> bool:
    """Whether an event such as "SpO2 artifact" concerns a channel. One that names no signal concerns all."""
    named = _kinds_named(name)
    return not named or bool(named & {kind, *_kinds_named(label)})


def _labels_meant(channel: str, labels: Sequence[str]) -> list[str] | None:
    """None if the text names no particular channel. "C3" means every channel that has that electrode."""
    meant = set()
    for name in filter(None, map(canonical, [channel, *re.split(r"[,;|]", channel)])):
        first = name.partition("-")[0]
        exact = [label for label in labels if canonical(label) == name]
        meant |= {*(exact or (label for label in labels if first in canonical(label).split("-")))}
    if meant or (kind_of(channel) == "eeg" and not re.fullmatch(r"eeg\d?", canonical(channel))):
        return sorted(meant)
    if named := _kinds_of_label(channel):
        return [label for label in labels if named & _kinds_of_label(label)]
    return None


def channel_artifacts(
    found: SortedEvents, marks: Sequence[Mark], labels: Sequence[str]
) -> Iterator[tuple[Mark, list[str]]]:
    """Yield each artefact that its row or its name ties to channels, with the labels of those."""
    for mark in marks:
        is_tied = mark.channel and found.families.get(mark.label) == ARTIFACT
        if is_tied and (meant := _labels_meant(mark.channel, labels)) is not None:
            yield mark, meant
    for mark in found.left_out:
        # "Artifact C4-M1" is not understood as a name, because no table can list every channel.
        words = re.findall(r"[^\s()\[\]:,_]+", mark.label)
        channel = " ".join(word for word in words if Vocabulary().family(word) != ARTIFACT)
        if len(channel.split()) < len(words) and (meant := _labels_meant(channel, labels)):
            yield mark, meant
