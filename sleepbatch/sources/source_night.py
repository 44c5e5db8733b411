"""One recording as it was read from its source."""

from dataclasses import dataclass, field

import numpy as np

from sleepbatch.errors import Notices
from sleepbatch.sleep.events import Breathing, Event
from sleepbatch.sleep.scorings import Hypnogram
from sleepbatch.sleep.stages import EPOCH_S, UNSCORED
from sleepbatch.sources.scoring.formats import ReadScoring
from sleepbatch.sources.scoring.model import ExportedHypnogram, Timeline
from sleepbatch.sources.signals import Signals


@dataclass
class SourceNight:
    """A recording with its stages and events. All times are seconds after the start of the recording."""

    signals: Signals | None
    timeline: Timeline
    hypnogram: np.ndarray = field(default_factory=lambda: np.zeros(0, "i1"))
    offset_s: float = 0.0
    merged_stages: list[tuple[int, ...]] = field(default_factory=list)
    stages_from_model: bool = False
    exported: ExportedHypnogram | None = None
    """Set if the stages are from a hypnogram that sleepbatch or another stager wrote."""
    stages_are_withheld: bool = False
    events: list[Event] = field(default_factory=list)
    event_families: dict[str, str] = field(default_factory=dict)
    drops: list[tuple[float, float, float]] = field(default_factory=list)
    with_arousal: list[float] = field(default_factory=list)
    said_scored: dict[str, bool] = field(default_factory=dict)
    checked_kinds: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    channel_artifacts: list[tuple[float, float, list[str]]] = field(default_factory=list)
    positions: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    breathing: Breathing = Breathing.NOT_SCORED
    light_marks: list[tuple[float, str]] = field(default_factory=list)
    scorer: str = ""
    other_scorers: dict[str, Hypnogram] = field(default_factory=dict)
    voters: list[str] = field(default_factory=list)
    """The scorers whose consensus the hypnogram is."""
    files_read: list[ReadScoring] = field(default_factory=list)
    """The scorings as they were read. They may hold free text, which only `inspect` may show."""
    warnings: Notices = field(default_factory=Notices)

    @property
    def duration_s(self) -> float:
        return self.timeline.duration_s or self.offset_s + EPOCH_S * len(self.hypnogram)

    @property
    def is_scored(self) -> bool:
        return bool((self.hypnogram != UNSCORED).any())

    @property
    def lights(self) -> dict[str, float]:
        """The times of the first lights "off" marker and the last lights "on" marker, where they exist."""
        off_times = [time for time, state in self.light_marks if state == "off"]
        on_times = [time for time, state in self.light_marks if state == "on"]
        lights = {}
        if off_times:
            lights["off"] = min(off_times)
        if on_times:
            lights["on"] = max(on_times)
        return lights
