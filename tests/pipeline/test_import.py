"""Importing SBML."""

import importlib.util

import libsbml
import numpy as np
import pytest
from pytest import approx

from sir_pipeline import sweep
from sir_pipeline.study.reader import read_study

import oracle
from sbml_files import INFECTION, SAME_AS_SIR, sbml
from support import cli, write


def imported(folder, *options, **features):
    result = cli("import", sbml(folder, **features), *options)
    assert result.exit_code == 0, result.output
    return write(folder, result.stdout)


@pytest.mark.parametrize("feature", SAME_AS_SIR)
def test_each_way_of_writing_sir_gives_sir(tmp_path, feature):
    path = imported(tmp_path, "--end", 50, **SAME_AS_SIR[feature])
    cube, expected = sweep(path), oracle.built_in("sir", {"b": 0.5, "k": 0.2}, [990, 10, 0], np.array([0, 50]))
    assert [cube.final_S, cube.final_I, cube.final_R, cube.total_infected] == approx(expected[:, -1], abs=2e-3)
    assert "compartments: [S, I, R]\n  infected: [I]  # guessed" in path.read_text()


def test_the_study_keeps_names_formulas_and_text(tmp_path):
    features = {"values": {"R0": 2.5, "share": 0, "i": 0}, "starts": {"beta": "R0*gamma"}}
    path = imported(tmp_path, "--infected", "I", rules={"share": "I/1000", "i": "2*share"}, **features)
    read, text = read_study(path), path.read_text()
    assert read.description == 'A "model": #1 {x}' and read.stated_value("beta") == "R0*gamma"
    assert list(read.measures) == ["share", "i_"] and "# The file's i is i_ here." in text
    assert 100 <= read.time.end <= 200 and text.count("# guessed") == 1


def test_events_build_on_each_other(tmp_path):
    events = {"time > 12": {"beta": "beta*3"}, "time >= 5": {"beta": "beta/4"}, "time >= 0": {"gamma": "0"}}
    cube = sweep(imported(tmp_path, "--end", 30, events=events))
    rates = [{"b": b, "k": 0.2} for b in (0.5, 0.125, 0.375)]
    expected = oracle.built_in("sir", lambda _, part: rates[part], [990, 10, 0], np.array([0, 30]), [5, 12])
    assert float(cube.final_S) == approx(expected[0, -1], abs=2e-3)


def delayed(model):
    model.getEvent(0).createDelay().setMath(libsbml.parseL3Formula("2"))


@pytest.mark.parametrize(
    ("features", "words"),
    [
        ({"reactions": [INFECTION, ("I", "R", "delay(I, 3)")]}, 'a delay in the reaction "r1"'),
        ({"events": {"time > 1": {"beta": "0"}}, "edit": delayed}, "the delay of the event"),
        (
            {"edit": lambda model: model.createAlgebraicRule().setMath(libsbml.parseL3Formula("beta - 1"))},
            "algebraic rule",
        ),
        ({"edit": lambda model: model.getReaction(0).setFast(True)}, 'fast reaction "r0"'),
        ({"reactions": [("S", "I", "f(S)")], "functions": {"f": "lambda(x, f(x))"}}, "calls itself"),
        ({"reactions": [("S", "I", "arctan(S)")]}, "arctan"),
        ({"reactions": [("S", "I", "absent*S")]}, '"absent" has no value'),
        ({"events": {"time > 1": {"beta": "I/100"}}}, "sets beta from values that vary"),
        ({"events": {"I > 50": {"beta": "0"}, "R > 50": {"beta": "1"}}}, "sets it too"),
        ({"rules": {"beta": "gamma", "gamma": "beta"}}, "circular"),
        ({"species": {"R": -1}}, "cannot be negative"),
    ],
)
def test_what_cannot_be_carried_over_is_refused_by_name(tmp_path, features, words):
    result = cli("import", sbml(tmp_path, **features))
    assert result.exit_code == 2 and words in result.stderr and not result.stdout


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda text: "time,cases\n1,2\n", "not SBML"),
        (lambda text: "<html/>", "not SBML"),
        (
            lambda text: text.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "other.txt">]><sbml'),
            "external entities",
        ),
        (lambda text: text.replace("<sbml", f"<sbml {COMP}"), 'package "comp"'),
        (lambda text: text.replace("</sbml>", "<a>" * 300), "limit of 200 levels"),
        (lambda text: text + " " * 20_000_000, "limit of 20,000,000 bytes"),
    ],
)
def test_files_that_are_refused(tmp_path, edit, words):
    path = sbml(tmp_path)
    path.write_text(edit(path.read_text()))
    assert words in cli("import", path).stderr


def test_the_options_and_a_missing_library(tmp_path, monkeypatch):
    assert "Choose from: I, S, R" in cli("import", sbml(tmp_path), "--infected", "X").stderr
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    assert "pip install python-libsbml" in cli("import", sbml(tmp_path)).stderr


def test_a_rate_of_change_and_a_rule_for_n_that_feed_nothing(tmp_path):
    rules = {"growth": "rateOf(I)", "N": "S + I"}
    features = {"functions": {"rateOf": "lambda(a, NaN)"}, "events": {"rateOf(I) < 0": {"top": "time"}}}
    path = imported(tmp_path, values={"growth": 0, "N": 0, "top": 0}, rules=rules, **features)
    cube = sweep(path)
    assert float(cube.top) == approx(float(cube.peak_time), rel=1e-5)
    assert cube.growth.values == approx(((0.5 * cube.S / 1000 - 0.2) * cube.I).values)
    assert "N: S + I\n" in path.read_text()
