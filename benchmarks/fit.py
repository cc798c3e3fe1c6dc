"""A fit of four values with 4,000 effective draws, against the same sampler over scipy's odeint."""

from benchmarks.harness import print_table, processor, timed, use_one_core

use_one_core()

import json
import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

from sir_pipeline.analysis.fit.fitting import fit_study
from sir_pipeline.analysis.fit.observations import read_observations
from sir_pipeline.analysis.fit.posterior import WALKERS, run_chains
from sir_pipeline.study.reader import read_study

POPULATION, DRAWS, DAYS = 1e5, 4000, np.arange(101.0)
RANGES = {"b": (0.2, 1), "k": (0.05, 0.6), "share": (0.05, 1), "first": (1, 50)}


def expected_cases(b, k, share, first):
    def slopes(y, _):
        susceptible, infected = y.tolist()
        infections = b / POPULATION * susceptible * infected
        return -infections, infections - k * infected

    return -share * np.diff(odeint(slopes, [POPULATION - first, first], DAYS, rtol=1e-8, atol=1e-8)[:, 0])


def ours(folder, seen):
    (folder / "data.csv").write_text("time,seen\n" + "".join(f"{day},{count}\n" for day, count in enumerate(seen, 1)))
    study = {"model": "sir", "parameters": RANGES, "population": POPULATION, "initial": {"I": "first"}}
    study |= {
        "time": {"end": 100},
        "outputs": {"fit": {"data": "data.csv", "observe": {"seen": "share*new_infections"}, "likelihood": "poisson"}},
    }
    (folder / "study.yaml").write_text(json.dumps(study))
    read = read_study(folder / "study.yaml")
    return fit_study(read, read_observations(read, read.outputs["fit"]), DRAWS).draws


def with_odeint(seen, starts):
    """It is given its walkers' starts, and so does no search and finds no intervals."""
    low, high = np.transpose(list(RANGES.values()))

    def log_density(unit):
        if not ((unit >= 0) & (unit <= 1)).all():
            return -np.inf
        means = np.maximum(expected_cases(*(low + unit * (high - low)).tolist()), 1e-12)
        return seen @ np.log(means) - means.sum()

    return run_chains(
        lambda units: np.array(list(map(log_density, units))), starts, DRAWS, np.random.default_rng(0), lambda: True
    )


def main():
    seen = np.random.default_rng(0).poisson(expected_cases(0.45, 0.2, 0.3, 10))
    with tempfile.TemporaryDirectory() as folder:
        ours(Path(folder), seen)
        seconds, draws = timed(lambda: ours(Path(folder), seen))
    theirs, their_draws = timed(lambda: with_odeint(seen, draws.units[:WALKERS]))
    assert (abs(draws.units.mean(axis=0) - their_draws.units.mean(axis=0)) < 0.2 * draws.units.std(axis=0)).all()
    rows = [
        [name, f"{time:.1f}", f"{each.effective:,.0f}", f"{time / seconds:.0f}"]
        for name, time, each in (("the whole fit", seconds, draws), ("the sampler over odeint", theirs, their_draws))
    ]
    print_table(processor(), ["", "seconds", "effective draws", "over ours"], rows)


if __name__ == "__main__":
    main()
