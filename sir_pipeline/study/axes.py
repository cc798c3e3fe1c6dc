"""Axes, with the values that a person would write: 0.3 and not 0.30000000000000004."""

import math
from fractions import Fraction

import numpy as np

from sir_pipeline.errors import StudyError, quoted, suggest
from sir_pipeline.model.parser import number
from sir_pipeline.model.system import Floats
from sir_pipeline.reading.document import Node
from sir_pipeline.study.grid import Dimension
from sir_pipeline.study.schema import MAX_AXIS_LENGTH, AxisForm, RangeForm


def exact(value: float) -> Fraction:
    """The simple fraction, or else the decimal, that a float was written as."""
    simple = Fraction(value).limit_denominator(100_000)
    return simple if float(simple) == value else Fraction(repr(value))


def progression(start: Fraction, step: Fraction, count: int) -> Floats:
    """start, start + step, ..., each the float nearest to its exact value."""
    denominator = math.lcm(start.denominator, step.denominator)
    first, stride = int(start * denominator), int(step * denominator)
    if max(denominator, abs(first) + abs(stride) * count) < 2**53:
        return (first + stride * np.arange(count)) / denominator
    return np.fromiter(((first + stride * index) / denominator for index in range(count)), float, count)


def word_or_number(text: object, words: tuple[str, ...]) -> float:
    if not words:
        return number(text)
    word = str(text).strip().lower()
    if word not in words:
        raise StudyError(f"unknown value {quoted(text)}.", suggest(word, words))
    return words.index(word)


def axis_length(node: Node) -> int:
    """The number of values, found without making them."""
    if isinstance(node.value, list):
        return len(node.value)
    form = node.parse(AxisForm)
    if (form.n is None) == (form.step is None):
        raise node.error('an axis needs one of "n" and "step".', "Write {from: 0, to: 1, n: 11}, for example.")
    if form.n is not None:
        return form.n
    if form.scale == "log":
        raise node["step"].error("a log axis has no fixed step.", 'Give "n" instead.')
    if not form.step:
        raise node["step"].error("the step is 0.", "Give the distance between values.")
    steps = abs((exact(form.stop) - exact(form.start)) / exact(form.step))
    if abs(steps - round(steps)) > 1e-9:
        problem = f"steps of {form.step:g} from {form.start:g} do not land on {form.stop:g}."
        raise node["step"].error(problem, 'Both ends are included: change "to", or give "n" instead.')
    return round(steps) + 1


def check_range(form: RangeForm, node: Node) -> None:
    if form.scale == "log" and min(form.start, form.stop) <= 0:
        raise node.error(f"a log scale cannot reach {min(form.start, form.stop):g}.", "Both ends must be above 0.")
    if not math.isfinite(form.stop - form.start):
        raise node.error("the range is too wide for floating-point numbers.")


def read_axis(name: str, node: Node, words: tuple[str, ...]) -> Dimension:
    count = axis_length(node)
    if not 0 < count <= MAX_AXIS_LENGTH:
        raise node.error(
            f"an axis has 1 to {MAX_AXIS_LENGTH:,} values.", "Use more axes, or fewer runs along this one."
        )
    if isinstance(node.value, list):
        values = np.array([_element(element, words) for element in node.elements()], float)
        stated = [words[int(value)] for value in values] if words else values.tolist()
        dimension = Dimension(name, np.array(stated, object) if words else values, {name: values}, stated)
    elif words:
        raise node.error(f"{name} takes words, not a range.", f"Write [{', '.join(words)}].")
    else:
        dimension = _ranged(name, node, count)
    ordered = np.sort(dimension.values[name])
    if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        value = words[int(repeated[0])] if words else f"{repeated[0]:g}"
        raise node.error(f"the value {value} is repeated on this axis.", "List each value once, with decimal points.")
    return dimension


def _element(node: Node, words: tuple[str, ...]) -> float:
    try:
        return word_or_number(node.value, words)
    except StudyError as error:  # Finding the place takes longer than reading the number.
        raise node.error(error.problem, error.fix) from None


def _ranged(name: str, node: Node, count: int) -> Dimension:
    form = node.parse(AxisForm)
    check_range(form, node)
    if count == 1 and form.start != form.stop:
        raise node.error("one value cannot include both ends.", "Raise n, or write a list of one.")
    if form.scale == "log":
        values = np.array([float(f"{value:.12g}") for value in np.geomspace(form.start, form.stop, count).tolist()])
        values[[0, -1]] = form.start, form.stop
    else:
        values = progression(exact(form.start), (exact(form.stop) - exact(form.start)) / max(count - 1, 1), count)
    stated = {"from": form.start, "to": form.stop, "n": count, "scale": form.scale}
    return Dimension(name, values, {name: values}, stated, frozenset([name] if form.scale == "log" else []))
