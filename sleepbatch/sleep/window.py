"""Which part of a recording is the night."""

from dataclasses import dataclass

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S, UNSCORED, is_sleep

HOUR = 3600 // EPOCH_S
LONGEST_OVERNIGHT = 12 * HOUR
# A wake this long always ends the night.
LONG_BREAK = 4 * HOUR
# A wake this long ends it too, if it is also late or leaves only a short sleep beyond it.
BREAK = 3 * HOUR // 2
LATE = 10 * HOUR
SHORT_SLEEP = HOUR // 2


@dataclass(frozen=True)
class Window:
    """Epochs `start` up to `stop`, with how each end was found and any reasons for doubt."""

    start: int
    stop: int
    start_from: str
    stop_from: str
    doubts: tuple[str, ...] = ()


def _main_sleep(asleep: np.ndarray, lights_off: int | None) -> np.ndarray:
    """The sleep epochs of the main period: the largest block, and the neighbours that belong to it."""
    blocks = np.split(asleep, np.flatnonzero(np.diff(asleep) > BREAK) + 1)
    first = last = max(range(len(blocks)), key=lambda index: len(blocks[index]))
    while first > 0 and blocks[first][0] - blocks[first - 1][-1] <= LONG_BREAK:
        if lights_off is None and len(blocks[first - 1]) < SHORT_SLEEP:
            break
        first -= 1
    origin = blocks[first][0] if lights_off is None else lights_off
    for block in blocks[last + 1 :]:
        if block[0] - blocks[last][-1] > LONG_BREAK or block[0] - origin > LATE:
            break
        last += 1
    main = np.concatenate(blocks[first : last + 1])
    naps = np.flatnonzero((np.diff(main) > HOUR) & (main[1:] - origin > LONGEST_OVERNIGHT))
    return main[: naps[0] + 1] if len(naps) else main


def _doubts(hypnogram: np.ndarray, start: int, stop: int, lights_off: int | None) -> list[str]:
    inside = hypnogram[start:stop]
    asleep = np.flatnonzero(is_sleep(inside))
    checks = {
        "no sleep": not len(asleep),
        "asleep before lights-off": lights_off is not None
        and is_sleep(hypnogram[max(start - HOUR // 2, 0) : start]).any(),
        "over 2 h to fall asleep": len(asleep) and asleep[0] > 2 * HOUR,
        "awake for over 90 min in mid-night": (np.diff(asleep) > BREAK).any(),
        "sleep within 3 h after the window": is_sleep(hypnogram[stop : stop + 3 * HOUR]).any(),
        "shorter than 3 h": stop - start < 3 * HOUR,
        "longer than 12 h": stop - start > LONGEST_OVERNIGHT,
        "over 5% unscored": np.count_nonzero(inside == UNSCORED) > 0.05 * len(inside),
    }
    return [reason for reason, holds in checks.items() if holds]


def find_window(hypnogram: np.ndarray, lights_off_s: float | None, lights_on_s: float | None) -> Window:
    """The night, from lights markers where there are any and from the sleep itself where not.

    Markers are seconds from the start of epoch 0, and go to the nearest epoch edge. The hypnogram
    must hold a scored epoch. docs/nights.md states the rule in words.
    """
    scored = np.flatnonzero(hypnogram != UNSCORED)
    begin, end = int(scored[0]), int(scored[-1]) + 1
    off, on = (None if s is None else int(np.floor(s / EPOCH_S + 0.5)) for s in (lights_off_s, lights_on_s))
    doubts = []
    if off is not None and not -2 * HOUR <= off < end:
        off = None
        doubts.append("lights-off is outside the scoring")
    if on is not None and on <= max(off or 0, begin):
        on = None
        doubts.append("lights-on is before the night")
    start, start_from = (begin, "scoring start") if off is None else (max(off, 0), "lights-off")
    stop, stop_from = (end, "scoring end") if on is None else (min(on, end), "lights-on")
    asleep = start + np.flatnonzero(is_sleep(hypnogram[start:stop]))
    if len(asleep) and (off is None or on is None):
        main = _main_sleep(asleep, off)
        overnight = end - begin <= LONGEST_OVERNIGHT
        if off is None and not (overnight and main[0] == asleep[0]):
            start, start_from = int(main[0]), "sleep onset"
        if on is None and not (off is None and overnight and main[-1] == asleep[-1]):
            stop, stop_from = int(main[-1]) + 1, "final awakening"
    if off is not None and off < 0:
        doubts.append("lights-off before the recording")
    return Window(start, stop, start_from, stop_from, (*doubts, *_doubts(hypnogram, start, stop, off)))
