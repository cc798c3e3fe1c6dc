"""The methods and the algebra on plain floats, against closed forms, and the same code in kernels."""

import math

import numpy as np
import pytest
from pytest import approx

from sir_pipeline import sweep
from sir_pipeline.engine.algebra.evaluator import Evaluator
from sir_pipeline.engine.algebra.gradients import gradients_of
from sir_pipeline.engine.algebra.series import Series
from sir_pipeline.engine.algebra.strains import strains
from sir_pipeline.engine.equations import kernels
from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.engine.equations.tableaux import TABLEAUX
from sir_pipeline.engine.lanes.styles import PerGroup, Unrolled
from sir_pipeline.model.functions import FUNCTIONS
from sir_pipeline.study.reader import read_study

import oracle
from support import grouped, own_model, study

EVERY_FUNCTION = "exp(-I/N) + log(1 + S) + sqrt(N + I) + sin(I)*cos(t) + tanh(S - 3)"
EVERY_FUNCTION += " + abs(S - I) + min(S, 2) + max(I, t) + S^0.9 + (2*I)^3/N^2 + 2^(t/4) + (1 + I)^(-t) + S/(1 + I)"
EVERY_FUNCTION += " + floor(I) + mod(S, 2) + sign(S - 5) + if(S > I, total(I), 1)"
NUMPY = vars(np) | {"min": np.minimum, "max": np.maximum, "where": np.where, "total": np.positive}


def system_of(flows, infected="I", **keys):
    model = own_model(flows, "", infected, **keys)
    return read_study(study(model=model, parameters={}, initial={infected.split()[0]: 1})).system


def by_numpy(text, **values):
    return eval(text.replace("^", "**").replace("if(", "where("), NUMPY | values)


@pytest.mark.parametrize("method", TABLEAUX)
def test_a_tableau_gives_the_exponential_up_to_its_order(method):
    tableau = TABLEAUX[method]
    stepped = tableau.step(Unrolled(), lambda _, state: [3 * state[0]], [1.0], 1, 0.1)
    assert stepped[0] == approx(sum(0.3**k / math.factorial(k) for k in range(tableau.order + 1)), rel=1e-15)


@pytest.mark.parametrize(
    "formula", ["exp(t^2)", "log(2 + t)", "sqrt(2 - t)", "sin(t^2)", "cos(3*t)", "tanh(t)", "t/(2 + t^3)", "(1 + t)^t"]
)
def test_series_match_cauchys_integral(formula):
    formulas = Formulas(system_of({"S -> I": formula}))
    evaluator = Evaluator(formulas.tape(), Unrolled(), constants={})
    evaluator.set_constants(start=([0, 1], lambda _: 1.0), span=([0], lambda _: 1.0))
    series = evaluator.series(formulas.derivatives_by_row, [], 0.3, [1.0, 0.0, 0.0], 0.5, order=10, copies=1)
    on_a_circle = by_numpy(formula, t=0.3 + 0.5 * np.exp(2j * np.pi * np.arange(128) / 128))
    assert series.polynomial(1)[1:] == approx(0.5 * np.fft.fft(on_a_circle).real[:10] / 128 / range(1, 11), abs=1e-14)


def test_the_formula_of_these_tests_has_every_function():
    assert all(f"{name}(" in EVERY_FUNCTION for name in FUNCTIONS)


def test_gradients_match_differences():
    text = EVERY_FUNCTION.replace("t)", "2.5)").replace("t/4", "I/4")
    gradients, state = gradients_of(system_of({"S -> I": text, "I ->": "I"})), np.array([1.7, 2.9])
    found = dict(zip(gradients.entries, gradients.partials(state, []), strict=True))
    for column, perturbation in enumerate(1e-6 * np.eye(2)):
        above, below = (by_numpy(text, S=S, I=I, N=S + I) for S, I in (state + perturbation, state - perturbation))
        assert found[0, column] == approx((above - below) / 2e-6, rel=1e-8)
    assert list(found) == [(0, 0), (0, 1), (1, 1)]


@pytest.fixture(params=[10**9, 0], ids=["unrolled", "looped"])
def style(request, monkeypatch, tmp_path):
    monkeypatch.setattr(kernels, "_MOST_UNROLLED", request.param)


