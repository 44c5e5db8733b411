"""Separate the labelled times of a scoring into stages, lights markers and other marks.

Most formats keep stages, events and a technician's notes in one list. The label alone does not tell them
apart: "Awake" may be a note, and "Movement" may be an event. Stages are recognised by their timing, because
they follow one another on a grid of epochs.

In this module, `named` marks have the label of wake or a sleep stage. `fillers` have the label of movement
time or an unscored epoch.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from sleepbatch.sleep.event_names import terms
from sleepbatch.sleep.events import Declared, Mark
from sleepbatch.sleep.stages import EPOCH_S, MOVEMENT
from sleepbatch.sources.scoring.labels import integer, lights, says_stage
from sleepbatch.sources.scoring.model import Scoring, ScoringFile, Span, with_durations
from sleepbatch.sources.scoring.times import refuse_clock_change

_TOLERANCE_S = 1.0
# Anything shorter counts as a marker without a duration, because some exports give markers one sample.
_MIN_SPAN_S = 0.5
_EPOCH_LENGTHS = (EPOCH_S, 20)
_MANY_MARKERS = 10
_MAX_STAGE_NAMES = 10
_STATED_DURATION = re.compile(r" - dur: (\d{1,5}(?:\.\d+)?) sec\.?", re.IGNORECASE)
_MEASUREMENT = re.compile(
    r"(?: -|,|;) *(min|drop|desat):? *(?:(-?\d+(?:[.,]\d*)?) *%|<n/a>(?: ?%)?)", re.IGNORECASE
)
_EVENT_ADVICE = " If it is not a stage, give its family in source.event_names."


def _near_multiple(seconds: float | np.ndarray, step: float, tolerance: float = _TOLERANCE_S) -> np.ndarray:
    return np.abs((np.asarray(seconds) + step / 2) % step - step / 2) <= tolerance


class Tiling:
    """The times that a set of marks covers, and the grid of epochs on which most of them start."""

    def __init__(self, marks: Sequence[Mark]) -> None:
        ordered = sorted((mark.onset, mark.onset + mark.duration) for mark in marks)
        self._starts, ends = np.array(ordered, float).reshape(-1, 2).T
        self._latest_end_so_far = np.maximum.accumulate(ends)
        self._ends = np.sort(ends)
        self.step = float(EPOCH_S)
        self._phase = 0.0
        self.share_on_grid = 0.0
        if not marks:
            return
        for step in _EPOCH_LENGTHS:
            phase = Counter((self._starts % step).round()).most_common(1)[0][0]
            share = float(_near_multiple(self._starts - phase, step).mean())
            if share > self.share_on_grid:
                self.step, self._phase, self.share_on_grid = step, phase, share

    def on_grid(self, mark: Mark) -> bool:
        return bool(_near_multiple(mark.onset - self._phase, self.step))

    def fills_epochs(self, mark: Mark) -> bool:
        """Return whether the mark starts on the grid and lasts a whole number of epochs."""
        return (
            mark.duration > _TOLERANCE_S
            and self.on_grid(mark)
            and bool(_near_multiple(mark.duration, self.step))
        )

    def covers(self, mark: Mark) -> bool:
        """Return whether the beginning of the mark lies inside one of this tiling's marks."""
        moment = mark.onset + min(_TOLERANCE_S, mark.duration / 2)
        before = int(np.searchsorted(self._starts, moment, "right")) - 1
        return before >= 0 and bool(self._latest_end_so_far[before] > moment)

    def starts_with(self, mark: Mark) -> bool:
        """Return whether one of this tiling's marks starts at the same time as the mark."""
        return _has_near(self._starts, mark.onset, _TOLERANCE_S)

    def adjoins(self, mark: Mark) -> bool:
        """Return whether one of this tiling's marks ends where the mark starts, or starts where it ends."""
        tolerance = min(_TOLERANCE_S, mark.duration / 3)
        return mark.duration >= _MIN_SPAN_S and (
            _has_near(self._ends, mark.onset, tolerance)
            or _has_near(self._starts, mark.onset + mark.duration, tolerance)
        )


def _has_near(ordered: np.ndarray, value: float, tolerance: float) -> bool:
    return bool(
        np.searchsorted(ordered, value - tolerance) < np.searchsorted(ordered, value + tolerance, "right")
    )


def _is_explicit_stage(mark: Mark) -> bool:
    """Return whether a mark is declared as a stage, has a stage prefix, or is an integer code."""
    return mark.declared == Declared.STAGE or says_stage(mark.label) or integer(mark.label) is not None


