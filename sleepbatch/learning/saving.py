"""Convert a fitted model to and from JSON data and bytes. There is no pickle, so loading runs no code."""

import io
import json
import re
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import lightgbm
import numpy as np

from sleepbatch.learning.classifier import Classifier, Scaling
from sleepbatch.learning.estimators import (
    GradientBoosting,
    KMeansClassifier,
    KNearestNeighbours,
    NeuralNetwork,
)
from sleepbatch.learning.event_model import Cut, EventModel, SensorRule
from sleepbatch.learning.hybrid import Hybrid
from sleepbatch.learning.models import Estimator
from sleepbatch.learning.stager import BlockModels, Member, NightClassifier, Stager, TrainingProfile
from sleepbatch.learning.step_layout import StepLayout
from sleepbatch.migrations.first_models import Format1Neighbours, Format1Stager

_Json = dict[str, Any]
# Our built-in models hold these types, which skops does not trust by default.
_TRUSTED = {
    "sklearn.tree._tree.Tree",
    "sleepbatch.learning.linear.RidgeLogistic",
    "sleepbatch.learning.linear.RidgeRegression",
}
_SKOPS_NAME = re.compile(r'(?<="__id__": )\d+|(?<="file": ")[\w-]+')


class DumpedModel(NamedTuple):
    description: _Json
    """JSON can hold it."""
    files: dict[str, bytes]
    notes: list[str]


