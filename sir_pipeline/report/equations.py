"""A study's equations, each as its two sides. With groups, it is the flows of one group, as they were read."""

from sir_pipeline.model.expression import Expression, applied, name
from sir_pipeline.model.model import Flow
from sir_pipeline.model.parser import parse
from sir_pipeline.report.facts import how_mixing_was_read, stays
from sir_pipeline.report.typeset import Latex, MathML
from sir_pipeline.study.study import Study

_MOST_TERMS_IN_A_LINE = 2_000
"""A longer formula would fill pages."""


def equations(study: Study, notation: Latex | MathML) -> list[tuple[str, str]]:
    model = study.resolved.as_read
    if not model.flows:
        return []
    sides = [(notation.derivative(key), value) for key, value in model.equations.items()]
    if study.groups:
        sides = [(_arrow(flow, notation), flow.rate) for flow in model.flows]
    used = model.needs(flow.rate for flow in model.flows)
    sides += [(notation.name(key), value) for key, value in model.definitions.items() if key in used]
    if study.groups and any(value.uses("contacts") for _, value in sides):
        sides.append((notation.write(applied("contacts", name("X"), name("D"))), _meaning_of_contacts(study)))
    return [
        (left, notation.write(value) if len(value.code) <= _MOST_TERMS_IN_A_LINE else "...") for left, value in sides
    ]


def _arrow(flow: Flow, notation: Latex | MathML) -> str:
    def side(compartment: str | None, members: str) -> str:
        if not compartment:
            return ""
        symbol = notation.name(compartment)
        return notation.subscript(symbol, notation.label(members)) if members else symbol

    source, target = map(side, (flow.source, flow.target), flow.subscripts)
    return f"{source}{notation.operator('→')}{target}"


def _meaning_of_contacts(study: Study) -> Expression:
    return applied("sum", parse("C_ij*f_j*(X_j/D_j)" if study.uses_infectiousness else "C_ij*(X_j/D_j)"))


def symbols_in_words(study: Study) -> str:
    staged = [*stays(study), "The rates above are those that give the mean stays."] if study.model.stages else []
    return " ".join([*(_groups_in_words(study) if study.groups else []), *staged])


def _groups_in_words(study: Study) -> list[str]:
    groupings = study.groups.groupings
    mixing, others = ([each.name for each in groupings if bool(each.contacts) == has] for has in (True, False))
    sentences = [how_mixing_was_read(study)]
    if mixing:
        matrix = "the product of the matrices" if len(mixing) > 1 else "the matrix"
        sentences.append(
            f"In group i, j runs over {' and '.join(mixing)}, and C is {matrix} of contacts, with its layers weighted "
            "and added up."
        )
    sentences += [f"X and D are summed over {' and '.join(others)} first."] if others else []
    sentences += ["f is the infectiousness."] if study.uses_infectiousness else []
    sentences += [f"People also move between the members of {each.name}." for each in groupings if each.moves]
    return sentences
