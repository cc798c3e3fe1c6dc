"""A flow as the pairs of groups between which it moves people, for those who must know where each person goes."""

from typing import NamedTuple

import numpy as np

from sir_pipeline.model.model import Flow, Model
from sir_pipeline.model.system import Floats, Integers


class Transitions(NamedTuple):
    """Pairs of source and target groups, sorted by source."""

    left: Integers
    entered: Integers
    shares: Floats
    """Each pair's share of the flow's rate in its source group."""


def transitions(model: Model, flow: Flow) -> Transitions:
    strata, routes = model.strata, dict(flow.routes)
    left, entered, shares = np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones(1)
    for axis in strata.axes:
        length = strata.shape[axis]
        matrix = model.matrices[routes[axis]].values if axis in routes else np.eye(length)
        to, source = matrix.nonzero()
        left, entered = np.add.outer(left * length, source).ravel(), np.add.outer(entered * length, to).ravel()
        shares = np.outer(shares, matrix[to, source]).ravel()
    order = np.lexsort([entered, left])
    return Transitions(left[order], entered[order], shares[order])


def count_transitions(model: Model, flow: Flow) -> int:
    count = model.strata.size
    for axis, matrix in flow.routes:
        count = count // model.strata.shape[axis] * int(np.count_nonzero(model.matrices[matrix].values))
    return count


def routed(model: Model, flow: Flow, rows: Floats) -> Floats:
    """From (group that is left, ...) to (group that is entered, ...)."""
    if not flow.routes:
        return rows
    values = model.strata.from_rows(rows, model.strata.all)
    for axis, matrix in flow.routes:
        values = model.matrices[matrix].times(values, axis)
    return model.strata.to_rows(values, model.strata.all, rows.shape[1:])
