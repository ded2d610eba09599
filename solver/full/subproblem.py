"""The convex subproblem of the full surrogate: linearised rows, each with a slack."""

import time
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..arrays import Bools, Floats, Sparse
from .expansion import Expansion, scaled_rows, step_bounds

# Weights tried in turn on the distance from the equalities, and from the limits that bind.
AUGMENTATIONS = ((0.0, 0.0), (1e1, 0.0), (1e3, 0.0), (1e3, 1e0), (1e3, 1e2), (1e4, 1e4))
USUAL_MULTIPLIER = 3.0
DAMPING_GROWTH = 4.0
LARGEST_DAMPING = 1e8
USABLE = ("Solved", "AlmostSolved", "InsufficientProgress")
LONGEST_STEP = 1e9


@dataclass(frozen=True, eq=False)
class Duals:
    """Multipliers of the rows and then of the variables' bounds: positive at an upper limit."""

    multipliers: Floats
    binding: Bools
    scale: float = 1.0  # the rows' largest multiplier over the usual one, and at least one


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise ``gradient @ d + d @ hessian @ d / 2 + price @ s + weight @ s**2 / 2``.

    The step d and the slacks s are per unit, and ``lower <= values + jacobian @ d - s <= upper``.
    A row with infinite weight has no slack. This takes the place of the paper's (23) and (24).
    """

    expansion: Expansion
    gradient: Floats
    hessian: Sparse
    price: Floats
    weight: Floats
    cones: Bools  # the discs that stay second-order cones
    linearised: Bools  # rows that are neither this nor cones are left out
    last: Duals


@dataclass(frozen=True, eq=False)
class Step:
    direction: Floats
    values: Floats  # of the rows, as the model predicts them
    duals: Duals
    damping: float  # what it took to make the model convex, if that was more than asked
    impeded: bool  # a limit stopped binding, but the convexification kept the step close to it


def solve_model(model: Model, metric: Sparse, damping: float, deadline: float) -> Step | None:
    """The model's minimum with ``damping * metric`` added to its curvature, or None."""
    expansion, qcqp = model.expansion, model.expansion.qcqp
    size, count = len(expansion.x), len(expansion.values)
    slacked = np.flatnonzero(np.isfinite(model.weight) & (model.linearised | model.cones))
    unit = 1 / np.sqrt(model.weight[slacked])  # of a slack variable, which then has weight one
    slacks = sp.csr_array((-unit, (slacked, np.arange(len(unit)))), shape=(count, len(unit)))
    rows = sp.block_array([[expansion.jacobian, slacks], [sp.eye_array(size), None]], format="csr")
    least, greatest = step_bounds(qcqp, expansion.x)
    below = np.append(qcqp.lower - expansion.values, least)
    above = np.append(qcqp.upper - expansion.values, greatest)
    linearised = np.append(model.linearised, np.ones(size, bool))
    equal = linearised & (below == above)
    binding = linearised & model.last.binding & ~equal

    hessian = sp.block_diag([model.hessian, sp.eye_array(len(unit))], format="csr")
    metric = sp.block_diag([metric, sp.csr_array((len(unit), len(unit)))], format="csr")
    convex = _convexified(hessian, metric, damping, rows, model.last.scale, equal, binding)
    if convex is None:
        return None
    hessian, augmentation, damping = convex
    bounds = np.where(equal | binding, np.where(model.last.multipliers > 0, above, below), 0.0)
    gradient = np.concatenate([model.gradient, model.price[slacked] * unit])
    gradient -= rows.T @ (augmentation * bounds)

    upper, lower = (linearised & ~equal & np.isfinite(side) for side in (above, below))
    cone_rows, cone_sides = _cones(model, slacks)
    counts = np.cumsum([equal.sum(), upper.sum(), lower.sum()])
    solution = _solve_conic(
        deadline,
        sp.csc_matrix(sp.triu(hessian)),
        gradient,
        sp.csc_matrix(sp.vstack([rows[equal], rows[upper], -rows[lower], cone_rows])),
        np.concatenate([above[equal], above[upper], -below[lower], cone_sides]),
        [
            clarabel.ZeroConeT(counts[0]),
            clarabel.NonnegativeConeT(counts[2] - counts[0]),
            *[clarabel.SecondOrderConeT(3)] * int(model.cones.sum()),
        ],
    )
    if solution is None:
        return None

    duals, gaps = (np.split(np.array(side), counts) for side in (solution.z, solution.s))
    multipliers, binds = np.zeros(len(equal)), equal.copy()
    multipliers[equal] = duals[0]
    for side, kept, sign in (1, upper, 1.0), (2, lower, -1.0):
        active = duals[side] > gaps[side]
        multipliers[kept] += sign * duals[side] * active
        binds[kept] |= active
    cones, (radius, *point) = np.flatnonzero(model.cones), gaps[3].reshape(-1, 3).T
    binds[cones] = duals[3][::3] > radius - np.hypot(*point)
    multipliers[cones] = duals[3][::3] * binds[cones]
    direction = np.array(solution.x)[:size]
    predicted = expansion.values + expansion.jacobian @ direction
    radii = abs(expansion.products + expansion.product_jacobian @ direction)
    radii += qcqp.linear @ (expansion.x + direction)
    predicted = np.where(qcqp.disc & ~model.linearised, radii, predicted)
    impeded = bool((binding & ~binds & (augmentation > 0)).any())
    scale = max(float(abs(multipliers[:count]).max()) / USUAL_MULTIPLIER, 1.0)
    return Step(direction, predicted, Duals(multipliers, binds, scale), damping, impeded)


