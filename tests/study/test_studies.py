import copy
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sir_pipeline import StudyError
from sir_pipeline.cube.contents import fingerprint
from sir_pipeline.pipeline.describe import describe
from sir_pipeline.pipeline.target import Target
from sir_pipeline.study.reader import read_study

from support import STUDIES, axis, city, cli, refusal, study, write


@pytest.mark.parametrize(
    ("given_axis", "values"),
    [
        (axis(0, 1, 11), [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]),
        ({"from": 0.3, "to": 0.45, "step": 0.05}, [0.3, 0.35, 0.4, 0.45]),
        ({"from": 0.3, "to": 0.1, "step": 0.1}, [0.3, 0.2, 0.1]),
        (axis(0, 1, 4), [0, 1 / 3, 2 / 3, 1]),
        (axis(3e-4, 3, 5, scale="log"), [0.0003, 0.003, 0.03, 0.3, 3]),
        (["1/3"], [1 / 3]),
        (np.array([2, 1]), [2, 1]),
    ],
)
def test_axes_have_the_values_that_a_person_would_write(given_axis, values):
    assert read_study(study(parameters={"b": given_axis, "k": 1})).grid["b"].labels.tolist() == values


def test_saved_times_include_both_ends():
    assert read_study(study(time={"start": 0.1, "end": 1, "save_every": 0.2})).time.saved.tolist() == [
        0.1,
        0.3,
        0.5,
        0.7,
        0.9,
        1,
    ]
    assert read_study(study(time={"end": 7})).time.saved[[1, 10, 100]].tolist() == [0.07, 0.7, 7]


def test_helpers_cases_and_initial_values_combine():
    keys = {"parameters": {"R0": [2, 3], "b": "R0*k"}, "cases": [{"k": 0.1, "v": 0}, {"k": 0.5, "v": "50%"}]}
    read = read_study(study(**keys, initial={"I": [1, 10], "R": "v*population"}))
    assert read.grid.names == ("case", "R0", "initial_I")
    runs = read.runs(read.grid.points(np.array([7])), 1)
    assert runs.inputs["b"].item() == 1.5
    assert runs.initial.ravel().tolist() == [490, 10, 500]


def test_changes_apply_in_order_of_time_to_unchanged_values():
    changes = [
        {"at": 30, "set": {"b": "2*b"}},
        {"at": "start", "set": {"b": "k", "k": 9}},
        {"at": 500, "set": {"k": 0}},
    ]
    read = read_study(study(parameters={"b": 1, "k": 3, "start": [10, 50]}, changes=changes))
    runs = read.runs(read.grid.points(np.arange(2)), 2)
    values = read.system.parameters_at(read.system.inputs_at(runs, np.array([0, 10, 30, 50, 100])), 0)
    assert values["b"].tolist() == [[1, 3, 2, 2, 2], [1, 1, 2, 3, 3]]
    assert values["k"].tolist() == [[3, 9, 9, 9, 9], [3, 3, 3, 9, 9]]


@pytest.mark.parametrize("method", ["sobol", "lhs"])
def test_samples_are_seeded_and_stratified(method):
    def sampled(seed):
        ranges = {"b": {"from": 1, "to": 3}, "k": {"from": 0.01, "to": 1, "scale": "log"}}
        return (
            read_study(study(parameters={}, sample={"method": method, "n": 64, "seed": seed, "ranges": ranges}))
            .grid["sample"]
            .values
        )

    values = sampled(1)
    assert (
        sorted(((values["b"] - 1) * 32).astype(int))
        == sorted((np.log10(values["k"]) * 32 + 64).astype(int))
        == list(range(64))
    )
    assert (values["b"] == sampled(1)["b"]).all()
    assert (values["b"] != sampled(2)["b"]).all()


