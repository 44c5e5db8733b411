"""The table of nights: each recording's window, statistics, event indices and covariates."""

import re
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from sleepbatch.learning import metrics
from sleepbatch.sleep.stages import (
    EPOCH_S,
    GROUPINGS,
    NO_CLASS,
    STAGES,
    UNSCORED,
    Grouping,
    from_text,
    is_sleep,
    stages_at,
    to_classes,
    trimmed,
)
from sleepbatch.sleep.statistics import night_statistics
from sleepbatch.sleep.window import find_window
from sleepbatch.sources.tables import column_key
from sleepbatch.steps.recordings import covariates_of, lights_of
from sleepbatch.steps.workspace import Workspace
from sleepbatch.store.receipts import Outcome, Receipt
from sleepbatch.store.store import partition

_STATISTICS = list(night_statistics(np.zeros(1, "i1")))
_WINDOW = ["window_start_s", "window_end_s", "window_start_from", "window_end_from"]
_IDS = ["recording", "subject", "original_recording", "original_subject"]
_FROM_RECORDINGS = ["lights_off_s", "lights_on_s", "usable_pct", "channels_used"]
_BREATHING = re.compile(r"apno?e[ae]|hypopno?e|^hyp\b", re.IGNORECASE)
_NEEDS = {"n1": ["N1"], "n2": ["N2"], "n3": ["N3", "N4"], "rem": ["R"]}


def stages_of_prediction(outcome: Outcome, recording: str) -> np.ndarray:
    """Each predicted class as its first stage."""
    first = [STAGES.index(members[0]) for members in outcome.members.values()]
    codes = np.frombuffer(outcome.hypnograms[recording].encode(), "u1").astype(int) - ord("0")
    return np.array([*first, UNSCORED], "i1")[np.maximum(codes, -1)]


def unresolved(members: Grouping) -> list[str]:
    """The statistics that a model with these classes cannot give."""
    merged = [
        name
        for name, stages in _NEEDS.items()
        if any(set(own) & set(stages) and set(own) - set(stages) for own in members.values())
    ]
    return [
        name for name in _STATISTICS if name.partition("_")[0] in merged or (merged and name == "transitions")
    ]


def _event_indices(
    space: Workspace, receipt: Receipt, hypnogram: np.ndarray, window: slice
) -> dict[str, float]:
    """Events an hour of sleep. One counts if it starts or ends in an epoch of sleep inside the window."""
    path = partition("events", receipt.subject, receipt.recording)
    night = hypnogram[window]
    hours = is_sleep(night).sum() * EPOCH_S / 3600
    if path not in receipt.converted.files or not hours:
        return {}
    events = space.store.read_table(path).to_pandas()
    edges = [events["onset_s"], events["onset_s"] + (events["duration_s"] - 1e-6).clip(lower=0)]
    epochs = [
        ((edge.to_numpy() - receipt.converted.offset_s) // EPOCH_S).astype(int) - window.start
        for edge in edges
    ]
    asleep = pd.Series(is_sleep(stages_at(night, epochs[0])) | is_sleep(stages_at(night, epochs[1])))
    indices = {
        f"{name}_per_h": count / hours
        for name, count in asleep.groupby(events["type"].map(column_key)).sum().items()
    }
    breathing = events["type"].map(lambda name: bool(_BREATHING.search(name)))
    return indices | ({"ahi": asleep[breathing].sum() / hours} if breathing.any() else {})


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
        self.unknown = unresolved(outcome.members) if outcome else []
        self.windows: dict[str, slice] = {}
        self._in_bed: dict[str, bool] = {}
        rows = [self._row(receipt, lights_of(entry, receipt.converted)) for entry, receipt in self.usable]
        own = (
            recordings.set_index("recording", drop=False)
            .loc[[r.recording for _, r in self.usable]]
            .reset_index(drop=True)
        )
        statistics = pd.DataFrame(rows, columns=[*_WINDOW, *_STATISTICS, "doubts"]).astype(
            dict.fromkeys(_STATISTICS, float)
        )
        if space.for_model:
            statistics[self.unknown] = np.nan
        indices = self._indices()
        reserved = [*_IDS, *_FROM_RECORDINGS, *statistics, *indices, "stages_from"]
        covariates = pd.DataFrame(
            covariates_of([entry for entry, _ in self.usable], reserved), index=own.index
        )
        self.covariates = list(covariates)
        first = covariates.reindex(columns=["age", "sex"])
        rest = covariates.drop(columns=["age", "sex"], errors="ignore")
        self.frame = pd.concat(
            [own[_IDS[:2]], first, statistics, indices, own[[*_FROM_RECORDINGS, *_IDS[2:]]], rest], axis=1
        )
        self.frame["stages_from"] = "model" if space.for_model else "scorer"

    def _row(self, receipt: Receipt, lights: dict[str, float]) -> dict[str, Any]:
        if (hypnogram := self.hypnograms.get(receipt.recording)) is None:
            return {}
        offset = receipt.converted.offset_s
        window = find_window(
            hypnogram, *(lights[state] - offset if state in lights else None for state in ("off", "on"))
        )
        self.windows[receipt.recording] = slice(window.start, window.stop)
        in_bed = self._in_bed[receipt.recording] = window.start_from != "sleep onset"
        place = (
            offset + EPOCH_S * window.start,
            offset + EPOCH_S * window.stop,
            window.start_from,
            window.stop_from,
        )
        statistics = night_statistics(hypnogram[window.start : window.stop], starts_in_bed=in_bed)
        far = self.outcome is not None and receipt.recording in self.outcome.far
        doubts = [*window.doubts, *["features unlike those of training"] * far]
        return dict(zip(_WINDOW, place, strict=True)) | statistics | {"doubts": "; ".join(doubts) or None}

    def _indices(self) -> pd.DataFrame:
        def own(receipt: Receipt) -> dict[str, float]:
            name = receipt.recording
            return (
                _event_indices(self.space, receipt, self.hypnograms[name], self.windows[name])
                if name in self.windows
                else {}
            )

        with ThreadPoolExecutor(1 if self.space.store.root.is_local else 16) as pool:
            frame = pd.DataFrame(list(pool.map(own, [receipt for _, receipt in self.usable])))
        # A night whose events were scored has none of a type that it lacks; other nights have no index.
        frame.loc[frame.notna().any(axis=1)] = frame.fillna(0)
        return frame[sorted(frame)]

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
        if (classes != NO_CLASS).any():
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
