"""Each inverter's available power, from outputs alone.

An inverter under its limit shows its sun. One at its limit is given that of its free neighbours.
If the controller left it all that it was thought to have, it is given more than it delivers, so
that the limit rises wherever the voltages allow. That excess doubles while it proves too small.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from ....federates.feeder import Geometry
from ....solver.arrays import Bools, Floats
from ....solver.network import Inverters

# Shares of the kVA rating:
AT_LIMIT = 0.02  # how closely an inverter holds a limit
RESOLUTION = 0.002  # a smaller output, or difference, is none
EXCESS = (0.01, 0.03)  # the first excess, at no output and at any larger one
# Shares of Pmpp:
BRIGHT = 0.3  # under such neighbours' sun, an inverter that gives nothing has tripped
COMPARABLE = 0.1  # above this, an inverter's yield can be held against its neighbours'

STEADY_DECISIONS = 30  # after which a steady output just under a limit is doubted again
YIELD_MEMORY = 50  # decisions
NEAR_KM = 0.1  # neighbours weigh as the inverse square of their distance plus this


class SunEstimator:
    def __init__(self, inverters: Inverters, geometry: Geometry) -> None:
        self._kva, self._pmpp_kw = inverters.kva, np.maximum(inverters.pmpp_kw, 1e-9)
        self._weights = (_distances_km(inverters.bus, geometry) + NEAR_KM) ** -2
        np.fill_diagonal(self._weights, 0.0)
        count = len(self._kva)
        self._available_kw: Floats = np.zeros(count)
        self._yield = np.ones(count)  # over the neighbours': its tilt, shading and true size
        self._doublings, self._steady = np.zeros(count), np.zeros(count)
        self._free_kw = np.full(count, np.nan)  # the last output, if it was free

    def update(self, kw: Floats, limits_kw: Floats, given_kw: Floats) -> Floats:
        """`limits_kw` has a row for each limit that may be in force, the newest last.

        The output `kw` is NaN without a reading, and `given_kw` without a measured sun.
        """
        kva, before_kw, limited = self._kva, self._available_kw, self._at_limit(kw, limits_kw)
        given, dark = np.isfinite(given_kw), kw < RESOLUTION * kva
        own = np.where(given, given_kw, kw) / self._pmpp_kw
        shows = given | (np.isfinite(kw) & ~limited & ~dark)
        around = self._around(own, shows)
        around_kw = around * self._yield * self._pmpp_kw

        uncurtailed = limited & (limits_kw[-1] >= before_kw - RESOLUTION * kva)
        self._doublings = np.where(uncurtailed & ~dark, np.minimum(self._doublings + 1, 6), 0)
        more_kw = kw + np.clip(kw, *np.outer(EXCESS, kva)) * 2 ** np.maximum(self._doublings - 1, 0)
        least_kw = np.where(uncurtailed, more_kw, np.clip(before_kw, kw, more_kw))
        hidden_kw = np.maximum(np.where(np.isnan(around), before_kw, around_kw), least_kw)

        night = (dark & ~limited).any()
        unread_kw = np.where(np.isnan(around), 0.0 if night else before_kw, around_kw)
        self._available_kw = np.select(
            [given, limited, np.isnan(kw), dark & (around > BRIGHT)],
            [given_kw, hidden_kw, unread_kw, around_kw],
            kw,
        ).clip(0.0, kva)
        self._learn_yield(own, around, shows)
        return np.asarray(self._available_kw)

    def _at_limit(self, kw: Floats, limits_kw: Floats) -> Bools:
        """Just under a limit is in doubt, unless the output is still what it was when free."""
        least_kw = RESOLUTION * self._kva
        tolerance = np.minimum(AT_LIMIT * self._kva, 0.25 * limits_kw) + least_kw
        near = (np.abs(kw - limits_kw) <= tolerance).any(axis=0)
        as_before = (np.abs(kw - self._free_kw) < least_kw) & (kw < limits_kw[-1] - least_kw)
        self._steady = np.where(near & as_before, self._steady + 1, 0)
        limited: Bools = near & ~(as_before & (self._steady <= STEADY_DECISIONS))
        self._free_kw = np.where(limited, np.nan, kw)
        return limited

    def _around(self, shares: Floats, shows: Bools) -> Floats:
        """Per inverter, its neighbours' sun as a share of Pmpp; NaN if none of them shows any."""
        sums = self._weights @ np.column_stack([np.where(shows, shares / self._yield, 0.0), shows])
        return np.asarray(sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan))

    def _learn_yield(self, own: Floats, around: Floats, shows: Bools) -> None:
        comparable = shows & (own > COMPARABLE) & (around > COMPARABLE)
        if comparable.any():
            ratio = np.clip(own[comparable] / around[comparable], 0.25, 4.0)
            self._yield[comparable] *= (ratio / self._yield[comparable]) ** (1 / YIELD_MEMORY)
            self._yield /= np.median(self._yield)


def _distances_km(buses: Sequence[str], geometry: Geometry) -> Floats:
    """Between each two of these buses, along the lines."""
    along = geometry.distance_km
    names = dict.fromkeys([*buses, *(bus for edge in geometry.edges for bus in edge)])
    place = {bus: number for number, bus in enumerate(names)}
    edges = list(dict.fromkeys(geometry.edges))
    ends = np.array([(place[a], place[b]) for a, b in edges], np.int32).reshape(-1, 2)
    lengths = [abs(along.get(a, 0.0) - along.get(b, 0.0)) + 1e-6 for a, b in edges]
    graph = sp.csr_array((np.nan_to_num(lengths, nan=1e-6), ends.T), shape=(len(place),) * 2)
    own = np.array([place[bus] for bus in buses], int)
    rows = [
        dijkstra(graph, False, part)[:, own] for part in np.array_split(own, len(own) // 200 + 1)
    ]
    return np.asarray(np.minimum(np.vstack(rows), 1e3))
