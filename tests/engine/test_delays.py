"""past( ), running totals, and triggers that wait: against the method of steps, closed forms and saved curves."""

import math

import numpy as np
import pytest
from delay_families import DELAY_FAMILIES, shares_of_promises
from pytest import approx
from scipy import stats
from scipy.optimize import brentq

from sir_pipeline import StudyError, analyse, sweep
from sir_pipeline.engine import history
from sir_pipeline.engine.codes import Status
from sir_pipeline.study.reader import read_study
from sir_pipeline.study.study_warnings import study_warnings

from support import assert_same_bits, grouped, own_model, refusal, study

METHODS = [{}, {"method": "stiff"}, {"method": "rk4"}]
BY_CHANCE = [{"method": "gillespie"}, {"method": "binomial"}]
SIR = {"S -> I": "b*S*I/N", "I -> R": "k*I"}
CASES = {"cases": {"total": "infections"}}
WEEKLY = "cases - past(cases, 7)"


def timed(keys, end, save_every):
    step = 0.25 if keys.get("method") == "binomial" else None
    return keys | {"time": {"end": end, "save_every": save_every, "step": step}}


@pytest.mark.parametrize("name", DELAY_FAMILIES)
@pytest.mark.slow
def test_delay_equations_agree_with_the_method_of_steps(name):
    family = DELAY_FAMILIES[name]
    cases = [case | {"lag": lag} for case, lag in zip(family.cases(3, 1), (0.6, 7, 33), strict=True)]
    cube = sweep(family.study(cases))
    assert (cube.status == 1).all()
    assert shares_of_promises(cube, list(map(family.truth, cases)), 1e-6).max() < 1


@pytest.mark.parametrize("keys", METHODS)
def test_a_linear_delay_equation_has_its_closed_form(keys):
    """I' = a I(t - lag), from I = 1, is the sum over n of a^n (t - (n - 1) lag)^n / n!. A lag of 0 gives exp(a t)."""
    model = own_model({"-> I": "0.3*past(I, lag)"}, "lag")
    content = {"model": model, "parameters": {"lag": [0, 0.1, 2.5, 20]}, "initial": {"I": 1}, "time": {"end": 10}}
    cube = sweep(content | keys | {"measures": {"before": {"curve": "past(I, lag)"}, "most": {"max": "past(I, 4)"}}})

    def true(time, lag):
        return sum(0.3**n * max(time - (n - 1) * lag, 0) ** n / math.factorial(n) for n in range(60)) if time > 0 else 1

    assert (cube.status == 1).all()
    for lag, run in cube.groupby("lag"):
        assert run.I.values.ravel() == approx([true(time, lag) for time in cube.time.values], abs=1e-6)
        assert run.before.values.ravel() == approx([true(time - lag, lag) for time in cube.time.values], abs=1e-6)
        assert run.most.item() == approx(true(6, lag), abs=1e-6)


def test_a_run_does_not_depend_on_the_lags_of_its_neighbours():
    family = DELAY_FAMILIES["reported cases, with two lags"]
    cases = family.cases(9, 2)
    assert_same_bits(sweep(family.study(cases)).isel(case=[4]), sweep(family.study(cases[4:5])))


def test_memory_follows_the_lag_and_a_full_history_marks_its_run(monkeypatch):
    monkeypatch.setattr(history, "_NUMBERS_IN_A_LANE", 0)
    monkeypatch.setattr(history, "_FEWEST_PIECES", 40)
    model = own_model(SIR | {"S -> I": "b*(1 + 0.5*sin(t))*S*past(I, lag)/N", "R -> S": "R/50"}, "b k lag")
    cube = sweep(study(model=model, parameters={"b": 0.5, "k": 0.2, "lag": [3, 500]}, time={"end": 3000}))
    assert cube.status.values.tolist() == [1, 4]


@pytest.mark.parametrize("keys", [*METHODS, *BY_CHANCE])
def test_a_rule_waits_then_lasts_at_least_so_long_and_then_until_its_condition(keys):
    """Both conditions are of the clock here, so the times are known: it is set off at 10, and `when` ends at 11."""
    rule = {"name": "shut", "when": "10 <= t < 11", "after": "wait", "for": "least", "until": "t >= 30"}
    measures = {"began": {"first": "shut"}, "days": {"total": "shut"}}
    content = study(parameters={"b": 0.5, "k": 0.2, "wait": [0, 5, 25, 200], "least": [2, 28]}, measures=measures)
    cube = sweep(content | {"changes": [rule | {"move": {"-> R": 1}}]} | timed(keys, 100, 1)).squeeze()
    assert (cube.status == 1).all()
    assert cube.began.values == approx(np.array([[10] * 2, [15] * 2, [35] * 2, [np.nan] * 2]), nan_ok=True)
    assert cube.days.values == approx(np.array([[20, 28], [15, 28], [2, 28], [0, 0]]))
    assert (cube.final_S + cube.final_I + cube.final_R).values[:, 0] == approx([1001, 1001, 1001, 1000])


