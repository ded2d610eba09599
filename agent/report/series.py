"""The figures of power over time, each inverter's energy, and the time that decisions took."""

import numpy as np
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from ...solver.arrays import Floats
from . import canvas
from .canvas import BLUE, GREY, INK, ORANGE, PURPLE
from .sheet import Chart, Sheet
from .study import Columns, Study
from .totals import LEAST_KWH, share

INVERTERS = 10
GENERATED = 0.15  # of the load: more than its change with voltage can take off the balance
ROUND_OFF = 1e-4  # of the peak available power: less is the simulator's, and not worth a panel


def _means(study: Study, steps: Columns, values: Floats) -> Floats:
    return study.bins.reduce(steps["time_s"], values, "mean")


def _load(study: Study) -> tuple[Floats, str]:
    """The load in each bin, and where it comes from.

    The simulator's balance of power is the truth, but generators hide in it, and are not recorded.
    """
    steps, told = study.steps, study.metered
    index = np.searchsorted(told["time_s"], steps["time_s"], "right")
    told_kw = _means(study, steps, np.append(np.nan, told["load_kw"])[index])
    net_kw = np.full(len(told_kw), np.nan)
    if study.measured:
        net_kw = _means(study, steps, steps["source_kw"] + steps["pv_kw"] - steps["losses_kw"])
    if (stored := study.run.table("storage")).num_rows:
        each_kw = study.bins.reduce(stored["time_s"].to_numpy(), stored["p_kw"].to_numpy(), "mean")
        net_kw += len(stored["battery"].unique()) * each_kw
    hidden = np.nansum(told_kw - net_kw) > GENERATED * np.nansum(told_kw) > 0
    if hidden or np.isnan(net_kw).all():
        return told_kw, "The load is what the agent was told, at rated voltage."
    return net_kw, "The load is the simulator's, less any generator that is not solar."


def power(study: Study) -> Chart | None:
    steps, bins, sheet = study.steps, study.bins, Sheet(study.timeline)
    load_kw, about_load = _load(study)
    sunny, loaded = (steps["available_kw"] > 0).any(), (abs(load_kw) > 0.05).any()
    if not sunny and not loaded:
        return None
    axes, captions = sheet.panel("Power (kW)", 1.7), []
    if loaded:
        canvas.line(axes, bins, load_kw, color=INK, label="Load", zorder=3)
        captions.append(about_load)
    if sunny:
        available, delivered = (_means(study, steps, steps[it]) for it in ("available_kw", "pv_kw"))
        look = {"color": ORANGE, "alpha": 0.4, "label": "Solar available"}
        canvas.area(axes, bins, 0 * available, available, **look)
        canvas.line(axes, bins, delivered, color=BLUE, label="Solar delivered")
        captions.append(f"Solar power is the sum over all inverters, {_source(study)}.")
    canvas.zero_line(axes)
    sheet.legend(axes)
    title = "Load and solar power" if loaded and sunny else "Load" if loaded else "Solar power"
    return sheet.chart("power", title, " ".join(captions) + bins.note("mean"))


def effort(study: Study) -> Chart | None:
    steps, bins, sheet = study.steps, study.bins, Sheet(study.timeline)
    least_kw = ROUND_OFF * np.fmax.reduce(steps["available_kw"], initial=100.0)
    curtailed_kw = (steps["available_kw"] - steps["pv_kw"]).clip(min=0)
    caption = f"The sum over all inverters, {_source(study)}."
    for values, title, colour, remark in (
        (curtailed_kw, "Curtailed (kW)", ORANGE, ""),
        (
            steps["pv_kvar"],
            "Reactive power (kvar)",
            PURPLE,
            " Reactive power below zero is absorbed, which lowers the voltage.",
        ),
    ):
        if (abs(values) > least_kw).any():
            axes, means = sheet.panel(title, 1.0), _means(study, steps, values)
            canvas.area(axes, bins, 0 * means, means, color=colour, alpha=0.25)
            canvas.line(axes, bins, means, color=colour)
            canvas.zero_line(axes)
            caption += remark
    title = "What the inverters " + ("would have done" if study.watching else "did")
    return sheet.chart("effort", title, caption + bins.note("mean"))