@pytest.mark.parametrize("method", ["adaptive", "rk4"])
@pytest.mark.slow
def test_every_function_in_a_kernel(style, method):
    model = own_model({"S -> I": f"b*S*({EVERY_FUNCTION})"}, "b")
    keys = {"population": 9, "time": {"end": 6}, "tolerance": 1e-8, "method": method}
    cube = sweep(study(model=model, parameters={"b": 0.04}, **keys))

    def slopes(t, y, _):
        rate = 0.04 * y[0] * by_numpy(EVERY_FUNCTION, S=y[0], I=y[1], N=9, t=t)
        return [-rate, rate]

    truth = oracle.solve(slopes, [8, 1], cube.time.values)
    assert cube.status == 1 and truth[0, -1] < 1, "the run passes every kink"
    assert abs(cube.I - truth[1]).max() < 9e-8


@pytest.mark.parametrize("method", ["adaptive", pytest.param("stiff", marks=pytest.mark.slow)])
def test_fused_loops_over_groups_agree_with_scipy(method, monkeypatch):
    """Quotients, functions and kinks read earlier orders, on both sides of a total, a matrix and a member."""
    allocate = Series.__init__

    def filled_with_nan(series, style, slots, order, copies):
        allocate(series, style, slots, order, copies)
        for row in style.range(0, (slots | 1) * (order + 1)):
            series.store[row] = math.nan

    monkeypatch.setattr(Series, "__init__", filled_with_nan)
    monkeypatch.setattr(kernels, "_MOST_PER_GROUP", 10**9)  # This also gives the kernel a name of its own.
    flows = {
        "S -> I": "b*S*contacts(I*exp(-I/300), N)/(1 + total(I)/900)",
        "I -> H": "I*min(0.2, 30/(1 + total(H + I/9)))",
        "H -> R": "H*sqrt(0.01 + H[g2]/1e4)",
        "I -> R": "I/9",
    }
    contacts, sizes = np.random.default_rng(0).uniform(0, 0.3, (9, 9)), np.linspace(500, 2000, 9)
    keys = {"model": own_model(flows, "b"), "parameters": {"b": 0.6}, "method": method}
    content = grouped(contacts, {"population": sizes, "initial_I": range(9)}, initial=None, **keys)
    assert isinstance(kernels._style(Formulas(read_study(content).system), 12), PerGroup)

    def slopes(t, y, _):
        S, I, H, _ = y.reshape(4, -1)
        new = 0.6 * S * (contacts @ (I * np.exp(-I / 300) / sizes)) / (1 + I.sum() / 900)
        admitted, discharged = I * min(0.2, 30 / (1 + (H + I / 9).sum())), H * np.sqrt(0.01 + H[2] / 1e4)
        return np.concatenate([-new, new - admitted - I / 9, admitted - discharged, discharged + I / 9])

    cube = sweep(content)
    truth = oracle.solve(slopes, [*(sizes - range(9)), *range(9), *[0] * 18], cube.time.values)
    found = cube[["S", "I", "H", "R"]].to_dataarray().transpose("variable", "age", "time").values.reshape(36, -1)
    assert cube.status == 1 and abs(found - truth).max() <= 1e-6 * sizes.sum()


@pytest.mark.slow
def test_a_large_model_agrees_with_scipy():
    stages = [f"I{n}" for n in range(60)]
    flows = {"S -> I0": f"b*S*({' + '.join(stages)})/N"} | {f"I{n} -> I{n + 1}": f"k*I{n}" for n in range(60)}
    keys = {"parameters": {"b": 0.5, "k": 12}, "initial": {"I0": 1}}

    def slopes(t, y, _):
        moving = np.append(0.5 * y[0] * y[1:-1].sum() / 1000, 12 * y[1:-1])
        return np.append(0, moving) - np.append(moving, 0)

    for method in ("adaptive", "rk4"):
        cube = sweep(study(model=own_model(flows, "b k", " ".join(stages)), **keys, method=method))
        truth = oracle.solve(slopes, [999, 1, *[0] * 60], cube.time.values)
        assert cube.status == 1
        assert abs(cube[["S", *stages]].to_dataarray() - truth[:-1]).max() < 1e-3


@pytest.mark.parametrize(
    ("flows", "infected", "expected"),
    [
        ({"S -> E": "S*I", "E -> I": "E", "I -> H": "I", "H -> R": "H"}, "E I H", [[1, 2]]),
        ({"S -> A": "S*A", "S -> B": "S*B", "A -> B": "A*B", "B -> R": "B"}, "A B", [[1], [2]]),
        ({"S -> I": "S*W", "-> W": "I", "W ->": "W"}, "I W", [[1, 2]]),
        ({"S -> I": "S*I^2"}, "I", []),
    ],
    ids=["a ward", "superinfection", "water", "no small outbreaks"],
)
def test_strains(flows, infected, expected):
    assert strains(system_of(flows, infected)) == expected
