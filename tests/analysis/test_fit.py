from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

from sir_pipeline import analyse
from sir_pipeline.analysis.fit.fitting import fit_study
from sir_pipeline.analysis.fit.observations import read_observations
from sir_pipeline.pipeline.target import Target

import oracle
from support import STUDIES, axis, own_model, refusal, study, write

DAYS = np.arange(0.0, 61, 2)
*_, PREVALENCE, _, CUMULATIVE = oracle.built_in("sir", {"b": 0.53, "k": 0.17}, [996.5, 3.5, 0], DAYS)
SEEN = list(zip(DAYS, PREVALENCE, strict=True))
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
    best, _ = fitted(tmp_path, SEEN, parameters={}, sample={"n": 32, "ranges": ranges})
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
    slow = prepared(tmp_path, SEEN, parameters=AXES | {"k": 0.1})
    assert "long stretches" in " ".join(fit_study(*observed(slow)).warnings)


@pytest.mark.parametrize("key", ["cases", "sample"])
def test_the_row_is_chosen_by_its_best_fit_and_not_by_the_grid(tmp_path, key):
    # Of the grid's runs, b = 0.65 with the wrong k = 0.25 comes nearest.
    rows = [{"k": 0.1}, {"k": 0.17}, {"k": 0.25}]
    best, warnings = fitted(tmp_path, SEEN, parameters={"b": [0.2, 0.65, 1]}, **{key: rows})
    assert best == approx({"b": 0.53, "k": 0.17, "sse": 0}, rel=1e-6, abs=1e-9)
    assert f"best fit is in {key.removesuffix('s')} 1," in warnings and "about as well" not in warnings


def test_of_scenarios_that_part_after_the_data_the_first_is_taken_and_the_others_are_named(tmp_path):
    noisy = zip(DAYS, PREVALENCE + np.random.default_rng(0).normal(0, 3, len(DAYS)), strict=True)
    cases = [{"name": name, "later": b} for name, b in (("open", 0.5), ("masks", 0.3), ("closed", 0.1))]
    keys = {"changes": [{"at": 61, "set": {"b": "later"}}], "time": {"end": 90}}
    best, warnings = fitted(tmp_path, noisy, cases=cases, **keys)
    assert best["later"] == 0.5 and "about as well in case masks and case closed." in warnings


def test_rows_that_were_not_fitted_are_told(tmp_path, monkeypatch):
    keys = {"parameters": {"b": [0.2, 1]}, "cases": [{"k": 0.17, "c": -1}, {"k": 0.17, "c": 1}, {"k": 0.3, "c": 1}]}
    best, warnings = fitted(tmp_path, SEEN, "I*sqrt(c)", **keys)
    assert best["c"] == 1 and "No run could be compared with the data in case 0:" in warnings
    monkeypatch.setattr("sir_pipeline.analysis.fit.rows._MOST_ROWS", 2)
    assert "Only 2 of 3 rows were fitted" in fitted(tmp_path, SEEN, "I*sqrt(c)", **keys)[1]


@pytest.mark.slow
def test_a_model_that_is_too_mildly_stiff_to_be_handed_over(tmp_path):
    # The two kinds of infected are alike, so their sum is SIR's however fast they mix.
    flows = {"S -> I": "b*S*(I + J)/N", "I -> J": "q*I", "J -> I": "q*J", "I -> R": "k*I", "J -> R": "k*J"}
    model = {
        "compartments": ["S", "I", "J", "R"],
        "infected": ["I", "J"],
        "parameters": ["b", "k", "q"],
        "flows": flows,
    }
    keys = {"parameters": {"b": [0.3, 0.8], "k": 0.17}, "cases": [{"q": q} for q in range(480, 700, 40)]}
    best, warnings = fitted(tmp_path, SEEN, "I + J", model=model, **keys)
    assert best["b"] == approx(0.53, rel=1e-6) and "No run" not in warnings


@pytest.mark.parametrize(("step", "is_far"), [(1, True), (0.001, False)])
def test_fixed_steps_that_would_not_reproduce_the_fit_are_told(tmp_path, step, is_far):
    keys = {"method": "euler", "time": {"end": 60, "step": step}, "parameters": {"b": axis(0.5, 0.56, 7), "k": 0.17}}
    noisy = zip(DAYS, PREVALENCE + np.random.default_rng(0).normal(0, 3, len(DAYS)), strict=True)
    fit = fit_study(*observed(prepared(tmp_path, noisy, **keys)))
    assert fit.table.value[0] == approx(0.53, abs=0.005) and fit.losses.argmin() == 3
    assert ("gives another curve" in " ".join(fit.warnings)) == is_far


