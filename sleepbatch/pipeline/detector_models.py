"""The trained detectors that a job names. The store keeps a copy of each, for its workers and for later."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from sleepbatch.errors import Notice, UsageError
from sleepbatch.job.settings import Job
from sleepbatch.store import paths
from sleepbatch.store.model import ModelKind, SavedModel, copy_files, find_model, require_kind
from sleepbatch.store.staleness import fingerprint
from sleepbatch.store.store import Store


class DetectorModel(NamedTuple):
    found: SavedModel
    """Where the job says, or else in the store."""
    copy: SavedModel
    """In the store, once a command has locked it. Its card names nobody."""


def _folder(place: str) -> str:
    return f"{paths.DETECTORS}/{fingerprint(place)}"


def find_detector_models(job: Job, store: Store) -> dict[str, DetectorModel]:
    """By the job's entry."""
    models = {}
    for place in job.measure.model_folders:
        folder = store.root / _folder(place)
        if (found := find_model(store.root.reaching(place)) or find_model(folder)) is None:
            raise UsageError(
                f"measure.detectors: {place} holds no model. Name psgscoring, a function of your own as "
                "plugin:function, or the folder STORE/model of a job with experiment.detect."
            )
        require_kind(found, ModelKind.DETECTOR)
        nameless = {"subjects": [""] * len(found.card.subjects), "identities": [], "files": {}}
        models[place] = DetectorModel(found, SavedModel(folder, found.card.model_copy(update=nameless)))
    return models


def record_detector_models(
    models: Mapping[str, DetectorModel], store: Store, present: Collection[str]
) -> None:
    """The card comes last, so a copy is whole or is not found."""
    for place, (found, copy) in models.items():
        card, earlier = f"{_folder(place)}/model.json", find_model(copy.folder)
        if earlier is None or earlier.card.identity != copy.card.identity:
            files = copy_files(found.folder, found.card, store, _folder(place))
            store.write(card, copy.card.model_dump_json(indent=1).encode())
            store.remove({path for path in present if path.startswith(f"{_folder(place)}/")} - {card, *files})


def detector_warnings(models: Mapping[str, DetectorModel]) -> list[Notice]:
    return [
        Notice(
            "model_outdated",
            f"The detector is older than its store, where {found.card.outdated}. It is used as it is.",
        )
        for found, _ in models.values()
        if found.card.outdated
    ]
