"""Reading the keys `groups` and `strata`."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from sir_pipeline.errors import StudyError, located, near_match, quoted, suggest
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.fields import check_name, read_expression
from sir_pipeline.model.model import Model
from sir_pipeline.model.strata import Groupings, Selection, Strata
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.table import Cell
from sir_pipeline.study import tables
from sir_pipeline.study.bounds import bounds_of
from sir_pipeline.study.designs import read_names
from sir_pipeline.study.groups import Grouping, Groups, MemberValues, Value
from sir_pipeline.study.layers import read_layers
from sir_pipeline.study.merging import SHARE, Given, Merger, read_merger, size_key
from sir_pipeline.study.row_tables import table_columns
from sir_pipeline.study.schema import GroupsForm
from sir_pipeline.study.sources import is_list_of_mappings, is_source, table_of
from sir_pipeline.study.timing import Timing
from sir_pipeline.study.typos import refuse_a_members_percentage, warn_of_points_between_thousands

MAX_GROUPINGS, MAX_MEMBERS, MAX_GROUPED_COMPARTMENTS = 8, 1_000, 100_000


@dataclass(frozen=True)
class Members:
    """The members as they are written. Their expressions are parsed once all of the study's names are known."""

    root: Node
    strata: Strata
    given: list[Given]
    shares: list[Given]
    combinations: Given
    mergers: dict[str, Merger]

    @property
    def names(self) -> list[str]:
        return [key for given in [*self.given, self.combinations] for key in given]


def read_members(root: Node, model: Model, expected: Collection[str]) -> Members:
    """`expected` holds the names that the study could use."""
    node = root["groups"]
    if not 0 < len(node.value) <= MAX_GROUPINGS:
        fix = "Write `groups: {age: {members: ..., contacts: ...}}`, with a key for each grouping."
        raise node.error(f"a study has 1 to {MAX_GROUPINGS} groupings.", fix)
    labels, given, mergers = [], [], {}
    own = [*model.parameters, *(key for key, _ in root["parameters"].items()), "population"]
    for title, where in node.items():
        check_name(title, where.place)
        where.parse(GroupsForm)
        headings = [title, "group", f"{title} group"]
        keys, values = _read_rows(where["members"], ["name"], [*expected, SHARE], own, headings)
        if len(keys[0]) > MAX_MEMBERS:
            raise where["members"].error(f"{title} has more members than the limit of {MAX_MEMBERS:,}.", "Merge some.")
        names, values = tuple(read_names(keys[0], "member")), _checked_names(values, model)
        if where["merge"].value:
            mergers[title] = merger = read_merger(where["merge"], names, values)
            names, values = tuple(merger.parts), merger.values(values, size_key(values))
        labels.append(names)
        given.append(values)
    strata = Strata(tuple(node.value), tuple(labels))
    compartments_per_group = len(model.compartments) + sum(stay.count - 1 for stay in model.stages.values())
    if strata.size * compartments_per_group > MAX_GROUPED_COMPARTMENTS:
        problem = f"{strata.size:,} groups are past the limit of {MAX_GROUPED_COMPARTMENTS:,} compartments in all."
        raise node.error(problem, "Merge some.")
    combinations = _checked_names(_read_combinations(root["strata"], strata, expected, own), model)
    # Where the first grouping has sizes of its own, `share` is a name like any other there.
    has_sizes = not {"population", f"initial_{model.compartments[0]}"}.isdisjoint([*given[0], *combinations])
    shares = [
        {SHARE: each.pop(SHARE)} if SHARE in each and (n or not has_sizes) else {} for n, each in enumerate(given)
    ]
    return Members(root, strata, given, shares, combinations, mergers)


def _read_rows(
    node: Node, keys: list[str], expected: Collection[str], own: Collection[str], other_headings: Sequence[str] = ()
) -> tuple[list[list[Cell]], Given]:
    """The columns `keys`, which hold labels, and the values that each row gives."""
    given: Given = {}
    if is_source(node):
        with located(node.place):
            columns = table_columns(node, [*keys, *expected], other_headings, keys, own)
        for key in (key for key in keys if key not in columns):
            headings = " or ".join(map(quoted, [key, *list(other_headings)[:1]]))
            title = table_of(node).value if isinstance(table_of(node).value, str) else "the table"
            fix = f"Head it {headings}, or say which it is, as in {{table: ..., columns: {{{key}: HEADING, ...}}}}."
            raise node.error(f"{title} has no column of {'names' if key == 'name' else key}.", fix)
        labels = [list(columns.pop(key)) for key in keys]
        for key, column in columns.items():
            if (cells := {row: cell for row, cell in enumerate(column) if cell.text}) and key != "name":
                given[key] = dict(cells)
        return labels, given
    if not is_list_of_mappings(node.value):
        example = ", ".join(f"{key}: ..." for key in keys)
        raise node.error(
            "expected a list of rows or the path of a CSV file.", f"Write [{{{example}, population: 1e6}}]."
        )
    rows = node.elements()
    for index, row in enumerate(rows):
        for key, value in row.items():
            if key not in keys and value.value is not None:
                given.setdefault(key, {})[index] = value
    return [[Cell(str(row[key].value or ""), row[key].place) for row in rows] for key in keys], given


