"""Whether intervals cover the truth as often as they say, and whether the search finds the best fit."""

from dataclasses import replace

import numpy as np

from sir_pipeline.analysis.fit.fitting import fit_study
from sir_pipeline.analysis.fit.observations import read_observations
from sir_pipeline.study.reader import read_study

import oracle
from support import study, write


def fitter(folder, times, likelihood, **keys):
    (folder / "data.csv").write_text("time,seen\n" + "".join(f"{time},1\n" for time in times[1:]))
    fit = {"data": "data.csv", "observe": {"seen": "share*new_infections"}}
    read = read_study(
        write(folder, study(population=1e6, initial={"I": 10}, time={"end": times[-1]}, outputs={"fit": fit}, **keys))
    )
    observations = read_observations(read, read.outputs["fit"])

    def fitted(values):
        column = replace(observations.columns["seen"], values=values * 1.0)
        return fit_study(read, replace(observations, columns={"seen": column}), likelihood).table.set_index("name")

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
