from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

from sir_pipeline.analysis.fit.fitting import fit_study
from sir_pipeline.analysis.fit.observations import read_observations
from sir_pipeline.pipeline.target import Target

import oracle
from support import STUDIES, axis, own_model, refusal, study, write

DAYS = np.arange(0.0, 61, 2)
*_, PREVALENCE, _, CUMULATIVE = oracle.built_in("sir", {"b": 0.53, "k": 0.17}, [996.5, 3.5, 0], DAYS)
AXES = {"b": axis(0.2, 1, 9), "k": axis(0.05, 0.5, 9, scale="log")}


def prepared(folder, rows, observe="I", options=(), **keys):
    text = rows if isinstance(rows, str) else "time,seen\n" + "".join(f"{time},{value}\n" for time, value in rows)
    (folder / "data.csv").write_text(text, "utf-8")
    outputs = {"fit": {"data": "data.csv", "observe": {"seen": observe}} | dict(options)}
    return write(
        folder, study(**{"parameters": AXES, "initial": {"I": 3.5}, "time": {"end": 60}} | keys, outputs=outputs)
    )


def observed(path):
    request = Target.read(path, Path("results")).requests["fit"]
    return request.study, read_observations(request.study, request.node)


def fitted(*arguments, **keys):
    fit = fit_study(*observed(prepared(*arguments, **keys)))
    return dict(zip(fit.table.name, fit.table.value, strict=True)), " ".join(fit.warnings)


def test_the_boarding_school():
    fit = fit_study(*observed(STUDIES / "school_fit.yaml"))
    assert fit.table.name.tolist() == ["b", "k", "sse"]
    assert fit.table.value.tolist() == [
        approx(1.66923, abs=5e-6),
        approx(0.44345, abs=5e-6),
        approx(4121.94, abs=0.005),
    ]
    assert not fit.warnings


def test_rates_and_an_initial_value_from_prevalence_with_gaps_in_any_order(tmp_path):
    rows = [(time, "" if time in (4, 30) else value) for time, value in zip(DAYS, PREVALENCE, strict=True)][::-1]
    best, _ = fitted(tmp_path, rows, initial={"I": [1, 10]})
    assert best == approx({"b": 0.53, "k": 0.17, "initial_I": 3.5, "sse": 0}, rel=1e-6, abs=1e-9)


def test_rates_and_a_reporting_share_from_incidence(tmp_path):
    rows = zip(DAYS[1:], 0.4 * np.diff(CUMULATIVE), strict=True)
    best, warnings = fitted(tmp_path, rows, "share*new_infections", parameters=AXES | {"share": [0.1, 0.5, 1]})
    assert best == approx({"b": 0.53, "k": 0.17, "share": 0.4, "sse": 0}, rel=1e-6, abs=1e-9)
    assert "left out" not in warnings


def test_a_first_count_of_unknown_interval_is_left_out(tmp_path):
    best, warnings = fitted(tmp_path, list(zip(DAYS[1:], np.diff(CUMULATIVE), strict=True))[5:], "new_infections")
    assert best["b"] == approx(0.53, rel=1e-6)
    assert "first row of seen is left out" in warnings


