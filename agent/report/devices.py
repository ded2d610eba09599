"""The figures of batteries, and of the taps and capacitors that were commanded."""

import numpy as np

from ...solver.arrays import Floats
from . import canvas
from .canvas import BLUE, COLOURS
from .sheet import Chart, Sheet
from .study import Study

MOST_ROWS = 24  # of each kind


def batteries(study: Study) -> Chart | None:
    """One line for each battery, or for their sum if there are many. Idle ones get no figure."""
    table, source = study.run.table("storage"), "As the simulator measured."
    if not table.num_rows:
        table, source = study.run.table("battery_setpoints"), "As the agent commanded and counted."
    names, sheet = table["battery"].unique().to_pylist(), Sheet(study.timeline)
    stored_kwh = table["stored_kwh"].to_numpy()
    if not (abs(stored_kwh[len(names) :] - stored_kwh[: -len(names)]) > 1e-6).any():
        return None
    times_s, bins = table["time_s"].to_numpy()[:: len(names)], study.bins
    for column, title in ("p_kw", "Power (kW)"), ("stored_kwh", "Stored (kWh)"):
        values = table[column].to_numpy().reshape(-1, len(names))
        lines = dict(zip(names, values.T, strict=True))
        if len(names) > len(COLOURS):
            lines = {f"All {len(names)}": np.sum(values, axis=1)}
        axes = sheet.panel(title, 1.1)
        for (name, line), colour in zip(lines.items(), COLOURS, strict=False):
            means = bins.reduce(times_s, line, "mean")
            canvas.line(axes, bins, means, color=colour, label=canvas.name_label(name))
        canvas.zero_line(axes)
        if column == "p_kw":
            sheet.legend(axes)
    caption = f"{source} Power is positive when discharging.{bins.note('mean')}"
    return sheet.chart("batteries", "Batteries", caption)


def positions(study: Study) -> Chart | None:
    series, sheet = _stairs(study), Sheet(study.timeline)
    busiest = sorted(series, key=lambda name: -len(series[name][0]))
    taps, steps = (
        sorted([name for name in busiest if name.startswith(kind)][:MOST_ROWS])
        for kind in ("tap.", "capacitor.")
    )
    for first in range(0, len(taps), len(COLOURS)):
        axes = sheet.panel("Tap ratio", 1.3)
        for name, colour in zip(taps[first:], COLOURS, strict=False):
            label = canvas.name_label(name.partition(".")[2])
            axes.step(*series[name], where="post", color=colour, label=label)
        sheet.legend(axes)
    if steps:
        axes = sheet.panel("Capacitors: thick when closed", 0.32 * len(steps))
        for row, name in enumerate(steps):
            times_s, states = series[name]
            for state, width in ((0.0, 0.8), (1.0, 6.0)):
                at = np.flatnonzero(states[:-1] == state)
                axes.hlines(np.full(len(at), -row), times_s[at], times_s[at + 1], BLUE, lw=width)
            label, where = canvas.short(name.partition(".")[2]), axes.get_yaxis_transform()
            axes.text(0.005, 0.25 - row, label, transform=where)
        axes.set(ylim=(0.7 - len(steps), 0.7), yticks=[])
    caption = "As commanded. A gap is a time under local control."
    if len(taps) + len(steps) < len(series):
        caption += f" These are the {len(taps) + len(steps)} of {len(series)} that moved most."
    return sheet.chart("positions", "Taps and capacitors", caption)


def _stairs(study: Study) -> dict[str, tuple[Floats, Floats]]:
    """The times and positions of each control that was ever commanded, to the end of the run."""
    table, found = study.run.table("positions"), {}
    names = np.array(table["control"].to_pylist(), object)
    times_s, values = (table[column].to_numpy() for column in ("time_s", "position"))
    for name in dict.fromkeys(names[np.isfinite(values)]):
        own = names == name
        found[name] = (
            np.append(times_s[own], study.timeline.stop_s),
            np.append(values[own], values[own][-1]),
        )
    return found
