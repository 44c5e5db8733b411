"""The comparison with the desaturations, and the least time that an index needs."""

import numpy as np
import pytest

from sleepbatch.sleep.event_verdicts import Judgement, doubts_of_oximetry, doubts_of_time

HOUR = np.ones(120, bool)
EVENTS = np.array([(start, start + 20) for start in range(30, 3600, 90)], float)


def trust(events, nadirs, depth=5):
    return Judgement.of(doubts_of_oximetry(events, nadirs, np.full(len(nadirs), depth), HOUR)).trust


def test_events_and_desaturations_are_compared_in_both_directions():
    nadirs = EVENTS[:, 1] + 15
    assert trust(EVENTS, nadirs) == trust(EVENTS, nadirs, depth=2) == trust(EVENTS[:0], nadirs[:4]) == "ok"
    assert trust(EVENTS[:0], nadirs) == trust(EVENTS, nadirs[:0]) == "unreliable"
    assert trust(EVENTS + 40, nadirs) == "unreliable"
    assert trust(EVENTS[::3], nadirs) == trust(EVENTS[::2], nadirs[:0]) == "review"


@pytest.mark.parametrize(
    ("analysed_min", "all_min", "expected"),
    [(400, 480, "ok"), (130, 480, "review"), (110, 480, "unreliable"), (40, 60, "review"), (5, 5, "ok")],
)
def test_too_little_time_gives_no_index(analysed_min, all_min, expected):
    assert Judgement.of(doubts_of_time(np.arange(2 * all_min) < 2 * analysed_min, "sleep")).trust == expected
