"""Where the buses of a circuit are."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ...solver.network import GROUND
from ..feeder import Geometry
from .engine import Engine, each
from .grid import Grid

# By OpenDSS's unit code: none, mi, kft, km, m, ft, in, cm, mm. No unit is read as kft, like the
# default line impedances.
_KM = (0.3048, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 0.0254e-3, 1e-5, 1e-6)
_NO_LENGTH_KM = 1e-9


def read_geometry(dss: Engine, grid: Grid) -> Geometry:
    index, coordinates = {}, {}
    for number, bus in enumerate(dss.Circuit.AllBusNames()):
        index[bus] = number
        dss.Circuit.SetActiveBusi(number)
        if dss.Bus.Coorddefined():
            coordinates[bus] = dss.Bus.X(), dss.Bus.Y()
    length_km = {
        f"line.{name}": abs(dss.Lines.Length()) * _KM[dss.Lines.Units()] for name in each(dss.Lines)
    }
    edges: dict[tuple[str, str], float] = {}
    for key, element in grid.elements.items():
        ends = [grid.nodes.bus[node] for node in element.nodes.max(axis=1) if node != GROUND]
        conductors = element.nodes.shape[1]
        if element.admittance[:conductors, conductors:].any():  # not an open switch
            for end in ends[1:]:
                if end != ends[0]:
                    edges.setdefault((ends[0], end), length_km.get(key, 0.0) + _NO_LENGTH_KM)
    start, stop = np.array([(index[a], index[b]) for a, b in edges], np.int32).reshape(-1, 2).T
    graph = sp.csr_array((list(edges.values()), (start, stop)), shape=(len(index),) * 2)
    origins = [index[grid.nodes.bus[node]] for node in grid.source.nodes]
    distance = dijkstra(graph, directed=False, indices=origins, min_only=True)
    reached = {
        bus: round(float(distance[k]), 6) for bus, k in index.items() if distance[k] < np.inf
    }
    return Geometry(reached, coordinates, tuple(edges))
