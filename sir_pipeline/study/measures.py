"""Reading a study's measures."""

from collections.abc import Sequence

from sir_pipeline.errors import quoted, shorten, synonym_of
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.fields import read_expression
from sir_pipeline.model.measure import INFECTIONS, MEASURE_KINDS, REPRODUCTION_NUMBER, Count, Measure, Subject
from sir_pipeline.model.model import Flow
from sir_pipeline.model.reader import written_arrow
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.text import plain
from sir_pipeline.study.changes import Change
from sir_pipeline.study.group_reader import read_groupings, read_selection
from sir_pipeline.study.schema import MeasureForm
from sir_pipeline.study.scope import Scope


def names_of_totals(node: Node) -> list[str]:
    """The names of the `total` measures. They are needed early, since the model and the changes may use them."""
    return [name for name, where in node.items() if isinstance(where.value, dict) and "total" in where.value]


def running_totals(measures: dict[str, Measure], scope: Scope, changes: Sequence[Change]) -> dict[str, Measure]:
    """The `total` measures that an expression in the model, a change or a measure uses."""
    expressions = [*scope.model.expressions, *(each for change in changes for each in change.state_expressions)]
    expressions += filter(None, (measure.expression for measure in measures.values()))
    named = {name for each in expressions for name in each.names}
    return {name: measure for name, measure in measures.items() if name in named and name in scope.totals}


def read_measures(node: Node, scope: Scope, moves: Sequence[Flow]) -> dict[str, Measure]:
    arrows = list(dict.fromkeys(arrow for flow in [*scope.model.flows, *moves] for arrow in flow.arrows))
    measures = {}
    for name, where in node.items():
        scope.check_free(name, where)
        form = where.parse(MeasureForm)
        kinds = [kind for kind in MEASURE_KINDS if where[kind].value is not None]
        if len(kinds) != 1:
            fix = f"Write {name}: {{max: I}}, say. The kinds are: {', '.join(MEASURE_KINDS)}."
            raise where.error(f"a measure has one kind, and this has {len(kinds) or 'none'}.", fix)
        subject = _read_subject(kinds[0], where[kinds[0]], scope, arrows)
        by, members = read_groupings(where["by"], form.by, scope.strata), read_selection(where["in"], scope.strata)
        measures[name] = Measure(kinds[0], subject, by, members, where.place, plain(form.description), plain(form.unit))
        _check_groups(measures[name], where)
    return measures


def _check_groups(measure: Measure, node: Node) -> None:
    for grouping, labels in measure.members.members:
        if grouping in measure.by:
            raise node["in"].error(f'a measure takes one of "by" and "in" for {grouping}.', "Remove one.")
        if len(labels) > 1 and isinstance(measure.subject, Expression):
            fix = f"Name one, or add them up, as in I[{labels[0]}] + I[{labels[1]}]."
            raise node["in"].error(f"only flows can be counted over several groups by {grouping}.", fix)
    if (measure.by or measure.members) and measure.subject is None:
        raise node.error("the reproduction number is of all the groups together.", 'Remove "by" or "in".')


def _read_subject(kind: str, node: Node, scope: Scope, arrows: list[str]) -> Subject:
    text = plain(node.value) if isinstance(node.value, str) else ""
    word = "" if text in scope.state and text not in scope.totals else text
    if word == REPRODUCTION_NUMBER:
        if kind not in ("curve", "start", "final"):
            raise node.error(f"`{kind}` does not take {word}.", "Use curve, start or final.")
        if not any(map(scope.model.is_infection, scope.model.flows)):
            raise node.error(
                "no flow of the model is an infection.", "One must go from outside `infected` to inside it."
            )
        return None
    if word == INFECTIONS or "->" in text or isinstance(node.value, list):
        if kind not in ("new", "total"):
            raise node.error(
                f"`{kind}` takes an expression, not flows.", "Count flows with new or total, or write their rate."
            )
        return Count() if word == INFECTIONS else Count(_read_arrows(node, arrows))
    if text not in scope.state and (meant := synonym_of(text, [INFECTIONS, REPRODUCTION_NUMBER])):
        raise node.error(f"unknown name {quoted(text)}.", f'Did you mean "{meant}"?')
    expression = read_expression(node, scope.state)
    return scope.checked_condition(expression, node) if kind == "first" else expression


def _read_arrows(node: Node, arrows: list[str]) -> tuple[str, ...]:
    found: list[str] = []
    for where in (node.elements() if isinstance(node.value, list) else None) or [node]:
        arrow = written_arrow(str(where.value))
        if arrow not in arrows:
            raise where.error(
                f"the model has no flow {quoted(where.value)}.", f"Choose from: {shorten(', '.join(arrows), 400)}."
            )
        if arrow in found:
            raise where.error(f"the flow {quoted(arrow)} is repeated.", "List it once.")
        found.append(arrow)
    return tuple(found)
