"""Reading and checking a model file. The built-in models come this way too."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, WithJsonSchema

from sir_pipeline.errors import StudyError, located, quoted, suggest
from sir_pipeline.model.expression import Expression, combine, name
from sir_pipeline.model.fields import Formula, Names, Number, Whole, check_name, in_order, read_expression
from sir_pipeline.model.model import Flow, Model, Parameter, Stay
from sir_pipeline.model.parser import number
from sir_pipeline.reading.document import Form, Node
from sir_pipeline.reading.text import plain
from sir_pipeline.reading.yaml_file import read_yaml

MAX_COMPARTMENTS = 200
MAX_ENTRIES = 2_000
MAX_STAGES, MAX_STAGES_IN_ALL = 200, 1_000
MAX_EXPANDED_MODEL = 200_000
BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parent / "builtin").glob("*.yaml"))}


class ParameterForm(Form):
    description: str = ""
    """What the parameter means."""
    unit: str = ""
    """A label for axes. The word `time` in it becomes the study's unit of time."""
    default: Formula = None
    """Its value when a study gives none: a number, or an expression in the other parameters."""
    min: Number = 0.0
    """The lowest value allowed."""
    max: Number | None = None
    """The highest value allowed."""


_PARAMETERS_SCHEMA = {
    "anyOf": [
        {"type": "array", "items": {"type": "string"}},
        {"type": "object", "additionalProperties": {"anyOf": [{"form": "ParameterForm"}, {"type": "null"}]}},
    ]
}


class StayForm(Form):
    count: Whole = Field(ge=1, le=MAX_STAGES)
    """The number of stages."""
    flows: Names = Field(default=[])
    """The flows that end the stay, as `[I -> R, I -> H]`. By default, those to other compartments whose rate per head
    depends on no compartment."""


Stages = dict[str, Annotated[Any, WithJsonSchema({"anyOf": [{"type": "integer"}, {"form": "StayForm"}]})]]


class ModelForm(Form):
    description: str = ""
    """What the model is."""
    compartments: Names = Field(min_length=1, max_length=MAX_COMPARTMENTS)
    """The compartments' names, such as `[S, I, R]`. The first holds the susceptible."""
    infected: Names = Field(min_length=1)
    """The compartments that carry infection. A flow into one of them from any other is an infection."""
    parameters: Annotated[Any, WithJsonSchema(_PARAMETERS_SCHEMA)] = None
    """A list of names, or a mapping from each name to its details."""
    define: dict[str, Formula] = Field({}, max_length=MAX_ENTRIES)
    """Named expressions. `N` is the sum of the compartments unless it is defined."""
    flows: dict[str, Formula] = Field(min_length=1, max_length=MAX_ENTRIES)
    """Whole flows per unit time, as `S -> I: b*S*I/N`. Leave a side empty for births and deaths.
    With groups, a side may name members, as in `S[none] -> S[vaccinated]`."""
    stages: Stages = Field(default={})
    """The compartments whose stays are Erlang and not exponential, each with its number of stages, as `{E: 3}`."""
    peak_of: Formula = None
    """The expression whose peak is reported. By default `I` if there is one, else the sum of `infected`."""
    deterministic_only: str = ""
    """Why the flows are not independent events of one person each. Stochastic methods then refuse the model."""


def find_model(node: Node, others: Mapping[str, Model], totals: Collection[str] = ()) -> Model:
    """The model that a study's `model` key names, points to or holds. `others` are built in, but have no file.

    Its expressions may name the study's running `totals`.
    """
    if isinstance(node.value, dict):
        return read_model(node, "own model", totals)
    if not isinstance(node.value, str):
        raise node.error(
            f"{quoted(node.value)} is not a model.", "Give a built-in's name, a path, or a model in place."
        )
    with located(node.place):
        if any(mark in node.value for mark in "./\\"):
            return read_model(read_yaml(node.path()), node.path().stem, totals)
        return built_in(node.value, others)


def built_in(wanted: str, others: Mapping[str, Model]) -> Model:
    key, known = wanted.strip().lower(), [*BUILT_IN, *others]
    if key not in known:
        raise StudyError(f"there is no built-in model {quoted(wanted)}.", suggest(wanted, known))
    return others.get(key) or _read_built_in(key)


@cache
def _read_built_in(key: str) -> Model:
    return read_model(read_yaml(BUILT_IN[key]), key)


def read_model(node: Node, title: str, totals: Collection[str] = ()) -> Model:
    form = node.parse(ModelForm)
    parameter_nodes = _parameter_nodes(node["parameters"])
    declared: set[str] = set()
    compartment_nodes = [(key, node["compartments"][index]) for index, key in enumerate(form.compartments)]
    for key, where in [*compartment_nodes, *parameter_nodes, *node["define"].items()]:
        check_name(key, where.place)
        if key in declared:
            raise where.error(f"the name {quoted(key)} is used twice.", "Rename one of them.")
        declared.add(key)
    for key in form.infected:
        _check_compartment(key, form.compartments, node["infected"])
    infected = tuple(key for key in form.compartments if key in form.infected)

    known = dict.fromkeys([*sorted(declared), "N", "t", *totals])
    definitions = {key: read_expression(where, known) for key, where in node["define"].items()}
    if "N" not in declared:
        definitions["N"] = combine("+", [name(key) for key in form.compartments])
    usual_peak = name("I") if "I" in form.compartments else combine("+", [name(key) for key in infected])
    parameter_names = [key for key, _ in parameter_nodes]
    flows = read_flows(node["flows"], form.compartments, known)
    places = {flow.arrow: where.place for flow, (_, where) in zip(flows, node["flows"].items(), strict=True)}
    places |= {key: where.place for key, where in [*node["define"].items(), ("", node["peak_of"])]}
    model = Model(
        name=title,
        description=form.description,
        compartments=tuple(form.compartments),
        infected=infected,
        parameters={key: _read_parameter(where, parameter_names) for key, where in parameter_nodes},
        definitions=in_order(definitions, lambda key: node["define"][key].place),
        flows=flows,
        places=places,
        peak_of=usual_peak if form.peak_of is None else read_expression(node["peak_of"], known),
        deterministic_only=form.deterministic_only,
    )
    _check_size(model, node)
    return with_stated_stages(model, node["stages"])


