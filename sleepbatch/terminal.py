"""What the commands print. Progress is shown as bars on a terminal, and as plain lines anywhere else."""

import math
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from sleepbatch.errors import Notice, abbreviate, counted, grouped
from sleepbatch.progress import LISTENER, Progress
from sleepbatch.results import (
    METRIC_NAMES,
    InspectedChannel,
    InspectedCohort,
    InspectedRecording,
    LeftOutRows,
    Result,
    Score,
    Status,
    StepStatus,
)

_MAX_LINES = 20
_LABEL_WIDTH = 10
# A step shows the time left only after it has run for this long.
_LONG_STEP_S = 10
# A log gets a line for each tenth of a step, but the time between two lines stays within these limits.
_MIN_LOG_INTERVAL_S, _MAX_LOG_INTERVAL_S = 10, 600


def rounded_duration(seconds: float) -> str:
    """Write a duration only as precisely as an estimate deserves: "35 s", "4 min" or "2 h 10 min"."""
    if seconds < 57.5:
        return f"{max(5 * round(seconds / 5), 5)} s"
    minutes = round(seconds / 60)
    if minutes < 60:
        return f"{minutes} min"
    hours, minutes = divmod(10 * round(minutes / 10), 60)
    return f"{hours} h {minutes} min" if minutes else f"{hours} h"


@dataclass
class StepTimer:
    """Counts the finished tasks of one step, and estimates the time left from their average pace."""

    total: int
    started_at: float
    done: int = 0
    last_done_at: float = 0.0

    def advance(self, now: float) -> None:
        self.done += 1
        self.last_done_at = now

    def time_left(self, now: float) -> str:
        """Return a text such as "about 4 min left", or an empty text if there is no useful estimate."""
        # The first task includes the workers' start-up, so it says little about the pace.
        if now - self.started_at < _LONG_STEP_S or self.done < 2:
            return ""
        seconds_per_task = (self.last_done_at - self.started_at) / self.done
        seconds_left = seconds_per_task * (self.total - self.done) - (now - self.last_done_at)
        if seconds_left <= 0:
            return ""
        return f"about {rounded_duration(seconds_left)} left"


class TerminalProgress(Progress):
    asks = True

    def warn(self, notice: Notice) -> None:
        self.note(f"Warning: {notice}")

    def confirm(self, plan: str) -> bool:
        print(plan)
        try:
            return not self.asks or input("Go on? [y/N] ").strip().lower() in ("y", "yes")
        except EOFError:
            print()
            return False


