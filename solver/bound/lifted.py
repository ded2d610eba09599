"""The form that is relaxed, and the lower bound that any multipliers prove for it."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh

from ..arrays import Bools, Complexes, Floats, Ints, Sparse
from ..errors import VoltpursuitError

Numbers: TypeAlias = Floats | float


class NotCovered(VoltpursuitError):
    """The relaxation cannot be formed for this network, for the reason given."""


@dataclass(frozen=True, eq=False)
class Lifted:
    """A problem in complex phasors w, with ``abs(w) <= w_max``, and real variables t.

    A row is ``(left @ w) * conj(right @ w) + linear @ t``. Its real part lies between `lower` and
    `upper` or, for a disc, its magnitude is at most `upper`. The rows imply `w_max`.
    """

    left: Sparse
    right: Sparse
    linear: Sparse
    lower: Floats
    upper: Floats
    disc: Bools
    tolerance: float  # by which a point that is called feasible may miss a row
    w_max: Floats
    t_min: Floats
    t_max: Floats
    t_abs_max: Floats  # bounds abs(t) where `t_min` or `t_max` is infinite
    quadratic: Floats
    price: Floats
    constant: float


def proved_bound(lifted: Lifted, multipliers: Complexes) -> float:
    """The minimum of ``cost + multipliers @ (rows - limits)``, which no feasible cost is below.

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


def proves_infeasible(lifted: Lifted, multipliers: Complexes) -> bool:
    """With no cost at all, a feasible point would cost zero."""
    free = replace(lifted, quadratic=0 * lifted.quadratic, price=0 * lifted.price, constant=0.0)
    return proved_bound(free, multipliers) > 0


def _least_over_phasors(lifted: Lifted, weights: Complexes) -> float:
    """``w.conj() @ A @ w >= len(w) * min(least eigenvalue of D @ A @ D, 0)``, D = diag(w_max)."""
    scale, size = sp.diags_array(lifted.w_max), len(lifted.w_max)
    form = (lifted.right @ scale).conj().T @ sp.diags_array(weights) @ lifted.left @ scale
    form = (form + form.conj().T) / 2
    least = eigvalsh(form.toarray(), subset_by_index=(0, 0), overwrite_a=True)[0]
    round_off = size * np.finfo(float).eps * abs(form).sum(axis=1).max()
    return float(size * min(least - round_off, 0.0))


def _least_over_reals(lifted: Lifted, added_price: Floats) -> Floats:
    """The minimum of each ``quadratic * t**2 + (price + added_price) * t`` within t's bounds."""
    price, quadratic = lifted.price + added_price, lifted.quadratic
    low = np.where(np.isinf(lifted.t_min), -lifted.t_abs_max, lifted.t_min)
    high = np.where(np.isinf(lifted.t_max), lifted.t_abs_max, lifted.t_max)
    best = np.divide(-price, 2 * quadratic, where=quadratic > 0, out=np.where(price > 0, low, high))
    best = np.clip(best, low, high)
    return np.asarray(quadratic * best**2 + price * best)


class Terms:
    """Builds a `Lifted` from dense forms of phasors that are at most one in size."""

    def __init__(self, phasors: int) -> None:
        self._phasors = phasors
        self._variables = np.zeros((4, 0))  # lower and upper bounds, quadratic and linear prices
        self._rows: list[tuple[Complexes, Complexes, Floats, Floats]] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._count = 0

    def variables(self, low: Floats, high: Floats) -> Ints:
        first = self._variables.shape[1]
        self._variables = np.hstack([self._variables, [low, high, 0 * low, 0 * low]])
        return first + np.arange(len(low))

    def narrow(self, variables: Ints, low: Floats, high: Floats) -> None:
        self._variables[:2, variables] = low, high

    def add_cost(self, variables: Ints, quadratic: Numbers, linear: Numbers) -> None:
        self._variables[2, variables] += quadratic
        self._variables[3, variables] += linear

    def product(
        self, left: Complexes, right: Complexes, low: Numbers = -np.inf, high: Numbers = np.inf
    ) -> Ints:
        """New variables for ``Re(left * conj(right))``."""
        most = abs(left).sum(axis=1) * abs(right).sum(axis=1) * (1 + 1e-9)
        variables = self.variables(np.maximum(low, -most), np.maximum(np.minimum(high, most), low))
        self.define(variables, left, right)
        return variables

    def define(self, variables: Ints, left: Complexes, right: Complexes) -> None:
        self.limit(left, right, 0.0, 0.0, (variables, -1.0))

    def relate(self, lower: Numbers, upper: Numbers, *terms: tuple[Ints, Numbers]) -> None:
        """Limit sums of variables times coefficients."""
        none = np.zeros((len(terms[0][0]), self._phasors), complex)
        self.limit(none, none, lower, upper, *terms)

    def limit(
        self,
        left: Complexes,
        right: Complexes,
        lower: Numbers,
        upper: Numbers,
        *terms: tuple[Ints, Numbers],
    ) -> None:
        one, rows = np.ones(len(left)), self._count + np.arange(len(left))
        self._rows.append((left, right, lower * one, upper * one))
        self._entries += [(rows, variables, weight * one) for variables, weight in terms]
        self._count += len(left)

    def lifted(self, constant: float) -> Lifted:
        left, right, lower, upper = map(np.concatenate, zip(*self._rows, strict=True))
        row, column, weight = map(np.concatenate, zip(*self._entries, strict=True))
        t_min, t_max, quadratic, price = self._variables
        return Lifted(
            left=sp.csr_array(left),
            right=sp.csr_array(right),
            linear=sp.csr_array((weight, (row, column)), (self._count, len(price))),
            lower=lower,
            upper=upper,
            disc=np.zeros(self._count, bool),
            tolerance=0.0,
            w_max=np.ones(self._phasors),
            t_min=t_min,
            t_max=t_max,
            t_abs_max=0 * price,
            quadratic=quadratic,
            price=price,
            constant=constant,
        )
