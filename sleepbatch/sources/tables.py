"""Read text files and spreadsheets as rows of text, whatever their encoding and separator."""

import csv
import io
import math
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property
from typing import NamedTuple, Self

from python_calamine import CalamineWorkbook

from sleepbatch.errors import InputError, MissingFile, Notices
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sources import limits
from sleepbatch.text import column_key, decoded

MISSING = {"", "n/a", "na", "nan", "null", "none", "#n/a", "-", "."}
# A spreadsheet's error values also start with #, but their rows are not comments.
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!|##+\s*($|[,;\t]))")
_MAX_PREAMBLE_ROWS = 300
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Invisible characters are removed. No-break spaces and the minus sign become their ASCII forms.
_CHARACTER_REPLACEMENTS = {0xFEFF: "", 0x200B: "", 0xA0: " ", 0x202F: " ", 0x2212: "-"}


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, column: int | None) -> str:
        """Return the cell in a column, or "" if the row has no such column."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""


@dataclass
class Document:
    """The content of a small file, with the settings for reading it and the warnings raised so far."""

    name: str
    content: bytes
    reading: Reading
    warnings: Notices = field(default_factory=Notices)
    headings: dict[str, str] = field(default_factory=dict)
    """The heading of each covariate that was read, by its key."""
    separator: str = ""
    comment_lines: set[int] = field(default_factory=set)

    @classmethod
    def read(cls, file: Location, reading: Reading) -> Self:
        # Asking a bucket for the size first would double the requests.
        is_absent = file.is_local and file.info() is None
        with suppress(FileNotFoundError):
            if not is_absent:
                content = file.read(limits.DOCUMENT_BYTES.maximum + 1)
                if len(content) > limits.DOCUMENT_BYTES.maximum and (info := file.info()):
                    limits.check(limits.DOCUMENT_BYTES, info.size, file.name)
                return cls(file.name, content, reading)
        raise MissingFile(f"{file} is not there. Restore it, or correct its path.")

    def problem(self, cause: str, line: int | None = None) -> InputError:
        """Return an error that names this file and the line. `cause` should end with the remedy."""
        if line:
            return InputError(f"{self.name}, line {line}: {cause}")
        return InputError(f"{self.name}: {cause}")

    @property
    def is_workbook(self) -> bool:
        return self.content.startswith(_WORKBOOK_SIGNATURES)

    @cached_property
    def text(self) -> str:
        """The decoded text with uniform line endings. It is empty for a workbook."""
        if self.is_workbook:
            return ""
        with suppress(UnicodeError):
            text, encoding = decoded(self.content, self.reading.encoding)
            if encoding == "cp1252" and not self.reading.encoding:
                advice = "If that is wrong, set source.encoding."
                self.warnings.add(
                    "encoding_assumed", f"{self.name} is not Unicode, so it was read as cp1252. {advice}"
                )
            if "\x00" not in (text := text.rstrip("\x00\x1a")):
                return re.sub(r"\r+\n?", "\n", text).translate(_CHARACTER_REPLACEMENTS)
        raise self.problem("it is not text in a known encoding. Save it as UTF-8, or set source.encoding.")

    @cached_property
    def rows(self) -> list[Row]:
        """The rows that are not empty, with the spaces around each cell removed."""
        raw = self._sheet() if self.is_workbook else self._delimited(self.text)
        rows = [Row(line, [cell.strip() for cell in cells]) for line, cells in enumerate(raw, 1)]
        return [row for row in rows if any(row.cells)]

    def _sheet(self) -> list[list[str]]:
        try:
            if self.content.startswith(b"PK"):
                unpacked = sum(
                    item.file_size for item in zipfile.ZipFile(io.BytesIO(self.content)).infolist()
                )
                limits.check(limits.DOCUMENT_BYTES, unpacked, self.name)
            book = CalamineWorkbook.from_filelike(io.BytesIO(self.content))
            sheets = [sheet for name in book.sheet_names if (sheet := book.get_sheet_by_name(name)).height]
        except (InputError, KeyboardInterrupt):
            raise
        except BaseException:  # A Rust panic in calamine does not derive from Exception.
            raise self.problem("the workbook is damaged. Save it again, or save it as CSV.") from None
        if len(sheets) > 1:
            self.warnings.add("several_sheets", f"{self.name} has several sheets. Only the longest was read.")
        try:
            rows = max(sheets, key=lambda sheet: sheet.height).to_python() if sheets else []
        except KeyboardInterrupt:
            raise
        except BaseException:
            raise self.problem(
                "a cell cannot be read, such as a time that a spreadsheet shows as ####. Correct it, or "
                "save the sheet as CSV."
            ) from None
        return [[_cell_text(cell) for cell in row] for row in rows]

    def _delimited(self, text: str) -> list[list[str]]:
        limits.check(limits.ANNOTATIONS, text.count("\n"), self.name)
        lines = text.split("\n")
        self.comment_lines = {number for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
        lines = ["" if number in self.comment_lines else line for number, line in enumerate(lines, 1)]
        if stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I):
            lines[0] = ""
        filled = [line for line in lines if line.strip()]
        sample = [re.sub(r'"[^"]*"', "", line) for line in filled[:: len(filled) // 200 + 1]]
        separator = stated[1] if stated else _guess_separator(sample)
        if separator is None:
            return _split_at_spaces(lines)
        self.separator = separator
        try:
            return list(
                csv.reader(
                    (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=False
                )
            )
        except (csv.Error, ValueError):
            raise self.problem(
                "it is not a table: a quotation mark is never closed. Save it again as CSV."
            ) from None

    def numbers(self, cells: Sequence[str]) -> list[float | None]:
        """Parse a column of numbers. An empty cell gives NaN, and a cell with other text gives None."""
        texts = [
            re.sub(r"(?<=\d)[ '’](?=\d{3}\b)", "", unicodedata.normalize("NFKC", cell)) for cell in cells
        ]
        decimal = self.reading.decimal or self._decimal_mark(texts)
        return [_number(text, decimal) for text in texts]

    def _decimal_mark(self, texts: Sequence[str]) -> str:
        """Infer the decimal mark from the first number that can be read in only one way."""
        marked = [text for text in texts if re.fullmatch(r"[+-]?\d*[.,][\d.,]+", text)]
        for text in marked:
            last_mark = text[max(text.rfind("."), text.rfind(","))]
            if text.count(last_mark) > 1:
                return "," if last_mark == "." else "."
            if not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text):
                return last_mark
        # In a file that is separated by semicolons, a point may well be a thousands separator.
        if marked and ("," in marked[0] or self.separator == ";"):
            raise self.problem(
                f'the mark in "{marked[0]}" may separate decimals or thousands. '
                "Name the decimal mark with --set 'source.decimal=,' or --set 'source.decimal=.'."
            )
        return "."


def _split_at_spaces(lines: Sequence[str]) -> list[list[str]]:
    """In a table that is aligned with spaces, a single space may lie inside a cell, as in "No Stage"."""
    wide = [re.split(r"\s{2,}", line.strip()) for line in lines]
    width, _ = Counter(len(cells) for cells in wide if any(cells)).most_common(1)[0]
    joins_numbers = any(
        re.fullmatch(r"[\d.]+ \S+", cell) for cells in wide if len(cells) == width for cell in cells
    )
    is_aligned = width > 1 and not joins_numbers
    return [
        cells if is_aligned and len(cells) == width else line.split()
        for line, cells in zip(lines, wide, strict=True)
    ]


def _guess_separator(lines: Sequence[str]) -> str | None:
    """Return the separator that occurs on most lines, or None if the cells are separated by spaces."""
    shares = {mark: sum(mark in line for line in lines) / max(len(lines), 1) for mark in "\t;|,"}
    # A comma needs a clear lead, because it may be a decimal mark.
    scores = shares | {",": shares[","] - 0.2}
    best = max(scores, key=lambda mark: scores[mark])
    if shares[best] >= 0.5:
        return best
    if any(re.match(r"\s*\d\S*\s+\S|.*\S\s+\d[\d.]*\s+\d[\d.]*\s*$", line) for line in lines):
        usual_word_count, _ = Counter(len(line.split()) for line in lines).most_common(1)[0]
        if usual_word_count > 1:
            return None
    return best if shares[best] else "\t"


def _number(text: str, decimal: str) -> float | None:
    if text.casefold() in MISSING:
        return math.nan
    thousands = "." if decimal == "," else ","
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{thousands}\d{{3}})+(\{decimal}\d+)?", text):
        text = text.replace(thousands, "")
    text = text.replace(decimal, ".")
    return float(text) if re.fullmatch(r"[+-]?(\d{1,30}\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", text) else None


def _cell_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def split_header(rows: Sequence[Row], is_header: Callable[[list[str]], bool]) -> tuple[Row, list[Row]] | None:
    """Return the header row and the rows below it, or None if no row is a header.

    Title lines above the header, and repeats of the header, are skipped.
    """
    widths = [sum(map(bool, row.cells)) for row in rows[: _MAX_PREAMBLE_ROWS + 100]]
    for index, row in enumerate(rows[:_MAX_PREAMBLE_ROWS]):
        below = widths[index + 1 : index + 100]
        # A preamble has lines such as "Scorer Name:", with or without a value.
        is_field = row.cells[0].endswith(":") and widths[index] <= 2
        too_narrow = widths[index] == 1 and 2 * below.count(1) < len(below)
        if is_field or too_narrow or not is_header([column_key(cell) for cell in row.cells]):
            continue
        # A title may name the table and count its rows, as Samsung's does.
        is_title = any(map(str.isdigit, row.cells)) and any(
            is_header([column_key(cell) for cell in other.cells]) for other in rows[index + 1 : index + 2]
        )
        if not is_title:
            return row, [other for other in rows[index + 1 :] if other.cells != row.cells]
    return None
