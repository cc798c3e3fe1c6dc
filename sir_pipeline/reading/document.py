"""A user's file or dict as a tree of lists, mappings and text, in which every value knows its place."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from sir_pipeline.errors import Place, StudyError, quoted, suggest
from sir_pipeline.reading.faults import Fault, in_words, most_telling, named
from sir_pipeline.reading.log import collected
from sir_pipeline.reading.table import MAX_ROWS
from sir_pipeline.reading.text import PLAIN_NUMBER, plain

MAX_DEPTH = 20
MAX_DICT_VALUES = 20_000_000
_LONG_LIST = 16
"""In a longer list, it pays to check for plain numbers all at once."""

Keys = tuple[str | int, ...]


class Form(BaseModel):
    """A mapping with fixed keys. Unknown keys are errors, and docstrings describe the keys to users."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True)


F = TypeVar("F", bound=Form)


class Frame(list):
    """A DataFrame as a list with a mapping for each row."""

    labels: dict[str, list[str]]
    """The labels of each level of the index, by its name, if any. Empty if the index only numbers the rows."""


class NumericMatrix(list):
    """A large square numpy matrix of finite, non-negative numbers. They are not converted to text, which is slow."""


@dataclass(frozen=True)
class SourceFile:
    name: str
    folder: Path
    text: list[str] = field(default_factory=list)
    lines: dict[Keys, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Node:
    """A value and the path of keys to it. A key that is absent gives a node whose value is None."""

    value: Any
    source: SourceFile
    keys: Keys = ()

    def __getitem__(self, key: Any) -> "Node":
        value = None
        if isinstance(self.value, dict):
            value = self.value.get(key)
        elif isinstance(self.value, list) and isinstance(key, int):
            value = self.value[key]
        return Node(value, self.source, (*self.keys, key))

    def items(self) -> list[tuple[str, "Node"]]:
        return [(key, self[key]) for key in self.value or {}]

    def elements(self) -> list["Node"]:
        return [self[index] for index in range(len(self.value or []))]

    @property
    def place(self) -> Place:
        nearest = (self.source.lines.get(self.keys[:depth]) for depth in range(len(self.keys), -1, -1))
        line = next(filter(None, nearest), None)
        key = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in self.keys).removeprefix(".")
        shown = line is not None and line <= len(self.source.text) and self.keys[:1] in self.source.lines
        return Place(self.source.name, line, key, self.source.text[line - 1] if line and shown else "")

    def error(self, problem: str, fix: str = "") -> StudyError:
        return StudyError(problem, fix, self.place)

    def path(self) -> Path:
        """The value as a path, relative to the file that holds it."""
        return collected(self.source.folder / self.value.replace("\\", "/"))

    def parse(self, form: type[F], misplaced: Mapping[str, str] = MappingProxyType({})) -> F:
        """Check this mapping's keys against `form`. A key with no value counts as absent.

        `misplaced` has the fix for keys that belong elsewhere.
        """
        given = {} if self.value is None else self.value
        known = [spec.alias or name for name, spec in form.model_fields.items()]
        if not isinstance(given, dict):
            raise self.error(f"expected keys and values, not {named(given)}.", f"Its keys are: {', '.join(known)}.")
        for key in given:
            if key not in known:
                raise self[key].error(f"unknown key {quoted(key)}.", misplaced.get(key) or suggest(key, known))
        try:
            return form.model_validate({key: value for key, value in given.items() if value is not None})
        except ValidationError as invalid:
            raise self._explain(most_telling(invalid.errors()), form) from None

    def _explain(self, fault: Fault, form: type[Form]) -> StudyError:
        node = self
        for key in fault["loc"]:
            # Skip the parts of pydantic's path that the input lacks: union members, and indices into a lone word.
            is_key = isinstance(node.value, dict) and key in node.value
            if node is self or is_key or (isinstance(node.value, list) and isinstance(key, int)):
                node = node[key]
        cause = fault.get("ctx", {}).get("error")
        if isinstance(cause, StudyError):
            return node.error(cause.problem, cause.fix)
        meaning = {spec.alias or name: spec.description for name, spec in form.model_fields.items()}
        key = fault["loc"][0]
        if fault["type"] == "missing":
            return node.error(f'"{key}" is missing.', f"Add it. {meaning[key]}")
        problem, fix = in_words(fault)
        return node.error(problem, fix if fault["type"] == "literal_error" else f"{fix}\n{key}: {meaning[key]}")


