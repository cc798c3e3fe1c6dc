"""A study's changes: reading them, and their times for a batch of runs."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sir_pipeline.errors import quoted, shorten, suggest
from sir_pipeline.model.expression import Expression
from sir_pipeline.model.fields import read_expression
from sir_pipeline.model.model import Flow
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.reader import read_flows
from sir_pipeline.model.strata import Selection
from sir_pipeline.reading.document import Node
from sir_pipeline.reading.text import plain
from sir_pipeline.study.group_reader import read_groupings, read_selection
from sir_pipeline.study.schema import ChangeForm
from sir_pipeline.study.scope import Scope

_KEY_SYNONYMS = {"to": "until", "end": "until", "duration": "for", "start": "at", "from": "at", "if": "when"}
_KEY_SYNONYMS |= {"delay": "after", "lag": "after", "at_least": "for"}
_TIMING_KEYS = ("at", "when", "after", "for", "every", "until")


@dataclass(frozen=True)
class Change:
    node: Node
    name: str
    times: dict[str, Expression]
    """The keys among `at`, `after`, `for`, `until` and `every` that are given as times."""
    conditions: dict[str, Expression]
    """The keys among `when` and `until` that are given as conditions."""
    sets: dict[str, Expression]
    scales: dict[str, Expression]
    moves: tuple[Flow, ...]
    members: Selection
    """The members to which the change applies."""
    once: bool
    each: tuple[str, ...]
    """Each combination of these groupings' members has its own copy of the change."""
    promotions: dict[str, Expression]
    """The share that moves to a grouping's next member. Resolution adds these to `moves`."""
    group_mask: Expression | None = None
    """Set by resolution: 1 in the groups to which the change applies. None means all groups."""
    each_mask: Expression | None = None
    """Set by resolution: 1 for the members of `each` that have the change. None means all members."""

    @property
    def moves_people(self) -> bool:
        return bool(self.moves or self.promotions)

    @property
    def targets(self) -> list[str]:
        return [*self.sets, *self.scales]

    @property
    def expressions(self) -> list[Expression]:
        """The expressions that cannot use the state. The others are `state_expressions`."""
        return [*self.times.values(), *self.sets.values(), *self.scales.values(), *self.promotions.values()]

    @property
    def state_expressions(self) -> list[Expression]:
        return [*self.conditions.values(), *(move.rate for move in self.moves)]

    @property
    def repeats_a_window(self) -> bool:
        """Whether `until` ends only the first occurrence, as a yearly holiday's last day does, or all repeats."""
        return self.times.keys() == {"at", "until", "every"} and bool(self.targets or not self.moves_people)

    @property
    def has_minimum_duration(self) -> bool:
        return "for" in self.times and "until" in self.conditions

    def timings(self, values: Mapping[str, Any], end: float) -> list[Any]:
        """The times in the order of `Timed`. Only a change that moves people has an effect at the end time."""
        at, duration, last, every = (
            self.times[key].evaluate(values) if key in self.times else math.inf
            for key in ("at", "for", "until", "every")
        )
        delay = self.times["after"].evaluate(values) if "after" in self.times else 0.0
        if self.repeats_a_window:
            duration, last = last - at, math.inf
        minimum: Any = 0.0
        if self.has_minimum_duration:
            duration, minimum = math.inf, duration
        if self.each_mask:
            last = np.where(self.each_mask.evaluate(values), last, -math.inf)
        return [at, duration, last if self.moves else np.minimum(last, end), every, delay, minimum]

    def as_mapping(self) -> dict[str, Any]:
        values = {"set": self.sets, "scale": self.scales, "move": {move.arrow: move.rate for move in self.moves}}
        values["promote"] = self.promotions
        stated: dict[str, Any] = {key: as_text(each) for key, each in (self.times | self.conditions).items()}
        stated |= {key: {name: as_text(each) for name, each in given.items()} for key, given in values.items() if given}
        stated |= {"in": self.members.as_mapping()} if self.members else {}
        stated |= {"each": list(self.each)} if self.each else {}
        stated |= {"once": True} if self.once else {}
        return stated | {"name": self.name} if self.name else stated

    def _timing_in_words(self, key: str) -> str:
        written = plain(self.node[key].value)
        has_date = re.search(r"[0-9]{4}[-/][0-9]", written)
        word = "for at least" if key == "for" and self.has_minimum_duration else key
        return f"{word} {shorten(written) if has_date else as_text((self.times | self.conditions)[key])}"

    def __str__(self) -> str:
        keys = [key for key in _TIMING_KEYS if key in self.times or key in self.conditions]
        effects = [
            f"{key} is restored" if value.lone_name == key else f"{key} becomes {as_text(value)}"
            for key, value in self.sets.items()
        ]
        effects += [f"{key} is scaled by {as_text(value)}" for key, value in self.scales.items()]
        effects += [f"{move.arrow} moves {as_text(move.rate)}" for move in self.moves]
        effects += [f"a share of {as_text(value)} goes to the next {key}" for key, value in self.promotions.items()]
        timing = (", " if "after" in keys or self.has_minimum_duration else " ").join(map(self._timing_in_words, keys))
        timing += ", once" if self.once else ""
        timing += f", in {shorten(str(self.members))}" if self.members else ""
        timing += f", for each {' and '.join(self.each)}" if self.each else ""
        return ": ".join(filter(None, [f"{self.name}, {timing}" if self.name else timing, ", ".join(effects)]))


