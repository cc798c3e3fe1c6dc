from typing import Annotated, Literal

from pydantic import Field

from sir_pipeline.analysis.factors import factors, switches
from sir_pipeline.analysis.fit.observations import Observations, read_observations
from sir_pipeline.errors import located, quoted, suggest
from sir_pipeline.model.fields import Formula, Name, Names, Number, Whole
from sir_pipeline.outputs.base import AxesOptions, Output, Request
from sir_pipeline.outputs.product import Product
from sir_pipeline.report.section import Section
from sir_pipeline.study.schema import SeriesForm

_Prior = Annotated[
    dict[Literal["normal", "lognormal"], Annotated[list[Number], Field(min_length=2, max_length=2)]],
    Field(min_length=1, max_length=1),
]


class FitOptions(SeriesForm, AxesOptions):
    data: str
    """The path of a CSV or xlsx file."""
    observe: dict[str, Formula] = Field(min_length=1, max_length=12)
    """For each observed column, an expression in the compartments, the measures or `new_infections`."""
    origin: str | None = None
    """The date of time 0, if the study has no `time.origin`. By default the first date."""
    interval: Number | None = Field(None, gt=0)
    """How long a row counts over. By default, since the previous row."""
    cumulative: Names = Field(default=[])
    """The observed columns that are running totals. Their differences are fitted."""
    until: Formula = None
    """The time or date of the last row to fit. Later rows are only drawn."""
    likelihood: Literal["normal", "poisson", "negative_binomial"] = "normal"
    """`normal` is least squares. The negative binomial's variance is m + m²/dispersion, which is fitted too."""
    draws: Whole = Field(0, ge=0, le=100_000)
    """How many posterior draws to write to `draws.csv`."""
    seed: Whole = Field(0, ge=0)
    """The seed of the draws."""
    priors: dict[Name, _Prior] = Field(default={})
    """For the draws, as `{k: {normal: [0.4, 0.5]}}` or `lognormal`. By default uniform over each axis's scale."""


def _observations(request: Request) -> Observations:
    if "observations" not in request.memory:
        request.memory["observations"] = read_observations(request.study, request.node)
    return request.memory["observations"]


def check(request: Request) -> object:
    fitted, node = factors(request.study), request.node
    if not fitted:
        raise node.error("fit needs a numeric axis or a sampled range.", "Sweep each value to fit over its range.")
    _check_priors(request)
    observations = _observations(request)
    if len(observations.values) <= len(fitted):
        problem = f"{len(fitted)} values cannot be fitted to {len(observations.values)} observations."
        raise node["data"].error(problem, "Add data, or sweep fewer values.")
    arrays = (
        part for each in observations.columns.values() for part in (each.times, each.values, each.since, *each.held_out)
    )
    return [[each.tolist() for each in arrays if each is not None], str(observations.origin), observations.warnings]


def _check_priors(request: Request) -> None:
    fitted, node = {factor.name: factor for factor in factors(request.study)}, request.node["priors"]
    if request.options.priors and not request.options.draws:
        raise node.error("priors shape only the draws, and there are none.", "Add `draws: 1000`, say.")
    for name, prior in request.options.priors.items():
        [(form, (_, deviation))] = prior.items()
        if name not in fitted:
            raise node[name].error(f"{quoted(name)} is not fitted.", suggest(name, fitted))
        if deviation <= 0:
            raise node[name].error("the standard deviation must be above 0.", "Give [mean, standard deviation].")
        if form == "lognormal" and fitted[name].high <= 0:
            raise node[name].error(f"{name} is never above 0.", "Use a normal prior.")


def _switches(request: Request) -> list[str]:
    fix = "To compare its values, fit once with each, or give them under `cases`."
    return [
        f"{name} is used in a condition, but is fitted as if it were continuous. {fix}"
        for name in switches(request.study)
    ]


def describe(request: Request) -> dict[str, list[str]]:
    return {"Data": _observations(request).notes, "Warning": [*_observations(request).warnings, *_switches(request)]}


def make(request: Request) -> Product:
    from sir_pipeline.analysis.fit.fitting import fit_study
    from sir_pipeline.figures.fit import fit_figure

    observations, options = _observations(request), request.options
    priors = {name: (form, *values) for name, prior in options.priors.items() for form, values in prior.items()}
    with located(request.node.place):
        fit = fit_study(request.study, observations, options.likelihood, options.draws, options.seed, priors)
    section = Section("Fit", warnings=[*fit.warnings, *_switches(request)], finding=fit.in_words)
    product = Product(section)
    product.add_table("fit.csv", fit.table)
    if fit.draws:
        product.add_table("draws.csv", fit.draws_table)
    section.set_table(fit.table, "fit.csv", most_rows=60)
    product.pictures["fit.png"] = fit_figure(request.view, observations, fit)
    return product


_DRAWS = {"draws.csv": lambda request: request.options.draws}
OUTPUT = Output(("fit.csv", "fit.png"), FitOptions, make, check, sometimes=_DRAWS, describe=describe)
