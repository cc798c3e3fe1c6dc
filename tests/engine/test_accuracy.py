import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from sir_pipeline import sweep
from sir_pipeline.cube.compute import evaluate
from sir_pipeline.engine.equations.steps import MAX_STEPS
from sir_pipeline.study.reader import read_study

import oracle
from support import assert_same_bits, axis, own_model, study

ONE = {"population": 1, "initial": {"I": 0.01}}
LOCKDOWN = [{"at": "start", "set": {"b": "0.2*b"}}, {"at": "start + days", "set": {"b": "b"}}]


def true_error(cube, truth):
    return abs(np.array([cube.S, cube.I, cube.R]) - truth[:3]).max()


def test_fast_and_slow_runs_get_their_own_steps():
    cube = sweep(study(parameters={"b": [2, 60], "k": 1}, population=1e6, time={"end": 10}, method="rk4"))
    assert cube.peak_size[1] == approx(915094.274, abs=2)
    assert cube.peak_time[1] == approx(0.3049985, abs=1e-4)
    assert cube.step[0] > 10 * cube.step[1]
    assert (cube.error <= 1e-6).all()


def test_four_centuries_without_a_step():
    cube = sweep(
        study(model="sir_vital", parameters={"b": 146, "k": 73, "mu": "1/70"}, population=1e6, time={"end": 400})
    )
    assert cube.final_S == approx(503925.9314, abs=1)
    assert cube.final_I == approx(81.96943, rel=1e-3)


def test_a_peak_can_lie_on_a_change():
    parameters = {"b": 0.5, "k": 0.25, "start": [5.03, 14.37], "days": [20, 500]}
    cube = sweep(study(**ONE, parameters=parameters, changes=LOCKDOWN, time={"end": 200}, tolerance=1e-8))
    assert cube.peak_size.values.diagonal() == approx([0.1185282897, 0.1427102017], abs=3e-8)
    assert cube.total_infected[0, 0] == approx(0.7602245954, abs=3e-8)
    assert cube.peak_time[0, 0] == approx(53.660607, abs=1e-3)
    assert (cube.peak_time[1, 1], cube.peak_kind[1, 1]) == (14.37, 0)


@pytest.mark.parametrize("time", [{"end": 40}, {"end": 40, "step": 1}])
def test_a_short_change_is_not_skipped(time):
    changes = [{"at": 10.01, "set": {"b": 50}}, {"at": 10.03, "set": {"b": "b"}}]
    cube = sweep(study(**ONE, parameters={"b": 0.3, "k": 0.25}, changes=changes, time=time))
    assert cube.total_infected == approx(0.3279277079, abs=2 * cube.error.item())
    assert cube.error < 1e-3


def test_seasons():
    parameters = {"b": "0.3*(1 + 0.3*cos(2*pi*t/365))", "k": 0.1, "mu": 0.001}
    cube = sweep(study(model="sir_vital", parameters=parameters, population=1, initial={"I": 0.001}, time={"end": 730}))
    assert (cube.final_S, cube.peak_size) == approx((0.5079470534, 0.3874818033), abs=2e-6)


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("0.1 + 50*exp(-((t - 30.37)/0.02)^2)", lambda t: 0.1 + 50 * math.exp(-(((t - 30.37) / 0.02) ** 2))),
        ("0.1 + 50*max(0, 1 - abs(t - 30.37)/0.03)", lambda t: 0.1 + 50 * max(0, 1 - abs(t - 30.37) / 0.03)),
        ("0.1 + 900*max(0, 0.04 - abs(t - 30.37))", lambda t: 0.1 + 900 * max(0, 0.04 - abs(t - 30.37))),
        ("0.1 + 50*exp(-abs(t - 30.37)/0.02)", lambda t: 0.1 + 50 * math.exp(-abs(t - 30.37) / 0.02)),
        ("0.1*(1 + cos(4*pi*t))", lambda t: 0.1 * (1 + math.cos(4 * math.pi * t))),
    ],
)
@pytest.mark.parametrize("method", ["adaptive", "rk4"])
@pytest.mark.slow
def test_forcing_that_a_step_could_pass_over_is_resolved_or_flagged(formula, function, method):
    keys = ONE | {"parameters": {"b": formula, "k": 0.1}}
    chosen = sweep(study(**keys, method=method, time={"end": 64, "save_every": 1}))
    given = sweep(study(**keys, time={"end": 64, "step": 1, "save_every": 1}))
    truth = oracle.built_in(
        "sir", lambda t, _: {"b": function(t), "k": 0.1}, [0.99, 0.01, 0], chosen.time.values, max_step=0.01
    )
    assert chosen.status == 1
    assert true_error(chosen, truth) < 2e-6
    assert given.status == 2
    assert given.error > true_error(given, truth)


