"""A study that a person would want to edit, from what an SBML file says."""

import json
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from sir_pipeline.errors import Place, StudyError, located, quoted, shorten, suggest
from sir_pipeline.model.expression import Expression, combine, constant, name, needed_by
from sir_pipeline.model.fields import RESERVED, in_order
from sir_pipeline.model.notation import as_text
from sir_pipeline.sbml.document import Document, Event, Reaction, read_document
from sir_pipeline.sbml.events import Change, as_changes
from sir_pipeline.sbml.flows import as_flows, as_reactions, guess_end, guess_infected
from sir_pipeline.sbml.mathml import ONE, RATE_OF, TIME, refusal, simplified
from sir_pipeline.study.reader import read_study
from sir_pipeline.words import show

_FIRST = "initial_"


def imported(path: Path, infected: list[str], end: float | None) -> str:
    with located(Place(str(path))):
        try:
            text = "".join(f"{line}\n" for line in _Import(read_document(path), infected).lines(end))
        except RecursionError:
            raise refusal("a formula that is nested so deeply") from None
    with tempfile.TemporaryDirectory() as folder:
        (study := Path(folder, "study.yaml")).write_text(text, "utf-8")
        try:
            read_study(study)
        except StudyError as error:
            problem = (
                f"as a study, it would be refused at {error.place.key if error.place else 'once'}: {error.problem}"
            )
            raise StudyError(problem, error.fix, Place(str(path))) from None
    return text


