"""The section on the events: how each name was counted, and which nights have no AHI."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from sleepbatch.analyses.detectors import Detector
from sleepbatch.analyses.presentation import which_nights
from sleepbatch.errors import abbreviate, counted
from sleepbatch.night.events import EVENT_WORDS, bases_of
from sleepbatch.reporting.nights.columns import EVENTS_FROM
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.reporting.section import ReportSection, Topic
from sleepbatch.sleep.event_names import IN_AHI
from sleepbatch.sleep.events import NO_STAGES, Breathing
from sleepbatch.sleep.statistics import Basis
from sleepbatch.sleep.verdicts import Trust
from sleepbatch.text import listed

_CLASSED_BY = {"ahi": "that index", "ahi3": "the AHI with a desaturation of 3 points or an arousal"}


def _names_table(nights: CohortNights) -> pd.DataFrame:
    rows = []
    for night, events in zip(nights.recordings.values(), nights.events, strict=True):
        staging = night.staging
        main = events.in_window(staging, staging.main_night) if staging.periods else events
        for (name, family), count in Counter(zip(events.names, events.families, strict=True)).items():
            origin = events.sources.origin(next(iter(bases_of([family])), None)).value
            rows.append((name, family, origin, count, main.count(main.spans[main.names == name]), 1))
    keys = ["name", "family", EVENTS_FROM]
    table = (
        pd.DataFrame(rows, columns=[*keys, "events", "in_sleep", "recordings"])
        .groupby(keys, as_index=False)
        .sum()
    )
    table.insert(2, "in_ahi", np.where(table["family"].isin(IN_AHI), "yes", "no"))
    return table.sort_values(["in_ahi", "family", "name"], ascending=[False, True, True])


def _add_detectors(section: ReportSection, nights: CohortNights) -> None:
    used = defaultdict(list)
    for recording, events in zip(nights.recordings, nights.events, strict=True):
        for pair in events.sources.detectors.items():
            used[pair].append(recording)
    credits = {own.name: own.credit for own in nights.inputs.measurements if isinstance(own, Detector)}
    for (basis, name), recordings in sorted(used.items()):
        count = len(recordings)
        section.page_cautions.append(
            f"In {counted(count, 'night')}, each {EVENT_WORDS[basis]} was found by {name}, and not by a "
            f"scorer. {which_nights(recordings)}"
        )
        section.describe(
            Topic.EVENTS,
            f"In {counted(count, 'night')} without such scoring, each {EVENT_WORDS[basis]} was detected "
            f"automatically ({credits[name]}), and counted like a scored one, over the time that the "
            "detector could analyse.",
        )
    if any(basis is Basis.BREATHING for basis, _ in used):
        section.describe(
            Topic.EVENTS,
            "Time with a lost sensor was not analysed. A night got no breathing index if too little was "
            "left, or if the detected events contradicted its desaturations, where it had an SpO2.",
        )


def _add_corrections(section: ReportSection, nights: CohortNights) -> None:
    for basis, words in EVENT_WORDS.items():
        corrected = [
            basis in night.event_edits.checked or basis in night.conversion.checked_kinds
            for night, events in zip(nights.recordings.values(), nights.events, strict=True)
            if basis in events.sources.corrected
        ]
        searched, in_part = sum(corrected), corrected.count(False)
        section.describe(
            Topic.EVENTS,
            f"In {counted(searched, 'night')}, a person searched the whole night for each {words}, and the "
            "corrected events were counted."
            if searched
            else "",
            f"In {counted(in_part, 'night')}, a person corrected some marks of the kind {words}, without "
            "searching the whole night."
            if in_part
            else "",
        )


def _add_verdicts(section: ReportSection, table: pd.DataFrame) -> None:
    if "events_verdict" not in table or not len(judged := table.dropna(subset="events_verdict")):
        return
    counts = Counter(judged["events_verdict"])
    tally = listed([f"{trust} in {counted(counts[trust], 'night')}" for trust in Trust if counts[trust]])
    finding = f"The verdict on the detected events is {tally}."
    if counts[Trust.UNRELIABLE]:
        finding += " Unreliable events give no index. "
        finding += which_nights(judged.loc[judged["events_verdict"] == Trust.UNRELIABLE, "recording"])
    section.findings.append(finding)
    section.add_text(finding)
    if len(doubtful := judged[judged["events_verdict"] != Trust.OK]):
        columns = {
            "Recording": "{recording}",
            "Verdict": "{events_verdict}",
            "Because": "{events_verdict_reasons}",
        }
        caption = "The nights whose detected events are in doubt. The events are still in detections/."
        section.show("nights.csv", caption, doubtful, columns)


def _add_home_tests(section: ReportSection, nights: CohortNights) -> None:
    table = nights.table
    # A subject table may have columns of these names.
    has_ahi, has_rei = (table[name].notna() & (name in nights.measures) for name in ("ahi", "rei"))
    if has_rei.any():
        finding = (
            f"There is an REI, per hour of valid recording, for {counted(has_rei.sum(), 'night')} without "
            "stages"
        )
        if has_ahi.any():
            finding += (
                f", and an AHI, per hour of sleep, for {counted(has_ahi.sum(), 'night')} with stages. The "
                "two are never pooled"
            )
        section.add_text(f"{finding}.")
    if len(lacking := table.loc[(table["ahi_status"] == NO_STAGES) & ~has_rei, "recording"]):
        section.add_text(
            f"There is neither an AHI nor an REI for {counted(len(lacking), 'night')} without stages: "
            f"{abbreviate(lacking)}. In nights.csv, home_tests_remarks says why."
        )


def event_names(nights: CohortNights) -> Iterator[ReportSection]:
    section, table, names = ReportSection(title="Scored events"), nights.table, _names_table(nights)
    not_understood, not_scored = (
        list(table.loc[table["ahi_status"] == status.value, "recording"])
        for status in (Breathing.NOT_UNDERSTOOD, Breathing.NOT_SCORED)
    )
    _add_detectors(section, nights)
    _add_corrections(section, nights)
    _add_verdicts(section, table)
    _add_home_tests(section, nights)
    if not_understood:
        finding = (
            f"The AHI is withheld for {counted(len(not_understood), 'night')}, because some events were "
            "not understood"
        )
        section.findings.append(f"{finding}. {which_nights(not_understood)}")
        section.add_text(
            f"{finding}: {abbreviate(not_understood)}. "
            "The table of warnings gives the cause and the remedy for each night."
        )
    # If the cohort has no events at all, nobody expects an AHI.
    if not_scored and (len(names) or len(not_scored) < len(table)):
        section.add_text(
            f"There is no AHI for {counted(len(not_scored), 'night')}, because nothing shows that "
            f"breathing was scored: {abbreviate(not_scored)}. "
            "If it was scored and no event was found, set source.breathing_scored=true."
        )
    rows = {name: own for name, night in nights.recordings.items() if (own := night.conversion.rows_left_out)}
    if left_out := sum(rows.values()):
        section.add_text(
            f"The results leave out {counted(left_out, 'row')} of the scorings with free text or "
            "an unknown event name. Such text could identify a person, so only sleepbatch inspect shows it. "
            + which_nights(rows)
        )
    columns = {"Name in the files": "{name}", "Counted as": "{family}", "In the AHI": "{in_ahi}"}
    if section.page_cautions:
        section.title, columns["From"] = "Scored and detected events", "{events_from}"
    columns |= {"Events": "{events:,}", "In sleep": "{in_sleep:,}", "Recordings": "{recordings:,}"}
    caption = (
        "How each event name was counted. Rates use the events that start or end in sleep during the main "
        "night."
    )
    section.add_table("event_names.csv", caption, names, columns)
    if "ahi" in nights.measures:
        rules = [_CLASSED_BY[name] for name in sorted(table["ahi_class_from"].dropna().unique())]
        section.describe(
            Topic.EVENTS,
            "The apnea-hypopnea index (AHI) was the number of "
            f"{'scored ' * (not section.page_cautions)}apneas and hypopneas that started or ended in sleep, "
            "per hour of sleep. No further criterion of desaturation or arousal was applied.",
            f"Severity was classed by {', or where a night gave none by '.join(rules[::-1])}.",
        )
    yield section
