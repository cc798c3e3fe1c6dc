"""The flows into and out of the infected compartments, as rates per head of the infected at any state.

A flow out of an infected compartment is put down to that compartment. A flow into one from elsewhere is shared among
the infected who cause it, in proportion to their effects on it. Either way, rates times people add up to the flow.
"""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from typing import Any

import numpy as np

from sir_pipeline.engine.algebra.derivatives import derivatives
from sir_pipeline.engine.algebra.evaluate import residues
from sir_pipeline.engine.algebra.flows import Flows
from sir_pipeline.engine.algebra.graph import Formula, Graph
from sir_pipeline.engine.algebra.points import OverPoints, direction_of
from sir_pipeline.model.model import Flow
from sir_pipeline.model.system import Floats, System

Rates = dict[int, Any]
"""By the place of a compartment among the infected: (group of the flow, group of the infected, point)."""

_ROUNDING = 1e-12
"""A remainder below this share of a flow is what rounding leaves when its terms cancel."""
_LINEAR = 1e-7
"""Effects within this share of their values without infection are linear. There, dividing a flow such as
1 - exp(-I/N) by the infected would only magnify its rounding."""
_FEWEST = 1e-200
"""With fewer people, a flow may have underflowed, and its derivative stands for its rate per head."""


class PerCapitaRates:
    def __init__(self, system: System) -> None:
        flows, model = Flows(system), system.model
        self._groups = system.strata.size
        graph, self._infected = flows.graph, [model.positions[name] for name in model.infected]
        self._places = {name: place for place, name in enumerate(model.infected)}
        pairs = zip(model.flows, flows.rates, strict=True)
        chosen = [(flow, rate.node) for flow, rate in pairs if self._places.keys() & {flow.source, flow.target}]
        self._flows, rates = [flow for flow, _ in chosen], [rate for _, rate in chosen]
        seeds = {flows.state[index].node: {place: direction_of(flows)} for place, index in enumerate(self._infected)}
        effects = derivatives(graph, rates, seeds, _holding_factors(graph, rates, self._infected))
        self._per_head: set[int] = set()
        """The flows that vanish with their source, in its own group."""
        for index, ((flow, rate), exact) in enumerate(zip(chosen, derivatives(graph, rates, seeds), strict=True)):
            source = self._places.get(str(flow.source))
            if source in exact and not any(residues(graph, [rate], [self._infected[source]], everywhere=False)):
                effects[index] = {source: exact[source]}  # Reinfection of L, L*I/N, is then a rate per head of L.
                self._per_head.add(index)
        self._columns = [list(each) for each in effects]
        self._totals = OverPoints(flows, rates)
        self._effects = OverPoints(flows, [each.node for row in effects for each in row.values()], are_derivatives=True)

    def _values(self, state: Floats, inputs: Any, time: Any) -> list[tuple[Any, Rates]]:
        shape = self._groups, self._groups, state.shape[1]
        effects = (np.broadcast_to(each, shape) for each in self._effects(state, inputs, time))
        totals = [np.broadcast_to(each, shape[1:]) for each in self._totals(state, inputs, time)]
        return list(zip(totals, ({place: next(effects) for place in row} for row in self._columns), strict=True))

    def at(self, state: Floats, inputs: Any, time: Any) -> Iterator[tuple[Flow, Rates]]:
        """The state is (row, point)."""
        people = state.reshape(-1, self._groups, state.shape[1])[self._infected]

        @cache
        def without_infection() -> list[tuple[Any, Rates]]:
            disease_free = state.copy()
            disease_free.reshape(-1, *people.shape[1:])[self._infected] = 0
            return self._values(disease_free, inputs, time)

        for index, (total, effects) in enumerate(self._values(state, inputs, time)):
            if index in self._per_head and self._groups > 1:  # The source in other groups only adds to their N.
                effects = {place: _diagonal(np.einsum("iip->ip", each)) for place, each in effects.items()}
            flow, rest = self._flows[index], total - _attributed(effects, people)
            if not np.any(abs(rest) > _ROUNDING * abs(total)):
                yield flow, effects
            elif (source := self._places.get(str(flow.source))) is not None:
                more = np.where(people[source] > _FEWEST, rest / people[source], 0)
                yield flow, effects | {source: effects.get(source, 0) + _diagonal(more)}
            else:
                background, first_effects = without_infection()[index]
                background = np.nan_to_num(background)
                is_linear = (background == 0) | (flow.source is None)
                for place, effect in effects.items():
                    is_linear = is_linear & (abs(effect - first_effects[place]) <= _LINEAR * abs(effect)).all(axis=1)
                # Arrivals from outside are nobody's offspring.
                shares = _shared(total if flow.source else total - background, effects, people)
                keep = (is_linear | (people.sum(axis=(0, 1)) <= _FEWEST))[:, None]
                yield flow, {place: np.where(keep, effects.get(place, 0), each) for place, each in shares.items()}


@lru_cache(maxsize=16)
def per_capita_rates(system: System) -> PerCapitaRates:
    return PerCapitaRates(system)


def _diagonal(values: Floats) -> Floats:
    return np.where(np.eye(len(values), dtype=bool)[..., None], values[:, None], 0)


def _attributed(effects: Rates, people: Floats) -> Any:
    return sum(np.where(people[place] > 0, each * people[place], 0).sum(axis=1) for place, each in effects.items())


def _shared(total: Floats, effects: Rates, people: Floats) -> Rates:
    """Share a flow among the infected by their effects on it, or equally where none has any, as under a cap."""
    weights = {place: np.maximum(effects.get(place, 0 * _diagonal(total)), 0) for place in range(len(people))}
    attributed, equal = _attributed(weights, people)[:, None], 1 / people.sum(axis=(0, 1))
    return {
        place: total[:, None] * np.where(attributed > 0, each / attributed, equal) for place, each in weights.items()
    }


def _holding_factors(
    graph: Graph, rates: list[int], infected: list[int]
) -> Callable[[int], Callable[..., Formula] | None]:
    """Like derivatives, but what merely multiplies or divides the infected is held: N, or a saturation."""
    needed = graph.needed_by(rates)
    vanishes = {place: not value for place, value in zip(needed, residues(graph, needed, infected), strict=True)}

    def rule(place: int) -> Callable[..., Formula] | None:
        node = graph.nodes[place]
        if node.operation not in ("product", "quotient", "power"):
            return None
        first, second = map(graph.formula, node.operands)
        if node.operation == "quotient":
            return lambda change, _: change / second
        if node.operation == "power":
            return lambda change, _: change * first ** (second - 1)
        if vanishes[node.operands[0]] == vanishes[node.operands[1]]:
            return None
        return lambda one, other: one * second if vanishes[node.operands[0]] else first * other

    return rule
