"""What an SBML file comes to as compartments, flows, starting values and changes."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

from sir_pipeline.errors import Place, StudyError, quoted, suggest
from sir_pipeline.model.expression import Expression, combine, constant, name, needed_by
from sir_pipeline.model.fields import in_order
from sir_pipeline.model.model import Flow
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.parser import MAX_LENGTH
from sir_pipeline.model.reader import MAX_COMPARTMENTS, MAX_ENTRIES, MAX_EXPANDED_MODEL
from sir_pipeline.sbml.context import Context
from sir_pipeline.sbml.document import Document, Event, Reaction
from sir_pipeline.sbml.events import as_changes
from sir_pipeline.sbml.flows import as_flows, reasons_not_stochastic
from sir_pipeline.sbml.formulas import simplified
from sir_pipeline.sbml.mathml import ONE, RATE_OF, TIME, check_count, refusal
from sir_pipeline.sbml.rate_rules import as_reactions

_MAX_WRITTEN_OUT = 10 * MAX_EXPANDED_MODEL
"""Rules that only feed measures count here too, and not towards the limit of a model."""
_NONZERO_STAND_IN = 0.37
"""Replaces values of 0 when rates are evaluated to guess what the flows mean."""


class Translation:
    """Compartments hold amounts. Formulas keep the file's ids."""

    def __init__(self, document: Document, infected: list[str]) -> None:
        self.document = document
        assigned = {key for event in document.events for key in event.assignments}
        moved = {key for reaction in document.reactions.values() for key in reaction.changes}
        dynamic = {
            *moved,
            *document.rate_rules,
            *(document.sizes.keys() & {*assigned, *infected}),
        } - document.rules.keys()
        self.compartments = [key for key in dict.fromkeys([*document.sizes, *document.rate_rules]) if key in dynamic]
        check_count(len(self.compartments), MAX_COMPARTMENTS, "compartments")
        if not moved and not document.rate_rules:
            raise StudyError("the model has no reactions or rate rules.", "There is nothing to run.")
        for key in sorted(set(infected) - dynamic):
            raise StudyError(
                f"{quoted(key)} is no species that has an amount of its own.", suggest(key, self.compartments)
            )
        changing = {*document.rules, *document.rate_rules, *assigned}
        for key, size in document.sizes.items():
            if size.lone_name in changing and key not in document.rules and (key not in moved or key in assigned):
                raise refusal(f"the concentration {quoted(key)}, in a compartment whose size varies,")
        self._inlined = {
            key: ONE for key in document.sbml_compartments if key not in changing and document.starts.get(key) == ONE
        }
        # COPASI gives each use of a parameter's first value a name of its own.
        steady = document.starts.keys() - changing - dynamic - self._inlined.keys()
        aliases = {key: document.starts[key] for key in steady if re.fullmatch(r"ModelValue_\d+", key)}
        steady -= aliases.keys()
        self._inlined |= {key: each for key, each in aliases.items() if each.lone_name in steady}
        self._in_amounts = self._inlined | {
            key: combine("/", [name(key), self._size(key)]).substitute(self._inlined) for key in self.compartments
        }
        rates = {key: reaction.rate for key, reaction in document.reactions.items()}
        formulas = [
            each for kind in (document.rules, rates, document.rate_rules, document.starts) for each in kind.values()
        ]
        formulas += [each for event in document.events for each in (event.condition, *event.assignments.values())]
        formulas += filter(None, (event.delay for event in document.events))
        rates |= self._rates_of(formulas)
        self.rules = in_order(
            {key: self._plain(each) for key, each in (document.rules | rates).items()}, lambda _: Place("")
        )
        self.written_out: dict[str, Expression] = {}
        terms = 0
        for key, rule in self.rules.items():
            self.written_out[key] = rule.substitute(self.written_out)
            terms += len(self.written_out[key].code)
            check_count(terms, _MAX_WRITTEN_OUT, "terms or more when written out")
        self._positions = {key: index for index, key in enumerate(self.rules)}
        self.starts = self._initial_values()
        self.values: dict[str, float] = {TIME: 0.0}
        for key, formula in self.starts.items():
            self.values[key] = self.initial_value(formula)
        reactions = [Reaction(self.rules[key], each.changes) for key, each in document.reactions.items()]
        derivatives = {key: self._amount(key, each) for key, each in document.rate_rules.items()}
        state = dynamic | {key for key, each in self.written_out.items() if not dynamic.isdisjoint(each.names)}
        self.flows = as_flows([*reactions, *as_reactions(derivatives, state, expand_sums=True)])
        if derivatives and (
            len(self.flows) > MAX_ENTRIES or any(len(as_text(f.rate)) > MAX_LENGTH for f in self.flows)
        ):
            self.flows = as_flows([*reactions, *as_reactions(derivatives, state, expand_sums=False)])
        check_count(len(self.flows), MAX_ENTRIES, "flows")
        reasons = chain(
            reasons_not_stochastic(document.reactions, self.written_out),
            (
                f"the rate rule for {quoted(key)} gives a net change, and not the events behind it"
                for key in derivatives
            ),
        )
        self.deterministic_only = next(reasons, "")
        used = {key for flow in self.flows for key in flow.rate.names}
        used |= self.rules.keys() & {"N"}  # Else N would have its usual meaning.
        self.used_by_flows = needed_by(used, self.rules)
        events, read = list(map(self._event, document.events)), {key for each in formulas for key in each.names}
        setters = Counter(key for event in events for key in event.assignments)
        self.event_times = {
            key: event.condition
            for event in events
            for key, value in event.assignments.items()
            if value == name(TIME) and key not in read and key not in dynamic and setters[key] == 1
            if event.reads_at_trigger or not event.delay
        }
        """Parameters that only record the time of an event, with its trigger. They become `first` measures."""
        for event in events:
            for key in [key for key in event.assignments if key in self.event_times]:
                del event.assignments[key]
        flowing = {end for flow in self.flows for end in (flow.source, flow.target) if end}
        context = Context(
            dynamic, flowing, dynamic | (setters.keys() - self.event_times), self.initial_value, document.new_id
        )
        self.changes = as_changes([each for each in events if each.assignments], context)
        self.guards = {document.new_id(f"event_order_{n}"): condition for n, condition in enumerate(context.assumed, 1)}
        """Conditions of the parameters, without which the changes would not be the file's events."""
        self.added = {copy: name(key) for key, copy in context.copies.items()} | self.guards
        """Parameters that the file does not have."""
        self.starts |= self.added
        self.values |= {key: self.initial_value(formula) for key, formula in self.added.items()}
        self._switched_on = {key: value or _NONZERO_STAND_IN for key, value in self.values.items()}

    def _rates_of(self, formulas: list[Expression]) -> Iterator[tuple[str, Expression]]:
        """A name and a formula for each rateOf( ) that these formulas use."""
        document = self.document
        for used in dict.fromkeys(key for each in formulas for key in each.names if key.startswith(RATE_OF)):
            key = used.removeprefix(RATE_OF)
            if key in document.starts and key not in self.compartments:
                yield used, constant(0)
                continue
            size = self._size(key).lone_name
            if key not in self.compartments or size in document.rules or size in document.rate_rules:
                raise refusal(f"the rate of {quoted(key)}")
            parts = [
                combine("*", [constant(each.changes[key]), name(reaction)])
                for reaction, each in document.reactions.items()
                if key in each.changes
            ]
            yield (
                used,
                document.rate_rules.get(key) or combine("/", [combine("+", parts or [constant(0)]), self._size(key)]),
            )

    def _size(self, key: str) -> Expression:
        return self.document.sizes.get(key, ONE)

    def _plain(self, expression: Expression) -> Expression:
        return simplified(expression.substitute(self._in_amounts))

    def _amount(self, key: str, value: Expression) -> Expression:
        return self._plain(combine("*", [value, self._size(key)]) if key in self.compartments else value)

    def _initial_values(self) -> dict[str, Expression]:
        given = {key: each for key, each in self.document.starts.items() if key not in self._inlined}
        at_start = {key: each.substitute({TIME: constant(0)}) for key, each in self.written_out.items()}
        at_start[TIME] = constant(0)
        starts = {}
        for key, value in given.items():
            # An amount that was divided by its size is not multiplied by it again.
            is_divided = key in self.compartments and value == combine(
                "/", [Expression(value.code[:1]), self._size(key)]
            )
            value = Expression(value.code[:1]) if is_divided else value
            starts[key] = (self._plain(value) if is_divided else self._amount(key, value)).substitute(at_start)
        return in_order(starts, lambda _: Place(""))

    def require_values(self, keys: Iterable[str]) -> None:
        if missing := sorted(key for key in keys if key not in self.values):
            raise StudyError(f"{quoted(missing[0])} has no value.", "Give it one in the file.")

    def initial_value(self, expression: Expression) -> float:
        self.require_values(expression.names)
        return float(expression.evaluate(self.values))

    def _event(self, event: Event) -> Event:
        values = {key: self._amount(key, each).substitute(self.written_out) for key, each in event.assignments.items()}
        delay = event.delay and self._plain(event.delay).substitute(self.written_out)
        return replace(
            event, condition=self._plain(event.condition).substitute(self.written_out), assignments=values, delay=delay
        )

    def rates(self, flows: Sequence[Flow], state: Mapping[str, Any]) -> list[Any]:
        """The flows' rates at `state`. Other values of 0 are replaced, since they could switch a flow off."""
        needed = needed_by((key for flow in flows for key in flow.rate.names), self.rules)
        values = {key: state.get(key, self._switched_on.get(key)) for key in needed}
        for key in sorted(filter(self.rules.__contains__, needed), key=self._positions.__getitem__):
            values[key] = self.rules[key].evaluate(values)
        return [flow.rate.evaluate(values) for flow in flows]
