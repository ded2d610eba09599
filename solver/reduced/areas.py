"""The feeders of a large substation as areas, which feel each other only through a few hub buses.

With the hubs' voltages h held, a limit depends only on the units of its own area. So its row is

    d excess / dx = (the row with h held) + (d excess / dh) (dh / dx)

The first part is short, and one adjoint solve gives it for a limit in every area at once. The
second has a low rank. Time and memory then grow with the number of areas, and not with its square.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..arrays import Bools, Floats, Ints, Sparse
from ..network import Network
from ..ordering import bus_graph

LEAST_UNITS = 1000  # with fewer, whole rows are quicker as a rule
AREA_UNITS = 320  # a larger part is split if it can be, and smaller ones are joined up to this
MOST_HUBS = 4
LARGEST_SHARE = 0.7  # of the units: an area with more leaves too little to gain


@dataclass(frozen=True, eq=False)
class Areas:
    hubs: Ints  # their nodes
    of_node: Ints  # -1 at a hub, and in a part that has no unit
    columns: tuple[Ints, ...]  # where each area's units are in a vector of setpoints

    @cached_property
    def width(self) -> int:
        return max(map(len, self.columns))

    def split(self, x: Floats) -> Floats:
        """A row for each area, with its own entries of x and then zeros."""
        parts = np.zeros((len(self.columns), self.width))
        for part, columns in zip(parts, self.columns, strict=True):
            part[: len(columns)] = x[columns]
        return parts


def find_areas(network: Network, devices: Ints) -> Areas | None:
    """`devices` are the units, among the loads and then the inverters. None if it does not pay."""
    if len(devices) < LEAST_UNITS:
        return None
    loads, inverters = network.loads, network.inverters
    node = np.zeros(len(loads.names) + len(inverters.names), np.int64)
    node[loads.branches.device] = loads.branches.start
    node[len(loads.names) + inverters.branches.device] = inverters.branches.start
    bus, graph = bus_graph(network.nodes.bus, network.admittance)
    units = np.bincount(bus[node[devices]], minlength=graph.shape[0])
    is_hub = _hubs(graph, int(bus[network.source.nodes[0]]), units)

    kept = sp.diags_array((~is_hub).astype(float))
    part = connected_components(kept @ graph @ kept, directed=False)[1]
    sizes = np.bincount(part, units)
    area_of_part, area, filled = np.full(len(sizes), -1), -1, np.inf
    for k in np.flatnonzero(sizes).tolist():
        if filled + sizes[k] > AREA_UNITS:
            area, filled = area + 1, 0.0
        area_of_part[k], filled = area, filled + sizes[k]
    of_unit = area_of_part[part[bus[node[devices]]]]
    if not is_hub.any() or np.bincount(of_unit).max() > LARGEST_SHARE * len(devices):
        return None
    return Areas(
        np.flatnonzero(is_hub[bus] & network.nodes.energised),
        np.where(is_hub[bus], -1, area_of_part[part[bus]]),
        tuple(np.flatnonzero(of_unit.repeat(2) == k) for k in range(area + 1)),
    )


def _hubs(graph: Sparse, source: int, units: Ints) -> Bools:
    """The first forks on the way from the source that have too many units beyond them.

    No unit lies between two hubs. So a regulator is in the area that it moves, or in none.
    """
    order, parent = breadth_first_order(graph, source)
    beyond, parents = units.tolist(), parent.tolist()
    for bus in order[:0:-1].tolist():
        beyond[parents[bus]] += beyond[bus]
    largest_branch = np.zeros(len(units), np.int64)
    np.maximum.at(largest_branch, parent[order[1:]], np.array(beyond)[order[1:]])
    forks = (np.array(beyond) > np.maximum(largest_branch, AREA_UNITS))[order]
    return np.isin(np.arange(len(units)), order[forks][:MOST_HUBS])
