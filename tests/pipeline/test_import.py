"""Importing SBML."""

import importlib.util
import time

import libsbml
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from sir_pipeline import StudyError, sweep
from sir_pipeline.sbml.mathml import Converter
from sir_pipeline.study.reader import read_study

import oracle
from sbml_files import INFECTION, OTHERS, RECOVERY, SAME_AS_SIR, delayed_by, sbml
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


def by_hand(events, end=30):
    """The final S of the SIR model. `events` are (time, function), and those of one time read the same values."""
    now, values = 0, {"S": 990, "I": 10, "beta": 0.5, "gamma": 0.2}

    def slopes(_, y):
        infections = values["beta"] * y[0] * y[1] / 1000
        return [-infections, infections - values["gamma"] * y[1]]

    for stop in sorted({when for when, _ in events} | {end}):
        values["S"], values["I"] = solve_ivp(slopes, (now, stop), [values["S"], values["I"]], rtol=1e-10).y[:, -1]
        now, before = stop, dict(values)
        for assign in (assign for when, assign in events if when == stop):
            values |= assign(before)
    return values["S"]


def edited(path, old, new):
    assert old in path.read_text()
    return write(path.parent, path.read_text().replace(old, new), "edited")


def test_an_event_swept_past_another_reads_what_it_would_in_the_file(tmp_path):
    events = {
        "time >= 10": {"beta": "beta/2", "S": "0.9*S"},
        "time >= tau": {"gamma": "beta/2", "S": "S*(1 - beta)"},
    }
    path = imported(tmp_path, "--end", 30, values={"tau": 10}, events=events)
    first = (10, lambda old: {"beta": old["beta"] / 2, "S": 0.9 * old["S"]})
    expected = [
        by_hand([first, (tau, lambda old: {"gamma": old["beta"] / 2, "S": old["S"] * (1 - old["beta"])})])
        for tau in (5, 10, 15)
    ]
    assert sweep(edited(path, "tau: 10", "tau: [5, 10, 15]")).final_S.values == approx(expected, abs=2e-3)


def test_equalities_on_the_time_fire_once_at_each_time(tmp_path):
    events = {
        "time == 10 || time == tau": {"beta": "0.8*beta"},
        "time - 7*floor(time/7) == 0": {"S": "0.9*S"},
    }
    path = imported(tmp_path, "--end", 30, values={"tau": 20}, events=events)
    weekly = [(day, lambda old: {"S": 0.9 * old["S"]}) for day in (7, 14, 21, 28)]
    expected = [
        by_hand([*weekly, *((day, lambda old: {"beta": 0.8 * old["beta"]}) for day in {10, tau})])
        for tau in (3, 10, 20)
    ]
    assert sweep(edited(path, "tau: 20", "tau: [3, 10, 20]")).final_S.values == approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("test", "expected"),
    [
        ("time == 20 || 10 == time || time == 20", [{"at": 20}, {"at": 10}]),
        ("time != 4", [{"at": 4}]),
        ("time/7 - 1 == 2", [{"at": 21}]),
        ("xor(time > 2, time > 5) || time >= 9", [{"at": 2}, {"at": 9}]),
        ("time > 2 && time > 5", [{"at": 5}]),
        ("time >= 0", []),
        ("time > 0", [{"at": 0}]),
        ("rem(time, 7) == 3", [{"at": 3, "every": 7}]),
        ("time % 7 == 0", [{"at": 7, "every": 7}]),
    ],
)
def test_the_times_at_which_a_trigger_turns_true(tmp_path, test, expected):
    changes = read_study(imported(tmp_path, events={test: {"S": "S/2"}})).changes
    assert [{key: each.evaluate({}) for key, each in change.times.items()} for change in changes] == expected


