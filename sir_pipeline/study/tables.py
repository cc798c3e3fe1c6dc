"""Values over time that come from a table."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sir_pipeline.errors import StudyError, located, quoted, suggest
from sir_pipeline.model.model import Parameter
from sir_pipeline.model.schedule import Tabulated, soon
from sir_pipeline.model.system import Floats, Integers
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.table import MAX_ROWS, Table, matches, read_table
from sir_pipeline.study.bounds import check_bounds
from sir_pipeline.study.columns import read_numbers, read_times
from sir_pipeline.study.schema import TableForm
from sir_pipeline.study.timing import Timing
from sir_pipeline.words import counted, show


def is_table(node: Node) -> bool:
    return isinstance(node.value, dict) and ("table" in node.value or "column" in node.value)


def read_tabulated(name: str, node: Node, time: Timing, bounds: Parameter) -> Tabulated:
    """The rows that the span needs. Faults in the others do not matter, as long as their times can be read."""
    form = node.parse(TableForm)
    column = form.column or name
    table = rows_where(_read(node["table"], [form.time, column, *form.where]), node["where"])
    times = read_times(table, table.column(form.time))
    order = np.argsort(times, kind="stable")
    if times[order[0]] > soon(time.start):
        problem = f"the table starts at {time.at(times[order[0]])}, after the run does, at {time.at(time.start)}."
        raise StudyError(
            problem, "Add a row for the start, or start the run later.", table.column(form.time).place(order[0])
        )
    ordered = times[order]
    first = ordered[ordered <= soon(time.start)][-1]
    last = ordered[min(int(ordered.searchsorted(time.end)), len(ordered) - 1)] if form.between == "linear" else time.end
    used = order[(ordered >= first) & (ordered <= last)]
    table, times = _subset(table, used), times[used]
    _refuse_repeats(table, times, form.time, column)
    cells = table.column(column)
    try:
        values = read_numbers(table, cells)
    except StudyError as error:
        raise StudyError(error.problem, "Correct it, or remove the row.", error.place) from None
    if np.isnan(values).any():
        fix = "Fill it in, or remove the row, and the values beside it will bridge the gap."
        raise StudyError(f"there is a gap: {name} has no value here.", fix, cells.place(int(np.isnan(values).argmax())))
    check_bounds(name, values, bounds, lambda row: ("", cells.place(row)))
    return Tabulated(times, values, form.between == "linear")


def _read(node: Node, expected: list[str]) -> Table:
    if isinstance(node.value, str):
        with located(node.place):
            return read_table(node.path(), expected)
    given = node.value
    if isinstance(given, list) and given and all(isinstance(row, dict) for row in given):
        given = {key: [row.get(key) for row in given] for key in given[0]}
    lengths = (
        {len(each) if isinstance(each, list) else 0 for each in given.values()} if isinstance(given, dict) else {0}
    )
    if len(lengths) != 1 or not 0 < min(lengths) <= MAX_ROWS:
        fix = f"Give the path of a CSV file, or columns of one length, as {{time: [0, 30], {expected[1]}: [1, 0.5]}}."
        raise node.error(f"expected a table of up to {MAX_ROWS:,} rows.", fix)
    rows = [["" if cell is None else str(cell).strip() for cell in row] for row in zip(*given.values(), strict=True)]
    return Table(Path(node.source.name), ",", 0, list(given), list(enumerate(rows, 1)), written_at=node.place)


def _subset(table: Table, rows: Integers | list[int]) -> Table:
    return replace(table, rows=[table.rows[row] for row in rows], whole=table.whole or table)


def rows_where(table: Table, conditions: Node) -> Table:
    for key, node in conditions.items():
        texts = table.column(key).texts
        choices = list(dict.fromkeys(texts))
        if not (wanted := set(matches(" ".join(node.value.split()), choices))):
            raise node.error(
                f"no row of {table.path.name} has {key} = {quoted(node.value)}.", suggest(node.value, choices)
            )
        table = _subset(table, [row for row, text in enumerate(texts) if text in wanted])
    return table


def _refuse_repeats(table: Table, times: Floats, time_column: str, value_column: str) -> None:
    if not len(repeated := np.flatnonzero(np.diff(times) == 0)):
        return
    row, cells = int(repeated[0]), table.column(time_column)
    (line, one), (_, other) = table.rows[row : row + 2]
    others = [
        (heading, text)
        for heading, text, second in zip(table.header, one, other, strict=True)
        if text != second and heading and not matches(heading, [time_column, value_column])
    ]
    fix = "Keep one row for each time."
    if others:
        heading, text = min(others, key=lambda each: each[1][:1].isdigit())
        fix = f"The rows differ in {quoted(heading)}. Choose some with `where: {{{heading}: {quoted(text)}}}`."
    raise StudyError(
        f"the time {quoted(cells.texts[row])} is repeated; it is also in row {line}.", fix, cells.place(row + 1)
    )


def as_mapping(name: str, table: Tabulated) -> dict[str, Any]:
    columns = {"time": table.times.tolist(), name: table.values.tolist()}
    return {"table": columns, "between": "linear" if table.linear else "hold"}


def in_words(table: Tabulated) -> str:
    between = "joined by lines" if table.linear else "each held until the next"
    return (
        f"{counted(len(table.times), 'row')} from {show(table.values.min())} to {show(table.values.max())}, {between}"
    )


def skipped_rows(name: str, table: Tabulated, time: Timing) -> Iterator[str]:
    """A table that is even but for a few places has probably lost rows there."""
    spacings = np.diff(table.times)
    if len(spacings) >= 5:
        wide = spacings > 1.5 * np.median(spacings)
        if wide.any() and np.isclose(spacings, np.median(spacings), rtol=0.12).mean() >= 0.8:
            row = int(wide.argmax())
            yield (
                f"The table of {name} is evenly spaced but for {counted(int(wide.sum()), 'gap')}, the first from "
                f"{time.at(table.times[row])} to {time.at(table.times[row + 1])}. The values beside a gap bridge it."
            )
