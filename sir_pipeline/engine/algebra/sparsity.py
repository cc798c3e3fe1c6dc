"""Which entries of a Jacobian can be other than 0."""

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.engine.algebra.graph import Graph
from sir_pipeline.model.model import Matrix

Pattern = NDArray[np.bool_]


def jacobian_pattern(
    graph: Graph, variables: list[int], targets: list[tuple[int, int]], matrices: list[Pattern]
) -> Pattern:
    """The possibly non-zero entries, as (row, column) with each group counted.

    Each target is a derivative's node, paired with its state's node, which gives its groups.
    """
    sizes = [int(np.prod(graph.shape(node))) for node in variables]
    count = sum(sizes)
    seeds = np.split(np.eye(count, dtype=bool), np.cumsum(sizes)[:-1])
    reads = {node: seed.reshape(*graph.shape(node), count) for node, seed in zip(variables, seeds, strict=True)}
    for place in graph.needed_by((target for target, _ in targets), without=reads):
        node, found = graph.nodes[place], np.zeros((*graph.shape(place), count), bool)
        for operand in node.operands if graph.is_continuous[place] else ():
            if node.operation == "member":
                found |= reads[operand].take([int(node.detail)], node.axis - 1, mode="clip")
            elif node.operation == "mix":
                found |= Matrix(matrices[int(node.detail)].astype(float)).times(reads[operand], node.axis - 1) > 0
            elif node.operation == "sum_over":
                found |= reads[operand].any(node.axis - 1, keepdims=True)
            else:
                found |= reads[operand]
        reads[place] = found
    rows = (np.broadcast_to(reads[target], (*graph.shape(like), count)) for target, like in targets)
    return np.vstack([each.reshape(-1, count) for each in rows])


def colour_columns(pattern: Pattern) -> list[list[int]]:
    """Sets of columns that share no row, so that one derivative gives them all (Curtis, Powell and Reid 1974)."""
    colours: list[tuple[list[int], Pattern]] = []
    for column in np.argsort(-pattern.sum(axis=0), kind="stable").tolist():
        own = pattern[:, column]
        colour = next((each for each in colours if not (each[1] & own).any()), None)
        if colour is None:
            colours.append(colour := ([], np.zeros_like(own)))
        colour[0].append(column)
        colour[1][own] = True
    return [columns for columns, _ in colours]
