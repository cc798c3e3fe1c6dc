from sir_pipeline.outputs.base import Output, Request, ViewOptions, publish
from sir_pipeline.report.section import Section


def make(request: Request) -> Section:
    from sir_pipeline.analysis.tables import MAX_ROWS, peak_table, write_csv
    from sir_pipeline.figures.peaks import peaks_figure

    section, runs = Section("Peaks"), request.study.grid.size
    table = peak_table(request.study, request.cube)
    write_csv(table, request.folder / "peaks.csv")
    section.set_table(table, "peaks.csv")
    if len(table) < runs:
        section.warnings.append(
            f"peaks.csv holds an even subgrid of {len(table):,} of the {runs:,} runs, since spreadsheets open no more "
            f"than {MAX_ROWS:,} rows. The cube holds them all."
        )
    publish(request, section, "peaks.png", peaks_figure(request.view, request.cube))
    return section


OUTPUT = Output(("peaks.csv", "peaks.png"), ViewOptions, make, needs=None)
