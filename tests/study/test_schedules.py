"""Reading changes, tables, dates and measures."""

import numpy as np
import pytest
import xarray as xr
from pytest import approx

from sir_pipeline import sweep
from sir_pipeline.cube.contents import fingerprint
from sir_pipeline.study.reader import read_study

from support import cli, made, own_model, refusal, study, write

DATED = {"origin": "2020-03-01", "end": "2020-06-09"}
RATES = "date,region,b\n2020-02-20,North,0.9\n2020-03-01,North,0.5\n2020-03-01,South,0.7\n2020-03-21,North,0.25\n"


def with_table(folder, text, time=DATED, **options):
    (folder / "rates.csv").write_text(text)
    return write(folder, study(parameters={"b": {"table": "rates.csv", "time": "date"} | options, "k": 0.2}, time=time))


def test_a_table_with_dates_is_the_same_as_a_change(tmp_path):
    path = with_table(tmp_path, RATES, where={"region": "North"})
    sweep(path, store=tmp_path / "my.zarr")
    cube, expected = xr.open_zarr(tmp_path / "my.zarr"), sweep(study(changes=[{"at": 20, "set": {"b": 0.25}}]))
    assert cube.I.values == approx(expected.I.values, rel=1e-5)
    assert cube.swap_dims(time="date").I.sel(date="2020-04-01").time == 31
    assert "Its last value, 0.25, lasts to the end" in cli("check", path).output


def test_editing_the_rows_in_use_redoes_the_cube(tmp_path):
    texts = [RATES, RATES.replace("0.7", "0.8"), RATES.replace("0.25", "0.26")]
    first, same, other = (
        fingerprint(read_study(with_table(tmp_path, each, where={"region": "North"}))) for each in texts
    )
    assert first == same != other


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (RATES, ["rates.csv", "row 4", "repeated", 'where: {region: "North"}']),
        ("date,b\n2020-03-01,0.5\n2020-03-02,\n2020-03-03,0.4\n", ["rates.csv", "row 3", "gap", "Fill it in"]),
        ("date,b\n2020-03-02,0.5\n", ["row 2", "after the run does", "Add a row"]),
        ("date,b\n2020-03-01,0.5\n2020-03-02,-0.1\n", ["row 3", "-0.1"]),
        ("date,b\n2020-03-01,0.5\n2020-03-02,low\n", ["row 3", '"low" is not a number']),
        ("date,beta\n2020-03-01,0.5\n", ["rates.csv", '"b"']),
    ],
)
def test_a_bad_table_is_refused_with_its_row(tmp_path, text, words):
    message = refusal(with_table(tmp_path, text))
    assert all(word in message for word in words), message


def test_a_lost_row_gets_a_warning(tmp_path):
    rows = "".join(f"2020-03-{day:02},0.5\n" for day in range(1, 20) if day != 8)
    assert "1 gap, the first from day 6 (2020-03-07)" in cli("check", with_table(tmp_path, f"date,b\n{rows}")).output


HALVE = {"scale": {"b": 0.5}}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"changes": [{"when": "I"} | HALVE]}, ["changes[1].when", "not a condition", "I > 100"]),
        ({"changes": [{"when": 30} | HALVE]}, ["not a condition", "`at`"]),
        ({"changes": [{"when": "I = 30"} | HALVE]}, ["never exactly equal"]),
        ({"changes": [{"when": "I > 1 and S"} | HALVE]}, ["not a condition"]),
        ({"changes": [{"at": "I > 30"} | HALVE]}, ["Write `when`"]),
        ({"changes": [{"at": 30, "until": 20} | HALVE]}, ["ends before it starts", '"for"']),
        ({"changes": [{"at": 3, "every": 7} | HALVE]}, ["never ends"]),
        ({"changes": [{"at": 3, "for": 1, "every": 0} | HALVE]}, ["every"]),
        ({"changes": [{"at": 3, "set": {"I": 0}}]}, ["is a compartment", "move"]),
        ({"changes": [{"at": 3, "scale": {"b": "1 - I/N"}}]}, ["cannot depend on I"]),
        ({"changes": [{"at": 3, "move": {"S -> R": "60%"}}]}, ["60% * S"]),
        ({"changes": [{"at": 3, "move": {"S -> V": 1}}]}, ['"V" is not a compartment']),
        ({"changes": [{"at": "2020-03-20"} | HALVE]}, ["time.origin"]),
        ({"changes": [{"at": "20/03/2020"} | HALVE], "time": DATED}, ["year-month-day"]),
        ({"time": DATED | {"end": "2021-02-30"}}, ["no date"]),
        ({"measures": {"beds": {"new": "I -> H"}}}, ["measures.beds.new", "no flow", "S -> I, I -> R"]),
        ({"measures": {"peak_size": {"max": "I"}}}, ["taken"]),
        ({"measures": {"b": {"max": "I"}}}, ["taken"]),
        ({"measures": {"i": {"max": "I"}}}, ["taken", "letter case"]),
        ({"measures": {"x": {"first": "I"}}}, ["not a condition"]),
        ({"measures": {"x": {"max": "S -> I"}}}, ["new or total"]),
        ({"measures": {"x": {"max": "I", "final": "I"}}}, ["one kind"]),
    ],
)
def test_refusals(tmp_path, keys, words):
    message = refusal(write(tmp_path, study(**keys)))
    assert all(word in message for word in [*words, "my.yaml", "line"]), message


@pytest.mark.parametrize("word", ["mod", "floor", "sign", "if", "and", "or", "total", "date", "infections"])
def test_new_words_stay_usable_as_names(word):
    read = read_study(study(parameters={"b": f"2*{word}", word: [0.25], "k": 0.2}))
    assert read.runs(read.grid.points(np.arange(1)), 1).inputs["b"] == 0.5


def test_any_time_may_be_a_date():
    content = study(
        parameters={"b": "if(t < 2020-05-01, 0.5, 0.3)", "k": 0.2, "start": ["2020-03-11", "2020-03-21"]},
        changes=[{"at": "start", "until": "2020-04-10"} | HALVE],
        time=DATED,
    )
    read = read_study(content)
    assert (read.time.end, *read.grid["start"].labels, read.changes[0].times["until"].code) == (100, 10, 20, (40,))
    assert read.stated_value("b") == "if(t < 61, 0.5, 0.3)"


def test_equilibria_take_what_lasts_and_say_what_they_leave_out(tmp_path):
    changes = [{"at": 10, "scale": {"b": 0.5}}, {"at": 20, "for": 5, "set": {"k": 1}}, {"when": "I > 9"} | HALVE]
    table = {"table": {"time": [0, 50], "b": [2, 1]}, "between": "linear"}
    target = made(
        tmp_path, study(model="sis", parameters={"b": table, "k": 0.2}, changes=changes, outputs="equilibrium")
    )
    found = xr.open_zarr(target.folder / "equilibrium.zarr")
    assert (found.reproduction_number, found.initial_reproduction_number, found.I) == approx((2.5, 10, 600))
    assert "leave out triggered changes" in target.stamp("equilibrium").read_text()


def test_a_count_of_time_spent_is_not_taken_for_arrivals(caplog):
    model = own_model({"S -> I": "b*S*I/N", "I -> R": "k*I"}, "b k")
    sweep(study(model=model, measures={"recoveries": {"new": "R"}}))
    assert "To count arrivals, write `new: [I -> R]`" in caplog.text
