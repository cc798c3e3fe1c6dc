"""The effective reproduction number, against closed forms and the steady states that scipy finds."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from sir_pipeline import sweep
from sir_pipeline.engine.reproduction import current_numbers
from sir_pipeline.study.reader import read_study

from support import grouped, own_model


def number_at(flows, infected, **state):
    content = {"model": own_model(flows, "", infected), "initial": state, "time": {"end": 1}}
    study, start = read_study(content), np.zeros(1)
    runs = study.runs({}, 1)
    with np.errstate(all="ignore"):
        inputs = study.system.inputs_at(runs, start)
        return current_numbers(study.system, inputs, start, runs.initial[..., None]).item()


def steady_state(flows, **state):
    def slopes(_, y):
        values, net = dict(zip(state, y, strict=True)) | {"N": y.sum()}, dict.fromkeys([*state, ""], 0.0)
        for arrow, text in flows.items():
            source, target = (end.strip() for end in arrow.split("->"))
            rate = eval(text, {"log": np.log, "exp": np.exp, "min": min}, values)
            net[source] -= rate
            net[target] += rate
        return [net[name] for name in state]

    end = solve_ivp(slopes, (0, 1e5), list(state.values()), "LSODA", rtol=1e-12, atol=1e-12).y[:, -1]
    return dict(zip(state, end.tolist(), strict=True))


TWO_STRAINS = {"S -> I": "0.4*S*I/N", "S -> J": "0.9*S*J/N", "I -> S": "0.2*I", "J -> S": "0.2*J"}
ENDEMIC = {
    "reinfection": ({"S -> L": "10*S*I/N", "L -> I": "0.005*L + L*I/N", "I -> L": "0.5*I", "L -> S": "0.02*L"}, "L I"),
    "superinfection": (TWO_STRAINS | {"S -> J": "0.15*S*J/N", "I -> J": "0.5*I*J/N"}, "I J"),
    "saturation": ({"S -> E": "0.02*S*log(1 + 50*(I + E/4)/N)", "E -> I": "E/3", "I -> S": "I/10"}, "E I"),
    "behaviour": ({"S -> I": "S*(1 - exp(-I/N))*exp(-H/50)", "I -> H": "I/5", "H -> S": "H/10"}, "I H"),
    "capped treatment": ({"S -> I": "0.3*S*I/N", "I -> S": "I/10 + min(I, 2)"}, "I"),
    "a reservoir": ({"S -> I": "S*W/(W + 900)", "I -> S": "I/4", "-> W": "20*log(1 + I/9)", "W ->": "W/3"}, "I W"),
}


@pytest.mark.parametrize("name", ENDEMIC)
def test_it_is_1_at_an_endemic_steady_state(name):
    flows, infected = ENDEMIC[name]
    state = steady_state(flows, S=900, **dict.fromkeys(infected.split(), 50))
    assert min(state.values()) > 1 and number_at(flows, infected, **state) == approx(1, rel=1e-8)


@pytest.mark.parametrize("I", [0, 1e-250, 1e-14, 1e-3, 10, 300])
def test_with_one_infected_compartment_it_is_incidence_over_removals(I):
    flows = {"S -> I": "0.01*S*log(1 + 50*I/N)", "I -> R": "0.1*I + I^2/1000"}
    per_head = np.log1p(50 * I / (900 + I)) / I if I else 50 / 900
    assert number_at(flows, "I", S=800, I=I, R=100) == approx(8 * per_head / (0.1 + I / 1000), rel=1e-6)


@pytest.mark.parametrize("noise", [0, 1e-35, -1e-35, -1e-9])
def test_rounding_in_empty_compartments_does_not_matter(noise):
    flows = {"S -> E": "0.8*S*V/N", "E -> I": "E/3", "I -> R": "0.2*I", "U -> V": "0.5*U*I/N", "V -> U": "0.1*V"}
    model = own_model(flows, "", "E I V", define={"N": "S + E + I + R"})
    read = read_study({"model": model, "initial": {"S": 900, "E": 100, "U": 300}, "time": {"end": 1}})
    state = np.array([900, 100, noise, 0, 300, noise])[:, None, None]
    with np.errstate(all="ignore"):
        assert current_numbers(read.system, {}, np.zeros(1), state) == approx(np.sqrt(0.72 / 0.1 * 0.15 / 0.2))


def test_a_strain_counts_once_it_is_present():
    assert number_at(TWO_STRAINS, "I J", S=500, I=500) == approx(1)
    assert number_at(TWO_STRAINS, "I J", S=500, I=500, J=1e-30) == approx(2.25)
    assert number_at(TWO_STRAINS, "I J", S=500, I=0) == approx(4.5)


def test_importations_are_nobodys_offspring():
    assert number_at({"S -> I": "0.3*S*I/N", "I -> S": "0.2*I", "-> I": "5"}, "I", S=999, I=1) == approx(1.5 * 0.999)


def test_superinfection_among_groups_is_a_rate_per_head_of_the_group_s_own():
    """The I of other groups only add to their N. As effects on this flow, they once made the number infinite."""
    flows = {"S -> I": "0.4*S*contacts(I, N)", "S -> J": "0.9*S*contacts(J, N)", "I -> J": "0.5*I*contacts(J, N)"}
    model = own_model(flows | {"I -> R": "0.2*I", "J -> R": "0.3*J"}, "", "I J")
    keys = {"model": model, "parameters": {}, "measures": {"Rt": {"start": "reproduction_number"}}}
    columns = {"population": [1000, 1000], "initial_I": [100, 100], "initial_J": [50, 50]}
    split = sweep(grouped([[0.7, 0.3], [0.3, 0.7]], columns, initial={}, trajectories=False, **keys))
    whole = {key: rate.replace("contacts(", "(").replace(", N", "/N") for key, rate in model["flows"].items()}
    assert split.Rt == approx(number_at(whole, "I J", S=850, I=100, J=50))
