"""Surveillance files, unedited."""

from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pytest

from sir_pipeline import analyse
from sir_pipeline.analysis.fit.observations import read_observations
from sir_pipeline.reading.weeks import start_of_week
from sir_pipeline.study.reader import read_study

import oracle
from support import cli, refusal, study, write

EXPECTED = [0, 7, 14], [7, 14, 21], [5, 1200, 30]


def path_of(folder, text, data="data.csv", **options):
    if text:
        (folder / data).write_text(text)
    fit = {"data": data, "time": "date", "origin": "2020-12-14", "observe": {"cases": "new_infections"}} | options
    return write(folder, study(parameters={"b": [0.3, 0.6], "k": 0.2}, outputs={"fit": fit}))


def read(*arguments, **options):
    found = read_study(path_of(*arguments, **options))
    return read_observations(found, found.outputs["fit"])


def rows(observations):
    [column] = observations.columns.values()
    return column.since.tolist(), column.times.tolist(), column.values.tolist()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,cases\n2020-12-21,5\n2020-12-28,1200\n2021-01-04,30\nTotal,1235\n", {}),
        ("date,cases\n2020-12-07,1\n2020-12-14,2\n2020-12-21,5\n2020-12-28,1200\n2021-01-04,30\n2022-01-03,0\n", {}),
        ("date,cases\n2020-12-21T00:00:00+01:00,5\n2020-12-28 00:00:00-0500,1200\n2021-01-04T00:00:00.000Z,30\n", {}),
        (
            "date,in,cases\n2020-12-21,North,5\n2020-12-28,NORTH,1200\n2021-01-04,north.,30\n",
            {"where": {"in": "North"}},
        ),
        ("date,cases\n2020-W51,5\n2020-W52,1200\n2020-W53,30\n", {}),
        (
            "Y,W,cases\n2020,53,30\n2020,51,5\n2020,52,1200\n",
            {"time": ["Y", "W"], "weeks": "cdc", "origin": "2020-12-13"},
        ),
        ("date,cases\n2020-12-21,5\n2020-12-24,\n2020-12-28,1205\n2021-01-04,1235\n", {"cumulative": ["cases"]}),
        (
            "Province,Country,12/21/20,12/28/20,1/4/21\n,North,5,1200,30\n,South,1,2,3\n",
            {"where": {"Country": "North"}},
        ),
        ("Country,12/21/20,12/28/20,1/4/21\nNorth,5,1200,30\nSouth,1,2,3\n", {"observe": {"North": "new_infections"}}),
        ("date,cases\n2020-11-30,X\n2020-12-21,5\n2020-12-28,1200\n2021-01-04,30\n2024-01-01,tbc\n", {"interval": 7}),
        ("date,cases\n2020-51,5\n2020-52,1200\n2020-53,30\n", {}),
        ("date,cases\n202051,5\n202052,1200\n202053,30\n", {}),
        ("date,cases\n44186,5\n44193,1200\n44200,30\nSource: the ministry, 2021\n", {}),
        ("date,cases\n2020-12-14,5\n2020-12-21,1200\n2020-12-28,30\n", {"dated": "start"}),
        ("Place,21Dec2020,28Dec2020,04Jan2021,Total\nNorth,5,1200,30,1235\n", {}),
        ("Place,2020-W51,2020-W52,2020-W53\nA,1,200,0\nB,4,1000,30\n", {"rows": "sum"}),
        (
            "date,in,cases\n2020-12-21,A,2\n2020-12-21,B,3\n2020-12-21,C,9\n"
            "2020-12-28,A,1200\n2020-12-28,B,0\n2021-01-04,B,10\n2021-01-04,A,20\n",
            {"rows": "sum", "where": {"in": ["A", "B"]}},
        ),
        (
            "date,what,n\n2020-12-21,ill,5\n2020-12-21,dead,1\n2020-12-28,ill,1200\n2021-01-04,ill,30\n",
            {"observe": {"x": {"is": "new_infections", "column": "n", "where": {"what": "ill"}}}},
        ),
    ],
)
def test_forms_of_file(tmp_path, text, options):
    observations = read(tmp_path, text, **options)
    assert rows(observations) == EXPECTED and not observations.warnings


