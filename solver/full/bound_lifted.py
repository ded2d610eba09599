"""The form that is relaxed, and the lower bound that any multipliers prove for it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh

from ..arrays import Bools, Complexes, Floats, Sparse
from ..errors import VoltpursuitError


class NotCovered(VoltpursuitError):
    """The relaxation cannot be formed for this network, for the reason given."""


@dataclass(frozen=True, eq=False)
class Lifted:
    """A problem in complex phasors w, with ``abs(w) <= reach``, and real variables t.

    A row is ``(left @ w) * conj(right @ w) + linear @ t``. Its real part lies between `lower` and
    `upper` or, for a disc, its magnitude is at most `upper`. The rows imply `reach`.
    """

    left: Sparse
    right: Sparse
    linear: Sparse
    lower: Floats
    upper: Floats
    disc: Bools
    tolerance: Floats  # by which a point that is called feasible may miss each row
    reach: Floats
    t_min: Floats
    t_max: Floats
    t_reach: Floats  # bounds abs(t) where `t_min` or `t_max` is infinite
    quadratic: Floats
    price: Floats
    constant: float

    def without_cost(self) -> "Lifted":
        return replace(self, quadratic=0 * self.quadratic, price=0 * self.price, constant=0.0)


def proved_bound(lifted: Lifted, multipliers: Complexes) -> float:
    """The least value of the Lagrangian, which no feasible point's cost can be below.

    Weak duality holds for any multipliers, so an inexact solver loosens this bound but cannot
    make it wrong: a negative eigenvalue is charged in full at the largest phasors there can be.
    """
    y = multipliers.real.copy()
    y[(y > 0) & np.isinf(lifted.upper) | (y < 0) & np.isinf(lifted.lower)] = 0.0
    weights = np.where(lifted.disc, multipliers.conj(), y)
    limit = np.where(lifted.disc | (y > 0), lifted.upper, np.where(y < 0, -lifted.lower, 0.0))
    terms = np.concatenate(
        [
            [lifted.constant, _least_over_phasors(lifted, weights)],
            _least_over_reals(lifted, (lifted.linear.T @ weights).real),
            -abs(weights) * (limit + lifted.tolerance),
        ]
    )
    return float(terms.sum() - len(terms) * np.finfo(float).eps * abs(terms).sum())


def _least_over_phasors(lifted: Lifted, weights: Complexes) -> float:
    scale, size = sp.diags_array(lifted.reach), len(lifted.reach)
    form = (lifted.right @ scale).conj().T @ sp.diags_array(weights) @ lifted.left @ scale
    form = (form + form.conj().T) / 2
    least = eigvalsh(form.toarray(), subset_by_index=(0, 0), overwrite_a=True)[0]
    round_off = size * np.finfo(float).eps * abs(form).sum(axis=1).max()
    return float(size * min(least - round_off, 0.0))


def _least_over_reals(lifted: Lifted, added_price: Floats) -> Floats:
    price, quadratic = lifted.price + added_price, lifted.quadratic
    low = np.where(np.isinf(lifted.t_min), -lifted.t_reach, lifted.t_min)
    high = np.where(np.isinf(lifted.t_max), lifted.t_reach, lifted.t_max)
    best = np.divide(-price, 2 * quadratic, where=quadratic > 0, out=np.where(price > 0, low, high))
    best = np.clip(best, low, high)
    return np.asarray(quadratic * best**2 + price * best)
