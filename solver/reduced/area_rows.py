"""The matrix of a subproblem's rows, where each is an area's own part plus a shared one."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..compiled import kernel
from .areas import Areas


class AreaRows(NamedTuple):
    """Row i is ``own[i]`` in the columns of its area, plus ``shared[i] @ hub_rows``."""

    areas: Areas
    own: Floats
    area: Ints
    shared: Floats
    hub_rows: Floats

    def times(self, d: Floats) -> Floats:
        product = self.shared @ (self.hub_rows @ d)
        _add_products(self.own, self.area, self.areas.split(d), product)
        return product

    def transposed_times(self, y: Floats) -> Floats:
        product = (y @ self.shared) @ self.hub_rows
        parts = np.zeros((len(self.areas.columns), self.own.shape[1]))
        _add_rows(self.own, self.area, y, parts)
        for part, columns in zip(parts, self.areas.columns, strict=True):
            product[columns] += part[: len(columns)]
        return product

    def reach(self, span: Floats) -> Floats:
        """More than each row can move while no setpoint moves by more than `span`."""
        own, shared, hub_rows = map(np.abs, (self.own, self.shared, self.hub_rows))
        return self._replace(own=own, shared=shared, hub_rows=hub_rows).times(span)

    def squared_norms(self, chosen: Ints, curvature: Floats) -> Floats:
        """About ``sum(row**2 / curvature)``: the two parts are taken to be at right angles."""
        shared, of_hubs = self.shared[chosen], (self.hub_rows / curvature) @ self.hub_rows.T
        norms: Floats = ((shared @ of_hubs) * shared).sum(axis=1) + 1e-30
        _add_squares(self.own, self.area, chosen, self.areas.split(1.0 / curvature), norms)
        return norms


@kernel
def _add_products(own: Floats, area: Ints, parts: Floats, products: Floats) -> None:
    for i in range(len(products)):
        row, part, total = own[i], parts[area[i]], 0.0
        for j in range(len(part)):
            total += row[j] * part[j]
        products[i] += total


@kernel
def _add_rows(own: Floats, area: Ints, weights: Floats, parts: Floats) -> None:
    for i in range(len(weights)):
        row, part, weight = own[i], parts[area[i]], weights[i]
        for j in range(len(part) if weight != 0.0 else 0):
            part[j] += weight * row[j]


@kernel
def _add_squares(own: Floats, area: Ints, chosen: Ints, parts: Floats, sums: Floats) -> None:
    for k in range(len(chosen)):
        row, part, total = own[chosen[k]], parts[area[chosen[k]]], 0.0
        for j in range(len(part)):
            total += row[j] * row[j] * part[j]
        sums[k] += total
