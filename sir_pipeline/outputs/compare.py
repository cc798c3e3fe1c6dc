from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from sir_pipeline.analysis.compare.quantities import Quantities
from sir_pipeline.analysis.compare.question import Question
from sir_pipeline.errors import located, quoted, suggest
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.fields import Formula, Names, Number, read_expression
from sir_pipeline.model.notation import as_text
from sir_pipeline.outputs.base import Output, Request, index_of
from sir_pipeline.outputs.product import Product
from sir_pipeline.reading.calendar import counting_dates
from sir_pipeline.reading.document import Form, Node
from sir_pipeline.report.section import COMPARISON, Section
from sir_pipeline.study.grid import Grid
from sir_pipeline.words import counted, listed

_MOST_IN_A_SCENARIO = 20_000_000
"""Values of one result, which must be in memory together for their quantiles."""
_MANY_CASES = 30
"""So many numbered cases are more likely draws than policies."""
_ENOUGH_REPLICATES = 100
"""The standard error of a chance is then at most 0.05."""


class CompareOptions(Form):
    of: Names = Field(default=[], max_length=50)
    """The results to compare. By default those in `minimise`, or else `total_infected`."""
    baseline: dict[str, Formula] = Field(default={})
    """The scenario to compare with, as `{strength: 0}`. Axes that it does not name keep each scenario's values."""
    over: Annotated[Names, Field(max_length=24)] | None = None
    """The dimensions that are uncertainty, and not scenarios. By default `replicate` and `sample`."""
    require: Formula = None
    """A condition on a run's results and constant values, as `most_beds < beds`."""
    confidence: Number = Field(0.95, gt=0, le=1)
    """The least chance with which a scenario must meet it."""
    minimise: Names = Field(default=[], max_length=8)
    """Results, or expressions in them, whose medians should be low."""
    given: Names = Field(default=[])
    """Dimensions that are circumstances and not choices, such as `R0`. Each of their values has its own best."""


def _dimensions(grid: Grid, names: Sequence[str], node: Node) -> tuple[str, ...]:
    for name in (name for name in names if name not in grid.names):
        owner = grid.swept.get(name)
        fix = f"It varies along {owner.name}: name that." if owner else suggest(name, grid.names)
        raise node.error(f"the study has no dimension {quoted(name)}.", fix)
    return tuple(name for name in grid.names if name in names)


def _baseline(request: Request, over: tuple[str, ...]) -> dict[str, int]:
    grid, found = request.study.grid, {}
    for name, node in request.node["baseline"].items():
        _dimensions(grid, [name], node)
        if name in over:
            raise node.error(f"{name} is uncertainty, along which runs are paired.", "Remove it here, or from `over`.")
        if not isinstance(node.value, str):
            raise node.error(f"a baseline has one value of {name}.", "Give one.")
        found[name] = index_of(grid[name], node)
    return found


def _expression(quantities: Quantities, node: Node) -> Expression:
    expression = read_expression(
        node, dict.fromkeys([*quantities.dimensions, *quantities.constants, *quantities.study.model.compartments])
    )
    for name in expression.names:
        if name not in quantities.constants and "time" in quantities.dimensions.get(name, ["time"]):
            fix = f"Add a measure such as `highest: {{max: {name}}}`, and name that."
            raise node.error(f"{name} varies in time, and one number is needed for each run.", fix)
    with located(node.place):
        quantities.level(expression)
        quantities.check_members(expression)
    return expression


def _question(request: Request) -> Question:
    study, options, node = request.study, request.options, request.node
    quantities, usual = Quantities(study), [name for name in ("replicate", "sample") if name in study.grid.names]
    over = _dimensions(study.grid, usual if options.over is None else options.over, node["over"])
    given = _dimensions(study.grid, options.given, node["given"])
    for name in set(given) & set(over):
        raise node["given"].error(f"{name} is also in `over`.", "Remove it from one of them.")
    with counting_dates(study.time.calendar):
        requirement = None if options.require is None else _expression(quantities, node["require"])
        costs = {text: _expression(quantities, replace(node["minimise"], value=text)) for text in options.minimise}
        baseline = _baseline(request, over)
    if requirement and not requirement.is_condition:
        raise node["require"].error(
            f"{quoted(options.require)} is not a condition.", "Compare it, as in peak_size < 1000."
        )
    for text, cost in costs.items():
        for grouping in study.strata.names_of(quantities.level(cost)):
            fix = "Choose a member with [ ], add them up with total( ), or use a measure without `by`."
            raise node["minimise"].error(f"{text} has a value for each {grouping}.", fix)
    results = options.of or [name for name in costs if name in quantities.dimensions] or ["total_infected"]
    question = Question(
        quantities, tuple(dict.fromkeys(results)), baseline, over, given, requirement, options.confidence, costs
    )
    for name in results:
        if name not in quantities.dimensions:
            raise node["of"].error(f"the cube has no result {quoted(name)}.", suggest(name, quantities.dimensions))
        if (count := len(quantities.row_labels(name)["time"]) * question.uncertainty.size) > _MOST_IN_A_SCENARIO:
            problem = f"each scenario has {count:,} values of {name}, and the limit is {_MOST_IN_A_SCENARIO:,}."
            raise node["of"].error(problem, "Use fewer draws or saved times, or a measure with fewer groupings.")
    return question


