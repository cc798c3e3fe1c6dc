"""A stiff model of tuberculosis, whose air clears in minutes: against CVODE and LSODA, at equal measured error."""

from benchmarks.harness import interleaved, print_table, processor, touch_memory, use_one_core

use_one_core()

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import libsbml
import numba
import numpy as np
from scipy.integrate import solve_ivp

import sir_pipeline

SIZE, INFECTED, END, CLEARANCE, DEATHS, TARGET = 1e6, 1e3, 300.0, 105120.0, 0.02, 1e-6
TIMES = np.linspace(0, END, 31)
TOLERANCES = [10 ** (-each / 4) for each in range(8, 44)]
FLOWS = {"-> S": f"{DEATHS}*{SIZE}", "S -> L": f"b*S*AIR/{SIZE}", "L -> I": "p*L", "I -> L": "I"}
FLOWS |= {"-> W": f"{CLEARANCE}*I", "W ->": f"{CLEARANCE}*W"} | {f"{each} ->": f"{DEATHS}*{each}" for each in "SLI"}


def contacts(groups):
    return np.random.default_rng(0).uniform(0.2, 1.8, (groups, groups)) / groups


def axes(side):
    return {"b": np.linspace(6, 16, side), "p": np.linspace(0.003, 0.01, side)}


def points(side):
    return np.array([each.ravel() for each in np.meshgrid(*axes(side).values(), indexing="ij")]).T


def start(groups):
    return np.repeat([SIZE - INFECTED, 0, INFECTED, 0], groups)


def slopes(y, out, b, p, matrix):
    n = len(matrix)
    for i in range(n):
        S, L, I, W, air = y[i], y[n + i], y[2 * n + i], y[3 * n + i], 0.0
        for j in range(n):
            air += matrix[i, j] * y[3 * n + j]
        new = b * S * air / SIZE
        out[i], out[n + i] = DEATHS * (SIZE - S) - new, new + I - (p + DEATHS) * L
        out[2 * n + i], out[3 * n + i] = p * L - (1 + DEATHS) * I, CLEARANCE * (I - W)
    return out


compiled = numba.njit(slopes)


def truth(groups, side):
    """(run, time, compartment), like the contestants' results."""

    def solved(b, p, matrix):
        def rhs(_, y):
            return compiled(y, np.empty(len(y)), b, p, matrix)

        return solve_ivp(rhs, (0, END), start(groups), "Radau", TIMES, rtol=1e-10, atol=1e-6).y.T

    return np.array([solved(*point, contacts(groups)) for point in points(side)])


def ours(groups, tolerance, side, **keys):
    if groups == 1:
        air, people = f"{contacts(1).item()}*W", {"population": SIZE, "initial": {"I": INFECTED}}
    else:
        members = [{"name": index, "population": SIZE, "initial_I": INFECTED} for index in range(groups)]
        air, people = "contacts(W)", {"groups": {"place": {"members": members, "contacts": contacts(groups)}}}
    flows = {arrow: rate.replace("AIR", air) for arrow, rate in FLOWS.items()}
    study = {
        "model": {"compartments": list("SLIW"), "infected": list("LIW"), "parameters": ["b", "p"], "flows": flows},
        "parameters": axes(side),
        "time": {"end": END, "save_every": TIMES[1], "unit": "year"},
        "tolerance": tolerance,
    }
    return sir_pipeline.sweep(study | people | keys)


def as_array(found):
    """(run, time, compartment). The peers give that, and rearranging a cube so is no part of solving."""
    if isinstance(found, np.ndarray):
        return found
    curves = [found[name].stack(run=["b", "p"]).transpose("run", "time", ...).values for name in "SLIW"]
    return np.concatenate([each.reshape(*each.shape[:2], -1) for each in curves], axis=-1)


