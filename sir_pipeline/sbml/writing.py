"""A study that a person would want to edit, from what an SBML file says."""

import json
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from sir_pipeline.errors import Place, StudyError, located, shorten
from sir_pipeline.model.expression import Expression, constant, needed_by
from sir_pipeline.model.fields import RESERVED
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.reader import MAX_ENTRIES
from sir_pipeline.sbml.context import ImportedChange
from sir_pipeline.sbml.document import read_document
from sir_pipeline.sbml.flows import guess_end, guess_infected
from sir_pipeline.sbml.formulas import simplified
from sir_pipeline.sbml.mathml import TIME, check_count, refusal
from sir_pipeline.sbml.translation import Translation
from sir_pipeline.study.reader import read_study
from sir_pipeline.study.schema import MAX_MEASURES
from sir_pipeline.words import show

_NEVER_FROM = 1e29
"""A change this late is one that the translation put at `context.NEVER`."""


def imported(path: Path, infected: list[str], end: float | None) -> str:
    with located(Place(str(path))):
        try:
            text = "".join(
                f"{line}\n" for line in _StudyWriter(Translation(read_document(path), infected), infected).lines(end)
            )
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


class _StudyWriter:
    """Writes a translation as a study. It leaves out what nothing uses, and gives the rest valid names."""

    def __init__(self, model: Translation, infected: list[str]) -> None:
        self._model, changes = model, model.changes
        idle = {key: each for key, each in model.written_out.items() if key not in model.used_by_flows}
        measures = {
            key: rule.substitute(idle)
            for key, rule in model.rules.items()
            if key in idle and key in model.document.rules
        }
        measures |= model.event_times
        parts = [*measures.values(), *(each for change in changes for each in _formulas_of(change))]
        self._changed = {key for change in changes for key in change.sets}
        roots = [
            *model.used_by_flows,
            *model.compartments,
            *self._changed,
            *model.guards,
            *(key for each in parts for key in each.names),
        ]
        used = needed_by(roots, model.rules | model.starts)
        model.require_values(used - model.rules.keys())
        self._starts = {key: model.values[key] for key in model.compartments}
        self._parameters = [
            key for key in [*model.document.starts, *model.added] if key in used and key not in self._starts
        ]
        self._defined = [key for key in model.rules if key in used]
        self._measures = {key: each for key, each in measures.items() if key not in used}
        check_count(len(self._parameters), MAX_ENTRIES, "parameters")
        check_count(len(self._defined), MAX_ENTRIES, "definitions")
        check_count(len(self._measures), MAX_MEASURES, "measures")
        self._guessed, self._infected = not infected, infected or guess_infected(model.flows, self._starts, model.rates)
        self._compartments = list(dict.fromkeys([self._susceptible(), *self._starts]))
        self._names = _names([*self._compartments, *self._parameters, *self._defined, *self._measures])
        self._varying = {TIME, *self._compartments, *self._changed}

    def _susceptible(self) -> str:
        """The compartment to list first, as the susceptible one: the largest that can be infected."""
        uninfected = [key for key in self._starts if key not in self._infected]
        catching = [
            flow.source for flow in self._model.flows if flow.target in self._infected and flow.source in uninfected
        ]
        return max(map(str, catching or uninfected or self._starts), key=self._starts.__getitem__)

    def _text(self, expression: Expression, as_initial: bool = False) -> str:
        def shown(key: str) -> str:
            if key == TIME:
                return "t"
            return f"initial_{self._names[key]}" if as_initial and key in self._starts else self._names[key]

        return as_text(simplified(expression).renamed(shown))

    def _listed(self, keys: list[str]) -> str:
        return f"[{', '.join(self._names[key] for key in keys)}]"

    def lines(self, end: float | None) -> Iterator[str]:
        model, names = self._model, self._names
        yield from (f"# {note}" for note in model.document.notes)
        yield from (f"# The file's {shorten(key.strip())} is {new} here." for key, new in names.items() if key != new)
        if model.guards:
            yield "# The changes rest on the conditions called event_order. A sweep that makes one false is refused."
        yield f"description: {json.dumps(shorten(model.document.description, 500), ensure_ascii=False)}"
        yield from self._model_lines()
        for title, keys in {"parameters": self._parameters, "initial": self._compartments}.items():
            yield from _block(title, {names[key]: self._text(model.starts[key], as_initial=True) for key in keys})
        yield from self._change_lines()
        yield from _block(
            "measures",
            {names[key]: f'{{{self._kind_of(key)}: "{self._text(each)}"}}' for key, each in self._measures.items()},
        )
        if end:
            yield f"time: {{end: {as_text(constant(end))}}}"
        else:
            yield f"time: {{end: {show(self._guessed_end(), 3).replace(',', '')}}}  # guessed from the flows"
        yield "# Time is labelled in days. If the paper has another unit, give time.unit."

    def _model_lines(self) -> Iterator[str]:
        model, names = self._model, self._names
        yield "model:"
        yield f"  compartments: {self._listed(self._compartments)}"
        remark = "  # guessed from the flows: check it" if self._guessed else ""
        yield f"  infected: {self._listed(self._infected)}{remark}"
        if model.deterministic_only:
            yield f"  deterministic_only: {model.deterministic_only}"
        if bounds := dict.fromkeys(self._ever_negative(), "{min: -1e100}") | dict.fromkeys(model.guards, "{min: 1}"):
            yield from _block("parameters", {names[key]: bounds.get(key, "{}") for key in self._parameters}, "  ")
        elif self._parameters:
            yield f"  parameters: {self._listed(self._parameters)}"
        yield from _block("define", {names[key]: self._text(model.rules[key]) for key in self._defined}, "  ")
        arrows = (
            f"{names.get(flow.source or '', '')} -> {names.get(flow.target or '', '')}".strip() for flow in model.flows
        )
        yield from _block(
            "flows", {arrow: self._text(flow.rate) for arrow, flow in zip(arrows, model.flows, strict=True)}, "  "
        )

    def _ever_negative(self) -> list[str]:
        model = self._model
        later = [key for change in model.changes for key, each in change.sets.items() if model.initial_value(each) < 0]
        return [*later, *(key for key in self._parameters if model.values[key] < 0)]

    def _change_lines(self) -> Iterator[str]:
        if self._model.changes:
            yield "changes:"
        for change in self._model.changes:
            for index, (key, value) in enumerate(change.timing.items()):
                yield f"  {' ' if index else '-'} {key}: {self._text(value)}"
            yield from _block("set", {self._names[key]: self._text(each) for key, each in change.sets.items()}, "    ")
            yield from _block(
                "move", {f"-> {self._names[key]}": self._text(each) for key, each in change.moves.items()}, "    "
            )

    def _kind_of(self, measure: str) -> str:
        if measure in self._model.event_times:
            return "first"
        return "start" if self._varying.isdisjoint(self._model.written_out[measure].names) else "curve"

    def _guessed_end(self) -> float:
        model = self._model
        times = [model.initial_value(change.timing["at"]) for change in model.changes if "at" in change.timing]
        return max(
            [
                guess_end(model.flows, self._starts, self._infected, model.rates),
                *(2 * each for each in times if each < _NEVER_FROM),
            ]
        )


def _block(title: str, entries: Mapping[str, str], indent: str = "") -> list[str]:
    lines = [f"{indent}  {key}: {value}" for key, value in entries.items()]
    return [f"{indent}{title}:", *lines] if lines else []


def _formulas_of(change: ImportedChange) -> list[Expression]:
    return [*change.timing.values(), *change.sets.values(), *change.moves.values()]


def _names(keys: list[str]) -> dict[str, str]:
    """Each id keeps its name unless that is taken here, or differs from an earlier one by letter case alone."""
    taken, names = {*(key.casefold() for key in RESERVED if key != "t"), "null"}, {}
    ids = {key.casefold() for key in keys}
    for key in keys:
        plain = re.sub(r"\W", "_", key.strip(), flags=re.ASCII)
        new = re.sub(r"^(?=_|\d|initial_|final_)", "x", plain, flags=re.I)[:50]
        while new.casefold() in taken or new == "t" or (new != key and new.casefold() in ids):
            new += "_"
        taken.add(new.casefold())
        names[key] = new
    return names
