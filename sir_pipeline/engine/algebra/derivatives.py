"""Derivatives, as further nodes of the same graph."""

from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

from sir_pipeline.engine.algebra.graph import LEAVES, Formula, Graph

Direction = TypeVar("Direction", bound=Hashable)


def derivatives(
    graph: Graph,
    targets: list[int],
    seeds: Mapping[int, Mapping[Direction, Formula]],
    special: Callable[[int], Callable[..., Formula] | None] = lambda _: None,
) -> list[dict[Direction, Formula]]:
    """Each target's derivative in each direction in which it is not 0. `seeds` holds those of the leaves.

    `special` may give a node a rule of its own.
    """
    found: dict[int, dict[Direction, Formula]] = {}
    for place in graph.needed_by(targets):
        node = graph.nodes[place]
        if node.operation in LEAVES:
            found[place] = dict(seeds.get(place, {}))
            continue
        found[place] = {}
        for direction in dict.fromkeys(direction for each in node.operands for direction in found[each]):
            changes = [found[each].get(direction, graph.number(0)) for each in node.operands]
            if (change := (special(place) or _rule(graph, place))(*changes)).terms:
                found[place][direction] = change
    return [found[target] for target in targets]


def _rule(graph: Graph, place: int) -> Callable[..., Formula]:
    """From the changes in a node's operands to the change in the node."""
    node, zero = graph.nodes[place], graph.number(0)
    operands = [graph.formula(each) for each in node.operands]
    match node.operation:
        case "sum":
            weights = [-weight if int(node.detail) >> n & 1 else weight for n, weight in enumerate(operands[::2])]
            return lambda *changes: sum((w * each for w, each in zip(weights, changes[1::2], strict=True)), zero)
        case "product":
            return lambda first, second: first * operands[1] + operands[0] * second
        case "quotient":
            return lambda top, bottom: (top - graph.formula(place) * bottom) / operands[1]
        case "sum_over" | "member" | "mix":
            return lambda change: change.along(node.operation, node.axis, int(node.detail))
        case "pick":
            return lambda _, first, second: operands[0].pick(first, second)
    partials = list(graph.partials_of(place))
    if node.operation == "power":  # Unlike the form that series use, this has a value where the base is 0.
        partials[0] = operands[1] * operands[0] ** (operands[1] - 1)
    return lambda *changes: sum((slope * each for slope, each in zip(partials, changes, strict=True)), zero)
