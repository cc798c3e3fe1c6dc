"""Data that can be read, but probably do not mean what they are taken for."""

from collections.abc import Iterator

import numpy as np

from sir_pipeline.model.expression import Expression
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.table import Table
from sir_pipeline.study.study import Study
from sir_pipeline.words import counted, show

EVEN = 0.12
"""How far intervals may differ and still be even. Months differ by a little less."""
_LONG_RISE = 8
"""So many counts that never fall are more likely running totals than noisy incidence."""
_NEAR_ZERO = 20
"""A gap in the rows may hide zeros only if a count next to it is at most this."""


def of_counts(name: str, counts: Floats, since: Floats, times: Floats, is_stated: bool) -> Iterator[str]:
    """`is_stated` tells whether the intervals are given, or only taken from the rows' spacing."""
    lengths = times - since
    if not is_stated and len(lengths) and lengths.max() > (1 + EVEN) * lengths.min():
        yield (
            f"The rows are from {show(lengths.min())} to {show(lengths.max())} apart, and {name} is taken to count all "
            f"between them. If rows are absent, give `interval: {show(np.median(lengths))}`."
        )


def of_a_steady_rise(name: str, counts: Floats) -> Iterator[str]:
    if len(counts) >= _LONG_RISE and (np.diff(counts) >= 0).all() and counts[-1] > counts[0]:
        yield f"{name} never falls. If it is a running total, give `cumulative: [{name}]`; if not, `cumulative: []`."


def of_absent_rows(name: str, counts: Floats, since: Floats, times: Floats) -> Iterator[str]:
    """Many systems write no row for a week without cases. `counts` has NaN where a row is there but empty."""
    gaps = (since[1:] - times[:-1] > EVEN * (times - since)[1:]) & (np.fmin(counts[1:], counts[:-1]) <= _NEAR_ZERO)
    if gaps.any() and not (counts == 0).any():
        yield (
            f"{name} is never 0, and rows are absent in {counted(int(gaps.sum()), 'place')}, first after time "
            f"{show(times[gaps.argmax()])}. They are taken as unknown. If they had no cases, add them with 0 (in "
            "pandas, by `reindex`); if they are unknown, add them with an empty cell."
        )


def of_a_running_total(study: Study, name: str, expression: Expression) -> Iterator[str]:
    of_state = {*study.model.compartments, *study.model.definitions}
    for key in sorted(study.varying_in_time.intersection(expression.names) - of_state)[:1]:
        yield (
            f"{name} is a running total, and {key} varies in time, so each new value of {key} is applied to all "
            f"earlier cases too. To apply it as they arise, observe {key}*new_infections."
        )


def of_merged_cells(name: str, column: str, table: Table) -> Iterator[str]:
    index = table.index(column)
    for line in [line for line, row in table.rows if (line, index) in table.page.merged and row[index]][:1]:
        yield (
            f"In row {line}, the cell of {name} is merged with the one above, and each row is taken to have that whole "
            "value. If it is their sum, keep it in the last row alone, and remove the others."
        )
