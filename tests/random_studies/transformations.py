"""Ways to write a study that must not matter.

Each returns the new study, and a function that takes its cube back to the terms of the old one.
"""

import copy
import itertools
import math

import numpy as np

from random_studies.builtins import model_of
from random_studies.calendar import without_dates
from random_studies.changes import is_condition
from random_studies.expressions import NAME, names_in
from random_studies.models import AMOUNTS
from random_studies.reference import counts_people, kind_of
from random_studies.runs import is_table


def _written_out(study):
    """With the defaults that depend on the names of compartments."""
    return without_dates(study) | {"model": {"peak_of": "I"} | model_of(study)}


def _substituted(item, names, in_keys=True):
    if isinstance(item, dict):
        return {
            _substituted(key, names) if in_keys else key: _substituted(each, names, in_keys)
            for key, each in item.items()
        }
    if isinstance(item, list):
        return [_substituted(each, names, in_keys) for each in item]
    return NAME.sub(lambda found: names.get(found[0], found[0]), item) if isinstance(item, str) else item


def renamed(study, chance):
    """With names that mean something to Python or to mathematics, and with the usual ones in other roles."""
    study = _written_out(study)
    names = dict(zip("SEIRH", chance.shuffled(["S", "I", "R", "E", "Ill_2"]), strict=True))
    names |= dict(zip(["b", "k", "mu", "sigma"], chance.shuffled(["lambda", "β", "gamma", "b"]), strict=True))
    names |= {"force": "exposure", "R0": "k", "lockdown": "class", "mobility": "x"}
    names |= {f"{stem}_{old}": f"{stem}_{names[old]}" for stem in ("initial", "final") for old in "SEIRH"}
    back = {new: old for old, new in names.items()}
    return _substituted(study, names), lambda cube: cube.rename(
        {new: back[new] for new in cube.variables if new in back}
    )


def reordered(study, chance):
    def mixed(mapping):
        return dict(chance.shuffled(mapping.items()))

    model = model_of(study)
    first, *others = model["compartments"]
    model = model | {key: mixed(model[key]) for key in ("flows", "parameters", "define") if key in model}
    model |= {"compartments": [first, *chance.shuffled(others)], "infected": chance.shuffled(model["infected"])}
    study = study | {key: mixed(study[key]) for key in ("parameters", "initial", "measures") if key in study}
    return mixed(study | {"model": model}), lambda cube: cube


def with_an_idle_compartment(study, chance):
    model = model_of(study)
    compartments = list(model["compartments"])
    compartments.insert(chance.whole(1, len(compartments)), "Idle")
    return study | {"model": model | {"compartments": compartments}}, lambda cube: cube


def _like_members(chance, name, count, is_first, crowded):
    """Each member's contacts add up to 1, or to the count if they are not over a size. As many move in as out."""
    share = {"population": f"population/{count}"} if is_first else {"share": f"1/{count}"}
    grouping, near = (
        {"members": [{"name": f"{name}{index}"} | share for index in range(count)]},
        chance.between(0.1, 0.9),
    )
    if crowded or chance(0.7):
        ring = near * np.eye(count) + (1 - near) * np.roll(np.eye(count), 1, axis=1)
        grouping["contacts"] = (ring * (count if crowded else 1)).tolist()
    return grouping | chance.keys(0.4, moves=(0.05 * (1 - np.eye(count))).tolist())


def split_into_like_groups(study, chance):
    """The study must be divisible. Fixed amounts are in each group, so they are shared out."""
    counts = dict(zip(["part", "half", "side"], chance.pick([2], [3], [4], [2, 3], [2, 2], [2, 2, 2]), strict=False))
    model, count = model_of(study), math.prod(counts.values())
    crowded = study["model"] == "sir_mass_action" or "/total(N)" in str(model)
    groups = {name: _like_members(chance, name, size, name == "part", crowded) for name, size in counts.items()}
    for member in groups["part"]["members"]:
        member |= {name: f"{name}/{count}" for name in sorted(AMOUNTS & set(model["parameters"]))}
    new = copy.deepcopy(study)
    for move in (change["move"] for change in new.get("changes", []) if "move" in change):
        move |= {arrow: f"{amount}/{count}" for arrow, amount in move.items() if not isinstance(amount, str)}
    for measure in new.get("measures", {}).values():
        # Outside a group, these must be put in terms of the whole population.
        whole = {"contacts(I)": "I", "b*S*contacts(I, N)": "b*S*I/N"}
        measure |= {kind: whole[subject] for kind, subject in measure.items() if str(subject) in whole}

    def summed(cube):
        by_group = [name for name in cube.data_vars if "part" in cube[name].dims]
        sums = {name: cube[name].astype(float).sum(list(counts)).astype(cube[name].dtype) for name in by_group}
        return cube.assign_attrs(groups_summed=count).assign(sums)

    return new | {"groups": groups}, summed


