import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sir_pipeline import StudyError
from sir_pipeline.model.notation import as_text
from sir_pipeline.model.parser import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*3", 7),
        ("8/4/2", 1),
        ("8 - 4 - 2", 2),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("7%", 0.07),
        ("min(3, 1, 2) + max(1, 5)", 6),
        ("exp(log(2)) * sqrt(4) * abs(-1) * cos(0) + sin(0) + tanh(0)", 4),
        ("2 × pi", 2 * math.pi),
        ("I*I + S + N + E + lambda + β + \u00b5", 9 + 1 + 2 + 4 + 5 + 6 + 7),
    ],
)
def test_values(text, value):
    assert parse(text).evaluate({"I": 3, "S": 1, "N": 2, "E": 4, "lambda": 5, "β": 6, "μ": 7}) == value


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os')", '"__import__" is not a function'),
        ("a.b", "out of place"),
        ("2k", "operator is missing"),
        ("10²", "operator is missing"),
        ("ln(2)", '"log"'),
        ("(1", "not closed"),
        ("1 +", "ends too soon"),
        ("min(1)", "2 values"),
        ("9**9**9**9", "no finite value"),
        ("b/0", "no finite value"),
        ("1e999", "too large"),
        ("(" * 100 + "1" + ")" * 100, "limit"),
        ("-" * 1000 + "1", "limit"),
        ("1+" * 3000 + "1", "limit"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(StudyError) as caught:
        parse(text)
    assert words in str(caught.value)


def test_a_long_sum_is_not_deep():
    assert parse(" + ".join(["x"] * 1000)).evaluate({"x": 1.0}) == 1000


_EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.5"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from(["+", "-", "*", "/"]), inner)
        | st.builds(str.format, st.sampled_from(["({})", "-{}", "({})**2", "abs({})", "max({}, x)"]), inner)
    ),
    max_leaves=10,
)


@settings(max_examples=300)
@given(_EXPRESSIONS)
def test_agrees_with_python_and_prints_back(text):
    values = {"x": 1.3, "y": -0.7}
    try:
        expected = eval(text, values.copy())
    except ZeroDivisionError:
        return
    expression = parse(text)
    assert np.isclose(expression.evaluate(values), expected, rtol=1e-12, atol=1e-14)
    assert parse(as_text(expression)) == expression


@settings(max_examples=500)
@given(st.text() | st.lists(st.sampled_from([*"()+-*/^,.%e_ 019x", "min", "exp", "**", "1e308"])).map("".join))
def test_any_text_is_parsed_or_cleanly_refused(text):
    try:
        expression = parse(text)
    except StudyError as error:
        assert error.problem
    else:
        assert parse(as_text(expression)) == expression