def test_a_line_list(tmp_path):
    text = "id,date\n1,2020-12-18\n2,2020-12-16\n3,\n4,2020-12-18\n"
    options = {"rows": "count", "observe": {"count": "new_infections"}}
    found = read(tmp_path, text, **options)
    assert rows(found) == ([0, 1, 2, 3], [1, 2, 3, 4], [0, 1, 0, 2]) and "1 row with no date" in found.warnings[0]
    assert rows(read(tmp_path, text, **options, dated="start", interval=3)) == ([0, 3], [3, 6], [1, 2])
    weekly = "id,date\n1,2020-W51\n2,2020-W53\n3,2020-W53\n"
    assert rows(read(tmp_path, weekly, **options)) == (*EXPECTED[:2], [1, 0, 2])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("year,month,cases\n2021,1,5\n2021,2,9\n", {"time": ["year", "month"]}),
        ("y,x,cases\n2021,Jan,5\n2021,February,9\n", {"time": ["y", "x"]}),
        ("date,cases\n2021-01,5\n2021-02,9\n", {"period": "month"}),
        ("date,cases\n2021M01,5\n2021M02,9\n", {}),
    ],
)
def test_months_are_not_weeks(tmp_path, text, options):
    assert rows(read(tmp_path, text, **options)) == ([18, 49], [49, 77], [5, 9])


def test_a_sum_with_a_missing_part_is_missing(tmp_path):
    text = "date,cases\n2020-12-21,2\n2020-12-21,3\n2020-12-28,NA\n2020-12-28,7\n2021-01-04,30\n"
    found = read(tmp_path, text, rows="sum")
    assert rows(found) == ([0, 14], [7, 21], [5, 30]) and "but 1 at 2021-01-04" in found.warnings[0]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet()
    for row in [["Weekly cases"], [], ["Date", "Cases"], [date(2020, 12, 21), 5], [datetime(2020, 12, 28), 1200.0]]:
        sheet.append(row)
    sheet.append(["2021-01-04", "30"])
    book.save(tmp_path / "data.xlsx")
    assert rows(read(tmp_path, "", "data.xlsx")) == EXPECTED
    assert "cannot be read as a workbook" in refusal(path_of(tmp_path, "date,cases", "data.xlsx"))


@pytest.mark.parametrize("note", ["", '"two\nlines"'])
def test_a_long_file_keeps_its_line_numbers(tmp_path, note):
    others = f"2020-12-21,Elsewhere in the south,1,{note}\n" * 30_000
    text = (
        f"Cases\ndate,region,cases,note\n{others}2020-12-21, north ,5,\n\n2020-12-28, north ,1200,\n2021-01-04, north "
        ",30,"
    )
    assert rows(read(tmp_path, text, where={"region": "North"})) == EXPECTED
    assert f"row {text.count(chr(10))}," in refusal(
        path_of(tmp_path, text.replace("1200", "many"), where={"region": "North"})
    )
    assert 'Did you mean "north"' in refusal(path_of(tmp_path, text, where={"region": "Norht"}))


def test_weeks_agree_with_the_calendar():
    for year, week in ((2015, 53), (2016, 1), (2020, 10), (2021, 1)):
        assert start_of_week(f"{year}-W{week}", "iso").date() == date.fromisocalendar(year, week, 1)
    assert [start_of_week(each, "cdc").date() for each in ("2014-W53", "2015-W01")] == [
        date(2014, 12, 28),
        date(2015, 1, 4),
    ]


def test_a_weekly_rate_holds_from_the_start_of_its_week(tmp_path):
    (tmp_path / "b.csv").write_text("time,b\n2020-W10,0.5\n2020-W11,0.3\n")
    content = study(parameters={"b": {"table": "b.csv"}, "k": 0.2}, time={"origin": "2020-03-02", "end": 50})
    assert read_study(write(tmp_path, content)).tables["b"].times.tolist() == [0, 7]


def daily(*values):
    return "date,cases\n" + "".join(
        f"{date(2020, 12, 15) + timedelta(day)},{value}\n" for day, value in enumerate(values)
    )


NUMBERS, ILL = {"origin": None}, {"observe": {"cases": "I"}}


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("date,town,cases\n2020-12-21,A,1\n2020-12-21,B,2\n", ILL, 'where: {town: "A"}'),
        ("date,cases\n2020-12-21,5\n2020-12-28,9\n2021-01-11,3\n", {}, "`interval: 7`"),
        ("date,cases\n2020-W51,5\n2020-W52,1\n2021-W02,3\n", {}, "never 0, and rows are absent"),
        (daily(*range(9)), {}, "`cumulative: [cases]`"),
        (daily(5, "7.010", 3), {}, "7.010 among whole numbers"),
        (daily(5, -2, 3, 1), {"likelihood": "poisson"}, "1 negative count, the first in row 3"),
        ("date,cases\n51,5\n52,9\n1,3\n2,1\n", NUMBERS | ILL, "`time: [YEAR, date]`"),
        ("date,cases\n28.02,5\n29.02,9\n1.03,3\n", NUMBERS | ILL, "add the year"),
    ],
)
def test_check_warns_of_what_may_be_misread(tmp_path, text, options, words):
    assert words in cli("check", path_of(tmp_path, text, **options)).output.partition("Warning")[2]


