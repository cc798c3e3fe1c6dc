"""Workbooks as offices publish them."""

import zipfile

import openpyxl
import pytest

from sir_pipeline.study.reader import read_study

from support import cli, refusal, study, write

MEMBERS = [{"name": "young", "population": 300}, {"name": "old", "population": 700}]
RATES = [["time", "b"], [0, 0.5], [10, 0.25]]


def book_of(folder, hidden=(), merged=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.active = next(index for index, name in enumerate(sheets) if name not in hidden)
    book.save(folder / "book.xlsx")
    return book


def with_rates(folder, table="book.xlsx", **options):
    return write(folder, study(parameters={"b": {"table": table} | options, "k": 0.2}))


def rates(*arguments, **options):
    return read_study(with_rates(*arguments, **options)).tables["b"].values.tolist()


def with_contacts(folder, contacts):
    return write(folder, study(population=None, groups={"age": {"members": MEMBERS, "contacts": contacts}}))


def test_of_many_sheets_of_contacts_one_must_be_named(tmp_path):
    notes = [["About these matrices"], ["Rows", "who meets"], ["Columns", "who is met"]]
    book_of(tmp_path, Notes=notes, Albania=[["X1", "X2"], [4, 7], [3, 9]], Algeria=[[], [None, 9, 3.5], [None, 1.5, 5]])
    assert '2 sheets of book.xlsx could be meant: "Albania", "Algeria"' in refusal(with_contacts(tmp_path, "book.xlsx"))
    assert 'Did you mean "Algeria"' in refusal(with_contacts(tmp_path, {"table": "book.xlsx", "sheet": "Algerie"}))
    path = with_contacts(tmp_path, {"table": "book.xlsx", "sheet": "algeria"})
    assert read_study(path).groups.groupings[0].contacts[0].matrix.values.tolist() == [[9, 3.5], [1.5, 5]]
    book_of(tmp_path, Notes=notes, Matrix=[[4, 7], [3, 9]])
    assert 'book.xlsx is read from its sheet "Matrix"' in cli("check", with_contacts(tmp_path, "book.xlsx")).output


def test_a_hidden_sheet_is_not_taken_unasked(tmp_path):
    book_of(tmp_path, hidden=["Old"], Old=[["time", "b"], [0, 9]], New=RATES)
    assert rates(tmp_path) == [0.5, 0.25] and rates(tmp_path, sheet="Old") == [9]
    book_of(tmp_path, hidden=["Old"], Old=RATES, Cover=[["Rates"]])
    assert "Only a hidden sheet" in read_study(with_rates(tmp_path)).reading_warnings[0]


def test_merged_cells_keep_their_rows(tmp_path):
    rows = [["time"], ["region", "time", "b"], ["North", 0, 0.5], [None, 10, 0.25], ["South", 0, 0.9]]
    book_of(tmp_path, merged=["A1:C1", "A3:A4"], Rates=rows)
    assert rates(tmp_path, where={"region": "North"}) == [0.5, 0.25]


def test_a_merged_count_gets_a_warning(tmp_path):
    book_of(tmp_path, merged=["B3:B4"], Cases=[["time", "cases"], [1, 5], [2, 30], [3, None], [4, 8]])
    fit = {"data": "book.xlsx", "observe": {"cases": "new_infections"}}
    path = write(tmp_path, study(parameters={"b": [0.3, 0.6], "k": 0.2}, outputs={"fit": fit}))
    assert "In row 4, the cell of cases is merged" in cli("check", path).output


def test_a_number_is_not_respelt_for_the_sake_of_text_beside_it(tmp_path):
    book_of(tmp_path, Rates=[["time", "b", "weeks"], [0, 1.125, "3,4"], [10, "0,25", ""]])
    assert rates(tmp_path) == [1.125, 0.25]


@pytest.mark.parametrize(("cell", "words"), [("#DIV/0!", '"#DIV/0!" is not a number'), ("=B2/2", "never calculated")])
def test_an_error_is_not_a_missing_value(tmp_path, cell, words):
    book_of(tmp_path, Cases=[["time", "cases"], [1, 5], [2, cell], [3, "#N/A"], [4, 8]])
    fit = {"data": "book.xlsx", "observe": {"cases": "I"}}
    message = refusal(write(tmp_path, study(parameters={"b": [0.3, 0.6], "k": 0.2}, outputs={"fit": fit})))
    assert words in message and 'sheet "Cases", line 3' in message


def test_a_stray_cell_far_away_is_named_before_it_takes_the_memory(tmp_path):
    book = book_of(tmp_path, Rates=RATES)
    book["Rates"]["XFD1048576"] = "x"
    book.save(tmp_path / "book.xlsx")
    assert "row 1,048,576 and column 16,384" in refusal(with_rates(tmp_path))


def ods(folder, rows):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
    with zipfile.ZipFile(folder / "book.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces} xmlns:calcext="urn:calcext"><office:body><office:spreadsheet>'
            f'<table:table table:name="Rates">{body}</table:table></office:spreadsheet></office:body>'
            "</office:document-content>",
        )


def ods_cell(value, more=""):
    kind = (
        'office:value-type="string"' if isinstance(value, str) else f'office:value-type="float" office:value="{value}"'
    )
    return f"<table:table-cell {kind} {more}><text:p>{value}</text:p></table:table-cell>"


def test_merged_cells_and_errors_in_an_ods_file(tmp_path):
    header, first = list(map(ods_cell, ["region", "time", "b"])), [ods_cell(0), ods_cell(0.5)]
    rows = [header, [ods_cell("North", 'table:number-rows-spanned="2"'), *first]]
    ods(tmp_path, [*rows, ["<table:covered-table-cell/>", ods_cell(10), ods_cell(0.25)]])
    assert rates(tmp_path, "book.ods", where={"region": "North"}) == [0.5, 0.25]
    error = ods_cell("#REF!", 'office:string-value="" calcext:value-type="error"')
    ods(tmp_path, [*rows, ["<table:covered-table-cell/>", ods_cell(10), error]])
    assert '"#REF!" is not a number' in refusal(with_rates(tmp_path, "book.ods"))
