"""The moments at which infection begins or ends: imports that rise from 0, and moves that seed or empty."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from sir_pipeline import sweep
from sir_pipeline.engine.codes import Status
from sir_pipeline.study.reader import read_study
from sir_pipeline.study.study_warnings import study_warnings

from support import grouped, own_model, refusal, study

IMPORTED = own_model({"S -> I": "(0.3*I + imports)*S/N", "I -> R": "I/5"}, "imports")


@pytest.mark.parametrize("method", ["adaptive", "stiff", "rk4"])
def test_seasonal_imports_into_a_population_without_infection(method):
    parameters = {"imports": "max(0, -sin(2*pi*t/100 + phase))", "phase": [0, np.pi / 2]}
    keys = {"model": IMPORTED, "population": 1e6, "initial": {"I": 0}, "time": {"end": 150}, "method": method}
    cube = sweep(study(parameters=parameters, **keys))
    for phase, found in zip(parameters["phase"], cube.total_infected.values, strict=True):

        def slopes(t, y, phase=phase):
            new = (0.3 * y[1] + max(0, -np.sin(2 * np.pi * t / 100 + phase))) * y[0] / 1e6
            return -new, new - y[1] / 5

        left = solve_ivp(slopes, (0, 150), [1e6, 0], "DOP853", rtol=1e-12, atol=1e-12, max_step=0.5).y[0, -1]
        assert found == approx(1e6 - left, abs=1)
    assert (cube.status == Status.OK).all()


def test_moves_that_share_out_all_the_infected_leave_none():
    parameters = {"b": 0.5, "k": 0.25, "day": [7, 10, 14, 21, 25], "share": [0.1, 0.3, 0.9]}
    changes = [{"at": "day", "move": {"I -> S": "share*I", "I -> R": "(1 - share)*I"}}]
    cube = sweep(study(parameters=parameters, changes=changes, time={"end": 365}))
    assert (cube.status == Status.OK).all() and (cube.final_I == 0).all() and (cube.peak_time <= cube.day).all()


def test_a_group_that_is_promoted_whole_is_empty():
    content = grouped(np.eye(2), {"population": [1000, 0]}, parameters={"b": 0.3, "k": 0.1, "day": [3, 4, 5, 6, 7]})
    content["changes"] = [{"at": "day", "promote": {"age": 1}}]
    content["measures"] = {"left": {"final": "N", "in": "g0"}, "rare": {"total": "I/N < 1e-4", "in": "g0"}}
    cube = sweep(content)
    assert (cube.left == 0).all() and (cube.rare == 0).all()


def test_a_move_at_the_start_comes_before_any_measure():
    measures = {"over": {"first": "I < 1"}}
    keys = {"parameters": {"b": 0, "k": 0.25}, "initial": {"I": 0}, "measures": measures}
    assert sweep(study(changes=[{"at": 0, "move": {"S -> I": 50}}], **keys)).over == approx(4 * np.log(50), rel=1e-6)


def test_a_repeat_that_rounds_to_just_before_the_start_is_made():
    changes = [{"at": -0.9, "every": 0.3, "move": {"S -> R": 2}}]
    assert sweep(study(parameters={"b": 0, "k": 0}, changes=changes, time={"end": 1})).final_R == 8


def test_a_maximum_takes_in_a_tables_row_at_the_very_end():
    parameters = {"b": {"table": {"time": [0, 50, 100], "b": [0.1, 0.2, 0.5]}}, "k": 0.2}
    assert sweep(study(parameters=parameters, measures={"most": {"max": "b"}})).most == 0.5


@pytest.mark.parametrize(
    ("imports", "is_warned"), [("10*(mod(t, 7) < 0.1)", True), ("10*(mod(t, 7) < 2)", False), ("2 + sin(t/9)", False)]
)
def test_a_pulse_within_a_binomial_step_is_warned_of(imports, is_warned):
    content = study(model=IMPORTED, parameters={"imports": imports}, method="binomial", time={"end": 70, "step": 0.5})
    assert ("S -> I varies within a binomial step" in str(study_warnings(read_study(content)))) == is_warned


def test_not_is_refused_with_what_to_write():
    assert "Turn the comparison round" in refusal(study(measures={"calm": {"first": "not I > 50"}}))
