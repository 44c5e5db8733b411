"""The report's tables from nights made in memory: no store, no cluster and no drawing."""

from functools import cached_property
from unittest.mock import patch

import numpy as np
import pyarrow as pa

from sleepbatch.analyses.registry import measurements, with_analysis_settings
from sleepbatch.files import Location
from sleepbatch.job.loading import load_job
from sleepbatch.night.brief import BriefNight, NightSettings
from sleepbatch.night.events import EventSources
from sleepbatch.reporting.assembly import ReportSources, made_sections
from sleepbatch.reporting.digests import DIGEST, NightDigests
from sleepbatch.reporting.effects.comparisons import covariate_effects
from sleepbatch.reporting.effects.own_models import own_models
from sleepbatch.reporting.formats import read_csv
from sleepbatch.reporting.inputs import NightInputs, RunInputs, ScoreInputs
from sleepbatch.reporting.section import ReportSection
from sleepbatch.sleep.event_edits import EventEdits
from sleepbatch.sleep.events import Breathing
from sleepbatch.sleep.review import NightEdits
from sleepbatch.sources.entry import Cohort, Entry
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.cache import PackedTable
from sleepbatch.store.receipts import Conversion, Receipt
from sleepbatch.store.schemas import RECORDINGS


def night(name, subject, sleep_epochs=0, events=(), stages="", **covariates):
    """Five minutes awake, then N2, then five minutes awake, unless `stages` says otherwise."""
    stages = stages or "W" * 10 + "2" * sleep_epochs + "W" * 10
    conversion = Conversion(
        keys={},
        with_arousal=[],
        stages=stages,
        duration_s=30 * len(stages),
        event_families={event.type: "hypopnea" for event in events},
        breathing=Breathing.SCORED if events else Breathing.NOT_SCORED,
    )
    made = BriefNight(
        Entry(name, subject, covariates=covariates),
        BriefReceipt.of(Receipt(recording=name, subject=subject, conversion=conversion)),
        NightSettings(),
        NightEdits(),
        EventEdits(),
        EventSources.of(conversion, None, {}),
    )
    vars(made)["planted"] = [
        (onset, onset + length, kind, "hypopnea") for onset, length, kind in sorted(events)
    ]
    return made


def nights_of(minutes, subjects, **covariates):
    """Each night sleeps this many minutes. A covariate has a value for each night."""
    columns = {key: np.asarray(values).tolist() for key, values in covariates.items()}
    return [
        night(
            f"n{row}",
            f"p{subject}",
            round(2 * asleep),
            **{key: values[row] for key, values in columns.items()},
        )
        for row, (asleep, subject) in enumerate(zip(minutes, subjects, strict=True))
    ]


def inputs_of(*nights, **settings):
    job, entries = with_analysis_settings(load_job(None, settings), {}), [night.entry for night in nights]
    rows = [
        dict.fromkeys(RECORDINGS.columns)
        | {"recording": entry.recording, "subject": entry.subject, "status": "ok", "warnings": []}
        for entry in entries
    ]
    return NightInputs(
        job=job,
        cohort=Cohort(Location.of("source"), "folder", entries, "by name"),
        recording_rows=rows,
        warnings=[],
        usable=nights,
        synthetic=True,
        stages_are_predicted=False,
        measurements=measurements(job, {}, {}),
        applying={entry.recording: [] for entry in entries},
        digests=NightDigests(
            PackedTable.of(
                [
                    pa.Table.from_pylist(
                        [
                            {"recording": own.recording, "events": own.planted, **vars(own).get("digest", {})}
                            for own in nights
                        ],
                        DIGEST,
                    )
                ],
                DIGEST,
            )
        ),
    )


class ReportInMemory:
    def __init__(self, *nights, **settings):
        inputs = inputs_of(*nights, **settings)
        scores = ScoreInputs(inputs.job, "folder", nights, True, False, [], {}, None, (), None, {})
        keys = dict.fromkeys(["nights", "scores", "run"], "")
        self.sources = ReportSources(inputs, scores, RunInputs("source", [], {}, {}), keys)
        self.cohort = self.sources.nights

    @cached_property
    def effects(self):
        return covariate_effects(self.cohort)

    @cached_property
    def models(self):
        return own_models(self.cohort)

    def drawn_from(self, function):
        """The arguments of the first figure that this function draws."""
        assert self.sections
        return next(arguments for draw, *arguments in self.drawings if draw is function)

    @cached_property
    def sections(self):
        """Each figure is listed as the arguments that it would be drawn from."""
        with patch.object(ReportSection, "draw") as draw:
            sections = made_sections(self.sources, {}, lambda _: None)
        self.drawings = [call.args for call in draw.call_args_list]
        self.figures = [call.args[1:] for call in draw.call_args_list]
        return sections

    @property
    def warnings(self):
        return [warning for section in self.sections for warning in section.warnings]

    def table(self, name):
        files = [section.files[f"{name}.csv"] for section in self.sections if f"{name}.csv" in section.files]
        return read_csv(files[0].csv) if files else None
