"""Find the nights and naps inside one recording. docs/nights.md states the rules in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sleepbatch.sleep.stages import EPOCH_S, UNSCORED, is_sleep
from sleepbatch.sleep.window import (
    HOUR,
    LONG_BREAK,
    Window,
    WindowStart,
    WindowStop,
    find_window,
    sleep_blocks,
)

_HOUR_S = HOUR * EPOCH_S
# Nobody stays in bed this long, so markers that are further apart belong to different nights.
_LONGEST_IN_BED_S = 20 * _HOUR_S
# These two are numbers of sleep epochs.
_SHORTEST_NAP = 5 * 60 // EPOCH_S
_SHORTEST_NIGHT = 3 * HOUR


@dataclass
class _StayInBed:
    """The time from lights-off to lights-on, in seconds from the start of epoch 0.

    One of the two markers may be missing.
    """

    off: float | None
    on: float | None

    @property
    def first_marker(self) -> float:
        if self.off is not None:
            return self.off
        assert self.on is not None
        return self.on

    @property
    def earliest(self) -> float:
        """The earliest time that can belong to this stay."""
        if self.off is not None:
            return self.off
        return self.first_marker - _LONGEST_IN_BED_S

    @property
    def latest(self) -> float:
        """The latest time that can belong to this stay."""
        if self.on is not None:
            return self.on
        return self.first_marker + _LONGEST_IN_BED_S


def _pair_markers(marks: Sequence[tuple[float, str]]) -> list[_StayInBed]:
    """Pair lights-off with lights-on. Of repeated markers, the first "off" and the last "on" are used."""
    stays: list[_StayInBed] = []
    for time, state in sorted(marks):
        if state == "off":
            lights_are_off = len(stays) > 0 and stays[-1].on is None
            is_repeat = lights_are_off and time - stays[-1].first_marker <= _LONGEST_IN_BED_S / 2
            if not is_repeat:
                stays.append(_StayInBed(time, None))
        elif stays and time - stays[-1].first_marker <= _LONGEST_IN_BED_S:
            stays[-1].on = time
        else:
            stays.append(_StayInBed(None, time))
    return stays


def _are_one_night(before: _StayInBed, after: _StayInBed) -> bool:
    """Return whether the lights were on between two stays only for a break in one night."""
    if before.off is None or before.on is None or after.off is None:
        return False
    break_s = after.off - before.on
    shorter_stay_s = min(before.latest - before.earliest, after.latest - after.earliest)
    is_brief = break_s <= _HOUR_S or (break_s <= LONG_BREAK * EPOCH_S and shorter_stay_s >= _HOUR_S)
    total_s = (after.on or after.off) - before.off
    return is_brief and total_s <= _LONGEST_IN_BED_S


def _has_sleep(hypnogram: np.ndarray, stay: _StayInBed) -> bool:
    start = max(int(stay.earliest // EPOCH_S), 0)
    stop = max(int(stay.latest // EPOCH_S), 0)
    return bool(is_sleep(hypnogram[start:stop]).any())


def _stays_from_markers(hypnogram: np.ndarray, marks: Sequence[tuple[float, str]]) -> list[_StayInBed]:
    """Return the stays in bed that the scoring's markers show, with the parts of one night joined."""
    stays = _pair_markers(marks)
    with_sleep = [stay for stay in stays if _has_sleep(hypnogram, stay)]
    if with_sleep:
        # An unpaired marker without sleep next to it is probably a test of the light switch.
        stays = [stay for stay in stays if stay in with_sleep or None not in (stay.off, stay.on)]
    joined: list[_StayInBed] = []
    for stay in stays:
        if joined and _are_one_night(joined[-1], stay):
            joined[-1].on = stay.on
        else:
            joined.append(stay)
    return joined


def _apply_stated_markers(stays: list[_StayInBed], stated: Mapping[str, float]) -> list[_StayInBed]:
    """Let the markers from a table replace those of the stay that they overlap, or of the only stay."""
    if not stated:
        return stays
    new = _StayInBed(stated.get("off"), stated.get("on"))
    if len(stays) == 1:
        replaced = stays
    else:
        replaced = [stay for stay in stays if stay.earliest < new.latest and new.earliest < stay.latest]
    if replaced and len(stated) == 1:
        # The table gives one marker. The other comes from the first stay, and later stays are kept.
        replaced = replaced[:1]
        new = _StayInBed(stated.get("off", replaced[0].off), stated.get("on", replaced[0].on))
    kept = [stay for stay in stays if stay not in replaced]
    return sorted([new, *kept], key=lambda stay: stay.latest)


def _unscored_outside(hypnogram: np.ndarray, start: float, stop: float) -> np.ndarray:
    """Return a copy of the hypnogram in which only the epochs from `start` to `stop` keep their stage."""
    epochs = np.arange(len(hypnogram))
    return np.where((epochs >= start) & (epochs < stop), hypnogram, UNSCORED).astype("i1")


