"""The levels with which a study's conditions compare a compartment, as lines on its curve."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sir_pipeline.analysis.traces import Traces
from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import FAINT
from sir_pipeline.model.expression import Expression, applied
from sir_pipeline.model.functions import COMPARISONS, STATED_OVER_GROUPS
from sir_pipeline.model.notation import as_text
from sir_pipeline.study.study import Study

_DASHES = ["--", ":", "-.", (0, (6, 2, 1, 2, 1, 2))]
_FAR_ABOVE = 5
"""A level this many times a curve's height would flatten it."""


def levels(study: Study, of_changes: bool = True) -> dict[str, list[Expression]]:
    """For each compartment, the constants that it is compared with for the whole population."""
    found: dict[str, list[Expression]] = {}

    def apply(symbol: str, operands: list[Expression]) -> Expression:
        for one, other in (operands, operands[::-1]) if symbol in COMPARISONS else ():
            is_constant = study.varying_in_time.isdisjoint(other.names) and not other.uses("past", *STATED_OVER_GROUPS)
            is_plain = set(other.names) <= study.value_names.keys() - study.groups.places.keys() | {
                study.population_name
            }
            name = one.lone_name or ""
            if name in study.model.compartments and is_constant and is_plain and other not in found.get(name, []):
                found.setdefault(name, []).append(other)
        return applied(symbol, *operands)

    for expression in _conditions(study, of_changes):
        expression.fold(lambda token: Expression((token,)), apply)
    return found


def _conditions(study: Study, of_changes: bool) -> Iterator[Expression]:
    for measure in study.measures.values():
        if isinstance(measure.subject, Expression) and not measure.by and not measure.members:
            yield measure.subject
    for change in study.changes if of_changes else ():
        yield from () if change.each else change.conditions.values()


def draw(sheet: Sheet, axes: Any, traces: Traces, name: str, runs: list[int], of_changes: bool = True) -> None:
    """Draw the thresholds that these runs share. Call it after the curves are drawn, since it uses their height."""
    study, height = traces.study, axes.dataLim.y1
    values = study.values(study.grid.points(traces.runs[runs]))
    for level, dashes in zip([] if traces.members else levels(study, of_changes).get(name, []), _DASHES, strict=False):
        found = np.ravel(level.evaluate(values)) if values.keys() >= set(level.names) else np.array([np.nan])
        if np.ptp(found) == 0 and 0 < found[0] < _FAR_ABOVE * height:
            axes.axhline(found[0], color=FAINT, linewidth=0.9, linestyle=dashes)
            sheet.legend_line(f"{name} = {as_text(level)}", color=FAINT, linewidth=0.9, linestyle=dashes)
