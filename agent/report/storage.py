"""The figure of the batteries' power and charge."""

import numpy as np

from . import canvas
from .canvas import GREY, Chart
from .positions import COLOURS
from .series import thinning
from .study import Study


def batteries(study: Study) -> Chart | None:
    """One line for each battery, or for their sum if there are many."""
    table, source = study.run.table("storage"), "As the simulator measured."
    if not table.num_rows:
        table, source = study.run.table("battery_setpoints"), "As the agent commanded and counted."
    if not table.num_rows:
        return None
    names = table["battery"].unique().to_pylist()
    times_s, bins = table["time_s"].to_numpy()[:: len(names)], study.bins
    summed = len(names) > len(COLOURS)
    figure, rows = canvas.panels(3.4, rows=(1, 1))
    for axes, column, label in zip(
        rows, ("p_kw", "stored_kwh"), ("Power (kW)", "Stored (kWh)"), strict=True
    ):
        values = table[column].to_numpy().reshape(-1, len(names))
        lines = (
            {f"All {len(names)}": np.sum(values, axis=1)}
            if summed
            else dict(zip(names, values.T, strict=True))
        )
        for (name, line), colour in zip(lines.items(), COLOURS, strict=False):
            means = bins.reduce(times_s, line, "mean")
            canvas.line(axes, bins, means, color=colour, label=" " + canvas.short(name, 14))
        axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
        canvas.time_axis(axes, study.timeline, labels=axes is rows[-1])
        canvas.label_y(axes, label)
    canvas.legend(rows[0])
    caption = f"{source} Power is positive when discharging.{thinning(bins, 'mean')}"
    return Chart("batteries", "Batteries", caption, canvas.to_svg(figure))
