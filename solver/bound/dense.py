"""The relaxation with one dense block, by a primal-dual interior-point method.

A general solver treats each entry of the block as a variable, so its step costs the sixth power of
the block's size. Each row here has rank two, which brings that down to the third. The step is that
of Helmberg, Kojima and Monteiro, with Mehrotra's corrector. No row may be a disc.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, cho_factor, cho_solve, eigh

from ..arrays import Complexes, Floats
from .lifted import Lifted

MAX_STEPS = 40
SOLVED = 1e-8  # the duality gap, with costs and rows scaled to one
NEARLY_SOLVED = 1e-6
NEARLY_FEASIBLE = 1e-4
TO_BOUNDARY = 0.95
REFINEMENTS = 3


class _Point(NamedTuple):
    block: Complexes  # W
    dual: Complexes  # the multiplier of W >= 0
    slacks: Floats  # of each real variable above its lower bound, and below its upper one
    prices: Floats  # the multipliers of those bounds
    y: Floats  # the multipliers of the rows

    def moved(self, step: "_Point", length: float) -> "_Point":
        return _Point(*(here + length * change for here, change in zip(self, step, strict=True)))

    def gap(self) -> float:
        return float(np.vdot(self.block, self.dual).real + np.vdot(self.slacks, self.prices))


class DenseRelaxation:
    """Holds ``rows(W) + linear @ z = target``, where z is t and then the value of each row."""

    def __init__(self, lifted: Lifted) -> None:
        left, right, linear = lifted.left, lifted.right, lifted.linear.real
        widest = np.maximum(abs(lifted.t_min), abs(lifted.t_max))
        most = (abs(left) @ lifted.w_max) * (abs(right) @ lifted.w_max) + abs(linear) @ widest
        self._row_scale = 1 / np.where(most > 0, most, 1.0)
        lower = np.maximum(lifted.lower, np.minimum(lifted.upper, 0) - 2 * most)
        upper = np.minimum(lifted.upper, np.maximum(lifted.lower, 0) + 2 * most)
        low, high = np.append(lifted.t_min, lower), np.append(lifted.t_max, upper)
        scaled, free = sp.diags_array(self._row_scale), high - low > 1e-12 * abs(high)
        linear = sp.csc_array(scaled @ sp.hstack([linear, -sp.eye_array(len(most))]))
        self._bilinear = np.flatnonzero(abs(left).sum(axis=1))
        self._left = (scaled @ left)[self._bilinear].toarray()
        self._right = right[self._bilinear].toarray()
        # From here on z counts from its lower bound, in units of its range.
        span = (high - low)[free]
        self._linear, self._target = linear[:, free] @ sp.diags_array(span), -(linear @ low)
        quadratic, price = (np.append(c, 0 * most) for c in (lifted.quadratic, lifted.price))
        quadratic, price = quadratic[free] * span**2, (price + 2 * quadratic * low)[free] * span
        self.cost_scale = float(np.max(quadratic + abs(price), initial=0.0)) or 1.0
        self._quadratic, self._price = quadratic / self.cost_scale, price / self.cost_scale
        self.gap = np.inf  # how far the best multipliers so far may be from the relaxation's cost

    def multipliers(self) -> Iterator[Complexes]:
        """The rows' multipliers after each step. With no feasible point, they tend to a proof."""
        unit = np.eye(self._left.shape[1], dtype=complex)
        half = np.full((2, len(self._price)), 0.5)
        point = _Point(unit, unit, half, 4 * half, 0 * self._target)
        for _ in range(MAX_STEPS):
            try:
                point = self._advanced(point)
            except (LinAlgError, ValueError):  # round-off has reached the boundary
                return
            yield np.asarray(point.y * self._row_scale * self.cost_scale, complex)
            if abs(self._residual(point)).max() < NEARLY_FEASIBLE:
                self.gap = min(self.gap, point.gap() * self.cost_scale)
            elif point.gap() < NEARLY_SOLVED:
                return  # round-off has taken over
            if point.gap() < SOLVED:
                return

    def _advanced(self, point: _Point) -> _Point:
        """A predictor-corrector step to ``W @ dual = mu * I`` and ``slacks * prices = mu``."""
        block, dual, slacks, prices, y = point
        inverse, sides = np.asarray(np.linalg.inv(dual), complex), np.array([[1.0], [-1.0]])
        curvature = 2 * self._quadratic + (prices / slacks).sum(axis=0)
        schur = (self._linear @ sp.diags_array(1 / curvature) @ self._linear.T).toarray()
        schur[np.ix_(self._bilinear, self._bilinear)] += self._schur(block, inverse)
        factors = _factored(schur)
        lagrangian_gradient = self._price + 2 * self._quadratic * slacks[0] + self._linear.T @ y
        dual_residual, residual = self._adjoint(y) - dual, self._residual(point)

        def newton_step(product: Complexes, products: Floats) -> _Point:
            """Newton's step to ``block @ dual = product`` and ``slacks * prices = products``."""
            rhs = (sides * products / slacks).sum(axis=0) - lagrangian_gradient
            d_block = _hermitian((product - block @ dual_residual) @ inverse) - block
            dz, dy = rhs / curvature, 0 * y
            for _ in range(REFINEMENTS):
                more = cho_solve(factors, self._rows(d_block) + self._linear @ dz - residual)
                d_block -= _hermitian(block @ self._adjoint(more) @ inverse)
                dz, dy = dz - self._linear.T @ more / curvature, dy + more
            d_slacks, d_dual = sides * dz, self._adjoint(dy)
            d_prices = (products - prices * d_slacks) / slacks - prices
            return _Point(d_block, d_dual + dual_residual, d_slacks, d_prices, dy)

        predictor = newton_step(0 * block, 0 * slacks)
        shrink = point.moved(predictor, min(_max_step(point, predictor), 1.0)).gap() / point.gap()
        mu = min(max(shrink**2, 1e-3), 1.0) * point.gap() / (len(block) + slacks.size)
        step = newton_step(
            mu * np.eye(len(block)) - predictor.block @ predictor.dual,
            mu - predictor.slacks * predictor.prices,
        )
        return point.moved(step, min(TO_BOUNDARY * _max_step(point, step), 1.0))

    def _residual(self, point: _Point) -> Floats:
        return np.asarray(self._target - self._rows(point.block) - self._linear @ point.slacks[0])

    def _rows(self, block: Complexes) -> Floats:
        """``trace(A[i] @ block)`` for the Hermitian matrix A[i] of each row."""
        values = np.zeros(len(self._target))
        values[self._bilinear] = ((self._left @ block) * self._right.conj()).real.sum(axis=1)
        return values

    def _adjoint(self, y: Floats) -> Complexes:
        """``sum(y[i] * A[i])``."""
        return _hermitian((self._right.conj().T * y[self._bilinear]) @ self._left)

    def _schur(self, block: Complexes, inverse: Complexes) -> Floats:
        """``trace(A[i] @ block @ A[j] @ inverse)`` for the matrices A of every two rows."""
        a, b = self._left, self._right
        total = np.zeros((len(a), len(a)))
        for p, q, r, s, weight in (a, b, b, a, 2), (a, a, b, b, 1), (b, b, a, a, 1):
            total += weight * ((p @ block @ q.conj().T) * (r @ inverse @ s.conj().T).conj()).real
        return (total + total.T) / 8


def _factored(matrix: Floats) -> tuple[Floats, bool]:
    """Rows that bind together are dependent, so the diagonal is raised as little as will do."""
    diagonal = np.diag(matrix.diagonal() + 1e-15)
    for share in 1e-14, 1e-12, 1e-10, 1e-8:
        with suppress(LinAlgError):
            return cho_factor(matrix + share * diagonal, overwrite_a=True)[0], False
    raise LinAlgError


def _hermitian(matrix: Complexes) -> Complexes:
    return np.asarray((matrix + matrix.conj().T) / 2)


def _max_step(point: _Point, step: _Point) -> float:
    """The longest step that stays within the cones."""
    rates = [
        (step.slacks / point.slacks).min(initial=0),
        (step.prices / point.prices).min(initial=0),
    ]
    for change, here in (step.block, point.block), (step.dual, point.dual):
        rates.append(eigh(change, here, eigvals_only=True, subset_by_index=(0, 0))[0])
    return float(1 / max(-min(rates), 1e-9))