def _convexified(
    hessian: Sparse,
    metric: Sparse,
    damping: float,
    rows: Sparse,
    size: float,
    equal: Bools,
    binding: Bools,
) -> tuple[Sparse, Floats, float] | None:
    """``hessian + damping * metric + rows.T @ diag(augmentation) @ rows``, positive definite.

    As in an augmented Lagrangian, the squared distance from an equality or a binding limit is
    zero at the solution, so it can be added at no cost. Damping, which slows every direction,
    comes last.
    """
    scale = size / np.maximum(np.sqrt(rows.multiply(rows).sum(axis=1)), 1.0)
    across, beside = (rows.T @ scaled_rows(rows, scale * kept) for kept in (equal, binding))

    def augmented(level: int) -> Sparse:
        on_equal, on_binding = AUGMENTATIONS[level]
        return hessian + damping * metric + on_equal * across + on_binding * beside

    while damping <= LARGEST_DAMPING * size and not _is_positive(augmented(-1)):
        damping *= DAMPING_GROWTH
    if damping > LARGEST_DAMPING * size:
        return None
    low, high = 0, len(AUGMENTATIONS) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if _is_positive(augmented(middle)) else (middle + 1, high)
    convex = sp.csr_array(augmented(low))
    convex.eliminate_zeros()
    on_equal, on_binding = AUGMENTATIONS[low]
    return convex, scale * (on_equal * equal + on_binding * binding), damping


def _is_positive(matrix: Sparse) -> bool:
    """Whether elimination down the diagonal meets only positive pivots."""
    try:
        factors = splu(
            sp.csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return False
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())


def _cones(model: Model, slacks: Sparse) -> tuple[Sparse, Floats]:
    """``abs(S + dS) + linear @ (x + d) - s <= upper`` for each disc, as Clarabel's three rows."""
    expansion, cones = model.expansion, np.flatnonzero(model.cones)
    jacobian, products = expansion.product_jacobian[cones], expansion.products[cones]
    linear = expansion.qcqp.linear[cones]
    radii = expansion.qcqp.upper[cones] - linear @ expansion.x
    blocks = [[linear, slacks[cones]], [-jacobian.real, None], [-jacobian.imag, None]]
    sides = np.concatenate([radii, products.real, products.imag])
    order = np.arange(len(sides)).reshape(3, -1).T.ravel()
    return sp.block_array(blocks, format="csr")[order], sides[order]


def _solve_conic(deadline: float, *problem: Any) -> Any:
    """Clarabel's solution, or None. Its own scaling mostly helps, and now and then is the fault."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, 80
    settings.direct_solve_method = "qdldl"
    for equilibrate in True, False:
        settings.equilibrate_enable = equilibrate
        settings.time_limit = deadline - time.monotonic()
        if settings.time_limit <= 0:
            break
        solution = clarabel.DefaultSolver(*problem, settings).solve()
        if str(solution.status) in USABLE and np.abs(solution.x).max() < LONGEST_STEP:
            return solution
    return None
