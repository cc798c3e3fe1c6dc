from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import Field

from sir_pipeline.analysis.factors import factors, switches
from sir_pipeline.analysis.fit.knots import with_fitted_knots
from sir_pipeline.analysis.fit.observations import read_observations
from sir_pipeline.analysis.fit.observed import Observations
from sir_pipeline.analysis.fit.options import ObservationsForm
from sir_pipeline.errors import located, quoted, suggest
from sir_pipeline.model.fields import Name, Number, Whole
from sir_pipeline.outputs.base import AxesOptions, Output, Request
from sir_pipeline.outputs.product import Product
from sir_pipeline.report.section import Section
from sir_pipeline.study.schema import any_of

_Prior = Annotated[
    dict[Literal["normal", "lognormal"], Annotated[list[Number], Field(min_length=2, max_length=2)]],
    Field(min_length=1, max_length=1),
]


class FitOptions(ObservationsForm, AxesOptions):
    knots: dict[Name, Annotated[Any, any_of({"form": "RangeForm"})]] = Field(default={})
    """Tables whose every row is fitted, each with its range, as `{b: {from: 0.05, to: 1}}`."""
    draws: Whole = Field(0, ge=0, le=100_000)
    """How many posterior draws to write to `draws.csv`, by MCMC."""
    seed: Whole = Field(0, ge=0)
    """The seed of the draws."""
    priors: dict[Name, _Prior] = Field(default={})
    """For the draws, as `{k: {normal: [0.4, 0.5]}}` or `lognormal`. By default uniform over each axis's scale."""


def _observations(request: Request) -> Observations:
    if "observations" not in request.memory:
        request.memory["observations"] = read_observations(request.study, request.node)
    return request.memory["observations"]


def check(request: Request) -> object:
    node = request.node
    fitted = {
        each.name: each for each in [*factors(request.study), *with_fitted_knots(request.study, node["knots"])[1]]
    }
    if not fitted:
        raise node.error("fit needs a numeric axis or a sampled range.", "Sweep each value to fit over its range.")
    if request.options.priors and not request.options.draws:
        raise node["priors"].error("priors shape only the draws, and there are none.", "Add `draws: 1000`, say.")
    for name, prior in request.options.priors.items():
        [(form, (_, deviation))], where = prior.items(), node["priors"][name]
        if name not in fitted:
            raise where.error(f"{quoted(name)} is not fitted.", suggest(name, fitted))
        if deviation <= 0:
            raise where.error("the standard deviation must be above 0.", "Give [mean, standard deviation].")
        if form == "lognormal" and fitted[name].high <= 0:
            raise where.error(f"{name} is never above 0.", "Use a normal prior.")
    observations = _observations(request)
    if len(observations.values) <= len(fitted):
        problem = f"{len(fitted)} values cannot be fitted to {len(observations.values)} observations."
        raise node["data"].error(problem, "Add data, or sweep fewer values.")
    arrays = (
        part
        for each in observations.columns.values()
        for part in (each.times, each.values, each.since, *each.held_out, each.trials)
    )
    return [[each.tolist() for each in arrays if each is not None], str(observations.origin), observations.warnings]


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
    from sir_pipeline.analysis.fit.forecast import forecast, forecast_table
    from sir_pipeline.figures.fit import fit_figure

    observations, options = _observations(request), request.options
    priors = {name: (form, *values) for name, prior in options.priors.items() for form, values in prior.items()}
    study, knots = with_fitted_knots(request.study, request.node["knots"])
    with located(request.node.place):
        fit = fit_study(study, observations, options.draws, options.seed, priors, knots)
    forecasts = {name: forecast(fit, name) for name in observations.columns}
    of_forecasts = dict.fromkeys(warning for each in forecasts.values() for warning in each.warnings)
    fit = replace(fit, warnings=[*fit.warnings, *of_forecasts])
    section = Section("Fit", warnings=[*fit.warnings, *_switches(request)], finding=fit.in_words)
    product = Product(section)
    product.add_table("fit.csv", fit.table)
    product.add_table(
        "forecast.csv", forecast_table(forecasts, replace(study.time, origin=observations.origin).calendar)
    )
    if fit.draws:
        product.chains = fit.chains
        product.add_table("draws.csv", fit.draws_table)
        product.add_table("chains.csv", fit.chains.to_dataframe().reset_index())
    section.set_table(fit.table, "fit.csv", most_rows=60)
    product.pictures["fit.png"] = fit_figure(request.view, observations, fit, forecasts)
    return product


_WITH_DRAWS = dict.fromkeys(["draws.csv", "chains.csv"], lambda request: request.options.draws)
OUTPUT = Output(
    ("fit.csv", "forecast.csv", "fit.png"), FitOptions, make, check, optional_files=_WITH_DRAWS, describe=describe
)
