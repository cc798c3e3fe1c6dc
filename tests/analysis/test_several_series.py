"""Fits in which each series has its own noise and delay, and fits of a table's rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, interpolate, optimize, signal, stats

from sir_pipeline import analyse
from sir_pipeline.analysis.fit.diagnostics import effective_size, rank_r_hat
from sir_pipeline.analysis.fit.mcmc import run_chains
from sir_pipeline.analysis.fit.observations import read_observations
from sir_pipeline.analysis.fit.prediction import Predictor
from sir_pipeline.study.reader import read_study

import oracle
from support import study

WEEKS, FINE = np.arange(7.0, 141, 7), np.linspace(0, 140, 1401)
KEYS = {"population": 1e6, "initial": {"I": 100}, "time": {"end": 140}}


@cache
def infections(b):
    """So far, as a function of time."""
    curve = interpolate.CubicSpline(FINE, oracle.built_in("sir", {"b": b, "k": 0.2}, [1e6 - 100, 100, 0], FINE)[-1])
    return lambda times: curve(np.maximum(times, 0))


def reported(b, mean, sd):
    if sd == 0:
        return np.diff(infections(b)(WEEKS - mean), prepend=0)
    delay = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    so_far = integrate.quad_vec(lambda chance: infections(b)(WEEKS - delay.ppf(chance)), 0, 1, epsrel=1e-7)[0]
    return np.diff(so_far, prepend=0)


@pytest.mark.parametrize(("mean", "sd"), [(18, 8), (3, 9), (10.3, 0.2), (4.6, 0), (0, 0), (300, 40)])
def test_reporting_delays_agree_with_quadrature(mean, sd):
    observe = {"x": {"is": "new_infections", "delay": {"mean": "m", "sd": sd}}}
    fit = {"data": {"time": WEEKS, "x": WEEKS}, "observe": observe}
    found = read_study(study(parameters={"b": 0.4, "k": 0.2, "m": [mean, 1]}, outputs={"fit": fit}, **KEYS))
    means = Predictor(found, read_observations(found, found.outputs["fit"]).columns)({"m": np.array([mean, 1.0])}, 2)
    assert means[0] == approx(reported(0.4, mean, sd), rel=2e-3, abs=0.5)


@pytest.fixture(scope="module")
def data():
    generator, new = np.random.default_rng(0), reported(0.4, 0, 0)
    table = pd.DataFrame({"time": WEEKS, "cases": generator.negative_binomial(9, 9 / (9 + 0.1 * new))})
    table["deaths"] = generator.poisson(0.01 * reported(0.4, 12, 0))
    table["tested"] = np.where(WEEKS % 35 == 0, 500 + WEEKS, np.nan)
    table["positive"] = generator.binomial(table.tested.fillna(0).astype(int), (infections(0.4)(WEEKS) + 100) / 1e6)
    table["signal"] = generator.normal(new / 1e4, 2)
    return table.assign(positive=table.positive.where(table.tested > 0))


@pytest.fixture(scope="module")
def result(data):
    observe = {
        "cases": {"is": "share*new_infections", "likelihood": "negative_binomial"},
        "deaths": {"is": "0.01*new_infections", "likelihood": "poisson", "delay": "lag"},
        "positive": {"is": "1 - S/N", "likelihood": "binomial", "of": "tested"},
        "signal": {"is": "new_infections/1e4", "likelihood": "normal"},
    }
    parameters = {"b": [0.25, 0.7], "k": 0.2, "share": [0.02, 1], "lag": [2, 30]}
    return analyse(study(parameters=parameters, **KEYS), "fit", data=data, observe=observe, until=119, draws=500)


def test_each_series_has_its_own_likelihood(data, result):
    data, table = data[data.time <= 119], result.data.set_index("name").value
    surveys = data.dropna()

    def log_likelihood(b, share, lag, size, variance):
        new, deaths = reported(b, 0, 0)[:17], 0.01 * reported(b, lag, 0)[:17] + 1e-12
        return (
            stats.nbinom.logpmf(data.cases, size, size / (size + share * new)).sum()
            + stats.poisson.logpmf(data.deaths, deaths).sum()
            + stats.binom.logpmf(surveys.positive, surveys.tested, (infections(b)(surveys.time) + 100) / 1e6).sum()
            + stats.norm.logpdf(data.signal, new / 1e4, variance**0.5).sum()
        )

    names = ["b", "share", "lag", "dispersion_cases", "variance_signal"]
    assert table.index.tolist() == [*names, "log_likelihood"] and not result.warnings
    ours = table[names].to_numpy()
    assert log_likelihood(*ours) == approx(table.log_likelihood, abs=0.01)
    best = optimize.minimize(
        lambda x: -log_likelihood(*ours * np.exp(x)), np.zeros(5), options={"maxiter": 3, "eps": 1e-6}
    )
    assert -best.fun < table.log_likelihood + 0.02


def test_the_forecast_has_the_percentiles_of_what_will_be_observed(result):
    forecast, table = result.tables["forecast"].set_index(["series", "time"]), result.data.set_index("name").value
    assert forecast.loc["cases"].index.tolist() == WEEKS.tolist()
    assert forecast.best["cases"].values == approx(table.share * reported(table.b, 0, 0), rel=1e-5)
    last = forecast.loc["positive", 140]
    assert [last["q2.5"], last["q97.5"]] == approx(stats.binom.ppf([0.025, 0.975], 570, last.best) / 570, abs=0.006)


def test_the_chains(result):
    chains = result.chains
    assert list(chains) == ["b", "share", "lag", "dispersion_cases"] and chains.b.dims == ("chain", "draw")
    assert rank_r_hat(chains.to_dataarray().values.T) < 1.011
    assert result.tables["chains"].set_index(["chain", "draw"]).to_xarray().equals(chains)


def test_r_hat_sees_chains_that_differ_in_place_or_only_in_scale():
    chains = np.random.default_rng(0).standard_cauchy((400, 8, 1))
    first = (np.arange(8) == 0)[:, None]
    assert rank_r_hat(chains) < 1.005
    assert rank_r_hat(chains + 2 * first) > 1.02 and rank_r_hat(chains * (1 + 4 * first)) > 1.02


def test_the_effective_size_of_an_autoregression():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((2000, 32, 1)), axis=0)
    assert effective_size(chains) == approx(2000 * 32 * 0.2 / 1.8, rel=0.1)


def test_the_sampler_on_a_curved_and_skewed_density():
    def log_density(places):
        x, y = places.T
        return stats.gamma.logpdf(x, 3) + stats.norm.logpdf(y, x**2 / 4, 0.5)

    generator = np.random.default_rng(0)
    draws = run_chains(log_density, generator.uniform(1, 2, (64, 2)), 5000, generator, lambda: True)
    x, y = draws.chains.reshape(-1, 2).T
    assert draws.r_hat <= 1.01 and draws.effective >= 5000
    assert stats.kstest(x, stats.gamma(3).cdf).statistic < 0.02
    assert stats.kstest(y - x**2 / 4, stats.norm(0, 0.5).cdf).statistic < 0.02


def test_the_rows_of_a_table_can_be_fitted():
    times, rates, days = [0, 20, 45, 80], [0.45, 0.15, 0.3, 0.2], np.arange(101.0)

    def slopes(t, y):
        new = np.interp(t, times, rates) * y[0] * y[1] / 1e6
        return -new, new - 0.2 * y[1]

    solution = integrate.solve_ivp(slopes, (0, 100), [1e6 - 100, 100], t_eval=days, rtol=1e-11, atol=1e-9, max_step=0.5)
    guess = {"table": {"time": times, "b": [0.3] * 4}, "between": "linear"}
    found = analyse(
        study(parameters={"b": guess, "k": 0.2}, **KEYS | {"time": {"end": 100}}),
        "fit",
        data={"time": days[1:], "cases": -np.diff(solution.y[0])},
        observe={"cases": "new_infections"},
        knots={"b": {"from": 0.01, "to": 1}},
    ).data
    assert found.name[:4].tolist() == ["b_1", "b_2", "b_3", "b_4"] and found.value[:4].tolist() == approx(
        rates, rel=1e-5
    )


def test_knots_have_draws_and_an_axis_may_be_called_dispersion():
    cases = np.random.default_rng(0).negative_binomial(30, 30 / (30 + 0.1 * np.diff(infections(0.4)(WEEKS), prepend=0)))
    parameters = {"b": {"table": {"time": [0, 30], "b": [0.35, 0.35]}}, "k": 0.2, "dispersion": [0.01, 0.5]}
    options = {"observe": {"cases": "dispersion*new_infections"}, "likelihood": "negative_binomial", "draws": 100}
    options |= {"data": {"time": WEEKS, "cases": cases}, "knots": {"b": {"from": 0.3, "to": 0.5}}}
    chains = analyse(study(parameters=parameters, **KEYS), "fit", **options).chains
    assert [chains[name].median() for name in ("b_1", "b_2", "dispersion")] == approx([0.4, 0.4, 0.1], rel=0.15)
    assert chains.dispersion_.median() > 5
