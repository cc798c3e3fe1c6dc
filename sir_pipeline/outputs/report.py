from sir_pipeline.cube.chunks import own_attributes
from sir_pipeline.outputs.base import CUBE, Output, Request, has_groups, publish
from sir_pipeline.reading.document import Form
from sir_pipeline.report.section import Section


class ReportOptions(Form):
    pass


def make(request: Request) -> Section:
    from sir_pipeline.report.pages import write_report

    sections = list(request.sections)
    if has_groups(request):
        from sir_pipeline.figures.groups import contacts_figure

        sections.insert(0, Section("Groups"))
        publish(request, sections[0], "contacts.png", contacts_figure(request.study))
    write_report(request.study, own_attributes(request.folder / CUBE), sections, request.folder)
    return Section("Report")


OUTPUT = Output(("report.html", "report.tex"), ReportOptions, make, needs=None, sometimes={"contacts.png": has_groups})
