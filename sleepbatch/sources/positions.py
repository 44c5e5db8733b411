"""Where electrodes lie, as directions from the middle of the head: to the right, to the front and upwards."""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.util import find_spec

import numpy as np

_FEWEST_FOR_A_SPHERE = 5
_LARGEST_MISFIT = 0.15
_TEN_FIVE = ("colin27_1005", "standard_1005")
"""MNE has renamed this layout."""


def directions(positions: Mapping[str, Sequence[float]]) -> dict[str, np.ndarray]:
    """From the centre of the sphere that fits best. It is empty if the positions make no head."""
    if len(positions) < _FEWEST_FOR_A_SPHERE:
        return {}
    points = np.array(list(positions.values()), float)
    points = (points - points.mean(axis=0)) / (points.std(axis=0).max() or 1)
    design = np.c_[2 * points, np.ones(len(points))]
    solution, _, rank, _ = np.linalg.lstsq(design, np.square(points).sum(axis=1), rcond=1e-3)
    radii = np.linalg.norm(points - solution[:3], axis=1, keepdims=True)
    if rank < design.shape[1] or radii.std() > _LARGEST_MISFIT * radii.mean():
        return {}
    return dict(zip(positions, (points - solution[:3]) / radii, strict=True))


def has_standard_layouts() -> bool:
    return find_spec("mne") is not None


@cache
def standard_directions(layout: str) -> dict[str, np.ndarray]:
    """By each electrode's name in lower case. An empty `layout` is the 10-5 system."""
    if not has_standard_layouts():
        return {}
    import mne

    name = layout or next(name for name in _TEN_FIVE if name in mne.channels.get_builtin_montages())
    montage = mne.channels.make_standard_montage(name)
    # This puts the ears and the nose on the axes.
    info = mne.create_info(montage.ch_names, 1, "eeg").set_montage(montage, verbose="error")
    found = directions({channel["ch_name"].lower(): channel["loc"][:3] for channel in info["chs"]})
    # EGI's reference at the vertex may bear the number after the last.
    return found | ({f"e{len(found)}": found["cz"]} if layout and "cz" in found else {})


def flattened(direction: np.ndarray) -> np.ndarray:
    """As seen from above, with the nose up. The distance from the middle is 1 at the level of the centre."""
    x, y, z = direction.T
    radius, angle = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)
