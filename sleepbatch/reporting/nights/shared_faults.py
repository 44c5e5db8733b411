"""The faults of the EEG that only the cohort can judge: a mild filter, and a shared polarity."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd

from sleepbatch.analyses.faults import POLARITY_REMEDY
from sleepbatch.analyses.screening import MILD_HIGH_PASS, UNCONFIRMED_SIGN, ScreeningAnalysis
from sleepbatch.errors import Notice
from sleepbatch.reporting.effects.groups import separate_groups
from sleepbatch.reporting.inputs import NightInputs
from sleepbatch.reporting.nights.columns import FLAGS
from sleepbatch.reporting.nights.measured import NO_FLAG
from sleepbatch.sleep.statistics import Basis, Measure
from sleepbatch.text import listed

_NEARLY_ALL = 0.9
_FEWEST_REVERSED = 3
_HIGH_PASS, _REVERSED = "high_pass_filter", "reversed_polarity"
_TEXTS = {
    _HIGH_PASS: (
        "Its EEG has a high-pass filter near 0.5 Hz that other nights lack, so its slow waves, coupling, "
        "delta and relative powers are empty. To compare such nights among themselves, name their site or "
        "recorder in report.apart."
    ),
    _REVERSED: (
        "Most nights of its cohort look reversed, and its own EEG does not show which way up it is. So its "
        f"slow waves and coupling are empty. {POLARITY_REMEDY}"
    ),
}


@dataclass(frozen=True)
class RecorderVerdict:
    table: pd.DataFrame
    """The nights table without the spoiled values, and with their flags."""
    warnings: Sequence[Notice]
    without_slow_waves: pd.Index
    filters_in_words: str


def _has_flag(table: pd.DataFrame, flag: str) -> pd.Series:
    return table[FLAGS].map(lambda flags: isinstance(flags, str) and flag in flags.split("; ")).astype(bool)


def _filters_in_words(table: pd.DataFrame, is_mild: pd.Series) -> str:
    filters = []
    for column, kind in (("eeg_highpass_hz", "high-pass"), ("eeg_lowpass_hz", "low-pass")):
        if column in table and (values := sorted({*table[column].dropna()} - {0})):
            filters.append(f"a {kind} filter at {listed([f'{hz:g}' for hz in values], 'or')} Hz")
    sentences = [f"Where its filters were stated, the measured EEG had {listed(filters)}."] if filters else []
    if is_mild.any():
        sentences.append(
            "A high-pass filter near 0.5 Hz, stated or seen in the spectrum, lowers slow waves and delta "
            "power. Those were kept only where nearly all nights of a group shared the filter."
        )
    return " ".join(sentences)


def judge_recorders(
    inputs: NightInputs, table: pd.DataFrame, measures: Collection[Measure], apart: str | None
) -> RecorderVerdict:
    """The analysed nights of each group of `apart` are its cohort."""
    results = [recording.receipt.analyses.get(ScreeningAnalysis.name) for recording in inputs.usable]
    is_measured = pd.Series([bool(result and result.rows) for result in results], dtype=bool)
    if not is_measured.any():
        return RecorderVerdict(table, [], table.index[:0], "")
    is_mild, is_unconfirmed = (
        pd.Series([bool(result and figure in result.figures) for result in results])
        for figure in (MILD_HIGH_PASS, UNCONFIRMED_SIGN)
    )
    is_reversed, is_filtered = _has_flag(table, _REVERSED), _has_flag(table, _HIGH_PASS)
    spoiled = {flag: pd.Series(False, table.index) for flag in _TEXTS}
    for group in separate_groups(table[is_measured], apart).values():
        rows, used = group.index, group.index[group["used"]]
        # A night with a stronger filter has no slow waves to compare with.
        if is_mild[used][~is_filtered[used]].mean() < _NEARLY_ALL:
            spoiled[_HIGH_PASS][rows] = is_mild[rows]
        if is_reversed[used].sum() >= max(_FEWEST_REVERSED, (len(used) + 1) / 2):
            spoiled[_REVERSED][rows] = is_unconfirmed[rows] & ~is_reversed[rows]
    words = _filters_in_words(table[table["used"]], is_mild & table["used"])
    if not inputs.job.measure.withhold:
        return RecorderVerdict(table, [], table.index[:0], words)
    table, warnings = table.copy(), []
    for flag, basis in ((_HIGH_PASS, Basis.SLOW_EEG), (_REVERSED, Basis.POLARITY)):
        if (rows := spoiled[flag]).any():
            table.loc[rows, [measure.name for measure in measures if basis in measure.rests_on]] = None
            table.loc[rows, FLAGS] = [
                "; ".join(sorted({flag, *flags.split("; ")} - {NO_FLAG})) for flags in table.loc[rows, FLAGS]
            ]
            warnings.append(Notice(flag, _TEXTS[flag], tuple(table.loc[rows, "recording"])))
    return RecorderVerdict(table, warnings, table.index[spoiled[_HIGH_PASS] | spoiled[_REVERSED]], words)
