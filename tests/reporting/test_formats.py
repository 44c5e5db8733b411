"""The CSV files and the workbook, as other programs read them."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from python_calamine import CalamineWorkbook

from sleepbatch.reporting.formats import csv_bytes, packed_sheet, read_csv, workbook_bytes

TEXTS = ['a "b", <c> & d', " 007 ", "two\nlines", "睡眠 é", "_x0041_", "bell\x07"]
TABLE = pd.DataFrame(
    {
        "text": TEXTS,
        "number": [1 / 3, -1e-300, 1e22, np.nan, np.inf, 0],
        "single": np.array([0.1, np.nan, 2, 3, 4, 5], "f4"),
        "count": [1, -2, 3, 4, 5, 2**40],
        "flag": [True, False] * 3,
        "mixed": [None, 1.5, "x", True, np.nan, 7],
    }
)


def test_a_csv_file_has_booleans_as_r_reads_them_and_no_formula():
    table = pd.DataFrame(
        {"=flag": [True, False], "some": [None, True], "text": ["=1+1", "True"], "x": [1 / 3, None]}
    )
    assert csv_bytes(table) == b"'=flag,some,text,x\nTRUE,,'=1+1,0.3333333333\nFALSE,TRUE,True,\n"
    assert read_csv(csv_bytes(table))["=flag"].tolist() == [True, False]
    assert csv_bytes(table.head(0)) == b"'=flag,some,text,x\n"


def workbook_of(**tables):
    return io.BytesIO(
        workbook_bytes({f"{name}.csv": packed_sheet(f"{name}.csv", own) for name, own in tables.items()})
    )


def test_a_workbook_gives_every_value_back():
    content = workbook_of(first=TABLE, f=pd.DataFrame({"=A": ["=1+1", "{=1+1}", "http://a.b"]})).getvalue()
    headings, *rows = (
        CalamineWorkbook.from_filelike(io.BytesIO(content)).get_sheet_by_name("first").to_python()
    )
    columns = dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True))
    assert columns["text"] == TEXTS and columns["number"] == [1 / 3, -1e-300, 1e22, "", "", 0]
    assert columns["count"] == list(TABLE["count"]) and columns["mixed"] == ["", 1.5, "x", True, "", 7]

    book = openpyxl.load_workbook(io.BytesIO(content))
    assert (
        book.sheetnames == ["first", "f"]
        and book["first"].freeze_panes == "A2"
        and book["first"]["A1"].font.b
    )
    assert [cell.data_type for cell in book["f"]["A"]] == ["s"] * 4 and book["first"]["E2"].value is True


@pytest.mark.parametrize("shape", [(1, 16_385), (100_000, 3)])
def test_a_huge_table_is_left_to_its_csv_file(shape):
    book = openpyxl.load_workbook(workbook_of(huge=pd.DataFrame(np.zeros(shape))))
    assert list(book["huge"].values) == [("This table is too large for a workbook. It is in huge.csv.",)]


def test_a_heading_of_the_nights_has_a_note_with_its_unit():
    nights = pd.DataFrame({"recording": ["a"], "odi3": [12.5]})
    rows = [("recording", "Recording", "", "Its name."), ("odi3", "ODI 3%", "/h", "Desaturations.")]
    columns = pd.DataFrame(rows, columns=["column", "label", "unit", "definition"])
    sheet = openpyxl.load_workbook(workbook_of(nights=nights, columns=columns))["nights"]
    assert [cell.comment.text for cell in sheet[1]] == ["Recording\nIts name.", "ODI 3% (/h)\nDesaturations."]
    assert list(sheet.values) == [("recording", "odi3"), ("a", 12.5)] and sheet.freeze_panes == "B2"


def test_a_long_table_is_written_in_parts_that_look_alike(monkeypatch):
    monkeypatch.setattr("sleepbatch.reporting.formats._CELLS_AT_ONCE", 1)
    numbers = pd.Series([1 / 3, None, 2], dtype=object)
    table = pd.DataFrame({"name": ["a", "b", "c"], "number": numbers, "flag": [None, None, True]})
    assert csv_bytes(table) == b"name,number,flag\na,0.3333333333,\nb,,\nc,2,TRUE\n"
