"""Telling from a model's flows that a condition, once it is true, can never turn false."""

import numpy as np

from sir_pipeline.model.expression import Expression, Leaf
from sir_pipeline.model.functions import COMPARISONS
from sir_pipeline.model.measure import Count
from sir_pipeline.study.study import Study

Directions = frozenset[int]
"""The ways in which a value can move: 1 is up, and -1 down."""
_CONSTANT, _UP, _EITHER = Directions(), Directions([1]), Directions([-1, 1])
_Sum = dict[str | None, float]
"""A weight for each of some compartments."""
_INCREASING = ("+", "and", "or", "min", "max", "exp", "log", "sqrt", "tanh", "floor")


def stays_true(study: Study, condition: Expression) -> bool:
    """Whether a condition provably stays true once it is true, as I + R > 5000 does in `sir`."""
    model, varying = study.model, study.varying_in_time
    flows = [*model.flows, *(move for change in study.changes for move in change.moves)]
    values = study.values(study.grid.points(study.grid.subsample(16)))

    resolved, never_negative = study.resolved, {*model.compartments, *(change.name for change in study.changes)}
    nobody_changes_group = not any(
        f.routes for f in [*resolved.model.flows, *(m for each in resolved.changes for m in each.moves)]
    )
    if not nobody_changes_group and any(
        condition in change.conditions.values() and change.each for change in study.changes
    ):
        return False

    def directions(value: _Sum | Directions) -> Directions:
        if not isinstance(value, dict):
            return value
        return Directions(int(np.sign(value.get(f.target, 0) - value.get(f.source, 0))) for f in flows) - {0}

    # For each subexpression, track the directions in which it can move, and whether it is known to be non-negative.
    def leaf(token: Leaf) -> tuple[_Sum | Directions, bool]:
        if not isinstance(token, str):
            return _CONSTANT, isinstance(token, float) and token >= 0
        if token in model.compartments:
            return {token: 1}, True
        if token in study.running_totals:
            subject = study.running_totals[token].subject
            rises = isinstance(subject, Count) or bool(
                subject and (subject.is_condition or subject.lone_name in never_negative)
            )
            return _UP if rises else _EITHER, rises
        if token in varying:
            return _UP if token == "t" else _EITHER, False
        return _CONSTANT, bool(np.all(values.get(token, 0) >= 0))

    def apply(symbol: str, operands: list[tuple[_Sum | Directions, bool]]) -> tuple[_Sum | Directions, bool]:
        (first, _), (last, _), positive = operands[0], operands[-1], all(sign for _, sign in operands)
        if (symbol == "total" and len(operands) == 1) or (symbol in ("total", "subscript") and nobody_changes_group):
            return operands[0]
        if symbol in ("+", "-") and isinstance(first, dict) and isinstance(last, dict):
            sign = 1 if symbol == "+" else -1
            return {key: first.get(key, 0) + sign * last.get(key, 0) for key in first | last}, positive and sign > 0
        one, other = directions(first), directions(last)
        if symbol in ("*", "/") and operands[1][1] and not other:
            return one, positive
        if symbol in _INCREASING or (symbol == "*" and positive):
            return one | other, positive and symbol != "log"
        if symbol in ("-", *COMPARISONS) or (symbol == "/" and positive):
            rising, falling = (other, one) if symbol[0] == "<" else (one, other)
            return rising | {-each for each in falling}, symbol != "-"
        return _EITHER if any(directions(value) for value, _ in operands) else _CONSTANT, False

    return -1 not in directions(model.expand(condition).fold(leaf, apply)[0])