def test_a_change_can_scale_and_replace_forcing():
    changes = [{"at": 10.3, "set": {"b": "b/2", "k": "k*(1 + t/50)"}}, {"at": 20.7, "set": {"b": "4*k"}}]
    cube = sweep(
        study(
            **ONE, parameters={"season": "1 + sin(t)/2", "b": "0.6*season", "k": 0.2}, changes=changes, time={"end": 40}
        )
    )

    def parameters(t, segment):
        b = 0.6 * (1 + math.sin(t) / 2)
        return {"b": [b, b / 2, 0.8][segment], "k": 0.2 * (1 + t / 50 * bool(segment))}

    assert true_error(cube, oracle.built_in("sir", parameters, [0.99, 0.01, 0], cube.time.values, [10.3, 20.7])) < 1e-6


def test_births_keep_their_value_when_deaths_change():
    cube = sweep(
        study(model="sir_vital", parameters={"b": 0, "k": 0, "mu": 0.01}, changes=[{"at": 50, "set": {"mu": 0.02}}])
    )
    assert cube.final_S + cube.final_I == approx(1000 * math.exp(-0.5), rel=1e-5)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("heun", 2), ("rk4", 4)])
@pytest.mark.parametrize("breaks", [[], [4.7137]], ids=["plain", "a change off the grid"])
def test_observed_order_with_saved_times_off_the_grid(method, order, breaks):
    keys = {"model": "sir_mass_action", "parameters": {"b": 0.0022, "k": 0.4477}, "population": 764, "method": method}
    keys["changes"] = [{"at": at, "set": {"b": "b/2"}} for at in breaks]
    cubes = [sweep(study(**keys, time={"end": 20, "step": step, "save_every": 0.137})) for step in (1 / 32, 1 / 64)]
    rates = lambda _, segment: {"b": 0.0022 / (1 + segment), "k": 0.4477}  # noqa: E731
    truth = oracle.built_in("sir_mass_action", rates, [763, 1, 0], cubes[0].time.values, breaks)
    assert math.log2(true_error(cubes[0], truth) / true_error(cubes[1], truth)) == approx(order, abs=0.1)


def test_coarse_steps_are_flagged_and_leave_their_neighbours_alone(caplog):
    cube = sweep(
        study(
            parameters={"b": [0.5, 2, 500], "k": 0.3},
            population=7.9e6,
            initial={"I": 10},
            time={"end": 100, "step": 0.5},
        )
    )
    assert cube.status.values.tolist() == [1, 2, 4]
    assert np.isnan(cube.peak_size[2]) and np.isnan(cube.I[2, -1]) and np.isinf(cube.error[2])
    assert "1 run flagged inaccurate, within b = 2." in caplog.text
    assert "Remove time.step" in caplog.text


def test_only_runs_that_miss_the_tolerance_are_redone():
    keys = {"parameters": {"b": [0.3, 2, 500], "k": 0.2}, "time": {"end": 100, "step": 0.5}}
    fixed, refined = sweep(study(**keys)), sweep(study(**keys, tolerance=1e-6))
    assert_same_bits(fixed.isel(b=0), refined.isel(b=0))
    assert (refined.status == 1).all()
    assert (refined.step[1:] < 0.1).all()


def test_an_outbreak_that_a_coarse_step_delays_past_the_end_is_flagged():
    keys = {"parameters": {"b": 1.1, "k": 0.1}, "population": 1, "initial": {"I": 1e-20}, "method": "euler"}
    cube = sweep(study(**keys, time={"end": 45, "step": 0.5}))
    assert cube.final_I < 1e-4 and 1e-20 * math.exp(45) > 0.3
    assert cube.status == 2


@pytest.mark.parametrize("method", ["adaptive", "rk4"])
def test_hopeless_runs_are_flagged_at_bounded_cost(method):
    flows = {"S -> I": "b*S*I/N", "I -> R": "k*I", "S -> R": "doses", "-> R": "boom*R^2"}
    cases = [(0.1, 0, 0), (0.1, 20, 0), (1e9, 0, 0), (0.1, 0, 1)]
    cases = [{"k": k, "doses": doses, "boom": boom} for k, doses, boom in cases]
    cube = sweep(study(model=own_model(flows, "b k doses boom"), parameters={"b": 0.2}, cases=cases, method=method))
    assert cube.status.values.tolist() == [1, 3, 4, 4]
    assert cube.final_S[1] < -900, "nothing is clipped"
    assert cube.step[1] > 0.1, "a run that is negative by its own equations is not refined in vain"
    assert method == "adaptive" or (100 / cube.step <= 1.07 * MAX_STEPS).all()


