"""Dimensions along which several names vary together: cases and samples."""

import re
import warnings
from collections.abc import Collection, Iterable
from functools import partial

import numpy as np

from sir_pipeline.errors import Place, StudyError, located, near_match, quoted
from sir_pipeline.model.model import Model
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.log import warn
from sir_pipeline.reading.table import Cell, Column
from sir_pipeline.study.axes import check_range, word_or_number
from sir_pipeline.study.bounds import bounds_of, check_bounds
from sir_pipeline.study.grid import Dimension
from sir_pipeline.study.row_tables import table_columns
from sir_pipeline.study.schema import RangeForm, SampleForm
from sir_pipeline.study.sources import is_list_of_mappings, is_source, table_of

MAX_SAMPLED_VALUES = 50_000_000
"""A design is held in memory, and this is 400 MB."""

Design = tuple[Dimension, dict[str, Place]]
"""A dimension, and where each of its names is given."""


def read_cases(node: Node, model: Model, expected: Collection[str], dimension: str = "case") -> Design:
    """`expected` holds the names that the study could use, which a table's header may spell loosely."""
    if is_source(node):
        title = table_of(node).value if isinstance(table_of(node).value, str) else str(node.keys[-1])
        with located(node.place):
            columns = table_columns(node, ["name", *expected], may_have_totals=False)  # "all" is a fair name.
        columns = columns if node["columns"].value else _in_use(columns, expected, title)
    elif is_list_of_mappings(node.value):
        columns = _listed_columns(node)
    else:
        raise node.error("expected a list of cases or the path of a CSV file.", "Write [{b: 0.5}, {b: 0.8}], say.")
    names = columns.pop("name", None)
    if names and dimension == "sample":
        raise node.error("a sample's rows are numbered, and have no names.", "Remove the names, or use `cases`.")
    if not columns:
        raise node.error("the rows set no values.", "Give each a parameter or an initial_X.")
    values = {name: _case_values(name, cells, model) for name, cells in columns.items()}
    count = len(next(iter(values.values())))
    labels = np.arange(count) if names is None else read_names(names, "case")
    stated = {} if names is None else {"name": labels.tolist()}
    for name, column in values.items():
        words = bounds_of(name, model).words
        stated[name] = [words[int(value)] for value in column] if words else column.tolist()
    cases = [dict(zip(stated, row, strict=True)) for row in zip(*stated.values(), strict=True)]
    percentages = frozenset(
        name for name, cells in columns.items() if any(text.endswith("%") for text in set(cells.texts))
    )
    places = {name: cells.place(0) for name, cells in columns.items()}
    return Dimension(dimension, labels, values, cases, percentages=percentages), places


def _listed_columns(node: Node) -> dict[str, Column]:
    cases = node.elements()
    keys = dict.fromkeys(key for case in cases for key in case.value)
    for case in cases:
        for key in keys:
            if not isinstance(case[key].value, str):
                raise case.error(f"this case has no single value for {quoted(key)}.", "Give every case the same keys.")

    def column(key: str) -> Column:
        return Column([case[key].value for case in cases], lambda row: cases[row][key].place)

    return {key: column(key) for key in keys}


def _in_use(columns: dict[str, Column], expected: Collection[str], title: str) -> dict[str, Column]:
    """A table may hold more than a study needs, as a fit's draws do."""
    unused = [key for key in columns if key != "name" and key not in expected and not key.startswith("initial_")]
    for key in unused:
        meant = near_match(key, [each for each in expected if each not in columns])
        fix = f'Did you mean "{meant}"? If not, choose' if meant else "If that is meant, choose"
        example = "{table: FILE, columns: {b: b}}"
        warn(f"Nothing uses the column {quoted(key)} of {title}. {fix} the others with `columns`, as in {example}.")
    return {key: each for key, each in columns.items() if key not in unused}


def _case_values(name: str, cells: Column, model: Model) -> Floats:
    words = bounds_of(name, model).words
    values = np.array(cells.read(partial(word_or_number, words=words)), float)
    check_bounds(name, values, bounds_of(name, model), lambda row: ("", cells.place(row)))
    return values


def read_names(cells: Iterable[Cell], what: str) -> np.ndarray:
    names: dict[str, None] = {}
    for cell in cells:
        name = re.sub(r"[\s\x00-\x1f]+", " ", cell.text).strip()
        if not name or name in names or len(name) > 200:
            choose = " Of a table, `where` chooses rows, and `rows: sum` adds them up." if name in names else ""
            problem = f"the {what} name {quoted(name)} is {'repeated' if name in names else 'empty or too long'}."
            raise StudyError(
                problem, f"Give each {what} a name of its own, of up to 200 characters." + choose, cell.place
            )
        names[name] = None
    return np.array(list(names), object)


def from_unit_interval(unit: Floats, low: float, high: float, logarithmic: bool) -> Floats:
    """Map [0, 1] onto a range."""
    if not logarithmic:
        values = low + unit * (high - low)
    elif 0 < float(high) / float(low) < np.inf:
        values = low * (high / low) ** unit
    else:  # The ratio is beyond a float's range.
        values = np.sign(low) * abs(low) ** (1 - unit) * abs(high) ** unit
    return np.clip(values, min(low, high), max(low, high))


def read_sample(node: Node, model: Model, expected: Collection[str]) -> Design:
    """A design over ranges, or a table such as a fit's draws."""
    if is_source(node) or isinstance(node.value, list):
        return read_cases(node, model, expected, "sample")
    from scipy.stats import qmc  # Slow to import, and most studies do without it.

    form = node.parse(SampleForm)
    ranges = {name: where.parse(RangeForm) for name, where in node["ranges"].items()}
    if form.n * len(ranges) > MAX_SAMPLED_VALUES or len(ranges) > qmc.Sobol.MAXDIM:
        raise node["n"].error(f"points times ranges is past the limit of {MAX_SAMPLED_VALUES:,}.", "Lower n.")
    for name, span in ranges.items():
        where = node["ranges"][name]
        check_range(span, where)
        bounds = bounds_of(name, model)
        if bounds.words or bounds.whole:
            raise where.error(f"{name} is not continuous, so it cannot be sampled.", "Make it an axis.")
        check_bounds(name, np.array([span.start, span.stop]), bounds, lambda _, place=where.place: ("", place))  # type: ignore[misc]
    sampler = (qmc.Sobol if form.method == "sobol" else qmc.LatinHypercube)(len(ranges), rng=form.seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        unit = sampler.random(form.n)
    values = {
        name: from_unit_interval(column, span.start, span.stop, span.scale == "log")
        for column, (name, span) in zip(unit.T, ranges.items(), strict=True)
    }
    stated = form.model_dump() | {"ranges": {name: span.model_dump(by_alias=True) for name, span in ranges.items()}}
    logarithmic = frozenset(name for name, span in ranges.items() if span.scale == "log")
    places = {name: node["ranges"][name].place for name in ranges}
    return Dimension("sample", np.arange(form.n), values, stated, logarithmic), places
