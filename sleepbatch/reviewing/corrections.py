"""The state of each epoch of one night, and the saving of a change to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sleepbatch.errors import SleepbatchError, UsageError
from sleepbatch.hypnograms.editing import EpochState, with_states
from sleepbatch.hypnograms.edits import Edits, find_edits, possible_paths
from sleepbatch.hypnograms.export import ExportedNight, Ledger
from sleepbatch.sleep.stages import STAGES
from sleepbatch.store import paths
from sleepbatch.store.receipts import Receipt
from sleepbatch.store.store import Store


class EpochChange(NamedTuple):
    epoch: int
    before: EpochState
    """What the person saw. The change is refused if the file no longer says that."""
    after: EpochState


class NightState(NamedTuple):
    epochs: list[EpochState]
    obstacle: str | None = None
    """Why it cannot be changed here."""


class ChangedElsewhere(SleepbatchError):
    """Someone else has changed the same epoch."""


@dataclass(frozen=True)
class NightFile:
    """The file is read anew for every change, so nothing is kept that another program could outdate."""

    store: Store
    receipt: Receipt
    exported: ExportedNight
    labels: Sequence[str]
    """The stages without any correction, from epoch 0."""
    fresh: bytes
    """The file that holds those."""

    @property
    def _path(self) -> str:
        return paths.hypnogram(self.receipt.recording, "csv")

    def _edits(self) -> Edits:
        name, root = self.receipt.recording, self.store.root
        found = zip(
            possible_paths(name),
            root.map(lambda path: (root / path).info(), possible_paths(name)),
            strict=True,
        )
        present = [path for path, info in found if info]
        return find_edits(self.store, present, Ledger(nights={name: self.exported}), {name: self.receipt})

    def _state(self, edits: Edits) -> NightState:
        name = self.receipt.recording
        correction, obstacle, marks = edits.of(name)
        labels = (
            [*correction.labels.tolist(), *self.labels[len(correction.labels) :]]
            if correction
            else self.labels
        )
        artifacts, checked = (
            set(marks.artifacts),
            set(range(len(labels)) if marks.is_night_checked else marks.checked),
        )
        if (file := edits.corrected_files.get(name, self._path)) != self._path:
            obstacle = (
                f"This night is corrected in {file}. To go on here, save that file as {self._path}, and then "
                "move it out of hypnograms/."
            )
        return NightState(
            [EpochState(label, at in artifacts, at in checked) for at, label in enumerate(labels)], obstacle
        )

    def state(self) -> NightState:
        return self._state(self._edits())

    def save(self, changes: Sequence[EpochChange]) -> NightState:
        file = self.store.root / self._path
        content = file.read() if file.info() else None
        edits = self._edits()
        epochs, obstacle = self._state(edits)
        if obstacle:
            raise ChangedElsewhere(obstacle)
        allowed = {*self.exported.baseline.classes, *STAGES, *self.labels, *(state.stage for state in epochs)}
        for epoch, before, after in changes:
            if not 0 <= epoch < len(epochs) or after.stage not in allowed:
                raise UsageError(f"{self.receipt.recording} has no epoch {epoch}, or no such stage.")
            if epochs[epoch] not in (before, after):
                raise ChangedElsewhere(f"Epoch {epoch} has been changed in another tab or program.")
            epochs[epoch] = after
        keeps_stages = self.receipt.recording in edits.corrections
        if not file.replace(
            content, with_states(file.name, content, self.fresh, epochs, keeps_stages=keeps_stages)
        ):
            raise ChangedElsewhere(f"{self._path} was saved by another program at the same moment.")
        return NightState(epochs)
