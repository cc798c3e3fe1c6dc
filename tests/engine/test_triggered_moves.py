"""Fixed steps set off a triggered move a little early or late. That is an error only where it shows."""

import pytest
from pytest import approx

from sir_pipeline.engine.codes import Status

from support import on_one_core, own_model, study


def halving(save_every, step=0.01, **keys):
    """I halves at 10 log 2 = 6.9315, but by steps of 0.01 at 6.9280."""
    model = own_model({"S -> I": "b*S*I", "I -> R": "k*I"}, "b k")
    changes = [{"when": "I < 50", "move": {"S -> R": "S/2"}}]
    time = {"end": 100, "save_every": save_every, "step": step}
    content = study(model=model, parameters={"b": 0, "k": 0.1}, initial={"I": 100}, changes=changes, time=time)
    return on_one_core(content | {"method": "euler"} | keys)


def test_a_move_between_saved_times_is_no_error():
    cube = halving(10)
    assert cube.status == Status.OK
    assert cube.S.values == approx([900] + [450] * 10)


@pytest.mark.parametrize("saved", [6.929, 6.93, 6.931])
def test_a_move_on_the_wrong_side_of_a_saved_time_is_an_error(saved):
    cube = halving(saved)
    assert cube.S.values[1] == approx(450)
    assert cube.status == Status.INACCURATE and cube.error > 0.45


def test_shorter_steps_put_it_on_the_right_side():
    cube = halving(6.93, tolerance=1e-3)
    assert cube.status == Status.OK
    assert cube.S.values[:3] == approx([900, 900, 450])


def test_a_move_that_is_far_too_early_is_an_error():
    assert halving(10, step=1).error > 0.45
