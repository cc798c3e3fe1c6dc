"""What a new model costs: compiling it, and for a large one, the share of a small sweep that is not integrating."""

from benchmarks.harness import interleaved, print_table, processor, timed, use_one_core

use_one_core()

import os
import tempfile
from functools import partial

import numpy as np

import sir_pipeline
from benchmarks.workloads import WORKLOADS
from sir_pipeline.cube.compute import new_results
from sir_pipeline.cube.plan import Plan
from sir_pipeline.engine.kind import Wanted
from sir_pipeline.study.reader import read_study

GROUPS, RUNS = 16, 2048


def seir_in_groups():
    """Written out term by term: 64 compartments."""
    contacts, groups = np.random.default_rng(0).uniform(0.2, 1.8, (GROUPS, GROUPS)).round(3) / GROUPS, range(GROUPS)
    flows = {}
    for i in groups:
        force = " + ".join(f"{contacts[i, j]:.6f}*I{j}/N{j}" for j in groups)
        flows |= {f"S{i} -> E{i}": f"b*S{i}*({force})", f"E{i} -> I{i}": f"E{i}/3", f"I{i} -> R{i}": f"k*I{i}"}
    model = {
        "compartments": [f"{letter}{i}" for i in groups for letter in "SEIR"],
        "infected": [f"{letter}{i}" for i in groups for letter in "EI"],
        "parameters": ["b", "k"],
        "define": {f"N{i}": f"S{i} + E{i} + I{i} + R{i}" for i in groups},
        "flows": flows,
    }
    return {
        "model": model,
        "parameters": {"b": np.linspace(0.5, 2, RUNS // 32), "k": np.linspace(0.1, 0.6, 32)},
        "initial": {f"S{i}": 5e5 for i in groups} | {"I0": 10},
        "time": {"end": 100},
        "trajectories": False,
    }


def seconds_to_compile(study):
    first, second = (timed(partial(sir_pipeline.sweep, study))[0] for _ in range(2))
    return first - second


def main():
    large = seir_in_groups()
    studies = {"the first ever, sir": WORKLOADS[0].study(16, tolerance=1e-6)}
    studies |= {each.name: each.study(16, tolerance=1e-6) for each in WORKLOADS[1:]} | {"64 compartments": large}
    rows = [
        [name, *(f"{seconds_to_compile(study | {'method': method}):.1f}" for method in ("adaptive", "rk4"))]
        for name, study in studies.items()
    ]
    print_table(f"{processor()}: seconds to compile", ["model", "adaptive", "rk4"], rows)

    study = read_study(large)
    runs, wanted = study.runs(study.grid.points(np.arange(RUNS)), RUNS), Wanted(study.time.saved, ())
    seconds = interleaved(
        {
            "sweep": partial(sir_pipeline.sweep, large),
            "integrating": lambda: study.kind.compute(
                study.system, runs, study.settings, wanted, new_results(study, RUNS)
            ),
            "reading and checking": partial(read_study, large),
            "planning": lambda: Plan(study).blocks,
        }
    )
    rows = [[name, f"{1e3 * each:.1f}", f"{each / seconds['sweep']:.0%}"] for name, each in seconds.items()]
    print_table(f"{RUNS:,} runs of 64 compartments", ["part", "ms", "share"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["SIR_PIPELINE_CACHE"] = cache
        main()
