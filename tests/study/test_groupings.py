"""Reading members and matrices."""

import numpy as np
import pytest

from sir_pipeline.study.reader import read_study
from sir_pipeline.study.study_warnings import study_warnings

from support import grouped, own_model, refusal, study, write

MATRIX = [[1.5, 2, 3], [4, 5, 6], [7, 8, 0]]
MEMBERS = "Age group,Population,notes\n0-4,100,small\n5-64,700,\n65+,200,\n"


def from_files(folder, matrix, members=MEMBERS):
    (folder / "contacts.csv").write_text(matrix)
    (folder / "ages.csv").write_text(members)
    return write(folder, study(population=None, groups={"age": {"members": "ages.csv", "contacts": "contacts.csv"}}))


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,3\n4,5,6\n7,8,0\n",
        "1.5 2 3\n4  5 6\n7 8 0\n",
        "1,5;2;3\n4;5;6\n7;8;0\n",
        "Contacts in 2008\n\nV1\tV2\tV3\n1.5\t2\t3\n4\t5\t6\n7\t8\t0\n",
        '"","0-4","5-64","65+"\n"1",1.5,2,3\n"2",4,5,6\n"3",7,8,0\n',
        ",0,1,2\n0,1.5,2,3\n1,4,5,6\n2,7,8,0\n",
        "age,65+,0-4,5-64\n5-64,6,4,5\n65+,0,7,8\n0-4,3,1.5,2\n",
        '"65+" "0-4" "5-64"\n"5-64" 6 4 5\n"65+" 0 7 8\n"0-4" 3 1.5 2\n',
        "65+,0-4,5-64\n0,7,8\n3,1.5,2\n6,4,5\n",
        "65+,0,7,8\n0-4,3,1.5,2\n5-64,6,4,5\n",
    ],
)
def test_matrices_as_people_get_them(tmp_path, text):
    [groups] = read_study(from_files(tmp_path, text)).groups.groupings
    assert groups.labels == ("0-4", "5-64", "65+")
    assert groups.contacts[0].matrix.values.tolist() == MATRIX


def test_members_may_be_headed_by_a_grouping_that_the_study_mentions(tmp_path):
    (tmp_path / "places.csv").write_text("population,place\n100,north\n300,south\n")
    groups, changes = {"place": {"members": "places.csv"}}, [{"each": "place", "when": "I > 9", "scale": {"b": 0.5}}]
    path = write(tmp_path, study(population=None, groups=groups, changes=changes))
    assert read_study(path).groups.groupings[0].labels == ("north", "south")


def test_labels_that_are_numbers(tmp_path):
    path = from_files(tmp_path, "age,65,0,5\n5,6,4,5\n65,0,7,8\n0,3,1.5,2\n", "age,population\n0,1\n5,2\n65,3\n")
    assert read_study(path).groups.groupings[0].contacts[0].matrix.values.tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2\n3,4\n", ["3 groups", "2 rows"]),
        ("1,2,3\n4,5,6\n7,8,9\n1,1,1\n", ["3 groups"]),
        ("1,2,3,4\n5,6,7,8\n1,2,3,4\n5,6,7,8\n", ["3 groups"]),
        ("1,2,3\n4,5\n7,8,9\n", ["row 2", "2 numbers"]),
        ("1,2,3\n,5,6\n7,8,9\n", ["row 2, column 1", "0 where there is none"]),
        ("1,2,3\n4,5,-6\n7,8,9\n", ["row 2, column 3", "negative"]),
        ("1,NA,3\n4,5,6\n7,8,9\n", ["row 1, column 2"]),
        ("1,2,3\n4,5,6\n7,8-9,9\n", ["row 3, column 2"]),
        ("x,0-4,05-May,65+\n0-4,1,2,3\n5-64,1,2,3\n65+,1,2,3\n", ["column 3", 'no member is called "05-May"']),
        ("x,0-4,65+\n0-4,1,2\n65+,1,2\n", ['no column for "5-64"']),
        ("x,0-4,5-64,65+\n0-4,1,2,3\n0-4,1,2,3\n65+,1,2,3\n", ["row 3", "repeated"]),
    ],
)
def test_a_bad_matrix_is_refused_with_its_place(tmp_path, text, words):
    message = refusal(from_files(tmp_path, text))
    assert all(word in message for word in [*words, "contacts.csv"]), message


TWO = [[1, 0.5], [0.5, 1]]


