"""The paper's convex subproblem, compiled once and then solved about each iterate.

A row's product changes by a linear term and by ``Re(da * conj(db))``, which for any split k > 0 is
``abs(k * da + db / k)**2 / 4 - abs(k * da - db / k)**2 / 4``. An upper limit keeps the first,
convex part and a lower limit the second, so each is a restriction of the true constraint: the
paper's (17) to (21).
"""

import math
import time
import warnings
from dataclasses import dataclass
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from ..arrays import Bools, Floats, Ints, Sparse
from ..full.qcqp import QCQP

Expression: TypeAlias = Any  # of cvxpy
Pair: TypeAlias = tuple[Expression, Expression]  # real and imaginary parts

SOLVERS = "ECOS", "CLARABEL"
FARTHEST_LIMIT = 30.0  # a limit further away than this many expected steps is brought in to here
# Compiling with parameters takes memory in proportion to their number times the variables'.
LARGEST_COMPILED = 8e6


@dataclass(frozen=True, eq=False)
class Objective:
    """The weights of one subproblem, in the step d and the slacks s, both per unit.

    ``gradient @ d + curvature @ d**2`` is the cost (23a), ``max(max_weight * s)`` is (22a) and
    ``norm(norm_weight * s)`` the root of (24a). Their sum is minimised, with ``penalty @ s``.
    """

    gradient: Floats
    curvature: Floats
    penalty: Floats
    max_weight: Floats
    norm_weight: Floats


@dataclass(frozen=True, eq=False)
class Step:
    change: Floats  # of the variables
    multipliers: Floats  # per row, in size
    restriction: Floats  # per row: the mean size of its convex and concave parts


