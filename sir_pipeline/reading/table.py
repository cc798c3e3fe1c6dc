"""CSV files as spreadsheets and people save them."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from sir_pipeline.errors import Place, StudyError, located, quoted, shorten, suggest
from sir_pipeline.reading.text import decimal_mark, plain, read_text, respell_number

MAX_BYTES = 20_000_000
MAX_ROWS = 100_000
MAX_COLUMNS = 1_000
_ROWS_SEARCHED_FOR_HEADER = 50

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Cell:
    text: str
    place: Place


@dataclass(frozen=True)
class Table:
    path: Path
    delimiter: str
    header_line: int
    header: list[str]
    rows: list[Row]

    @property
    def place(self) -> Place:
        return Place(str(self.path), self.header_line, text=self.delimiter.join(self.header))

    def column(self, name: str) -> list[Cell]:
        found = matches(name, self.header)
        if not found:
            raise StudyError(
                f"there is no column {quoted(name)}.", suggest(name, filter(None, self.header)), self.place
            )
        if len(found) > 1:
            raise StudyError(f"the column {quoted(name)} is repeated.", "Rename or remove one.", self.place)
        index, file = self.header.index(found[0]), str(self.path)
        return [
            Cell(row[index], Place(file, line, f"row {line}, column {quoted(found[0])}", self.delimiter.join(row)))
            for line, row in self.rows
        ]

    def number_text(self, cell: Cell) -> str:
        """A cell's number with a decimal point, going by the rest of the table where it could be read two ways."""
        with located(cell.place):
            return respell_number(cell.text, self._decimal_mark)

    @cached_property
    def _decimal_mark(self) -> str | None:
        marks = {decimal_mark(plain(text)) for _, row in self.rows for text in row if not text.isdigit()} - {None}
        return marks.pop() if len(marks) == 1 else None


def matches(name: str, names: Collection[str]) -> list[str]:
    """Those of `names` that spell `name`: exactly, or else but for letter case, spaces and underscores."""

    def key(text: str) -> str:
        return re.sub(r"[\s_-]+", "", plain(text)).casefold()

    return [other for other in names if other == name] or [other for other in names if key(other) == key(name)]


def read_table(path: Path, expected: Collection[str]) -> Table:
    """Read a table. The names that are `expected` among its columns tell the delimiter, and the header from a title."""
    text = read_text(path, MAX_BYTES)
    candidates = [
        (sum(bool(matches(cell, expected)) for cell in row), -line, delimiter, row)
        for delimiter in "|\t;,"
        for line, row in islice(_rows(text, delimiter, path, strict=False), _ROWS_SEARCHED_FOR_HEADER)
    ]
    if not candidates:
        raise StudyError("the table is empty.", "It needs a header and at least one row.", Place(str(path)))
    hits, negated_line, delimiter, header = max(candidates, key=lambda found: (found[0], found[1], len(found[3])))
    if not hits:
        fix = f"The header should name: {shorten(', '.join(expected), 200)}."
        raise StudyError(
            "no row has the expected column names.", fix, Place(str(path), 1, text=text.partition("\n")[0])
        )
    if len(header) == 1 and "," not in header[0]:
        delimiter = ";"  # In a single column, a comma can only be part of a number.
    rows: list[Row] = []
    for line, row in _rows(text, delimiter, path, strict=True):
        if line <= -negated_line or row == header:
            continue
        place = Place(str(path), line, f"row {line}", delimiter.join(row))
        if len(row) > len(header):
            fix = "If a number holds a comma, write it with a decimal point and no thousands separator."
            raise StudyError(f"the row has {len(row)} cells, but the header has {len(header)}.", fix, place)
        if len(rows) == MAX_ROWS:
            raise StudyError(f"the table is longer than the limit of {MAX_ROWS:,} rows.", place=place)
        rows.append((line, row + [""] * (len(header) - len(row))))
    table = Table(path, delimiter, -negated_line, header, rows)
    if not rows:
        raise StudyError("the table has no rows below its header.", "Add at least one.", table.place)
    return table


def _rows(text: str, delimiter: str, path: Path, strict: bool) -> Iterator[Row]:
    """The rows that hold something, with their line numbers and without trailing empty cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS:
                raise csv.Error(f"the row is wider than the limit of {MAX_COLUMNS:,} columns")
            if strict and reader.line_num > line and cells[-1].endswith("\n"):
                raise csv.Error("a quotation mark is not closed")
            row = [" ".join(cell.split()) for cell in cells]
            while row and not row[-1]:
                row.pop()
            if row and not (len(row) == 1 and row[0].startswith("# ")):
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise StudyError(f"this is not valid CSV: {error}.", place=Place(str(path), line)) from None
