"""Square tables of numbers, whose rows and columns may have labels."""

import re
from collections.abc import Sequence
from itertools import dropwhile
from pathlib import Path

from sir_pipeline.errors import Place, StudyError, quoted, suggest
from sir_pipeline.reading.table import MAX_BYTES, Cell, Row, Table, matches, rows_in, table_text

_NUMBER = re.compile(r"[-+−]?[0-9.,' ]+([eE][-+]?[0-9]+)? ?%?|[0-9]+/[0-9]+")


def read_matrix(path: Path, names: Sequence[str]) -> tuple[Table, list[list[Cell]]]:
    """The cells in the order of `names`, with the table that settles how their numbers are spelt."""
    delimiter, rows = _rows(path)
    table = Table(path, delimiter, rows[0][0], rows[0][1], rows)
    cells = [
        [
            Cell(text, Place(str(path), line, f"row {line}, column {column}", whole))
            for column, text in enumerate(row, 1)
        ]
        for line, row in rows
        for whole in [delimiter.join(row)]
    ]
    header, body = (cells[0], cells[1:]) if _has_header(rows, names) else ([], cells)
    if not body:
        raise StudyError("the matrix has no rows of numbers.", place=table.place)
    width = max(map(len, body))
    has_labels = width == len(body) + 1 != len(names) or any(not _NUMBER.fullmatch(row[0].text) for row in body[-2:])
    labels, body = ([row[0] for row in body], [row[1:] for row in body]) if has_labels else ([], body)
    if has_labels and len(header) == width:
        header = header[1:]
    across, down = _order(header, names, "column", table.place), _order(labels, names, "row", table.place)
    for line, row in zip((line for line, _ in rows[-len(body) :]), body, strict=True):
        if len(body) != len(names) or len(row) != len(names):
            problem = (
                f"there are {len(names)} groups, but the matrix has {len(body)} rows, and this has {len(row)} numbers."
            )
            raise StudyError(problem, "Give a row and a column for each group.", Place(str(path), line, f"row {line}"))
    in_order = range(len(names))
    return table, [[body[row][column] for column in across or down or in_order] for row in down or across or in_order]


def _rows(path: Path) -> tuple[str, list[Row]]:
    """By the delimiter that gives the squarest table, and without a title."""
    text = table_text(path, MAX_BYTES, ())

    def without_title(rows: list[Row]) -> list[Row]:
        return list(dropwhile(lambda row: len(row[1]) == 1 and len(rows[-1][1]) > 2, rows))

    def misfit(delimiter: str) -> tuple[int, bool]:
        rows = without_title(list(rows_in(text, delimiter, path, strict=False)))
        if not rows:
            raise StudyError("the matrix is empty.", "It needs a row for each group.", Place(str(path)))
        return sum(not _NUMBER.fullmatch(cell) or " " in cell for cell in rows[-1][1][-1:]), len(rows[-1][1]) == 1

    delimiter = min(";\t|, ", key=lambda each: misfit(each)[::-1])
    return delimiter, without_title(list(rows_in(text, delimiter, path, strict=True)))


def _has_header(rows: list[Row], names: Sequence[str]) -> bool:
    first = rows[0][1]
    if not all(map(_NUMBER.fullmatch, first[1:] or first)) or not first[0]:
        return len(rows) > len(names) or not any(map(_NUMBER.fullmatch, first[1:]))
    # A first row of 1, 2, 3 is a header only if the rows are numbered too.
    numbered = _only_counts(first[-len(names) :]) and _only_counts([row[0] for _, row in rows[1:]])
    return len(rows) == len(names) + 1 and (
        set(names) <= set(first) or numbered or (first[0] == "0" and _only_counts(first))
    )


def _only_counts(labels: list[str]) -> bool:
    """As 1, 2, 3 or V1, V2, V3 do."""
    numbers = [re.sub(r"^[VX]|^\[,?|,?\]$", "", label) for label in labels]
    return any(numbers == [str(first + index) for index in range(len(labels))] for first in (0, 1))


def _order(labels: list[Cell], names: Sequence[str], what: str, place: Place) -> list[int]:
    """Where each name is among the labels. Empty if they name nothing."""
    texts = [label.text for label in labels]
    if set(texts) != set(names) and _only_counts(texts):
        return []
    found: dict[str, int] = {}
    for index, label in enumerate(labels):
        if len(meant := matches(label.text, names)) != 1:
            fix = f"{suggest(label.text, names)} A matrix without labels is taken in the members' order."
            raise StudyError(f"no member is called {quoted(label.text)}.", fix, label.place)
        if found.setdefault(meant[0], index) != index:
            raise StudyError(f"the {what} {quoted(label.text)} is repeated.", "Remove one.", label.place)
    if missing := [name for name in names if name not in found]:
        raise StudyError(f"the matrix has no {what} for {quoted(missing[0])}.", "Add it, or remove the member.", place)
    return [found[name] for name in names]
