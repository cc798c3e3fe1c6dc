"""A run by DOP853, restarted at every change and wherever anything switches."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.integrate import DOP853, OdeSolution

from random_studies.changes import Timeline, conditions_in, seen_by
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
    past: object

    def at(self, times, hold=True, shift=0):
        state = np.moveaxis(self.dense(times).reshape(-1, *self.equations.strata.shape, len(times)), -1, 1)
        past = self.past and partial(self.past, shift=-shift)
        return Moment(self.equations, times, state + shift, self.in_force, self.held if hold else None, past)


def _constant(state):
    return lambda times: np.outer(state, np.ones_like(times))


class History:
    """The method of steps: a stretch ends where the start of any comes round, so its past lies within one."""

    def __init__(self, equations, start):
        self.stretches, self.lag = [], evaluate("lag", Moment(equations, start, None).study) if equations.totals else 0
        self._before = Stretch(equations, [], {}, [start, start], _constant(equations.initial_rows()), None)

    def past_of(self, t):
        """For a stretch that starts at `t`."""
        stretch = next((each for each in self.stretches[::-1] if each.steps[0] + self.lag <= t), self._before)

        def past(times, shift=0):
            if np.ndim(times):
                return stretch.at(times - self.lag, hold=False, shift=shift)
            state = stretch.dense(times - self.lag).reshape(-1, *stretch.equations.strata.shape)
            return Moment(stretch.equations, times - self.lag, state, stretch.in_force)

        return past

    def next_stop(self, t):
        rounds = (start + self.lag for start in [t, *(each.steps[0] for each in self.stretches)])
        return min((each for each in rounds if each > t), default=np.inf)


def _switches(now, watched):
    now.slopes()
    for change in now.equations.run.get("changes", []):
        for test in conditions_in(change):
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


def _stretch(equations, t, state, stop, in_force, past, watched, options):
    held = _switches(Moment(equations, t, state, in_force, past=past), watched)
    if t == stop:
        return Stretch(equations, in_force, held, [t, t], _constant(state), past)

    def slopes(t, y):
        return np.ravel(Moment(equations, t, y.reshape(state.shape), in_force, held, past).slopes())

    solver, steps, pieces, switch = DOP853(slopes, t, state.ravel(), stop, **options), [t], [], None
    while solver.status == "running" and switch is None:
        if failure := solver.step() or (len(steps) > MOST_STEPS and "too many steps"):
            raise ArithmeticError(failure)
        pieces.append(solver.dense_output())
        switch = _first_switch(Stretch(equations, in_force, held, [steps[-1], solver.t], pieces[-1], past), watched)
        steps.append(solver.t if switch is None else switch)
    return Stretch(equations, in_force, held, steps, OdeSolution(steps, pieces), past)


def solve(equations, watched, rtol):
    """The stretches, of which the last is the end alone, and the moves. Switches in `watched` end stretches too."""
    timeline, state = Timeline(equations), equations.initial_rows()
    options = {"rtol": rtol, "atol": 1e-5 * rtol * (state.sum() or 1), "max_step": (timeline.end - timeline.start) / 20}
    t, history = timeline.start, History(equations, timeline.start)
    while len(stretches := history.stretches) < 500:
        state = timeline.arrive(t, state, past := history.past_of(t))
        stop = min(timeline.next_stop(), history.next_stop(t))
        stretches.append(_stretch(equations, t, state, stop, timeline.in_force(), past, watched, options))
        if t == timeline.end:
            return stretches, timeline.moved
        t = stretches[-1].steps[-1]
        # As the search for the switch computed it, so that rounding cannot undo the switch.
        state = stretches[-1].dense(np.array([t, t]))[:, 0].reshape(state.shape)
    raise ArithmeticError("something switches without end")
