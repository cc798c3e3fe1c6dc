"""Census files, matrices in long form, DataFrames, and merging members."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from sir_pipeline import analyse, sweep
from sir_pipeline.reading import document
from sir_pipeline.reading import table as table_reader
from sir_pipeline.reading.labels import members_meant
from sir_pipeline.study.reader import read_study

from support import cli, refusal, study, write

AGES = [{"name": "0-4", "population": 300}, {"name": "5+", "population": 700}]
MATRIX = [[9, 3.5], [1.5, 5]]
PAIR = {"from": "who", "to": "whom", "value": "mean"}
CENSUS = (
    "World population\n\nArea,Year,Age Band,Men,Women\nNorth,2020,0-4,1,2\nSouth,2019,0-4,9,9\nSouth,2020,0-4,0.1,0.2\n"
    "South,2020,5+,0.3,0.4\nSouth,2020,Total,0.4,0.6\n\nFigures are in thousands, at mid-year.\n"
)


def path_of(folder, text="", keys=(), **grouping):
    (folder / "file.csv").write_text(text)
    return write(folder, study(population=None, groups={"age": {"members": AGES} | grouping}) | dict(keys))


def read(*arguments, **grouping):
    return read_study(path_of(*arguments, **grouping))


def matrix(found):
    return found.groups.groupings[0].contacts[0].matrix.values.tolist()


def sizes(found):
    return found.by_group(found.runs({}, 1).initial).sum(axis=0)[:, 0].tolist()


@pytest.mark.parametrize(
    ("label", "name"),
    [
        *((label, "0-4") for label in ["[0,5)", "X0.4", "00_04", "0 to 4", "0–4 years", "Under 5", "<5", "[0, 4]"]),
        *((label, "65+") for label in ["X65.", "[65,Inf)", "65 and over", "≥65"]),
        ("01", "1"),
        ("1-4", None),
        ("[0,4)", None),
    ],
)
def test_spellings_of_a_member(label, name):
    assert members_meant(label, ["0-4", "65+", "1", "14"]) == [name] * bool(name)


def test_codes_are_matched_by_their_value_and_not_their_position(tmp_path):
    members = [{"name": "02", "population": 1}, {"name": "01", "population": 2}]
    assert matrix(read(tmp_path, "x,1,2\n1,5,1.5\n2,3.5,9\n", members=members, contacts="file.csv")) == MATRIX


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,0-4,5+\n0-4,9,3.5\n5+,1.5,5\nSource: Someone and others, 2008\n", {}),
        ("age;0-4;5+\n0-4;9;3,5\n5+;1,5;5\n\nMean contacts in a day, by age.\nWeighted for the weekend\n", {}),
        ('"","X0.4","X5."\n"[0,5)",9,3.5\n"5+",1.5,5\n', {}),
        ("age,0-4,5+,Total\n0-4,9,3.5,12.5\n5+,1.5,5,6.5\nTotal,10.5,8.5,19\n", {}),
        ('whom,who,mean\n5+,5+,5\n5+,"[0,5)",3.5\n0-4,5+,1.5\n0-4,0-4,9\n', {"columns": PAIR}),
        (
            "in,who,whom,mean\nhome,5+,5+,2\nwork,5+,5+,3\nhome,0-4,5+,3.5\nhome,5+,0-4,1.5\nhome,0-4,0-4,9\nall,5+,5+,5\n",
            {"columns": PAIR, "where": {"in": ["home", "work"]}, "rows": "sum"},
        ),
    ],
)
def test_matrices(tmp_path, text, options):
    found = read(tmp_path, text, contacts={"table": "file.csv"} | options)
    assert matrix(found) == MATRIX and not found.reading_warnings


@pytest.mark.parametrize("text", [",2\n3,\n", "x,0-4,5+\n0-4,-,2\n5+,3,NA\n", "x,0-4,5+\n0-4,,2\n5+,3,\n"])
def test_an_empty_diagonal_is_0_and_for_contacts_gets_a_warning(tmp_path, text):
    found = read(tmp_path, text, contacts="file.csv")
    assert matrix(found) == [[0, 2], [3, 0]] and "empty diagonal" in found.reading_warnings[0]
    assert not read(tmp_path, text, moves="file.csv").reading_warnings


def test_a_census(tmp_path):
    columns = {"name": "Age Band", "population": "1000*(Men + Women)", "b": "b*Women/0.4"}
    found = read(
        tmp_path, CENSUS, members={"table": "file.csv", "where": {"Area": "South", "Year": 2020}, "columns": columns}
    )
    assert sizes(found) == approx([300, 700]) and found.groups.groupings[0].labels == ("0-4", "5+")
    assert [each.evaluate({"b": 1}) for each in found.groups.values_of("b")] == approx([0.5, 1])
    summed = {"table": "file.csv", "where": {"Year": 2020}, "rows": "sum", "columns": columns}
    assert sizes(read(tmp_path, CENSUS, members=summed)) == approx([3300, 700])


def test_a_total_among_the_rows_that_are_added_up_gets_a_warning(tmp_path):
    text = "area,age,n\n" + "".join(
        f"{area},{age},{n}\n" for age in "abc" for area, n in zip("XYZ", (1, 2, 3), strict=True)
    )
    members = {"table": "file.csv", "rows": "sum", "columns": {"name": "age", "population": "n"}}
    assert "one is the sum of the others" in read(tmp_path, text, members=members).reading_warnings[0]


def test_points_between_thousands_in_members_get_a_warning(tmp_path):
    assert (
        '"300.000"' in read(tmp_path, "name;population\na;300.000\nb;700.000\n", members="file.csv").reading_warnings[0]
    )


@pytest.mark.parametrize(
    ("text", "grouping", "words"),
    [
        (
            "who,whom,mean\n0-4,5+,1\n5+,0-4,2\n5+,5+,1\n",
            {"contacts": "file.csv"},
            ["{from: who, to: whom, value: mean}"],
        ),
        (
            "who,whom,mean\n0-4,5+,1\n0-4,5+,2\n",
            {"contacts": {"table": "file.csv", "columns": PAIR}},
            ["row 3", "rows: sum"],
        ),
        (
            "who,whom,mean\n0-4,5-9,1\n",
            {"contacts": {"table": "file.csv", "columns": PAIR}},
            ['member is called "5-9"'],
        ),
        ("who,whom,mean\n0-4,5+,\n", {"contacts": {"table": "file.csv", "columns": PAIR}}, ["row 2", "0 where"]),
        ("1,2\n3,4\n", {"contacts": {"table": "file.csv", "sheet": "UK"}}, ["not a workbook"]),
        ("1,2\n3,4\n", {"contacts": [{"table": "file.csv", "weight": 2}]}, ["{matrix: {table"]),
        (CENSUS, {"members": "file.csv"}, ["expected column names", "columns"]),
        (
            CENSUS,
            {"members": {"table": "file.csv", "columns": {"name": "Age Band", "population": "Men"}}},
            ["repeated", "where"],
        ),
        (
            CENSUS,
            {"members": {"table": "file.csv", "columns": {"name": "Area", "population": "Men+Womn"}}},
            ['"Women"?', "DataFrame"],
        ),
        ("", {"merge": {"all": ["0-4", "5-9"]}}, ["merge.all[2]", '"5-9"']),
        ("", {"merge": {"a": "0-4", "b": ["0-4", "5+"]}}, ["in a already"]),
        ("", {"merge": {"5+": "0-4"}}, ["another member"]),
        ("", {"merge": {"young": "0-3"}}, ["whole members"]),
    ],
)
def test_refusals(tmp_path, text, grouping, words):
    message = refusal(path_of(tmp_path, text, **grouping))
    assert all(word in message for word in words), message


def test_merging_adds_people_and_averages_what_each_has(tmp_path):
    members = [
        {"name": "0-1", "population": 100, "initial_I": 1, "k": 0.5, "initial_R": "0.1*population"},
        {"name": "2-4", "population": 200, "initial_I": 2},
        {"name": "5+", "population": 700},
    ]
    keys, contacts = {"initial": None}, [[5, 2, 2.5], [1, 9, 4], [0.4, 1.1, 5]]
    found = read(tmp_path, "", keys, members=members, contacts=contacts, merge={"0-4": "0-4"})
    assert np.array(matrix(found)) == approx(np.array(MATRIX))
    assert found.runs({}, 1).initial.ravel() == approx([287, 700, 3, 0, 10, 0])
    assert found.groups.values_of("k")[0].evaluate({"k": 0.2}) == approx(0.3)
    assert matrix(read(tmp_path, "", keys, members=members, contacts=MATRIX, merge={"0-4": ["0-1", "2-4"]})) == MATRIX


def test_dataframes():
    labels = ["5+", "0-4"]
    members = pd.DataFrame({"Population": [300, 700], "k": [0.1, np.nan]}, index=labels[::-1])
    contacts = pd.DataFrame([[5, 1.5], [3.5, 9]], labels, labels)
    rates = pd.DataFrame({"b": [0.5, 1.125]}, pd.to_datetime(["2020-03-01", "2020-03-11"]))
    pairs = contacts.stack().rename_axis(["who", "whom"]).to_frame("mean")
    for given in (contacts, [{"matrix": contacts}], pd.DataFrame(MATRIX), {"table": pairs, "columns": PAIR}):
        found = read_study(
            study(
                parameters={"b": {"table": rates}, "k": 0.2},
                population=None,
                groups={"age": {"members": members, "contacts": given}},
                time={"origin": "2020-03-01", "end": 50},
            )
        )
        assert (matrix(found), sizes(found)) == (MATRIX, approx([300, 700]))
        assert (found.tables["b"].times.tolist(), found.tables["b"].values.tolist()) == ([0, 10], [0.5, 1.125])


def test_a_file_is_parsed_once(tmp_path, monkeypatch):
    whole = []
    monkeypatch.setattr(
        table_reader, "_filled", lambda *given, own=table_reader._filled: whole.append(1) or own(*given)
    )
    members = [{"name": f"p{n}", "population": 1, "b": {"table": "file.csv", "column": f"p{n}"}} for n in range(20)]
    text = "time," + ",".join(each["name"] for each in members) + "\n0" + ",0.5" * 20
    read(tmp_path, text, {"parameters": {"k": 0.2}}, members=members)
    assert sum(whole) == 1


def sharing(table, count):
    members = [{"name": f"p{n}", "population": 1, "b": {"table": table, "column": f"p{n}"}} for n in range(count)]
    return study(population=None, parameters={"k": 0.2}, initial={"I": 1}, groups={"place": {"members": members}})


@pytest.mark.parametrize("kind", [pd.DataFrame, dict])
def test_a_table_that_members_share_counts_once_towards_the_limit(kind, monkeypatch):
    monkeypatch.setattr(document, "MAX_DICT_VALUES", 2000)
    columns = {"time": np.arange(40.0)} | {f"p{n}": 0.5 + n + np.arange(40) / 64 for n in range(20)}
    tables = read_study(sharing(kind(columns), 20)).groups.values_of("b")
    assert [each.values.tolist() for each in tables] == [columns[f"p{n}"].tolist() for n in range(20)]


def test_an_error_in_a_shared_table_names_the_member_that_reads_it():
    message = refusal(sharing(pd.DataFrame({"time": [0, 10], "p0": [1, 2], "p1": [1, -2]}), 2))
    assert 'members[2].b.table, row 2, column "p1"' in message


@pytest.mark.parametrize("shape", [(100_001, 2), (21_000, 1000)])
def test_a_dataframe_beyond_the_limits_is_refused_before_it_is_read(shape):
    message = refusal(sharing(pd.DataFrame(np.zeros(shape, np.int8)), 1))
    assert f"{shape[0]:,} rows of {shape[1]:,} columns" in message and "in pandas first" in message


def test_a_study_may_use_only_some_columns_of_its_cases(tmp_path):
    (tmp_path / "draws.csv").write_text("b,share,k,sigam\n0.5,0.3,0.1,1\n0.6,0.2,0.2,1\n")
    found = read_study(write(tmp_path, study(model="seir", parameters={"sigma": 1}, cases="draws.csv")))
    assert list(found.grid.swept) == ["b", "k"] and 'Nothing uses the column "share"' in found.reading_warnings[0]
    assert "sigma" in refusal(write(tmp_path, study(model="seir", parameters={}, cases="draws.csv")))
    found = read_study(write(tmp_path, study(parameters={"k": 1}, cases={"table": "draws.csv", "columns": {"b": "b"}})))
    assert found.grid["case"].stated == [{"b": 0.5}, {"b": 0.6}] and not found.reading_warnings


def test_a_rate_from_a_line_list_is_0_on_days_without_rows(tmp_path):
    (tmp_path / "doses.csv").write_text("id,time\n1,2.5\n2,4\n3,2\n")
    table = read_study(
        write(tmp_path, study(parameters={"b": {"table": "doses.csv", "rows": "count"}, "k": 1}))
    ).tables["b"]
    assert table.at(np.arange(7.0)).tolist() == [0, 0, 2, 0, 1, 0, 0]


@pytest.mark.parametrize("between", ["hold", "linear"])
def test_knots_can_be_swept(tmp_path, between):
    knots = {"table": {"time": [0, 20, 50], "b": ["0.6", "low", "2*low"]}, "between": between}
    content = study(parameters={"b": knots, "low": [0.1, 0.15], "k": 0.2})
    cube = sweep(content)
    for low in (0.1, 0.15):
        plain = knots | {"table": {"time": [0, 20, 50], "b": [0.6, low, 2 * low]}}
        assert cube.I.sel(low=low).values == approx(sweep(study(parameters={"b": plain, "k": 0.2})).I.values, abs=1e-3)
    assert read_study(read_study(content).as_mapping()).as_mapping() == read_study(content).as_mapping()
    assert "a table of 3 rows (0.6, low, 2*low)" in cli("check", write(tmp_path, content)).output
    assert "negative" in refusal(study(parameters={"b": knots, "low": [-0.1, 0.15], "k": 0.2}))


def checked_census(folder, men="1500", within="8", between="4.8"):
    (folder / "census.csv").write_text(f"age,men,women\n0-9,310,295\n10-19,330,315\n20+,{men},520\n")
    (folder / "pairs.csv").write_text(
        f"a,b,mean\nyoung,young,{within}\nyoung,20+,{between}\n20+,young,1.5\n20+,20+,7\n"
    )
    age = {
        "members": {"table": "census.csv", "columns": {"name": "age", "population": "1000*(men + women)"}},
        "merge": {"young": ["0-19"]},
        "contacts": {"table": "pairs.csv", "columns": {"from": "a", "to": "b", "value": "mean"}},
    }
    return cli("check", write(folder, study(groups={"age": age}, population=None))).output


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"men": "1.500"}, "men has 1.500 among whole numbers"),
        ({"within": "NA"}, '"young" to itself is missing'),
        ({"between": "NA"}, "pairs.csv, line 3"),
    ],
)
def test_doubtful_cells_are_named_through_columns_and_merges(tmp_path, cells, words):
    assert words in checked_census(tmp_path, **cells) and words not in checked_census(tmp_path)


def test_merging_keeps_a_share_of_the_whole_population(tmp_path):
    sizes, seeds = {"a": 100, "b": 100, "c": 200}, "10*population/total(population)"
    members = [{"name": name, "population": size, "initial_I": seeds} for name, size in sizes.items()]
    found = read(tmp_path, "", {"initial": None}, members=members, merge={"ab": ["a", "b"]})
    assert found.by_group(found.runs({}, 1).initial)[1].ravel() == approx([5, 5])


@pytest.mark.parametrize(
    ("seeds", "merged", "words"),
    [("1%", "all", "part of one person"), ("total(population^2)/1e5", "all", "other groups"), (1, " ", "empty")],
)
def test_merging_refuses_what_it_would_misread(tmp_path, seeds, merged, words):
    members = [each | {"initial_I": seeds} for each in AGES]
    assert words in refusal(path_of(tmp_path, "", {"initial": None}, members=members, merge={merged: ["0-4", "5+"]}))


@pytest.mark.parametrize("value", ["9e-1", "90%", "9/10"])
def test_a_last_row_in_words_is_no_footer(tmp_path, value):
    (tmp_path / "cases.csv").write_text(f"name,b\nlow risk,0.3\n\nvery high risk,{value}\n\nAll were made up.\n")
    path = write(tmp_path, study(parameters={"k": 0.2}, cases="cases.csv"))
    assert read_study(path).grid["case"].values["b"] == approx([0.3, 0.9])
    assert '"All were made up." on are taken for a footer' in " ".join(cli("check", path).output.split())


def test_no_case_is_taken_for_a_total():
    cases = {"table": {"name": ["all", "total", "some"], "b": [1, 2, 3]}, "columns": {"name": "name", "b": "b"}}
    assert len(read_study(study(parameters={"k": 0.2}, cases=cases)).grid["case"]) == 3


def test_a_key_that_only_later_rows_have_is_not_dropped():
    assert "initial_R" in refusal(study(parameters={"k": 0.2}, cases={"table": [{"b": 1}, {"b": 2, "initial_R": 500}]}))


@pytest.mark.parametrize(("diagonal", "is_doubted"), [(("", 5), True), (("", ""), False)])
def test_a_diagonal_that_is_only_partly_empty_is_doubted(tmp_path, diagonal, is_doubted):
    path = path_of(tmp_path, "x,0-4,5+\n0-4,{},1\n5+,2,{}\n".format(*diagonal), moves="file.csv")
    assert ('"0-4" to itself is missing' in cli("check", path).output) == is_doubted


def test_points_that_may_separate_thousands_are_doubted_in_a_table_of_rates(tmp_path):
    (tmp_path / "doses.csv").write_text("time,doses\n0,150\n7,1.260\n14,2.500\n21,420\n")
    path = write(tmp_path, study(parameters={"b": "doses/1000", "k": 0.2, "doses": {"table": "doses.csv"}}))
    assert "doses has 1.260 among whole numbers" in cli("check", path).output


@pytest.mark.parametrize(("cell", "value"), [("2", 2), ("1 260", 1260), ("2.5e1", 25), ("3/4", 0.75), ("5%", 0.05)])
def test_one_unusual_cell_among_plain_numbers(tmp_path, cell, value):
    (tmp_path / "b.csv").write_text(f"time,b\n0,0.5\n10,{cell}\n20,0.25\n")
    found = read_study(write(tmp_path, study(parameters={"b": {"table": "b.csv"}, "k": 0.2})))
    assert found.tables["b"].values.tolist() == [0.5, value, 0.25]


@pytest.mark.parametrize(
    ("heading", "times", "keys", "unit", "expected", "warning"),
    [
        ("week", [0, 1, 2], {}, "day", [0, 1, 2], "add `period: week`"),
        ("Epi_Week", [0, 1, 2], {"period": "week"}, "day", [0, 7, 14], None),
        ("week", [0, 7, 14], {}, "day", [0, 7, 14], None),
        ("week", [0, 1, 2], {}, "weeks", [0, 1, 2], None),
        ("t", [0, 6, 12], {"period": "month"}, "year", [0, 0.5, 1], None),
        ("days since onset", [0, 7, 14], {}, "week", [0, 7, 14], "set time.unit to day"),
        ("weekend", [0, 1, 2], {}, "day", [0, 1, 2], None),
    ],
)
def test_numbers_under_the_name_of_another_unit(heading, times, keys, unit, expected, warning):
    table = {"table": {heading: times, "b": [0.5, 0.4, 0.3]}, "time": heading} | keys
    found = read_study(study(parameters={"b": table, "k": 0.2}, time={"end": 100, "unit": unit}))
    assert found.tables["b"].times == approx(expected)
    assert [warning in each for each in found.reading_warnings] == [True] * bool(warning)


def test_points_that_may_separate_thousands_are_warned_of_in_data_written_in_place():
    data = {"time": [10, 20, 30, 40], "ill": ["12", "310", "1.260", "940"]}
    content = study(parameters={"b": [0.3, 0.6], "k": 0.2}, population=5000)
    warnings = analyse(content, "fit", data=data, observe={"ill": "I"}).warnings
    assert any("1.260 among whole numbers" in each for each in warnings)
