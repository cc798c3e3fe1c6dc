"""A model of the size that is published: 17 ages, 26 compartments, and two kinds of bed that run out.

It has the structure of squire (Walker and others 2020, doi:10.1126/science.abc0035), with made-up ages and contacts.
"""

from benchmarks.harness import interleaved, print_table, processor, use_one_core

use_one_core()

from functools import partial

import numba
import numpy as np
from scipy.integrate import solve_ivp

import sir_pipeline
from benchmarks.groups import TARGET, TOLERANCES, contacts

AGES, SIZE, END, RUNS, ICU, BEDS, CLOSED = 17, 4e6, 365, 1024, 5e3, 1e5, (60, 150)
CONTACTS, RISK = contacts(AGES), np.linspace(0, 1, AGES) ** 2
ADMITTED, VENTILATED = 0.001 + 0.18 * RISK, 0.05 + 0.4 * RISK
STAYS = {"VL": 14.8, "VD": 11.1, "NVL": 7.4, "NVD": 1, "OL": 9, "OD": 9, "NOL": 4.5, "NOD": 4.5, "Rec": 3}
RATES = 2 / np.array(list(STAYS.values()))
NAMES = ["S", "E1", "E2", "M", "C1", "C2", *(f"{name}{n}" for name in STAYS for n in (1, 2)), "R", "D"]
START = np.zeros((len(NAMES), AGES))
START[0], START[1] = SIZE - 1, 1


def study(b, **keys):
    flows = {"S -> E1": "b*S*contacts(M + C1 + C2, N)", "E1 -> E2": "E1/2.3", "E2 -> M": "E2/2.3*(1 - admitted)"}
    flows |= {"E2 -> C1": "E2/2.3*admitted", "M -> R": "M/2.1", "C1 -> C2": "C1/2.25"}
    for kind, dying in {"V": (0.5, 0.95), "O": (0.2, 0.5)}.items():
        for prefix, people, share in zip(("", "N"), (f"get{kind}", f"(need{kind} - get{kind})"), dying, strict=True):
            flows |= {
                f"C2 -> {prefix}{kind}L1": f"{people}*{1 - share:g}",
                f"C2 -> {prefix}{kind}D1": f"{people}*{share}",
            }
    for name, stay in STAYS.items():
        after = "Rec1" if name == "VL" else "D" if name.endswith("D") else "R"
        flows |= {f"{name}1 -> {name}2": f"2/{stay}*{name}1", f"{name}2 -> {after}": f"2/{stay}*{name}2"}
    define = {"needV": "C2/2.25*ventilated", "needO": "C2/2.25*(1 - ventilated)"}
    define["freeV"] = f"{ICU} - total(VL1 + VL2 + VD1 + VD2)"
    define["freeO"] = f"{BEDS} - total(OL1 + OL2 + OD1 + OD2 + Rec1 + Rec2)"
    define |= {f"get{x}": f"need{x}*min(1, max(free{x}, 0)/(total(need{x}) + 1e-3))" for x in "VO"}
    members = [
        {"name": age, "population": SIZE, "initial_E1": 1, "admitted": ADMITTED[age], "ventilated": VENTILATED[age]}
        for age in range(AGES)
    ]
    model = {"compartments": NAMES, "infected": NAMES[1:6], "parameters": ["b", "admitted", "ventilated"]}
    return {
        "model": model | {"define": define, "flows": flows},
        "groups": {"age": {"members": members, "contacts": CONTACTS}},
        "parameters": {"b": b},
        "changes": [{"at": CLOSED[0], "until": CLOSED[1], "scale": {"b": 0.3}}],
        "time": {"end": END},
        "trajectories": False,
    } | keys


def ours(tolerance, b, **keys):
    cube = sir_pipeline.sweep(study(b, tolerance=tolerance, **keys))
    return np.stack([cube[f"final_{name}"].values for name in NAMES], axis=1)


@numba.njit(fastmath=True, error_model="numpy")
def slopes(y, b, out):
    need_v, need_o, free_v, free_o = 1e-3, 1e-3, ICU - y[6:10].sum(), BEDS - y[14:18].sum() - y[22:24].sum()
    for i in range(AGES):
        need_v += y[5, i] / 2.25 * VENTILATED[i]
        need_o += y[5, i] / 2.25 * (1 - VENTILATED[i])
        out[25, i] = (y[3, i] + y[4, i] + y[5, i]) / SIZE
    share_v, share_o = min(1.0, max(free_v, 0.0) / need_v), min(1.0, max(free_o, 0.0) / need_o)
    for i in range(AGES):
        force = 0.0
        for j in range(AGES):
            force += CONTACTS[i, j] * out[25, j]
        out[0, i] = -b * y[0, i] * force
    for i in range(AGES):
        v, o = y[5, i] / 2.25 * VENTILATED[i], y[5, i] / 2.25 * (1 - VENTILATED[i])
        out[1, i], out[2, i] = -out[0, i] - y[1, i] / 2.3, (y[1, i] - y[2, i]) / 2.3
        out[3, i] = y[2, i] / 2.3 * (1 - ADMITTED[i]) - y[3, i] / 2.1
        out[4, i], out[5, i] = y[2, i] / 2.3 * ADMITTED[i] - y[4, i] / 2.25, (y[4, i] - y[5, i]) / 2.25
        out[6, i] = out[8, i] = 0.5 * v * share_v
        out[10, i], out[12, i] = 0.05 * v * (1 - share_v), 0.95 * v * (1 - share_v)
        out[14, i], out[16, i] = 0.8 * o * share_o, 0.2 * o * share_o
        out[18, i] = out[20, i] = 0.5 * o * (1 - share_o)
        out[22, i], out[24, i], out[25, i] = RATES[0] * y[7, i], y[3, i] / 2.1, 0.0
    for stay in range(9):
        row = 6 + 2 * stay
        for i in range(AGES):
            out[row, i] -= RATES[stay] * y[row, i]
            out[row + 1, i] = RATES[stay] * (y[row, i] - y[row + 1, i])
            out[24 + stay % 2, i] += RATES[stay] * y[row + 1, i] * (stay > 0)


