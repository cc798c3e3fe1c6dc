"""The stochastic methods, against whole distributions that are known exactly."""

import json
import math
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, stats

from sir_pipeline import analyse, sweep
from sir_pipeline.analysis import replicates
from sir_pipeline.engine.stochastic import work
from sir_pipeline.study.reader import read_study

import policies
from support import assert_drawn_from, assert_same_bits, axis, cli, grouped, made, own_model, refusal, study, write

EXACT = {"method": "gillespie", "replicates": 40_000, "trajectories": False}


def in_steps(end, step, **keys):
    return EXACT | {"method": "binomial", "time": {"end": end, "step": step}} | keys


def cdf_of(chances):
    return lambda edges: [sum(chance for value, chance in chances.items() if value <= edge) for edge in edges]


def process(flows, infected=0, end=10, **keys):
    model = {"compartments": ["S", "I"], "infected": ["I"], "flows": flows}
    return {"model": model, "initial": {"S": 1, "I": infected}, "time": {"end": end}} | EXACT | keys


def test_final_sizes():
    waiting, sizes = {(28, 2): 1.0}, defaultdict(float)
    while waiting:
        following = defaultdict(float)
        for (S, I), chance in waiting.items():
            infects = 0.5 * S / 30 / (0.5 * S / 30 + 0.2)
            following[S - 1, I + 1] += chance * infects
            following[S, I - 1] += chance * (1 - infects)
        for (S, I), chance in following.items():
            sizes[28 - S] += chance * (I == 0)
        waiting = {state: chance for state, chance in following.items() if state[1] and chance}
    cube = sweep(study(population=30, initial={"I": 2}, time={"end": 1000}, **EXACT))
    assert_drawn_from(cube.total_infected, cdf_of(sizes))
    assert "error" not in cube and (cube.final_R == cube.total_infected + 2).all()


def test_births_and_deaths():
    growth = math.exp(0.1 * 10)
    extinct, ratio = (rate * (growth - 1) / (0.3 * growth - 0.2) for rate in (0.2, 0.3))
    cube = sweep(process({"-> I": "0.3*I", "I ->": "0.2*I"}, infected=1))
    assert_drawn_from(cube.final_I, lambda edges: 1 - (1 - extinct) * ratio**edges)


@pytest.mark.parametrize(
    ("text", "rate", "breaks"),
    [
        ("5", lambda t: 5, []),
        ("4*(1 + sin(3*t))/(1 + t) + sqrt(t)", lambda t: 4 * (1 + math.sin(3 * t)) / (1 + t) + t**0.5, []),
        (
            "2000*exp(-((t - 7.3)/0.002)^2) + 3*(mod(t, 4) < 1)",
            lambda t: 2000 * math.exp(-(((t - 7.3) / 0.002) ** 2)) + 3 * (t % 4 < 1),
            [1, 4, 5, 7.28, 7.32, 8, 9],
        ),
    ],
)
def test_immigration_and_death_at_a_rate_that_varies(text, rate, breaks):
    mean = integrate.quad(lambda t: rate(t) * math.exp(-0.2 * (10 - t)), 0, 10, points=breaks or None, limit=200)[0]
    assert_drawn_from(sweep(process({"-> I": text, "I ->": "0.2*I"})).final_I, stats.poisson(mean).cdf)


def test_a_small_binomial_chain():
    states = {(8, 2): 1.0}
    for _ in range(4):
        following = defaultdict(float)
        for (S, I), chance in states.items():
            infected = stats.binom.pmf(range(S + 1), S, -math.expm1(-2 * 0.5 * I / 10))
            recovered = stats.binom.pmf(range(I + 1), I, -math.expm1(-2 * 0.2))
            for (new, gone), both in np.ndenumerate(np.outer(infected, recovered)):
                following[S - new, I + new - gone] += chance * both
        states = following
    cube = sweep(study(population=10, initial={"I": 2}, **in_steps(8, 2)))
    assert_drawn_from(11 * cube.final_S + cube.final_I, cdf_of({11 * S + I: each for (S, I), each in states.items()}))


def test_binomial_leavers_are_split_and_inflows_are_poisson():
    flows = {"I -> S": "0.3*I", "I ->": "0.1*I", "-> S": "7"}
    measures = {name: {"total": arrow} for name, arrow in zip(["back", "dead", "born"], flows, strict=True)}
    cube, leaving = sweep(process(flows, 1e10, measures=measures, **in_steps(3, 3))), -math.expm1(-1.2)
    assert_drawn_from(cube.back, stats.binom(10**10, 0.75 * leaving).cdf)
    assert_drawn_from(cube.dead, stats.binom(10**10, 0.25 * leaving).cdf)
    assert_drawn_from(cube.born, stats.poisson(21).cdf)
    assert (cube.back + cube.dead + cube.final_I == 1e10).all()


