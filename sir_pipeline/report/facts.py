"""A study in plain words, for reports and for `check`."""

from dataclasses import dataclass, replace

from sir_pipeline.errors import shorten
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.schedule import Tabulated
from sir_pipeline.study.grid import Dimension
from sir_pipeline.study.labels import meaning_of, measure_label, unit_of
from sir_pipeline.study.study import Study
from sir_pipeline.study.tables import in_words
from sir_pipeline.words import counted, show

_MOST_LISTED = 8


@dataclass(frozen=True)
class Value:
    name: str
    value: str
    unit: str
    meaning: str


def _listed(values: list) -> str:
    shown = [show(value) for value in values[:_MOST_LISTED]]
    separator = "; " if any("," in text for text in shown) else ", "
    return separator.join(shown) + (f"{separator}... ({len(values):,} values)" if len(values) > _MOST_LISTED else "")


def _swept(name: str, dimension: Dimension) -> str:
    stated = dimension.stated
    if dimension.name == "case":
        return f"by case: {_listed([case[name] for case in stated])}"
    if isinstance(stated, list):
        return _listed(stated)
    span = stated["ranges"][name] if dimension.name == "sample" else stated
    how = f"sampled ({stated['method']})" if dimension.name == "sample" else "values"
    scale = ", log scale" if span["scale"] == "log" else ""
    return f"{len(dimension):,} {how} from {show(span['from'])} to {show(span['to'])}{scale}"


def _by_group(study: Study, name: str) -> str:
    assert study.groups

    def text(value: Expression | Tabulated | None) -> str:
        if isinstance(value, Expression):
            return as_text(value) if value.names else show(value.evaluate({}))
        return "a table" if value else "0" if name in study.starts[1:] else "as below"

    values = [text(study.groups.values[name].get(label)) for label in study.groups.labels]
    usual = (
        f"; else {_value(replace(study, groups=None), name).value}"
        if name in study.places or ("as below" in values and name in study.formulas)
        else ""
    )
    return f"by {study.groups.name}: {_listed([each.replace('as below', '–') for each in values])}{usual}"


def groups(study: Study) -> list[str]:
    if not (groups := study.groups):
        return []
    lines = [f"{counted(len(groups), 'group')} by {groups.name}: {_listed(list(groups.labels))}"]
    for layer in (*groups.contacts, *groups.moves):
        weight, sums = as_text(layer.weight), layer.matrix.values.sum(axis=1)
        title = layer.title if weight == "1" else f"{layer.title}, times {shorten(weight)}"
        lines.append(f"{title}: rows add up to between {show(sums.min(), 3)} and {show(sums.max(), 3)}")
    return [*lines, f"contacts are divided by {show(groups.scale)}"] if groups.normalise else lines


def _value(study: Study, name: str) -> Value:
    if study.groups and name in study.groups.values:
        text = _by_group(study, name)
    elif study.groups and name not in study.formulas.keys() | study.places.keys():
        text = "the sum of the groups" if name == study.total else "the rest" if name == study.starts[0] else "0"
    elif name in study.tables:
        text = f"a table of {in_words(study.tables[name])}"
    else:
        text = _swept(name, study.grid.swept[name]) if name in study.grid.swept else show(study.stated_value(name))
    return Value(
        name,
        shorten(text, 400),
        unit_of(study, name),
        meaning_of(study, name) or ("" if name in study.model.parameters else "helper"),
    )


def parameter_values(study: Study) -> list[Value]:
    names = dict.fromkeys([*study.model.parameters, *study.places, *(study.groups.values if study.groups else ())])
    return [_value(study, name) for name in names if name not in (*study.starts, "population")]


def initial_values(study: Study) -> list[Value]:
    return [_value(study, name) for name in [study.total, *study.starts] if name not in study.model.parameters]


def measures(study: Study) -> list[str]:
    return [shorten(f"{name}: {measure_label(study, measure)}", 400) for name, measure in study.measures.items()]


def settings(study: Study) -> dict[str, str]:
    time, grid = study.time, study.grid
    shape = " × ".join(f"{len(each):,} {each.name}" for each in grid.dimensions)
    return {
        "Runs": f"{grid.size:,}{shape and f' ({shape})'}",
        "Time": f"{time.at(time.start)} to {time.at(time.end) if time.origin else show(time.end)}",
        "Stored": f"{', '.join(study.trajectories)} every {show(time.save_every)}, as {study.precision}"
        if study.trajectories
        else "summaries only",
        "Method": study.kind.describe(study.settings),
    }
