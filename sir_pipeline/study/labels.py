"""Words and units for the quantities of a study."""

import re

import numpy as np

from sir_pipeline.study.bounds import bounds_of
from sir_pipeline.study.study import Study


def counts_people(study: Study) -> bool:
    """Whether compartments hold numbers of people, not fractions of a population of 1."""
    populations = study.values(study.grid.points(study.grid.spread(64)))[study.total]
    return study.kind.whole_people or bool(np.max(populations) > 1.5)


def amount_unit(study: Study) -> str:
    return "people" if counts_people(study) else "fraction of population"


def peak_unit(study: Study) -> str:
    """The peak expression has a known unit if it only adds compartments up."""
    code = study.model.expand(study.model.peak_of).code
    adds = all(token in study.model.compartments or getattr(token, "symbol", "") == "+" for token in code)
    return amount_unit(study) if adds else ""


def unit_of(study: Study, name: str) -> str:
    if name in (study.total, *study.starts):
        return amount_unit(study)
    if any(change.at.lone_name == name for change in study.changes):
        return study.time.unit
    return re.sub(r"\btime\b", lambda _: study.time.one, bounds_of(name, study.model).unit)


def meaning_of(study: Study, name: str) -> str:
    return bounds_of(name, study.model).description


def with_unit(text: str, unit: str) -> str:
    return f"{text} ({unit})" if unit else text


def axis_label(study: Study, name: str) -> str:
    meaning = meaning_of(study, name)
    if name in (study.total, *study.starts):
        return with_unit(meaning, unit_of(study, name))
    return with_unit(f"{name}, {meaning}" if 0 < len(meaning) <= 25 else name, unit_of(study, name))