def is_plain_numbers(row: Any) -> bool:
    """Whether this is a long list of plain numbers only, which need not be parsed one at a time."""
    try:
        return isinstance(row, list) and len(row) > _LONG_LIST and all(map(PLAIN_NUMBER.fullmatch, row))
    except TypeError:
        return False


def texts_in(tree: Any) -> Iterator[str]:
    """The strings among the values of a tree, except those in long lists of numbers. A shared branch counts once."""
    visited = set[int]()

    def texts(branch: Any) -> Iterator[str]:
        if isinstance(branch, str):
            yield plain(branch)
        elif branch and id(branch) not in visited:
            visited.add(id(branch))
            if not isinstance(branch, NumericMatrix) and not is_plain_numbers(branch):
                for each in branch.values() if isinstance(branch, dict) else branch:
                    yield from texts(each)

    return texts(tree)


def from_mapping(mapping: Mapping[str, Any], name: str) -> Node:
    """A tree from Python values, such as numbers, tuples, paths and numpy arrays."""
    source, budget = SourceFile(name, Path()), MAX_DICT_VALUES
    tables: dict[int, tuple[Any, Any]] = {}  # Each is kept beside its tree, so that its id is not used again.

    def convert(value: Any, keys: Keys) -> Any:
        if type(value) in (float, int, str):  # Long axes are lists of these.
            return str(value)
        if keys[-1:] != ("table",):
            return convert_anew(value, keys)
        if id(value) not in tables:  # Hundreds of members may each take a column of one table.
            tables[id(value)] = value, convert_anew(value, keys)
        return tables[id(value)][1]

    def convert_anew(value: Any, keys: Keys) -> Any:
        nonlocal budget
        if isinstance(value, Frame):
            return value
        budget -= len(value) if isinstance(value, list | tuple | range | Mapping) else 0
        if len(keys) > MAX_DEPTH or budget < 0:
            raise Node(None, source, keys).error(f"the limits are {MAX_DEPTH} levels and {MAX_DICT_VALUES:,} values.")
        if hasattr(value, "columns"):  # a pandas table
            return as_frame(value, keys)
        if isinstance(value, np.ndarray) and value.dtype.kind in "fi" and _LONG_LIST < value.size <= budget:
            if value.ndim == 1:
                budget -= value.size
                return list(map(str, value.tolist()))
            if (
                value.shape == (len(value),) * 2
                and len(value) > _LONG_LIST
                and (np.isfinite(value) & (value >= 0)).all()
            ):
                budget -= value.size
                return NumericMatrix(value.tolist())
        if hasattr(value, "tolist"):
            is_dates = getattr(getattr(value, "dtype", None), "kind", "") == "M"  # They would come as nanoseconds.
            value = (value.astype(str) if is_dates else value).tolist()
        if isinstance(value, Mapping):
            return {plain(str(key)): convert(item, (*keys, str(key))) for key, item in value.items()}
        if isinstance(value, list | tuple | range):
            return [convert(item, (*keys, index)) for index, item in enumerate(value)]
        if value is None:
            return None
        return os.fspath(value) if isinstance(value, os.PathLike) else str(value)

    def as_frame(table: Any, keys: Keys) -> Frame:
        if not table.columns.is_unique:
            raise Node(None, source, keys).error("the DataFrame has two columns of one name.", "Rename or drop one.")
        if len(table) > MAX_ROWS or table.size > budget:
            problem = f"the DataFrame has {len(table):,} rows of {table.shape[1]:,} columns."
            limits = f"The limits are {MAX_ROWS:,} rows, and {MAX_DICT_VALUES:,} values in a study."
            raise Node(None, source, keys).error(problem, f"{limits} Choose its rows and columns in pandas first.")
        frame = Frame(convert(table.astype(object).where(table.notna(), None).to_dict("records"), keys))
        levels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
        is_numbering = table.index.name is None and table.index.tolist() == list(range(len(table)))
        frame.labels = {plain(str(each.name or "")): list(map(str, each)) for each in levels if not is_numbering}
        return frame

    return Node(convert(mapping, ()), source)
