"""Fitting the value in each row of a table, for a rate that varies in time in a way that no formula gives."""

from dataclasses import replace

import numpy as np

from sir_pipeline.analysis.factors import Factor
from sir_pipeline.errors import quoted, suggest
from sir_pipeline.model.expression import constant, name
from sir_pipeline.reading.document import Node
from sir_pipeline.study.axes import check_range
from sir_pipeline.study.bounds import check_bounds
from sir_pipeline.study.schema import RangeForm
from sir_pipeline.study.study import Study
from sir_pipeline.study.tables import MAX_KNOTS, Knots, row_number_of


def with_fitted_knots(study: Study, node: Node) -> tuple[Study, dict[Factor, float]]:
    """The study with a helper for each row of the tables named, as b_1, b_2, ..., and each one's value in its table."""
    found: dict[Factor, float] = {}
    for key, where in node.items():
        if key not in study.tables:
            tables = [each for each in study.tables if each in study.places]
            fix = (
                suggest(key, tables) if tables else f"Give it one: {key}: {{table: {{time: [0, 30], {key}: [1, 1]}}}}."
            )
            raise where.error(f"{quoted(key)} is not a table of numbers under `parameters`.", fix)
        span, table = where.parse(RangeForm), study.tables[key]
        check_range(span, where)
        low, high = sorted([span.start, span.stop])
        check_bounds(key, np.array([low, high]), study.bounds(key), lambda _, own=where.place: ("", own))  # type: ignore[misc]
        if low == high or len(table.times) > MAX_KNOTS:
            raise where.error(f"up to {MAX_KNOTS} rows can be fitted, over a range.", "Use fewer, or widen the range.")
        helpers = {f"{key}_{row}": float(value) for row, value in enumerate(table.values.clip(low, high), 1)}
        for taken in sorted(helpers.keys() & {*study.value_names, *study.measures, *study.model.definitions}):
            raise where.error(f"the fit needs the name {quoted(taken)} for a row of {key}.", "Rename the study's own.")
        knots, row = Knots(table.times, tuple(map(name, helpers)), table.linear), row_number_of(key)
        formulas = {helper: constant(value) for helper, value in helpers.items()} | {key: knots.formula(row)}
        study = replace(
            study,
            formulas=formulas | study.formulas,
            places=study.places | dict.fromkeys(helpers, where.place),
            tables={other: each for other, each in study.tables.items() if other != key} | {row: knots.row_numbers},
            knots=study.knots | {key: knots},
        )
        found |= {Factor(helper, low, high, span.scale == "log"): value for helper, value in helpers.items()}
    return study, found
