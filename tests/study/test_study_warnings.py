"""Studies that run, but would mislead without a warning; and the like that must get none."""

import numpy as np
import pytest

from sir_pipeline import analyse
from sir_pipeline.study.reader import read_study
from sir_pipeline.study.study_warnings import study_warnings

from support import grouped, own_model, study


def said(content):
    return " ".join(study_warnings(read_study(content)))


@pytest.mark.parametrize(
    ("model", "condition", "stays"),
    [
        ("sir", "I + R > 50", True),
        ("sir", "S/N < 0.9 or t > 30", True),
        ("sir", "(N - S)/population > k/2 and 2*R >= 10", True),
        ("sir", "I > 50", False),
        ("sir", "R > 50 and t < 30", False),
        ("sir", "S > 50", False),
        ("sir", "R > 5*I", False),
        ("sis", "S < 900", False),
    ],
)
def test_a_trigger_that_never_ends(model, condition, stays):
    change = {"when": condition, "for": 42, "scale": {"b": 0.4}}
    assert ("once: true" in said(study(model=model, changes=[change]))) == stays
    assert not said(study(model=model, changes=[change | {"once": True}]))


def test_a_binomial_step_that_is_long_beside_a_stay():
    content = study(method="binomial", parameters={"b": 0.45, "k": 0.5})
    assert "stay in I from 2 to 2.54" in (text := said(content | {"time": {"end": 9, "step": 1}}))
    assert "time.step to 0.2," in text and not said(content | {"time": {"end": 9, "step": 0.2}})


def test_a_seed_that_is_rounded_to_nobody():
    assert "rounded to 0" in said(study(method="gillespie", initial={"I": "1e-4*population"}))


def test_totals_that_add_vectors_to_hosts():
    flows = {"Sh -> Ih": "Sh*Iv/N", "Ih -> Sh": "Ih", "Sv -> Iv": "Sv*Ih/N", "Iv -> Sv": "Iv"}
    content = study(model=own_model(flows, "", "Ih Iv"), parameters={}, initial={"Ih": 1, "Sv": 500})
    assert all(fix in said(content) for fix in ["{total: [Sh -> Ih]}", "peak_of: Ih`", "define: {N: Sh + Ih}"])
    mended = own_model(flows, "", "Ih Iv", peak_of="Ih", define={"N": "Sh + Ih"})
    assert not said(content | {"model": mended, "measures": {"cases": {"total": "Sh -> Ih"}}})
    towns = own_model(flows | {"Sh -> Ih": "Sh*(Ih + Iv)/N", "Sv -> Iv": "Sv*(Ih + Iv)/N"}, "", "Ih Iv")
    assert not said(content | {"model": towns})


def test_spillover_in_the_reproduction_number():
    model = own_model({"S -> I": "b*S*I/N + S/1000", "I -> R": "k*I"}, "b k")
    measures = {"Rt": {"curve": "reproduction_number"}}
    assert "offspring" in said(study(model=model, measures=measures)) and not said(study(measures=measures))


CONTACTS, SIZES = np.array([[5, 4], [1, 3]]), {"population": [1e5, 4e5]}


def with_keys(keys, **others):
    content = grouped(CONTACTS, SIZES, **others)
    content["groups"]["age"] |= keys
    return content


def test_matrices_of_another_kind():
    assert "per-capita" in said(grouped(CONTACTS / SIZES["population"], SIZES))
    assert "rates per head" in said(with_keys({"moves": [[0, 1980], [2920, 0]]}))
    assert not said(with_keys({"moves": [{"matrix": [[0, 1980], [2920, 0]], "weight": 1e-5}]}))
    assert not said(with_keys({"moves": [[0, 120], [30, 0]]}, time={"end": 1, "unit": "year"}))


def test_weights_that_undo_normalise():
    def layers(weight, **keys):
        contacts = [{"matrix": CONTACTS, "weight": weight}, {"matrix": CONTACTS}]
        return said(with_keys({"contacts": contacts, "normalise": True}, **keys))

    assert "radius of 2.5, not 1" in layers(4) and "radius of 0.75" in layers(
        "w", parameters={"b": 1, "k": 1, "w": 0.5}
    )
    assert not layers("w", parameters={"b": 1, "k": 1, "w": [0, 0.5]})


@pytest.mark.parametrize("infection", ["b*S*I/(S + I)", "b*S*I*N^-1", "b*S*I/size"])
def test_an_infection_that_is_divided_by_a_size_gets_no_warning(infection):
    sizes = SIZES | ({"size": SIZES["population"]} if "size" in infection else {})
    model = own_model({"S -> I": infection, "I -> S": "k*I"}, "b k size" if "size" in infection else "b k")
    assert "not divided" not in said(grouped(CONTACTS, sizes, model=model))


def test_travel_in_a_closed_model_is_not_taken_for_deaths():
    assert not analyse(with_keys({"moves": [[0, 0.04], [0.01, 0]]}), "equilibrium").warnings
