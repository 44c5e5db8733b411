"""Convert a night's mean spectra to and from its partition of the spectra table."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from sleepbatch.store.schemas import SPECTRA, SPECTRUM_HZ


def spectra_table(spectra: Mapping[str, np.ndarray]) -> pa.Table:
    """`spectra` holds, for each stage, the power density in dB at the frequencies `SPECTRUM_HZ`."""
    columns = [
        np.repeat(list(spectra), len(SPECTRUM_HZ)),
        np.tile(np.round(SPECTRUM_HZ, 1), len(spectra)),
        np.concatenate(list(spectra.values())).astype("f4"),
    ]
    return pa.table(columns, schema=SPECTRA.schema())


def spectra_by_stage(table: pa.Table) -> dict[str, np.ndarray]:
    stages = table["stage"].to_pylist()[:: len(SPECTRUM_HZ)]
    return dict(zip(stages, table["db"].to_numpy().reshape(len(stages), -1), strict=True))
