"""Matrices of contacts and of moves, each a sum of weighted layers."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sir_pipeline.errors import Place, StudyError, located, quoted
from sir_pipeline.model.expression import Expression, constant
from sir_pipeline.model.fields import read_expression
from sir_pipeline.model.model import Matrix
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.parser import number
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.document import Node, NumericMatrix, is_plain_numbers
from sir_pipeline.reading.log import note, warn
from sir_pipeline.reading.matrix import EMPTY, matrix_cells, member_of, read_matrix
from sir_pipeline.reading.table import Cell, Table
from sir_pipeline.reading.text import UNAMBIGUOUS_NUMBER
from sir_pipeline.study.merging import Merger
from sir_pipeline.study.row_tables import table_columns
from sir_pipeline.study.schema import LayerForm, SourceForm
from sir_pipeline.study.sources import is_list_of_mappings, is_source, table_in_place, table_of


@dataclass(frozen=True)
class Layer:
    title: str
    matrix: Matrix
    weight: Expression
    place: Place

    def as_mapping(self) -> dict[str, Any]:
        return {"matrix": self.matrix.values.tolist(), "weight": as_text(self.weight)}


def merged(layers: Sequence[Layer], factor: Any) -> list[Layer]:
    """Add up the layers that share a weight, times `factor`. All layers with numeric weights become one."""
    sums: dict[Expression, Layer] = {}
    for layer in layers:
        weight, values = layer.weight, layer.matrix.values * factor
        if not weight.names:
            weight, values = constant(1), values * weight.evaluate({})
        first = sums.get(weight) or Layer(layer.title, Matrix(0 * values), weight, layer.place)
        sums[weight] = Layer(first.title, Matrix(first.matrix.values + values), weight, first.place)
    return list(sums.values())


def read_layers(node: Node, labels: Sequence[str], known: Collection[str], merger: Merger | None) -> tuple[Layer, ...]:
    if node.value is None:
        return ()
    is_listed = is_list_of_mappings(node.value) and not is_source(node)
    nodes = node.elements() if is_listed else [node]
    what, layers = str(node.keys[-1]), []
    for index, where in enumerate(nodes, 1):
        matrix, weight = where, constant(1)
        if isinstance(where.value, dict) and not is_source(where):
            matrix = where["matrix"]
            weight = weight if where.parse(LayerForm).weight is None else read_expression(where["weight"], known)
            if not weight.names and weight.evaluate({}) < 0:
                raise where.error("the weight is negative.", "Give 0 or more.")
        title = f"{what} {index}" if len(nodes) > 1 else what
        title = table_of(matrix).path().stem if isinstance(table_of(matrix).value, str) else title
        layers.append(Layer(title, Matrix(_merged_values(matrix, labels, merger)), weight, where.place))
    is_from_a_table = any(is_source(each) or is_source(each["matrix"]) for each in nodes)
    if what == "contacts" and is_from_a_table and not any(each.matrix.values.trace() for each in layers):
        warn(
            f"The contacts by {node.keys[-2]} have an empty diagonal, so nobody meets anyone of their own group. "
            "If the table holds only the contacts between groups, add a layer for those within them."
        )
    return tuple(layers)


def _merged_values(node: Node, labels: Sequence[str], merger: Merger | None) -> Floats:
    """The matrix of the merged members. The user may give it for the original members or for the merged ones."""
    if merger is None:
        return _read_entries(node, labels).values(labels, node)
    try:
        entries = _read_entries(node, merger.original)
    except StudyError as before:
        try:
            entries = _read_entries(node, labels)
        except StudyError as after:
            fix = before.fix
            if after.problem != before.problem:
                fix += f" It does not fit the merged members either: {after.problem}"
            raise StudyError(before.problem, fix, before.place) from None
        return entries.values(labels, node)
    return merger.matrix(entries.values(merger.original, node))


@dataclass(frozen=True)
class _Entries:
    """A matrix's cells, each in its place but not yet read."""

    cells: Mapping[tuple[int, int], Node | Cell] | Floats
    """A pair without a cell is 0. A matrix of plain numbers is held as an array, which needs no parsing."""
    table: Table | None = None
    """The table that the cells come from, which decides their number format."""

    def values(self, labels: Sequence[str], node: Node) -> Floats:
        if isinstance(self.cells, np.ndarray):
            return self.cells
        values, empty = np.zeros((len(labels), len(labels))), []
        for (row, column), cell in self.cells.items():
            if row == column and isinstance(cell, Cell) and EMPTY.fullmatch(cell.value):
                empty.append(labels[row])
            else:
                values[row, column] = _entry(cell, self.table)
        if empty and values.trace():
            warn(f"{node.place.key}: the value from {quoted(empty[0])} to itself is missing, and is read as 0.")
        if absent := values.size - len(self.cells):
            note(f"{node.place.key}: {absent:,} of the {values.size:,} pairs have no row, and are 0")
        return values


