"""The cohort's summaries of its scorings: sleep architecture, histograms, and scored events."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sleepbatch.night.events import bases_of
from sleepbatch.night.night import Night
from sleepbatch.reporting.nights.columns import EVENTS_FROM, HISTOGRAM_MEASURES
from sleepbatch.reporting.nights.recording import epochs_of, undefined_statistics
from sleepbatch.reporting.nights.table import CohortNights
from sleepbatch.sleep.event_names import IN_AHI
from sleepbatch.sleep.events import Breathing
from sleepbatch.sleep.stages import EPOCH_S, GROUPINGS, NO_CLASS, to_classes
from sleepbatch.sleep.statistics import Measure, transition_counts

AASM_STAGES = list(GROUPINGS["aasm"])
MAX_HOURS = 13
"""The stacked hypnograms and the stage probabilities end this long after the start of the night."""
MAX_GROUPS = 12
"""Stage probabilities and transitions are computed for this many groups at most."""
STEP_MINUTES = 10
MIN_SHARE_IN_BED = 0.2
"""A step is left out if it has less than this share of the subjects of the fullest step."""
_MIN_NIGHTS = 3
_NIGHTS_PER_BIN, _MIN_BINS, _MAX_BINS = 6, 5, 25


@dataclass(frozen=True)
class StackedHypnograms:
    classes: np.ndarray
    """Nights × epochs of AASM classes, from the start of each night. Rows are sorted by group and age."""
    group_sizes: Mapping[str, int]
    has_ages: bool


@dataclass(frozen=True)
class Architecture:
    hypnograms: StackedHypnograms
    stage_probability: pd.DataFrame
    """One row for each group and step of the night, with one column for each stage."""
    transitions: pd.DataFrame
    """One row for each group and stage, with the number of epochs that each stage follows it."""
    transition_probability: Mapping[str, np.ndarray]
    """For each group, the counts divided by their row's sum. A stage that never occurs has a row of zeros."""


def _main_stages(night: Night) -> np.ndarray:
    assert night.staging.in_use, "Only nights with stages are described."
    return night.staging.in_use.stages[epochs_of(night.staging.main_night)]


def _aligned_classes(nights: CohortNights, recordings: Iterable[str]) -> np.ndarray:
    """Return nights × epochs of AASM classes. Each row is filled with NO_CLASS after its night ends."""
    max_epochs = MAX_HOURS * 3600 // EPOCH_S
    hypnograms = [
        to_classes(_main_stages(nights.recordings[name]), GROUPINGS["aasm"])[:max_epochs]
        for name in recordings
    ]
    matrix = np.full((len(hypnograms), max(map(len, hypnograms))), NO_CLASS, "i1")
    for row, hypnogram in zip(matrix, hypnograms, strict=True):
        row[: len(hypnogram)] = hypnogram
    return matrix


def _stacked_hypnograms(nights: CohortNights) -> StackedHypnograms:
    order: list[str] = []
    for table in nights.staged_groups.values():
        order += list(table.sort_values("age", kind="stable")["recording"])
    return StackedHypnograms(
        classes=_aligned_classes(nights, order),
        group_sizes={group: len(table) for group, table in nights.staged_groups.items()},
        has_ages=bool(nights.analysed["age"].notna().any()),
    )


