"""Several groupings: populations, members' values, and what is refused or warned of."""

import json

import numpy as np
import pytest
from pytest import approx

from sir_pipeline.engine.equations.formulas import Formulas
from sir_pipeline.study.reader import read_study
from sir_pipeline.study.study_warnings import study_warnings

from support import own_model, refusal, study, write

AGES = [{"name": "0-4", "population": 200}, {"name": "65+", "population": 800}]
STATUSES = [{"name": "none", "share": 0.75}, {"name": "jabbed", "share": 0.25}]
COMBINATIONS = [{"age": age, "vaccine": status} for age in ("0-4", "65+") for status in ("none", "jabbed")]
NAMED = {"ages": [{"name": "0-4"}, {"name": "65+"}], "statuses": [{"name": "none"}, {"name": "jabbed"}]}


def by_age_and_vaccine(ages=AGES, statuses=STATUSES, age=(), **keys):
    groups = {"age": {"members": ages, "contacts": [[2, 4], [1, 3]]} | dict(age), "vaccine": {"members": statuses}}
    return study(**{"population": None, "groups": groups} | keys)


def having(members, *values):
    return [member | own for member, own in zip(members, values, strict=True)]


def with_flow(arrow, rate="S"):
    return {
        "model": own_model(
            {"S -> I": "b*S*contacts(I, N)", "I -> R": "k*I", arrow: rate}, "b k", compartments=list("SIR")
        )
    }


def initial(content):
    read = read_study(content)
    return read.by_group(read.runs({}, 1).initial[:, 0])


def test_shares_and_initial_values():
    ages = having(AGES, {"initial_I": 8, "coverage": 0}, {"coverage": 0.5})
    statuses = having(STATUSES, {"share": "1 - coverage"}, {"share": "coverage", "initial_R": "0.1*population"})
    assert initial(by_age_and_vaccine(ages, statuses, initial=None)).tolist() == [
        [192, 0, 400, 360],
        [8, 0, 0, 0],
        [0, 0, 0, 40],
    ]


def test_shares_of_the_studys_population_in_every_grouping():
    ages = having(NAMED["ages"], {"share": 0.1}, {"share": 0.9})
    assert initial(by_age_and_vaccine(ages, population=400)).sum(axis=0) == approx([30, 10, 270, 90])


def test_strata_from_a_file_and_from_the_stored_study(tmp_path):
    rows = [
        "Vaccine;age;population;initial_I;notes",
        "jabbed;65+;4;;x",
        "none;65+;3;1;",
        "none;0-4;1;;",
        "jabbed;0-4;2;;",
    ]
    (tmp_path / "strata.csv").write_text("\n".join(rows))
    read = read_study(write(tmp_path, by_age_and_vaccine(**NAMED, strata="strata.csv", initial=None)))
    assert initial(json.loads(json.dumps(read.as_mapping()))).tolist() == [[1, 2, 2, 4], [0, 0, 1, 0], [0] * 4]


def test_values_build_on_each_other_in_order():
    ages, statuses = having(AGES, {"b": "2*b"}, {}), having(STATUSES, {}, {"b": "0.1*b"})
    read = read_study(by_age_and_vaccine(ages, statuses, strata=[COMBINATIONS[3] | {"b": "b + 7"}]))
    [values] = (each for key, each in read.runs({}, 1).inputs.items() if key.startswith("b "))
    assert values.ravel() == approx([1, 0.1, 0.5, 7.05])


def test_the_graph_does_not_grow_with_the_groups():
    def nodes(count):
        ages = [{"name": n, "population": 1 + n, "b": f"{1 + n}*b"} for n in range(count)]
        content = by_age_and_vaccine(ages, age={"contacts": np.ones((count, count)), "moves": np.eye(count, k=1)})
        return len(Formulas(read_study(content).system).graph.nodes)

    assert nodes(3) == nodes(200)


