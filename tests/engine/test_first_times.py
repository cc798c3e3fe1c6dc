"""The measure `first`, at moments when changes start and end."""

import math

import pytest
from pytest import approx

from sir_pipeline import sweep

from support import own_model, study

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