def _stage_probability(nights: CohortNights, group: str) -> list[dict[str, object]]:
    """Return the share of each stage in each step of the night. Every subject has the same weight."""
    table = nights.staged_groups[group]
    matrix = _aligned_classes(nights, table["recording"])
    weights = (1 / table.groupby("subject")["subject"].transform("size")).to_numpy()
    step_starts = np.arange(0, matrix.shape[1], STEP_MINUTES * 60 // EPOCH_S)
    counts = np.array(
        [np.add.reduceat(weights @ (matrix == stage), step_starts) for stage in range(len(AASM_STAGES))]
    )
    totals = counts.sum(axis=0)
    steps = np.flatnonzero((totals > 0) & (totals >= MIN_SHARE_IN_BED * totals.max()))
    shares = counts[:, steps] / totals[steps]
    return [
        {"group": group, "minute": STEP_MINUTES * step, **dict(zip(AASM_STAGES, column, strict=True))}
        for step, column in zip(steps, shares.T, strict=True)
    ]


def sleep_architecture(nights: CohortNights) -> Architecture | None:
    """Return None if no night has stages, or if any night's stages are coarser than the AASM's five."""
    staged = [
        nights.recordings[name] for table in nights.staged_groups.values() for name in table["recording"]
    ]
    if not staged or any(
        undefined_statistics(own.classes.values()) for night in staged if (own := night.staging.in_use)
    ):
        return None
    probability_rows = []
    transition_rows = []
    transition_probability = {}
    for group in list(nights.staged_groups)[:MAX_GROUPS]:
        probability_rows += _stage_probability(nights, group)
        recordings = [nights.recordings[name] for name in nights.staged_groups[group]["recording"]]
        counts = np.sum([transition_counts(_main_stages(recording)) for recording in recordings], axis=0)
        transition_probability[group] = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        for stage, row in zip(AASM_STAGES, counts, strict=True):
            transition_rows.append(
                {"group": group, "from": stage, **dict(zip(AASM_STAGES, row, strict=True))}
            )
    return Architecture(
        hypnograms=_stacked_hypnograms(nights),
        stage_probability=pd.DataFrame(probability_rows, columns=["group", "minute", *AASM_STAGES]),
        transitions=pd.DataFrame(transition_rows),
        transition_probability=transition_probability,
    )


@dataclass(frozen=True)
class Histogram:
    measure: Measure
    nights: int
    edges: np.ndarray
    counts: Mapping[str, np.ndarray]
    """For each group, the number of nights in each bin."""


def histograms(nights: CohortNights) -> list[Histogram]:
    """Bin each measure that enough nights have. All groups share the same bins."""
    results = []
    for measure in nights.plotted_measures if nights.named.outcomes else HISTOGRAM_MEASURES:
        values = nights.analysed[measure.name].dropna()
        if len(values) < _MIN_NIGHTS:
            continue
        bins = min(max(len(values) // _NIGHTS_PER_BIN, _MIN_BINS), _MAX_BINS)
        edges = np.histogram_bin_edges(values, bins)
        counts = {
            group: np.histogram(table[measure.name].dropna(), edges)[0]
            for group, table in nights.by_condition.items()
        }
        results.append(Histogram(measure, len(values), edges, counts))
    return results


@dataclass(frozen=True)
class EventSummary:
    names: pd.DataFrame
    """One row for each event name and the family that it was counted as."""
    not_understood: Sequence[str]
    """The recordings without an AHI because some of their event names were not understood."""
    not_scored: Sequence[str]
    """The recordings without an AHI because nothing shows that their breathing was scored."""
    rows_left_out: int
    """The number of rows in all scorings that held free text or an unknown event name."""


def _names_table(nights: CohortNights) -> pd.DataFrame:
    rows = []
    for night, events in zip(nights.recordings.values(), nights.events, strict=True):
        staging = night.staging
        main = events.in_window(staging, staging.main_night) if staging.periods else events
        for (name, family), count in Counter(zip(events.names, events.families, strict=True)).items():
            origin = events.sources.origin(next(iter(bases_of([family])), None)).value
            rows.append((name, family, origin, count, main.count(main.spans[main.names == name]), 1))
    keys = ["name", "family", EVENTS_FROM]
    table = (
        pd.DataFrame(rows, columns=[*keys, "events", "in_sleep", "recordings"])
        .groupby(keys, as_index=False)
        .sum()
    )
    table.insert(2, "in_ahi", np.where(table["family"].isin(IN_AHI), "yes", "no"))
    return table.sort_values(["in_ahi", "family", "name"], ascending=[False, True, True])


def summarise_events(nights: CohortNights) -> EventSummary:
    def recordings_with(status: Breathing) -> list[str]:
        return list(nights.table.loc[nights.table["ahi_status"] == status.value, "recording"])

    recordings = nights.recordings.values()
    return EventSummary(
        names=_names_table(nights),
        not_understood=recordings_with(Breathing.NOT_UNDERSTOOD),
        not_scored=recordings_with(Breathing.NOT_SCORED),
        rows_left_out=sum(recording.conversion.rows_left_out for recording in recordings),
    )
