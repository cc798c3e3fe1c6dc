"""Random changes and measures."""

from random_studies.chance import rounded


def _level(draft, low, high):
    return rounded(draft.size * draft.chance.between(low, high))


def _timing(draft):
    chance = draft.chance
    at = chance.pick(*[draft.time(0.05, 0.5)] * 8, draft.start, draft.start - 3)
    later, length = draft.written(draft.time(0.65, 1.05)), draft.time(0.05, 0.15) - draft.start
    length, every = rounded(length), rounded(draft.time(0.2, 0.4) - draft.start)
    form = chance.pick("timed", "timed", "repeated", "triggered", "triggered")
    if form != "triggered":
        at = draft.written(at) if chance(0.6) else draft.maybe_helper("day", at, spread=0.05)
    if form == "timed":
        ending = chance.pick("", "for", "until", "test")
        if ending == "for":
            return {"at": at, "for": draft.maybe_helper("length", rounded(2 * length))}
        return {"at": at} | {"": {}, "until": {"until": later}, "test": {"until": f"S < {_level(draft, 0.3, 0.6)}"}}[
            ending
        ]
    if form == "repeated":
        return {"at": at, "every": draft.maybe_helper("period", every, spread=0.1), "for": length} | chance.keys(
            0.4, until=later
        )
    limit = draft.maybe_helper("limit", _level(draft, 0.01, 0.06))
    when, until = chance.pick(
        (f"I > {limit}", f"I < {limit}/3"),
        (f"I >= {limit} and t > {draft.time(0.05, 0.3)}", f"I/N <= {limit}/{2 * draft.size}"),
        (f"I > {limit} or I > 0.05*N", f"I < {limit}/2"),
    )
    ending = chance.pick({}, {"for": length}, {"for": length}, {"until": until}, {"until": until}, {"until": later})
    return {"when": when} | ending | chance.keys(0.3, once=True)


def _moves(draft, proportional, stochastic):
    chance, model = draft.chance, draft.model
    arrivals = max(_level(draft, 1e-4, 2e-3), 1) if stochastic else _level(draft, 1e-5, 2e-3)
    moves = {f"S -> {model['infected'][0]}": f"{chance.between(0.001, 0.01)}*S", "I ->": "0.2*I"}
    moves["-> I"] = "0.001*N" if proportional else arrivals
    for name in {"R", "V", "Z"} & set(model["compartments"]):
        moves |= {f"S -> {name}": "0.15*S", f"{name} -> S": f"0.3*{name}"}
    return {arrow: moves[arrow] for arrow in chance.some(sorted(moves), 2)}


def draw_change(draft, proportional, stochastic):
    chance, change = draft.chance, _timing(draft)
    if "at" in change and "<" in str(change.get("until")):
        effects = [chance.pick("scale", "set")]
    else:
        effects = chance.pick(["scale"], ["scale"], ["set"], ["move"], ["move"], ["scale", "move"], ["set", "scale"])
    targets = chance.shuffled(draft.changeable)
    for effect in effects:
        if effect == "move":
            change["move"] = _moves(draft, proportional, stochastic)
        elif targets:
            target, factor = targets.pop(), draft.maybe_helper("factor", chance.between(0.4, 1.3))
            fixed = chance.between(0.15, 0.3) if target == "k" else target
            change[effect] = {
                target: factor if effect == "scale" else chance.pick(f"{factor}*{target}", f"{factor}*{fixed}")
            }
    if "every" in change and effects == ["move"]:
        del change["for"]
    elif "every" in change and "move" not in change and isinstance(change["at"], int) and chance(0.5):
        change["until"] = change["at"] + change.pop("for")
    if draft.members and chance(0.5):
        change["in"] = chance.pick(chance.pick(*draft.members), chance.some(draft.members, 2))
        draft.b_differs_by_group = True
    return change | (chance.keys(0.6, name=chance.pick("lockdown", "campaign")) if effects != ["move"] else {})


def draw_measure(draft):
    chance, study = draft.chance, draft.study
    kind = chance.pick(
        "curve", "curve", "new", "new", "total", "total", "start", "final", "max", "time_of_max", "first"
    )
    where = {}
    if draft.members and chance(0.6):
        where = chance.pick({"by": next(iter(study["groups"]))}, {"in": chance.pick(*draft.members)})
    changes, other = study.get("changes", []), chance.pick(*draft.model["compartments"])
    names = [] if where else [change["name"] for change in changes if "name" in change]
    amounts = ["I", f"I + 0.5*{other}", "I/N", "S*I/N", "sqrt(1 + I)", f"min(I, {_level(draft, 0.02, 0.1)})"]
    amounts += [
        "b*S*I/N" if where or not draft.b_differs_by_group else "total(b*I)",
        "I/total(N)" if draft.members else "N - S",
    ]
    if where and draft.has_an_empty_group:  # A share of nobody is undefined.
        amounts = [each.replace("/N", "/total(N)") for each in amounts]
    tests = [f"I > {_level(draft, 0.005, 0.05)}", f"S < {chance.between(0.5, 0.9)}*N and I > 0", *names * 2]
    tests += [change["when"] for change in changes if "when" in change and kind == "first" and not where] * 2
    arrows = sorted({*draft.model["flows"], *(arrow for change in changes for arrow in change.get("move", {}))})
    if kind in ("new", "total") and chance(0.6):
        where |= {"in": chance.some(draft.members, 2)} if "in" in where else {}
        return {kind: chance.pick("infections", "infections", chance.pick(*arrows), chance.some(arrows, 3))} | where
    if kind in ("curve", "start", "final") and not where and chance(0.35):
        return {kind: "reproduction_number"}
    subjects = {"first": tests, "total": amounts + tests * 2, "new": amounts + tests, "curve": amounts + names * 2}
    return {kind: chance.pick(*subjects.get(kind, amounts))} | where
