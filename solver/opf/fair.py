"""Fair curtailment: every inverter gives up the same share of what it could produce."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..driver import FAIR_ITERATIONS, Budget
from ..problem import Conditions, Window
from ..reduced.iterate import FEASIBLE_PU
from ..solution import SOLVED, Solution, failed_solution
from .feeder import FeederSolver

SHARE_STEP = 2e-4  # how finely the common share is found
TIE_PU = 1e-4  # by which equal shares may enlarge a slack of the plain optimum


def solve_fairly(
    solver: FeederSolver, conditions: Conditions, budget: Budget | None = None
) -> tuple[Solution, float]:
    """The cheapest equal shares, and the kW that they curtail beyond the plain optimum.

    Limits come before fairness: where no common share meets them as well as the plain optimum
    does, or none is found within the budget, that is returned.
    """
    began, budget = time.perf_counter(), budget or Budget(FAIR_ITERATIONS)
    spent = budget.iterations
    plain = solver.solve(conditions, budget)
    full = np.minimum(conditions.available_kw, solver.problem.network.inverters.kva)
    window = conditions.window or Window.open(len(full))
    admitted = replace(_admitting(plain, solver, conditions), optional=True, priced=False)

    @cache  # at the edge of the limits, a second solve from another start may not meet them
    def at(share: float) -> Solution:
        if not budget.spend():  # so that a search of many solves counts and stops as one
            return failed_solution(solver.problem)
        p_kw = np.clip(share * full, window.p_min_kw, window.p_max_kw)
        return solver.solve(
            replace(admitted, window=replace(window, p_min_kw=p_kw, p_max_kw=p_kw)), budget
        )

    fair = plain
    curtails = np.sum(np.minimum(full, window.p_max_kw) - plain.p_kw) > 1e-6 * full.sum()
    wanted = curtails and plain.status != "failed" and not (conditions.optional and plain.slacks)
    if wanted and (share := _cheapest_share(at)) is not None:
        fair = at(share)
        if plain.slacks and (
            slacks := solver.slacks(conditions, fair, np.append(fair.node_voltages, 0.0))
        ):
            fair = replace(fair, status="infeasible", slacks=slacks)
    fair = replace(
        fair,
        iterations=budget.iterations - spent,
        seconds=time.perf_counter() - began,
        stopped_early=budget.exhausted,
        charges=plain.charges,
    )
    return fair, float(np.sum(plain.p_kw - fair.p_kw))


def _admitting(plain: Solution, solver: FeederSolver, conditions: Conditions) -> Conditions:
    """The conditions, with the voltage limits that the plain optimum breaks moved to meet it."""
    if not plain.slacks:
        return conditions
    v_min = solver.problem.v_min if conditions.v_min is None else conditions.v_min
    v_max = solver.problem.v_max if conditions.v_max is None else conditions.v_max
    size = np.abs(plain.voltages)
    return replace(
        conditions,
        v_min=np.where(size < v_min - FEASIBLE_PU, size - TIE_PU, v_min),
        v_max=np.where(size > v_max + FEASIBLE_PU, size + TIE_PU, v_max),
    )


def _cheapest_share(at: Callable[[float], Solution]) -> float | None:
    from scipy.optimize import minimize_scalar

    largest = _largest_share(at)
    if largest is None:
        return None

    def cost(share: float) -> float:
        solution = at(share)
        return 1e30 * (2.0 - share) if solution.status not in SOLVED else solution.cost

    edge = cost(largest)
    if largest < 10 * SHARE_STEP or cost(largest - 10 * SHARE_STEP) >= edge:
        return largest
    best = minimize_scalar(cost, bounds=(0.0, largest), options={"xatol": 5 * SHARE_STEP})
    return float(best.x) if best.fun < edge else largest


def _largest_share(at: Callable[[float], Solution]) -> float | None:
    """Walk down from the whole until the limits hold, then bisect."""
    broken, met = 1.0, None
    for share in (1.0, 0.97, 0.9, 0.8, 0.65, 0.5, 0.35, 0.2, 0.1, 0.0):
        if at(share).status in SOLVED:
            met = share
            break
        broken = share
    while met is not None and broken - met > SHARE_STEP:
        share = 0.5 * (met + broken)
        met, broken = (met, share) if at(share).status not in SOLVED else (share, broken)
    return met