@pytest.mark.parametrize(
    "events",
    [
        {f"time > {when}": {"beta": "0.9*beta"} for when in (1, 2, 3, "x", 40)},
        {"I > 100": {"beta": "0.1"}, "I < x": {"beta": "0.6"}},
        {"R > 100": {"S": "S/2"}, "R > x": {"S": "S/3"}},
    ],
)
def test_a_sweep_that_breaks_an_order_that_the_changes_rest_on_is_refused(tmp_path, events):
    path = imported(tmp_path, values={"x": 5}, events=events)
    read_study(edited(path, "x: 5", "x: [4, 30]"))
    with pytest.raises(StudyError, match="event_order"):
        read_study(edited(path, "x: 5", "x: [4, 100]"))


def flows_of(path):
    return {flow.arrow: flow.rate for flow in read_study(path).model.flows}


STATE = {"S": 7.0, "I": 11.0, "R": 13.0, "beta": 0.5, "gamma": 0.2, "p": 0.25}


@pytest.mark.parametrize(
    ("slopes", "expected"),
    [
        ({"S": "-beta*S*I", "I": "I*(S*beta - gamma)"}, {"S -> I": 38.5, "I ->": 2.2}),
        ({"S": "-(1 - p)*beta*S*I", "I": "I*(beta*S*(1 - p) - gamma)"}, {"S -> I": 28.875, "I ->": 2.2}),
        ({"S": "-S*(I + R)/2", "I": "0.5*R*S + I*S/2"}, {"S -> I": 84}),
        (
            {"S": "-(beta + gamma)*S", "I": "(1 - p)*beta*S", "R": "S*p*beta"},
            {"S -> I": 2.625, "S -> R": 0.875, "S ->": 1.4},
        ),
        ({"S": "-beta*S*I", "R": "beta*S*I", "I": "I*(beta*S - gamma)"}, {"S -> I": 38.5, "-> R": 38.5, "I ->": 2.2}),
        ({"S": "gamma*(R - p*I)", "I": "gamma*p*I"}, {"-> S": 2.05, "-> I": 0.55}),
    ],
)
def test_rate_rules_are_paired_however_they_are_written(tmp_path, slopes, expected):
    flows = flows_of(imported(tmp_path, reactions=[], values={"p": 0.25}, slopes=slopes))
    assert {arrow: rate.evaluate(STATE) for arrow, rate in flows.items()} == approx(expected)


@pytest.mark.parametrize("count", [7, 25])
def test_a_product_of_many_sums_is_not_multiplied_out(tmp_path, count):
    product = "*".join(f"(I + {n}*S*gamma^{n})" for n in range(1, count + 1))
    flows = flows_of(imported(tmp_path, reactions=[], slopes={"S": "-beta*S", "I": product}))
    assert flows["-> I"].evaluate(STATE) == approx(np.prod([11 + n * 7 * 0.2**n for n in range(1, count + 1)]))


@pytest.mark.parametrize(
    ("rate", "local", "expected"),
    [("gamma*I + rateOf(S)", [("S", 3)], 2.2), ("gamma*I + rateOf(beta)", [], 2.2), ("-slope(S)", [], 0.0385)],
)
def test_rate_of_follows_the_scope_of_its_name(tmp_path, rate, local, expected):
    functions = {"rateOf": "lambda(a, NaN)", "slope": "lambda(R, rateOf(R))"}
    model = read_study(imported(tmp_path, reactions=[INFECTION, ("I", "R", rate, *local)], functions=functions)).model
    assert model.expand(model.flows[1].rate).evaluate(STATE) == approx(expected)


def reversible(model):
    for reaction in model.getListOfReactions():
        reaction.setReversible(True)


@pytest.mark.parametrize("method", ["gillespie", "binomial"])
@pytest.mark.parametrize(
    ("features", "words"),
    [
        ({"reactions": [("S I", "I I R", INFECTION[2])]}, 'the reaction "r0"'),
        ({"reactions": [INFECTION, ("I I", "R", "gamma*I")]}, 'the reaction "r1"'),
        ({"reactions": [INFECTION, ("", "S S S S S", "gamma")]}, 'the reaction "r1"'),
        ({"reactions": [INFECTION, ("I", "R", "gamma*(I - R)")], "edit": reversible}, '"r1" is reversible'),
        (SAME_AS_SIR["rate rules"], 'the rate rule for "S"'),
    ],
)
def test_flows_that_are_not_the_files_events_refuse_chance(tmp_path, features, words, method):
    path = imported(tmp_path, "--end", 9, **features)
    timing = "time: {end: 9, step: 0.1}" if method == "binomial" else "time: {end: 9}"
    with pytest.raises(StudyError, match=words) as caught:
        read_study(edited(path, "time: {end: 9}", f"{timing}\nmethod: {method}"))
    assert (
        "deterministic_only" in caught.value.fix
        and words in read_study(path).as_mapping()["model"]["deterministic_only"]
    )


