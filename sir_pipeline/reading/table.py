"""CSV files as spreadsheets and people save them."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path
from typing import TypeVar

from sir_pipeline.errors import Place, StudyError, quoted, shorten, suggest
from sir_pipeline.reading.text import decimal_mark, plain, read_text, respell_number

MAX_BYTES = 20_000_000
MAX_ROWS = 100_000
MAX_COLUMNS = 1_000
_ROWS_SEARCHED_FOR_HEADER = 50

Row = tuple[int, list[str]]
T = TypeVar("T")


@dataclass(frozen=True)
class Cell:
    text: str
    place: Place

    @property
    def value(self) -> str:
        """As a node of a study has."""
        return self.text


@dataclass(frozen=True)
class Column:
    texts: list[str]
    place: Callable[[int], Place]
    """Of a row. Finding a place takes far longer than reading a number, so it waits until one is needed."""

    def __iter__(self) -> Iterator[Cell]:
        return (Cell(text, self.place(row)) for row, text in enumerate(self.texts))

    def read(self, reader: Callable[[str], T]) -> list[T]:
        """Each spelling is read once."""
        values: dict[str, T] = {}
        for text in dict.fromkeys(self.texts):
            try:
                values[text] = reader(text)
            except StudyError as error:
                raise StudyError(error.problem, error.fix, self.place(self.texts.index(text))) from None
        return [values[text] for text in self.texts]


@dataclass(frozen=True)
class Table:
    path: Path
    delimiter: str
    header_line: int
    header: list[str]
    rows: list[Row]
    whole: "Table | None" = None
    """The table from which these rows were chosen."""
    written_at: Place | None = None
    """Of a table that stands in a study, and has no file."""

    @property
    def place(self) -> Place:
        return self.written_at or Place(str(self.path), self.header_line, text=self.delimiter.join(self.header))

    def column(self, name: str) -> Column:
        found = matches(name, self.header)
        if not found:
            raise StudyError(
                f"there is no column {quoted(name)}.", suggest(name, filter(None, self.header)), self.place
            )
        if len(found) > 1:
            raise StudyError(f"the column {quoted(name)} is repeated.", "Rename or remove one.", self.place)
        index = self.header.index(found[0])

        def place(position: int) -> Place:
            line, row = self.rows[position]
            cell = f"row {line}, column {quoted(found[0])}"
            if self.written_at:
                return replace(self.written_at, key=f"{self.written_at.key}, {cell}")
            return Place(str(self.path), line, cell, self.delimiter.join(row))

        return Column([row[index] for _, row in self.rows], place)

    def number_text(self, text: str) -> str:
        """A number with a decimal point, going by the rest of the table where it could be read two ways."""
        return respell_number(text, self._decimal_mark)

    @cached_property
    def _decimal_mark(self) -> str | None:
        texts = {text for _, row in (self.whole or self).rows for text in row}
        marks = {decimal_mark(plain(text)) for text in texts if not text.isdigit()} - {None}
        return marks.pop() if len(marks) == 1 else None


@lru_cache(maxsize=4096)
def _loosely(text: str) -> str:
    return re.sub(r"[\s_-]+", "", plain(text)).casefold()


def matches(name: str, names: Collection[str]) -> list[str]:
    """Those of `names` that spell `name`: exactly, or else but for letter case, spaces and underscores."""
    return [each for each in names if each == name] or [each for each in names if _loosely(each) == _loosely(name)]


def read_table(path: Path, expected: Collection[str]) -> Table:
    """Read a table. The names that are `expected` among its columns tell the delimiter, and the header from a title."""
    text = read_text(path, MAX_BYTES)
    wanted = set(map(_loosely, expected))
    candidates = [
        (sum(_loosely(cell) in wanted for cell in row), -line, delimiter, row)
        for delimiter in "|\t;,"
        for line, row in islice(rows_in(text, delimiter, path, strict=False), _ROWS_SEARCHED_FOR_HEADER)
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
    for line, row in rows_in(text, delimiter, path, strict=True):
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


def rows_in(text: str, delimiter: str, path: Path, strict: bool) -> Iterator[Row]:
    """The rows that hold something, with their line numbers and without trailing empty cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if strict and len(cells) > MAX_COLUMNS:
                problem = f"the row has {len(cells):,} cells, and the limit is {MAX_COLUMNS:,} columns."
                raise StudyError(problem, "Remove the columns that the study does not use.", Place(str(path), line))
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
