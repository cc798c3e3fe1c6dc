"""Writing the source of a system's kernels. Only a cold cache needs this module, and sympy with it."""

from dataclasses import dataclass
from typing import Any

import jinja2
import sympy as sp

from sir_pipeline.engine import layout
from sir_pipeline.engine.algebra import Algebra, Hoister, assignments
from sir_pipeline.engine.tableaux import Tableau
from sir_pipeline.model.system import System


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
    """The slopes, the peak with its derivative, and the constants that both use."""
    hoist = Hoister(algebra)
    slopes = [hoist(slope) for slope in [*algebra.net(algebra.rates), algebra.infections(algebra.rates)]]
    height = hoist(algebra.peak)
    slope = height.diff(algebra.time) + sum(
        height.diff(symbol) * sp.Symbol(f"d{index}") for index, symbol in enumerate(algebra.state)
    )
    return slopes, [height, slope], hoist.constants


def _weighted(weights: tuple[float, ...]) -> str:
    """h times a weighted sum of stages, for the compartment `#`, with one multiplication fewer than it seems."""
    (first, scale), *rest = [(stage, weight) for stage, weight in enumerate(weights) if weight]
    terms = [f"k{first}_#", *(f"{weight / scale!r}*k{stage}_#".removeprefix("1.0*") for stage, weight in rest)]
    return f"({float(scale)!r}*h)*({' + '.join(terms)})"


def kernel_source(system: System, tableau: Tableau) -> str:
    slopes, peak, _ = _hoisted(Algebra(system))
    count = len(system.model.compartments)
    stages = [
        {"time": f"t + {float(sum(row))!r}*h", "state": f"x# + {_weighted(row)}"} if row else {"time": "t", "state": "x#"}
        for row in tableau.stages
    ]
    return render(
        "kernel",
        tableau=tableau,
        layout=layout,
        compartments=range(count),
        row=lambda name: f"w[i + {getattr(layout, name) * layout.LANES}]",
        cell=lambda group, index: f"w[i + {(layout.first_row(group, count) + index) * layout.LANES}]",
        slopes=Body.of(slopes),
        peak=Body.of(peak),
        stages=stages,
        increment=_weighted(tableau.weights),
    )


def arrays_source(system: System) -> str:
    algebra = Algebra(system)
    functions = {"constants": Body.of(_hoisted(algebra)[2]), "paces": Body.of(algebra.paces())}
    return render("arrays", algebra=algebra, functions=functions, facts={"HAS_KINKS": algebra.has_kinks})


def flows_source(system: System) -> str:
    """The flows and those of their partial derivatives that are not 0."""
    algebra = Algebra(system)
    gradients = {
        (flow, column): gradient
        for flow, rate in enumerate(algebra.rates)
        for column, symbol in enumerate(algebra.state)
        if (gradient := rate.diff(symbol)) != 0
    }
    model = system.model
    infected = {symbol: 0 for symbol, name in zip(algebra.state, model.compartments, strict=True) if name in model.infected}
    linear = not any(
        gradient.xreplace(infected).has(*algebra.state)
        for (_, column), gradient in gradients.items()
        if algebra.state[column] not in infected
    )
    functions = {"rates": Body.of(algebra.rates), "gradients": Body.of(list(gradients.values()))}
    facts = {"GRADIENTS": list(gradients), "LINEAR_WITHOUT_INFECTION": linear}
    return render("arrays", algebra=algebra, functions=functions, facts=facts)
