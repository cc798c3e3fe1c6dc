"""Words and units for the quantities of a study."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sir_pipeline.model.expression import Expression, Label
from sir_pipeline.model.measure import Measure
from sir_pipeline.reading.calendar import DAYS_IN
from sir_pipeline.study.bounds import bounds_of
from sir_pipeline.study.study import Study


def counts_people(study: Study) -> bool:
    """Whether compartments hold numbers of people, not fractions of a population of 1."""
    populations = study.values(study.grid.points(study.grid.subsample(64)))[study.population_name]
    return study.kind.whole_people or bool(np.max(populations) > 1.5 or not np.any(populations))


def amount_unit(study: Study) -> str:
    return "people" if counts_people(study) else "fraction of population"


def _adds_compartments(study: Study, expression: Expression) -> bool:
    code = study.model.expand(expression).code
    return all(
        token in study.model.compartments
        or isinstance(token, Label)
        or getattr(token, "symbol", "") in ("+", "total", "subscript")
        for token in code
    )


def _is_true_or_false(study: Study, expression: Expression) -> bool:
    return expression.is_condition or any(change.name == expression.lone_name for change in study.changes)


def adds_over_groups(study: Study, measure: Measure) -> bool:
    """Whether its sum over groups is the whole population's. That of counts is, but not of maxima, times or shares."""
    subject = measure.subject
    if not isinstance(subject, Expression):
        return measure.is_integral
    if measure.is_integral:
        return not _is_true_or_false(study, subject)
    is_own_count = _adds_compartments(study, subject) and not study.model.expand(subject).uses("total", "subscript")
    return measure.kind in ("start", "final", "curve") and is_own_count


def peak_unit(study: Study) -> str:
    """An expression has a known unit if it only adds compartments up."""
    return amount_unit(study) if _adds_compartments(study, study.model.peak_of) else ""


def measure_unit(study: Study, measure: Measure) -> str:
    subject, time = measure.subject, study.time
    if measure.unit:
        return measure.unit
    if measure.is_time:
        return time.unit
    if not isinstance(subject, Expression):
        return amount_unit(study) if subject else "1"
    if not measure.is_integral:
        return amount_unit(study) if _adds_compartments(study, subject) else unit_of(study, subject.lone_name or "")
    if _is_true_or_false(study, subject):
        return time.unit
    return f"{amount_unit(study)} × {time.singular_unit}" if _adds_compartments(study, subject) else ""


def unit_of(study: Study, name: str) -> str:
    if name in (study.population_name, *study.initial_names):
        return amount_unit(study)
    if keys := {key for change in study.changes for key, time in change.times.items() if time.lone_name == name}:
        calendar = study.time.calendar
        return f"{study.time.unit} from {calendar.day(0)}" if calendar and keys & {"at", "until"} else study.time.unit
    return re.sub(r"\btime\b", lambda _: study.time.singular_unit, bounds_of(name, study.model).unit)


def meaning_of(study: Study, name: str) -> str:
    return bounds_of(name, study.model).description


def with_unit(text: str, unit: str) -> str:
    unit = re.sub(rf"^({'|'.join(DAYS_IN)})(?= from |$)", r"\1s", unit)
    return f"{text} ({unit})" if unit else text


def axis_label(study: Study, name: str) -> str:
    meaning = meaning_of(study, name)
    if name in (study.population_name, *study.initial_names):
        return with_unit(meaning, unit_of(study, name))
    return with_unit(f"{name}, {meaning}" if 0 < len(meaning) <= 25 else name, unit_of(study, name))


def measure_meaning(study: Study, measure: Measure) -> str:
    if measure.description:
        return measure.description
    lone = measure.subject.lone_name if isinstance(measure.subject, Expression) else None
    if measure.kind == "total" and any(change.name == lone for change in study.changes):
        return f"time with {lone} in force"
    return str(measure)


def short_measure_label(study: Study, key: str) -> str:
    """Its description or else its name, with its unit."""
    measure, time = study.measures[key], study.time
    unit = measure_unit(study, measure)
    if measure.kind == "new":
        unit += f" {time.per(time.save_every)}"
    elif measure.is_time and time.calendar:
        unit += f" from {time.calendar.day(0)}"
    return with_unit(measure.description or key, "" if unit == "1" else unit.strip())


def measure_label(study: Study, measure: Measure) -> str:
    unit = measure_unit(study, measure)
    return with_unit(measure_meaning(study, measure), "" if unit == "1" else unit)


def result_label(study: Study, name: str, attributes: Mapping[str, Any]) -> str:
    """For a variable of a store."""
    if name in study.measures:
        return short_measure_label(study, name)
    unit = attributes.get("units", "")
    return with_unit(name, "" if unit == "1" else study.time.unit if unit == study.time.singular_unit else unit)