class _Import:
    """Compartments hold amounts. Until they are written, formulas keep the file's ids."""

    def __init__(self, document: Document, infected: list[str]) -> None:
        self._document, self._infected = document, infected
        assigned = {key for event in document.events for key in event.assignments}
        moved = {key for reaction in document.reactions.values() for key in reaction.changes}
        dynamic = {*moved, *document.slopes, *(document.sizes.keys() & {*assigned, *infected})} - document.rules.keys()
        self._compartments = [key for key in dict.fromkeys([*document.sizes, *document.slopes]) if key in dynamic]
        if not moved and not document.slopes:
            raise StudyError("the model has no reactions or rate rules.", "There is nothing to run.")
        for key in set(infected) - dynamic:
            raise StudyError(
                f"{quoted(key)} is no species that has an amount of its own.", suggest(key, self._compartments)
            )
        changing = {*document.rules, *document.slopes, *assigned}
        for key, size in document.sizes.items():
            if size.lone_name in changing and key not in document.rules and (key not in moved or key in assigned):
                raise refusal(f"the concentration {quoted(key)}, in a compartment whose size varies,")
        self._inlined = {key: ONE for key in document.places if key not in changing and document.starts.get(key) == ONE}
        # COPASI gives each use of a parameter's first value a name of its own.
        steady = document.starts.keys() - changing - dynamic - self._inlined.keys()
        aliases = {key: document.starts[key] for key in steady if re.fullmatch(r"ModelValue_\d+", key)}
        self._inlined |= {key: each for key, each in aliases.items() if each.lone_name in steady - aliases.keys()}
        self._in_amounts = self._inlined | {
            key: combine("/", [name(key), self._size(key)]).substitute(self._inlined) for key in self._compartments
        }
        rates = {key: reaction.rate for key, reaction in document.reactions.items()}
        formulas = [
            each for kind in (document.rules, rates, document.slopes, document.starts) for each in kind.values()
        ]
        formulas += [each for event in document.events for each in (event.test, *event.assignments.values())]
        rates |= self._rates_of(formulas)
        self._rules = in_order(
            {key: self._plain(each) for key, each in (document.rules | rates).items()}, lambda _: Place("")
        )
        self._written_out: dict[str, Expression] = {}
        for key, rule in self._rules.items():
            self._written_out[key] = rule.substitute(self._written_out)
        self._starts = self._first_values()
        self._values: dict[str, float] = {TIME: 0.0}
        for key, formula in self._starts.items():
            self._values[key] = self._at_first(formula)
        reactions = [Reaction(self._rules[key], each.changes) for key, each in document.reactions.items()]
        slopes = {key: self._amount(key, each) for key, each in document.slopes.items()}
        self._flows = as_flows([*reactions, *as_reactions(slopes)])
        used = {key for flow in self._flows for key in flow.rate.names}
        self._feeding = needed_by(
            used | (self._rules.keys() & {"N"}), self._rules
        )  # Else N would have its usual meaning.
        events, read = list(map(self._event, document.events)), {key for each in formulas for key in each.names}
        self._moments = {
            key: event.test
            for event in events
            for key, value in event.assignments.items()
            if value == name(TIME)
            and key not in read | dynamic
            and sum(key in each.assignments for each in events) == 1
        }
        """Parameters that only note when something happens."""
        for event in events:
            for key in self._moments:
                event.assignments.pop(key, None)
        self._changes = as_changes([each for each in events if each.assignments], self._compartments, self._at_first)

    def _rates_of(self, formulas: list[Expression]) -> Iterator[tuple[str, Expression]]:
        """For each symbol whose rate of change they use."""
        document = self._document
        for used in dict.fromkeys(key for each in formulas for key in each.names if key.startswith(RATE_OF)):
            if (key := used.removeprefix(RATE_OF)) not in self._compartments or self._size(key).lone_name in {
                *document.rules,
                *document.slopes,
            }:
                raise refusal(f"the rate of {quoted(key)}")
            parts = [
                combine("*", [constant(each.changes[key]), name(reaction)])
                for reaction, each in document.reactions.items()
                if key in each.changes
            ]
            yield (
                used,
                document.slopes.get(key) or combine("/", [combine("+", parts or [constant(0)]), self._size(key)]),
            )

    def _size(self, key: str) -> Expression:
        return self._document.sizes.get(key, ONE)

    def _plain(self, expression: Expression) -> Expression:
        return simplified(expression.substitute(self._in_amounts))

    def _amount(self, key: str, value: Expression) -> Expression:
        return self._plain(combine("*", [value, self._size(key)]) if key in self._compartments else value)

    def _first_values(self) -> dict[str, Expression]:
        given = {key: each for key, each in self._document.starts.items() if key not in self._inlined}
        at_start = {key: each.substitute({TIME: constant(0)}) for key, each in self._written_out.items()}
        starts = {}
        for key, value in given.items():
            # An amount that was divided by its size is not multiplied by it again.
            is_divided = key in self._compartments and value == combine(
                "/", [Expression(value.code[:1]), self._size(key)]
            )
            value = Expression(value.code[:1]) if is_divided else value
            starts[key] = (self._plain(value) if is_divided else self._amount(key, value)).substitute(
                at_start | {TIME: constant(0)}
            )
        return in_order(starts, lambda _: Place(""))

    def _require_values(self, keys: Iterable[str]) -> None:
        if missing := sorted(set(keys) - self._values.keys()):
            raise StudyError(f"{quoted(missing[0])} has no value.", "Give it one in the file.")

    def _at_first(self, expression: Expression) -> float:
        self._require_values(expression.names)
        return float(expression.evaluate(self._values))

    def _event(self, event: Event) -> Event:
        values = {key: self._amount(key, each).substitute(self._written_out) for key, each in event.assignments.items()}
        return Event(
            event.title, self._plain(event.test).substitute(self._written_out), event.fires_at_the_start, values
        )

    def _rates(self, state: Mapping[str, float]) -> list[float]:
        """A value of 0 may switch a flow off, and says nothing of what the flow is."""
        values = {key: value or 0.37 for key, value in self._values.items()} | dict(state)
        for key, rule in self._rules.items():
            if key in self._feeding:
                values[key] = rule.evaluate(values)
        return [float(flow.rate.evaluate(values)) for flow in self._flows]

    def lines(self, end: float | None) -> Iterator[str]:
        measures = {
            key: rule.substitute(
                {other: each for other, each in self._written_out.items() if other not in self._feeding}
            )
            for key, rule in self._rules.items()
            if key in self._document.rules and key not in self._feeding
        }
        measures |= self._moments
        parts = [*measures.values(), *(each for change in self._changes for each in _formulas_of(change))]
        roots = [*self._feeding, *self._compartments, *(key for each in parts for key in each.names)]
        used = needed_by(
            [*roots, *(key for change in self._changes for key in change.sets)], self._rules | self._starts
        )
        self._require_values(used - self._rules.keys())
        parameters = [key for key in self._document.starts if key in used and key not in self._compartments]
        defined = [key for key in self._rules if key in used]
        measures = {key: each for key, each in measures.items() if key not in used}

        starts = {key: self._values[key] for key in self._compartments}
        infected = self._infected or guess_infected(self._flows, starts, self._rates)
        catching = [
            flow.source for flow in self._flows if flow.target in infected and flow.source not in (None, *infected)
        ]
        first = max(
            catching or [key for key in starts if key not in infected] or starts, key=lambda key: starts[str(key)]
        )
        compartments = list(dict.fromkeys([str(first), *starts]))
        names = _names([*compartments, *parameters, *defined, *measures])

        def text(expression: Expression, at_first: bool = False) -> str:
            shown = names | {TIME: "t"} | ({key: _FIRST + names[key] for key in compartments} if at_first else {})
            return as_text(simplified(expression).renamed(shown.__getitem__))

        def block(title: str, entries: Iterable[tuple[str, str]], indent: str = "") -> list[str]:
            found = [f"{indent}  {key}: {value}" for key, value in entries]
            return [f"{indent}{title}:", *found] if found else []

        yield from (f"# {note}" for note in self._document.notes)
        yield from (f"# The file's {shorten(key.strip())} is {new} here." for key, new in names.items() if key != new)
        yield f"description: {json.dumps(shorten(self._document.description, 500), ensure_ascii=False)}"
        yield "model:"
        yield f"  compartments: [{', '.join(names[key] for key in compartments)}]"
        guessed = "" if self._infected else "  # guessed from the flows: check it"
        yield f"  infected: [{', '.join(names[key] for key in infected)}]{guessed}"
        lowest = {
            key: min(self._values[key], *(self._at_first(c.sets[key]) for c in self._changes if key in c.sets), 0)
            for key in parameters
        }
        if any(lowest.values()):
            yield from block(
                "parameters", ((names[key], "{min: -1e100}" if low else "{}") for key, low in lowest.items()), "  "
            )
        elif parameters:
            yield f"  parameters: [{', '.join(names[key] for key in parameters)}]"
        yield from block("define", ((names[key], text(self._rules[key])) for key in defined), "  ")
        arrows = (
            f"{names.get(flow.source or '', '')} -> {names.get(flow.target or '', '')}".strip() for flow in self._flows
        )
        yield from block("flows", zip(arrows, (text(flow.rate) for flow in self._flows), strict=True), "  ")
        yield from block("parameters", ((names[key], text(self._starts[key], True)) for key in parameters))
        yield from block("initial", ((names[key], text(self._starts[key], True)) for key in compartments))
        yield from ["changes:"] if self._changes else []
        for change in self._changes:
            for index, (key, value) in enumerate(change.timing.items()):
                yield f"  {' ' if index else '-'} {key}: {text(value)}"
            yield from block("set", ((names[key], text(value)) for key, value in change.sets.items()), "    ")
            yield from block("move", ((f"-> {names[key]}", text(value)) for key, value in change.moves.items()), "    ")
        varying = {TIME, *compartments, *(key for change in self._changes for key in change.sets)}
        kinds = {key: "curve" if varying & set(each.names) else "start" for key, each in self._written_out.items()}
        kinds |= dict.fromkeys(self._moments, "first")
        yield from block(
            "measures", ((names[key], f'{{{kinds[key]}: "{text(each)}"}}') for key, each in measures.items())
        )
        times = [self._at_first(change.timing["at"]) for change in self._changes if "at" in change.timing]
        guess = max(
            [guess_end(self._flows, starts, infected, self._rates), *(2 * each for each in times if each < 1e29)]
        )
        yield (
            f"time: {{end: {as_text(constant(end))}}}"
            if end
            else f"time: {{end: {show(guess, 3).replace(',', '')}}}  # guessed from the flows"
        )
        yield "# Time is labelled in days. If the paper has another unit, give time.unit."


def _formulas_of(change: Change) -> list[Expression]:
    return [*change.timing.values(), *change.sets.values(), *change.moves.values()]


def _names(keys: list[str]) -> dict[str, str]:
    """Each id keeps its name unless that is taken here, or differs from an earlier one by letter case alone."""
    taken, names = {*(key.casefold() for key in RESERVED if key != "t"), "null"}, {}
    ids = {key.casefold() for key in keys}
    for key in keys:
        new = re.sub(r"^(?=_|\d|initial_|final_)", "x", re.sub(r"\W", "_", key.strip(), flags=re.ASCII), flags=re.I)[
            :50
        ]
        while new.casefold() in taken or new == "t" or (new != key and new.casefold() in ids):
            new += "_"
        taken.add(new.casefold())
        names[key] = new
    return names
