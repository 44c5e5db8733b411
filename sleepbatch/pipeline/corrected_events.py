"""Write back the merged files of corrected-events/, and list the checked nights for training."""

import shlex
from dataclasses import replace

from sleepbatch.errors import abbreviate
from sleepbatch.pipeline.execution import Execution
from sleepbatch.pipeline.view import StoreView
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.manifest import manifest_text
from sleepbatch.sources.night import reading_for
from sleepbatch.store import paths


def _for_training(view: StoreView, entry: Entry) -> Entry:
    """The night's own scoring gives the stages, unless they are corrected too."""
    root, name = view.setup.store.root, entry.recording
    reading = reading_for(entry, view.setup.job.source.reading()).model_dump(exclude_defaults=True)
    reading.pop("scorers", None)  # It only serves to find files.
    if corrected := view.edits.corrected_files.get(name):
        reading = {**entry.reading, "scorer": "corrected"}
        entry = replace(entry, scorings=[(root / corrected).url], other_scorers={}, scorer_readings={})
    return replace(
        entry, scorings=[*entry.scorings, (root / paths.corrected_events(name)).url], reading=reading
    )


def update_corrected_events(execution: Execution, view: StoreView) -> None:
    setup, edits, store = view.setup, view.edits, view.setup.store
    for name, (found, merged) in edits.merged_events.items():
        (store.root / paths.corrected_events(name)).replace(found, merged)
    if corrected := [name for name, own in edits.events.items() if own.changed_kinds or own.checked]:
        execution.note(f"Corrected events are used for {abbreviate(corrected)}.")
        if setup.job.sought and not setup.by_model and setup.job.has_classifier:
            execution.note("The detector of this store still learns from the source's events.")
    entries = [
        _for_training(view, entry)
        for entry in setup.cohort.entries
        if entry.signals and edits.events_of(entry.recording).checked and entry.recording not in edits.errors
    ]
    if entries:
        store.write(paths.CHECKED_NIGHTS, manifest_text(entries, store.root).encode())
        manifest = shlex.quote((store.root / paths.CHECKED_NIGHTS).url)
        execution.note(
            f"To train a detector on the checked nights: sleepbatch run {manifest} --job apnea --out STORE"
        )
    elif paths.CHECKED_NIGHTS in view.sizes:
        store.remove([paths.CHECKED_NIGHTS])
