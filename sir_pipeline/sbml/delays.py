"""Events that happen some time after their trigger has turned true."""

from collections import Counter
from dataclasses import replace

from sir_pipeline.model.expression import Expression, applied, combine, name
from sir_pipeline.sbml.coincidences import EventTrigger
from sir_pipeline.sbml.context import Context
from sir_pipeline.sbml.document import Event
from sir_pipeline.sbml.mathml import CLOCK, TIME, refusal


def delayed(trigger: EventTrigger, setters: Counter[str], context: Context) -> EventTrigger:
    """The trigger with its times and assignments moved to the end of its event's delay.

    `setters` counts the events that assign each name.
    """
    event, delay = trigger.event, trigger.event.delay
    if delay is None:
        return trigger
    if not context.is_constant(delay):
        raise refusal(f"the delay of {event.title}, which varies,")
    stays_true = trigger.bound is not None and trigger.bound[0][0] == ">" and trigger.bound[1] == CLOCK
    if not event.persistent and not stays_true:
        raise refusal(f"{event.title}, which is called off if its trigger turns false during its delay,")
    if event.reads_at_trigger:
        event = replace(event, assignments=_as_when_triggered(trigger, delay, setters, context))
    timings = trigger.timings and [each | {"at": combine("+", [each["at"], delay])} for each in trigger.timings]
    return replace(trigger, event=event, timings=timings)


def _as_when_triggered(
    trigger: EventTrigger, delay: Expression, setters: Counter[str], context: Context
) -> dict[str, Expression]:
    event, earlier = trigger.event, {TIME: applied("-", CLOCK, delay)}
    happens_once = trigger.is_fixed and len(trigger.timings or []) == 1
    for key in {used for each in event.assignments.values() for used in each.names} & context.varying:
        is_its_own = setters[key] == (key in event.assignments)
        if is_its_own and key in context.compartments and (happens_once or not trigger.timings or not setters[key]):
            earlier[key] = applied("past", name(key), delay)
        elif not (is_its_own and happens_once):
            raise refusal(f"{event.title}, which reads {key} before its delay while events assign it,")
    return {key: each.substitute(earlier) for key, each in event.assignments.items()}


def when_it_happens(event: Event) -> Expression:
    """A condition that turns true once for each time that the event happens.

    `after` would miss a trigger that turns true again while the event waits.
    """
    if event.delay is None:
        return event.condition
    return combine("and", [applied(">=", CLOCK, event.delay), applied("past", event.condition, event.delay)])
