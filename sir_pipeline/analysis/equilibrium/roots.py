"""Finding a steady state at many points at once, without ever leaving the positive orthant."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sir_pipeline.analysis.equilibrium.field import Structure, VectorField, membership
from sir_pipeline.engine.matrices import solve_each
from sir_pipeline.model.system import Floats

_NEWTON_STEPS, _PSEUDO_TRANSIENT_STEPS = 60, 400
"""Newton's method converges in a few steps or not at all, but may first have to shrink a value by many powers of 100.
A time step must double 43 times to pass `_STEADY_STEP`, and is quartered after each rejection."""
_FIRST_STEP, _STEADY_STEP = 0.1, 1e12
"""In units of the fastest time scale. Past the second, an implicit Euler step is Newton's."""
_STUCK_STEP, _CLEARLY_NEGATIVE = 1e-9, 1e-9
"""If so short a step still turns a value negative, a flow is draining an empty compartment. The second is a share of
the population."""
_BALANCED = 1e-15  # Net over gross flow.
_STEP_TOLERANCE = 1e-11  # Correction over value.
_NOTHING = 1e-30  # Of the population.
SOLVER_NOISE = 1e-12
"""The rounding that a linear solve leaves in every value, as a share of the largest."""


@dataclass(frozen=True)
class Search:
    members: list[int]
    """The compartments to solve for. The others stay empty."""
    structure: Structure
    deflate: bool = False
    """Divide the equations of the infected by their number, so that the disease-free state is no longer a root."""
    pseudo_transient: bool = False
    """Take implicit Euler steps that lengthen into Newton's. It is slower, and goes where the model goes."""
    is_linear: bool = False
    """Then every step of Newton's method aims at the same root."""
    noise: float = 0.0
    """Values below this share of the largest correction are taken for rounding, and set to 0."""
    least_prevalence: float = 0.0
    """Give up once the infected are a smaller share than this."""

    @property
    def totals(self) -> list[list[int]]:
        """Implicit Euler steps keep whatever is conserved by themselves, unless only some of it is imposed."""
        return self.structure.totals if self.structure.complete else []

    @property
    def redundant(self) -> list[int]:
        """A constant total makes one equation of its group redundant. Keeping the total takes that one's place."""
        return [group[0] for group in self.totals]


def find_root(field: VectorField, search: Search, start: Floats, anchor: Floats) -> Floats:
    """The steady state that has the totals of `anchor`, or NaN. A point stops changing once it has converged."""
    members, redundant, totals = search.members, search.redundant, membership(search.totals, field.size)
    roots = np.full(start.shape, np.nan)
    points, state, population = np.arange(start.shape[1]), start.copy(), anchor.sum(axis=0)
    time_step, converged = np.full(len(points), _FIRST_STEP), np.zeros(len(points), bool)
    for _ in range(_PSEUDO_TRANSIENT_STEPS if search.pseudo_transient else _NEWTON_STEPS):
        unbalanced, gross = field.balance(state)
        unbalanced[redundant], gross[redundant] = totals @ (state - anchor), totals @ anchor
        # A total's rounding would be taken from its first member, which may have emptied by now.
        unbalanced[redundant] *= abs(unbalanced[redundant]) > _BALANCED * gross[redundant]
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

        old, change = state[members], _correction(field, search, totals, state, unbalanced, time_step)
        if search.noise:
            change = np.where(abs(old + change) <= search.noise * abs(change).max(axis=0), -old, change)
        converged = (abs(change) <= _STEP_TOLERANCE * old + _NOTHING * population).all(axis=0)
        new = old + change
        if search.pseudo_transient:
            total = old.sum(axis=0)
            # A step must follow the model's course: nothing turns negative, and no value or total leaps.
            gentle = ((new >= -1e-12 * old) & (change <= 0.5 * old + 0.01 * total)).all(axis=0)
            gentle &= abs(change.sum(axis=0)) <= 0.3 * total
            converged &= time_step > _STEADY_STEP
            hopeless = (time_step < _STUCK_STEP) & (new < -_NOTHING * population).any(axis=0)
            new, time_step = np.where(gentle, np.maximum(new, 0), old), np.where(gentle, 2 * time_step, time_step / 4)
        else:
            hopeless = search.is_linear & (new < -_CLEARLY_NEGATIVE * population).any(axis=0)
            if (new < 0).any():
                new = np.where(new >= -1e-12 * old, np.maximum(new, 0), 0.01 * old)
        new[:, hopeless] = np.nan
        state[members] = new
    population = start.sum(axis=0)
    roots[roots < 100 * _NOTHING * population] = 0
    return np.where(roots.sum(axis=0) > 1e-12 * population, roots, np.nan)


def _correction(
    field: VectorField, search: Search, totals: csr_array, state: Floats, residual: Floats, time_step: Floats
) -> Floats:
    members, matrix = search.members, field.jacobian(state)
    if search.deflate:
        infected = field.infected
        matrix[np.ix_(infected, infected)] -= (residual[infected] / state[infected].sum(axis=0))[:, None]
    if search.pseudo_transient:
        own = matrix[np.ix_(members, members)] if len(members) < field.size else matrix
        fastest = np.maximum(np.maximum(own.max(axis=(0, 1)), -own.min(axis=(0, 1))), 1e-100)
        # A flow at a fixed rate, such as so many doses a day, has a time scale but no entry in the Jacobian.
        fastest = np.fmax(fastest, abs(residual[members]).max(axis=0) / state.sum(axis=0))
        matrix[members, members] -= fastest / time_step
    matrix[search.redundant] = totals.toarray()[..., None]
    if len(members) < field.size:
        matrix, residual = matrix[np.ix_(members, members)], residual[members]
    return solve_each(matrix, -residual[:, None])[:, 0]
