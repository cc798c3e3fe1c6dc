"""Random changes and measures."""

from random_studies.builtins import bare, ends
from random_studies.chance import rounded
from random_studies.strata import listed


def _level(draft, low, high):
    return rounded(draft.size * draft.chance.between(low, high))


def _value(draft, each, stem, value, spread=0.2):
    """One that may differ between the members that have a change of their own."""
    if each and value > 0 and draft.chance(0.6):
        return draft.by_member(draft.chance.pick(*each), stem, value, spread)
    return draft.maybe_helper(stem, value, spread)


def _timing(draft, each):
    chance = draft.chance
    at = chance.pick(*[draft.time(0.05, 0.5)] * 8, draft.start, draft.start - 3)
    later, length = draft.written(draft.time(0.65, 1.05)), draft.time(0.05, 0.15) - draft.start
    length, every = rounded(length), rounded(draft.time(0.2, 0.4) - draft.start)
    form = chance.pick("timed", "timed", "repeated", "triggered", "triggered")
    if form != "triggered":
        at = draft.written(at) if chance(0.2 if each else 0.6) else _value(draft, each, "day", at, spread=0.05)
    if form == "timed":
        ending = chance.pick("", "for", "until", "test")
        if ending == "for":
            return {"at": at, "for": _value(draft, each, "length", rounded(2 * length))}
        return {"at": at} | {"": {}, "until": {"until": later}, "test": {"until": f"S < {_level(draft, 0.3, 0.6)}"}}[
            ending
        ]
    if form == "repeated":
        return {"at": at, "every": _value(draft, each, "period", every, spread=0.1), "for": length} | chance.keys(
            0.4, until=later
        )
    limit = _value(draft, each, "limit", rounded(_level(draft, 0.01, 0.06) / 2 ** len(each)))
    when, until = chance.pick(
        (f"I > {limit}", f"I < {limit}/3"),
        (f"I >= {limit} and t > {draft.time(0.05, 0.3)}", f"I/N <= {limit}/{2 * draft.size}"),
        (f"I > {limit} or I > 0.05*N", f"I < {limit}/2"),
    )
    if draft.groups and chance(0.25):
        subject = chance.pick(f"I[{draft.member()}]", f"total(I, {chance.pick(*draft.groups)})", "total(I)")
        when, until = f"{subject} > {limit}", f"{subject} < {limit}/3"
    ending = chance.pick({}, {"for": length}, {"for": length}, {"until": until}, {"until": until}, {"until": later})
    return {"when": when} | ending | chance.keys(0.3, once=True)


def _moves(draft, each, stochastic):
    chance, model = draft.chance, draft.model
    arrivals = max(_level(draft, 1e-4, 2e-3), 1) if stochastic else _level(draft, 1e-5, 2e-3)
    moves = {f"S -> {model['infected'][0]}": f"{chance.between(0.001, 0.01)}*S", "I ->": "0.2*I"}
    moves["-> I"] = chance.pick("0.001*N", arrivals, arrivals)
    for name in {"R", "V", "Z"} & set(model["compartments"]):
        moves |= {f"S -> {name}": "0.15*S", f"{name} -> S": f"0.3*{name}"}
    for grouping in (name for name in draft.groups if name not in each and len(draft.members(name)) > 1):
        one, other = chance.shuffled(draft.members(grouping))[:2]
        moves |= {f"S[{one}] -> S[{other}]": "0.2*S", f"I -> I[{other}]": "0.3*I", f"-> I[{one}]": arrivals}
        moves[f"S[{one}] -> {model['infected'][0]}"] = "0.004*S"
    return {arrow: moves[arrow] for arrow in chance.some(sorted(moves), 2)}


def _promotion(draft, each, is_alone):
    chance = draft.chance
    grouping = chance.pick(*(name for name in draft.groups if name not in each))
    if is_alone and chance(0.4):  # Everyone can be promoted only if nobody also moves.
        draft.has_an_empty_group = True
        return {grouping: 1}
    if chance(0.4):
        return {grouping: draft.by_member(chance.pick(*draft.groups), "ageing", chance.between(0.1, 0.3), 0.4)}
    return {grouping: chance.pick(0.2, "1/3")}


