"""Models that are valid, but whose results do not mean what they seem to."""

from sir_pipeline.model.model import Model


def traps(model: Model) -> list[str]:
    found = [
        f"{name} is counted in N, though no flow links it to another compartment. If it is a counter or is not people, "
        f"it dilutes the infection: define N without it, as `define: {{N: {_sum_without(model, name)}}}`."
        for name in _outsiders_in_the_total(model)
    ]
    if model.flows and not any(map(model.is_infection, model.flows)):
        found.append(
            "No flow is an infection, so total_infected is 0. An infection is one flow from a compartment outside "
            "`infected` to one inside, such as `S -> I`."
        )
    return found


def _outsiders_in_the_total(model: Model) -> list[str]:
    """Compartments that fill from outside and exchange nobody with the rest, in an N that was left to its default."""
    stated = model.stated_definitions
    used = {name for formula in [*stated.values(), *(flow.rate for flow in model.flows)] for name in formula.names}
    if "N" not in used or "N" not in model.definitions or "N" in stated:
        return []
    linked = {end for flow in model.flows if flow.source and flow.target for end in (flow.source, flow.target)}
    filled = {flow.target for flow in model.flows if not flow.source}
    return [name for name in model.compartments[1:] if linked and name in filled - linked]


def _sum_without(model: Model, outsider: str) -> str:
    others = [name for name in model.compartments if name != outsider]
    return " + ".join(others if len(others) <= 8 else [*others[:3], "..."])
