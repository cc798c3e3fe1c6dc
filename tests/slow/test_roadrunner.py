"""Imported models against libroadrunner. It runs in a process of its own, since it has another LLVM than numba."""

import importlib.util
import itertools
import json
import sys

import libsbml
import numpy as np
import pytest

from sir_pipeline import sweep

from sbml_files import OTHERS, SAME_AS_SIR, one_after_another, sbml
from support import cli, run, write

SCRIPT = """import json, roadrunner
runner = roadrunner.RoadRunner("model.xml")
runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = 1e-11
print(json.dumps(runner.simulate(0, 97, 101, ["S", "I", "R"]).T.tolist()))"""

SWEPT = """import json, roadrunner, sys
runner, finals = roadrunner.RoadRunner("model.xml"), []
runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = 1e-11
for times in json.loads(sys.argv[1]):
    runner.resetAll()
    runner["one"], runner["two"], runner["three"] = times
    finals.append(runner.simulate(0, 40, 2, ["S", "I", "R"])[-1].tolist())
print(json.dumps(finals))"""

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("roadrunner"), reason="libroadrunner is not installed")


def reference(folder, script, *arguments):
    """SBML leaves the order of simultaneous events open, and libroadrunner draws one. Priorities fix the file's."""
    document = libsbml.readSBML(path := str(folder / "model.xml"))
    for index, event in enumerate(document.getModel().getListOfEvents()):
        event.createPriority().setMath(libsbml.parseL3Formula(str(100 - index)))
    libsbml.writeSBML(document, path)
    return json.loads(run(sys.executable, "-c", script, *arguments, cwd=folder).stdout.splitlines()[-1])


@pytest.mark.parametrize("feature", SAME_AS_SIR | OTHERS)
def test_an_import_agrees_with_libroadrunner(tmp_path, feature):
    cube = sweep(write(tmp_path, cli("import", sbml(tmp_path, **(SAME_AS_SIR | OTHERS)[feature]), "--end", 97).stdout))
    expected = reference(tmp_path, SCRIPT)
    assert cube.status == 1 and abs(np.array([cube.S, cube.I, cube.R]) - expected).max() < 2e-3


THREE_EVENTS = {
    "time > one": {"beta": "0.7*beta", "S": "S*(1 - gamma)"},
    "time > two": {"gamma": "beta/3", "S": "S - I/9"},
    "time > three": {"beta": "beta + gamma", "I": "I*beta"},
}
A_WINDOW = {
    "(time > one && time < 11) || time > two": {"beta": "0.7*beta", "S": "0.9*S"},
    "time > three": {"gamma": "0.1"},
}


@pytest.mark.parametrize(
    "features",
    [{"events": THREE_EVENTS}, {"events": THREE_EVENTS, "edit": one_after_another}, {"events": A_WINDOW}],
    ids=["together", "one after another", "a window"],
)
def test_times_swept_through_every_order_agree_with_libroadrunner(tmp_path, features):
    values, times = {"one": 5, "two": 9, "three": 14}, [5, 9, 14]
    text = cli("import", sbml(tmp_path, values=values, **features), "--end", 40).stdout
    for key, value in values.items():
        text = text.replace(f"  {key}: {value}\n", f"  {key}: {times}\n")
    cube = sweep(write(tmp_path, text))
    found = np.stack([cube[f"final_{key}"].transpose(*values).values.ravel() for key in "SIR"], axis=1)
    grid = json.dumps(list(itertools.product(times, repeat=3)))
    expected = reference(tmp_path, SWEPT, grid)
    assert abs(found - expected).max() < 2e-3