@numba.njit(fastmath=True, error_model="numpy")
def in_a_loop(steps_a_day, rates):
    """RK4."""
    finals, h = np.empty((len(rates), *START.shape)), 1 / steps_a_day
    slope, stage, total = np.empty(START.shape), np.empty(START.shape), np.empty(START.shape)
    for run, b in enumerate(rates):
        y = START.copy()
        for step in range(END * steps_a_day):
            own = 0.3 * b if CLOSED[0] <= step // steps_a_day < CLOSED[1] else b
            for index, (ahead, weight) in enumerate(((0.5, 1 / 6), (0.5, 1 / 3), (1.0, 1 / 3), (0.0, 1 / 6))):
                slopes(stage if index else y, own, slope)
                flat, flat_y, flat_stage, flat_total = slope.ravel(), y.ravel(), stage.ravel(), total.ravel()
                for n in range(len(flat)):
                    flat_total[n] = (flat_total[n] if index else flat_y[n]) + weight * h * flat[n]
                    flat_stage[n] = flat_y[n] + ahead * h * flat[n]
            y, total = total, y
        finals[run] = y
    return finals


def stretches(b):
    return zip((0, *CLOSED), (*CLOSED, END), (b, 0.3 * b, b), strict=True)


def with_scipy(b):
    def flat(_, y, b):
        slopes(y.reshape(START.shape), b, out := np.empty(START.shape))
        return out.ravel()

    y = START.ravel()
    for start, end, own in stretches(b):
        y = solve_ivp(flat, (start, end), y, "DOP853", args=(own,), rtol=1e-11, atol=1e-8).y[:, -1].copy()
    return y.reshape(START.shape)


def with_diffrax(tolerance):
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def field(_, y, b):
        S, E1, E2, M, C1, C2 = y[:6]
        v, o, new = C2 / 2.25 * VENTILATED, C2 / 2.25 * (1 - VENTILATED), b * S * (CONTACTS @ (M + C1 + C2)) / SIZE
        got_v = v * jnp.minimum(1, jnp.maximum(ICU - y[6:10].sum(), 0) / (v.sum() + 1e-3))
        got_o = o * jnp.minimum(1, jnp.maximum(BEDS - y[14:18].sum() - y[22:24].sum(), 0) / (o.sum() + 1e-3))
        first, second = RATES[:, None] * y[6:24:2], RATES[:, None] * y[7:24:2]
        entering = [got_v / 2, got_v / 2, 0.05 * (v - got_v), 0.95 * (v - got_v), 0.8 * got_o, 0.2 * got_o]
        entering = jnp.array([*entering, (o - got_o) / 2, (o - got_o) / 2, second[0]])
        early = [-new, new - E1 / 2.3, (E1 - E2) / 2.3, E2 / 2.3 * (1 - ADMITTED) - M / 2.1]
        early = jnp.array([*early, E2 / 2.3 * ADMITTED - C1 / 2.25, (C1 - C2) / 2.25])
        ends = jnp.array([M / 2.1 + second[2::2].sum(axis=0), second[1::2].sum(axis=0)])
        return jnp.concatenate([early, jnp.stack([entering - first, first - second], 1).reshape(-1, AGES), ends])

    def solve(b):
        y, term, controller = START, diffrax.ODETerm(field), diffrax.PIDController(tolerance, tolerance)
        for start, end, own in stretches(b):
            y = diffrax.diffeqsolve(term, diffrax.Tsit5(), start, end, 0.1, y, own, stepsize_controller=controller).ys[
                0
            ]
        return y

    solve_all = jax.jit(partial(jax.lax.map, solve, batch_size=8))
    return lambda rates: np.asarray(solve_all(rates))


def main():
    checked = np.linspace(0.8, 1.4, 8)
    truth = np.array(list(map(with_scipy, checked)))

    def loosest(runs):
        return next(run for run in runs if abs(run(checked) - truth).max() <= TARGET * AGES * SIZE)

    runs = {
        "sweep": loosest(partial(ours, each) for each in TOLERANCES),
        "sweep, with no error estimate": loosest(partial(ours, each, estimate_error=False) for each in TOLERANCES),
        "numba loop, RK4": loosest(partial(in_a_loop, each) for each in (1, 2, 3, 4, 6, 8, 12, 16)),
        "diffrax, Tsit5": loosest(map(with_diffrax, (1e-4, 1e-5, 1e-6, 1e-7, 1e-8))),
    }
    counts = {name: RUNS // 16 if "diffrax" in name else RUNS for name in runs}
    interleaved(runs := {name: partial(run, np.linspace(0.8, 1.4, counts[name])) for name, run in runs.items()}, 1)
    costs = {name: each / counts[name] for name, each in interleaved(runs, 5).items()}
    rows = [[name, f"{1e3 * each:.2f}", f"{each / costs['sweep']:.2f}"] for name, each in costs.items()]
    print_table(f"{processor()}, at a measured error of {TARGET:g}", ["", "ms a run", "over sweep"], rows)


if __name__ == "__main__":
    main()
