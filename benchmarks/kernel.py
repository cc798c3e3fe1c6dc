"""A million runs of `sir` on one core: against a plain loop, as a user's own model, and with the error estimate."""

from benchmarks.harness import interleaved, print_table, processor, touch_memory, use_one_core

use_one_core()

from functools import partial

import sir_pipeline
from benchmarks.contestants import plain_numba
from benchmarks.workloads import SIR

RUNS = 1024 * 1024
OWN_SIR = {
    "compartments": ["S", "I", "R"],
    "infected": ["I"],
    "parameters": ["b", "k"],
    "define": {"people": "S + I + R", "force": "b * I / people"},
    "flows": {"S -> I": "force * S", "I -> R": "k * I"},
}
ANY_MEASURE = {"left": {"final": "S"}}
"""It costs nothing in a step, but takes a run off the short path for fixed steps."""


def main():
    contestants = {
        "sweep": partial(sir_pipeline.sweep, SIR.study(RUNS)),
        "sweep, the model written by a user": partial(sir_pipeline.sweep, SIR.study(RUNS, model=OWN_SIR)),
        "sweep, with the error estimate": partial(sir_pipeline.sweep, SIR.study(RUNS, estimate_error=True)),
        "sweep, through the general driver": partial(sir_pipeline.sweep, SIR.study(RUNS, measures=ANY_MEASURE)),
        "plain numba loop": partial(plain_numba(SIR, daily=False), SIR.points(RUNS)),
    }
    seconds = interleaved(contestants, 5, touch_memory)
    rows = [[name, f"{RUNS / each:,.0f}", f"{each / seconds['sweep']:.2f}"] for name, each in seconds.items()]
    print_table(processor(), ["1024 × 1024 runs, 1,000 steps", "runs a second", "time over sweep's"], rows)


if __name__ == "__main__":
    main()
