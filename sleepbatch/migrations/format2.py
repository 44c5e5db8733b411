"""Give the results in a store of format 2 the keys of format 3. Nothing is computed again.

A result gets new keys only if its old ones fit the job that the store remembers. Any other is stale either
way. The formulas here are those of format 2, and must never change. Nothing is written here.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sleepbatch.analyses.eeg import EegMeasurement
from sleepbatch.analyses.features import FeatureAnalysis
from sleepbatch.analyses.instants import InstantAnalysis
from sleepbatch.analyses.measurement import Measurement
from sleepbatch.analyses.oximetry import OximetryAnalysis
from sleepbatch.analyses.registry import with_analysis_settings
from sleepbatch.analyses.roles import RoleAnalysis
from sleepbatch.job.loading import load_job
from sleepbatch.job.plugins import read_plugins
from sleepbatch.migrations.names import FORMAT_2_ANALYSES
from sleepbatch.night.analysis import Analysis
from sleepbatch.night.night import Night
from sleepbatch.night.planning import JobAnalyses
from sleepbatch.pipeline.recordings_view import RecordingsView
from sleepbatch.pipeline.setup import Setup
from sleepbatch.stagers.yasa import age_and_sex
from sleepbatch.store import paths
from sleepbatch.store.outcomes import Outcome
from sleepbatch.store.predictions import PREDICT, hypnograms_by_recording, prediction_path
from sleepbatch.store.receipts import (
    PREDICTION,
    RECEIPT_FORMAT,
    AnalysisReceipt,
    Format2Measures,
    StagedNight,
)
from sleepbatch.store.schemas import FEATURES, PREDICTED_STAGES, QUALITY, SPECTRA
from sleepbatch.store.staleness import Input, Keys, fingerprint
from sleepbatch.store.state import StoredState
from sleepbatch.store.store import Store

_KERNELS, _QUALITY_RULES, _MEASURING = 1, 2, 1
_BEFORE_VERSIONS = {Input.ANALYSIS: "0"}
"""The measures of format 2 share their files, so the measure step replaces them all at once."""


def _old_channels_key(analyses: JobAnalyses, night: Night) -> str | None:
    for analysis in analyses.members:
        if isinstance(analysis, RoleAnalysis):
            choice = analyses.choice(analysis, night.montage)
            return fingerprint(analysis.roles.roles if choice.error else choice.as_read)
    return None


def _old_keys(analysis: Analysis) -> list[tuple[Keys, Keys]]:
    """The keys that an up-to-date result may have had, each with the versions that it stands for."""
    first = {Input.ANALYSIS: "1"}
    if isinstance(analysis, FeatureAnalysis):
        keys = {Input.FEATURE_SETTINGS: fingerprint([slot.as_group() for slot in analysis.slots], None)}
        code = analysis.code()
        return [(keys | ({} if code is None else {Input.KERNELS: fingerprint(_KERNELS, code)}), first)]
    if isinstance(analysis, InstantAnalysis):
        keys = {
            Input.FEATURE_SETTINGS: fingerprint([], analysis.settings),
            Input.COLUMNS: fingerprint(analysis.columns),
        }
        return [(keys, first)]
    return [
        ({Input.KERNELS: fingerprint(_KERNELS, _QUALITY_RULES)}, first | {Input.QUALITY_RULES: "2"}),
        ({Input.KERNELS: fingerprint(_KERNELS)}, first | {Input.QUALITY_RULES: "1"}),
    ]


class _NightUpgrade:
    def __init__(self, analyses: JobAnalyses, night: Night) -> None:
        self.analyses, self.old = analyses, night.receipt
        results = {name: result for name, result in self.old.analyses.items() if name != SPECTRA.name}
        self.night = night.with_results(results)
        self._of_roles = {
            Input.RECORDING: night.conversion.signature,
            Input.CHANNELS: _old_channels_key(analyses, night),
        }

    def add(self, analysis: Analysis, result: AnalysisReceipt, kept_keys: Keys) -> None:
        choice = self.analyses.choice(analysis, self.night.montage)
        keys = self.analyses.keys(analysis, self.night) | kept_keys
        not_stored = {
            notice.text
            for member in self.analyses.members
            for notice in self.analyses.choice(member, self.night.montage).warnings
        }
        changes = {
            "keys": keys,
            "stamp": result.stamp or fingerprint(keys),
            "channels": choice.labels,
            "kinds": {name: chosen.wanted.kind for name, chosen in choice.channels.items()},
            "warnings": [notice for notice in result.warnings if notice.text not in not_stored],
        }
        self.night = self.night.with_results(
            self.night.receipt.analyses | {analysis.name: result.model_copy(update=changes)}
        )

    def add_role_analyses(self) -> None:
        for analysis in self.analyses.members:
            if isinstance(analysis, RoleAnalysis) and (result := self.old.analyses.get(analysis.name)):
                for keys, versions in _old_keys(analysis):
                    if (self._of_roles | keys).items() <= result.keys.items():
                        self.add(analysis, result, versions)

    def add_prediction(self, outcome: Outcome, hypnogram: np.ndarray | None, model_keys: Keys) -> None:
        analysis, name = self.analyses.by_name[PREDICTION], self.night.recording
        errors = [result.error for result in self.night.receipt.analyses.values() if result.error]
        result = AnalysisReceipt(keys={}, error=errors[0] if errors else None)
        if hypnogram is not None and (path := prediction_path(name)) in outcome.files:
            result.files = {path: outcome.files[path]}
            result.staged = StagedNight(
                classes=outcome.members,
                hypnogram=StagedNight.as_text(hypnogram),
                confusion=outcome.confusions.get(name),
                mismatches=outcome.mismatches.get(name, []),
                variant=outcome.yasa_models.get(name),
            )
        if self.analyses.applies(analysis, self.night):
            self.add(analysis, result, model_keys | {Input.ANALYSIS: "1"})

    def _fresh_measures(self, remembered_settings: object) -> Format2Measures | None:
        names, units = {}, {}
        for analysis in self.analyses.members:
            if isinstance(analysis, EegMeasurement | OximetryAnalysis):
                for key, pick in self.analyses.choice(analysis, self.night.montage).channels.items():
                    if isinstance(analysis, EegMeasurement):
                        names[key], units[key] = pick.name, pick.wanted.unit
                    else:
                        names["oximeter"] = pick.name
        keys = {
            Input.CHANNELS: fingerprint(names, list(units.values())),
            Input.SETTINGS: fingerprint(remembered_settings),
            Input.KERNELS: fingerprint(_MEASURING, _QUALITY_RULES),
        }
        measured = self.old.measured
        return measured if measured and keys.items() <= measured.keys.items() else None

    def _spectra_files(self, analysis: Analysis) -> dict[str, int]:
        """The features step made the spectra, from the first role. They are shown until they are replaced."""
        old = self.old.analyses.get(SPECTRA.name)
        if analysis.name != SPECTRA.name or old is None or not self._of_roles.items() <= old.keys.items():
            return {}
        labels = self.analyses.choice(analysis, self.night.montage).labels
        return old.files if list(labels.values())[:1] == list(old.channels.values())[:1] else {}

    def add_measures(self, remembered_settings: object) -> None:
        measured = self._fresh_measures(remembered_settings)
        for analysis in self.analyses.in_order:
            if analysis.step != "measure" or not self.analyses.applies(analysis, self.night):
                continue
            result = AnalysisReceipt(keys={}, files=self._spectra_files(analysis))
            kept = dict(_BEFORE_VERSIONS)
            if measured and isinstance(analysis, Measurement):
                result.files |= measured.files
                result.warnings, result.error, result.retry = (
                    measured.warnings,
                    measured.error,
                    measured.retry,
                )
                kept |= {name: measured.keys[name] for name in (Input.RECORDING, Input.STAGES)}
            elif measured and measured.exported:
                result.exports = [paths.annotations(self.night.recording)]
            if measured or result.files:
                self.add(analysis, result, kept)


def _fresh_prediction(recordings: RecordingsView, outcome: Outcome | None) -> Outcome | None:
    nights = [
        (name, receipt.subject, receipt.stamps[FEATURES.name])
        for name, receipt in recordings.usable.items()
        if (features := receipt.analyses.get(FEATURES.name)) and features.rows and not features.error
    ]
    return outcome if outcome and outcome.keys.get(Input.DATASET) == fingerprint(nights) else None


def _model_keys(recordings: RecordingsView, outcome: Outcome) -> dict[str, Keys]:
    """For each recording, the keys that only `predict` checks. Without them, it stages the night again."""
    entries = recordings.setup.cohort.entries
    inputs = {entry.recording: age_and_sex(entry.covariates) if outcome.credit else [] for entry in entries}
    checks = [
        receipt.stamps[QUALITY.name]
        for receipt in recordings.usable.values()
        if (check := receipt.analyses.get(QUALITY.name)) and not check.error
    ]
    expected = {
        Input.SIGNAL_QUALITY: fingerprint(checks),
        Input.COVARIATES: fingerprint([values for values in inputs.values() if values]),
    }
    if any(outcome.keys.get(name, key) != key for name, key in expected.items()):
        return {name: {} for name in inputs}
    model = outcome.keys.get(Input.MODEL, "")
    return {
        name: {Input.MODEL: model, Input.COVARIATES: fingerprint(values)} for name, values in inputs.items()
    }


def _predicted_stages(store: Store, state: StoredState, outcome: Outcome) -> Mapping[str, np.ndarray]:
    path = PREDICTED_STAGES.path(PREDICT)
    if path not in outcome.files or state.sizes.get(path) != outcome.files[path]:
        return {}
    in_memory = state.migrated_files.get(path)
    table = pq.read_table(pa.BufferReader(in_memory)) if in_memory else store.read_table(path)
    return hypnograms_by_recording(table, outcome.classes)


def _as_format_2_kept_it(measure_settings: object) -> object:
    if isinstance(measure_settings, dict) and measure_settings.get("analyses") is None:
        return measure_settings | {"analyses": FORMAT_2_ANALYSES}
    return measure_settings


def from_format_2(setup: Setup, state: StoredState) -> StoredState:
    """Each receipt is judged alone, and the summary of a prediction comes last. So it can be interrupted."""
    old_outcome = state.outcomes.get(PREDICT)
    old_outcome = None if old_outcome is None or old_outcome.staged else old_outcome
    older = [name for name, receipt in state.receipts.items() if receipt.format < RECEIPT_FORMAT]
    if setup.marker is None or setup.earlier is None or not (older or old_outcome):
        return state
    job = with_analysis_settings(load_job(None, {}, setup.marker.job), {})
    plugins = read_plugins(job, may_be_missing=True)
    remembered = replace(
        setup, job=job, plugins=plugins, cohort=setup.earlier, stager=None, steps=frozenset()
    )
    recordings = RecordingsView(remembered, state.receipts, state.sizes)
    outcome = _fresh_prediction(recordings, old_outcome) if recordings.analyses.by_model else None
    hypnograms = _predicted_stages(setup.store, state, outcome) if outcome else {}
    model_keys = _model_keys(recordings, outcome) if outcome else {}

    receipts = {name: state.receipts[name].whole() for name in older}
    for name in receipts.keys() & recordings.receipts.keys():
        night = _NightUpgrade(recordings.analyses, recordings.night(name))
        night.add_role_analyses()
        if outcome and hypnograms:
            night.add_prediction(outcome, hypnograms.get(name), model_keys[name])
        night.add_measures(_as_format_2_kept_it(setup.marker.job.get("measure")))
        receipts[name] = night.night.receipt
    receipts = {
        name: receipt.model_copy(update={"format": RECEIPT_FORMAT, "measured": None})
        for name, receipt in receipts.items()
    }
    outcomes = []
    if outcome and hypnograms:
        path = PREDICTED_STAGES.path(PREDICT)
        now = RecordingsView(remembered, state.migrated(receipts.values()).receipts, state.sizes)
        keys = outcome.keys | {Input.DATASET: now.predictions_key}
        changes = {"keys": keys, "files": {path: outcome.files[path]}, "staged": list(hypnograms)}
        outcomes.append(outcome.model_copy(update=changes))
    return state.migrated(receipts.values(), outcomes)
