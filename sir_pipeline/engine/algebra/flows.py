"""A system's flows in a graph, with the sums that never change, such as N, made constant."""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property

from sir_pipeline.engine.algebra.evaluate import is_zero, residue, residues
from sir_pipeline.engine.algebra.graph import Formula, Graph
from sir_pipeline.model.expression import Expression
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
    """The formulas just as the system states them. Matrices are left to a kernel, unless they are `written_out`."""

    def __init__(self, system: System, graph: Graph | None = None, written_out: bool = False) -> None:
        self._written_out = written_out
        self.system, self.model, self.graph = system, system.model, graph or Graph()
        self.time = self.graph.leaf("time")
        self.state = [self.graph.leaf("state", index) for index in range(len(self.model.compartments))]
        self._names = {"t": self.time, "pi": self.graph.number(math.pi)}
        self._names |= zip(self.model.compartments, self.state, strict=True)
        self._names |= {name: self.graph.leaf("input", index) for index, name in enumerate(system.inputs)}
        self._names |= {name: self.graph.number(Fraction(index)) for index, name in enumerate(self.model.matrices)}

    def convert(self, expression: Expression) -> Formula:
        return expression.fold(self._leaf, self._apply)

    def _leaf(self, token: float | str) -> Formula:
        if isinstance(token, float):
            return self.graph.number(token)
        if token not in self._names:
            self._define(token)
        return self._names[token]

    def _define(self, name: str) -> None:
        """With all that it needs first, and without recursion: definitions can form a long chain."""
        waiting, definitions = [name], self.system.definitions
        while waiting:
            if missing := [used for used in definitions[waiting[-1]].names if used not in self._names]:
                waiting += missing
            elif (name := waiting.pop()) not in self._names:
                self._names[name] = self._operand(self.convert(definitions[name]))

    def _apply(self, symbol: str, operands: list[Formula]) -> Formula:
        first, *others = operands if symbol in ("+", "-") else map(self._operand, operands)
        if symbol == "mix":
            return self.graph.mix(int(first.as_number), others)
        if symbol == "entry":
            return self._entry(first, int(others[0].as_number))
        result = _OPERATORS[symbol](first, *others) if symbol in _OPERATORS else first.call(symbol, *others)
        if symbol == "nonzero":
            self.graph.sizes.add(result.node)
            return self.graph.formula(result.node)
        return result

    def _entry(self, mix: Formula, row: int) -> Formula:
        if not self._written_out:
            return self.graph.entry(mix, row)
        node, graph = self.graph.nodes[mix.node], self.graph
        weights = list(self.model.matrices.values())[int(node.detail)].values[row].tolist()
        pairs = zip(weights, node.operands, strict=True)
        return graph.formula(
            Formula(graph, {(graph.one, each): Fraction(weight) for weight, each in pairs if weight}).node
        )

    def _operand(self, formula: Formula) -> Formula:
        """A sum that is complete."""
        return formula

    @cached_property
    def rates(self) -> list[Formula]:
        return [self._operand(self.convert(flow.rate)) for flow in self.model.flows]

    @cached_property
    def slopes(self) -> list[Formula]:
        """Each compartment's inflows less its outflows."""
        slopes = dict.fromkeys([*self.model.compartments, None], self.graph.number(0))
        for flow, rate in zip(self.model.flows, self.rates, strict=True):
            slopes[flow.source] -= rate
            slopes[flow.target] += rate
        return [slopes[name] for name in self.model.compartments]

    @cached_property
    def infections(self) -> list[Formula]:
        return [rate for flow, rate in zip(self.model.flows, self.rates, strict=True) if self.model.is_infection(flow)]


class SteadySums(Flows):
    """The same, but a sum of compartments that provably never changes is taken at the start, or at the last move."""

    def __init__(self, system: System, graph: Graph | None = None, written_out: bool = False) -> None:
        super().__init__(system, graph, written_out)
        self._changes = {each.node: change for each, change in zip(self.state, self._changes_of(system), strict=True)}

    def _changes_of(self, system: System) -> list[int]:
        """A residue for each compartment. A sum is steady if theirs cancel."""
        plain = Flows(system)
        return residues(plain.graph, [slope.node for slope in plain.slopes])

    def _operand(self, formula: Formula) -> Formula:
        graph, terms = self.graph, formula.terms
        if not terms or not all(constant == graph.one and value in self._changes for constant, value in terms):
            return formula
        if not is_zero(sum(residue(number) * self._changes[value] for (_, value), number in terms.items())):
            return formula
        starts = (
            graph.number(n) * graph.leaf("start", int(graph.nodes[value].detail)) for (_, value), n in terms.items()
        )
        return graph.formula(sum(starts, graph.number(0)).node)
