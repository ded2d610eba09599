"""The highest and the lowest voltage over time, with control and without."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from ...solver.arrays import Floats
from . import canvas
from .canvas import ALARM, BLUE, GREEN, GREY
from .sheet import Chart, Sheet
from .study import Columns, Study
from .timeline import Bins
from .totals import label


def envelope(study: Study, uncontrolled: Columns | None) -> Chart | None:
    sheet, intervals = Sheet(study.timeline), study.intervals
    behind, name = uncontrolled, "Without control"
    source = "as the simulator measured them"
    remark = " Grey is the same feeder, sun and load, simulated without control."
    if not study.measured:
        behind, name, source = study.metered, "Metered", "as the agent's model expected them"
        remark = " Grey is what the meters read before each decision"
        remark += ": nothing was sent, so it is without control." if study.watching else "."
    if behind is not None and not np.isfinite(behind["v_max_pu"]).any():
        behind = None
    if behind is None and not np.isfinite(study.steps["v_max_pu"]).any():
        return None
    axes = sheet.panel("Voltage (pu)", 2.4)
    _draw(axes, study)
    if behind is not None:
        bins, look = study.bins, {"color": GREY, "zorder": 1.5}
        pairs = zip(_extremes(bins, behind), _extremes(bins, study.steps), (name, "_"), strict=True)
        for before, after, text in pairs:
            canvas.line(axes, bins, before, label=text, **look)
            if study.measured or study.watching:  # the gap is the work of control
                canvas.area(axes, bins, before, after, alpha=0.22, **look)
    if intervals["infeasible"].any():
        bins = study.timeline.bins(study.time.interval_s)
        shade = bins.reduce(intervals["time_s"], intervals["infeasible"], "mean")
        axes.set_ylim(axes.get_ylim())
        name, where = "Share in alarm" if bins.thinned else "Alarm", axes.get_xaxis_transform()
        canvas.blocks(axes, bins, 0.0, shade, label=name, color=ALARM, zorder=0, transform=where)
    sheet.legend(axes)
    caption = f"The highest and the lowest voltage of all buses with limits, {source}."
    caption += remark * (behind is not None)
    probes = study.feeder.get("probes", {})
    if {*probes.get("v_min", ()), *probes.get("v_max", ())} - {None, *study.limits}:
        caption += " Some buses have other limits than those drawn."
    title = "Voltage" if uncontrolled is None else "Voltage with and without control"
    return sheet.chart("envelope", title, caption + study.bins.note("extreme"))


def envelopes(studies: Mapping[str, Study]) -> Chart | None:
    """The controllers of a comparison, on one scale."""
    longest = max(studies.values(), key=lambda study: study.timeline.stop_s)
    sheet = Sheet(longest.timeline)
    panels = []
    for controller, study in studies.items():
        if np.isfinite(study.steps["v_max_pu"]).any():
            panels.append(sheet.panel(f"{canvas.short(label(controller), 28)} (pu)", 1.3))
            _draw(panels[-1], study)
    canvas.share_scale(panels)
    for axes in panels[:1]:
        sheet.legend(axes)
    caption = "The highest and the lowest voltage of all buses with limits, on one scale."
    caption += longest.bins.note("extreme")
    return sheet.chart("comparison", "Voltage under each controller", caption)


def _extremes(bins: Bins, steps: Columns) -> tuple[Floats, Floats]:
    low = bins.reduce(steps["time_s"], steps["v_min_pu"], "min")
    return low, bins.reduce(steps["time_s"], steps["v_max_pu"], "max")


def _draw(axes: Axes, study: Study) -> None:
    low, high = _extremes(study.bins, study.steps)
    canvas.line(axes, study.bins, high, color=BLUE, label="Highest", zorder=3)
    canvas.line(axes, study.bins, low, color=GREEN, label="Lowest", zorder=3)
    canvas.limit_lines(axes, study.limits)
    axes.set_ymargin(0.08)
