"""The linear program. HiGHS keeps its basis while rows are added and bounds move.

With c and d each battery's charging and discharging kW, E its charge and h a slot's hours:

    minimise    sum(h * (price * (c - d) + levers' cost + relief * slacks)) - value * E[last]
    subject to  E[t] = E[t - 1] + h * (c * charge_efficiency - d / discharge_efficiency)
                reserve <= E <= capacity
                excess + gradient . (moves) <= slack      for each limit that has come to matter

With a price and a value of 1 this is the energy lost to curtailment and conversion.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats, Ints
from ..errors import VoltpursuitError
from ..reduced.conflict import CURE
from .outlook import Outlook

HASTE = 1e-3  # per kWh moved, doubled at the start: of equal schedules, take the latest and least
CUSHION = 0.15  # of the usable energy: kept beyond what the forecast says that a limit will need
CUSHION_PRICE = 1.0  # per kWh and hour, times the highest price: more than any trade can earn
LEAST_PRICE = 0.05  # of curtailment, as a share of the mean price
MILLI = 1e3  # rows are in thousandths of a pu, so that they stand well above HiGHS's tolerances


class Program:
    """A slot's `moves` are its c, d, levers and tap steps, in that order."""

    def __init__(self, outlook: Outlook, levers: int) -> None:
        import highspy

        self._highs: Any = highspy.Highs()
        self._highs.silent()
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._outlook, self._hours = outlook, outlook.hours
        price = np.ones(len(self._hours)) if outlook.price is None else outlook.price
        mean = np.abs(price) @ self._hours / self._hours.sum() or 1.0
        self.price = price / mean
        self._final_price = 1.0 if outlook.price is None else outlook.final_price / mean
        self._dearest = max(float(np.abs(self.price).max()), 1.0)
        self._add_batteries()
        self._levers = self._columns(np.zeros((len(price), levers)), 0.0, 1.0)
        self._steps = self._add_taps()
        self._moves = np.hstack([self._charge, self._discharge, self._levers, self._steps])
        self._peaks: dict[str, Ints] = {}
        self._rows: Ints = np.zeros(0, np.int64)
        self._slacks: Ints = np.zeros(0, np.int64)
        self._losses: Ints | None = None
        self._x = np.zeros(self._highs.getNumCol())
        self._duals = np.zeros(self._highs.getNumRow())

    @property
    def moves(self) -> Floats:
        return self._x[self._moves]

    @property
    def shares(self) -> Floats:
        return self._x[self._levers]

    @property
    def steps(self) -> Floats:
        return self._x[self._steps]

    @property
    def p_kw(self) -> Floats:
        cells_kw = self._x[self._discharge] - self._x[self._charge]
        return np.asarray(cells_kw + self._outlook.batteries.resting_kw)

    @property
    def slacks_pu(self) -> Floats:
        return self._x[self._slacks] / MILLI

    @property
    def binding(self) -> Bools:
        return np.abs(self._duals[self._rows]) > 1e-9

    @property
    def scarce(self) -> Bools:
        """Whose next kWh is worth more than any trade."""
        return np.asarray(np.abs(self._duals[self._balance[0]]) > 2.0 * self._dearest)

    def price_levers(self, per_hour: Floats) -> None:
        self._set_costs(self._levers, per_hour * self._hours[:, None])

    def bound_levers(self, most: Floats) -> None:
        self._set_most(self._levers, most)

    def add_limits(
        self, slots: Ints, rows: Floats, kinds: list[str], margins_pu: Floats, relief: float
    ) -> None:
        """A row may use up its margin at `relief` per pu and hour, and then has a dearer slack.

        The worst slack of each kind pays again.
        """
        relief = relief * self._dearest / MILLI
        used = self._columns(relief * self._hours[slots], 0.0, MILLI * margins_pu)
        relief *= CURE
        for kind in dict.fromkeys(kinds):
            if kind not in self._peaks:
                self._peaks[kind] = self._columns(np.array([relief]), 0.0, np.inf)
        slacks = self._columns(relief * self._hours[slots], 0.0, np.inf)
        added = self._add_dense(
            slots, MILLI * rows, np.column_stack([used, slacks]), np.zeros(len(slots))
        )
        peaks = np.concatenate([self._peaks[kind] for kind in kinds])
        self._add_rows(np.column_stack([slacks, peaks]), np.array([1.0, -1.0]), -np.inf, 0.0)
        self._rows, self._slacks = np.append(self._rows, added), np.append(self._slacks, slacks)

    def bound_limits(self, bounds_pu: Floats) -> None:
        rows = self._rows.astype(np.int32)
        self._highs.changeRowsBounds(
            len(rows), rows, np.full(len(rows), -np.inf), MILLI * bounds_pu
        )

    def add_losses(self, slots: Ints, rows: Floats, losses_kw: Floats) -> None:
        """Tangents under the network's losses, which are bought at the source too."""
        if self._losses is None:
            self._losses = self._columns(np.maximum(self.price, 0.0) * self._hours, -np.inf, np.inf)
            others = np.setdiff1d(np.arange(len(self.price)), slots)
            self._set_costs(self._losses[others], np.zeros(len(others)))
        bounds = np.einsum("ij,ij->i", rows, self.moves[slots]) - losses_kw
        self._add_dense(slots, rows, self._losses[slots, None], bounds)

    def keep_cushion(self, needed: Bools) -> bool:
        """For these slots and batteries too. Returns whether that changes the schedule."""
        fresh = needed & ~self._cushioned
        self._cushioned |= fresh
        prices = CUSHION_PRICE * self._dearest * self._hours[:, None] * self._cushioned
        self._set_costs(self._dip, prices + self._value)
        return bool((self._x[self._dip][fresh] > 1e-6).any())

    def forbid_burning(self) -> bool:
        """Where a battery charges and discharges at once, forbid the lesser. True if any did."""
        charge, discharge = self._x[self._charge], self._x[self._discharge]
        both = np.minimum(charge, discharge) > 1e-4 * self._outlook.batteries.kva
        lesser = np.where(charge < discharge, self._charge, self._discharge)[both]
        self._set_most(lesser, np.zeros(len(lesser)))
        return bool(both.any())

    def solve(self) -> None:
        highs = self._highs
        highs.run()
        if highs.getModelStatus() != self._optimal:
            highs.clearSolver()
            highs.run()
        if (status := highs.getModelStatus()) != self._optimal:
            raise VoltpursuitError(f"HiGHS found no schedule: {highs.modelStatusToString(status)}.")
        solution = highs.getSolution()
        self._x, self._duals = np.array(solution.col_value), np.array(solution.row_dual)

    def _add_batteries(self) -> None:
        """The charge is ``level - dip``, where only the dip may enter the cushion."""
        outlook, fleet, hours = self._outlook, self._outlook.batteries, self._hours[:, None]
        price, zeros = self.price[:, None], np.zeros((len(hours), len(fleet.names)))
        haste = HASTE * (2.0 - np.cumsum(hours)[:, None] / hours.sum())
        round_trip = fleet.charge_efficiency * fleet.discharge_efficiency
        burning = np.maximum(-price, 0.0) * (1.0 / round_trip - 1.0)  # no gain from wasting energy
        most_in = np.maximum(fleet.charge_kw - fleet.idling_kw, 0.0)
        most_out = fleet.discharge_kw + fleet.idling_kw
        self._charge = self._columns(zeros + hours * (haste + price), 0.0, most_in)
        self._discharge = self._columns(hours * (haste - price + burning), 0.0, most_out)
        stored = np.minimum(outlook.stored_kwh, fleet.capacity_kwh)
        soft = fleet.reserve_kwh + (outlook.held_back or CUSHION) * fleet.usable_kwh
        value = zeros.copy()
        value[-1] = self._final_price
        level = self._columns(-value, soft, fleet.capacity_kwh)
        self._dip = self._columns(value, 0.0, soft - np.minimum(fleet.reserve_kwh, stored))
        self._value, self._cushioned = value, zeros > 0
        start = self._columns(zeros[:2], [stored, zeros[0]], [stored, zeros[0]])
        before = np.vstack([start[:1], level[:-1]]), np.vstack([start[1:], self._dip[:-1]])
        columns = np.stack([level, self._dip, *before, self._charge, self._discharge], axis=-1)
        rates = -hours * fleet.charge_efficiency, hours / fleet.discharge_efficiency
        weights = np.stack([*(zeros + sign for sign in (1, -1, -1, 1)), *rates], axis=-1)
        rows = self._add_rows(columns.reshape(-1, 6), weights.reshape(-1, 6), 0.0, 0.0)
        self._balance = rows.reshape(zeros.shape)

    def _add_taps(self) -> Ints:
        """Steps count from the present position, need not be whole, and each change has a price."""
        movable = self._outlook.movable
        zeros = np.zeros((len(self._hours), len(movable)))
        steps = self._columns(zeros, [-m.down for m in movable], [m.up for m in movable])
        if movable:
            prices = zeros + [max(m.price_kwh, HASTE) for m in movable]
            up, down = (self._columns(prices, 0.0, np.inf) for _ in range(2))
            before = np.vstack([self._columns(zeros[:1], 0.0, 0.0), steps[:-1]])
            columns = np.stack([steps, before, up, down], axis=-1).reshape(-1, 4)
            self._add_rows(columns, np.array([1.0, -1.0, -1.0, 1.0]), 0.0, 0.0)
        return steps

    def _columns(self, costs: Floats, least: Any, most: Any) -> Ints:
        first = self._highs.getNumCol()
        bounds = (np.broadcast_to(x, costs.shape).astype(float).ravel() for x in (least, most))
        self._highs.addVars(costs.size, *bounds)
        columns = np.arange(first, first + costs.size).reshape(costs.shape)
        self._set_costs(columns, costs)
        return columns

    def _set_costs(self, columns: Ints, costs: Floats) -> None:
        self._highs.changeColsCost(columns.size, columns.ravel().astype(np.int32), costs.ravel())

    def _set_most(self, columns: Ints, most: Floats) -> None:
        indices = columns.ravel().astype(np.int32)
        self._highs.changeColsBounds(len(indices), indices, np.zeros(len(indices)), most.ravel())

    def _add_dense(self, slots: Ints, rows: Floats, above: Ints, bounds: Floats) -> Ints:
        """``rows . moves - sum(above) <= bounds``."""
        columns = np.column_stack([self._moves[slots], above])
        weights = np.column_stack([rows, -np.ones(above.shape)])
        return self._add_rows(columns, weights, -np.inf, bounds)

    def _add_rows(self, columns: Ints, weights: Floats, least: Any, most: Any) -> Ints:
        first, (count, width) = self._highs.getNumRow(), columns.shape
        weights = np.broadcast_to(weights, columns.shape).flatten()
        weights[np.abs(weights) < 1e-8] = 0.0
        matrix = sp.csr_array((weights, columns.flatten(), width * np.arange(count + 1)))
        matrix.eliminate_zeros()
        starts, indices = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        bounds = np.zeros(count) + least, np.zeros(count) + most
        self._highs.addRows(count, *bounds, matrix.nnz, starts, indices, matrix.data)
        return np.arange(first, first + count)