def _have_durations(marks: Sequence[Mark]) -> bool:
    """Return whether the stages of a file are spans of time, and not markers without a duration."""
    timed = [mark for mark in marks if mark.duration >= _MIN_SPAN_S]
    extent = max(mark.onset + mark.duration for mark in marks) - min(mark.onset for mark in marks)
    return 2 * len(timed) > len(marks) or 2 * sum(mark.duration for mark in timed) > extent


def _stages_among_spans(named: Sequence[Mark], fillers: Sequence[Mark]) -> list[Mark]:
    """Return the marks that are stages, for a file whose stages have durations."""
    timed = [mark for mark in named if mark.duration >= _MIN_SPAN_S]
    grid, neighbours = Tiling(timed), Tiling([*timed, *fillers])
    certain = {mark for mark in timed if _is_explicit_stage(mark) or grid.fills_epochs(mark)}
    taken = Tiling(list(certain))
    stages = certain | {mark for mark in timed if neighbours.adjoins(mark) and not taken.covers(mark)}
    stages |= {mark for mark in timed if mark.duration > 2 * EPOCH_S and not taken.covers(mark)}
    taken = Tiling(list(stages))
    stages |= {mark for mark in named if _is_explicit_stage(mark) and not taken.covers(mark)}
    if not stages:
        return []
    for mark in fillers:
        if not taken.covers(mark) and (
            _is_explicit_stage(mark) or taken.adjoins(mark) or grid.fills_epochs(mark)
        ):
            stages.add(mark)
    return list(stages)


def _stages_among_markers(
    named: Sequence[Mark], fillers: Sequence[Mark], stage_of: Mapping[str, int | None]
) -> list[Mark]:
    """Return the marks that are stages, for a file whose stages have only an onset."""
    explicit = [mark for mark in named if _is_explicit_stage(mark)]
    grid = Tiling(explicit if 2 * len(explicit) >= len(named) else named)
    on_grid = [mark for mark in named if grid.on_grid(mark)]
    steps = np.diff(sorted(mark.onset for mark in named)).round(1)
    is_regular = len(steps) > 0 and Counter(steps).most_common(1)[0][1] > 0.8 * len(steps)
    # A technician's notes may say "Awake" or "REM", but they rarely repeat numbered labels such as "N2".
    numbered_count = sum(any(character.isdigit() for character in mark.label) for mark in named)
    has_many = len(named) >= _MANY_MARKERS
    if 2 * len(explicit) >= len(named):
        # Beside "Stage 2", "Wake" is a stage too, unless the file has its own "Stage W".
        has_own_label = {stage_of[mark.label] for mark in explicit}
        fitting, taken = on_grid if grid.share_on_grid >= 0.8 else named, Tiling(explicit)
        stages = explicit + [
            mark
            for mark in fitting
            if stage_of[mark.label] not in has_own_label and not taken.starts_with(mark)
        ]
    elif has_many and (is_regular or 3 * numbered_count >= len(named)) and grid.share_on_grid < 0.8:
        stages = list(named)
    elif grid.share_on_grid > 0.5 and (
        has_many
        or (numbered_count and (len(on_grid) > 2 or min(mark.onset for mark in named) == 0))
        or (is_regular and steps[0] == grid.step)
    ):
        stages = on_grid
    else:
        return []
    taken = Tiling(stages)
    return stages + [
        mark
        for mark in fillers
        if _is_explicit_stage(mark) or (grid.on_grid(mark) and not taken.starts_with(mark))
    ]


def _unknown_stages(unknown: Sequence[Mark], stages: Sequence[Mark]) -> list[Mark]:
    """Return the marks with unknown labels whose timing suggests that they are stages."""
    taken = Tiling(stages)
    uncovered = [mark for mark in unknown if not taken.covers(mark) and not taken.starts_with(mark)]
    together = Tiling([*stages, *uncovered])
    grid = taken if stages else together
    if stages and _have_durations(stages):
        like_stages = [mark for mark in uncovered if grid.fills_epochs(mark) or together.adjoins(mark)]
        return [mark for mark in like_stages if together.adjoins(mark) or mark.duration > EPOCH_S]
    counts = Counter(mark.label for mark in uncovered)
    markers = [mark for mark in uncovered if grid.on_grid(mark) and mark.duration < _MIN_SPAN_S]
    if stages:
        return [mark for mark in markers if counts[mark.label] > 1 or "sleep" in mark.label.casefold()]
    like_stages = [mark for mark in uncovered if together.adjoins(mark)]
    if len(like_stages) > 1 and (together.share_on_grid > 0.5 or 2 * len(like_stages) > len(uncovered)):
        return like_stages
    are_codes = all(integer(label) is not None for label in counts)
    labels_repeat = 1 < len(counts) <= min(_MAX_STAGE_NAMES, len(uncovered) / 2)
    if len(markers) > max(1, 0.8 * len(uncovered)) and (are_codes or labels_repeat):
        return markers
    return []