def _source(study: Study) -> str:
    return "as the simulator measured" if study.measured else "as the agent's setpoints imply"


def curtailment(study: Study) -> Chart | None:
    inverters, captions = study.run.summary["inverters"], []
    if len(inverters) < 2:
        return None
    names_in = 0.12 + 0.085 * max(len(canvas.short(name, 16)) for name in inverters)
    sheet = Sheet(columns=2, left_in=names_in)
    for key, title, colour, caption in (
        ("curtailed_kwh", "Curtailed (kWh)", ORANGE, "Shares are of an inverter's own energy."),
        ("reactive_kvarh", "Reactive energy (kvarh)", PURPLE, "Reactive energy is of either sign."),
    ):
        acted = [name for name, energy in inverters.items() if energy[key] >= LEAST_KWH]
        if not (order := sorted(acted, key=lambda name: -inverters[name][key])[:INVERTERS]):
            continue
        axes, values = sheet.panel(title, 0.19 * len(order)), [inverters[it][key] for it in order]
        axes.hlines(range(len(order)), 0, values, color=colour, linewidth=9)
        axes.set(xlim=(0, 1.35 * values[0]), ylim=(len(order) - 0.4, -0.6), yticks=[])
        for row, (name, value) in enumerate(zip(order, values, strict=True)):
            canvas.row_label(axes, row, name)
            if key == "curtailed_kwh":
                text = share(value, inverters[name]["available_kwh"])
                axes.text(value + 0.02 * values[0], row, text, va="center")
        captions.append(caption)
    if len(inverters) > INVERTERS:
        captions.append(f"Of the {len(inverters):,} inverters, those that did most are shown.")
    return sheet.chart("curtailment", "Inverter by inverter", " ".join(captions))


def supply(study: Study, uncontrolled: Columns | None) -> Chart | None:
    if not study.measured:
        return None
    steps, bins, sheet = study.steps, study.bins, Sheet(study.timeline)
    for column, title in ("source_kw", "From the source (kW)"), ("losses_kw", "Losses (kW)"):
        if (abs(steps[column]) > 0.005).any():
            axes = sheet.panel(title, 1.3 if column == "source_kw" else 0.8)
            name = "With control" if uncontrolled else "_"
            canvas.line(axes, bins, _means(study, steps, steps[column]), color=BLUE, label=name)
            if uncontrolled:
                behind = _means(study, uncontrolled, uncontrolled[column])
                canvas.line(axes, bins, behind, color=GREY, label="Without control", zorder=1.5)
            canvas.zero_line(axes)
            if column == "source_kw":
                sheet.legend(axes)
    caption = "As the simulator measured. Below zero, the feeder exports." + bins.note("mean")
    return sheet.chart("supply", "Source power and losses", caption)


def solve_times(study: Study) -> Chart | None:
    intervals, sheet = study.intervals, Sheet(study.timeline)
    solved = intervals["solve_s"] > 0
    if solved.sum() < 2:
        return None
    times_s, ms = intervals["time_s"][solved], 1e3 * intervals["solve_s"][solved]
    bins = study.timeline.bins(study.time.interval_s)
    axes, slowest = sheet.panel("Wall time (ms)", 1.1), bins.reduce(times_s, ms, "max")
    if bins.count > 300:
        canvas.line(axes, bins, slowest, color=BLUE, linewidth=0.6)
    else:
        axes.plot(bins.edges_s[:-1], slowest, ".", color=BLUE, markersize=4, clip_on=False)
    span = ms.min() / 1.6, ms.max() * 1.6
    axes.set(yscale="log", ylim=span)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if span[1] < 50 * span[0] else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_locator(NullLocator())
    median, tail, longest = map(_ms, np.percentile(ms, [50, 99, 100]))
    iterations = intervals["iterations"][solved]
    caption = (
        f"The median was {median}, 99% took at most {tail}, and the longest {longest}."
        f" The solver's iterations: median {np.median(iterations):g}, at most {iterations.max():g}."
    )
    return sheet.chart("solve-times", "Time to decide", caption + bins.note("longest"))


def _ms(value: float) -> str:
    return f"{value:.3g} ms" if value < 999 else f"{value / 1e3:.3g} s"
