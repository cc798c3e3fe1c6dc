"""Events that interfere and may fire together, where one of them is not at a single known time.

A study adds up the moves of one moment, makes them after its `set`s, and looks at triggers after what is timed.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from sir_pipeline.errors import StudyError
from sir_pipeline.model.expression import Expression, applied, constant
from sir_pipeline.sbml.clock import MIRRORED, oriented
from sir_pipeline.sbml.context import Context
from sir_pipeline.sbml.document import Event
from sir_pipeline.sbml.formulas import comparisons, equal, operands, unequal
from sir_pipeline.sbml.mathml import CLOCK, TIME

_TIME_EPSILON = constant(1e-9)
"""How far before and after a time a condition is evaluated, to see whether it changes there."""


@dataclass(eq=False)
class EventTrigger:
    event: Event
    timings: list[dict[str, Expression]] | None
    """When it fires, or None if that is not known in advance and its condition must be checked during runs."""
    context: Context

    @cached_property
    def is_fixed(self) -> bool:
        return self.timings is not None and not any("every" in each for each in self.timings)

    @cached_property
    def levels(self) -> dict[Expression, list[tuple[str, Expression, float]]]:
        """For each thing that it watches: from which side, the level, and the level's value."""
        found = [(">", CLOCK, each["at"]) for each in self.timings or []]
        if not self.is_fixed:
            found = [oriented(each, self.context) for each in comparisons(self.event.condition)]
        levels = defaultdict(list)
        for symbol, side, level in found:
            if not self.context.is_constant(side) and not side.is_condition:
                levels[side].append((symbol[0], level, self.context.initial_value(level)))
        return dict(levels)

    @cached_property
    def cycles(self) -> list[Expression]:
        """Its comparisons of a function of the time, which may change at any number of times."""
        found = [] if self.is_fixed else comparisons(self.event.condition)
        return [
            each
            for each in found
            if TIME in each.names
            and self.context.varying.isdisjoint(each.names)
            and oriented(each, self.context)[1] != CLOCK
        ]

    @cached_property
    def is_negated(self) -> bool:
        """Whether one of its comparisons may count the other way round."""
        return any(len(comparisons(each)) > 1 for each in comparisons(self.event.condition))

    @cached_property
    def bound(self) -> tuple[str, Expression, Expression] | None:
        """Its condition, if that is one comparison with a constant."""
        if operands(self.event.condition)[0] not in MIRRORED:
            return None
        found = oriented(self.event.condition, self.context)
        return found if self.context.is_constant(found[2]) else None


def exclusion(one: EventTrigger, other: EventTrigger) -> Expression | None:
    """A condition on the levels under which two triggers, such as x > a and x < b, are never true together.

    None if there is no such condition, or if the file's values do not meet it.
    """
    if not one.bound or not other.bound or one.bound[1] != other.bound[1] or one.bound[0][0] == other.bound[0][0]:
        return None
    (below, _, low), (above, _, high) = sorted([one.bound, other.bound], key=lambda each: each[0])
    # At one level of the state, a run could switch without end. The clock always moves on.
    may_touch = one.cycles and (below, above) != ("<=", ">=")
    condition = applied("<=" if may_touch else "<", low, high)
    return condition if one.context.initial_value(condition) > 0 else None


def check_coincidences(triggers: list[EventTrigger], context: Context) -> None:
    writers = defaultdict[str, list[EventTrigger]](list)
    for trigger in triggers:
        for key in trigger.event.assignments:
            writers[key].append(trigger)
    unfixed_writers = {key: [each for each in found if not each.is_fixed] for key, found in writers.items()}
    jumps = {
        each: {writer for key in each.event.condition.names for writer in writers.get(key, [])} for each in triggers
    }
    for one in triggers:
        for key in _varying_names(one, context):
            for other in (unfixed_writers if one.is_fixed else writers).get(key, []):
                if other is one or not _interferes(one, other, key, context):
                    continue
                # A third event that assigns to what both triggers read can make both true at once.
                by_a_jump = bool((jumps[one] & jumps[other]) - {one, other})
                waits = any(each.event.delay and not each.is_fixed for each in (one, other))
                if (
                    waits
                    or (by_a_jump and not _assume_exclusive(one, other, context))
                    or _can_coincide(one, other, context)
                ):
                    problem = f"{one.event.title} and {other.event.title} can fire together, and both use {key}."
                    raise StudyError(problem, "Make them one event in the file, or set their triggers apart.")


def _varying_names(trigger: EventTrigger, context: Context) -> list[str]:
    event = trigger.event
    read = (key for each in event.assignments.values() for key in each.names)
    return [key for key in dict.fromkeys([*event.assignments, *read, *event.condition.names]) if key in context.varying]


def _interferes(one: EventTrigger, other: EventTrigger, key: str, context: Context) -> bool:
    """Whether, at one moment, a study would let the other's assignment of the key affect this one as SBML does not."""
    event = one.event
    if key in event.assignments:
        return key in context.compartments
    if one.timings is not None and other.timings is None:
        return not event.reads_at_trigger
    comes_after = one.timings is None and other.timings is not None
    if any(key in each.names for each in event.assignments.values()):
        return comes_after or key not in context.compartments or not event.reads_at_trigger
    return comes_after or not event.persistent


def _assume_exclusive(one: EventTrigger, other: EventTrigger, context: Context) -> bool:
    if condition := exclusion(one, other):
        context.assume(condition)
    return condition is not None


def _can_coincide(one: EventTrigger, other: EventTrigger, context: Context) -> bool:
    """Whether they can turn true at one moment. Where that rests on parameters, it is assumed that they stay apart."""
    if one.cycles and other.cycles:
        return not _assume_exclusive(one, other, context)
    for cyclic, timed in ((one, other), (other, one)):
        for cycle, (_, time, _) in product(cyclic.cycles, timed.levels.get(CLOCK, [])):
            before, after = (cycle.substitute({TIME: applied(sign, time, _TIME_EPSILON)}) for sign in "-+")
            at = cycle.substitute({TIME: time})
            if context.initial_value(steady := applied("and", equal(before, at), equal(at, after))) <= 0:
                return True
            if context.is_constant(steady):
                context.assume(steady)
    for side, levels in one.levels.items():
        for (direction, level, value), (other_direction, other_level, other_value) in product(
            levels, other.levels.get(side, [])
        ):
            if direction != other_direction and not one.is_negated and not other.is_negated:
                continue
            if value == other_value:
                return True
            if (level.names or other_level.names) and context.is_constant(level) and context.is_constant(other_level):
                context.assume(unequal(*((level, other_level) if value < other_value else (other_level, level))))
    return False
