"""A table's columns as numbers and as times."""

import re
from collections.abc import Iterator

import numpy as np

from sir_pipeline.errors import StudyError, located, quoted
from sir_pipeline.model.parser import number
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.reading.calendar import calendar_in_use
from sir_pipeline.reading.dates import is_date, read_dates
from sir_pipeline.reading.log import once, warn
from sir_pipeline.reading.table import Column, Table
from sir_pipeline.reading.text import UNAMBIGUOUS_NUMBER
from sir_pipeline.reading.workbook_xml import UNCALCULATED

_LARGEST = 1e100
"""A number up to this size can be squared without overflow."""
_NOT_IN_A_TIME = re.compile("[a-df-z/]", re.IGNORECASE)
MISSING = {"", "na", "n/a", "#n/a", "nan"}


def thousands_warnings(name: str, cells: Column, table: Table) -> Iterator[str]:
    if not any(map(str.isdecimal, cells.texts)):
        return
    dotted = [text for text in cells.texts if "." in text and not (table.page.sheet and text in table.page.numbers)]
    is_grouped = dotted and all(re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", text) for text in dotted)
    if is_grouped and all(len(text) <= 3 or "." in text for text in cells.texts):
        yield (
            f"{name} has {dotted[0]} among whole numbers, and it is read as a decimal. If the point separates "
            "thousands, remove it."
        )


def as_plain_numbers(column: Column) -> Floats | None:
    """None unless every cell is plainly a number. A column that many tables share, as of times, is read once."""

    def read() -> Floats | None:
        if all(map(UNAMBIGUOUS_NUMBER.fullmatch, column.texts)):
            return numbers if ((numbers := np.array(column.texts, float)) < _LARGEST).all() else None
        return None

    shared = once(("plain numbers", tuple(column.texts)), read)
    return None if shared is None else shared.copy()


def read_numbers(table: Table, column: Column) -> Floats:
    """NaN where a value is missing."""

    def read(cell: str) -> float:
        if UNAMBIGUOUS_NUMBER.fullmatch(cell) and float(cell) < _LARGEST:
            return float(cell)
        if cell.casefold() in MISSING:
            return np.nan
        if cell == UNCALCULATED:
            raise StudyError("this formula was never calculated.", "Open the workbook in a spreadsheet, and save it.")
        if re.fullmatch(r"(<=?|≤) ?[0-9]+", cell):
            fix = "If it is a suppressed count, write the middle of its range, such as 2 for <5. Leaving such cells "
            raise StudyError(f"{quoted(cell)} is not a number.", f"{fix}empty would bias a fit.")
        text = table.number_text(cell)
        # In data, 5-10 is a range and not a subtraction. Only numbers, percentages and simple fractions are read.
        if not re.fullmatch(r"[-+]?[0-9_.]+([eE][-+]?[0-9]+)? ?%?|[0-9]+/[0-9]+", text):
            raise StudyError(f"{quoted(cell)} is not a number.", "Correct it, or leave the cell empty.")
        if abs(value := number(text)) > _LARGEST:
            raise StudyError(f"{quoted(cell)} is too large: the limit is {_LARGEST:g}.", "Correct it.")
        return value

    numbers = as_plain_numbers(column)
    return np.array(column.read(read), float) if numbers is None else numbers


def read_values(table: Table, heading: str) -> Floats:
    """A column of data, with a warning if its points may separate thousands."""
    cells = table.column(heading)
    warn(*thousands_warnings(heading, cells, table))
    return read_numbers(table, cells)


def sum_rows(table: Table, name: str, numbers: Floats, which: Integers) -> Floats:
    """Sum the rows that share an index in `which`. A sum is NaN if any of its rows is."""
    sums, largest = np.bincount(which, numbers).astype(float), np.zeros(which.max(initial=-1) + 1)
    np.fmax.at(largest, which, numbers)
    comparable = (np.bincount(which, numbers > 0) > 2) & (sums > 0)
    if comparable.sum() > min(2, len(sums) - 1) and np.allclose(sums[comparable], 2 * largest[comparable], rtol=1e-3):
        warn(
            f"{table.title}: of the rows of {name} that are added up, one is the sum of the others. If it is their "
            "total, all is counted twice: choose the rows with `where`."
        )
    return sums


def check_times_given(column: Column) -> None:
    if as_plain_numbers(column) is not None:
        return
    for row, text in enumerate(column.texts):
        if text.casefold() in MISSING:
            raise StudyError("the time is missing.", "Fill it in, or remove the row.", column.place(row))


def read_times(table: Table, column: Column) -> Floats:
    """Numbers, or dates by the calendar in use."""
    if (numbers := as_plain_numbers(column)) is not None:
        return numbers
    check_times_given(column)
    if is_date(column.texts[0]):
        with located(column.place(0)):
            calendar = calendar_in_use(column.texts[0])
        return np.array([calendar.time_of(date) for date in read_dates(list(column))])
    for row, text in enumerate(column.texts):
        if _NOT_IN_A_TIME.search(text):
            problem = f"{quoted(text)} is neither a number nor a whole date."
            raise StudyError(problem, "Write dates as 2020-04-03.", column.place(row))
    return read_numbers(table, column)
