"""The statistics of one night or nap, from its stages and its events."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from sleepbatch.night.events import NightEvents, bases_of
from sleepbatch.night.hypnograms import NightHypnograms
from sleepbatch.sleep.stages import EPOCH_S, stages_at
from sleepbatch.sleep.statistics import night_statistics
from sleepbatch.sleep.verdicts import judged_epochs, lost_sleep
from sleepbatch.sleep.window import Window
from sleepbatch.text import column_key

RATE_SUFFIX = "_per_h"
NIGHT_STATISTICS = tuple(night_statistics(np.zeros(1, "i1")))
"""The names of the statistics that a hypnogram gives, in the order of their columns."""
LOST_BY_MODEL, _LOST_BY_SCORER = 0.05, 0.15
"""The share of a night that may be unscored. What a scorer leaves out is often time out of bed."""
_LEAST_LOST_S = 1200

# A statistic whose name starts with one of these keys needs these stages to be scored apart from the rest.
_STAGES_NEEDED = {"n1": {"N1"}, "n2": {"N2"}, "n3": {"N3", "N4"}, "rem": {"R"}}


def epochs_of(window: Window) -> slice:
    return slice(window.start, window.stop)


def undefined_statistics(classes: Iterable[Iterable[str]]) -> list[str]:
    """List the statistics that a hypnogram with these classes cannot give. A class is a group of stages.

    For example, a class "light" of N1 and N2 gives no minutes of N1 or N2, and no count of transitions.
    """
    groups = [set(stages) for stages in classes]
    merged = {
        prefix
        for prefix, needed in _STAGES_NEEDED.items()
        if any(group & needed and group - needed for group in groups)
    }
    if not merged:
        return []
    return [name for name in NIGHT_STATISTICS if name.partition("_")[0] in merged or name == "transitions"]


def lost_in(staging: NightHypnograms, window: Window) -> np.ndarray:
    """The epochs of sleep that may be missing, if they are enough to spoil the night's totals."""
    assert staging.in_use, "Only a recording with stages has a window."
    span = range(window.start, window.stop)
    if len(staging.periods) == 1:
        around = judged_epochs(window, staging.conversion.epoch_count)
        span = range(min(span.start, around.start), max(span.stop, around.stop))
    lost = span.start + np.flatnonzero(lost_sleep(stages_at(staging.in_use.stages, np.array(span))))
    is_ours = staging.by_model or staging.conversion.stages_are_withheld
    limit = max((LOST_BY_MODEL if is_ours else _LOST_BY_SCORER) * len(span), _LEAST_LOST_S / EPOCH_S)
    return lost if len(lost) > limit and not staging.marks.is_night_checked else lost[:0]


def statistics_in(staging: NightHypnograms, window: Window) -> dict[str, float]:
    assert staging.in_use, "Only a recording with stages has a window."
    statistics = night_statistics(
        staging.in_use.stages[epochs_of(window)], starts_in_bed=window.starts_in_bed
    )
    statistics |= dict.fromkeys(undefined_statistics(staging.in_use.classes.values()), np.nan)
    if len(lost := lost_in(staging, window)):
        before_loss_min = (lost[0] - window.start) * EPOCH_S / 60
        ends = {name: statistics[name] for name in ("sol_min", "lps_min")}
        ends["rem_latency_min"] = statistics["sol_min"] + statistics["rem_latency_min"]
        kept = [
            name
            for name in statistics
            if name.endswith("_bout_min") or ends.get(name, np.inf) < before_loss_min
        ]
        statistics = dict.fromkeys(statistics, np.nan) | {name: statistics[name] for name in kept}
        statistics["unscored_min"] = len(lost) * EPOCH_S / 60
    return statistics


def rate_column(name: str) -> str:
    """Names that differ only in case or punctuation share a column."""
    return column_key(name) + RATE_SUFFIX


def event_rates(events: NightEvents, cohort_families: Mapping[str, str]) -> dict[str, float]:
    """Of each name that occurs in the cohort, if anybody has looked for its family in this period."""
    rates: dict[str, float] = defaultdict(float)
    for name, family in cohort_families.items():
        basis = next(iter(bases_of([family])), None)
        own = events.for_index(basis)
        if name in own.names or (own.has(basis) if basis else family in own.families):
            rates[rate_column(name)] += own.per_hour(own.names == name)
    return rates
