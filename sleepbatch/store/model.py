"""The model folder: model.json, and the files whose checksums it lists."""

import hashlib
import json
import re
from collections.abc import Callable, Collection, Mapping
from enum import StrEnum
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import BeforeValidator, Field, JsonValue, ValidationError, field_serializer

from sleepbatch.errors import Notice, SleepbatchError, UsageError, abbreviate
from sleepbatch.files import Location
from sleepbatch.job.plugins import MODULE_PREFIX, Plugins, code_behind, resolve
from sleepbatch.job.settings import Job
from sleepbatch.migrations.names import with_key_names
from sleepbatch.store.paths import MODEL_CARD
from sleepbatch.store.staleness import Keys, Record, Work, fingerprint
from sleepbatch.store.store import Store

MODEL_FORMAT = 2
FROM_MODEL = ("name", "seed", "channels", "features", "experiment")
"""The parts of a job that a model brings with it."""
OF_THE_SOURCE = ("unit", "reversed_eeg", "filters", "export")
"""The settings of [measure] that do not go with the model of an outcome to another cohort."""


class ModelKind(StrEnum):
    STAGER = "stager"
    DETECTOR = "detector"
    OUTCOME = "model of an outcome"


class OutcomeCard(Record):
    heading: str
    """The column of the subject table."""
    method: str
    covariates: list[str]
    """The model's columns that come from the subject table."""
    guess: list[float]
    """The share of each class in training, or the mean of a quantity."""
    spread: float | None
    """The standard deviation of a quantity."""
    origins: dict[str, list[str]]
    """Who staged the training's nights, who found their events, and which channels were measured."""


class ModelCard(Work):
    """The file model.json: all that is needed to apply the model, and to judge its predictions."""

    keys: Annotated[Keys, BeforeValidator(with_key_names)]
    format: int = MODEL_FORMAT
    kind: ModelKind = ModelKind.STAGER
    experiment: str
    job: dict[str, JsonValue]
    """The job, with only the features and channels that training really used."""
    imported_features: bool
    columns: list[str]
    classes: dict[str, list[str]]
    scores: dict[str, str | float]
    synthetic: bool
    versions: dict[str, str]
    kernels: int
    subjects: list[str]
    identities: list[str]
    usual_range: list[tuple[float, float]]
    """The 1st and 99th percentile of each column in training."""
    usually_present: list[bool] = Field(default_factory=list)
    """Whether nearly every training row had each column."""
    optional_columns: list[str] = Field(default_factory=list)
    """The columns of the channels that the model can do without."""
    outdated: str | None = None
    """Why the model no longer fits the job or the recordings of its store."""
    stager: dict[str, JsonValue]
    """The description of the fitted learner, of whichever kind."""
    outcome: OutcomeCard | None = None
    checksums: dict[str, str] = Field(default_factory=dict)

    @field_serializer("warnings")
    def _warnings_as_text(self, warnings: list[Notice]) -> list[str]:
        """Model format 2 has plain texts."""
        return [warning.text for warning in warnings]

    @property
    def trained_job(self) -> Job:
        return Job.model_validate({key: self.job[key] for key in FROM_MODEL if key in self.job})

    @property
    def identity(self) -> str:
        """A fingerprint of the fitted model."""
        return fingerprint(self.checksums, self.stager)


class SavedModel(NamedTuple):
    folder: Location
    card: ModelCard


Fitted = TypeVar("Fitted")
_loaded: dict[ModelKind, tuple[str, Any]] = {}
"""The last model of each kind that this process has loaded. A worker gives it many nights."""
_LEARNER_FILE = re.compile(r"model/(first|final|general)[^/]*")


def _stored_name(name: str, checksum: str) -> str:
    """The checksum is in the name, so a new model never overwrites a file of the one in use."""
    stem, _, suffix = name.rpartition(".")
    return f"{stem}-{checksum[:8]}.{suffix}"


def write_card(store: Store, card: ModelCard) -> None:
    store.write(MODEL_CARD, card.model_dump_json(indent=1).encode())


def save_model(store: Store, card: ModelCard, files: Mapping[str, bytes]) -> None:
    card.checksums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    for name, content in files.items():
        card.files |= store.write(f"model/{_stored_name(name, card.checksums[name])}", content)
    write_card(store, card)


def files_of_earlier_models(present: Collection[str], card: ModelCard | None) -> list[str]:
    """While a card is there that cannot be read, nobody can tell which files it needs."""
    if card is None and MODEL_CARD in present:
        return []
    learners = [path for path in present if _LEARNER_FILE.fullmatch(path)]
    return [path for path in learners if card is None or path not in card.files]


