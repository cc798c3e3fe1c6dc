"""Flows and moves over groups. A flow between groups has a rate in each group, and routes to its targets."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sir_pipeline.errors import Place, StudyError, located
from sir_pipeline.model.expression import Expression, applied, combine, constant, name
from sir_pipeline.model.model import Flow, Route
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.strata import Groupings
from sir_pipeline.study.changes import Change
from sir_pipeline.study.layers import merged
from sir_pipeline.study.resolver import Guard, Resolver


def only_in(mask: Expression | None, rate: Expression) -> Expression:
    return applied("if", mask, rate, constant(0)) if mask else rate


def _to_member(length: int, left: int | None, entered: int) -> np.ndarray:
    matrix = np.zeros((length, length))
    matrix[entered, slice(None) if left is None else left] = 1
    return matrix


def resolve_flow(resolver: Resolver, flow: Flow, place: Place | None, is_a_move: bool = False) -> Flow:
    """Its rate is worked out in the source's group, or without a source in the target's."""
    strata, model = resolver.strata, resolver.stated.model
    rate = resolver.resolve(flow.rate, strata.all, place, of_state=True, guard=Guard.SIZES)
    with located(place or Place("")):
        left, entered = map(strata.subscript, flow.subscripts)
        if not flow.source:
            left, entered = entered, {}
        if flow.source == flow.target and entered.items() <= left.items():
            raise StudyError(f"the flow {flow.arrow} leads nowhere.", "Name another member on its right side.")
    if not flow.source and not is_a_move and flow.target in model.needs([name("N")]):
        births = ((each.axis, each.born_in) for each in resolver.stated.groups.groupings if each.axis not in left)
        entered = {axis: member for axis, member in births if member is not None}
    routes = []
    for axis, member in sorted(entered.items()):
        if (source := left.get(axis)) != member:
            make = partial(_to_member, strata.shape[axis], source, member)
            routes.append(Route(axis, resolver.matrix(("route", axis, source, member), make)))
    return replace(
        flow, rate=only_in(resolver.numbers(strata.mask(left)) if left else None, rate), routes=tuple(routes)
    )


def travel(resolver: Resolver) -> Iterator[Flow]:
    """The matrices of `moves`, as a flow from each compartment to itself."""
    strata = resolver.strata
    for grouping in resolver.stated.groups.groupings:
        for layer in merged(grouping.moves, 1 - np.eye(len(grouping))):
            leaving = layer.matrix.values.sum(axis=1)
            shares = layer.matrix.values.T / np.where(leaving > 0, leaving, 1)
            route = Route(grouping.axis, resolver.matrix(("moves", grouping.axis, as_text(layer.weight)), shares.copy))
            per_head = resolver.numbers(leaving.reshape(strata.shape_of(Groupings([grouping.axis]))))
            for key in resolver.stated.model.compartments:
                rate = combine("*", [per_head, *resolver.weight(layer, strata.all), name(key)])
                yield Flow(key, key, rate, routes=(route,))


def resolve_moves(resolver: Resolver, change: Change, mask: Expression | None) -> tuple[Flow, ...]:
    strata, nodes = resolver.strata, [node for _, node in change.node["move"].items()]
    moves = [resolve_flow(resolver, move, node.place, True) for move, node in zip(change.moves, nodes, strict=True)]
    for grouping, stated in change.promotions.items():
        axis, share = strata.axis(grouping), resolver.resolve(stated, strata.all, change.node["promote"].place)
        route = Route(axis, resolver.matrix(("promote", axis), partial(np.eye, strata.shape[axis], k=-1)))
        but_the_last = resolver.numbers(strata.mask({axis: range(strata.shape[axis] - 1)}))
        for key in resolver.stated.model.compartments:
            moves.append(Flow(key, key, combine("*", [but_the_last, share, name(key)]), routes=(route,)))
    for axis in {route.axis for move in moves for route in move.routes} & strata.groupings(change.each):
        problem = f"with `each: {strata.names[axis]}`, a change cannot move people between its members."
        raise change.node["each"].error(problem, "Write a change for each member, with `in`.")
    return tuple(replace(move, rate=only_in(mask, move.rate)) for move in moves)
