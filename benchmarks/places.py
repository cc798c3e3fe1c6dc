"""One run of 300 places with its kernel cached, against what a modeller would write in numpy and scipy."""

from benchmarks.harness import interleaved, print_table, processor, use_one_core

use_one_core()


import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root

import sir_pipeline

PLACES, END, B, K, SIGMA, WANING = 300, 365.0, 0.5, 0.25, 1 / 3, 0.01
_GENERATOR = np.random.default_rng(0)
SIZES = _GENERATOR.integers(20_000, 500_000, PLACES).astype(float)
CONTACTS = 0.9 * np.eye(PLACES) + 0.1 * _GENERATOR.dirichlet(np.ones(PLACES), PLACES)
WEEKS = np.arange(0.0, END, 7)
MOBILITY = _GENERATOR.uniform(0.7, 1.1, (len(WEEKS), PLACES))
TIMES = np.arange(END + 1)
RT = {"Rt": {"curve": "reproduction_number"}}
SEEDS = 10.0 * (np.arange(PLACES) == 0)


def study(tables=False, **keys):
    members = [{"name": f"p{n}", "population": size, "initial_I": SEEDS[n]} for n, size in enumerate(SIZES)]
    for member, column in zip(members, MOBILITY.T, strict=True) if tables else ():
        member["mobility"] = {"table": {"time": WEEKS, "mobility": column}}
    flows = {"S -> E": "b*S*contacts(I, N)", "E -> I": "sigma*E", "I -> R": "k*I", "R -> S": "w*R"}
    return {
        "model": {
            "compartments": list("SEIR"),
            "infected": ["E", "I"],
            "parameters": ["b", "k", "sigma", "w"],
            "flows": flows,
        },
        "groups": {"place": {"members": members, "contacts": CONTACTS}},
        "parameters": {"b": f"{B}*mobility" if tables else B, "k": K, "sigma": SIGMA, "w": WANING},
        "time": {"end": END, "save_every": 1},
    } | keys


def slopes(_, y, b=B):
    S, E, I, R = y.reshape(4, -1)
    new = b * S * (CONTACTS @ (I / SIZES))
    return np.concatenate([WANING * R - new, new - SIGMA * E, SIGMA * E - K * I, K * I - WANING * R])


def integrated(start, span, b=B):
    times = TIMES[(span[0] <= TIMES) & (span[1] >= TIMES)]
    return solve_ivp(slopes, span, start, "DOP853", times, args=(b,), rtol=1e-7, atol=1e-6).y


def script(tables=False):
    parts = [np.concatenate([SIZES - SEEDS, 0 * SIZES, SEEDS, 0 * SIZES])[:, None]]
    for week, first in enumerate(WEEKS if tables else [0]):
        span = (first, min(first + 7, END)) if tables else (0, END)
        parts.append(integrated(parts[-1][:, -1], span, B * MOBILITY[week] if tables else B)[:, 1:])
    return np.hstack(parts).reshape(4, PLACES, -1)


def script_with_rt():
    """By the eigenvalues of the next-generation matrix, each week."""
    matrices = (B / K * each[:, None] * CONTACTS / SIZES for each in script()[0].T[::7])
    return np.array([abs(np.linalg.eigvals(each)).max() for each in matrices])


def script_to_equilibrium():
    """By Powell's method from the end of a run, with R0 and the Jacobian's eigenvalues, as `equilibrium` gives."""

    def reduced(x):
        return slopes(0, np.concatenate([SIZES - x.reshape(3, -1).sum(axis=0), x]))[PLACES:]

    x = root(reduced, script()[1:, :, -1].ravel(), tol=1e-10).x
    np.linalg.eigvals(B / K * SIZES[:, None] * CONTACTS / SIZES)
    np.linalg.eigvals(np.array([reduced(x + each) - reduced(x) for each in np.eye(len(x))]))
    return x.reshape(3, -1)[1]


CONTESTS = {
    "A run": (lambda: sir_pipeline.sweep(study()).I.values, lambda: script()[2]),
    "With Rt each week": (
        lambda: sir_pipeline.sweep(study(measures=RT, time={"end": END, "save_every": 7})).Rt.values[:-1],
        script_with_rt,
    ),
    "With a weekly table for each place": (lambda: sir_pipeline.sweep(study(True)).I.values, lambda: script(True)[2]),
    "To its equilibrium": (lambda: steady_state(study()), script_to_equilibrium),
}


def steady_state(content):
    return sir_pipeline.analyse(content, "equilibrium").data.I.values


def main():
    rows = []
    for name, (ours, theirs) in CONTESTS.items():
        np.testing.assert_allclose(ours(), theirs(), rtol=1e-4, atol=0 if "Rt" in name else 1e-6 * SIZES.sum())
        seconds = interleaved({"ours": ours, "script": theirs}, 1 if "Rt" in name or "equi" in name else 5)
        rows.append([name, *(f"{each:.3g}" for each in seconds.values()), f"{seconds['ours'] / seconds['script']:.2g}"])
    print_table(processor(), ["", "our seconds", "the script's", "ours over the script's"], rows)


if __name__ == "__main__":
    main()
