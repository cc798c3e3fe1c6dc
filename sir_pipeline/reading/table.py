"""CSV files as spreadsheets and people save them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from sir_pipeline.errors import Place, StudyError, quoted, shorten, suggest
from sir_pipeline.reading.labels import matches, normalised, spellings
from sir_pipeline.reading.log import once
from sir_pipeline.reading.text import decimal_mark, plain, respell_number
from sir_pipeline.reading.workbook import Page, read_page

MAX_BYTES = 20_000_000
MAX_ROWS = 100_000
MAX_COLUMNS = 1_000
MAX_BYTES_OVER_TIME, MAX_COLUMNS_OVER_TIME = 250_000_000, 10_000
TOTAL = re.compile("(grand )?(totals?|sum):?", re.IGNORECASE)
_LONG_TEXT = 1_000_000
"""The header is sought in this many characters. In a longer file, pandas finds the rows that `where` selects."""
LIKE_A_DATE = re.compile(
    r"X?[0-9]{1,4}([-/. ])\w{1,3}\1[0-9]{1,4}|[0-9]{1,2}[A-Za-z]{3}[0-9]{2,4}|[0-9]{4}-?W[0-9]{1,2}"
)
_ROWS_SEARCHED_FOR_HEADER = 50
"""Published tables start with titles and notes, but not with more than a page of them."""

Row = tuple[int, Sequence[str]]
T = TypeVar("T")


@dataclass(frozen=True)
class Cell:
    text: str
    place: Place

    @property
    def value(self) -> str:
        """The text, under the name that `Node` uses, so that code can take either."""
        return self.text


@dataclass(frozen=True)
class Column:
    texts: list[str]
    place: Callable[[int], Place]
    """Gives a row's place. It is lazy, because finding a place takes far longer than reading a number."""

    def __iter__(self) -> Iterator[Cell]:
        return (Cell(text, self.place(row)) for row, text in enumerate(self.texts))

    def subset(self, rows: Sequence[int]) -> "Column":
        return Column([self.texts[row] for row in rows], lambda row: self.place(rows[row]))

    def read(self, reader: Callable[[str], T]) -> list[T]:
        """Apply `reader` to every cell, calling it once for each distinct text."""
        values: dict[str, T] = {}
        for text in dict.fromkeys(self.texts):
            try:
                values[text] = reader(text)
            except StudyError as error:
                raise StudyError(error.problem, error.fix, self.place(self.texts.index(text))) from None
        return [values[text] for text in self.texts]


@dataclass(frozen=True)
class Table:
    page: Page
    delimiter: str
    header_line: int
    header: list[str]
    rows: Sequence[Row]
    whole: "Table | None" = None
    """The table from which these rows were chosen."""
    written_at: Place | None = None
    """The place of a table that is written in the study itself, and has no file."""

    @property
    def place(self) -> Place:
        return self.written_at or Place(self.page.name, self.header_line, text=self.delimiter.join(self.header))

    @property
    def title(self) -> str:
        return self.written_at.key if self.written_at else self.page.path.name

    def subset(self, rows: Iterable[int]) -> "Table":
        return replace(self, rows=[self.rows[row] for row in rows], whole=self.whole or self)

    def index(self, name: str) -> int:
        found = matches(name, self.header)
        if not found:
            raise StudyError(
                f"there is no column {quoted(name)}.", suggest(name, filter(None, self.header)), self.place
            )
        if len(found) > 1:
            raise StudyError(f"the column {quoted(name)} is repeated.", "Rename or remove one.", self.place)
        return self.header.index(found[0])

    def column(self, name: str) -> Column:
        index = self.index(name)

        def place(position: int) -> Place:
            line, row = self.rows[position]
            cell = f"row {line}, column {quoted(self.header[index])}"
            if self.written_at:
                return replace(self.written_at, key=f"{self.written_at.key}, {cell}")
            return Place(self.page.name, line, cell, self.delimiter.join(row))

        return Column([row[index] for _, row in self.rows], place)

    def number_text(self, text: str) -> str:
        """A number with a decimal point, going by the rest of the table where it could be read two ways."""
        if text.isdigit() or text in self.page.numbers:
            return text
        return respell_number(text, (self.whole or self)._decimal_mark)

    @cached_property
    def _decimal_mark(self) -> str | None:
        texts = {text for _, row in self.rows for text in row}
        marks = {decimal_mark(plain(text)) for text in texts if not text.isdigit()} - {None}
        return marks.pop() if len(marks) == 1 else None


