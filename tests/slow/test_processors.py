"""The engine on other processors: with narrower vectors, no fused multiply-add, or other costs in LLVM."""

import os
import platform
import sys

import pytest
from stiff_families import STIFF_FAMILIES

from sir_pipeline.engine.lanes.compiling import processor_features

from support import ROOT, run, study

HASWELL = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
GENERIC = {"NUMBA_CPU_NAME": "generic"}
pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 processors")


@pytest.mark.parametrize("processor", [HASWELL, GENERIC], ids=["haswell", "generic"])
def test_the_engine_passes_its_tests(processor):
    """Those of the code that depends on the width of vectors. All of them would compile for minutes."""
    features = processor_features()
    if processor is HASWELL and "+avx2" in features and "+avx512f" not in features:
        pytest.skip("this processor has the same vectors, so `make test` has run them")
    tests = [f"tests/engine/test_{name}.py" for name in ("lanes", "draws", "known_values", "changes")]
    tests.append("tests/engine/test_groups.py::test_three_groupings_with_vaccination_and_a_change_of_infectiousness")
    tests.append("tests/engine/test_many_places.py::test_a_single_run_in_one_lane_has_the_bits_that_it_has_in_a_sweep")
    run(
        sys.executable,
        "-m",
        "pytest",
        "--numprocesses",
        "auto",
        "--quiet",
        *tests,
        cwd=ROOT,
        env=os.environ | processor,
    )


def test_the_width_of_vectors_does_not_change_a_bit():
    content = study(parameters={"b0": [0.3, 0.5, 1, 2, 9], "k": [0.1, 0.2, 0.7], "b": "b0*(1 + cos(t/9)/3)"})
    program = "import hashlib, sir_pipeline\nfor method in ('adaptive', 'rk4'):\n"
    program += f"    cube = sir_pipeline.sweep({content} | {{'method': method}})\n"
    program += "    print(hashlib.sha256(cube.to_dataarray().values.tobytes()).hexdigest())"
    here, narrower = (
        run(sys.executable, "-c", program, cwd=ROOT, env=os.environ | each).stdout for each in ({}, HASWELL)
    )
    assert here == narrower and len(here.split()) == 2


@pytest.mark.skipif("+avx512f" not in processor_features(), reason="Zen 5 has AVX-512")
def test_a_kernel_that_sends_vector_combine_into_an_endless_loop_on_zen_5(tmp_path):
    content = STIFF_FAMILIES["a fast vector, with seasons"].study(12, 1)
    program = f"import sir_pipeline; assert (sir_pipeline.sweep({content}).status == 1).all()"
    zen_5 = {"NUMBA_CPU_NAME": "znver5", "SIR_PIPELINE_CACHE": str(tmp_path)}
    run(sys.executable, "-c", program, cwd=ROOT, env=os.environ | zen_5, timeout=180)
