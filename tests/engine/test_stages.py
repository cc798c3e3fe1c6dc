"""Erlang stays, against closed forms and the stages written out for scipy."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import solve_ivp

from sir_pipeline import analyse, sweep

from support import assert_drawn_from, cli, grouped, own_model, refusal, study, write

METHODS = [{}, {"method": "stiff"}, {"method": "rk4"}]


def cohort(flows, stages, **keys):
    """A thousand people who enter I at the start."""
    model = own_model({"S -> I": "0*S"} | flows, "")
    return study(model=model, parameters={}, stages=stages, initial={"I": 1000}, time={"end": 20}) | keys


@pytest.mark.parametrize("keys", METHODS)
def test_a_stay_is_erlang_and_deaths_take_from_every_stage(keys):
    flows = {"I -> R": "0.15*I", "I -> H": "I/20", "I ->": "0.03*I"}
    cube = sweep(cohort(flows, {"I": 4}, measures={"dead": {"total": "I ->"}, "admitted": {"total": "I -> H"}}, **keys))
    survive = (0.8 / 0.83) ** 4 * stats.gamma.cdf(20, 4, scale=1 / 0.83)
    assert cube.I.values == approx(
        1000 * stats.gamma.sf(cube.time, 4, scale=1 / 0.8) * np.exp(-0.03 * cube.time.values), abs=1e-3
    )
    assert [cube.final_R, cube.admitted] == approx([750 * survive, 250 * survive], abs=1e-3)
    assert cube.dead + cube.final_I + cube.final_R + cube.final_H == approx(1000)
    assert cube.status == 1 and cube.peak_size == 1000 and not any("stage" in name for name in cube.variables)


def test_the_flows_that_end_a_stay_can_be_stated():
    flows = {"I -> R": "0.2*I", "I -> D": "0.03*I"}
    cube = sweep(cohort(flows, {"I": {"count": 3, "flows": "I->R"}}))
    assert cube.I.values == approx(
        1000 * stats.gamma.sf(cube.time, 3, scale=5 / 3) * np.exp(-0.03 * cube.time.values), abs=1e-3
    )


@pytest.mark.parametrize("keys", METHODS)
def test_a_flow_that_is_no_multiple_of_its_source_and_a_move_take_in_proportion(keys):
    flows = {"S -> E": "0.8*S*I/N", "E -> I": "E/3", "I -> R": "0.2*I", "I -> Q": "min(0.1*I, 5)"}
    changes = [{"at": 25, "move": {"I -> Q": 20, "-> E": 7}}]
    content = study(model=own_model(flows, "", "E I"), parameters={}, initial={"E": 10}, stages={"E": 2, "I": 3})
    cube = sweep(content | {"changes": changes, "time": {"end": 60, "save_every": 10}} | keys)

    def slopes(_, y):
        S, E1, E2, *stages, _, _ = y
        stages, I = np.array(stages), sum(stages)
        new, isolated = 0.8 * S * I / y.sum(), min(0.1, 5 / max(I, 1)) * stages
        onward = 0.6 * stages
        infectious = [2 / 3 * E2, *onward[:2]] - onward - isolated
        return [-new, new - 2 / 3 * E1, 2 / 3 * (E1 - E2), *infectious, onward[2], isolated.sum()]

    y = solve_ivp(slopes, (0, 25), [990, 10, *[0] * 6], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    y[3:6], y[1], y[7] = y[3:6] * (1 - 20 / y[3:6].sum()), y[1] + 7, y[7] + 20
    y = solve_ivp(slopes, (25, 60), y, "DOP853", rtol=1e-12, atol=1e-12, t_eval=[30, 60]).y
    assert cube.status == 1
    assert cube.I.sel(time=[30, 60]).values == approx(y[3:6].sum(axis=0), abs=1e-3)
    assert cube.final_Q == approx(y[7, 1], abs=1e-3)


def test_the_error_of_a_sum_of_stages_is_that_of_the_sum():
    cube = sweep(cohort({"I -> R": "0.05*I", "R -> S": "R"}, {"I": 30}, method="euler", time={"end": 40, "step": 0.01}))
    true = 1000 * stats.gamma.sf(cube.time, 30, scale=20 / 30)
    assert 1 <= cube.error / (abs(cube.I - true).max() / 1000) < 1.5


def test_reproduction_numbers_and_the_endemic_state():
    parameters = {"b": 0.6, "sigma": 0.1, "k": 0.1, "mu": 0.02}
    content = study(model="seir", parameters=parameters, stages={"E": 3, "I": 2}, time={"end": 3000})
    content["measures"] = {"Rt": {"curve": "reproduction_number"}}
    number = 0.6 * (0.3 / 0.32) ** 3 * (1 - (0.2 / 0.22) ** 2) / 0.02
    cube, steady = sweep(content), analyse(content, "equilibrium").data
    assert steady.reproduction_number == approx(number) and approx(1000 / number) == steady.S
    assert cube.Rt[0] == approx(0.999 * number) and cube.Rt[-1] == approx(1, abs=1e-6)
    assert [steady[name] for name in "EIR"] == approx([cube[f"final_{name}"].item() for name in "EIR"], abs=1e-3)


def test_a_capped_flow_counts_in_the_reproduction_number():
    model = own_model({"S -> I": "0.8*S*I/N", "I -> R": "0.2*I", "I -> Q": "min(0.1*I, 5)"}, "", stages={"I": 2})
    steady = analyse(study(model=model, parameters={}), "equilibrium").data
    assert steady.reproduction_number == approx(0.8 * (1 - (0.4 / 0.5) ** 2) / 0.1)


@pytest.mark.slow
def test_people_who_change_their_group_keep_their_stage():
    content = grouped(np.eye(2), {"population": [1000, 1], "initial_I": [1000, 0]}, initial={}, stages={"I": 5})
    content["groups"]["age"]["moves"] = [[0, 0.3], [0.1, 0]]
    content |= {"parameters": {"b": 0, "k": 0.2}, "changes": [{"at": 3, "promote": {"age": 0.5}}], "time": {"end": 15}}
    cube = sweep(content)
    assert cube.I.sum("age").values == approx(1000 * stats.gamma.sf(cube.time, 5), abs=1e-3)
    assert cube.I.sel(time=1.5, age="g1") / cube.I.sel(time=1.5).sum() == approx(0.75 * (1 - np.exp(-0.6)), rel=1e-5)


def test_by_chance_the_survivors_are_binomial_and_a_move_is_of_exactly_its_amount():
    content = cohort({"I -> R": "0.2*I"}, {"I": 4}, method="gillespie", replicates=2000, time={"end": 4})
    cube = sweep(content | {"changes": [{"at": 4, "move": {"I -> S": 101}}]})
    assert (cube.final_S == 101).all() and (cube.status == 1).all()
    assert_drawn_from(cube.final_R, stats.binom(1000, stats.gamma.cdf(4, 4, scale=1 / 0.8)).cdf)


@pytest.mark.parametrize(
    ("stages", "words"),
    [
        ({"R": 2}, ["stages.R", "no flow leaves it"]),
        ({"S": 2}, ["no stay to divide", "S -> I", "flows: [S -> I]"]),
        ({"X": 2}, ["not a compartment"]),
        ({"I": 2.5}, ["whole number from 1 to 200"]),
        ({"I": 0}, ["whole number from 1 to 200"]),
        ({"I": [2, 3]}, ["cannot be swept"]),
        ({"I": {"count": 2, "flows": ["S -> I"]}}, ["no flow S -> I leads out of I", "I -> R"]),
    ],
)
def test_refusals(stages, words):
    message = refusal(study(model=own_model({"S -> I": "b*S*I/N", "I -> R": "k*I"}, "b k"), stages=stages))
    assert all(word in message for word in words), message


def test_check_says_which_flows_end_the_stay(tmp_path):
    output = cli(
        "check", write(tmp_path, study(model="seir", parameters={"b": 1, "k": 1, "sigma": 1}, stages={"I": 3}))
    ).output
    assert "I is the sum of 3 stages. Its stay ends by I -> R, and every stage is left by I ->." in " ".join(
        output.split()
    )
