"""What the commands print: progress with the time left, results and status."""

from types import SimpleNamespace

import pytest

from sleepbatch import Result, Score, Status, StepStatus, terminal


@pytest.fixture
def clock(monkeypatch):
    """A clock for the terminal that moves only when a test changes `now`."""
    fake = SimpleNamespace(now=1000.0)
    monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=lambda: fake.now))
    return fake


def run_step(listener, clock, total, seconds_per_task, stop_after=None):
    listener.start("convert", total)
    for _ in range(stop_after or total):
        clock.now += seconds_per_task
        listener.advance("convert")


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (0.2, "5 s"),
        (33, "35 s"),
        (57, "55 s"),
        (58, "1 min"),
        (250, "4 min"),
        (3590, "1 h"),
        (7700, "2 h 10 min"),
        (10_700, "3 h"),
    ],
)
def test_a_duration_is_rounded(seconds, text):
    assert terminal.rounded_duration(seconds) == text


def test_a_short_step_logs_one_line(clock, capsys):
    run_step(terminal.LogProgress(), clock, total=80, seconds_per_task=0.1)
    assert capsys.readouterr().err == "convert: 80/80 in 8 s\n"


def test_a_long_step_logs_the_time_left_early_and_after_each_tenth(clock, capsys):
    run_step(terminal.LogProgress(), clock, total=200, seconds_per_task=3)
    lines = capsys.readouterr().err.splitlines()
    assert lines[:2] == [
        "convert: 4/200 in 12 s, about 10 min left",
        "convert: 20/200 in 60 s, about 9 min left",
    ]
    assert lines[-1] == "convert: 200/200 in 600 s"
    assert len(lines) == 11


def test_log_lines_are_neither_crowded_nor_hours_apart(clock, capsys):
    listener = terminal.LogProgress()
    run_step(listener, clock, total=25, seconds_per_task=1)
    assert len(capsys.readouterr().err.splitlines()) == 3
    run_step(listener, clock, total=1000, seconds_per_task=60)
    seconds = [int(line.split()[3]) for line in capsys.readouterr().err.splitlines()]
    assert seconds[:3] == [120, 720, 1320]


def test_the_estimate_counts_down_and_is_dropped_when_overdue():
    timer = terminal.StepTimer(total=4, started_at=0)
    timer.advance(60)
    assert timer.time_left(60) == ""
    timer.advance(120)
    assert [timer.time_left(now) for now in (120, 210, 250)] == ["about 2 min left", "about 30 s left", ""]


@pytest.mark.parametrize(("seconds_per_task", "is_shown"), [(30, True), (1, False)])
def test_a_bar_shows_the_time_left_only_on_a_long_step(clock, capsys, seconds_per_task, is_shown):
    bars = terminal.BarProgress()
    run_step(bars, clock, total=10, seconds_per_task=seconds_per_task, stop_after=2)
    bars.close()
    shown = capsys.readouterr().err
    assert "2/10" in shown
    assert ("about 4 min left" in shown, "left" in shown) == (is_shown, is_shown)


def test_status_lists_the_analyses_under_features_and_gives_each_reason_once(capsys):
    steps = {
        "convert": StepStatus(5, failed={"x": "It is empty.", "y": "It is empty.", "z": "It is cut short."}),
        "features": StepStatus(3, stale={"a": "new", "b": "new"}),
        "report": StepStatus(1),
    }
    analyses = {
        "features": StepStatus(3, stale={"a": "new", "b": "new"}),
        "quality": StepStatus(4, stale={"a": "the channels changed"}),
    }
    terminal.print_status(Status("/store", "/source", "default", steps, ["A note."], analyses))
    assert capsys.readouterr().out.splitlines() == [
        "Store:  /store",
        "Source: /source",
        "Job:    default",
        "A note.",
        "convert  5 done, 0 stale, 3 failed",
        "  failed: x: It is empty.",
        "  failed: y: It is empty.",
        "  failed: z: It is cut short.",
        "features 3 done, 2 stale, 0 failed",
        "  features  3 done, 2 stale, 0 failed",
        "  quality   4 done, 1 stale, 0 failed",
        "    stale: a: the channels changed",
        "  stale: a, b: new",
        "report   1 done, 0 stale, 0 failed",
    ]


def test_a_result_points_to_the_report_only_if_there_is_one(capsys):
    score = Score(experiment="knn", split="subjects", accuracy=0.8, macro_f1=0.7, kappa=0.6, method="k-NN")
    terminal.print_result(Result("/store", 4, {}, [score, score], report="/store/report/index.html"))
    assert "The report has the scores of 1 more experiment." in capsys.readouterr().out
    terminal.print_result(Result("/store", 4, {}, [score, score]))
    assert "run: sleepbatch report /store" in capsys.readouterr().out
