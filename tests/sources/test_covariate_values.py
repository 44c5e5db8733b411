"""Codes for a missing value, and the spellings of one group."""

import pytest
from builders import find_cohort, report, write_files

pytestmark = pytest.mark.page(drawn=False)


def read(folder, heading, cells, key=None):
    cells = cells.split(",")
    table = f"subject,{heading}\n" + "".join(f"p{row:02},{cell}\n" for row, cell in enumerate(cells))
    files = {f"p{row:02}.txt": "W\n" for row in range(len(cells))} | {"subjects.csv": table}
    return [
        entry.covariates.get(key or heading)
        for entry in find_cohort(write_files(folder, files), covariates=[heading]).entries
    ]


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("bmi", "20,31.5,-999,999,99,-1", [20, 31.5, None, None, None, None]),
        ("age", "20,85,99,999,-1", [20, 85, 99, None, None]),
        ("ess", "0,24,-9,-1,888", [0, 24, None, None, None]),
        ("weight", "60,90,999.9,-99.0", [60, 90, None, None]),
        ("smoker", "0,0,1,1,9", [0, 0, 1, 1, None]),
        ("mood", "-12,3,20,-9,-999", [-12, 3, 20, -9, None]),
        ("unknown", "-999,-999", [None, None]),
        ("group", "case,control,-999", ["case", "control", None]),
        ("sex", "F,M,999", ["female", "male", None]),
        ("spo2", "95,96,99", [95, 96, 99]),
        ("triglycerides", "60,640,999", [60, 640, 999]),
        ("ess_change", "-1,0,2,5", [-1, 0, 2, 5]),
        ("side", "-1,1,-1,1", [-1, 1, -1, 1]),
        ("month", "0,3,9", [0, 3, 9]),
        ("group", "Control,control,CONTROL,control,Patient", ["control"] * 4 + ["Patient"]),
        ("smoking", "Non-smoker,non smoker,Non-smoker", ["Non-smoker"] * 3),
        ("variant", "AA,Aa,aa", ["AA", "Aa", "aa"]),
        ("seen", "2021-05-04,4.5.2021,1-2,999", ["2021-05-04", "4.5.2021", "1-2", None]),
        ("blood", "A+,A-,a+", ["A+", "A-", "A+"]),
    ],
)
def test_what_the_cells_of_a_column_mean(tmp_path, heading, cells, expected):
    assert read(tmp_path, heading, cells) == expected


def test_a_code_is_missing_before_months_become_years(tmp_path):
    assert read(tmp_path, "age_months", "6,18,999", "age") == [0.5, 1.5, None]


@pytest.mark.parametrize(
    ("case", "covariate", "estimate"),
    [("statistics-missing-code", "bmi", -3), ("statistics-letter-case", "group", 30)],
)
def test_the_effects_of_the_cases(cases, run, tmp_path, case, covariate, estimate):
    assert not run(cases / case, tmp_path, group_by=covariate).warnings
    (row,) = report(tmp_path, f"effects_{covariate}").query("statistic == 'tst_min'").itertuples()
    assert abs(row.estimate) == pytest.approx(abs(estimate), abs=0.1) and (estimate > 0 or row.estimate < 0)
