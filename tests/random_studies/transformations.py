"""Ways to write a study that must not matter.

Each returns the new study, and a function that takes its cube back to the terms of the old one.
"""

from random_studies.builtins import model_of
from random_studies.calendar import without_dates
from random_studies.changes import is_test
from random_studies.expressions import NAME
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


def split_into_like_groups(study, chance):
    """The study must be divisible. Each group's contacts add up to 1, and as many move in as out."""
    count, near = chance.pick(2, 4), chance.between(0.1, 0.9)
    contacts = [[near * (j == i) + (1 - near) * (j == (i + 1) % count) for j in range(count)] for i in range(count)]
    members = [{"name": f"g{index}", "population": f"population/{count}"} for index in range(count)]
    grouping = {"members": members, "contacts": contacts}
    grouping |= chance.keys(0.5, moves=[[0.05 * (i != j) for j in range(count)] for i in range(count)])

    def summed(cube):
        by_group = [name for name in cube.data_vars if "part" in cube[name].dims]
        cube = cube.assign_attrs(groups_summed=count)
        return cube.assign({name: cube[name].astype(float).sum("part").astype(cube[name].dtype) for name in by_group})

    return study | {"groups": {"part": grouping}}, summed


def _with_table_times(item, factor):
    if is_table(item):
        column = item.get("time", "time")
        return item | {"table": item["table"] | {column: [factor * t for t in item["table"][column]]}}
    if isinstance(item, dict):
        return {key: _with_table_times(each, factor) for key, each in item.items()}
    return [_with_table_times(each, factor) for each in item] if isinstance(item, list) else item


def _in_unit(change, factor):
    times = [key for key in ("at", "for", "until", "every") if key in change and not is_test(change[key])]
    return change | {key: f"{factor}*({change[key]})" for key in times}


def _slower(moves, factor):
    if isinstance(moves[0], dict):
        return [layer | {"matrix": _slower(layer["matrix"], factor)} for layer in moves]
    return [[rate / factor for rate in row] for row in moves]


def in_another_unit_of_time(study, chance):
    """By a power of 2, so that times which were equal stay so. Parameters keep their values, and flows are divided."""
    factor = chance.pick(2.0**-9, 2.0**5, 2.0**16)
    new = _with_table_times(_substituted(_written_out(study), {"t": f"(t/{factor})"}, in_keys=False), factor)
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


TRANSFORMATIONS = [renamed, reordered, with_an_idle_compartment, in_another_unit_of_time, split_into_like_groups]
