"""Values from the closed form of the SIR peak, from DOP853, or from the textbook formula at the same step."""

import numpy as np
import pytest
from pytest import approx

from sir_pipeline import sweep
from sir_pipeline.model.reader import BUILT_IN

import oracle
from support import own_model, study

CITY = {"population": 7_900_000, "initial": {"I": 10}}
MILLION = {"population": 1e6, "initial": {"I": 1}}
SCHOOL = {"model": "sir_mass_action", "parameters": {"b": 0.0022, "k": 0.4477}, "population": 764}


def test_the_oracle_knows_every_built_in():
    assert set(oracle.MODELS) == set(BUILT_IN)


@pytest.mark.parametrize("model", oracle.MODELS)
def test_built_ins_agree_with_scipy(model):
    _, compartments, names = oracle.MODELS[model]
    values = {"b": 0.9, "k": 0.2, "mu": 0.03, "births": 0.04, "v": 0.1, "u": 0.01, "w": 0.02, "sigma": 0.4}
    values = {name: values[name] for name in names.split()}
    end = 3 if model == "sir_inflow" else 60
    cube = sweep(
        study(model=model, parameters=values, population=2, initial={"I": 0.01}, time={"end": end}, tolerance=1e-10)
    )
    initial = [{"S": 1.99, "I": 0.01}.get(name, 0) for name in compartments]
    *curves, infections = oracle.built_in(model, values, initial, cube.time.values)
    for name, curve in zip(compartments, curves, strict=True):
        np.testing.assert_allclose(cube[name], curve, rtol=0, atol=4e-10)
        assert cube[f"final_{name}"] == approx(curve[-1], abs=4e-10)
    assert cube.total_infected == approx(infections[-1], abs=1e-8)
    assert cube.status == 1


def test_four_outbreaks():
    cases = [{"b": 0.5, "k": 1 / 3}, {"b": 0.8, "k": 0.1}, {"b": 1.2, "k": 0.4}, {"b": 2, "k": 0.6}]
    cube = sweep(study(**CITY, parameters={}, cases=cases, time={"end": 100, "step": 0.01, "save_every": 25}))
    assert cube.peak_size.values == approx([497890.4306, 4859052.728, 2373657.640, 2676587.454], rel=1e-9)
    assert cube.peak_size.values == approx(
        [oracle.sir_peak(**case, population=7.9e6, infected=10) for case in cases], rel=1e-9
    )
    assert cube.peak_time.values == approx([74.398531, 22.454115, 17.937093, 10.381555], abs=1e-5)
    assert cube.total_infected[0] == approx(4493922.375, rel=1e-8)
    np.testing.assert_allclose(cube.S + cube.I + cube.R, 7.9e6, rtol=1e-12)


def test_kinds_of_peak():
    cube = sweep(
        study(
            population=7.9e6,
            parameters={"b": 0.5, "k": [0.35, 0.45, 0.6]},
            initial={"I": [10, 0]},
            time={"end": 100, "step": 0.1},
        )
    )
    assert cube.peak_kind.values.T.tolist() == [[0, 2, 1], [1, 1, 1]]
    assert cube.peak_size.values[1:, 0] == approx([1457.652043, 10], rel=1e-7)
    assert cube.peak_time.values[1:, 0].tolist() == [100, 0]
    assert (cube.final_S.sel(initial_I=0) == 7.9e6).all()


def test_a_plateau_is_not_a_peak():
    cube = sweep(study(model="sis", parameters={"b": np.linspace(1, 3, 50), "k": 0.3}, time={"end": 500}))
    assert (cube.peak_kind == 2).all()


def test_the_higher_of_two_close_peaks_is_found():
    model = own_model({"S -> I": "b*S*I/N"}, "b", peak_of="sin(t) + 1e-6*t")
    cube = sweep(study(model=model, parameters={"b": 0.1}, time={"end": 20, "step": 0.07}))
    assert cube.peak_time == approx(4.5 * np.pi, abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "expected", "tolerance"),
    [
        (
            MILLION
            | {
                "model": "sir_vital",
                "parameters": {"b": 0.4, "k": 0.2, "mu": "1/(70*365)"},
                "time": {"end": 365, "step": 0.01},
            },
            {"final_S": 212026.610462, "final_R": 787973.389538},
            1e-9,
        ),
        (  # On the way, I falls to about 1e-278.
            MILLION
            | {
                "model": "sir_vital",
                "parameters": {"b": 146, "k": 73, "mu": "1/70"},
                "time": {"end": 400, "step": 0.01},
            },
            {"final_S": 503934.538910, "final_I": 82.351057},
            1e-8,
        ),
        (
            MILLION
            | {
                "model": "sir_inflow",
                "parameters": {"b": 146, "k": 36.5, "v": "1 - k/b"},
                "time": {"end": 2, "step": 0.001},
            },
            {"final_S": 1575685.659129, "final_I": 2.365740e-07},
            1e-6,
        ),
        (SCHOOL | {"method": "euler", "time": {"end": 20, "step": 0.1}}, {"final_S": 18.21442394}, 1e-9),
        (SCHOOL | {"method": "heun", "time": {"end": 20, "step": 0.1}}, {"final_S": 19.94259659}, 1e-9),
        (
            CITY
            | {
                "model": "sir_vaccination",
                "parameters": {"b": 0.8, "k": 0.1, "mu": 0.06, "v": 0.05, "u": 0.04},
                "time": {"end": 100, "step": 0.02},
            },
            {"peak_size": 2194089.628, "total_infected": 23585847.84},
            1e-8,
        ),
        (
            MILLION
            | {"model": "sir_leaky", "parameters": {"b": 0.6, "k": 0.1, "v": 0.01}, "time": {"end": 200, "step": 0.02}},
            {"peak_size": 318382.3305, "total_infected": 705675.0505},
            1e-8,
        ),
        (
            {
                "model": "sirs",
                "parameters": {"R0": 2.5, "b": "R0*k", "k": 0.2, "w": "1e-2"},
                "time": {"end": 300, "step": 0.05},
            },
            {"peak_size": 239.4918994, "final_I": 28.50211505},
            1e-8,
        ),
    ],
)
def test_fixed_steps(keys, expected, tolerance):
    cube = sweep(study(**keys))
    assert {name: cube[name].item() for name in expected} == approx(expected, rel=tolerance, abs=0)


