"""Spreadsheets, as the CSV text that they would be saved as."""

import csv
import io
import zipfile
from collections.abc import Callable
from datetime import date
from pathlib import Path

from sir_pipeline.errors import Place, StudyError

SUFFIXES = (".xlsx", ".xlsm", ".ods")
_UNPACKED_OVER_LIMIT = 3


def workbook_text(path: Path, limit: int, merit: Callable[[str], int]) -> str:
    """Of the first sheet among those with the most `merit`."""
    import python_calamine

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(each.file_size for each in archive.infolist()) > _UNPACKED_OVER_LIMIT * limit:
                raise StudyError("the workbook is too large.", "Save the sheet as CSV.", Place(str(path)))
        book = python_calamine.CalamineWorkbook.from_path(path)
        sheets = [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names]
    except (zipfile.BadZipFile, python_calamine.CalamineError, OSError) as error:
        fix = "Save it again without a password, or as CSV."
        raise StudyError(f"this cannot be read as a workbook: {error}.", fix, Place(str(path))) from None
    return max(map(_as_csv, sheets), key=merit, default="")


def _as_csv(rows: list[list]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return text.getvalue()


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, date):
        return str(value).removesuffix(" 00:00:00")
    return " ".join(str(value).split())
