"""The implicit method, and when `adaptive` hands a run over to it."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from stiff_families import STIFF_FAMILIES

from sir_pipeline import sweep
from sir_pipeline.engine.algebra.sparsity import colour_columns
from sir_pipeline.engine.equations import kernels, rodas, solve, steps
from sir_pipeline.engine.lanes.lu import Elimination, SparseSystem
from sir_pipeline.engine.lanes.styles import Unrolled

import oracle
from families import FAMILIES, SIR, linear, misses
from support import assert_same_bits, cli, own_model, refusal, study, swept

AIR = {"S -> I": "b*S*W/N", "I -> R": "k*I", "-> W": "fast*I", "W ->": "fast*W"}


def airborne(fast, **keys):
    model = own_model(AIR, "b k fast", "I W", define={"N": "S + I + R"}, peak_of="I")
    return study(model=model, parameters={"b": 0.5, "k": 0.2, "fast": fast}, **keys)


def rodas_step(f, jacobian, in_time, t, y, h):
    """The end of a step, and its interpolant at 0.3."""
    matrix, stages = 1 / rodas.GAMMA - h * jacobian(t, y), []
    for c, d, a, coupling in zip(rodas.NODES, rodas.TIME_WEIGHTS, rodas.STATE_WEIGHTS, rodas.COUPLING, strict=True):
        flow = f(t + c * h, y + np.dot(a, stages))
        stages.append((h * flow + np.dot(coupling, stages) + d * h**2 * in_time(t, y)) / matrix)
    increment, bend = np.dot(rodas.WEIGHTS, stages), np.dot(rodas.DENSE_OUTPUT, stages) @ 0.3 ** np.arange(3)
    return np.array([y + increment, y + 0.3 * (increment + 0.7 * bend)])


def test_the_coefficients_have_order_5_and_an_interpolant_of_order_4():
    """y = 1/(1 + t^2) solves y' = -2 t y^2."""
    equation = lambda t, y: -2 * t * y**2, lambda t, y: -4 * t * y, lambda t, y: -2 * y**2
    long, short = (rodas_step(*equation, 2, 0.2, h) - 1 / (1 + (2 + h * np.array([1, 0.3])) ** 2) for h in (0.08, 0.04))
    assert (np.log2(long / short) > [5.8, 4.8]).all()


def test_the_coefficients_damp_a_fast_decay_at_once():
    assert abs(rodas_step(lambda t, y: -1e9 * y, lambda t, y: -1e9, lambda t, y: 0, 0, 1, 1)[0]) < 1e-7


@pytest.mark.parametrize("seed", range(12))
def test_sparse_systems_agree_with_numpy(seed):
    random = np.random.default_rng(seed)
    columns = random.integers(1, 15)
    pattern = random.random((size := columns + seed % 3, columns)) < random.random()
    matrix = np.pad(pattern * random.normal(size=pattern.shape), [(0, 0), (0, size - columns)])
    system, vector = SparseSystem(Unrolled(), elimination := Elimination(pattern), 1), random.normal(size=size)
    for place, at in enumerate(elimination.entries):
        system.entries[place] = matrix[at]
    system.add_to_diagonal(9.0)
    system.decompose()
    system.solve(found := dict(enumerate(vector)))
    assert list(found.values()) == approx(np.linalg.solve(matrix + 9 * np.eye(size), vector), rel=1e-12)
    colours = colour_columns(pattern)
    assert sorted(np.concatenate(colours)) == list(range(columns))
    assert all(pattern[:, each].sum(axis=1).max() <= 1 for each in colours)


def test_a_hub_is_eliminated_last_and_so_fills_nothing():
    pattern = np.eye(30, dtype=bool)
    pattern[0] = pattern[:, 0] = True
    assert len(Elimination(pattern).entries) == pattern.sum()


@pytest.mark.parametrize("keys", [{}, {"method": "stiff"}, {"estimate_error": False}])
def test_an_instant_reservoir_gives_the_plain_model(keys):
    cube = sweep(airborne([1e9, 1e13], **keys))
    assert (cube.status == 1).all() and (cube.step > 1).all()
    assert cube.peak_size.values == approx(oracle.sir_peak(0.5, 0.2, 1000, 1), abs=1e-3)
    assert cube.error.isnull().all() == ("estimate_error" in keys)


def test_runs_agree_with_scipy():
    family = STIFF_FAMILIES["air that clears in minutes"]
    cube = sweep(family.study(3, 0))
    assert (cube.status == 1).all()
    assert np.max(list(misses(family, cube, family.truth(cube, 1e-10), 1e-6, adaptive=True).values())) < 1


