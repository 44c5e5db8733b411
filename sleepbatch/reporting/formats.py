"""Tables as CSV text, in a form that is safe to open in a spreadsheet."""

import csv
import io
import math

import pandas as pd

from sleepbatch.text import escape_formula, restore_formula

_NAME_COLUMNS = ("recording", "subject", "original_recording", "original_subject", "channel", "group")


def _cells(column: pd.Series) -> list[object]:
    if column.dtype == float:
        return ["" if math.isnan(value) else f"{value:.10g}" for value in column.tolist()]
    if column.dtype.kind not in "fiub":
        # A column of objects may hold only numbers.
        column = column.astype(object).map(escape_formula)
    values = column.astype(object).where(column.notna(), "").tolist()
    if column.dtype.kind == "f":
        return [value if value == "" else f"{value:.10g}" for value in values]
    return values


def csv_bytes(table: pd.DataFrame) -> bytes:
    """The same as pandas writes with a float format, in a third of the time."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(escape_formula, table.columns))
    writer.writerows(zip(*(_cells(column) for _, column in table.items()), strict=True))
    return text.getvalue().encode()


def read_csv(content: bytes) -> pd.DataFrame:
    """Names such as 007 stay text, and only an empty cell is missing."""
    text_columns = dict.fromkeys(_NAME_COLUMNS, str)
    table = pd.read_csv(io.BytesIO(content), dtype=text_columns, keep_default_na=False, na_values=[""])
    for column in table:
        if table[column].dtype.kind not in "fiub":
            table[column] = table[column].map(restore_formula)
    return table.rename(columns=restore_formula)
