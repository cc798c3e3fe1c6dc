"""A fit of four values with 4,000 effective draws, against samplers over scipy's odeint."""

from benchmarks.harness import print_table, processor, timed, use_one_core

use_one_core()

import json
import tempfile
from functools import partial
from pathlib import Path

import emcee
import numpy as np
from scipy.integrate import odeint

from sir_pipeline.analysis.fit.diagnostics import effective_size, rank_r_hat
from sir_pipeline.analysis.fit.fitting import fit_study
from sir_pipeline.analysis.fit.mcmc import run_chains
from sir_pipeline.analysis.fit.observations import read_observations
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


def log_densities(seen, units):
    low, high = np.transpose(list(RANGES.values()))
    found = np.full(len(units), -np.inf)
    for row in np.flatnonzero(((units >= 0) & (units <= 1)).all(axis=1)):
        means = np.maximum(expected_cases(*(low + units[row] * (high - low)).tolist()), 1e-12)
        found[row] = seen @ np.log(means) - means.sum()
    return found


def with_emcee(seen, starts):
    """Differential-evolution moves, until the draws are enough. It is not held to an R-hat of 1.01."""
    moves = [
        (emcee.moves.DEMove(sigma=0.1), 0.6),
        (emcee.moves.DEMove(gamma0=0.2, sigma=0.3), 0.2),
        (emcee.moves.StretchMove(), 0.2),
    ]
    sampler = emcee.EnsembleSampler(*starts.shape, partial(log_densities, seen), moves=moves, vectorize=True)
    state = emcee.State(starts, random_state=np.random.RandomState(0).get_state())
    while not sampler.iteration or effective_size(chains := sampler.get_chain(discard=sampler.iteration // 3)) < DRAWS:
        state = sampler.run_mcmc(state, 100)
    return chains


def main():
    seen = np.random.default_rng(0).poisson(expected_cases(0.45, 0.2, 0.3, 10))
    with tempfile.TemporaryDirectory() as folder:
        ours(Path(folder), seen)
        seconds, draws = timed(lambda: ours(Path(folder), seen))
    # The others are given their starts, and so do no search and find no intervals.
    densities, starts = partial(log_densities, seen), draws.chains[-1]
    found = {
        "the whole fit": (seconds, draws.chains),
        "emcee over odeint": timed(lambda: with_emcee(seen, draws.unit_points[:128])),
        "our sampler over odeint": timed(
            lambda: run_chains(densities, starts, DRAWS, np.random.default_rng(0), lambda: True).chains
        ),
    }
    rows = []
    for name, (time, chains) in found.items():
        assert (
            abs(draws.unit_points.mean(axis=0) - chains.mean(axis=(0, 1))) < 0.2 * draws.unit_points.std(axis=0)
        ).all()
        rows.append(
            [
                name,
                f"{time:.1f}",
                f"{effective_size(chains):,.0f}",
                f"{rank_r_hat(chains):.3f}",
                f"{time / seconds:.0f}",
            ]
        )
    print_table(processor(), ["", "seconds", "effective draws", "R-hat", "over ours"], rows)


if __name__ == "__main__":
    main()
