import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from sir_pipeline import sweep
from sir_pipeline.analysis.convergence import FLOOR, study_convergence
from sir_pipeline.analysis.reference import reference
from sir_pipeline.study.reader import read_study

import oracle
from support import axis, study

SCHOOL = study(model="sir_mass_action", parameters={"b": 0.0022, "k": 0.4477}, population=764, time={"end": 20})


def test_the_reference_agrees_with_the_closed_form():
    read = read_study(study())
    found = reference(read.system, read.runs({}, 1), read.time.saved, 1.0)
    assert found.peak_size == approx(oracle.sir_peak(0.5, 0.2, 1000, 1), rel=1e-11)


def test_orders_work_and_notes():
    table = study_convergence(read_study(SCHOOL), ["euler", "heun", "rk4"], [10, 5, 1 / 32, 1 / 64, 2**-12]).table
    rows = table[table.step == 1 / 64]
    assert rows.order.tolist() == approx([0.996, 1.981, 3.979], abs=0.005)
    assert rows.evaluations.tolist() == [1280, 2560, 5120]
    assert set(table.note[table.step == 10]) == {"unstable"}
    assert table.note.iloc[-1] == "rounding"
    assert table.order[table.note != ""].isna().all()


@pytest.mark.slow
def test_recommended_steps_meet_the_target_with_a_change():
    content = SCHOOL | {"changes": [{"at": 4.71, "set": {"b": "b/2"}}], "tolerance": 1e-4}
    found = study_convergence(read_study(content), ["euler", "heun", "rk4"], None)
    assert [extrapolated for _, extrapolated in found.recommended.values()] == [True, False, False]
    for method, (step, _) in found.recommended.items():
        cube = sweep(content | {"method": method, "tolerance": None, "time": {"end": 20, "step": step}})
        rates = lambda _, segment: {"b": 0.0022 / (1 + segment), "k": 0.4477}  # noqa: E731
        truth = oracle.built_in("sir_mass_action", rates, [763, 1, 0], cube.time.values, [4.71])
        assert 1e-4 / 20 < abs(np.array([cube.S, cube.I, cube.R]) - truth[:3]).max() / 764 <= 1e-4


def test_the_rounding_of_millions_of_steps_is_not_taken_for_a_methods_error():
    table = study_convergence(read_study(study(time={"end": 365})), ["rk4"], [2**-12, 2**-13]).table
    assert table.error.max() > FLOOR and set(table.note) == {"rounding"} and table.order.isna().all()


def test_a_stiff_model_has_a_reference_and_shows_the_limit_of_stability():
    flows = {"S -> I": "0.5*S*W/N", "I -> R": "0.1*I", "-> W": "c*I", "W ->": "c*W"}
    model = {"compartments": list("SIWR"), "infected": ["I", "W"], "parameters": ["c"], "flows": flows}
    content = study(model=model, parameters={"c": 4000}, time={"end": 50})
    found = study_convergence(read_study(content), ["euler"], [2.1 / 4000, 1.9 / 4000, 0.95 / 4000])

    def slopes(_, state):
        S, I, W, _ = state
        infections = 0.5 * S * W / state.sum()
        return [-infections, infections - 0.1 * I, 4000 * (I - W), 0.1 * I]

    truth = solve_ivp(slopes, (0, 50), [999, 1, 0, 0], "Radau", found.example_times, rtol=1e-10, atol=1e-10).y
    assert found.example_curves["reference"] == approx(truth[1] + truth[2], rel=1e-7)
    assert found.table.note.tolist() == ["unstable", "", ""]  # Euler's method is stable for steps below 2/c.
    assert found.table.order.iloc[-1] == approx(1, abs=0.01) and found.adaptive.empty


def test_a_large_grid_is_represented_by_its_corners():
    content = study(parameters={"b": axis(0.3, 0.6, 100), "k": axis(0.1, 0.2, 100)}, time={"end": 10})
    runs = study_convergence(read_study(content), ["rk4"], [1, 0.5]).runs
    assert len(runs) == 16 and {0, 99, 9900, 9999} <= set(runs)
