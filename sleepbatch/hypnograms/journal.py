"""Every change made in the browser, so that an older copy of the file cannot erase it.

Each save has a revision, and writes it into the rows that it changes. So the highest revision in a file says
which saves its author has seen. The later ones are merged into it.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from pydantic import Field

from sleepbatch.errors import InputError
from sleepbatch.hypnograms.editing import Sheet
from sleepbatch.hypnograms.export import Baseline
from sleepbatch.hypnograms.table import EpochState
from sleepbatch.store import paths
from sleepbatch.store.staleness import Record
from sleepbatch.store.store import Store
from sleepbatch.text import file_name


class EpochChange(NamedTuple):
    epoch: int
    before: EpochState
    """What the person saw."""
    after: EpochState


class Save(Record):
    revision: int
    request: str = ""
    """The page's name for its request. It sends that again if the answer is lost."""
    changes: list[EpochChange]


class Journal(Record):
    revision: int = 0
    """The last one. It never falls, because a copy of an earlier file may still be open."""
    saves: list[Save] = Field(default_factory=list)


def read_journal(store: Store, recording: str) -> Journal:
    content = (store.root / paths.journal(recording)).read_if_there()
    try:
        return Journal.model_validate_json(content or "{}")
    except ValueError:
        raise InputError(
            f"{file_name(recording)}.csv: its journal, {paths.journal(recording)}, is damaged. Check "
            "that the file has all your changes, and then delete the journal."
        ) from None


def _stages_known(earlier: Sequence[EpochChange], later: Sequence[EpochChange]) -> set[str]:
    """The stages that a file may show for one epoch without any news: those that the browser has replaced."""
    known = {later[0].before.stage, *(change.after.stage for change in earlier[-1:])}
    return known | {
        change.before.stage
        for previous, change in pairwise(later)
        if change.before.stage != previous.after.stage
    }


def _merged_state(
    found: EpochState, earlier: Sequence[EpochChange], later: Sequence[EpochChange]
) -> tuple[EpochState, str | None]:
    """Also give the browser's stage, if the file has changed that to another."""
    last = later[-1].after
    state = found._replace(
        **{
            name: getattr(last, name)
            for name in EpochState._fields
            if any(getattr(change.before, name) != getattr(change.after, name) for change in later)
        }
    )
    if state.stage == found.stage or found.stage in _stages_known(earlier, later):
        return state, None
    return state._replace(stage=found.stage), last.stage


class Merged(NamedTuple):
    content: bytes
    restored: int = 0
    """The number of epochs in which the file lacked a change."""


def merged(name: str, content: bytes, journal: Journal, baseline: Baseline) -> Merged:
    """The file with the saves that it has missed, as CSV. If it has missed none, it stays as it is."""
    if not journal.saves:
        return Merged(content)
    sheet = Sheet(name, content, baseline)
    earlier, later = defaultdict[int, list[EpochChange]](list), defaultdict[int, list[EpochChange]](list)
    for save in journal.saves:
        for change in save.changes:
            (later if save.revision > sheet.table.revision else earlier)[change.epoch].append(change)
    if not later:
        return Merged(content)
    states, restored = sheet.table.states(baseline), 0
    for epoch in sorted(later.keys() & range(len(states))):
        state, other_stage = _merged_state(states[epoch], earlier[epoch], later[epoch])
        sheet.set_state(epoch, state)
        sheet.set_revision(epoch, journal.revision)
        if other_stage:
            sheet.set_conflict(epoch, other_stage)
        restored += state != states[epoch]
    return Merged(sheet.content(), restored)