def with_lsoda(groups):
    import numbalsoda

    matrix = contacts(groups)

    @numba.cfunc(numbalsoda.lsoda_sig)
    def rhs(_, y, out, data):
        compiled(numba.carray(y, 4 * groups), numba.carray(out, 4 * groups), data[0], data[1], matrix)

    @numba.njit
    def solve(address, grid, initial, tolerance):
        found = np.empty((len(grid), len(TIMES), len(initial)))
        for run in range(len(grid)):
            found[run] = numbalsoda.lsoda(address, initial, TIMES, grid[run].copy(), tolerance, tolerance * INFECTED)[0]
        return found

    return lambda tolerance, side: solve(rhs.address, points(side), start(groups), tolerance)


def as_sbml(groups):
    document = libsbml.SBMLDocument(3, 1)
    model, matrix = document.createModel(), contacts(groups)
    names = [f"{name}{group}" for name in "SLIW" for group in range(groups)]
    for name, value in [("b", 1), ("p", 1), *zip(names, start(groups), strict=True)]:
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(float(value)), parameter.setConstant(name in "bp")
    for group, row in enumerate(matrix):
        S, L, I, W = names[group::groups]
        new = f"b*{S}*({' + '.join(f'{share}*W{other}' for other, share in enumerate(row))})/{SIZE}"
        rates = f"{DEATHS}*({SIZE} - {S}) - {new}", f"{new} + {I} - (p + {DEATHS})*{L}"
        rates += f"p*{L} - {1 + DEATHS}*{I}", f"{CLEARANCE}*({I} - {W})"
        for name, rate in zip((S, L, I, W), rates, strict=True):
            rule = model.createRateRule()
            rule.setVariable(name), rule.setMath(libsbml.parseL3Formula(rate))
    return libsbml.writeSBMLToString(document), names


# libroadrunner has another LLVM than numba, so it gets a process of its own.
SERVER = """import json, sys, numpy, roadrunner
text, names, end, count, scale, path = json.loads(input())
runner = roadrunner.RoadRunner(text)
runner.timeCourseSelections = names
for line in sys.stdin:
    tolerance, grid = json.loads(line)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = tolerance, tolerance * scale
    found = []
    for runner["b"], runner["p"] in grid:
        runner.reset()
        found.append(numpy.array(runner.simulate(0, end, count)))
    numpy.save(path, found)
    print(flush=True)"""


def with_cvode(server, folder, groups):
    path = Path(folder) / "found.npy"
    # It multiplies its absolute tolerance by each starting value that is not 0.
    print(json.dumps([*as_sbml(groups), END, len(TIMES), 1.0, str(path)]), file=server.stdin, flush=True)

    def run(tolerance, side):
        print(json.dumps([tolerance, points(side).tolist()]), file=server.stdin, flush=True)
        server.stdout.readline()
        return np.load(path)

    return run


def compare(groups, side):
    true, pipe = truth(groups, 3), subprocess.PIPE
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen([sys.executable, "-c", SERVER], stdin=pipe, stdout=pipe, text=True) as server,
    ):
        contestants = {
            "sweep, stiff": partial(ours, groups, method="stiff"),
            "sweep, adaptive": partial(ours, groups),
            "sweep, stiff, no estimate": partial(ours, groups, method="stiff", estimate_error=False),
            "CVODE": with_cvode(server, folder, groups),
            "LSODA": with_lsoda(groups),
        }

        def error(run, tolerance):
            return abs(as_array(run(tolerance, 3)) - true).max() / (groups * SIZE)

        chosen = {
            name: next(each for each in TOLERANCES if error(run, each) <= TARGET) for name, run in contestants.items()
        }
        runs = {name: partial(run, chosen[name], side) for name, run in contestants.items()}
        seconds = interleaved(runs | {"sweep, at its defaults": partial(ours, groups, TARGET, side)}, 5, touch_memory)
        errors = {name: error(run, chosen[name]) for name, run in contestants.items()}
        errors["sweep, at its defaults"] = error(partial(ours, groups), TARGET)
    rows = [
        [name, f"{errors[name]:.0e}", f"{1e6 * each / side**2:.1f}", f"{each / seconds['sweep, stiff']:.2f}"]
        for name, each in seconds.items()
    ]
    print_table(f"Groups: {groups}. {processor()}", ["", "measured error", "µs a run", "over sweep, stiff"], rows)


if __name__ == "__main__":
    compare(1, 128)
    compare(16, 12)
