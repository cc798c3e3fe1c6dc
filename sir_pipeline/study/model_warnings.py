"""Models that are valid, but whose totals do not mean what they seem to."""

from collections.abc import Iterator

from sir_pipeline.errors import shorten
from sir_pipeline.model.expression import combine, name
from sir_pipeline.model.measure import Count
from sir_pipeline.model.model import Flow, Model
from sir_pipeline.study.study import Study


def model_warnings(study: Study) -> list[str]:
    return [*_in_the_model(study.model), *_of_hosts_and_vectors(study)]


def _of_hosts_and_vectors(study: Study) -> Iterator[str]:
    """Populations that only infect each other are mostly of different species."""
    model = study.model
    infections = [[f for f in model.flows if model.is_infection(f) and f.source in each] for each in model.populations]
    infected = [(each, flows) for each, flows in zip(model.populations, infections, strict=True) if flows]
    if len(infected) < 2 or all(_infects_itself(model, *each) for each in infected):
        return
    first, flows = infected[0]
    arrows, others = ", ".join(flow.arrow for flow in flows), ", ".join(infected[1][0])
    sums = {"total_infected": f"count the first alone, with a measure `{{total: [{arrows}]}}`"}
    if any(isinstance(each.subject, Count) and each.subject.arrows for each in study.measures.values()):
        sums = {}
    if model.peak_of == combine("+", [name(key) for key in model.infected]):
        sums["the peak"] = f"give `peak_of: {' + '.join(key for key in model.infected if key in first)}`"
    if _uses_the_default_total(model):
        sums["N"] = f"write `define: {{N: {' + '.join(first)}}}`"
    for what, fix in sums.items():
        yield (
            f"{what[0].upper() + what[1:] if ' ' in what else what} adds up populations that no flow connects: "
            f"{shorten(', '.join(first))}, and {shorten(others)}. If those are hosts and vectors, {shorten(fix, 300)}."
        )


def _infects_itself(model: Model, population: tuple[str, ...], infections: list[Flow]) -> bool:
    """Whether a population's own infected drive its infections. Being in a denominator such as N does not count."""
    uninfected = set(model.compartments) - set(model.infected)

    def apply(symbol: str, operands: list[set[str]]) -> set[str]:
        return operands[0] if symbol == "/" and operands[1] & uninfected else set().union(*operands)

    rates = (model.expand(flow.rate) for flow in infections)
    causes = set().union(*(rate.fold(lambda token: {str(token)}, apply) for rate in rates))
    return not causes.isdisjoint(set(population) - uninfected)


def _uses_the_default_total(model: Model) -> bool:
    stated = model.stated_definitions
    used = {key for formula in [*stated.values(), *(flow.rate for flow in model.flows)] for key in formula.names}
    return "N" in used and "N" in model.definitions and "N" not in stated


def _in_the_model(model: Model) -> list[str]:
    found = [
        f"{name} is counted in N, though no flow links it to another compartment. If it is a counter or is not people, "
        f"it dilutes the infection: define N without it, as `define: {{N: {_sum_without(model, name)}}}`."
        for name in _unlinked_compartments(model)
    ]
    if model.flows and not any(map(model.is_infection, model.flows)):
        found.append(
            "No flow is an infection, so total_infected is 0. An infection is one flow from a compartment outside "
            "`infected` to one inside, such as `S -> I`."
        )
    return found


def _unlinked_compartments(model: Model) -> list[str]:
    """Compartments that fill from outside and exchange nobody with the rest, in an N that was left to its default."""
    if not _uses_the_default_total(model):
        return []
    linked = {end for flow in model.flows if flow.source and flow.target for end in (flow.source, flow.target)}
    filled = {flow.target for flow in model.flows if not flow.source}
    return [name for name in model.compartments[1:] if linked and name in filled - linked]


def _sum_without(model: Model, excluded: str) -> str:
    others = [name for name in model.compartments if name != excluded]
    return " + ".join(others if len(others) <= 8 else [*others[:3], "..."])