class Subproblem:
    """Programs (22), (23) and (24) differ only in their `Objective`, so they are compiled as one.

    Steps and slacks are held in units of the expected step, so that the solver's tolerance
    shrinks as the iterates close in.
    """

    def __init__(self, qcqp: QCQP) -> None:
        self._compiled_for = qcqp
        self.bilinear = (row_norms(qcqp.left.matrix) > 0) & (row_norms(qcqp.right.matrix) > 0)
        self.has_slack: Bools = self.bilinear | qcqp.soft
        self._slack_rows = np.flatnonzero(self.has_slack)
        self._priced = np.flatnonzero(_priced(qcqp))
        self._inputs: dict[tuple[str, bytes], tuple[Expression, Ints]] = {}
        self._limits: list[tuple[Expression, int, Ints]] = []
        self._step: Expression = cp.Variable(len(qcqp.start))
        self._slack: Expression = cp.Variable(max(len(self._slack_rows), 1), nonneg=True)
        self._size = cp.Parameter(nonneg=True)
        self._constraints: list[Expression] = []
        self._add_bounds(qcqp)
        self._add_rows(qcqp)
        objective = cp.Minimize(self._objective())
        # cvxpy keeps one compiled form for each problem, so each solver has its own.
        self._problems = {name: cp.Problem(objective, self._constraints) for name in SOLVERS}
        parameters = sum(len(rows) for _, rows in self._inputs.values())
        variables = len(qcqp.start) + 3 * len(self._slack_rows)
        self._too_large = parameters * variables > LARGEST_COMPILED

    def fits(self, qcqp: QCQP) -> bool:
        """Whether `qcqp` differs from the compiled one only in what the parameters carry."""
        ours, theirs = _structure(self._compiled_for), _structure(qcqp)
        return all(
            a.shape == b.shape and not (a != b).sum() for a, b in zip(ours, theirs, strict=True)
        )

    def solve(
        self,
        qcqp: QCQP,
        z: Floats,
        objective: Objective,
        split: Floats,
        size: float,
        deadline: float = math.inf,
    ) -> Step | None:
        """The step from `z`, expected to be about `size` long; None if none is found in time."""
        self._size.value = size
        values = _linearisation(qcqp, z, size) | {
            "split": split,
            "1/split": 1 / split,
            "gradient": objective.gradient,
            "root_curvature": np.sqrt(objective.curvature * size),
            "penalty": objective.penalty,
            "max_weight": objective.max_weight,
            "norm_weight": objective.norm_weight,
        }
        for (name, _), (parameter, rows) in self._inputs.items():
            parameter.value = values[name][rows]
        found = None
        for solver, problem in self._problems.items():
            left_s = deadline - time.monotonic()
            # ECOS takes no time limit, so a large problem that has a deadline goes without it.
            if left_s <= 0 or (solver == "ECOS" and self._too_large and left_s < math.inf):
                continue
            limit = {} if solver == "ECOS" else {"time_limit": left_s}
            try:
                with warnings.catch_warnings(action="ignore"):  # the status says the same
                    problem.solve(solver, warm_start=False, ignore_dpp=self._too_large, **limit)
            except cp.SolverError:
                continue
            if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                found = self._read_step(qcqp, split, size)
            if problem.status == cp.OPTIMAL:
                break
        return found

    def _read_step(self, qcqp: QCQP, split: Floats, size: float) -> Step:
        change, multipliers = size * self._step.value, np.zeros(len(split))
        for constraint, side, rows in self._limits:
            multipliers[rows] += side * np.ravel(constraint.dual_value)
        left, right = abs(qcqp.left.matrix @ change), abs(qcqp.right.matrix @ change)
        restriction = ((left * split) ** 2 + (right / split) ** 2) / 4
        return Step(change, abs(multipliers), restriction * self.bilinear)

    def _input(self, name: str, rows: Ints) -> Expression:
        """A parameter that takes these rows of the named vector at each solve."""
        return self._inputs.setdefault((name, rows.tobytes()), (cp.Parameter(len(rows)), rows))[0]

    def _objective(self) -> Expression:
        total, rows, priced = cp.Constant(0.0), self._slack_rows, self._priced
        if len(priced):
            step = self._step[priced]
            total += self._input("gradient", priced) @ step
            total += cp.sum_squares(cp.multiply(self._input("root_curvature", priced), step))
        if len(rows):
            slack = self._slack
            total += self._input("penalty", rows) @ slack
            total += cp.max(cp.multiply(self._input("max_weight", rows), slack))
            total += cp.norm(cp.multiply(self._input("norm_weight", rows), slack))
        return total

    def _add_bounds(self, qcqp: QCQP) -> None:
        if len(low := np.flatnonzero(np.isfinite(qcqp.x_min))):
            self._constraints.append(self._step[low] >= self._input("x_min", low))
        if len(high := np.flatnonzero(np.isfinite(qcqp.x_max))):
            self._constraints.append(self._step[high] <= self._input("x_max", high))

    def _add_rows(self, qcqp: QCQP) -> None:
        """(24b) to (24g): ``+-change + convex part <= distance to the limit + slack``."""
        exact = ~self.has_slack & (qcqp.lower == qcqp.upper)
        if len(rows := np.flatnonzero(exact)):
            self._constraints.append(self._change(qcqp, rows)[0] == self._input("upper", rows))
        for group in self.bilinear, self.has_slack & ~self.bilinear, ~self.has_slack & ~exact:
            for side, name, limit in (1, "upper", qcqp.upper), (-1, "lower", qcqp.lower):
                if len(rows := np.flatnonzero(group & ~qcqp.disc & np.isfinite(limit))):
                    lhs = side * self._change(qcqp, rows)[0] + self._convex(qcqp, rows, side)
                    self._limit(lhs, side * self._input(name, rows), rows, side)
            if len(rows := np.flatnonzero(group & qcqp.disc)):
                real, imaginary = self._change(qcqp, rows)
                power = [real + self._input("real", rows), imaginary + self._input("imag", rows)]
                lhs = cp.norm(cp.vstack(power), axis=0) + self._convex(qcqp, rows, 1, -1)
                self._limit(lhs, self._input("radius", rows), rows, 1)

    def _limit(self, lhs: Expression, rhs: Expression, rows: Ints, side: int) -> None:
        if self.has_slack[rows[0]]:
            rhs += self._slack[np.searchsorted(self._slack_rows, rows)]
        constraint = lhs <= rhs
        self._constraints.append(constraint)
        self._limits.append((constraint, side, rows))

    def _change(self, qcqp: QCQP, rows: Ints) -> Pair:
        """Each row's first-order change: ``da * conj(b) + a * conj(db)`` and its linear term."""
        real, imaginary = qcqp.linear[rows] @ self._step, 0
        for matrix, other, sign in (qcqp.left.matrix, "b", 1), (qcqp.right.matrix, "a", -1):
            if matrix[rows].nnz:
                d_real, d_imag = self._mapped(matrix[rows])
                at_real, at_imag = (self._input(f"{other}.{x}", rows) for x in ("real", "imag"))
                real += cp.multiply(at_real, d_real) + cp.multiply(at_imag, d_imag)
                imaginary += sign * (cp.multiply(at_real, d_imag) - cp.multiply(at_imag, d_real))
        return real, imaginary

    def _convex(self, qcqp: QCQP, rows: Ints, *signs: int) -> Expression:
        """A bound on the sum, over `signs`, of ``abs(k * da + sign * db / k)**2 / 4``."""
        if not self.bilinear[rows[0]]:
            return 0
        split, inverse = self._input("split", rows), self._input("1/split", rows)
        left, right = self._mapped(qcqp.left.matrix[rows]), self._mapped(qcqp.right.matrix[rows])
        parts = [
            cp.multiply(split, da) + sign * cp.multiply(inverse, db)
            for sign in signs
            for da, db in zip(left, right, strict=True)
        ]
        bound = cp.Variable(len(rows))
        self._constraints.append(cp.SOC(bound + 1, cp.vstack([bound - 1, *parts])))
        return self._size * bound

    def _mapped(self, matrix: Sparse) -> Pair:
        real, imaginary = matrix.real.copy(), matrix.imag.copy()
        real.eliminate_zeros()
        imaginary.eliminate_zeros()
        return real @ self._step, imaginary @ self._step


