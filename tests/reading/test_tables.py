from datetime import datetime

import pytest

from sir_pipeline import StudyError
from sir_pipeline.errors import Place
from sir_pipeline.reading.dates import read_dates
from sir_pipeline.reading.table import Cell
from sir_pipeline.study.reader import read_study

from support import refusal, study, write


def with_cases(folder, text, encoding="utf-8"):
    (folder / "cases.csv").write_bytes(text.encode(encoding))
    return write(folder, study(parameters={}, initial={}, population=5000, cases="cases.csv"))


@pytest.mark.parametrize(
    "text",
    [
        "name,b,k,initial_I\nété,0.5,0.125,1200\nother,2,0.25,1\n",
        "name;b;k;initial_I\r\nété;0,5;0,125;1200\r\nother;2;0,25;1\r\n",
        "name;b;k;initial_I\nété;0,5;0,125;1.200\nother;2;0,25;1\n",
        'name,b,k,initial_I\nété,0.5,0.125,"1,200"\nother,2,0.25,1\n',
        "sep=;\nname;b;k;initial_I\nété;50%;1/8;1 200\nother;2;25%;1\n",
        "My cases, 2020\n\nName, B , K,Initial I,,\n\n été ,0.5, 0.125,1200,,\n,,,\nother,2,0.25,1\n\n",
        "name\tb\tk\tinitial_I\nété\t5e-1\t0.125\t1.2E+03\nother\t2\t.25\t1",
        "name,b,notes,k,initial_I\nété,0.5,see paper 2,0.125,1200\nother,2,,0.25,1\n",
        "disease,group,b,k,initial_I\nété,virus,0.5,0.125,1200\nother,virus,2,0.25,1\n",
        "disease,b,k,initial_I\nété,0.5,0.125,1200\nother,2,0.25,1\n",
        ",name,b,k,initial_I\n0,été,0.5,0.125,1200\n1,other,2,0.25,1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_tables_as_people_save_them(tmp_path, text, encoding):
    assert read_study(with_cases(tmp_path, text, encoding)).grid["case"].stated == [
        {"name": "été", "b": 0.5, "k": 0.125, "initial_I": 1200},
        {"name": "other", "b": 2, "k": 0.25, "initial_I": 1},
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("b,k,initial_I\n1,1,1\n1,x,1\n", ["row 3", 'column "k"', "not a number"]),
        ("b,k,initial_I\n1,1,1\n1,-2,1\n", ["row 3", 'column "k"', "negative"]),
        ("b,k,initial_I\n1,,1\n", ["row 2", "missing"]),
        ("b,k,initial_I\n0,5,1,1\n", ["row 2", "4 cells", "comma"]),
        ("b;k;initial_I\n1;1;1,200\n", ["ambiguous", 'column "initial_I"']),
        ("b,k,k,initial_I\n1,1,1,1\n", ["repeated"]),
        ('name,b,k,initial_I\n"open,1,1,1\nx,1,1,1\n', ["quotation mark"]),
        ("name,b,k,initial_I\nx,1,1,1\nx,2,1,1\n", ["row 3", "repeated"]),
        ("name,b,k,initial_I\nx,1,1,1\ny,2,1,1\nTotal,3,2,2\n", ["row 4", "total"]),
        ("b,k,initial_I\n", ["no rows"]),
        ("", ["empty"]),
    ],
)
def test_bad_tables_are_refused_with_their_place(tmp_path, text, words):
    message = refusal(with_cases(tmp_path, text))
    assert all(word in message for word in ["cases.csv", *words]), message


def dates(*texts):
    return read_dates([Cell(text, Place("data.csv", line)) for line, text in enumerate(texts, 2)])


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d-%b-%y",
        "%d %B %Y",
        "%A, %B %d, %Y",
        "%Y-%m-%dT00:00:00Z",
    ],
)
def test_date_spellings(spelling):
    days = [datetime(1978, 1, 22), datetime(1978, 2, 3)]
    assert dates(*(day.strftime(spelling) for day in days)) == days


def test_dates_that_could_be_either_are_refused():
    with pytest.raises(StudyError, match="ambiguous: it may be 03 April 2020 or 04 March 2020"):
        dates("03/04/2020", "04/04/2020")
    with pytest.raises(StudyError, match=r"line 3.*not a date"):
        dates("2020-02-28", "2020-02-30")


def test_too_many_columns_are_refused_with_the_limit(tmp_path):
    (tmp_path / "wide.csv").write_text("b," + ",".join(f"x{n}" for n in range(1000)) + "\n1" + ",1" * 1000)
    assert "1,001 cells, and the limit is 1,000 columns" in refusal(write(tmp_path, study(cases="wide.csv")))
