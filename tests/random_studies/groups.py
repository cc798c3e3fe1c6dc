"""Random groupings."""

from functools import partial

import numpy as np

from random_studies.chance import rounded

GROUPINGS = {
    "age": ["0-4", "adult", "65+"],
    "place": ["north", "south", "isle"],
    "risk": ["low", "high", "unknown"],
}
SHARES = {2: [(0.5, 0.5), (0.2, 0.8), (0.7, 0.3)], 3: [(0.2, 0.5, 0.3)] * 3 + [(0.25, 0, 0.75), (0.6, 0.4, 0)]}


def _matrix(chance, count, high, zeros, diagonal):
    def entry():
        return 0 if chance(zeros) else chance.between(0.1 * high, high)

    return [[diagonal() if i == j else entry() for j in range(count)] for i in range(count)]


def _layers(draft, matrix):
    if draft.chance(0.6):
        found = matrix()
        is_counted = np.max(found) > 0.5 and draft.aside(0.2)  # In quarters, as a diary of four days would give.
        return (np.ceil(4 * np.array(found)) / 4).tolist() if is_counted else found
    name = draft.fresh("weight")
    if draft.chance(0.3):
        draft.parameters[name] = draft.table(name, 0.5)
    else:
        draft.put(name, draft.chance.between(0.2, 0.7))
    draft.changeable.append(name)
    return [{"matrix": matrix()}, {"matrix": matrix(), "weight": draft.chance.pick(name, f"0.5*{name}")}]


def _populations(draft, members, stochastic):
    chance = draft.chance
    shares = chance.pick(*SHARES[len(members)])
    draft.has_an_empty_group |= 0 in shares
    if relative := chance(0.4):
        draft.put("population", draft.size, stochastic)
    for member, share in zip(members, shares, strict=True):
        member["population"] = f"{share}*population" if relative else rounded(share * draft.size)


def _shares(draft, members, earlier):
    chance = draft.chance
    shares = chance.pick(*SHARES[len(members)], *[(1, 0)] * (len(members) == 2))
    draft.has_an_empty_group |= 0 in shares
    if len(members) == 2 and chance(0.5):
        if chance(0.5):
            cover = draft.by_member(chance.pick(*earlier), "cover", chance.between(0.2, 0.6), 0.4)
        else:
            draft.put(cover := draft.fresh("cover"), chance.between(0.2, 0.6))
        shares = f"1 - {cover}", cover
    for member, share in zip(members, shares, strict=True):
        member["share"] = share


def _values(draft, members, is_first):
    """Only the first grouping sets a value outright. The others build on it."""
    chance = draft.chance
    if chance(0.4) and "k" in draft.model["parameters"]:
        chance.pick(*members)["k"] = chance.pick("1.5*k", *[0.2, draft.table("k", 0.2)] * is_first)
    for member in chance.some(members, 2) if chance(0.35) else []:
        member["b"] = f"{chance.between(0.5, 1.3)}*b"
    for member in chance.some(members, 3) if chance(0.35) else []:
        factor = chance.between(0.5, 1.5)
        member["infectiousness"] = factor if is_first else f"{factor}*infectiousness"


def _initial(draft, stochastic):
    chance, study, swept = draft.chance, draft.study, draft.cases | draft.ranges
    members = chance.pick(*study["groups"].values())["members"]
    if chance(0.4) and "initial_I" not in swept:
        study["initial"].pop("I", None)
        members[0]["initial_I"] = rounded(draft.size * (0.01 if stochastic else 0.001))
    has_immune = "R" in study["initial"] or "initial_R" in swept
    if "R" in draft.model["compartments"] and not has_immune and chance(0.3):
        study["initial"]["R"] = "immune*population"
        for member in members:
            member["immune"] = chance.between(0, 0.3)


