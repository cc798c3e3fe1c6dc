"""Bounds on a formula over a stretch of time in which the state stands still, as further nodes of the same graph."""

import math
from collections.abc import Iterable
from functools import reduce

from sir_pipeline.engine.algebra.graph import Formula, Graph
from sir_pipeline.model.functions import ALL_FUNCTIONS, Smoothness

Interval = tuple[Formula, Formula]
_UNBOUNDED = 1e150
"""In place of infinity, which times 0 would be NaN. Its square is still a float."""


def intervals(graph: Graph, targets: list[int], until: Formula) -> dict[int, Interval]:
    """The lowest and highest that each node which depends on time can be, from the time to `until`."""
    found: dict[int, Interval] = {}
    for place in graph.needed_by(targets):
        node = graph.nodes[place]
        if node.operation == "time":
            found[place] = graph.formula(place), until
        elif any(each in found for each in node.operands):
            operands = [found.get(each) or (graph.formula(each),) * 2 for each in node.operands]
            low, high = _interval(graph, place, operands)
            found[place] = graph.formula(low.node), graph.formula(high.node)
    return found


def _hull(values: Iterable[Formula]) -> Interval:
    distinct = list({each.node: each.graph.formula(each.node) for each in values}.values())
    return reduce(lambda x, y: x.call("min", y), distinct), reduce(lambda x, y: x.call("max", y), distinct)


def _product(first: Interval, second: Interval) -> Interval:
    return _hull(x * y for x in first for y in second)


def _power(base: Interval, exponent: Interval) -> Interval:
    (low, high), zero = base, base[0].graph.number(0)
    sizes = low.call("max", -high).call("max", zero), high.call("max", -low)
    least, most = _hull(size.call("power", each) for size in sizes for each in exponent)
    if exponent[0].node != exponent[1].node:
        return (-low).pick(-most, least), most
    is_odd = -(exponent[0] * math.pi).call("cos")  # A negative base has a power only if that is whole.
    return is_odd.pick((-low).pick(-most, least), least), is_odd.pick((-high).pick(-least, most), most)


def _interval(graph: Graph, place: int, operands: list[Interval]) -> Interval:
    node, zero, (low, high) = graph.nodes[place], graph.number(0), operands[0]
    match node.operation:
        case "sum":
            terms = [_product(weight, value) for weight, value in zip(operands[::2], operands[1::2], strict=True)]
            terms = [(-term[1], -term[0]) if int(node.detail) >> n & 1 else term for n, term in enumerate(terms)]
            return sum((term[0] for term in terms), zero), sum((term[1] for term in terms), zero)
        case "product":
            return _product(*operands)
        case "quotient":
            least, most = operands[1]
            bounds = _hull(x / y for x in operands[0] for y in operands[1])
            if least.node == most.node:
                return bounds
            clear_of_zero = least.pick(1, -most)
            return clear_of_zero.pick(bounds[0], -_UNBOUNDED), clear_of_zero.pick(bounds[1], _UNBOUNDED)
        case "pick":
            first, second = operands[1:]
            either = first[0].call("min", second[0]), first[1].call("max", second[1])
            low, high = (low.pick(first[end], high.pick(either[end], second[end])) for end in (0, 1))
            return low, high
        case "sum_over" | "member" | "mix":  # No matrix has a negative entry.
            low, high = (end.along(node.operation, node.axis, int(node.detail)) for end in (low, high))
            return low, high
        case "power":
            return _power(*operands)
    function = ALL_FUNCTIONS[node.operation]
    if function.lipschitz is None:
        # Below 0, a root or a log has no value. That is found out where the formula itself is worked out.
        low = low.call("max", zero) if function.smoothness == Smoothness.SINGULAR_AT_ZERO else low
        return low.call(node.operation), high.call(node.operation)
    middle, reach = ((low + high) / 2).call(node.operation), (high - low) * (function.lipschitz / 2)
    return middle - reach, middle + reach
