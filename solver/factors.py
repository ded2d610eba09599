"""The LU factors of an admittance matrix, laid out for the sweeps.

SuperLU chooses the pivots once. A tap or a capacitor changes values but no pattern, so the factors
of the new matrix are computed on the same pivots, and only in the rows that the change reaches.
"""

from copy import copy
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .arrays import Bools, Complexes, Ints, Sparse
from .compiled import inner, kernel
from .errors import VoltpursuitError
from .sweeps import Factors, Indices, solve_factored

PIVOT_SHARE = 0.01  # of its column's largest entry, below which a diagonal entry is passed over
MOST_MULTIPLIER = 10.0 / PIVOT_SHARE  # beyond which an old pivot no longer suits a new matrix
ROUND_OFF = 1e-14  # of a row's largest entry

# L and U without their diagonals: where each row starts, and its columns in ascending order.
Pattern: TypeAlias = tuple[Indices, Indices]


class Factorisation:
    """The inverse of a matrix whose nodes are eliminated in `order`.

    `ends` holds the two nodes of each device's branch, with the matrix's size for ground.
    """

    def __init__(self, matrix: Sparse, order: Ints, ends: Ints) -> None:
        try:
            lu = splu(
                sp.csc_array(sp.csr_array(matrix)[order][:, order], dtype=complex),
                permc_spec="NATURAL",
                diag_pivot_thresh=PIVOT_SHARE,
                relax=1,
                panel_size=1,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise VoltpursuitError(
                "The network's admittance matrix is singular: some conductor is tied neither to"
                " the source nor to ground. Ground it, or remove it from the model."
            ) from None
        size = len(order)
        places = np.full((size + 1, 2), size, np.uint32)
        places[order] = np.column_stack([lu.perm_r, lu.perm_c])
        nodes = np.argsort(places, axis=0).astype(np.uint32, order="C")
        ports = np.hstack([places[ends, 0], places[ends, 1]])
        core = int(ports.min(initial=size))

        pivots = 1.0 / lu.U.diagonal()
        both = sp.csr_array(sp.tril(lu.L, -1) + sp.diags_array(pivots) @ sp.triu(lu.U, 1))
        both.sort_indices()
        row, column = np.repeat(np.arange(size), np.diff(both.indptr)), both.indices
        sequence, cuts = _schedule(row, column.astype(np.int64), size, core)
        steps = np.column_stack([row, column])[sequence].astype(np.uint32, order="C")
        self.factors: Factors = (nodes, ports, steps, both.data[sequence], pivots, (core, *cuts))
        self._pattern: Pattern = (both.indptr.astype(np.uint32), column.astype(np.uint32))
        self._places, self._sequence = places, sequence
        self._matrix, self._by_row = matrix.tocsr(), both.data

    def of(self, matrix: Sparse) -> "Factorisation | None":
        """The factors of another matrix on the same pivots, or None if those do not suit it."""
        nodes, ports, steps, _, pivots, cuts = self.factors
        other, matrix, pivots = copy(self), matrix.tocsr(), pivots.copy()
        other._matrix, other._by_row = matrix, self._by_row.copy()
        starts, columns = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
        rows = starts, columns, np.asarray(matrix.data, complex)
        stale = _changed_rows(self._matrix, matrix)[nodes[:-1, 0]]
        if not _refactor(rows, nodes, self._places, self._pattern, stale, other._by_row, pivots):
            return None
        other.factors = (nodes, ports, steps, other._by_row.take(self._sequence), pivots, cuts)
        return other

    def solve(self, currents: Complexes) -> Complexes:
        """The state that these currents into the nodes give."""
        return solve_factored(self.factors, np.asarray(currents, complex))


def _changed_rows(old: Sparse, new: Sparse) -> Bools:
    patterns = (old.indptr, new.indptr), (old.indices, new.indices)
    alike = all(one is other or np.array_equal(one, other) for one, other in patterns)
    changed = np.full(len(new.indptr) - 1, not alike)
    if alike:
        entries = (old.data != new.data).nonzero()[0]
        changed[new.indptr.searchsorted(entries, "right") - 1] = True
    return changed


def _schedule(row: Ints, column: Ints, size: int, core: int) -> tuple[Ints, tuple[int, int, int]]:
    """The order of the entries as steps, and where the second, third and fourth stages begin.

    Within a stage, steps that do not wait for each other come together, so that they overlap.
    """
    upper, outer = column > row, np.minimum(row, column) < core
    stage = np.where(upper, 2 + outer, 1 - outer)
    depth = np.zeros(size, np.int64)
    _find_depths(row, column, depth)
    # A step of L waits for its column's own steps, and one of U for those of the rows after it.
    sequence = np.lexsort((column, np.where(upper, -depth[row], depth[column]), stage))
    second, third, fourth = np.searchsorted(stage[sequence], [1, 2, 3]).tolist()
    return sequence, (second, third, fourth)


@kernel
def _find_depths(row: Ints, column: Ints, depth: Ints) -> None:
    """Put each place deeper than every earlier one with which it shares an entry."""
    for k in range(len(row)):
        first, last = min(row[k], column[k]), max(row[k], column[k])
        depth[last] = max(depth[last], depth[first] + 1)


@kernel
def _refactor(
    matrix: tuple[Indices, Indices, Complexes],
    nodes: Indices,
    places: Indices,
    pattern: Pattern,
    stale: Bools,
    values: Complexes,
    pivots: Complexes,
) -> bool:
    """Doolittle's elimination of the stale rows, and of those that they reach.

    False if it leaves the pattern or meets a poor pivot.
    """
    (matrix_starts, matrix_columns, entries), (starts, columns) = matrix, pattern
    size = len(pivots)
    work, right = np.zeros(size, np.complex128), np.empty(size, np.uint32)
    for row in range(size):
        right[row] = starts[row]  # where its part of U begins
        while right[row] < starts[row + 1] and columns[right[row]] < row:
            stale[row] |= stale[columns[right[row]]]
            right[row] += 1
        if not stale[row]:
            continue
        node, largest = nodes[row, 0], 0.0
        for k in range(matrix_starts[node], matrix_starts[node + 1]):
            work[places[matrix_columns[k], 1]] += entries[k]
            largest = max(largest, _size(entries[k]))
        for lower in range(starts[row], right[row]):
            earlier = columns[lower]
            entry, work[earlier] = work[earlier], 0.0
            values[lower] = multiplier = entry * pivots[earlier]
            if not _size(multiplier) < MOST_MULTIPLIER:
                return False
            for k in range(right[earlier], starts[earlier + 1]):
                work[columns[k]] -= entry * values[k]
        pivot = work[row]
        if not _size(pivot) > 0.0:
            return False
        pivots[row], work[row] = pivot.conjugate() * (1.0 / (pivot.real**2 + pivot.imag**2)), 0.0
        for k in range(right[row], starts[row + 1]):
            values[k], work[columns[k]] = work[columns[k]] * pivots[row], 0.0

        stray = 0.0  # what is left has no place in the pattern
        for k in range(matrix_starts[node], matrix_starts[node + 1]):
            stray += _taken(work, places[matrix_columns[k], 1])
        for lower in range(starts[row], right[row]):
            for k in range(right[columns[lower]], starts[columns[lower] + 1]):
                stray += _taken(work, columns[k])
        if stray > ROUND_OFF * largest:
            return False
    return True


@inner
def _size(z: complex) -> float:
    return abs(z.real) + abs(z.imag)


@inner
def _taken(work: Complexes, place: int) -> float:
    size, work[place] = _size(work[place]), 0.0
    return size
