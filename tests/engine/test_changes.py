"""Changes, triggers, moves, tables and measures, against closed forms and scipy's events."""

import json
import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from sir_pipeline import sweep
from sir_pipeline.engine.equations import solve

import oracle
import policies
from support import assert_same_bits, own_model, study

METHODS = [{}, {"method": "rk4"}]
CLOCK = own_model({"S -> I": "rate"}, "rate")
"""I, less its first value, is the integral of the rate."""


def integral(changes=(), end=100, **parameters):
    content = study(model=CLOCK, parameters={"rate": 1} | parameters, initial={"I": 0}, population=1e5)
    cube = sweep(content | {"changes": list(changes), "time": {"end": end}, "tolerance": 1e-9})
    assert (cube.status == 1).all()
    return cube.final_I.values


@pytest.fixture(scope="module")
def truths():
    cases = policies.cases(12, seed=0)
    return cases, [policies.solve(case, "linear") for case in cases]


@pytest.mark.parametrize(("keys", "allowed", "own_allowed"), policies.SETTINGS[:4])
@pytest.mark.slow
def test_random_policies_agree_with_scipys_events(truths, keys, allowed, own_allowed):
    cases, truths = truths
    cube = sweep(policies.study(cases, "linear", **keys))
    assert (cube.status == 1).all()
    assert policies.shares_of_promises(cube, truths, allowed, own_allowed).max() <= 1
    assert cube.Rt.values == approx(np.array([each["Rt"] for each in truths]), rel=own_allowed)
    assert cube.cases.values == approx(np.array([each["cases"] for each in truths]), abs=2e6 * allowed)


def test_a_run_does_not_depend_on_its_neighbours_and_the_stored_study_runs_again(truths):
    cases, _ = truths
    cube = sweep(policies.study(cases, "linear"))
    assert_same_bits(cube.isel(case=[7]), sweep(policies.study(cases[7:8], "linear")))
    assert_same_bits(cube, sweep(json.loads(cube.attrs["study"])))


def window(at, length, **effect):
    return {"at": at, "for": length} | effect


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ([window(10, 30, scale={"rate": 0.5}), window(20, 40, scale={"rate": 0.2})], 10 + 5 + 2 + 4 + 40),
        ([window(10, 60, set={"rate": 2}), window(20, 10, set={"rate": 5})], 10 + 20 + 50 + 80 + 30),
        ([window(20, 10, set={"rate": 5}), window(0, 100, scale={"rate": 2})], 2 * (90 + 50)),
        ([window(-25, 10, every=30, set={"rate": 0})], 100 - 30 - 5),
        ([{"at": 5, "until": 15, "every": 50, "set": {"rate": 0}}], 80),
        ([window(5, 10, every=20, until=50, set={"rate": 0})], 100 - 25),
        ([{"when": "I >= 0", "until": "I > 30", "set": {"rate": 3}}], 30 + 90),
        ([{"when": "I > 10 and t < 30", "for": 15, "scale": {"rate": 2}}], 10 + 60 + 60),
        ([{"at": 10, "every": 10, "move": {"S -> I": 5}}], 150),
        ([{"when": "I > 30", "for": 1, "move": {"I -> S": "I"}}], 10),
    ],
)
def test_timings(changes, expected):
    assert integral(changes) == approx(expected, rel=1e-9)


def test_a_change_to_a_helper_reaches_what_is_computed_from_it():
    assert integral([window(10, 20, scale={"half": 3})], rate="2*twice", twice="2*half", half=0.25) == approx(140)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("mod(t, 7) < 5", 14 * 5 + 2),
        ("floor(t/10)", 450),
        ("if(10 < t < 20 or t >= 90, 2, 0)", 40),
        ("1 + sign(sin(pi*t/10))", 100),
        ("if(t < 10, sqrt(10 - t), 0)", 2 / 3 * 10**1.5),
        ("1000*(abs(t - 61.803) < 0.001)", 2),
    ],
)
def test_steps_end_where_a_test_switches(rate, expected):
    assert integral(rate=rate) == approx(expected, rel=1e-6)


@pytest.mark.parametrize("between", ["hold", "linear"])
def test_ten_years_of_daily_rows(between):
    values = np.random.default_rng(0).uniform(0, 2, 3651)
    table = {"table": {"time": list(range(3651)), "rate": values.tolist()}, "between": between}
    expected = values[:-1].sum() if between == "hold" else np.trapezoid(values)
    assert integral(end=3650, rate=table) == approx(expected, rel=1e-10)


def test_a_seasonal_rate_with_200_changes():
    changes = [{"at": index / 2, "set": {"rate": f"{index % 3}*rate"}} for index in range(200)]
    expected = sum(index % 3 * (0.5 + math.sin(index / 2 + 0.5) - math.sin(index / 2)) for index in range(200))
    assert integral(changes, rate="1 + cos(t)") == approx(expected, rel=1e-6)


