"""Tables as CSV files and as a workbook, in forms that are safe to open in a spreadsheet."""

import io
import math
import zlib
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter
from pydantic_core import from_json, to_json

from sleepbatch.text import escape_formula, restore_formula, unused_name

WORKBOOK_FILE = "tables.xlsx"
COLUMNS_FILE = "columns.csv"
_EXPLAINED_FILES = ("nights.csv", "periods.csv")
# Excel allows a sheet's name 31 characters, of which a number may need three.
_MOST_CELLS, _MOST_COLUMNS, _LONGEST_NAME, _WIDEST_PX = 250_000, 16_384, 28, 350
_CELLS_AT_ONCE = 150_000
_NAME_COLUMNS = ("recording", "subject", "original_recording", "original_subject", "channel", "group")


def _csv_cell(value: object) -> object:
    """R reads a boolean only in capitals."""
    return str(value).upper() if isinstance(value, bool | np.bool_) else escape_formula(value)


def _as_text(column: pd.Series) -> pd.Series:
    """The option float_format of pandas would take four times as long."""
    if column.dtype.kind != "f":
        return column
    numbers = column.to_numpy(float, na_value=np.nan).tolist()
    return pd.Series(["" if math.isnan(own) else f"{own:.10g}" for own in numbers], column.index, object)


def csv_bytes(table: pd.DataFrame) -> bytes:
    # pandas infers a type for each mapped column, so that must not be done in parts.
    cells = table.apply(
        lambda column: column if column.dtype.kind in "fiu" else column.astype(object).map(_csv_cell)
    ).rename(columns=escape_formula)
    content, step = io.BytesIO(), _CELLS_AT_ONCE // max(cells.shape[1], 1) + 1
    for start in range(0, max(len(cells), 1), step):
        part = cells.iloc[start : start + step].apply(_as_text)
        part.to_csv(content, index=False, header=not start, lineterminator="\n")
    return content.getvalue()


def packed_sheet(file: str, table: pd.DataFrame) -> bytes:
    """Its rows as compressed JSON. As lists, they would take ten times the memory."""
    if table.size > _MOST_CELLS or table.shape[1] > _MOST_COLUMNS:
        rows = [[f"This table is too large for a workbook. It is in {file}."]]
    else:
        cells = table.astype(object).where(table.notna() & ~table.isin([np.inf, -np.inf]), None)
        rows = [list(table.columns), *cells.to_dict("split", index=False)["data"]]
    return zlib.compress(to_json(rows), level=1)


def _rows_of(sheet: bytes | None) -> list[list[Any]]:
    return from_json(zlib.decompress(sheet)) if sheet else []


def _notes_on_columns(rows: list[list[Any]]) -> dict[str, str]:
    """What a spreadsheet shows when the pointer rests on a heading such as odi3, whose name has no unit."""
    return {
        column: f"{label}{f' ({unit})' if unit else ''}\n{definition or ''}"
        for column, label, unit, definition in rows[1:]
    }


def workbook_bytes(sheets: Mapping[str, bytes]) -> bytes:
    """Each sheet is named like its CSV file. Text stays text, so that =1+1 is no formula."""
    content, notes = io.BytesIO(), _notes_on_columns(_rows_of(sheets.get(COLUMNS_FILE)))
    options = {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    with xlsxwriter.Workbook(content, options) as book:
        # A fixed date keeps the file the same for the same results.
        book.set_properties({"created": datetime(2000, 1, 1)})
        bold = book.add_format({"bold": True})
        for file, packed in sheets.items():
            rows = _rows_of(packed)
            sheet = book.add_worksheet(
                unused_name(file.removesuffix(".csv")[:_LONGEST_NAME], book.sheetnames, "_")
            )
            for row, cells in enumerate(rows):
                for column, cell in enumerate(cells):
                    # `write` would take {=1+1} for a formula, whatever the options.
                    write = sheet.write_string if isinstance(cell, str) and cell else sheet.write
                    write(row, column, cell, None if row else bold)
            for column, heading in enumerate(rows[0]):
                if file in _EXPLAINED_FILES and heading in notes:
                    sheet.write_comment(0, column, notes[heading], {"width": 320, "height": 110})
            # The nights have a hundred columns, so their names stay in sight too.
            sheet.freeze_panes(1, 1 if rows[0][0] == "recording" else 0)
            sheet.autofit(_WIDEST_PX)
    return content.getvalue()


def read_csv(content: bytes) -> pd.DataFrame:
    """Names such as 007 stay text, and only an empty cell is missing."""
    text_columns = dict.fromkeys(_NAME_COLUMNS, str)
    table = pd.read_csv(io.BytesIO(content), dtype=text_columns, keep_default_na=False, na_values=[""])
    for column in table:
        if table[column].dtype.kind not in "fiub":
            table[column] = table[column].map(restore_formula)
    return table.rename(columns=restore_formula)
