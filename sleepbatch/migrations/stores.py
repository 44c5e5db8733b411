"""Read a store of any format as one of the present format."""

from sleepbatch.migrations.format1 import from_format_1
from sleepbatch.migrations.format2 import from_format_2
from sleepbatch.pipeline.setup import Setup
from sleepbatch.sleep.event_names import Vocabulary
from sleepbatch.sleep.events import Mark, breathing_status, sort_events
from sleepbatch.sleep.verdicts import Mismatch
from sleepbatch.store import paths
from sleepbatch.store.outcomes import Outcome
from sleepbatch.store.receipts import Receipt
from sleepbatch.store.schemas import EVENTS
from sleepbatch.store.staleness import Input
from sleepbatch.store.state import StoredState, read_state


def _with_sorted_events(setup: Setup, receipt: Receipt) -> Receipt:
    """Version 1 of the readers stored no families, and only the first lights-off and the last lights-on."""
    conversion, reading = receipt.conversion, setup.job.source.reading()
    path, marks = EVENTS.path(receipt.subject, receipt.recording), []
    if path in conversion.files:
        marks = [
            Mark(row["onset_s"], row["duration_s"], row["type"])
            for row in setup.store.read_table(path).to_pylist()
        ]
    found = sort_events(marks, Vocabulary(reading.event_names, receipt.recording))
    changes = {
        "event_families": found.families,
        "breathing": breathing_status(
            found.families, doubtful=bool(found.doubtful), job_says=reading.breathing_scored
        ),
        "light_marks": [(time, state) for state, time in conversion.lights.items()],
    }
    # The mask rests on the families, so the report must measure such a night again.
    results = {
        name: result.model_copy(update={"keys": result.keys | {Input.ANALYSIS: "0"}})
        for name, result in receipt.analyses.items()
        if Input.MASK in result.keys
    }
    return receipt.model_copy(
        update={"conversion": conversion.model_copy(update=changes), "analyses": receipt.analyses | results}
    )


def _with_present_fields(outcome: Outcome) -> Outcome:
    """Format 1 listed the files in hypnograms/ among the results. Format 2 gave no kind of mismatch."""
    exported = {path: size for path, size in outcome.files.items() if path.startswith(f"{paths.HYPNOGRAMS}/")}
    changes = {
        "files": {path: size for path, size in outcome.files.items() if path not in exported},
        "exported_sizes": outcome.exported_sizes | exported,
        "mismatches": {name: [Mismatch.FEATURES] for name in outcome.unlike_training} | outcome.mismatches,
        "unlike_training": [],
    }
    return outcome.model_copy(update=changes)


def read_stored_state(setup: Setup) -> StoredState:
    is_events_job = bool(setup.marker and setup.marker.job.get("events"))
    state = from_format_1(setup.store, read_state(setup.store), is_events_job=is_events_job)
    state = state.migrated(
        outcomes=[new for old in state.outcomes.values() if (new := _with_present_fields(old)) != old]
    )
    state = state.migrated(
        _with_sorted_events(setup, receipt.whole())
        for receipt in state.receipts.values()
        if receipt.conversion.breathing is None
        and not receipt.conversion.error
        and receipt.conversion.files_are_intact(state.sizes)
    )
    return from_format_2(setup, state)
