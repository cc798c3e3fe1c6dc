"""`sir_pipeline.sweep` against its peers, on one core and in float64."""

from benchmarks.harness import interleaved, print_table, processor, timed, touch_memory, use_one_core

use_one_core()

import argparse
import os
import tempfile
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import sir_pipeline
from benchmarks import contestants
from benchmarks.workloads import POPULATION, SIR, WORKLOADS
from sir_pipeline.figures.style import PALETTE, drawing, readable_ticks

RUNS, CHECKED_RUNS, TARGET = 262_144, 144, 1e-6
DAILY_RUNS = 65_536  # Fresh memory is slow to get, so the fast contestants all ask for the same amount.
TIGHT_TARGET = 1e-10
# Over the target. Each contestant takes its loosest.
TOLERANCES = [100, 30, 10, 3, 1, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4]
# For each peer: its maker, the batch sizes to choose from, and the runs to time it on.
FIXED_STEP = {
    "numba loop": (contestants.plain_numba, [None], DAILY_RUNS),
    "JAX": (contestants.jitted_jax, [512, 2048, 8192], DAILY_RUNS),
}
ADAPTIVE = {
    "heyoka": (contestants.batched_heyoka, [16, 32, 64], DAILY_RUNS),
    "heyoka, no peak": (partial(contestants.batched_heyoka, peaks=False), [16, 32, 64], DAILY_RUNS),
    "diffrax": (contestants.vmapped_diffrax, [256, 1024], 8192),
    "scipy": (contestants.scipy_loop, [None], CHECKED_RUNS),
}
UNESTIMATED = "ours, with no error estimate"
HEYOKA = {name: each for name, each in ADAPTIVE.items() if name.startswith("heyoka")}


@dataclass
class Entry:
    run: object
    runs: int
    first_call: float = 0.0


def our_answer(workload, **keys):
    cube = sir_pipeline.sweep(workload.study(CHECKED_RUNS, True, **keys))
    return np.stack([cube[name].values.reshape(-1, cube.sizes["time"]) for name in workload.names], axis=-1)


def ours(workload, daily, **keys):
    runs = DAILY_RUNS if daily else RUNS
    return Entry(partial(sir_pipeline.sweep, workload.study(runs, daily, **keys)), workload.points(runs).shape[1])


def at_its_best(workload, make, sizes, runs, check):
    """The peer at its fastest batch size, once its answers have passed `check`."""
    points, entries = workload.points(runs), {}
    for size in sizes:
        building, function = timed(partial(make, size=size) if size else make)
        first, answer = timed(partial(function, workload.points(CHECKED_RUNS)))
        check(answer)
        again, _ = timed(partial(function, workload.points(CHECKED_RUNS)))
        entries[size] = Entry(partial(function, points), points.shape[1], max(0, building + first - again))
    seconds = interleaved({size: entry.run for size, entry in entries.items()}, 1 + (len(sizes) > 1))
    return entries[min(seconds, key=seconds.get)]


def microseconds(entries):
    rounds = 9 if len(entries) <= 3 else 3  # With the slow peers left out, there is time for a steadier median.
    seconds = interleaved({name: entry.run for name, entry in entries.items()}, rounds, touch_memory)
    return {name: 1e6 * seconds[name] / entry.runs for name, entry in entries.items()}


def row(workload, daily, entries):
    cost = microseconds(entries)
    ours_cost = cost.pop("ours")
    return [
        workload.name,
        "daily" if daily else "summaries",
        f"{ours_cost:.2f}",
        *(f"{each / ours_cost:.2g}" if each < 10 * ours_cost else f"{each / ours_cost:.0f}" for each in cost.values()),
    ]


def same_steps(workload, daily, compiling, peers):
    expected = our_answer(workload)

    def check(answer):
        difference = abs(answer - expected[:, -answer.shape[1] :]).max() / POPULATION
        assert difference < 1e-10, f"the same steps give answers {difference:.1e} apart"

    entries = {"ours": ours(workload, daily)}
    for name, (make, sizes, runs) in peers.items():
        entries[name] = at_its_best(workload, partial(make, workload, daily), sizes, runs, check)
        compiling.setdefault(name, entries[name].first_call)
    return row(workload, daily, entries)