@pytest.mark.parametrize("end", [1, 2, 3, 2.5, 0.25])
def test_a_given_step_is_taken_exactly_and_the_last_is_cut_short(end):
    infected = 1.0
    for step in np.diff([*np.arange(0, end), end]):
        infected *= 1 - 0.02 * step
    cube = sweep(study(parameters={"b": 0, "k": 0.02}, method="euler", time={"end": end, "step": 1}))
    assert cube.final_I == approx(infected, rel=1e-14)
    assert cube.error / (abs(infected - np.exp(-0.02 * end)) / 1000) == approx(1.2, rel=0.01)


@pytest.mark.parametrize(
    ("peak_of", "b", "rate", "height"),
    [
        ("b*S*I/N", "0.3 - 0.25/(1 + exp(-5*(t - 200)))", 0.3, lambda t, S, I, R: 0.3 * S * I / 1e6),
        ("I*(1 + cos(2*pi*t/7)/2)", 0.16, 0.16, lambda t, S, I, R: I * (1 + np.cos(2 * np.pi * t / 7) / 2)),
        ("min(I, 50000)", 0.3, 0.3, lambda t, S, I, R: np.minimum(I, 50000)),
        ("max(I - 50000, 0)", 0.3, 0.3, lambda t, S, I, R: I - 50000),
    ],
    ids=["incidence under a logistic switch", "weekly reporting", "capped", "overflow"],
)
def test_peaks_of_other_expressions(peak_of, b, rate, height):
    model = own_model({"S -> I": "b*S*I/N", "I -> R": "k*I"}, "b k", peak_of=peak_of)
    cube = sweep(study(**MILLION, model=model, parameters={"b": b, "k": 0.1}, time={"end": 365}))
    times = np.linspace(0, 365, 365_001)
    expected = height(times, *oracle.built_in("sir", {"b": rate, "k": 0.1}, [1e6 - 1, 1, 0], times)[:3]).max()
    assert (cube.status, cube.peak_kind) == (1, 0)
    assert cube.peak_size == approx(expected, abs=2)


def test_a_peak_expression_may_be_undefined_at_the_start():
    model = own_model({"S -> E": "S*I/N", "E -> I": "E", "I -> R": "I/5"}, "", "E I", peak_of="R/(I + R)")
    cube = sweep(study(model=model, parameters={}, initial={"E": 1}, time={"end": 30}))
    assert (cube.status, cube.peak_kind) == (1, 2)
    assert cube.peak_size == approx(cube.final_R / (cube.final_I + cube.final_R))


@pytest.mark.parametrize("method", ["adaptive", "rk4", "gillespie"])
def test_a_population_that_starts_at_0(method):
    flows = {"S -> I": "0*S*I/N", "-> S": "100", "S ->": "S/10*S/N", "I ->": "I"}
    content = {"model": own_model(flows, ""), "initial": {"S": 0, "I": 0}, "time": {"end": 20}, "method": method}
    cube = sweep(content | ({"replicates": 1000} if method == "gillespie" else {}))
    assert (cube.status == 1).all()
    assert float(cube.final_S.mean()) == approx(1000 * (1 - np.exp(-2)), rel=4e-3 if method == "gillespie" else 1e-6)


@pytest.mark.parametrize("method", ["adaptive", "stiff", "rk4"])
@pytest.mark.parametrize("start", [-1e-18, -8])
def test_a_floor_jumps_when_a_step_starts_a_hair_below_0(method, start):
    """From -8, one stiff run lands there by itself. Recovery is at 0.1 r before time 0, and at twice that after."""
    flows, r = {"S -> I": "b*S*I/N", "I -> R": "0.1*r*(2 + floor(t/96.28))*I"}, np.linspace(0.3, 1, 64)
    keys = {"initial": {"S": 1, "I": 1e6}, "time": {"start": start, "end": 4}, "method": method, "trajectories": False}
    cube = sweep({"model": own_model(flows, "b r"), "parameters": {"b": 0, "r": r}} | keys)
    assert (cube.status == 1).all()
    np.testing.assert_allclose(cube.final_I, 1e6 * np.exp(-r * (0.8 - 0.1 * start)), rtol=0, atol=1)
