"""What an output has made, before any of it is written. The workflow saves it; `analyse` hands it over."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sir_pipeline.report.section import Section

if TYPE_CHECKING:
    import pandas as pd

    from sir_pipeline.figures.animation import Animation
    from sir_pipeline.figures.sheet import Sheet

EXTRA_FORMATS = {"pdf": ".png", "svg": ".png", "mp4": ".gif"}
"""For each format, the suffix of the pictures that can also be saved in it."""


def in_formats(files: Sequence[str], forms: Sequence[str]) -> list[str]:
    """These files, and each picture among them in those of the given formats that suit it."""
    paths = [Path(file) for file in files]
    others = [(path, form) for path in paths for form in forms if EXTRA_FORMATS[form] == path.suffix]
    return [*files, *(str(path.with_suffix(f".{form}")) for path, form in others)]


@dataclass
class Product:
    section: Section
    data: Any = None
    """Its main table or Dataset."""
    tables: dict[str, "pd.DataFrame"] = field(default_factory=dict)
    """By their files' names, without the suffix."""
    chains: Any = None
    pictures: dict[str, "Sheet | Animation"] = field(default_factory=dict)
    writers: dict[str, Callable[[Path], None]] = field(default_factory=dict)
    """For each other file, what writes it to a given path. They run after the pictures are saved."""

    def add_table(self, file: str, table: "pd.DataFrame") -> None:
        from sir_pipeline.analysis.tables import write_csv

        self.writers[file] = partial(write_csv, table)
        self.tables[file.removesuffix(".csv")] = table
        if self.data is None:
            self.data = table

    def save(self, folder: Path) -> Section:
        """Returns the section, with the pictures listed."""
        listed = []
        for name, picture in self.pictures.items():
            for file in in_formats([name], picture.study.figures):
                picture.save(folder / file)
            listed.append(
                {"file": name, "caption": picture.caption, "frame": picture.still_frame, "detail": picture.detail}
            )
        for name, write in self.writers.items():
            write(folder / name)
        return replace(self.section, pictures=listed)
