"""The values of one group's nights at each electrode and at each frequency."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.reporting.digests import SPECTRUM_HZ, rows_by
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.sleep.stages import GROUPINGS
from sleepbatch.sleep.statistics import Measure
from sleepbatch.sources.positions import flattened, standard_directions

_MILD_HIGH_PASS_REACHES_HZ = 1.5
# The cosine of 30°. Caps differ by less, and turned or mirrored coordinates by more.
_LEAST_AGREEMENT = 0.87
_VALUES_AT_ONCE = 200_000


@dataclass(frozen=True)
class HeadValues:
    """Each table has a row for each night of the group, under its index in the nights table."""

    electrodes: pd.DataFrame
    """The name of each, and its x and y as seen from above, which may be NaN. Empty without maps."""
    reference: str
    others: Sequence[str]
    """The recordings that are left out, because their reference or their net is another."""
    maps: Mapping[Measure, pd.DataFrame]
    spectra: Mapping[str, pd.DataFrame]
    """For each stage, the power density in dB. With maps, it is the mean over the electrodes."""


def _positions(rows: pd.DataFrame, layout: str) -> np.ndarray:
    """The files' own positions come first, unless they contradict the electrodes' names."""
    keys = rows.groupby("column")["key"].first()
    standard = np.array([standard_directions(layout).get(key, np.full(3, np.nan)) for key in keys])
    given = np.full(standard.shape, np.nan)
    for column, own in rows.dropna(subset="direction").groupby("column")["direction"]:
        middle = np.median(np.stack(own), axis=0)
        given[column] = middle / np.linalg.norm(middle)
    agreement = pd.Series((given * standard).sum(axis=1))
    is_used = ~np.isnan(given) & (not agreement.median() < _LEAST_AGREEMENT)
    return flattened(np.where(is_used, given, standard))


def _cells(rows: pa.Table, electrodes: pd.DataFrame, shape: tuple[int, int, int]) -> np.ndarray:
    """Nights × electrodes × values, from rows that have the values of each of a night's electrodes."""
    cells, own = np.full(shape, np.nan, "f4"), electrodes[electrodes["night"].isin(rows["night"].to_numpy())]
    cells[own["night"], own["column"]] = pc.list_flatten(rows["values"]).to_numpy().reshape(-1, shape[2])
    return cells


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    is_known = np.isfinite(values)
    counts = is_known.sum(axis=axis, keepdims=True)
    return values.sum(axis=axis, dtype="f8", keepdims=True, where=is_known) / np.where(counts, counts, np.nan)


def _over_the_head(cells: np.ndarray) -> np.ndarray:
    """Each electrode counts by how it differs from its usual level, so a missing one shifts nothing."""
    usual = _mean(cells, 0)
    parts = np.array_split(cells, cells.size // _VALUES_AT_ONCE + 1)
    return np.vstack([(_mean(own - usual, 1) + _mean(usual, 1))[:, 0].astype("f4") for own in parts])


def head_values(nights: CohortNights, table: pd.DataFrame) -> HeadValues:
    digests, names = nights.inputs.digests, list(table["recording"])
    references, layouts = digests.by_recording("reference"), digests.by_recording("layout")
    caps = {name: (references[name], layouts[name]) for name in names if name in references}
    reference, layout = usual = max(
        sorted(counts := Counter(caps.values())), key=counts.__getitem__, default=("", "")
    )
    others = [name for name, cap in caps.items() if cap != usual]
    # An empty name matches no digest, and keeps the places of the others.
    names = [name if caps.get(name, usual) == usual else "" for name in names]
    electrodes, shown = (
        pd.DataFrame({"night": range(len(names)), "column": 0}),
        pd.DataFrame(columns=["name", "x", "y"]),
    )
    if caps:
        electrodes = digests.rows("electrodes", names).to_pandas()
        electrodes["column"] = pd.factorize(electrodes["key"].fillna("#" + electrodes["name"]))[0]
        shown = electrodes.groupby("column")["name"].agg(lambda own: own.mode()[0]).to_frame()
        shown[["x", "y"]] = _positions(electrodes, layout)

    # What the cohort has shown to be spoiled at the main electrode is spoiled at all.
    is_doubtful = table.index.isin(nights.recorders.without_slow_waves)
    maps, by_measure = {}, rows_by(digests.rows("maps", names), "measure")
    for measure, _, _, stored_as in nights.inputs.mapped:
        if measure.name in by_measure:
            values = _cells(by_measure[measure.name], electrodes, (len(names), len(shown), 1))[:, :, 0]
            values[is_doubtful & table.reindex(columns=[stored_as]).iloc[:, 0].isna().to_numpy()] = np.nan
            if not np.isnan(values).all():
                maps[measure] = pd.DataFrame(values, table.index)
    spectra = {}
    for stage, rows in digests.rows_in_turn("electrode_spectra", names, "stage"):
        cells = _cells(rows, electrodes, (len(names), max(len(shown), 1), len(SPECTRUM_HZ)))
        cells[is_doubtful, :, : np.searchsorted(SPECTRUM_HZ, _MILD_HIGH_PASS_REACHES_HZ)] = np.nan
        spectra[stage] = pd.DataFrame(_over_the_head(cells), table.index, copy=False)
    stages = sorted(spectra, key=lambda name: list(GROUPINGS["aasm"]).index(name.partition("+")[0]))
    return HeadValues(shown, reference, others, maps, {stage: spectra[stage] for stage in stages})
