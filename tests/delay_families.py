"""Delay equations that are made to break the engine, and the method of steps in scipy."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from support import own_model

PEOPLE, END = 1e6, 120.0
TIMES = np.arange(0, END + 1, 3.0)
_RATES = {"b": (0.3, 1.2), "k": (0.1, 0.3), "lag": (0.15, 40)}


@dataclass(frozen=True)
class DelayFamily:
    flows: dict
    slopes: Callable
    """Of (t, y, past, values), where past(lag) is the state that long ago. The state is S, I, R and the infections."""
    ranges: dict = field(default_factory=dict)
    lags: Callable = lambda v: [v["lag"]]
    keys: dict = field(default_factory=dict)
    jumps: Callable = lambda v: {}
    """For each time at which the rates or the state jump, the state after it as a function of that before."""

    def cases(self, count, seed):
        generator, ranges = np.random.default_rng(seed), _RATES | self.ranges
        return [{name: np.exp(generator.uniform(*np.log(ends))) for name, ends in ranges.items()} for _ in range(count)]

    def study(self, cases, step=None, **keys):
        text = " ".join(self.flows.values())
        model = own_model(self.flows, " ".join(name for name in cases[0] if name in text))
        time = {"end": END, "save_every": 3, "step": step}
        return (
            {"model": model, "cases": cases, "population": PEOPLE, "initial": {"I": 100}, "time": time}
            | self.keys
            | keys
        )

    def truth(self, values):
        """(time, S I R and infections). It starts afresh wherever a jump comes round, and at least once a lag."""
        lags, jumps = self.lags(values), self.jumps(values)
        stops = {0.0, *jumps}
        for _ in range(6):
            stops |= {stop + lag for stop in stops for lag in lags}
        stops = np.unique(np.r_[list(stops), np.arange(0, END, min(lags)), END].clip(max=END))
        stops = stops[np.append(np.diff(stops) > 1e-10, True)]
        first, begins, pieces = np.array([PEOPLE - 100, 100, 0, 0]), [], []

        def at(time):
            return pieces[bisect.bisect_right(begins, time) - 1](time) if time >= 0 and pieces else first

        state = first
        for begin, end in pairwise(stops):
            for jump in (jump for time, jump in jumps.items() if abs(time - begin) < 2e-10):
                state = jump(state)

            def slopes(time, y, begin=begin, end=end):
                within = min(max(time, begin + 1e-12), end - 1e-12)
                return self.slopes(within, y, lambda lag: at(within - lag), values)

            solution = solve_ivp(
                slopes,
                (begin, end),
                state,
                "DOP853",
                dense_output=True,
                rtol=1e-12,
                atol=1e-40,
                first_step=1e-3 * (end - begin),
            )
            begins.append(begin)
            pieces.append(solution.sol)
            state = solution.y[:, -1]
        return np.array([at(time) for time in TIMES])


def _sir(new, recovering, waning=0.0):
    return [waning - new, new - recovering, recovering - waning, new]


def _caution(t, y, past, v):
    return _sir(v["b"] * y[0] * y[1] / PEOPLE / (1 + (past(v["lag"])[1] / v["alarm"]) ** 2), v["k"] * y[1])


def _latency(t, y, past, v):
    return _sir(v["b"] * (v["left"] if 31.3 < t < 55 else 1) * y[0] * past(v["lag"])[1] / PEOPLE, v["k"] * y[1])


def _immunity(t, y, past, v):
    waning = 0.8 * v["k"] * past(v["lag"])[1] * (t > v["lag"])
    return _sir(v["b"] * y[0] * y[1] / PEOPLE, v["k"] * y[1], waning)


def _recent_cases(t, y, past, v):
    recent = past(v["report"])[3] - past(v["lag"] + v["report"])[3]
    return _sir(v["b"] * np.exp(-recent / v["alarm"]) * y[0] * y[1] / PEOPLE, v["k"] * y[1])


def _same(state):
    return state


DELAY_FAMILIES = {
    "caution": DelayFamily(
        {"S -> I": "b*S*I/N/(1 + (past(I, lag)/alarm)^2)", "I -> R": "k*I"}, _caution, {"alarm": (300, 1e5)}
    ),
    "latency, a lockdown and an import": DelayFamily(
        {"S -> I": "b*S*past(I, lag)/N", "I -> R": "k*I"},
        _latency,
        {"left": (0.05, 0.8)},
        keys={"changes": [{"at": 31.3, "until": 55, "scale": {"b": "left"}}, {"at": 7, "move": {"S -> I": 5000}}]},
        jumps=lambda v: {31.3: _same, 55: _same, 7: lambda y: y + np.array([-5000, 5000, 0, 5000])},
    ),
    "immunity of a fixed length": DelayFamily(
        {"S -> I": "b*S*I/N", "I -> R": "k*I", "R -> S": "if(t > lag, 0.8*past(k*I, lag), 0)"}, _immunity
    ),
    "reported cases, with two lags": DelayFamily(
        {"S -> I": "b*exp(-past(cases - past(cases, lag), report)/alarm)*S*I/N", "I -> R": "k*I"},
        _recent_cases,
        {"report": (0.4, 10), "alarm": (3e3, 3e5)},
        lags=lambda v: [v["report"], v["lag"] + v["report"]],
        keys={"measures": {"cases": {"total": "infections"}}},
    ),
}


def shares_of_promises(cube, truths, tolerance):
    """For each run: its true error over the tolerance, and that of its total and its infected over 1,000 times that."""
    ours, truths = cube[list("SIR")].to_dataarray().transpose("case", "time", ...).values, np.array(truths)
    errors = abs(ours - truths[..., :3]).max(axis=(1, 2)) / PEOPLE
    totals = abs(cube.total_infected.values / truths[:, -1, 3] - 1)
    return np.array([errors, totals / 1000, abs(ours[..., 1] / truths[..., 1] - 1).max(axis=1) / 1000]) / tolerance
