"""The keys that say what a fit observes. Those of the fit apply to each series that does not give its own."""

from typing import Annotated, Any, Literal

from pydantic import Field

from sir_pipeline.model.fields import SCALAR_SCHEMA, Formula, Names, Number
from sir_pipeline.reading.document import Form
from sir_pipeline.study.schema import SeriesForm, TableSource, any_of


class DataForm(SeriesForm):
    data: TableSource = None
    """The path of a CSV or xlsx file, or a DataFrame."""
    dated: Literal["start", "end"] = "end"
    """Whether a count's date is the start or the end of its interval."""
    interval: Number | None = Field(None, gt=0)
    """How long a row counts over. By default, the time between it and its neighbour."""
    likelihood: Literal["normal", "poisson", "negative_binomial", "binomial"] = "normal"
    """`normal` is least squares. The negative binomial's variance is m + m²/dispersion, which is fitted too.
    `binomial` needs `of`."""


class DelayForm(Form):
    mean: Formula
    """The mean of a gamma distribution. Like the next, it may be written in fitted values."""
    sd: Formula
    """Its standard deviation."""


class ObservedForm(DataForm):
    expression: Formula = Field(alias="is")
    """An expression in the compartments, the measures or `new_infections`. For `binomial`, a probability."""
    column: str | None = None
    """The column of values. By default, the one with the series' own name."""
    of: Formula = None
    """For `binomial`: the column of the numbers tested, or one number for all rows."""
    delay: Annotated[Any, any_of(SCALAR_SCHEMA, {"form": "DelayForm"})] = None
    """The reporting delay: a time, or a gamma distribution as `{mean: 18, sd: 8}`."""


class ObservationsForm(DataForm):
    observe: dict[str, Annotated[Any, any_of(SCALAR_SCHEMA, {"form": "ObservedForm"})]] = Field(
        min_length=1, max_length=50
    )
    """For each observed series, an expression in the compartments, the measures or `new_infections`, or a mapping."""
    origin: str | None = None
    """The date of time 0, if the study has no `time.origin`. By default the first date."""
    cumulative: Names = Field(default=[])
    """The observed series that are running totals. Their differences are fitted."""
    until: Formula = None
    """The time or date of the last row to fit. Later rows are only drawn."""
