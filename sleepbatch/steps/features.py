"""The task that computes one recording's features from its stored epochs."""

import base64
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sleepbatch.errors import UsageError, abbreviate
from sleepbatch.job.plugins import Plugins, resolve
from sleepbatch.job.settings import Bandpass, Notch, Outliers, Preprocessing, Wavelet
from sleepbatch.kernels import filters, preprocess, quality, spectral
from sleepbatch.kernels.catalog import FEATURES, compute
from sleepbatch.kernels.windows import Feature, Windows
from sleepbatch.sleep.stages import EPOCH_S, GROUPINGS, stages_at, to_classes
from sleepbatch.steps.channel_data import Block, Role, blocks
from sleepbatch.steps.convert import feature_table
from sleepbatch.steps.feature_plan import FeaturePlan, Slot
from sleepbatch.store.receipts import Featured, Receipt, fingerprint
from sleepbatch.store.schemas import TABLES
from sleepbatch.store.store import Store, partition

_SPECTRUM_RATE, _SPECTRUM_EPOCHS, _SPECTRUM_BINS = 100, 64, slice(2, 151, 2)


def _feature(name: str, plugins: Plugins) -> Feature:
    if ":" not in name:
        return FEATURES[name]
    function = resolve(plugins, name)

    def checked(w: Windows) -> np.ndarray:
        values = np.asarray(function(w.x.copy(), w.rate))
        if values.shape != (len(w.x),):
            raise UsageError(
                f"{name} must give one number for each row of its array, but gave the shape {values.shape}."
            )
        return values

    return checked


def _apply(
    step: Preprocessing, night: np.ndarray, rate: float, stretches: Sequence[slice], warnings: list[str]
) -> np.ndarray:
    if isinstance(step, Bandpass):
        high = step.high if step.high and step.high < rate / 2 else None
        if step.high and not high:
            warnings.append(
                f"At {rate:g} Hz the band's upper edge of {step.high:g} Hz is not below Nyquist, and "
                "is left out."
            )
        if not step.low and not high:
            return night
        order = None if step.order == "minimum" else step.order
        return preprocess.filtered(night, stretches, filters.butterworth(step.low, high, order, rate))
    if isinstance(step, Notch):
        if step.frequency + step.width / 2 >= rate / 2:
            warnings.append(
                f"At {rate:g} Hz the {step.frequency:g} Hz notch is not below Nyquist, and is left out."
            )
            return night
        return preprocess.filtered(
            night, stretches, filters.notch(step.frequency, step.width, step.order, rate)
        )
    if isinstance(step, Wavelet):
        return preprocess.wavelet_band(night, step.wavelet, step.levels, step.keep)
    if isinstance(step, Outliers):
        return preprocess.replace_outliers(night, step.limit)
    return preprocess.zscore(night) if step.type == "zscore" else preprocess.minmax(night)


