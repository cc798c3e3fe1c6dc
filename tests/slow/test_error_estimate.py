"""The estimate against the truth, over seeded random runs. With `-s` it prints the figures that the docs give."""

import itertools
import math

import numpy as np

from sir_pipeline import sweep

import oracle
from support import study

RUNS_EACH = 9
TOLERANCES = {"euler": (1e-4, 1e-2), "heun": (1e-6, 1e-3), "rk4": (1e-9, 1e-4)}
RANGES = {"b": (0.1, 3), "k": (0.03, 1), "sigma": (0.1, 2), "mu": (1e-4, 0.1), "u": (1e-4, 0.1), "w": (1e-3, 0.2)}
RANGES |= {
    "births": (1e-4, 0.02),
    "v": (1e-3, 0.9),
    "initial_I": (1e-7, 0.1),
    "depth": (0.05, 0.9),
    "cycle": (3, 365),
    "cut": (0.1, 3),
}
ROUNDING = 1e-11


def random_study(generator, model, method, forced, changed):
    def draw(low, high):
        return float(np.exp(generator.uniform(np.log(low), np.log(high))))

    end = 2.5 if model == "sir_inflow" else 80
    names = [*oracle.MODELS[model][2].split(), "initial_I", *["depth", "cycle"] * forced, *["cut"] * changed]
    cases = [{name: draw(*RANGES[name]) for name in names} for _ in range(RUNS_EACH)]
    for case in cases:
        case["b0"] = case.pop("b")
        if changed:
            case["start"], case["days"] = generator.uniform(0, end / 2), draw(end / 2000, end / 2.01)
    changes = [{"at": "start", "set": {"b": "cut*b"}}, {"at": "start + days", "set": {"b": "b"}}] * changed
    parameters = {"b": "b0*(1 + depth*cos(2*pi*t/cycle))" if forced else "b0"}
    keys = {"model": model, "method": method, "parameters": parameters, "cases": cases, "changes": changes}
    return study(
        **keys,
        population=1,
        initial={},
        time={"end": end, "save_every": end / 997},
        tolerance=draw(*TOLERANCES[method]),
    )


def truth_of(model, case, times):
    _, compartments, names = oracle.MODELS[model]

    def parameters(t, segment):
        season = 1 + case.get("depth", 0) * math.cos(2 * math.pi * t / case.get("cycle", 1))
        return {name: case.get(name) for name in names.split()} | {
            "b": case["b0"] * season * (case["cut"] if segment == 1 else 1)
        }

    initial = [{"S": 1 - case["initial_I"], "I": case["initial_I"]}.get(name, 0) for name in compartments]
    breaks = [case["start"], case["start"] + case["days"]] if "start" in case else []
    return oracle.built_in(model, parameters, initial, times, breaks, max_step=1)[:-1]


def test_the_estimate_is_close_to_the_truth():
    generator, rows = np.random.default_rng(2), []
    for model, method, forced, changed, step_given in itertools.product(
        oracle.MODELS, TOLERANCES, *[(False, True)] * 3
    ):
        content = random_study(generator, model, method, forced, changed)
        accepted = content["tolerance"]
        if step_given:
            content["time"]["step"] = (
                content["time"]["end"] / generator.uniform(1, 5) / {"euler": 2000, "heun": 400, "rk4": 80}[method]
            )
            content["tolerance"], accepted = None, 1e-3
        cube = sweep(content)
        curves = cube[list(oracle.MODELS[model][1])].to_dataarray().values
        for index, case in enumerate(content["cases"]):
            true = abs(curves[:, index] - truth_of(model, case, cube.time.values)).max()
            rows.append((cube.status.values[index], true / accepted, true, cube.error.values[index] / true))
    status, over_tolerance, true, ratio = np.array(rows).T
    measurable = ratio[true > ROUNDING]
    within = np.mean((measurable > 1 / 3) & (measurable < 3))
    print(
        f"\n{len(rows)} runs, {np.sum(status == 1)} ok, the worst at {over_tolerance[status == 1].max():.2f} tolerances"
    )
    print(
        f"{len(measurable)} above rounding; {within:.2%} within a factor of 3; quantiles",
        np.quantile(measurable, [0, 0.01, 0.5, 0.99]),
    )
    assert len(rows) >= 2000 and np.mean(status == 1) > 0.8
    assert over_tolerance[status == 1].max() <= 2
    assert within >= 0.99