@pytest.mark.parametrize("keys", [*METHODS, *BY_CHANCE])
def test_a_weekly_count_is_the_sum_of_its_days(keys):
    measures = CASES | {"daily": {"new": "infections"}, "weekly": {"curve": WEEKLY}, "so_far": {"curve": "cases"}}
    content = study(initial={"I": 20}, measures=measures, changes=[{"at": 0, "move": {"S -> I": 3}}])
    cube = sweep(content | timed(keys, 60, 1)).squeeze()
    assert cube.weekly.values[8:] == approx(cube.daily.rolling(time=7).sum().values[8:], abs=1e-3)
    assert cube.so_far.values[1:] == approx(cube.daily.cumsum().values[1:]) and cube.weekly.max() > 100
    assert cube.weekly.values[:7] == approx(cube.so_far.values[:7])


@pytest.mark.parametrize("keys", [*METHODS, *BY_CHANCE])
@pytest.mark.slow
def test_a_budget_of_days_ends_a_change_between_two_events(keys):
    """Nobody is infected, so nothing at all happens by chance."""
    changes = [
        {"name": "shut", "when": "t >= 2", "until": "days >= 12"},
        {"name": "tired", "when": "days - past(days, 5) >= 4", "until": "days - past(days, 5) <= 1"},
    ]
    measures = {"days": {"total": "shut"}, "from": {"first": "tired"}, "long": {"total": "tired"}}
    cube = sweep(study(initial={"I": 0}, changes=changes, measures=measures) | timed(keys, 50, 1))
    assert [cube[name].item() for name in measures] == approx([12, 6, 12])


def test_by_chance_a_case_leaves_the_count_exactly_a_lag_later():
    """Imports are a Poisson process, so a week without any comes first at a time whose mean is known."""
    model = own_model({"-> I": "0.3", "I -> R": "I"}, "")
    measures = {"cases": {"total": "-> I"}, "quiet": {"first": f"t >= 7 and {WEEKLY} < 0.5"}, "last": {"final": WEEKLY}}
    content = {"model": model, "initial": {"I": 1}, "measures": measures, "time": {"end": 400}}
    cube = sweep(content | {"method": "gillespie", "replicates": 2000})
    assert stats.ttest_1samp(cube.quiet, math.expm1(2.1) / 0.3).pvalue > 1e-3
    assert stats.ttest_1samp(cube["last"], 2.1).pvalue > 1e-3


@pytest.mark.parametrize("keys", [{}, {"method": "rk4"}])
@pytest.mark.slow
def test_each_place_has_its_own_count_and_lag(keys):
    def content(**changed):
        rule = {"name": "shut", "when": "cases - past(cases, lag) > 30", "after": 2, "scale": {"b": 0.5}}
        return {"changes": [rule | changed], "time": {"end": 80}} | keys

    columns = {"population": [1000, 3000], "initial_I": [1, 5], "lag": [7, 3.5]}
    measures = {"cases": {"total": "infections", "by": "age"}, "began": {"first": "shut", "by": "age"}}
    both = sweep(grouped(np.eye(2), columns, initial={}, measures=measures, **content(each="age")))
    for place, (population, infected, lag) in enumerate(zip(*columns.values(), strict=True)):
        alone = study(population=population, initial={"I": infected}, measures=CASES | {"began": {"first": "shut"}})
        alone = sweep(alone | content() | {"parameters": {"b": 0.5, "k": 0.2, "lag": lag}})
        assert [both.began[place], both.cases[place]] == approx([alone.began.item(), alone.cases.item()], rel=1e-5)


def test_the_reproduction_number_takes_the_past_as_it_was():
    model = own_model(SIR | {"S -> I": "b*S*I/N/(1 + past(I, 10)/50 + cases/900)"}, "b k")
    measures = CASES | {"Rt": {"curve": "reproduction_number"}}
    cube = sweep(study(model=model, measures=measures, time={"end": 60, "save_every": 1}))
    caution = 1 + cube.I.shift(time=10, fill_value=1) / 50 + (999 - cube.S) / 900
    assert cube.Rt.values == approx((2.5 * cube.S / 1000 / caution).values, rel=1e-5)


