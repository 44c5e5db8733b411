"""Apply the job's preprocessing steps and feature kernels to one block of signal."""

from collections.abc import Sequence

import numpy as np

from sleepbatch.analyses.roles import Slot
from sleepbatch.errors import Notices, UsageError, abbreviate
from sleepbatch.job.plugins import Plugins, resolve
from sleepbatch.job.settings import AsInYasa, Bandpass, Notch, Outliers, Preprocessing, Wavelet
from sleepbatch.kernels import filters, fir
from sleepbatch.kernels.catalog import FEATURES, compute
from sleepbatch.kernels.windows import Feature, Windows
from sleepbatch.night.signals import Block
from sleepbatch.sleep.stages import EPOCH_S


def _feature(name: str, plugins: Plugins) -> Feature:
    if ":" not in name:
        return FEATURES[name]
    function = resolve(plugins, name)

    def checked(windows: Windows) -> np.ndarray:
        values = np.asarray(function(windows.x.copy(), windows.rate))
        if values.shape != (len(windows.x),):
            raise UsageError(
                f"{name} must give one number for each row of its array, but gave the shape {values.shape}."
            )
        return values

    return checked


def _preprocess(
    step: Preprocessing, night: np.ndarray, rate: float, stretches: Sequence[slice], warnings: Notices
) -> np.ndarray:
    if isinstance(step, Bandpass):
        high = step.high if step.high and step.high < rate / 2 else None
        if step.high and not high:
            warnings.add(
                "filter_left_out",
                f"The low-pass filter at {step.high:g} Hz is left out, because it is not below the "
                f"Nyquist frequency of a signal at {rate:g} Hz.",
            )
        if not step.low and not high:
            return night
        order = None if step.order == "minimum" else step.order
        return filters.filtered(night, stretches, filters.butterworth(step.low, high, order, rate))
    if isinstance(step, Notch):
        if step.frequency + step.width / 2 >= rate / 2:
            warnings.add(
                "filter_left_out",
                f"The notch filter at {step.frequency:g} Hz is left out, because it is not below the "
                f"Nyquist frequency of a signal at {rate:g} Hz.",
            )
            return night
        return filters.filtered(night, stretches, filters.notch(step.frequency, step.width, step.order, rate))
    if isinstance(step, AsInYasa):
        return filters.by_stretch(night, stretches, fir.yasa_bandpass)
    if isinstance(step, Wavelet):
        return filters.wavelet_band(night, step.wavelet, step.levels, step.keep)
    if isinstance(step, Outliers):
        return filters.replace_outliers(night, step.limit)
    return filters.zscore(night) if step.type == "zscore" else filters.minmax(night)


def _window_features(
    night: np.ndarray, rate: float, block: Block, seconds: int, names: Sequence[str], plugins: Plugins
) -> np.ndarray:
    """Return epochs × columns for one window length, in the order of `Slot.columns`."""
    functions = [_feature(name, plugins) for name in names]
    after_gap = np.r_[True, np.diff(block.epochs) > 1]
    if seconds > EPOCH_S:
        # A window is an epoch and the next one. It has no value if the next one is missing or flat.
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


def block_features(block: Block, slots: Sequence[Slot], plugins: Plugins, warnings: Notices) -> np.ndarray:
    """Return the columns of all slots side by side. Flat epochs get NaN."""
    native = block.role.pick.rate
    results = [np.zeros((len(block.epochs), 0), "f4")]
    # The previous slot's resampling and steps, each with the signal after it. Steps that the next slot shares
    # with it are not run again.
    chain: list[tuple[object, np.ndarray]] = []
    for slot in slots:
        if obstacle := slot.obstacle(native):
            warnings.add(
                "too_slow_for_features",
                f"{block.role.pick.name} is {obstacle}, so {abbreviate(slot.columns, 2)} are empty.",
            )
            results.append(np.full((len(block.epochs), len(slot.columns)), np.nan, "f4"))
            continue
        rate = slot.working_rate(native)
        is_as_in_yasa = any(isinstance(step, AsInYasa) for step in slot.steps)
        resample = fir.fft_resample if is_as_in_yasa else filters.resample
        if not chain or chain[0][0] != (rate, resample):
            chain = [((rate, resample), block.at(rate, resample))]
        for depth, step in enumerate(slot.steps, 1):
            if len(chain) <= depth or chain[depth][0] != step:
                del chain[depth:]
                chain.append((step, _preprocess(step, chain[-1][1], rate, block.stretches, warnings)))
        night = chain[len(slot.steps)][1]
        results += [
            _window_features(night, rate, block, seconds, slot.compute, plugins) for seconds in slot.windows
        ]
    values = np.hstack(results)
    values[block.flat] = np.nan
    return values
