from pydantic import Field

from sir_pipeline.analysis.factors import factors
from sir_pipeline.analysis.observations import read_observations
from sir_pipeline.errors import located
from sir_pipeline.model.fields import Formula
from sir_pipeline.outputs.base import AxesOptions, Output, Request, publish
from sir_pipeline.report.section import Section


class FitOptions(AxesOptions):
    data: str
    """The path of a CSV file."""
    time: str = "time"
    """The column that holds the times, as numbers or dates."""
    observe: dict[str, Formula] = Field(min_length=1, max_length=12)
    """For each observed column, an expression in the compartments or `new_infections`, as `{in_bed: I}`."""
    origin: str | None = None
    """The date of time 0. By default the first date."""


def check(request: Request) -> object:
    fitted = factors(request.study)
    if not fitted:
        raise request.node.error(
            "fit needs a numeric axis or a sampled range.", "Sweep each value to fit over its range."
        )
    observations = read_observations(request.study, request.node)
    if observations.count <= len(fitted):
        problem = f"{len(fitted)} values cannot be fitted to {observations.count} observations."
        raise request.node["data"].error(problem, "Add data, or sweep fewer values.")
    return [
        observations.times.tolist(),
        [each.tolist() for each in observations.values.values()],
        str(observations.origin),
    ]


def make(request: Request) -> Section:
    from sir_pipeline.analysis.fit import fit_study
    from sir_pipeline.analysis.tables import write_csv
    from sir_pipeline.figures.fit import fit_figure

    observations = read_observations(request.study, request.node)
    with located(request.node.place):
        fit = fit_study(request.study, observations)
    section = Section("Fit", warnings=fit.warnings, finding=fit.in_words)
    write_csv(fit.table, request.folder / "fit.csv")
    section.set_table(fit.table, "fit.csv", most_rows=60)
    publish(request, section, "fit.png", fit_figure(request.view, observations, fit))
    return section


OUTPUT = Output(("fit.csv", "fit.png"), FitOptions, make, check)
