"""What control can do about the limits that are broken as a feeder's files stand."""

import numpy as np

from ...federates.feeder import FeederModel
from ...solver.problem import Conditions, Problem
from ..monitoring import advice


def beyond_reach(model: FeederModel, problem: Problem, commanded: tuple[int, ...]) -> list[str]:
    """Why the worst limit of each kind stays broken, and which limit costs the most power."""
    state = model.state
    if not np.any((state.voltage_pu < problem.v_min) | (state.voltage_pu > problem.v_max)):
        return []
    from ...solver.opf.feeder import FeederSolver
    from ..control.positions.terms import Commanded
    from .solve.positions import place

    now = Conditions(state.demand_kva, state.available_kw, priced=True)
    placed = place(model, problem, now, Commanded(commanded, operation_kwh=0.0))
    solution = FeederSolver(placed.problem).solve(now)
    notices = [
        f"As the files stand, control leaves {advice.broken(slack._asdict())} by"
        f" {slack.value:.3g} {slack.unit}. {advice.why(slack._asdict())}"
        for slack in solution.slacks
        if slack.cause
    ]
    for charge in solution.charges[:1]:
        if charge.curtailed_kw >= 0.05:
            limit, kw = advice.limit_name(charge._asdict()), charge.curtailed_kw
            notices.append(f"As the files stand, {limit} costs the most power: {kw:,.1f} kW.")
    return notices
