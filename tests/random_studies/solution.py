"""A run by DOP853, restarted at every change and wherever anything switches."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import DOP853, OdeSolution

from random_studies.changes import Timeline, seen_by, tests_of
from random_studies.equations import Equations, Moment
from random_studies.expressions import evaluate

MOST_STEPS = 5000


@dataclass
class Stretch:
    """A time in which the solution is smooth."""

    equations: Equations
    in_force: list
    held: dict
    steps: list
    dense: object

    def at(self, times, hold=True, shift=0):
        state = np.moveaxis(self.dense(times).reshape(-1, *self.equations.strata.shape, len(times)), -1, 1)
        return Moment(self.equations, times, state + shift, self.in_force, self.held if hold else None)


def _switches(now, watched):
    now.slopes()
    for change in now.equations.run.get("changes", []):
        for test in tests_of(change):
            evaluate(test, seen_by(change, now))
    for quantity in watched:
        quantity(now)
    return now.switches


def _first_switch(step, watched):
    """The first time in a step at which a switch is not as it is held, to the last digit, or None."""
    (low, high), found = step.steps, None
    while step.held and high - low > 2 * np.spacing(max(abs(high), 1)):
        times = np.linspace(low, high, 65)
        differs = np.zeros((64, *step.equations.strata.shape), bool)
        for key, value in _switches(step.at(times[1:]), watched).items():
            differs |= value != step.held[key]
        differs = differs.reshape(64, -1).any(axis=1)
        if not differs.any():
            break
        low, high = times[differs.argmax()], times[differs.argmax() + 1]
        found = high
    return found


def _stretch(equations, t, state, stop, in_force, watched, options):
    held = _switches(Moment(equations, t, state, in_force), watched)
    if t == stop:
        return Stretch(equations, in_force, held, [t, t], lambda times: np.outer(state, np.ones_like(times)))

    def slopes(t, y):
        return np.ravel(Moment(equations, t, y.reshape(state.shape), in_force, held).slopes())

    solver, steps, pieces, switch = DOP853(slopes, t, state.ravel(), stop, **options), [t], [], None
    while solver.status == "running" and switch is None:
        if failure := solver.step() or (len(steps) > MOST_STEPS and "too many steps"):
            raise ArithmeticError(failure)
        pieces.append(solver.dense_output())
        switch = _first_switch(Stretch(equations, in_force, held, [steps[-1], solver.t], pieces[-1]), watched)
        steps.append(solver.t if switch is None else switch)
    return Stretch(equations, in_force, held, steps, OdeSolution(steps, pieces))


def solve(equations, watched, rtol):
    """The stretches, of which the last is the end alone, and the moves. Switches in `watched` end stretches too."""
    timeline, state, stretches = Timeline(equations), equations.initial_state(), []
    options = {"rtol": rtol, "atol": 1e-5 * rtol * (state.sum() or 1), "max_step": (timeline.end - timeline.start) / 20}
    t = timeline.start
    while len(stretches) < 500:
        state = timeline.arrive(t, state)
        stretches.append(_stretch(equations, t, state, timeline.next_stop(), timeline.in_force(), watched, options))
        if t == timeline.end:
            return stretches, timeline.moved
        t = stretches[-1].steps[-1]
        # As the search for the switch computed it, so that rounding cannot undo the switch.
        state = stretches[-1].dense(np.array([t, t]))[:, 0].reshape(state.shape)
    raise ArithmeticError("something switches without end")