def row_norms(matrix: Sparse) -> Floats:
    return np.asarray(np.sqrt(abs(matrix).power(2).sum(axis=1)), float)


def _priced(qcqp: QCQP) -> Bools:
    return np.asarray((qcqp.quadratic != 0) | (qcqp.price != 0))


def _structure(qcqp: QCQP) -> list[Any]:
    finite = [np.isfinite(limit) for limit in (qcqp.lower, qcqp.upper, qcqp.x_min, qcqp.x_max)]
    masks = [qcqp.soft, qcqp.disc, qcqp.lower == qcqp.upper, _priced(qcqp)]
    return [qcqp.left.matrix, qcqp.right.matrix, qcqp.linear, *finite, *masks]


def _linearisation(qcqp: QCQP, z: Floats, size: float) -> dict[str, Floats]:
    """The rows at `z`, with the distance to each limit in units of `size`."""
    a, b, values = qcqp.left(z), qcqp.right(z), qcqp.values(z)
    product = a * b.conj()
    if qcqp.law is not None:  # a load's law adds its slope times the change of abs(a)
        b = b + qcqp.law(np.abs(a))[1] * np.exp(1j * np.angle(a))
    return {
        "a.real": a.real,
        "a.imag": a.imag,
        "b.real": b.real,
        "b.imag": b.imag,
        "real": product.real / size,
        "imag": product.imag / size,
        "radius": np.minimum(qcqp.upper / size, abs(product) / size + FARTHEST_LIMIT),
        "upper": np.minimum(
            (qcqp.upper - values) / size, np.where(values < qcqp.lower, np.inf, FARTHEST_LIMIT)
        ),
        "lower": np.maximum(
            (qcqp.lower - values) / size, -np.where(values > qcqp.upper, np.inf, FARTHEST_LIMIT)
        ),
        "x_min": np.maximum((qcqp.x_min - z) / size, -FARTHEST_LIMIT),
        "x_max": np.minimum((qcqp.x_max - z) / size, FARTHEST_LIMIT),
    }