def _npz_bytes(arrays: Mapping[str, np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _dump_estimator(
    estimator: Estimator | None, name: str, files: dict[str, bytes], arrays: dict[str, np.ndarray]
) -> _Json:
    """Add the estimator's data to `files` or `arrays`, and return its description."""
    if estimator is None:
        return {"kind": "constant"}
    if isinstance(estimator, GradientBoosting):
        files[f"{name}.txt"] = estimator.booster_.model_to_string().encode()
        return {"kind": "lightgbm"}
    if isinstance(estimator, NeuralNetwork):
        for index, (weights, bias) in enumerate(estimator.layers_):
            arrays |= {f"weights{index}": weights, f"bias{index}": bias}
        return {"kind": "mlp", "layers": len(estimator.layers_), "activation": estimator.activation_}
    if isinstance(estimator, KNearestNeighbours):
        arrays |= {"x": estimator.x_, "y": estimator.y_}
        return {"kind": "knn_by_row", "params": estimator.get_params()}
    if isinstance(estimator, KMeansClassifier):
        arrays |= {"centres": estimator.centres_, "shares": estimator.shares_}
        return {"kind": "kmeans"}
    import skops.io

    files[f"{name}.skops"] = _repeatable(skops.io.dumps(estimator))
    return {"kind": "skops"}


def _repeatable(archive: bytes) -> bytes:
    """skops names objects by their address in memory. With numbers instead, equal models are equal files."""
    numbers: dict[str, str] = {}
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as old, zipfile.ZipFile(result, "w") as new:
        schema = _SKOPS_NAME.sub(
            lambda name: numbers.setdefault(name[0], str(len(numbers) + 1)), old.read("schema.json").decode()
        )
        for name in old.namelist():
            stem, dot, suffix = name.partition(".")
            content = schema.encode() if name == "schema.json" else old.read(name)
            new.writestr(zipfile.ZipInfo(numbers.get(stem, stem) + dot + suffix), content)
    return result.getvalue()


def _load_skops(content: bytes, trusts: Callable[[str], bool]) -> Estimator:
    import skops.io

    unknown_types = skops.io.get_untrusted_types(data=content)
    refused = [name for name in unknown_types if name not in _TRUSTED and not trusts(name)]
    if refused:
        raise TypeError(f"it holds {', '.join(refused)}, which is not trusted")
    return skops.io.loads(content, trusted=unknown_types)


def _load_estimator(
    spec: _Json,
    name: str,
    files: Mapping[str, bytes],
    arrays: Mapping[str, np.ndarray],
    trusts: Callable[[str], bool],
) -> Estimator | None:
    if spec["kind"] == "lightgbm":
        boosting = GradientBoosting()
        boosting.booster_ = lightgbm.Booster(model_str=files[f"{name}.txt"].decode())
        return boosting
    if spec["kind"] == "mlp":
        network = NeuralNetwork()
        network.activation_ = spec["activation"]
        network.layers_ = [
            (arrays[f"weights{index}"], arrays[f"bias{index}"]) for index in range(spec["layers"])
        ]
        return network
    if spec["kind"] in ("knn", "knn_by_row"):
        kind = Format1Neighbours if spec["kind"] == "knn" else KNearestNeighbours
        return kind(**spec["params"]).fit(arrays["x"], arrays["y"])
    if spec["kind"] == "kmeans":
        kmeans = KMeansClassifier()
        kmeans.centres_, kmeans.shares_ = arrays["centres"], arrays["shares"]
        return kmeans
    if spec["kind"] == "skops":
        return _load_skops(files[f"{name}.skops"], trusts)
    return None


def dump_member(member: Member, name: str, files: dict[str, bytes]) -> _Json:
    """Add the member's data to `files`, and return its description."""
    if isinstance(member, Hybrid):
        layers = [
            dump_member(layer, f"{name}-layer{index}", files) for index, layer in enumerate(member.fitted_)
        ]
        return {"layers": layers}
    arrays = {"classes": member.classes_}
    for key, value in (
        ("columns", member.columns_),
        ("scaling", member.scaling_),
        ("windows", member.windows),
    ):
        if value is not None:
            arrays[key] = np.array(value)
    estimator = _dump_estimator(member.estimator_, name, files, arrays)
    files[f"{name}.npz"] = _npz_bytes(arrays)
    model = member.model if isinstance(member.model, str) else "plugin"
    return {"name": name, "model": model, "core": estimator}


def load_classifier(
    spec: _Json, classes: int, files: Mapping[str, bytes], trusts: Callable[[str], bool]
) -> Classifier:
    arrays = dict(np.load(io.BytesIO(files[f"{spec['name']}.npz"]), allow_pickle=False))
    classifier = Classifier(spec["model"], classes=classes, windows=arrays.get("windows"))
    classifier.classes_ = arrays["classes"]
    classifier.columns_ = arrays.get("columns")
    classifier.scaling_ = Scaling(*arrays["scaling"]) if "scaling" in arrays else None
    classifier.estimator_ = _load_estimator(spec["core"], spec["name"], files, arrays, trusts)
    return classifier


def _load_member(
    spec: _Json, classes: int, files: Mapping[str, bytes], trusts: Callable[[str], bool]
) -> Member:
    if "layers" not in spec:
        return load_classifier(spec, classes, files, trusts)
    hybrid = Hybrid({})
    hybrid.fitted_ = [load_classifier(layer, classes, files, trusts) for layer in spec["layers"]]
    return hybrid


def dump_stager(stager: Stager) -> DumpedModel:
    files: dict[str, bytes] = {}
    blocks = [
        {
            part: [
                dump_member(member, f"{part}{number}-{index}", files) for index, member in enumerate(members)
            ]
            for part, members in block._asdict().items()
        }
        for number, block in enumerate(stager.blocks)
    ]
    profile = stager.profile
    spec = {
        "context": stager.context,
        "uses_crops": stager.uses_crops,
        "weights": stager.weights.tolist(),
        "hours": list(profile.hours),
        "whole_night_epochs": profile.whole_night_epochs,
        "usual_channels": [list(columns) for columns in profile.usual_channels],
        "blocks": blocks,
    }
    return DumpedModel(spec, files, stager.notes)


def load_stager(spec: _Json, files: Mapping[str, bytes], trusts: Callable[[str], bool]) -> NightClassifier:
    """Rebuild a stager from the result of `dump_stager`, or from a model of format 1.

    `trusts` gets the name of each type that skops does not know, and says whether it may be loaded.
    """
    weights = np.array(spec["weights"], "f4")

    def load(members: list[_Json]) -> list[Member]:
        return [_load_member(member, len(weights), files, trusts) for member in members]

    if "blocks" not in spec:
        first = [member for fold in spec["first"] for member in load(fold)]
        return Format1Stager(spec["context"], weights, first, load(spec["final"]))
    blocks = [
        BlockModels(**{part: load(members) for part, members in block.items()}) for block in spec["blocks"]
    ]
    profile = TrainingProfile(tuple(spec["hours"]), spec["whole_night_epochs"], spec["usual_channels"])
    return Stager(blocks, weights, spec["context"], spec["uses_crops"], profile)


def dump_event_model(model: EventModel) -> DumpedModel:
    files: dict[str, bytes] = {}
    spec = {
        "layout": asdict(model.layout),
        "finders": [dump_member(own, f"final-{index}", files) for index, own in enumerate(model.finders)],
        "wakers": [dump_member(own, f"final-wake{index}", files) for index, own in enumerate(model.wakers)],
        "typers": [dump_member(own, f"final-type{index}", files) for index, own in enumerate(model.typers)],
        "untested": model.untested._asdict(),
        "rules": {"+".join(sensors): rule._asdict() for sensors, rule in model.rules.items()},
    }
    return DumpedModel(json.loads(json.dumps(spec)), files, model.notes)


def load_event_model(spec: _Json, files: Mapping[str, bytes], trusts: Callable[[str], bool]) -> EventModel:
    def rule(fields: _Json) -> SensorRule:
        plain = SensorRule(**fields)
        return plain._replace(in_sleep=Cut(*plain.in_sleep), without_stages=Cut(*plain.without_stages))

    untested = rule(spec["untested"])
    return EventModel(
        StepLayout(**spec["layout"]),
        [_load_member(own, 2, files, trusts) for own in spec["finders"]],
        [_load_member(own, 2, files, trusts) for own in spec["wakers"]],
        [_load_member(own, len(untested.names), files, trusts) for own in spec["typers"]],
        untested,
        {tuple(sensors.split("+")): rule(fields) for sensors, fields in spec["rules"].items()},
    )
