"""The lanes type, the elementary functions over it, and the cache of what is compiled from it."""

import re
import shutil
import sys
from dataclasses import dataclass

import llvmlite.binding as llvm
import numpy as np
import pytest

from sir_pipeline.engine.lanes import compiling, elementary
from sir_pipeline.engine.lanes.control import Variable, loop, while_any
from sir_pipeline.engine.lanes.kernel import Kernel
from sir_pipeline.engine.lanes.memory import lane_numbers
from sir_pipeline.engine.lanes.values import lanes, lower, where

from support import ROOT, run


@dataclass(frozen=True)
class Arrays:
    arguments: object
    results: object


def kernel_of(function, name):
    def write(arrays):
        for first in loop(0, arrays.results.shape[0], 8):
            place, count = lanes(first) + lane_numbers(), lanes(arrays.results.shape[0])
            arguments = [arrays.arguments.get(row, lower(place, count - 1.0)) for row in range(2)]
            arrays.results.put_consecutive(function(*arguments), first, only=place < count)

    return Kernel(name, 8, write)


@pytest.fixture
def mapped(monkeypatch, tmp_path):
    monkeypatch.setattr(compiling, "cache_folder", lambda: tmp_path)

    def apply(function, x, y=0.0):
        arguments = np.array(np.broadcast_arrays(x, y), float).reshape(2, -1)
        results = np.full(arguments.shape[1] + 1, 7.0)
        kernel_of(function, f"test_{tmp_path.name}")(Arrays(arguments, results[:-1]))
        assert results[-1] == 7, "nothing is written past the end"
        return results[:-1].reshape(np.shape(x))

    return apply


_SPECIAL = [0.0, -0.0, 1.0, -1.0, np.nan, np.inf, -np.inf, 5e-324, 1e-310, 1e308, -1e308, 709.7, 710, -745, -746]


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "tanh", "sin", "cos"])
def test_elementary_functions_match_numpy(mapped, name):
    generator = np.random.default_rng(0)
    values = generator.choice([-1, 1], 100_000) * 10 ** generator.uniform(-9, 7, 100_000)
    values = np.append(values, _SPECIAL[:9] if name in ("sin", "cos") else _SPECIAL)
    found = mapped(lambda x, _: getattr(elementary, name)(x), values)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, getattr(np, name)(values), rtol=1e-15, atol=1e-320)


def test_powers_match_numpy(mapped):
    bases, exponents = np.meshgrid([0, 1e-9, 0.3, 1, 7.9e6, -2], [0, 0.5, 0.97, 1, 2, 3, -1, -2.5])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(mapped(elementary.power, bases, exponents), bases**exponents, rtol=2e-14)


def test_the_rough_logarithm(mapped):
    values = np.logspace(-300, 300, 9973)
    assert abs(mapped(lambda x, _: elementary.rough_log2(x), values) - np.log2(values)).max() < 0.09


def test_the_rough_exponential(mapped):
    values = np.linspace(-1000, 1000, 9973)
    np.testing.assert_allclose(mapped(lambda x, _: elementary.rough_exp2(x), values), 2**values, rtol=0.004)


def test_signs_and_fusing_keep_the_arithmetic(mapped):
    def formula(x, y):
        return (-x) * (-y) - (-x - y) + (-(x * y) + -(y * y)) * -1.0 - 0.0 * x + (2.0 - -x * 3.0) / -y

    x, y = np.random.default_rng(1).integers(1, 99, (2, 50)) * 1.0
    np.testing.assert_allclose(mapped(formula, x, y), formula(x, y), rtol=1e-15)


def test_each_lane_leaves_a_loop_in_its_own_time(mapped):
    def halvings(x, _):
        left, count = Variable(x), Variable(0.0)
        for going in while_any(lambda: left.value > 1.0):
            left.set(0.5 * left.value)
            count.set(count.value + where(going, 1.0, 0.0))
        return count.value

    assert mapped(halvings, [1, 1024, 3, 0, np.nan]).tolist() == [0, 10, 2, 0, 0]


SUM_IN_ONE_LANE = """
define <2 x double> @sum(double %x, double %y) {
  %a = insertelement <2 x double> zeroinitializer, double %x, i32 0
  %b = insertelement <2 x double> zeroinitializer, double %y, i32 0
  %sum = fadd <2 x double> %a, %b
  ret <2 x double> %sum
}"""


def vector_combine_runs():
    """That pass alone makes this sum a scalar one."""
    module, machine = llvm.parse_assembly(SUM_IN_ONE_LANE), llvm.Target.from_default_triple().create_target_machine()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    return "fadd double" in str(module)


def test_the_pass_that_can_hang_is_skipped_for_kernels_alone(mapped):
    """LLVM ignores an option that it does not know, so a new version could bring the pass back unnoticed."""
    assert mapped(lambda x, _: x + float(vector_combine_runs()), 0.0) == 0
    assert vector_combine_runs()


def test_a_python_branch_on_lanes_is_refused(mapped):
    with pytest.raises(TypeError, match="`where` or `when`"):
        mapped(lambda x, y: x if x > y else y, [1.0])


def _damage(path, how):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes({"emptied": b"", "cut short": content[:40], "one byte": content}[how])


@pytest.mark.parametrize("how", ["emptied", "cut short", "one byte"])
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "seal"])
def test_a_sound_cache_entry_is_used_and_a_damaged_one_rebuilt(mapped, tmp_path, pattern, how):
    written = []

    def doubled(x, _):
        written.append(x)
        return 2.0 * x

    assert mapped(doubled, [4.0]) == mapped(doubled, [4.0]) == 8
    assert len(written) == 1
    [path] = tmp_path.rglob(pattern)
    _damage(path, how)
    assert mapped(doubled, [4.0]) == mapped(doubled, [4.0]) == 8
    assert len(written) == 2


def test_any_edit_of_the_engine_changes_the_cache(tmp_path):
    package = shutil.copytree(ROOT / "sir_pipeline", tmp_path / "package")
    versions = [compiling.code_version(package)]
    assert versions == [compiling.code_version()]
    for file in ["engine/lanes/values.py", "model/functions.py", "engine/equations/some.template"]:
        with (package / file).open("a") as opened:
            opened.write("\n")
        versions.append(compiling.code_version(package))
    assert len(set(versions)) == 4


def test_another_processor_gets_another_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_NAME", "another")
    program = "from sir_pipeline.engine.lanes.compiling import code_version; print(code_version())"
    other = run(sys.executable, "-c", program, cwd=tmp_path).stdout.strip()
    assert re.fullmatch(r"\w{16}", other) and other != compiling.code_version()
