"""One run by scipy's DOP853, as a reference that shares no code with the kernels."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from sir_pipeline.engine.equations.steps import typical_rates
from sir_pipeline.model.system import Floats, Runs, System

RELATIVE_TOLERANCE = 1e-13
"""About the tightest that scipy accepts, which is 100 times the rounding unit."""
_MOST_EVALUATIONS = 1_000_000
"""A stiff run would otherwise keep this explicit method for hours."""
_LONGEST_STEP, _EVALUATIONS_A_STEP = 2, 15
"""In units of the fastest time scale: dense output is poor near the limit of stability. It adds 3 stages to the 12."""
MOST_TIME_SCALES = _LONGEST_STEP * _MOST_EVALUATIONS / _EVALUATIONS_A_STEP
"""A run's fastest rate times its span, at which it uses up those evaluations. That takes about a minute."""


class NoReference(Exception):
    """The run is too stiff for DOP853, or diverges."""


@dataclass(frozen=True)
class Reference:
    curves: Floats
    """(compartment, time)"""
    peak_size: float


def reference(system: System, run: Runs, times: Floats, step_divisor: float) -> Reference:
    """Integrate one run, restarting at each change. The longest step is divided by `step_divisor`."""
    state, curves, peak = run.initial[:, 0], np.empty((len(run.initial), len(times))), -np.inf
    # An outbreak can grow again from a tiny remnant, so the infected are followed in relative terms all the way down.
    absolute_tolerances = [
        1e-300 if name in system.model.infected else 1e-16 * state.sum() for name in system.model.compartments
    ]
    for begin, end in pairwise(run.timetable.breakpoints(0)):
        within = np.array([begin + 0.382 * (end - begin)])
        inputs = {name: values.item() for name, values in system.inputs_at(run, within).items()}
        fastest = max(typical_rates(system, run, within).item(), 1e-30)
        longest = min(_LONGEST_STEP / fastest, run.timetable.span) / step_divisor
        options = {"atol": absolute_tolerances, "max_step": longest, "first_step": 1e-9 * (end - begin)}
        solution = _integrate(system, inputs, (begin, end), state, options)
        if (inside := (times >= begin) & (times <= end)).any():
            curves[:, inside] = solution.sol(times[inside])
        state, peak = solution.y[:, -1], max(peak, _peak_size(system, inputs, solution))
    return Reference(system.summed_over_stages(curves), peak)


def _integrate(system: System, inputs: dict[str, Any], span: tuple[float, float], state: Floats, options: Any) -> Any:
    budget = iter(range(_MOST_EVALUATIONS))

    def derivatives(time: float, state: Floats) -> Floats:
        if next(budget, None) is None:
            raise NoReference
        return system.derivatives(inputs, time, state)

    with np.errstate(all="ignore"):
        solution = solve_ivp(derivatives, span, state, "DOP853", dense_output=True, rtol=RELATIVE_TOLERANCE, **options)
    if not solution.success:
        raise NoReference
    return solution


def _peak_size(system: System, inputs: dict[str, Any], solution: Any) -> float:
    def height(time: Any) -> Any:
        return system.model.peak_of.evaluate(system.values_at(inputs, time, solution.sol(time))) + 0 * time

    times = solution.t
    heights = height(times)
    padded = np.pad(heights, 1, constant_values=-np.inf)
    maxima = np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:]))
    best = heights.max()
    for index in maxima[np.argsort(-heights[maxima])[:20]]:
        low, high = times[max(index - 1, 0)], times[min(index + 1, len(times) - 1)]
        found = minimize_scalar(
            lambda offset, low=low: -height(low + offset),
            bounds=(0, high - low),
            options={"xatol": 1e-9 * (high - low)},
        )
        best = max(best, -found.fun)
    return float(best)
