"""The workloads: each as a study for us, and as a hand-written right-hand side for the peers.

The peers' equations are given every help that ours finds by itself: the population is known to be constant.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

POPULATION, INFECTED, END, STEP = 7.9e6, 10.0, 100, 0.1
PER_HEAD = 1 / POPULATION


@dataclass(frozen=True)
class Workload:
    name: str
    model: object
    ranges: dict
    slopes: Callable
    """Makes f(t, y, p, after) from a cosine. `after` is 1 once the change has happened, else 0."""
    compartments: str = "S I R"
    fixed: tuple = ()
    changes: tuple = ()

    @property
    def names(self):
        return self.compartments.split()

    @property
    def peak(self):
        return self.names.index("I")

    @property
    def initial(self):
        state = np.zeros(len(self.names))
        state[[0, self.peak]] = POPULATION - INFECTED, INFECTED
        return state

    def axes(self, runs):
        """About `runs` points. A change falls on a whole day, so that the peers' fixed steps meet it."""
        axes = {"start": np.arange(10.0, 42.0, 2 if runs >= 4096 else 10)} if self.changes else {}
        others = [name for name in self.ranges if name not in axes]
        length = max(2, round((runs / math.prod(map(len, axes.values()))) ** (1 / len(others))))
        return {name: np.linspace(*self.ranges[name], length) for name in others} | axes

    def points(self, runs):
        """(parameter, run), in the order of the cube."""
        return np.array([grid.ravel() for grid in np.meshgrid(*self.axes(runs).values(), indexing="ij")])

    def study(self, runs, daily=False, **keys):
        """With the peers' fixed step and no error estimate, unless `keys` has a tolerance."""
        study = {
            "model": self.model,
            "parameters": self.axes(runs) | dict(self.fixed),
            "changes": list(self.changes),
            "population": POPULATION,
            "initial": {"I": INFECTED},
            "time": {"end": END, "save_every": 1} | ({} if "tolerance" in keys else {"step": STEP}),
            "estimate_error": "tolerance" in keys,
            "trajectories": daily,
        }
        return study | keys


def _sir(cos):
    def slopes(t, y, p, after):
        infection, recovery = p[0] * PER_HEAD * y[0] * y[1], p[1] * y[1]
        return -infection, infection - recovery, recovery

    return slopes


def _vaccination(cos):
    def slopes(t, y, p, after):
        b, k, mu, v = p[0], p[1], p[2], p[3]
        infection = b * PER_HEAD * y[0] * y[1]
        return (
            (1 - v) * mu * POPULATION - infection - mu * y[0],
            infection - (k + mu) * y[1],
            v * mu * POPULATION + k * y[1] - mu * y[2],
        )

    return slopes


HOSPITAL = {
    "compartments": ["S", "V", "E", "P", "A", "I", "H", "R", "D"],
    "infected": ["E", "P", "A", "I", "H"],
    "parameters": ["b", "k", "u"],
    "define": {"force": "b*(P + 0.5*A + I)/N"},
    "flows": {
        "S -> E": "force*S",
        "V -> E": "0.3*force*V",
        "S -> V": "u*S",
        "E -> P": "0.33*E",
        "P -> A": "0.2*P",
        "P -> I": "0.3*P",
        "A -> R": "k*A",
        "I -> R": "k*I",
        "I -> H": "0.02*I",
        "H -> R": "0.1*H",
        "H -> D": "0.01*H",
        "R -> S": "0.004*R",
    },
}


def _hospital(cos):
    def slopes(t, y, p, after):
        S, V, E, P, A, I, H, R = y[0], y[1], y[2], y[3], y[4], y[5], y[6], y[7]
        b, k, u = p[0], p[1], p[2]
        force = b * PER_HEAD * (P + 0.5 * A + I)
        return (
            0.004 * R - (force + u) * S,
            u * S - 0.3 * force * V,
            force * (S + 0.3 * V) - 0.33 * E,
            0.33 * E - 0.5 * P,
            0.2 * P - k * A,
            0.3 * P - (k + 0.02) * I,
            0.02 * I - 0.11 * H,
            k * (A + I) + 0.1 * H - 0.004 * R,
            0.01 * H,
        )

    return slopes


def _seasonal(cos):
    def slopes(t, y, p, after):
        b = p[0] * PER_HEAD * (1 - 0.5 * after) * (1 + 0.3 * cos(2 * math.pi / 365 * t))
        infection, recovery = b * y[0] * y[1], p[1] * y[1]
        return -infection, infection - recovery, recovery

    return slopes


_RATES = {"b": (0.5, 2), "k": (0.1, 0.6)}
SIR = Workload("sir", "sir", _RATES, _sir)
WORKLOADS = [
    SIR,
    Workload("sir_vaccination", "sir_vaccination", _RATES | {"mu": (0.001, 0.05), "v": (0, 0.9)}, _vaccination),
    Workload("9 compartments", HOSPITAL, _RATES | {"u": (0, 0.01)}, _hospital, "S V E P A I H R D"),
    Workload(
        "seasons and a change",
        "sir",
        {"b0": (0.5, 2), "k": (0.1, 0.6)},
        _seasonal,
        fixed=(("b", "b0*(1 + 0.3*cos(2*pi*t/365))"),),
        changes=({"at": "start", "set": {"b": "b/2"}},),
    ),
]