def with_stated_stages(model: Model, node: Node) -> Model:
    """The model with the stages in `node`, which replace any that it has for the same compartments."""
    stays = dict(model.stages)
    for key, where in node.items():
        _check_compartment(key, list(model.compartments), where)
        if isinstance(where.value, dict) and where.value.keys() & {"count", "flows"}:
            form = where.parse(StayForm)
            stays[key] = Stay(form.count, tuple(map(written_arrow, form.flows)), where.place)
            continue
        if isinstance(where.value, dict | list):
            raise where.error("the number of stages cannot be swept.", "Give one number, and a study for each.")
        with located(where.place):
            count = number(where.value)
        if not count.is_integer() or not 1 <= count <= MAX_STAGES:
            fix = "For a stay of mean m and standard deviation s, take the whole number nearest to (m/s)^2."
            raise where.error(f"the number of stages must be a whole number from 1 to {MAX_STAGES}.", fix)
        stays[key] = Stay(int(count), place=where.place)
    if sum(stay.count for stay in stays.values()) > MAX_STAGES_IN_ALL:
        raise node.error(f"there are more stages than the limit of {MAX_STAGES_IN_ALL:,}.", "Use fewer.")
    return replace(model, stages={key: stays[key] for key in model.compartments if key in stays}) if stays else model


def _parameter_nodes(node: Node) -> list[tuple[str, Node]]:
    if isinstance(node.value, list) and all(isinstance(item, str) for item in node.value):
        nodes = [(plain(item.value), Node(None, item.source, item.keys)) for item in node.elements()]
    elif isinstance(node.value, dict | None):
        nodes = node.items()
    else:
        raise node.error("expected the parameters' names.", "Write [b, k], or a mapping such as b: {default: 0.5}.")
    if len(nodes) > MAX_ENTRIES:
        raise node.error(f"there are more parameters than the limit of {MAX_ENTRIES:,}.")
    return nodes


def _read_parameter(node: Node, parameters: list[str]) -> Parameter:
    form = node.parse(ParameterForm)
    high = math.inf if form.max is None else form.max
    if high < form.min:
        raise node.error(f"max, {high:g}, is below min, {form.min:g}.", "min is 0 unless it is given.")
    default = None if form.default is None else read_expression(node["default"], parameters)
    return Parameter(form.description, form.unit, default, form.min, high)


def _check_compartment(key: str, compartments: list[str], node: Node) -> None:
    if key not in compartments:
        raise node.error(f"{quoted(key)} is not a compartment.", suggest(key, compartments))


def read_flows(node: Node, compartments: list[str], known: dict[str, None]) -> tuple[Flow, ...]:
    flows: dict[str, Flow] = {}
    for arrow, where in node.items():
        ends = read_arrow(arrow)
        if len(ends) != 2 or ends[0] == ends[1] or any(members and not end for end, members in ends):
            fix = 'Write "S -> I", "-> S" for births, "S ->" for deaths, or "S[none] -> S[vaccinated]".'
            raise where.error(f"{quoted(arrow)} is not a flow.", fix)
        (source, left), (target, entered) = ends
        for end in filter(None, (source, target)):
            _check_compartment(end, compartments, where)
        flow = Flow(source or None, target or None, read_expression(where, known), (left, entered))
        if flows.setdefault(flow.arrow, flow) is not flow:
            raise where.error(f"the flow {quoted(arrow)} is repeated.", "Add the two rates up in one line.")
    return tuple(flows.values())


def read_arrow(text: str) -> list[tuple[str, str]]:
    """For each end, the compartment and any members in brackets."""
    ends = (re.fullmatch(r"\s*(.*?)\s*(?:\[([^\[\]]*)\])?\s*", end, re.DOTALL) for end in text.split("->"))
    return [(end[1], (end[2] or "").strip()) for end in ends if end]


def written_arrow(text: str) -> str:
    """An arrow with its spacing normalised, so that it can be compared with `Flow.arrow`."""
    return " -> ".join(f"{end}[{members}]" if members else end for end, members in read_arrow(plain(text))).strip()


def _check_size(model: Model, node: Node) -> None:
    """Definitions that use each other can describe an enormous expression in a few lines."""
    expanded: dict[str, Expression] = {}
    size = 0
    parts = [(key, value, node["define"][key]) for key, value in model.definitions.items()]
    parts += [("", flow.rate, where) for flow, (_, where) in zip(model.flows, node["flows"].items(), strict=True)]
    for key, expression, where in [*parts, ("", model.peak_of, node["peak_of"])]:
        with located(where.place):
            expanded[key] = expression.substitute(expanded)
        size += len(expanded[key].code)
        if size > MAX_EXPANDED_MODEL:
            raise where.error(f"written out in full, the model passes the limit of {MAX_EXPANDED_MODEL:,} terms.")
