import numpy as np
import pytest
from pytest import approx

from sir_pipeline import sweep
from sir_pipeline.analysis.convergence import study_convergence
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


def test_a_large_grid_is_represented_by_its_corners():
    content = study(parameters={"b": axis(0.3, 0.6, 100), "k": axis(0.1, 0.2, 100)}, time={"end": 10})
    runs = study_convergence(read_study(content), ["rk4"], [1, 0.5]).runs
    assert len(runs) == 16 and {0, 99, 9900, 9999} <= set(runs)
