"""Families of stiff studies, with scipy's Radau as their oracle."""

import math
from itertools import pairwise

import numba
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from families import SIR, TAU, Family, linear, log
from support import own_model


class StiffFamily(Family):
    def truth(self, cube, tolerance):
        names, values = self.compartments.split(), {name: cube[name].values for name in ["people", *self.ranges]}
        slopes, times, curves, peaks = numba.njit(self.slopes), cube.time.values, [], []
        for run, p in enumerate(np.column_stack(list(values.values()))):
            y = np.zeros(len(names) + 1)
            y[names.index(self.seeded)] = cube.seeds.values[run]
            y[0] = p[0] - y.sum()
            floors = tolerance * np.array([1e-20 if name in self.infected.split() else 1e-3 for name in [*names, ""]])
            breaks = sorted({0, self.end, *(min(each[run], self.end) for each in self.breaks(values))})
            curve, peak = np.empty((len(times), len(y))), 0
            for span in pairwise(breaks):

                def evaluated(t, y, p=p, span=span):
                    slopes(t, np.ascontiguousarray(y), p, sum(span) / 2, out := np.empty(len(y) + 1))
                    return out

                found = solve_ivp(
                    lambda t, y: evaluated(t, y)[:-1], span, y, "Radau", dense_output=True, rtol=tolerance, atol=floors
                )
                assert found.success, found.message
                if (inside := (span[0] <= times) & (times <= span[1])).any():
                    curve[inside] = found.sol(times[inside]).T
                y, peak = found.y[:, -1], max(peak, _highest(found, evaluated))
            curves.append(curve), peaks.append(peak)
        return np.array(curves)[..., :-1], np.array(peaks), np.array(curves)[:, -1, -1]


def _highest(found, evaluated):
    heights = [evaluated(t, y)[-1] for t, y in zip(found.t, found.y.T, strict=True)]
    near = found.t[np.clip(np.argmax(heights) + np.array([-1, 1]), 0, len(heights) - 1)]
    return max(*heights, -minimize_scalar(lambda t: -evaluated(t, found.sol(t))[-1], bounds=near).fun)


def _airborne(t, y, p, phase, out):
    N, b, progress, clearance, start, gain = p[0], p[1], p[2], p[3], p[4], p[5]
    S, L, I, W = y[0], y[1], y[2], y[3]
    infections = b * S * W / (S + L + I)
    out[0], out[1] = 0.02 * (N - S) - infections, infections + I - (progress + 0.02) * L
    out[2], out[3] = progress * L - 1.02 * I, clearance * (I - W * (gain if phase > start else 1))
    out[4], out[5] = infections, W


def _vectors(t, y, p, phase, out):
    N, b, k, turnover, depth = p[0], p[1], p[2], p[3], p[4]
    S, I, R, V = y[0], y[1], y[2], y[3]
    infections = b * (1 + depth * math.cos(TAU * t / 365)) * S * V / N
    out[0], out[1], out[2] = R / 100 - infections, infections - k * I, k * I - R / 100
    out[3], out[4], out[5] = turnover * (I * (1 - V / N) - V), infections, I


def _commuting(t, y, p, phase, out):
    N, b, k, trips, start, days = p[0], p[1], p[2], p[3], p[4], p[5]
    S, A, I, R = y[0], y[1], y[2], y[3]
    infections, leaving = b * A * I / N, trips * (S * (0.1 if start < phase < start + days else 1) - A)
    out[0], out[1], out[2], out[3] = R / 300 - leaving, leaving - infections, infections - k * I, k * I - R / 300
    out[4], out[5] = infections, I


def _doses(t, y, p, phase, out):
    N, b, k, days, sharp = p[0], p[1], p[2], p[3], p[4] > 0.5
    infections, given = b * y[0] * y[1] / N, N / days * (min(y[0], 1) if sharp else math.tanh(y[0]))
    out[0], out[1], out[2] = -infections - given, infections - k * y[1], k * y[1] + given
    out[3], out[4] = infections, y[1]


