"""A study's equations, each as its two sides. With groups they are given once, with an index."""

from dataclasses import replace

import numpy as np

from sir_pipeline.model.expression import Expression, Operation, applied, combine, name
from sir_pipeline.model.groups import INFECTIOUSNESS, NOBODY, Splitter, own, stem
from sir_pipeline.model.model import Flow, Matrix, Model
from sir_pipeline.model.parser import parse
from sir_pipeline.report.typeset import Latex, MathML
from sir_pipeline.study.study import Study

_MOST_TERMS_IN_A_LINE = 2_000
_MET = " as met"


def equations(study: Study, notation: Latex | MathML) -> list[tuple[str, str]]:
    model = _indexed(study) if study.groups else study.model
    if not model.flows:
        return []
    sides = [(notation.derivative(key), value) for key, value in model.equations.items()]
    used = model.needs(model.equations.values())
    sides += [(notation.name(key), value) for key, value in model.definitions.items() if key in used]
    return [
        (left, notation.write(value) if len(value.code) <= _MOST_TERMS_IN_A_LINE else "...") for left, value in sides
    ]


def symbols_in_words(study: Study) -> str:
    if not (groups := study.groups):
        return ""
    moves = " M is the matrix of moves." if groups.moves else ""
    return (
        f"i and j run over the groups by {groups.name}. A prime marks what a group meets, and C is the matrix of "
        f"contacts, with its layers weighted and added up.{moves}"
    )


def _indexed(study: Study) -> Model:
    """The model split into one group, called i, with sums over j in place of its matrices."""
    assert study.groups
    stated, per_group = study.model, {stem(key) for key in study.flat.model.parameters if key != stem(key)}
    splitter = Splitter(stated, ["i"], per_group, ())
    splitter.add_flows([(Matrix(np.ones((1, 1))), "")], "")
    model = splitter.model({})

    def shown(expression: Expression) -> Expression:
        code = tuple(token for token in expression.code if token not in (NOBODY, Operation("nonzero", 2)))
        return Expression(code).substitute(totals).renamed(_primed)

    def summed(text: str, **names: str) -> Expression:
        return applied("sum", parse(text).renamed(lambda key: names.get(key, key)))

    totals = {
        key: applied("sum", each.renamed(lambda used: used.replace("[i]", "[j]")))
        for key, each in model.definitions.items()
        if key.startswith("sum of")
    }
    definitions = {_primed(key): shown(each) for key, each in model.definitions.items() if "[i]" in key}
    size = {index: own("N", index) if "N" in {*per_group, *stated.definitions} else "N" for index in "ij"}
    for key in stated.infected:
        share = "C*f*(X/N)" if INFECTIOUSNESS in per_group - stated.parameters.keys() else "C*(X/N)"
        met = summed(share, C="C[ij]", f=own(INFECTIOUSNESS, "j"), X=own(key, "j"), N=size["j"])
        definitions[own(f"{key}′", "i")] = combine("*", [name(size["i"]), met])
    flows = [replace(flow, rate=shown(flow.rate)) for flow in model.flows]
    for key in stated.compartments if study.groups.moves else ():
        flows.append(Flow(None, own(key, "i"), summed("M*X", M="M[ji]", X=own(key, "j"))))
        flows.append(Flow(own(key, "i"), None, summed("M*X", M="M[ij]", X=own(key, "i"))))
    return replace(model, definitions=definitions, flows=tuple(flows))


def _primed(key: str) -> str:
    return own(f"{stem(key)}′", "i") if key.endswith(_MET) else key
