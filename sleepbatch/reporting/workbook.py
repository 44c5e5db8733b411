"""Tables as an Excel workbook. The libraries for that write cell by cell, which takes minutes on a cohort."""

import io
import math
import re
import zipfile
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import product
from xml.sax.saxutils import escape, quoteattr

import pandas as pd

from sleepbatch.text import unused_name

WORKBOOK_FILE = "tables.xlsx"
# Excel's own limits. A sheet's name may have 31 characters, of which a number may need three.
_MAX_ROWS, _MAX_COLUMNS, _MAX_TEXT, _MAX_NAME = 1_048_575, 16_384, 32_767, 28
_MAX_WIDTH, _ROWS_AT_ONCE = 50, 1000
_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"'
_RELATION = f"{_SCHEMAS}/officeDocument/2006/relationships"
_SPREADSHEET_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml"
_HEAD = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_FONT = '<sz val="11"/><name val="Calibri"/></font>'
_STYLES = (
    f'<styleSheet {_MAIN}><fonts count="2"><font>{_FONT}<font><b/>{_FONT}</fonts><fills count="2">'
    '<fill><patternFill patternType="none"/></fill><fill><patternFill patternType="gray125"/></fill></fills>'
    '<borders count="1"><border/></borders><cellStyleXfs count="1"><xf/></cellStyleXfs>'
    '<cellXfs count="2"><xf xfId="0"/><xf fontId="1" xfId="0" applyFont="1"/></cellXfs>'
    '<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>'
)
_FROZEN_HEADINGS = (
    '<sheetViews><sheetView workbookViewId="0">'
    '<pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/></sheetView></sheetViews>'
)
# XML cannot hold these characters, so Excel spells them as _x0001_. Text of that form is escaped too.
_SPELLED_OUT = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


@lru_cache(maxsize=4096)
def _text_cell(text: str) -> str:
    """Text is always written as text, so that =1+1 is no formula, and 007 no number."""
    text = text if len(text) <= _MAX_TEXT else f"{text[: _MAX_TEXT - 1]}…"
    spelled = _SPELLED_OUT.sub(lambda match: f"_x{ord(match[0]):04X}_", escape(text))
    return f'" t="inlineStr"><is><t xml:space="preserve">{spelled}</t></is></c>'


def _cell(value: object) -> str:
    """The cell's XML from the end of its address on, or nothing for an empty cell."""
    if isinstance(value, bool):
        return f'" t="b"><v>{value:d}</v></c>'
    if isinstance(value, int | float):
        return f'"><v>{value:.16g}</v></c>' if math.isfinite(value) else ""
    return _text_cell(text) if value is not None and (text := str(value)) else ""


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _rows(table: pd.DataFrame, first: int) -> str:
    numbers = list(map(str, range(first, first + len(table))))
    columns = [[f'<row r="{number}">' for number in numbers]]
    for index, (_, column) in enumerate(table.items()):
        start, pairs = f'<c r="{_letters(index)}', zip(numbers, column.tolist(), strict=True)
        if column.dtype == float:
            cells = [f'{start}{row}"><v>{x:.16g}</v></c>' if math.isfinite(x) else "" for row, x in pairs]
        else:
            cells = [f"{start}{row}{cell}" if (cell := _cell(value)) else "" for row, value in pairs]
        columns.append(cells)
    return "</row>".join(map("".join, zip(*columns, strict=True))) + "</row>"


def _opening(table: pd.DataFrame) -> str:
    widths, headings = [], []
    for index, (heading, column) in enumerate(table.head(100).items()):
        longest = max(len(cell) for cell in [str(heading), *column.tolist()] if isinstance(cell, str))
        width = min(max(longest + 3, 11), _MAX_WIDTH)
        widths.append(f'<col min="{index + 1}" max="{index + 1}" width="{width}" customWidth="1"/>')
        headings.append(f'<c s="1" r="{_letters(index)}1{_text_cell(str(heading))}')
    return (
        f'{_HEAD}<worksheet {_MAIN}><dimension ref="A1:{_letters(table.shape[1] - 1)}{len(table) + 1}"/>'
        f'{_FROZEN_HEADINGS}<cols>{"".join(widths)}</cols><sheetData><row r="1">{"".join(headings)}</row>'
    )


def _relations(targets: Sequence[tuple[str, str]]) -> str:
    links = (
        f'<Relationship Id="rId{number}" Type="{_RELATION}/{kind}" Target="{path}"/>'
        for number, (kind, path) in enumerate(targets, 1)
    )
    return f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{"".join(links)}</Relationships>'


def _frame(sheets: Sequence[str]) -> dict[str, str]:
    """The parts that list the sheets, by their paths in the archive."""
    parts = [("worksheet", f"worksheets/sheet{number}.xml") for number in range(1, len(sheets) + 1)]
    parts.append(("styles", "styles.xml"))
    types = "".join(
        f'<Override PartName="/xl/{path}" ContentType="{_SPREADSHEET_TYPE}.{kind}+xml"/>'
        for kind, path in [("sheet.main", "workbook.xml"), *parts]
    )
    listed = "".join(
        f'<sheet name={quoteattr(name)} sheetId="{number}" r:id="rId{number}"/>'
        for number, name in enumerate(sheets, 1)
    )
    return {
        "[Content_Types].xml": f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
        '<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
        f'<Default Extension="xml" ContentType="application/xml"/>{types}</Types>',
        "_rels/.rels": _relations([("officeDocument", "xl/workbook.xml")]),
        "xl/workbook.xml": f'<workbook {_MAIN} xmlns:r="{_RELATION}">'
        f"<bookViews><workbookView/></bookViews><sheets>{listed}</sheets></workbook>",
        "xl/_rels/workbook.xml.rels": _relations(parts),
        "xl/styles.xml": _STYLES,
    }


def workbook_bytes(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """Give each table a sheet that is named like its CSV file. A very long or wide table gets several."""
    sheets: dict[str, pd.DataFrame] = {}
    for file, table in tables.items():
        for top, left in product(range(0, len(table), _MAX_ROWS), range(0, table.shape[1], _MAX_COLUMNS)):
            name = unused_name(file.removesuffix(".csv")[:_MAX_NAME], sheets, "_")
            sheets[name] = table.iloc[top : top + _MAX_ROWS, left : left + _MAX_COLUMNS]
    content = io.BytesIO()
    # `open` gives each part a fixed date, which keeps the file the same for the same results.
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for path, text in _frame(list(sheets)).items():
            with archive.open(path, "w") as part:
                part.write(f"{_HEAD}{text}".encode())
        for number, table in enumerate(sheets.values(), 1):
            with archive.open(f"xl/worksheets/sheet{number}.xml", "w") as part:
                part.write(_opening(table).encode())
                for start in range(0, len(table), _ROWS_AT_ONCE):
                    part.write(_rows(table.iloc[start : start + _ROWS_AT_ONCE], start + 2).encode())
                part.write(b"</sheetData></worksheet>")
    return content.getvalue()