def test_a_spread_of_a_large_grid_has_its_corners():
    grid = read_study(study(parameters={"b": axis(1, 2, 1000), "k": axis(1, 2, 1000)})).grid
    assert {0, 999, 999_000, 999_999} <= set(grid.subsample(16))
    assert len(set(grid.subsample(16))) == 16


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model": "sir_vitl"}, ['"sir_vitl"', '"sir_vital"']),
        ({"parameters": {"beta": 1, "gamma": 1}}, ['sir calls it "b"']),
        ({"model": "sir_vital", "parameters": {"b": 1, "k": 1, "\u00b5": 1}}, ['calls it "mu"']),
        ({"model": "sir_vital"}, ["needs a value for mu"]),
        ({"parameters": {"b": 1, "k": 1, "R0": 2}}, ['"R0"', "nothing uses it"]),
        ({"parameters": {"b": 1, "k": [0.2, -0.2]}}, ["k is -0.2", "negative"]),
        ({"parameters": {"b": "1 - k", "k": axis(0, 2, 5)}}, ["b is -0.5 where k = 1.5"]),
        ({"parameters": {"b": "1/k", "k": [0, 1]}}, ["not a finite number"]),
        ({"parameters": {"b": "cos(t)", "k": 1}}, ["at t = 2", "negative"]),
        ({"model": "sir_leaky", "parameters": {"b": 1, "k": 1, "v": 75}}, ["v is 75", "0.75"]),
        ({"parameters": {"b": "2*contacts", "contacts": "b/2", "k": 1}}, ["circular", "contacts"]),
        ({"parameters": {"b": [1, 1], "k": 1}}, ["repeated"]),
        ({"parameters": {"b": [], "k": 1}}, ["1 to"]),
        ({"parameters": {"b": {"from": 0, "to": 1, "step": 0.3}, "k": 1}}, ["do not land on 1"]),
        ({"parameters": {"b": axis(0, 1, 5, scale="log"), "k": 1}}, ["log scale cannot reach 0"]),
        ({"parameters": {"b": axis(0, 1, 10**9), "k": axis(0, 1, 10**9)}}, ["1e18 runs"]),
        ({"parameters": {"b": "time", "time": 1, "k": 1}}, ['"time" is taken']),
        ({"parameters": {"b": "r", "r": [1, 2], "k": 1}}, ['"r" collides with "R"']),
        ({"initial": {"I": [1, 5000]}}, ["5000", "population"]),
        ({"initial": {"S": 5, "I": 1}}, ["add up to 6"]),
        ({"initial": {"i": 1}}, ['Did you mean "I"']),
        ({"initial": {"I": "t"}}, ["cannot depend on the time"]),
        ({"initial": {}}, ["nobody is infected"]),
        ({"population": None}, ["population is missing"]),
        ({"population": 0, "initial": {"I": 0}}, ["population is 0"]),
        ({"time": {"end": -1}}, ["not after the start"]),
        ({"time": {"end": 1, "step": 1e-12}}, ["limit"]),
        ({"time": {"end": 1, "save_every": 1e-12}}, ["limit"]),
        ({"method": "rk5"}, ["adaptive, stiff, euler, heun, rk4"]),
        ({"estimate_error": False, "method": "rk4"}, ["time.step"]),
        ({"changes": [{"at": 1, "set": {"bb": 1}}]}, ['no parameter or helper "bb"']),
        ({"changes": [{"at": 1, "set": {"b": "b - 1"}}]}, ["changes[1].set.b", "-0.5"]),
        ({"cases": [{"b": 1}]}, ["also given"]),
        ({"parameters": {}, "cases": [{"b": 1, "k": 1}, {"b": 1}]}, ["cases[2]", '"k"']),
        ({"trajectories": ["X"]}, ['no compartment "X"']),
        ({"changes": [{"at": "2020-03-23", "set": {"b": 1}}]}, ["looks like a date"]),
        ({"time": {"end": "23/03/2020"}}, ["looks like a date"]),
        ({"initial": {"I": 1, "R": "30%"}}, ["part of one person", "30% * population"]),
        ({"initial": {"I": axis(0, "1%", 3)}}, ["part of one person"]),
        ({"cases": [{"initial_R": 5}, {"initial_R": "30%"}]}, ["part of one person"]),
        ({"cases": [{"I0": 5}]}, ['"initial_I"']),
        ({"replicates": 3}, ["only to stochastic methods and the city", "gillespie"]),
    ],
)
def test_refusals(keys, words):
    message = refusal(study(**keys))
    assert all(word in message for word in words), message


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (city(method="rk4"), "does not apply to the city"),
        (city(changes=[]), "does not apply to the city"),
        (city(time={"end": 10.5}), "whole steps"),
        (city(initial={"I": 0.5}), "whole number"),
        (city({"shape": ["square", "cirle"]}), '"circle"'),
        (city({"p_infect": 2}), "at most 1"),
        (city({"radius": "t"}), "cannot depend on the time"),
        (city(outputs=["equilibrium"]), "does not apply to the model city"),
        (study(outputs=["city"]), "does not apply to the model sir"),
        (study(outputs=["peeks"]), '"peaks"'),
        (study(outputs={"peaks": {"x": "b"}}), 'no axis "b"'),
        (study(outputs={"peaks": {"z": "b"}}), "unknown key"),
        (study(parameters={"b": [1, 2], "k": 1}, outputs={"peaks": {"at": {"b": 1.9}}}), "The nearest is 2"),
        (study(parameters={"b": [1, 2], "k": 1}, outputs=["surface"]), "two numeric axes"),
        (study(parameters={"b": [1, 2], "k": [1, 2]}, trajectories=False, outputs=["surface"]), "needs trajectories"),
        (study(outputs=["sensitivity"]), "numeric axis"),
        (study(outputs={"equilibrium": {"threshold": "v"}}), "no parameter or helper"),
        (study(parameters={"b": 1, "k": "1/period", "period": [1, 2]}, outputs=["equilibrium"]), "collides"),
    ],
)
def test_keys_and_outputs_that_do_not_suit_the_study(tmp_path, content, words):
    assert words in refusal(write(tmp_path, content))


