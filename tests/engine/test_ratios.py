"""Ratios whose divisor starts at 0, ends at 0, or all but vanishes."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from sir_pipeline.engine.codes import Status

from support import on_one_core, study

METHODS = ["adaptive", "stiff", "rk4"]


@pytest.mark.parametrize("method", METHODS)
def test_a_trigger_on_prevalence_in_a_group_that_starts_to_fill(method):
    flows = {"S -> I": "b*S", "I -> R": "0*I", "S[no] -> S[yes]": "v*S"}
    members = [{"name": "no", "share": 1, "b": 0}, {"name": "yes", "share": 0}]
    cube = on_one_core(
        study(
            model={"compartments": list("SIR"), "infected": ["I"], "parameters": ["b", "v"], "flows": flows},
            groups={"vaccine": {"members": members}},
            parameters={"b": 0.02, "v": 0},
            changes=[
                {"at": 40, "set": {"v": 0.01}},
                {"name": "alarm", "when": "I[yes]/N[yes] > 0.005", "set": {"v": 0}},
            ],
            measures={"raised": {"first": "alarm"}},
            method=method,
        )
    )
    # With b = 2v, prevalence among the vaccinated is 1 - exp(-v t).
    assert cube.status == Status.OK
    assert cube.raised == approx(40 - 100 * np.log(0.995), rel=1e-6)


@pytest.mark.parametrize("method", METHODS[:2])
def test_ratios_of_running_totals_are_followed_from_the_start(method):
    measures = {"cases": {"total": "E -> I"}, "out": {"total": "I -> R"}}
    measures |= {"ill": {"max": "I/cases"}, "when": {"first": "out/cases > 0.05"}}
    parameters = {"b": 0, "sigma": 0.4, "k": 0.2}
    cube = on_one_core(study(model="seir", parameters=parameters, initial={"E": 10}, measures=measures, method=method))
    # With sigma = 2k, out/cases is tanh(k t/2).
    assert cube.status == Status.OK and cube.ill == approx(1, rel=1e-5)
    assert cube.when == approx(brentq(lambda t: np.tanh(0.1 * t) - 0.05, 0, 10), rel=1e-5)


@pytest.mark.parametrize("method", METHODS[:2])
def test_conditions_on_roots_and_logarithms_of_what_starts_at_0(method):
    conditions = ["log(I) > 0", "sqrt(I + R) > 1", "I*log(I) > 0", f"log(t) > log({-np.log(0.9) / 0.4})"]
    measures = {f"when{n}": {"first": each} for n, each in enumerate(conditions)}
    parameters = {"b": 0, "sigma": 0.4, "k": 0}
    for name, measure in measures.items():  # One at a time, since each would shorten the others' first step.
        content = study(model="seir", parameters=parameters, initial={"E": 10}, measures={name: measure}, method=method)
        assert on_one_core(content)[name] == approx(-np.log(0.9) / 0.4, rel=1e-5), measure


def test_a_share_of_a_group_that_drains_away_is_right_until_it_counts_as_empty():
    members = [{"name": "camp", "population": 1e3, "initial_I": 500}, {"name": "town", "population": 1e3}]
    groups = {"place": {"members": members, "moves": [{"matrix": [[0, 1], [0, 0]], "weight": "u"}]}}
    measures = {"immune": {"final": "R/N", "in": "camp"}, "course": {"curve": "R/N", "in": "camp"}}
    parameters = {"b": 0, "k": 0.01, "u": [0.01, 0.3, 1]}
    cube = on_one_core(study(groups=groups, population=None, initial=None, parameters=parameters, measures=measures))
    expected = [0.5 * (1 - np.exp(-1))] * 2 + [np.nan]
    assert (cube.status == Status.OK).all()
    assert cube.immune.values == approx(expected, rel=1e-5, nan_ok=True)
    assert cube.course.values[:, -1] == approx(expected, rel=1e-5, nan_ok=True)


@pytest.mark.parametrize("keys", [{"method": "gillespie"}, {"method": "binomial", "time": {"end": 400, "step": 0.5}}])
def test_people_over_nobody_is_infinite(keys):
    measures = {"last": {"final": "R/I"}, "most": {"max": "R/I"}}
    cube = on_one_core(study(time={"end": 400}, measures=measures) | keys)
    assert (cube["last"] == np.inf).all()
    assert (cube.most == np.inf).all()
