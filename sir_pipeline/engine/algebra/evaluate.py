"""Evaluating a graph outside a kernel: over numpy arrays, or exactly, to tell whether an identity holds."""

import hashlib
from collections.abc import Callable, Container, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from sir_pipeline.engine.algebra.graph import Graph, GraphNode, as_float
from sir_pipeline.model.functions import ALL_FUNCTIONS, OVER_GROUPS
from sir_pipeline.model.model import Matrix

_PRIME = 2**127 - 1
"""Formulas are compared at random points modulo this. Two that differ all but never agree there."""


def weighted_sum(operands: Sequence[Any], subtracted: Any) -> Any:
    """The value of a `sum` node, in any arithmetic."""
    total = None
    for place, (weight, value) in enumerate(zip(operands[::2], operands[1::2], strict=True)):
        term = value if isinstance(weight, float) and weight == 1 else weight * value
        if subtracted >> place & 1:
            total = -term if total is None else total - term
        else:
            total = term if total is None else total + term
    return total


def _evaluate(
    graph: Graph, order: list[int], apply: Callable[[GraphNode, list[Any]], Any], values: dict[int, Any]
) -> dict[int, Any]:
    """`values` holds those that are known."""
    for place in order:
        node = graph.nodes[place]
        values[place] = apply(node, [values[each] for each in node.operands])
    return values


def over_arrays(graph: Graph, targets: list[int], matrices: Sequence[Matrix] = ()) -> Callable[..., list[Any]]:
    """A function from the compartments, the inputs and the time to the targets, all with axes for the groups."""
    order = graph.needed_by(targets)
    numbers = {place: as_float(node.detail) for place in order if (node := graph.nodes[place]).operation == "number"}
    order = [place for place in order if place not in numbers]

    def function(state: Any, inputs: Any, time: Any = None, direction: Any = None) -> list[Any]:
        def apply(node: GraphNode, operands: list[Any]) -> Any:
            match node.operation:
                case "state" | "start":
                    return state[node.detail]
                case "time":
                    return time
                case "direction":
                    return direction
                case "sum_over" | "member" | "mix":
                    detail = matrices[int(node.detail)] if node.operation == "mix" else node.detail
                    return OVER_GROUPS[node.operation](operands[0], node.axis, detail)
                case "input":
                    return inputs[node.detail]
                case "sum":
                    return weighted_sum(operands, node.detail)
                case "product":
                    return operands[0] * operands[1]
                case "quotient":
                    return np.divide(*operands)
                case "pick":
                    return np.where(operands[0] > 0, *operands[1:])
            return ALL_FUNCTIONS[node.operation].evaluate(*operands)

        values = _evaluate(graph, order, apply, dict(numbers))
        return [values[target] for target in targets]

    return function


def _arbitrary(*key: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(key).encode()).digest()) % _PRIME


def residue(number: Fraction | int) -> int:
    return number.numerator * pow(number.denominator, -1, _PRIME) % _PRIME


def is_zero(total: int) -> bool:
    return total % _PRIME == 0


def residues(
    graph: Graph, targets: list[int], empty: Container[int] = (), point: int = 0, everywhere: bool = True
) -> list[int]:
    """The targets modulo a large prime, at an arbitrary state in which the compartments `empty` are 0.

    A rational function that is 0 there is 0 everywhere, but for a chance of about 2^-100 (Schwartz and Zippel). Other
    functions get arbitrary values, so nothing is concluded from what they do. `point` chooses another state.
    They are those of a typical group. Unless `everywhere`, the compartments are empty in that group alone.
    """

    def apply(node: GraphNode, operands: list[int]) -> int:
        match node.operation:
            case "number":
                return residue(node.detail)
            case "state" | "start":
                return 0 if node.detail in empty else _arbitrary(node.detail, point)
            case "sum":
                return weighted_sum(operands, node.detail) % _PRIME
            case "product":
                return operands[0] * operands[1] % _PRIME
            case "quotient" if operands[1]:
                return operands[0] * pow(operands[1], -1, _PRIME) % _PRIME
            case "pick" if operands[1] == operands[2]:
                return operands[1]
            case "sum_over" | "member" | "mix" if everywhere and not operands[0]:
                return 0
        return _arbitrary(node.operation, node.detail, node.axis, operands)

    values = _evaluate(graph, graph.needed_by(targets), apply, {})
    return [values[target] for target in targets]
