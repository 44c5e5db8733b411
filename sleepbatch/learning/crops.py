"""Cut a night into crops, and treat each as if it were a whole recording.

A stager that only saw whole nights would learn their shape, and fail on a nap. So it is also trained on
crops of every length, some of which lack the EOG or the EMG.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The ranges, in epochs, from which each night draws one crop length each.
_CROP_LENGTHS = ((5, 40), (40, 160), (160, 1000))
_ROWS_PER_LENGTH = 360
_SMALL_COHORT, _LARGE_COHORT, _MOST_ROUNDS = 40, 150, 3
# How far a crop of the night reaches beyond its labelled rows. A fixed margin would give away sleep onset.
_NIGHT_MARGINS = (-60, 120)
_SHARE_LACKING_CHANNELS, _CHANCE_OF_EACH_CHANNEL = 0.25, 0.7
_PERCENTILES = np.array([0.05, 0.5, 0.95])


class Crops(NamedTuple):
    """Crops of one length from one night, so that they can be processed together."""

    rows: np.ndarray
    """The night's row at each position, as crops × length."""
    scaled: np.ndarray
    """The features scaled within each crop, as crops × length × columns. NaN marks a missing value."""
    is_whole_night: bool


def _scaled_within(x: np.ndarray) -> np.ndarray:
    """Scale each crop by its median and its 5th to 95th percentile, and compress the tails.

    Float16 is precise enough for these values, and halves the memory that training holds.
    """
    # np.nanpercentile loops over the columns in Python. Sorting puts NaN last.
    ordered = np.ascontiguousarray(x.transpose(0, 2, 1))
    ordered = np.sort(ordered, axis=2)
    last = np.maximum((~np.isnan(ordered)).sum(axis=2, keepdims=True) - 1, 0)
    percentiles = np.take_along_axis(ordered, np.rint(last * _PERCENTILES).astype(int), axis=2)
    low, median, high = percentiles.transpose(2, 0, 1)[:, :, None]
    return np.arcsinh((x - median) * (3 / np.where(high > low, high - low, 1))).astype("f2")


def _cut(x: np.ndarray, starts: np.ndarray, length: int, lacking: np.ndarray | None = None) -> Crops:
    """`lacking` marks the columns to leave out, as crops × columns."""
    rows = (starts[:, None] + np.arange(length)).astype("i4")
    values = x[rows]
    values[np.isinf(values)] = np.nan
    if lacking is not None:
        np.copyto(values, np.nan, where=lacking[:, None])
    return Crops(rows, _scaled_within(values), is_whole_night=lacking is None)


def whole_recording(x: np.ndarray) -> Crops:
    return _cut(x, np.zeros(1, int), len(x))


def _night_alone(
    x: np.ndarray, labelled: np.ndarray, random: np.random.Generator, lacking: np.ndarray | None = None
) -> Crops:
    """Cut off most of the time before and after the labelled rows, but keep at least half of those."""
    before, after = np.maximum(random.integers(*_NIGHT_MARGINS, 2), -(len(labelled) // 4))
    start, stop = max(labelled[0] - before, 0), min(labelled[-1] + 1 + after, len(x))
    return _cut(x, np.array([start]), stop - start, lacking)


def _lacking(
    lacks_some: np.ndarray, channels: Sequence[Sequence[int]], column_count: int, random: np.random.Generator
) -> np.ndarray:
    """Choose the channels that each crop lacks, and mark their columns."""
    lacking = np.zeros((len(lacks_some), column_count), bool)
    chance = _CHANCE_OF_EACH_CHANNEL if len(channels) > 1 else 1
    for columns in channels:
        lacks_this = lacks_some & (random.random(len(lacks_some)) < chance)
        lacking[:, list(columns)] = lacks_this[:, None]
    return lacking


def training_crops(
    x: np.ndarray,
    labelled: np.ndarray,
    optional_channels: Sequence[Sequence[int]],
    seed: Sequence[int],
    cohort_nights: int,
) -> list[Crops]:
    """Return crops of the whole night, crops of three shorter lengths, and a night without some channels.

    `labelled` holds the indices of the labelled rows, and `optional_channels` the columns of each channel
    that a new recording may lack. A crop lies around a random labelled row, whatever its stage.

    In a small cohort, each night gives more short crops, or a new short recording would be unlike them all.
    In a large one, each night gives only some of the long crops, which are the slowest to process.
    """
    random = np.random.default_rng(seed)
    gives_all, is_whole = cohort_nights < _LARGE_COHORT, seed[-1] % 2 == 0
    result = [whole_recording(x)] if gives_all or is_whole else []
    if gives_all or not is_whole:
        result.append(_night_alone(x, labelled, random))
    rounds = min(_SMALL_COHORT // cohort_nights + 1, _MOST_ROUNDS)
    for bounds in _CROP_LENGTHS * rounds:
        length = min(int(np.exp(random.uniform(*np.log(bounds)))), len(x))
        count = max(min(_ROWS_PER_LENGTH, len(labelled)) // length, 1)
        starts = np.clip(
            random.choice(labelled, count) - random.integers(0, length, count), 0, len(x) - length
        )
        lacks_some = random.random(count) < _SHARE_LACKING_CHANNELS
        result.append(_cut(x, starts, length, _lacking(lacks_some, optional_channels, x.shape[1], random)))
    if optional_channels and (gives_all or is_whole):
        lacking = _lacking(np.array([True]), optional_channels, x.shape[1], random)
        result.append(_night_alone(x, labelled, random, lacking))
    return result
