"""What a schedule may count on besides the batteries' power: curtailment, vars and generators."""

import numpy as np

from ..arrays import Complexes, Floats, Ints
from ..positions.sensitivity import zones
from ..problem import DEFAULT_REACTIVE_SPREAD
from ..reduced.dual import KVA, P_HIGH, P_LOW, Q_HIGH, Q_LOW, Q_PER_P
from ..reduced.iterate import Evaluator, Iterate
from .outlook import Outlook

MOST_ZONES = 24  # of units that move together: keeps the program small on any feeder
ALIKE = 0.02  # of the largest sensitivity: units that differ by less share a zone
SAMPLES = 8  # random directions, along which likeness is judged
POWER, INJECT, ABSORB = range(3)


class Levers:
    """Each zone has three, moved by shares from 0 to 1: P, injected Q and absorbed Q.

    At rest an inverter gives all of its sun, a generator its least and a battery nothing.
    """

    def __init__(
        self, outlook: Outlook, model: Evaluator, point: Iterate, regions: Floats, limits: Ints
    ) -> None:
        """`regions` is (slots, units, 6), and `limits` lists those that are set."""
        generators, count = outlook.problem.generators, model.units.inverters
        kinds = np.array([0] * count + [1 if g.kva is not None else 2 for g in generators])
        self._regions, self._is_pv = regions, kinds == 0
        self.rest_kw = np.choose(kinds, [regions[..., P_HIGH], 0.0, regions[..., P_LOW]])
        span_kw = (regions[..., P_HIGH] - regions[..., P_LOW]) * np.choose(kinds, [-1, 0, 1])
        self._reach = np.stack([span_kw, regions[..., Q_HIGH], regions[..., Q_LOW]], axis=1)
        zone = _unit_zones(model, point, limits)
        apart = np.where(kinds == 2, 2 * MOST_ZONES + np.arange(len(kinds)), 2 * zone + kinds)
        self._zone = np.unique(apart, return_inverse=True)[1]
        self._members = np.eye(self._zone.max() + 1)[self._zone]
        self.count = 3 * self._members.shape[1]
        own = [g.price.linear + g.price.quadratic * (g.p_min_kw + g.p_max_kw) for g in generators]
        self._own_price = np.array([0.0] * count + own)

    def costs(self, curtailment: Floats, saving: Floats) -> Floats:
        """Per slot and lever, for an hour, given what a kWh curtailed or generated is worth."""
        per_kw = np.where(self._is_pv, curtailment[:, None], self._own_price - saving[:, None])
        prices = np.full(self._reach.shape, 0.25 * DEFAULT_REACTIVE_SPREAD)
        prices[:, POWER] = per_kw
        return np.asarray((np.abs(self._reach) * prices) @ self._members).reshape(len(prices), -1)

    def row(self, slot: int, gradient: Complexes) -> Floats:
        """From a gradient per kW and kvar of each unit."""
        by_unit = self._reach[slot] * [gradient.real, gradient.imag, gradient.imag]
        return np.asarray(by_unit @ self._members).ravel()

    def setpoints(self, shares: Floats, p_kw: Floats) -> tuple[Complexes, Floats]:
        """Every unit's P + jQ in each slot, with `p_kw` added, and the shares that this P leaves.

        The room for Q depends on P, which a linear program can follow only from round to round.
        """
        regions, reach = self._regions, self._reach
        moved = reach * shares.reshape(len(reach), 3, -1)[..., self._zone]
        p_kw = p_kw + self.rest_kw + moved[:, POWER]
        room = np.sqrt(np.maximum(regions[..., KVA] ** 2 - p_kw**2, 0.0))
        slope = regions[..., Q_PER_P]
        room = np.where(slope > 0, np.minimum(room, slope * np.abs(p_kw)), room)
        usable = np.abs(reach)
        usable[:, INJECT:] = np.minimum(usable[:, INJECT:], room[:, None])
        whole, left = np.abs(reach) @ self._members, usable @ self._members
        most = left / np.maximum(whole, 1e-9)
        used = np.minimum(shares.reshape(most.shape) / np.maximum(most, 1e-9), 1.0)
        q_kvar = usable * used[..., self._zone]
        return p_kw + 1j * (q_kvar[:, INJECT] - q_kvar[:, ABSORB]), most.reshape(shares.shape)


def limit_zones(model: Evaluator, point: Iterate, limits: Ints) -> Ints:
    """Number the limits so that those of one number rise and fall together."""
    ratings, random = model.units.ratings, np.random.default_rng(0)
    steps = 0.02 * ratings * random.choice([-1.0, 1.0], (SAMPLES, len(ratings)))
    steps[0] = 0.02 * ratings
    moved = ((model.at(point.x + step, point.state) or point).excess for step in steps)
    return _zones(np.array([(excess - point.excess)[limits] for excess in moved]).T, 2)


def _unit_zones(model: Evaluator, point: Iterate, limits: Ints) -> Ints:
    count, upper = len(point.x) // 2, np.unique(limits // 2) * 2
    if count <= MOST_ZONES:
        return np.arange(count)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (SAMPLES, len(upper)))
    signs[0] = 1.0
    functionals = (model.limits.functional(point.phasors, upper, weights) for weights in signs)
    gradients = np.array([model.gradient(point, a) for a in functionals]).reshape(SAMPLES, -1, 2)
    gradients /= np.abs(gradients).max(axis=(1, 2), keepdims=True) + 1e-300
    return _zones(np.hstack(list(gradients)), 1)


def _zones(features: Floats, times: int) -> Ints:
    return zones(features, times * MOST_ZONES, ALIKE * np.abs(features).max(initial=1e-300))