@pytest.fixture(
    scope="module",
    params=[{"method": "gillespie"}, {"method": "binomial", "time": {"end": 200, "save_every": 5, "step": 0.01}}],
)
def with_policies(request):
    case = dict(b0=0.6, limit=800, cut=0.6, start=30, length=20, period=50, share=0.2, alarm=2e4, beds=1000)  # noqa: C408
    content = policies.study([case], "linear", replicates=16, seed=3, **request.param)
    content["initial"] = {"E": 4000}
    return content, sweep(content)


def test_large_populations_approach_the_equations_with_every_kind_of_change(with_policies):
    content, cube = with_policies
    smooth = sweep({key: content[key] for key in content.keys() - {"method", "replicates", "seed"}})
    assert (cube.status == 1).all()
    for name in [*policies.SCALARS, "cases", "Rt", "S", "H"]:
        assert abs(cube[name].median("replicate") - smooth[name]).max() <= 0.04 * smooth[name].max(), name
    assert (sum(cube[f"final_{name}"] for name in "SEIHR") == 1e6 + 35).all()


def test_a_run_depends_on_its_seed_and_replicate_alone(with_policies):
    content, cube = with_policies
    others = content | {"cases": [content["cases"][0] | {"b0": 0.1}, *content["cases"]], "replicates": 3}
    assert_same_bits(sweep(others).isel(case=[1]), cube.isel(replicate=slice(3)))
    again = sweep(json.loads(cube.attrs["study"]) | {"replicates": 2, "seed": 4})
    assert (again.final_S != cube.final_S.isel(replicate=slice(2))).all()


@pytest.mark.parametrize("keys", [EXACT, in_steps(100, 0.3)])
def test_saved_times_do_not_alter_a_run(keys):
    content = study(**keys | {"replicates": 200})
    finer = sweep(content | {"time": content["time"] | {"save_every": 0.1}, "trajectories": True})
    assert (sweep(content).final_S == finer.S.isel(time=-1)).all() and (finer.I.max("time") <= finer.peak_size).all()


def test_tests_in_time_switch_when_they_should_between_events():
    measures = {"weekdays": {"total": "mod(t, 7) < 5"}, "began": {"first": "late"}, "wave": {"total": "I*sin(t)"}}
    changes = [{"name": "late", "when": "t*I > 12.345"}]
    cube = sweep(process({"S -> I": "0*S"}, 2, measures=measures, changes=changes, replicates=1))
    assert (cube.weekdays.item(), cube.began.item()) == approx((8, 12.345 / 2), rel=1e-12)
    assert cube.wave.item() == approx(2 * (1 - math.cos(10)), rel=1e-4)


def test_moves_are_right_on_average_and_conserve_people():
    changes = [{"at": 1, "move": {"S -> I": "S/2", "S -> R": "S/2", "-> R": 0.25}}]
    cube = sweep(study(parameters={"b": 0, "k": 0}, population=8, changes=changes, **EXACT))
    assert (cube.status == 1).all() and (cube.final_S == 0).all()
    assert_drawn_from(cube.final_I - 4, stats.bernoulli(0.5).cdf)
    assert_drawn_from(cube.final_I + cube.final_R - 8, stats.bernoulli(0.25).cdf)


@pytest.mark.parametrize("keys", [EXACT, in_steps(100, 0.02)])
def test_groups(keys):
    content = grouped([[2, 1, 0], [0.5, 1, 0], [0, 0, 1]], {"population": [10_001, 20_000, 3000]}, initial={"I": 200})
    content["groups"]["age"]["moves"] = [[0, 0, 0.002], [0, 0, 0], [0, 0.01, 0]]
    cube = sweep(content | keys | {"replicates": 32, "trajectories": True})
    assert cube.I.isel(time=0, replicate=0).values.tolist() == [61, 121, 18]
    assert ((cube.S + cube.I + cube.R).sum("age") == 33_001).all()
    assert cube.final_R.mean("replicate").values == approx(sweep(content).final_R.values, rel=0.01)


@pytest.mark.parametrize("keys", [EXACT, in_steps(10, 0.5)])
def test_bad_flows_are_flagged_and_dying_out_is_not(keys, caplog):
    model = own_model({"S -> I": "a*S*I/N", "I ->": "I*sqrt(1 + c*(I - 5))", "S ->": "S + d"}, "d")
    model["parameters"] = {name: {"min": -1} for name in "acd"}
    cases = [{"a": a, "c": c, "d": d} for a, c, d in [(1, 0, 0), (-1, 0, 0), (1, 0, 1), (1, 1, 0)]]
    cube = sweep(study(model=model, parameters={}, cases=cases, population=3, **keys | {"replicates": 50}))
    assert [set(row) for row in cube.status.values.tolist()] == [{1}, {3}, {3}, {4}]
    assert cube.final_S.min() == 0 and cube.final_S[3].isnull().all()
    assert "did not vanish with its source" in caplog.text


