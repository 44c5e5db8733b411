"""All that the pipeline asks of a night's whole receipt. It is asked at once, so that need not stay."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sleepbatch.analyses.quality import USABLE_SHARE, QualityAnalysis
from sleepbatch.night.events import EventSources
from sleepbatch.night.night import Night
from sleepbatch.night.planning import JobAnalyses
from sleepbatch.night.task import NightTask
from sleepbatch.sleep.stages import UNSCORED
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.staleness import Input, Reason, Sizes, has_older_version, is_usable, shared
from sleepbatch.version import QUALITY_RULES


class NightCheck(NamedTuple):
    reasons: Mapping[str, Reason | None]
    """For each analysis that applies to the night, why it must run, or None if it is up to date."""
    current: Collection[str]
    """The results that are up to date, failures included, in the order in which they are shown."""
    older: Collection[str]
    """The results that an earlier version of their analysis has made."""
    is_home_test: bool
    event_sources: EventSources
    usable_pct: float | None

    def with_shared_parts(self) -> "NightCheck":
        return self._replace(
            reasons=shared(self.reasons),
            current=shared(self.current),
            older=shared(self.older),
            event_sources=shared(self.event_sources),
        )


def _usable_pct(night: Night) -> float | None:
    """An epoch without signal counts against it, if it is scored or lies in the night's window."""
    quality, conversion = night.receipt.analyses.get(QualityAnalysis.name), night.conversion
    if quality is None or USABLE_SHARE not in quality.figures:
        return None
    if has_older_version(quality, {Input.QUALITY_RULES: str(QUALITY_RULES)}):
        return None
    window = night.staging.window
    expected = [conversion.whole_epochs, np.flatnonzero(conversion.hypnogram != UNSCORED)]
    expected.append(np.arange(window.first_epoch, window.stop_epoch))
    return 100 * quality.figures[USABLE_SHARE] * len(expected[0]) / len(np.unique(np.concatenate(expected)))


def check_night(analyses: JobAnalyses, night: Night, sizes: Sizes) -> NightCheck:
    reasons, stored = {} if night.conversion.error else analyses.reasons(night, sizes), night.receipt.analyses
    usable = [
        *analyses.imported,
        *(name for name in analyses.by_name if name in reasons and is_usable(reasons[name])),
    ]
    current = {name: stored[name] for name in usable if name in stored}
    return NightCheck(
        reasons,
        list(current),
        [name for name in stored if name in analyses.by_name and analyses.is_older(name, stored[name])],
        analyses.is_home_test(night),
        night.with_results(current).event_sources,
        _usable_pct(night),
    )


@dataclass(frozen=True)
class CheckedTask:
    """A night's task that also checks its new receipt, which spares the client that work."""

    task: NightTask

    def __call__(self) -> tuple[BriefReceipt, NightCheck]:
        return self._with_check(self.task())

    def after_killed_worker(self) -> "CheckedTask | tuple[BriefReceipt, NightCheck]":
        after = self.task.after_killed_worker()
        return CheckedTask(after) if isinstance(after, NightTask) else self._with_check(after)

    def _with_check(self, brief: BriefReceipt) -> tuple[BriefReceipt, NightCheck]:
        receipt = brief.whole()
        return brief, check_night(self.task.analyses, self.task.night(receipt), receipt.sizes)
