"""Erlang stages against the same model by hand, and a delay equation against jitcdde at equal measured error."""

from benchmarks.harness import interleaved, print_table, processor, use_one_core

use_one_core()

import tempfile
import warnings
from contextlib import chdir
from functools import partial
from itertools import pairwise, product

import jitcdde
import numpy as np
import symengine

import sir_pipeline

PEOPLE, INFECTED, END, RECOVERY, ALARM, TARGET = 1e6, 100.0, 200.0, 0.2, 5000.0, 1e-6
TIMES = np.linspace(0, END, 21)
TOLERANCES = [10 ** (-each / 2) for each in range(4, 24)]


def stages(side=128):
    study = {"population": PEOPLE, "time": {"end": END}, "trajectories": False}
    study["parameters"] = {"b": np.linspace(0.3, 1, side), "k": np.linspace(0.1, 0.25, side)}
    names = ["E1", "E2", "E3", "I1", "I2", "R"]
    flows = {f"{a} -> {b}": f"{a}" if a[0] == "E" else f"2*k*{a}" for a, b in pairwise(names)}
    by_hand = {"compartments": ["S", *names], "infected": names[:-1], "parameters": ["b", "k"], "peak_of": "I1 + I2"}
    by_hand["flows"] = {"S -> E1": "b*S*(I1 + I2)/N"} | flows
    staged = {"compartments": list("SEIR"), "infected": list("EI"), "parameters": ["b", "k"], "peak_of": "I"}
    staged |= {"flows": {"S -> E": "b*S*I/N", "E -> I": "E/3", "I -> R": "k*I"}, "stages": {"E": 3, "I": 2}}
    both = {
        "stages": study | {"model": staged, "initial": {"E": INFECTED}},
        "by hand": study | {"model": by_hand, "initial": {"E1": INFECTED}},
    }
    ways = {
        "the defaults": {},
        "no error estimate": {"estimate_error": False},
        "RK4 steps of 0.25": {"time": {"end": END, "step": 0.25}, "estimate_error": False},
    }
    rows = []
    for way, keys in ways.items():
        runs = {name: partial(sir_pipeline.sweep, each | keys) for name, each in both.items()}
        np.testing.assert_allclose(*(run().peak_size for run in runs.values()), rtol=1e-4)
        one, other = interleaved(runs).values()
        rows.append([way, f"{1e6 * one / side**2:.1f}", f"{other / one:.2f}"])
    print_table(f"SEIR with 3 and 2 stages. {processor()}", ["", "µs a run", "by hand, over stages"], rows)


def axes(side):
    return {"b": np.linspace(0.3, 0.8, side), "lag": np.linspace(2, 20, side)}


def ours(tolerance, side):
    """(run, time, compartment)."""
    flows = {"S -> I": f"b*S*I/N/(1 + past(I, lag)/{ALARM})", "I -> R": f"{RECOVERY}*I"}
    study = {
        "model": {"compartments": list("SIR"), "infected": ["I"], "parameters": ["b", "lag"], "flows": flows},
        "parameters": axes(side),
        "population": PEOPLE,
        "initial": {"I": INFECTED},
        "time": {"end": END, "save_every": TIMES[1]},
        "tolerance": tolerance,
    }
    cube = sir_pipeline.sweep(study)[list("SIR")].to_dataarray()
    return cube.transpose("b", "lag", "time", "variable").values.reshape(side**2, len(TIMES), -1)


def with_jitcdde():
    y, b, lag = jitcdde.y, *symengine.symbols("b lag")
    new = b * y(0) * y(1) / PEOPLE / (1 + y(1, jitcdde.t - lag) / ALARM)
    slopes = [-new, new - RECOVERY * y(1), RECOVERY * y(1)]
    solver = jitcdde.jitcdde(slopes, control_pars=[b, lag], max_delay=20, verbose=False)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):  # Or setuptools would read this project's settings.
        solver.compile_C(simplify=False)
    start = [PEOPLE - INFECTED, INFECTED, 0.0]

    def run(tolerance, side):
        found = []
        for point in product(*axes(side).values()):
            solver.purge_past()
            solver.constant_past(start)
            solver.set_parameters(*point)
            solver.set_integration_parameters(rtol=tolerance, atol=tolerance * INFECTED, first_step=0.1)
            solver.adjust_diff(1e-7)
            found.append([start, *map(solver.integrate, TIMES[1:])])
        return np.array(found)

    return run


def delay():
    contestants = {"sweep": (ours, 64), "jitcdde": (with_jitcdde(), 8)}
    true = contestants["jitcdde"][0](1e-13, 3)

    def error(run, tolerance):
        return abs(run(tolerance, 3) - true).max() / PEOPLE

    chosen = {name: next(t for t in TOLERANCES if error(run, t) <= TARGET) for name, (run, _) in contestants.items()}
    contestants["sweep, at its defaults"], chosen["sweep, at its defaults"] = contestants["sweep"], TARGET
    seconds = interleaved({name: partial(run, chosen[name], side) for name, (run, side) in contestants.items()})
    each = {name: seconds[name] / side**2 for name, (_, side) in contestants.items()}
    rows = [
        [name, f"{error(run, chosen[name]):.0e}", f"{1e6 * each[name]:.0f}", f"{each[name] / each['sweep']:.1f}"]
        for name, (run, _) in contestants.items()
    ]
    print_table(f"SIR with delayed caution. {processor()}", ["", "measured error", "µs a run", "over sweep"], rows)


if __name__ == "__main__":
    # jitcdde warns whenever a saved time falls inside a step that it has already taken.
    warnings.filterwarnings("ignore", module="jitcdde")
    stages()
    delay()
