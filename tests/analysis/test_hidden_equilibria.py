"""Steady states and thresholds that the plainest search would miss, or would report in a misleading way."""

import numpy as np
import pytest
import xarray as xr
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from sir_pipeline import analyse, sweep
from sir_pipeline.analysis.equilibrium import roots
from sir_pipeline.analysis.equilibrium.store import write_equilibria
from sir_pipeline.outputs.equilibrium import warnings_in
from sir_pipeline.study.reader import read_study

from support import axis, grouped, own_model, study


@pytest.fixture
def solved(tmp_path):
    def solve(threshold=None, **keys):
        write_equilibria(read_study(study(**{"time": {"end": 1}} | keys)), threshold, tmp_path / "equilibrium.zarr")
        found = xr.open_zarr(tmp_path / "equilibrium.zarr").load()
        return found, " ".join(warnings_in(found.attrs))

    return solve


def test_a_compartment_with_no_flows_keeps_its_value(solved):
    flows = {"-> S": "0.02*P", "S -> I": "S*I/P", "I -> R": "0.23*I"} | {f"{x} ->": f"0.02*{x}" for x in "SIR"}
    model = own_model(flows, "") | {"compartments": list("SIRP")}
    found, _ = solved(model=model, parameters={}, population=None, initial={"S": 0.5, "I": 0.01, "P": 1})
    assert approx((0.25, 0.06, 1), rel=1e-9) == (found.S, found.I, found.P)


def test_counters_and_the_dead_are_set_aside(solved):
    flows = {"S -> I": "0.5*S*I/N", "I -> R": "0.2*I", "-> S": "N/100", "-> C": "0.5*S*I/N", "-> Sum": "C"}
    flows |= {f"{x} -> D": f"{x}/100" for x in "SIR"} | {"I -> Never": "0*I"}
    model = own_model(flows, "", define={"N": "S + I + R"})
    found, warnings = solved(model=model, parameters={}, initial={"I": 1, "Never": 7})
    assert (found.reproduction_number, found.S, found.stable, found.Never) == approx((0.5 / 0.21, 993 * 0.42, 1, 7))
    assert found[["C", "D", "Sum"]].to_dataarray().isnull().all() and not warnings


def test_a_slow_roll_out_leaves_time_for_an_outbreak(solved):
    found, warnings = solved(model="sir_leaky", parameters={"b": [0.1, 0.6], "k": 0.2, "v": 1e-4})
    assert found.initial_reproduction_number.values == approx([0.49995, 2.9997])
    assert (found.reproduction_number == 0).all()
    assert "In 1 run, the reproduction number is below 1 in the long run, but above 1 at the start" in warnings


def test_waning_immunity_lets_an_outbreak_come_late(solved):
    found, warnings = solved(model="sirs", parameters={"b": 0.6, "k": 0.2, "w": 1e-3}, initial={"I": 100, "R": 720})
    assert (found.initial_reproduction_number, found.reproduction_number) == approx((0.6, 3))
    assert "may come late" in warnings


def test_backward_bifurcations_against_the_quadratic(solved):
    """SIS with a leaky vaccine."""
    flows = {"S -> I": "b*S*I/N", "V -> I": "leak*b*V*I/N", "I -> S": "I", "S -> V": "0.2*S", "V -> S": "0.002*V"}
    parameters = {"b": axis(1, 60, 119), "leak": [0.01, 0.02, 0.05, 0.1]}
    found, warnings = solved(model=own_model(flows, "b leak"), parameters=parameters)
    b, leak = xr.broadcast(found.b, found.leak)
    square, linear = leak * b**2, b * (0.002 + leak * 0.2 + leak * (1 - b))
    constant = 0.202 - b * (0.002 + leak * 0.2)
    upper = (-linear + np.sqrt((linear**2 - 4 * square * constant).where(lambda x: x >= 0))) / (2 * square)
    expected = 1000 * upper.where(upper > 0, 0)
    hidden = int(((expected > 0) & (found.reproduction_number < 1)).sum())
    assert hidden > 50
    assert found.I.values == approx(expected.values, rel=1e-8)
    assert f"In {hidden} runs, there is an endemic state though" in warnings


