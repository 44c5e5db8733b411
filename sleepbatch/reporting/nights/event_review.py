"""The columns of nights.csv that say how much of a night's events a person has reviewed."""

from sleepbatch.night.brief import BriefNight
from sleepbatch.night.events import FAMILIES_OF, NightEvents
from sleepbatch.reporting.nights.columns import EVENTS_CHECKED
from sleepbatch.sleep.event_edits import ADDED, REJECTED


def review_columns(night: BriefNight, events: NightEvents) -> dict[str, object]:
    """None of them for a night whose events nobody has looked at."""
    edits = night.event_edits
    checked = {*edits.checked, *night.conversion.checked_kinds}
    decided = [row for row in edits.decided if (row.origin, row.status) != (ADDED, REJECTED)]
    if not (checked or decided):
        return {}
    kinds = {*checked, *(row.kind for row in decided), *events.sources.detectors}
    reviewed = total = 0
    for basis in filter(kinds.__contains__, FAMILIES_OF):
        own = [row for row in decided if row.kind == basis]
        if basis in checked or events.has(basis):
            count = len(events.of_kind(basis).names) + sum(row.status == REJECTED for row in own)
            total, reviewed = total + count, reviewed + (count if basis in checked else len(own))
    return {
        EVENTS_CHECKED: "yes" if kinds <= checked else "in part",
        "events_checked_for": "; ".join(sorted(checked)) or None,
        "events_reviewed_pct": 100 * reviewed / total if total else None,
        "changed_events": sum(row.is_changed for row in decided) if edits.rows else None,
    }
