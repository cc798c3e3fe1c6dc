"""What an output hands to the report. It is kept as JSON beside the output's files."""

import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

from sir_pipeline.words import show

TABLE_ROWS = 16
_MOST_COLUMNS = 16
_DIGITS = dict.fromkeys(["error", "peak_error", "standard_error"], 2) | dict.fromkeys(
    ["order", "total_infected", "first", "first_low", "first_high", "total", "total_low", "total_high"], 4
)


@dataclass
class Section:
    title: str
    warnings: list[str] = field(default_factory=list)
    pictures: list[dict[str, Any]] = field(default_factory=list)
    table: dict[str, Any] | None = None
    finding: str = ""
    """A sentence for the closing summary."""
    description: str = ""
    """The study's, for the gallery."""

    def add_picture(self, file: str, caption: str, frame: int | None) -> None:
        """`frame` is the one that stands for an animation on paper."""
        self.pictures.append({"file": file, "caption": caption, "frame": frame})

    def set_table(self, table: Any, file: str, most_rows: int = TABLE_ROWS, out_of: int | None = None) -> None:
        """Keep the head of a pandas table, as text."""
        head, total = table.iloc[:most_rows, -_MOST_COLUMNS:], out_of or len(table)
        part = f"{'The first ' * (out_of is None)}{len(head)} of {total:,} rows. " * (len(head) < total)
        self.table = {
            "header": list(head.columns),
            "numeric": [dtype.kind in "fi" for dtype in head.dtypes],
            "rows": [[_cell(name, value) for name, value in row.items()] for row in head.to_dict("records")],
            "marked": [status != "ok" for status in head.get("status", ["ok"] * len(head))],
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
