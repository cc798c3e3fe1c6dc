"""A whole study for each seed."""

from random_studies.chance import Chance, rounded
from random_studies.draft import Draft
from random_studies.groups import draw_groups
from random_studies.interventions import draw_change, draw_measure
from random_studies.models import AMOUNTS, RANGES, draw_model
from random_studies.timing import draw_timing

STOCHASTIC, ADAPTIVE = ("gillespie", "binomial"), ("adaptive", "stiff")
METHODS = [None, "rk4", "adaptive", "gillespie", None, "heun", "binomial", None, "rk4", "euler", "stiff"]
"""They take turns, so that any few seeds in a row have them all."""


def _parameters(draft):
    chance = draft.chance
    for name, details in draft.model["parameters"].items():
        if name != "b" and ("default" not in details or chance(0.6)):
            value = rounded(chance.between(*RANGES[name]) * (draft.size if name in AMOUNTS else 1))
            if name in ("k", "w") and chance(0.12):
                draft.parameters[name] = chance.pick(draft.table(name, value), f"{value}*({draft.formula()})")
            else:
                draft.put(name, value)
        draft.changeable += [name] * (name in ("b", "k", "mu", "doses"))
    b = chance.between(*RANGES["b"])
    if draft.study["model"] == "sir_mass_action":
        b = rounded(b / draft.size)
    elif "k" in draft.model["parameters"] and chance(0.3):
        draft.put("R0", chance.between(1.5, 4))
        draft.changeable.append("R0")
        b = "R0*k"
    factors = [f"({draft.formula()})"] if chance(0.35) else []
    if chance(0.3):
        draft.parameters["mobility"] = draft.table("mobility") if chance(0.75) else draft.formula()
        draft.changeable.append("mobility")
        factors.append("mobility")
    if isinstance(b, str) or factors:
        draft.parameters["b"] = "*".join([b if isinstance(b, str) else str(draft.maybe_helper("contact", b)), *factors])
    else:
        draft.put("b", b)


def _initial(draft, stochastic):
    chance, size = draft.chance, draft.size
    # Enough infected that chance does not decide when the outbreak comes.
    seed = chance.between(0.02, 0.03) if stochastic else 10 ** chance.between(-5, -2.3)
    shares = {chance.pick(*draft.model["infected"][:1], "I"): seed}
    for name, share in {"J": seed / 2, "Sv": 0.3, "Z": 0.05, "R": 0.1}.items():
        if name in draft.model["compartments"] and (name in ("J", "Sv") or chance(0.4)):
            shares[name] = share
    for name, share in shares.items():
        draft.put(f"initial_{name}", round(share * size) if stochastic else rounded(share * size), stochastic)


def _population(draft, stochastic, divisible):
    chance, initial = draft.chance, draft.study["initial"]
    if chance(0.15) and not divisible:
        draft.put("initial_S", rounded(0.8 * draft.size), stochastic)
        return
    draft.put("population", draft.size, stochastic)
    if isinstance(initial.get("R"), int | float):
        initial["R"] = chance.pick("10% * population", "population/7")


def _arrival(draft):
    """The change that fills a population which starts at 0."""
    draft.has_an_empty_group, draft.study["initial"] = True, {"S": 0, "I": 0}
    if "/N" in draft.model.get("peak_of", ""):
        del draft.study["model"]["peak_of"]
    return {"at": draft.time(0.01, 0.04), "move": {"-> S": draft.size, "-> I": rounded(0.025 * draft.size)}}


def _method(draft, method):
    chance, study, time = draft.chance, draft.study, draft.study["time"]
    study |= {"method": method} if method else {}
    if method in STOCHASTIC:
        study |= {"replicates": 16} | chance.keys(0.7, seed=chance.whole(0, 1000))
        time |= {"step": chance.pick(0.02, 1 / 64)} if method == "binomial" else {}
        return
    steps = {"euler": (0.002, 1 / 256), "heun": (0.05, 1 / 16)}.get(method, (0.1, 0.25, 0.3))
    tolerances = {"euler": (1e-2, 3e-3), "heun": (1e-4, 1e-5), "rk4": (1e-5, 1e-7)}.get(method, (1e-4, 1e-7, 1e-9))
    if chance(0.25 if method is None else 0.5):
        time["step"] = chance.pick(*steps) * (10 if method in ADAPTIVE else 1)
    if chance(0.4) or (method in ("euler", "heun") and "step" not in time):
        study["tolerance"] = chance.pick(*tolerances)
    elif method in (None, "rk4") and "step" in time and chance(0.4):
        study["estimate_error"], time["step"] = False, 0.05
    elif method in ADAPTIVE and chance(0.3):
        study["estimate_error"] = False


def _time(draft):
    chance, start, span = draft.chance, draft.start, draft.span
    time = {"end": draft.written(start + span)} | ({"start": draft.written(start)} if start else {})
    if draft.dated:
        time |= {"start": draft.day(0)} if not start and chance(0.5) else {"origin": draft.day(0)}
    else:
        time |= chance.keys(0.2, unit=chance.pick("week", "hour"))
    draft.study["time"] = time | chance.keys(0.7, save_every=chance.pick(1, 1, 2.5, 7, 0.7) if span > 20 else 0.25)


def _designs(draft):
    chance, study = draft.chance, draft.study
    if draft.cases:
        study["cases"] = [{name: values[row] for name, values in draft.cases.items()} for row in range(2)]
        for case, name in zip(study["cases"], ["mild", "severe case"] * chance(0.6), strict=False):
            case["name"] = name
    if draft.ranges:
        study["sample"] = {"n": 4, "ranges": draft.ranges}
        study["sample"] |= chance.keys(0.6, method=chance.pick("sobol", "lhs"), seed=chance.whole(0, 99))
        if draft.aside(0.3):
            study["sample"] = [{name: ends[end] for name, ends in draft.ranges.items()} for end in ("to", "from")]


def draw(seed, divisible=False):
    """Its model says who meets whom. `divisible` gives one with a `population` and no groups."""
    chance, method = Chance(seed), METHODS[seed % len(METHODS)]
    stochastic, grouped = method in STOCHASTIC, chance(0.6) and not divisible
    model = draw_model(chance, stochastic)
    size = {"gillespie": 20_000, "binomial": 10**7}.get(method) or chance.pick(1, 1000, 250_000, 10**6, 10**9)
    span = 4 if model == "sir_inflow" else chance.pick(40, 60, 75, 100)
    draft = Draft(chance, model, size, chance.pick(0, 0, 0, 10, -8), span, dated=span > 20 and chance(0.25))
    study = draft.study
    _time(draft)
    _method(draft, method)
    _parameters(draft)
    changes = []
    if not grouped and not divisible and chance(0.12):
        changes.append(_arrival(draft))
    else:
        _initial(draft, stochastic)
        if grouped:
            draw_groups(draft, stochastic)
        else:
            _population(draft, stochastic, divisible)
    if changes := changes + [draw_change(draft, stochastic) for _ in range(chance.pick(0, 1, 1, 2, 3, 4))]:
        study["changes"] = changes
    if count := chance.pick(0, 1, 2, 3, 4, 5):
        study["measures"] = {f"m{index}": draw_measure(draft) for index in range(count)}
    draw_timing(draft, Chance(seed, 4), stochastic)
    _designs(draft)
    stored = chance.pick(True, False, chance.some(draft.model["compartments"], 2))
    return study | chance.keys(
        0.25, trajectories=stored, precision=chance.pick("float32", "float64"), description="A study"
    )
