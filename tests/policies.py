"""One study with every kind of change and measure, and the same by hand with scipy's events.

Nothing here uses the package.
"""

import numpy as np
from scipy.integrate import solve_ivp

END, POPULATION, TIMES = 200.0, 1e6, np.arange(0.0, 201.0, 5.0)
ROWS = np.arange(0.0, 180.0, 13.0)
MOBILITY = 1 + 0.15 * np.sin(ROWS)
RANGES = {
    "b0": (0.4, 1.0),
    "limit": (50, 1500),
    "cut": (0.1, 0.7),
    "start": (0, 80),
    "length": (1, 60),
    "period": (20, 70),
    "share": (0, 0.5),
    "alarm": (2e3, 3e4),
    "beds": (100, 3000),
}
SCALARS = ["admitted", "most", "days_over", "first_over", "days_closed", "left", "total_infected", "peak_size"]
SETTINGS = [
    ({}, 1e-6, 1e-3),
    ({"method": "rk4"}, 1e-6, 1e-3),
    ({"time": {"end": END, "save_every": 5, "step": 1}}, 1e-3, 0.05),
    ({"method": "stiff"}, 1e-6, 1e-3),
    ({"tolerance": 1e-9}, 1e-9, 1e-6),
    ({"method": "heun", "tolerance": 1e-4}, 1e-4, 0.1),
    ({"method": "euler", "time": {"end": END, "save_every": 5, "step": 0.02}}, 1e-3, 0.05),
]
"""Keys, and the errors that `ok` then allows: in the population, and in a value's own size."""


def cases(count, seed):
    generator = np.random.default_rng(seed)
    return [{name: generator.uniform(*ends) for name, ends in RANGES.items()} for _ in range(count)]


def study(cases, between, **keys):
    flows = {"S -> E": "b*S*I/N", "E -> I": "E/3", "I -> H": "0.01*I", "I -> R": "k*I"}
    flows["H -> R"] = "if(H > beds, 0.09, 0.1)*H"
    table = {"table": {"time": ROWS.tolist(), "mobility": MOBILITY.tolist()}, "between": between}
    return {
        "model": {
            "compartments": list("SEIHR"),
            "infected": ["E", "I"],
            "parameters": ["b", "k", "beds"],
            "flows": flows,
        },
        "parameters": {"b": "b0*mobility*(0.8 + 0.2*school)", "school": 1, "mobility": table, "k": 0.2},
        "cases": cases,
        "changes": [
            {"name": "lockdown", "when": "H > limit", "until": "H < limit/3", "scale": {"b": "cut"}},
            {"when": "I > alarm", "for": 14, "set": {"k": 0.3}},
            {"at": "start", "for": "length", "scale": {"b": 0.8}},
            {"at": 10, "for": 12, "every": "period", "set": {"school": 0}},
            {"at": "start + 20", "move": {"S -> R": "share*S"}},
            {"at": 7.5, "every": 30, "move": {"-> I": 5, "S -> E": "1e-5*S"}},
        ],
        "measures": {
            "cases": {"new": "infections"},
            "Rt": {"curve": "reproduction_number"},
            "admitted": {"total": "I -> H"},
            "most": {"max": "H"},
            "days_over": {"total": "H > beds"},
            "first_over": {"first": "H > beds"},
            "days_closed": {"total": "lockdown"},
            "left": {"final": "S/N"},
        },
        "population": POPULATION,
        "initial": {"E": 20},
        "time": {"end": END, "save_every": 5},
    } | keys


def _event(function, direction, terminal=True):
    function.direction, function.terminal = direction, terminal
    return function


