"""The curvature that a subproblem is given: the prices' own, and the network's."""

import numpy as np

from ..arrays import Floats
from .iterate import Evaluator, Iterate
from .pool import Pool

LEAST = 1e-4  # of a typical price over a unit's rating; keeps linear costs strictly convex
MOST_LINES = 16


def reserved_slots(evaluator: Evaluator) -> int:
    phases = evaluator.supply.phases if evaluator.supply else 0
    return 2 * (phases + (MOST_LINES if evaluator.limits.has_lines else 0))


class Curvature:
    """A diagonal, and in the pool's reserved slots a pair of soft rows for each sharp direction."""

    def __init__(self, evaluator: Evaluator, pool: Pool) -> None:
        self._pool, units = pool, evaluator.units
        self._ratings: Floats = units.ratings
        self._own = 2.0 * units.quadratic
        price = np.abs(units.linear) + units.quadratic * units.ratings
        typical = max(price.sum() / max(np.count_nonzero(price), 1), evaluator.supply_price) or 1.0
        self.cost_scale = float(typical * units.ratings.sum())
        self._least: Floats = np.maximum(self._own, LEAST * typical / units.ratings)
        # Linear prices start with more, which keeps the first steps short.
        proximal = np.where(self._own > 0, 0.0, 100.0 * self._least)
        self._proximal: Floats = proximal
        self._first: Floats = self._least + proximal
        self.network = 0.0  # the network's, as steps reveal it, times the units' ratings
        self.damping = 0.0  # likewise, to shorten steps that keep overshooting
        self._typical = float(typical)

    def diagonal(self, steps_past_patience: int) -> Floats:
        added = self.network + self.damping
        if not added and steps_past_patience <= 0:
            return self._first
        proximal = self._proximal * 0.3 ** max(steps_past_patience, 0)
        return self._least + added / self._ratings + proximal

    def lower_bound(self) -> Floats:
        """What a duality gap may count on: a step finds the sharp directions, not the flat."""
        return self._least + 0.02 * self.network / self._ratings if self.network else self._least

    def damp(self) -> None:
        self.damping = max(3.0 * self.damping, 0.1 * self._typical)

    def learn(self, d: Floats, residual: Floats) -> None:
        """The secant estimate ``d . (residual - own * d) / (d . d / ratings)``.

        `d` is a step in kW and kvar, and `residual` the change of gradient that the rows missed.
        """
        if (length := float(d.dot(d / self._ratings))) > 0.0:
            secant = float(d.dot(residual - self._own * d)) / length
            ceiling = 10.0 * (self.network + float(np.max(self.diagonal(0) * self._ratings)))
            self.network = min(max(secant, 0.3 * self.network), ceiling)

    def follow_supply(self, model: Evaluator, point: Iterate) -> None:
        """A quadratic price on each phase of the source bends the cost along that phase's power."""
        if model.supply is not None:
            for phase, weights in enumerate(np.eye(model.supply.phases)):
                row = model.gradient(point, model.supply.supply_functional(point.state, weights))
                self._put(2 * phase, row, model.supply.softness)

    def follow_lines(self, model: Evaluator, point: Iterate) -> None:
        """A current's limit is a circle, which bends along the current's change of angle."""
        pool = self._pool
        binding = pool.in_play(point.excess)
        slots = binding[model.limits.is_line(pool.limits[binding])]
        pool.make(model, point, slots)
        slots = slots[pool.y[slots] > 0]
        first = pool.reserved - 2 * MOST_LINES
        pool.rows[first : pool.reserved], pool.spans[first : pool.reserved] = 0.0, 0
        pool.softness[first : pool.reserved] = 0.0
        for k, slot in enumerate(slots[np.argsort(-pool.y[slots])][:MOST_LINES]):
            limit = pool.limits[slot : slot + 1]
            across = model.gradient(point, 1j * model.limits.functional(point.phasors, limit))
            radius = max(abs(point.phasors[limit[0] // 2]), model.limits.bounds[limit[0]])
            self._put(first + 2 * k, across, radius / pool.y[slot])

    def _put(self, slot: int, row: Floats, softness: float) -> None:
        self._pool.put(slot, row)
        self._pool.put(slot + 1, -row)
        self._pool.softness[slot : slot + 2] = softness
