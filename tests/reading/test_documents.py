import pytest

from sir_pipeline.study.reader import read_study

from support import cli, refusal, write

CLEAN = """\
description: Café
model: sir
parameters:
  b: [0.001, 0.75]
  k: 1/3
population: 7900000
initial: {I: 10}
time: {end: 100}
"""


def meaning(path):
    study = read_study(path)
    return study.description, study.as_mapping()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding, newline):
    saved = tmp_path / "saved.yaml"
    saved.write_bytes(CLEAN.replace("\n", newline).encode(encoding))
    assert meaning(saved) == meaning(write(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.001", "1e-3"),
        ("0.001", "1E−3"),
        ("0.001", "1×10^−3"),
        ("0.75", "75%"),
        ("0.75", "75 %"),
        ("0.75", "3/4"),
        ("0.75", '"0,75"'),
        (", 0.75", ",0.75"),
        ("7900000", "7_900_000"),
        ("7900000", "7,900,000"),
        ("7900000", "7 900 000"),
        ("7900000", "7.9e6"),
        ("I: 10", "I: 010"),
        ("  k:", "\u00a0\u00a0k:"),
        ("model: sir", "model:   SIR  # a comment"),
        ("description", "---\ndescription"),
    ],
)
def test_spellings_change_nothing(tmp_path, old, new):
    assert meaning(write(tmp_path, CLEAN.replace(old, new), "spelt")) == meaning(write(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[0.001, 0.75]", "[0,5]", ["line 4", '"0,5" is ambiguous', "comma"]),
        ("[0.001, 0.75]", "[0,5, 0,8]", ['"0,5" is ambiguous']),
        ("7900000", "[7,900,000]", ['"7,900,000" is ambiguous']),
        ("7900000", "7,900", ["ambiguous", "Write 7900 or 7.900"]),
        ("{I: 10}", "{I: 0,5}", ["comma", "line 7"]),
        ("{I: 10}", "{I: min(1, 2)}", ["quotes"]),
        ("{I: 10}", "{I: 10", ["not valid YAML", "line 7"]),
        ("k: 1/3", "k: 1/3\n  k: 2", ["repeated", "line 6", "also on line 5"]),
        ("k: 1/3", "k: !!python/object/apply:os.getcwd []", ["tags"]),
        ("k: 1/3", "k: *nothing", ["no anchor"]),
        ("k: 1/3", "k:", ["missing"]),
        ("time: {end: 100}", "time: {end: 100}\n---\na: 1", ["several"]),
        ("time: {end: 100}", "", ['"time" is missing']),
        ("time: {end: 100}", "time: 100", ["expected keys", "end"]),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, old, new, words):
    message = refusal(write(tmp_path, CLEAN.replace(old, new)))
    assert all(word in message for word in words), message


@pytest.mark.parametrize("word", ["Грипп".encode("cp1251"), "流感".encode("gbk"), "é".encode() + b" \xe9"])
def test_other_code_pages_are_not_guessed(tmp_path, word):
    (tmp_path / "my.yaml").write_bytes(CLEAN.encode().replace("Café".encode(), word))
    assert "line 1: the file's encoding" in refusal(tmp_path / "my.yaml")


def test_a_compact_list_is_a_list(tmp_path):
    assert read_study(write(tmp_path, CLEAN.replace("[0.001, 0.75]", "[1,2,3]"))).grid["b"].labels.tolist() == [1, 2, 3]


def test_a_message_has_the_file_line_key_text_and_fix(tmp_path):
    path = write(tmp_path, CLEAN + "methd: euler\n")
    assert refusal(path) == f'{path}, line 9, methd: unknown key "methd".\n  9 | methd: euler\nDid you mean "method"?'


_LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))


@pytest.mark.parametrize("text", [_LAUGHS, "a: " + "[" * 100_000, "#" * 300_000], ids=["aliases", "nesting", "size"])
def test_limits(tmp_path, text):
    assert "limit" in refusal(write(tmp_path, text))


def test_files_that_are_not_studies(tmp_path):
    (tmp_path / "sheet.yaml").write_bytes(b"PK\x03\x04\x00\x00\x00\x00\x08")
    assert "not a text file" in refusal(tmp_path / "sheet.yaml")
    assert 'Did you mean "sheet.yaml"' in refusal(tmp_path / "shet.yaml")
    assert '"model" is missing' in refusal(write(tmp_path, ""))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("{I: 10}", "{I: [1 100]}", ['"1 100" is ambiguous', "Write 1, 100 or 1_100"]),
        ("{I: 10}", "{I: [5, 10 100 200]}", ["Write 10, 100, 200 or"]),
        ("{I: 10}", "{I: [1 10]}", ["commas"]),
        ("{I: 10}", "{I:10}", ["space after the colon: I: 10"]),
        ("population", "  population", ["line 6", "indentation"]),
        ("  k:", "k:", ["line 5", "under `parameters`"]),
        ("time: {end: 100}", "time:\n  start: 0\nend: 100", ["under `time`"]),
        ("time:", "  time:", ["line 8", "time: {end"]),
        ("100}", "100, step: auto}", ["Leave step out"]),
        ("100}", "100}\noutputs: peaks, curves", ["[peaks, curves]"]),
    ],
)
def test_slips_get_their_fix(tmp_path, old, new, words):
    message = refusal(write(tmp_path, CLEAN.replace(old, new)))
    assert all(word in message for word in words), message


def test_spaces_between_thousands_in_a_list_where_they_can_be_nothing_else(tmp_path):
    read = read_study(write(tmp_path, CLEAN.replace("7900000", '[7 900 000, "2 500"]')))
    assert read.grid["population"].labels.tolist() == [7_900_000, 2500]


@pytest.mark.parametrize(
    ("old", "new", "warned"),
    [
        ("7900000", "10.000", True),
        ("I: 10", "I: [1, 2.500]", True),
        ("I: 10", "I: 0.500", False),
        ("1/3", "1.000", False),
    ],
)
def test_a_point_that_may_separate_thousands_is_pointed_out(tmp_path, old, new, warned):
    output = cli("check", write(tmp_path, CLEAN.replace(old, new))).output
    assert ("For thousands write" in output) == warned and "Model" in output
