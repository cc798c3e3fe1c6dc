"""The one style: colours that the colour-blind can tell apart, and numbers that read easily."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis

from sir_pipeline.model.model import Model

# The palette of Okabe and Ito, then three of Paul Tol's.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
PALETTE = [BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, "#000000", "#999933", "#882255", "#332288"]
INK, FAINT, MASKED = "#222222", "#666666", "#D9D9D9"
FLAGGED, FAILED, ABSENT = "#F781BF", "#A50026", "#EADBC0"
RISING = "#B35806"  # Far from the yellow at the top of a map's scale.
MAP_COLOURS = "viridis"

_USUAL = {"S": BLUE, "I": VERMILION, "R": GREEN, "E": ORANGE, "V": PURPLE, "D": "#000000"}
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

SETTINGS: Any = {
    "text.parse_math": False,  # Users' text is text, dollar signs and all.
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.xmargin": 0.02,
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "lines.linewidth": 1.6,
    "legend.frameon": False,
    "hatch.linewidth": 0.6,
    "figure.constrained_layout.h_pad": 0.06,
    "figure.constrained_layout.w_pad": 0.08,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,  # Like the next, it keeps text as text.
    "svg.fonttype": "none",
    "svg.hashsalt": "sir-pipeline",
}


@contextmanager
def drawing() -> Iterator[None]:
    """Pictures do not depend on the user's settings, and leave them as they were."""
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update(SETTINGS)
        # A letter that the font lacks comes out as a box, which needs no warning as well.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield


def compartment_colours(model: Model) -> dict[str, str]:
    taken = {_USUAL.get(name) for name in model.compartments}
    spare = itertools.cycle([colour for colour in PALETTE if colour not in taken])
    return {name: _USUAL.get(name) or next(spare) for name in model.compartments}


def line_colours(count: int, ordered: bool) -> list[Any]:
    if ordered or count > len(PALETTE):
        return list(mpl.colormaps[MAP_COLOURS](np.linspace(0, 0.88, count)))
    return PALETTE[:count]


def number(value: float, digits: int = 3) -> str:
    """Such as 4,859,053 or 0.0317 or 2.4×10⁻⁷."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
    if value and not 1e-4 <= abs(value) < 1e12:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        text = f"{float(mantissa):.12g}×10{str(int(exponent)).translate(_SUPERSCRIPT)}".removeprefix("1×")
    elif abs(value) >= 10 ** (digits - 1):
        text = f"{value:,.0f}"
    else:
        text = f"{float(f'{value:.{digits}g}'):,.12g}"
    return text.replace("-", "−")


class _Ticks(ticker.Formatter):
    def __init__(self, logarithmic: bool) -> None:
        self.logarithmic = logarithmic

    def __call__(self, value: float, pos: int | None = None) -> str:
        return self.format_ticks([value])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        largest = max(map(abs, values), default=0)
        if self.logarithmic:
            if min(values, default=1) >= 1e-5 and largest <= 1e7:
                return [number(value) for value in values]
            return [
                f"10{str(round(math.log10(value))).translate(_SUPERSCRIPT)}" if _is_decade(value) else number(value)
                for value in values
            ]
        values = [0.0 if abs(value) < 1e-10 * largest else value for value in values]
        for scale, suffix in ((1e9, " bn"), (1e6, " M")):
            if scale <= largest < 1e12:
                return [f"{number(value / scale, 10)}{suffix}" if value else "0" for value in values]
        return [number(value, 10).replace(",", "" if largest < 1e4 else ",") for value in values]


def _is_decade(value: float) -> bool:
    return 0 < value < math.inf and abs(math.log10(value) - round(math.log10(value))) < 1e-9


def readable_ticks(axis: Axis) -> None:
    """Restyle an axis that has matplotlib's own numeric ticks. Any other is left alone."""
    if not isinstance(axis.get_major_formatter(), ticker.ScalarFormatter | ticker.LogFormatter):
        return
    logarithmic = axis.get_scale() == "log"
    if logarithmic:
        decades = np.ptp(np.log10(axis.get_view_interval()))
        if decades < 0.6:
            axis.set_major_locator(ticker.MaxNLocator(5))
        elif decades < 2.5:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 1.8 else (1, 3)))
        elif decades > 12:
            exponents = ticker.MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(*np.log10(axis.get_view_interval()))
            axis.set_major_locator(ticker.FixedLocator([10.0**each for each in exponents if abs(each) < 308]))
            axis.set_minor_locator(ticker.NullLocator())
        axis.set_minor_formatter(ticker.NullFormatter())
    elif type(axis.get_major_locator()) is ticker.AutoLocator:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(_Ticks(logarithmic))
