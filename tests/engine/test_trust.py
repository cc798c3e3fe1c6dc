"""Runs that are easy to get wrong without noticing. The values are from scipy, restarted at each switch."""

import json
import math

import numpy as np
import pytest
from pytest import approx

from sir_pipeline import sweep

import oracle
from support import assert_same_bits, axis, cli, own_model, study, write

MILLION = {"parameters": {}, "population": 1e6, "initial": {"I": 10}}
methods = pytest.mark.parametrize("method", ["adaptive", "rk4"])


def lockdown(b, k, start, end, left, **keys):
    changes = [{"at": start, "set": {"b": f"{left}*b"}}, {"at": end, "set": {"b": "b"}}]
    return study(**MILLION | {"parameters": {"b": b, "k": k}, "changes": changes, "time": {"end": 365}} | keys)


def with_flows(flows, infected="I", **keys):
    return study(**MILLION | {"model": own_model(flows, "", infected)} | keys)


@methods
def test_errors_in_a_lockdown_and_after_it_do_not_cancel(method):
    cube = sweep(lockdown(0.418, 0.2, 10, 190, 0.25, method=method))
    assert (cube.status, cube.S.sel(time=306.6)) == (1, approx(669166.9398, abs=1))


@methods
def test_a_wave_that_is_small_beside_the_population(method):
    cube = sweep(lockdown(0.42, 0.2, 20, 200, 0, method=method, population=1.4e9, initial={"I": 1}))
    assert (cube.status, cube.peak_size, cube.total_infected) == approx((1, 109.9462772, 363.4854718), rel=1e-3)
    assert method == "rk4" or cube.I.sel(time=182.5) == approx(6.256406664e-13, rel=1e-3, abs=0)


def test_a_given_step_that_misses_a_wave_is_flagged(caplog):
    keys = {"method": "euler", "population": 6.7e7, "initial": {"I": 1}, "time": {"end": 365, "step": 1}}
    cube = sweep(lockdown(0.5, 0.25, 10, 190, 0.1, **keys))
    assert cube.status == 2 and cube.peak_size < 10


def test_a_small_wave_that_is_off_by_much_of_itself_is_flagged(caplog):
    keys = {"parameters": {"b": 0.3, "k": 0.2}, "population": 1e10, "method": "euler", "time": {"end": 100, "step": 1}}
    cube = sweep(study(**keys))
    assert cube.status == 2 and cube.error < 1e-5
    assert "5% off their own size" in caplog.text


@methods
def test_a_cap_on_treatment(method):
    flows = {"S -> I": "0.45*S*I/N", "I -> R": "0.1*I + 0.3*min(I, 1000)"}
    cube = sweep(with_flows(flows, time={"end": 200}, method=method))
    assert cube.status == 1
    assert cube.S.sel(time=[110, 114, 118]).values == approx([941308.852, 834669.2, 593339.2293], abs=1)


@pytest.mark.parametrize("doses", ["10000*tanh(S)", "10000*S/(S + 1)", "min(10000, 1000*S)"])
def test_doses_that_run_out(doses):
    cube = sweep(with_flows({"S -> I": "0.3*S*I/N", "I -> R": "0.15*I", "S -> V": doses}, time={"end": 110}))
    assert (cube.status, cube.final_V) == (1, approx(997122.9225, abs=1))


def test_a_root_empties_its_compartment_in_finite_time():
    cube = sweep(with_flows({"S -> V": "20*sqrt(S)", "I -> R": "I"}, initial={"I": 0}, time={"end": 200}))
    assert cube.status == 1
    assert cube.S.values == approx((1000 - 10 * cube.time.values).clip(0) ** 2, abs=1)


def test_a_pulse_that_begins_and_ends_within_a_step():
    cube = sweep(with_flows({"S -> V": "3e9*max(0, 1e-4 - (t - 61.7)^2)", "I -> R": "0*I"}))
    assert cube.final_V == approx(4000, rel=1e-9)


def test_a_compartment_that_dips_below_zero_within_a_step_is_flagged():
    cube = sweep(with_flows({"S -> I": "0*S", "I -> R": "0.41 - 0.0082*t"}))
    assert cube.status == 3 and cube.final_I == approx(10)


@methods
def test_an_infection_that_runs_backwards_is_flagged(method, caplog):
    model = own_model({"S -> I": "0.5*(1 - cut)*S*I/N", "I -> R": "0.1*I"}, "cut")
    cube = sweep(study(model=model, parameters={"cut": [0.9, 1, 1.3]}, initial={"I": 100}, method=method))
    assert cube.status.values.tolist() == [1, 1, 3]
    assert "infection flows from turning negative" in caplog.text


