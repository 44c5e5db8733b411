"""The section on scored events: what was counted as what, and which nights have no AHI."""

from sleepbatch.errors import abbreviate, counted
from sleepbatch.page.blocks import Section
from sleepbatch.page.content import Content
from sleepbatch.sleep.events import Breathing


def scored_events(content: Content) -> Section:
    section = Section("Scored events")
    nights, names = content.nights, content.event_names
    by_status = {status: nights["recording"][nights["ahi_status"] == status.value] for status in Breathing}
    if len(withheld := by_status[Breathing.NOT_UNDERSTOOD]):
        finding = (
            f"The AHI is withheld for {counted(len(withheld), 'night')}, whose events were not understood"
        )
        section.findings.append(f"{finding}.")
        section.say(
            f"{finding}: {abbreviate(withheld)}. The warnings give the cause and the remedy for each."
        )
    if len(unscored := by_status[Breathing.NOT_SCORED]) and (len(names) or len(unscored) < len(nights)):
        section.say(
            f"There is no AHI for {counted(len(unscored), 'night')} with no sign that breathing was scored: "
            f"{abbreviate(unscored)}. If it was scored and nothing was found, set source.breathing_scored=true."
        )
    if content.rows_left_out:
        section.say(
            f"Left out: {counted(content.rows_left_out, 'row')} of free text or with an unknown event name. "
            "Such text may identify a person, so only sleepbatch inspect shows it."
        )
    shown = {"Name in the files": "{name}", "Counted as": "{family}", "In the AHI": "{in_ahi}"}
    shown |= {"Events": "{events:,}", "In sleep": "{in_sleep:,}", "Recordings": "{recordings:,}"}
    if len(names):
        names = names.assign(in_ahi=names["in_ahi"].map({True: "yes", False: "no"}))
    caption = "What was counted as what. Rates use the events that start or end in sleep in the main night."
    section.table("event_names", caption, names, shown)
    return section
