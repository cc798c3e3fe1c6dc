"""A model's flows as a vector field over a batch of points, with its Jacobian and what it conserves."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sir_pipeline.engine.algebra.gradients import Gradients, gradients_of
from sir_pipeline.engine.matrices import solve_each
from sir_pipeline.engine.reproduction import next_generation_matrices
from sir_pipeline.model.model import Model
from sir_pipeline.model.rows import row_range, row_slice
from sir_pipeline.model.system import Flags, Floats, Integers, System
from sir_pipeline.model.transitions import routed, transitions

_NO_FLOW, _LEAST_FLOW = 1e-13, 1e-300
"""A net flow below the first, as a share of the gross flow, is rounding. The second stands in for a gross flow of 0."""
_SAME_FLOW = 1e-14
"""Births and deaths that differ by less than this share of their sum differ by rounding."""
_REGULAR_BELOW = 1e7
"""The most that a scaled Jacobian's inverse may magnify a vector. A singular one's does so by about 1/rounding."""


class Channels(NamedTuple):
    """Each way from one row of the state to another. The outside world is the row after the last."""

    rates: Integers
    """Its row among the flows' rates in all groups."""
    shares: Floats
    sources: Integers
    targets: Integers


def _channels(system: System) -> Channels:
    model, groups, parts = system.model, system.strata.size, []
    for index, flow in enumerate(model.flows):
        left, entered, shares = transitions(model, flow)
        ends = (
            model.positions[end] * groups + own if end else 0 * own + system.compartment_count
            for end, own in ((flow.source, left), (flow.target, entered))
        )
        parts.append((index * groups + left, shares, *ends))
    return Channels(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class VectorField:
    """States are (row, point), with a row for each group of each compartment."""

    system: System
    gradients: Gradients
    inputs: list[Floats]
    """Each is (point, *groups)."""
    time: Any

    @classmethod
    def of(cls, system: System, inputs: list[Floats], time: float) -> "VectorField":
        return cls(system, gradients_of(system), inputs, time)

    @property
    def model(self) -> Model:
        return self.system.model

    @property
    def size(self) -> int:
        return self.system.compartment_count

    @property
    def channels(self) -> Channels:
        return _channels(self.system)

    def rows(self, compartment: str | None) -> slice:
        """None stands for the outside world, after the last."""
        groups = self.system.strata.size
        return (
            row_slice(self.system.compartment_rows[compartment])
            if compartment
            else slice(self.size, self.size + groups)
        )

    def rows_of(self, compartments: Iterable[str]) -> list[int]:
        return [row for name in compartments for row in row_range(self.system.compartment_rows[name])]

    @property
    def infected(self) -> list[int]:
        return self.rows_of(self.model.infected)

    @property
    def uninfected(self) -> list[int]:
        return self.rows_of(name for name in self.model.compartments if name not in self.model.infected)

    def take(self, points: Integers) -> "VectorField":
        return replace(self, inputs=[each.take(points, axis=0) for each in self.inputs])

    def rates(self, state: Floats) -> list[Any]:
        """For each flow, what broadcasts to (group, point)."""
        return self.gradients.rates(state, self.inputs, self.time)

    def balance(self, state: Floats) -> tuple[Floats, Floats]:
        """Each row's net flow, and the gross flow through it, against which rounding is judged."""
        net, gross = np.zeros((2, self.rows(None).stop, state.shape[1]))
        for flow, rate in zip(self.model.flows, self.rates(state), strict=True):
            source, target, size = self.rows(flow.source), self.rows(flow.target), abs(rate)
            net[source] -= rate
            net[target] += routed(self.model, flow, rate)
            gross[source] += size
            gross[target] += routed(self.model, flow, size)
        return net[: self.size], gross[: self.size]

    def _off_kinks(self, state: Floats) -> Floats:
        """On the kink of max(I, 0), the side that counts is the one with people in it."""
        return np.maximum(state, 1e-100) if self.gradients.has_kinks else state

    def partials(self, state: Floats) -> Iterator[tuple[int, slice, Any]]:
        """Each flow's derivatives by a compartment's rows."""
        values = self.gradients.partials(self._off_kinks(state), self.inputs, self.time)
        for (flow, column), gradient in zip(self.gradients.entries, values, strict=True):
            yield flow, self.rows(self.model.compartments[column]), gradient

    def jacobian(self, state: Floats) -> Floats:
        """(row, column, point)"""
        matrix = np.zeros((self.size, self.size, state.shape[1]))
        for index, columns, gradient in self.partials(state):
            flow = self.model.flows[index]
            if flow.source:
                matrix[self.rows(flow.source), columns] -= gradient
            if flow.target:
                matrix[self.rows(flow.target), columns] += routed(self.model, flow, gradient)
        return matrix

    def next_generation_matrices(self, state: Floats) -> tuple[Floats, Floats]:
        return next_generation_matrices(self.system, self.inputs, self.time, self._off_kinks(state))


@dataclass(frozen=True)
class Structure:
    """What follows from which flows are running. A rate of 0 removes a flow, so it can differ from point to point."""

    links: Flags
    """(source, target)"""
    totals: list[list[int]]
    """Groups of compartments whose total is constant, each with its largest member first."""
    complete: bool = True
    """Whether nothing else is conserved. If something is, Newton's method would not keep it."""

    @cached_property
    def _cycles(self) -> Integers:
        return connected_components(csr_array(self.links), connection="strong")[1]

    @cached_property
    def _cycles_that_drain(self) -> set[int]:
        left, entered = (self._cycles[ends] for ends in self.links.nonzero())
        return set(left[left != entered]) - {self._cycles[-1]}

    @cached_property
    def _inner_cycles(self) -> Integers:
        return connected_components(csr_array(self.links[:-1, :-1]), connection="strong")[1]

    def drains(self, compartment: int) -> bool:
        """Whether people leave for somewhere with no way back, so that in a steady state it is empty."""
        return self._cycles[compartment] in self._cycles_that_drain

    def returns(self, compartment: int, uninfected: list[int]) -> bool:
        """Whether some who recover come back, as they do when immunity wanes. Travel and relapse do not count."""
        return bool(np.any(self._inner_cycles[uninfected] == self._inner_cycles[compartment]))

    def independent(self, members: list[int]) -> list[int]:
        """All but the first of each total, which follows from the others."""
        dependent = {group[0] for group in self.totals}
        return [member for member in members if member not in dependent]

    def reduce(self, jacobian: Floats, members: list[int]) -> Floats:
        """The Jacobian for changes that keep the totals, which removes the eigenvalues that are 0 for their sake."""
        dependent = {member: group[0] for group in self.totals for member in group}
        kept = self.independent(members)
        rows = jacobian.take(kept, axis=0)
        reduced, is_in_a_total = rows.take(kept, axis=1), np.isin(kept, list(dependent))[:, None]
        firsts = rows.take([dependent.get(member, member) for member in kept], axis=1)
        return np.subtract(reduced, firsts, out=reduced, where=is_in_a_total)


def membership(groups: list[list[int]], size: int) -> csr_array:
    """(group, row), with 1 for each member. Its product with a state gives the groups' totals."""
    rows = np.array([member for group in groups for member in group], int)
    return csr_array((np.ones(len(rows)), rows, np.cumsum([0, *map(len, groups)])), (len(groups), size))


def _alike(flags: Flags) -> list[Integers]:
    """Sets of points on which all of the flags agree. They are (flag, point)."""
    sets = [np.arange(flags.shape[1])] if flags.shape[1] else []
    for flag in flags[flags.any(axis=1) & ~flags.all(axis=1)]:
        sets = [part for points in sets for part in (points[flag[points]], points[~flag[points]]) if len(part)]
    return sets


def structures(field: VectorField, members: list[int], near: Floats) -> Iterator[tuple[Integers, Structure]]:
    """Group points by the structure that the flows have when `members` alone are occupied."""
    count, size = near.shape[1], field.size
    if not count:
        return
    probe = np.zeros((size, count))  # Unequal, irrational shares, so that nothing balances by coincidence.
    probe[members] = np.outer(np.sqrt(np.add(members, 1.618)), near.sum(axis=0) / (2 * size))
    channels, width = field.channels, field.system.strata.size
    rates = np.concatenate([np.broadcast_to(rate, (width, count)) for rate in field.rates(probe)])
    for points in _alike(rates != 0):
        links, running = np.zeros((size + 1, size + 1), bool), rates[channels.rates, points[0]] != 0
        links[channels.sources[running], channels.targets[running]] = True
        bonds = links[:-1, :-1].copy()
        # Births into S replace deaths from R, which makes the two one group. Hosts and the vectors that hatch in
        # proportion to them stay two, since hosts have births of their own, or no deaths.
        parts = connected_components(csr_array(bonds), directed=False)[1]
        only_dies = np.isin(parts, parts[links[:-1, -1]]) & ~np.isin(parts, parts[links[-1, :-1]])
        mortal = np.isin(range(size), members) & only_dies
        for index, columns, gradient in field.take(points[:1]).partials(probe[:, points[:1]]):
            flow = field.model.flows[index]
            if not flow.source and flow.target not in field.model.infected:
                effects = routed(field.model, flow, np.broadcast_to(gradient != 0, (width, width, 1)) * 1.0)[..., 0]
                bonds[columns, field.rows(flow.target)] |= (effects.T > 0) & mortal[columns, None]
        labels = connected_components(csr_array(bonds), directed=False)[1][members]
        groups = [[members[index] for index in np.flatnonzero(labels == label)] for label in np.unique(labels)]
        closed, own_near = _are_balanced(channels, groups, rates.take(points, axis=1), size), near.take(points, axis=1)
        # Among empty compartments, the one where people end up leads. With another, the reduced Jacobian of a chain
        # of stages would not be triangular, and rounding would split its repeated eigenvalue into an oscillation.
        drains = Structure(links, []).drains
        largest = [_largest(own_near, sorted(group, key=drains)) for group in groups]
        leads = (leaders == member for group, leaders in zip(groups, largest, strict=True) for member in group)
        for part in _alike(np.array([*closed, *leads], bool).reshape(-1, len(points))):
            totals = [
                [int(leaders[part[0]]), *(member for member in group if member != leaders[part[0]])]
                for group, leaders, constant in zip(groups, largest, closed, strict=True)
                if constant[part[0]]
            ]
            one, state, structure = field.take(points[part[:1]]), probe[:, points[part[0]]], Structure(links, totals)
            if not _is_regular(one, structure, members, state[:, None]):
                structure = replace(structure, complete=_rank(one, members, state) + len(totals) >= len(members))
            yield points[part], structure


def _is_regular(field: VectorField, structure: Structure, members: list[int], state: Floats) -> bool:
    """Whether the Jacobian is clearly invertible but for the totals, which shows cheaply that no more is conserved."""
    gross = np.maximum(field.balance(state)[1], _LEAST_FLOW)
    reduced, kept = structure.reduce(field.jacobian(state), members), structure.independent(members)
    arbitrary = np.random.default_rng(0).normal(size=(len(kept), 2, 1))
    solved = solve_each(reduced * state[kept] / gross[kept, None], arbitrary)
    return bool(abs(solved).max(initial=0) < _REGULAR_BELOW)


def _rank(field: VectorField, members: list[int], probe: Floats) -> int:
    """The number of independent directions in which the flows at one point can move the state."""
    states = probe[:, None] * np.random.default_rng(0).uniform(0.5, 1.5, (field.size, 2 * field.size))
    net, gross = (np.nan_to_num(values[members], posinf=0, neginf=0) for values in field.balance(states))
    return int(np.linalg.matrix_rank(net / np.maximum(gross.max(axis=1, keepdims=True), _LEAST_FLOW), tol=_NO_FLOW))


def _largest(state: Floats, group: list[int]) -> Integers:
    leaders, most = np.full(state.shape[1], group[0]), state[group[0]]
    for member in group[1:]:
        leaders, most = np.where(state[member] > most, member, leaders), np.maximum(state[member], most)
    return leaders


def _are_balanced(channels: Channels, groups: list[list[int]], rates: Floats, size: int) -> Flags:
    """(group, point): whether as many enter as leave."""
    inside, flows = membership(groups, size + 1), channels.shares[:, None] * rates[channels.rates]
    signs = inside[:, channels.targets] - inside[:, channels.sources]
    return abs(signs @ flows) <= _SAME_FLOW * (abs(signs) @ abs(flows))
