"""The size of what a value is computed from, which tells how much of it is rounding."""

from sir_pipeline.engine.algebra.graph import Formula, Graph
from sir_pipeline.model.functions import OVER_GROUPS


def magnitudes(graph: Graph, targets: list[int]) -> list[Formula]:
    """Each target as it would be if no terms cancelled. It is 0 for a target that holds no difference."""
    found: dict[int, Formula] = {}

    def size(place: int) -> Formula:
        return found.get(place) or graph.formula(place).call("abs")

    for place in graph.needed_by(targets):
        node = graph.nodes[place]
        subtracts = node.operation == "sum" and node.detail and graph.varies[place]
        if not subtracts and found.keys().isdisjoint(node.operands):
            continue
        parts = list(map(size, node.operands))
        if node.operation == "sum":
            found[place] = sum(
                (one * other for one, other in zip(parts[::2], parts[1::2], strict=True)), graph.number(0)
            )
        elif node.operation == "product":
            found[place] = parts[0] * parts[1]
        elif node.operation == "quotient":
            found[place] = parts[0] / graph.formula(node.operands[1]).call("abs")
        elif node.operation == "pick":
            found[place] = graph.formula(node.operands[0]).pick(*parts[1:])
        elif node.operation in OVER_GROUPS:
            found[place] = parts[0].along(node.operation, node.axis, int(node.detail))
    return [found.get(target, graph.number(0)) for target in targets]
