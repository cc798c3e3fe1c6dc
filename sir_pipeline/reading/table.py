"""CSV files as spreadsheets and people save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from sir_pipeline.errors import Place, StudyError, quoted, shorten, suggest
from sir_pipeline.reading import workbook
from sir_pipeline.reading.text import decimal_mark, plain, read_text, respell_number

MAX_BYTES = 20_000_000
MAX_ROWS = 100_000
MAX_COLUMNS = 1_000
MAX_BYTES_OVER_TIME, MAX_COLUMNS_OVER_TIME = 250_000_000, 10_000
TOTAL = re.compile("(grand )?(totals?|sum):?", re.IGNORECASE)
_LONG = 1_000_000
_LIKE_A_DATE = re.compile(r"[0-9]{1,4}([-/.])\w{1,3}\1[0-9]{1,4}")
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


def spellings(value: str, values: Collection[str]) -> set[str]:
    """All the ways in which a column spells one value. Rows that were typed in capitals are still its rows."""

    def bare(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold().rstrip(".")

    return {each for each in values if bare(each) == bare(value)} or set(matches(value, values))


def table_text(path: Path, limit: int, expected: Collection[str]) -> str:
    if path.suffix.casefold() not in workbook.SUFFIXES or not path.is_file():
        return read_text(path, limit)
    return workbook.workbook_text(path, limit, lambda text: max(_headers(text, path, expected, True), default=[-1])[0])


def _headers(
    text: str, path: Path, expected: Collection[str], over_time: bool
) -> list[tuple[int, int, str, list[str]]]:
    """The rows that could be the header: how many names each has, minus its line, its delimiter and its cells."""
    wanted = set(map(_loosely, expected))

    def hits(row: list[str]) -> int:
        has_dates = over_time and len(row) > 2 and all(map(_LIKE_A_DATE.fullmatch, row[-2:]))
        return sum(_loosely(cell) in wanted for cell in row) + has_dates

    return [
        (hits(row), -line, delimiter, row)
        for delimiter in "|\t;,"
        for line, row in islice(rows_in(text[:_LONG], delimiter, path, strict=False), _ROWS_SEARCHED_FOR_HEADER)
    ]


def read_table(
    path: Path, expected: Collection[str], over_time: bool = False, where: Mapping[str, str] = MappingProxyType({})
) -> Table:
    """Read a table. The names that are `expected` among its columns tell the delimiter, and the header from a title.

    One that is `over_time` may be far larger. Of a long one, rows that do not have the values `where` may be left out.
    """
    text = table_text(path, MAX_BYTES_OVER_TIME if over_time else MAX_BYTES, expected)
    candidates = _headers(text, path, expected, over_time)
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
    found: Iterable[Row] = rows_in(text, delimiter, path, True, MAX_COLUMNS_OVER_TIME if over_time else MAX_COLUMNS)
    if where and len(text) > _LONG and all(len(matches(key, header)) == 1 for key in where):
        columns = {header.index(matches(key, header)[0]): value for key, value in where.items()}
        found = _rows_where(text, delimiter, Place(str(path)), -negated_line, columns) or found
    for line, row in found:
        if line <= -negated_line or row == header:
            continue
        place = Place(str(path), line, f"row {line}", delimiter.join(row))
        if len(row) > len(header):
            fix = "If a number holds a comma, write it with a decimal point and no thousands separator."
            raise StudyError(f"the row has {len(row)} cells, but the header has {len(header)}.", fix, place)
        if len(rows) == MAX_ROWS:
            raise StudyError(
                f"the table is longer than the limit of {MAX_ROWS:,} rows.",
                "Choose some with `where`." if over_time else "",
                place,
            )
        rows.append((line, row + [""] * (len(header) - len(row))))
    table = Table(path, delimiter, -negated_line, header, rows)
    if not rows:
        raise StudyError("the table has no rows below its header.", "Add at least one.", table.place)
    return table


def _rows_where(text: str, delimiter: str, place: Place, skipped: int, where: dict[int, str]) -> list[Row]:
    """By pandas, which reads millions of rows a second. If none is found, one with each value, to choose from."""
    import pandas as pd

    def read(**options: Any) -> Any:
        plainly = {
            "header": None,
            "skiprows": skipped,
            "skip_blank_lines": False,
            "na_filter": False,
            "skipinitialspace": True,
        }
        return pd.read_csv(io.BytesIO(data), sep=delimiter, **plainly | options)

    data = text.encode()
    try:
        keys = read(usecols=list(where), dtype="category")
        wanted = np.ones(len(keys), bool)
        for column, value in where.items():
            tidied = {each: " ".join(each.split()) for each in keys[column].cat.categories}
            meant = spellings(value, tidied.values())
            wanted &= keys[column].isin([each for each, tidy in tidied.items() if tidy in meant]).to_numpy()
    except (pd.errors.ParserError, ValueError):
        return []  # The slow reader will say what is wrong.
    ends = np.flatnonzero(np.frombuffer(data + b"\n", np.uint8) == ord("\n"))
    if len(ends) - data.endswith(b"\n") != skipped + len(keys):  # Some cell holds a line break.
        quotes = np.flatnonzero(np.frombuffer(data, np.uint8) == ord('"'))
        lines = np.flatnonzero(quotes.searchsorted(ends) % 2 == 0)
        if len(lines) - data.endswith(b"\n") != skipped + len(keys):
            return []
    else:
        lines = np.arange(len(ends))
    chosen = np.flatnonzero(wanted) if wanted.any() else keys.drop_duplicates().index.to_numpy()[:MAX_ROWS]
    rows = []
    for index in (chosen[: MAX_ROWS + 1] + skipped).tolist():
        before, last = lines[index - 1], lines[index]
        record = data[ends[before] + 1 : ends[last]].decode()
        rows += [(int(before) + 2, row) for _, row in rows_in(record, delimiter, Path(place.file), strict=False)]
    return rows


def rows_in(text: str, delimiter: str, path: Path, strict: bool, widest: int = MAX_COLUMNS) -> Iterator[Row]:
    """The rows that hold something, with their line numbers and without trailing empty cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if strict and len(cells) > widest:
                problem = f"the row has {len(cells):,} cells, and the limit is {widest:,} columns."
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
