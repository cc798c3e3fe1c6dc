"""A study's groups: who is in them, and how they meet and move."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sir_pipeline.errors import Place, StudyError, located, quoted, suggest
from sir_pipeline.model.expression import Expression, constant
from sir_pipeline.model.fields import check_name, read_expression
from sir_pipeline.model.model import Matrix, Model
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.parser import number
from sir_pipeline.model.schedule import Tabulated
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.matrix import read_matrix
from sir_pipeline.reading.table import Cell, matches
from sir_pipeline.study import tables
from sir_pipeline.study.bounds import bounds_of
from sir_pipeline.study.designs import read_names, table_columns
from sir_pipeline.study.schema import GroupsForm, LayerForm
from sir_pipeline.study.timing import Timing

MAX_GROUPS, MAX_GROUPED_COMPARTMENTS = 500, 10_000


@dataclass(frozen=True)
class Layer:
    title: str
    matrix: Matrix
    weight: Expression
    place: Place

    def as_mapping(self) -> dict[str, Any]:
        return {"matrix": self.matrix.values.tolist(), "weight": as_text(self.weight)}


@dataclass(frozen=True)
class Groups:
    name: str
    labels: tuple[str, ...]
    values: dict[str, dict[str, Expression | Tabulated]]
    """For each name that some member gives, the value of each member that does."""
    places: dict[str, dict[str, Place]]
    contacts: tuple[Layer, ...]
    moves: tuple[Layer, ...]
    normalise: bool
    place: Place

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def scale(self) -> float:
        """What contacts are divided by. The last bits of an eigenvalue depend on the processor."""
        if not self.normalise:
            return 1.0
        return float(f"{abs(np.linalg.eigvals(sum(each.matrix.values for each in self.contacts))).max():.13g}")

    def chosen(self, node: Node) -> tuple[str, ...]:
        """The members that a key such as `in` names."""
        found = set()
        for where in node.elements() if isinstance(node.value, list) else [node]:
            if len(meant := matches(" ".join(str(where.value).split()), self.labels)) != 1:
                raise where.error(
                    f"{self.name} has no member {quoted(where.value)}.", suggest(str(where.value), self.labels)
                )
            found.add(meant[0])
        if not found:
            raise node.error("this names no group.", "Remove it, or name one.")
        return tuple(label for label in self.labels if label in found)

    def as_mapping(self) -> dict[str, Any]:
        members: dict[str, dict[str, Any]] = {label: {"name": label} for label in self.labels}
        for key, given in sorted(self.values.items()):
            for label, value in given.items():
                members[label][key] = as_text(value) if isinstance(value, Expression) else tables.as_mapping(key, value)
        stated: dict[str, Any] = {"members": list(members.values()), "normalise": self.normalise}
        for key, layers in {"contacts": self.contacts, "moves": self.moves}.items():
            stated[key] = [layer.as_mapping() for layer in layers] or None
        return {self.name: stated}


@dataclass(frozen=True)
class Members:
    """As they are written. Their expressions wait until all of the study's names are known."""

    node: Node
    labels: tuple[str, ...]
    given: dict[str, dict[str, Node | Cell]]