def same_error(workload, compiling, target=TARGET, peers=HEYOKA, stored=(False, True)):
    """Each at its loosest tolerance whose error, over all days and compartments, is within the target."""
    points = workload.points(CHECKED_RUNS)
    error, ladder = contestants.true_error(workload, points), [target * each for each in TOLERANCES]

    def check(answer):
        assert error(answer) <= target

    def loosest(make, size):
        return next(
            each for each in ladder if error(make(workload, True, each, *filter(None, [size]))(points)) <= target
        )

    tolerance = next(each for each in ladder if error(our_answer(workload, tolerance=each)) <= target)
    tolerances = {name: loosest(make, sizes[0]) for name, (make, sizes, _) in peers.items()}
    for daily in stored:
        entries = {"ours": ours(workload, daily, tolerance=tolerance)}
        entries[UNESTIMATED] = ours(workload, daily, tolerance=tolerance, estimate_error=False)
        for name, (make, sizes, runs) in peers.items():
            entries[name] = at_its_best(workload, partial(make, workload, daily, tolerances[name]), sizes, runs, check)
            compiling.setdefault(name, entries[name].first_call)
        yield row(workload, daily, entries)


def draw_error_against_time(path):
    points = SIR.points(CHECKED_RUNS)
    error = contestants.true_error(SIR, points)
    entries, errors = {}, {}
    for exponent in range(3, 12):
        key = "sir-pipeline", exponent
        entries[key], errors[key] = (
            ours(SIR, False, tolerance=10.0**-exponent),
            error(our_answer(SIR, tolerance=10.0**-exponent)),
        )
    for name, (make, sizes, runs) in ADAPTIVE.items():
        for exponent in range(5, 14, 2):
            key, size = (name, exponent), filter(None, sizes[-1:])
            arguments = [10.0**-exponent, *size]
            errors[key] = error(make(SIR, True, *arguments)(points))
            entries[key] = at_its_best(SIR, partial(make, SIR, False, *arguments), [None], runs, lambda _: None)
    for name, (make, sizes, runs) in FIXED_STEP.items():
        entries[name, 0], errors[name, 0] = (
            at_its_best(SIR, partial(make, SIR, False), sizes, runs, lambda _: None),
            error(our_answer(SIR)),
        )
    cost = microseconds(entries)
    figure = Figure((7.2, 4.4), layout="constrained")
    axes = figure.subplots()
    for name, colour, marker in zip(dict.fromkeys(name for name, _ in entries), PALETTE, "osD^vPX", strict=False):
        keys = [key for key in entries if key[0] == name]
        style = {"color": colour, "marker": marker, "markersize": 5, "linestyle": "-" if len(keys) > 1 else ""}
        axes.loglog(
            [cost[key] for key in keys],
            [errors[key] for key in keys],
            label=f"{name}, RK4 at 0.1" if len(keys) == 1 else name,
            **style,
        )
    axes.set(xlabel="time for a run on one core (µs)", ylabel="largest error (fraction of population)")
    axes.set_title("The sir grid, summaries only: further left and lower is better")
    for axis in (axes.xaxis, axes.yaxis):
        readable_ticks(axis)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=110)
    print_table(
        "Error against time",
        ["contestant", "µs a run", "error"],
        [[key[0], f"{cost[key]:.2f}", f"{errors[key]:.1e}"] for key in entries],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="where to draw error against time")
    parser.add_argument("--fastest", action="store_true", help="leave out JAX, diffrax and scipy")
    arguments = parser.parse_args()
    fixed, adaptive = (
        ({"numba loop": FIXED_STEP["numba loop"]}, HEYOKA) if arguments.fastest else (FIXED_STEP, ADAPTIVE)
    )
    print(processor())
    compiling = {}
    header = ["workload", "stored", "our µs a run"]
    rows = (same_steps(workload, daily, compiling, fixed) for workload in WORKLOADS for daily in (False, True))
    print_table("The same RK4 steps: their time over ours", [*header, *fixed], rows)
    rows = (each for workload in WORKLOADS for each in same_error(workload, compiling, peers=adaptive))
    print_table(f"The same measured error, {TARGET:g}: their time over ours", [*header, UNESTIMATED, *adaptive], rows)
    rows = same_error(SIR, compiling, TIGHT_TARGET, stored=[False])
    print_table(
        f"The same measured error, {TIGHT_TARGET:g}: their time over ours", [*header, UNESTIMATED, *HEYOKA], rows
    )
    print_table("Seconds to compile, for sir", list(compiling), [[f"{seconds:.1f}" for seconds in compiling.values()]])
    if arguments.plot:
        with drawing():
            draw_error_against_time(arguments.plot)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["SIR_PIPELINE_CACHE"] = cache
        main()