def test_a_few_deaths_hide_an_endemic_state(solved):
    flows = {"S -> I": "S*I/N", "I -> R": "I/5", "R -> S": "w*R", "I ->": "fatal*I"}
    found, warnings = solved(model=own_model(flows, "w fatal"), parameters={"w": [0, 0.01], "fatal": [0, 1e-5]})
    assert found.endemic.values.tolist() == [[0, 0], [1, 0]]
    assert "In 1 run, the disease-free state is given because" in warnings


@pytest.mark.parametrize(
    ("b", "values", "expected"),
    [
        ("0.05*x", [2, 5], 4),
        ("x/1e7", [2, 5], 2e6),
        ("0.5*exp(x)", [-2, 5], np.log(0.4)),
        ("0.1*(1 - x)", [0, 0.5], np.nan),
    ],
    ids=["contacts", "doses", "below zero", "not by a negative rate"],
)
def test_thresholds_of_helpers(solved, b, values, expected):
    found, _ = solved("x", parameters={"x": values, "b": b, "k": 0.2})
    assert found.critical_x.values == approx([expected] * 2, nan_ok=True)


def test_a_search_gives_up_soon_where_a_flow_drains_an_empty_compartment(solved, monkeypatch):
    solves = []
    monkeypatch.setattr(roots, "solve_each", lambda *given, own=roots.solve_each: solves.append(1) or own(*given))
    flows = {"S -> I": "b*S*I/N", "I -> R": "I/5", "-> S": "1", "S -> R": "3", "S ->": "S/1000", "R ->": "R/1000"}
    found, _ = solved(model=own_model(flows, "b"), parameters={"b": 0.5})
    assert found.answer == 2 and len(solves) < 100


def test_seasons_in_sis_give_the_mean_of_b_over_k(solved):
    b = "b0*(1 + 0.6*cos(2*pi*t/365))^2*(1 + 0.1*sin(2*pi*t/7))"
    found, warnings = solved("b0", model="sis", parameters={"b0": [0.1, 0.5], "b": b, "k": 0.2})
    assert "NaN" not in str(warnings)
    assert found.reproduction_number.values == approx(found.b0.values * 1.18 / 0.2, rel=1e-9)
    assert found.initial_reproduction_number.values == approx(found.b0.values * 1.6**2 / 0.2)
    assert found.critical_b0.values == approx([0.2 / 1.18] * 2)
    assert (found.answer == 1).all() and found.S.isnull().all()


def test_seasons_in_seir_against_floquet_multipliers(solved):
    parameters = {"b": "b0*(1 + 0.8*cos(2*pi*t/cycle))", "b0": [0, 0.3, 2], "cycle": [7, 365], "sigma": 0.1, "k": 0.2}
    found, _ = solved(model="seir", parameters=parameters)

    def growth(number, b0, cycle):
        def slopes(t, y):
            b = b0 / number * (1 + 0.8 * np.cos(2 * np.pi * t / cycle))
            return (np.array([[-0.1, b], [0.1, -0.2]]) @ y.reshape(2, 2)).ravel()

        end = solve_ivp(slopes, (0, cycle), np.eye(2).ravel(), "DOP853", rtol=1e-11, atol=1e-30, first_step=1e-3).y[
            :, -1
        ]
        return np.log(abs(np.linalg.eigvals(end.reshape(2, 2))).max())

    for cycle in (7, 365):
        expected = brentq(growth, 1, 2, args=(0.3, cycle))
        assert found.reproduction_number.sel(cycle=cycle).values == approx([0, expected, expected / 0.15], rel=1e-6)
    assert expected < 1.4, "long seasons lower it below the 1.5 of the mean"


