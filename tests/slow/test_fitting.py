"""Whether intervals cover the truth as often as they say, and whether the search finds the best fit."""

import os
from dataclasses import replace

import numpy as np
from scipy import stats

from sir_pipeline.analysis.fit.descent import descend
from sir_pipeline.analysis.fit.fitting import fit_study
from sir_pipeline.analysis.fit.likelihoods import Likelihood
from sir_pipeline.analysis.fit.observations import read_observations
from sir_pipeline.study.reader import read_study

import oracle
from support import study, write

SETS = int(os.environ.get("SIR_PIPELINE_DATA_SETS", 400))
"""For three series. Each takes a tenth of a second."""


def fitter(folder, times, likelihood, **keys):
    (folder / "data.csv").write_text("time,seen\n" + "".join(f"{time},1\n" for time in times[1:]))
    fit = {"data": "data.csv", "observe": {"seen": "share*new_infections"}, "likelihood": likelihood}
    read = read_study(
        write(folder, study(population=1e6, initial={"I": 10}, time={"end": times[-1]}, outputs={"fit": fit}, **keys))
    )
    observations = read_observations(read, read.outputs["fit"])

    def fitted(values):
        column = replace(observations.columns["seen"], values=values * 1.0)
        return fit_study(read, replace(observations, columns={"seen": column})).table.set_index("name")

    return fitted


def test_negative_binomial_intervals_cover_the_truth(tmp_path):
    times, generator, covered = np.arange(0.0, 101, 2), np.random.default_rng(0), []
    fitted = fitter(
        tmp_path, times, "negative_binomial", parameters={"b": [0.3, 1], "k": [0.05, 0.6], "share": [0.01, 1]}
    )
    means = 0.2 * np.diff(oracle.built_in("sir", {"b": 0.45, "k": 0.2}, [1e6 - 10, 10, 0], times)[-1])
    for _ in range(200):
        table = fitted(generator.negative_binomial(8, 8 / (8 + means)))[:4]
        covered.append((table.low < [0.45, 0.2, 0.2, 8]) & (table.high > [0.45, 0.2, 0.2, 8]))
    print(f"covered: {(shares := np.mean(covered, axis=0))}")
    assert ((shares >= 0.91) & (shares <= 0.98)).all()


def test_fits_to_several_waves_are_at_least_as_good_as_the_truth(tmp_path):
    times, generator = np.arange(0.0, 1093, 7), np.random.default_rng(0)
    parameters = {"b": [0.25, 1], "k": 0.2, "w": [0.001, 0.02], "share": [0.01, 1]}
    fitted = fitter(tmp_path, times, "normal", model="sirs", parameters=parameters)
    for _ in range(30):
        b, w, share = generator.uniform([0.3, 0.0015, 0.05], [0.9, 0.01, 0.8])
        means = share * np.diff(oracle.built_in("sirs", {"b": b, "k": 0.2, "w": w}, [1e6 - 10, 10, 0], times)[-1])
        seen = generator.negative_binomial(20, 20 / (20 + means))
        assert fitted(seen).value.sse <= ((seen - means) ** 2).sum(), (b, w, share)


def test_intervals_from_three_series_and_a_delay_cover_the_truth(tmp_path):
    weeks, fine, generator = np.arange(7.0, 141, 7), np.linspace(0, 140, 14_001), np.random.default_rng(0)
    so_far = oracle.built_in("sir", {"b": 0.4, "k": 0.2}, [1e6 - 100, 100, 0], fine)[-1]
    late = stats.gamma.cdf(weeks[:, None] - (fine[1:] + fine[:-1]) / 2, (18 / 8) ** 2, scale=8**2 / 18) @ np.diff(
        so_far
    )
    new, deaths = np.diff(so_far[::700]), np.diff(late, prepend=0)
    observe = {
        "cases": {"is": "share*new_infections", "likelihood": "negative_binomial"},
        "deaths": {"is": "fatality*new_infections", "likelihood": "poisson", "delay": {"mean": "lag", "sd": 8}},
        "positive": {"is": "1 - S/N", "likelihood": "binomial", "of": 1000},
    }
    truth = {"b": 0.4, "k": 0.2, "share": 0.1, "fatality": 0.002, "lag": 18}
    ranges = {name: [value / 3, value * 3] for name, value in truth.items()}

    def data():
        positive = np.where(weeks % 35 == 0, generator.binomial(1000, (so_far[700::700] + 100) / 1e6), np.nan)
        cases = generator.negative_binomial(10, 10 / (10 + 0.1 * new))
        return {"time": weeks, "cases": cases, "deaths": generator.poisson(0.002 * deaths), "positive": positive}

    def covers(objective, seen):
        """An interval covers the truth if holding its value there costs little, which is quicker than finding ends."""
        columns = objective.predictor.columns.items()
        columns = {name: replace(each, values=1.0 * seen[name][np.isfinite(seen[name])]) for name, each in columns}
        start = [factor.unit(value) for factor, value in zip(objective.factors, [*truth.values(), 10], strict=True)]
        objective, held = replace(objective, likelihood=Likelihood(columns), central=False), np.eye(6, k=-1, dtype=bool)
        with np.errstate(all="ignore"):
            lowest, *others = descend(objective, np.tile(start, (6, 1)), 20, held, tolerance=1e-3).losses
        return 2 * (others - lowest) < stats.chi2.ppf(0.95, 1)

    for seen in (data() for _ in range(5)):
        keys = {"population": 1e6, "initial": {"I": 100}, "time": {"end": 140}}
        read = read_study(study(parameters=ranges, outputs={"fit": {"data": seen, "observe": observe}}, **keys))
        fit = fit_study(read, read_observations(read, read.outputs["fit"]))
        inside = (fit.table.low[:5] < list(truth.values())) & (fit.table.high[:5] > list(truth.values()))
        assert list(inside) == list(covers(fit.objective, seen))
    print(f"covered: {(shares := np.mean([covers(fit.objective, data()) for _ in range(SETS)], axis=0))}")
    low, high = stats.binom.ppf([0.001, 0.999], SETS, 0.95) / SETS
    assert ((low <= shares) & (shares <= high)).all()