def read_change(node: Node, scope: Scope) -> Change:
    form = node.parse(ChangeForm, {key: f'Write "{meant}".' for key, meant in _KEY_SYNONYMS.items()})
    times, tests = dict[str, Expression](), dict[str, Expression]()
    for key in _TIMING_KEYS:
        if node[key].value is not None:
            expression = read_expression(node[key], scope.state)
            if key == "when" or (key == "until" and scope.is_condition(expression)):
                tests[key] = scope.checked_condition(expression, node[key])
            else:
                times[key] = _checked_time(key, expression, node[key], scope)
    if form.name:
        scope.check_free(form.name, node["name"])
    moves = read_flows(node["move"], list(scope.model.compartments), scope.state)
    sets, scales = _values(node["set"], scope), _values(node["scale"], scope)
    members, each = read_selection(node["in"], scope.strata), read_groupings(node["each"], form.each, scope.strata)
    read_groupings(node["promote"], form.promote, scope.strata)
    promotions = {key: read_expression(where, scope.values) for key, where in node["promote"].items()}
    change = Change(node, form.name, times, tests, sets, scales, moves, members, form.once, each, promotions)
    _check_keys(change)
    return change


def _checked_time(key: str, expression: Expression, node: Node, scope: Scope) -> Expression:
    if scope.is_condition(expression):
        fix = (
            f"Write `when` in place of `{key}`."
            if key in ("at", "after")
            else "To end it by a condition, write `until`."
        )
        raise node.error(f"`{key}` takes a time, and {quoted(node.value)} is a condition.", fix)
    if of_state := [name for name in expression.names if name not in scope.values]:
        fix = f"For a condition, compare it, as `{'until' if key == 'until' else 'when'}: {of_state[0]} > 100`."
        raise node.error(f"{quoted(node.value)} is neither a condition nor a time that is known at the start.", fix)
    return expression


def _values(node: Node, scope: Scope) -> dict[str, Expression]:
    values = {}
    for key, where in node.items():
        if key in scope.model.compartments and key not in scope.changeable:
            raise where.error(f"{key} is a compartment.", f"To move people, write `move: {{S -> {key}: 100}}`, say.")
        if key not in scope.changeable:
            raise where.error(f"there is no parameter or helper {quoted(key)}.", suggest(key, scope.changeable))
        values[key] = read_expression(where, scope.state)
        if of_state := [name for name in values[key].names if name not in scope.values]:
            fix = "Put that dependence in the model's flows, or start the change by `when`."
            raise where.error(f"a change's values cannot depend on {of_state[0]}.", fix)
    return values


def _check_keys(change: Change) -> None:
    node, given = change.node, change.times | change.conditions
    if ("at" in given) == ("when" in given):
        raise node.error('a change needs one of "at" and "when".', "For both, write `when: t > 30 and I > 100`, say.")
    if not (change.targets or change.moves_people or change.name):
        raise node.error("this change does nothing.", 'Give it "set", "scale" or "move".')
    if change.once and "when" not in given:
        raise node["once"].error(
            '"once" goes with "when".', 'Remove it: "at" starts a change once, unless it has "every".'
        )
    if "every" in given and "when" in given:
        raise node["every"].error(
            '"every" goes with "at".', "Remove it: a trigger starts again whenever its condition is true."
        )
    if "after" in given and "when" not in given:
        raise node["after"].error('"after" goes with "when".', 'Add it to the time under "at".')
    if "for" in given and "until" in change.times and "every" not in given:
        fix = 'Remove one. With a condition under "until", "for" is the minimum duration.'
        raise node["until"].error('a change ends by one of "for" and "until".', fix)
    if "every" in given and given.keys().isdisjoint({"for", "until"}) and not (change.sets or change.moves_people):
        raise node["every"].error(
            "this change never ends, so repeating it does nothing.", 'Give its length, with "for".'
        )
