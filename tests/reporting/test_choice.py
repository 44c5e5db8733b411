"""Choosing nights, Table 1 and the workbook, on a small study with its own headings."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from builders import cli, report, write_files
from typer.testing import CliRunner

import sleepbatch
from sleepbatch.analyses.registry import measurements, with_analysis_settings
from sleepbatch.cli import app
from sleepbatch.errors import UsageError
from sleepbatch.files import Location
from sleepbatch.job.loading import load_job
from sleepbatch.reporting.nights.columns import check_night_columns
from sleepbatch.sources.entry import Cohort, Entry

pytestmark = pytest.mark.page(drawn=False)

BMI = "BMI (kg/m2)"
PEOPLE = pd.DataFrame(
    {
        "subject": [f"p{number:02}" for number in range(12)],
        "age": np.arange(30, 90, 5),
        BMI: [22, 31, 24, 28, np.nan, 35, 21, 26, 29, 23, 33, 27],
        "Study arm": ["control", "=1+1"] * 6,
        "sex": [*"FFM"] * 4,
    }
)
SLEEP_MIN = np.array([60, *range(400, 345, -5)]) + np.tile([0, 7, 2], 4)


@pytest.fixture
def study(run, tmp_path):
    """One night of each person. The first is so short that it is doubtful."""
    scorings = {
        f"{subject}.txt": "W\n" * 20 + "N2\n" * (2 * minutes - 60) + "R\n" * 60 + "W\n" * 4
        for subject, minutes in zip(PEOPLE["subject"], SLEEP_MIN, strict=True)
    }
    write_files(tmp_path / "in", scorings | {"subjects.csv": PEOPLE.to_csv(index=False)})
    return run(tmp_path / "in", tmp_path / "store").store


def used(store):
    return report(store, "nights").query("used")["subject"].tolist()


def test_nights_are_chosen_with_reasons_and_the_choice_can_be_undone(study):
    assert report(study, "nights")["doubts"].notna().tolist() == [True] + [False] * 11
    done = cli("report", study, "--set", f"keep.{BMI}.max=30", "--set", "drop_doubtful=true")
    assert "use 7 of 12 nights" in done.stdout + done.stderr
    assert used(study) == ["p02", "p03", "p06", "p07", "p08", "p09", "p11"]
    reasons = report(study, "nights").set_index("subject")["left_out_because"]
    assert reasons[["p00", "p01", "p04"]].tolist() == [
        "flagged as doubtful",
        f"{BMI} is over 30",
        f"{BMI} is missing",
    ]
    assert report(study, "flow")["nights"].tolist() == [12, 9, 8, 7, 7]
    assert set(report(study, "effects_age")["n"]) == {7}

    sleepbatch.report(study, settings={"keep": "", "drop_doubtful": False, "keep.tst_min.min": 395})
    assert used(study) == PEOPLE["subject"][SLEEP_MIN >= 395].tolist()
    sleepbatch.report(study, settings={"keep.tst_min": "", "keep.sex": "M"})
    assert used(study) == ["p02", "p05", "p08", "p11"]


def test_the_manuals_four_questions_take_one_command_each(study):
    manual = (Path(__file__).parents[2] / "docs/questions.md").read_text()
    commands = re.findall(r"^sleepbatch report demo-store (--set \S+) +#", manual, re.MULTILINE)
    assert len(commands) == 4
    for arguments in commands:
        assert CliRunner().invoke(app, ["report", study, *arguments.split()]).exit_code == 0
    assert used(study) == PEOPLE.query("age >= 60")["subject"].tolist()
    assert report(study, "table1").columns[2:].tolist() == ["female", "male", "All"]
    assert set(report(study, "effects_sex").query("statistic == 'tst_min'")["adjusted_for"]) == {"age"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"keep.agee.min": 60}, 'no covariate or statistic "agee".*age'),
        ({"adjust": "weight"}, 'report.adjust.*"weight"'),
        ({"keep.age.min": 200}, "leave no night.*age is under 200"),
        ({"keep.sex.min": 1}, "sex is not a number"),
    ],
)
def test_a_wrong_choice_is_refused_and_not_remembered(study, settings, message):
    with pytest.raises(UsageError, match=message):
        sleepbatch.report(study, settings=settings)
    sleepbatch.report(study, settings={"title": "again"})
    assert len(used(study)) == 12


def test_every_column_of_the_nights_table_can_choose_nights(store):
    columns = report(store, "nights").columns.drop(["used", "left_out_because"])
    entry = Entry("a", "a", covariates={"age": 1.0, "sex": "F", "night": 1.0})
    job = load_job(None, {"report.keep": {column: ["1"] for column in columns}})
    built_in = measurements(with_analysis_settings(job, {}), {}, {})
    check_night_columns(job, Cohort(Location.of("source"), "folder", [entry], "by name"), built_in)
    assert len(job.report.keep) > 80


def test_table_1_has_a_column_for_each_group_and_the_workbook_keeps_text(study):
    sleepbatch.report(study, settings={"group_by": "Study arm"})
    book = openpyxl.load_workbook(f"{study}/report/tables.xlsx")
    header, *rows = book["table1"].values
    assert set(header[2:]) == {"control", "=1+1", "All"}
    table = pd.DataFrame(rows, columns=header).set_index("characteristic")
    control = PEOPLE[PEOPLE["Study arm"] == "control"]
    assert table.loc["Subjects", ["control", "All"]].tolist() == ["6", "12"]
    assert table.loc[BMI, "control"] == f"{control[BMI].mean():.1f} ({control[BMI].std():.1f})"
    assert table.loc[f"{BMI}: missing", ["control", "=1+1", "All"]].tolist() == ["1", "0", "1"]
    assert table.loc["Sex: male", "All"] == "4 (33.3)"
    quartiles = "{:.1f} ({:.1f} to {:.1f})".format(*np.percentile(SLEEP_MIN, [50, 25, 75]))
    assert table.loc["Total sleep (min)", ["summary", "All"]].tolist() == ["median (IQR)", quartiles]
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert "f" not in {cell.data_type for cell in cells}
    nights = pd.read_excel(f"{study}/report/tables.xlsx", "nights")
    assert nights["tst_min"].tolist() == SLEEP_MIN.tolist() and nights["study_arm"][1] == "=1+1"