def delayed(rate, **keys):
    return study(model=own_model(SIR | {"S -> I": rate}, "b k"), **keys)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (delayed("b*S*past(I, -1)/N"), ["flows", "lag of past( ) is -1"]),
        (delayed("b*S*past(I, 1e-9)/N"), ["millionth of the span"]),
        (delayed("b*S*past(I, 1 - 3*k)/N", parameters={"b": 1, "k": [0.1, 0.5]}), ["is -0.5"]),
        (delayed("b*S*past(I, I/10)/N"), ["must be fixed", "I varies"]),
        (delayed("b*S*past(I, t)/N"), ["t varies"]),
        (delayed("b*S*past(I, 1/k)/N", changes=[{"at": 3, "scale": {"k": 2}}]), ["k varies"]),
        (delayed("b*S*past(I)/N"), ["past(x, lag)"]),
        (delayed("b*S*delay(I, 2)/N"), ["past(x, lag)"]),
        (delayed("b*S*past(I, 2)/N", method="gillespie"), ["S -> I", "`stages`"]),
        (delayed("b*S*past(I, 2)/N", measures={"Rt": {"curve": "reproduction_number"}}), ["measures.Rt", "S -> I"]),
        (grouped(np.eye(2), {"population": [5, 5]}, model=delayed("b*S*past(I, 2)/N")["model"]), ["contacts(I, N)"]),
        (study(parameters={"b": "past(k, 2)", "k": 1}), ["parameters.b", "cannot stand in a value"]),
        (study(measures={"x": {"max": "past(I*t, 2)"}}, method="gillespie"), ["varies between events"]),
        (study(measures={"x": {"max": "I"}}, changes=[{"when": "x > 1", "name": "y"}]), ['unknown name "x"']),
        (study(changes=[{"when": "t > 3 and past(I, 2)", "name": "y"}]), ["is not a condition"]),
        (study(changes=[{"at": 3, "after": 1, "name": "y"}]), ['"after" goes with "when"']),
        (study(changes=[{"when": "I > 3", "after": -1, "name": "y"}]), ["`after`", "-1"]),
        (study(changes=[{"when": "I > 3", "after": "I", "name": "y"}]), ["known at the start"]),
    ],
)
def test_refusals(content, words):
    message = refusal(content)
    assert all(word in message for word in words), message


def test_equilibria_say_that_they_take_no_delay():
    with pytest.raises(StudyError, match=r"S -> I has a delay.*stability"):
        analyse(delayed("b*S*past(I, 2)/N"), "equilibrium")


@pytest.mark.parametrize(
    ("by", "subject", "warned"), [(None, "cases", 1), ("age", "cases", 0), (None, "total(cases)", 0)]
)
def test_a_local_rule_on_a_national_count_is_warned_of(by, subject, warned):
    keys = {"changes": [{"each": "age", "when": f"{subject} > 30", "scale": {"b": 0.5}}]}
    content = grouped(
        np.eye(2), {"population": [500, 500]}, measures={"cases": {"total": "infections", "by": by}}, **keys
    )
    assert sum("add `by: age`" in each for each in study_warnings(read_study(content))) == warned


def test_a_fixed_infectious_period_is_ok_after_the_outbreak_and_has_its_final_size():
    model = own_model({"S -> I": "new", "I -> R": "if(t > 5, past(new, 5), 0)"}, "b", define={"new": "b*S*I/N"})
    content = study(model=model, parameters={"b": 0.4}, population=1e6, initial={"I": 10}, time={"end": 300})
    cube = sweep(content | {"changes": [{"at": 5, "move": {"I -> R": 10}}]})
    final_size = brentq(lambda z: (1e6 - 10) * -np.expm1(-2 * (z + 10) / 1e6) - z, 1e4, 1e6)
    assert cube.status == Status.OK and cube.total_infected == approx(final_size, abs=1)


def test_a_condition_that_turns_to_rounding_is_given_a_margin(caplog):
    def rising(margin):
        condition = f"cases - past(cases, 7) > past(cases, 7) - past(cases, 14) + {margin}"
        measures = {"cases": {"total": "infections"}, "rising": {"total": condition}}
        return sweep(study(measures=measures, time={"end": 400})).status

    assert rising(0) == Status.DIVERGED and "margin" in caplog.text
    assert rising(0.01) == Status.OK