class LogProgress(TerminalProgress):
    """Progress as plain lines. A short step prints one line, when it ends."""

    def __init__(self) -> None:
        self._timers: dict[str, StepTimer] = {}
        self._last_lines: dict[str, tuple[float, int]] = {}
        """For each step: when its last line was printed, and how many tenths were done then."""

    def note(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def start(self, step: str, total: int) -> None:
        self._timers[step] = StepTimer(total, time.monotonic())
        self._last_lines.pop(step, None)

    def advance(self, step: str) -> None:
        timer, now = self._timers[step], time.monotonic()
        timer.advance(now)
        line = f"{step}: {timer.done}/{timer.total} in {now - timer.started_at:.0f} s"
        tenths_done = 10 * timer.done // timer.total
        time_left = timer.time_left(now)
        if timer.done == timer.total:
            self.note(line)
        elif time_left and self._is_line_due(step, now, tenths_done):
            self._last_lines[step] = now, tenths_done
            self.note(f"{line}, {time_left}")

    def _is_line_due(self, step: str, now: float, tenths_done: int) -> bool:
        if step not in self._last_lines:
            return True
        printed_at, tenths_then = self._last_lines[step]
        if tenths_done > tenths_then:
            return now - printed_at >= _MIN_LOG_INTERVAL_S
        return now - printed_at >= _MAX_LOG_INTERVAL_S


class BarProgress(TerminalProgress):
    """Progress as one bar for each step."""

    def __init__(self) -> None:
        from rich import console, progress, text

        class TimeLeftColumn(progress.ProgressColumn):
            def render(self, task: progress.Task) -> text.Text:
                return text.Text(task.fields["timer"].time_left(time.monotonic()))

        self._bars = progress.Progress(
            "{task.description:<18}",
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            TimeLeftColumn(),
            console=console.Console(stderr=True),
        )
        self._steps: dict[str, tuple[progress.TaskID, StepTimer]] = {}

    def note(self, text: str) -> None:
        self._bars.console.print(text, markup=False, highlight=False, soft_wrap=True)

    def start(self, step: str, total: int) -> None:
        self._bars.start()
        timer = StepTimer(total, time.monotonic())
        self._steps[step] = self._bars.add_task(step, total=total, timer=timer), timer

    def advance(self, step: str) -> None:
        bar, timer = self._steps[step]
        timer.advance(time.monotonic())
        self._bars.advance(bar)

    def close(self) -> None:
        if self._steps:
            self._bars.stop()


@contextmanager
def showing_progress(*, asks: bool = True) -> Iterator[None]:
    """Show the notes and the progress of whatever runs inside this block, on standard error."""
    listener = BarProgress() if sys.stderr.isatty() else LogProgress()
    listener.asks = asks
    token = LISTENER.set(listener)
    try:
        yield
    finally:
        LISTENER.reset(token)
        if isinstance(listener, BarProgress):
            listener.close()


def _print_list(lines: Sequence[str], indent: str = "  ") -> None:
    """Print the first lines, and say how many more there are."""
    for line in lines[:_MAX_LINES]:
        print(f"{indent}{line}")
    if len(lines) > _MAX_LINES:
        print(f"{indent}and {len(lines) - _MAX_LINES} more")


def _print_outcome_scores(result: Result) -> None:
    first, signals = result.outcome_scores[0], " on SYNTHETIC signals" if result.synthetic else ""
    print(f"Scores for {first['outcome']}{signals}, in {first['n']:,} people ({first['method']}):")
    for own in result.outcome_scores:
        if own["experiment"] == first["experiment"]:
            p = "" if math.isnan(own["p"]) else f", p = {own['p']:.3g}"
            print(
                f"  {METRIC_NAMES[own['metric']]} {own['value']:.3f} (95% CI {own['low']:.3f} to "
                f"{own['high']:.3f}), chance {own['chance']:.3f}{p}"
            )


def _in_words(score: Score) -> str:
    if "auc" not in score:
        return (
            f"accuracy {score['accuracy']:.3f}, macro-F1 {score['macro_f1']:.3f}, kappa {score['kappa']:.3f}"
        )
    text = f"by epoch, AUC {score['auc']:.3f} and kappa {score['kappa']:.3f}"
    if "f1" in score:
        text += "; by event, precision {precision:.3f}, recall {recall:.3f}, F1 {f1:.3f}".format(**score)
    return text


def print_result(result: Result) -> None:
    """Print the recordings, then the scores, then the report: the order in which the steps make them."""
    state = "Done" if result.did_work else "Up to date"
    headline = f"{state}: {counted(result.recordings, 'recording')} in {result.store}"
    if result.failed:
        headline += f"; {len(result.failed)} failed:"
    print(headline)
    _print_list(
        [error if error.startswith(name) else f"{name}: {error}" for name, error in result.failed.items()]
    )
    if result.scores:
        primary = result.scores[0]
        signals = " on SYNTHETIC signals" if result.synthetic else ""
        print(f"Scores of {primary['experiment']}{signals}: {_in_words(primary)}")
        print(f"  ({primary['method']})")
    if result.outcome_scores:
        _print_outcome_scores(result)
    if more := max(len(result.scores), len({own["experiment"] for own in result.outcome_scores}), 1) - 1:
        others = counted(more, "more experiment")
        if result.report:
            print(f"The report has the scores of {others}.")
        else:
            print(f"To see the scores of {others}, run: sleepbatch report {result.store}")
    if result.report:
        print(f"Report: {result.report}")


def _status_counts(step: StepStatus) -> str:
    return f"{step.done:,} done, {len(step.stale):,} stale, {len(step.failed):,} failed"


def _print_reasons(stale: Mapping[str, str], failed: Mapping[str, str], indent: str) -> None:
    items_by_reason: dict[str, list[str]] = {}
    for item, reason in stale.items():
        items_by_reason.setdefault(reason, []).append(item)
    _print_list(
        [f"stale: {abbreviate(items)}: {reason}" for reason, items in items_by_reason.items()], indent
    )
    _print_list([f"failed: {item}: {error}" for item, error in failed.items()], indent)


def _print_analyses(analyses: Mapping[str, StepStatus], step: StepStatus) -> None:
    """Print a line for each per-night analysis of `step`, with the reasons that the step does not give."""
    width = max(map(len, analyses), default=0)
    for name, analysis in analyses.items():
        print(f"  {name:<{width}}  {_status_counts(analysis)}")
        stale = {item: reason for item, reason in analysis.stale.items() if step.stale.get(item) != reason}
        failed = {item: error for item, error in analysis.failed.items() if step.failed.get(item) != error}
        _print_reasons(stale, failed, indent="    ")


def print_status(status: Status) -> None:
    print(f"Store:  {status.store}")
    print(f"Source: {status.source}")
    print(f"Job:    {status.job}")
    for note in status.notes:
        print(note)
    for name, step in status.steps.items():
        print(f"{name:<8} {_status_counts(step)}")
        of_step = {
            key: analysis
            for key, analysis in status.analyses.items()
            if status._step_of_analysis.get(key, "features") == name
        }
        _print_analyses(of_step, step)
        _print_reasons(step.stale, step.failed, indent="  ")


def _print_field(label: str, lines: Sequence[str]) -> None:
    """Print lines beside a label, or nothing if there are no lines."""
    shown = list(lines[:_MAX_LINES])
    if len(lines) > _MAX_LINES:
        shown.append(f"and {len(lines) - _MAX_LINES} more; --json lists all")
    for index, line in enumerate(shown):
        heading = f"{label}:" if index == 0 else ""
        print(f"{heading:<{_LABEL_WIDTH}}{line}")


def _most_common(texts: Iterable[str], *, with_counts: bool) -> list[str]:
    """Return the most common texts, in alphabetical order."""
    counts = sorted(Counter(texts).most_common(_MAX_LINES))
    return [f"{text} ({count})" if with_counts else text for text, count in counts]


def _event_lines(recordings: Sequence[InspectedRecording]) -> list[str]:
    counts: Counter[tuple[str, str]] = Counter()
    for recording in recordings:
        for name, count in recording.get("events", {}).items():
            counts[name, recording["event_families"][name]] += count
    return [f"{name} {count:,}, counted as {family}" for (name, family), count in counts.most_common()]


def _left_out_lines(recordings: Sequence[InspectedRecording]) -> list[str]:
    """Return one line for each text. Texts that leave a night without an AHI come first."""
    groups = [group for recording in recordings for group in recording.get("left_out", [])]
    groups_by_text: dict[str, list[LeftOutRows]] = {}
    for group in sorted(groups, key=lambda group: (not group["withholds_ahi"], -group["rows"])):
        groups_by_text.setdefault(group["text"], []).append(group)
    lines = []
    for text, same_text in groups_by_text.items():
        example = same_text[0]
        rows = counted(sum(group["rows"] for group in same_text), "row")
        # repr() escapes control characters, so that text from a file cannot send commands to the terminal.
        line = f"{text!r}: {rows}, for example in {example['file']} {example['places'][0]}"
        if example["withholds_ahi"]:
            line += "; it may be a breathing event"
        lines.append(line)
    return lines


def _print_contents(
    found: InspectedRecording | InspectedCohort, recordings: Sequence[InspectedRecording]
) -> None:
    """Print the fields that a single recording and a cohort both have."""
    if duration_s := found["duration_s"]:
        _print_field("Duration", [f"{duration_s:,.0f} s ({duration_s / 3600:,.1f} h)"])
    stages = ", ".join(f"{stage} {count:,}" for stage, count in found["stage_counts"].items())
    _print_field("Stages", [stages or "none"])
    _print_field("Events", _event_lines(recordings))
    _print_field("Left out", _left_out_lines(recordings))
    roles = [
        f"{role} = {channel}"
        for recording in recordings
        for role, channel in recording.get("roles", {}).items()
    ]
    _print_field("Roles", _most_common(roles, with_counts=len(recordings) > 1))
    verdicts = [recording["conformance"] for recording in recordings if "conformance" in recording]
    _print_field("Format", _most_common(verdicts, with_counts=len(recordings) > 1))


def _print_channels(
    channels: Sequence[InspectedChannel], bad_signal_s: Mapping[str, Mapping[str, float]]
) -> None:
    if channels:
        print("Channels:")
    for channel in channels:
        line = f"  {channel['label']:<18}{channel['rate']:>8g} Hz  {channel['unit'] or '(no unit)':<10}"
        if "recordings" in channel:
            line += f"  in {counted(channel['recordings'], 'recording')}"
        if seconds := bad_signal_s.get(channel["label"]):
            shown = [kind for kind in seconds if kind != "clipped" or seconds[kind]]
            line += "  " + ", ".join(f"{kind} {seconds[kind] / 60:g} min" for kind in shown)
        print(line.rstrip())


def _print_problems(problems: Sequence[str]) -> None:
    print("Problems:" if problems else "No problems found.")
    _print_list(problems)


def _print_inspected_recording(recording: InspectedRecording) -> None:
    _print_field("Files", [", ".join(recording["files"])])
    _print_contents(recording, [recording])
    if recording.get("gaps"):
        _print_field("Gaps", [str(recording["gaps"])])
    _print_channels(recording["channels"], recording.get("bad_signal_s", {}))
    _print_problems([warning["text"] for warning in recording["warnings"]])


def _print_inspected_cohort(cohort: InspectedCohort) -> None:
    recordings = cohort["recordings"]
    size = f"{counted(len(recordings), 'recording')} of {counted(cohort['subjects'], 'subject')}"
    _print_field("Layout", [cohort["layout"]])
    _print_field("Cohort", [f"{size} ({cohort['grouping']})"])
    _print_contents(cohort, recordings)
    if cohort["unpaired"]:
        _print_field("Unpaired", [abbreviate(cohort["unpaired"], _MAX_LINES)])
    _print_field("Notes", cohort["notes"])
    _print_field("Written", cohort["written"])
    _print_channels(cohort["channels"], {})
    print("Recordings:")
    _print_list(
        [
            f"{recording['recording']} (subject {recording['subject']}): {', '.join(recording['files'])}"
            for recording in recordings
        ]
    )
    errors = [f"FAILS: {night['error']} [{night['recording']}]" for night in recordings if "error" in night]
    of_recordings = grouped(
        Notice(warning["kind"], warning["text"], (night["recording"],))
        for night in recordings
        for warning in night.get("warnings", [])
    )
    _print_problems([*(warning["text"] for warning in cohort["warnings"]), *errors, *map(str, of_recordings)])


def print_inspection(found: InspectedRecording | InspectedCohort) -> None:
    if "recordings" in found:
        _print_inspected_cohort(found)
    else:
        _print_inspected_recording(found)