def test_a_tolerance_out_of_reach_is_flagged(caplog):
    assert sweep(study(method="euler", tolerance=1e-10)).status == 2
    assert "method: adaptive" in caplog.text


@pytest.mark.parametrize("method", ["adaptive", "rk4"])
@pytest.mark.parametrize("time", [{"end": 60}, {"end": 60, "step": 0.7}])
def test_a_run_is_the_same_alone_as_among_others(time, method):
    def cube(**parameters):
        return sweep(
            study(
                parameters={"b": "top*(1 + cos(t/3)/3)", "days": 20} | parameters,
                changes=LOCKDOWN,
                time=time,
                method=method,
            )
        )

    among = cube(top=[0.3, 1, 3, 9, 90], k=axis(0.1, 0.5, 5), start=axis(-10, 70, 9))
    for top, k, start in [(0.3, 0.1, -10), (1, 0.3, 10), (3, 0.2, 50), (9, 0.4, 0), (90, 0.5, 70), (90, 0.1, 20)]:
        assert_same_bits(cube(top=top, k=k, start=start), among.sel(top=top, k=k, start=start))


def test_a_run_is_the_same_alone_as_among_a_million():
    keys = {"trajectories": False, "time": {"end": 30}}
    among = sweep(study(parameters={"b": axis(0.5, 1.5, 1001), "k": axis(0.1, 0.6, 1001)}, **keys))
    for b, k in [(0.5, 0.1), (0.8, 0.35), (1.5, 0.6)]:
        assert_same_bits(sweep(study(parameters={"b": b, "k": k}, **keys)), among.sel(b=b, k=k))


def test_summaries_do_not_depend_on_what_is_stored_or_estimated():
    keys = {"parameters": {"b": axis(0.1, 2, 70), "k": 0.2}}
    bare = sweep(study(**keys, trajectories=False))
    assert_same_bits(bare, sweep(study(**keys, time={"end": 100, "save_every": 0.013}))[list(bare)])
    keys["time"] = {"end": 100, "step": 0.3}
    without = sweep(study(**keys, estimate_error=False))
    assert without.error.isnull().all()
    assert_same_bits(without.drop_vars(["error", "status"]), sweep(study(**keys)).drop_vars(["error", "status"]))


def test_a_subset_of_trajectories_in_single_precision():
    full, small = sweep(study()), sweep(study(trajectories=["R"], precision="float32"))
    assert "I" not in small
    np.testing.assert_array_equal(small.R, full.R.astype("float32"), strict=True)
    assert small.final_R == full.final_R


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-9])
def test_a_divisor_that_fills_from_nothing_takes_few_steps(tolerance):
    """Beds are shared in proportion to needs that start like t^3, so the shares start as 0/0."""
    flows = {"S -> E": "b*S*I/N", "E -> I": "E/2", "I -> A": "I/3", "I -> B": "I/7", "H -> R": "H/9", "X -> R": "2*X"}
    flows |= {"A -> C": "A/3", "B -> D": "B/2", "C -> H": "got", "C -> X": "C/2 - got", "D -> R": "D/2"}
    define = {"got": "if(C + D > 0, C/(C + D)*min(max(2e4 - H, 0), (C + D)/2), 0)"}
    model = own_model(flows, "b", "E I", define=define)
    keys = {"population": 1e6, "initial": {"E": 20}, "tolerance": tolerance, "estimate_error": False}
    out = evaluate(read_study(study(model=model, parameters={"b": 1}, **keys)), {}, 1)

    def slopes(t, y):
        S, E, I, A, B, H, _, X, C, D = y
        new, got = S * I / 1e6, C / (C + D) * min(max(2e4 - H, 0), (C + D) / 2) if C + D > 0 else 0
        early = [-new, new - E / 2, E / 2 - I / 3 - I / 7, (I - A) / 3, I / 7 - B / 2]
        return [*early, got - H / 9, H / 9 + 2 * X + D / 2, C / 2 - got - 2 * X, A / 3 - C / 2, (B - D) / 2]

    truth = solve_ivp(slopes, (0, 100), [1e6 - 20, 20, *[0] * 8], "DOP853", rtol=1e-13, atol=1e-10).y[:, -1]
    assert out.steps < 200 and abs(out.final[:, 0] - truth).max() <= 1e6 * tolerance