def _gaps(card: ModelCard) -> list[str]:
    """Name what a card lacks, beyond what its fields' types can show."""
    is_stager, is_outcome = card.kind is ModelKind.STAGER, card.kind is ModelKind.OUTCOME
    parts = ("experiment", "measure", "report") if is_outcome else FROM_MODEL
    gaps = [f"job.{key}" for key in parts if card.job.get(key) is None]
    fields = [
        "columns",
        "stager",
        *(["classes"] if is_stager else ["outcome", "usually_present"] if is_outcome else []),
    ]
    gaps += [name for name in fields if not getattr(card, name)]
    if len(card.usual_range) != len(card.columns):
        gaps.append("usual_range")
    if len(card.usually_present) not in (0, len(card.columns)):
        gaps.append("usually_present")
    if not gaps:
        job = Job.model_validate({key: card.job[key] for key in parts})
        gaps += ["classes"] if is_stager and list(job.experiment.grouping) != list(card.classes) else []
    return gaps


def find_model(place: Location) -> SavedModel | None:
    """The model of any kind in this folder or store, if there is one."""
    folder = next((own for own in (place / "model", place) if (own / "model.json").info()), None)
    return SavedModel(folder, _read_card(folder)) if folder else None


def require_kind(saved: SavedModel, kind: ModelKind) -> ModelCard:
    folder, card = saved
    if card.kind is not kind:
        raise UsageError(f"{folder} holds a {card.kind}, but a {kind} is needed here. Give another model.")
    return card


def read_card(folder: Location) -> ModelCard:
    """That of a stager."""
    return require_kind(SavedModel(folder, _read_card(folder)), ModelKind.STAGER)


def _read_card(folder: Location) -> ModelCard:
    try:
        content = (folder / "model.json").read()
        if (version := json.loads(content)["format"]) > MODEL_FORMAT:
            raise SleepbatchError(
                f"{folder} has model format {version}, and this sleepbatch reads up to "
                f"{MODEL_FORMAT}. Upgrade sleepbatch."
            )
        card = ModelCard.model_validate_json(content)
        if not (gaps := _gaps(card)):
            return card
    except FileNotFoundError:
        raise UsageError(
            f"{folder} holds no model.json. Give the model folder of a trained store: STORE/model."
        ) from None
    except ValidationError as error:
        gaps = [".".join(map(str, problem["loc"])) or "job" for problem in error.errors()]
    except (ValueError, KeyError, TypeError):
        gaps = []
    cause = f": {abbreviate(gaps, 3)} is missing or wrong" if gaps else ""
    raise SleepbatchError(f"{folder / 'model.json'} is damaged{cause}. Copy it again, or train again.")


def copy_files(folder: Location, card: ModelCard, store: Store, target: str) -> list[str]:
    """Copy the model's files, without its card, to a folder of a store. Return their paths there."""
    files = {
        f"{target}/{_stored_name(name, card.checksums[name])}": content
        for name, content in read_files(folder, card).items()
    }
    store.root.map(lambda path: store.write(path, files[path]), files)
    return list(files)


def read_files(folder: Location, card: ModelCard) -> dict[str, bytes]:
    """Read and verify the model's files. LightGBM can crash on a damaged file or on Windows line ends."""
    files = {}
    for name, checksum in card.checksums.items():
        file = folder / _stored_name(name, checksum)
        content = file.read() if file.info() else b""
        files[name] = content.replace(b"\r\n", b"\n") if name.endswith(".txt") else content
        if hashlib.sha256(files[name]).hexdigest() != checksum:
            raise SleepbatchError(
                f"{file} is missing or does not match its checksum. Copy the model again, or train again."
            )
    return files


def loaded_model(
    saved: SavedModel,
    plugins: Plugins,
    load: Callable[[dict[str, Any], Mapping[str, bytes], Callable[[str], bool]], Fitted],
) -> Fitted:
    """`load` gets the description, the files, and a test of whether a type may be built."""
    folder, card = saved
    settings = card.trained_job.experiment
    from_plugins = [name for name in (settings.model, settings.companion) if ":" in name]
    for name in from_plugins:
        resolve(plugins, name)
    key = fingerprint(card.identity, code_behind(plugins, from_plugins))
    if (known := _loaded.get(card.kind)) and known[0] == key:
        return known[1]
    # A plugin that the user has named may build any estimator of its own or of scikit-learn's.
    trusted = (MODULE_PREFIX, "sklearn.") if from_plugins else ()
    files = read_files(folder, card)
    try:
        model = load(card.stager, files, lambda kind: kind.startswith(trusted))
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        cause = f"model.json lacks {error}" if isinstance(error, KeyError) else error
        raise SleepbatchError(
            f"The model in {folder} cannot be loaded: {cause}. Copy it again, or train it again."
        ) from None
    _loaded[card.kind] = key, model
    return model
