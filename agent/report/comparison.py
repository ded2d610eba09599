"""The figure that sets the controllers of a comparison side by side."""

from collections.abc import Mapping

from . import canvas
from .canvas import Chart
from .series import draw_envelope, thinning
from .study import Study
from .totals import label


def envelopes(studies: Mapping[str, Study]) -> Chart:
    figure, rows = canvas.panels(0.8 + 1.6 * len(studies), rows=(1,) * len(studies), gap_in=0.4)
    longest = max(studies.values(), key=lambda study: study.timeline.stop_s)
    for axes, (controller, study) in zip(rows, studies.items(), strict=True):
        draw_envelope(axes, study)
        axes.set_title(canvas.short(label(controller), 60), fontweight="bold")
        canvas.time_axis(axes, longest.timeline, labels=axes is rows[-1])
        canvas.label_y(axes, "Voltage (pu)")
    spans = [axes.get_ylim() for axes in rows]
    for axes in rows:
        axes.set_ylim(min(span[0] for span in spans), max(span[1] for span in spans))
    canvas.legend(rows[0])
    caption = "The highest and the lowest voltage of all buses with limits, on one scale."
    caption += thinning(longest.bins, "extreme")
    return Chart("comparison", "Voltage under each controller", caption, canvas.to_svg(figure))
