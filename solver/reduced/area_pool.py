"""The pool of a network that has areas. It stores each row in the two parts that `areas` gives."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints
from ..flow import PowerFlow
from .area_rows import AreaRows
from .areas import Areas
from .iterate import ADJOINT_ERROR, ROW_ERROR, Evaluator, Iterate
from .pool import Pool

HOLDING_PU = 1e18  # an admittance to ground that holds a hub's voltage against any switch's
STEP_PU, STEP_ERROR = 2e-3, 2e-3  # of a hub's voltage, and the share to which its effect is found
RENEWED_FROM_PU = 0.02  # the hubs' part is made anew once some voltage has moved as far


class AreaPool(Pool):
    """`rows` has the columns of a row's own area, and `shared` its ``d excess / dh``."""

    def __init__(self, model: Evaluator, areas: Areas) -> None:
        super().__init__(model.limits.count, areas.width, 0, len(model.units.ratings))
        self._areas, self._area_of_limit = areas, model.limits.largest_of(areas.of_node)
        self.shared = np.zeros((self.capacity, 2 * len(areas.hubs)))
        self._hub_rows = np.zeros((2 * len(areas.hubs), len(model.units.ratings)))
        self._made_at: Complexes | None = None
        self._flow: PowerFlow | None = None  # the one from which `_held` was made

    def make(self, model: Evaluator, point: Iterate, slots: Ints) -> None:
        if len(slots) == 0:
            return
        if self._made_at is None or np.abs(point.state - self._made_at).max() > RENEWED_FROM_PU:
            self._renew_hubs(model, point)
        limits, areas = self.limits[slots], self._areas
        area = self._area_of_limit[limits]
        self.area[slots], self.shared[slots] = np.maximum(area, 0), self._by_hub[:, limits].T
        self.rows[slots], self.spans[slots] = 0.0, (0, areas.width)
        queues = [slots[area == k] for k in range(len(areas.columns))]
        held = self._held.linearised(point.power_kva, point.state)
        for turn in range(max(map(len, queues))):
            batch = np.array([queue[turn] for queue in queues if turn < len(queue)])
            ones, across = np.ones(len(batch)), np.zeros(self._held.branch_count, complex)
            functional = model.limits.functional(point.phasors, self.limits[batch], ones)
            gradient = held.gradient(functional, across, ROW_ERROR)[model.units.devices]
            self.rows[batch] = areas.split(gradient.view(float))[self.area[batch]]

    def by_area(self, limits: Ints) -> list[Ints]:
        area = np.maximum(self._area_of_limit[limits], 0)
        return [limits[area == k] for k in range(len(self._areas.columns))]

    def split(self, d: Floats) -> tuple[Floats, Floats]:
        return self._areas.split(d), self.shared[: self.size] @ (self._hub_rows @ d)

    def matrix(self) -> AreaRows:
        used = slice(self.size)
        return AreaRows(
            self._areas, self.rows[used], self.area[used], self.shared[used], self._hub_rows
        )

    def _renew_hubs(self, model: Evaluator, point: Iterate) -> None:
        """h holds the real and the imaginary part of each hub node's voltage."""
        network, hubs, state = model.flow.network, self._areas.hubs, point.state
        holding = HOLDING_PU * np.isin(np.arange(network.size), hubs)
        if self._flow is not model.flow:
            admittance = network.admittance + sp.diags_array(holding)
            self._flow, self._held = (
                model.flow,
                model.flow.at(replace(network, admittance=admittance)),
            )
        excess, self._made_at = model.limits.measure(state)[1], state
        self._by_hub = np.zeros((2 * len(hubs), len(excess)))
        for k, by_hub in enumerate(self._by_hub):
            way = np.zeros(len(state), complex)
            way[hubs[k // 2]] = 1j ** (k % 2)
            self._hub_rows[k] = model.gradient(point, -way.conj(), ADJOINT_ERROR)
            currents = holding * (state + STEP_PU * way)[:-1]
            moved = self._held.settle(point.power_kva, state, STEP_ERROR * STEP_PU, currents)
            if moved is not None:
                by_hub[:] = (model.limits.measure(moved)[1] - excess) / STEP_PU


def pool_for(model: Evaluator, reserved: int = 0, whole: bool = False) -> Pool:
    """The rows of the cost's curvature belong to no area, so with those the rows stay whole."""
    if model.areas is None or reserved or whole:
        return Pool(model.limits.count, len(model.units.ratings), reserved)
    return AreaPool(model, model.areas)