def test_other_flows_may_run_backwards():
    cube = sweep(with_flows({"S -> I": "0*I", "S -> V": "(S - V)/200"}, initial={"I": 0, "V": 1e6}))
    assert (cube.status, cube.final_S) == (1, approx(5e5 * (1 - math.exp(-1))))


def test_a_wave_from_below_the_smallest_float():
    keys = MILLION | {
        "model": "sir_vital",
        "parameters": {"b": 0.75, "k": 0.5, "mu": "1/25550"},
        "time": {"end": 36500},
    }
    cube = sweep(study(**keys))
    assert cube.I.min() == 0
    assert (cube.status, cube.total_infected) == (1, approx(890778.0, rel=1e-5))
    assert sweep(study(**keys | {"time": {"end": 36500, "step": 0.1}})).status == 2


def test_the_infected_are_followed_down_to_the_smallest_float_and_back():
    cube = sweep(lockdown(2, 1, 0, 1500, 0, time={"end": 2900, "save_every": 1}))
    times = cube.time.values
    exact = 10 * np.exp(-times + 2 * (1 - 1e-5) * (times - 1500).clip(0))
    held = exact > 1e-305
    assert cube.status == 1
    assert cube.I.values[held] == approx(exact[held], rel=1e-3, abs=0)
    assert (cube.I.values[~held] < 2e-305).all()


def test_a_strain_regrows_from_far_below_a_slow_ward():
    model = own_model({"S -> I": "b*S*I/N", "I -> H": "I", "H -> R": "H/1e4"}, "b", "I H")
    cube = sweep(lockdown(2, 1, 0, 1000, 0, model=model, parameters={"b": 2}, time={"end": 1990}))
    assert (cube.status, cube.final_I) == (1, approx(10 * math.exp(-10 - 2e-5 * 990), rel=1e-3))


def test_imports_after_an_outbreak_has_vanished():
    model = own_model({"S -> I": "0*I", "I -> R": "I", "-> I": "imports"}, "imports")
    changes = [{"at": 3000, "set": {"imports": 2}}]
    cube = sweep(study(model=model, parameters={"imports": 0}, changes=changes, time={"end": 3010, "save_every": 1}))
    assert cube.status == 1
    assert cube.I[-11:].values == approx(2 - 2 * np.exp(-np.arange(11.0)), rel=1e-6, abs=1e-300)


@methods
def test_an_outbreak_that_dies_out_is_not_flagged(method):
    cube = sweep(study(parameters={"b": [0, 0.1, 3], "k": 1}, time={"end": 36500}, method=method))
    assert (cube.status == 1).all() and (cube.final_I < 1e-300).all()


def test_chaos_is_right_or_flagged(caplog):
    parameters = {"b": "2*(1 + 0.15*cos(2*pi*t/365))", "sigma": "1/8", "k": "1/5", "mu": "1/18250"}
    keys = {"model": "seir", "parameters": parameters, "population": 5e6, "initial": {"E": 500, "I": 500, "R": 4.7e6}}
    cube = sweep(study(**keys, time={"end": 36500}))
    assert cube.status == 2 or cube.final_S == approx(444215.565, abs=10)
    assert sweep(study(**keys, time={"end": 4 * 36500})).status == 2
    assert "chaos" in caplog.text


WITHIN_HOST = {"T -> E": "2.7e-5*T*V", "E -> I": "4*E", "I ->": "5.2*I", "-> V": "0.012*I", "V ->": "3*V"}


@pytest.mark.parametrize(
    ("keys", "shortest"),
    [
        (with_flows({"S -> I": "0.5*S*I/N", "I -> R": "0.3*I", "S -> Q": "2000*S*I/N", "Q -> S": "Q/14"}), 0.1),
        (with_flows(WITHIN_HOST, "E I V", population=4e8, initial={"V": 0.075}, time={"end": 10}), 0.002),
    ],
    ids=["tracing", "within a host"],
)
@methods
def test_large_coefficients_that_are_not_fast_rates_cost_no_steps(keys, shortest, method):
    cube = sweep(keys | {"method": method})
    assert cube.status == 1 and cube.step > shortest


def test_a_first_estimate_that_blows_up_does_not_condemn_the_run():
    flows = {"S -> I": "1.287624835*S*I/N", "I -> R": "0.04946*I", "S -> Q": "traced*S*I/N", "Q -> S": "Q/14"}
    model = own_model(flows | {"-> S": "38", "I ->": "0.0232*I"}, "traced")
    keys = {"parameters": {"traced": axis(20, 300, 400)}, "population": 2e5, "initial": {"I": 6}, "time": {"end": 500}}
    assert (sweep(study(model=model, **keys)).status == 1).all()


