"""Every limit of a feeder in one form: the magnitude of a row times the voltages, in a band.

Limit 2k is the upper side of row k, and limit 2k + 1 its lower side. Where the source's power is
limited, a last row holds that power itself, over the rating of all the units.
"""

import math
from copy import copy

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Complexes, Floats, Ints
from ..compiled import inner, kernel
from ..problem import Conditions, Problem
from ..solution import Slack
from ..sweeps import Indices
from .supply import SupplyCost

NO_LIMIT = 1e3
LINE_WEIGHT = 0.1  # when not all can be met, 10% of overload counts as 0.01 pu of voltage
_ONE = np.ones(1)


class Limits:
    """The rows are the probes, what the regulators sense, and the lines if their ratings hold."""

    def __init__(self, problem: Problem) -> None:
        self._problem, network = problem, problem.network
        parts = [network.probes.rows, network.regulators.rows]
        if problem.ampacity:
            parts.append(LINE_WEIGHT * network.lines.rows)
        self._lines_to = sum(part.shape[0] for part in parts)
        self._source: SupplyCost | None = None
        if min(problem.import_kw, problem.export_kw) < np.inf:
            sizes = (max(g.p_max_kw, -g.p_min_kw) for g in problem.generators)
            self._source = SupplyCost(problem)
            self._per_kw = 1.0 / max(network.inverters.kva.sum() + sum(sizes), 1.0)
            parts.append(sp.csr_array((1, network.size)))
        rows = sp.csr_array(sp.vstack(parts), dtype=complex)
        self._starts, self._columns = rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32)
        self._values, self._nodes = rows.data, network.size
        self.probes = len(network.probes.bus)
        self._lines_from = self.probes + len(network.regulators.names)
        self.count, self.has_lines = 2 * rows.shape[0], self._lines_to > self._lines_from
        self._ceiling = np.where(network.live_rows(rows), -NO_LIMIT, NO_LIMIT).repeat(2)
        self._standing = np.full(self.count, NO_LIMIT)
        self._standing[2 * self._lines_from :: 2] = LINE_WEIGHT
        if self._source is not None:
            self._standing[-2:] = self._per_kw * problem.import_kw, self._per_kw * problem.export_kw
        self._standing = np.clip(self._standing, self._ceiling, NO_LIMIT)
        self._standing = self._with(problem.v_min, problem.v_max)
        self.bounds = self._standing  # per limit, what its side's signed magnitude may reach
        self._tap_response: Floats | None = None

    def at(self, problem: Problem) -> "Limits":
        """The same limits on a network that is wired alike. Only what regulators sense differs."""
        rows, starts = problem.network.regulators.rows, self._starts
        own = slice(starts[self.probes], starts[self._lines_from])
        alike = (
            rows.indices.tolist() == self._columns[own].tolist()
            and rows.indptr.tolist()
            == (starts[self.probes : self._lines_from + 1] - own.start).tolist()
        )
        if not alike or self._source is not None:
            return Limits(problem)
        other = copy(self)
        other._problem, other._values = problem, self._values.copy()
        other._values[own] = rows.data
        return other

    def enter(self, conditions: Conditions) -> None:
        self._tap_response, self.bounds = conditions.tap_response, self._standing
        if conditions.v_min is not None or conditions.v_max is not None:
            self.bounds = self._with(conditions.v_min, conditions.v_max)
        if conditions.sensed_band is not None:
            sensed, self.bounds = slice(2 * self.probes, 2 * self._lines_from), self.bounds.copy()
            signed = (conditions.sensed_band[:, ::-1] * [1.0, -1.0]).ravel()
            self.bounds[sensed] = np.minimum(np.maximum(signed, self._ceiling[sensed]), NO_LIMIT)

    def measure(self, state: Complexes) -> tuple[Complexes, Floats, float, float]:
        """Each row's phasor, each limit's excess, the largest excess and the norm of them.

        For the paper's (5f) the excess is ``|v| - v_max`` or ``v_min - |v|``, in pu.
        """
        phasors, excess = np.empty(self.count // 2, complex), np.empty(self.count)
        worst, norm = _measure(
            self._starts, self._columns, self._values, state, self.bounds, phasors, excess
        )
        if self._tap_response is None and self._source is None:
            return phasors, excess, worst, norm
        if self._source is not None:
            given = self._per_kw * self._source.source_kw(state).sum()
            excess[-2:] = given - self.bounds[-2], -given - self.bounds[-1]
            self._state = state  # the source's gradient is taken here, and hardly depends on it
        if self._tap_response is not None:
            sensed = np.abs(phasors[self.probes : self._lines_from])
            taken_back = self._tap_response @ (sensed - 1.0)
            excess[: 2 * self.probes : 2] -= taken_back
            excess[1 : 2 * self.probes : 2] += taken_back
        return phasors, excess, float(excess.max()), float(np.linalg.norm(excess[excess > 0]))

    def magnitudes(self, state: Complexes) -> Floats:
        """Those of the probes, then of what the regulators sense."""
        sizes = np.empty(self._lines_from)
        _magnitudes(self._starts, self._columns, self._values, state, sizes)
        return sizes

    def functional(self, phasors: Complexes, limits: Ints, weights: Floats = _ONE) -> Complexes:
        """The `a` for which ``Re(a @ dv)`` is the weighted fall of these limits' excess."""
        if self._tap_response is not None:
            on = limits < 2 * self.probes
            signed = weights[on] * (2.0 * (limits[on] % 2) - 1.0)
            weights = np.concatenate([weights, signed @ self._tap_response[limits[on] // 2]])
            limits = np.concatenate([limits, 2 * np.arange(self.probes, self._lines_from)])
        functional = np.zeros(self._nodes + 1, complex)
        _functional(self._starts, self._columns, self._values, phasors, limits, weights, functional)
        if self._source is not None and (on := self.is_source(limits)).any():
            weight = self._per_kw * weights[on] @ (1.0 - 2.0 * (limits[on] % 2))
            phases = np.full(len(self._problem.network.source.nodes), weight)
            functional += self._source.supply_functional(self._state, phases)
        return functional

    def largest_of(self, of_node: Ints) -> Ints:
        """For each limit, the largest of these numbers among its nodes, or else -1."""
        largest = np.full(self.count // 2, -1)
        rows = np.repeat(np.arange(len(largest)), np.diff(self._starts))
        np.maximum.at(largest, rows, of_node[self._columns])
        return largest.repeat(2)

    def is_line(self, limits: Ints) -> Bools:
        return (limits >= 2 * self._lines_from) & ~self.is_source(limits)

    def is_source(self, limits: Ints) -> Bools:
        return limits >= 2 * self._lines_to

    def name(self, limit: int) -> tuple[str, str, str]:
        """The kind of constraint, its element and its phase."""
        network, row = self._problem.network, limit // 2
        if row < self.probes:
            kind = "voltage_min" if limit % 2 else "voltage_max"
            return kind, network.probes.bus[row], network.probes.phase[row]
        if row >= self._lines_to:
            kind = "source_export" if limit % 2 else "source_import"
            return kind, network.nodes.bus[network.source.nodes[0]], ""
        if (line := row - self._lines_from) < 0:
            return "regulator", network.regulators.names[row - self.probes], ""
        return "flow", network.lines.names[line], network.lines.phase[line]

    def slacks(self, excess: Floats, tolerance: float) -> tuple[Ints, list[Slack]]:
        """The user's limits that are broken, largest first, and their slacks."""
        broken = np.flatnonzero(excess > tolerance)
        broken = broken[(broken < 2 * self.probes) | (broken >= 2 * self._lines_from)]
        sizes = excess[broken] / np.where(self.is_line(broken), LINE_WEIGHT, 1.0)
        order, rating_a = np.argsort(-sizes, kind="stable"), self._problem.network.lines.rating_a
        found = []
        for limit, size in zip(broken[order].tolist(), sizes[order].tolist(), strict=True):
            line = limit // 2 - self._lines_from
            value, unit = size, "pu"
            if limit >= 2 * self._lines_to:
                value, unit = size / self._per_kw, "kW"
            elif line >= 0:
                value, unit = size * float(rating_a[line]), "A"
            found.append(Slack(*self.name(limit), value, unit, size))  # type: ignore[arg-type]
        return broken[order], found

    def _with(self, v_min: Floats | None, v_max: Floats | None) -> Floats:
        bounds = self._standing.copy()
        for side, limits in enumerate((v_max, v_min)):
            if limits is not None:
                _set_side(side, _each(limits, self.probes), self._ceiling, bounds)
        return bounds


def _each(limits: Floats, probes: int) -> Floats:
    """One limit for each probe. A kernel would not notice that it has been given another number."""
    limits = np.ascontiguousarray(limits, float)
    return limits if limits.shape == (probes,) else np.broadcast_to(limits, probes).copy()


@kernel
def _set_side(side: int, limits: Floats, ceiling: Floats, bounds: Floats) -> None:
    """The probes' upper (0) or lower (1) bounds. `ceiling` lifts those of dead nodes."""
    for probe in range(len(limits)):
        k = 2 * probe + side
        bounds[k] = min(max((1 - 2 * side) * limits[probe], ceiling[k]), NO_LIMIT)


@inner
def _phasor(
    starts: Indices, columns: Indices, values: Complexes, state: Complexes, row: int
) -> tuple[complex, float]:
    phasor = 0j
    for k in range(starts[row], starts[row + 1]):
        phasor += values[k] * state[columns[k]]
    return phasor, math.sqrt(phasor.real * phasor.real + phasor.imag * phasor.imag)


@kernel
def _magnitudes(
    starts: Indices, columns: Indices, values: Complexes, state: Complexes, sizes: Floats
) -> None:
    for row in range(len(sizes)):
        sizes[row] = _phasor(starts, columns, values, state, row)[1]


@kernel
def _measure(
    starts: Indices,
    columns: Indices,
    values: Complexes,
    state: Complexes,
    bounds: Floats,
    phasors: Complexes,
    excess: Floats,
) -> tuple[float, float]:
    worst, squares = -NO_LIMIT, 0.0
    for row in range(len(phasors)):
        phasor, size = _phasor(starts, columns, values, state, row)
        over, under = size - bounds[2 * row], -size - bounds[2 * row + 1]
        phasors[row], excess[2 * row], excess[2 * row + 1] = phasor, over, under
        worst = max(worst, over, under)
        squares += max(over, 0.0) * over + max(under, 0.0) * under
    return worst, math.sqrt(squares)


@kernel
def _functional(
    starts: Indices,
    columns: Indices,
    values: Complexes,
    phasors: Complexes,
    limits: Ints,
    weights: Floats,
    functional: Complexes,
) -> None:
    for i in range(len(limits)):
        if weights[i] != 0.0:
            row, sign = limits[i] // 2, 2.0 * (limits[i] % 2) - 1.0
            direction = phasors[row].conjugate() * (sign * weights[i] / (abs(phasors[row]) + 1e-12))
            for k in range(starts[row], starts[row + 1]):
                functional[columns[k]] += direction * values[k]
