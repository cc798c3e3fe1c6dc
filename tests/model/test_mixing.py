"""How contacts( ) is written into a model that lacks it."""

import pytest

from sir_pipeline.model.mixing import read_mixing
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.reader import read_model
from sir_pipeline.reading.document import from_mapping

from support import own_model


def read(flows, infected="I", by_group=(), **define):
    model = read_model(from_mapping(own_model(flows, "b e", infected, define=define), "model"), "model")
    reading = read_mixing(model, by_group)
    return {flow.arrow: as_text(flow.rate) for flow in reading.model.flows}, " ".join(reading.warnings)


@pytest.mark.parametrize(
    ("stated", "meant"),
    [
        ("b*S*I/N", "b*S*contacts(I, N)"),
        ("b/N*S*I", "b*S*contacts(I, N)"),
        ("b*S*I/(S + I + R)", "b*S*contacts(I, S + I + R)"),
        ("b*S*I", "b*S*(N*contacts(I, N))"),
        ("S*(b*I/N + e)", "S*(b*contacts(I, N) + e)"),
        ("S*(1 - exp(-I/N))", "S*(1 - exp(-contacts(I, N)))"),
        ("(b*S*I + e*S*A)/N", "b*S*contacts(I, N) + e*S*contacts(A, N)"),
        ("b*S*total(I)/total(N)", "b*S*total(I)/total(N)"),
        ("S*I/N + S*contacts(A)", "S*I/N + S*contacts(A)"),
    ],
)
def test_infections(stated, meant):
    flows, warnings = read({"S -> I": stated, "I -> A": "I", "A -> R": "A"}, "I A")
    assert flows == {"S -> I": meant, "I -> A": "I", "A -> R": "A"} and not warnings


def test_reinfection_and_a_counter_share_the_force_of_infection():
    stated = {"S -> L": "force*S", "L -> I": "e*L + force*L", "I -> S": "I", "-> C": "force*S"}
    flows, warnings = read(stated, "L I", force="(I + b*L)/N", N="S + L + I")
    force = "(contacts(I, N) + b*contacts(L, N))"
    assert list(flows.values()) == [f"{force}*S", f"e*L + {force}*L", "I", f"{force}*S"] and not warnings


def test_mosquitoes_are_not_among_the_people_met():
    flows, warnings = read({"S -> I": "S*J/H", "I -> S": "I", "M -> J": "M*I/H", "J -> M": "J"}, "I J", H="S + I")
    assert (flows["S -> I"], flows["M -> J"], warnings) == ("S*contacts(J, H)", "M*contacts(I, H)", "")


@pytest.mark.parametrize(
    ("flows", "infected", "arrow", "meant", "line"),
    [
        ({"S -> I": "S*I/N/(1 + H)", "I -> H": "I"}, "I H", "S -> I", "S*contacts(I, N)/(1 + H)", ""),
        ({"S -> I": "S*I/N", "S -> E": "S*J/N", "E -> J": "E"}, "I", "S -> E", "S*contacts(J, N)", ""),
        ({"S -> I": "S*I/N + S*W", "-> W": "I"}, "I W", "S -> I", "S*contacts(I, N) + S*(N*contacts(W, N))", ""),
        ({"S -> I": "S*(I + e*A)/N", "I -> A": "I"}, "I A", "S -> I", "S*(contacts(I, N) + e*contacts(A, N))", ""),
        ({"S -> I": "S*I/N", "S -> V": "S*I/N"}, "I", "S -> V", "S*I/N", "S*contacts(I, N)"),
    ],
    ids=["feedback", "an unlisted pathogen", "a reservoir", "a weight by group", "vaccination out of fear"],
)
def test_doubtful_flows_get_the_line_to_write(flows, infected, arrow, meant, line):
    found, warnings = read(flows, infected, by_group=["e"])
    assert found[arrow] == meant and f"`{arrow}: {line or meant}`" in warnings
