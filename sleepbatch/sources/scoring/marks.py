"""Sort labelled times into stages, lights markers and the rest.

Most formats keep stages, events and a technician's notes in one list. The words alone do not tell them
apart: "Awake" may be a note, and "Movement" an event. Stages are the labels that tile the night.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from sleepbatch.sleep.event_names import terms
from sleepbatch.sleep.events import Declared, Mark
from sleepbatch.sleep.stages import EPOCH_S, MOVEMENT
from sleepbatch.sources.scoring.labels import integer, lights, says_stage
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Span, with_durations
from sleepbatch.sources.scoring.zones import refuse_clock_change

_SLACK_S = 1.0
# Some exports give a marker the length of one sample.
_SHORTEST_S = 0.5
_EPOCH_LENGTHS = (EPOCH_S, 20)
_MANY_MARKERS = 10
_MOST_STAGE_NAMES = 10
_STATED_DURATION = re.compile(r" - dur: (\d{1,5}(?:\.\d+)?) sec\.?", re.IGNORECASE)
_MEASUREMENT = re.compile(r" - (min|drop|desat) ([-\d.]+ ?%|<n/a>( ?%)?)", re.IGNORECASE)
_NOT_A_STAGE = " If it is no stage, give its family in source.event_names."


def _near_multiple(seconds: float | np.ndarray, step: float, slack: float = _SLACK_S) -> np.ndarray:
    return np.abs((np.asarray(seconds) + step / 2) % step - step / 2) <= slack


class Tiling:
    """Where some marks lie, and the grid of epochs that most of them start on."""

    def __init__(self, marks: Sequence[Mark]) -> None:
        ordered = sorted((mark.onset, mark.onset + mark.duration) for mark in marks)
        self._starts, ends = np.array(ordered, float).reshape(-1, 2).T
        self._reach, self._ends = np.maximum.accumulate(ends), np.sort(ends)
        self.step, self._phase, self.share_on_grid = float(EPOCH_S), 0.0, 0.0
        for step in _EPOCH_LENGTHS if marks else ():
            phase = Counter((self._starts % step).round()).most_common(1)[0][0]
            share = float(_near_multiple(self._starts - phase, step).mean())
            if share > self.share_on_grid:
                self.step, self._phase, self.share_on_grid = step, phase, share

    def on_grid(self, mark: Mark) -> bool:
        return bool(_near_multiple(mark.onset - self._phase, self.step))

    def fills_epochs(self, mark: Mark) -> bool:
        return (
            mark.duration > _SLACK_S and self.on_grid(mark) and bool(_near_multiple(mark.duration, self.step))
        )

    def covers(self, mark: Mark) -> bool:
        """Whether the first moments of the mark lie inside one of these."""
        moment = mark.onset + min(_SLACK_S, mark.duration / 2)
        before = int(np.searchsorted(self._starts, moment, "right")) - 1
        return before >= 0 and bool(self._reach[before] > moment)

    def starts_with(self, mark: Mark) -> bool:
        return _has_near(self._starts, mark.onset, _SLACK_S)

    def adjoins(self, mark: Mark) -> bool:
        """Whether one of these ends where the mark starts, or starts where it ends."""
        slack = min(_SLACK_S, mark.duration / 3)
        return mark.duration >= _SHORTEST_S and (
            _has_near(self._ends, mark.onset, slack)
            or _has_near(self._starts, mark.onset + mark.duration, slack)
        )


def _has_near(ordered: np.ndarray, value: float, slack: float) -> bool:
    return bool(np.searchsorted(ordered, value - slack) < np.searchsorted(ordered, value + slack, "right"))


def _is_formal(mark: Mark) -> bool:
    return mark.declared == Declared.STAGE or says_stage(mark.label) or integer(mark.label) is not None


def _have_durations(marks: Sequence[Mark]) -> bool:
    """Whether the stages of a file are spans of time, as opposed to markers."""
    timed = [mark for mark in marks if mark.duration >= _SHORTEST_S]
    extent = max(mark.onset + mark.duration for mark in marks) - min(mark.onset for mark in marks)
    return 2 * len(timed) > len(marks) or 2 * sum(mark.duration for mark in timed) > extent


def _stages_among_spans(named: Sequence[Mark], fillers: Sequence[Mark]) -> list[Mark]:
    """`named` are marks that name wake or a stage of sleep, and `fillers` name movement or no stage."""
    timed = [mark for mark in named if mark.duration >= _SHORTEST_S]
    grid, neighbours = Tiling(timed), Tiling([*timed, *fillers])
    certain = {mark for mark in timed if _is_formal(mark) or grid.fills_epochs(mark)}
    taken = Tiling(list(certain))
    stages = certain | {mark for mark in timed if neighbours.adjoins(mark) and not taken.covers(mark)}
    stages |= {mark for mark in timed if mark.duration > 2 * EPOCH_S and not taken.covers(mark)}
    taken = Tiling(list(stages))
    stages |= {mark for mark in named if _is_formal(mark) and not taken.covers(mark)}
    for mark in fillers if stages else ():
        if not taken.covers(mark) and (_is_formal(mark) or taken.adjoins(mark) or grid.fills_epochs(mark)):
            stages.add(mark)
    return list(stages)


def _stages_among_markers(named: Sequence[Mark], fillers: Sequence[Mark]) -> list[Mark]:
    formal = [mark for mark in named if _is_formal(mark)]
    grid = Tiling(formal if 2 * len(formal) >= len(named) else named)
    on_grid = [mark for mark in named if grid.on_grid(mark)]
    steps = np.diff(sorted(mark.onset for mark in named)).round(1)
    is_regular = len(steps) > 0 and Counter(steps).most_common(1)[0][1] > 0.8 * len(steps)
    # A technician writes "Awake" and "REM", but hardly "N2" again and again.
    numbered = sum(any(character.isdigit() for character in mark.label) for mark in named)
    many = len(named) >= _MANY_MARKERS
    if 2 * len(formal) >= len(named):
        stages = formal
    elif many and (is_regular or 3 * numbered >= len(named)) and grid.share_on_grid < 0.8:
        stages = list(named)
    elif grid.share_on_grid > 0.5 and (
        many
        or (numbered and (len(on_grid) > 2 or min(mark.onset for mark in named) == 0))
        or (is_regular and steps[0] == grid.step)
    ):
        stages = on_grid
    else:
        return []
    taken = Tiling(stages)
    return stages + [
        mark for mark in fillers if _is_formal(mark) or (grid.on_grid(mark) and not taken.starts_with(mark))
    ]


def _unread_stages(unknown: Sequence[Mark], stages: Sequence[Mark]) -> list[Mark]:
    """The unknown marks that lie where a stage would."""
    taken = Tiling(stages)
    free = [mark for mark in unknown if not taken.covers(mark) and not taken.starts_with(mark)]
    together = Tiling([*stages, *free])
    grid = taken if stages else together
    if stages and _have_durations(stages):
        tiles = [mark for mark in free if grid.fills_epochs(mark) or together.adjoins(mark)]
        return [mark for mark in tiles if together.adjoins(mark) or mark.duration > EPOCH_S]
    counts = Counter(mark.label for mark in free)
    markers = [mark for mark in free if grid.on_grid(mark) and mark.duration < _SHORTEST_S]
    if stages:
        return [mark for mark in markers if counts[mark.label] > 1 or "sleep" in mark.label.casefold()]
    tiles = [mark for mark in free if together.adjoins(mark)]
    if len(tiles) > 1 and (together.share_on_grid > 0.5 or 2 * len(tiles) > len(free)):
        return tiles
    are_codes = all(integer(label) is not None for label in counts)
    repeat = 1 < len(counts) <= min(_MOST_STAGE_NAMES, len(free) / 2)
    return markers if len(markers) > max(1, 0.8 * len(free)) and (are_codes or repeat) else []


def _is_note(label: str) -> bool:
    """It calls itself one, speaks of an artifact, or is a sentence that does not speak of sleep."""
    words = re.findall(r"\w+", label.casefold())
    if {"note", "notes", "comment"} & set(words) or "artifact" in terms(label).kinds:
        return True
    return len(words) > 3 and not {"sleep", "stage"} & set(words)


def _refuse_unread_stages(file: ScoringFile, others: Sequence[Mark], stages: Sequence[Mark]) -> None:
    labels = Counter(mark.label for mark in others if mark.declared == Declared.NOTHING)
    unknown = {label for label in labels if file.vocabulary.family(label) is None and not _is_note(label)}
    marks = [mark for mark in others if mark.label in unknown and file.codes.stage(mark.label) is None]
    tiles = _unread_stages(marks, stages) if marks else []
    tiling = Counter(mark.label for mark in tiles)
    for mark in tiles:
        if 2 * tiling[mark.label] > labels[mark.label]:
            raise file.codes.unknown(file.name, mark.label, mark.line, _NOT_A_STAGE)


def _is_unread_stage_name(label: str) -> bool:
    """Such as "Sleep stage 5" and "Stage N"."""
    words = label.casefold().replace("_", " ").replace("-", " ").split()
    return "stage" in words[:2] and len(words) == words.index("stage") + 2 and len(words[-1]) < 6


def _bare(mark: Mark) -> Mark:
    """Without the channel that EDF+ adds to a name, or the measurements that Natus adds."""
    label, stated = mark.label.partition("@@")[0], _STATED_DURATION.search(mark.label)
    label = _MEASUREMENT.sub("", _STATED_DURATION.sub("", label)).strip()
    return mark._replace(label=label, duration=mark.duration or (float(stated[1]) if stated else 0.0))


def add_marks(file: ScoringFile, scoring: Scoring, marks: Iterable[Mark]) -> None:
    """Add the stages, the lights markers and the remaining marks to the scoring."""
    stage_of: dict[str, int | None] = {}
    named, fillers, others = list[Mark](), list[Mark](), list[Mark]()
    for mark in marks:
        if mark.label not in stage_of:
            stage_of[mark.label] = file.codes.stage(mark.label)
        stage = stage_of[mark.label]
        may_be_stage = mark.declared in (Declared.NOTHING, Declared.STAGE)
        if stage is not None and may_be_stage:
            (named if stage < MOVEMENT else fillers).append(mark)
        elif state := lights(mark.label):
            scoring.lights.append((mark.onset, state))
        elif mark.declared == Declared.STAGE or (may_be_stage and _is_unread_stage_name(mark.label)):
            raise file.codes.unknown(file.name, mark.label, mark.line)
        else:
            others.append(_bare(mark))
    found = []
    if named:
        found = (_stages_among_spans if _have_durations(named) else _stages_among_markers)(named, fillers)
    is_stage = set(found)
    stages = [mark for mark in [*named, *fillers] if mark in is_stage]
    _refuse_unread_stages(file, others, stages)
    spans = [
        Span(mark.onset, mark.duration * (mark.duration >= _SHORTEST_S), stage_of[mark.label] or 0)
        for mark in sorted(stages, key=lambda mark: mark.line or 0)
    ]
    refuse_clock_change(file, scoring, spans)
    scoring.spans += with_durations(spans)
    notes = [mark for mark in [*named, *fillers] if mark not in is_stage and not _is_formal(mark)]
    scoring.marks += others + [mark._replace(declared=Declared.OTHER) for mark in notes]
