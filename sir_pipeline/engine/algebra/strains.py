"""Which infected compartments keep each other going."""

import numpy as np

from sir_pipeline.engine.algebra.derivatives import derivatives
from sir_pipeline.engine.algebra.evaluate import residues
from sir_pipeline.engine.algebra.flows import Flows
from sir_pipeline.model.system import System


def strains(system: System) -> list[list[int]]:
    """The sets of compartments that can regrow by themselves from any remnant, as E and I can but a ward H cannot.

    They are the cycles through an infection flow, in the equations of a small outbreak. A strain spans all groups.
    """
    from scipy.sparse.csgraph import connected_components  # Slow to import, and a cached kernel does without it.

    flows, model = Flows(system.as_at_the_start), system.model
    infected = [model.compartments.index(name) for name in model.infected]
    seeds = {flows.state[index].node: {place: flows.graph.number(1)} for place, index in enumerate(infected)}
    arriving = [
        (flow, rate) for flow, rate in zip(model.flows, flows.rates, strict=True) if flow.target in model.infected
    ]
    gradients = derivatives(flows.graph, [rate.node for _, rate in arriving], seeds)
    links = [
        (cause, model.infected.index(str(flow.target)), flow.source not in model.infected, partial.node)
        for (flow, _), gradient in zip(arriving, gradients, strict=True)
        for cause, partial in gradient.items()
    ]
    sizes = residues(flows.graph, [partial for *_, partial in links], empty=set(infected))
    links = [link for link, size in zip(links, sizes, strict=True) if size]

    leads_to = np.zeros((len(infected), len(infected)), bool)
    for cause, target, *_ in links:
        leads_to[cause, target] = True
    _, cycle = connected_components(leads_to, connection="strong")
    growing = {cycle[cause] for cause, target, new, _ in links if new and cycle[cause] == cycle[target]}
    found = sorted(np.flatnonzero(cycle == each).tolist() for each in growing)
    return [[infected[place] for place in strain] for strain in found]
