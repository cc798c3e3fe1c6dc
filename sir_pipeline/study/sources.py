"""Where a table comes from, be it a file, a DataFrame or columns in place, and which of its rows are meant."""

from collections.abc import Collection
from dataclasses import replace
from itertools import chain
from pathlib import Path

from sir_pipeline.errors import located, quoted, suggest
from sir_pipeline.reading.document import Frame, Node
from sir_pipeline.reading.labels import spellings
from sir_pipeline.reading.log import once
from sir_pipeline.reading.table import MAX_ROWS, Table, read_table
from sir_pipeline.reading.text import AMBIGUOUS_POINT
from sir_pipeline.reading.workbook import Page

USE_A_DATAFRAME = "For anything further, prepare a pandas DataFrame and give that to `sweep` or `analyse`."


def is_source(node: Node) -> bool:
    """Whether this is a path, a DataFrame or {table: ...}, and not rows that are written out."""
    return isinstance(node.value, str | Frame) or (isinstance(node.value, dict) and "table" in node.value)


def is_list_of_mappings(value: object) -> bool:
    """An empty list does not count."""
    return isinstance(value, list) and bool(value) and all(isinstance(each, dict) for each in value)


def table_of(node: Node) -> Node:
    return node["table"] if isinstance(node.value, dict) else node


def conditions_of(*options: Node) -> dict[str, Node]:
    """The entries of each `where`. A later one overrules an earlier."""
    return {key: each for some in options for key, each in some["where"].items()}


def open_table(
    node: Node, sheet: Node, conditions: dict[str, Node], expected: Collection[str], over_time: bool = False
) -> Table:
    """The rows that meet the conditions."""
    where = {
        key: [
            " ".join(str(text or "").split()) for text in (each.value if isinstance(each.value, list) else [each.value])
        ]
        for key, each in conditions.items()
    }
    if isinstance(node.value, str):
        with located((node if sheet.value is None else sheet).place):
            table = read_table(node.path(), [*expected, *where], over_time, where, sheet.value)
    elif sheet.value is not None:
        raise sheet.error("only a workbook has sheets.", "Remove this key.")
    else:
        table = table_in_place(node)
    for key, values in where.items():
        texts = table.column(key).texts
        choices, meant = list(dict.fromkeys(texts)), set[str]()
        for value in values:
            if not (found := spellings(value, choices)):
                raise conditions[key].error(
                    f"no row of {table.title} has {key} = {quoted(value)}.", suggest(value, choices)
                )
            meant |= found
        table = table.subset(row for row, text in enumerate(texts) if text in meant)
    return table


def table_in_place(node: Node) -> Table:
    """Values that share one table each get it with their own place."""
    _, table = once(("in place", id(node.value)), lambda: (node.value, _as_table(node)))  # The value keeps its id.
    return replace(table, written_at=node.place, whole=table)


def _as_table(node: Node) -> Table:
    given = node.value
    if is_list_of_mappings(given):
        columns = {key: [row.get(key) for row in given] for key in dict.fromkeys(chain(*given))}
        labels = given.labels if isinstance(given, Frame) else {}
        given = {key: each for key, each in labels.items() if key not in columns} | columns
    lengths = (
        {len(each) if isinstance(each, list) else 0 for each in given.values()} if isinstance(given, dict) else {0}
    )
    if len(lengths) != 1 or not 0 < min(lengths) <= MAX_ROWS:
        fix = "Give the path of a file, a DataFrame, or columns of one length, as {time: [0, 30], b: [1, 0.5]}."
        raise node.error(f"expected a table of up to {MAX_ROWS:,} rows.", fix)
    texts = [["" if cell is None else str(cell).strip() for cell in column] for column in given.values()]
    rows = zip(*texts, strict=True)  # As lists, the rows of many tables would keep the garbage collector busy.
    page = Page("", Path(node.source.name), numbers=frozenset(filter(AMBIGUOUS_POINT.fullmatch, chain(*texts))))
    return Table(page, ",", 0, list(given), list(enumerate(rows, 1)))
