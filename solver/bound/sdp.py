"""The semidefinite relaxation: W takes the place of ``w @ w.conj().T``.

Only the entries of W that the rows use are kept, with enough others to make their graph chordal.
They then extend to a positive semidefinite W exactly when every clique's block is one.
"""

import heapq
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Ints, Sparse
from .lifted import Lifted

SOLVER = {
    "solver": "CLARABEL",
    "chordal_decomposition_enable": False,
    "static_regularization_constant": 1e-6,  # blocks in real form leave the duals not unique
}


class Relaxation:
    """Minimise the cost of a `Lifted`, whose rows are linear in W and t, over ``W >= 0``."""

    def __init__(self, lifted: Lifted) -> None:
        self._lifted, size = lifted, len(lifted.w_max)
        row, first, second, weight = _products(lifted.left, lifted.right)
        self._cliques = chordal_cliques(size, first, second)
        entries = _Entries(size, self._cliques)
        summed = sp.csr_array((weight, (row, np.arange(len(row)))), (len(lifted.disc), len(row)))
        self._rows = sp.csr_array(sp.hstack([summed @ entries.at(first, second), lifted.linear]))
        self._x = cp.Variable(self._rows.shape[1])
        w, self._t = self._x[: entries.count], self._x[entries.count :]
        self._cones = [entries.block(clique, w) >> 0 for clique in self._cliques]
        for limit, side in (lifted.t_min, -1), (lifted.t_max, 1):
            if len(kept := np.flatnonzero(np.isfinite(limit))):
                self._cones.append(side * self._t[kept] <= side * limit[kept])

    def least_cost(self) -> tuple[Complexes, float] | None:
        """The rows' multipliers and the solver's own estimate of the cost, if it finds them."""
        lifted, t = self._lifted, self._t
        scale = float(np.max(abs(lifted.price) + lifted.quadratic, initial=0.0)) or 1.0
        cost = lifted.price / scale @ t
        if len(curved := np.flatnonzero(lifted.quadratic)):
            cost += cp.sum_squares(
                cp.multiply(np.sqrt(lifted.quadratic[curved] / scale), t[curved])
            )
        found = self._solve(cost, np.zeros(len(lifted.disc)))
        return found and (found[0] * scale, found[1] * scale + lifted.constant)

    def least_violation(self) -> Complexes | None:
        """The multipliers when every row may be missed at a price, and nothing else costs."""
        slack = cp.Variable(len(self._lifted.disc), nonneg=True)
        found = self._solve(cp.sum(slack), slack)
        return found and found[0]

    def _solve(self, objective: Any, slack: Any) -> tuple[Complexes, float] | None:
        lifted, x = self._lifted, self._x
        real, imaginary = self._rows.real, self._rows.imag
        exact = (lifted.lower == lifted.upper) & isinstance(slack, np.ndarray)
        limits: list[tuple[Any, Ints, int]] = []
        if len(rows := np.flatnonzero(exact)):
            limits.append((real[rows] @ x == lifted.upper[rows], rows, 1))
        for limit, side in (lifted.lower, -1), (lifted.upper, 1):
            if len(rows := np.flatnonzero(np.isfinite(limit) & ~exact & ~lifted.disc)):
                limits.append((side * (real[rows] @ x - limit[rows]) <= slack[rows], rows, side))
        if len(rows := np.flatnonzero(lifted.disc)):
            parts = cp.vstack([real[rows] @ x, imaginary[rows] @ x])
            limits.append((cp.SOC(lifted.upper[rows] + slack[rows], parts), rows, 0))
        problem = cp.Problem(cp.Minimize(objective), self._cones + [each[0] for each in limits])
        try:
            with warnings.catch_warnings(action="ignore"):  # the proof judges the accuracy
                problem.solve(**SOLVER)
        except cp.SolverError:
            return None
        if problem.status not in cp.settings.SOLUTION_PRESENT:
            return None
        multipliers = np.zeros(len(exact), complex)
        for constraint, rows, side in limits:
            dual = constraint.dual_value
            multipliers[rows] += side * dual if side else [-1, -1j] @ np.reshape(dual[1], (2, -1))
        return (multipliers, float(problem.value)) if np.isfinite(multipliers).all() else None


def chordal_cliques(size: int, first: Ints, second: Ints) -> list[Ints]:
    """The maximal cliques of a chordal graph with these edges, by minimum-degree elimination."""
    graph = sp.csr_array((np.ones(len(first)), (first, second)), (size, size))
    neighbours = [set(row) - {k} for k, row in enumerate((graph + graph.T).tolil().rows)]
    queue = [(len(others), node) for node, others in enumerate(neighbours)]
    heapq.heapify(queue)
    cliques: list[set[int]] = []
    holding: list[list[set[int]]] = [[] for _ in range(size)]
    remaining = set(range(size))
    while queue:
        degree, node = heapq.heappop(queue)
        if node not in remaining or degree != len(neighbours[node]):
            continue
        remaining.remove(node)
        clique = neighbours[node] | {node}
        maximal = not any(clique <= earlier for earlier in holding[node])
        cliques += [clique] * maximal
        for other in neighbours[node]:
            neighbours[other] = (neighbours[other] | clique) - {node, other}
            holding[other] += [clique] * maximal
            heapq.heappush(queue, (len(neighbours[other]), other))
    return [np.array(sorted(clique), np.int64) for clique in cliques]


class _Entries:
    """A real variable for each kept entry of W: real parts above the diagonal, imaginary below."""

    def __init__(self, size: int, cliques: list[Ints]) -> None:
        self._size = size
        keys = [np.add.outer(clique * size, clique).ravel() for clique in cliques]
        self._keys = np.unique(np.concatenate(keys))
        self.count = len(self._keys)

    def at(self, first: Ints, second: Ints) -> Sparse:
        """The matrix that gives ``W[first, second]`` from the variables."""
        low, high = np.minimum(first, second), np.maximum(first, second)
        keys = np.concatenate([low * self._size + high, high * self._size + low])
        values = np.concatenate([np.ones(len(first)), 1j * np.sign(second - first)])
        where = np.tile(np.arange(len(first)), 2), np.searchsorted(self._keys, keys)
        return sp.csr_array((values, where), (len(first), self.count))

    def block(self, clique: Ints, variables: Any) -> Any:
        """The clique's Hermitian block, as the real matrix ``[[Re, -Im], [Im, Re]]``."""
        size = 2 * len(clique)
        twice, half = np.tile(clique, 2), np.repeat([1, -1j], len(clique))
        turned = sp.diags_array(np.outer(half, half.conj()).ravel())
        picked = (turned @ self.at(np.repeat(twice, size), np.tile(twice, size))).real
        picked.eliminate_zeros()
        return cp.reshape(picked @ variables, (size, size), order="C")


def _products(left: Sparse, right: Sparse) -> tuple[Ints, Ints, Ints, Complexes]:
    """Every term ``weight * w[first] * conj(w[second])`` of every row."""
    terms = sp.coo_array(left)
    partners = sp.coo_array(sp.csr_array(right)[terms.row])
    term = partners.row
    row, first = terms.row[term].astype(np.int64), terms.col[term].astype(np.int64)
    return row, first, partners.col.astype(np.int64), terms.data[term] * partners.data.conj()
