"""What calamine does not tell of a sheet: errors and uncalculated formulas, which it reads as empty cells."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from sir_pipeline.errors import Place, StudyError

UNCALCULATED = "(a formula that was never calculated)"
_MAX_CELLS = 30_000_000
"""calamine takes 32 bytes for each cell of a sheet's rectangle, full or not."""
_CELL = re.compile(rb"<(?:\w+:)?c\s([^>]*?)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_REFERENCE = re.compile(rb"""\br=["']([A-Z]{1,3})([0-9]{1,7})["']""")
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)")

Position = tuple[int, int]
"""A row and a column, from 0."""


def scan(
    archive: zipfile.ZipFile, sheet: str, place: Place
) -> tuple[dict[Position, str], list[tuple[Position, Position]]]:
    """The text of each faulty cell, and for an ods file the first and last cell of each merged range."""
    is_ods = "content.xml" in archive.namelist()
    faults, spans, last_row, last_column = {}, [], 0, 0
    for (row, column), fault, height in (_cells_of_ods if is_ods else _cells_of_xlsx)(archive, sheet):
        last_row, last_column = max(last_row, row), max(last_column, column)
        if fault:
            faults[row, column] = fault
        if height > 1:
            spans.append(((row, column), (row + height - 1, column)))
    if (last_row + 1) * (last_column + 1) > _MAX_CELLS:
        problem = f"its cells reach to row {last_row + 1:,} and column {last_column + 1:,}, which is too large."
        raise StudyError(problem, "Delete any stray cells, or save the sheet as CSV.", place)
    return faults, spans


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    """An element's attributes, without their namespaces."""
    return {key.rpartition("}")[2]: value for key, value in element.attrib.items()}


def _cells_of_xlsx(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[Position, str, int]]:
    sheets = map(_attributes, ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"))
    targets = {each.get("Id"): each for each in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))}
    target = targets[{each["name"]: each["id"] for each in sheets}[sheet]].attrib["Target"]
    for attributes, content in _CELL.findall(archive.read(posixpath.join("xl", target).lstrip("/"))):
        if not (reference := _REFERENCE.search(attributes)):
            continue
        column, fault = 0, ""
        for letter in reference[1]:
            column = 26 * column + letter - ord("A") + 1
        if b't="e"' in attributes:
            fault = value[1].decode(errors="replace") if (value := _VALUE.search(content)) else UNCALCULATED
        elif re.match(rb"\s*<(\w+:)?f\b", content) and not _VALUE.search(content) and b't="str"' not in attributes:
            fault = UNCALCULATED
        yield (int(reference[2]) - 1, column - 1), fault, 1


def _cells_of_ods(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[Position, str, int]]:
    tables = ElementTree.fromstring(archive.read("content.xml")).iterfind(".//{*}table")
    row = 0
    for line in {_attributes(each).get("name"): each for each in tables}[sheet].iterfind(".//{*}table-row"):
        column, rows = 0, int(_attributes(line).get("number-rows-repeated", 1))
        for cell in line:
            about = _attributes(cell)
            columns = int(about.get("number-columns-repeated", 1))
            if "value-type" in about:
                fault = "".join(cell.itertext()) if about["value-type"] == "error" else ""
                yield (row, column), fault, int(about.get("number-rows-spanned", 1))
                yield (row + rows - 1, column + columns - 1), fault, 1
            column += columns
        row += rows
