"""The dispatchable units, inverters then generators: where each may go, and at what price."""

import math

import numpy as np

from ..arrays import Complexes, Floats, Ints
from ..compiled import kernel
from ..problem import DEFAULT_REACTIVE_SPREAD, Conditions, Problem
from .dual import KVA, P_HIGH, P_LOW, Q_HIGH, Q_LOW, Q_PER_P

NO_CONE = -1.0


class Units:
    """Vectors interleave each unit's kW and kvar, so a complex view of one gives P + jQ.

    With d the distance from `ideal`, the cost is ``quadratic . d**2 + linear . d``: the paper's
    (7) for curtailment, (8) for reactive power and (6) for a generator.
    """

    def __init__(self, problem: Problem) -> None:
        network, generators = problem.network, problem.generators
        inverters, loads = network.inverters, network.loads
        self.inverters = count = len(inverters.names)
        self.devices = np.array(
            [*range(len(loads.names), len(loads.names) + count), *(g.load for g in generators)], int
        )
        fed = network.live_devices(loads)
        self._live = (network.live_devices(inverters) & (inverters.kva > 0)).astype(float)
        self._vars_from_kw = np.array(inverters.vars_from_kw, float)
        self._open = np.repeat([[-np.inf], [np.inf]] * 2, count, axis=1)
        slope = problem.q_per_p
        self._regions = regions = np.zeros((len(self.devices), 6))
        regions[:, Q_PER_P] = NO_CONE
        regions[:count, KVA] = inverters.kva
        if slope > 0:
            regions[:count, Q_LOW] = np.where(self._live, -inverters.absorb_kvar, 0.0)
            regions[:count, Q_HIGH] = np.where(self._live, inverters.inject_kvar, 0.0)
            regions[:count, Q_PER_P] = slope if slope < np.inf else NO_CONE
        quadratic, linear = np.zeros((2, len(self.devices), 2))
        prices = problem.cost.inverter_prices(inverters.kva)
        quadratic[:count, 0], quadratic[:count, 1] = prices[0], prices[2]
        linear[:count, 0], linear[:count, 1] = -prices[1], prices[3]
        ratings = np.append(inverters.kva, np.zeros(len(generators)))
        for unit, g in enumerate(generators, count):
            box = np.array([g.p_min_kw, g.p_max_kw, g.q_min_kvar, g.q_max_kvar]) * fed[g.load]
            ratings[unit] = np.abs(box).max()
            regions[unit, :KVA], regions[unit, KVA] = box, g.kva or 2.0 * ratings[unit] + 1.0
            quadratic[unit, 0], linear[unit, 0] = g.price.quadratic, g.price.linear
            quadratic[unit, 1] = DEFAULT_REACTIVE_SPREAD / g.kva if g.kva else 0.0
        self.stores = np.array([g.kva is not None for g in generators], bool)
        self._fed = fed[self.devices[count:]]
        self.quadratic, self.linear = quadratic.ravel(), linear.ravel()
        self.ratings = np.repeat(np.where(ratings > 0, ratings, 1.0), 2)

    def ideal(self, conditions: Conditions) -> Floats:
        """The setpoints that cost nothing: as a rule, all of the sun and no reactive power."""
        ideal = np.zeros(len(self.ratings))
        _set_available(np.ascontiguousarray(conditions.available_kw, float), self._live, ideal)
        if conditions.preferred_kvar is not None:
            ideal[1 : 2 * self.inverters : 2] = conditions.preferred_kvar
        if conditions.generator_kw is not None:
            ideal[2 * self.inverters :: 2] = conditions.generator_kw[1] * self._fed
        return ideal

    def cost(self, x: Floats, ideal: Floats) -> tuple[float, Floats]:
        """The cost of these setpoints, and its gradient."""
        gradient = np.empty(len(x))
        return _cost(x, ideal, self.quadratic, self.linear, gradient), gradient

    def curtailment(self, x: Floats, ideal: Floats, gradient: Floats) -> tuple[float, float, float]:
        """The inverters' available kW, the kW curtailed, and those times their cost's gradient."""
        return _curtailment(self.inverters, x, ideal, gradient)

    def drawn_kva(self, demand_kva: Complexes, x: Floats) -> Complexes:
        """What every load and inverter draws at these setpoints."""
        return _drawn(np.ascontiguousarray(demand_kva, complex), self.inverters, x, self.devices)

    def regions(self, ideal: Floats, conditions: Conditions) -> tuple[Floats, bool]:
        """Each unit's region, with its box drawn tight around it, and whether any can move."""
        regions, box, window = self._regions.copy(), self._open, conditions.window
        if conditions.generator_kw is not None:
            regions[self.inverters :, :Q_LOW] = (conditions.generator_kw[::2] * self._fed).T
        if window is not None:
            box = np.array([window.p_min_kw, window.p_max_kw, window.q_min_kvar, window.q_max_kvar])
            if window.kva is not None:
                regions[: self.inverters, KVA] = np.minimum(
                    regions[: self.inverters, KVA], window.kva
                )
            if window.generator_kw is not None:
                p_range = regions[self.inverters :, :Q_LOW]
                np.minimum(p_range, window.generator_kw[:, None], out=p_range)
        return regions, _narrow(regions, ideal, self._vars_from_kw, box)


