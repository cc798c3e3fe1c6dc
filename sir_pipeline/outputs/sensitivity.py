from pydantic import Field

from sir_pipeline.analysis.factors import Factor, factors, switches
from sir_pipeline.cube.contents import summary_names
from sir_pipeline.errors import quoted, shorten, suggest
from sir_pipeline.model.fields import Names, Whole
from sir_pipeline.outputs.base import Output, Request
from sir_pipeline.outputs.product import Product
from sir_pipeline.reading.document import Form
from sir_pipeline.report.section import Section
from sir_pipeline.words import listed, show

_MOST_RUNS = 2**22
"""The design and its results are held in memory."""
_WIDE_INTERVAL = 0.5
"""An index lies between 0 and 1, so an interval this wide says little."""


class SensitivityOptions(Form):
    of: Names = Field(["peak_size", "peak_time", "total_infected"], min_length=1)
    """The summaries to analyse. Any `final_X` will do too, and any measure that is one number for each run."""
    n: Whole = Field(8192, ge=16)
    """Base samples, rounded up to a power of 2. With d inputs the design takes n(d + 2) runs."""
    seed: Whole = Field(0, ge=0)
    """The seed of the design and of the bootstrap."""
    discrete: Names | None = None
    """The axes to sample from their own values, and not between them. By default, those used as conditions."""

    @property
    def samples(self) -> int:
        return 1 << (self.n - 1).bit_length()


def check(request: Request) -> None:
    study, options, node = request.study, request.options, request.node
    if not factors(study):
        raise node.error(
            "sensitivity needs a numeric axis or a sampled range.", "Sweep a parameter, or remove this output."
        )
    for name in options.of:
        if name not in summary_names(study):
            raise node["of"].error(f"there is no summary {quoted(name)}.", suggest(name, summary_names(study)))
    axes = [each.name for each in study.grid.dimensions if each.is_numeric_axis]
    for name in options.discrete or []:
        if name not in axes:
            raise node["discrete"].error(f"the study has no numeric axis {quoted(name)}.", suggest(name, axes))
    if options.samples * (len(factors(study)) + 2) > _MOST_RUNS:
        raise node["n"].error(f"the design would take more than the limit of {_MOST_RUNS:,} runs.", "Lower n.")


def _span(factor: Factor) -> str:
    if factor.levels:
        return f"{factor.name} in {{{shorten('; '.join(show(each, 4) for each in factor.levels))}}}"
    scale = " (log)" if factor.logarithmic else ""
    return f"{factor.name} from {show(factor.low, 4)} to {show(factor.high, 4)}{scale}"


def describe(request: Request) -> dict[str, list[str]]:
    guessed = switches(request.study) if request.options.discrete is None else []
    note = (
        "is used in a condition, so sensitivity samples it from its own values. The option `discrete` overrules that."
    )
    return {"Note": [f"{name} {note}" for name in guessed]}


def make(request: Request) -> Product:
    from sir_pipeline.analysis.sensitivity import CONFIDENCE, sampled_factors, study_sensitivity
    from sir_pipeline.figures.sensitivity import sensitivity_figure

    study, options, section = request.study, request.options, Section("Sensitivity")
    product = Product(section)
    found = study_sensitivity(study, list(dict.fromkeys(options.of)), options.samples, options.seed, options.discrete)
    product.add_table("sensitivity.csv", found.table)
    section.set_table(found.table.drop(columns=["marked_runs", "unfinished_peaks"]), "sensitivity.csv", most_rows=60)
    largest = found.table.dropna(subset="total").sort_values("total", ascending=False).drop_duplicates("output")
    if leaders := [f"{row.parameter} for {row.output} ({row.total:.2f})" for row in largest.sort_index().itertuples()]:
        section.finding = f"The largest total Sobol index is that of {listed(leaders)}."
    if found.flagged:
        section.warnings.append(
            f"{found.flagged:,} of the design's {found.runs:,} runs are flagged. The indices rest on "
            f"{found.rows_used:,} of its {options.samples:,} samples, and leave out the region where runs fail."
        )
    if found.unfinished:
        section.warnings.append(
            f"{found.unfinished:,} of the design's {found.runs:,} runs are still rising at the end. They count "
            "with their highest point so far; raise time.end to count their true peaks."
        )
    if found.unvarying:
        section.warnings.append(
            f"There are no indices for {', '.join(found.unvarying)}: the variation here is within the error."
        )
    if found.undefined:
        section.warnings.append(
            f"There are no indices for {', '.join(found.undefined)}: "
            "some runs have no value, as when a condition never comes true."
        )
    if vague := list(found.table.output[found.table.total_high - found.table.total_low > _WIDE_INTERVAL].unique()):
        section.warnings.append(
            f"The indices for {', '.join(vague)} are poorly determined, as when a few runs dwarf the rest. "
            "Raise n, or narrow the ranges."
        )
    spans = map(_span, sampled_factors(study, options.discrete))
    caption = f"Sobol indices from {found.runs:,} runs, with {CONFIDENCE:.0%} bootstrap intervals. "
    caption += f"Uniform over {', '.join(spans)}."
    product.pictures["sensitivity.png"] = sensitivity_figure(study, found.table, " ".join([caption, *section.warnings]))
    return product


OUTPUT = Output(("sensitivity.csv", "sensitivity.png"), SensitivityOptions, make, check, describe=describe)