def check(request: Request) -> None:
    _question(request)


def _warnings(request: Request, question: Question) -> list[str]:
    grid, found = question.scenarios, []
    if request.options.over is None and "case" in grid.names and "case" not in question.baseline:
        cases = grid["case"]
        if len(cases) >= _MANY_CASES and cases.labels.dtype != object:
            found.append(
                f"Each of the {len(cases):,} cases is taken for a scenario. If they are draws, add `over: [case]`."
            )
    streams = len(question.study.grid["replicate"]) if "replicate" in question.over else 1
    if question.study.kind.is_random and streams < min(_ENOUGH_REPLICATES, question.uncertainty.size):
        found.append(
            f"Runs of one replicate share their random numbers, so a scenario's {question.uncertainty.size:,} runs "
            f"hold only {counted(streams, 'independent replicate')}. Chances and intervals can then be far off. "
            f"Compare over {_ENOUGH_REPLICATES} replicates or more, with fewer draws if need be."
        )
    return found


def describe(request: Request) -> dict[str, list[str]]:
    question = _question(request)
    line = counted(question.scenarios.size, "scenario")
    if question.over:
        line += f", each over {counted(question.uncertainty.size, 'run')} along {listed(question.over)}"
    lines = [line + (f", against {question.label(question.baseline)}" if question.baseline else "")]
    if question.requirement:
        every = request.study.strata.names_of(question.quantities.level(question.requirement))
        where = ""
        if every:
            where = f" in every {listed(every)}"
        elif request.study.groups:
            where = ", with people added up over groups"
        lines.append(f"it requires {as_text(question.requirement)}{where}")
    return {"Compare": lines, "Warning": _warnings(request, question)}


def make(request: Request) -> Product:
    from sir_pipeline.analysis.compare import tables
    from sir_pipeline.analysis.compare.answer import answer
    from sir_pipeline.analysis.compare.choice import choose
    from sir_pipeline.analysis.compare.maxima import still_rising
    from sir_pipeline.figures.compare import compare_figure

    question, cube = _question(request), request.cube
    chosen, choice = tables.tabulated(question), choose(question, cube)
    table = tables.comparison(question, cube, chosen)
    found = answer(question, cube, table, choice)
    section = Section(COMPARISON, _warnings(request, question), finding=found.text, baseline=question.baseline)
    if choice.flagged:
        section.warnings.append(
            f"The comparison leaves {counted(choice.flagged, 'flagged run')} out of its medians and intervals, and "
            "none counts as meeting a requirement. The column `flagged` says where they are."
        )
    section.warnings += still_rising(question, found.featured)
    if (shown := table.index.nunique()) < question.scenarios.size:
        section.warnings.append(
            f"compare.csv has an even subgrid of {shown:,} of the {question.scenarios.size:,} scenarios. The "
            "requirement and best.csv were worked out for all."
        )
    product = Product(section)
    product.add_table("compare.csv", table.reset_index(drop=True))
    if question.costs:
        product.add_table("best.csv", tables.best_table(question, choice))
    file = "best.csv" if len(choice.best) else "compare.csv"
    shown_table = product.tables[file.removesuffix(".csv")]
    # A curve has a row for each time, which would crowd the other results out.
    scalars = shown_table[shown_table.time.isna()].drop(columns="time") if "time" in shown_table else shown_table
    some = scalars if len(scalars) else shown_table
    section.set_table(some, file, [len(some)], out_of=len(shown_table))
    product.pictures["compare.png"] = compare_figure(question, cube, table, choice, found)
    return product


_BEST = {"best.csv": lambda request: request.options.minimise}
OUTPUT = Output(("compare.csv", "compare.png"), CompareOptions, make, check, None, _BEST, describe)
