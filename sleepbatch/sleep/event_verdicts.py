"""Whether a detector's events may give a night's indices. docs/find-apneas.md states the rules in words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sleepbatch.sleep.event_rules import nadir_windows, overlapping
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.verdicts import Trust

SHORTEST_ANALYSED_S, _ALWAYS_ENOUGH_S, _LEAST_SHARE, _USUAL_SHARE = 600, 7200, 0.5, 0.75
_SHORTEST_COMPARISON_S = 1800
LEAST_DIP = 2
"""In points. Some patients hardly desaturate, but their SpO2 still wavers with their apneas."""
_CLEAR_DIP = 4 - 1e-3
# Each has the rate per hour from which a night is judged, and the share that must have a partner.
_DESATURATIONS_WITH_AN_EVENT = {Trust.UNRELIABLE: (15, 0.2), Trust.REVIEW: (5, 0.4)}
_EVENTS_WITH_A_DIP = {Trust.UNRELIABLE: (30, 0.05), Trust.REVIEW: (15, 0.2)}


class Doubt(NamedTuple):
    trust: Trust
    reason: str


class Judgement(NamedTuple):
    """The verdict on one kind of event that a detector has looked for in one night. Receipts store it."""

    trust: Trust = Trust.OK
    reasons: Sequence[str] = ()
    lost: Sequence[tuple[int, int]] = ()
    """The ranges of epochs that were not analysed."""

    @classmethod
    def of(cls, doubts: Sequence[Doubt], lost: Sequence[tuple[int, int]] = ()) -> "Judgement":
        worst_first = sorted(doubts, key=lambda doubt: list(Trust).index(doubt.trust))
        return cls(worst_first[0].trust if doubts else Trust.OK, [own.reason for own in worst_first], lost)

    @property
    def gives_index(self) -> bool:
        return self.trust is not Trust.UNRELIABLE

    def in_words(self) -> str:
        sentences = (reason[0].upper() + reason[1:] for reason in self.reasons)
        return ". ".join([f"Verdict on the detected events: {self.trust}", *sentences]) + "."

    def is_analysed(self, epochs: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.ravel(self.lost), epochs, "right") % 2 == 0


def is_too_little(valid_epochs: int, all_epochs: int) -> bool:
    """Whether a rate over these epochs cannot stand for the night."""
    needed_s = max(SHORTEST_ANALYSED_S, min(_LEAST_SHARE * EPOCH_S * all_epochs, _ALWAYS_ENOUGH_S))
    return EPOCH_S * valid_epochs < needed_s


def doubts_of_time(is_analysed: np.ndarray, of_what: str) -> list[Doubt]:
    """`is_analysed` has the epochs that the index should cover."""
    if not len(is_analysed) or is_analysed.mean() >= _USUAL_SHARE:
        return []
    trust = Trust.UNRELIABLE if is_too_little(is_analysed.sum(), len(is_analysed)) else Trust.REVIEW
    minutes, share = is_analysed.sum() * EPOCH_S / 60, is_analysed.mean()
    return [Doubt(trust, f"only {minutes:.0f} min ({share:.0%}) of the {of_what} could be analysed")]


def centred_in(spans: np.ndarray, epochs: np.ndarray) -> np.ndarray:
    """Whether the middle of each span lies in one of the flagged epochs. Time 0 is the start of the first."""
    places = (spans.mean(axis=1) // EPOCH_S).astype(int)
    return np.append(epochs, False)[np.where((places >= 0) & (places < len(epochs)), places, -1)]


def _trust(has_partner: np.ndarray, hours: float, limits: dict[Trust, tuple[int, float]]) -> Trust:
    for trust, (rate, share) in limits.items():
        if len(has_partner) >= rate * hours and has_partner.mean() < share:
            return trust
    return Trust.OK


def doubts_of_oximetry(
    events: np.ndarray, nadirs: np.ndarray, depths: np.ndarray, is_compared: np.ndarray
) -> list[Doubt]:
    """Compare the apneas and hypopneas with the dips of the SpO2, in the epochs that have both.

    Both are in order of time, in seconds from the start of the first epoch.
    """
    if is_compared.sum() * EPOCH_S < _SHORTEST_COMPARISON_S:
        return []
    hours, dips = is_compared.sum() * EPOCH_S / 3600, np.c_[nadirs, nadirs]
    reach = np.c_[events[:, 0], nadir_windows(events)[:, 1]]
    has_event = overlapping(dips[centred_in(dips, is_compared) & (depths >= _CLEAR_DIP)], reach)
    has_dip = overlapping(reach[centred_in(events, is_compared)], dips)
    doubts = []
    if (trust := _trust(has_event, hours, _DESATURATIONS_WITH_AN_EVENT)) is not Trust.OK:
        reason = (
            f"the SpO2 falls by 4 points {len(has_event) / hours:.0f} times an hour, but only "
            f"{has_event.mean():.0%} of these falls follow a detected event"
        )
        doubts.append(Doubt(trust, reason))
    if (trust := _trust(has_dip, hours, _EVENTS_WITH_A_DIP)) is not Trust.OK:
        reason = (
            f"{len(has_dip) / hours:.0f} events an hour were detected, but the SpO2 falls by {LEAST_DIP} "
            f"points after only {has_dip.mean():.0%} of them"
        )
        doubts.append(Doubt(trust, reason))
    return doubts
