"""Bytes to text, and the spellings of numbers that keyboards and spreadsheets produce."""

import codecs
import re
import unicodedata
from pathlib import Path

from sir_pipeline.errors import Place, StudyError, quoted, suggest
from sir_pipeline.reading.log import note

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PASTED = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "\u00b5": "μ", "→": "->", "\u200b": "", "\ufeff": ""}
    | {"≤": "<=", "≥": ">="}
)
PLAIN_NUMBER = re.compile(r"[0-9]{1,20}(?:\.[0-9]{1,30})?(?:[eE][-+]?[0-9]{1,2}|[eE]-[0-9]{3})?")
"""A number that `float` reads exactly as the expression parser would."""
AMBIGUOUS_POINT = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")
"""As in 1.125, where the point could separate thousands."""
UNAMBIGUOUS_NUMBER = re.compile(rf"(?!{AMBIGUOUS_POINT.pattern}\Z){PLAIN_NUMBER.pattern}")
"""A plain number that means the same whatever a table's decimal mark is."""
_NUMERIC_CELL = re.compile(r'[,;\t|][" ]*[-+−0-9.][-+0-9.eE/% ]*"?([,;\t|]|$)')
_FOOTNOTE = re.compile(r"(data )?(sources?|notes?|footnotes?) ?:|©", re.IGNORECASE)
_MAX_FOOTER_LINES = 40
"""Published tables end with notes, but not with more than a page of them."""


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with Unix line ends."""
    place = Place(str(path))
    try:
        if not path.is_file():
            beside = [file.name for file in path.parent.glob(f"*{path.suffix or '.yaml'}")]
            fix = suggest(path.name if path.suffix else f"{path.name}.yaml", beside) if beside else "Check the path."
            if "results" in path.parts:
                fix += " If another study writes it, run that first, or give both studies to `sir-pipeline run`."
            raise StudyError(f"there is no file {quoted(path)}.", fix)
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except StudyError:
        raise
    except (OSError, ValueError) as error:
        raise StudyError(f"cannot read {quoted(path)}: {getattr(error, 'strerror', error)}.") from None
    if len(data) > limit:
        raise StudyError(f"the file is larger than the limit of {limit:,} bytes.", "Is it the right file?", place)
    text = _decode(data, path)
    if text is None or "\0" in text:
        raise StudyError("this is not a text file.", "Save it as plain text (a table as CSV), in UTF-8.", place)
    text = re.sub(r"\r+\n|\r", "\n", text) if text.count("\r") != text.count("\r\n") else text.replace("\r", "")
    return unicodedata.normalize("NFC", text).lstrip("\ufeff").rstrip("\x1a")


def _decode(data: bytes, path: Path) -> str | None:
    encoding = next((encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            return None
    # Western text has its accents one or two at a time. Longer runs are another script, and valid pairs are UTF-8.
    if foreign := re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]", data):
        place = Place(str(path), data.count(b"\n", 0, foreign.start()) + 1)
        raise StudyError("the file's encoding is neither Unicode nor Windows-1252.", "Save it as UTF-8.", place)
    return data.decode("cp1252")


def without_footer(text: str, title: str) -> str:
    """A table without its last lines, if those begin as `Source:` does, or are sentences after an empty line."""
    lines = text.rstrip(',;\t|" \n').rsplit("\n", _MAX_FOOTER_LINES)
    bare, end = [line.strip(',;\t|" ') for line in lines], len(lines)
    for index in range(len(lines) - 1, 0, -1):
        is_prose = len(re.findall(r"[^\W\d_]{2,}", bare[index])) > 2
        if _FOOTNOTE.match(bare[index]):
            end = index
        elif bare[index] and (not is_prose or _NUMERIC_CELL.search(lines[index])):
            break
        elif bare[index] and not bare[index - 1]:
            end = index
    if end == len(lines):
        return text
    kept = "\n".join(lines[:end]) + "\n"
    if text.count('"', len(kept)) % 2:  # After an odd quote, it is part of a quoted cell.
        return text
    note(f"{title}: the lines from {quoted(bare[end])} on are taken for a footer, and left out")
    return kept


def plain(text: str) -> str:
    """Text with pasted symbols replaced by typed ones, and single spaces."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_PASTED).split())


def _has_thousands_separators(text: str, separator: str, decimal: str) -> bool:
    pattern = rf"[-+]?[1-9][0-9]{{0,2}}([{separator}][0-9]{{3}})+([{decimal}][0-9]+)?"
    return re.fullmatch(pattern, text) is not None


def decimal_mark(text: str) -> str | None:
    """The decimal mark that this spelling of a number proves, if it proves one: `0,5` does and `1,500` does not."""
    if re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", text):
        return None
    for mark, other in (".,", ",."):
        if _has_thousands_separators(text, other, mark) and not text.isdigit():
            return mark
        if re.fullmatch(rf"[-+]?[0-9]*[{mark}][0-9]+([eE][-+]?[0-9]+)? ?%?", text):
            return mark
    return None


def respell_number(text: str, mark: str | None = None) -> str:
    """A lone number without its thousands separators and with a decimal point. Other text is returned as it is.

    `mark` is the decimal mark that the rest of the file uses, where that is known.
    """
    text = plain(text)
    if _has_thousands_separators(text, " '’", ".,"):
        return re.sub("[ '’]", "", text).replace(",", ".")
    if not re.fullmatch(r"[-+]?[0-9.,]+([eE][-+]?[0-9]+)? ?%?", text):
        return text
    mark = decimal_mark(text) or mark
    if mark is None and _has_thousands_separators(text, ",", "."):
        raise StudyError(
            f"{quoted(text)} is ambiguous: the comma may separate thousands or decimals.",
            f"Write {text.replace(',', '')} or {text.replace(',', '.')}.",
        )
    if mark == "," and ("." not in text or _has_thousands_separators(text, ".", ",")):
        return text.replace(".", "").replace(",", ".")
    return text.replace(",", "") if _has_thousands_separators(text, ",", ".") else text
