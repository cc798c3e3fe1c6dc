"""How a steady state answers to small disturbances."""

import numpy as np

from sir_pipeline.analysis.equilibrium.field import Structure, VectorField
from sir_pipeline.engine.matrices import eigenvalues
from sir_pipeline.model.system import Floats


def stability(field: VectorField, structure: Structure, state: Floats, start: Floats) -> tuple[Floats, Floats, Floats]:
    """Whether nothing grows, the period of the least damped oscillation, and the time for the slowest decay by 1/e.

    A group that is empty both at the `start` and in the steady state is not disturbed.
    """
    jacobian = _jacobian_at_rest(field, state)
    by_group = (state + start).reshape(-1, field.system.strata.size, state.shape[1])
    if (is_empty := np.tile(by_group.sum(axis=0) == 0, (len(by_group), 1))).any():
        jacobian[is_empty | is_empty[:, None]] = 0
    real, imaginary = eigenvalues(structure.reduce(jacobian, list(range(field.size))))
    size = np.sqrt(real**2 + imaginary**2)
    # Eigenvalues of 0 belong to a line of steady states, such as the levels of immunity after an SIR outbreak.
    noise = 1e-15 * np.maximum(size.max(axis=0, initial=0), _turnover(field, state))
    slowest = np.where(size > noise, real, -np.inf).max(axis=0, initial=-np.inf)
    # A repeated real eigenvalue splits by the square root of rounding, which is no oscillation.
    turning = np.where((imaginary > 1e-7 * size) & (size > noise), real, -np.inf)
    frequency = np.where((turning == turning.max(axis=0, initial=-np.inf)) & (turning > -np.inf), imaginary, 0)
    period = 2 * np.pi / frequency.max(axis=0, initial=0)
    decays = (slowest < 0) & (slowest > -np.inf)
    return (slowest < 0) * 1.0, np.where(period < np.inf, period, np.nan), np.where(decays, -1 / slowest, np.nan)


def _turnover(field: VectorField, state: Floats) -> Floats:
    """The largest of the terms that cancel in the Jacobian, within a group.

    Those between groups grow with the ratio of their sizes, which changes no eigenvalue.
    """
    largest = np.zeros(state.shape[1])
    for gradient in field.gradients.partials(state, field.inputs, field.time):
        np.maximum(largest, abs(np.array(gradient, ndmin=3).diagonal()).max(axis=1), out=largest)
    return largest


def _jacobian_at_rest(field: VectorField, state: Floats) -> Floats:
    """Where gains and losses per head cancel, as they do for a lone endemic I, rounding would swamp a slow decay."""
    jacobian, infected = field.jacobian(state), field.infected
    own, per_head = jacobian[infected, infected], field.balance(state)[1][infected] / state[infected]
    # Far along a chain of places, prevalence is rounded to 0 while a trace flows in. Nothing cancels there.
    jacobian[infected, infected] = np.where((state[infected] > 0) & (abs(own) <= 1e-14 * per_head), 0, own)
    return jacobian
