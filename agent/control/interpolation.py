"""Interpolates between the meters, as potentials do in a network of resistors."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ...solver.arrays import Bools, Complexes, Floats
from ...solver.network import Network

PIN = 1e9  # the conductance that holds a node to its meter


class Interpolation:
    """For one set of metered probes. `unloaded` is the node voltages with no device on.

    `upstream` goes from 1 at the source to 0 at the first meters on each way from it.
    """

    def __init__(self, network: Network, unloaded: Complexes, metered: Bools, live: Bools) -> None:
        self._metered, self._key = metered, metered.tobytes() + live.tobytes()
        self._factors: Any = None
        self.upstream: Floats | float = 0.0
        if metered[live].all():
            return
        self._size = size = len(unloaded)
        self._node = np.asarray(network.probes.rows.real.argmax(axis=1)).ravel()
        links = _conductors(network, unloaded)
        pins = np.bincount(self._node[metered], minlength=size) * PIN + 1e-6
        laplacian = sp.diags_array(links.sum(axis=1) + pins) - links
        self._factors = splu(sp.csc_array(laplacian))
        source = np.bincount(network.source.nodes, minlength=size) * PIN
        reached = splu(sp.csc_array(laplacian + sp.diags_array(source))).solve(source)
        self.upstream = np.where(metered, 0.0, reached[self._node])

    def fits(self, metered: Bools, live: Bools) -> bool:
        return self._key == metered.tobytes() + live.tobytes()

    def interpolate(self, values: Floats) -> Floats:
        """A value for every probe, from those of the metered ones."""
        spread = np.zeros(len(self._metered))
        if self._factors is not None:
            currents = np.bincount(self._node[self._metered], PIN * values, self._size)
            spread = self._factors.solve(currents)[self._node]
        spread[self._metered] = values
        return spread


def _conductors(network: Network, v: Complexes) -> Any:
    """The size of the admittance between nodes that lie along one conductor."""
    y = sp.coo_array(network.admittance)
    turn = v[y.row] * v[y.col].conj()
    # One conductor keeps its angle to within a delta-wye shift, or reverses at a centre tap.
    along = (y.row != y.col) & (np.abs(turn.real) > np.maximum(0.8 * np.abs(turn), 0.25))
    weights = np.minimum(np.abs(y.data[along]), 1e6)
    return sp.csr_array((weights, (y.row[along], y.col[along])), shape=y.shape)
