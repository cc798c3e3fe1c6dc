"""The frame that every figure shares: a title, the description, panels, a legend and a caption."""

import io
import math
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from sir_pipeline.figures.clock import show_dates, time_label
from sir_pipeline.figures.style import FAINT, INK, drawing, readable_ticks
from sir_pipeline.files import replacing
from sir_pipeline.study.study import Study

_MARGIN, _LINE = 0.12, 0.165  # inches
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
_NARROWEST = 6.4
"""In inches. A narrower figure has no room for its title and legend."""
_CHARACTERS_PER_INCH = 14.5
"""Of average text, in the caption's font."""


def wrapped(text: str, width: float, lines: int = 3) -> str:
    """Lines of at most `width` characters, which do not break inside `b = 0.5`."""
    bound = " ".join(text.split()).replace(" = ", "\0=\0")
    return textwrap.fill(bound, int(width), max_lines=lines, placeholder=" …", break_on_hyphens=False).replace(
        "\0", " "
    )


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Jupyter shows a figure by itself only once pyplot has been used."""
        with io.BytesIO() as buffer, drawing():
            self.savefig(buffer, format="png", dpi=100)
            return buffer.getvalue()


class Sheet:
    still_frame = None

    def __init__(
        self,
        study: Study,
        title: str,
        panels: int,
        columns: int,
        size: tuple[float, float] = (3.5, 2.7),
        **options: Any,
    ) -> None:
        self.study, self.title, self.caption = study, title, ""
        self.columns = min(columns, panels)
        rows = math.ceil(panels / self.columns)
        width = max(size[0] * self.columns, _NARROWEST)
        height = size[1] * rows * min(1.3, width / (size[0] * self.columns)) + 0.3
        self.figure: Figure = _Figure((width, height), layout="constrained")
        self.canvas = FigureCanvasAgg(self.figure)
        cells = list(self.figure.subplots(rows, self.columns, squeeze=False, **options).flat)
        for spare in cells[panels:]:
            spare.remove()
        self.axes: list[Any] = cells[:panels]
        self.thumbnail_panel = self.axes[0]
        self._keys: dict[str, Any] = {}

    def legend_line(self, label: str, **style: Any) -> None:
        self._keys.setdefault(label, Line2D([], [], **style))

    def legend_patch(self, label: str, **style: Any) -> None:
        self._keys.setdefault(label, Patch(**style))

    def key_lines(self, labels: Iterable[str], colours: Iterable[Any]) -> None:
        for label, colour in zip(labels, colours, strict=True):
            if label:
                self.legend_line(label, color=colour)

    def colour_bar(self, shaded: Any, axes: Axes, **options: Any) -> None:
        self.figure.colorbar(shaded, ax=axes, pad=0.02, **options).outline.set_visible(False)

    def set_panel_title(self, axes: Axes, text: str) -> None:
        axes.set_title(wrapped(text, self.figure.get_figwidth() / self.columns * 11.5))

    def label_outer(self, across: str, up: str = "") -> None:
        """Label the lowest panel of each column, and the first of each row."""
        for index, axes in enumerate(self.axes):
            if index + self.columns >= len(self.axes):
                axes.set_xlabel(wrapped(across, 46, 2))
                axes.xaxis.set_tick_params(labelbottom=True)
            if up and index % self.columns == 0:
                axes.set_ylabel(wrapped(up, 38, 2))

    def label_times(self, up: str = "") -> None:
        """Label the x axes as time, for a sheet on which every panel is against time."""
        self.label_outer(time_label(self.study.time), up)
        for axes in self.axes:
            show_dates(axes, self.study.time.calendar)

    def finish(self, *sentences: str) -> "Sheet":
        """Make room above and below the panels, and write the texts there."""
        figure = self.figure
        self.caption = " ".join(filter(None, sentences))
        width, body = figure.get_size_inches()
        description = wrapped(self.study.description, width * (_CHARACTERS_PER_INCH - 1.5), 2)
        caption = wrapped(self.caption, width * _CHARACTERS_PER_INCH, 12)
        labels = [wrapped(label, 70, 1) for label in self._keys]
        per_row = max(1, int(width * 12.5 / (max(map(len, labels), default=0) + 7)))
        legend_rows = math.ceil(len(labels) / per_row)
        top = 0.4 + _LINE * len(description.splitlines())
        under = _MARGIN + 0.145 * len(caption.splitlines())
        bottom = under + (0.2 * legend_rows + 0.08 if labels else 0)
        height = top + body + bottom
        figure.set_size_inches(width, height)
        figure.get_layout_engine().set(rect=(0, bottom / height, 1, body / height))  # type: ignore[union-attr, call-arg]
        left = _MARGIN / width
        figure.text(left, 1 - _MARGIN / height, self.title, va="top", size=12, weight="bold", color=INK)
        figure.text(left, 1 - 0.37 / height, description, va="top", color=FAINT)
        figure.text(left, 0.08 / height, caption, va="bottom", size=8, color=FAINT)
        if labels:
            columns = math.ceil(len(labels) / legend_rows)
            place: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, under / height), "borderaxespad": 0}
            figure.legend(self._keys.values(), labels, ncols=columns, **place).set_in_layout(False)
        for axes in figure.axes:
            for name in ("xaxis", "yaxis", "zaxis"):
                if hasattr(axes, name):
                    readable_ticks(getattr(axes, name))
        return self

    @property
    def detail(self) -> list[float]:
        """Left, top, right and bottom of the thumbnail panel, as shares of the picture. It must have been drawn."""
        panel = self.thumbnail_panel
        bars = [each.colorbar.ax for each in panel.collections if each.colorbar]
        with drawing():
            box = Bbox.union([each.get_tightbbox() for each in [panel, *bars]]).padded(4)
        box = box.transformed(self.figure.transFigure.inverted())
        return [min(max(float(side), 0), 1) for side in (box.x0, 1 - box.y1, box.x1, 1 - box.y0)]

    def save(self, path: Path) -> None:
        form = path.suffix[1:]
        for mesh in self.figure.findobj(QuadMesh):  # A map of many cells would be huge as paths, and show seams.
            mesh.set_rasterized(True)
        with replacing(path) as scratch, drawing():
            self.figure.savefig(scratch, format=form, metadata=_UNDATED.get(form))
