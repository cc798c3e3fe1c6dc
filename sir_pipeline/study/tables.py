"""Values over time that come from a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sir_pipeline.errors import StudyError
from sir_pipeline.model.model import Parameter
from sir_pipeline.model.schedule import Tabulated, soon
from sir_pipeline.reading.document import Node
from sir_pipeline.study.bounds import check_bounds
from sir_pipeline.study.columns import read_numbers
from sir_pipeline.study.schema import TableForm
from sir_pipeline.study.series import read_series
from sir_pipeline.study.timing import Timing
from sir_pipeline.words import counted, show


def is_table(node: Node) -> bool:
    return isinstance(node.value, dict) and ("table" in node.value or "column" in node.value)


def read_tabulated(name: str, node: Node, time: Timing, bounds: Parameter) -> Tabulated:
    """The rows that the span needs. Faults in the others do not matter, as long as their times can be read."""
    form = node.parse(TableForm)
    column = form.column or name
    series = read_series(node["table"], node, [column])
    times, doubts = series.times(), tuple(series.doubts())
    order = np.argsort(times, kind="stable")
    if times[order[0]] > soon(time.start):
        problem = f"the table starts at {time.at(times[order[0]])}, after the run does, at {time.at(time.start)}."
        raise StudyError(
            problem,
            " ".join([*doubts, "Add a row for the start, or start the run later."]),
            series.time_column.place(order[0]),
        )
    ordered = times[order]
    first = ordered[ordered <= soon(time.start)][-1]
    last = ordered[min(int(ordered.searchsorted(time.end)), len(ordered) - 1)] if form.between == "linear" else time.end
    used = order[(ordered >= first) & (ordered <= last)]
    series, times = series.subset(used), times[used]
    if repeat := series.repeat(times, [column]):
        raise repeat
    table, cells = series.table, series.table.column(column)
    try:
        values = read_numbers(table, cells)
    except StudyError as error:
        raise StudyError(error.problem, "Correct it, or remove the row.", error.place) from None
    if np.isnan(values).any():
        fix = "Fill it in, or remove the row, and the values beside it will bridge the gap."
        raise StudyError(f"there is a gap: {name} has no value here.", fix, cells.place(int(np.isnan(values).argmax())))
    check_bounds(name, values, bounds, lambda row: ("", cells.place(row)))
    return Tabulated(times, values, form.between == "linear", doubts)


def as_mapping(name: str, table: Tabulated) -> dict[str, Any]:
    columns = {"time": table.times.tolist(), name: table.values.tolist()}
    return {"table": columns, "between": "linear" if table.linear else "hold"}


def in_words(table: Tabulated) -> str:
    between = "joined by lines" if table.linear else "each held until the next"
    return (
        f"{counted(len(table.times), 'row')} from {show(table.values.min())} to {show(table.values.max())}, {between}"
    )


def table_traps(name: str, table: Tabulated, time: Timing) -> Iterator[str]:
    """A table that is even but for a few places has probably lost rows there."""
    yield from table.doubts
    spacings = np.diff(table.times)
    if len(spacings) >= 5:
        wide = spacings > 1.5 * np.median(spacings)
        if wide.any() and np.isclose(spacings, np.median(spacings), rtol=0.12).mean() >= 0.8:
            row = int(wide.argmax())
            yield (
                f"The table of {name} is evenly spaced but for {counted(int(wide.sum()), 'gap')}, the first from "
                f"{time.at(table.times[row])} to {time.at(table.times[row + 1])}. The values beside a gap bridge it."
            )
