"""The kinds of value and name that model files and studies share."""

import graphlib
import re
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, WithJsonSchema

from sir_pipeline.errors import Place, StudyError, located, quoted, suggest
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.parser import NAME, number, parse
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.table import Cell
from sir_pipeline.reading.text import plain

MAX_NAME_LENGTH = 60
# Do not add to this set: existing studies may use any other word as a name.
RESERVED = {
    *("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "min", "max"),
    *("t", "pi", "time", "population", "case", "name", "sample", "replicate", "new_infections"),
    *("peak_size", "peak_time", "peak_kind", "total_infected", "error", "step", "status"),
}
SCALAR_SCHEMA = {"type": ["number", "string"]}


def _whole(text: object) -> int:
    value = number(text)
    if not value.is_integer() or abs(value) >= 2**53:
        raise StudyError(f"{quoted(text)} is not a whole number below 2^53.")
    return int(value)


Number = Annotated[float, BeforeValidator(number), WithJsonSchema(SCALAR_SCHEMA)]
Whole = Annotated[int, BeforeValidator(_whole), WithJsonSchema({"type": ["integer", "string"]})]
Formula = Annotated[Any, WithJsonSchema(SCALAR_SCHEMA)]
Name = Annotated[str, BeforeValidator(lambda text: plain(text) if isinstance(text, str) else text)]
Names = Annotated[
    list[Name],
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given, json_schema_input_type=str | list[str]),
]


def check_name(name: str, place: Place) -> None:
    """Refuse a new name that expressions could not use or that results already do."""
    if not re.fullmatch(NAME, name) or name.startswith("_") or len(name) > MAX_NAME_LENGTH:
        fix = f"A name is a letter, then letters, digits or _, up to {MAX_NAME_LENGTH}. Put a space after each colon."
        raise StudyError(f"{quoted(name)} cannot be a name.", fix, place)
    if name in RESERVED or name.startswith(("initial_", "final_")):
        fix = "Start values go under `initial`." if name.startswith("initial_") else "Choose another name."
        raise StudyError(f"the name {quoted(name)} is taken: studies or results use it.", fix, place)


def read_expression(node: Node | Cell, known: Collection[str]) -> Expression:
    """Parse an expression that may use the `known` names alone."""
    with located(node.place):
        expression = parse(node.value)
    for name in expression.names:
        if name == "t" and name not in known:
            raise StudyError("this value cannot depend on the time t.", place=node.place)
        if name not in known:
            raise StudyError(f"unknown name {quoted(name)} in {quoted(node.value)}.", suggest(name, known), node.place)
    return expression


def in_order(formulas: Mapping[str, Expression], place_of: Callable[[str], Place]) -> dict[str, Expression]:
    """The formulas, each after those that it uses."""
    uses = {name: [used for used in formula.names if used in formulas] for name, formula in formulas.items()}
    try:
        return {name: formulas[name] for name in graphlib.TopologicalSorter(uses).static_order()}
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        problem = f"the definitions are circular: {' needs '.join(cycle)}."
        raise StudyError(problem, "Give one of them a value of its own.", place_of(cycle[0])) from None
