"""Older forms inside a receipt or a model's card. A model is often copied out of its store with them."""

import re
from collections.abc import Mapping
from typing import Any

from sleepbatch.errors import Notice, gist

_KEY_NAMES = {
    "the source files": "source_files",
    "the reading settings": "reading_settings",
    "the readers": "readers",
    "the recording": "recording",
    "the channels": "channels",
    "the feature settings": "feature_settings",
    "the kernels": "kernels",
    "the features or recordings": "dataset",
    "the experiment's settings": "experiment",
    "the learner's code": "learner",
    "the job's classes or primary experiment": "other_experiments",
    "the settings": "settings",
    "the model": "model",
    "the recordings": "cohort",
    "the results": "results",
    "the job": "job",
    "sleepbatch": "version",
}
FORMAT_2_ANALYSES = ["spindles", "slow_waves", "spectra", "oximetry"]
_DEFAULT_ANALYSES = (
    FORMAT_2_ANALYSES,
    [*FORMAT_2_ANALYSES, "breathing", "position", "arousals", "limbs", "heart"],
)


def with_key_names(keys: object) -> object:
    """Format 1 had sentences as the names of its keys."""
    if not isinstance(keys, Mapping):
        return keys
    return {_KEY_NAMES.get(name, name): value for name, value in keys.items()}


def as_notice(stored: object) -> object:
    """Formats 1 and 2 kept only a warning's text, as a model's card does. Its first words are its kind."""
    if not isinstance(stored, str):
        return stored
    text = stored.removeprefix("Warning: ")
    return Notice("_".join(re.findall(r"[a-z]+", gist(text).lower())[:6]), text)


def upgrade_job(job: dict[str, Any], store_format: int) -> None:
    """Change the job that a store remembers, so that it means today what it meant then."""
    # Formats 2 to 4 wrote the default into the job if the user had named no analyses.
    if store_format < 5 and job.get("measure", {}).get("analyses") in _DEFAULT_ANALYSES:
        job["measure"]["analyses"] = None


def with_lists_of_files(saved: dict[str, Any]) -> dict[str, Any]:
    """Up to format 5, a saved cohort had one file for each further scorer."""
    for entry in saved["cohort"].get("entries", ()) if isinstance(saved.get("cohort"), dict) else ():
        scorers = entry.get("other_scorers", {})
        entry["other_scorers"] = {
            name: [own] if isinstance(own, str) else own for name, own in scorers.items()
        }
    return saved
