"""Where on the feeder the voltage was highest and lowest: the profile and the map."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import MaxNLocator

from ...solver.arrays import Bools, Floats
from . import canvas
from .alarms import Alarm
from .canvas import BLUE, GREEN, GREY, INK, LIGHT, ORANGE, PAPER, RED
from .sheet import Chart, Sheet
from .study import Study

VECTORS = 1500  # more probes than this are drawn as an image, which stays small and opens fast
MARKED = 200  # more inverters than this would hide the map, and so would more alarms
_COLOURS = {"a": BLUE, "b": ORANGE, "c": GREEN}


def _snapshots(study: Study) -> list[tuple[str, str, Floats]]:
    """The two extreme steps: which, a title, and every probe's voltage (NaN if it is dead)."""
    found = []
    for which in ("highest", "lowest"):
        if step := study.extremes.get(which):
            voltage = np.array(step["voltage_pu"], float)
            title = f"{which.capitalize()}, {study.timeline.text(step['time_s'])}"
            found.append((which, title, np.where(voltage > 0.05, voltage, np.nan)))
    return found


def _segments(axes: Axes, x: Floats, y: Floats, pairs: Any, **look: Any) -> None:
    """Many segments as one broken line, which is far quicker to write than a collection."""
    ends = np.array(pairs, int).reshape(-1, 2)
    gap = np.full((len(ends), 1), np.nan)
    axes.plot(np.hstack([x[ends], gap]).ravel(), np.hstack([y[ends], gap]).ravel(), **look)


def profile(study: Study) -> Chart | None:
    snapshots, probes = _snapshots(study), study.feeder.get("probes")
    if not snapshots or not probes:
        return None
    distance, phases = np.array(probes["distance_km"], float), np.array(probes["phase"])
    if not (distance > 0).any():
        return None
    if np.array_equal(snapshots[0][2], snapshots[-1][2], equal_nan=True):
        snapshots = [("", f"At {snapshots[0][1].partition(', ')[2]}", snapshots[0][2])]
    limited = np.isfinite(np.array([probes["v_min"], probes["v_max"]], float)).any(axis=0)
    large = len(phases) > VECTORS
    sheet = Sheet(columns=2, below_in=0.18)
    both = [sheet.panel(f"{title} (pu)", 2.1) for _, title, _ in snapshots]
    split = _split_phase(probes)
    groups = [(f"Phase {phase}", phase, ~split) for phase in sorted(set(probes["phase"]))]
    groups += [("Split-phase secondary", "a", split), ("_", "b", split)]
    for label, phase, among in groups:
        chosen = among & (phases == phase)
        index = {probes["bus"][k]: k for k in np.flatnonzero(chosen)}
        edges = study.feeder["edges"]
        pairs = [(index[a], index[b]) for a, b in edges if a in index and b in index]
        if not pairs and not (chosen & limited).any():
            continue
        look: dict[str, Any] = {"color": _COLOURS.get(phase[:1], GREY), "rasterized": large}
        if among is split:
            look |= {"color": "#9aa3af", "zorder": 1.8}
        dots: dict[str, Any] = dict(
            look, marker="o" if len(phase) < 2 else "s", ms=1.2 if large else 2.4
        )
        for axes, (_, _, voltage) in zip(both, snapshots, strict=True):
            _segments(axes, distance, voltage, pairs, linewidth=0.8, **look)
            x, y = distance[chosen & limited], voltage[chosen & limited]
            axes.plot(x, y, linestyle="", label=label, **dots)
    for axes in both:
        canvas.limit_lines(axes, study.limits)
        axes.set_xlabel("Distance from the source (km)")
    canvas.share_scale(both)
    sheet.legend(both[0], markerscale=4 if large else 2)
    caption = "Every phase of every bus, when the voltage was highest and lowest. "
    caption += "Dots mark buses with limits."
    if not study.measured:
        caption = "The metered voltages at their two extremes, read before the agent answered them."
    return sheet.chart("profile", "Voltage against distance", caption)


def _split_phase(probes: Mapping[str, Any]) -> Bools:
    """Which probes are legs of a centre-tapped service: their "a" and "b" are not the feeder's."""
    phases: defaultdict[str, str] = defaultdict(str)
    for bus, phase in zip(probes["bus"], probes["phase"], strict=True):
        phases[bus] += phase
    two_legs = np.array([phases[bus] == "ab" for bus in probes["bus"]])
    low = np.array(probes.get("base_kv", np.nan), float) < 1
    return np.asarray(two_legs & low)


