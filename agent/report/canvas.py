"""The look of every figure, and its way into the page as SVG."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from ...solver.arrays import Floats
from .timeline import Bins, Timeline

WIDTH_IN = 9.0
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, GREEN, ORANGE, RED, PURPLE = "#0072b2", "#009e73", "#e69f00", "#d55e00", "#cc79a7"
INK, GREY, LIGHT, PALE, ALARM = "#1c2430", "#7b8594", "#b9c0ca", "#e6e9ed", "#fbe3da"

_STYLE = {
    "svg.fonttype": "none",  # text stays text, in any script that the reader's fonts have
    "svg.hashsalt": "voltpursuit",
    "text.parse_math": False,  # a name with $ in it is not a formula
    "text.hinting": "none",
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "font.size": 8.5,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed place spares a measurement of every label
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-6, 9),
    "grid.color": PALE,
    "grid.linewidth": 0.6,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "legend.columnspacing": 1.4,
}


class Chart(NamedTuple):
    name: str  # its id in the page, and the name of its file
    title: str
    caption: str
    svg: str


@contextmanager
def style() -> Iterator[None]:
    """Our settings in place of the user's matplotlibrc, which may ask for LaTeX."""
    settings: Any = {key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"}
    with mpl.rc_context(settings | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def panels(
    height_in: float,
    rows: tuple[float, ...] = (1,),
    columns: tuple[float, ...] = (1,),
    *,
    left_in: float = 0.75,
    right_in: float = 0.45,
    bottom_in: float = 0.45,
    gap_in: float = 0.25,
) -> tuple[Figure, list[Axes]]:
    """Axes of the given relative sizes. Margins are fixed: automatic layout doubles the time."""
    figure, top_in = Figure((WIDTH_IN, height_in)), 0.32
    wide, high = WIDTH_IN - left_in - right_in, height_in - top_in - bottom_in
    grid = figure.add_gridspec(
        len(rows),
        len(columns),
        left=left_in / WIDTH_IN,
        right=1 - right_in / WIDTH_IN,
        bottom=bottom_in / height_in,
        top=1 - top_in / height_in,
        wspace=gap_in * len(columns) / wide,
        hspace=gap_in * len(rows) / high,
        height_ratios=rows,
        width_ratios=columns,
    )
    return figure, [figure.add_subplot(grid[k]) for k in range(len(rows) * len(columns))]


def label_y(axes: Axes, text: str) -> None:
    box = axes.get_position()
    axes.set_ylabel(text)
    axes.yaxis.set_label_coords(-0.56 / WIDTH_IN / box.width, 0.5)


def time_axis(axes: Axes, timeline: Timeline, labels: bool = True, every: int = 1) -> None:
    ticks = list(timeline.ticks().items())[::every]
    axes.set_xticks([tick[0] for tick in ticks], [tick[1] if labels else "" for tick in ticks])
    axes.set_xlim(timeline.start_s, timeline.stop_s)


def legend(axes: Axes) -> None:
    """One row above the axes, where it hides no data."""
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=8, borderaxespad=0, borderpad=0.2)


def line(axes: Axes, bins: Bins, values: Floats, **look: Any) -> None:
    """A value for each bin. Few are drawn as stairs, so that even a single one shows."""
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


def short(name: str, most: int = 22) -> str:
    """A name that fits a margin: long ones lose their middle."""
    name = "".join(letter if letter.isprintable() else "?" for letter in name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def to_svg(figure: Figure) -> str:
    """An element for an HTML page, with no prologue, namespace or id that would repeat there."""
    text = io.StringIO()
    FigureCanvasSVG(figure)
    metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(text, format="svg", dpi=160, metadata=metadata)
    svg = text.getvalue()
    svg = re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :], count=2)
    return re.sub(r'<g id="[^"]*"', "<g", svg)