def _window_features(
    night: np.ndarray, rate: float, block: Block, seconds: int, names: Sequence[str], plugins: Plugins
) -> np.ndarray:
    """Epochs × columns, in the order of `Slot.columns_at`."""
    functions = [_feature(name, plugins) for name in names]
    after_gap = np.r_[True, np.diff(block.epochs) > 1]
    if seconds > EPOCH_S:
        values = compute(night, rate, functions, paired=True)
        values[np.roll(after_gap | block.flat, -1)] = np.nan
        # The row before overlaps this one, so there is no previous window to compare with.
        values[:, [name == "cross_correlation" for name in names]] = np.nan
        return values
    parts = EPOCH_S // seconds
    windows = night[:, : night.shape[1] // parts * parts].reshape(len(night) * parts, -1)
    values = compute(windows, rate, functions).reshape(len(night), parts, -1)
    if "cross_correlation" in names:
        values[after_gap | np.roll(block.flat, 1), 0, names.index("cross_correlation")] = np.nan
    return values.transpose(0, 2, 1).reshape(len(night), -1)


def block_features(block: Block, slots: Sequence[Slot], plugins: Plugins, warnings: list[str]) -> np.ndarray:
    """The slots' columns side by side. Steps that neighbouring slots share run once."""
    native = block.role.pick.rate
    results = []
    done: list[tuple[object, np.ndarray]] = []
    for slot in slots:
        if obstacle := slot.obstacle(native):
            warnings.append(
                f"{block.role.pick.name} is {obstacle}, so {abbreviate(slot.columns, 2)} are empty."
            )
            results.append(np.full((len(block.epochs), len(slot.columns)), np.nan, "f4"))
            continue
        rate = slot.working_rate(native)
        if not done or done[0][0] != rate:
            done = [(rate, block.at(rate))]
        for depth, step in enumerate(slot.steps, 1):
            if len(done) <= depth or done[depth][0] != step:
                del done[depth:]
                done.append((step, _apply(step, done[-1][1], rate, block.stretches, warnings)))
        night = done[len(slot.steps)][1]
        results += [
            _window_features(night, rate, block, seconds, slot.compute, plugins) for seconds in slot.windows
        ]
    values = np.hstack(results)
    values[block.flat] = np.nan
    return values


def _add_spectra(spectra: dict[str, list[np.ndarray]], block: Block, hypnogram: np.ndarray) -> None:
    classes = to_classes(stages_at(hypnogram, block.epochs), GROUPINGS["aasm"])
    for index, name in enumerate(GROUPINGS["aasm"]):
        if len(rows := np.flatnonzero((classes == index) & ~block.flat & ~block.clipped)):
            sample = block.at(_SPECTRUM_RATE)[rows[:: -(-len(rows) // _SPECTRUM_EPOCHS)]]
            spectra.setdefault(name, []).append(
                spectral.welch(Windows(sample, _SPECTRUM_RATE))[:, _SPECTRUM_BINS]
            )


def _mean_spectrum(parts: list[np.ndarray]) -> str:
    decibels = 10 * np.log10(np.maximum(np.vstack(parts), 1e-30)).mean(axis=0)
    return base64.b64encode(decibels.astype("<f4").tobytes()).decode()


def compute_features(
    store: Store, receipt: Receipt, plan: FeaturePlan, roles: Sequence[Role], result: Featured
) -> None:
    """Write the features and quality partitions, and fill in `result`."""
    epochs, hypnogram = receipt.converted.whole_epochs, receipt.converted.hypnogram
    place = {column: index for index, column in enumerate(plan.columns)}
    values = np.full((len(epochs), len(place)), np.nan, "f4", order="F")
    flags, spectra = [], dict[str, list[np.ndarray]]()
    for role in roles:
        slots = [slot for slot in plan.slots if slot.role == role.name]
        columns = [place[column] for slot in slots for column in slot.columns]
        flat, clipped, spread = (
            np.zeros(len(epochs), bool),
            np.zeros(len(epochs), bool),
            np.zeros(len(epochs)),
        )
        for read, keep in blocks(len(epochs), role.pick.rate):
            block = Block(role, epochs[read])
            rows = slice(read.start + keep.start, read.start + keep.stop)
            flat[rows], clipped[rows], spread[rows] = (
                block.flat[keep],
                block.clipped[keep],
                block.spread[keep],
            )
            if slots:
                values[rows, columns] = block_features(block, slots, plan.plugins, result.warnings)[keep]
            if role is roles[0] and role.wanted.kind == "eeg" and role.pick.rate >= 64:
                _add_spectra(spectra, block, hypnogram)
        result.warnings += role.warnings(spread)
        if flat.all():
            result.warnings.append(f"{role.pick.name} is flat throughout, so its features are empty.")
        flags.append([epochs, pa.repeat(role.pick.name, len(epochs)), flat, clipped, quality.noisy(spread)])
    result.rows = len(epochs)
    result.usable = 1 - float(np.any([flag for own in flags for flag in own[2:]], axis=0).mean())
    result.spectra = {name: _mean_spectrum(parts) for name, parts in spectra.items()}
    keys = (receipt.subject, receipt.recording)
    features = feature_table(epochs, hypnogram, plan.columns, values)
    tables = [pa.table(own, schema=TABLES["quality"].schema()) for own in flags]
    result.files = store.write_table(partition("features", *keys), features, fingerprint(result.keys))
    result.files |= store.write_table(partition("quality", *keys), pa.concat_tables(tables))
