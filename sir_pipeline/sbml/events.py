"""SBML events as a study's changes. An event assigns once but a change holds a value, so some cannot be translated."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

from sir_pipeline.errors import StudyError
from sir_pipeline.model.expression import Expression, combine, constant, name
from sir_pipeline.model.functions import CONDITIONS
from sir_pipeline.sbml.clock import equalities, timings
from sir_pipeline.sbml.coincidences import EventTrigger, check_coincidences, exclusion
from sir_pipeline.sbml.context import Context, ImportedChange
from sir_pipeline.sbml.delays import delayed, when_it_happens
from sir_pipeline.sbml.document import Event
from sir_pipeline.sbml.formulas import negated
from sir_pipeline.sbml.mathml import TIME, check_count, refusal
from sir_pipeline.sbml.ordering import Firing, timed_changes
from sir_pipeline.study.schema import MAX_CHANGES


def as_changes(events: list[Event], context: Context) -> list[ImportedChange]:
    """Translate events whose formulas already have the rules inlined, and assign amounts, not concentrations."""
    triggers = [EventTrigger(event, timings(event, context), context) for event in events]
    counts = Counter(key for event in events for key in event.assignments)
    triggers = _merged([delayed(each, counts, context) for each in triggers if each.timings != []])
    check_count(sum(len(each.timings or [None]) for each in triggers), MAX_CHANGES, "changes")
    setters = defaultdict[str, list[EventTrigger]](list)
    for trigger in triggers:
        for key in trigger.event.assignments.keys() - context.compartments:
            setters[key].append(trigger)
    unforeseen = {key: each.event for key, found in setters.items() for each in found if not each.is_fixed}
    mixed = {key for key in unforeseen if any(each.is_fixed for each in setters[key])}
    for trigger in triggers:
        _check_values(trigger, unforeseen, mixed, context)
    watched = [change for each in triggers if each.timings is None for change in _watched(each, setters, context)]
    check_coincidences(triggers, context)
    firings = [Firing(each.event, timing) for each in triggers for timing in each.timings or []]
    return [change for change in [*timed_changes(firings, context), *watched] if change.sets or change.moves]


def _merged(triggers: list[EventTrigger]) -> list[EventTrigger]:
    """Events that share a trigger with no fixed time are one event."""
    merged: dict[object, EventTrigger] = {}
    for trigger in triggers:
        event = trigger.event
        may_merge = event.persistent and not trigger.is_fixed
        key = (trigger.bound or event.condition, event.fires_at_the_start, event.delay) if may_merge else trigger
        if first := merged.get(key):
            before = first.event.assignments
            seen = {} if event.reads_at_trigger else before
            assignments = before | {target: each.substitute(seen) for target, each in event.assignments.items()}
            reads_at_trigger = first.event.reads_at_trigger and event.reads_at_trigger
            trigger = replace(
                first, event=replace(first.event, assignments=assignments, reads_at_trigger=reads_at_trigger)
            )
        merged[key] = trigger
    return list(merged.values())


def _check_values(trigger: EventTrigger, unforeseen: Mapping[str, Event], mixed: set[str], context: Context) -> None:
    """Refuse assignments that a change cannot express, since a change's values must be known before the run.

    `unforeseen` are the parameters that an event sets at no fixed time. Of those, `mixed` are set at a fixed one too.
    """
    event = trigger.event
    for key, value in event.assignments.items():
        if key in context.compartments:
            also_set = (used in event.assignments and used not in context.compartments for used in value.names)
            if not trigger.is_fixed and any(also_set):
                raise refusal(f"{event.title}, which moves people by a value that it also sets,")
            if used := next((used for used in value.names if used in mixed), None):
                raise refusal(f"{event.title}, which moves people by the {used} that several kinds of event set,")
        elif not (context.compartments.isdisjoint(value.names) if trigger.is_fixed else context.is_constant(value)):
            raise refusal(f"{event.title}, which sets {key} from values that vary,")
        elif used := next((used for used in value.names if used in unforeseen), None):
            raise refusal(f"{event.title}, which sets {key} from the {used} that {unforeseen[used].title} sets,")


def _watched(
    trigger: EventTrigger, setters: Mapping[str, list[EventTrigger]], context: Context
) -> Iterator[ImportedChange]:
    event = trigger.event
    for side, level in equalities(event.condition, context):
        # A compartment that is empty stays so for a while. Any other equality lasts for no time, and is not seen.
        is_empty = side.lone_name in context.compartments and level == constant(0)
        if not is_empty and (_is_continuous(side, context) or _is_continuous(level, context)):
            problem = f"{event.title} is triggered by an equality that holds only for an instant."
            raise StudyError(problem, "Write its trigger with >= or <= in the file.")
    if context.initial_value(event.condition) > 0 and not event.fires_at_the_start:
        raise refusal(f"{event.title}, whose trigger is true at the start,")
    moves = {key: combine("-", [each, name(key)]) for key, each in event.assignments.items() if key not in setters}
    yield ImportedChange({"when": when_it_happens(event), "until": negated(when_it_happens(event))}, moves=moves)
    for key, value in event.assignments.items():
        if key in moves:
            continue
        timing = {"when": event.condition} | ({"after": event.delay} if event.delay else {})
        if rivals := [other for other in setters[key] if other is not trigger]:
            apart = exclusion(trigger, rivals[0]) if len(rivals) == 1 and rivals[0].timings is None else None
            if apart is None or rivals[0].event.delay != event.delay:
                raise refusal(
                    f"{event.title}, which sets {key} by a condition while {rivals[0].event.title} sets it too,"
                )
            context.assume(apart)
            timing = {"when": when_it_happens(event), "until": when_it_happens(rivals[0].event)}
        yield ImportedChange(timing, {key: value})


def _is_continuous(expression: Expression, context: Context) -> bool:
    """Whether it passes through values, as opposed to jumping between them."""
    return expression.fold(
        lambda token: token == TIME or token in context.flowing,
        lambda symbol, parts: symbol not in (*CONDITIONS, "floor", "sign") and any(parts),
    )