@pytest.mark.parametrize("path", sorted(STUDIES.glob("*.yaml")), ids=lambda path: path.stem)
def test_the_resolved_study_is_the_same_study(path):
    original = read_study(path)
    assert fingerprint(read_study(json.loads(json.dumps(original.as_mapping())))) == fingerprint(original)


_RICH = study(
    model={
        "compartments": ["S", "I"],
        "infected": ["I"],
        "parameters": {"b": {"max": 9}, "k": {"default": 1}},
        "define": {"f": "b*I/N"},
        "flows": {"S -> I": "f*S", "I -> S": "k*I"},
    },
    parameters={"b": "c*d*e*(2 + cos(t))", "c": axis(0.1, 1, 3)},
    cases=[{"name": "x", "d": 1}],
    sample={"n": 4, "ranges": {"e": {"from": 0.1, "to": 1}}},
    changes=[{"at": 1, "set": {"k": 2}}],
    time={"start": 0, "end": 10, "step": 1, "save_every": 1, "unit": "day"},
    trajectories=["I"],
    tolerance=1e-3,
    outputs={
        "peaks": {"x": "c", "at": {"case": "x"}},
        "convergence": {"steps": [1]},
        "sensitivity": {"of": "peak_size"},
    },
)
_WORDS = [
    "",
    "0",
    "-1",
    "1e308",
    "1e-320",
    "t",
    "b",
    "c",
    "I",
    "S",
    "name",
    "case",
    "sample",
    "from",
    "log",
    "city",
    ".",
    "\0",
    "N",
    "fit",
]
_JUNK = st.recursive(
    st.none() | st.sampled_from(_WORDS) | st.text(max_size=5) | st.integers(-3, 50),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(_WORDS), inner, max_size=3),
    max_leaves=5,
)


def _slots(tree):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree) if isinstance(tree, list) else ():
        yield tree, key
        yield from _slots(value)


def _is_read_or_cleanly_refused(path):
    try:
        assert "Runs" in describe(Target.read(path, path.parent))
    except StudyError as error:
        assert error.place.file


@pytest.mark.slow
@settings(max_examples=500)
@given(st.integers(0, len(list(_slots(_RICH))) - 1), _JUNK, st.sampled_from([None, None, *_WORDS]))
def test_any_value_anywhere_is_read_or_cleanly_refused(tmp_path, slot, junk, new_key):
    content = copy.deepcopy(_RICH)
    parent, key = list(_slots(content))[slot]
    if new_key is not None and isinstance(parent, dict):
        parent[new_key] = parent.pop(key)
    else:
        parent[key] = junk
    _is_read_or_cleanly_refused(write(tmp_path, content))


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.integers(0, 600),
    st.integers(0, 8),
    st.binary(max_size=3) | st.text("{}[]:,&*!|>'\"%#-?\n\t\\ ", max_size=4).map(str.encode),
)
def test_any_damage_to_a_file_is_read_or_cleanly_refused(tmp_path, start, length, inserted):
    text = (STUDIES / "lockdown.yaml").read_bytes()
    (tmp_path / "my.yaml").write_bytes(text[:start] + inserted + text[start + length :])
    _is_read_or_cleanly_refused(tmp_path / "my.yaml")


@pytest.mark.parametrize(
    ("keys", "words"), [({"time": {"end": "pi[a]"}}, "not a number"), ({"initial": {"I": "1e1%"}}, "one person")]
)
def test_what_only_looks_like_a_number_is_refused(keys, words):
    assert words in refusal(study(**keys))


def test_a_sample_may_span_more_than_a_float_can_hold_as_a_ratio():
    sample = {"n": 32, "ranges": {"b": {"from": 1e-300, "to": 1e10, "scale": "log"}}}
    values = read_study(study(parameters={"k": 0.2}, sample=sample)).grid["sample"].values["b"]
    assert np.diff(np.sort(np.log10(values))).max() < 2 * 310 / 32


@pytest.mark.parametrize("output", ["incidence", "prevalence", "Rt"])
def test_a_measure_that_is_asked_for_as_an_output_is_spelt_out(tmp_path, output):
    said = cli("check", write(tmp_path, study(outputs=[output]))).output
    (path := write(tmp_path, study(), "mended")).write_text(json.dumps(study())[:-1] + f", {said.split('`')[-2]}}}")
    assert len(read_study(path).measures) == 1
