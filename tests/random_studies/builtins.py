"""The built-in models, as the manual lists them, with contacts( ) written in."""

import re

SIR = {"S -> I": "b*S*contacts(I, N)", "I -> R": "k*I"}
DEATHS = {"S ->": "mu*S", "I ->": "mu*I", "R ->": "mu*R"}
WANING = {"R -> S": "w*R"}
VACCINATION = SIR | {"-> S": "(1 - v)*mu*N", "-> R": "v*mu*N", "S -> R": "u*S"} | DEATHS
LATENCY = {"S -> E": "b*S*contacts(I, N)", "E -> I": "sigma*E", "I -> R": "k*I", "-> S": "mu*N", "E ->": "mu*E"}


def _model(compartments, parameters, flows, **defaults):
    return {
        "compartments": list(compartments),
        "infected": [name for name in compartments if name in "EI"],
        "parameters": {name: {} for name in parameters.split()} | {k: {"default": v} for k, v in defaults.items()},
        "flows": flows,
    }


BUILT_IN = {
    "sir": _model("SIR", "b k", SIR),
    "sir_mass_action": _model("SIR", "b k", SIR | {"S -> I": "b*S*N*contacts(I, N)"}),
    "si": _model("SI", "b", {"S -> I": "b*S*contacts(I, N)"}),
    "sis": _model("SI", "b k", {"S -> I": "b*S*contacts(I, N)", "I -> S": "k*I"}),
    "sirs": _model("SIR", "b k w", SIR | WANING),
    "sir_vital": _model("SIR", "b k mu", SIR | {"-> S": "births*N"} | DEATHS, births="mu"),
    "sir_vaccination": _model("SIR", "b k mu v", VACCINATION, u=0),
    "sirs_vaccination": _model("SIR", "b k mu v w", VACCINATION | WANING, u=0),
    "sir_leaky": _model("SIR", "b k v", SIR | {"S -> I": "b*(1 - v)*S*contacts(I, N)", "S -> R": "v*S"}),
    "sir_inflow": _model("SIR", "b k v", SIR | {"-> S": "(1 - v)*N", "-> R": "v*N"}),
    "seir": _model("SEIR", "b sigma k", LATENCY | WANING | DEATHS, mu=0, w=0),
}


def model_of(study):
    """Written out, with its parameters as a mapping."""
    model = BUILT_IN[study["model"]] if isinstance(study["model"], str) else study["model"]
    listed = model["parameters"]
    return model | {"parameters": listed if isinstance(listed, dict) else {name: {} for name in listed}}


def ends(arrow):
    """A flow's source and target. One that it lacks is empty."""
    return tuple(end.partition("[")[0].strip() for end in arrow.split("->"))


def bare(arrow):
    return " -> ".join(ends(arrow)).strip()


def members_at(arrow):
    """Those that its source names, and those that its target does."""
    return [re.findall(r"[^\s,\]]+", end.partition("[")[2]) for end in arrow.split("->")]
