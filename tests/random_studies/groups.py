"""Random groupings."""

from random_studies.chance import rounded


def _matrix(draft, high, zeros):
    chance, count = draft.chance, len(draft.members)
    return [[0 if chance(zeros) else chance.between(0.1 * high, high) for _ in range(count)] for _ in range(count)]


def _layers(draft, matrix):
    if draft.chance(0.6):
        return matrix()
    name = draft.fresh("weight")
    if draft.chance(0.3):
        draft.parameters[name] = draft.table(name, 0.5)
    else:
        draft.put(name, draft.chance.between(0.2, 0.7))
    draft.changeable.append(name)
    return [{"matrix": matrix()}, {"matrix": matrix(), "weight": draft.chance.pick(name, f"0.5*{name}")}]


def _populations(draft, members, stochastic):
    chance = draft.chance
    shares = chance.pick(
        *{2: [(0.5, 0.5), (0.2, 0.8)], 3: [(0.2, 0.5, 0.3), (0.25, 0, 0.75), (0.6, 0.4, 0)]}[len(members)]
    )
    draft.has_an_empty_group = 0 in shares
    relative = not stochastic and chance(0.4)
    if relative:
        draft.put("population", draft.size)
    for member, share in zip(members, shares, strict=True):
        member["population"] = f"{share}*population" if relative else rounded(share * draft.size)


def _values(draft, members, stochastic):
    chance, study = draft.chance, draft.study
    if chance(0.4) and "k" in draft.model["parameters"]:
        chance.pick(*members)["k"] = chance.pick("1.5*k", 0.2, draft.table("k", 0.2))
        draft.b_differs_by_group = True
    if chance(0.3):
        for member in chance.some(members, 2):
            member["b"] = f"{chance.between(0.5, 1.3)}*b"
        draft.b_differs_by_group = True
    if chance(0.4) and "initial_I" not in draft.cases | draft.ranges:
        study["initial"].pop("I", None)
        members[0]["initial_I"] = rounded(draft.size * (0.01 if stochastic else 0.001))
    has_immune = "R" in study["initial"] or "initial_R" in draft.cases | draft.ranges
    if not stochastic and "R" in draft.model["compartments"] and not has_immune and chance(0.3):
        study["initial"]["R"] = "immune*population"
        for member in members:
            member["immune"] = chance.between(0, 0.3)


def draw_groups(draft, stochastic):
    chance = draft.chance
    name, names = chance.pick(("age", ["child", "adult", "old"]), ("place", ["north", "south", "isle"]))
    draft.members = names[: chance.whole(2, 3)]
    members = [{"name": each} for each in draft.members]
    grouping, size = {"members": members}, range(len(members))
    _populations(draft, members, stochastic)
    _values(draft, members, stochastic)

    def contacts():
        rows = _matrix(draft, 1 / len(members), zeros=0.2)
        return [[chance.between(0.4, 0.8) if i == j else rows[i][j] for j in size] for i in size]

    def moves():
        rows = _matrix(draft, 0.03, zeros=0.4)
        return [[0 if i == j else rows[i][j] for j in size] for i in size]

    grouping |= {"contacts": _layers(draft, contacts)} | chance.keys(0.4, normalise=True)
    for member in members if chance(0.35) else []:
        member |= chance.keys(0.7, infectiousness=chance.between(0.5, 1.5))
    if chance(0.45):
        grouping["moves"] = _layers(draft, moves)
    draft.study["groups"] = {name: grouping}