@pytest.mark.parametrize(
    ("columns", "keys", "words"),
    [
        ({"suscept": [1, 2]}, {}, ["members[1].suscept", "nothing uses it"]),
        ({"b": [1, 2]}, {}, ["leaves this unused"]),
        ({"k": [0.1, None]}, {"parameters": {"b": 1}}, ['age = "g1" has no k']),
        ({"k": [0.1, -1]}, {"parameters": {"b": 1}}, ["members[2].k", "negative"]),
        ({"population": [100, None]}, {}, ['"g1" has no population']),
        ({"population": [0, 0]}, {"initial": {"I": 0}}, ["population"]),
        ({"initial_I": [500, 0]}, {"initial": None}, ["members[1].initial_I", '500 where age = "g0"']),
        ({"initial_I": ["1%", 0]}, {"initial": None}, ["1% * population"]),
        ({"initial_X": [1, 0]}, {}, ["names no compartment"]),
        ({"name": ["a", "a"]}, {}, ["repeated"]),
        ({}, {"population": 1000}, ["groups add up to 400"]),
        ({}, {"changes": [{"at": 1, "in": "g2", "scale": {"b": 0}}]}, ['no member "g2"']),
        ({"p": [1, 2]}, {"measures": {"x": {"max": "p*I"}}}, ["measures.x", "total(p*I)"]),
        ({"p": [1, 2]}, {"changes": [{"at": "p", "scale": {"b": 0}}]}, ["changes[1].at", "p differs by age"]),
        ({}, {"measures": {"x": {"max": "I", "by": "town"}}}, ["`by: age`"]),
        ({}, {"measures": {"age": {"max": "I"}}}, ["taken"]),
        ({}, {"parameters": {"b": "age", "age": [1], "k": 1}}, ["collides"]),
        ({}, {"outputs": {"peaks": {"at": {"age": "g7"}}}}, ['no member "g7"']),
    ],
)
def test_refusals(tmp_path, columns, keys, words):
    message = refusal(write(tmp_path, grouped(TWO, {"population": [100, 300]} | columns, **keys)))
    assert all(word in message for word in words), message


def test_too_many_groups_are_refused_before_the_matrix_is_read():
    members = [{"name": index, "population": 1} for index in range(1001)]
    assert "limit of 1,000" in refusal(study(groups={"age": {"members": members, "contacts": "absent.csv"}}))


@pytest.mark.parametrize(
    ("columns", "keys", "expected"),
    [
        ({"population": [100, 300]}, {"initial": {"I": 8}}, [98, 294, 2, 6, 0, 0]),
        (
            {"population": ["0.25*population", "0.75*population"]},
            {"population": 400},
            [99.75, 299.25, 0.25, 0.75, 0, 0],
        ),
        ({"population": [100, 300], "initial_I": [None, "2*initial_I"]}, {}, [100, 298, 0, 2, 0, 0]),
        ({"initial_S": [5, 6], "initial_I": [1, 2]}, {"initial": None}, [5, 6, 1, 2, 0, 0]),
        (
            {"population": [100, 300], "p": [0.1, 0.5]},
            {"initial": {"I": 0, "R": "p*population"}},
            [90, 150, 0, 0, 10, 150],
        ),
    ],
)
def test_initial_values(columns, keys, expected):
    assert read_study(grouped(TWO, columns, **keys)).runs({}, 1).initial.ravel().tolist() == expected


def warnings_of(contacts, **keys):
    return " ".join(study_warnings(read_study(grouped(contacts, {"population": [100, 400]}, **keys))))


def test_warnings():
    reciprocal = np.array([[5, 4], [1, 3]])
    assert not warnings_of(reciprocal) and not warnings_of([[1, 1], [1, 1]])
    assert "wrong way round" in warnings_of(reciprocal.T)
    assert "same amount in each of 2" in warnings_of(TWO, changes=[{"at": 1, "move": {"-> I": 10}}])
    assert not warnings_of(TWO, changes=[{"at": 1, "move": {"-> I": "10*N/total(N)"}}])
    births = own_model({"S -> I": "b*S*I/N", "I -> R": "k*I", "-> S": "3"}, "b k")
    assert "The flow -> S is the same amount" in warnings_of(TWO, model=births)
    assert "not divided by N" in warnings_of(TWO, model="sir_mass_action")
    assert not warnings_of(TWO, model="sir_mass_action", parameters={"b": "0.5/population", "k": 0.2})
    assert "Contacts play no part" in warnings_of(TWO, measures={"cases": {"new": "b*S*I/N"}})


def test_a_capped_supply_and_a_total_of_one_member_are_not_multiplied_silently():
    def of_doses(rate):
        return warnings_of(TWO, model=own_model({"S -> I": "b*S*I/N", "I -> R": "k*I", "S -> R": rate}, "b k"))

    assert "capped at 5 in each of 2 groups" in of_doses("min(5, S)")
    assert not of_doses("min(5*N/total(N), S)") and not of_doses("S*min(0.1, S/N)")
    assert "2 times. Write I[g0]." in warnings_of(TWO, measures={"ill": {"max": "total(I[g0])"}})
    assert not warnings_of(TWO, measures={"ill": {"max": "total(I*S[g0])"}})
