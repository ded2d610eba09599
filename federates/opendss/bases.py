"""Voltage bases that fit what feeds each bus.

OpenDSS gives a bus the nearest base of a list, and takes each as line to line. A list that lacks a
level, or that has 0.24 for a 120/240 V service, then makes a healthy voltage look far out of band.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ...solver.network import GROUND
from ..text import listing
from . import engine
from .engine import Engine, each
from .grid import ROOT3, Grid, components, read_grid

FITS = 1.125  # 0.4 kV fits a 0.433 kV winding; 0.24 does not fit 0.208
EQUALS = 1.005  # for bases that the files do not state, which come from OpenDSS's own list


def fit_bases(dss: Engine, grid: Grid, stated: bool) -> tuple[Grid, list[str]]:
    """Replace each base that fits no rating on its bus's wires. Returns the grid and notices."""
    nodes, most = grid.nodes, FITS if stated else EQUALS
    index = {bus: k for k, bus in enumerate(dict.fromkeys(nodes.bus))}
    bus_of = [index[bus] for bus in nodes.bus]
    wires = [
        (bus_of[start], bus_of[end])
        for element in grid.elements.values()
        if element.kind in ("line", "reactor", "capacitor") and len(element.nodes) == 2
        for start, end in zip(*element.nodes.tolist(), strict=True)
        if GROUND not in (start, end)
        and nodes.phase[start][0] != "n"
        and nodes.phase[end][0] != "n"
    ]
    level = components(wires, len(index)).tolist()
    rated: dict[int, list[float]] = defaultdict(list)
    split: dict[int, list[float]] = defaultdict(list)
    for node, volts, centre_tapped in _ratings(dss, grid):
        (split if centre_tapped else rated)[level[bus_of[node]]].append(volts)
    options = {key: list(dict.fromkeys(found)) for key, found in (rated | split).items()}

    live = {nodes.bus[node] for node in np.flatnonzero(np.abs(engine.volts(dss)) > 1e-3)}
    changed: dict[str, list[str]] = defaultdict(list)
    for bus, old in dict(zip(nodes.bus, nodes.base_v.tolist(), strict=True)).items():
        found = options.get(level[index[bus]], [])
        if found and not any(1 / most < old / volts < most for volts in found):
            dss.Text.Command(f'setkvbase bus="{bus}" kvln={found[0] / 1000!r}')
            changed[f"{found[0]:.5g} V to neutral, not {old:.5g} V"] += [bus] * (bus in live)
    notices = [
        f"The voltage bases do not fit the windings; the base is {change}, at: {listing(buses)}."
        for change, buses in changed.items()
        if buses
    ]
    return (read_grid(dss) if changed else grid), notices


def _ratings(dss: Engine, grid: Grid) -> Iterator[tuple[int, float, bool]]:
    """A node, a rating there in volts to neutral, and whether it is half of a split winding.

    A rating that may be meant either way is given both ways, the likelier first.
    """
    for name in each(dss.Vsources):
        source, volts = grid.elements[f"vsource.{name}"], 1000 * dss.Vsources.BasekV()
        if source.phases != 1:
            yield int(source.nodes[0].max()), volts / ROOT3, False
        if source.phases != 3:
            yield int(source.nodes[0].max()), volts, False
            yield int(source.nodes[0].max()), volts / 2, False
    ungrounded = grid.ungrounded
    for name in each(dss.Transformers):
        transformer = grid.elements[f"transformer.{name}"]
        ends = [[node for node in row if node != GROUND] for row in transformer.nodes.tolist()]
        buses = [grid.nodes.bus[row[0]] if row else "" for row in ends]
        for winding, row in enumerate(ends):
            dss.Transformers.Wdg(winding + 1)
            volts = 1000 * dss.Transformers.kV()
            live = [node for node in row if grid.nodes.phase[node][0] != "n"]
            if not live or not 0 < volts < math.inf:
                continue
            if transformer.phases > 1 or len(live) > 1:
                yield live[0], volts / ROOT3, False
            else:
                yield live[0], volts, len(ends) == 3 and winding > 0 and buses[1] == buses[2]
            if transformer.phases == 1 and len(live) > 1 and not ungrounded[live[0]]:
                yield live[0], volts / 2, False
    for element in grid.elements.values():
        if element.kind == "autotrans":  # its taps and windings leave any base plausible
            for node in np.unique(element.nodes[element.nodes != GROUND]).tolist():
                yield node, float(grid.nodes.base_v[node]), False