def read_members(node: Node, model: Model, expected: Collection[str]) -> Members:
    """`expected` holds the names that the study could use."""
    if len(node.value) != 1:
        fix = "Write `groups: {age: {members: ..., contacts: ...}}`. For ages in places, list each pair."
        raise node.error("a study has one grouping, under the name of its dimension.", fix)
    [(title, node)] = node.items()
    check_name(title, node.place)
    node.parse(GroupsForm)
    members = node["members"]
    given: dict[str, dict[str, Node | Cell]]
    if isinstance(members.value, str):
        with located(members.place):
            columns = table_columns(members, ["name", *expected], [title, "group", f"{title} group"])
        if "name" not in columns:
            raise members.error(f"{members.value} has no column of names.", f'Head it "name" or "{title}".')
        labels = _checked_labels(list(columns.pop("name")), model, members)
        given = {
            key: {label: cell for label, cell in zip(labels, column, strict=True) if cell.text}
            for key, column in columns.items()
        }
    elif isinstance(members.value, list) and members.value and all(isinstance(each, dict) for each in members.value):
        rows, given = members.elements(), {}
        labels = _checked_labels(
            [Cell(str(row["name"].value or ""), row["name"].place) for row in rows], model, members
        )
        for label, row in zip(labels, rows, strict=True):
            for key, value in row.items():
                if key != "name" and value.value is not None:
                    given.setdefault(key, {})[label] = value
    else:
        fix = "Write [{name: child, population: 1e6}, ...], say."
        raise members.error("expected a list of members or the path of a CSV file.", fix)
    given = {key: values for key, values in given.items() if values}
    starts = [f"initial_{key}" for key in model.compartments]
    for key, values in given.items():
        place = next(iter(values.values())).place
        if key.startswith("initial_") and key not in starts:
            raise StudyError(f"{quoted(key)} names no compartment.", suggest(key, starts), place)
        if key not in (*starts, "population"):
            check_name(key, place)
    return Members(node, labels, given)


def _checked_labels(cells: list[Cell], model: Model, node: Node) -> tuple[str, ...]:
    if len(cells) > MAX_GROUPS or len(cells) * len(model.compartments) > MAX_GROUPED_COMPARTMENTS:
        limits = f"{MAX_GROUPS} groups and {MAX_GROUPED_COMPARTMENTS:,} compartments in all"
        raise node.error(f"{len(cells):,} groups are past the limits of {limits}.", "Merge some.")
    return tuple(read_names(cells, "member"))


def read_groups(members: Members, model: Model, known: Collection[str], time: Timing) -> Groups:
    node, labels = members.node, members.labels

    def value(key: str, given: Node | Cell) -> Expression | Tabulated:
        is_amount = key == "population" or key.startswith("initial_")
        if isinstance(given, Node) and tables.is_table(given) and not is_amount:
            return tables.read_tabulated(key, given, time, bounds_of(key, model))
        if key.startswith("initial_") and re.fullmatch(r"[\d.,_ ]+%", str(given.value)):
            problem = f"a percentage here would be part of one person: {key} is an amount."
            raise StudyError(problem, f"For a share of the group, write {given.value} * population.", given.place)
        return read_expression(given, known)

    if node["contacts"].value is None and len(labels) > 1:
        fix = "Row i has the contacts of one person in i with each group. Groups that never meet have [[1, 0], [0, 1]]."
        raise node.error('"contacts" is missing.', fix)
    groups = Groups(
        name=str(node.keys[-1]),
        labels=labels,
        values={key: {label: value(key, each) for label, each in row.items()} for key, row in members.given.items()},
        places={key: {label: each.place for label, each in row.items()} for key, row in members.given.items()},
        contacts=_read_layers(node["contacts"], labels, known)
        or (Layer("contacts", Matrix(np.ones((1, 1))), constant(1), node.place),),
        moves=_read_layers(node["moves"], labels, known),
        normalise=node.parse(GroupsForm).normalise,
        place=node.place,
    )
    if groups.scale == 0:
        raise node["normalise"].error("the contacts have a spectral radius of 0.", "Remove normalise, or mend them.")
    return groups


def _read_layers(node: Node, labels: Sequence[str], known: Collection[str]) -> tuple[Layer, ...]:
    if node.value is None:
        return ()
    is_listed = isinstance(node.value, list) and node.value and all(isinstance(each, dict) for each in node.value)
    layers = []
    for index, where in enumerate(node.elements() if is_listed else [node], 1):
        matrix, weight = where, constant(1)
        if isinstance(where.value, dict):
            matrix = where["matrix"]
            weight = weight if where.parse(LayerForm).weight is None else read_expression(where["weight"], known)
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
