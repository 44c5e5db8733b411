"""Our own writers of CSV files and workbooks, against pandas and two readers of workbooks."""

import io

import numpy as np
import openpyxl
import pandas as pd
from python_calamine import CalamineWorkbook

from sleepbatch.reporting.formats import csv_bytes
from sleepbatch.reporting.workbook import workbook_bytes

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


def test_a_csv_file_is_what_pandas_writes():
    for table in (TABLE, TABLE[["number"]], TABLE.head(0)):
        assert csv_bytes(table).decode() == table.to_csv(
            index=False, float_format="%.10g", lineterminator="\n"
        )


def test_a_workbook_gives_every_value_back():
    content = workbook_bytes(
        {"first.csv": TABLE, "empty.csv": TABLE.head(0), "f.csv": pd.DataFrame({"=A": ["=1+1"]})}
    )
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
    assert [cell.data_type for cell in book["f"]["A"]] == ["s", "s"] and book["first"]["E2"].value is True


def test_a_table_that_is_too_wide_for_excel_goes_on_in_another_sheet():
    wide = pd.DataFrame([np.arange(16_386.0)]).add_prefix("c")
    book = openpyxl.load_workbook(io.BytesIO(workbook_bytes({"wide.csv": wide})))
    assert book["wide"]["XFD2"].value == 16_383
    assert list(book.worksheets[1].values) == [("c16384", "c16385"), (16_384, 16_385)]