@pytest.mark.parametrize("keys", [{}, {"time": {"end": 100, "step": 2}}])
def test_a_crossing_that_begins_and_ends_within_a_step_is_found(keys):
    top = oracle.sir_peak(0.5, 0.2, 1000, 1)
    parameters = {"b": 0.5, "k": 0.2, "limit": [top - 0.1, top + 0.1]}
    cube = sweep(study(parameters=parameters, measures={"over": {"total": "I > limit"}}, **keys))
    # At the top, I'' = -b k I^2/N.
    assert cube.over.values == approx([2 * math.sqrt(2 * 0.1 / (0.1 * top**2 / 1000)), 0], rel=0.05)
    assert cube.over[0] < cube.step[0]


@pytest.mark.parametrize("keys", METHODS)
def test_a_trigger_that_switches_without_end_is_flagged_with_advice(keys, caplog):
    changes = [{"when": "I > 50", "until": "I < floor", "scale": {"b": 0.1}}]
    cube = sweep(study(parameters={"b": 0.5, "k": 0.2, "floor": [25, 50]}, changes=changes, **keys))
    assert cube.status.values.tolist() == [1, 4]
    assert cube.peak_size[0] == approx(50)
    assert "switches without end" in caplog.text and "floor = 50" in caplog.text


def test_moves_are_computed_from_the_state_before_and_saved_after():
    changes = [{"at": 10, "move": {"S -> I": "S/2", "I -> R": "I", "-> S": 100}}]
    measures = {"cases": {"new": "infections"}, "size": {"final": "N"}, "at_first": {"start": "I"}}
    cube = sweep(study(parameters={"b": 0, "k": 0}, changes=changes, measures=measures))
    assert [float(cube[name].sel(time=10)) for name in ("S", "I", "R", "cases")] == [599.5, 499.5, 1, 499.5]
    assert (cube.I.sel(time=9), cube.total_infected, cube["size"], cube.at_first) == (1, 499.5, 1100, 1)
    assert (cube.peak_size, cube.peak_time) == (499.5, 10)


def test_moving_more_than_there_is_marks_the_run(caplog):
    assert sweep(study(changes=[{"at": 10, "move": {"S -> R": 2000}}])).status >= 3
    assert "flagged" in caplog.text


def test_measures_are_stored_without_trajectories_and_do_not_count_in_the_population():
    measures = {"cases": {"new": "S -> I"}, "ill": {"total": "I"}, "top": {"time_of_max": "I"}}
    cube, plain = sweep(study(measures=measures, trajectories=False)), sweep(study())
    assert "I" not in cube and cube.cases.values == approx(-np.diff(plain.S, prepend=999), abs=2e-3)
    assert [0.2 * cube.ill, cube.top] == approx(np.array([plain.final_R, plain.peak_time]), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_trigger_moves_people_to_a_compartment_without_flows(method):
    model = own_model({"S -> I": "b*S*I/N", "I -> R": "k*I"}, "b k", compartments=list("SIRV"))
    changes = [{"when": "I > 50", "move": {"S -> V": "0.3*S"}}]
    cube = sweep(study(model=model, changes=changes, measures={"doses": {"total": "S -> V"}}, **method))
    # Along an SIR outbreak, I + S - N k/b log(S) is constant.
    left = brentq(lambda S: 50 + S - 400 * math.log(S) - (1000 - 400 * math.log(999)), 400, 999)
    assert cube.status == 1 and [cube.final_V, cube.doses] == approx([0.3 * left] * 2, rel=1e-5)


@pytest.mark.parametrize("method", [*METHODS, {"method": "gillespie"}])
def test_a_trigger_that_starts_once(method):
    changes = [{"name": key, "when": "t > 10", "for": 7, "once": key == "single"} for key in ("single", "renewed")]
    cube = sweep(
        study(changes=changes, measures={key[0] * 2: {"total": key} for key in ("single", "renewed")}, **method)
    )
    assert [cube.ss.item(), cube.rr.item()] == approx([7, 90])
    assert [change.get("once") for change in json.loads(cube.attrs["study"])["changes"]] == [True, None]


def test_a_long_table_is_accurate_enough_at_once_to_need_no_second_pass(monkeypatch):
    monkeypatch.setattr(solve, "_ADAPTIVE_PASSES", 1)
    rates = np.random.default_rng(0).uniform(-3, 3, 200)
    rates[1::2] = -rates[::2]
    model = own_model({"S -> I": "0*S", "-> I": "3*I", "I ->": "(3 - r)*I"}, "")
    table = {"table": {"time": np.arange(200), "r": rates}}
    cube = sweep(
        study(
            model=model | {"parameters": {"r": {"min": -3}}},
            parameters={"r": table},
            time={"end": 200, "save_every": 1},
        )
    )
    assert cube.I.values[1:] == approx(np.exp(rates.cumsum()), rel=1e-7) and cube.error < 1e-8
