"""What a model is, once it has been read and checked."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.model.expression import Expression, Operation, combine, constant, name, needed_by
from sir_pipeline.model.notation import as_text


@dataclass(frozen=True)
class Parameter:
    description: str = ""
    unit: str = ""
    default: Expression | None = None
    low: float = 0.0
    high: float = math.inf
    whole: bool = False
    words: tuple[str, ...] = ()
    """The choices of a parameter that takes a word. Its numeric value is the word's position."""


@dataclass(frozen=True)
class Flow:
    source: str | None
    target: str | None
    rate: Expression
    copy_of: str | None = None
    """In a model that has been split: the arrow of which this is one group's copy, or "" for a move between groups."""
    group: str = ""

    @property
    def arrow(self) -> str:
        return f"{self.source or ''} -> {self.target or ''}".strip()


@dataclass(frozen=True, eq=False)
class Matrix:
    values: NDArray[np.float64]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matrix) and np.array_equal(self.values, other.values)

    @cached_property
    def _sparse(self) -> Any:
        from scipy.sparse import csr_array  # Slow to import, and most studies do without it.

        return csr_array(self.values)

    def times(self, vector: Iterable[Any]) -> Any:
        """Of numbers or arrays. Unlike that of BLAS, the order of the sums does not depend on their shapes."""
        stacked = np.array(np.broadcast_arrays(*vector), float)
        return (self._sparse @ stacked.reshape(len(stacked), -1)).reshape(stacked.shape)


@dataclass(frozen=True)
class Model:
    name: str
    description: str
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    parameters: dict[str, Parameter]
    definitions: dict[str, Expression]
    """Named expressions, N among them, each after those that it uses."""
    flows: tuple[Flow, ...]
    peak_of: Expression
    deterministic_only: str = ""
    matrices: dict[str, Matrix] = field(default_factory=dict)
    """Like the next two, only a model that has been split into groups has them."""
    groups: tuple[str, ...] = ()
    before_splitting: "Model | None" = None

    @cached_property
    def positions(self) -> dict[str, int]:
        return {compartment: index for index, compartment in enumerate(self.compartments)}

    @cached_property
    def _infected(self) -> frozenset[str]:
        return frozenset(self.infected)

    def is_infection(self, flow: Flow) -> bool:
        return flow.source is not None and flow.source not in self._infected and flow.target in self._infected

    @cached_property
    def populations(self) -> list[tuple[str, ...]]:
        """The sets of compartments that flows connect, such as hosts and vectors."""
        joined = {key: {key} for key in self.compartments}
        for flow in self.flows:
            if flow.source and flow.target and joined[flow.source] is not joined[flow.target]:
                both = joined[flow.source] | joined[flow.target]
                joined |= dict.fromkeys(both, both)
        return list(dict.fromkeys(tuple(sorted(each, key=self.positions.__getitem__)) for each in joined.values()))

    def needs(self, expressions: Iterable[Expression]) -> set[str]:
        return needed_by((key for each in expressions for key in each.names), self.definitions)

    @cached_property
    def expanded_definitions(self) -> dict[str, Expression]:
        expanded: dict[str, Expression] = {}
        for key, definition in self.definitions.items():
            expanded[key] = definition.substitute(expanded)
        return expanded

    def expand(self, expression: Expression) -> Expression:
        """The expression in compartments, parameters and t alone."""
        return expression.substitute(self.expanded_definitions)

    @cached_property
    def equations(self) -> dict[str, Expression]:
        """Each compartment's derivative: its inflows less its outflows."""
        equations = {}
        into, out_of = defaultdict(list), defaultdict(list)
        for flow in self.flows:
            into[flow.target].append(flow.rate)
            out_of[flow.source].append(flow.rate)
        for compartment in self.compartments:
            gains, losses = into[compartment], out_of[compartment]
            if not gains:
                gains = [Expression((*losses.pop(0).code, Operation("neg", 1))) if losses else constant(0)]
            equations[compartment] = combine("-", [combine("+", gains), *losses])
        return equations

    @property
    def stated_definitions(self) -> dict[str, Expression]:
        """The definitions without an N that only says what N means anyway."""
        usual = combine("+", [name(compartment) for compartment in self.compartments])
        return {key: value for key, value in self.definitions.items() if (key, value) != ("N", usual)}

    def as_mapping(self, described: bool = True) -> dict[str, Any]:
        """The model as a model file would give it."""

        def entry(parameter: Parameter) -> dict[str, Any]:
            keys = {
                "description": described and parameter.description,
                "unit": described and parameter.unit,
                "default": parameter.default and as_text(parameter.default),
            }
            bounds = {"min": parameter.low} | ({"max": parameter.high} if parameter.high < math.inf else {})
            return {key: value for key, value in keys.items() if value} | bounds

        return {
            "description": self.description if described else "",
            "compartments": list(self.compartments),
            "infected": list(self.infected),
            "parameters": {key: entry(parameter) for key, parameter in self.parameters.items()},
            "define": {key: as_text(value) for key, value in sorted(self.stated_definitions.items())},
            "flows": {flow.arrow: as_text(flow.rate) for flow in self.flows},
            "peak_of": as_text(self.peak_of),
        } | ({"deterministic_only": self.deterministic_only} if self.deterministic_only else {})