def test_the_choice_depends_on_the_run_alone(tmp_path):
    rates = [1e7, 1, 1e4, 3]
    together = sweep(airborne(rates))
    for rate in rates:
        assert_same_bits(together.sel(fast=[rate]), sweep(airborne([rate, 2])).sel(fast=[rate]))
    swept(tmp_path, airborne(rates))
    assert "In 2 runs some rate is far faster" in cli("status", "-d", tmp_path).output


def test_a_model_that_is_not_stiff_compiles_no_implicit_kernel(monkeypatch):
    orders = []
    monkeypatch.setattr(
        solve, "adaptive_kernel", lambda *given: orders.append(given[1]) or kernels.adaptive_kernel(*given)
    )
    seasons = {"b": "0.5*(1 + 0.1*cos(2*pi*t/365))", "k": 0.2, "w": [0.01, 0.1]}
    sweep(study(model="sirs", parameters=seasons, time={"end": 365_000}))
    assert orders == [12]


def test_a_strain_that_is_absent_stays_so_and_a_rare_one_grows():
    model = own_model(AIR | {"S -> J": "S*J/N", "J -> R": "k*J"}, "b k fast", "I W J", define={"N": "S + I + J + R"})
    cube = sweep(airborne(1e8) | {"model": model, "initial": {"I": 0, "J": [0, 1e-200]}, "method": "stiff"})
    assert (cube.I == 0).all() and (cube.J[0] == 0).all()
    assert cube.J[1].values == approx(1e-200 * np.exp(0.8 * cube.time.values), rel=1e-5, abs=0)


@pytest.mark.slow
def test_fast_travel_between_groups():
    moves = np.random.default_rng(0).uniform(0, 1, (5, 5)) * np.logspace(-2, 6, 5)[:, None] * (1 - np.eye(5))
    members = [{"name": name, "population": 1000, "initial_I": 100 * name, "k": 0.01 + name} for name in range(5)]
    groups = {"place": {"members": members, "moves": moves, "contacts": np.eye(5)}}
    cube = sweep({"model": "sir", "groups": groups, "parameters": {"b": 0}, "time": {"end": 100}})
    rates = moves.T - np.diag(moves.sum(axis=1) + 0.01 + np.arange(5))
    true = [expm(rates * time) @ (100 * np.arange(5)) for time in cube.time.values]
    assert cube.status == 1 and cube.step > 1
    assert cube.I.transpose("time", "place").values == approx(np.array(true), abs=5e-3)


@pytest.mark.slow
def test_sparse_matrices_each_get_their_own_jacobian(monkeypatch):
    """With the entries of another matrix, or of its transpose, a run would take far more steps."""
    monkeypatch.setattr(steps, "MAX_STEPS", 1000)
    start, recovery = 10.0 * np.arange(12), 0.01 * np.arange(1, 13)
    members = [{"name": n, "population": 1000, "initial_I": start[n], "k": recovery[n]} for n in range(12)]
    for shift in (1, 5):
        moves = 1e5 * np.roll(np.diag(np.arange(1.0, 13)), shift, axis=1)
        place = {"members": members, "moves": moves, "contacts": np.eye(12)}
        groups = {"place": place, "sex": {"members": [{"name": "f", "share": 0.4}, {"name": "m", "share": 0.6}]}}
        cube = sweep({"model": "sir", "groups": groups, "parameters": {"b": 0}, "time": {"end": 50}, "method": "stiff"})
        rates = moves.T - np.diag(moves.sum(axis=1) + recovery)
        true = np.array([expm(rates * time) @ start for time in cube.time.values])
        assert cube.status == 1 and cube.I.sum("sex").transpose("time", "place").values == approx(true, abs=5e-3)


def test_a_branch_with_no_value_past_its_switch():
    model = own_model(SIR | {"S -> R": "if(t < 10, sqrt(10 - t), 0)"}, "b k")
    cube = sweep(study(model=model, parameters={"b": 0, "k": 0.2}, method="stiff"))
    assert cube.status == 1 and cube.final_S == approx(999 - 10**1.5 / 1.5, abs=1e-3)


def test_a_flow_that_blows_up_is_flagged():
    cube = sweep(study(model=own_model(SIR | {"-> I": "I^2"}, "b k"), method="stiff"))
    assert cube.status == 4 and np.isnan(cube.peak_size)


