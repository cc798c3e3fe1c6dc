"""The keys of a study file. The JSON Schema and the key reference are made from these classes."""

from typing import Annotated, Any, Literal

from pydantic import Field, WithJsonSchema

from sir_pipeline.engine.kinds import METHODS
from sir_pipeline.model.fields import SCALAR_SCHEMA, Formula, Name, Names, Number, Whole
from sir_pipeline.model.reader import MAX_ENTRIES, Stages
from sir_pipeline.reading.document import Form
from sir_pipeline.reading.weeks import Weeks

MAX_AXIS_LENGTH = 10_000_000
MAX_CHANGES = 1_000
MAX_MEASURES = 200
WITH_EXPRESSIONS = {"fit": ("observe",), "compare": ("require", "minimise")}
"""The outputs' options that hold expressions. A cube remembers these, since its study may not be valid without."""


def any_of(*schemas: dict[str, Any]) -> WithJsonSchema:
    """The schema of a key that takes several shapes. Its reader tells them apart, for clearer messages."""
    return WithJsonSchema({"anyOf": list(schemas)})


def list_of(schema: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": schema}


_TEXT = {"type": "string"}
_SWEEPABLE = SCALAR_SCHEMA, list_of(SCALAR_SCHEMA), {"form": "AxisForm"}
Sweepable = Annotated[Any, any_of(*_SWEEPABLE)]
_Counted = Annotated[Any, any_of(SCALAR_SCHEMA, list_of(_TEXT))]


class RangeForm(Form):
    start: Number = Field(alias="from")
    """One end of the range."""
    stop: Number = Field(alias="to")
    """The other end."""
    scale: Literal["linear", "log"] = "linear"
    """`log` spreads values evenly over the logarithm."""


class AxisForm(RangeForm):
    n: Whole | None = Field(None, ge=1)
    """The number of values, both ends included."""
    step: Number | None = None
    """The distance between values, in place of `n`."""


class SampleForm(Form):
    method: Literal["sobol", "lhs"] = "sobol"
    """A scrambled Sobol sequence or a Latin hypercube."""
    n: Whole = Field(ge=1, le=MAX_AXIS_LENGTH)
    """The number of points. For `sobol`, a power of 2 covers the space best."""
    seed: Whole = Field(0, ge=0)
    """The same seed gives the same points."""
    ranges: dict[str, Annotated[Any, any_of({"form": "RangeForm"})]] = Field(min_length=1)
    """For each parameter or `initial_X`, its range, as `{from: 0.1, to: 0.6}`."""


_Text = Annotated[str, WithJsonSchema(SCALAR_SCHEMA)]
_TABLE = _TEXT, {"type": "object"}, list_of({"type": "object"})
TableSource = Annotated[Any, any_of(*_TABLE)]


class RowsForm(Form):
    sheet: _Text | None = None
    """A workbook's sheet. By default, the one visible sheet that fits."""
    where: dict[str, _Text | Annotated[list[_Text], Field(min_length=1)]] = Field(default={})
    """The rows to use, as `{region: North}`, or for any of several values `{region: [North, East]}`."""
    rows: Literal["sum", "count"] | None = None
    """Add up the rows that share a time, a name or a pair of members. Or count them, in a column called `count`."""


class SourceForm(RowsForm):
    table: TableSource
    """The path of a CSV or xlsx file, or a DataFrame."""
    columns: dict[str, _Text] = Field(default={})
    """The columns to use, as `{name: AgeGrp, population: 1000*(Men + Women)}`. For a matrix that has a row for each
    pair, as `{from: origin, to: destination, value: trips}`."""


class SeriesForm(RowsForm):
    time: str | Annotated[list[str], Field(min_length=2, max_length=2)] = "time"
    """The column of times, as numbers, dates or weeks such as `2020-W10`; or two, as `[YEAR, WEEK]`."""
    period: Literal["week", "month"] | None = None
    """Whether times count weeks or months: `week` or `month`. This settles `2020-10`, and makes a plain 2 mean the
    end of week 2. By default, the values and the heading settle the first, and plain numbers are in time.unit."""
    weeks: Weeks | None = None
    """How weeks are numbered: `iso`, the default, or `cdc`."""

    @property
    def time_names(self) -> list[str]:
        return [self.time] if isinstance(self.time, str) else self.time


class TableForm(SeriesForm):
    table: TableSource
    """The path of a CSV or xlsx file, a DataFrame, or columns in place, as `{time: [0, 30], b: [0.5, 0.2]}`. Under
    `parameters`, values in place may be expressions, as `b: [b0, 0.5*b0]`."""
    column: str | None = None
    """The column of values. By default, the one with the value's own name."""
    between: Literal["hold", "linear"] = "hold"
    """`hold` keeps a row's value until the next row, and `linear` joins the rows by lines."""


class TimeForm(Form):
    origin: str | None = None
    """The date of time 0. With it, any time in the study may be a date. By default `start`, if that is one."""
    start: Number = 0.0
    """The time of the initial state."""
    end: Number
    """The time at which runs stop."""
    step: Number | None = Field(None, gt=0)
    """The step of `rk4`, `heun`, `euler` or `binomial`, or the longest of `adaptive` or `stiff`."""
    save_every: Number | None = Field(None, gt=0)
    """The time between stored states. By default a hundredth of the span."""
    unit: str = Field("day", pattern=r"^\S+( \S+)?$", max_length=30)
    """A label of one or two words for the unit of time. Rates are per this unit."""


_MATRIX = _TEXT, {"form": "SourceForm"}, list_of(list_of(SCALAR_SCHEMA))
_ROWS = _TEXT, {"form": "SourceForm"}, list_of({"type": "object"})
_Rows = Annotated[Any, any_of(*_ROWS)]
_Layers = Annotated[Any, any_of(*_MATRIX, list_of({"form": "LayerForm"}))]
_SOME = SCALAR_SCHEMA, list_of(SCALAR_SCHEMA)
_Members = Annotated[Any, any_of(*_SOME, {"type": "object", "additionalProperties": {"anyOf": list(_SOME)}})]


class LayerForm(Form):
    matrix: Annotated[Any, any_of(*_MATRIX)]
    """The path of a file, a table with its options, or rows in place."""
    weight: Formula = None
    """A factor, which can be swept, changed or read from a table through the helpers in it."""


class GroupsForm(Form):
    members: _Rows
    """A list of mappings, or a table: `name`, `population` or `share`, and any parameter, helper or `initial_X`."""
    merge: dict[str, _Text | Annotated[list[_Text], Field(min_length=1)]] = Field(default={})
    """Members to join, as `{young: [0-4, 5-9], old: [10-14, 15+]}`. A band such as `0-9` stands for all within it."""
    contacts: _Layers = None
    """A matrix, or a list of layers. Row i has the contacts of one person in i with people in each member.
    Without it, the grouping does not affect who meets whom."""
    normalise: bool = False
    """Divide the contacts by the spectral radius of their layers' unweighted sum."""
    moves: _Layers = None
    """A matrix, or a list of layers. Row i has the rates per head from i to each member, in every compartment."""
    born_in: Annotated[str | None, any_of(SCALAR_SCHEMA)] = None
    """The member that receives all births: whatever flows from nowhere into a compartment that `N` includes."""


class ChangeForm(Form):
    name: Name = ""
    """In measures, the name is 1 while the change is in force, and else 0. Curves shade those times."""
    at: Formula = None
    """The time at which it starts."""
    when: Formula = None
    """In place of `at`: it starts whenever this condition is true, as `I > 1000`."""
    after: Formula = None
    """With `when`: it starts this long after its condition became true, whether or not that still holds."""
    duration: Formula = Field(None, alias="for")
    """How long it lasts, or with an `until` condition how long at least. Without this or `until`, it never ends."""
    until: Formula = None
    """The time or the condition at which it ends."""
    every: Formula = None
    """With `at`: the interval at which it repeats."""
    once: bool = False
    """With `when`: it starts only the first time that its condition is true."""
    set: dict[str, Formula] = Field(default={})
    """New values for parameters or helpers. Of those in force, the one that began last counts."""
    scale: dict[str, Formula] = Field(default={})
    """Factors for parameters or helpers. Those in force multiply."""
    move: dict[str, Formula] = Field(default={})
    """Amounts that move when it starts, as `{S -> R: 0.6*S, -> I: 10}`."""
    promote: dict[str, Formula] = Field(default={}, max_length=1)
    """The share of every compartment that moves to a grouping's next member when it starts, as `{age: 1}`."""
    groups: _Members = Field(None, alias="in")
    """The members to which it applies, if not all: of any groupings, or as `{age: child}`."""
    each: Names = Field(default=[])
    """A grouping, or several, of which each member has this change by itself, with its own conditions and times."""


class MeasureForm(Form):
    curve: Formula = None
    """An expression, or `reproduction_number`, at each saved time."""
    new: _Counted = None
    """The people in a flow, a list of flows or `infections`, or an expression's integral, since the last saved time."""
    total: _Counted = None
    """The same over the whole span."""
    start: Formula = None
    """An expression, or `reproduction_number`, at the start."""
    final: Formula = None
    """The same at the end."""
    max: Formula = None
    """An expression's highest value."""
    time_of_max: Formula = None
    """The time of that."""
    first: Formula = None
    """The first time at which a condition is true, or NaN."""
    description: str = Field("", max_length=200)
    """What it is, in a few words, for figures and reports."""
    unit: str = Field("", max_length=40)
    """Its unit, if that cannot be told from the expression."""
    by: Names = Field(default=[])
    """A grouping, or a list of them, to have a value for each member."""
    groups: _Members = Field(None, alias="in")
    """The members that it is of: one of each grouping, or several if it counts flows."""


class StudyForm(Form):
    description: str = ""
    """What the study is about. It opens the report."""
    model: Annotated[Any, any_of(_TEXT, {"form": "ModelForm"})]
    """A built-in model such as `sir`, the path of a model file, or a model written in place."""
    stages: Stages = Field(default={})
    """As in a model, for any model: `{E: 3, I: 2}` makes those stays Erlang, with the same means."""
    parameters: dict[str, Annotated[Any, any_of(*_SWEEPABLE, {"form": "TableForm"})]] = Field(
        {}, max_length=MAX_ENTRIES
    )
    """For each parameter or helper: a number, an axis, an expression or a table."""
    cases: _Rows = None
    """Values that vary together: a list of mappings, or a table."""
    sample: Annotated[Any, any_of({"form": "SampleForm"}, *_ROWS)] = None
    """A sampled design, for more parameters than a grid can hold. Or a table of draws, such as a fit's."""
    groups: dict[str, Annotated[Any, any_of({"form": "GroupsForm"})]] | None = None
    """The groupings, such as `age` and `place`. The groups are all combinations of their members."""
    strata: _Rows = None
    """Values for single groups: a list of mappings or a table, with a column for each grouping."""
    population: Sweepable = None
    """The starting total. The first compartment gets what `initial` leaves."""
    initial: dict[str, Sweepable] = Field(default={})
    """For each compartment: a number, an axis or an expression. The others start at 0."""
    time: Annotated[Any, any_of({"form": "TimeForm"})]
    """The span and the step, as `{end: 100}`."""
    method: Literal[METHODS] | None = None  # type: ignore[valid-type]
    """By default `adaptive`, or `rk4` if `time.step` is given. `heun` and `euler` also take fixed steps.
    `stiff` is implicit: `adaptive` changes to it where needed. `gillespie` and `binomial` are stochastic."""
    tolerance: Number | None = Field(None, ge=1e-13, lt=1)
    """The largest error to accept, as a fraction of the starting population. 1e-6 unless a fixed step is given."""
    estimate_error: bool = True
    """`false` skips the error estimate, and with it most reasons to flag a run. Fixed steps then need `time.step`."""
    changes: list[Annotated[Any, any_of({"form": "ChangeForm"})]] = Field([], max_length=MAX_CHANGES)
    """Interventions, as `{at: 30, for: 20, scale: {b: 0.5}}`."""
    measures: dict[str, Annotated[Any, any_of({"form": "MeasureForm"})]] = Field({}, max_length=MAX_MEASURES)
    """What to record besides the compartments, as `{cases: {new: infections}}`."""
    trajectories: Annotated[Any, any_of({"type": "boolean"}, _TEXT, list_of(_TEXT))] = None
    """`true` (the default), `false` for summaries only, or the compartments to store."""
    precision: Literal["float64", "float32"] = "float64"
    """The precision of stored trajectories. Arithmetic and summaries are always float64."""
    replicates: Whole = Field(1, ge=1, le=MAX_AXIS_LENGTH)
    """For stochastic methods and the city: how many random runs to make of each point."""
    seed: Whole = Field(0, ge=0)
    """For the same: the seed of the random streams."""
    figures: list[Literal["png", "pdf", "svg", "mp4"]] = Field(["png"])
    """Further formats: `pdf` and `svg` for still figures, and `mp4` for animations (it needs imageio-ffmpeg)."""
    outputs: Annotated[Any, any_of({"form": "Outputs"})] = None
    """A list of outputs, or a mapping from each to its options. By default `[peaks, curves, report]`."""
