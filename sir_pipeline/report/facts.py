"""A study in plain words, for reports and for `check`."""

from dataclasses import dataclass

from sir_pipeline.errors import shorten
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.schedule import Tabulated
from sir_pipeline.model.stages import flows_that_end
from sir_pipeline.study.grid import Dimension
from sir_pipeline.study.groups import MemberValues
from sir_pipeline.study.labels import meaning_of, measure_label, unit_of
from sir_pipeline.study.merging import SHARE
from sir_pipeline.study.study import Study
from sir_pipeline.study.tables import in_words
from sir_pipeline.words import counted, show

_MOST_LISTED = 8
"""More would not fit a sentence."""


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
    if dimension.is_table:
        return f"by {dimension.name}: {_listed([row[name] for row in stated])}"
    if isinstance(stated, list):
        return _listed(stated)
    span = stated["ranges"][name] if dimension.name == "sample" else stated
    how = f"sampled ({stated['method']})" if dimension.name == "sample" else "values"
    scale = ", log scale" if span["scale"] == "log" else ""
    return f"{len(dimension):,} {how} from {show(span['from'])} to {show(span['to'])}{scale}"


def _by_group(study: Study, name: str, source: MemberValues) -> str:
    def text(value: Expression | Tabulated | None) -> str:
        if isinstance(value, Expression):
            return as_text(value) if value.names else show(value.evaluate({}))
        return "a table" if value else "0" if name in study.initial_names[1:] else "–"

    values = [text(source.values[name].get(each)) for each in range(study.strata.count(source.groupings))]
    return f"by {' and '.join(study.strata.names_of(source.groupings))}: {_listed(values)}"


def groups(study: Study) -> list[str]:
    lines = []
    for each in study.groups.groupings:
        lines.append(f"{counted(len(each), 'group')} by {each.name}: {_listed(list(each.labels))}")
        lines += [f"shares {_by_group(study, SHARE, each.shares)}"] if each.shares.values else []
        for layer in (*each.contacts, *each.moves):
            weight, sums = as_text(layer.weight), layer.matrix.values.sum(axis=1)
            title = layer.title if weight == "1" else f"{layer.title}, times {shorten(weight)}"
            least, most = show(sums.min(), 3), show(sums.max(), 3)
            lines.append(f"{title}: rows add up to {least if least == most else f'between {least} and {most}'}")
        lines += [f"contacts are divided by {show(each.scale)}"] if each.normalise else []
        lines += [] if each.contacts else [f"{each.name} has no contacts, and does not affect who meets whom"]
        lines += [] if each.born_in is None else [f"births go to {each.labels[each.born_in]}"]
    if len(study.strata.names) > 1:
        lines.append(f"{counted(study.strata.size, 'group')} in all")
    return lines


def stays(study: Study) -> list[str]:
    """Which flows were taken to make up each Erlang stay."""
    model, lines = study.resolved.model, []
    for key, stay in model.stages.items():
        ending = dict.fromkeys(flow.arrow for flow in flows_that_end(model, key))
        others = dict.fromkeys(f.arrow for f in study.model.flows if f.source == key and f.arrow not in ending)
        line = f"{key} is the sum of {counted(stay.count, 'stage')}. Its stay ends by {shorten(', '.join(ending), 200)}"
        lines.append(f"{line}, and every stage is left by {shorten(', '.join(others), 200)}." if others else f"{line}.")
    return lines


def how_mixing_was_read(study: Study) -> str:
    if study.resolved.as_read.flows == study.model.flows:
        return "These are the flows in each group, as they are written."
    return "These are the flows in each group, with contacts( ) written in. To mix otherwise, write it yourself."


def _as_given(study: Study, name: str) -> str:
    if table := study.tables.get(name) or study.knots.get(name):
        return f"a table of {in_words(table)}"
    return _swept(name, study.grid.swept[name]) if name in study.grid.swept else show(study.stated_value(name))


def _value(study: Study, name: str) -> Value:
    is_given = name in study.places or name in study.formulas
    if sources := study.groups.giving(name):
        parts = [_as_given(study, name)] if is_given else []
        text = "; then ".join([*parts, *(_by_group(study, name, source) for source in sources)])
    elif is_given:
        text = _as_given(study, name)
    else:
        text = {study.initial_names[0]: "the rest", study.population_name: "the sum of the groups"}.get(name, "0")
    return Value(
        name,
        shorten(text, 400),
        unit_of(study, name),
        meaning_of(study, name) or ("" if name in study.model.parameters else "helper"),
    )


def parameter_values(study: Study) -> list[Value]:
    names = dict.fromkeys([*study.model.parameters, *study.places, *study.groups.places])
    return [_value(study, name) for name in names if name not in (*study.initial_names, "population")]


def initial_values(study: Study) -> list[Value]:
    return [
        _value(study, name)
        for name in [study.population_name, *study.initial_names]
        if name not in study.model.parameters
    ]


def measures(study: Study) -> list[str]:
    return [
        shorten(f"{name}: {measure_label(study, each)}" + (f", which is {each}" if each.description else ""), 400)
        for name, each in study.measures.items()
    ]


def settings(study: Study) -> dict[str, str]:
    time, grid = study.time, study.grid
    shape = " × ".join(f"{len(each):,} {each.name}" for each in grid.dimensions)
    return {
        "Runs": f"{grid.size:,} ({shape})" if shape else f"{grid.size:,}",
        "Time": f"{time.at(time.start)} to {time.at(time.end) if time.origin else show(time.end)}",
        "Stored": f"{', '.join(study.trajectories)} every {show(time.save_every)}, as {study.precision}"
        if study.trajectories
        else "summaries only",
        "Method": study.kind.describe(study.settings),
    }