def _windows_of_stays(hypnogram: np.ndarray, stays: Sequence[_StayInBed]) -> list[Window]:
    """Return a window for each stay that has scored epochs. The windows do not overlap."""
    windows: list[Window] = []
    is_only_stay = len(stays) == 1
    for index, stay in enumerate(stays):
        # Hide the epochs of other nights, so that `find_window` does not take them for this one.
        earliest, latest = stay.earliest / EPOCH_S, stay.latest / EPOCH_S
        previous_stop = windows[-1].stop if windows else 0
        start = max(earliest, previous_stop) if stay.off is None else previous_stop
        stop = latest if stay.on is None else np.inf
        next_off = stays[index + 1].off if index + 1 < len(stays) else None
        if next_off is not None:
            stop = min(stop, next_off / EPOCH_S)
        visible = _unscored_outside(hypnogram, start, stop)
        if is_only_stay and not is_sleep(visible).any():
            visible = hypnogram

        is_scored = (_unscored_outside(visible, earliest, latest) != UNSCORED).any()
        if is_scored or is_only_stay:
            window = find_window(visible, stay.off, stay.on)
            window = replace(window, start=max(window.start, previous_stop))
            if window.stop > window.start:
                windows.append(window)
    return windows


def _window_around(sleep_epochs: np.ndarray, doubts: tuple[str, ...] = ()) -> Window:
    start, stop = int(sleep_epochs[0]), int(sleep_epochs[-1]) + 1
    return Window(start, stop, WindowStart.SLEEP_ONSET, WindowStop.FINAL_AWAKENING, doubts)


def _unmarked_periods(hypnogram: np.ndarray, start: int, stop: int) -> list[Window]:
    """Return the nights and naps in the epochs from `start` to `stop`.

    Each of the two bounds is the edge of a known period, or else an end of the hypnogram.
    """
    sleep_epochs = start + np.flatnonzero(is_sleep(hypnogram[start:stop]))
    blocks = sleep_blocks(sleep_epochs)
    if any(len(block) >= _SHORTEST_NIGHT for block in blocks):
        window = find_window(_unscored_outside(hypnogram, start, stop), None, None)
        in_window = (sleep_epochs >= window.start) & (sleep_epochs < window.stop)
        night = _window_around(sleep_epochs[in_window], window.doubts)
        before = _unmarked_periods(hypnogram, start, night.start)
        after = _unmarked_periods(hypnogram, night.stop, stop)
        return [*before, night, *after]

    naps = []
    for block in blocks:
        if len(block) < _SHORTEST_NAP:
            continue
        # Sleep within half an hour of a known period is not a separate nap.
        is_near_previous = start != 0 and block[0] - start <= HOUR // 2
        is_near_next = stop != len(hypnogram) and stop - block[-1] <= HOUR // 2
        if not is_near_previous and not is_near_next:
            naps.append(_window_around(block))
    return naps


def find_periods(
    hypnogram: np.ndarray, marks: Sequence[tuple[float, str]], stated: Mapping[str, float]
) -> tuple[list[Window], int]:
    """Return every night and nap in order of time, and the index of the main night among them.

    `marks` are the lights markers of the scoring, as pairs of a time and "off" or "on". `stated` maps "off"
    and "on" to the times that a table gives, which take priority. All times are in seconds from the start
    of epoch 0. The hypnogram must contain at least one scored epoch.
    """

    def sleep_in(window: Window) -> int:
        return int(is_sleep(hypnogram[window.start : window.stop]).sum())

    stays = _apply_stated_markers(_stays_from_markers(hypnogram, marks), stated)
    windows = _windows_of_stays(hypnogram, stays)
    if not windows:
        windows = [find_window(hypnogram, None, None)]
    if "off" in stated:
        main = min(windows, key=lambda window: abs(window.start * EPOCH_S - stated["off"]))
    else:
        main = max(windows, key=sleep_in)

    periods = []
    previous_stop = 0
    for window in windows:
        is_too_short = sleep_in(window) == 0 and window.stop - window.start < 2 * _SHORTEST_NAP
        if is_too_short and window is not main:
            continue
        periods += _unmarked_periods(hypnogram, previous_stop, window.start)
        periods.append(window)
        previous_stop = window.stop
    periods += _unmarked_periods(hypnogram, previous_stop, len(hypnogram))

    main_index = periods.index(main)
    most_other_sleep = max((sleep_in(window) for window in periods if window is not main), default=0)
    if most_other_sleep > 0 and most_other_sleep >= sleep_in(main) / 2:
        doubts = (*main.doubts, "one of several nights or naps: see periods.csv")
        periods[main_index] = replace(main, doubts=doubts)
    return periods, main_index
