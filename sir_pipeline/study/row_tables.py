"""Tables with a row for each member, stratum or case, as columns under the study's own names."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from sir_pipeline.errors import Place, StudyError, located, quoted, suggest
from sir_pipeline.model.expression import constant
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.parser import NAME, parse
from sir_pipeline.reading.dates import is_date
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.labels import matches
from sir_pipeline.reading.log import note
from sir_pipeline.reading.table import TOTAL, Column, Table
from sir_pipeline.reading.text import plain
from sir_pipeline.study.columns import read_times, read_values, sum_rows
from sir_pipeline.study.schema import SourceForm
from sir_pipeline.study.series import COUNT
from sir_pipeline.study.sources import USE_A_DATAFRAME, conditions_of, open_table, table_of

_ALL = re.compile(rf"{TOTAL.pattern}|all( ages)?", re.IGNORECASE)


def table_columns(
    node: Node,
    expected: list[str],
    names_in: Sequence[str] = (),
    labels: Sequence[str] = ("name",),
    values: Collection[str] = (),
    may_have_totals: bool = True,
) -> dict[str, Column]:
    """Read a table's columns, keyed by the study's names.

    `names_in` are other headings for the column `name`. Only the first of them overrides a match in `expected`.
    The columns `labels` are kept as text. Beside headings, the option `columns` may use the study's `values`.
    """
    form = node.parse(SourceForm) if isinstance(node.value, dict) else SourceForm(table=node.value)
    words = [word for text in form.columns.values() for word in [text, *re.findall(NAME, text)]]
    table = open_table(table_of(node), node["sheet"], conditions_of(node), words or [*expected, *names_in])
    headings = [form.columns[key] for key in labels if key in form.columns]
    if headings:
        table = _without_totals(table, list(map(table.column, headings))) if may_have_totals else table
    elif may_have_totals or not form.columns:
        _refuse_a_last_total(table, can_be_left_out=may_have_totals and not form.columns)
    if form.columns:
        table = _combined(table, headings, words, node["rows"])
        return {key: _chosen_column(table, each, key in labels, values) for key, each in node["columns"].items()}
    if form.rows:
        raise node["rows"].error("`rows` needs to know which columns to use.", "Name them with `columns`.")
    return _all_columns(table, expected, names_in, labels)


def _without_totals(table: Table, labels: list[Column]) -> Table:
    """A row is left out if its label says that it is a total, and there are others."""
    totals = {row for each in labels for row, text in enumerate(each.texts) if _ALL.fullmatch(text)}
    if 0 < len(totals) < len(table.rows):
        note(f"{table.title}: totals are left out, as in row {table.rows[min(totals)][0]}")
        return table.subset(row for row in range(len(table.rows)) if row not in totals)
    return table


def _refuse_a_last_total(table: Table, can_be_left_out: bool) -> None:
    line, last = table.rows[-1]
    if not table.written_at and len(table.rows) > 2 and any(map(TOTAL.fullmatch, last)):
        place = Place(table.page.name, line, f"row {line}", table.delimiter.join(last))
        fix = "Remove it or rename it." + " Or name the columns with `columns`, and it is left out." * can_be_left_out
        raise StudyError("the last row looks like a total, not one of the rest.", fix, place)


def _combined(table: Table, labels: list[str], words: list[str], how: Node) -> Table:
    """The table with one row for each label, summed or counted as the option `rows` says."""
    if how.value is None:
        return table
    if not labels:
        raise how.error("`rows` joins the rows that share a name.", "Say which column has it, as `name` in `columns`.")
    first: dict[tuple[str, ...], int] = {}
    keys = list(zip(*(table.column(each).texts for each in labels), strict=True))
    firsts, which = np.unique([first.setdefault(key, row) for row, key in enumerate(keys)], return_inverse=True)
    sums = {COUNT: np.bincount(which) * 1.0}
    if how.value == "sum":
        headings = {each for word in words for each in matches(word, table.header) if not matches(each, labels)}
        sums = {each: sum_rows(table, each, read_values(table, each), which) for each in sorted(headings)}
    # 17 digits keep the value, and cannot be taken for thousands.
    texts = [["" if np.isnan(value) else f"{value:.16e}" for value in each] for each in sums.values()]
    rows = [(table.rows[row][0], [*keys[row], *cells]) for row, *cells in zip(firsts, *texts, strict=True)]
    return replace(table, header=[*labels, *sums], rows=rows, whole=table.whole or table)


def _chosen_column(table: Table, node: Node, is_label: bool, values: Collection[str]) -> Column:
    """One heading, or an expression in several."""
    if is_label or matches(node.value, table.header):
        return table.column(node.value) if is_label else _as_numbers(table, table.column(node.value))
    with located(node.place):
        if not re.search(r"[-+*/^(]|^[0-9.]+$", node.value) and node.value not in values:
            table.index(node.value)
        formula = parse(node.value)
    for key in (key for key in formula.names if key not in values and not matches(key, table.header)):
        fix = f"{suggest(key, filter(None, table.header))} In an expression, write _ for a space. {USE_A_DATAFRAME}"
        raise node.error(f"{table.title} has no column {quoted(key)}.", fix)
    cells = {key: table.column(key) for key in formula.names if matches(key, table.header)}
    numbers, texts = {key: read_values(table, key) for key in cells}, []
    for row in range(len(table.rows)):
        own = formula.substitute({key: constant(each[row]) for key, each in numbers.items()})
        is_missing = any(np.isnan(each[row]) for each in numbers.values())
        texts.append("" if is_missing else as_text(own) if own.names else f"{own.evaluate({}):.16e}")
    return Column(texts, next((each.place for each in cells.values()), lambda _: node.place))


def _as_numbers(table: Table, cells: Column) -> Column:
    if is_date(cells.texts[0]) and not cells.texts[0].isdigit():
        return Column(list(map(repr, read_times(table, cells).tolist())), cells.place)
    # A further 0 tells a number such as 1.125 from text in which the point might separate thousands.
    return Column(
        cells.read(lambda text: f"{text}0" if text in table.page.numbers else table.number_text(text)), cells.place
    )


def _all_columns(
    table: Table, expected: list[str], names_in: Sequence[str], labels: Sequence[str]
) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    notes = []
    for index, heading in enumerate(table.header):
        if not heading:
            if index and any(row[index] for _, row in table.rows):
                raise StudyError(f"column {index + 1} has no name.", "Name it, or remove it.", table.place)
            continue
        meant = matches(plain(heading), expected)
        if not matches("name", table.header) and matches(heading, names_in[: 1 if meant else None]):
            meant = ["name"]
        name = meant[0] if len(meant) == 1 else plain(heading)
        if name in columns:
            raise StudyError(f"the column {quoted(name)} is repeated.", "Remove one.", table.place)
        cells = table.column(heading)
        if not meant and not any(re.match(r"[-+.,]?[0-9]", plain(text)) for text in cells.texts):
            notes.append(cells)  # A misspelt parameter would hold numbers.
        else:
            columns[name] = cells if name in labels else _as_numbers(table, cells)
    if notes and len(set(notes[0].texts) - {""}) == len(table.rows):
        columns.setdefault("name", notes[0])
    if names_in and table.header.count("") == 1 and not table.header[0]:  # R's row names, or a DataFrame's index
        columns.setdefault("name", table.column(""))
    return columns
