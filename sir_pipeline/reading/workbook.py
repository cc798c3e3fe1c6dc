"""Spreadsheets, as the CSV text that they would be saved as."""

import csv
import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from xml.etree.ElementTree import ParseError

from sir_pipeline.errors import Place, StudyError, quoted, shorten, suggest
from sir_pipeline.reading import workbook_xml
from sir_pipeline.reading.labels import matches
from sir_pipeline.reading.log import note, once, warn
from sir_pipeline.reading.text import AMBIGUOUS_POINT, read_text, without_footer

SUFFIXES = (".xlsx", ".xlsm", ".ods")
_UNPACKED_OVER_LIMIT = 3
"""A workbook may unzip to this many times the size that is allowed for a CSV file."""


@dataclass(frozen=True, eq=False)
class Page:
    """The text of a CSV file or of one sheet of a workbook."""

    text: str
    path: Path
    sheet: str = ""
    numbers: frozenset[str] = frozenset()
    """Cells such as 1.125 that are stored as numbers, so that their point is a decimal point."""
    merged: frozenset[tuple[int, int]] = frozenset()
    """The line and the column of each cell that repeats the one above, with which it is merged."""

    @property
    def name(self) -> str:
        return f"{self.path}, sheet {quoted(self.sheet)}" if self.sheet else str(self.path)


def read_page(path: Path, limit: int, sheet: str | None, suitable: Callable[[list[Page]], list[Page]]) -> Page:
    """Read a text file or one sheet of a workbook. Without a `sheet`, `suitable` picks among the sheets."""
    if path.suffix.casefold() not in SUFFIXES or not path.is_file():
        page = once((path, limit), lambda: Page(without_footer(read_text(path, limit), path.name), path))
        if sheet is not None:
            raise StudyError(f"{path.name} is not a workbook, and has no sheets.", "Remove `sheet`.")
        return page
    book = once((path, limit), lambda: _Workbook(path, limit))
    page = book.named(sheet) if sheet is not None else book.only_suitable(suitable)
    note(f"{path.name} is read from its sheet {quoted(page.sheet)}")
    return page


class _Workbook:
    def __init__(self, path: Path, limit: int) -> None:
        import python_calamine

        self._path = path
        with self._reading(), zipfile.ZipFile(path) as archive:
            if sum(each.file_size for each in archive.infolist()) > _UNPACKED_OVER_LIMIT * limit:
                raise StudyError("the workbook is too large.", "Save the sheet as CSV.", Place(str(path)))
            self._book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(path.read_bytes()))
        self._is_visible = {
            each.name: each.visible == python_calamine.SheetVisibleEnum.Visible
            for each in self._book.sheets_metadata
            if each.typ == python_calamine.SheetTypeEnum.WorkSheet
        }

    @contextmanager
    def _reading(self) -> Iterator[None]:
        from python_calamine import CalamineError

        try:
            yield
        except (zipfile.BadZipFile, CalamineError, OSError, KeyError, ParseError) as error:
            fix = "Save it again without a password, or as CSV."
            raise StudyError(f"this cannot be read as a workbook: {error}.", fix, Place(str(self._path))) from None

    def named(self, sheet: str) -> Page:
        if len(found := matches(sheet, self._is_visible)) != 1:
            raise StudyError(f"{self._path.name} has no sheet {quoted(sheet)}.", suggest(sheet, self._is_visible))
        return self._page(found[0])

    def only_suitable(self, suitable: Callable[[list[Page]], list[Page]]) -> Page:
        visible = [self._page(name) for name, is_visible in self._is_visible.items() if is_visible]
        if not (found := suitable(visible)):
            found = suitable([self._page(name) for name, is_visible in self._is_visible.items() if not is_visible])
            for page in found[:1]:
                warn(f"Only a hidden sheet of {self._path.name} fits. If it is meant, give `sheet: {page.sheet}`.")
        if len({page.text for page in found}) > 1:
            names = shorten(", ".join(quoted(page.sheet) for page in found), 400)
            fix = f"Name one, as in {{table: {self._path.name}, sheet: {found[0].sheet}}}, or for a fit beside `data`."
            raise StudyError(f"{len(found)} sheets of {self._path.name} could be meant: {names}.", fix)
        # If none fits, the fullest is the likeliest, and reading it will say what is wrong.
        return max(found or visible, key=lambda page: page.text.count(","), default=Page("", self._path))

    def _page(self, name: str) -> Page:
        return once((self, name), lambda: self._read(name))

    def _read(self, name: str) -> Page:
        with self._reading(), zipfile.ZipFile(self._path) as archive:
            faults, spans = workbook_xml.scan(archive, name, Place(Page("", self._path, name).name))
            sheet = self._book.get_sheet_by_name(name)
            # A stray cell far below would otherwise cost a list for every row above it.
            left = sheet.start[1] if sheet.start else 0
            cells = enumerate(sheet.iter_rows() if sheet.start else ())
            rows = {line: [""] * left + row for line, row in cells if row.count("") < len(row)}
        numbers = {repr(value) for row in rows.values() for value in row if isinstance(value, float)}
        for position, fault in faults.items():
            _put(rows, *position, fault)
        merged = set()
        for (first, column), (last, _) in sheet.merged_cell_ranges or spans:
            value = rows.get(first, [])[column : column + 1]
            # Only downwards: a title that is merged across the columns would look like their header.
            for line in (line for line in range(first + 1, min(last, max(rows, default=0)) + 1) if line in rows):
                _put(rows, line, column, value[0] if value else "")
                merged.add((line + 1, column))
        text = io.StringIO()
        lines = (map(_as_text, rows.get(line, ())) for line in range(max(rows, default=-1) + 1))
        csv.writer(text, lineterminator="\n").writerows(lines)
        ambiguous = frozenset(filter(AMBIGUOUS_POINT.fullmatch, numbers))
        return Page(
            without_footer(text.getvalue(), f"{self._path.name}, sheet {name}"),
            self._path,
            name,
            ambiguous,
            frozenset(merged),
        )


def _put(rows: dict[int, list], line: int, column: int, value: object) -> None:
    row = rows.setdefault(line, [])
    row += [""] * (column + 1 - len(row))
    row[column] = value


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, date):
        return str(value).removesuffix(" 00:00:00")
    return " ".join(str(value).split())
