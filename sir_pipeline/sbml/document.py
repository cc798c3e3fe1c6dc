"""What an SBML file says, by its own ids. What a study could not say is refused here."""

import math
import re
from dataclasses import dataclass, field
from itertools import chain, count
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from sir_pipeline.errors import Place, StudyError, quoted, shorten
from sir_pipeline.model.expression import Expression, combine, constant, name
from sir_pipeline.reading.text import read_text
from sir_pipeline.sbml.mathml import ONE, RATE_OF, Converter, refusal, symbol

MAX_BYTES, MAX_DEPTH = 20_000_000, 200
_ACCEPTED_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")
_DOI = re.compile(r"(?:identifiers\.org/|urn:miriam:)(doi|pubmed)[/:]([^\s\"<]+)")


@dataclass(frozen=True)
class Reaction:
    rate: Expression
    changes: dict[str, float]
    """The net stoichiometry: the change in each species' amount when the reaction happens once."""
    reversible: bool = False


@dataclass(frozen=True)
class Event:
    title: str
    condition: Expression
    fires_at_the_start: bool
    assignments: dict[str, Expression]
    reads_at_trigger: bool
    """Whether it reads the values from before all events of its moment. Otherwise it sees those written before it."""
    persistent: bool
    """Whether it still happens if another event of its moment makes its condition false."""
    delay: Expression | None = None


@dataclass
class Document:
    description: str
    starts: dict[str, Expression] = field(default_factory=dict)
    """The first value of each symbol that has no rule. A species' symbol may be a concentration."""
    rules: dict[str, Expression] = field(default_factory=dict)
    rate_rules: dict[str, Expression] = field(default_factory=dict)
    sizes: dict[str, Expression] = field(default_factory=dict)
    """For each species, what turns its symbol into an amount."""
    sbml_compartments: list[str] = field(default_factory=list)
    """The ids of SBML's compartments."""
    reactions: dict[str, Reaction] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ids: set[str] = field(default_factory=set)

    def new_id(self, wanted: str) -> str:
        key = next(each for each in chain([wanted], (f"{wanted}_{n}" for n in count(2))) if each not in self.ids)
        self.ids.add(key)
        return key


def read_document(path: Path) -> Document:
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", read_text(path, MAX_BYTES))
    _check_xml(text, path)
    file = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for index in range(file.getNumErrors()):
        if (error := file.getError(index)).isError() or error.isFatal():
            problem = f"this is not valid SBML: {shorten(error.getShortMessage(), 200)}."
            raise StudyError(problem, "Mend the file.", Place(str(path), error.getLine() or None))
    if (model := file.getModel()) is None:
        raise StudyError("the file holds no model.", "Is it the right one?")
    packages = [file.getPlugin(index).getPackageName() for index in range(file.getNumPlugins())]
    packages += [file.getUnknownPackagePrefix(index) for index in range(file.getNumUnknownPackages())]
    if foreign := [package for package in packages if package not in _ACCEPTED_PACKAGES]:
        raise refusal(f"the package {quoted(foreign[0])}")
    return _Reader(model).document


def _check_xml(text: str, path: Path) -> None:
    """Check the XML first, because libsbml would follow external entities and recurse without limit."""
    parser, depth = expat.ParserCreate(), 0

    def refuse(problem: str, fix: str) -> None:
        raise StudyError(problem, fix, Place(str(path), parser.CurrentLineNumber))

    def enter(tag: str, _: object) -> None:
        nonlocal depth
        if (depth := depth + 1) == 1 and tag.rpartition(":")[2] != "sbml":
            refuse(f"this is not SBML: it begins with {quoted(tag)}.", "Give an SBML file.")
        if depth > MAX_DEPTH:
            refuse(f"the file is nested deeper than the limit of {MAX_DEPTH} levels.", "Is it the right file?")

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "a DOCTYPE, which may hold external entities, is not read.", "Remove it."
    )
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise StudyError(f"this is not SBML: {error}.", "Give an SBML file.", Place(str(path))) from None


