"""The state of each epoch of one night, and the saving of a change to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sleepbatch.errors import SleepbatchError, UsageError
from sleepbatch.hypnograms.editing import Sheet
from sleepbatch.hypnograms.edits import Edits, find_edits, paths_with_journal
from sleepbatch.hypnograms.export import ExportedNight, Ledger
from sleepbatch.hypnograms.journal import EpochChange, Journal, Save, read_journal
from sleepbatch.hypnograms.table import EpochState, epoch_states
from sleepbatch.sleep.stages import STAGES
from sleepbatch.store import paths
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.store import Store


class NightState(NamedTuple):
    epochs: list[EpochState]
    conflicts: dict[int, str]
    """The browser's stage of each epoch to which a spreadsheet has given another."""
    obstacle: str | None = None
    """Why it cannot be changed here."""
    refused: Sequence[int] = ()
    """The epochs of a request that somebody else had changed, and that are left as they were."""


class CannotSaveNow(SleepbatchError):
    """The same request may succeed later."""


def _decides_stage(change: EpochChange) -> bool:
    """Whether a stage's key was pressed, and not that of an artefact or of the whole night."""
    before, after = change.before, change.after
    return after.is_checked is True and before.is_artifact == after.is_artifact


@dataclass(frozen=True)
class NightFile:
    """The file is read anew for every change, so nothing is kept that another program could outdate."""

    store: Store
    receipt: BriefReceipt
    exported: ExportedNight
    labels: Sequence[str]
    """The stages without any correction, from epoch 0."""
    fresh: bytes
    """The file that holds those."""

    @property
    def _name(self) -> str:
        return self.receipt.recording

    @property
    def _path(self) -> str:
        return paths.hypnogram(self._name, "csv")

    def _edits(self) -> Edits:
        name, root, wanted = self._name, self.store.root, paths_with_journal(self._name)
        found = root.map(lambda path: (root / path).info(), wanted)
        present = [path for path, info in zip(wanted, found, strict=True) if info]
        edits = find_edits(self.store, present, Ledger(nights={name: self.exported}), {name: self.receipt})
        if paths.hypnogram(name, "edf") in edits.users_files:
            # A command that is still running may have written it.
            ledger = self.store.load(Ledger, paths.HYPNOGRAM_LEDGER) or Ledger()
            if ledger.nights.get(name, self.exported) != self.exported:
                return find_edits(self.store, present, ledger, {name: self.receipt})
        return edits

    def _state(self, edits: Edits) -> NightState:
        correction, obstacle, marks = edits.of(self._name)
        labels = (
            [*correction.labels.tolist(), *self.labels[len(correction.labels) :]]
            if correction
            else self.labels
        )
        if (file := edits.corrected_files.get(self._name, self._path)) != self._path:
            obstacle = (
                f"This night is corrected in {file}. To go on here, save that file as {self._path}, and then "
                "move it out of hypnograms/."
            )
        return NightState(epoch_states(labels, marks), dict(marks.conflicts), obstacle)

    def state(self) -> NightState:
        return self._state(self._edits())

    def _check(self, changes: Sequence[EpochChange], epochs: Sequence[EpochState]) -> None:
        allowed = {*self.exported.baseline.classes, *STAGES, *self.labels, *(state.stage for state in epochs)}
        for epoch, _, after in changes:
            if not 0 <= epoch < len(epochs) or after.stage not in allowed:
                raise UsageError(f"{self._name} has no epoch {epoch}, or no such stage.")

    def save(self, changes: Sequence[EpochChange], request: str) -> NightState:
        """Make each change whose epoch is still as the person saw it."""
        file, baseline = self.store.root / self._path, self.exported.baseline
        content, edits = file.read_if_there(), self._edits()
        epochs, conflicts, obstacle, _ = self._state(edits)
        if obstacle:
            raise CannotSaveNow(obstacle)
        self._check(changes, epochs)
        journal = read_journal(self.store, self._name)
        if done := next((save for save in journal.saves if request and save.request == request), None):
            return NightState(epochs, conflicts, refused=_left_out(changes, done.changes))
        accepted = []
        for change in changes:
            if epochs[change.epoch] in (change.before, change.after):
                epochs[change.epoch] = change.after
                accepted.append(change)
        if not accepted:
            return NightState(epochs, conflicts, refused=_left_out(changes, accepted))

        sheet = Sheet(file.name, edits.merged.get(self._name) or content or self.fresh, baseline)
        revision = max(journal.revision, sheet.table.revision) + 1
        original = Sheet(file.name, self.fresh, baseline)
        sheet.set_states(epochs, original, keeps_stages=self._name in edits.corrections)
        for change in accepted:
            sheet.set_revision(change.epoch, revision)
            if _decides_stage(change) and change.epoch in conflicts:
                del conflicts[change.epoch]
                sheet.set_conflict(change.epoch, None)
        if not file.replace(content, sheet.content()):
            raise CannotSaveNow(f"{self._path} was saved by another program at the same moment.")
        # The file comes first, because a journal without one is taken as given up.
        earlier = journal.saves if content or self._name in edits.merged else []
        saves = [*earlier, Save(revision=revision, request=request, changes=accepted)]
        self.store.save(paths.journal(self._name), Journal(revision=revision, saves=saves))
        return NightState(epochs, conflicts, refused=_left_out(changes, accepted))


def _left_out(changes: Sequence[EpochChange], accepted: Sequence[EpochChange]) -> list[int]:
    return sorted({change.epoch for change in {*changes} - {*accepted}})