def _full_ward(t, y, p, phase, out):
    N, b, k, beds, width = p[0], p[1], p[2], p[3], p[4]
    S, I, H = y[0], y[1], y[3]
    infections, admitted = b * S * I / N, 0.05 * I * (1 + math.tanh((beds * N - H) / (width * beds * N))) / 2
    out[0], out[1], out[2], out[3] = -infections, infections - k * I - admitted, k * I + H / 10, admitted - H / 10
    out[4], out[5] = infections, H


_AIRBORNE = {"-> S": "0.02*size", "S -> L": "b*S*W/N", "L -> I": "progress*L", "I -> L": "I", "-> W": "clearance*I"}
_AIRBORNE |= {"W ->": "clearance*fans*W"} | {f"{name} ->": f"0.02*{name}" for name in "SLI"}
_VECTORS = SIR | {"S -> I": "b*(1 + depth*cos(2*pi*t/365))*S*V/N", "R -> S": "R/100"}
_VECTORS |= {"-> V": "turnover*I", "V ->": "turnover*V*(1 + I/N)"}
_COMMUTING = {"S -> A": "trips*out*S", "A -> S": "trips*A", "A -> I": "b*A*I/N", "I -> R": "k*I", "R -> S": "R/300"}
_WARD = SIR | {"I -> H": "0.05*I*(1 + tanh((beds*N - H)/(width*beds*N)))/2", "H -> R": "H/10"}
_RATES = {"b": log(0.5, 2), "k": log(0.08, 0.2)}

STIFF_FAMILIES = {
    "air that clears in minutes": StiffFamily(
        _airborne,
        {"b": log(4, 30), "progress": log(2e-3, 0.05), "clearance": log(1e3, 1e8)}
        | {"start": linear(20, 200), "gain": log(1.1, 10)},
        {
            "model": own_model(_AIRBORNE, "b progress clearance fans size", "L I W", define={"N": "S + L + I"})
            | {"peak_of": "W"},
            "parameters": {"fans": 1, "size": "people"},
            "changes": [{"at": "start", "set": {"fans": "gain"}}],
        },
        end=300,
        step=0,
        runs=12,
        breaks=lambda v: [v["start"]],
        compartments="S L I W",
        infected="L I W",
    ),
    "a fast vector, with seasons": StiffFamily(
        _vectors,
        _RATES | {"turnover": log(1e2, 1e6), "depth": linear(0, 0.6)},
        {"model": own_model(_VECTORS, "b k turnover depth", "I V", define={"N": "S + I + R"}, peak_of="I")},
        end=1000,
        step=0,
        runs=12,
        compartments="S I R V",
        infected="I V",
    ),
    "commuting, with a lockdown": StiffFamily(
        _commuting,
        _RATES | {"trips": log(1e2, 1e6), "start": linear(5, 60), "days": log(1e-3, 100)},
        {
            "model": own_model(_COMMUTING, "b k trips out"),
            "parameters": {"out": 1},
            "changes": [{"at": "start", "for": "days", "set": {"out": 0.1}}],
        },
        end=500,
        step=0,
        runs=12,
        breaks=lambda v: [v["start"], v["start"] + v["days"]],
        compartments="S A I R",
    ),
    "doses down to the last person": StiffFamily(
        _doses,
        _RATES | {"days": log(20, 200), "kind": linear(0, 1)},
        {"model": own_model(SIR | {"S -> R": "N/days*if(kind > 0.5, min(S, 1), tanh(S))"}, "b k days kind")},
        end=200,
        step=0,
        runs=12,
        people=log(1e4, 1e10),
    ),
    "a ward that is full": StiffFamily(
        _full_ward,
        _RATES | {"beds": log(1e-4, 1e-2), "width": log(1e-6, 1e-2)},
        {"model": own_model(_WARD, "b k beds width", "I H", peak_of="H")},
        end=200,
        step=0,
        runs=12,
        compartments="S I R H",
        infected="I H",
    ),
}
