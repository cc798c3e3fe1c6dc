"""What triggers, measures and tables cost."""

from benchmarks.harness import interleaved, print_table, processor, use_one_core

use_one_core()

from functools import partial

import heyoka
import numpy as np
from scipy.integrate import solve_ivp

import sir_pipeline
from benchmarks.workloads import SIR

POPULATION, END, TARGET, SIDE = 1e6, 365.0, 1e-6, 128
START = [POPULATION - 20, 20, 0, 0, 0]
TOLERANCES = [TARGET * factor for factor in (10, 3, 1, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4)]
MEASURES = {"cases": {"total": "S -> I"}, "recoveries": {"total": "I -> R"}, "most": {"max": "I + R/10"}}


def axes(side):
    return {"limit": np.linspace(100, 1000, side), "strength": np.linspace(0.4, 0.9, side)}


def points(side):
    return np.array([each.ravel() for each in np.meshgrid(*axes(side).values(), indexing="ij")])


def slopes(y, b):
    S, E, I, H, _ = y
    infections = b * (1 / POPULATION) * S * I
    return [-infections, infections - E / 3, E / 3 - 0.2 * I, 0.006 * I - 0.1 * H, 0.194 * I + 0.1 * H]


def ours(tolerance, side):
    flows = {"S -> E": "b*S*I/N", "E -> I": "E/3", "I -> H": "0.006*I", "I -> R": "0.194*I", "H -> R": "0.1*H"}
    cube = sir_pipeline.sweep(
        {
            "model": {"compartments": list("SEIHR"), "infected": ["E", "I"], "parameters": ["b"], "flows": flows},
            "parameters": axes(side) | {"b": 0.4},
            "changes": [{"when": "H > limit", "until": "H < limit/2", "scale": {"b": "1 - strength"}}],
            "population": POPULATION,
            "initial": {"E": 20},
            "time": {"end": END},
            "tolerance": tolerance,
            "trajectories": False,
        }
    )
    return np.array([cube[f"final_{name}"].values.ravel() for name in "SEIHR"])


def with_heyoka(tolerance, size):
    """One terminal event, whose callback flips a lane's rate and level. It finds no peak and no total."""
    y, (b, level), now = heyoka.make_vars(*"SEIHR"), (heyoka.par[0], heyoka.par[1]), {}

    def switch(integrator, sign, lane):
        limit, strength = now["points"][lane]
        integrator.pars[:, lane] = (0.4 * (1 - strength), limit / 2) if sign > 0 else (0.4, limit)
        return True

    start, system = np.repeat(np.c_[START], size, axis=1), list(zip(y, slopes(y, b), strict=True))
    event = heyoka.t_event_batch(y[3] - level, callback=switch, cooldown=1e-3)
    integrator = heyoka.taylor_adaptive_batch(system, start, tol=tolerance, t_events=[event], fast_math=True)

    def run(side):
        grid, finals = points(side), []
        for first in range(0, side**2, size):
            now["points"] = grid[:, first : first + size].T.tolist()
            integrator.set_time(0.0)
            integrator.reset_cooldowns()
            integrator.state[:], integrator.pars[0], integrator.pars[1] = start, 0.4, grid[0, first : first + size]
            integrator.propagate_until(END)
            finals.append(integrator.state.copy())
        return np.hstack(finals)

    return run


def with_scipy(limit, strength):
    time, state, closed = 0.0, START, False
    while time < END:
        b, level = (0.4 * (1 - strength), limit / 2) if closed else (0.4, limit)

        def crossing(_, y, level=level):
            return y[3] - level

        crossing.terminal = True
        options = {"events": crossing, "rtol": 1e-13, "atol": 1e-12, "max_step": 1}
        part = solve_ivp(lambda _, y, b=b: slopes(y, b), (time, END), state, "DOP853", **options)
        time, state, closed = part.t[-1], part.y[:, -1], not closed
    return state


def triggers():
    truth = np.transpose([with_scipy(*point) for point in points(8).T])

    def loosest(make):
        return next(run for run in map(make, TOLERANCES) if abs(run(8) - truth).max() <= TARGET * POPULATION)

    runs = {"sweep": loosest(lambda tolerance: partial(ours, tolerance))}
    runs |= {f"heyoka, {size} lanes": loosest(partial(with_heyoka, size=size)) for size in (8, 16, 32)}
    return {name: partial(run, SIDE) for name, run in runs.items()}, SIDE**2


def measures():
    study = SIR.study(512**2, tolerance=1e-6)
    studies = {"sir": study, "with two counted flows and a max": study | {"measures": MEASURES}}
    return {name: partial(sir_pipeline.sweep, each) for name, each in studies.items()}, 512**2


def tables():
    def with_rows(days):
        rates = 1 + 0.1 * np.random.default_rng(0).random(days)
        study = SIR.study(32**2, tolerance=1e-6) | {"time": {"end": days}, "model": "sirs"}
        table = {"table": {"time": np.arange(days), "mobility": rates}}
        given = {"b0": study["parameters"]["b"], "b": "b0*mobility", "mobility": table, "w": 0.01}
        return partial(sir_pipeline.sweep, study | {"parameters": study["parameters"] | given})

    return {f"{days:,} daily rows": with_rows(days) for days in (365, 3650)}, 32**2


def main():
    for title, make in {"A trigger's limit and strength": triggers, "Measures": measures, "Tables": tables}.items():
        contestants, runs = make()
        interleaved(contestants, 1)
        seconds = interleaved(contestants, 7)
        first = next(iter(seconds.values()))
        rows = [[name, f"{1e6 * each / runs:.2f}", f"{each / first:.2f}"] for name, each in seconds.items()]
        print_table(f"{processor()}: {title}", ["", "µs a run", "over the first"], rows)


if __name__ == "__main__":
    main()
