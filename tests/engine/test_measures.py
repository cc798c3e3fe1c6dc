"""Measures at awkward moments: as changes start and end, and where they are undefined."""

import math

import pytest
from pytest import approx

from sir_pipeline import sweep

from support import grouped, own_model, study

CLOCK = study(model=own_model({"S -> I": "rate"}, "rate"), parameters={"rate": 1}, initial={"I": 0})


@pytest.mark.parametrize("method", ["adaptive", "rk4"])
def test_a_name_is_read_once_all_changes_have_started_and_ended(method):
    changes = [
        {"name": "renewed", "when": "I < 35", "for": 10, "scale": {"rate": 1}},
        {"name": "too_late", "at": 30, "until": "I > 20", "scale": {"rate": 2}},
    ]
    measures = {"lifted": {"first": "renewed < 1"}, "begun": {"first": "too_late"}}
    cube = sweep(CLOCK | {"method": method, "changes": changes, "measures": measures})
    assert cube.status == 1 and cube.lifted == approx(40) and math.isnan(cube.begun)


@pytest.mark.parametrize("keys", [{"method": "gillespie"}, {"method": "binomial", "time": {"end": 100, "step": 0.01}}])
def test_the_state_that_sets_off_a_trigger_counts_in_a_stochastic_run(keys):
    changes = [{"name": "culled", "when": "I >= 20", "move": {"I -> S": "I"}, "for": 1}]
    measures = {"reached": {"first": "I >= 20"}, "acted": {"first": "culled"}, "most": {"max": "I"}}
    cube = sweep(CLOCK | keys | {"replicates": 50, "changes": changes, "measures": measures})
    assert (cube.status == 1).all() and (cube.reached == cube.acted).all()
    assert cube.peak_size.median() == cube.most.median() == 20


@pytest.mark.parametrize("method", ["adaptive", "rk4"])
def test_what_is_never_defined_has_no_highest_point(method):
    measures = {"most": {"max": "I/N", "by": "age"}, "day": {"time_of_max": "I/N", "by": "age"}}
    cube = sweep(grouped([[1, 1], [1, 1]], {"population": [1000, 0]}, measures=measures, method=method))
    assert cube.status == 1
    assert cube.most.values == approx([float(cube.peak_size) / 1000, math.nan], nan_ok=True)
    assert cube.day.values == approx([float(cube.peak_time), math.nan], nan_ok=True)
