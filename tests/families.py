"""Families of studies that are meant to break the engine, each with its equations written out again for the oracle."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import fast_oracle
from support import own_model

SIR = {"S -> I": "b*S*I/N", "I -> R": "k*I"}
TAU = 2 * math.pi


def log(low, high):
    return {"from": low, "to": high, "scale": "log"}


def linear(low, high):
    return {"from": low, "to": high}


@dataclass(frozen=True)
class Family:
    slopes: Callable
    """For `fast_oracle`. Its parameters are the population, and then the ranges in their order."""
    ranges: dict
    keys: dict
    end: float
    step: float
    """A step that suits RK4 on some of its runs."""
    runs: int
    breaks: Callable = lambda values: []
    compartments: str = "S I R"
    infected: str = "I"
    seeded: str = "I"
    people: dict = field(default_factory=lambda: log(1e3, 1e10))
    logarithm: int = 0
    """The compartment of which the oracle follows the logarithm, if any."""
    times: int = 97

    def study(self, runs, seed, **keys):
        ranges = {"people": self.people} | self.ranges | {"seeds": log(1, 100)}
        usual = {"population": "people", "initial": dict.fromkeys(self.seeded.split(), "seeds")}
        time = {"end": self.end, "save_every": self.end / self.times} | keys.pop("time", {})
        return (
            usual
            | self.keys
            | keys
            | {"time": time, "sample": {"method": "lhs", "n": runs, "seed": seed, "ranges": ranges}}
        )

    def truth(self, cube, tolerance):
        """Curves (run, time, compartment), peaks and totals."""
        names, values = self.compartments.split(), {name: cube[name].values for name in ["people", *self.ranges]}
        initial = np.zeros((cube.sizes["sample"], len(names) + 1))
        initial[:, [names.index(name) for name in self.seeded.split()]] = cube.seeds.values[:, None]
        initial[:, 0] = values["people"] - initial.sum(axis=1)
        floors = np.array([1e-305 if name in self.infected.split() else 1e-6 for name in [*names, "total"]])
        if logarithm := self.logarithm:
            initial[:, logarithm], floors[logarithm] = np.log(initial[:, logarithm]), 1.0
        parameters, floors = np.column_stack(list(values.values())), np.broadcast_to(floors, initial.shape)
        arguments = parameters, initial, floors, self.breaks(values), cube.time.values, tolerance
        curves, peaks = fast_oracle.solve(_compiled(self.slopes), *arguments)
        if logarithm:
            curves[..., logarithm] = np.exp(curves[..., logarithm])
        return curves[..., :-1], peaks, curves[:, -1, -1]


_COMPILED = {}


def _compiled(slopes):
    if slopes not in _COMPILED:
        _COMPILED[slopes] = fast_oracle.model(slopes)
    return _COMPILED[slopes]


def _lockdown(t, y, p, phase, out):
    N, b, k, start, days, left = p[0], p[1], p[2], p[3], p[4], p[5]
    infections = b * (left if start < phase < start + days else 1) * y[0] * y[1] / N
    out[0], out[1], out[2], out[3], out[4] = -infections, infections - k * y[1], k * y[1], infections, y[1]


def _ward(t, y, p, phase, out):
    N, b, sigma, k, stay, first, gap, left = p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7]
    S, E, I, H, R = y[0], y[1], y[2], y[3], y[4]
    stage = min(max(math.floor((phase - first) / gap) + 1, 0), 4)
    infections = b * (1.0, left, 1.3, left / 3, 1.0)[stage] * S * I / N
    out[0], out[1], out[2] = R / 400 - infections, infections - sigma * E, sigma * E - k * I
    out[3], out[4], out[5], out[6] = 0.05 * k * I - H / stay, 0.95 * k * I + H / stay - R / 400, infections, H


def _caps(t, y, p, phase, out):
    N, b, k, extra, beds, doses = p[0], p[1], p[2], p[3], p[4], p[5]
    infections, cured = b * y[0] * y[1] / N, k * y[1] + extra * min(y[1], beds * N)
    given = min(doses * N, 0.2 * y[0])
    out[0], out[1], out[2], out[3], out[4] = -infections - given, infections - cured, cured + given, infections, y[1]


def _running_out(t, y, p, phase, out):
    N, b, k, days, kind = p[0], p[1], p[2], p[3], p[4]
    last = y[0] / (N / 3e3)
    infections, given = b * y[0] * y[1] / N, N / days * (kind * math.tanh(last) + (1 - kind) * last / (last + 1))
    out[0], out[1], out[2] = -infections - given, infections - k * y[1], k * y[1] + given
    out[3], out[4] = infections, y[1]


def _switches(t, y, p, phase, out):
    N, b, k, start, days, steep, cut = p[0], p[1], p[2], p[3], p[4], p[5], p[6]
    closed = (1 - math.tanh(steep * (t - start - days))) / 2 / (1 + math.exp(min(-steep * (t - start), 700)))
    infections = b * (1 - cut * closed) * y[0] * y[1] / N
    out[0], out[1], out[2], out[3], out[4] = -infections, infections - k * y[1], k * y[1], infections, y[1]


def _pulses(t, y, p, phase, out):
    N, b, k, at, width, size = p[0], p[1], p[2], p[3], p[4], p[5]
    u = (t - at) / width
    shapes = math.exp(-(u**2)) + max(0, 1 - ((t - at - 17) / width) ** 2)
    shapes += 1 / (1 + ((t - at - 41) / width) ** 4) + math.exp(-abs(t - at - 59) / width)
    infections = (b + size / width * shapes) * y[0] * y[1] / N
    out[0], out[1], out[2], out[3], out[4] = -infections, infections - k * y[1], k * y[1], infections, y[1]


def _seasons(t, y, p, phase, out):
    N, b, k, w, depth = p[0], p[1], p[2], p[3], p[4]
    force = b * (1 + depth * math.cos(TAU * t / 365)) * y[0] / N
    I = math.exp(y[1])
    out[0], out[1], out[2], out[3], out[4] = w * y[2] - force * I, force - k, k * I - w * y[2], force * I, I


def _troughs(t, y, p, phase, out):
    N, k, mu = p[0], p[2], p[3]
    force, I = p[1] * k * y[0] / N, math.exp(y[1])
    out[0], out[1], out[2] = mu * (N - y[0]) - force * I, force - k - mu, k * I - mu * y[2]
    out[3], out[4] = force * I, I


def _strains(t, y, p, phase, out):
    N, b, fast, start = p[0], p[1], p[2], p[3]
    S, A, B, R = y[0], y[1], math.exp(y[2]), y[3]
    first, second = b * S * A / N, (0.5 if phase < start else 9) * fast * S / N
    out[0], out[1], out[2] = R / 50 - first - second * B, first - A / 10, second - fast
    out[3], out[4], out[5] = A / 10 + fast * B - R / 50, first + second * B, B


def _weekly(t, y, p, phase, out):
    N, b, k, depth, power = p[0], p[1], p[2], p[3], p[4]
    infections = b * (max(y[0], 0) / N) ** power * y[1]
    out[0], out[1], out[2], out[3] = -infections, infections - k * y[1], k * y[1], infections
    out[4] = infections * (1 + depth * math.cos(TAU * t / 7))


def _deaths(t, y, p, phase, out):
    b, k, fatal, mu, traced = p[1], p[2], p[3], p[4], p[5]
    S, I, R, Q = y[0], y[1], y[2], y[3]
    contacts = S * I / (S + I + R + Q)
    out[0], out[1] = mu * p[0] - (b + traced) * contacts + Q / 14 - mu * S, b * contacts - (k + mu) * I
    out[2], out[3], out[4], out[5] = (1 - fatal) * k * I - mu * R, traced * contacts - Q / 14, b * contacts, I


_RATES = {"b": log(0.2, 3), "k": log(0.05, 0.6)}
_WARD = {"S -> E": "b*S*I/N", "E -> I": "sigma*E", "I -> H": "0.05*k*I", "I -> R": "0.95*k*I"}
_WARD |= {"H -> R": "H/stay", "R -> S": "R/400"}
_STRAINS = {
    "S -> A": "slow*S*A/N",
    "S -> B": "fitness*fast*S*B/N",
    "A -> R": "A/10",
    "B -> R": "fast*B",
    "R -> S": "R/50",
}
_DEATHS = {"S -> I": "b*S*I/N", "I -> R": "(1 - fatal)*k*I", "S -> Q": "traced*S*I/N", "Q -> S": "Q/14"}
_DEATHS |= {"-> S": "mu*size", "I ->": "(mu + fatal*k)*I", "S ->": "mu*S", "R ->": "mu*R"}
_PULSES = "exp(-((t - at)/width)^2) + max(0, 1 - ((t - at - 17)/width)^2)"
_PULSES += " + 1/(1 + ((t - at - 41)/width)^4) + exp(-abs(t - at - 59)/width)"

FAMILIES = {
    "lockdown and release": Family(
        _lockdown,
        _RATES | {"start": linear(0, 60), "days": log(0.01, 300), "left": linear(0, 0.8)},
        {
            "model": "sir",
            "changes": [{"at": "start", "set": {"b": "left*b"}}, {"at": "start + days", "set": {"b": "b"}}],
        },
        end=365,
        step=0.5,
        runs=32768,
        breaks=lambda v: [v["start"], v["start"] + v["days"]],
    ),
    "several changes, and a ward": Family(
        _ward,
        {"b": log(0.3, 3), "sigma": log(0.2, 3), "k": log(0.1, 2), "stay": log(3, 100)}
        | {"first": linear(0, 50), "gap": log(1, 150), "left": log(0.01, 0.5)},
        {
            "model": own_model(_WARD, "b sigma k stay", "E I H", peak_of="H"),
            "changes": [
                {"at": f"first + {n}*gap", "set": {"b": f"{factor}*b"}}
                for n, factor in enumerate(["left", "1.3", "left/3", "1"])
            ],
        },
        end=730,
        step=0.5,
        runs=4096,
        breaks=lambda v: [v["first"] + n * v["gap"] for n in range(4)],
        compartments="S E I H R",
        infected="E I H",
        seeded="E",
    ),
    "caps": Family(
        _caps,
        _RATES | {"extra": log(0.01, 1), "beds": log(1e-5, 0.1), "doses": log(1e-4, 0.03)},
        {
            "model": own_model(
                SIR | {"I -> R": "k*I + extra*min(I, beds*N)", "S -> R": "min(doses*N, 0.2*S)"}, "b k extra beds doses"
            )
        },
        end=300,
        step=0.5,
        runs=8192,
    ),
    "doses that run out": Family(
        _running_out,
        _RATES | {"days": log(30, 300), "kind": linear(0, 1)},
        {
            "model": own_model(
                SIR | {"S -> R": "N/days*(kind*tanh(last) + (1 - kind)*last/(last + 1))"},
                "b k days kind",
                define={"last": "S/(N/3e3)"},
            )
        },
        end=200,
        step=0.05,
        runs=1024,
    ),
    "sharp switches": Family(
        _switches,
        {"b0": log(0.2, 3), "k": log(0.05, 0.6), "start": linear(0, 60), "days": log(0.5, 200)}
        | {"steep": log(0.1, 1000), "cut": linear(0.2, 1)},
        {
            "model": "sir",
            "parameters": {"b": "b0*(1 - cut*(1 - tanh(steep*(t - start - days)))/2/(1 + exp(-steep*(t - start))))"},
        },
        end=365,
        step=0.5,
        runs=4096,
        breaks=lambda v: [v["start"] + days + side / v["steep"] for days in (0, v["days"]) for side in (-40, 0, 40)],
    ),
    "narrow pulses": Family(
        _pulses,
        {"b0": log(0.05, 0.5), "k": log(0.05, 0.4), "at": linear(1, 100), "width": log(1e-3, 2), "size": log(1e-4, 2)},
        {"model": "sir", "parameters": {"b": f"b0 + size/width*({_PULSES})"}},
        end=200,
        step=0.25,
        runs=2048,
        breaks=lambda v: [v["at"] + day + side * v["width"] for day in (0, 17, 41, 59) for side in (-40, -1, 0, 1, 40)],
    ),
    "seasons over decades": Family(
        _seasons,
        {"b0": log(0.25, 1), "k": log(0.1, 0.3), "w": log(1 / 3650, 1 / 100), "depth": linear(0, 0.3)},
        {"model": "sirs", "parameters": {"b": "b0*(1 + depth*cos(2*pi*t/365))"}},
        end=30 * 365,
        step=1,
        runs=1024,
        logarithm=1,
        times=2999,
    ),
    "troughs": Family(
        _troughs,
        {"R0": log(1.2, 15), "k": log(0.07, 0.5), "mu": log(1 / 30000, 1 / 3000)},
        {"model": "sir_vital", "parameters": {"b": "R0*k"}},
        end=100 * 365,
        step=1,
        runs=512,
        logarithm=1,
        times=2999,
    ),
    "a strain that returns": Family(
        _strains,
        {"slow": log(0.12, 0.5), "fast": log(0.2, 4), "start": linear(10, 500)},
        {
            "model": own_model(_STRAINS, "slow fast fitness", "A B", peak_of="B"),
            "parameters": {"fitness": 0.5},
            "changes": [{"at": "start", "set": {"fitness": 9}}],
        },
        end=600,
        step=0.1,
        runs=1024,
        breaks=lambda v: [v["start"]],
        compartments="S A B R",
        infected="A B",
        seeded="A B",
        logarithm=2,
    ),
    "weekly peaks, and powers": Family(
        _weekly,
        _RATES | {"depth": log(1e-4, 0.9), "power": linear(0.6, 2.5)},
        {
            "model": own_model(
                SIR | {"S -> I": "new"},
                "b k depth power",
                define={"new": "b*(S/N)^power*I"},
                peak_of="new*(1 + depth*cos(2*pi*t/7))",
            )
        },
        end=194,
        step=0.25,
        runs=4096,
    ),
    "deaths and tracing": Family(
        _deaths,
        _RATES | {"fatal": linear(0, 0.9), "mu": log(1e-5, 1e-2), "traced": log(0.1, 2000)},
        {"model": own_model(_DEATHS, "b k fatal mu traced size"), "parameters": {"size": "people"}},
        end=500,
        step=0.25,
        runs=2048,
        compartments="S I R Q",
    ),
}


def misses(family, cube, truth, tolerance, adaptive):
    """For each promise of the status ok, each run's true error over what is promised."""
    curves, peaks, totals = truth
    names = family.compartments.split()
    ours = cube[names].to_dataarray().transpose("sample", "time", ...).values
    allowed, own = (tolerance, 1000 * tolerance) if tolerance else (1e-3, 0.05)
    with np.errstate(all="ignore"):
        found = {
            "error": abs(ours - curves).max(axis=(1, 2)) / cube.people.values / allowed,
            "peak": abs(cube.peak_size.values / peaks - 1) / own,
            "total": abs(cube.total_infected.values / totals - 1) / own,
        }
        if adaptive:
            infected = [names.index(name) for name in family.infected.split()]
            true = curves[..., infected].sum(axis=2)
            found["infected"] = (
                np.where(true > 1e-300, abs(ours[..., infected].sum(axis=2) / true - 1), 0).max(axis=1) / own
            )
    return found
