"""A figure's panels, drawn once and laid out twice: for a desk and for a phone.

A figure that merely shrank to a phone's width would have labels of 4 pixels. Margins are worked
out here, in inches, because matplotlib's own layout doubles the time.
"""

import io
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .canvas import THEMED
from .timeline import Timeline

WIDE_IN, NARROW_IN = 9.0, 3.7
LETTER_IN, LINE_IN = 0.078, 0.2  # the room that text takes
_KEY_IN = 0.42  # what a legend's entry takes besides its text
_TICK_IN = 0.95  # the least between two labels of time


class Chart(NamedTuple):
    name: str  # its id in the page, and the name of its file
    title: str
    caption: str
    wide: str  # as SVG
    narrow: str


class Sheet:
    """Panels in rows of `columns`, which a phone shows one below another.

    With a `timeline`, that is the axis of each. `left_in` and `below_in` are room for other text.
    """

    def __init__(
        self,
        timeline: Timeline | None = None,
        *,
        columns: int = 1,
        left_in: float = 0.5,
        below_in: float = 0.0,
    ) -> None:
        self._figure = Figure()
        FigureCanvasSVG(self._figure)
        self._timeline, self._columns = timeline, columns
        self._left_in, self._below_in = left_in, below_in
        self._heights_in: dict[Axes, float] = {}
        self._legends: dict[Axes, dict[str, Any]] = {}

    def panel(self, title: str, height_in: float) -> Axes:
        axes = self._figure.add_axes((0, 0, 1, 1))
        axes.set_title(title)
        steps = [1, 2, 5, 10]
        axes.yaxis.set_major_locator(MaxNLocator(max(4, round(3.6 * height_in)), steps=steps))
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=steps))
        self._heights_in[axes] = height_in
        return axes

    def legend(self, axes: Axes, **look: Any) -> None:
        """Above this panel's row, where it hides no data, for what has a label so far."""
        handles, labels = axes.get_legend_handles_labels()
        if labels:
            self._legends[axes] = {"handles": handles, "labels": labels, **look}

    def chart(self, name: str, title: str, caption: str) -> Chart | None:
        """None if there is no panel."""
        if not self._heights_in:
            return None
        wide = self._svg(WIDE_IN, min(self._columns, len(self._heights_in)))
        return Chart(name, title, caption, wide, self._svg(NARROW_IN, 1))

    def _svg(self, width_in: float, columns: int) -> str:
        self._lay_out(width_in, columns)
        text = io.StringIO()
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        self._figure.savefig(text, format="svg", dpi=200, metadata=metadata)
        return _for_page(text.getvalue())

    def _lay_out(self, width_in: float, columns: int) -> None:
        panels, cell_in = list(self._heights_in), width_in / columns
        left_in = max(self._left_in, *(0.08 + LETTER_IN * _widest_y_label(it) for it in panels))
        times = self._timeline.ticks(math.ceil(cell_in / _TICK_IN)) if self._timeline else {}
        lines = [label.split("\n") for label in times.values()]
        widest = max((len(line) for label in lines for line in label), default=5)
        plot_in = cell_in - left_in - 0.03 - LETTER_IN * widest / 2
        labels_in = 0.16 * max(map(len, lines), default=1) + 0.12 + self._below_in
        down_in, legends = 0.03, []
        boxes: dict[Axes, tuple[float, float, float]] = {}
        for first in range(0, len(panels), columns):
            row = panels[first : first + columns]
            for legend in filter(None, map(self._legends.get, row)):
                across = _legend_columns(legend["labels"], width_in)
                legends.append((down_in, legend | {"ncols": across}))
                down_in += LINE_IN * math.ceil(len(legend["labels"]) / across) + 0.05
            down_in += (LINE_IN + 0.03) * any(axes.get_title("left") for axes in row)
            down_in += (height_in := max(self._heights_in[axes] for axes in row))
            boxes |= {it: (k * cell_in + left_in, down_in, height_in) for k, it in enumerate(row)}
            down_in += labels_in
        figure = self._figure
        figure.set_size_inches(width_in, down_in)
        for axes, (x_in, foot_in, height_in) in boxes.items():
            box = x_in / width_in, 1 - foot_in / down_in, plot_in / width_in, height_in / down_in
            axes.set_position(box)
            if self._timeline:
                axes.set_xticks(list(times), list(times.values()))
                axes.set_xlim(self._timeline.start_s, self._timeline.stop_s)
        figure.legends.clear()
        for top_in, legend in legends:
            figure.legend(loc="upper left", bbox_to_anchor=(0.005, 1 - top_in / down_in), **legend)


def _widest_y_label(axes: Axes) -> int:
    if not axes.axison:
        return 0
    labels = axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))
    return max(map(len, labels), default=0)


def _legend_columns(labels: Sequence[str], width_in: float) -> int:
    """The most that fit. A legend fills its columns from the top, and the first ones fullest."""
    for count in range(len(labels), 1, -1):
        rows, fuller = divmod(len(labels), count)
        starts = [k * rows + min(k, fuller) for k in range(count + 1)]
        letters = sum(max(map(len, labels[starts[k] : starts[k + 1]])) for k in range(count))
        if count * _KEY_IN + 0.9 * LETTER_IN * letters <= width_in:
            return math.ceil(len(labels) / (rows + (fuller > 0)))  # as even as these rows allow
    return 1


def _for_page(svg: str) -> str:
    """With no prologue, namespace or id that would repeat in a page, and in the page's colours."""

    def themed(style: re.Match[str]) -> str:
        text = style[0]
        for colour, name in THEMED.items():
            text = text.replace(colour, f"var(--{name}, {colour})")
        return text

    def rounded(path: re.Match[str]) -> str:
        return re.sub(r"(?<=\.\d\d)\d+| \n", "", path[0])

    svg = re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :], count=2)
    svg = re.sub(r'<g id="[^"]*"', "<g", svg)
    svg = re.sub(r'<path d="[^"]*"', rounded, svg)
    return re.sub(r'<[^<>]* style="[^"]*"', themed, svg)
