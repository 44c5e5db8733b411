"""The nights and naps inside one recording. docs/nights.md states the rules in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S, UNSCORED, is_sleep
from sleepbatch.sleep.window import BREAK, HOUR, LONG_BREAK, Window, find_window

_HOUR_S = HOUR * EPOCH_S
# No stay in bed lasts this long, so markers that are further apart belong to different nights.
_LONGEST_IN_BED_S = 20 * _HOUR_S
_SHORTEST_NAP = 5 * 60 // EPOCH_S
_SHORTEST_NIGHT = 3 * HOUR


@dataclass
class _InBed:
    """A stay in bed, in seconds from the start of epoch 0. Either marker may be missing."""

    off: float | None
    on: float | None

    @property
    def reach(self) -> tuple[float, float]:
        """The earliest and the latest time that can belong to it."""
        if self.off is not None:
            return self.off, self.off + _LONGEST_IN_BED_S if self.on is None else self.on
        return (self.on or 0) - _LONGEST_IN_BED_S, self.on or 0


def _paired(marks: Sequence[tuple[float, str]]) -> list[_InBed]:
    stays: list[_InBed] = []
    for time, state in sorted(marks):
        last = stays[-1] if stays else None
        opened = None if last is None else last.on if last.off is None else last.off
        if state == "off":
            if last is None or last.on is not None or time - (opened or 0) > _LONGEST_IN_BED_S / 2:
                stays.append(_InBed(time, None))
        elif last is not None and time - (opened or 0) <= _LONGEST_IN_BED_S:
            last.on = time
        else:
            stays.append(_InBed(None, time))
    return stays


def _is_interruption(before: _InBed, after: _InBed) -> bool:
    """Whether the lights were on for a break in one night, rather than between two."""
    if before.off is None or before.on is None or after.off is None:
        return False
    pause, lengths = after.off - before.on, [stay.reach[1] - stay.reach[0] for stay in (before, after)]
    is_brief = pause <= _HOUR_S or (pause <= LONG_BREAK * EPOCH_S and min(lengths) >= _HOUR_S)
    return is_brief and (after.on or after.off) - before.off <= _LONGEST_IN_BED_S


def _sleep_between(hypnogram: np.ndarray, start_s: float, stop_s: float) -> int:
    start, stop = (max(int(seconds // EPOCH_S), 0) for seconds in (start_s, stop_s))
    return int(is_sleep(hypnogram[start:stop]).sum())


def _stays(
    hypnogram: np.ndarray, marks: Sequence[tuple[float, str]], stated: Mapping[str, float]
) -> list[_InBed]:
    """`stated` are the markers of a table, which outrank those of the stay that they are nearest to."""
    paired = _paired(marks)
    slept = [stay for stay in paired if _sleep_between(hypnogram, *stay.reach)]
    # A lone marker with no sleep on its side is a test of the switch.
    complete = [stay for stay in paired if stay in slept or None not in (stay.off, stay.on)]
    stays: list[_InBed] = []
    for stay in complete if slept else paired:
        if stays and _is_interruption(stays[-1], stay):
            stays[-1].on = stay.on
        else:
            stays.append(stay)
    if not stated:
        return stays
    own = _InBed(stated.get("off"), stated.get("on"))
    overlapping = [stay for stay in stays if stay.reach[0] < own.reach[1] and own.reach[0] < stay.reach[1]]
    overlapping = stays if len(stays) == 1 else overlapping
    if overlapping:
        own = _InBed(stated.get("off", overlapping[0].off), stated.get("on", overlapping[0].on))
    replaced = overlapping if len(stated) == 2 else overlapping[:1]
    return sorted([own, *(stay for stay in stays if stay not in replaced)], key=lambda stay: stay.reach[1])


def _only(hypnogram: np.ndarray, start: float, stop: float) -> np.ndarray:
    epochs = np.arange(len(hypnogram))
    return np.where((epochs >= start) & (epochs < stop), hypnogram, UNSCORED).astype("i1")


def _windows_by_lights(hypnogram: np.ndarray, stays: Sequence[_InBed]) -> list[Window]:
    windows: list[Window] = []
    for index, stay in enumerate(stays):
        start = stay.reach[0] / EPOCH_S if stay.off is None else 0
        stop = stay.reach[1] / EPOCH_S if stay.on is None else np.inf
        if windows:
            start = max(start, windows[-1].stop)
        if index + 1 < len(stays) and (next_off := stays[index + 1].off) is not None:
            stop = min(stop, next_off / EPOCH_S)
        own = _only(hypnogram, start, stop)
        if len(stays) == 1 and not is_sleep(own).any():
            own = hypnogram
        is_scored = (_only(own, *(np.array(stay.reach) / EPOCH_S)) != UNSCORED).any()
        if is_scored or len(stays) == 1:
            window = find_window(own, stay.off, stay.on)
            window = replace(window, start=max(window.start, windows[-1].stop if windows else 0))
            if window.stop > window.start:
                windows.append(window)
    return windows


def _sleep_outside(hypnogram: np.ndarray, start: int, stop: int) -> list[Window]:
    """The nights and naps between two periods. `start` is 0, or `stop` the end, if there is none beyond."""
    asleep = start + np.flatnonzero(is_sleep(hypnogram[start:stop]))
    blocks = np.split(asleep, np.flatnonzero(np.diff(asleep) > BREAK) + 1)
    if max(map(len, blocks)) >= _SHORTEST_NIGHT:
        found = find_window(_only(hypnogram, start, stop), None, None)
        slept = asleep[(asleep >= found.start) & (asleep < found.stop)]
        night = Window(int(slept[0]), int(slept[-1]) + 1, "sleep onset", "final awakening", found.doubts)
        return [
            *_sleep_outside(hypnogram, start, night.start),
            night,
            *_sleep_outside(hypnogram, night.stop, stop),
        ]
    # Sleep that runs on from a period is no nap of its own.
    return [
        Window(int(block[0]), int(block[-1]) + 1, "sleep onset", "final awakening")
        for block in blocks
        if len(block) >= _SHORTEST_NAP
        and (start == 0 or block[0] - start > HOUR // 2)
        and (stop == len(hypnogram) or stop - block[-1] > HOUR // 2)
    ]


def find_periods(
    hypnogram: np.ndarray, marks: Sequence[tuple[float, str]], stated: Mapping[str, float]
) -> tuple[list[Window], int]:
    """Every night and nap in order of time, and the index of the main night.

    `marks` are the scoring's lights markers, and `stated` those of a table, in seconds from the start of
    epoch 0. The hypnogram must hold a scored epoch.
    """

    def sleep_in(window: Window) -> int:
        return int(is_sleep(hypnogram[window.start : window.stop]).sum())

    known = _windows_by_lights(hypnogram, _stays(hypnogram, marks, stated)) or [
        find_window(hypnogram, None, None)
    ]
    main = max(known, key=sleep_in)
    if "off" in stated:
        main = min(known, key=lambda window: abs(window.start * EPOCH_S - stated["off"]))
    known = [w for w in known if w is main or sleep_in(w) or w.stop - w.start >= 2 * _SHORTEST_NAP]
    edges = [0, *(edge for window in known for edge in (window.start, window.stop)), len(hypnogram)]
    unmarked = [
        w
        for start, stop in zip(edges[::2], edges[1::2], strict=True)
        for w in _sleep_outside(hypnogram, start, stop)
    ]
    periods = sorted([*known, *unmarked], key=lambda window: window.start)
    index = periods.index(main)
    if any(w is not main and 2 * sleep_in(w) >= max(sleep_in(main), 1) for w in periods):
        periods[index] = replace(
            main, doubts=(*main.doubts, "one of several nights or naps: see periods.csv")
        )
    return periods, index
