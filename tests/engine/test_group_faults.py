"""Faults that random studies with groups have found."""

import numpy as np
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
