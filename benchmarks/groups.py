"""SEIR in groups: against heyoka, and as the groups grow in number."""

from benchmarks.harness import interleaved, print_table, processor, timed, touch_memory, use_one_core

use_one_core()

import os
import resource
import tempfile
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

import sir_pipeline
from sir_pipeline.engine.lanes.kernel import vector_width
from sir_pipeline.study.reader import read_study

SIZE, INFECTED, END, TARGET = 5e5, 10.0, 100.0, 1e-6
TOLERANCES = [TARGET * factor for factor in (100, 30, 10, 3, 1, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4)]


def contacts(count, sparse=False):
    matrix = np.random.default_rng(0).uniform(0.2, 1.8, (count, count))
    apart = abs(np.subtract.outer(range(count), range(count)))
    return matrix * (apart <= 2) / 5 if sparse else matrix / count


def axes(side):
    return {"b": np.linspace(0.5, 2, side), "k": np.linspace(0.1, 0.6, side)}


def points(side):
    return np.array([each.ravel() for each in np.meshgrid(*axes(side).values(), indexing="ij")])


def start(count):
    state = np.zeros((4, count))
    state[0] = SIZE
    state[[0, 2], 0] = SIZE - INFECTED, INFECTED
    return state.ravel()


def study(matrix, side, **keys):
    members = [
        {"name": index, "population": SIZE, "initial_I": INFECTED * (index == 0)} for index in range(len(matrix))
    ]
    return {
        "model": "seir",
        "groups": {"age": {"members": members, "contacts": matrix}},
        "parameters": axes(side) | {"sigma": "1/3"},
        "time": {"end": END},
        "trajectories": False,
    } | keys


def ours(matrix, tolerance, side, estimate_error=True):
    return sir_pipeline.sweep(study(matrix, side, tolerance=tolerance, estimate_error=estimate_error))


def as_array(found):
    """(row, run). This copying is not timed."""
    if isinstance(found, list):
        return np.hstack(found)
    return np.vstack([found[f"final_{name}"].values.reshape(found.status.size, -1).T for name in "SEIR"])


def with_heyoka(matrix, tolerance, size, compact):
    """The matrix is compiled in, and the groups' sizes are known to be constant. It finds no peak and no total."""
    import heyoka

    S, E, I, R = (heyoka.make_vars(*(f"{name}{index}" for index in range(len(matrix)))) for name in "SEIR")
    b, k = heyoka.par[0], heyoka.par[1]
    new = [
        b * s * heyoka.sum([c / SIZE * i for c, i in zip(row, I, strict=True)])
        for s, row in zip(S, matrix, strict=True)
    ]
    slopes = [-each for each in new] + [each - (1 / 3) * e for each, e in zip(new, E, strict=True)]
    slopes += [(1 / 3) * e - k * i for e, i in zip(E, I, strict=True)] + [k * i for i in I]
    system, initial = list(zip(S + E + I + R, slopes, strict=True)), np.repeat(np.c_[start(len(matrix))], size, axis=1)
    integrator = heyoka.taylor_adaptive_batch(system, initial, tol=tolerance, fast_math=True, compact_mode=compact)

    def run(side):
        grid, finals = points(side), []
        for first in range(0, side**2, size):
            integrator.set_time(0.0)
            integrator.state[:], integrator.pars[:] = initial, grid[:, first : first + size]
            integrator.propagate_until(END)
            finals.append(integrator.state.copy())
        return finals

    return run


