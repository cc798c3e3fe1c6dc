"""Writing the source of a system's kernels. Only a cold cache needs this module, and sympy with it."""

from dataclasses import dataclass
from typing import Any

import jinja2
import sympy as sp

from sir_pipeline.engine import layout
from sir_pipeline.engine.algebra import Algebra, Hoister, assignments, select
from sir_pipeline.engine.equations.tableaux import Tableau
from sir_pipeline.model.system import System

_MOST_COMPARTMENTS_IN_PAIRS = 4


@dataclass(frozen=True)
class Body:
    """Straight-line code for some expressions."""

    constants: list[int]
    lines: list[str]
    values: list[str]

    @classmethod
    def of(cls, expressions: list[sp.Expr]) -> "Body":
        used = {symbol.name for expression in expressions for symbol in expression.free_symbols}
        return cls(sorted(int(name[1:]) for name in used if name.startswith("c")), *assignments(expressions))


def render(template: str, **values: Any) -> str:
    loader = jinja2.PackageLoader("sir_pipeline.engine")
    environment = jinja2.Environment(loader=loader, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.get_template(f"{template}.py.jinja").render(**values)


def _hoisted(algebra: Algebra) -> tuple[list[sp.Expr], list[sp.Expr], list[sp.Expr]]:
    """The slopes, the peak with its derivative and its branch, and the constants that both use."""
    hoist = Hoister(algebra)
    slopes = [hoist(slope) for slope in [*algebra.net(algebra.rates), algebra.infections(algebra.rates)]]
    height = hoist(algebra.peak)
    slope = sum(height.diff(symbol) * sp.Symbol(f"d{index}") for index, symbol in enumerate(algebra.state))
    drift = height.diff(algebra.time)
    slope += select(1 + drift**2, drift, 0)  # A logistic curve's flat tail differentiates to inf/inf, for 0.
    branch = sum((select(test, 2**index, 0) for index, test in enumerate(algebra.kinks([height])[:50])), sp.S.Zero)
    return slopes, [height, slope, branch], hoist.constants


def _weighted(weights: tuple[float, ...]) -> str:
    """h times a weighted sum of stages, for the compartment `#` and the lane `@`, with the first weight taken out."""
    (first, scale), *rest = [(stage, weight) for stage, weight in enumerate(weights) if weight]
    terms = [f"k{first}_#@", *(f"{weight / scale!r}*k{stage}_#@".removeprefix("1.0*") for stage, weight in rest)]
    return f"({float(scale)!r}*h@)*({' + '.join(terms)})"


def _forcing(slopes: list[sp.Expr], algebra: Algebra) -> list[sp.Expr]:
    """The outermost costly functions of time alone."""
    found: dict[sp.Expr, None] = {}
    for slope in slopes:
        parts = sp.preorder_traversal(slope)
        for part in parts:
            if part.is_Function and not isinstance(part, select) and not part.has(*algebra.state):
                found |= {part: None} if part.has(algebra.time) else {}
                parts.skip()
    return list(found)


def kernel_source(system: System, tableau: Tableau) -> str:
    algebra, count = Algebra(system), len(system.model.compartments)
    slopes, peak, constants = _hoisted(algebra)
    forcing = _forcing(slopes, algebra)
    slopes = [slope.xreplace({part: sp.Symbol(f"u{index}") for index, part in enumerate(forcing)}) for slope in slopes]
    # What S loses is often what is infected. With the sign taken out, the compiler sums those stages once.
    negated = [slope.is_Mul and slope.could_extract_minus_sign() for slope in slopes[:count]]
    slopes[:count] = [-slope if flip else slope for slope, flip in zip(slopes, negated, strict=False)]
    stages = [{"node": float(sum(row)), "state": f"x#@ ± {_weighted(row)}" if row else "x#@"} for row in tableau.stages]
    nodes = list(dict.fromkeys(stage["node"] for stage in stages))
    forcing_body = Body.of(forcing)

    def offset(group: int, index: int) -> int:
        return (layout.first_row(group, count) + index) * layout.LANES

    def cell(group: int, index: int) -> str:
        return f"w[i + {offset(group, index)}]"

    return render(
        "kernel",
        tableau=tableau,
        layout=layout,
        compartments=range(count),
        # A small model's stages mostly wait for each other. Two vectors at once fill the gaps, while registers last.
        twins="ab" if count <= _MOST_COMPARTMENTS_IN_PAIRS else "a",
        signs=["-" if flip else "+" for flip in negated],
        row=lambda name: f"w[i + {getattr(layout, name) * layout.LANES}]",
        cell=cell,
        slopes=Body.of(slopes),
        peak=Body.of(peak),
        plain_peak=all(term in algebra.state for term in sp.Add.make_args(peak[0])),
        forcing=forcing_body,
        forcing_cells=[cell(layout.CONSTANTS, index) for index in forcing_body.constants],
        forcing_rows=[offset(layout.CONSTANTS, len(constants) + index) for index in range(len(nodes) * len(forcing))],
        stages=stages,
        nodes=nodes,
        increment=_weighted(tableau.weights),
    )


def arrays_source(system: System) -> str:
    algebra = Algebra(system)
    paces = algebra.paces()
    facts = {"HAS_KINKS": bool(algebra.kinks(algebra.rates)), "HAS_PACES": bool(paces)}
    functions = {"constants": Body.of(_hoisted(algebra)[2]), "paces": Body.of(paces)}
    return render("arrays", algebra=algebra, functions=functions, facts=facts)


def flows_source(system: System) -> str:
    """The flows and those of their partial derivatives that are not 0."""
    algebra = Algebra(system)
    model = system.model
    # Dividing by a constant N adds terms to an infection's gradient that only cancel later, and cost digits.
    frozen = {total: sp.Dummy() for total in algebra.conserved_sums}
    thawed = {symbol: total for total, symbol in frozen.items()}
    rates = [
        rate.xreplace(frozen) if model.is_infection(flow) else rate
        for flow, rate in zip(model.flows, algebra.rates, strict=True)
    ]
    gradients = {
        (flow, column): gradient.xreplace(thawed)
        for flow, rate in enumerate(rates)
        for column, symbol in enumerate(algebra.state)
        if (gradient := rate.diff(symbol)) != 0
    }
    infected = {
        symbol: 0 for symbol, name in zip(algebra.state, model.compartments, strict=True) if name in model.infected
    }
    linear = not any(
        gradient.xreplace(infected).has(*algebra.state)
        for (_, column), gradient in gradients.items()
        if algebra.state[column] not in infected
    )
    functions = {"rates": Body.of(algebra.rates), "gradients": Body.of(list(gradients.values()))}
    facts: dict[str, Any] = {"GRADIENTS": list(gradients), "LINEAR_WITHOUT_INFECTION": linear}
    facts["HAS_KINKS"] = bool(algebra.kinks(algebra.rates))
    return render("arrays", algebra=algebra, functions=functions, facts=facts)