class _Reader:
    def __init__(self, model: Any) -> None:
        self._model = model
        self._math = Converter({each.getId(): each for each in model.getListOfFunctionDefinitions()})
        cited = dict.fromkeys(":".join(found) for found in _DOI.findall(model.getAnnotationString()))
        title = model.getName() or model.getId() or "An imported model"
        self.document = document = Document(f"{title} ({', '.join(cited)})" if cited else title)
        # These dicts avoid libsbml's look-up by id, which is a linear search.
        self._sbml_compartments = {each.getId(): each for each in model.getListOfCompartments()}
        self._species = {each.getId(): each for each in model.getListOfSpecies()}
        document.ids = {*self._sbml_compartments, *self._species}
        document.ids |= {each.getId() for each in chain(model.getListOfParameters(), model.getListOfReactions())}
        self._read_values()
        for rule in model.getListOfRules():
            if rule.isAlgebraic():
                raise refusal("an algebraic rule")
            key = symbol(rule.getVariable())
            (document.rate_rules if rule.isRate() else document.rules)[key] = self._math(
                rule.getMath(), f"the rule for {quoted(key)}"
            )
        for each in model.getListOfInitialAssignments():
            document.starts[symbol(each.getSymbol())] = self._math(
                each.getMath(), f"the start of {quoted(each.getSymbol())}"
            )
        document.starts = {key: each for key, each in document.starts.items() if key not in document.rules}
        for index, reaction in enumerate(model.getListOfReactions()):
            self._read_reaction(reaction, symbol(reaction.getId() or f"reaction_{index}"))
        document.events = [self._read_event(event, index) for index, event in enumerate(model.getListOfEvents(), 1)]
        if model.getNumConstraints():
            document.notes.append("The file's constraints do not alter a run, and are not checked.")

    def _read_values(self) -> None:
        model, document = self._model, self.document
        if model.isSetConversionFactor() or any(each.isSetConversionFactor() for each in model.getListOfSpecies()):
            raise refusal("a conversion factor")
        for each in model.getListOfCompartments():
            document.sbml_compartments.append(symbol(each.getId()))
            self._start(each.getId(), each.getSize() if each.isSetSize() else 1)
        for each in model.getListOfSpecies():
            key, place = symbol(each.getId()), self._sbml_compartments.get(each.getCompartment())
            if place is None:
                raise StudyError(f"the species {quoted(key)} is in no compartment of the file.", "Mend the file.")
            # From Level 3 on, a compartment of no dimensions has a size like any other.
            is_point = model.getLevel() < 3 and place.getSpatialDimensions() == 0
            size = ONE if is_point else name(symbol(place.getId()))
            is_amount, has_amount = each.getHasOnlySubstanceUnits(), each.isSetInitialAmount()
            document.sizes[key] = ONE if is_amount else size
            if has_amount or each.isSetInitialConcentration():
                self._start(each.getId(), each.getInitialAmount() if has_amount else each.getInitialConcentration())
            if key in document.starts and is_amount != has_amount:
                document.starts[key] = combine("*" if is_amount else "/", [document.starts[key], size])
        for each in model.getListOfParameters():
            if each.isSetValue():
                self._start(each.getId(), each.getValue())

    def _start(self, key: str, value: float) -> None:
        if math.isfinite(value):
            self.document.starts[symbol(key)] = constant(value)

    def _read_reaction(self, reaction: Any, key: str) -> None:
        where, law, document = f"the reaction {quoted(key)}", reaction.getKineticLaw(), self.document
        if reaction.getFast():
            raise refusal(f"the fast reaction {quoted(key)}")
        rate, changes = self._math(law and law.getMath(), where), dict[str, float]()
        locals_: dict[str, Expression] = {}
        for local in map(law.getParameter, range(law.getNumParameters())):
            own = document.new_id(f"{key}_{local.getId()}")
            self._start(own, local.getValue())
            locals_ |= {symbol(local.getId()): name(own), RATE_OF + symbol(local.getId()): constant(0)}
        rate = rate.substitute(locals_)
        for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for each in references:
                species, number = self._species.get(each.getSpecies()), each.getStoichiometry()
                formulas = (document.starts, document.rules, document.rate_rules)
                if each.isSetStoichiometryMath() or any(each.getId() in kind for kind in formulas):
                    raise refusal(f"a stoichiometry that is a formula, in {where},")
                if species is None:
                    raise StudyError(
                        f"{where} uses {quoted(each.getSpecies())}, which is no species.", "Mend the file."
                    )
                if not species.getBoundaryCondition() and not species.getConstant():
                    moved = symbol(species.getId())
                    changes[moved] = changes.get(moved, 0) + sign * (1 if math.isnan(number) else number)
        document.reactions[key] = Reaction(
            rate, {moved: n for moved, n in changes.items() if n}, reaction.getReversible()
        )

    def _read_event(self, event: Any, index: int) -> Event:
        title, trigger = f"the event {quoted(event.getId() or index)}", event.getTrigger()
        delay = self._math(event.getDelay().getMath(), title) if event.isSetDelay() else constant(0)
        if event.isSetPriority():
            raise refusal(f"the priority of {title}")
        assignments = {
            symbol(each.getVariable()): self._math(each.getMath(), title) for each in event.getListOfEventAssignments()
        }
        condition = self._math(trigger and trigger.getMath(), title)
        is_level_3 = self._model.getLevel() > 2
        fires_at_the_start = is_level_3 and not trigger.getInitialValue()
        persistent = not is_level_3 or trigger.getPersistent()
        reads_at_trigger = event.getUseValuesFromTriggerTime()
        nonzero_delay = None if delay == constant(0) else delay
        return Event(title, condition, fires_at_the_start, assignments, reads_at_trigger, persistent, nonzero_delay)
