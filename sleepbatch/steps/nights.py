"""The table of nights: each recording's window, statistics, event indices and covariates."""

from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from sleepbatch.learning import metrics
from sleepbatch.sleep.events import Breathing
from sleepbatch.sleep.periods import find_periods
from sleepbatch.sleep.stages import (
    EPOCH_S,
    GROUPINGS,
    NO_CLASS,
    STAGES,
    UNSCORED,
    Grouping,
    from_text,
    stages_at,
    to_classes,
    trimmed,
)
from sleepbatch.sleep.statistics import night_statistics
from sleepbatch.sleep.window import Window
from sleepbatch.sources.entry import Entry
from sleepbatch.sources.night import reading_for
from sleepbatch.steps.recordings import covariates_of, lights_of
from sleepbatch.steps.scored_events import NightEvents, load_events, names_table
from sleepbatch.steps.workspace import Workspace
from sleepbatch.store.receipts import Outcome, Receipt

_STATISTICS = list(night_statistics(np.zeros(1, "i1")))
_WINDOW = ["window_start_s", "window_end_s", "window_start_from", "window_end_from"]
_IDS = ["recording", "subject", "original_recording", "original_subject"]
_FROM_RECORDINGS = ["lights_off_s", "lights_on_s", "usable_pct", "channels_used"]
_NEEDS = {"n1": ["N1"], "n2": ["N2"], "n3": ["N3", "N4"], "rem": ["R"]}


def stages_of_prediction(outcome: Outcome, recording: str) -> np.ndarray:
    """Each predicted class as its first stage."""
    first = [STAGES.index(members[0]) for members in outcome.members.values()]
    codes = np.frombuffer(outcome.hypnograms[recording].encode(), "u1").astype(int) - ord("0")
    return np.array([*first, UNSCORED], "i1")[np.maximum(codes, -1)]


def unresolved(classes: Iterable[Sequence[str]]) -> list[str]:
    """The statistics that cannot be had from these classes, each of which is a group of stages."""
    groups = [set(stages) for stages in classes]
    merged = [
        name
        for name, stages in _NEEDS.items()
        if any(own & set(stages) and own - set(stages) for own in groups)
    ]
    return [
        name for name in _STATISTICS if name.partition("_")[0] in merged or (merged and name == "transitions")
    ]


def _window_columns(window: Window, offset_s: float) -> dict[str, Any]:
    place = (
        offset_s + EPOCH_S * window.start,
        offset_s + EPOCH_S * window.stop,
        window.start_from,
        window.stop_from,
    )
    return dict(zip(_WINDOW, place, strict=True))