def test_reactions_of_one_person_allow_chance(tmp_path):
    reactions = [("S I", "I I", "(1 - gamma)*beta*S*I/1000"), RECOVERY, ("", "S", "gamma")]
    path = imported(tmp_path, reactions=reactions, edit=reversible)
    read = read_study(edited(path, "model:\n", "method: gillespie\nmodel:\n"))
    assert "deterministic_only" not in read.as_mapping()["model"]


@pytest.mark.parametrize(("count", "words"), [(190, "infected: [X0, X1, "), (2000, "2,000 compartments")])
def test_many_species_are_imported_or_refused_quickly(tmp_path, count, words):
    ring = [(f"X{n}", f"X{(n + 1) % count}", f"k*X{n}*X{(n + 1) % count}", ("k", 1)) for n in range(count)]
    path = sbml(tmp_path, reactions=ring, species={f"X{n}": 1 for n in range(count)})
    began = time.process_time()
    assert words in cli("import", path).output and time.process_time() - began < 10


def test_a_delay_is_imported_as_after(tmp_path):
    study = read_study(imported(tmp_path, **OTHERS["a delayed trigger"]))
    assert str(study.changes[0]).startswith("when I > 50, after wait")


def called_off(model):
    model.getEvent(0).getTrigger().setPersistent(False)


@pytest.mark.parametrize(
    ("features", "words"),
    [
        ({"reactions": [INFECTION, ("I", "R", "delay(I, 3)")]}, 'a delay in the reaction "r1"'),
        ({"events": {"time > 1": {"beta": "0"}}, "edit": delayed_by("I")}, 'the delay of the event "1", which varies'),
        ({"events": {"I > 50": {"beta": "0"}}, "edit": delayed_by("2", then=called_off)}, "called off"),
        ({"events": {"I > 50": {"beta": "0"}, "I < 5": {"beta": "1"}}, "edit": delayed_by("2")}, "sets it too"),
        ({"events": {"time > 1": {"S": "S/2"}, "time > 2": {"S": "9"}}, "edit": delayed_by("2")}, "before its delay"),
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
        ({"events": {"I > 50": {"gamma": "1"}, "time > 9": {"beta": "gamma"}}}, 'the gamma that the event "1" sets'),
        ({"events": {"time == 9 && I > 50": {"S": "0"}}}, "only for an instant"),
        ({"events": {"I == 50": {"S": "0"}}}, "only for an instant"),
        ({"events": {"rem(time, 7) == 0": {"beta": "beta/2"}}}, "sets beta from values that vary"),
        ({"events": {"rem(time, 7) == 0": {"S": "S/2"}, "time > 14": {"S": "S/3"}}}, "can fire together"),
        ({"events": {"I > 50": {"gamma": "1"}, "I >= 50": {"S": "gamma*S"}}}, "both use gamma"),
        ({"events": {"time > 9": {"I": "0"}, "time > 9 && I > 5": {"beta": "0"}}}, "both use I"),
        ({"events": {"time > 1": {"I": "99"}, "I > 50": {"S": "S/2"}, "I > 60": {"S": "S/3"}}}, "both use S"),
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


@pytest.mark.parametrize(("formula", "value"), [("xor(0.1, 10)", 0), ("xor(0, -2)", 1), ("!(0 - 0.1)", 0), ("!0", 1)])
def test_any_number_but_0_is_true(formula, value):
    assert Converter({})(libsbml.parseL3Formula(formula), "a test").evaluate({}) == value