@pytest.mark.parametrize(
    "parameters",
    [
        {"b": "2 + cos(t)*exp(-t)"},
        {"b": "3 + cos(t) + cos(sqrt(2)*t)"},
        {"b": "2 + cos(t^2)"},
        {"b": 2, "births": "mu*(1 + sin(t)/2)"},
    ],
    ids=["fading", "no common period", "a chirp", "a seasonal population"],
)
def test_forcing_without_a_period_gets_no_number(solved, parameters):
    found, warnings = solved(model="sir_vital", parameters={"k": 1, "mu": 0.01} | parameters)
    assert np.isnan(found.reproduction_number) and found.initial_reproduction_number > 1
    assert "the reproduction number is NaN" in str(warnings)


@pytest.mark.parametrize(
    "uptake", ["min(doses, S/5)", "doses*S/(S + 100)", "doses*tanh(S/1000)", "doses*S/(S + R + 1)", "doses*S/N"]
)
@pytest.mark.parametrize("waning", [0, 1 / 500])
def test_r0_under_a_limited_supply_of_vaccine(solved, uptake, waning):
    flows = {"S -> I": "b*S*I/N", "V -> I": "0.3*b*V*I/N", "I -> H": "I/100", "I -> R": "I/5", "H -> R": "H/8"}
    flows |= {"R -> S": "R/300", "S -> V": uptake, "V -> S": "w*V", "-> S": "N/2e4"}
    flows |= {f"{name} ->": f"{name}/2e4" for name in "SIHRV"}
    parameters = {"b": 0.9, "w": waning, "doses": [10, 300, 5000]}
    found, _ = solved(model=own_model(flows, "b w doses"), parameters=parameters, population=4e5)

    def gain(S, doses):
        names = {"S": S, "R": 0, "N": 4e5, "doses": doses, "tanh": np.tanh}
        return (1 / 2e4 + waning) * (4e5 - S) - eval(uptake, names)

    share = np.array([brentq(gain, 0, 4e5, (doses,), xtol=1e-14) for doses in parameters["doses"]]) / 4e5
    assert found.reproduction_number.values == approx(0.9 * (0.3 + 0.7 * share) / (0.21 + 1 / 2e4), rel=1e-9)


def test_an_endemic_state_far_beyond_the_capacity_for_treatment(solved):
    flows = {"S -> L": "0.009*S*I/N", "S -> I": "0.001*S*I/N", "L -> I": "L/2e4", "T -> L": "0.005*T*I/N"}
    flows |= {"I -> T": "I/900 + min(I/300, 1)", "-> S": "N*mu"} | {f"{name} ->": f"{name}*mu" for name in "SLIT"}
    keys = {"model": own_model(flows, "mu", "L I"), "parameters": {"mu": 4e-5}, "population": 4e5}
    found, _ = solved(**keys)
    late = sweep(study(**keys, initial={"I": 1000}, time={"end": 1e6}))
    assert found.endemic == 1 and found.I.item() == approx(late.final_I.item(), rel=1e-5)


def test_vectors_that_hatch_in_proportion_to_their_hosts_do_not_share_their_total():
    flows = {"S -> I": "b*S*W/N", "I -> R": "I/7", "U -> W": "0.2*U*contacts(I, N)", "-> U": "N/10", "-> S": "N/25e3"}
    flows |= {"U ->": "U/14", "W ->": "W/14"} | {f"{name} ->": f"{name}/25e3" for name in "SIR"}
    model, columns = own_model(flows, "b", "I W", define={"N": "S + I + R"}), {"population": [1e5, 4e5, 2e4]}
    contacts = np.random.default_rng(8).dirichlet(np.ones(3), 3)
    found = analyse(grouped(contacts, columns, model=model, parameters={"b": [0.06, 0.1, 0.35]}), "equilibrium").data
    # Every group has the same contacts in all, so each is at the endemic state of one population.
    k, b = 1 / 7 + 4e-5, found.b.values
    force = (b * 1.4 * 0.2 * 14 / k - 1) * 4e-5 / (1 + 0.2 * 14 * 4e-5 / k)
    assert (found.S.isel(age=0) / 1e5).values == approx(4e-5 / (4e-5 + force), rel=1e-8)
