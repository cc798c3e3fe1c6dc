"""The flows and their partial derivatives over numpy arrays, for equilibria."""

from dataclasses import dataclass
from functools import lru_cache

from sir_pipeline.engine.algebra.derivatives import derivatives
from sir_pipeline.engine.algebra.evaluate import residues
from sir_pipeline.engine.algebra.flows import Flows, SimplifiedFlows
from sir_pipeline.engine.algebra.graph import Graph
from sir_pipeline.engine.algebra.points import OverPoints, direction_of
from sir_pipeline.model.functions import JUMPING
from sir_pipeline.model.model import Model
from sir_pipeline.model.system import System


@dataclass(frozen=True)
class Gradients:
    rates: OverPoints
    partials: OverPoints
    entries: list[tuple[int, int]]
    """The flow and the compartment of each partial derivative that is not 0."""
    linear_without_infection: bool
    has_kinks: bool
    has_plain_threshold: bool
    """Whether the flows are linear but for one infection, which is S times a sum of the infected. Infection can then
    only lower S, so there is no endemic state below the threshold."""
    frequencies: OverPoints | None
    """The frequencies of the sines and cosines in t, if time enters in no other way."""


@lru_cache(maxsize=16)
def gradients_of(system: System) -> Gradients:
    plain, model = Flows(system), system.model
    graph = plain.graph
    # Dividing by a constant N adds terms to an infection's gradient that only cancel later, and cost digits.
    choices = zip(model.flows, plain.rates, SimplifiedFlows(system, graph).rates, strict=True)
    rates = [(steady if model.is_infection(flow) else rate).node for flow, rate, steady in choices]
    seeds = {each.node: {column: direction_of(plain)} for column, each in enumerate(plain.state)}
    partials = {
        (flow, column): partial.node
        for flow, gradient in enumerate(derivatives(graph, rates, seeds))
        for column, partial in sorted(gradient.items())
    }
    values = residues(graph, list(partials.values()))
    partials = {entry: node for (entry, node), value in zip(partials.items(), values, strict=True) if value}

    infected = [model.compartments.index(name) for name in model.infected]
    others = [node for (_, column), node in partials.items() if column not in infected]
    picks = [graph.nodes[place] for place in graph.needed_by(rates) if graph.nodes[place].operation == "pick"]
    return Gradients(
        OverPoints(plain, [rate.node for rate in plain.rates]),
        OverPoints(plain, list(partials.values()), are_derivatives=True),
        list(partials),
        linear_without_infection=residues(graph, others, infected, 0) == residues(graph, others, infected, 1),
        has_kinks=any(graph.varies[pick.operands[0]] for pick in picks),
        has_plain_threshold=_has_plain_threshold(model, graph, partials),
        frequencies=_frequencies(plain, rates),
    )


def _has_plain_threshold(model: Model, graph: Graph, partials: dict[tuple[int, int], int]) -> bool:
    infections = [index for index, flow in enumerate(model.flows) if model.is_infection(flow)]
    if len(infections) != 1 or model.strata.size > 1:
        return False
    source = model.compartments.index(str(model.flows[infections[0]].source))
    infected = {model.compartments.index(name) for name in model.infected}
    everyone = set(range(len(model.compartments)))
    for (flow, column), node in partials.items():
        may_use = set() if flow not in infections else infected if column == source else {source}
        used = {
            graph.nodes[place].detail for place in graph.needed_by([node]) if graph.nodes[place].operation == "state"
        }
        if not used <= may_use or (flow in infections and column in everyone - infected - {source}):
            return False
    return True


def _frequencies(flows: Flows, rates: list[int]) -> OverPoints | None:
    graph = flows.graph
    time, waves = graph.leaf("time").node, {}
    for place in graph.needed_by(rates):
        node = graph.nodes[place]
        if node.operation in JUMPING and time in graph.needed_by([place]):
            return None
        if node.operation in ("sin", "cos"):
            [change] = derivatives(graph, [node.operands[0]], {time: {0: graph.number(1)}})
            if change and not graph.varies[change[0].node]:
                waves[place] = change[0].node
    periodic = waves and time not in graph.needed_by(rates, without=waves)
    return OverPoints(flows, list(waves.values())) if periodic else None
