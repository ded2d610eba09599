"""SuperLU's factors of an admittance matrix, laid out for the sweeps."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .arrays import Complexes, Sparse
from .errors import VoltpursuitError
from .sweeps import Factors


class Factorisation:
    """The inverse of a matrix and of its transpose."""

    def __init__(self, matrix: Sparse) -> None:
        try:
            self._lu = lu = splu(
                sp.csc_array(matrix, dtype=complex),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                relax=1,
                panel_size=1,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise VoltpursuitError(
                "The network's admittance matrix is singular: some conductor is tied neither to"
                " the source nor to ground. Ground it, or remove it from the model."
            ) from None
        size = matrix.shape[0]
        pivots = 1.0 / lu.U.diagonal()
        lower, upper = lu.L.tocoo(), lu.U.tocoo()  # column by column, the order of elimination
        below = np.flatnonzero((lower.row > lower.col) & (lower.data != 0))
        above = np.flatnonzero((upper.row < upper.col) & (upper.data != 0))[::-1]
        steps = np.column_stack(
            [
                np.concatenate([lower.row[below], upper.row[above]]),
                np.concatenate([lower.col[below], upper.col[above]]),
            ]
        ).astype(np.uint32)
        values = np.concatenate([lower.data[below], upper.data[above] * pivots[upper.row[above]]])
        places = np.vstack([np.column_stack([lu.perm_r, lu.perm_c]), [size, size]])
        places = places.astype(np.uint32, order="C")
        self.direct: Factors = (places, steps, values, len(below), pivots)
        self.transposed: Factors = (
            places[:, ::-1].copy(),
            steps[::-1, ::-1].copy(),
            values[::-1].copy(),
            len(above),
            pivots,
        )

    def solve(self, right_side: Complexes) -> Complexes:
        return np.asarray(self._lu.solve(right_side.astype(complex)))
