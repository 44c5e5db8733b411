"""Find the part of a recording that is the night. docs/nights.md states the rules in words."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S, UNSCORED, is_sleep

# All these durations are numbers of epochs.
HOUR = 3600 // EPOCH_S
TOO_SHORT = "shorter than 3 h"
LONGEST_OVERNIGHT = 12 * HOUR
# Being awake for longer than this separates two blocks of sleep.
BREAK = 3 * HOUR // 2
# Being awake for longer than this always ends the night.
LONG_BREAK = 4 * HOUR
# A block of sleep that starts later than this after bedtime is not part of the night.
LATEST_BLOCK_START = 10 * HOUR
# Without a lights-off marker, a block before the largest one needs this much sleep to be part of the night.
SHORTEST_EARLY_BLOCK = HOUR // 2


class WindowStart(StrEnum):
    """The event at which a window starts. The values appear in the report's tables."""

    LIGHTS_OFF = "lights-off"
    SCORING_START = "scoring start"
    SLEEP_ONSET = "sleep onset"


class WindowStop(StrEnum):
    """The event at which a window stops. The values appear in the report's tables."""

    LIGHTS_ON = "lights-on"
    SCORING_END = "scoring end"
    FINAL_AWAKENING = "final awakening"


@dataclass(frozen=True)
class Window:
    """A night or a nap: the epochs from `start` up to, but not including, `stop`."""

    start: int
    stop: int
    start_from: WindowStart
    stop_from: WindowStop
    doubts: tuple[str, ...] = ()
    """The reasons why a person should review this window."""

    @property
    def starts_in_bed(self) -> bool:
        """Whether the window starts at bedtime. If it starts at sleep onset, sleep latency is unknown."""
        return self.start_from != WindowStart.SLEEP_ONSET


def sleep_blocks(sleep_epochs: np.ndarray) -> list[np.ndarray]:
    """Split the numbers of the sleep epochs wherever two of them are more than `BREAK` apart."""
    return np.split(sleep_epochs, np.flatnonzero(np.diff(sleep_epochs) > BREAK) + 1)


def _main_sleep(sleep_epochs: np.ndarray, lights_off: int | None) -> np.ndarray:
    """Return the epochs of the largest block of sleep, and of the blocks that belong to the same night."""
    blocks = sleep_blocks(sleep_epochs)
    largest = max(range(len(blocks)), key=lambda index: len(blocks[index]))

    first = largest
    while first > 0 and blocks[first][0] - blocks[first - 1][-1] <= LONG_BREAK:
        if lights_off is None and len(blocks[first - 1]) < SHORTEST_EARLY_BLOCK:
            break
        first -= 1
    bedtime = blocks[first][0] if lights_off is None else lights_off

    last = largest
    for block in blocks[largest + 1 :]:
        if block[0] - blocks[last][-1] > LONG_BREAK or block[0] - bedtime > LATEST_BLOCK_START:
            break
        last += 1
    main = np.concatenate(blocks[first : last + 1])

    # This long after bedtime, sleep that follows an hour of wake is a nap of the next day.
    before_nap = np.flatnonzero((np.diff(main) > HOUR) & (main[1:] - bedtime > LONGEST_OVERNIGHT))
    if len(before_nap):
        return main[: before_nap[0] + 1]
    return main


def _reasons_for_review(hypnogram: np.ndarray, start: int, stop: int, lights_off: int | None) -> list[str]:
    night = hypnogram[start:stop]
    sleep_epochs = np.flatnonzero(is_sleep(night))
    half_hour_before = hypnogram[max(start - HOUR // 2, 0) : start]
    checks = {
        "no sleep": len(sleep_epochs) == 0,
        "asleep before lights-off": lights_off is not None and is_sleep(half_hour_before).any(),
        "over 2 h to fall asleep": len(sleep_epochs) > 0 and sleep_epochs[0] > 2 * HOUR,
        "awake for over 90 min in mid-night": (np.diff(sleep_epochs) > BREAK).any(),
        "sleep within 3 h after the window": is_sleep(hypnogram[stop : stop + 3 * HOUR]).any(),
        TOO_SHORT: stop - start < 3 * HOUR,
        "longer than 12 h": stop - start > LONGEST_OVERNIGHT,
        "over 5% unscored": np.count_nonzero(night == UNSCORED) > 0.05 * len(night),
    }
    return [reason for reason, applies in checks.items() if applies]


def _nearest_epoch_edge(seconds: float | None) -> int | None:
    if seconds is None:
        return None
    return int(np.floor(seconds / EPOCH_S + 0.5))


def find_window(hypnogram: np.ndarray, lights_off_s: float | None, lights_on_s: float | None) -> Window:
    """Find the night from the lights markers. Where a marker is missing, find that end from the sleep.

    The markers are in seconds from the start of epoch 0, and are rounded to the nearest epoch edge.
    The hypnogram must contain at least one scored epoch.
    """
    scored = np.flatnonzero(hypnogram != UNSCORED)
    scoring_start, scoring_end = int(scored[0]), int(scored[-1]) + 1
    lights_off, lights_on = _nearest_epoch_edge(lights_off_s), _nearest_epoch_edge(lights_on_s)

    doubts = []
    if lights_off is not None and not -2 * HOUR <= lights_off < scoring_end:
        lights_off = None
        doubts.append("lights-off is outside the scoring")
    if lights_on is not None and lights_on <= max(lights_off or 0, scoring_start):
        lights_on = None
        doubts.append("lights-on is before the night")
    if lights_off is not None and lights_off < 0:
        doubts.append("lights-off before the recording")

    start, start_from = scoring_start, WindowStart.SCORING_START
    if lights_off is not None:
        start, start_from = max(lights_off, 0), WindowStart.LIGHTS_OFF
    stop, stop_from = scoring_end, WindowStop.SCORING_END
    if lights_on is not None:
        stop, stop_from = min(lights_on, scoring_end), WindowStop.LIGHTS_ON

    sleep_epochs = start + np.flatnonzero(is_sleep(hypnogram[start:stop]))
    if len(sleep_epochs) and (lights_off is None or lights_on is None):
        main = _main_sleep(sleep_epochs, lights_off)
        # An overnight scoring is taken to cover the time in bed, unless it has a nap at that end.
        is_overnight = scoring_end - scoring_start <= LONGEST_OVERNIGHT
        keep_scoring_start = is_overnight and main[0] == sleep_epochs[0]
        keep_scoring_end = is_overnight and main[-1] == sleep_epochs[-1] and lights_off is None
        if lights_off is None and not keep_scoring_start:
            start, start_from = int(main[0]), WindowStart.SLEEP_ONSET
        if lights_on is None and not keep_scoring_end:
            stop, stop_from = int(main[-1]) + 1, WindowStop.FINAL_AWAKENING

    doubts += _reasons_for_review(hypnogram, start, stop, lights_off)
    return Window(start, stop, start_from, stop_from, tuple(doubts))
