"""A fitted stager as plain data and bytes. Loading never runs code from them: there is no pickle."""

import io
from collections.abc import Callable, Mapping
from typing import Any

import lightgbm
import numpy as np

from sleepbatch.learning.classifier import Classifier
from sleepbatch.learning.cores import Boosted, ClusterVote, Neighbours, Network
from sleepbatch.learning.hybrid import Hybrid
from sleepbatch.learning.stager import Recipe, Stager

# What skops does not trust unasked, yet our own models hold.
_TRUSTED = {"sklearn.tree._tree.Tree"}


def _arrays(**arrays: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _dump_core(
    core: Any, name: str, files: dict[str, bytes], arrays: dict[str, np.ndarray]
) -> dict[str, Any]:
    if core is None:
        return {"kind": "constant"}
    if isinstance(core, Boosted):
        files[f"{name}.txt"] = core.booster_.model_to_string().encode()
        return {"kind": "lightgbm"}
    if isinstance(core, Network):
        for index, (weights, bias) in enumerate(core.layers_):
            arrays |= {f"weights{index}": weights, f"bias{index}": bias}
        return {"kind": "mlp", "layers": len(core.layers_), "activation": core.activation_}
    if isinstance(core, Neighbours):
        arrays |= {"x": core.x_, "y": core.y_}
        return {"kind": "knn", "params": core.get_params()}
    if isinstance(core, ClusterVote):
        arrays |= {"centres": core.centres_, "shares": core.shares_}
        return {"kind": "kmeans"}
    import skops.io

    files[f"{name}.skops"] = skops.io.dumps(core)
    return {"kind": "skops"}


def _load_core(
    spec: dict[str, Any], name: str, files: Mapping[str, bytes], arrays: Any, trusts: Callable[[str], bool]
) -> Any:
    core: Any = None
    if spec["kind"] == "lightgbm":
        core = Boosted()
        core.booster_ = lightgbm.Booster(model_str=files[f"{name}.txt"].decode())
    elif spec["kind"] == "mlp":
        core = Network()
        core.activation_ = spec["activation"]
        core.layers_ = [
            (arrays[f"weights{index}"], arrays[f"bias{index}"]) for index in range(spec["layers"])
        ]
    elif spec["kind"] == "knn":
        core = Neighbours(**spec["params"]).fit(arrays["x"], arrays["y"])
    elif spec["kind"] == "kmeans":
        core = ClusterVote()
        core.centres_, core.shares_ = arrays["centres"], arrays["shares"]
    elif spec["kind"] == "skops":
        import skops.io

        content = files[f"{name}.skops"]
        unknown = skops.io.get_untrusted_types(data=content)
        if refused := [kind for kind in unknown if kind not in _TRUSTED and not trusts(kind)]:
            raise TypeError(f"it holds {', '.join(refused)}, which is not trusted")
        core = skops.io.loads(content, trusted=unknown)
    return core


def _dump(member: Classifier | Hybrid, name: str, files: dict[str, bytes]) -> dict[str, Any]:
    if isinstance(member, Hybrid):
        return {
            "layers": [
                _dump(layer, f"{name}-layer{index}", files) for index, layer in enumerate(member.fitted_)
            ]
        }
    optional = {"columns": member.columns_, "scaling": member.scaling_, "windows": member.windows}
    arrays = {"classes": member.classes_} | {
        key: np.array(value) for key, value in optional.items() if value is not None
    }
    core = _dump_core(member.core_, name, files, arrays)
    files[f"{name}.npz"] = _arrays(**arrays)
    return {"name": name, "model": member.model if isinstance(member.model, str) else "plugin", "core": core}


def _load(
    spec: dict[str, Any], classes: int, files: Mapping[str, bytes], trusts: Callable[[str], bool]
) -> Any:
    if "layers" in spec:
        hybrid = Hybrid({})
        hybrid.fitted_ = [_load(layer, classes, files, trusts) for layer in spec["layers"]]
        return hybrid
    arrays = dict(np.load(io.BytesIO(files[f"{spec['name']}.npz"]), allow_pickle=False))
    member = Classifier(spec["model"], classes=classes, windows=arrays.get("windows"))
    member.classes_, member.columns_, member.scaling_ = (
        arrays["classes"],
        arrays.get("columns"),
        arrays.get("scaling"),
    )
    member.core_ = _load_core(spec["core"], spec["name"], files, arrays, trusts)
    return member


def dump_stager(stager: Stager) -> tuple[dict[str, Any], dict[str, bytes]]:
    """A description that JSON can hold, and files by name."""
    files: dict[str, bytes] = {}
    folds = enumerate(stager.first)
    return {
        "context": stager.recipe.context,
        "weights": stager.weights.tolist(),
        "first": [
            [_dump(member, f"first{f}-{i}", files) for i, member in enumerate(fold)] for f, fold in folds
        ],
        "final": [_dump(member, f"final-{index}", files) for index, member in enumerate(stager.final)],
    }, files


def load_stager(spec: dict[str, Any], files: Mapping[str, bytes], trusts: Callable[[str], bool]) -> Stager:
    """`trusts` says whether a type that skops does not know may be built."""
    classes = len(spec["weights"])
    stager = Stager(Recipe((), classes, context=spec["context"]))
    stager.weights = np.array(spec["weights"], "f4")
    stager.first = [[_load(member, classes, files, trusts) for member in fold] for fold in spec["first"]]
    stager.final = [_load(member, classes, files, trusts) for member in spec["final"]]
    return stager
