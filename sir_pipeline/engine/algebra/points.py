"""A graph's nodes and their partial derivatives over a batch of points, with the groups in rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sir_pipeline.engine.algebra.evaluate import over_arrays
from sir_pipeline.engine.algebra.flows import Flows
from sir_pipeline.engine.algebra.graph import Formula
from sir_pipeline.model.system import Floats


def direction_of(flows: Flows) -> Formula:
    """What to seed a compartment with, for derivatives by each of its groups."""
    strata = flows.system.strata
    return flows.graph.leaf("direction", groupings=strata.all) if strata else flows.graph.number(1)


class OverPoints:
    """Values are (group, point), and derivatives (group, group that is perturbed, point). Without groups they only
    broadcast to that, which is cheaper."""

    def __init__(self, flows: Flows, nodes: list[int], are_derivatives: bool = False) -> None:
        self._strata, self._are_derivatives = flows.system.strata, are_derivatives
        self._evaluate = over_arrays(flows.graph, nodes, list(flows.model.matrices.values()))

    def __call__(self, state: Any, inputs: Sequence[Any], time: Any = None) -> list[Floats]:
        """The state is (row, point), and each input (point, *groups)."""
        if not (strata := self._strata):
            return self._evaluate(state, inputs, time)
        compartments = [strata.from_rows(rows, strata.all) for rows in state.reshape(-1, strata.size, state.shape[1])]
        shape, direction = state.shape[1:], None
        if self._are_derivatives:
            shape, direction = (strata.size, *shape), np.eye(strata.size).reshape(-1, 1, *strata.shape)
        values = self._evaluate(compartments, inputs, None if time is None else strata.with_axes(time), direction)
        return [strata.to_rows(each, strata.all, shape) for each in values]
