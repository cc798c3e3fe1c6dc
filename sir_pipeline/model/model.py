"""What a model is, once it has been read and checked."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.errors import Place
from sir_pipeline.model.expression import Expression, Operation, applied, combine, constant, name, needed_by
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.strata import Strata
from sir_pipeline.model.symbols import stated_name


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
class Stay:
    """The Erlang stages of a compartment."""

    count: int
    arrows: tuple[str, ...] = ()
    """The flows that end it, if they are stated."""
    place: Place | None = field(default=None, compare=False)

    def as_stated(self) -> object:
        return {"count": self.count, "flows": list(self.arrows)} if self.arrows else self.count


class Route(NamedTuple):
    axis: int
    matrix: str
    """Its entry (j, i) is the share of those who leave member i that goes to member j."""


@dataclass(frozen=True)
class Flow:
    source: str | None
    target: str | None
    rate: Expression
    """The rate in each group that people leave. Without a source, the rate into each group before any routes."""
    subscripts: tuple[str, str] = ("", "")
    """The members that are named on either side, as they are written."""
    routes: tuple[Route, ...] = ()
    """How the flow moves people between groups. Without any, they stay in their group."""

    @property
    def arrow(self) -> str:
        ends = zip((self.source, self.target), self.subscripts, strict=True)
        return " -> ".join(f"{end}[{members}]" if members else end or "" for end, members in ends).strip()

    @property
    def arrows(self) -> tuple[str, ...]:
        """The arrows that select it in a measure. S -> V selects S[child] -> V too, but S -> S selects nothing."""
        source, target = (end and stated_name(end) for end in (self.source, self.target))
        bare = (Flow(source, target, self.rate).arrow,) if source != target else ()
        return (Flow(source, target, self.rate, self.subscripts).arrow, *bare) if any(self.subscripts) else bare

    @property
    def arrivals(self) -> Expression:
        """The rate in each group that people enter."""
        rate = self.rate
        for axis, matrix in self.routes:
            rate = applied("mix", rate, constant(axis), name(matrix))
        return rate


_MANY_GROUPS = 50
"""With more, it pays to look for the zeros in what a matrix multiplies."""
_SPARSE_BELOW = 0.2
"""With a larger share of entries, an LU decomposition fills in most of the rest anyway."""


@dataclass(frozen=True, eq=False)
class Matrix:
    values: NDArray[np.float64]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matrix) and np.array_equal(self.values, other.values)

    @cached_property
    def _sparse(self) -> Any:
        from scipy.sparse import csr_array  # Slow to import, and most studies do without it.

        return csr_array(self.values)

    @cached_property
    def pattern(self) -> NDArray[np.bool_]:
        """The entries that may be other than 0. Unless few are, it is all, so that most matrices share one kernel."""
        return (used := self.values != 0) | (used.mean() >= _SPARSE_BELOW)

    def times(self, values: Any, axis: float) -> Any:
        """Multiply along one axis of an array. Unlike in BLAS, the order of the sums does not depend on its shape."""
        along = np.array(values, float, ndmin=-int(axis), copy=None).swapaxes(int(axis), 0)
        along = np.broadcast_to(along, (len(self.values), *along.shape[1:]))
        columns = along.reshape(len(along), -1)
        if len(along) > _MANY_GROUPS and np.count_nonzero(columns != 0) <= columns.shape[1]:
            product = (self._sparse @ type(self._sparse)(columns)).toarray()  # A derivative by each group in turn.
        else:
            product = self._sparse @ columns
        return product.reshape(along.shape).swapaxes(0, int(axis))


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
    stages: dict[str, Stay] = field(default_factory=dict)
    """The Erlang stages of compartments. It is empty once `with_stages` has made each stage a compartment."""
    places: dict[str, Place] = field(default_factory=dict, compare=False)
    """Where each part was written: definitions by name, flows by arrow, and `peak_of` under ""."""
    matrices: dict[str, Matrix] = field(default_factory=dict)
    """This and `strata` are empty until a study has resolved the model."""
    strata: Strata = field(default_factory=Strata)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {compartment: index for index, compartment in enumerate(self.compartments)}

    @cached_property
    def stated_compartments(self) -> dict[str, list[str]]:
        """For each compartment that the user wrote, its stages, or itself if it has none."""
        found = defaultdict(list)
        for compartment in self.compartments:
            found[stated_name(compartment)].append(compartment)
        return dict(found)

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

    @property
    def expressions(self) -> list[Expression]:
        return [*self.definitions.values(), *(flow.rate for flow in self.flows), self.peak_of]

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
            into[flow.target].append(flow.arrivals)
            out_of[flow.source].append(flow.rate)
        for compartment in self.compartments:
            gains, losses = into[compartment], out_of[compartment]
            if not gains:
                gains = [Expression((*losses.pop(0).code, Operation("neg", 1))) if losses else constant(0)]
            equations[compartment] = combine("-", [combine("+", gains), *losses])
        return equations

    @property
    def stated_definitions(self) -> dict[str, Expression]:
        """The definitions, without N if it is only the default sum of the compartments."""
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

        optional = {
            "deterministic_only": self.deterministic_only,
            "stages": {key: stay.as_stated() for key, stay in self.stages.items()},
        }
        return {
            "description": self.description if described else "",
            "compartments": list(self.compartments),
            "infected": list(self.infected),
            "parameters": {key: entry(parameter) for key, parameter in self.parameters.items()},
            "define": {key: as_text(value) for key, value in sorted(self.stated_definitions.items())},
            "flows": {flow.arrow: as_text(flow.rate) for flow in self.flows},
            "peak_of": as_text(self.peak_of),
        } | {key: value for key, value in optional.items() if value}