def solve(p, between, longest=0.5):
    """The state is S, E, I, H, R, and the integrals of infections, admissions, overload and lockdown."""
    holidays, arrivals = np.arange(10, END, p["period"]), np.arange(7.5, END, 30)
    stops = {*ROWS, *holidays, *holidays + 12, *arrivals, p["start"], p["start"] + p["length"], p["start"] + 20, END}
    t, y, closed, over, tracing_until = 0.0, np.array([POPULATION - 20, 20, *[0] * 7]), False, False, -1.0
    curves, number = np.empty((9, len(TIMES))), np.empty(len(TIMES))
    most, peak, first_over, alarmed = 0.0, 0.0, np.nan, False
    while t < END:
        if t >= tracing_until and (alarmed or y[2] > p["alarm"]):
            tracing_until = t + 14
        stop = min(each for each in [*stops, tracing_until] if each > t)
        k, level = 0.3 if t < tracing_until else 0.2, MOBILITY[ROWS.searchsorted(t, "right") - 1]
        factor = p["b0"] * (0.8 if ((holidays <= t) & (t < holidays + 12)).any() else 1) * (p["cut"] if closed else 1)
        factor *= 0.8 if p["start"] <= t < p["start"] + p["length"] else 1

        def rate(t, factor=factor, level=level):
            return factor * (np.interp(t, ROWS, MOBILITY) if between == "linear" else level)

        def slopes(t, y, k=k, over=over, closed=closed, rate=rate):
            S, E, I, H, R = y[:5]
            new, discharged = rate(t) * S * I / (S + E + I + H + R), (0.09 if over else 0.1) * H
            changes = [-new, new - E / 3, E / 3 - (k + 0.01) * I, 0.01 * I - discharged, k * I + discharged]
            return [*changes, new, 0.01 * I, over, closed]

        events = [
            _event(lambda t, y, level=p["limit"] / (3 if closed else 1): y[3] - level, -1 if closed else 1),
            _event(lambda t, y: y[3] - p["beds"], -1 if over else 1),
            _event(lambda t, y: y[2] - p["alarm"], 1, terminal=t >= tracing_until),
            _event(lambda t, y, slopes=slopes: slopes(t, y)[2], -1, terminal=False),
            _event(lambda t, y, slopes=slopes: slopes(t, y)[3], -1, terminal=False),
        ]
        part = solve_ivp(slopes, (t, stop), y, "DOP853", None, True, events, rtol=1e-12, atol=1e-12, max_step=longest)
        inside = (TIMES >= t) & (TIMES <= part.t[-1])  # noqa: SIM300
        if inside.any():
            states = curves[:, inside] = part.sol(TIMES[inside])
            number[inside] = rate(TIMES[inside]) * states[0] / states[:5].sum(axis=0) / (k + 0.01)
        alarmed = t >= tracing_until and len(part.t_events[2]) > 0
        closed, over = closed ^ (len(part.t_events[0]) > 0), over ^ (len(part.t_events[1]) > 0)
        t, y = part.t[-1], part.y[:, -1].copy()
        first_over = t if over and np.isnan(first_over) else first_over
        if t == p["start"] + 20:
            y[[0, 4]] += np.array([-1, 1]) * p["share"] * y[0]
        if t in arrivals:
            y[[0, 1, 5]] += np.array([-1, 1, 1]) * 1e-5 * y[0]
            y[2] += 5
        tops = np.vstack([y, *part.y_events[3], *part.y_events[4]])
        peak, most = max(peak, tops[:, 2].max()), max(most, tops[:, 3].max())
    scalars = [y[6], most, y[7], first_over, y[8], y[0] / y[:5].sum(), y[5], peak]
    return {"curves": curves[:5], "cases": np.diff(curves[5], prepend=0), "Rt": number} | dict(
        zip(SCALARS, scalars, strict=True)
    )


def shares_of_promises(cube, truths, allowed, own_allowed):
    """(run): the largest error over what the status `ok` allows."""
    shares = []
    for run, truth in enumerate(truths):
        ours = cube.isel(case=run)
        parts = [abs(np.array([ours[name] for name in "SEIHR"]) - truth["curves"]).max() / POPULATION / allowed]
        for name in SCALARS:
            found, true = float(ours[name]), truth[name]
            same = found == true or (np.isnan(found) and np.isnan(true))
            parts.append(
                0 if same else np.nan_to_num(abs(found - true) / (abs(true) + 1e-300), nan=np.inf) / own_allowed
            )
        shares.append(max(parts))
    return np.array(shares)
