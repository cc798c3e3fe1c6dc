"""Square tables of numbers, whose rows and columns may have labels."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import dropwhile
from pathlib import Path

from sir_pipeline.errors import Place, StudyError, quoted, suggest
from sir_pipeline.reading.labels import members_meant
from sir_pipeline.reading.table import MAX_BYTES, TOTAL, Cell, Row, Table, rows_in
from sir_pipeline.reading.workbook import Page, read_page

_NUMBER = re.compile(r"[-+−]?[0-9.,' ]+([eE][-+]?[0-9]+)? ?%?|[0-9]+/[0-9]+")
EMPTY = re.compile(r"|[-–—.x]|n/?a|nan", re.IGNORECASE)
"""The placeholders that people write on a diagonal that has no meaning."""


def read_matrix(path: Path, names: Sequence[str], sheet: str | None) -> tuple[Table, list[list[Cell]]]:
    """The cells in the order of `names`, with the table that settles how their numbers are spelt."""

    def suitable(pages: list[Page]) -> list[Page]:
        found = []
        for page in pages:
            with suppress(StudyError):
                if any(_NUMBER.fullmatch(cell.text) for cell in matrix_cells(_table(page), names)[0]):
                    found.append(page)
        return found

    table = _table(read_page(path, MAX_BYTES, sheet, suitable))
    return table, matrix_cells(table, names)


def matrix_cells(table: Table, names: Sequence[str]) -> list[list[Cell]]:
    """The cells in the order of `names`. If the matrix has a header, it must be the first of `table.rows`."""
    rows = _without_totals(table.rows)
    places = [table.written_at or Place(table.page.name, line, text=table.delimiter.join(row)) for line, row in rows]
    within = f"{table.written_at.key}, " if table.written_at else ""
    cells = [
        [
            Cell(text, Place(place.file, place.line, f"{within}row {line}, column {column}", place.text))
            for column, text in enumerate(row, 1)
        ]
        for place, (line, row) in zip(places, rows, strict=True)
    ]
    header, body = (cells[0], cells[1:]) if _has_header(rows, names) else ([], cells)
    if not body:
        raise StudyError("the matrix has no rows of numbers.", place=table.place)
    width = max(map(len, body))
    if len(body[-1]) == width - 1:  # `rows_in` drops trailing empty cells, such as the last of an empty diagonal.
        body[-1].append(Cell("", body[-1][-1].place))
    has_extra_column = width == len(body) + 1 and width != len(names)
    has_labels = has_extra_column or any(not _is_entry(row[0].text) for row in body[-2:])
    labels, body = ([row[0] for row in body], [row[1:] for row in body]) if has_labels else ([], body)
    if has_labels and len(header) == width:
        header = header[1:]
    if header and len(body) > 1:
        _refuse_long_form(table, names)
    across, down = _order(header, names, "column", table.place), _order(labels, names, "row", table.place)
    for (line, _), place, row in zip(rows[-len(body) :], places[-len(body) :], body, strict=True):
        if len(body) != len(names) or len(row) != len(names):
            problem = (
                f"there are {len(names)} groups, but the matrix has {len(body)} rows, and this has {len(row)} numbers."
            )
            fix = "Give a row and a column for each group."
            raise StudyError(problem, fix, replace(place, key=f"{within}row {line}"))
    # If only the rows or only the columns have labels, the others are taken to be in the same order.
    in_order = range(len(names))
    row_order, column_order = down or across or in_order, across or down or in_order
    return [[body[row][column] for column in column_order] for row in row_order]


def _refuse_long_form(table: Table, names: Sequence[str]) -> None:
    header, last = table.rows[0][1], table.rows[-1][1]
    ends = [heading for heading, text in zip(header, last, strict=False) if members_meant(text, names)]
    if len(ends) > 1 and not any(members_meant(heading, names) for heading in header):
        columns = f"{{from: {ends[0]}, to: {ends[1]}, value: {header[-1]}}}"
        fix = f"If so, name its columns, as in {{table: {table.title}, columns: {columns}}}."
        raise StudyError("this seems to have a row for each pair of members.", fix, table.place)


def _is_entry(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or EMPTY.fullmatch(text))


def _without_totals(rows: Sequence[Row]) -> Sequence[Row]:
    if len(rows) > 2 and TOTAL.fullmatch(rows[-1][1][0]):
        rows = rows[:-1]
    if len(rows) > 2 and TOTAL.fullmatch(rows[0][1][-1]):
        rows = [(line, row[:-1] or row) for line, row in rows]
    return rows


def _table(page: Page) -> Table:
    """Split a page by the delimiter that leaves its last rows as several numbers, and drop any title lines."""

    def without_title(rows: list[Row]) -> list[Row]:
        width = max((len(row) for _, row in rows[-2:]), default=0)
        return list(dropwhile(lambda row: len(row[1]) == 1 and width > 1 + _is_entry(row[1][0]), rows))

    def misfit(delimiter: str) -> tuple[bool, bool]:
        rows = without_title(list(rows_in(page.text, delimiter, page, strict=False)))
        if not rows:
            raise StudyError("the matrix is empty.", "It needs a row for each group.", Place(page.name))
        last = max((row for _, row in reversed(rows[-2:])), key=len)
        return len(last) == 1, not _is_entry(last[-1]) or " " in last[-1]

    delimiter = min(";\t|, ", key=misfit)
    rows = without_title(list(rows_in(page.text, delimiter, page, strict=True)))
    margin = min(next(index for index, text in enumerate(row) if text) for _, row in rows) if page.sheet else 0
    rows = [(line, row[margin:]) for line, row in rows]
    return Table(page, delimiter, rows[0][0], list(rows[0][1]), rows)


def _has_header(rows: Sequence[Row], names: Sequence[str]) -> bool:
    first = rows[0][1]
    if not all(map(_NUMBER.fullmatch, first[1:] or first)) or not first[0]:
        return len(rows) > len(names) or not any(map(_NUMBER.fullmatch, first[1:]))
    # A first row of 1, 2, 3 is a header only if the rows are numbered too.
    numbered = _is_numbering(first[-len(names) :]) and _is_numbering([row[0] for _, row in rows[1:]])
    is_named = set(names) <= {name for text in first for name in members_meant(text, names)}
    return len(rows) == len(names) + 1 and (is_named or numbered or (first[0] == "0" and _is_numbering(first)))


def _is_numbering(labels: Sequence[str]) -> bool:
    """Whether the labels only number the rows or columns, as 1, 2, 3 or V1, V2, V3 do."""
    numbers = [re.sub(r"^[VX]|^\[,?|,?\]$", "", label) for label in labels]
    return any(numbers == [str(first + index) for index in range(len(labels))] for first in (0, 1))


def member_of(label: Cell, names: Sequence[str], fix: str) -> str:
    if len(meant := members_meant(label.text, names)) != 1:
        raise StudyError(
            f"no member is called {quoted(label.text)}.", f"{suggest(label.text, names)} {fix}", label.place
        )
    return meant[0]


def _order(labels: list[Cell], names: Sequence[str], what: str, place: Place) -> list[int]:
    """Where each name is among the labels. Empty if they name nothing."""
    texts = [label.text for label in labels]
    if _is_numbering(texts) and not (texts and all(members_meant(text, names) for text in texts)):
        return []
    found: dict[str, int] = {}
    for index, label in enumerate(labels):
        name = member_of(label, names, "A matrix without labels is taken in the members' order.")
        if found.setdefault(name, index) != index:
            raise StudyError(f"the {what} {quoted(label.text)} is repeated.", "Remove one.", label.place)
    if missing := [name for name in names if name not in found]:
        raise StudyError(f"the matrix has no {what} for {quoted(missing[0])}.", "Add it, or remove the member.", place)
    return [found[name] for name in names]
