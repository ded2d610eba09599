"""The figures of the commanded positions, and of the source's power and the losses."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...solver.arrays import Floats
from . import canvas
from .canvas import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, Chart
from .series import thinning
from .study import Study

MOST_ROWS = 24  # of each kind
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, INK)
TAPS_IN_PANEL = len(COLOURS)


def positions(study: Study) -> Chart | None:
    if not (series := _stairs(study)):
        return None
    taps, steps = (
        sorted(
            sorted(
                (name for name in series if name.startswith(kind)),
                key=lambda name: -len(series[name][0]),
            )[:MOST_ROWS]
        )
        for kind in ("tap.", "capacitor.")
    )
    groups = [taps[k : k + TAPS_IN_PANEL] for k in range(0, len(taps), TAPS_IN_PANEL)]
    heights = [1.5] * len(groups) + [0.2 + 0.2 * len(steps)] * bool(steps)
    figure, rows = canvas.panels(
        0.6 + sum(heights) + 0.3 * len(heights), tuple(heights), left_in=1.3, gap_in=0.35
    )
    for axes, names in zip(rows, groups, strict=False):
        for name, colour in zip(names, cycle(COLOURS)):
            # A label that begins with an underscore would be left out of the legend.
            label = " " + canvas.short(name.partition(".")[2], 14)
            axes.step(*series[name], where="post", color=colour, label=label)
        axes.yaxis.set_major_locator(MaxNLocator(4))
        canvas.label_y(axes, "Tap ratio")
        canvas.legend(axes)
    if steps:
        _draw_capacitors(rows[-1], {name: series[name] for name in steps})
    for axes in rows:
        canvas.time_axis(axes, study.timeline, labels=axes is rows[-1])
    caption = "As commanded. A gap is a time under local control."
    caption += " A capacitor is closed where its bar is thick." * bool(steps)
    if len(taps) + len(steps) < len(series):
        caption += f" These are the {len(taps) + len(steps)} of {len(series)} that moved most."
    return Chart("positions", "Taps and capacitors", caption, canvas.to_svg(figure))


def supply(study: Study) -> Chart | None:
    if "source_kwh" not in study.run.summary or not study.measured:
        return None
    table, bins = study.run.table("plant", ("time_s", "source_kw", "losses_kw")), study.bins
    times_s = table["time_s"].to_numpy()
    figure, rows = canvas.panels(3.0, rows=(1.5, 1))
    looks = ("source_kw", "Source (kW)", BLUE), ("losses_kw", "Losses (kW)", RED)
    for axes, (column, label, colour) in zip(rows, looks, strict=True):
        canvas.line(
            axes, bins, bins.reduce(times_s, table[column].to_numpy(), "mean"), color=colour
        )
        axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
        canvas.time_axis(axes, study.timeline, labels=axes is rows[-1])
        canvas.label_y(axes, label)
    caption = "As the simulator measured. The source's power is positive into the feeder."
    caption += thinning(bins, "mean")
    return Chart("supply", "Source power and losses", caption, canvas.to_svg(figure))


def _stairs(study: Study) -> dict[str, tuple[Floats, Floats]]:
    """Each control's times and positions, held to the end of the run."""
    table, found = study.run.table("positions"), {}
    names = np.array(table["control"].to_pylist(), object)
    times_s, values = (table[column].to_numpy() for column in ("time_s", "position"))
    for name in dict.fromkeys(names):
        own = names == name
        found[name] = (
            np.append(times_s[own], study.timeline.stop_s),
            np.append(values[own], values[own][-1]),
        )
    return found


def _draw_capacitors(axes: Axes, series: dict[str, tuple[Floats, Floats]]) -> None:
    for row, (times_s, states) in enumerate(series.values()):
        for state, width in ((0.0, 0.8), (1.0, 6.0)):
            at = np.flatnonzero(states[:-1] == state)
            axes.hlines(np.full(len(at), row), times_s[at], times_s[at + 1], BLUE, linewidth=width)
    labels = [canvas.short(name.partition(".")[2], 16) for name in series]
    axes.set_yticks(range(len(series)), labels)
    axes.set_ylim(len(series) - 0.4, -0.6)
