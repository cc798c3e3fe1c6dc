from sir_pipeline.outputs.base import Output, Request
from sir_pipeline.outputs.product import Product
from sir_pipeline.reading.document import Form
from sir_pipeline.report.section import Section


class ReportOptions(Form):
    pass


def _has_matrices(request: Request) -> bool:
    return any(each.contacts or each.moves for each in request.study.groups.groupings)


def make(request: Request) -> Product:
    from sir_pipeline.report.pages import Report

    product, sections = Product(Section("Report")), list(request.sections.values())
    if _has_matrices(request):
        from sir_pipeline.figures.groups import contacts_figure

        sheet = product.pictures["contacts.png"] = contacts_figure(request.study)
        sections.insert(
            0, Section("Groups", pictures=[{"file": "contacts.png", "caption": sheet.caption, "frame": None}])
        )
    report = Report(request.study, request.cube, sections)
    product.writers = {"report.html": report.write_html, "report.tex": report.write_latex}
    return product


OUTPUT = Output(
    ("report.html", "report.tex"),
    ReportOptions,
    make,
    needs=None,
    optional_files={"contacts.png": _has_matrices},
    reads=lambda name: name != "report",
)