def with_scipy(matrix, b, k):
    def slopes(_, y):
        S, E, I, _ = y.reshape(4, -1)
        new = b * S * (matrix @ I) / SIZE
        return np.concatenate([-new, new - E / 3, E / 3 - k * I, k * I])

    return solve_ivp(slopes, (0, END), start(len(matrix)), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


def growth(side=64):
    matrices = {f"{count} groups": contacts(count) for count in (16, 40, 100)} | {"100 in a chain": contacts(100, True)}
    runs = {name: partial(ours, matrix, TARGET, side) for name, matrix in matrices.items()}
    sir_pipeline.sweep({"model": "si", "parameters": {"b": 1}, "initial": {"S": 9, "I": 1}, "time": {"end": 1}})
    cold = {name: timed(partial(ours, matrix, TARGET, 2))[0] for name, matrix in matrices.items()}
    warm = interleaved(runs)
    rows = [
        [name, f"{cold[name]:.1f}", f"{1e6 * each / side**2:.0f}", f"{each / warm['16 groups']:.1f}"]
        for name, each in warm.items()
    ]
    print_table(processor(), ["", "seconds for a first 4 runs", "µs a run", "over 16 groups"], rows)
    print(f"\nLargest memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:.0f} MB")


def three_groupings(ages, places):
    by_age = [{"name": f"age {index}", "population": SIZE} for index in range(ages)]
    by_place = [
        {"name": f"place {index}", "share": f"1/{places}", "initial_I": INFECTED * (index == 0)}
        for index in range(places)
    ]
    by_doses = [{"name": doses, "share": "1/3", "b": f"b/{1 + doses}"} for doses in range(3)]
    groups = {
        "age": {"members": by_age, "contacts": contacts(ages)},
        "place": {"members": by_place, "contacts": 0.9 * np.eye(places) + 0.1 / places},
        "doses": {"members": by_doses},
    }
    return study(contacts(1), 4) | {"groups": groups}


def full_size():
    studies = {f"{ages} by {places} by 3": three_groupings(ages, places) for ages, places in ((2, 2), (17, 50))}
    reading = interleaved({name: partial(read_study, each) for name, each in studies.items()})
    running = interleaved({name: partial(sir_pipeline.sweep, each) for name, each in studies.items()})
    rows = [[name, f"{1e3 * reading[name]:.0f}", f"{1e3 * running[name] / 16:.1f}"] for name in studies]
    print_table("Ages by places by doses", ["", "ms to read", "ms a run, of 16"], rows)
    print(f"\nLargest memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:.0f} MB")


def against_heyoka(side=240):
    matrix = contacts(16)
    truth = np.transpose([with_scipy(matrix, *point) for point in points(8).T])

    def loosest(make):
        return next(each for each in TOLERANCES if abs(as_array(make(each)(8)) - truth).max() <= TARGET * 16 * SIZE)

    runs = {}
    for name, estimate in {"sweep": True, "sweep, with no error estimate": False}.items():
        own = partial(ours, matrix, estimate_error=estimate)
        runs[name] = partial(own, loosest(lambda tolerance, own=own: partial(own, tolerance)), side)
    tolerance = loosest(lambda tolerance: with_heyoka(matrix, tolerance, 8, True))
    for size, compact in ((vector_width(), False), (vector_width(), True), (2 * vector_width(), True)):
        run = with_heyoka(matrix, tolerance, size, compact)
        runs[f"heyoka, {size} lanes, {'compact' if compact else 'in full'}"] = partial(run, side)
    seconds = interleaved(runs, 7, touch_memory)
    rows = [[name, f"{1e6 * each / side**2:.1f}", f"{each / seconds['sweep']:.2f}"] for name, each in seconds.items()]
    print_table(f"16 groups, at a measured error of {TARGET:g}", ["", "µs a run", "over sweep"], rows)


def to_disk(side=1000):
    content = study(contacts(16), side)
    with tempfile.TemporaryDirectory() as folder:
        on_disk = timed(partial(sir_pipeline.sweep, content, store=f"{folder}/cube.zarr"))[0]
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    share = timed(partial(sir_pipeline.sweep, content))[0] / on_disk
    print(f"\n{side**2:,} runs of 16 groups go to disk at {share:.0%} of their rate in memory, in {megabytes:.0f} MB.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["SIR_PIPELINE_CACHE"] = cache
        growth()
        full_size()
        to_disk()
        against_heyoka()
