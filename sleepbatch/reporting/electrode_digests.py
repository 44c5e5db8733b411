"""The part of a night's digest that has a value for each electrode."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sleepbatch.night.channels import channel_name
from sleepbatch.night.night import Night
from sleepbatch.reporting.digests import SPECTRUM_HZ, rows_by
from sleepbatch.reporting.inputs import JobInputs
from sleepbatch.sources.positions import directions
from sleepbatch.sources.scalp import CONTRALATERAL, Scalp, scalp_of
from sleepbatch.store.schemas import MEASURES, SPECTRA

Row = dict[str, Any]


def _places(table: pa.Table, channels: Sequence[str]) -> np.ndarray:
    """-1 for a row of another channel."""
    return pc.index_in(table["channel"], pa.array(channels, pa.string())).fill_null(-1).to_numpy()


def _maps(inputs: JobInputs, night: Night, channels: Sequence[str]) -> Iterator[Row]:
    tables: dict[tuple[str, str], pa.Table] = {}
    for measure, analysis, stage, stored_as in inputs.mapped:
        if (analysis.name, stage) not in tables:
            is_wanted = pc.field("part").is_null() & (pc.field("stage") == stage)
            tables[analysis.name, stage] = night.table_of(analysis.name, MEASURES).filter(is_wanted)
        rows = tables[analysis.name, stage]
        if len(rows := rows.filter(pc.equal(rows["measure"], stored_as))):
            values = np.full(len(channels) + 1, np.nan, "f4")
            values[_places(rows, channels)] = rows["value"].to_numpy()
            yield {"measure": measure.name, "values": values[:-1]}


def _spectra(rows: pa.Table, channels: Sequence[str]) -> Iterator[Row]:
    """Without a unit, a power cannot be compared with another night's."""
    for stage, own in rows_by(rows.filter(pc.is_valid(rows["unit"])), "stage").items():
        values = np.full((len(channels) + 1, len(SPECTRUM_HZ)), np.nan, "f4")
        bins = np.searchsorted(SPECTRUM_HZ, own["hz"].to_numpy())
        values[_places(own, channels), bins] = own["db"].to_numpy()
        yield {"stage": stage, "values": values[:-1].ravel()}


def _electrodes(night: Night, scalp: Scalp, measured: Sequence[Sequence[str]]) -> Iterator[Row]:
    """If two leads have one electrode, the first stands for it."""
    by_label, taken = {own.label: own for own in scalp.electrodes}, set()
    mastoids = {own.label for own in scalp.mastoids if own}
    # Other sensors may have made-up positions, which would spoil the fit of the head.
    placed = directions(
        {label: own for label, own in night.conversion.positions.items() if label in by_label}
    )
    for label, *subtracted in measured:
        own = by_label.get(label)
        if own and own.key not in taken and scalp.has_own_place(own) and mastoids >= {*subtracted}:
            taken.add(own.key)
            yield {"key": own.key, "name": own.name, "direction": placed.get(label)}
        else:
            yield {"name": channel_name([label, *subtracted])}


def _reference_in_words(scalp: Scalp, measured: Sequence[Sequence[str]]) -> str:
    """A derivation is called the same, whether the file has it or it was computed."""
    if not all(len(labels) > 1 for labels in measured):
        return scalp.reference_in_words
    subtracted = {own.meaning if (own := scalp.named(labels[1])) else labels[1] for labels in measured}
    return CONTRALATERAL if subtracted == {"m1", "m2"} else " or ".join(sorted(subtracted)).upper()


def electrode_digest(inputs: JobInputs, night: Night) -> Row:
    with_spectra = [own for own in inputs.measurements if SPECTRA in own.tables and own.name in night.used]
    row: Row = {}
    results = [night.used.get(own.analysis.name) for own in inputs.mapped]
    if result := next((own for own in results if own and own.channels), None):
        scalp, measured = scalp_of(night.montage), list(result.channels.values())
        channels = list(map(channel_name, measured))
        row = {
            "electrodes": list(_electrodes(night, scalp, measured)),
            "reference": result.reference or _reference_in_words(scalp, measured),
            "layout": scalp.layout,
            "maps": list(_maps(inputs, night, channels)),
        }
    else:
        channels = [own.main_channel(night) for own in with_spectra[:1]]
    row["electrode_spectra"] = [
        spectrum for own in with_spectra for spectrum in _spectra(night.table_of(own.name, SPECTRA), channels)
    ]
    return row