def _permuted(layers, order):
    if isinstance(layers[0], dict):
        return [layer | {"matrix": _permuted(layer["matrix"], order)} for layer in layers]
    return [[layers[i][j] for j in order] for i in order]


def with_members_reordered(study, chance):
    """But for those of a grouping that people are promoted through."""
    new, names = copy.deepcopy(study), {}
    promoted = {name for change in study.get("changes", []) for name in change.get("promote", {})}
    for name, grouping in new["groups"].items():
        members = grouping["members"]
        names[name] = [each["name"] for each in members]
        if name not in promoted:
            order = chance.pick(*list(itertools.permutations(range(len(members))))[1:])
            grouping |= {key: _permuted(grouping[key], order) for key in ("contacts", "moves") if key in grouping}
            grouping["members"] = [members[index] for index in order]
    return new, lambda cube: cube.sel(names)


def with_groupings_reordered(study, chance):
    new = copy.deepcopy(study)
    first, *others = groups = new["groups"]
    sizes = [member["population"] for member in groups[first]["members"]]
    total = "population" if isinstance(sizes[0], str) else sum(sizes)
    for member, size in zip(groups[first]["members"], sizes, strict=True):
        del member["population"]
        member["share"] = size.removesuffix("*population") if isinstance(size, str) else size / total
    order = chance.pick(*list(itertools.permutations([first, *others]))[1:])
    for member in groups[order[0]]["members"]:
        member["population"] = f"({member.pop('share')})*{total}"
    return new | {"groups": {name: groups[name] for name in order}}, lambda cube: cube


def can_be_reordered(study):
    """Not if a grouping builds on what an earlier one sets outright, or has shares that differ by an earlier one."""
    built, outright = set(), set()
    for grouping in study.get("groups", {}).values():
        for name, value in (pair for member in grouping["members"] for pair in member.items()):
            (built if name in names_in(value) else outright).add(name)
    by_member = any(name.startswith("cover") for name in built | outright)
    return len(study.get("groups", {})) > 1 and not by_member and not built & outright & {"k", "infectiousness"}


def _with_table_times(item, factor):
    if is_table(item):
        column = item.get("time", "time")
        return item | {"table": item["table"] | {column: [factor * t for t in item["table"][column]]}}
    if isinstance(item, dict):
        return {key: _with_table_times(each, factor) for key, each in item.items()}
    return [_with_table_times(each, factor) for each in item] if isinstance(item, list) else item


def _in_unit(change, factor):
    times = [key for key in ("at", "after", "for", "until", "every") if key in change and not is_condition(change[key])]
    return change | {key: f"{factor}*({change[key]})" for key in times}


def _slower(moves, factor):
    if isinstance(moves[0], dict):
        return [layer | {"matrix": _slower(layer["matrix"], factor)} for layer in moves]
    return [[rate / factor for rate in row] for row in moves]


def in_another_unit_of_time(study, chance):
    """By a power of 2, so that times which were equal stay so. Parameters keep their values, and flows are divided."""
    factor = chance.pick(2.0**-9, 2.0**5, 2.0**16)
    times = {"t": f"(t/{factor})", "lag": f"({factor}*lag)"}
    new = _with_table_times(_substituted(_written_out(study), times, in_keys=False), factor)
    new["model"]["flows"] = {arrow: f"({flow})/{factor}" for arrow, flow in new["model"]["flows"].items()}
    new["time"] = {key: factor * value for key, value in new["time"].items() if key != "unit"}
    new["changes"] = [_in_unit(change, factor) for change in new.get("changes", [])]
    for grouping in new.get("groups", {}).values():
        grouping |= {"moves": _slower(grouping["moves"], factor)} if "moves" in grouping else {}
    longer = ["peak_time"]
    for name, measure in study.get("measures", {}).items():
        if kind_of(measure) in ("first", "time_of_max", "new", "total") and not counts_people(measure):
            longer.append(name)

    def restored(cube):
        cube = cube.assign({name: cube[name] / factor for name in longer})
        return cube.assign_coords(time=cube.time / factor) if "time" in cube.dims else cube

    return new, restored


TRANSFORMATIONS = [
    renamed,
    reordered,
    with_an_idle_compartment,
    in_another_unit_of_time,
    split_into_like_groups,
    with_members_reordered,
    with_groupings_reordered,
]
NEEDS = {with_members_reordered: lambda study: "groups" in study, with_groupings_reordered: can_be_reordered}
"""For those that do not apply to every study: whether they do."""
