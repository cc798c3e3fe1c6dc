"""Searching for a steady state with infection."""

import numpy as np

from sir_pipeline.analysis.equilibrium.field import Structure, VectorField
from sir_pipeline.analysis.equilibrium.roots import SOLVER_NOISE, Search, find_root
from sir_pipeline.engine.matrices import eigenvalues
from sir_pipeline.model.system import Flags, Floats

_FIRST_PREVALENCES = (1e-3, 0.2, 1e-8)
"""Where Newton's method starts, in turn: as for a typical infection, a chronic one, and one barely above threshold."""
_NOISE = (0, SOLVER_NOISE)
"""Rounding where infection dies out can stall a search. Ignoring it comes second, as that can lose a rare strain."""
_LARGE_PREVALENCES, _DIED_OUT = (0.6, 0.05), 1e-6
"""Below the threshold only a large outbreak can settle. One that falls below the last share is taken to die out."""


def above_threshold(field: VectorField, structure: Structure, free: Floats, distribution: Floats) -> Floats:
    everyone = list(range(field.size))
    newton = Search(everyone, structure, deflate=True)
    attempts = [(newton, prevalence) for prevalence in _FIRST_PREVALENCES if structure.complete]
    exact, denoised = (Search(everyone, structure, pseudo_transient=True, noise=noise) for noise in _NOISE)
    # Over many groups Newton's method mostly wanders, so there it comes last.
    transients = [(exact, 1e-3), (denoised, 1e-3)]
    attempts = transients + attempts if field.system.strata.size > 1 else attempts + transients
    # Where treatment runs out, a small outbreak can stall at the cap, short of the only endemic state.
    attempts += [(denoised, prevalence) for prevalence in _LARGE_PREVALENCES]
    roots, points = np.full(free.shape, np.nan), np.arange(free.shape[1])
    for search, prevalence in attempts:
        if not len(points):
            break
        own, anchor = field.take(points), free.take(points, axis=1)
        root, found = _from_an_outbreak(own, search, anchor, distribution.take(points, axis=1), prevalence)
        settled = found
        if len(field.infected) > 1 and (partial := found & (root[field.infected] == 0).any(axis=0)).any():
            # A strain is absent. If it could invade, look on for the state that the model goes to.
            real, _ = eigenvalues(structure.reduce(own.jacobian(root), everyone))
            settled = found & ~(partial & (real > 0).any(axis=0))
        roots[:, points[found]] = root.compress(found, axis=1)
        points = points[~settled]
    return roots


def below_threshold(field: VectorField, structure: Structure, free: Floats, distribution: Floats) -> Floats:
    """The stable endemic state that a large outbreak leads to, if there is one. Else the disease-free state."""
    everyone = list(range(field.size))
    search = Search(everyone, structure, pseudo_transient=True, least_prevalence=_DIED_OUT)
    states, points = free.copy(), np.arange(free.shape[1])
    for prevalence in _LARGE_PREVALENCES:
        if not len(points):
            break
        own = field.take(points)
        root, found = _from_an_outbreak(
            own, search, free.take(points, axis=1), distribution.take(points, axis=1), prevalence
        )
        found &= root[field.infected].sum(axis=0) > _DIED_OUT * root.sum(axis=0)
        found &= ~(eigenvalues(structure.reduce(own.jacobian(root), everyone))[0] > 0).any(axis=0)
        states[:, points[found]] = root.compress(found, axis=1)
        points = points[~found]
    return states


def _from_an_outbreak(
    field: VectorField, search: Search, free: Floats, distribution: Floats, prevalence: float
) -> tuple[Floats, Flags]:
    """A steady state, and whether it has infection. Compartments with no flows take no part in the outbreak."""
    links = search.structure.links
    moving = [index for index in range(field.size) if links[index].any() or links[:, index].any()]
    seeds, by_group = np.zeros(free.shape), (-1, field.system.strata.size, free.shape[1])
    seeds[moving] = prevalence * free[moving]
    start, shares = free - seeds, distribution.reshape(by_group)
    # Every group has this prevalence. Spread as an early outbreak is, it could outnumber the people of a small one.
    infected = seeds.reshape(by_group).sum(axis=0) * (shares / shares.sum(axis=0))
    start[field.infected] = infected.reshape(distribution.shape)
    root = find_root(field, search, start, free)
    return root, (root[field.infected].sum(axis=0) > 1e-25 * free.sum(axis=0)) & _infects_beyond_rounding(field, root)


def _infects_beyond_rounding(field: VectorField, state: Floats) -> Flags:
    """Newton's method can settle on rounding noise beside a disease-free state. Everyone being infected counts too."""
    gross, found = field.balance(state)[1], np.zeros(state.shape[1], bool)
    for flow, rate in zip(field.model.flows, field.rates(state), strict=True):
        if field.model.is_infection(flow):
            found |= (rate >= 1e-14 * gross[field.rows(flow.source)]).any(axis=0)
    return found