def feeder_map(study: Study, alarms: list[Alarm]) -> Chart | None:
    feeder = study.feeder
    coordinates = feeder.get("coordinates", {})
    if len({tuple(point) for point in coordinates.values()}) < 2:
        return None
    x, y = np.array(list(coordinates.values()), float).T
    index = _nearest_placed(list(coordinates), feeder["edges"])
    pairs = np.array([(index[a], index[b]) for a, b in feeder["edges"] if a in index], int)
    pairs = pairs.reshape(-1, 2)
    probes, snapshots = feeder["probes"], _snapshots(study)
    place = np.array([index.get(bus, len(x)) for bus in probes["bus"]], int)
    large = len(place) > VECTORS
    height_in = float(np.clip(3.8 * np.ptp(y) / (np.ptp(x) or 1e-9), 1.3, 3.4))
    sheet = Sheet(columns=2, left_in=0.15, below_in=0.2 * bool(snapshots))
    both = [sheet.panel(title, height_in) for title in [it[1] for it in snapshots] or [""]]
    for axes in both:
        _segments(axes, x, y, pairs, color=LIGHT, linewidth=0.7, rasterized=large)
        axes.set_aspect("equal", adjustable="datalim")
        axes.set_axis_off()
    if snapshots:
        colours = _colour_scale(study, [voltage for _, _, voltage in snapshots])
        for axes, (which, _, voltage) in zip(both, snapshots, strict=True):
            at_bus = np.full(len(x) + 1, np.nan)
            (np.fmax if which == "highest" else np.fmin).at(at_bus, place, voltage)
            _colour_lines(axes, x, y, pairs, at_bus[pairs[:, 1]], colours, large)
            bar = axes.inset_axes((0.1, -0.16 / height_in, 0.8, 0.08 / height_in))
            scale = axes.figure.colorbar(colours, bar, orientation="horizontal", format="%.2f")
            scale.set_ticks(MaxNLocator(4, steps=[1, 2, 5, 10]))
            scale.minorticks_off()
    distance = np.array(probes["distance_km"], float)
    source = [probes["bus"][np.nanargmin(distance)]] if np.isfinite(distance).any() else []
    alarmed = [alarm.element for alarm in alarms if alarm.constraint.startswith("voltage")]
    inverters = set(feeder["inverters"]["bus"])
    for label, buses, look in (
        ("Source", source, {"marker": "s", "color": INK, "markersize": 6}),
        (
            "Inverter",
            inverters if len(inverters) <= MARKED else [],
            {"marker": "o", "color": INK, "mfc": PAPER},
        ),
        ("Voltage alarm", alarmed[:MARKED], {"marker": "x", "color": RED}),
    ):
        if points := sorted({index[bus] for bus in buses if bus in index}):
            size = {"markersize": 4.5 if len(points) < 100 else 2, "mew": 0.8} | look
            for axes in both:
                axes.plot(x[points], y[points], ls="", label=label, **size)
    if alarmed and alarmed[0] in index:
        point = x[index[alarmed[0]]], y[index[alarmed[0]]]
        side, offset = ("right", -6) if point[0] > x.mean() else ("left", 6)
        name, box = canvas.short(alarmed[0]), {"color": PAPER, "alpha": 0.8, "pad": 1}
        both[-1].annotate(name, point, (offset, -10), textcoords="offset points", ha=side, bbox=box)
    sheet.legend(both[0])
    caption = "A bus with no coordinates is drawn at the nearest one that has them."
    if snapshots:
        caption = f"Colour is each bus's highest or lowest phase in pu, as titled. {caption}"
    caption += f" Only the {MARKED} worst alarms are marked." * (len(alarmed) > MARKED)
    return sheet.chart("map", "Feeder map", caption)


def _nearest_placed(placed: list[str], edges: Sequence[Sequence[str]]) -> Mapping[str, int]:
    """For each bus, the number of the nearest bus along the lines that has coordinates."""
    neighbours = defaultdict(list)
    for a, b in edges:
        neighbours[a].append(b)
        neighbours[b].append(a)
    index, queue = {bus: k for k, bus in enumerate(placed)}, deque(placed)
    while queue:
        bus = queue.popleft()
        for other in neighbours[bus]:
            if other not in index:
                index[other] = index[bus]
                queue.append(other)
    return index


def _colour_scale(study: Study, voltages: list[Floats]) -> ScalarMappable:
    levels = np.concatenate([*voltages, study.limits, [0.99, 1.01]])
    bounds = MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(np.nanmin(levels), np.nanmax(levels))
    # Its ends would not show on a dark page, or on a light one.
    colours = ListedColormap(colormaps["viridis"](np.linspace(0.18, 0.95, 256)))
    return ScalarMappable(BoundaryNorm(bounds, 256), colours)


def _colour_lines(
    axes: Axes, x: Floats, y: Floats, pairs: Any, voltage: Floats, colours: Any, large: bool
) -> None:
    bounds = colours.norm.boundaries
    level = np.digitize(voltage, bounds[1:-1])
    for k in np.unique(level[np.isfinite(voltage)]):
        chosen = pairs[(level == k) & np.isfinite(voltage)]
        look = {"color": colours.to_rgba(bounds[k : k + 2].mean()), "solid_capstyle": "round"}
        _segments(axes, x, y, chosen, linewidth=1.1 if large else 2.4, rasterized=large, **look)
