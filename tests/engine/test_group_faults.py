"""Faults that random studies with groups have found."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from sir_pipeline.engine.codes import Status

from support import on_one_core


def test_fixed_steps_see_no_peak_where_an_empty_group_starts_to_fill():
    members = [{"name": "town", "population": 1000, "initial_I": 1}, {"name": "camp", "population": 0}]
    cube = on_one_core(
        {
            "model": "sir",
            "parameters": {"b": 0.3, "k": 0.2},
            "groups": {"place": {"members": members, "contacts": [[1, 1], [1, 1]], "moves": [[0, 0.01], [0, 0]]}},
            "time": {"end": 60, "step": 0.05},
            "measures": {"busiest": {"time_of_max": "total(S*contacts(I, N))"}},
        }
    )
    # Both places have the same shares throughout, so this is one population with twice the contacts.
    times = np.linspace(0, 60, 60_001)
    s, i = solve_ivp(
        lambda t, y: [-0.6 * y[0] * y[1], (0.6 * y[0] - 0.2) * y[1]], (0, 60), [0.999, 0.001], t_eval=times, rtol=1e-10
    ).y
    assert cube.status == Status.OK
    assert cube.busiest == approx(times[(s * i).argmax()], abs=0.02)


@pytest.mark.parametrize("method", ["adaptive", "rk4"])
def test_the_integral_of_prevalence_in_a_group_that_starts_empty(method):
    members = [{"name": "town", "population": 1000, "initial_I": 100}, {"name": "camp", "population": 0}]
    members.append({"name": "ruin", "population": 0})
    moves = [[0, 0.01, 0], [0, 0, 0], [0, 0, 0]]
    cube = on_one_core(
        {
            "model": "sir",
            "parameters": {"b": 0, "k": 2},
            "groups": {"place": {"members": members, "moves": moves}},
            "time": {"end": 30},
            "method": method,
            "measures": {
                "burden": {"total": "I/N", "by": "place"},
                "ratio": {"total": "2*I/I", "in": {"place": "town"}},
            },
        }
    )
    # Travel ignores infection, so prevalence is 0.1 exp(-2t) wherever there are people. It ends at 1e-27.
    # The first fixed step cannot follow its leap from 0, so RK4 keeps just what ok promises.
    assert cube.status == Status.OK
    assert cube.burden.values == approx([0.05, 0.05, 0], rel=1e-3 if method == "rk4" else 1e-6)
    assert cube.ratio == approx(60)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_prevalence_is_integrated_from_the_moment_that_a_campaign_starts(tolerance):
    flows = {"S -> I": "b*S*total(I)/total(N)", "I -> R": "k*I"} | {f"{x}[no] -> {x}[yes]": f"v*{x}" for x in "SIR"}
    cube = on_one_core(
        {
            "model": {"compartments": list("SIR"), "infected": ["I"], "parameters": list("bkv"), "flows": flows},
            "groups": {"vaccine": {"members": [{"name": "no", "share": 1}, {"name": "yes", "share": 0}]}},
            "parameters": {"b": 0, "k": 0.01, "v": 0, "rate": [1e-6, 0.01, 1, 30], "launch": [0, 1, 365]},
            "changes": [{"at": "launch", "set": {"v": "rate"}}],
            "population": 1e6,
            "initial": {"I": 1e5},
            "time": {"end": 500},
            "tolerance": tolerance,
            "measures": {"burden": {"total": "I/N", "in": {"vaccine": "yes"}}},
        }
    )
    # Within 1e-14/rate of the launch, which late on is less than a step can be, prevalence leaps to 0.1 exp(-k t).
    expected = 10 * (np.exp(-0.01 * cube.launch) - np.exp(-5))
    assert (cube.status == Status.OK).all()
    assert abs(cube.burden / expected - 1).max() < tolerance