SIZED = [row | {"population": 5} for row in COMBINATIONS]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"statuses": having(STATUSES, {}, {"share": 0.2})}, ["shares of vaccine add up to 0.95"]),
        ({"statuses": having(STATUSES, {"share": 1.5}, {"share": -0.5})}, ["share is 1.5", 'vaccine = "none"']),
        ({"statuses": having(STATUSES, {}, {"share": None})}, ['vaccine = "jabbed" has no share']),
        ({"statuses": having(NAMED["statuses"], *[{"population": 5}] * 2)}, ["both age and vaccine"]),
        (NAMED | {"strata": SIZED[:3]}, ['age = "65+", vaccine = "jabbed" has no population']),
        (NAMED | {"strata": [*SIZED, SIZED[1]]}, ["strata[5]", 'age = "0-4", vaccine = "jabbed" is repeated']),
        ({"strata": [{"age": "5-9", "vaccine": "none", "k": 1}]}, ["strata[1].age", 'age has no member "5-9"']),
        ({"strata": [{"age": "0-4", "k": 1}]}, ["no vaccine"]),
        ({"ages": having(AGES, {"b": 1}, {}), "statuses": having(STATUSES, {"b": 2}, {})}, ["both age and", "0.5*b"]),
        ({"age": {"born_in": "baby"}}, ["born_in", 'age has no member "baby"']),
        (with_flow("S[none] -> S[jabed]"), ["flows", 'no member "jabed"', 'Did you mean "jabbed"']),
        (with_flow("S[none] -> S[vaccine: none]"), ["leads nowhere"]),
        (with_flow("S -> R", "S*contacts(I/N)"), ["vaccine has no contacts", "contacts(I, N)"]),
        (with_flow("S -> R", "total(S, town)"), ['no grouping "town"']),
        ({"measures": {"x": {"max": "I[0-4, 65+]"}}}, ["measures.x", "two members of age"]),
        ({"measures": {"x": {"max": "contacts(I, N)", "by": "vaccine"}}}, ["differs by age", "`by: age`"]),
        ({"parameters": {"b": "contacts(k)", "k": 1}}, ["parameters.b", "cannot stand in a value"]),
        ({"changes": [{"at": 1, "promote": {"age": 2}}]}, ["promote.age", "at most 1"]),
        ({"changes": [{"at": 1, "each": "age", "promote": {"age": 1}}]}, ["each", "between its members"]),
        ({"changes": [{"at": 1, "each": "town", "scale": {"b": 0}}]}, ['no grouping "town"']),
        (
            {"statuses": having(STATUSES, {"name": "65+"}, {}), "changes": [{"at": 1, "in": "65+", "scale": {"b": 0}}]},
            ["both age and vaccine", "{age: 65+}"],
        ),
        ({"groups": None, "population": 9, "measures": {"x": {"max": "I[child]"}}}, ['"child"', "add `groups`"]),
        ({"groups": None, "population": 9, "strata": SIZED}, ["strata", "no groups"]),
    ],
)
def test_refusals(keys, words):
    message = refusal(by_age_and_vaccine(**keys))
    assert all(word in message for word in words), message


def said(**keys):
    return " ".join(study_warnings(read_study(by_age_and_vaccine(**keys))))


def test_births_at_every_age():
    keys = {"model": "sir_vital", "parameters": {"b": 1, "k": 1, "mu": 0.01}}
    assert "`born_in: 0-4`" in said(**keys) and not said(**keys, age={"born_in": "0-4"})
    assert not said(model="seir", parameters={"b": 1, "k": 1, "sigma": 1}, initial={"E": 1})


def test_a_local_change_with_a_national_condition():
    change = {"in": "65+", "when": "I > 5", "scale": {"b": 0}}
    assert "`each: age`" in said(changes=[change])
    for mended in ({"each": "age"}, {"when": "I[65+] > 5"}, {"when": "total(I) > 5"}, {"when": "t > 5"}):
        assert not said(changes=[change | mended])
