"""A detector's scores: by epoch, by event and by night."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sleepbatch.learning import metrics
from sleepbatch.learning.events import event_scores, f1_of
from sleepbatch.reporting.inputs import ScoreInputs
from sleepbatch.reporting.scores.experiments import ScoredExperiment, pooled_scores, scored_experiments
from sleepbatch.sleep.event_verdicts import is_too_little
from sleepbatch.sleep.severity import CLASSES, severity_class
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.statistics import Basis
from sleepbatch.statistics.cohort import FEWEST_SUBJECTS, intraclass, jackknife_interval, limits_of_agreement
from sleepbatch.store.outcomes import EventScores, NightTally

_COUNTS = ["matched", "scored", "detected"]
_BY_EVENT = ["events", "precision", "recall", "f1", "f1_low", "f1_high"]
_BY_NIGHT = ["index_bias", "index_low", "index_high", "index_icc", "severity_accuracy"]


def _has_index(tally: NightTally) -> bool:
    epochs, lost = (round(hours * 3600 / EPOCH_S) for hours in (tally.hours, tally.lost_hours))
    return not is_too_little(epochs, epochs + lost)


@dataclass(frozen=True)
class ScoredDetector:
    inputs: ScoreInputs
    experiment: ScoredExperiment
    ages: Mapping[str, object]
    """By recording. A child has other classes of severity."""

    @property
    def events(self) -> EventScores:
        assert self.experiment.outcome.events is not None
        return self.experiment.outcome.events

    @property
    def has_severity(self) -> bool:
        sought = self.inputs.job.sought
        return bool(sought and sought.gives_index and sought.kind.basis is Basis.BREATHING)

    @property
    def sensors(self) -> list[str]:
        used = {role for tally in self.events.nights.values() for role in tally.roles}
        return [role for role in self.inputs.job.roles if role in used]

    @cached_property
    def nights(self) -> pd.DataFrame:
        """The scorer's index and the detector's cover the same time."""
        rows, subjects = [], self.inputs.subjects
        for name, tally in self.events.nights.items():
            confusion = np.array(self.experiment.outcome.confusions[name])
            row = {
                "experiment": self.experiment.name,
                "recording": name,
                "subject": subjects[name],
                "sensors": " ".join(tally.roles),
                "during": "sleep" if tally.has_stages else "recording",
                "hours": tally.hours,
                "lost_hours": tally.lost_hours,
                "kappa": float(metrics.scores(confusion)["kappa"]),
            }
            if not self.events.by_epoch:
                row |= {count: getattr(tally, count) for count in _COUNTS} | event_scores(*tally[:3])
                for whose in ("scored", "detected"):
                    index = getattr(tally, whose) / tally.hours if _has_index(tally) else np.nan
                    row[f"{whose}_index"] = index
                    if self.has_severity and _has_index(tally):
                        row[f"{whose}_class"] = severity_class(index, self.ages.get(name))
            rows.append(row)
        return pd.DataFrame(rows)

    @cached_property
    def with_index(self) -> pd.DataFrame:
        return self.nights[:0] if self.events.by_epoch else self.nights.dropna(subset="scored_index")

    @cached_property
    def severity(self) -> pd.DataFrame:
        """Nights by the scorer's class and the detector's. Empty if there are no classes."""
        if "scored_class" not in self.nights:
            return pd.DataFrame()
        counts = pd.crosstab(self.nights["scored_class"], self.nights["detected_class"])
        return counts.reindex(index=CLASSES, columns=CLASSES, fill_value=0)

    @property
    def types(self) -> pd.DataFrame:
        table = pd.DataFrame(self.events.types, columns=["scored", "detected", "events"])
        table = table.sort_values(["scored", "detected"]).fillna({"scored": "no event", "detected": "missed"})
        return table.assign(experiment=self.experiment.name)[["experiment", "scored", "detected", "events"]]

    def _by_event(self) -> dict[str, float]:
        by_subject = self.nights.groupby("subject")[_COUNTS].sum().to_numpy()
        total = by_subject.sum(axis=0)
        row = {"events": total[1], **event_scores(*total)}
        if len(by_subject) >= metrics.FEWEST_SUBJECTS_FOR_INTERVAL:
            row["f1_low"], row["f1_high"] = np.clip(
                jackknife_interval(f1_of(total), f1_of(total - by_subject)), 0, 1
            )
        return row

    def _by_night(self) -> dict[str, float]:
        if not len(nights := self.with_index):
            return {}
        scored, detected = nights["scored_index"].to_numpy(), nights["detected_index"].to_numpy()
        row = dict(
            zip(
                _BY_NIGHT,
                limits_of_agreement(detected - scored, nights["subject"].to_numpy(str)),
                strict=False,
            )
        )
        if nights["subject"].nunique() >= FEWEST_SUBJECTS:
            icc = intraclass(scored, detected)
            row["index_icc"] = icc.estimate if icc else 1.0 if np.ptp(scored) else np.nan
        if len(self.severity):
            row["severity_accuracy"] = np.trace(self.severity) / len(nights)
        return row

    @cached_property
    def row(self) -> dict[str, object]:
        """Its row of detection_scores.csv."""
        outcome, pooled = self.experiment.outcome, pooled_scores(self.experiment.by_subject)
        of_events, hours = metrics.per_class(self.experiment.pooled), self.nights["hours"].sum()
        return {
            "experiment": outcome.name,
            "split": outcome.split,
            "sensors": " ".join(self.sensors),
            "subjects": pooled["subjects"],
            "nights": len(self.nights),
            "analysed_pct": 100 * hours / (hours + self.nights["lost_hours"].sum()),
            "epochs": pooled["epochs"],
            "auc": outcome.roc_auc or np.nan,
            **{name: pooled[name] for name in ("kappa", "kappa_low", "kappa_high")},
            **{name: of_events[name][1] for name in ("sensitivity", "specificity")},
            **dict.fromkeys([*_BY_EVENT, *_BY_NIGHT], np.nan),
            **({} if self.events.by_epoch else self._by_event() | self._by_night()),
            "seconds": outcome.seconds,
            "synthetic": self.inputs.synthetic,
            "method": outcome.method,
        }


def scored_detectors(inputs: ScoreInputs, ages: Mapping[str, object]) -> list[ScoredDetector]:
    return [ScoredDetector(inputs, own, ages) for own in scored_experiments(inputs) if own.outcome.events]


def sensor_ranking(inputs: ScoreInputs) -> pd.DataFrame:
    """The most informative feature of each sensor."""
    ranking, roles = inputs.ranking, sorted(inputs.job.roles, key=len, reverse=True)
    if ranking is None or not ranking.bits:
        return pd.DataFrame()
    table = pd.DataFrame(
        {
            "sensor": [
                next(role for role in roles if name.startswith(f"{role}_")) for name in ranking.columns
            ],
            "feature": ranking.columns,
            "information_gain_bits": ranking.bits,
            "low": ranking.low or np.nan,
            "high": ranking.high or np.nan,
        }
    )
    return table.sort_values("information_gain_bits", ascending=False).drop_duplicates("sensor")
