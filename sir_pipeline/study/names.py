"""Checking a whole study's names: that each is given, is used, and can be stored."""

from collections.abc import Iterable

from sir_pipeline.errors import Place, StudyError, near_match, quoted
from sir_pipeline.model.expression import Expression, constant
from sir_pipeline.model.symbols import stated_name
from sir_pipeline.reading.document import Node, texts_in
from sir_pipeline.study.study import Study
from sir_pipeline.study.typos import PERCENTAGE

_OTHER_NOTATIONS = {
    "b": ("beta", "β"),
    "k": ("gamma", "γ"),
    "v": ("nu", "ν"),
    "mu": ("μ",),
    "sigma": ("σ",),
    "w": ("omega", "ω"),
}


def check_names(study: Study, root: Node, used_by_outputs: set[str]) -> None:
    model, given = study.model, study.places | study.groups.places
    _refuse_unused(study, given, used_by_outputs)
    if missing := [key for key in model.parameters if key not in given and key not in study.formulas]:
        meanings = "; ".join(f"{key} ({model.parameters[key].description or 'no default'})" for key in missing[:10])
        raise root["parameters"].error(f"{model.name} needs a value for {meanings}.", "Add it under `parameters`.")
    study.system  # noqa: B018  Building the system refuses helpers that changes make circular.
    constants = [(key, [key], given[key]) for key in [*study.initial_names, study.population_name] if key in given]
    constants += [
        ("the time of a change", list(time.names), change.node[key].place)
        for change in study.changes
        for key, time in change.times.items()
    ]
    for what, names, place in constants:
        if not study.needs(names).isdisjoint({"t", *map(stated_name, study.resolved.tables)}):
            raise StudyError(f"{what} cannot depend on the time t.", "Use values that are constant in time.", place)
    if study.formulas.get(study.population_name) != constant(1):
        _refuse_percentages(study, root)
    if not any(f"initial_{key}" in given for key in model.infected):
        fix = f"Write `initial: {{{model.infected[-1]}: 1}}`, or 0 if that is meant."
        raise root["initial"].error("nobody is infected at the start.", fix)
    check_stored_names(study, [*study.trajectories, *study.final_names], root["model"].place)
    _check_measure_names(study, root["measures"])
    for each in study.groups.groupings:
        if each.name.casefold() in ("date", "answer", *map(str.casefold, model.compartments)):
            raise StudyError(f"the name {quoted(each.name)} is taken.", "Choose another.", each.place)


def _refuse_unused(study: Study, given: dict[str, Place], used_by_outputs: set[str]) -> None:
    resolved = study.resolved
    roots = [*resolved.model.parameters, *resolved.initial_names, *study.names_in_changes, *study.names_in_measures]
    needed = study.needs([*roots, resolved.population, study.population_name, *used_by_outputs])
    for key, place in given.items():
        if key not in needed:
            problem = f"the model has no parameter {quoted(key)}, and nothing uses it."
            raise StudyError(problem, _fix_for_unused(key, study), place)
    for key in study.groups.places.keys() & study.places.keys() - {study.population_name}:
        first = study.groups.giving(key)[0]
        values = first.values[key]
        is_usual = len(values) < study.strata.count(first.groupings) and key not in study.initial_names
        if not is_usual and not any(isinstance(each, Expression) and key in each.names for each in values.values()):
            fix = f"Give it in one place. In a member's value, {key} stands for this one, as in 0.5*{key}."
            raise StudyError(f"{key} is also given at {given[key]}, which leaves this unused.", fix, study.places[key])


def _check_measure_names(study: Study, node: Node) -> None:
    stored = [*study.model.compartments, *study.final_names, *study.grid.names]
    taken = {key.casefold(): key for key in [*stored, *study.grid.swept, *_fixed_names(study)]}
    for key in study.measures:
        if other := taken.get(key.casefold()):
            fix = "Choose another name. Stored names must differ by more than letter case."
            raise node[key].error(f"the name {quoted(key)} is taken by {quoted(other)} in the results.", fix)
        taken[key.casefold()] = key


def _fixed_names(study: Study) -> list[str]:
    names = ["time", "status", "error", "step", "peak_size", "peak_time", "peak_kind", "total_infected"]
    names += ["date"] if study.time.origin else []
    return [*names, *study.strata.names]


def _refuse_percentages(study: Study, root: Node) -> None:
    """30% is 0.3, which in a population of people is not what anyone means."""
    for key, place in study.places.items():
        given = [root["initial"][key.removeprefix("initial_")].value, root["sample"]["ranges"][key].value]
        in_cases = key in study.grid.swept and key in study.grid.swept[key].percentages
        if key in study.initial_names and (in_cases or any(PERCENTAGE.fullmatch(text) for text in texts_in(given))):
            whole = study.population_name
            fix = f"For a share of the {whole}, write 30% * {whole}, or sweep a helper that stands for 30%."
            raise StudyError(f"a percentage here would be part of one person: {key} is an amount.", fix, place)
    for change in study.changes:
        for arrow, node in change.node["move"].items():
            if PERCENTAGE.fullmatch(node.value):
                fix = f"For a share, write {node.value} * {arrow.split('->')[0].strip() or 'N'}."
                raise node.error("a percentage here would be part of one person: a move is an amount.", fix)


def _fix_for_unused(key: str, study: Study) -> str:
    model = study.model
    for parameter in model.parameters:
        if key.lower() in _OTHER_NOTATIONS.get(parameter, ()):
            return f'{model.name} calls it "{parameter}".'
    if key == "N" or key in model.compartments:
        return "The starting total is the key `population`, and start values go under `initial`."
    if key.rstrip("_0") in model.compartments and key != "R0":
        return f'For a start value, write "initial_{key.rstrip("_0")}" in cases, or use `initial`.'
    if match := near_match(key, model.parameters):
        return f'Did you mean "{match}"?'
    known = f"The model's parameters are: {', '.join(model.parameters)}."
    return f"Use it in an expression, or remove it. From a table, choose what to read with `columns`. {known}"


def check_stored_names(study: Study, variables: Iterable[str], place: Place) -> None:
    """Each name in a store is a folder, and some file systems ignore letter case."""
    seen: dict[str, str] = {}
    for key in [*_fixed_names(study), *variables, *dict.fromkeys([*study.grid.names, *study.grid.swept])]:
        if (other := seen.get(key.casefold())) is not None:
            fix = "Rename one, or sweep a helper of another name. Stored names must differ by more than letter case."
            raise StudyError(
                f"{quoted(key)} collides with {quoted(other)} in the results.", fix, study.places.get(key, place)
            )
        seen[key.casefold()] = key
