"""From a study file or dict to a checked Study."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sir_pipeline.engine.kind import Kind, Settings
from sir_pipeline.engine.kinds import KINDS, OWN_MODELS, kind_of
from sir_pipeline.errors import Place, StudyError, located, quoted, suggest
from sir_pipeline.model.expression import Expression, combine, constant, name
from sir_pipeline.model.fields import check_name, in_order, read_expression
from sir_pipeline.model.model import Model
from sir_pipeline.model.parser import NAME
from sir_pipeline.model.reader import find_model, with_stated_stages
from sir_pipeline.model.strata import Strata
from sir_pipeline.reading.calendar import counting_dates
from sir_pipeline.reading.document import Node, from_mapping, texts_in
from sir_pipeline.reading.log import ReadingLog, reading_files
from sir_pipeline.reading.text import plain
from sir_pipeline.reading.yaml_file import read_yaml
from sir_pipeline.study.axes import axis_length, read_axis, word_or_number
from sir_pipeline.study.bounds import bounds_of
from sir_pipeline.study.changes import read_change
from sir_pipeline.study.checks import check_study
from sir_pipeline.study.delays import check_delays
from sir_pipeline.study.designs import read_cases, read_sample
from sir_pipeline.study.grid import Dimension, Grid
from sir_pipeline.study.group_reader import read_groups, read_members
from sir_pipeline.study.groups import INFECTIOUSNESS, Groups
from sir_pipeline.study.measures import names_of_totals, read_measures, running_totals
from sir_pipeline.study.names import check_names
from sir_pipeline.study.schema import WITH_EXPRESSIONS, StudyForm
from sir_pipeline.study.scope import Scope
from sir_pipeline.study.study import Study
from sir_pipeline.study.tables import has_knots, is_table, read_knots, read_tabulated, row_number_of
from sir_pipeline.study.timing import read_timing
from sir_pipeline.study.typos import misplaced_keys, refuse_indented_keys, warn_of_points_between_thousands

MAX_RUNS = 10**12
MAX_DIMENSIONS = 24


def read_study(source: str | os.PathLike[str] | Mapping[str, Any], observed: Any = None) -> Study:
    """`observed` holds the expressions of an output that is asked for from outside the study."""
    if isinstance(source, Mapping):
        title, root = "study", from_mapping(source, "study")
    else:
        title, root = Path(source).stem, read_yaml(Path(source))
    with reading_files() as log:
        study = _read(title, root, observed, log)
    with located(root["method"].place):
        study.kind.check(study.system, study.settings)
    check_delays(study, root)
    check_study(study)
    return study


def _read(title: str, root: Node, observed: Any, log: ReadingLog) -> Study:
    refuse_indented_keys(root)
    form = root.parse(StudyForm, misplaced_keys(root))
    model = find_model(root["model"], OWN_MODELS, totals := names_of_totals(root["measures"]))
    kind = kind_of(model, form.method or "")
    _refuse_foreign_keys(root, kind)
    model = with_stated_stages(model, root["stages"])
    time = read_timing(root["time"], whole_steps=kind.whole_steps)
    given = _given_values(root, model, kind)
    used_by_outputs = _words_in([expressions_in(root["outputs"]), observed])
    mentioned = [*_mentioned(root), *used_by_outputs]
    for key, node in given.items():
        warn_of_points_between_thousands(key, node.value, kind.population_name)
    with counting_dates(time.calendar):
        tables = {
            key: read_tabulated(key, node, time, bounds_of(key, model))
            for key, node in given.items()
            if is_table(node) and not has_knots(key, node)
        }
        grid, places = _read_grid(root, form, model, kind, given, mentioned)
        members = None
        if form.groups is not None:
            members = read_members(root, model, [*_settable(model, kind), INFECTIOUSNESS, *mentioned])
        elif form.strata is not None:
            raise root["strata"].error("the study has no groups.", "Name the members of each grouping under `groups`.")
        names = [*places, *(members.names if members else ())]
        nodes = {key: node for key, node in given.items() if key not in grid.swept and not is_table(node)}
        formulas = _read_formulas(nodes, model, kind, names) | _defaults(model, places)
        formulas |= {} if members else _implied_amounts(model, kind, places, root)
        knots = {
            key: read_knots(key, node, time, _numeric_names(model, kind, names))
            for key, node in given.items()
            if is_table(node) and key not in tables
        }
        for key, each in knots.items():
            tables[row_number_of(key)], formulas[key] = each.row_numbers, each.formula(row_number_of(key))
        formulas = in_order(formulas, lambda key: places.get(key, root["parameters"].place))
        known = _numeric_names(model, kind, [*names, *formulas])
        groups = read_groups(members, model, known, time) if members else Groups(Strata())
        known |= {INFECTIOUSNESS: None} if groups and INFECTIOUSNESS in _targets(root) else {}
        scope = Scope(model, known, formulas, strata=groups.strata, totals=totals)
        changes = tuple(read_change(node, scope) for node in root["changes"].elements())
        scope = replace(scope, flags=[change.name for change in changes if change.name])
        measures = read_measures(root["measures"], scope, [move for change in changes for move in change.moves])
    with located((root["time"]["step"] if form.estimate_error else root["estimate_error"]).place):
        stated = form.method or "", time.step, form.tolerance, form.estimate_error, form.seed
        settings = kind.completed(Settings(*stated, has_one_run=grid.size == 1))
    if "mp4" in form.figures and not find_spec("imageio_ffmpeg"):
        raise root["figures"].error("MP4 needs imageio's ffmpeg plugin.", "Install it: pip install imageio-ffmpeg")
    study = Study(
        name=title,
        description=form.description.strip(),
        model=model,
        grid=grid,
        formulas=formulas,
        places=places,
        tables=tables,
        knots=knots,
        changes=changes,
        measures=measures,
        running_totals=running_totals(measures, scope, changes),
        groups=groups,
        time=time,
        kind=kind,
        settings=settings,
        trajectories=_read_trajectories(root["trajectories"], model),
        precision=form.precision,
        outputs=root["outputs"],
        figures=tuple(sorted(set(form.figures) - {"png"})),
        notes=tuple(log.notes),
        reading_warnings=tuple(log.warnings),
    )
    check_names(study, root, used_by_outputs=set(used_by_outputs))
    return study


def expressions_in(outputs: Node) -> list[Any]:
    """The options that may name helpers which nothing else uses."""
    return [outputs[name][key].value for name, keys in WITH_EXPRESSIONS.items() for key in keys]


def _words_in(tree: Any) -> list[str]:
    return [word for text in texts_in(tree) for word in re.findall(NAME, text)]


def _mentioned(root: Node) -> list[str]:
    """The words that could be the names of helpers."""
    values = [node.value for key, node in root["parameters"].items() if not is_table(node) or has_knots(key, node)]
    values += [root[key].value for key in ("population", "initial", "changes", "measures", "strata")]
    for _, grouping in root["groups"].items():
        for key, node in grouping.items() if isinstance(grouping.value, dict) else ():
            is_a_matrix = key in ("contacts", "moves") and isinstance(node.value, list) and node.value
            if not (is_a_matrix and isinstance(node.value[0], list)):
                values.append(node.value)
    return _words_in(values)


def _targets(root: Node) -> list[str]:
    """The names that changes set or scale."""
    values = (change[key].value for change in root["changes"].elements() for key in ("set", "scale"))
    return [target for each in values if isinstance(each, dict) for target in each]


def _settable(model: Model, kind: Kind) -> list[str]:
    return [*model.parameters, *(f"initial_{key}" for key in model.compartments), kind.population_name]


def _refuse_foreign_keys(root: Node, kind: Kind) -> None:
    for key, node in root.items():
        owners = [other.title for other in KINDS if key in other.keys]
        if owners and key not in kind.keys and node.value is not None:
            problem = f'"{key}" does not apply to {kind.title}: it applies only to {" and ".join(owners)}.'
            raise node.error(problem, kind.instead_of(key))


def _given_values(root: Node, model: Model, kind: Kind) -> dict[str, Node]:
    given = dict(root["parameters"].items())
    for key, node in given.items():
        check_name(key, node.place)
    if root["population"].value is not None:
        given["population"] = root["population"]
    for key, node in root["initial"].items():
        if key not in model.compartments:
            raise node.error(f"the model has no compartment {quoted(key)}.", suggest(key, model.compartments))
        given[f"initial_{key}"] = node
    for key, node in given.items():
        if is_table(node) and ("changes" not in kind.keys or key == "population" or key.startswith("initial_")):
            raise node.error(
                f"{key} cannot come from a table, as it does not vary in time.", "To compare values, use `cases`."
            )
    return given


def _read_grid(
    root: Node, form: StudyForm, model: Model, kind: Kind, given: dict[str, Node], mentioned: list[str]
) -> tuple[Grid, dict[str, Place]]:
    places = {key: node.place for key, node in given.items()}
    settable, designs = _settable(model, kind), []
    expected = dict.fromkeys([*settable, *mentioned])
    if form.cases is not None:
        designs.append(read_cases(root["cases"], model, expected))
    if form.sample is not None:
        designs.append(read_sample(root["sample"], model, expected))
    for key, place in (item for _, names in designs for item in names.items()):
        if key in places:
            fix = "Give it in one place. `columns` can choose among a table's."
            raise StudyError(f"{quoted(key)} is also given at {places[key]}.", fix, place)
        if key not in settable:
            if key.startswith("initial_"):
                raise StudyError(f"{quoted(key)} names no compartment.", suggest(key, settable), place)
            check_name(key, place)
        places[key] = place
    dimensions = [dimension for dimension, _ in designs]

    axes = {key: node for key, node in given.items() if isinstance(node.value, list | dict) and not is_table(node)}
    lengths = [*map(len, dimensions), *map(axis_length, axes.values()), form.replicates]
    if len(lengths) - 1 > MAX_DIMENSIONS:
        raise root["parameters"].error(f"there are more axes than the limit of {MAX_DIMENSIONS}.", "Use `sample`.")
    if math.prod(lengths) > MAX_RUNS:
        problem = f"the axes make about 1e{math.log10(math.prod(lengths)):.0f} runs, and the limit is 1e12."
        raise root["parameters"].error(problem, "Use coarser axes, or `sample` in place of a grid.")
    dimensions += [read_axis(key, node, bounds_of(key, model).words) for key, node in axes.items()]
    if kind.is_random:
        replicates = np.arange(form.replicates)
        dimensions.append(Dimension("replicate", replicates, {"replicate": replicates.astype(float)}, form.replicates))
    return Grid(tuple(dimensions)), places


def _numeric_names(model: Model, kind: Kind, names: list[str]) -> dict[str, None]:
    implied = [*model.parameters, *(f"initial_{key}" for key in model.compartments)]
    usable = [key for key in [*names, *implied] if not bounds_of(key, model).words]
    time = ["t"] if "changes" in kind.keys else []  # Values vary in time by a formula only where they may by a change.
    return dict.fromkeys([*usable, kind.population_name, *time])


def _read_formulas(nodes: dict[str, Node], model: Model, kind: Kind, names: list[str]) -> dict[str, Expression]:
    known = _numeric_names(model, kind, names)
    formulas = {}
    for key, node in nodes.items():
        words = bounds_of(key, model).words
        with located(node.place):
            formulas[key] = constant(word_or_number(node.value, words)) if words else read_expression(node, known)
    return formulas


def _defaults(model: Model, given: dict[str, Place]) -> dict[str, Expression]:
    return {key: each.default for key, each in model.parameters.items() if each.default and key not in given}


def _implied_amounts(model: Model, kind: Kind, given: dict[str, Place], root: Node) -> dict[str, Expression]:
    """Formulas for what the study omits: 0 for compartments, and either the population or the first compartment."""
    first, *others = starts = [f"initial_{key}" for key in model.compartments]
    implied = dict.fromkeys(others, constant(0))
    total = kind.population_name
    if total in given or total in model.parameters:
        implied[first] = combine("-", [name(key) for key in [total, *others]])
    elif first in given:
        implied[total] = combine("+", [name(key) for key in starts])
    else:
        fix = f"Add `population: 1000`, say, or give {model.compartments[0]} under `initial`."
        raise root["initial"].error("the size of the population is missing.", fix)
    return {key: formula for key, formula in implied.items() if key not in given}


def _read_trajectories(node: Node, model: Model) -> tuple[str, ...]:
    switch = str(node.value).lower() if node.value not in model.compartments else ""
    if node.value is None or switch in ("true", "yes", "on"):
        return model.compartments
    if switch in ("false", "no", "off"):
        return ()
    wanted = [plain(str(key)) for key in (node.value if isinstance(node.value, list) else [node.value])]
    for key in wanted:
        if key not in model.compartments:
            fix = f"Write true, false or a list of compartments. {suggest(key, model.compartments)}"
            raise node.error(f"the model has no compartment {quoted(key)}.", fix)
    return tuple(key for key in model.compartments if key in wanted)
