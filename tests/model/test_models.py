import pytest

from sir_pipeline import sweep
from sir_pipeline.engine.algebra.flows import SimplifiedFlows
from sir_pipeline.model.parser import parse
from sir_pipeline.study.reader import read_study

from support import assert_same_bits, cli, own_model, refusal, study, write

SIR = own_model({"S -> I": "b*S*I/N", "I -> R": "k*I"}, "b k")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"flows": {"S -> X": "b"}}, '"X" is not a compartment'),
        ({"flows": {"S to I": "b"}}, "is not a flow"),
        ({"flows": {"S -> I": "b", "S->I": "k"}}, "repeated"),
        ({"flows": {"S -> I": "bb*S"}}, 'unknown name "bb"'),
        ({"infected": ["J"]}, '"J" is not a compartment'),
        ({"parameters": ["b", "k", "S"]}, "used twice"),
        ({"parameters": ["b", "k", "time"]}, "is taken"),
        ({"compartments": ["S", "I", "R", "status"]}, "is taken"),
        ({"compartments": ["S", "I", "R", "r"]}, "letter case"),
        ({"compartments": ["S", "I", "R", "a'); import os"]}, "cannot be a name"),
        ({"compartments": ["S", "I", "R", *(f"X{n}" for n in range(300))]}, "at most 200"),
        ({"define": {"x": "y", "y": "x"}}, "circular"),
        ({"define": {"x0": "S", **{f"x{n}": f"x{n - 1}*x{n - 1}" for n in range(1, 60)}}}, "limit"),
        ({"define": {"x0": "S", **{f"x{n}": f"sin(x{n - 1})" for n in range(1, 60)}}}, "limit"),
    ],
)
def test_bad_models(change, words):
    assert words in refusal(study(model=SIR | change))


def test_a_printed_built_in_is_a_model_file(tmp_path):
    write(tmp_path, cli("models", "sir").output, "copy")
    assert_same_bits(sweep(write(tmp_path, study(model="copy.yaml"))), sweep(study()))


def test_names_that_python_uses_are_ordinary():
    model = own_model({"w -> E": "lambda*w*E/N", "E -> if": "γ*E"}, "lambda γ", infected="E")
    renamed = sweep(study(model=model, parameters={"lambda": 0.5, "γ": 0.2}, initial={"E": 1}))
    assert renamed.peak_size == sweep(study()).peak_size


@pytest.mark.parametrize(
    ("keys", "conserved"),
    [
        ({}, True),
        ({"model": "sir_vital", "parameters": {"b": 1, "k": 1, "mu": 1}}, True),
        ({"model": "sir_vaccination", "parameters": {"b": 1, "k": 1, "mu": 1, "v": 0.5}}, True),
        ({"model": "sir_vital", "parameters": {"b": 1, "k": 1, "mu": 1, "births": 2}}, False),
        (
            {"model": "sir_vital", "parameters": {"b": 1, "k": 1, "mu": 1}, "changes": [{"at": 1, "set": {"mu": 2}}]},
            False,
        ),
        ({"model": "sir_inflow", "parameters": {"b": 1, "k": 1, "v": 0.5}}, False),
    ],
)
def test_the_population_is_held_constant_only_when_it_is(keys, conserved):
    flows = SimplifiedFlows(read_study(study(**keys)).system)
    assert flows.graph.varies[flows.convert(parse("N")).node] != conserved