def test_the_smooth_form_of_a_hard_cap_follows_the_sliding_solution(caplog):
    def capped(test):
        flows = SIR | {"I -> H": f"0.1*I*({test})", "H -> R": "H/10"}
        model = own_model(flows, "b k beds", define={"width": "beds/1000"})
        return sweep(study(model=model, parameters={"b": 0.8, "k": 0.2, "beds": 20}))

    assert capped("H < beds").status == 4
    smooth = capped(caplog.text.split("write `")[1].split("`")[0])
    assert smooth.status == 1
    assert smooth.H.where(smooth.I > 100, drop=True).values == approx(20, rel=3e-3)


def test_too_many_compartments_are_refused():
    members = [{"name": name, "population": 10} for name in range(200)]
    content = study(population=None, groups={"place": {"members": members}}, method="stiff")
    assert "up to 500 compartments" in refusal(content)


@pytest.mark.slow
def test_a_root_that_empties_its_compartment_ends_well():
    """The flow jumps as the last of S goes, and the stages fall on both sides of that."""
    family = FAMILIES["weekly peaks, and powers"]
    content = family.study(64, 0, method="stiff")
    content["sample"]["ranges"]["power"] = linear(0.6, 0.9)
    cube = sweep(content)
    assert (cube.status == 1).all() and (cube.final_S < 1e-12 * cube.people).sum() > 10
    assert np.max(list(misses(family, cube, family.truth(cube, 1e-12), 1e-6, adaptive=True).values())) <= 1


def test_a_short_stay_that_empties_needs_no_second_pass(monkeypatch):
    """Steps at the limit of stability would leave it a little below 0, and inflate the error estimate."""
    monkeypatch.setattr(solve, "_ADAPTIVE_PASSES", 1)
    model = own_model(SIR | {"I -> H": "I/5*(t < 60)", "H -> D": "fast*H", "D -> R": "fast*D"}, "b k fast")
    parameters = {"b": [0.5, 0.7, 1], "k": 0.1, "fast": [1, 2, 4]}
    cube = sweep(study(model=model, parameters=parameters, population=1e6, time={"end": 365}))
    assert (cube.status == 1).all() and (cube.final_D >= -1e-6).all()


@pytest.mark.parametrize(
    ("flows", "keys"),
    [
        ({"I -> R": "I"}, {}),
        ({}, {"measures": {"days_ill": {"total": "I"}}}),
        ({"S -> I": "b*S*I/N/(1 + cases/100)"}, {"measures": {"cases": {"total": "infections"}}}),
        ({"S -> I": "b*S*past(I, 2)/N*(1 + sin(t)/2)"}, {}),
    ],
    ids=["a bare compartment", "its total", "a running total", "time and the past"],
)
def test_the_jacobian_is_whole(flows, keys, monkeypatch):
    """With an entry missing, a Rosenbrock method has order 1 and takes tens of thousands of steps."""
    monkeypatch.setattr(steps, "MAX_STEPS", 2000)
    content = study(model=own_model(SIR | flows, "b k"), parameters={"b": 2.5, "k": 1}, time={"end": 20}, **keys)
    implicit, explicit = sweep(content | {"method": "stiff"}), sweep(content)
    assert implicit.status == 1 and implicit.I.values == approx(explicit.I.values, abs=2e-3)


@pytest.mark.parametrize(("seed", "end"), [(1e-12, 120), (200, 3000)], ids=["growth", "200 undamped cycles"])
def test_the_estimate_follows_errors_that_grow_or_never_fade(seed, end):
    """In Lotka and Volterra's cycles, an error in amplitude becomes one in phase that grows without end."""
    model = own_model({"-> S": "0.4*S", "S -> I": "b*S*I/1000", "I ->": "0.5*I"}, "b")
    keys = {"population": None, "initial": {"S": 1e-6 if seed < 1 else 700, "I": 0.01 if seed < 1 else seed}}
    time = {"end": end, "save_every": end / 500}
    cube = sweep(study(model=model, parameters={"b": 1}, method="stiff", tolerance=1e-3, time=time, **keys))

    def logarithms(_, y):
        return [0.4 - np.exp(y[1]) / 1000, np.exp(y[0]) / 1000 - 0.5]

    start = np.array(list(keys["initial"].values()))
    true = solve_ivp(logarithms, (0, end), np.log(start), "DOP853", cube.time.values, rtol=1e-13, atol=1e-13).y
    error = abs(np.array([cube.S, cube.I]) - np.exp(true)).max() / start.sum()
    assert cube.status == 1 and error < cube.error < 3000 * error