def _is_note(label: str) -> bool:
    """Return whether a label says that it is a note, names an artifact, or is a sentence not about sleep."""
    words = re.findall(r"\w+", label.casefold())
    if {"note", "notes", "comment"} & set(words) or "artifact" in terms(label).kinds:
        return True
    return len(words) > 3 and not {"sleep", "stage"} & set(words)


def _refuse_unknown_stages(file: ScoringFile, others: Sequence[Mark], stages: Sequence[Mark]) -> None:
    """Raise an error for an unknown label if most of its marks are timed like stages."""
    label_counts = Counter(mark.label for mark in others if mark.declared == Declared.NOTHING)
    unknown = {
        label for label in label_counts if file.vocabulary.family(label) is None and not _is_note(label)
    }
    marks = [mark for mark in others if mark.label in unknown and file.codes.stage(mark.label) is None]
    like_stages = _unknown_stages(marks, stages) if marks else []
    counts_like_stages = Counter(mark.label for mark in like_stages)
    for mark in like_stages:
        if 2 * counts_like_stages[mark.label] > label_counts[mark.label]:
            raise file.codes.unknown(file.name, mark.label, mark.line, _EVENT_ADVICE)


def _looks_like_stage_name(label: str) -> bool:
    """Return whether a label has the form of a stage name, such as "Sleep stage 5" or "Stage N"."""
    words = label.casefold().replace("_", " ").replace("-", " ").split()
    return "stage" in words[:2] and len(words) == words.index("stage") + 2 and len(words[-1]) < 6


def _without_extras(mark: Mark) -> Mark:
    """Remove the channel that EDF+ adds to a label, and the measurements that Natus adds.

    If the mark has no duration or drop and its label states one, that is used.
    """
    label, _, channel = mark.label.partition("@@")
    label = _MEASUREMENT.sub("", _STATED_DURATION.sub("", label)).strip()
    duration = mark.duration or 0.0
    stated = _STATED_DURATION.search(mark.label)
    if stated and not duration:
        duration = float(stated[1])
    measured = {name.lower(): number for name, number in _MEASUREMENT.findall(mark.label) if number}
    drop = abs(float(measured["drop"].replace(",", "."))) if "drop" in measured else None
    return mark._replace(
        label=label, duration=duration, channel=channel or mark.channel, drop=mark.drop or drop
    )


def add_marks(file: ScoringFile, scoring: Scoring, marks: Iterable[Mark]) -> None:
    """Add the stages, the lights markers and the remaining marks to the scoring."""
    stage_of: dict[str, int | None] = {}
    named: list[Mark] = []
    fillers: list[Mark] = []
    others: list[Mark] = []
    marks = list(marks)
    file.codes.learn_device_words(mark.label for mark in marks)
    for mark in marks:
        if mark.label not in stage_of:
            stage_of[mark.label] = file.codes.stage(mark.label)
        stage = stage_of[mark.label]
        may_be_stage = mark.declared in (Declared.NOTHING, Declared.STAGE)
        if stage is not None and may_be_stage:
            if stage < MOVEMENT:
                named.append(mark)
            else:
                fillers.append(mark)
        elif state := lights(mark.label):
            scoring.lights.append((mark.onset, state))
        elif mark.declared == Declared.STAGE or (may_be_stage and _looks_like_stage_name(mark.label)):
            raise file.codes.unknown(file.name, mark.label, mark.line)
        else:
            others.append(_without_extras(mark))
    if not named:
        stage_marks = set()
    elif _have_durations(named):
        stage_marks = set(_stages_among_spans(named, fillers))
    else:
        stage_marks = set(_stages_among_markers(named, fillers, stage_of))
    stages = [mark for mark in [*named, *fillers] if mark in stage_marks]
    _refuse_unknown_stages(file, others, stages)
    file.codes.note_use(mark.label for mark in stages)
    spans = []
    for mark in sorted(stages, key=lambda mark: mark.line or 0):
        duration = mark.duration if mark.duration >= _MIN_SPAN_S else 0.0
        spans.append(Span(mark.onset, duration, stage_of[mark.label] or 0))
    refuse_clock_change(file, scoring, spans)
    scoring.spans += with_durations(spans)
    scoring.unused_stages += [mark for mark in named if mark not in stage_marks]
    notes = [mark for mark in fillers if mark not in stage_marks]
    scoring.idle_rows += sum(map(_is_explicit_stage, notes))
    scoring.marks += others + [
        mark._replace(declared=Declared.OTHER) for mark in notes if not _is_explicit_stage(mark)
    ]
