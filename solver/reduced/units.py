"""The dispatchable units, inverters then generators: where each may go, and at what price."""

import numpy as np

from ..arrays import Floats
from ..problem import Conditions, Problem, Window
from .dual import KVA, P_HIGH, P_LOW, Q_HIGH, Q_LOW, Q_PER_P

NO_CONE = -1.0


class Units:
    """Vectors interleave each unit's kW and kvar, so a complex view of one gives P + jQ.

    With d the distance from `ideal`, the cost is ``quadratic . d**2 + linear . d``.
    """

    def __init__(self, problem: Problem) -> None:
        network, generators = problem.network, problem.generators
        inverters, loads = network.inverters, network.loads
        self.inverters = count = len(inverters.names)
        self.devices = np.array(
            [*range(len(loads.names), len(loads.names) + count), *(g.load for g in generators)], int
        )
        fed = np.zeros(len(loads.names) + count, bool)
        fed[loads.branches.device[network.live_branches(loads.branches)]] = True
        on = inverters.branches.device[network.live_branches(inverters.branches)]
        fed[len(loads.names) + on] = True
        self._live = (fed[self.devices[:count]] & (inverters.kva > 0)).astype(float)
        self._kva, self._vars_from_kw = inverters.kva, inverters.vars_from_kw
        self._slope = problem.q_per_p
        vars_allowed = self._live * (self._slope > 0)
        self._inject = np.minimum(inverters.inject_kvar, inverters.kva) * vars_allowed
        self._absorb = np.minimum(inverters.absorb_kvar, inverters.kva) * vars_allowed

        self._regions = regions = np.zeros((len(self.devices), 6))
        regions[:, Q_PER_P] = NO_CONE
        regions[:count, KVA] = inverters.kva
        if 0 < self._slope < np.inf:
            regions[:count, Q_PER_P] = self._slope
        quadratic, linear = np.zeros((2, len(self.devices), 2))
        prices = problem.cost.inverter_prices(inverters.kva)
        quadratic[:count, 0], quadratic[:count, 1] = prices[0], prices[2]
        linear[:count, 0], linear[:count, 1] = -prices[1], prices[3]
        ratings = np.append(inverters.kva, np.zeros(len(generators)))
        for unit, g in enumerate(generators, count):
            box = np.array([g.p_min_kw, g.p_max_kw, g.q_min_kvar, g.q_max_kvar]) * fed[g.load]
            ratings[unit] = np.abs(box).max()
            regions[unit, :KVA], regions[unit, KVA] = box, 2.0 * ratings[unit] + 1.0
            quadratic[unit, 0], linear[unit, 0] = g.price.quadratic, g.price.linear
        self.quadratic, self.linear = quadratic.ravel(), linear.ravel()
        self.ratings = np.repeat(np.where(ratings > 0, ratings, 1.0), 2)

    def ideal(self, conditions: Conditions) -> Floats:
        """The setpoints that cost nothing: as a rule, all of the sun and no reactive power."""
        ideal = np.zeros(len(self.ratings))
        ideal[: 2 * self.inverters : 2] = np.maximum(conditions.available_kw, 0.0) * self._live
        if conditions.preferred_kvar is not None:
            ideal[1 : 2 * self.inverters : 2] = conditions.preferred_kvar
        return ideal

    def regions(self, ideal: Floats, window: Window | None) -> Floats:
        """Each unit's region, with its box drawn tight around it."""
        regions = self._regions.copy()
        own, available = regions[: self.inverters], ideal[: 2 * self.inverters : 2]
        p_high = np.minimum(available, self._kva)
        if window is not None:
            p_high = np.minimum(p_high, np.maximum(window.p_max_kw, 0.0))
            own[:, P_LOW] = np.minimum(np.maximum(window.p_min_kw, 0.0), p_high)
        reach = np.where(available >= self._vars_from_kw, self._kva, 0.0)
        if self._slope < np.inf:
            reach = np.minimum(reach, self._slope * p_high)
        if window is not None:
            corner = (
                self._kva if self._slope == np.inf else self._kva * np.sin(np.arctan(self._slope))
            )
            reach = np.minimum(
                reach, np.minimum(corner, np.sqrt(self._kva**2 - own[:, P_LOW] ** 2))
            )
        q_low, q_high = -np.minimum(self._absorb, reach), np.minimum(self._inject, reach)
        if window is not None:
            q_low, q_high = (
                np.minimum(np.maximum(window.q_min_kvar, q_low), q_high),
                np.maximum(np.minimum(window.q_max_kvar, q_high), q_low),
            )
        own[:, P_HIGH], own[:, Q_LOW], own[:, Q_HIGH] = p_high, q_low, q_high
        return regions
