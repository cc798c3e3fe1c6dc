"""What an output hands to the report. It is kept as JSON beside the output's files."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from sir_pipeline.analysis.selection import latin_hypercube_indices
from sir_pipeline.words import show

COMPARISON = "Comparison"
"""The title of the section whose finding opens a report."""
_MOST_ROWS, _MOST_COLUMNS = 16, 16
"""What fits a printed page. The CSV file has the rest."""
_DIGITS = dict.fromkeys(["error", "peak_error", "standard_error"], 2) | dict.fromkeys(
    ["order", "total_infected", "first", "first_low", "first_high", "total", "total_low", "total_high"], 4
)


@dataclass
class Section:
    title: str
    warnings: list[str] = field(default_factory=list)
    pictures: list[dict[str, Any]] = field(default_factory=list)
    """Each with its `file` and `caption`, the `frame` that stands for an animation, and a thumbnail's `detail`."""
    table: dict[str, Any] | None = None
    page: str = ""
    """A file of its own to link to."""
    finding: str = ""
    """A sentence for the closing summary."""
    baseline: dict[str, int] = field(default_factory=dict)
    """For a comparison, the index of its baseline along some dimensions."""
    description: str = ""
    """The study's description, for the gallery."""

    def set_table(
        self, table: Any, file: str, shape: Sequence[int] = (), most_rows: int = _MOST_ROWS, out_of: int | None = None
    ) -> None:
        """Keep some of a pandas table, as text: rows from all over the grid if it has a `shape`, or else its head."""
        rows = latin_hypercube_indices(shape, most_rows) if shape else slice(most_rows)
        head, total, part = table.iloc[rows], out_of or len(table), ""
        if len(head) < total:
            some = f"{len(head)} of {total:,} rows"
            part = f"{some}, from all over the grid. " if shape else f"The first {some}. "
        if (count := len(head.columns)) > _MOST_COLUMNS:  # The axes come first, and the status last.
            head = head.iloc[:, [*range(_MOST_COLUMNS // 2), *range(-_MOST_COLUMNS // 2, 0)]]
            part += f"{_MOST_COLUMNS} of {count:,} columns. "
        self.table = {
            "header": list(head.columns),
            "numeric": [dtype.kind in "fi" for dtype in head.dtypes],
            "rows": [[_cell(name, value) for name, value in row.items()] for row in head.to_dict("records")],
            "flagged": [status != "ok" for status in head.get("status", ["ok"] * len(head))],
            "note": f"{part}The whole table is in {file}.",
        }

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Section":
        return cls(**json.loads(text))


def _cell(column: str, value: Any) -> str:
    if isinstance(value, float) and math.isnan(value):
        return "–"
    return show(value, _DIGITS.get(column, 6))
