"""Imported models against libroadrunner. It runs in a process of its own, since it has another LLVM than numba."""

import importlib.util
import json
import sys

import numpy as np
import pytest

from sir_pipeline import sweep

from sbml_files import OTHERS, SAME_AS_SIR, sbml
from support import cli, run, write

SCRIPT = """import json, roadrunner
runner = roadrunner.RoadRunner("model.xml")
runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = 1e-11
print(json.dumps(runner.simulate(0, 97, 101, ["S", "I", "R"]).T.tolist()))"""


@pytest.mark.skipif(not importlib.util.find_spec("roadrunner"), reason="libroadrunner is not installed")
@pytest.mark.parametrize("feature", SAME_AS_SIR | OTHERS)
def test_an_import_agrees_with_libroadrunner(tmp_path, feature):
    cube = sweep(write(tmp_path, cli("import", sbml(tmp_path, **(SAME_AS_SIR | OTHERS)[feature]), "--end", 97).stdout))
    expected = json.loads(run(sys.executable, "-c", SCRIPT, cwd=tmp_path).stdout.splitlines()[-1])
    assert cube.status == 1 and abs(np.array([cube.S, cube.I, cube.R]) - expected).max() < 2e-3
