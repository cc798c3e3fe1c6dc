"""The work that `check` projects, which cluster jobs ask for their time by, against what a sweep takes."""

from benchmarks.harness import print_table, processor, timed, use_one_core

use_one_core()

from functools import partial

import numpy as np

import sir_pipeline
from benchmarks import groups, hospital
from benchmarks.workloads import SIR
from sir_pipeline.cube.plan import Plan
from sir_pipeline.study.reader import read_study


def places(count, size, travel=False, **keys):
    members = [{"name": n, "population": size, "initial_I": 10} for n in range(count)]
    mixing = {"contacts": groups.contacts(count)} | ({"moves": np.full((count, count), 0.01 / count)} if travel else {})
    content = {"model": "sir", "parameters": {"b": 0.8, "k": 0.3}, "time": {"end": 100}, "trajectories": False}
    return content | {"groups": {"place": {"members": members} | mixing}} | keys


def stiff(count, runs):
    flows = {"S -> I": "b*S*contacts(A, N)", "I -> R": "I/5", "-> A": "1e4*I", "A ->": "1e4*A"}
    model = {"compartments": list("SIRA"), "infected": ["I", "A"], "parameters": ["b"], "flows": flows}
    return places(count, 1e5, model=model | {"define": {"N": "S + I + R"}}, parameters={"b": np.linspace(0.4, 1, runs)})


IN_STEPS = {"method": "binomial", "time": {"end": 100, "step": 0.1}}
STUDIES = {
    "sir": SIR.study(2**18, tolerance=1e-6),
    "16 groups": groups.study(groups.contacts(16), 128),
    "100 groups": groups.study(groups.contacts(100), 32),
    "17 ages of 26 compartments": hospital.study(np.linspace(0.8, 1.4, 64)),
    "stiff": stiff(1, 4096),
    "stiff, 16 groups": stiff(16, 32),
    "gillespie": places(1, 2000, method="gillespie", replicates=16384),
    "gillespie, 50 places": places(50, 2000, method="gillespie", replicates=64),
    "gillespie, 50 places with travel between all": places(50, 2000, True, method="gillespie", replicates=32),
    "binomial": places(1, 1e6, replicates=8192, **IN_STEPS),
    "binomial, 50 places": places(50, 1e6, replicates=128, **IN_STEPS),
    "binomial, 100 places with travel between all": places(100, 1e6, True, replicates=4, **IN_STEPS),
}


def main():
    rows, costs = [], {}
    for name, study in STUDIES.items():
        cube, projected = sir_pipeline.sweep(study), Plan(read_study(study)).seconds
        seconds = timed(partial(sir_pipeline.sweep, study))[0]
        rows.append([name, f"{projected:.2f}", f"{seconds:.2f}", f"{seconds / projected:.1f}"])
        costs[name] = seconds / float(cube.total_infected.sum() + cube.final_R.sum())
    print_table(processor(), ["", "projected seconds", "measured", "measured over projected"], rows)
    one, many = costs["gillespie"], costs["gillespie, 50 places"]
    print(f"\nAn event takes {1e9 * one:.1f} ns in one place, and {many / one:.0f} times that among 50.")


if __name__ == "__main__":
    main()