def test_counts_that_only_rise_can_be_declared_not_cumulative(tmp_path):
    said = cli("check", path_of(tmp_path, daily(*range(9)), cumulative=[])).output
    assert "valid" in said and "never falls" not in said


def test_check_says_what_was_read(tmp_path):
    said = cli("check", path_of(tmp_path, daily(*[4, 2] * 52), until="2020-12-24")).output
    assert "100 rows from day 1 (2020-12-15) to day 100 (2021-03-24), 1 apart; 4 more are outside the span" in said
    assert "10 values from 2 to 4, which are counts, of 30 in all; 90 later ones are held out" in said


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("date,town,cases\n2020-12-21,A,1\n2020-12-21,B,2\n", {}, ["row 3", "where: {town"]),
        ("date,cases\n2021-W53,1\n", {}, ["row 2", "no ISO week 53", "weeks: cdc"]),
        ("Place,12/21/20,12/28/20\nA,1,2\nB,1,2\n", {}, ["2 rows could be", 'where: {Place: "A"}']),
        (daily(5, 2.5, 3), {"likelihood": "poisson"}, ["row 3", "whole count", "likelihood: normal"]),
        (daily(5, 2, 3), {"cumulative": ["case"]}, ['Did you mean "cases"']),
        ("date,cases\n2021-01,5\n2021-02,9\n", {}, ["weeks or months", "period: month"]),
        (daily(5, 2, 3), {"likelihood": "binomial"}, ["`of` go together"]),
        (
            daily(5, 2, 3),
            {"observe": {"cases": {"is": "I/N", "likelihood": "binomial", "of": 4}}},
            ["row 2", "5 out of 4"],
        ),
        (daily(5, 2, 3), {"observe": {"cases": {"is": "I", "delay": "0.4 - b"}}}, ["cases.delay", "negative"]),
        (daily(5, 2, 3), {"observe": {"cases": {"is": "I", "delay": {"mean": 3}}}}, ['"sd" is missing']),
        (daily(5, 2, 3), {"observe": {"cases": {"column": "cases"}}}, ['"is" is missing']),
        (daily(5, 2, 3), {"knots": {"b": {"from": 0, "to": 1}}}, ["knots.b", "not a table"]),
        (daily(5, 2, 3), {"time": ["a", "b", "c"]}, ["fit.time"]),
        (daily(5, 2, 3), {"priors": {"b": {"normal": [1, 1]}}}, ["draws"]),
        (daily(5, 2, 3), {"priors": {"k": {"normal": [1, 1]}}, "draws": 9}, ['"k" is not fitted']),
        (daily(5, 2, 3), {"priors": {"b": {"gamma": [1, 1]}}, "draws": 9}, ["priors.b", "normal"]),
    ],
)
def test_refusals(tmp_path, text, options, words):
    message = refusal(path_of(tmp_path, text, **options))
    assert all(word in message for word in words), message


def test_a_suppressed_count_is_refused_with_what_to_write(tmp_path):
    assert "middle of its range" in refusal(path_of(tmp_path, "date,cases\n2020-12-21,<5\n2020-12-28,12\n"))


@pytest.mark.slow
def test_a_forecast_fills_the_weeks_that_the_data_lack():
    weeks = {"time": [7, 14, 21, 28, 35, 42], "cases": [12, 80, None, None, 60, 15]}
    content = study(parameters={"b": [0.3, 0.6], "k": 0.2}, time={"end": 56, "save_every": 7})
    result = analyse(content, "fit", data=weeks, observe={"cases": "new_infections"})
    forecast, b = result.tables["forecast"], result.tables["fit"].value[0]
    truth = oracle.built_in("sir", {"b": b, "k": 0.2}, [999, 1, 0], np.arange(0, 57.0, 7))
    assert forecast.time.tolist() == list(range(7, 57, 7))
    assert forecast.best.to_numpy() == pytest.approx(-np.diff(truth[0]), rel=1e-4)


def test_a_forecast_thins_each_long_gap_by_itself():
    days = {"time": [1, 2, 3, 4, 5, 6, 3005, 3006], "cases": [1, 1, None, None, 2, 3, None, 0]}
    content = study(parameters={"b": [0.3, 0.6], "k": 0.2}, time={"end": 8006, "save_every": 100})
    times = analyse(content, "fit", data=days, observe={"cases": "new_infections"}).tables["forecast"].time
    assert times[:6].tolist() == [1, 2, 3, 4, 5, 6] and times.is_monotonic_increasing and times.is_unique
    assert times.between(7, 3005).sum() == 1000 and (times > 3006).sum() == 1000 and times.iloc[-1] == 8006