def test_advice_for_a_step_that_is_too_long_works(caplog):
    content = with_flows({"S -> I": "0.3*S*I/N", "I -> R": "0.15*I", "S -> V": "10000*S/(S + 1)"}, time={"end": 110})
    assert sweep(content | {"time": {"end": 110, "step": 0.5}}).status > 1
    assert "Remove time.step" in caplog.text and "at any step" not in caplog.text
    assert sweep(content).status == 1


@pytest.mark.parametrize(
    "rate", ["1/(t - 50.3)^2", "1/(50.3 - t)", "sqrt(abs(t - 50.3) - 0.01)", "log(abs(t - 50.3) - 0.01)^2"]
)
def test_a_flow_that_is_undefined_for_a_moment_is_not_stepped_over(rate):
    cube = sweep(with_flows({"S -> I": "0*I", "S -> V": rate}))
    assert cube.status > 1 and cube.error > 1e-6


def test_a_run_whose_infected_vanish_at_a_huge_rate_is_given_up_with_its_reason(caplog):
    cube = sweep(study(parameters={"b": 0.5, "k": [1e3, 1e12]}))
    assert cube.status.values.tolist() == [1, 4]
    assert "some rate is huge" in caplog.text
    assert cube.I[1, 0] == 1 and cube.I[1, 1:].isnull().all()


@pytest.mark.parametrize("unit", [1e-9, 86400e3])
def test_the_unit_of_time_does_not_matter(unit):
    cube = sweep(study(parameters={"b": 0.5 / unit, "k": 0.2 / unit}, time={"end": 100 * unit}))
    assert (cube.status, cube.peak_size) == (1, approx(oracle.sir_peak(0.5, 0.2, 1000, 1), abs=1e-3))


def test_the_adaptive_method_keeps_to_a_longest_step():
    cube = sweep(study(method="adaptive", time={"end": 100, "step": 0.3}))
    assert cube.step == approx(0.3) and cube.step <= 0.3 and cube.error < 1e-12
    assert json.loads(cube.attrs["study"])["tolerance"] == 1e-6


def test_a_run_that_starts_at_its_steady_state_has_no_peak_in_its_noise():
    keys = {"model": "sis", "parameters": {"b": axis(1, 3, 21), "k": 0.3}, "time": {"end": 3000}}
    assert (sweep(study(**keys, initial={"I": "population*(1 - k/b)"})).peak_kind == 1).all()


def test_runs_with_kinks_and_retries_are_the_same_alone_as_among_others():
    model = own_model({"S -> I": "b*S*I/N", "I -> R": "0.1*I + 0.3*min(I, cap)"}, "b cap")
    among = sweep(study(model=model, parameters={"b": [0.45, 1, 20], "cap": [0, 1, 30, 500, 2000]}))
    for b, cap in [(0.45, 1), (1, 30), (20, 500), (20, 0)]:
        assert_same_bits(sweep(study(model=model, parameters={"b": b, "cap": cap})), among.sel(b=b, cap=cap))


COUNTER = {"S -> I": "0.5*S*I/N", "I -> R": "I/4", "-> Cases": "0.5*S*I/N"}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_flows(COUNTER), "Cases is counted in N"),
        (with_flows({"S ->": "0.5*S*I/N", "-> I": "0.5*S*I/N", "I -> R": "0.2*I"}), "total_infected is 0"),
        (lockdown(0.5, 0.2, 20, 170, 0.04), "below one person and then come back, from 7e-9 of a person"),
        (lockdown(0.5, 0.2, 20, 170, 0.04, method="rk4"), "below one person and then come back"),
        (with_flows(COUNTER) | {"model": own_model(COUNTER, "", define={"N": "S + I + R"})}, None),
        (lockdown(0.5, 0.2, 20, 170, 0.04, population=1, initial={"I": 1e-5}), None),
        (study(initial={"I": 0.01}, time={"end": 1000}), None),
    ],
    ids=["a counter", "no infection", "a trough", "a trough by rk4", "N defined", "fractions", "from a small seed"],
)
def test_warnings_are_given_by_check_and_after_the_sweep(tmp_path, caplog, content, words):
    assert sweep(content).status == 1
    for said in (caplog.text, cli("check", write(tmp_path, content), "-d", tmp_path).output.partition("Warning")[2]):
        assert words in said if words else not said
