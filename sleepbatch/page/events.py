"""The section on scored events: how each name was counted, and which nights have no AHI."""

from sleepbatch.analysis.tables import ReportTables
from sleepbatch.errors import abbreviate, counted
from sleepbatch.page.blocks import PageSection


def events_section(tables: ReportTables) -> PageSection:
    section = PageSection("Scored events")
    events = tables.events
    if events.not_understood:
        finding = (
            f"The AHI is withheld for {counted(len(events.not_understood), 'night')}, "
            "because some events were not understood"
        )
        section.findings.append(f"{finding}.")
        section.add_text(
            f"{finding}: {abbreviate(events.not_understood)}. "
            "The table of warnings gives the cause and the remedy for each night."
        )
    # If the cohort has no events at all, nobody expects an AHI.
    cohort_has_events = len(events.names) > 0 or len(events.not_scored) < tables.cohort.usable.nights
    if events.not_scored and cohort_has_events:
        section.add_text(
            f"There is no AHI for {counted(len(events.not_scored), 'night')}, because nothing shows that "
            f"breathing was scored: {abbreviate(events.not_scored)}. "
            "If it was scored and no event was found, set source.breathing_scored=true."
        )
    if events.rows_left_out:
        section.add_text(
            f"The results leave out {counted(events.rows_left_out, 'row')} of the scorings with free text or "
            "an unknown event name. Such text could identify a person, so only sleepbatch inspect shows it."
        )
    columns = {
        "Name in the files": "{name}",
        "Counted as": "{family}",
        "In the AHI": "{in_ahi}",
        "Events": "{events:,}",
        "In sleep": "{in_sleep:,}",
        "Recordings": "{recordings:,}",
    }
    caption = (
        "How each event name was counted. "
        "Rates use the events that start or end in sleep during the main night."
    )
    section.add_table("event_names.csv", caption, events.names, columns)
    return section
