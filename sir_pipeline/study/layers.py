"""Matrices of contacts and of moves, each a sum of weighted layers."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sir_pipeline.errors import Place, StudyError, located, quoted
from sir_pipeline.model.expression import Expression, constant
from sir_pipeline.model.fields import read_expression
from sir_pipeline.model.model import Matrix
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.parser import number
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.matrix import read_matrix
from sir_pipeline.reading.table import Cell
from sir_pipeline.study.schema import LayerForm


@dataclass(frozen=True)
class Layer:
    title: str
    matrix: Matrix
    weight: Expression
    place: Place

    def as_mapping(self) -> dict[str, Any]:
        return {"matrix": self.matrix.values.tolist(), "weight": as_text(self.weight)}


def merged(layers: Sequence[Layer], factor: Any) -> list[Layer]:
    """One for each weight that is not a number, and one for all that are. Each matrix is multiplied by `factor`."""
    sums: dict[Expression, Layer] = {}
    for layer in layers:
        weight, values = layer.weight, layer.matrix.values * factor
        if not weight.names:
            weight, values = constant(1), values * weight.evaluate({})
        first = sums.get(weight) or Layer(layer.title, Matrix(0 * values), weight, layer.place)
        sums[weight] = Layer(first.title, Matrix(first.matrix.values + values), weight, first.place)
    return list(sums.values())


def read_layers(node: Node, labels: Sequence[str], known: Collection[str]) -> tuple[Layer, ...]:
    if node.value is None:
        return ()
    is_listed = isinstance(node.value, list) and node.value and all(isinstance(each, dict) for each in node.value)
    layers = []
    for index, where in enumerate(node.elements() if is_listed else [node], 1):
        matrix, weight = where, constant(1)
        if isinstance(where.value, dict):
            matrix = where["matrix"]
            weight = weight if where.parse(LayerForm).weight is None else read_expression(where["weight"], known)
            if not weight.names and weight.evaluate({}) < 0:
                raise where.error("the weight is negative.", "Give 0 or more.")
        title = f"{node.keys[-1]} {index}" if is_listed and len(node.value) > 1 else str(node.keys[-1])
        title = matrix.path().stem if isinstance(matrix.value, str) else title
        layers.append(Layer(title, Matrix(_read_values(matrix, labels)), weight, where.place))
    return tuple(layers)


def _read_values(node: Node, labels: Sequence[str]) -> Floats:
    rows: Sequence[Sequence[Node | Cell]]
    if isinstance(node.value, str):
        with located(node.place):
            table, rows = read_matrix(node.path(), labels)
    else:
        table, rows = None, list(_listed_rows(node, len(labels)))
    values = np.empty((len(labels), len(labels)))
    for index in np.ndindex(values.shape):
        cell = rows[index[0]][index[1]]
        try:
            if table and re.search("[0-9][-+−]", cell.value):
                raise StudyError(f"{quoted(cell.value)} is not a number.")
            values[index] = number(table.number_text(cell.value) if table else cell.value)
        except StudyError as error:
            raise StudyError(error.problem, "Give a number, and 0 where there is none.", cell.place) from None
        if values[index] < 0:
            raise StudyError(f"the entry {cell.value} is negative.", "Contacts and moves are 0 or more.", cell.place)
    return values


def _listed_rows(node: Node, size: int) -> Iterator[list[Node]]:
    for where in [node, *(node.elements() if isinstance(node.value, list) else [])]:
        if not isinstance(where.value, list) or len(where.value) != size:
            found = len(where.value) if isinstance(where.value, list) else "no"
            problem = f"there are {size} groups, but this has {found} {'rows' if where is node else 'numbers'}."
            raise where.error(problem, "Give a row for each group, with a number for each, as [[8, 2], [1, 5]].")
        if where is not node:
            yield where.elements()
