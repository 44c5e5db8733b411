"""The paths of a store's files, relative to its root. `TableSchema.path` gives those of tables."""

import hashlib
import re

from sleepbatch.text import file_name

MARKER = "sleepbatch.json"
PART = "part-0.parquet"
STATE = "_state"
SCRATCH = "_tmp"
RECORDING_RECEIPTS = f"{STATE}/recordings"
EXPERIMENT_RECEIPTS = f"{STATE}/experiments"
PEOPLE_RECEIPTS = f"{STATE}/people"
CACHE = f"{STATE}/cache"
COHORT = f"{STATE}/cohort.json"
RANKING = f"{STATE}/ranking.json"
REPORT_RECEIPT = f"{STATE}/report.json"
LOCK = f"{STATE}/lock.json"
LOCK_CLAIMS = f"{STATE}/lock-claims"
HYPNOGRAM_LEDGER = f"{STATE}/hypnograms.json"
JOURNALS = f"{STATE}/journals"
EVENT_JOURNALS = f"{STATE}/event-journals"
HYPNOGRAMS = "hypnograms"
CORRECTED_EVENTS = "corrected-events"
ANNOTATIONS = "annotations"
CORRECTED_NIGHTS = "corrected-nights.csv"
CHECKED_NIGHTS = "checked-nights.csv"
PLUGINS = "recorded-plugins"
DETECTORS = "recorded-detectors"
MODEL_CARD = "model/model.json"
REPORT = "report"
REPORT_PAGE = f"{REPORT}/index.html"
OUTCOME_PREDICTIONS = f"{REPORT}/outcome_predictions.csv"
NIGHT_PICTURE = re.compile(
    rf"{REPORT}/nights/[^/]+-(spectrogram|probabilities|measures)-(?P<checksum>[0-9a-f]{{8}})\.png"
)


def short_checksum(content: bytes) -> str:
    """As in the name of a night's picture."""
    return hashlib.sha256(content).hexdigest()[:8]


def recording_receipt(recording: str) -> str:
    return f"{RECORDING_RECEIPTS}/{file_name(recording)}.json"


def experiment_receipt(experiment: str) -> str:
    return f"{EXPERIMENT_RECEIPTS}/{file_name(experiment)}.json"


def people_receipt(experiment: str) -> str:
    return f"{PEOPLE_RECEIPTS}/{file_name(experiment)}.json"


def hypnogram(recording: str, suffix: str) -> str:
    return f"{HYPNOGRAMS}/{file_name(recording)}.{suffix}"


def journal(recording: str) -> str:
    return f"{JOURNALS}/{file_name(recording)}.json"


def corrected_events(recording: str, suffix: str = "csv") -> str:
    return f"{CORRECTED_EVENTS}/{file_name(recording)}.{suffix}"


def event_journal(recording: str) -> str:
    return f"{EVENT_JOURNALS}/{file_name(recording)}.json"


def plugin(name: str) -> str:
    return f"{PLUGINS}/{name}.py"


def annotations(recording: str) -> str:
    return f"{ANNOTATIONS}/{file_name(recording)}.edf"
