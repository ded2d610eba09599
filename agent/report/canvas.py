"""The look of every figure, and the marks that figures are made of."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from ...solver.arrays import Floats
from .timeline import Bins

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, GREEN, ORANGE, RED, PURPLE = "#0072b2", "#009e73", "#e69f00", "#d55e00", "#cc79a7"
INK, GREY, LIGHT, PALE, ALARM = "#1c2430", "#7b8594", "#b9c0ca", "#e6e9ed", "#fbe3da"
PAPER = "#ffffff"
# The colours that page.css changes on a dark screen, by their names there.
THEMED = {INK: "ink", LIGHT: "light", PALE: "pale", ALARM: "alarm", PAPER: "paper", BLUE: "blue"}
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, INK)

_STYLE = {
    "svg.fonttype": "none",  # text stays text, in any script that the reader's fonts have
    "svg.hashsalt": "voltpursuit",
    "text.parse_math": False,  # a name with $ in it is not a formula
    "text.hinting": "none",
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "font.size": 9,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.spines.left": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed place spares a measurement of every label
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-9, 12),
    "grid.color": PALE,
    "grid.linewidth": 0.6,
    "xtick.bottom": False,
    "ytick.left": False,
    "xtick.major.pad": 1,
    "ytick.major.pad": 1,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "legend.borderpad": 0,
    "legend.borderaxespad": 0,
}


@contextmanager
def style() -> Iterator[None]:
    """Our settings in place of the user's matplotlibrc, which may ask for LaTeX."""
    settings: Any = {key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"}
    with mpl.rc_context(settings | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def line(axes: Axes, bins: Bins, values: Floats, **look: Any) -> None:
    """A value for each bin. Few are drawn as stairs, so that even a single one shows."""
    if bins.count > 1500:  # or weeks of days would run together
        look.setdefault("linewidth", 0.6)
    if bins.count > 300:
        axes.plot(bins.edges_s[:-1], values, **look)
    else:
        axes.plot(bins.edges_s.repeat(2)[1:-1], values.repeat(2), **look)


def area(axes: Axes, bins: Bins, low: Floats, high: Floats, **look: Any) -> None:
    """The area between two of `line`'s lines."""
    if bins.count > 300:
        axes.fill_between(bins.edges_s[:-1], low, high, linewidth=0, **look)
    else:
        times_s = bins.edges_s.repeat(2)[1:-1]
        axes.fill_between(times_s, low.repeat(2), high.repeat(2), linewidth=0, **look)


def blocks(axes: Axes, bins: Bins, base: float, heights: Floats, **look: Any) -> None:
    """Stairs standing on `base`, with one corner for each change of height."""
    heights = np.append(np.nan_to_num(heights), 0.0)
    change = np.flatnonzero(np.diff(heights, prepend=0.0))
    times_s = bins.edges_s[change]
    axes.fill_between(times_s, base, base + heights[change], step="post", linewidth=0, **look)


def limit_lines(axes: Axes, limits: list[float]) -> None:
    for k, limit in enumerate(limits):
        label = "_" if k else "Limits"
        axes.axhline(limit, color=RED, linewidth=0.9, linestyle=(0, (5, 3)), label=label)


def zero_line(axes: Axes) -> None:
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)


def name_label(name: str) -> str:
    """For a legend, which would leave out a label that begins with an underscore."""
    return " " + short(name, 14)


def short(name: str, most: int = 22) -> str:
    """A name that fits a margin: long ones lose their middle."""
    name = "".join(letter if letter.isprintable() else "?" for letter in name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def share_scale(panels: list[Axes]) -> None:
    spans = [axes.get_ylim() for axes in panels]
    for axes in panels:
        axes.set_ylim(min(span[0] for span in spans), max(span[1] for span in spans))


def row_label(axes: Axes, row: int, name: str) -> None:
    """Left of a panel. It is quicker to draw than a tick."""
    where = axes.get_yaxis_transform()
    axes.text(-0.015, row, short(name, 16), ha="right", va="center", transform=where)
