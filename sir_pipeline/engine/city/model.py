"""The city's parameters. It has no flows: `simulate` moves and infects its people one by one."""

from sir_pipeline.model.expression import constant, name
from sir_pipeline.model.model import Model, Parameter
from sir_pipeline.model.parser import parse

MAX_PEOPLE = 100_000_000
"""A run of this many takes about 6 GB."""
SHAPES = ("square", "circle")
LAYOUTS = ("uniform", "clusters")
_FARTHEST = 1e12
"""Squared distances stay far from overflow and underflow."""

CITY = Model(
    name="city",
    description="People with positions, who infect within a radius, recover by chance and move",
    compartments=("S", "I", "R"),
    infected=("I",),
    parameters={
        "people": Parameter("number of people", low=1, high=MAX_PEOPLE, whole=True),
        "size": Parameter("side or diameter of the city", "length", constant(100), low=1 / _FARTHEST, high=_FARTHEST),
        "shape": Parameter("outline of the city", default=constant(0), words=SHAPES),
        "layout": Parameter("where people start", default=constant(0), words=LAYOUTS),
        "clusters": Parameter("number of clusters", default=constant(5), low=1, high=1e6, whole=True),
        "cluster_sd": Parameter("spread of a cluster", "length", parse("size/20"), high=_FARTHEST),
        "radius": Parameter("reach of infection", "length", high=_FARTHEST),
        "p_infect": Parameter("chance of infection per infected neighbour", "per step", constant(1), high=1),
        "p_recover": Parameter("chance of recovery", "per step", high=1),
        "move_sd": Parameter("spread of a move in each coordinate", "length per step", constant(0), high=_FARTHEST),
    },
    definitions={"N": parse("S + I + R")},
    flows=(),
    peak_of=name("I"),
)