def test_too_many_events_cost_bounded_time(monkeypatch, caplog, tmp_path):
    assert "That is slow: `method: binomial`" in cli("check", write(tmp_path, study(population=1e9, **EXACT))).output
    monkeypatch.setattr(work, "MAX_EVENTS", 10_000)
    cube = sweep(process({"-> I": "0.3*I", "I ->": "0.2*I"}, 100, end=1e4, replicates=2, trajectories=True))
    assert (cube.status == 4).all() and (cube.I[:, 0] == 100).all() and cube.I[:, 1:].isnull().all()
    assert "method: binomial" in caplog.text


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"initial": {"I": 0.5}}, ["initial.I", "whole number", "is rounded"]),
        ({"population": 1000.5}, ["population", "whole number"]),
        ({"time": {"end": 10, "step": 1}}, ["time.step", "binomial"]),
        ({"method": "binomial"}, ["needs time.step"]),
        ({"tolerance": 1e-3}, ["does not apply to stochastic methods"]),
        ({"outputs": ["equilibrium"]}, ["does not apply to stochastic methods", "peaks"]),
    ],
)
def test_refusals(tmp_path, keys, words):
    message = refusal(write(tmp_path, study(**EXACT | keys)))
    assert all(word in message for word in words), message


def test_the_table_of_replicates(tmp_path):
    keys = {"parameters": {"b": axis(0.4, 0.8, 3), "k": 0.2}, "initial": {"I": "1e-3*population"}, "replicates": 500}
    target = made(tmp_path, study(**EXACT | keys, measures={"over": {"first": "I > 200"}}))
    table, cube = pd.read_csv(target.folder / "replicates.csv"), target.requests["peaks"].cube.load()
    early = ((cube.total_infected < 99.9) & (cube.final_I == 0)).sum("replicate").values
    intervals = [stats.binomtest(count, 500).proportion_ci(method="wilson") for count in early]
    assert table[["dying_out_early_low", "dying_out_early_high"]].values == approx(np.array(intervals))
    assert table.peak_size.values == approx(cube.peak_size.median("replicate").values)
    assert table.over.isna().tolist() == [True, False, False]


def test_a_table_of_replicates_says_what_it_leaves_out(monkeypatch):
    monkeypatch.setattr(replicates, "MOST_VALUES", 64)
    measures = {f"over_{count}": {"first": f"I > {count}"} for count in range(2, 16)}
    content = study(**EXACT | {"parameters": {"b": axis(0.4, 0.8, 40), "k": 0.2}, "replicates": 8}, measures=measures)
    section = analyse(content, "peaks")._parts["peaks"].section
    assert "subgrid of 16 of the 40 points" in section.warnings[0] and "first 4 of the 8" in section.warnings[1]
    assert "16 of 21 columns" in section.table["note"] and section.table["header"][0] == "b"


def test_computed_initial_values_are_rounded_and_keep_the_total():
    def initial(content):
        return read_study(content | {"method": "gillespie"}).runs({}, 1).initial.ravel().tolist()

    assert initial(study(initial={"I": 5, "R": "population/3"})) == [662, 5, 333]
    assert sum(initial(study(initial=dict.fromkeys("SIR", "population/3")))) == 1000
    thirds = {"population": ["population/3"] * 3, "immune": [0.1, 0.25, 0.5]}
    people = np.array(initial(grouped(np.eye(3), thirds, population=1000, initial={"I": 2, "R": "immune*population"})))
    exact = np.array([[0.9, 0.75, 0.5], [0, 0, 0], [0.1, 0.25, 0.5]]) * 1000 / 3 + np.array([[-2 / 3], [2 / 3], [0]])
    assert people.sum() == 1000 and people[3:6].sum() == 2 and abs(people - exact.ravel()).max() < 1.5
    assert not (people % 1).any()


def test_an_outbreak_that_a_lockdown_ends_has_not_died_out_early(tmp_path):
    lockdown = [{"when": "I > 1000", "scale": {"b": 0.1}}]
    content = study(**EXACT | {"replicates": 400}, population=1e6, changes=lockdown, time={"end": 400})
    cube = sweep(content)
    for options, chance in [({}, 0.2 / 0.5), ({"major_outbreak": 1e5}, 1)]:
        analyse(cube, "peaks", **options).save(tmp_path)
        table = pd.read_csv(tmp_path / "replicates.csv")
        assert table.dying_out_early_low.item() < chance <= table.dying_out_early_high.item() + 1e-12


@pytest.mark.parametrize("power", [20, 21, 200])
def test_a_sharp_season_is_integrated_after_the_last_event(power):
    measures = {"season": {"total": f"cos(pi*t/365)^{power}"}}
    content = study(parameters={"b": 0.1, "k": 0.2}, method="gillespie", time={"end": 900}, measures=measures)
    expected = 900 * (np.cos(np.pi * np.linspace(0, 900, 10**6) / 365) ** power).mean()
    assert sweep(content).season.item() == approx(expected, abs=0.05)