Where = Mapping[str, Sequence[str]]
"""For some columns, the values of the rows that are wanted."""


def _header(page: Page, expected: Collection[str], over_time: bool) -> tuple[int, int, str, list[str]]:
    """The row likeliest to be the header: how many expected names it has, its line, its delimiter and its cells."""
    wanted = set(map(normalised, expected))

    def has_dates(row: list[str]) -> bool:
        # The last column of a table with dates across its header may hold totals.
        return len(row) > 2 and sum(bool(LIKE_A_DATE.fullmatch(cell)) for cell in row[-3:]) > 1

    def first_rows() -> list[tuple[int, str, list[str], Counter[str], bool]]:
        return [
            (line, delimiter, row, Counter(map(normalised, row)), has_dates(row))
            for delimiter in "|\t;,"
            for line, row in islice(rows_in(page.text[:_LONG_TEXT], delimiter, page, False), _ROWS_SEARCHED_FOR_HEADER)
        ]

    found = (
        (sum(spelt[name] for name in wanted & spelt.keys()) + (over_time and is_dated), line, delimiter, row)
        for line, delimiter, row, spelt, is_dated in once((page, "first rows"), first_rows)
    )
    return max(found, key=lambda each: (each[0], -each[1], len(each[3])), default=(0, 0, "", []))


def read_table(
    path: Path,
    expected: Collection[str],
    over_time: bool = False,
    where: Where = MappingProxyType({}),
    sheet: str | None = None,
) -> Table:
    """Read a table. The names that are `expected` among its columns tell the delimiter, and the header from a title.

    A table that is `over_time` may be far larger. In a long table, rows that do not match `where` may be left out.
    """

    def suitable(pages: list[Page]) -> list[Page]:
        hits = [_header(page, expected, over_time)[0] for page in pages]
        enough = max([1, *hits]) if over_time else min(max([1, *hits]), 2)  # Other tables need not have every name.
        return [page for page, count in zip(pages, hits, strict=True) if count >= enough]

    page = read_page(path, MAX_BYTES_OVER_TIME if over_time or where else MAX_BYTES, sheet, suitable)
    hits, line, delimiter, header = _header(page, expected, over_time)
    if not header:
        raise StudyError("the table is empty.", "It needs a header and at least one row.", Place(page.name))
    if not hits:
        fix = f"The header should name: {shorten(', '.join(dict.fromkeys(expected)), 200)}."
        fix += "" if over_time else " Or say which are meant, as in {table: FILE, columns: {name: HEADING, ...}}."
        place = Place(page.name, 1, text=page.text.partition("\n")[0])
        raise StudyError("no row has the expected column names.", fix, place)
    if len(header) == 1 and "," not in header[0]:
        delimiter = ";"  # In a single column, a comma can only be part of a number.
    head = Table(page, delimiter, line, header, [])
    if where and len(page.text) > _LONG_TEXT and all(len(matches(key, header)) == 1 for key in where):
        columns = {head.index(key): values for key, values in where.items()}
        if found := _rows_where(head, columns):
            return _filled(head, found)
    everything = rows_in(page.text, delimiter, page, True, MAX_COLUMNS_OVER_TIME if over_time else MAX_COLUMNS)
    return once((page, line, delimiter), partial(_filled, head, everything))


