"""Text and spreadsheets as people save them, turned into rows of text."""

import codecs
import csv
import io
import math
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property
from typing import Any, NamedTuple, Self

from python_calamine import CalamineWorkbook

from sleepbatch.errors import InputError
from sleepbatch.files import Location
from sleepbatch.job.settings import Reading
from sleepbatch.sources import limits
from sleepbatch.text import plain

MISSING = {"", "n/a", "na", "nan", "null", "none", "#n/a", "-", "."}
# A spreadsheet's error values start with # too, and their rows must not vanish.
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!|##+\s*($|[,;\t]))")
_LONGEST_PREAMBLE = 300
_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


@dataclass
class Document:
    """A small file's content, with the settings for reading it and the repairs made so far."""

    name: str
    content: bytes
    reading: Reading
    warnings: list[str] = field(default_factory=list)
    separator: str = ""
    comment_lines: set[int] = field(default_factory=set)

    @classmethod
    def read(cls, file: Location, reading: Reading) -> Self:
        info = file.info()
        if info is None:
            raise InputError(f"{file} is not there. Restore it, or correct its path.")
        limits.check(limits.DOCUMENT_BYTES, info.size, file.name)
        return cls(file.name, file.read(), reading)

    def problem(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.name}{f', line {line}' if line else ''}: {cause}")

    @property
    def is_workbook(self) -> bool:
        return self.content.startswith(_WORKBOOK)

    def _encodings(self) -> list[str]:
        if marked := [name for mark, name in _MARKS.items() if self.content.startswith(mark)]:
            return marked[:1]
        start = self.content[:2000]
        if start.count(0) > len(start) / 4:
            return ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
        declared = re.match(
            rb"\s*<\?xml[^>]*encoding=[\"']((?:iso|windows|latin|cp|shift)[\w-]*)", start, re.I
        )
        return ["utf-8", self.reading.encoding or (declared[1].decode() if declared else "")]

    @cached_property
    def text(self) -> str:
        """Empty for a workbook."""
        if self.is_workbook:
            return ""
        for encoding in self._encodings():
            try:
                text = self.content.decode(encoding or "cp1252")
            except (UnicodeError, LookupError):
                continue
            if not encoding:
                self.warnings.append(
                    f"{self.name} is not Unicode; read it as cp1252. Set source.encoding if not."
                )
            if "\x00" in (text := text.rstrip("\x00\x1a")):
                break
            return re.sub(r"\r+\n?", "\n", text).translate(
                {0xFEFF: "", 0x200B: "", 0xA0: " ", 0x202F: " ", 0x2212: "-"}
            )
        raise self.problem("it is not text in a known encoding. Save it as UTF-8, or set source.encoding.")

    @cached_property
    def rows(self) -> list[Row]:
        """The rows that hold anything, with their cells trimmed."""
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
            sheets = [rows for name in book.sheet_names if (rows := book.get_sheet_by_name(name).to_python())]
        except (InputError, KeyboardInterrupt):
            raise
        except BaseException:  # A panic in calamine is no Exception.
            raise self.problem("the workbook is damaged. Save it again, or as CSV.") from None
        if len(sheets) > 1:
            self.warnings.append(f"{self.name} has several sheets; read the longest.")
        return [[_cell_text(cell) for cell in row] for row in max(sheets, key=len, default=[])]

    def _delimited(self, text: str) -> list[list[str]]:
        limits.check(limits.ANNOTATIONS, text.count("\n"), self.name)
        lines = text.split("\n")
        self.comment_lines = {number for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
        lines = ["" if number in self.comment_lines else line for number, line in enumerate(lines, 1)]
        if stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I):
            lines[0] = ""
        filled = [line for line in lines if line.strip()]
        sample = [re.sub(r'"[^"]*"', "", line) for line in filled[:: len(filled) // 200 + 1]]
        # The separator is on most lines. A comma comes last, as it may be a decimal mark.
        shares = {mark: sum(mark in line for line in sample) / max(len(sample), 1) for mark in "\t;|,"}
        mark = stated[1] if stated else max(shares, key=lambda mark: shares[mark] - 0.2 * (mark == ","))
        if not stated and shares[mark] < 0.5:
            spaced = Counter(len(line.split()) for line in sample).most_common(1)
            if spaced and spaced[0][0] > 1 and any(re.match(r"\s*\d\S*\s+\S", line) for line in sample):
                return [line.split() for line in lines]
            mark = mark if shares[mark] else "\t"
        self.separator = mark
        try:
            return list(
                csv.reader(
                    (line + "\n" for line in lines), delimiter=mark, skipinitialspace=True, strict=False
                )
            )
        except (csv.Error, ValueError):
            raise self.problem(
                "it is not a table: a quotation mark is never closed. Save it again as CSV."
            ) from None

    def numbers(self, cells: Sequence[str]) -> list[float | None]:
        """A column's numbers: NaN where a cell is empty, None where it is something else."""
        texts = [
            re.sub(r"(?<=\d)[ '’](?=\d{3}\b)", "", unicodedata.normalize("NFKC", cell)) for cell in cells
        ]
        decimal = self.reading.decimal or self._decimal_mark(texts)
        return [_number(text, decimal) for text in texts]

    def _decimal_mark(self, texts: Sequence[str]) -> str:
        """The mark that some number shows to be no thousands separator."""
        marked = [text for text in texts if re.fullmatch(r"[+-]?\d*[.,][\d.,]+", text)]
        for text in marked:
            last = text[max(text.rfind("."), text.rfind(","))]
            if text.count(last) > 1:
                return "," if last == "." else "."
            if not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text):
                return last
        # Where semicolons separate cells, a point is as likely to group thousands.
        if marked and ("," in marked[0] or self.separator == ";"):
            raise self.problem(
                f'the mark in "{marked[0]}" may separate decimals or thousands. '
                "Name the decimal mark with --set source.decimal=, or --set source.decimal=."
            )
        return "."


def _number(text: str, decimal: str) -> float | None:
    if text.casefold() in MISSING:
        return math.nan
    grouping = "." if decimal == "," else ","
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{decimal}\d+)?", text):
        text = text.replace(grouping, "")
    text = text.replace(decimal, ".")
    return float(text) if re.fullmatch(r"[+-]?(\d{1,30}\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", text) else None


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def column_key(heading: str) -> str:
    """`Durée [s]` and `duree_s` are one heading."""
    return "_".join(re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading))))


def split_header(rows: Sequence[Row], is_header: Callable[[list[str]], bool]) -> tuple[Row, list[Row]] | None:
    """The header row and the rows under it. Titles above it, and repeats of it, are passed over."""
    widths = [sum(map(bool, row.cells)) for row in rows[: _LONGEST_PREAMBLE + 100]]
    for index, row in enumerate(rows[:_LONGEST_PREAMBLE]):
        below = widths[index + 1 : index + 100]
        # A preamble has lines such as "Scorer Name:", with or without a value.
        is_field = row.cells[0].endswith(":") and widths[index] <= 2
        too_narrow = widths[index] == 1 and 2 * below.count(1) < len(below)
        if not is_field and not too_narrow and is_header([column_key(cell) for cell in row.cells]):
            return row, [other for other in rows[index + 1 :] if other.cells != row.cells]
    return None
