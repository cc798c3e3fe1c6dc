from sir_pipeline.cube.chunks import own_attributes
from sir_pipeline.outputs.base import CUBE, Output, Request
from sir_pipeline.reading.document import Form
from sir_pipeline.report.section import Section


class ReportOptions(Form):
    pass


def make(request: Request) -> Section:
    from sir_pipeline.report.pages import write_report

    write_report(request.study, own_attributes(request.folder / CUBE), list(request.sections), request.folder)
    return Section("Report")


OUTPUT = Output(("report.html", "report.tex"), ReportOptions, make, needs=None)