def _strata(draft):
    chance, rows = draft.chance, {}
    has_total = "I" in draft.study["initial"] or "initial_I" in draft.cases | draft.ranges
    for _ in range(chance.whole(1, 3)):
        group = {name: chance.pick(*members) for name, members in draft.groups.items()}
        values = {"b": f"{chance.between(0.6, 1.2)}*b", "infectiousness": chance.between(0.5, 1.5)}
        values |= {"k": chance.between(0.1, 0.3)} if "k" in draft.model["parameters"] else {}
        row = {name: values[name] for name in chance.some(values, 2)}
        if chance(0.5) and "population" not in draft.study:
            row["population"] = rounded(draft.size * chance.pick(0.1, 0.25))
            row |= chance.keys(0.6 * (not has_total), initial_I=rounded(0.002 * draft.size))
        rows[tuple(group.values())] = group | row
    draft.study["strata"] = list(rows.values())


def _flows(draft):
    """That name members."""
    chance, flows = draft.chance, draft.model["flows"]
    one, other = chance.shuffled(draft.groups[grouping := chance.pick(*draft.groups)])[:2]
    if not {one, other} <= set(draft.members(grouping)):
        return
    both = ", ".join(chance.pick(*draft.members(each)) for each in chance.some(draft.groups, 2))
    options = {
        f"S[{one}] -> S[{other}]": chance.pick("0.1*k*S", "0.02*S*N/total(N)"),
        f"I[{one}] -> I[{other}]": "0.3*k*I",
        f"I[{both}] -> R": "0.05*I",
        f"R -> S[{other}]": "0.05*k*R",
        f"S[{one}] -> {draft.model['infected'][0]}[{other}]": flows[f"S -> {draft.model['infected'][0]}"] + "/4",
        f"-> S[{both}]": chance.pick("0.002*total(N)", f"0.02*k*N[{one}]"),
        f"R[{both}] ->": "0.01*R",
    }
    flows |= {arrow: options[arrow] for arrow in chance.some(options, 3)}


def _grouping(draft, name, stochastic):
    chance, groups, count = draft.chance, draft.study["groups"], len(draft.groups[name])
    members = [{"name": each} for each in draft.groups[name]]
    if groups:
        _shares(draft, members, list(groups))
    else:
        _populations(draft, members, stochastic)
    _values(draft, members, is_first=not groups)
    grouping = {"members": members}
    if chance(0.6 if groups else 0.85):
        contacts = partial(_matrix, chance, count, 1 / count, 0.2, partial(chance.between, 0.4, 0.8))
        grouping |= {"contacts": _layers(draft, contacts)} | chance.keys(0.4, normalise=True)
    if chance(0.35):
        grouping["moves"] = _layers(draft, partial(_matrix, chance, count, 0.03, 0.4, lambda: 0))
    if "-> S" in draft.model["flows"] and chance(0.5):
        grouping["born_in"] = chance.pick(*draft.groups[name])
    for layers in (grouping.get(key, [None]) for key in ("contacts", "moves")):
        if isinstance(layers[-1], dict) and chance(0.5):
            weight = layers[-1]["weight"].removeprefix("0.5*")
            owner = chance.pick(grouping, *groups.values())
            chance.pick(*owner["members"])[weight] = f"{chance.between(0.3, 1.5)}*{weight}"
    groups[name] = grouping


def draw_groups(draft, stochastic):
    chance = draft.chance
    counts = chance.pick([2], [3], [3], [2, 2], [2, 3], [3, 2], [3, 3], [2, 2, 2], [2, 3, 2])
    draft.groups = {
        name: GROUPINGS[name][:count] for name, count in zip(chance.shuffled(GROUPINGS), counts, strict=False)
    }
    if chance(0.15):
        draft.groups = {name: [*members[:-1], "other"] for name, members in draft.groups.items()}
    draft.study["groups"] = {}
    for name in draft.groups:
        _grouping(draft, name, stochastic)
    draft.changeable.append("infectiousness")
    _initial(draft, stochastic)
    if len(counts) > 1 and chance(0.35):
        _strata(draft)
    if isinstance(draft.study["model"], dict) and chance(0.5):
        _flows(draft)