def test_a_sample_is_fitted_too(tmp_path):
    ranges = {"b": {"from": 0.2, "to": 1}, "k": {"from": 0.05, "to": 0.5}}
    best, _ = fitted(tmp_path, zip(DAYS, PREVALENCE, strict=True), parameters={}, sample={"n": 32, "ranges": ranges})
    assert (best["b"], best["k"]) == approx((0.53, 0.17), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("observe", ["I", "new_infections"])
def test_standard_errors_cover_the_truth_as_often_as_they_should(tmp_path, observe):
    exact = PREVALENCE[1:] if observe == "I" else np.diff(CUMULATIVE)
    read, observations = observed(prepared(tmp_path, zip(DAYS[1:], exact, strict=True), observe))
    generator, scores = np.random.default_rng(0), []
    for _ in range(100):
        noisy = replace(observations.columns["seen"], values=exact + generator.normal(0, 3, len(exact)))
        table = fit_study(read, replace(observations, columns={"seen": noisy})).table
        scores.append(abs(table.value[:2] - [0.53, 0.17]) / table.standard_error[:2])
    assert np.mean(np.array(scores) < 1) == approx(0.67, abs=0.1)
    assert np.mean(np.array(scores) < 2.05) == approx(0.95, abs=0.045)


def test_warnings(tmp_path):
    rows = list(zip(DAYS, PREVALENCE, strict=True))
    assert "b is on its upper bound, 0.5" in fitted(tmp_path, rows, parameters=AXES | {"b": axis(0.2, 0.5, 4)})[1]
    product = {"b": "contacts*chance", "contacts": axis(1, 9, 5), "chance": axis(0.05, 0.5, 5), "k": AXES["k"]}
    assert "cannot tell contacts and chance apart" in fitted(tmp_path, rows, parameters=product)[1]
    idle = {"parameters": AXES | {"later": [70, 80]}, "changes": [{"at": "later", "set": {"b": 0}}]}
    assert "say nothing about later" in fitted(tmp_path, rows, **idle)[1]


@pytest.mark.parametrize(
    ("options", "unit", "times"),
    [({}, "day", [0, 7, 21, 28]), ({"origin": "2020-02-15"}, "day", [7, 14, 28, 35]), ({}, "weeks", [0, 1, 3, 4])],
)
def test_dates(tmp_path, options, unit, times):
    rows = [("22/02/2020", 1), ("29/02/2020", 2), ("14/03/2020", 3), ("21/03/2020", 4)]
    _, observations = observed(prepared(tmp_path, rows, options=options, time={"end": 60, "unit": unit}))
    assert observations.columns["seen"].times.tolist() == times


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,seen\n1,1\n2,many\n3,3\n", ["row 3", 'column "seen"', '"many" is not a number']),
        ("time,seen\n1,1\n2,5-10\n3,3\n", ["row 3", '"5-10" is not a number']),
        ("time,seen\n1,1\n,2\n3,3\n", ["row 3", 'column "time"', "missing"]),
        ("time,seen\n71,1\n72,2\n99,3\n", ["row 2", "outside the span"]),
        ("time,seen\n03/04/2020,1\n04/04/2020,2\n", ["row 2", "ambiguous"]),
        ("time,seen\n3/4,1\n4/4,2\n5/4,2\n", ["row 2", "whole date"]),
        ("time,sean\n1,1\n", ['no column "seen"', '"sean"']),
        ("time,seen\n1,\n2,\n", ["no usable values"]),
        ("time,seen\n1,1\n2,2\n", ["2 values cannot be fitted to 2 observations"]),
    ],
)
def test_bad_data(tmp_path, text, words):
    message = refusal(prepared(tmp_path, text))
    assert all(word in message for word in words), message


def test_a_change_is_in_force_for_an_observation_at_its_time(tmp_path):
    model = own_model({"S -> I": "b*S*I/N", "I -> R": "k*I"}, "b k seen")
    keys = {"model": model, "parameters": AXES | {"seen": 0.2}, "changes": [{"at": 20, "set": {"seen": 0.8}}]}
    best, _ = fitted(tmp_path, zip(DAYS, np.where(DAYS < 20, 0.2, 0.8) * PREVALENCE, strict=True), "seen*I", **keys)
    assert best == approx({"b": 0.53, "k": 0.17, "sse": 0}, rel=1e-6, abs=1e-9)


COUNTS = np.random.default_rng(0).poisson(0.5 * np.diff(CUMULATIVE))
SHARES = {"b": axis(0.3, 0.8, 3), "k": 0.17, "share": axis(0.1, 1, 3)}


def counted(folder, counts=COUNTS, parameters=SHARES, likelihood="poisson"):
    options = {"likelihood": likelihood}
    return observed(
        prepared(folder, zip(DAYS[1:], counts, strict=True), "share*new_infections", options, parameters=parameters)
    )


@cache
def incidence(b):
    return np.diff(oracle.built_in("sir", {"b": b, "k": 0.17}, [996.5, 3.5, 0], DAYS)[-1])


def test_a_negative_binomial_fit_and_its_profile_agree_with_scipy(tmp_path):
    counts = np.random.default_rng(1).negative_binomial(4, 4 / (4 + 0.5 * np.diff(CUMULATIVE)))
    fit = fit_study(*counted(tmp_path, counts, likelihood="negative_binomial"))
    table = fit.table.set_index("name")
    assert table.index.tolist() == ["b", "share", "dispersion", "log_likelihood"] and not fit.warnings

    def profile(b):
        def loss(logs):
            share, size = np.exp(logs)
            return -stats.nbinom.logpmf(counts, size, size / (size + share * incidence(b))).sum()

        return optimize.minimize(loss, [-1, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})

    best = profile(table.value.b)
    assert table.value[1:].tolist() == approx([*np.exp(best.x), -best.fun], rel=1e-4)
    assert [profile(end).fun - best.fun for end in (table.low.b, table.high.b)] == approx([1.9207] * 2, abs=0.01)