class Nights:
    """`outcome` is the primary experiment's, or the predictions of a model."""

    def __init__(self, space: Workspace, recordings: pd.DataFrame, outcome: Outcome | None) -> None:
        self.space, self.outcome, self.usable = space, outcome, space.usable()
        self.scored = {
            r.recording: h for _, r in self.usable if ((h := r.converted.hypnogram) != UNSCORED).any()
        }
        predicted = (
            {name: stages_of_prediction(outcome, name) for name in outcome.hypnograms} if outcome else {}
        )
        self.predicted = {name: stages for name, stages in predicted.items() if (stages != UNSCORED).any()}
        self.hypnograms = self.predicted if space.for_model else self.scored
        self.unknown = unresolved(outcome.members.values()) if outcome else []
        self.windows: dict[str, slice] = {}
        self._in_bed: dict[str, bool] = {}
        self._events = self._load_events()
        self._event_names = {n: f for night in self._events.values() for n, f in night.families.items()}
        periods = [self._periods(entry, receipt) for entry, receipt in self.usable]
        self.periods = pd.DataFrame([row for rows in periods for row in rows])
        self.frame = self._frame(recordings, periods)

    def _load_events(self) -> dict[str, NightEvents]:
        space, shared = self.space, self.space.job.source.reading()
        with ThreadPoolExecutor(1 if space.store.root.is_local else 16) as pool:
            loaded = pool.map(
                lambda own: load_events(space.store, own[1], reading_for(own[0], shared)), self.usable
            )
            return {
                receipt.recording: events for (_, receipt), events in zip(self.usable, loaded, strict=True)
            }

    def _withheld(self, name: str) -> list[str]:
        """The statistics that the classes of a night's own scoring cannot give."""
        merged = self.space.receipts[name].converted.merged_stages
        return unresolved([STAGES[stage] for stage in stages] for stages in merged)

    @property
    def have_all_stages(self) -> bool:
        return not (self.unknown if self.space.for_model else any(map(self._withheld, self.hypnograms)))

    def _periods(self, entry: Entry, receipt: Receipt) -> list[dict[str, Any]]:
        """A row for each night and nap of a recording."""
        name, converted = receipt.recording, receipt.converted
        if (hypnogram := self.hypnograms.get(name)) is None:
            return []
        offset = converted.offset_s
        marks = converted.light_marks or [(time, state) for state, time in converted.lights.items()]
        from_table = lights_of(entry, converted).items()
        stated = {state: time - offset for state, time in from_table if state in entry.lights}
        windows, main = find_periods(hypnogram, [(time - offset, state) for time, state in marks], stated)
        self.windows[name] = slice(windows[main].start, windows[main].stop)
        self._in_bed[name] = windows[main].start_from != "sleep onset"
        rows = []
        for index, window in enumerate(windows):
            epochs, doubts = slice(window.start, window.stop), list(window.doubts)
            if self.outcome and name in self.outcome.far:
                doubts.append("features unlike those of training")
            row = {
                "recording": name,
                "period": index + 1,
                "subject": receipt.subject,
                "is_main": index == main,
            }
            row |= _window_columns(window, offset)
            row |= night_statistics(hypnogram[epochs], starts_in_bed=window.start_from != "sleep onset")
            row |= dict.fromkeys(self.unknown if self.space.for_model else self._withheld(name), np.nan)
            row["doubts"] = "; ".join(doubts) or None
            events = self._events[name].of_period(epochs) if len(windows) > 1 else self._events[name]
            row |= {"ahi_status": events.breathing.value, "ahi": np.nan}
            rows.append(row | events.rates(hypnogram, epochs, self._event_names))
        return rows

    def _frame(self, recordings: pd.DataFrame, periods: list[list[dict[str, Any]]]) -> pd.DataFrame:
        entries = [entry for entry, _ in self.usable]
        own = (
            recordings.set_index("recording", drop=False)
            .loc[[e.recording for e in entries]]
            .reset_index(drop=True)
        )
        main_rows = [next((row for row in rows if row["is_main"]), {}) for rows in periods]
        main = pd.DataFrame(main_rows, index=own.index)
        statistics = main.reindex(columns=[*_WINDOW, *_STATISTICS, "doubts"]).astype(
            dict.fromkeys(_STATISTICS, float)
        )
        rates = {column for column in main if column.endswith("_per_h")}
        # The column is there even when it is empty, unless the user's own AHI can have its name.
        has_ahi = any(night.breathing != Breathing.NOT_SCORED for night in self._events.values())
        if has_ahi or not any("ahi" in entry.covariates for entry in entries):
            rates.add("ahi")
        indices = main.reindex(columns=sorted(rates)).astype(float)
        added = pd.DataFrame(
            {
                "stages_from": [
                    "model" if self.space.for_model or receipt.converted.stages_from_model else "scorer"
                    for _, receipt in self.usable
                ],
                "periods": [len(rows) for rows in periods],
                "ahi_status": [
                    row.get("ahi_status", self._events[entry.recording].breathing.value)
                    for entry, row in zip(entries, main_rows, strict=True)
                ],
            }
        )
        reserved = [*_IDS, *_FROM_RECORDINGS, *statistics, *indices, *added]
        covariates = pd.DataFrame(covariates_of(entries, reserved), index=own.index)
        self.covariates = list(covariates)
        first = covariates.reindex(columns=["age", "sex"])
        rest = covariates.drop(columns=["age", "sex"], errors="ignore")
        return pd.concat(
            [own[_IDS[:2]], first, statistics, indices, own[[*_FROM_RECORDINGS, *_IDS[2:]]], rest, added],
            axis=1,
        )

    def event_names(self) -> pd.DataFrame:
        counted = [
            night.counts_in_sleep(self.hypnograms[name], self.windows[name])
            if name in self.windows
            else Counter()
            for name, night in self._events.items()
        ]
        return names_table(list(self._events.values()), counted)

    def against_predicted(self) -> pd.DataFrame:
        """Scored and predicted statistics on one window, and on the epochs that both have."""
        rows = []
        for name in (name for name in self.windows if name in self.scored and name in self.predicted):
            epochs = np.arange(self.windows[name].start, self.windows[name].stop)
            pair = np.array([stages_at(stages[name], epochs) for stages in (self.scored, self.predicted)])
            shared = (pair != UNSCORED).all(axis=0)
            if shared.mean() >= 0.9:
                scored, predicted = (
                    night_statistics(np.where(shared, h, UNSCORED), starts_in_bed=self._in_bed[name])
                    for h in pair
                )
                scored |= dict.fromkeys(self._withheld(name), np.nan)
                named = {
                    f"predicted_{key}": np.nan if key in self.unknown else value
                    for key, value in predicted.items()
                }
                rows.append(
                    {"recording": name, "subject": self.space.receipts[name].subject} | scored | named
                )
        return pd.DataFrame(rows)


def trimmed_counts(space: Workspace, grouping: Grouping, trim: int | str) -> pd.DataFrame:
    """Each scored recording's epochs by class, after trimming, and with signal if it has any."""
    rows = {}
    for _, receipt in space.usable():
        converted = receipt.converted
        hypnogram = converted.within_signal
        kept = trimmed(hypnogram, trim if isinstance(trim, int) else None)
        if converted.identity:
            kept = np.intersect1d(kept, converted.whole_epochs)
        classes = to_classes(hypnogram[kept], grouping)
        if (classes != NO_CLASS).any() and converted.can_give(grouping):
            rows[receipt.recording] = np.bincount(classes[classes != NO_CLASS], minlength=len(grouping))
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(grouping))


def scorer_agreement(space: Workspace) -> pd.DataFrame:
    rows = []
    for _, receipt in space.usable():
        own = to_classes(receipt.converted.hypnogram, GROUPINGS["aasm"])
        for scorer, stages in receipt.converted.other_scorers.items():
            other = to_classes(stages_at(from_text(stages), np.arange(len(own))), GROUPINGS["aasm"])
            both = (own != NO_CLASS) & (other != NO_CLASS)
            scores = metrics.scores(metrics.confusion(own[both], other[both], 5))
            rows.append(
                {"recording": receipt.recording, "scorer": scorer, "epochs": int(both.sum())}
                | {k: float(scores[k]) for k in ("accuracy", "kappa")}
            )
    return pd.DataFrame(rows)
