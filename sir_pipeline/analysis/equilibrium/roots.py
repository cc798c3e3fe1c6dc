"""Finding a steady state at many points at once, without ever leaving the positive orthant."""

from dataclasses import dataclass

import numpy as np

from sir_pipeline.analysis.equilibrium.field import Structure, VectorField
from sir_pipeline.engine.matrices import solve_each
from sir_pipeline.model.system import Floats

_NEWTON_STEPS = 60
_FLOW_STEPS = 400
_BALANCED = 1e-15  # Net over gross flow.
_STEP_TOLERANCE = 1e-11  # Correction over value.
_NOTHING = 1e-30  # Of the population.


@dataclass(frozen=True)
class Search:
    members: list[int]
    """The compartments to solve for. The others stay empty."""
    structure: Structure
    deflate: bool = False
    """Divide the equations of the infected by their number, so that the disease-free state is no longer a root."""
    pseudo_transient: bool = False
    """Take implicit Euler steps that lengthen into Newton's. It is slower, and goes where the model goes."""
    least_prevalence: float = 0.0
    """Give up once the infected are a smaller share than this."""

    @property
    def totals(self) -> list[list[int]]:
        """Implicit Euler steps keep whatever is conserved by themselves, unless only some of it is imposed."""
        return self.structure.totals if self.structure.complete else []


def find_root(field: VectorField, search: Search, start: Floats, anchor: Floats) -> Floats:
    """The steady state that has the totals of `anchor`, or NaN. A point stops changing once it has converged."""
    members = search.members
    roots = np.full(start.shape, np.nan)
    points, state, population = np.arange(start.shape[1]), start.copy(), anchor.sum(axis=0)
    time_step, converged = np.full(len(points), 0.1), np.zeros(len(points), bool)
    for _ in range(_FLOW_STEPS if search.pseudo_transient else _NEWTON_STEPS):
        net, gross = field.balance(state)
        unbalanced = _residual(search, net, state, anchor)
        for group in search.totals:
            gross[group[0]] = anchor[group].sum(axis=0)
        done = converged | (abs(unbalanced[members]) <= _BALANCED * gross[members]).all(axis=0)
        finite = np.isfinite(state.sum(axis=0))
        if search.least_prevalence:
            finite &= state[field.infected].sum(axis=0) > search.least_prevalence * population
        if done.any() or not finite.all():
            roots[:, points[done]] = state.compress(done, axis=1)
            left = np.flatnonzero(~done & finite)
            if not len(left):
                break
            field, points, population, time_step = field.take(left), points[left], population[left], time_step[left]
            state, anchor, unbalanced = (values.take(left, axis=1) for values in (state, anchor, unbalanced))

        old, change = state[members], _correction(field, search, state, unbalanced, time_step)
        converged = (abs(change) <= _STEP_TOLERANCE * old + _NOTHING * population).all(axis=0)
        new = old + change
        if search.pseudo_transient:
            total = old.sum(axis=0)
            gentle = ((new >= -1e-12 * old) & (change <= 0.5 * old + 0.01 * total)).all(axis=0)
            gentle &= abs(change.sum(axis=0)) <= 0.3 * total
            converged &= time_step > 1e12
            new, time_step = np.where(gentle, np.maximum(new, 0), old), np.where(gentle, 2 * time_step, time_step / 4)
        elif (new < 0).any():
            new = np.where(new >= -1e-12 * old, np.maximum(new, 0), 0.01 * old)
        state[members] = new
    population = start.sum(axis=0)
    roots[roots < 100 * _NOTHING * population] = 0
    return np.where(roots.sum(axis=0) > 1e-12 * population, roots, np.nan)


def _residual(search: Search, net: Floats, state: Floats, anchor: Floats) -> Floats:
    """A constant total makes one equation of its group redundant. Keeping the total takes that one's place."""
    for group in search.totals:
        net[group[0]] = sum(state[member] - anchor[member] for member in group)
    return net


def _correction(field: VectorField, search: Search, state: Floats, residual: Floats, time_step: Floats) -> Floats:
    members, matrix = search.members, field.jacobian(state)
    if search.deflate:
        infected = field.infected
        matrix[np.ix_(infected, infected)] -= (residual[infected] / state[infected].sum(axis=0))[:, None]
    if search.pseudo_transient:
        fastest = np.maximum(abs(matrix[np.ix_(members, members)]).max(axis=(0, 1)), 1e-100)
        matrix[members, members] -= fastest / time_step
    for group in search.totals:
        matrix[group[0]] = 0
        matrix[group[0], group] = 1
    if len(members) < field.size:
        matrix, residual = matrix[np.ix_(members, members)], residual[members]
    return solve_each(matrix, -residual[:, None])[:, 0]
