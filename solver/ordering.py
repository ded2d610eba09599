"""The order in which the nodes of a feeder are eliminated.

Most buses only pass current on. Eliminating them first is a Kron reduction, so the sweeps work on
the core that is left: the buses with a device, and the junctions between them.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .arrays import Bools, Ints, Sparse
from .compiled import kernel

DEAD_END, IN_SERIES, CORE = range(3)


def bus_graph(bus_names: tuple[str, ...], matrix: Sparse) -> tuple[Ints, Sparse]:
    """Each node's bus as a number, and ones between the buses that the matrix joins."""
    numbers: dict[str, int] = {}
    bus = np.array([numbers.setdefault(name, len(numbers)) for name in bus_names], np.int64)
    entries = sp.coo_array(matrix)
    start, end = bus[entries.row], bus[entries.col]
    start, end = start[start != end], end[start != end]
    graph = sp.csr_array((np.ones(len(start)), (start, end)), shape=(len(numbers),) * 2)
    graph = graph + graph.T
    graph.data[:] = 1.0
    return bus, graph


def elimination_order(bus_names: tuple[str, ...], matrix: Sparse, terminals: Ints) -> Ints:
    """The nodes by minimum degree of their buses, with the core last. Devices join `terminals`."""
    bus, graph = bus_graph(bus_names, matrix)
    dominant = sp.csc_array(sp.diags_array(np.diff(graph.indptr) + 1.0) - graph)
    rank = splu(
        dominant, "MMD_AT_PLUS_A", relax=1, panel_size=1, options={"SymmetricMode": True}
    ).perm_c
    served = np.zeros(len(rank), bool)
    served[bus[terminals]] = True
    starts, neighbours = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    tiers = np.full(len(rank), CORE)
    _find_tiers(starts, neighbours, np.argsort(rank), served, tiers)
    return np.lexsort((rank[bus], tiers[bus]))


@kernel
def _find_tiers(starts: Ints, neighbours: Ints, order: Ints, served: Bools, tiers: Ints) -> None:
    """`order` goes from the ends of the feeder inwards."""
    for tier, most_neighbours in ((DEAD_END, 1), (IN_SERIES, 2)):
        for bus in order:
            count = 0
            for k in range(starts[bus], starts[bus + 1]):
                count += tiers[neighbours[k]] != DEAD_END
            if tiers[bus] == CORE and not served[bus] and count <= most_neighbours:
                tiers[bus] = tier