@kernel
def interleaved(p_kw: Floats, q_kvar: Floats, generator_kva: Complexes) -> Floats:
    """A `Dispatch` in the layout of this folder."""
    x, count = np.empty(2 * (len(p_kw) + len(generator_kva))), len(p_kw)
    for j in range(count):
        x[2 * j], x[2 * j + 1] = p_kw[j], q_kvar[j]
    for j in range(len(generator_kva)):
        x[2 * (count + j)], x[2 * (count + j) + 1] = generator_kva[j].real, generator_kva[j].imag
    return x


@kernel
def _set_available(available_kw: Floats, live: Floats, ideal: Floats) -> None:
    for j in range(len(live)):
        ideal[2 * j] = 0.0 if available_kw[j] < 0.0 else available_kw[j] * live[j]


@kernel
def _cost(x: Floats, ideal: Floats, quadratic: Floats, linear: Floats, gradient: Floats) -> float:
    cost = 0.0
    for k in range(len(x)):
        distance = x[k] - ideal[k]
        cost += (quadratic[k] * distance + linear[k]) * distance
        gradient[k] = 2.0 * quadratic[k] * distance + linear[k]
    return cost


@kernel
def _curtailment(
    inverters: int, x: Floats, ideal: Floats, gradient: Floats
) -> tuple[float, float, float]:
    available = curtailed = weighted = 0.0
    for k in range(0, 2 * inverters, 2):
        available, curtailed = available + ideal[k], curtailed + (ideal[k] - x[k])
        weighted += gradient[k] * (ideal[k] - x[k])
    return available, curtailed, weighted


@kernel
def _drawn(demand_kva: Complexes, inverters: int, x: Floats, devices: Ints) -> Complexes:
    power = np.empty(len(demand_kva) + inverters, np.complex128)
    for k in range(len(demand_kva)):
        power[k] = demand_kva[k]
    for j in range(len(devices)):
        power[devices[j]] = -complex(x[2 * j], x[2 * j + 1])
    return power


@kernel
def _narrow(regions: Floats, ideal: Floats, vars_from_kw: Floats, window: Floats) -> bool:
    """Cut the inverters' regions to the sun, and to the window as far as they reach it."""
    free = False
    for j in range(len(regions)):
        if j < len(vars_from_kw):
            kva, slope = regions[j, KVA], regions[j, Q_PER_P]
            p_high = min(ideal[2 * j], kva, max(window[P_HIGH, j], 0.0))
            p_low = min(max(window[P_LOW, j], 0.0), p_high)
            reach = math.sqrt(max(kva * kva - p_low * p_low, 0.0))
            if slope > 0.0:
                reach = min(reach, slope * p_high, kva * slope / math.sqrt(1.0 + slope * slope))
            if ideal[2 * j] < vars_from_kw[j]:
                reach = 0.0
            q_low, q_high = max(regions[j, Q_LOW], -reach), min(regions[j, Q_HIGH], reach)
            regions[j, P_LOW], regions[j, P_HIGH] = p_low, p_high
            regions[j, Q_LOW] = min(max(window[Q_LOW, j], q_low), q_high)
            regions[j, Q_HIGH] = max(min(window[Q_HIGH, j], q_high), q_low)
        free |= regions[j, P_LOW] < regions[j, P_HIGH] or regions[j, Q_LOW] < regions[j, Q_HIGH]
    return free
