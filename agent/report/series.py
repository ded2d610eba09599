"""The figures over time, and the energy of each inverter."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from . import canvas
from .canvas import ALARM, BLUE, GREEN, GREY, ORANGE, PURPLE, Chart
from .study import Study
from .timeline import Bins, duration_text
from .totals import share

INVERTERS = 25


def thinning(bins: Bins, what: str) -> str:
    return f" Each point is the {what} over {duration_text(bins.width_s)}." if bins.thinned else ""


def draw_envelope(axes: Axes, study: Study) -> None:
    bins, steps = study.bins, study.steps
    low = bins.reduce(steps["time_s"], steps["v_min_pu"], "min")
    high = bins.reduce(steps["time_s"], steps["v_max_pu"], "max")
    canvas.area(axes, bins, low, high, color=BLUE, alpha=0.09)
    canvas.line(axes, bins, high, color=BLUE, label="Highest")
    canvas.line(axes, bins, low, color=GREEN, label="Lowest")
    canvas.limit_lines(axes, study.limits)
    axes.set_ymargin(0.1)


def envelope(study: Study) -> Chart | None:
    if not np.isfinite(study.steps["v_max_pu"]).any():
        return None
    figure, (axes,) = canvas.panels(3.1)
    draw_envelope(axes, study)
    intervals = study.intervals
    if intervals["infeasible"].any():
        bins = study.timeline.bins(study.time.interval_s)
        shade = bins.reduce(intervals["time_s"], intervals["infeasible"], "mean")
        look = {"color": ALARM, "zorder": 0, "transform": axes.get_xaxis_transform()}
        axes.set_ylim(axes.get_ylim())
        label = "Share of intervals infeasible" if bins.thinned else "Infeasible"
        canvas.blocks(axes, bins, 0.0, shade, label=label, **look)
    canvas.time_axis(axes, study.timeline)
    canvas.label_y(axes, "Voltage (pu)")
    canvas.legend(axes)
    source = "as the simulator measured" if study.measured else "as the agent expected them"
    caption = f"The highest and the lowest voltage of all buses with limits, {source}."
    probes = study.feeder.get("probes", {})
    if {*probes.get("v_min", ()), *probes.get("v_max", ())} - {None, *study.limits}:
        caption += " Some buses have other limits than those drawn."
    caption += thinning(study.bins, "extreme")
    return Chart("envelope", "Voltage envelope", caption, canvas.to_svg(figure))


def power(study: Study) -> Chart | None:
    bins, steps = study.bins, study.steps
    if not len(steps["time_s"]) or not study.run.summary["inverters"]:
        return None
    available, delivered, reactive = (
        bins.reduce(steps["time_s"], steps[column], "mean")
        for column in ("available_kw", "pv_kw", "pv_kvar")
    )
    figure, (top, middle, bottom) = canvas.panels(4.7, rows=(2, 1, 1.3))
    canvas.area(top, bins, 0 * available, available, color=ORANGE, alpha=0.4, label="Available")
    canvas.line(top, bins, delivered, color=BLUE, label="Delivered")
    canvas.legend(top)
    curtailed = (available - delivered).clip(min=0)
    canvas.line(middle, bins, curtailed, color=ORANGE)
    # A floor on the scale keeps the simulator's round-off from looking like curtailment.
    scale = np.fmax.reduce(np.fmax(1.1 * curtailed, 0.01 * available), initial=0.1)
    middle.set_ylim(-0.04 * scale, scale)
    canvas.line(bottom, bins, reactive, color=PURPLE)
    bottom.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    bottom.update_datalim([(bins.first_s, -0.1), (bins.first_s, 0.1)])
    for axes, label in ((top, "P (kW)"), (middle, "Curtailed (kW)"), (bottom, "Q (kvar)")):
        canvas.time_axis(axes, study.timeline, labels=axes is bottom)
        canvas.label_y(axes, label)
    source = "as the simulator measured" if study.measured else "as the agent's setpoints imply"
    caption = f"The sum over all inverters, {source}. Q is positive when injected."
    return Chart("power", "PV power", caption + thinning(bins, "mean"), canvas.to_svg(figure))


def curtailment(study: Study) -> Chart | None:
    inverters = study.run.summary["inverters"]
    acted = [
        (name, energy)
        for name, energy in inverters.items()
        if max(energy["curtailed_kwh"], energy["reactive_kvarh"]) >= 0.005
    ]
    if not acted:
        return None
    order = sorted(
        acted,
        key=lambda item: (-round(item[1]["curtailed_kwh"], 2), -item[1]["reactive_kvarh"]),
    )[:INVERTERS]
    rows = np.arange(len(order))
    figure, (left, right) = canvas.panels(
        0.95 + 0.165 * len(order), columns=(1, 1), left_in=1.6, bottom_in=0.3
    )
    for axes, key, title, colour in (
        (left, "curtailed_kwh", "Curtailed (kWh)", ORANGE),
        (right, "reactive_kvarh", "Reactive energy, either sign (kvarh)", PURPLE),
    ):
        values = [energy[key] for _, energy in order]
        axes.hlines(rows, 0, values, color=colour, linewidth=8)
        axes.set(xlim=(0, 1.2 * max(*values, 1.0)), ylim=(len(order) - 0.4, -0.6), yticks=[])
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.set_title(title)
    for row, (name, energy) in enumerate(order):
        where = left.get_yaxis_transform()
        left.text(-0.02, row, canvas.short(name), ha="right", va="center", transform=where)
        if round(lost := energy["curtailed_kwh"], 2):
            text = share(lost, energy["available_kwh"])
            left.text(lost + 0.015 * left.get_xlim()[1], row, text, va="center", size=7.5)
    caption = "Percentages are of each inverter's own available energy."
    if not any(round(energy["curtailed_kwh"], 2) for _, energy in order):
        caption = "No inverter was curtailed."
        left.text(0.5, 0.5, "None", ha="center", color=GREY, size=12, transform=left.transAxes)
        left.set_xticks([0])
    if len(order) < len(inverters):
        caption += f" These are the {len(order)} of {len(inverters):,} inverters that acted most."
    return Chart("curtailment", "Curtailment per inverter", caption, canvas.to_svg(figure))


def solve_times(study: Study) -> Chart | None:
    intervals = study.intervals
    solved = intervals["solve_s"] > 0
    if not solved.any():
        return None
    times_s, ms = intervals["time_s"][solved], 1e3 * intervals["solve_s"][solved]
    bins = study.timeline.bins(study.time.interval_s)
    median, tail = np.percentile(ms, [50, 99])
    figure, (left, right) = canvas.panels(2.5, columns=(4, 1))
    slowest = bins.reduce(times_s, ms, "max")
    if bins.count > 300:
        canvas.line(left, bins, slowest, color=BLUE, linewidth=0.6)
    else:
        left.plot(bins.edges_s[:-1], slowest, ".", color=BLUE, markersize=4, clip_on=False)
    left.axhline(median, color=ORANGE, label=f"Median, {_ms(median)}")
    left.axhline(tail, color=PURPLE, linestyle=":", label=f"99th percentile, {_ms(tail)}")
    span = ms.min() / 1.5, ms.max() * 1.5
    counts, edges = np.histogram(ms, np.geomspace(*span, 41))
    right.fill_betweenx(edges, 0, np.append(counts, 0), step="post", color=BLUE, linewidth=0)
    for axes in (left, right):
        axes.set(yscale="log", ylim=span)
        axes.yaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if span[1] < 300 * span[0] else (1,))
        )
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_locator(NullLocator())
    right.set(xlim=(0, None), xlabel="Intervals", yticks=[])
    right.xaxis.set_major_locator(MaxNLocator(2, integer=True))
    canvas.time_axis(left, study.timeline, every=1 + (len(study.timeline.ticks()) > 7))
    canvas.label_y(left, "Solve time (ms)")
    canvas.legend(left)
    iterations = intervals["iterations"][solved]
    caption = (
        f"Wall time of each decision; the longest took {_ms(ms.max())}. Convex subproblems per"
        f" decision: median {np.median(iterations):g}, at most {iterations.max():g}."
    ) + thinning(bins, "longest")
    return Chart("solve-times", "Solve times", caption, canvas.to_svg(figure))


def _ms(value: float) -> str:
    return f"{value:.3g} ms" if value < 999 else f"{value / 1e3:.3g} s"
