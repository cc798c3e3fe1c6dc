"""Equilibria of `sir_vaccination` at a million points, against a loop of scipy's fsolve and eigvals, on one core."""

from benchmarks.harness import interleaved, print_table, processor, use_one_core

use_one_core()

import resource
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.linalg import eigvals
from scipy.optimize import fsolve

from benchmarks.workloads import POPULATION, WORKLOADS
from sir_pipeline.analysis.equilibrium.store import write_equilibria
from sir_pipeline.study.reader import read_study

WORKLOAD, POINTS, LOOPED = WORKLOADS[1], 32**4, 20_000


def by_scipy(b, k, mu, v):
    """The same steps as ours: the disease-free state, the reproduction number, the endemic state, the eigenvalues.

    It is helped by a Jacobian worked out by hand, with R eliminated, and by a guess near the answer.
    """

    def slopes(y):
        return [(1 - v) * mu - b * y[0] * y[1] - mu * y[0], (b * y[0] - k - mu) * y[1]]

    def jacobian(y):
        return [[-b * y[1] - mu, -b * y[0]], [b * y[1], b * y[0] - k - mu]]

    state = fsolve(slopes, [1, 0], fprime=jacobian, xtol=1e-10, full_output=True)[0]
    if b * state[0] / (k + mu) > 1:
        guess = [0.9 * (k + mu) / b, mu / (k + mu)]
        state = fsolve(slopes, guess, fprime=jacobian, xtol=1e-10, full_output=True)[0]
    return state[1], eigvals(jacobian(state)).real.max()


def main():
    study = read_study(WORKLOAD.study(POINTS))
    chosen = np.random.default_rng(0).choice(POINTS, LOOPED, replace=False)
    points, looped = WORKLOAD.points(POINTS)[:, chosen].T.tolist(), []
    with tempfile.TemporaryDirectory() as folder:
        stores = (Path(folder, f"{index}.zarr") for index in range(99))
        write_equilibria(study, None, first := next(stores))
        seconds = interleaved(
            {
                "ours": lambda: write_equilibria(study, None, next(stores)),
                "scipy": lambda: looped.append([by_scipy(*point) for point in points]),
            }
        )
        infected = xr.open_zarr(first).I.values.ravel()[chosen] / POPULATION
    agreeing = np.mean(abs(infected - np.array(looped[0])[:, 0]) < 1e-9)
    assert agreeing > 0.99
    ours, theirs = 1e6 * seconds["ours"] / POINTS, 1e6 * seconds["scipy"] / LOOPED
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    header = ["our µs a point, to disk", "scipy's", "ratio", "peak memory (MB)", "points agreeing to 1e-9"]
    print_table(
        processor(),
        header,
        [[f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}", f"{megabytes:.0f}", f"{agreeing:.2%}"]],
    )


if __name__ == "__main__":
    main()
