"""A YAML file as a tree of text. YAML's own guesses (`on` is true, `1e-3` is a word, `010` is 8) never apply."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from sir_pipeline.errors import Place, StudyError, quoted, shorten
from sir_pipeline.reading.document import MAX_DEPTH, Keys, Node, SourceFile
from sir_pipeline.reading.text import plain, read_text

MAX_BYTES = 256_000
MAX_ALIASED_VALUES = 100_000
"""Aliases of aliases let a short file expand without bound."""
_SPACED_NUMBERS = re.compile(r"[-+]?[1-9][0-9]{0,2}( +[1-9][0-9]{2})+([.][0-9]+)?")
"""Such as 1 100. A group that starts with 0, as in 7 900 000, can only be part of a number."""


def read_yaml(path: Path) -> Node:
    text = read_text(path, MAX_BYTES)
    has_tabs = "\t" in text
    # Editors and web pages supply these in place of spaces; YAML would take them for content.
    text = re.sub("[\t\u00a0\u202f]", lambda match: "    " if match[0] == "\t" else " ", text)
    source = SourceFile(str(path), path.parent, text.split("\n"))
    try:
        return Node(_Builder(YAML(typ="base", pure=True).parse(text), source).document(), source)
    except StudyError:
        raise
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:  # ruamel lets the last three escape.
        # An open bracket is best shown where it opens. A block's start says nothing of what is wrong within it.
        in_a_block = "block" in (getattr(error, "context", None) or "")
        mark = (None if in_a_block else getattr(error, "context_mark", None)) or getattr(error, "problem_mark", None)
        line = mark.line + 1 if mark else text.count("\n", 0, getattr(error, "position", 0)) + 1
        problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
        place = Place(source.name, line, text=source.text[min(line, len(source.text)) - 1])
        fix = "Check the indentation and brackets, put a space after each colon, and quote text that holds a colon."
        if has_tabs:
            fix += " Indent with spaces, not tabs."
        raise StudyError(f"this is not valid YAML: {problem}.", fix, place) from None


class _Builder:
    """Builds the tree from the parser's events, so that limits apply before anything large exists."""

    def __init__(self, stream: Iterator[Any], source: SourceFile) -> None:
        self.stream, self.source = stream, source
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.count = 0

    def document(self) -> Any:
        trees = [
            self.value(next(self.stream), ()) for event in self.stream if isinstance(event, events.DocumentStartEvent)
        ]
        trees = [tree for tree in trees if tree is not None]
        if len(trees) > 1:
            raise self.error((), "the file holds several YAML documents.", "Keep one to a file: remove the ---.")
        return trees[0] if trees else None

    def error(self, keys: Keys, problem: str, fix: str = "") -> StudyError:
        return Node(None, self.source, keys).error(problem, fix)

    def value(self, event: Any, keys: Keys) -> Any:
        self.source.lines.setdefault(keys, event.start_mark.line + 1)
        if len(keys) > MAX_DEPTH:
            raise self.error(keys, f"the nesting is deeper than the limit of {MAX_DEPTH} levels.")
        if isinstance(event, events.AliasEvent):
            return self.alias(event.anchor, keys)
        if event.ctag is not None:
            raise self.error(keys, "YAML tags are not supported.", 'Remove the word that starts with "!".')
        before = self.count
        self.count += 1
        value: Any
        if isinstance(event, events.MappingStartEvent):
            value = self.mapping(keys)
        elif isinstance(event, events.SequenceStartEvent):
            value = self.sequence(keys, bool(event.flow_style))
        elif event.style is None and event.value in ("", "~", "null"):
            value = None
        else:
            value = event.value.encode(errors="replace").decode()  # An escape can give a lone surrogate.
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - before
        return value

    def alias(self, anchor: str, keys: Keys) -> Any:
        if anchor not in self.anchors:
            raise self.error(
                keys, f"the alias {quoted('*' + anchor)} has no anchor before it.", "Quote it if it is text."
            )
        value, size = self.anchors[anchor]
        self.count += size
        if self.count > MAX_ALIASED_VALUES:
            raise self.error(keys, f"the aliases expand past the limit of {MAX_ALIASED_VALUES:,} values.")
        return value

    def mapping(self, keys: Keys) -> dict[str, Any]:
        result: dict[str, Any] = {}
        while not isinstance(event := next(self.stream), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                raise self.error(keys, "a key must be a plain name.")
            key = plain(event.value.encode(errors="replace").decode())
            inner = (*keys, key)
            first = self.source.lines.get(inner)
            self.source.lines[inner] = event.start_mark.line + 1
            if key in result:
                raise self.error(inner, f"{quoted(key)} is repeated; it is also on line {first}.", "Keep one of them.")
            result[key] = self.value(next(self.stream), inner)
            if result[key] is None and (joined := re.fullmatch(r"(\w+):(\S.*)", key)):
                fix = f"Put a space after the colon: {joined[1]}: {shorten(joined[2])}"
                raise self.error(inner, f"{quoted(key)} is read as one word, with no value.", fix)
            if result[key] is None and (key[:1].isdigit() or ")" in key):
                fix = 'Write numbers as 0.5 or 7_900_000, and put quotes round an expression such as "min(a, b)".'
                raise self.error(keys, f"inside braces, the comma before {quoted(key)} starts a new entry.", fix)
        return result

    def sequence(self, keys: Keys, in_brackets: bool) -> list[Any]:
        result: list[Any] = []
        spans = []
        while not isinstance(event := next(self.stream), events.SequenceEndEvent):
            result.append(self.value(event, (*keys, len(result))))
            spans.append((event.start_mark.index, event.end_mark.index))
            if (
                in_brackets
                and isinstance(event, events.ScalarEvent)
                and not event.style
                and _SPACED_NUMBERS.fullmatch(event.value)
            ):
                raise self.error(
                    keys,
                    f"{quoted(event.value)} is ambiguous: it may be one number, or several with no comma between them.",
                    f"Write {', '.join(event.value.split())} or {'_'.join(event.value.split())}.",
                )
        # For each pair of neighbours, whether nothing but the comma separates them.
        unspaced = [left[1] + 1 == right[0] for left, right in pairwise(spans)]
        is_row = isinstance(keys[-1], int) if keys else False  # A matrix's size settles how its rows are meant.
        if not is_row and (number := _number_split_at_comma(result, unspaced)):
            raise self.error(
                keys,
                f"{quoted(number)} is ambiguous: in a list a comma separates values, not decimals or thousands.",
                "Write numbers as 0.5 or 7_900_000, and put a space after each comma that separates values.",
            )
        return result


def _number_split_at_comma(items: list[Any], unspaced: list[bool]) -> str | None:
    """Find `[0,5]`, `[0,5, 0,8]` or `[7,900,000]`, but let `[1,2,3]` and `[0.1,0.2]` pass."""
    texts = [plain(item) if isinstance(item, str) else "" for item in items]
    thousands = all(re.fullmatch(r"[0-9]{3}(\.[0-9]+)?", text) for text in texts[1:])
    suspect = thousands or len(texts) == 2 or not all(unspaced)
    for (left, right), joined in zip(pairwise(texts), unspaced, strict=True):
        could_join = joined and re.fullmatch("[-+]?[0-9]+", left) and re.match(r"[0-9]+(?![0-9.])|[0-9]{3}\.", right)
        if could_join and (suspect or re.match("0[0-9]", right)):
            return ",".join(texts) if all(unspaced) else f"{left},{right}"
    return None
