"""The figures of a sweep: results against one key, as the median and the range over seeds."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..report import canvas
from ..report.sheet import Chart, Sheet
from ..report.totals import label
from .cases import CONTROLLER, PENETRATION, as_text
from .results import Row, grouped, has_seeds, is_seed

MOST_CHARTS, MOST_PANELS, MOST_CURVES, MOST_TICKS = 8, 6, 6, 6
# Each result with its label and its scale.
MEASURES = {
    "v_max_pu": ("Highest voltage (pu)", 1),
    "v_min_pu": ("Lowest voltage (pu)", 1),
    "steps_outside": ("Steps outside limits", 1),
    "curtailed_share": ("Curtailed (%)", 100),
    "reactive_kvarh": ("Reactive energy (kvarh)", 1),
    "added_violation_steps": ("Steps with added violations", 1),
    "tap_operations": ("Tap operations", 1),
}
_COLOURS = {"none": canvas.GREY, "volt_var": canvas.ORANGE, "agent": canvas.BLUE}
_OTHER_COLOURS = (canvas.GREEN, canvas.PURPLE, canvas.RED, canvas.INK, canvas.BLUE, canvas.ORANGE)


def charts(rows: Sequence[Row], lists: Mapping[str, Sequence[Any]]) -> tuple[list[Chart], int]:
    """The first few, and how many there would be in all."""
    varied = [key for key in lists if len(lists[key]) > 1 and not is_seed(key)]
    settings = sorted((key for key in varied if key != CONTROLLER), key=lambda k: -len(lists[k]))
    across = PENETRATION if PENETRATION in settings else next(iter(settings), CONTROLLER)
    others = [key for key in (CONTROLLER, *settings) if key in varied and key != across]
    curve = next((key for key in others if len(lists[key]) <= MOST_CURVES), None)
    fixed = [key for key in others if key != curve]
    groups = list(grouped(rows, fixed).items())
    made = []
    for number, (values, group) in enumerate(groups[:MOST_CHARTS], 1):
        title = f"Results against {across}" + "".join(
            f", {key} = {as_text(value)}" for key, value in zip(fixed, values, strict=True)
        )
        caption = "Each point is one case."
        if has_seeds(lists):
            caption = (
                "Points are medians over the seeds; bands and bars span the least to the most."
            )
        sheet, flat = _figure(group, across, lists[across], curve)
        if flat:
            caption += f" Zero in every case, and not drawn: {', '.join(flat)}."
        made.append(sheet.chart(f"curves-{number}", title, caption))
    return list(filter(None, made)), len(groups)


def _figure(
    rows: Sequence[Row], across: str, values: Sequence[Any], curve: str | None
) -> tuple[Sheet, list[str]]:
    """Also the results that get no panel, because they are zero throughout."""
    sheet, numeric = Sheet(columns=3, below_in=0.22), type(values[0]) in (int, float)
    place = {value: value if numeric else number for number, value in enumerate(values)}
    measures = [name for name in MEASURES if name in rows[0]][:MOST_PANELS]
    drawn = [name for name in measures if any(row[name] and abs(row[name]) > 1e-6 for row in rows)]
    panels = {measure: sheet.panel(MEASURES[measure][0], 1.4) for measure in drawn}
    spare = cycle(_OTHER_COLOURS)
    for number, (value, group) in enumerate(grouped(rows, [curve] if curve else []).items()):
        colour = (_COLOURS.get(as_text(value[0])) if curve == CONTROLLER else None) or next(spare)
        name = " " + canvas.short(_label(curve, value[0])) if curve else "_"
        if curve and curve != CONTROLLER and not number:
            name = f" {canvas.short(curve)} ={name}"
        points = {place[x]: seeds for (x,), seeds in grouped(group, [across]).items()}
        for measure, axes in panels.items():
            _draw(axes, dict(sorted(points.items())), measure, colour, name, numeric)
    for axes in panels.values():
        axes.set_xlabel(canvas.short(across, 30))
        if not numeric:
            shown = values[:: -(-len(values) // MOST_TICKS)]
            labels = [canvas.short(_label(across, value), 30 // len(shown) + 1) for value in shown]
            axes.set_xticks([place[value] for value in shown], labels)
            axes.set_xlim(-0.5, len(values) - 0.5)
    for measure in drawn[:1]:
        sheet.legend(panels[measure])
    flat = [MEASURES[name][0].lower() for name in measures if name not in drawn]
    return sheet, flat


def _label(key: str, value: Any) -> str:
    return label(value) if key == CONTROLLER else as_text(value)


def _draw(
    axes: Axes,
    points: Mapping[float, Sequence[Row]],
    measure: str,
    colour: str,
    name: str,
    joined: bool,
) -> None:
    spreads = np.array([spread(seeds, measure) for seeds in points.values()])
    x, (least, median, most) = list(points), spreads.T
    marker = "o" if len(x) <= 30 or not joined else ""
    axes.plot(x, median, color=colour, label=name, marker=marker, ms=3, ls="-" if joined else "")
    if joined and len(x) > 1:
        axes.fill_between(x, least, most, color=colour, alpha=0.18, linewidth=0)
    else:
        axes.vlines(x, least, most, color=colour, alpha=0.5)


def spread(rows: Sequence[Row], measure: str) -> list[float]:
    """The least, the median and the most; NaN if no row has it."""
    values = [row[measure] * MEASURES[measure][1] for row in rows if row.get(measure) is not None]
    return [float(value) for value in np.quantile(values or [np.nan], (0, 0.5, 1)).round(8)]
