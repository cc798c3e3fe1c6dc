"""A study in plain words, for reports and for `check`."""

from dataclasses import dataclass

from sir_pipeline.errors import shorten
from sir_pipeline.study.grid import Dimension
from sir_pipeline.study.labels import meaning_of, measure_label, unit_of
from sir_pipeline.study.study import Study
from sir_pipeline.study.tables import in_words
from sir_pipeline.words import show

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
    scale = ", log scale" * (span["scale"] == "log")
    return f"{len(dimension):,} {how} from {show(span['from'])} to {show(span['to'])}{scale}"


def _value(study: Study, name: str) -> Value:
    if name in study.tables:
        text = f"a table of {in_words(study.tables[name])}"
    else:
        text = _swept(name, study.grid.swept[name]) if name in study.grid.swept else show(study.stated_value(name))
    return Value(
        name,
        shorten(text, 400),
        unit_of(study, name),
        meaning_of(study, name) or "helper" * (name not in study.model.parameters),
    )


def parameter_values(study: Study) -> list[Value]:
    names = dict.fromkeys([*study.model.parameters, *study.places])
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
