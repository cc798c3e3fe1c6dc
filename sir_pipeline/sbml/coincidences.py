"""Events that interfere and may fire together, where one of them is not at a single known time.

A study adds up the moves of one moment, makes them after its `set`s, and looks at triggers after what is timed.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from sir_pipeline.errors import StudyError
from sir_pipeline.model.expression import Expression, applied, constant, name
from sir_pipeline.sbml.clock import MIRRORED, oriented
from sir_pipeline.sbml.context import Context
from sir_pipeline.sbml.document import Event
from sir_pipeline.sbml.formulas import comparisons, equal, operands, unequal
from sir_pipeline.sbml.mathml import TIME

_CLOCK, _MOMENT = name(TIME), constant(1e-9)


@dataclass(eq=False)
class Trigger:
    event: Event
    timings: list[dict[str, Expression]] | None
    """None if it is watched as the run goes."""
    context: Context

    @cached_property
    def is_fixed(self) -> bool:
        return self.timings is not None and not any("every" in each for each in self.timings)

    @cached_property
    def levels(self) -> dict[Expression, list[tuple[str, Expression, float]]]:
        """For each thing that it watches: from which side, the level, and the level's value."""
        found = [(">", _CLOCK, each["at"]) for each in self.timings or []]
        if not self.is_fixed:
            found = [oriented(each, self.context) for each in comparisons(self.event.test)]
        levels = defaultdict(list)
        for symbol, side, level in found:
            if not self.context.is_constant(side) and not side.is_test:
                levels[side].append((symbol[0], level, self.context.at_first(level)))
        return dict(levels)

    @cached_property
    def cycles(self) -> list[Expression]:
        """Its comparisons of a function of the time, which may change at any number of times."""
        found = [] if self.is_fixed else comparisons(self.event.test)
        return [
            each
            for each in found
            if TIME in each.names
            and self.context.varying.isdisjoint(each.names)
            and oriented(each, self.context)[1] != _CLOCK
        ]

    @cached_property
    def is_negated(self) -> bool:
        """Whether one of its comparisons may count the other way round."""
        return any(len(comparisons(each)) > 1 for each in comparisons(self.event.test))

    @cached_property
    def bound(self) -> tuple[str, Expression, Expression] | None:
        """Its condition, if that is one comparison with a constant."""
        if operands(self.event.test)[0] not in MIRRORED:
            return None
        found = oriented(self.event.test, self.context)
        return found if self.context.is_constant(found[2]) else None


def exclusion(one: Trigger, other: Trigger) -> Expression | None:
    """The condition by which the two are never true together, as x > 100 and x < 20, if the file's values pass it."""
    if not one.bound or not other.bound or one.bound[1] != other.bound[1] or one.bound[0][0] == other.bound[0][0]:
        return None
    (below, _, low), (above, _, high) = sorted([one.bound, other.bound], key=lambda each: each[0])
    # At one level of the state, a run could switch without end. The clock always moves on.
    may_touch = one.cycles and (below, above) != ("<=", ">=")
    test = applied("<=" if may_touch else "<", low, high)
    return test if one.context.at_first(test) > 0 else None


def check_coincidences(triggers: list[Trigger], context: Context) -> None:
    writers = defaultdict[str, list[Trigger]](list)
    for trigger in triggers:
        for key in trigger.event.assignments:
            writers[key].append(trigger)
    loose = {key: [each for each in found if not each.is_fixed] for key, found in writers.items()}
    jumps = {each: {writer for key in each.event.test.names for writer in writers.get(key, [])} for each in triggers}
    for one in triggers:
        for key in _at_risk(one, context):
            for other in (loose if one.is_fixed else writers).get(key, []):
                if other is one or not _interferes(one, other, key, context):
                    continue
                # One jump of the state can pass any two levels.
                by_a_jump = len(shared := jumps[one] & jumps[other]) > (one in shared) + (other in shared)
                waits = any(each.event.delay and not each.is_fixed for each in (one, other))
                if waits or (by_a_jump and not _exclude(one, other, context)) or _meet(one, other, context):
                    problem = f"{one.event.title} and {other.event.title} can fire together, and both use {key}."
                    raise StudyError(problem, "Make them one event in the file, or set their triggers apart.")


def _at_risk(trigger: Trigger, context: Context) -> list[str]:
    event = trigger.event
    read = (key for each in event.assignments.values() for key in each.names)
    return [key for key in dict.fromkeys([*event.assignments, *read, *event.test.names]) if key in context.varying]


def _interferes(one: Trigger, other: Trigger, key: str, context: Context) -> bool:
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


def _exclude(one: Trigger, other: Trigger, context: Context) -> bool:
    if test := exclusion(one, other):
        context.assume(test)
    return test is not None


def _meet(one: Trigger, other: Trigger, context: Context) -> bool:
    """Whether they can turn true at one moment. Where that rests on parameters, it is assumed that they stay apart."""
    if one.cycles and other.cycles:
        return not _exclude(one, other, context)
    for cyclic, timed in ((one, other), (other, one)):
        for cycle, (_, time, _) in product(cyclic.cycles, timed.levels.get(_CLOCK, [])):
            before, after = (cycle.substitute({TIME: applied(sign, time, _MOMENT)}) for sign in "-+")
            at = cycle.substitute({TIME: time})
            if context.at_first(steady := applied("and", equal(before, at), equal(at, after))) <= 0:
                return True
            if context.is_constant(steady):
                context.assume(steady)
    for side, levels in one.levels.items():
        for (way, level, value), (other_way, other_level, other_value) in product(levels, other.levels.get(side, [])):
            if way != other_way and not one.is_negated and not other.is_negated:
                continue
            if value == other_value:
                return True
            if (level.names or other_level.names) and context.is_constant(level) and context.is_constant(other_level):
                context.assume(unequal(*((level, other_level) if value < other_value else (other_level, level))))
    return False