def _checked_names(given: Given, model: Model) -> Given:
    starts = [f"initial_{key}" for key in model.compartments]
    for key, values in given.items():
        place = next(iter(values.values())).place
        if key.startswith("initial_") and key not in starts:
            raise StudyError(f"{quoted(key)} names no compartment.", suggest(key, starts), place)
        if key not in (*starts, "population"):
            check_name(key, place)
        warn_of_points_between_thousands(key, [each.value for each in values.values()], "population")
        for each in values.values():
            refuse_a_members_percentage(key, each)
    return given


def _read_combinations(node: Node, strata: Strata, expected: Collection[str], own: Collection[str]) -> Given:
    if node.value is None:
        return {}
    columns, given = _read_rows(node, list(strata.names), expected, own)
    indices = []
    for grouping, cells in zip(strata.names, columns, strict=True):
        known: dict[str, int] = {}
        for cell in (cell for cell in cells if cell.text not in known):
            if not cell.text:
                raise StudyError(f"this row has no {grouping}.", "Name a member of every grouping.", cell.place)
            with located(cell.place):
                known[cell.text] = strata.find(cell.text, grouping)[1]
        indices.append([known[cell.text] for cell in cells])
    positions, rows = np.ravel_multi_index(indices, strata.shape).tolist(), dict[int, int]()
    for row, position in enumerate(positions):
        if rows.setdefault(position, row) != row:
            problem = f"the combination {in_words(strata, strata.all, position)} is repeated."
            raise StudyError(problem, "Keep one row for each.", columns[0][row].place)
    return {key: {positions[row]: value for row, value in values.items()} for key, values in given.items()}


def in_words(strata: Strata, groupings: Groupings, position: int) -> str:
    """Such as `age = child, place = north`."""
    members = zip(sorted(groupings), np.unravel_index(position, strata.lengths(groupings)), strict=True)
    return ", ".join(f"{strata.names[axis]} = {quoted(strata.members[axis][index])}" for axis, index in members)


def read_groups(members: Members, model: Model, known: Collection[str], time: Timing) -> Groups:
    strata, parsed = members.strata, dict[str, Expression]()

    def value(key: str, given: Node | Cell) -> Value:
        is_amount = key == "population" or key.startswith("initial_")
        if isinstance(given, Node) and tables.is_table(given) and not is_amount:
            return tables.read_tabulated(key, given, time, bounds_of(key, model))
        if str(given.value) not in parsed:
            parsed[str(given.value)] = read_expression(given, known)
        return parsed[str(given.value)]

    def read(title: str, groupings: Groupings, given: Given) -> MemberValues:
        values = {key: {n: value(key, each) for n, each in row.items()} for key, row in given.items()}
        places = {key: {n: each.place for n, each in row.items()} for key, row in given.items()}
        return MemberValues(title, groupings, values, places)

    groupings = []
    for axis, (title, node) in zip(strata.axes, members.root["groups"].items(), strict=True):
        own, labels, form = Groupings([axis]), strata.members[axis], node.parse(GroupsForm)
        with located(node["born_in"].place):
            born_in = None if form.born_in is None else strata.find(form.born_in, title)[1]
        given, shares = (read(title, own, each[axis]) for each in (members.given, members.shares))
        contacts, moves = (
            read_layers(node[key], labels, known, members.mergers.get(title)) for key in ("contacts", "moves")
        )
        groupings.append(
            Grouping(title, axis, labels, given, shares, contacts, moves, form.normalise, born_in, node.place)
        )
        if groupings[-1].scale == 0 or (form.normalise and not contacts and len(labels) > 1):
            problem = "the contacts have a spectral radius of 0." if contacts else f"{title} has no contacts."
            raise node["normalise"].error(problem, "Remove normalise, or correct the contacts.")
    combinations = read("strata", strata.all, members.combinations) if members.combinations else None
    return Groups(strata, tuple(groupings), combinations)


def read_selection(node: Node, strata: Strata) -> Selection:
    """The key `in`: a member, a list of them, or those of each grouping."""
    if node.value is None:
        return Selection()
    if not strata:
        raise node.error("the study has no groups.", "Remove this key, or add `groups`.")
    found = []
    for grouping, some in node.items() if isinstance(node.value, dict) else [("", node)]:
        for where in some.elements() if isinstance(some.value, list) else [some]:
            with located(where.place):
                found.append(strata.find(str(where.value), grouping))
    if not found:
        raise node.error("this names no group.", "Remove it, or name one.")
    return strata.selection(found)


def read_groupings(node: Node, names: Collection[str], strata: Strata) -> tuple[str, ...]:
    """The keys `by` and `each`, in the study's order."""
    for key in (key for key in names if key not in strata.names):
        fix = (
            f"Write `{node.keys[-1]}: {near_match(key, strata.names) or strata.names[0]}`."
            if strata
            else "Remove this key, or add `groups`."
        )
        raise node.error(f"the study has no grouping {quoted(key)}.", fix)
    return tuple(key for key in strata.names if key in names)
