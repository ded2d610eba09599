"""The cost curves of a case's generators."""

import numpy as np

from ...solver.arrays import Floats
from ...solver.case import Curve, Piecewise, Polynomial
from .columns import COST
from .tables import Table

# Published curves are rounded, so a point may lie this share of the curve's rise below a piece.
CONVEXITY_TOLERANCE = 1e-4


def read_curves(table: Table) -> tuple[Curve, ...]:
    """One curve for each row. Start-up and shut-down costs play no part in one operating point."""
    model, count = table.column("MODEL"), table.column("NCOST")
    cure = "Use 1 for a piecewise-linear cost or 2 for a polynomial."
    table.refuse(~np.isin(model, (1, 2)), "the cost's MODEL is {}", cure, model)
    table.refuse((count < 0) | (count % 1 != 0), "NCOST is {}", "Give a whole number.", count)
    data, needed = table.data[:, COST["COST"] - 1 :], np.where(model == 1, 2 * count, count)
    problem = f"NCOST = {{}} asks for {{}} numbers, and {data.shape[1]} follow"
    table.refuse(needed > data.shape[1], problem, "Correct NCOST or the row.", count, needed)
    used = np.arange(data.shape[1]) < needed[:, None]
    broken = np.asarray((used & ~np.isfinite(data)).any(axis=1))
    table.refuse(broken, "a cost is not finite", "Correct it.")
    return tuple(
        _piecewise(table, row, data[row, used[row]].reshape(-1, 2))
        if model[row] == 1
        else Polynomial(tuple(data[row, used[row]][::-1].tolist()))
        for row in range(len(table))
    )


def _piecewise(table: Table, row: int, points: Floats) -> Piecewise:
    points = points[(np.diff(points, axis=0, prepend=np.nan) != 0).any(axis=1)]  # no repeats
    power, cost = points.T
    if len(points) < 2 or np.any(np.diff(power) <= 0):
        problem = "a piecewise-linear cost needs two or more points, in order of rising power"
        raise table.error(row, problem, "Write them as power, cost, power, cost and so on.")
    curve = Piecewise(tuple((x, y) for x, y in points.tolist()))
    slope, intercept = curve.lines()
    highest = (np.outer(power, slope) + intercept).max(axis=1)
    if np.any(highest - cost > CONVEXITY_TOLERANCE * np.ptp(cost)):
        problem = "the piecewise-linear cost is not convex: a piece is less steep than the last"
        raise table.error(row, problem, "Make the slopes rise, or use a polynomial.")
    return curve
