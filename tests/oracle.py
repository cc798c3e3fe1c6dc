"""The built-in models written out again by hand, and solved by scipy. Nothing here uses the package."""

import math
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def _general(y, b, k, mu=0, v=0, u=0, w=0, births=None):
    S, I, R = y
    N = S + I + R
    born, infections = (mu if births is None else births) * N, b * S * I / N
    return [
        (1 - v) * born - infections - (u + mu) * S + w * R,
        infections - (k + mu) * I,
        v * born + k * I + u * S - (mu + w) * R,
        infections,
    ]


def _mass_action(y, b, k):
    return _general(y, b * sum(y), k)


def _sis(y, b, k=0):
    infections = b * y[0] * y[1] / (y[0] + y[1])
    return [k * y[1] - infections, infections - k * y[1], infections]


def _seir(y, b, sigma, k, mu=0, w=0):
    S, E, I, R = y
    infections = b * S * I / sum(y)
    return [
        mu * (E + I + R) - infections + w * R,
        infections - (sigma + mu) * E,
        sigma * E - (k + mu) * I,
        k * I - (mu + w) * R,
        infections,
    ]


# Each model's slopes followed by the rate of infection, its compartments, and the parameters to give it.
MODELS = {
    "si": (_sis, "SI", "b"),
    "sis": (_sis, "SI", "b k"),
    "sir": (_general, "SIR", "b k"),
    "sirs": (_general, "SIR", "b k w"),
    "sir_mass_action": (_mass_action, "SIR", "b k"),
    "sir_vital": (_general, "SIR", "b k mu births"),
    "sir_vaccination": (_general, "SIR", "b k mu v u"),
    "sirs_vaccination": (_general, "SIR", "b k mu v u w"),
    "sir_leaky": (lambda y, b, k, v: _general(y, b * (1 - v), k, u=v), "SIR", "b k v"),
    "sir_inflow": (lambda y, b, k, v: _general(y, b, k, v=v, births=1), "SIR", "b k v"),
    "seir": (_seir, "SEIR", "b sigma k mu w"),
}


def solve(slopes, initial, times, breaks=(), max_step=np.inf):
    """(variable, time) by DOP853. `slopes(t, y, segment)` starts afresh at each break."""
    edges = [times[0], *breaks, times[-1]]
    state, curves = np.array(initial, float), np.empty((len(initial), len(times)))
    for segment, span in enumerate(pairwise(edges)):
        options = {"rtol": 1e-12, "atol": 1e-40, "first_step": 1e-9 * (span[1] - span[0]), "max_step": max_step}
        solution = solve_ivp(slopes, span, state, "DOP853", dense_output=True, args=(segment,), **options)
        assert solution.success
        if (inside := (times >= span[0]) & (times <= span[1])).any():
            curves[:, inside] = solution.sol(times[inside])
        state = solution.y[:, -1]
    return curves


def built_in(model, parameters, initial, times, breaks=(), **options):
    """The compartments, then the infections so far. `parameters` is a dict, or a function of time and segment."""
    at = parameters if callable(parameters) else lambda *_: parameters
    return solve(
        lambda t, y, segment: MODELS[model][0](y[:-1].tolist(), **at(t, segment)),
        [*initial, 0],
        times,
        breaks,
        **options,
    )


def sir_peak(b, k, population, infected):
    s = 1 - infected / population
    return population * (1 - k / b * (1 + math.log(s * b / k)))
