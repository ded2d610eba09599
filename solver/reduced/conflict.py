"""The problem that takes the OPF's place where its limits cannot all be held at a fair price.

With e0 each limit's excess without control, in pu:

    minimise    effort(x) + price * (w . t + SPREAD * |s|**2 / (2 * sum(e0)))
    subject to  excess(x) <= max(e0, 0)      harm nobody
                excess(x) <= t[its class]    where e0 > 0

The effort is the share of the available power that is curtailed, plus a little for reactive power,
and s holds the slacks. No control meets every constraint, so there is always an answer.

Each class pays for its worst slack only, so a thousand neighbours count as one. The limits that
curtailment can cure at the price form classes of their own, where the others cannot hide them.
Their weight w is CURE unless curtailing worsens another broken limit. The others have 1.
"""

import numpy as np

from ..arrays import Floats
from ..problem import DEFAULT_CURTAILMENT_SPREAD, DEFAULT_REACTIVE_SPREAD
from ..solution import HARM_PU
from .iterate import FEASIBLE_PU, Evaluator, Iterate

CLASSES = 6  # upper, lower and other limits; those that curtailment cures, and the rest
CURE = 10.0  # times the price, for the last pu of a cure that is worth its price as a whole
SPREAD = 0.2  # the weight of all slacks beside the worst: enough to put reactive power to work
WORST_HARM_PU = 1e-4  # in place of HARM_PU, for the worst limit of a class
LEAST_SUN = 1e-3  # of the fleet's rating: keeps the price of curtailment finite at night


class Conflict:
    """`free` is the feeder without control, and `dark` the same with no sun."""

    def __init__(self, model: Evaluator, free: Iterate, dark: Iterate | None) -> None:
        self.price, self.e0 = model.relief_price, free.excess
        self.broken = broken = np.flatnonzero(free.excess > FEASIBLE_PU)
        e0, unlit = free.excess[broken], (dark or free).excess[broken]
        curable = (unlit < 0.0) & (self.price * (e0 - unlit) > 1.0)
        self.classes = np.full(len(free.excess), -1)
        self.classes[broken] = (
            2 * np.where(broken < 2 * model.limits.probes, broken % 2, 2) + curable
        )
        self.ceilings = np.maximum(free.excess + 0.5 * WORST_HARM_PU, FEASIBLE_PU)  # on each excess
        worst = self.levels(free)[self.classes[broken]]
        self.ceilings[broken] = np.minimum(e0 + HARM_PU, worst + WORST_HARM_PU)
        # No cure can be finished where curtailing worsens another broken limit.
        cures = not model.narrowed and bool((unlit <= self.ceilings[broken]).all())
        self.prices = self.price * np.tile([1.0, CURE if cures else 1.0], CLASSES // 2)
        self.softness = (float(e0.sum()) + HARM_PU) / (SPREAD * self.price)

        ratings, p = model.units.ratings, slice(0, 2 * model.units.inverters, 2)
        self._origin, fleet = model.uncontrolled(), ratings.sum() / 2
        available = max(float(np.minimum(self._origin, ratings)[p].sum()), LEAST_SUN * fleet)
        self._scale: Floats = 1.0 / (ratings * fleet)  # the curvature of a mean squared share
        self._quadratic, self._linear = (
            DEFAULT_REACTIVE_SPREAD * self._scale,
            np.zeros(len(ratings)),
        )
        self._quadratic[p] = DEFAULT_CURTAILMENT_SPREAD / (ratings[p] * available)
        self._linear[p] = -1.0 / available

    def levels(self, point: Iterate) -> Floats:
        """t: the worst slack of each class."""
        levels = np.zeros(CLASSES)
        np.maximum.at(levels, self.classes[self.broken], point.excess[self.broken])
        return levels

    def slacks(self, point: Iterate) -> Floats:
        return np.maximum(point.excess[self.broken], 0.0)

    def effort_gradient(self, x: Floats) -> Floats:
        return np.asarray(self._linear + 2.0 * self._quadratic * (x - self._origin))

    def curvature(self, damping: float) -> Floats:
        """The effort's, plus `damping` on the mean squared step as a share of the ratings."""
        return np.asarray(2.0 * self._quadratic + damping * self._scale)

    def objective(self, x: Floats, levels: Floats, norm: float) -> float:
        """As a share of the available power. `norm` is that of the slacks."""
        d = x - self._origin
        effort = d.dot(self._linear + self._quadratic * d)
        return float(effort + self.prices @ levels + 0.5 * norm**2 / self.softness)

    def value(self, point: Iterate) -> float:
        norm = float(np.linalg.norm(self.slacks(point)))
        return self.objective(point.x, self.levels(point), norm)

    def harm(self, point: Iterate) -> float:
        """The most by which an excess passes its ceiling, in pu."""
        return max(float((point.excess - self.ceilings).max()), 0.0)

    def merit(self, point: Iterate) -> float:
        """The objective with a penalty on harm, by which steps are judged."""
        return self.value(point) + 3.0 * float(self.prices.max()) * self.harm(point)

    def rank(self, point: Iterate) -> tuple[float, float]:
        """The order in which answers are preferred."""
        return self.harm(point), self.value(point)
