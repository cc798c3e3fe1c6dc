import re

import numba
import numpy as np
import pytest
from pytest import approx

from sir_pipeline import sweep
from sir_pipeline.engine import elementary
from sir_pipeline.engine.kernel import Kernel
from sir_pipeline.engine.lanes.compiling import VECTOR_OPTIONS
from sir_pipeline.model.reader import BUILT_IN
from sir_pipeline.study.reader import read_study

import oracle
from support import own_model, study

EVERY_FUNCTION = "exp(-I/N) + log(1 + S) + sqrt(N) + sin(I)*cos(t) + tanh(S)"
EVERY_FUNCTION += " + abs(S - I) + min(S, 2) + max(I, t) + S^0.9 + (2*I)^3/N^2"


def optimised_code(content, entry="advance"):
    function = getattr(Kernel.of(read_study(content).system, "rk4").steps, entry).__wrapped__
    return numba.cfunc("int64(CPointer(float64), float64)", **VECTOR_OPTIONS)(function).inspect_llvm()


def assert_vectorised(code):
    assert re.search(r"fmul [a-z ]*<\d+ x double>", code)
    assert not re.search(r"fmul [a-z ]*double", code), "some lanes are left to scalar code"


@pytest.mark.parametrize("model", BUILT_IN)
def test_the_inner_loop_of_a_built_in_is_vectorised(model):
    given = [name for name in oracle.MODELS[model][2].split() if name != "births"]
    code = optimised_code(study(model=model, parameters=dict.fromkeys(given, 0.5)))
    assert_vectorised(code)
    assert ("fdiv" in code) == (model == "sir_inflow"), "only a changing population needs a division in the loop"


@pytest.mark.parametrize("entry", ["shadow", "sample"])
def test_the_other_loops_are_vectorised(entry):
    assert_vectorised(optimised_code(study(), entry))


def test_a_large_model_is_vectorised():
    stages = [f"I{n}" for n in range(30)]
    flows = {"S -> I0": f"b*S*({' + '.join(stages)})/N"} | {f"I{n} -> I{n + 1}": f"k*I{n}" for n in range(30)}
    assert_vectorised(optimised_code(study(model=own_model(flows, "b k", " ".join(stages)), initial={"I0": 1})))


def test_every_function_is_vectorised_and_right():
    content = study(model=own_model({"S -> I": f"b*({EVERY_FUNCTION})"}, "b"), parameters={"b": 0.01}, population=9)
    content |= {"method": "euler", "time": {"start": 2, "end": 3, "step": 1}}
    code = optimised_code(content)
    assert re.search(r"llvm.fma.v\d+f64", code)
    assert not re.search(r"call [a-z ]*double @(llvm\.)?(exp|log|sin|cos|tanh|pow)", code)
    names = vars(np) | {"min": min, "max": max, "S": 8, "I": 1, "N": 9, "t": 2}
    assert sweep(content).total_infected == approx(0.01 * eval(EVERY_FUNCTION.replace("^", "**"), names), rel=1e-14)


_SPECIAL = [0.0, -0.0, 1.0, -1.0, np.nan, np.inf, -np.inf, 5e-324, 1e-310, 1e308, -1e308, 709.7, 710, -745, -746]


def _mapped(function, *arguments):
    if len(arguments) == 1:
        return numba.vectorize(lambda x: function(x))(*arguments)
    return numba.vectorize(lambda x, y: function(x, y))(*arguments)


@pytest.mark.parametrize("name", ["exp", "log", "tanh", "sin", "cos"])
def test_elementary_functions_match_numpy(name):
    generator = np.random.default_rng(0)
    values = generator.choice([-1, 1], 100_000) * 10 ** generator.uniform(-9, 7, 100_000)
    values = np.append(values, _SPECIAL[:9] if name in ("sin", "cos") else _SPECIAL)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            _mapped(getattr(elementary, name), values), getattr(np, name)(values), rtol=1e-15, atol=1e-320
        )


def test_powers_match_numpy():
    bases, exponents = np.meshgrid([0, 1e-9, 0.3, 1, 7.9e6, -2], [0, 0.5, 0.97, 1, 2, 3, -1, -2.5])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(_mapped(elementary.power, bases, exponents), bases**exponents, rtol=2e-14)