def _filled(head: Table, found: Iterable[Row]) -> Table:
    rows, header = list[Row](), head.header
    for line, row in found:
        if line <= head.header_line or row == header:
            continue
        if len(row) > len(header) or len(rows) == MAX_ROWS:
            place = Place(head.page.name, line, f"row {line}", head.delimiter.join(row))
            if len(rows) == MAX_ROWS:
                problem = f"the table is longer than the limit of {MAX_ROWS:,} rows."
                raise StudyError(problem, "Choose some with `where`.", place)
            fix = "If a number holds a comma, write it with a decimal point and no thousands separator."
            raise StudyError(f"the row has {len(row)} cells, but the header has {len(header)}.", fix, place)
        rows.append((line, [*row, *[""] * (len(header) - len(row))]))
    if not rows:
        raise StudyError("the table has no rows below its header.", "Add at least one.", head.place)
    return replace(head, rows=rows)


def _rows_where(head: Table, where: Mapping[int, Sequence[str]]) -> Sequence[Row]:
    """The rows that match. If none does, one row for each distinct key, so that the error can list the choices."""
    indexed = once((head.page, head.header_line, head.delimiter, *where), partial(_index, head, list(where)))
    if indexed is None:
        return []
    data, keys, ends, lines = indexed
    wanted = np.ones(len(keys), bool)
    for column, values in where.items():
        tidied = {each: " ".join(each.split()) for each in keys[column].cat.categories}
        meant = [spellings(value, tidied.values()) for value in values]
        chosen = [each for each, tidy in tidied.items() if any(tidy in some for some in meant)]
        wanted &= keys[column].isin(chosen).to_numpy() & all(meant)
    found = np.flatnonzero(wanted) if wanted.any() else keys.drop_duplicates().index.to_numpy()[:MAX_ROWS]
    rows = []
    for index in (found[: MAX_ROWS + 1] + head.header_line).tolist():
        before, last = lines[index - 1], lines[index]
        record = data[ends[before] + 1 : ends[last]].decode()
        rows += [(int(before) + 2, row) for _, row in rows_in(record, head.delimiter, head.page, strict=False)]
    return rows


def _index(head: Table, columns: list[int]) -> tuple[bytes, Any, np.ndarray, np.ndarray] | None:
    """Index a long table with pandas, which reads millions of rows a second.

    Returns the bytes, these columns, where each line ends, and the last line of each row. None if that fails.
    """
    import pandas as pd

    data, skipped = head.page.text.encode(), head.header_line
    options = {"header": None, "skip_blank_lines": False, "na_filter": False, "skipinitialspace": True}
    try:
        keys = pd.read_csv(
            io.BytesIO(data), sep=head.delimiter, skiprows=skipped, usecols=columns, dtype="category", **options
        )
    except (pd.errors.ParserError, ValueError):
        return None  # The slow reader will say what is wrong.
    ends = np.flatnonzero(np.frombuffer(data + b"\n", np.uint8) == ord("\n"))
    lines, expected = np.arange(len(ends)), skipped + len(keys) + data.endswith(b"\n")
    if len(lines) != expected:  # Some cell holds a line break.
        quotes = np.flatnonzero(np.frombuffer(data, np.uint8) == ord('"'))
        lines = np.flatnonzero(quotes.searchsorted(ends) % 2 == 0)
    return (data, keys, ends, lines) if len(lines) == expected else None


def rows_in(
    text: str, delimiter: str, page: Page, strict: bool, widest: int = MAX_COLUMNS
) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold something, with their line numbers and without trailing empty cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if strict and len(cells) > widest:
                problem = f"the row has {len(cells):,} cells, and the limit is {widest:,} columns."
                raise StudyError(problem, "Remove the columns that the study does not use.", Place(page.name, line))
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
            raise StudyError(f"this is not valid CSV: {error}.", place=Place(page.name, line)) from None
