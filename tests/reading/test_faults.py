"""Every limit and type of every form is explained in plain words."""

import re

import pytest
from pydantic import ValidationError

from sir_pipeline import StudyError
from sir_pipeline.model.reader import ModelForm
from sir_pipeline.outputs.fit import FitOptions
from sir_pipeline.pipeline.project import ConfigForm
from sir_pipeline.reading.document import Form, from_mapping
from sir_pipeline.reading.faults import in_words, most_telling
from sir_pipeline.study.schema import StudyForm, TimeForm

from support import study

VALID = {
    StudyForm: study(),
    TimeForm: {"end": 1},
    ModelForm: {"compartments": ["I"], "infected": ["I"], "parameters": ["k"], "flows": {"I ->": "k"}},
    FitOptions: {"data": "x.csv", "observe": {"x": "I"}},
    ConfigForm: {"studies": "my.yaml"},
}


def many(count):
    return {f"dumped{index}": "1" for index in range(count)}


@pytest.mark.parametrize(
    ("form", "keys", "words"),
    [
        (
            StudyForm,
            {"changes": [many(1)] * 1002},
            "it has 1,002 entries, and can have at most 1,000.\nRemove at least 2.",
        ),
        (StudyForm, {"measures": many(201)}, "measures: it has 201 entries, and can have at most 200."),
        (ModelForm, {"compartments": list(many(201))}, "compartments: it has 201 entries, and can have at most 200."),
        (ModelForm, {"flows": {}}, "flows: it is empty, and needs at least 1 entry."),
        (FitOptions, {"observe": many(51)}, "observe: it has 51 entries, and can have at most 50."),
        (FitOptions, {"time": list(many(3))}, "time: it has 3 entries, and can have at most 2."),
        (FitOptions, {"time": many(1)}, "time: expected a single piece of text, not keys and values."),
        (FitOptions, {"priors": {"k": {"normol": [1, 2]}}}, 'unknown key "normol".\nDid you mean "normal"?'),
        (StudyForm, {"replicates": 1e8}, "replicates: it must be at most 10,000,000.\nGive a smaller number."),
        (StudyForm, {"tolerance": 0}, "tolerance: it must be at least 1e-13.\nGive a larger number."),
        (StudyForm, {"estimate_error": "maybe"}, 'expected true or false, not "maybe".'),
        (StudyForm, {"changes": many(2)}, "expected a list, not keys and values."),
        (TimeForm, {"unit": "a b c"}, "one or two words"),
        (ConfigForm, {"studies": ["a", many(1)]}, "studies[2]: expected a single piece of text"),
    ],
)
def test_the_limit_and_the_fix_are_named(form, keys, words):
    with pytest.raises(StudyError) as caught:
        from_mapping(VALID[form] | keys, "my").parse(form)
    assert words in str(caught.value) and "dumped" not in str(caught.value)


def forms(base=Form):
    return {each for form in base.__subclasses__() for each in {form, *forms(form)}}


def test_no_form_has_a_fault_without_words_of_its_own():
    values = ["a b c", "", "-1", "1e9", "x" * 99, "\ud800", [], [None], [many(1)], list(many(2001)), {}, many(2001)]
    kinds = set()
    for form in forms():
        for key in (spec.alias or name for name, spec in form.model_fields.items()):
            for value in values:
                try:
                    form.model_validate({key: value})
                except ValidationError as invalid:
                    if faults := [f for f in invalid.errors() if f["loc"][0] == key and f["type"] != "value_error"]:
                        fault = most_telling(faults)
                        kinds.add(fault["type"])
                        assert not re.search(r"cannot be used|dumped0'", " ".join(in_words(fault))), (form, key)
    assert len(kinds) >= 14
