"""A system's flows in a graph, with the sums that never change, such as N, made constant."""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property

from sir_pipeline.engine.algebra.evaluate import is_zero, residue, residues
from sir_pipeline.engine.algebra.graph import Formula, Graph
from sir_pipeline.model.expression import Expression, Leaf
from sir_pipeline.model.functions import OVER_GROUPS
from sir_pipeline.model.model import Flow
from sir_pipeline.model.symbols import groupings_of
from sir_pipeline.model.system import System

_OPERATORS: dict[str, Callable[..., Formula]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
}


class Flows:
    """The formulas just as the system states them."""

    def __init__(self, system: System, graph: Graph | None = None) -> None:
        self.system, self.model, self.graph = system, system.model, graph or Graph(system.strata)
        self.time = self.graph.leaf("time")
        self.state = [
            self.graph.leaf("state", index, system.strata.all) for index in range(len(self.model.compartments))
        ]
        self._names = {"t": self.time, "pi": self.graph.number(math.pi)}
        self._names |= zip(self.model.compartments, self.state, strict=True)
        self._names |= {
            name: self.graph.leaf("input", index, groupings_of(name)) for index, name in enumerate(system.inputs)
        }
        self._names |= {name: self.graph.number(Fraction(index)) for index, name in enumerate(self.model.matrices)}

    def integral(self, index: int) -> Formula:
        return self.graph.leaf("state", len(self.state) + index, self.system.by(self.system.integrals[index]))

    def _running_total(self, index: int) -> Formula:
        return self.integral(index)

    def past(self, name: str) -> Formula:
        """A past value, as a leaf that is read from the history."""
        return self.graph.leaf("past", list(self.system.lags).index(name), groupings_of(name))

    def _defined(self, name: str) -> Formula:
        system = self.system
        if name in system.running_totals:
            return self._running_total(system.integrals.index(system.integral_of(system.running_totals[name])))
        value = self._operand(self.convert(system.definitions[name]))
        if not (lag := system.lags.get(name)):
            return value
        if lag.names:  # A lag of 0 asks for a time that no history holds yet.
            return self.convert(lag).pick(self.past(name), value)
        return self.past(name) if lag.evaluate({}) else value

    def convert(self, expression: Expression) -> Formula:
        return expression.fold(self._leaf, self._apply)

    def _leaf(self, token: Leaf) -> Formula:
        if isinstance(token, float):
            return self.graph.number(token)
        assert isinstance(token, str), "labels have been resolved"
        if token not in self._names:
            self._define(token)
        return self._names[token]

    def _define(self, name: str) -> None:
        """Convert a definition after those that it needs, without recursion: definitions can form a long chain."""
        waiting, definitions = [name], self.system.definitions
        while waiting:
            if missing := [used for used in definitions[waiting[-1]].names if used not in self._names]:
                waiting += missing
            elif (name := waiting.pop()) not in self._names:
                self._names[name] = self._defined(name)

    def _apply(self, symbol: str, operands: list[Formula]) -> Formula:
        first, *others = operands if symbol in ("+", "-") else map(self._operand, operands)
        if symbol in OVER_GROUPS:
            return first.along(symbol, *(int(each.as_number) for each in others))
        return _OPERATORS[symbol](first, *others) if symbol in _OPERATORS else first.call(symbol, *others)

    def _operand(self, formula: Formula) -> Formula:
        """Called on a sum once no more terms will be added to it. A subclass may replace it."""
        return formula

    @cached_property
    def rates(self) -> list[Formula]:
        return [self._operand(self.convert(flow.rate)) for flow in self.model.flows]

    @cached_property
    def arrivals(self) -> list[Formula]:
        """The rates, by the groups that people enter."""
        return [self.routed(flow, rate) for flow, rate in zip(self.model.flows, self.rates, strict=True)]

    def routed(self, flow: Flow, rate: Formula) -> Formula:
        for axis, matrix in flow.routes:
            rate = rate.along("mix", axis, int(self._names[matrix].as_number))
        return rate

    def start(self, compartment: int) -> Formula:
        return self.graph.leaf("start", compartment, self.system.strata.all)

    @cached_property
    def derivatives(self) -> list[Formula]:
        """Each compartment's inflows less its outflows."""
        derivatives = dict.fromkeys([*self.model.compartments, None], self.graph.number(0))
        for flow, rate, arrivals in zip(self.model.flows, self.rates, self.arrivals, strict=True):
            derivatives[flow.source] -= rate
            derivatives[flow.target] += arrivals
        return [derivatives[name] for name in self.model.compartments]

    @cached_property
    def infections(self) -> list[Formula]:
        return [rate for flow, rate in zip(self.model.flows, self.rates, strict=True) if self.model.is_infection(flow)]


class SimplifiedFlows(Flows):
    """The same values for less work: conserved sums are constants, and a sum takes one product with each matrix."""

    def __init__(self, system: System, graph: Graph | None = None) -> None:
        super().__init__(system, graph)
        self._changes = {each.node: change for each, change in zip(self.state, self._changes_of(system), strict=True)}

    def _changes_of(self, system: System) -> list[int]:
        """A residue for each compartment. A sum is steady if theirs cancel."""
        plain = Flows(system)
        return residues(plain.graph, [slope.node for slope in plain.derivatives])

    def _operand(self, formula: Formula) -> Formula:
        return self._constant_if_conserved(formula).with_one_product_for_each_matrix

    def _constant_if_conserved(self, formula: Formula) -> Formula:
        """A sum of compartments that provably never changes is taken at the start, or at the last move."""
        graph, terms = self.graph, formula.terms
        if not terms or not all(constant == graph.one and value in self._changes for constant, value in terms):
            return formula
        if not is_zero(sum(residue(number) * self._changes[value] for (_, value), number in terms.items())):
            return formula
        starts = (graph.number(n) * self.start(int(graph.nodes[value].detail)) for (_, value), n in terms.items())
        return graph.formula(sum(starts, graph.number(0)).node)


def driven_by_the_past(system: System) -> Flow | None:
    """A flow into or out of the infected that goes on without them, because some were infected earlier."""
    model = system.model
    infected = [model.positions[name] for name in model.infected]
    with_delays, without = (
        residues(flows.graph, [rate.node for rate in flows.rates], infected)
        for flows in map(Flows, (system, system.as_at_the_start))
    )
    found = (flow for flow, one, other in zip(model.flows, with_delays, without, strict=True) if one and not other)
    return next((flow for flow in found if {flow.source, flow.target} & set(model.infected)), None)
