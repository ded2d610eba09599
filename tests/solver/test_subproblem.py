"""The dual Newton method against a conic solver, on seeded random subproblems."""

import cvxpy as cp
import numpy as np
import pytest

from voltpursuit.solver.reduced import subproblem
from voltpursuit.solver.reduced.dual import nearest
from voltpursuit.solver.reduced.subproblem import Subproblem


def random_subproblem(seed, units=8, count=6):
    random = np.random.default_rng(seed)
    kva = random.uniform(1, 10, units)
    slope = random.choice([-1.0, 0.3, 1.0, 3.0], units)
    p_high = kva * random.choice([0.3, 0.9, 1.0], units)
    p_low = p_high * random.choice([0.0, 0.0, 0.7], units)
    q_low = kva * random.choice([-1.0, -1.0, -0.4, 0.05], units)
    q_high = kva * random.choice([1.0, 0.5, 0.06], units)
    regions = np.column_stack([p_low, p_high, q_low, q_high, kva, slope])
    rows = 0.002 * random.normal(size=(count, 2 * units))
    rows[1] = rows[0] * (1 + 1e-4 * random.normal(size=2 * units))  # a neighbouring bus
    return Subproblem(
        rows=rows,
        spans=np.tile([0, 2 * units], (count, 1)),
        excess=random.uniform(-0.005, 0.02, count),
        softness=random.choice([0.0, 0.0, 1e-5], count),
        y=np.zeros(count),
        regions=regions,
        centre=nearest(regions, 5 * random.normal(size=2 * units)),
        gradient=random.normal(size=2 * units),
        curvature=10 ** random.uniform(-3, 0, 2 * units),
    )


def objective(step, gradient, x):
    d, soft = x - step.centre, step.softness > 0
    slacks = cp.pos(step.excess[soft] + step.rows[soft] @ d) if soft.any() else np.zeros(0)
    penalty = sum(s**2 / (2 * w) for s, w in zip(slacks, step.softness[soft], strict=True))
    return gradient @ d + step.curvature @ cp.square(d) / 2 + penalty


def constraints(step, x):
    p_low, p_high, q_low, q_high, kva, slope = step.regions.T
    p, q, cone, hard = x[::2], x[1::2], slope > 0, step.softness == 0
    return [
        *(p >= p_low, p <= p_high, q >= q_low, q <= q_high),
        cp.norm(cp.vstack([p, q]), axis=0) <= kva,
        cp.abs(q[cone]) <= cp.multiply(slope[cone], p[cone]),
        step.excess[hard] + step.rows[hard] @ (x - step.centre)[:] <= 0,
    ]


def test_the_dual_method_agrees_with_clarabel():
    outcomes = set()
    for seed in range(40):
        step = random_subproblem(seed)
        x, gradient = cp.Variable(len(step.centre)), step.gradient.copy()
        problem = cp.Problem(cp.Minimize(objective(step, gradient, x)), constraints(step, x))
        best = problem.solve(solver="CLARABEL")
        found = step.solve()
        outcomes.add(found is None)
        assert (found is None) == (problem.status == "infeasible"), seed
        if found is not None:
            x.value = found
            *regions, rows = (np.max(c.violation(), initial=0) for c in problem.constraints)
            assert max(regions) < 1e-9, seed
            assert rows < 2e-5, seed
            assert problem.objective.value == pytest.approx(best, abs=2e-5 * step.y.sum() + 1e-5)
    assert outcomes == {True, False}


def test_groups_that_share_no_row_solve_as_the_whole(monkeypatch):
    answers = []
    for size in (10**6, 0):
        monkeypatch.setattr(subproblem, "GROUPED_FROM", size)
        step = random_subproblem(3, units=12)
        step.spans[:] = [[0, 8], [2, 10], [10, 16], [12, 16], [18, 24], [0, 0]]
        columns = np.arange(24)
        step.rows *= (columns >= step.spans[:, :1]) & (columns < step.spans[:, 1:])
        step.excess[:] = [5e-3, 4e-3, 2e-3, 1e-3, 3e-3, -1e-3]
        answers.append((step.solve(), step.y))
    assert answers[0][1].any()
    assert answers[1][0] == pytest.approx(answers[0][0], abs=0.01)