def test_draws_agree_with_quadrature(tmp_path):
    parameters = SHARES | {"share": axis(0.1, 1, 3, scale="log")}
    fit = fit_study(*counted(tmp_path, parameters=parameters), 8000, 0, {"share": ("normal", 0.45, 0.02)})
    rates, shares = np.linspace(0.49, 0.57, 41), np.linspace(0.38, 0.58, 101)
    means = np.array([np.outer(shares, incidence(b)) for b in rates])
    weights = np.exp(stats.poisson.logpmf(COUNTS, means).sum(axis=2)) * stats.norm.pdf(shares, 0.45, 0.02)
    for name, values, chances in (("b", rates, weights.sum(axis=1)), ("share", shares, weights.sum(axis=0))):
        mean = np.average(values, weights=chances)
        deviation = np.average((values - mean) ** 2, weights=chances) ** 0.5
        assert fit.draws_table[name].mean() == approx(mean, abs=0.07 * deviation)
        assert fit.draws_table[name].std() == approx(deviation, rel=0.05)
    assert fit.draws.r_hat <= 1.01 and not fit.warnings


def test_a_rival_optimum_and_a_wrong_likelihood_are_told(tmp_path):
    twofold = SHARES | {"b": "0.53 + (x - 1)*(x - 2)", "x": axis(0.9, 2.1, 4)}
    assert "Another optimum" in " ".join(fit_study(*counted(tmp_path, parameters=twofold)).warnings)
    wild = COUNTS * np.resize([0, 1, 5], len(COUNTS))
    assert "likelihood: negative_binomial" in " ".join(fit_study(*counted(tmp_path, wild)).warnings)
    slow = prepared(tmp_path, zip(DAYS, PREVALENCE, strict=True), parameters=AXES | {"k": 0.1})
    assert "long stretches" in " ".join(fit_study(*observed(slow)).warnings)


def test_a_range_that_is_far_too_wide_is_still_searched(tmp_path):
    best, warnings = fitted(tmp_path, zip(DAYS, PREVALENCE, strict=True), parameters={"b": [0, 5000], "k": 0.17})
    assert best["b"] == approx(0.53, rel=1e-6) and "range of b is far wider" in warnings


def test_running_totals_of_a_compartment_and_a_measure_together(tmp_path):
    recovered = oracle.built_in("sir", {"b": 0.53, "k": 0.17}, [996.5, 3.5, 0], DAYS)[2]
    rows = "".join(
        f"{t},{100 + total},{new}\n"
        for t, total, new in zip(DAYS, recovered, np.diff(CUMULATIVE, prepend=0), strict=True)
    )
    options = {"cumulative": "seen", "observe": {"seen": "R", "new": "cases"}}
    best, _ = fitted(tmp_path, f"time,seen,new\n{rows}", options=options, measures={"cases": {"new": "S -> I"}})
    assert best == approx({"b": 0.53, "k": 0.17, "sse": 0}, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("observe", ["share*new_infections", "(new_infections + cases)*share/2"])
def test_a_reporting_share_that_changes_within_a_row(tmp_path, observe):
    # The share rises on day 21, in the middle of a row, and 5 people are infected at once on day 0.5.
    parameters, changes = (
        {"b": 0.53, "k": 0.17},
        [{"at": 21, "set": {"share": 0.6}}, {"at": 0.5, "move": {"S -> I": 5}}],
    )
    first = oracle.built_in("sir", parameters, [996.5, 3.5, 0], np.array([0, 0.5]))[:, -1]
    so_far = oracle.built_in("sir", parameters, first[:3] + np.array([-5, 5, 0]), np.r_[0.5, 1:61])[-1] + first[-1] + 5
    daily = np.diff(so_far[1:], prepend=0) * np.where(np.arange(60) < 21, 0.1, 0.6)
    keys = {"parameters": AXES | {"share": 0.1}, "changes": changes, "measures": {"cases": {"new": "S -> I"}}}
    best, _ = fitted(tmp_path, zip(DAYS[1:], daily.reshape(-1, 2).sum(axis=1), strict=True), observe, **keys)
    assert best == approx(parameters | {"sse": 0}, rel=1e-6, abs=1e-9)