def draw_change(draft, stochastic):
    chance = draft.chance
    each = chance.some(draft.groups, 2) if draft.groups and chance(0.4) else []
    change = _timing(draft, each) | ({"each": each if len(each) > 1 else each[0]} if each else {})
    if "at" in change and "<" in str(change.get("until")):
        effects = [chance.pick("scale", "set")]
    else:
        effects = chance.pick(["scale"], ["scale"], ["set"], ["move"], ["move"], ["scale", "move"], ["set", "scale"])
    targets = chance.shuffled(draft.changeable)
    for effect in effects:
        if effect == "move":
            change["move"] = _moves(draft, each, stochastic)
        elif targets:
            target, factor = targets.pop(), draft.maybe_helper("factor", chance.between(0.4, 1.3))
            fixed = chance.between(0.15, 0.3) if target == "k" else target
            change[effect] = {
                target: factor if effect == "scale" else chance.pick(f"{factor}*{target}", f"{factor}*{fixed}")
            }
    if "move" in change and len(each) < len(draft.groups) and chance(0.5):
        if chance(0.4):
            del change["move"]
        change["promote"] = _promotion(draft, each, is_alone="move" not in change)
    if "every" in change and effects == ["move"]:
        del change["for"]
    elif "every" in change and "move" not in effects and isinstance(change["at"], int) and chance(0.5):
        change["until"] = change["at"] + change.pop("for")
    if draft.groups and chance(0.45):
        change["in"] = draft.selection(chance.some(draft.groups, 2), 2)
    return change | (chance.keys(0.6, name=chance.pick("lockdown", "campaign")) if effects != ["move"] else {})


def _amounts(draft, kept, kind):
    """`kept` has the groupings that are not summed."""
    chance, other = draft.chance, draft.chance.pick(*draft.model["compartments"])
    amounts = ["I", f"I + 0.5*{other}", "I/N", "S*I/N", "sqrt(1 + I)", f"min(I, {_level(draft, 0.02, 0.1)})", "N - S"]
    amounts += ["b*S*I/N", "b*S*contacts(I, N)", "contacts(I)"] if len(kept) == len(draft.groups) else []
    if draft.groups:
        grouping = chance.pick(*draft.groups)
        members = ", ".join(chance.pick(*draft.members(each)) for each in chance.some(draft.groups, 2))
        amounts += ["total(b*I)", "I/total(N)", "total(S*contacts(I, N))", f"total(I, {grouping})"]
        amounts += [f"I[{members}]", f"I + 0.1*N[{draft.member()}]"]
    if draft.has_an_empty_group and kind not in ("new", "total"):  # A share of nobody is undefined.
        amounts = [each.replace("/N", "/total(N)" if draft.groups else "/(1 + N)") for each in amounts]
    return amounts


def draw_measure(draft):
    chance, study = draft.chance, draft.study
    kind = chance.pick(
        "curve", "curve", "new", "new", "total", "total", "start", "final", "max", "time_of_max", "first"
    )
    roles = {name: chance.pick("by", "by", "in", None, None) for name in chance.shuffled(draft.groups) if chance(0.9)}
    by, within = ([name for name in roles if roles[name] == role] for role in ("by", "in"))
    where = {"by": by if len(by) > 1 or chance(0.3) else by[0]} if by else {}
    changes, counts = study.get("changes", []), kind in ("new", "total") and chance(0.6)
    where |= {"in": draft.selection(within, 2 if counts else 1)} if within else {}
    if counts:
        arrows = {*draft.model["flows"], *(arrow for change in changes for arrow in change.get("move", {}))}
        arrows = {arrow for arrow in arrows if len(set(ends(arrow))) == 2}  # Travel has no arrow without members.
        # With its members, an arrow is counted only where no other flow has the same ends.
        sole = {arrow for arrow in arrows if [ends(each) for each in arrows].count(ends(arrow)) == 1}
        arrows = sorted({each if each in sole and chance(0.5) else bare(each) for each in sorted(arrows)})
        return {kind: chance.pick("infections", "infections", chance.pick(*arrows), chance.some(arrows, 3))} | where
    if kind in ("curve", "start", "final") and chance(0.3):
        return {kind: "reproduction_number"}
    names, amounts = [change["name"] for change in changes if "name" in change], _amounts(draft, by + within, kind)
    # The same condition as a ratio, which starts at 0/0 where a group is empty.
    above = "I/N > {}/N" if draft.has_an_empty_group and kind == "first" else "I > {}"
    tests = [above.format(_level(draft, 0.005, 0.05)), f"S < {chance.between(0.5, 0.9)}*N and I > 0", *names * 2]
    triggers = [change for change in changes if "when" in change and set(listed(change.get("each"))) == {*by, *within}]
    tests += [change["when"] for change in triggers if kind == "first"] * 2
    subjects = {"first": tests, "total": amounts + tests * 3, "new": amounts + tests, "curve": amounts + names * 3}
    return {kind: chance.pick(*subjects.get(kind, amounts))} | where
