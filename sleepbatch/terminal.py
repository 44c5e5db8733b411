"""What the commands print: bars on a terminal, and plain lines anywhere else."""

import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sleepbatch.errors import abbreviate, counted
from sleepbatch.progress import LISTENER, Progress

_MOST_LINES = 20


class Lines(Progress):
    """At most ten lines a step."""

    def __init__(self) -> None:
        self.steps: dict[str, tuple[int, int, float]] = {}

    def note(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def start(self, step: str, total: int) -> None:
        self.steps[step] = 0, total, time.monotonic()

    def advance(self, step: str) -> None:
        before, total, started = self.steps[step]
        self.steps[step] = before + 1, total, started
        elapsed = time.monotonic() - started
        if before + 1 == total or (elapsed > 3 and 10 * (before + 1) // total > 10 * before // total):
            self.note(f"{step}: {before + 1}/{total} in {elapsed:.0f} s")


class Bars(Progress):
    def __init__(self) -> None:
        from rich import console, progress

        columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn())
        self.bars = progress.Progress(
            "{task.description:<18}", *columns, console=console.Console(stderr=True)
        )
        self.tasks: dict[str, Any] = {}

    def note(self, text: str) -> None:
        self.bars.console.print(text, markup=False, highlight=False, soft_wrap=True)

    def start(self, step: str, total: int) -> None:
        self.bars.start()
        self.tasks[step] = self.bars.add_task(step, total=total)

    def advance(self, step: str) -> None:
        self.bars.advance(self.tasks[step])


@contextmanager
def showing_progress() -> Iterator[None]:
    listener = Bars() if sys.stderr.isatty() else Lines()
    token = LISTENER.set(listener)
    try:
        yield
    finally:
        LISTENER.reset(token)
        if isinstance(listener, Bars) and listener.tasks:
            listener.bars.stop()


def _print_some(lines: list[str]) -> None:
    for line in lines[:_MOST_LINES]:
        print(f"  {line}")
    if len(lines) > _MOST_LINES:
        print(f"  and {len(lines) - _MOST_LINES} more")


def print_result(result: Any) -> None:
    state = "Done" if result.did_work else "Up to date"
    print(
        f"{state}: {counted(result.recordings, 'recording')} in {result.store}"
        + (f"; {len(result.failed)} failed:" if result.failed else "")
    )
    _print_some(
        [error if error.startswith(name) else f"{name}: {error}" for name, error in result.failed.items()]
    )
    for score in result.scores[:1]:
        marked = " on SYNTHETIC signals" if result.synthetic else ""
        print(
            f"Scores of {score['experiment']}{marked}: accuracy {score['accuracy']:.3f}, macro-F1 "
            f"{score['macro_f1']:.3f}, kappa {score['kappa']:.3f}"
        )
        print(f"  ({score['method']})")
    if len(result.scores) > 1:
        print(f"The report has {counted(len(result.scores) - 1, 'more experiment')}.")
    if result.report:
        print(f"Report: {result.report}")


def print_status(status: Any) -> None:
    print(f"Store:  {status.store}\nSource: {status.source}\nJob:    {status.job}", *status.notes, sep="\n")
    for name, step in status.steps.items():
        print(f"{name:<9}{step.done:,} done, {len(step.stale):,} stale, {len(step.failed):,} failed")
        reasons = Counter(step.stale.values())
        _print_some(
            [
                f"stale: {abbreviate(n for n, why in step.stale.items() if why == reason)}: {reason}"
                for reason in reasons
            ]
        )
        _print_some([f"failed: {item}: {error}" for item, error in step.failed.items()])


def _counts(counts: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name} {count:,}" if isinstance(count, int) else f"{name} {count}" for name, count in counts.items()
    )


def _under_label(lines: list[str]) -> str:
    more = [f"and {len(lines) - _MOST_LINES} more; --json lists all"] if len(lines) > _MOST_LINES else []
    return f"\n{'':<10}".join([*lines[:_MOST_LINES], *more])


def _tally(texts: list[str], with_counts: bool) -> str:
    """One line for each of the commonest texts, under a label."""
    counts = sorted(Counter(texts).most_common(_MOST_LINES))
    return _under_label([f"{text} ({n})" if with_counts else text for text, n in counts])


def _events(recordings: list[Mapping[str, Any]]) -> str:
    counts: Counter[tuple[str, str]] = Counter()
    for recording in recordings:
        for name, count in recording.get("events", {}).items():
            counts[name, recording["event_families"][name]] += count
    return _under_label([f"{name} {n:,}, counted as {family}" for (name, family), n in counts.most_common()])


def _left_out(recordings: list[Mapping[str, Any]]) -> str:
    """Each text once, and first those that cost a night its AHI."""
    by_text: dict[str, list[Mapping[str, Any]]] = {}
    rows = [row for recording in recordings for row in recording.get("left_out", [])]
    for row in sorted(rows, key=lambda row: (not row["withholds_ahi"], -row["rows"])):
        by_text.setdefault(row["text"], []).append(row)
    lines = []
    for text, own in by_text.items():
        where = (
            f"{counted(sum(row['rows'] for row in own), 'row')}, as in {own[0]['file']} {own[0]['places'][0]}"
        )
        doubt = "; it may be a breathing event" if own[0]["withholds_ahi"] else ""
        # A file's text must not steer the terminal.
        lines.append(f"{text!r}: {where}{doubt}")
    return _under_label(lines)


def print_inspection(found: Mapping[str, Any]) -> None:
    recordings = found.get("recordings", [found])
    many = len(recordings) > 1
    duration = found["duration_s"] or 0
    fields = {
        "Layout": found.get("layout"),
        "Cohort": "layout" in found
        and f"{counted(len(recordings), 'recording')} of {counted(found['subjects'], 'subject')} "
        f"({found['grouping']})",
        "Files": ", ".join(found.get("files", [])),
        "Duration": duration and f"{duration:,.0f} s ({duration / 3600:,.1f} h)",
        "Stages": _counts(found["stage_counts"]) or "none",
        "Events": _events(recordings),
        "Left out": _left_out(recordings),
        "Gaps": found.get("gaps"),
        "Roles": _tally([f"{r} = {n}" for one in recordings for r, n in one.get("roles", {}).items()], many),
        "Strict": _tally([one["conformance"] for one in recordings if "conformance" in one], many),
        "Unpaired": abbreviate(found.get("unpaired", []), _MOST_LINES),
        "Notes": _under_label(found.get("notes", [])),
        "Written": ", ".join(found.get("written", [])),
    }
    for name, text in fields.items():
        if text:
            print(f"{name + ':':<10}{text}")
    if found["channels"]:
        print("Channels:")
    for channel in found["channels"]:
        nights = f"  in {channel['recordings']}" if "recordings" in channel else ""
        print(
            f"  {channel['label']:<18}{channel['rate']:>8g} Hz  "
            f"{channel['unit'] or '(no unit)':<10}{nights}".rstrip()
        )
    problems: dict[str, list[str]] = {text: [] for text in found["warnings"]}
    if "layout" in found:
        print("Recordings:")
        _print_some(
            [f"{r['recording']} (subject {r['subject']}): {', '.join(r['files'])}" for r in recordings]
        )
        for recording in sorted(recordings, key=lambda one: "error" not in one):
            for text in recording.get("warnings", [f"FAILS: {recording.get('error')}"]):
                problems.setdefault(text, []).append(recording["recording"])
    print("Problems:" if problems else "No problems found.")
    _print_some([f"{text} [{abbreviate(names, 3)}]" if names else text for text, names in problems.items()])