@pytest.mark.parametrize("observe", ["I", "3.5*I/first", {"is": "I", "delay": 1e-9}])
def test_what_flags_a_run_after_the_data_costs_the_forecast_and_not_the_fit(observe):
    # At the true b, fewer than 100 are left to be moved.
    keys = {"parameters": {"b": [0.2, 1], "k": 0.17}, "changes": [{"at": 60.1, "move": {"S -> R": 100}}]}
    keys["measures"] = {"first": {"start": "I"}}
    data = pd.DataFrame({"time": DAYS, "seen": PREVALENCE})
    fit = analyse(study(initial={"I": 3.5}, **keys), "fit", data=data, observe={"seen": observe})
    assert fit.data.value[0] == approx(0.53, rel=1e-6) and "There is no forecast" in " ".join(fit.warnings)
    assert fit.tables["forecast"].best.to_numpy() == approx(PREVALENCE, rel=1e-6)


def test_an_estimate_that_flagged_runs_hold_back_is_told(tmp_path):
    keys = {"parameters": {"b": [0.2, 1], "k": 0.17}, "changes": [{"at": 59, "move": {"S -> R": 100}}]}
    best, warnings = fitted(tmp_path, SEEN, **keys)
    assert best["b"] < 0.5 and "borders on values whose runs are flagged" in warnings and "say nothing" not in warnings


def test_a_delay_is_applied_alike_however_long_the_span():
    lags, days = np.arange(0.005, 60, 0.01), np.arange(1.0, 41)
    times, weights = np.linspace(0, 40, 8001), stats.gamma(4, scale=1.25).pdf(lags) * 0.01
    so_far = oracle.built_in("sir", {"b": 0.5, "k": 0.25}, [1e6 - 100, 100, 0], times)[-1]
    means = np.diff([np.interp(day - lags, times, so_far) @ weights for day in days], prepend=0)
    data, observe = pd.DataFrame({"time": days, "y": means.round()}), {"is": "new_infections"}
    options = {"data": data, "observe": {"y": observe | {"delay": {"mean": 5, "sd": 2.5}}}, "likelihood": "poisson"}
    keys = {"parameters": {"b": [0.3, 0.8], "k": 0.25}, "population": 1e6, "initial": {"I": 100}}
    fits = [analyse(study(time={"end": end}, **keys), "fit", **options) for end in (50, 3650)]
    short, long = (each.tables["forecast"].best[:40].to_numpy() for each in fits)
    # An error of a tenth of a standard deviation is what the fit warns of.
    assert long == approx(short, rel=1e-6) and (abs(long - means) < 0.1 * np.sqrt(means)).all()
    for fit in fits:
        _, value, error, low, high = fit.data.iloc[0]
        assert value == approx(0.5, abs=2e-5) and 3.92 * error == approx(high - low, rel=0.01) and not fit.warnings


def test_knots_after_the_data_keep_their_values(tmp_path):
    table = {"table": {"time": [0, 60, 80, 90], "b": [0.3, 0.3, 0.35, 0.4]}, "between": "linear"}
    keys = {"parameters": {"b": table, "k": 0.17}, "time": {"end": 100}}
    data, knots = pd.DataFrame(SEEN, columns=["time", "I"]), {"b": {"from": 0.05, "to": 1}}
    fit = analyse(study(initial={"I": 3.5}, **keys), "fit", data=data, observe={"I": "I"}, knots=knots)
    assert fit.data.value[:4].tolist() == approx([0.53, 0.53, 0.35, 0.4], rel=1e-5)
    assert "say nothing about b_3, so any forecast" in " ".join(fit.warnings)


@pytest.mark.slow
def test_a_total_is_told_from_a_total_so_far(tmp_path):
    measures, rows = (
        {"c": {"total": "infections"}, "so_far_c": {"curve": "c"}},
        list(zip(DAYS, CUMULATIVE, strict=True)),
    )
    assert "`so_far_c: {curve: c}`" in fitted(tmp_path, rows, "c", measures=measures)[1]
    best, warnings = fitted(tmp_path, rows, "so_far_c", measures=measures)
    assert best == approx({"b": 0.53, "k": 0.17, "sse": 0}, rel=1e-6, abs=1e-9) and "whole run" not in warnings


def test_a_series_that_lies_wholly_after_until(tmp_path):
    assert "comes after `until`" in refusal(prepared(tmp_path, SEEN[20:], options={"until": 10}))


@pytest.mark.slow
def test_draws_that_the_forecast_leaves_out_are_counted():
    data = pd.DataFrame({"time": DAYS, "seen": PREVALENCE + np.random.default_rng(0).normal(0, 3, len(DAYS))})
    left = oracle.built_in("sir", {"b": 0.532, "k": 0.17}, [996.5, 3.5, 0], np.array([0, 80.0]))[0, -1]
    keys = {"parameters": {"b": [0.2, 1], "k": 0.17}, "changes": [{"at": 80, "move": {"S -> R": float(left)}}]}
    fit = analyse(study(initial={"I": 3.5}, **keys), "fit", data=data, observe={"seen": "I"}, draws=400)
    beyond = (fit.tables["draws"].b > 0.532).sum()
    assert beyond > 1 and f"leaves out {beyond} draws of 400" in " ".join(fit.warnings)


def test_a_range_that_is_far_too_wide_is_still_searched(tmp_path):
    best, warnings = fitted(tmp_path, SEEN, parameters={"b": [0, 5000], "k": 0.17})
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