def _read_entries(node: Node, labels: Sequence[str]) -> _Entries:
    rows: Sequence[Sequence[Node | Cell]]
    if isinstance(node.value, dict):
        form = node.parse(SourceForm, {"weight": "Write the layer as {matrix: {table: ...}, weight: ...}."})
        if form.columns or form.where or form.rows:
            return _Entries(_pairs(node, labels))
    if isinstance((source := table_of(node)).value, str):
        with located(node.place):
            table, rows = read_matrix(source.path(), labels, node["sheet"].value)
    elif is_source(node):
        table = table_in_place(source)
        rows = matrix_cells(replace(table, rows=[(0, table.header), *table.rows]), labels)
    elif _is_plain(node.value, len(labels)):
        return _Entries(np.array([list(map(float, row)) for row in node.value]))
    else:
        table, rows = None, list(_listed_rows(node, len(labels)))
    return _Entries({(i, j): cell for i, row in enumerate(rows) for j, cell in enumerate(row)}, table)


def _is_plain(rows: Any, size: int) -> bool:
    """Whether these are all of a matrix's numbers, with none that needs to be parsed or refused."""
    if not isinstance(rows, list) or len(rows) != size:
        return False
    return isinstance(rows, NumericMatrix) or all(is_plain_numbers(row) and len(row) == size for row in rows)


def _entry(cell: Node | Cell, table: Table | None) -> float:
    if table and UNAMBIGUOUS_NUMBER.fullmatch(cell.value):
        return float(cell.value)
    try:
        if table and re.search("[0-9][-+−]", cell.value):
            raise StudyError(f"{quoted(cell.value)} is not a number.")
        value = number(table.number_text(cell.value) if table else cell.value)
    except StudyError as error:
        raise StudyError(error.problem, "Give a number, and 0 where there is none.", cell.place) from None
    if value < 0:
        raise StudyError(f"the entry {cell.value} is negative.", "Contacts and moves are 0 or more.", cell.place)
    return value


def _pairs(node: Node, labels: Sequence[str]) -> dict[tuple[int, int], Cell]:
    """The cells of a matrix in long form, which has a row for each pair of members."""
    if set(node["columns"].value or ()) != {"from", "to", "value"}:
        fix = "Write `columns: {from: HEADING, to: HEADING, value: HEADING}`. `from` is the person who meets or moves."
        raise node["columns"].error("a matrix with a row for each pair needs its three columns named.", fix)
    with located(node.place):
        columns = table_columns(node, [], labels=["from", "to"])
    ends = []
    for cells in (columns["from"], columns["to"]):
        first_rows = {text: row for row, text in reversed(list(enumerate(cells.texts)))}
        found = {
            text: labels.index(member_of(Cell(text, cells.place(row)), labels, "`where` can choose the rows."))
            for text, row in first_rows.items()
        }
        ends.append([found[text] for text in cells.texts])
    pairs: dict[tuple[int, int], Cell] = {}
    for one, other, cell in zip(ends[0], ends[1], columns["value"], strict=True):
        if pairs.setdefault((one, other), cell) is not cell:
            problem = f"the pair {quoted(labels[one])} to {quoted(labels[other])} is repeated."
            raise StudyError(problem, "Choose rows with `where`, or add them up with `rows: sum`.", cell.place)
    return pairs


def _listed_rows(node: Node, size: int) -> Iterator[list[Node]]:
    for where in [node, *(node.elements() if isinstance(node.value, list) else [])]:
        if not isinstance(where.value, list) or len(where.value) != size:
            found = len(where.value) if isinstance(where.value, list) else "no"
            problem = f"there are {size} groups, but this has {found} {'rows' if where is node else 'numbers'}."
            raise where.error(problem, "Give a row for each group, with a number for each, as [[8, 2], [1, 5]].")
        if where is not node:
            yield where.elements()
