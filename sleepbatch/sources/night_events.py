"""Give a night the events of its scorings, and check that they fit it."""

from itertools import pairwise

from sleepbatch.errors import abbreviate, counted
from sleepbatch.sleep.event_edits import EventEdits, FoundEvent, kind_of_type, moved_marks
from sleepbatch.sleep.event_names import FAMILIES, IN_AHI
from sleepbatch.sleep.events import Breathing, Event, without_repeats
from sleepbatch.sleep.stages import EPOCH_S, StagesFrom
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sources.artifacts import channel_artifacts
from sleepbatch.sources.channels import kinds_of
from sleepbatch.sources.scoring.formats import ReadScoring
from sleepbatch.sources.scoring.model import Scoring
from sleepbatch.sources.source_night import SourceNight
from sleepbatch.text import column_key


def add_events(night: SourceNight, read: ReadScoring, shift: float) -> None:
    name, found = read.scoring.name, read.events
    # An EDF+ file may repeat an annotation once for each channel on which it is displayed.
    events = found.events if read.scoring.counts_repeats else list(set(found.events))
    night.event_families = found.families | night.event_families
    shifted = [event._replace(onset=event.onset + shift) for event in events]
    night.events = sorted([*night.events, *without_repeats(shifted, night.events, night.event_families)])
    night.drops += [
        (mark.onset + shift, mark.duration, mark.drop)
        for mark in read.scoring.marks
        if mark.drop is not None and mark.label in found.families
    ]
    night.with_arousal += [mark.onset + shift for mark in read.scoring.marks if mark.has_arousal]
    labels = [signal.label for signal in night.signals.channels] if night.signals else []
    tied = list(channel_artifacts(found, read.scoring.marks, labels))
    night.channel_artifacts += [(mark.onset + shift, mark.duration, meant) for mark, meant in tied]
    if left_out := len(found.left_out) - sum(mark.label not in found.families for mark, _ in tied):
        night.warnings.add(
            "rows_left_out",
            f"{name}: left out {counted(left_out, 'row')} with free text or an unknown event "
            "name. Run sleepbatch inspect to see them.",
        )
    if found.doubtful:
        # A name that is not understood may identify someone, so it is counted and not quoted.
        known_names = [f'"{label}"' for label in found.doubtful if label in found.families]
        unknown_count = len(found.doubtful) - len(known_names)
        names = [*known_names, counted(unknown_count, "unknown name")] if unknown_count else known_names
        night.warnings.add(
            "unknown_events",
            f"{name}: the night has no AHI, because events with {abbreviate(names)} may be apneas or "
            "hypopneas. Give each name its family in source.event_names.",
        )


def take_checked_events(night: SourceNight, scoring: Scoring) -> None:
    """A checked kind replaces that of the other files. One that was edited in part counts as not scored."""
    edits = scoring.event_edits or EventEdits()
    checked, families = edits.checked, night.event_families
    kinds = {*checked, *edits.changed_kinds}
    replaced = {name for name, family in families.items() if {kind_of_type(family), column_key(name)} & kinds}
    found = [
        FoundEvent(onset, duration, name, families[name], StagesFrom.SCORER)
        for onset, duration, name in night.events
        if name in replaced
    ]
    pairs = [
        (event, original) for event, original in edits.in_use(found) if kind_of_type(event.type) in checked
    ]
    night.drops, night.with_arousal = moved_marks(pairs, night.drops, night.with_arousal)
    kept = [event for event in night.events if event.type not in replaced]
    night.events = sorted([*kept, *(Event(own.onset, own.duration, own.name) for own, _ in pairs)])
    night.event_families = {name: family for name, family in families.items() if name not in replaced} | {
        own.name: own.type if own.type in FAMILIES else "other" for own, _ in pairs
    }
    night.checked_kinds = {kind: edits.not_analysed(kind) for kind in sorted(checked)}
    night.said_scored |= {
        str(basis): basis in checked for basis in (Basis.AROUSALS, Basis.LIMBS) if basis in kinds
    }
    if Basis.BREATHING in kinds:
        night.breathing = Breathing.SCORED if Basis.BREATHING in checked else Breathing.NOT_SCORED
    if in_part := sorted(kinds - checked.keys()):
        night.warnings.add(
            "events_checked_in_part",
            f"{scoring.name}: the whole night has not been checked for {abbreviate(in_part)}, so those "
            "events count as not scored. Finish it in sleepbatch review.",
        )


def check_events_fit(night: SourceNight) -> None:
    """Warn of breathing events outside the recording, and withhold the AHI if there are many.

    Otherwise, events that use a different clock than the stages would silently be missing from the AHI.
    """
    breathing = [event for event in night.events if night.event_families[event.type] in IN_AHI]
    end = max(night.duration_s, EPOCH_S * len(night.hypnogram)) + 2 * EPOCH_S
    outside = sum(not -2 * EPOCH_S < event.onset < end for event in breathing)
    if not outside or not night.is_scored:
        return
    finding = f"{outside:,} of its {len(breathing):,} apneas and hypopneas lie outside the recording"
    if outside > len(breathing) / 10 and night.breathing == Breathing.SCORED:
        night.breathing = Breathing.NOT_UNDERSTOOD
        finding += ", so it has no AHI"
    night.warnings.add(
        "events_do_not_fit", f"{finding}. Check its start time, and the unit of the events' times."
    )


def check_overlaps(night: SourceNight) -> None:
    """Withhold the AHI if many apneas and hypopneas overlap, as when two scorers have marked them."""
    breathing = [event for event in night.events if night.event_families[event.type] in IN_AHI]
    overlapping = sum(
        later.onset < earlier.onset + earlier.duration / 2 for earlier, later in pairwise(breathing)
    )
    if overlapping > max(len(breathing) / 10, 1) and night.breathing == Breathing.SCORED:
        night.breathing = Breathing.NOT_UNDERSTOOD
        night.warnings.add(
            "overlapping_events",
            f"{overlapping:,} of its {len(breathing):,} apneas and hypopneas overlap another, so it has "
            "no AHI. If the files hold several scorers' events, keep only one scorer's.",
        )


def is_home_test(night: SourceNight) -> bool:
    """Without an EEG, a scoring is not expected to have stages beside its events."""
    labels = [signal.label for signal in night.signals.channels] if night.signals else []
    has_events = bool(night.events) or night.breathing == Breathing.SCORED
    return has_events and "eeg" not in kinds_of(labels).values()
