"""The tables of a comparison."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from sir_pipeline.analysis.compare.choice import Choice
from sir_pipeline.analysis.compare.question import Question
from sir_pipeline.analysis.compare.slabs import slabs
from sir_pipeline.analysis.compare.statistics import differences, quantiles
from sir_pipeline.analysis.selection import thinned
from sir_pipeline.analysis.tables import MAX_ROWS, ROWS_WHEN_THINNED
from sir_pipeline.engine.codes import Status
from sir_pipeline.model.system import Floats, Integers

VALUES, AVERTED = ("median", "low", "high"), ("averted", "averted_low", "averted_high")
_RESERVED_COLUMNS = {"result", "chance", "flagged", *VALUES, *AVERTED}


def heading(name: str) -> str:
    """The column name for an axis, a grouping or a cost. It gets an underscore if that name is reserved."""
    return f"{name}_" if name in _RESERVED_COLUMNS else name


def rows_of(question: Question, name: str) -> int:
    return len(question.quantities.row_labels(name)["time"])


def tabulated(question: Question) -> dict[str, Integers]:
    """The scenarios in the table: all, or an even subgrid where all would be too many to be of use."""
    rows, grid = sum(rows_of(question, name) for name in question.results), question.scenarios
    return thinned(grid.dimensions, grid.size if grid.size * rows <= MAX_ROWS else max(ROWS_WHEN_THINNED // rows, 1))


def _coordinates(question: Question, scenarios: Integers) -> dict[str, np.ndarray]:
    grid = question.scenarios
    return {
        heading(name): values[indices]
        for dimension, indices in zip(grid.dimensions, grid.indices(scenarios), strict=True)
        for name, values in (
            {dimension.name: dimension.labels} | dimension.values | {dimension.name: dimension.labels}
        ).items()
    }


def comparison(question: Question, cube: xr.Dataset, chosen: dict[str, Integers]) -> pd.DataFrame:
    """The table of compare.csv for a subgrid of the scenarios, indexed by scenario number."""
    quantities, grid = question.quantities, question.scenarios
    read = {name: np.union1d(each, question.baseline.get(name, each[0])) for name, each in chosen.items()}
    baseline = {name: int(read[name].searchsorted(index)) for name, index in question.baseline.items()}
    cube = cube.isel({name: each for name, each in read.items() if len(each) < len(grid[name])})
    scenarios = np.ravel_multi_index(np.ix_(*read.values()), grid.shape).ravel() if read else np.zeros(1, int)

    def meets_requirement(part: xr.Dataset) -> Floats:
        if question.requirement:
            return quantities.evaluate(part, question.requirement)[..., None]
        return np.where(part.status.values == Status.OK, 1.0, np.nan)[..., None]

    names = quantities.read_by(question.requirement) if question.requirement else ()
    width = quantities.study.strata.size * (1 + len(names))
    counts = [
        ((each > 0).mean(axis=2), np.isnan(each).sum(axis=2))
        for _, each, _ in slabs(cube, question.over, meets_requirement, width)
    ]
    chances, flagged = (np.concatenate(each)[:, 0] for each in zip(*counts, strict=True))
    parts = []
    for name in question.results:
        labels, rows = quantities.row_labels(name), rows_of(question, name)
        found = [
            quantiles(values) + ([] if others is None else quantiles(differences(others, values)))
            for _, values, others in slabs(cube, question.over, partial(quantities.rows, name=name), rows, baseline)
        ]
        columns = _coordinates(question, scenarios.repeat(rows)) | {
            "result": np.full(len(scenarios) * rows, name, object)
        }
        columns |= {heading(key): np.tile(each, len(scenarios)) for key, each in labels.items()}
        columns |= {
            key: np.concatenate(each).ravel()
            for key, each in zip([*VALUES, *AVERTED], zip(*found, strict=True), strict=False)
        }
        columns |= {"chance": chances.repeat(rows)} if question.requirement else {}
        parts.append(pd.DataFrame(columns | {"flagged": flagged.repeat(rows)}, scenarios.repeat(rows)))
    table = pd.concat(parts).sort_index(kind="stable")
    is_unused = {
        heading(name): not any(name in quantities.dimensions[each] for each in question.results) for name in labels
    }
    wanted = np.ravel_multi_index(np.ix_(*chosen.values()), grid.shape).ravel() if chosen else scenarios
    return table[table.index.isin(wanted)].drop(columns=[name for name, unused in is_unused.items() if unused])


def one_scenario(question: Question, cube: xr.Dataset, scenario: int) -> pd.DataFrame:
    position = question.scenarios.position(scenario)
    return comparison(question, cube, {name: np.array([index]) for name, index in position.items()})


def best_table(question: Question, choice: Choice) -> pd.DataFrame:
    columns = _coordinates(question, choice.best.scenarios)
    costs = zip(map(heading, question.costs), choice.best.costs.T, strict=True)
    columns |= {name: each for name, each in costs if name not in columns}
    return pd.DataFrame(columns | ({"chance": choice.best.chances} if question.requirement else {}))


def totals(question: Question, table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The rows of a result for the whole population, if it has one number for that."""
    quantities, rows = question.quantities, table[table.result == name]
    is_whole = "time" not in quantities.dimensions[name] and (
        quantities.adds_up(name) or not quantities.groupings(name)
    )
    return rows[~rows.index.duplicated() & is_whole]
