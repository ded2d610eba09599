"""The taps and capacitors of one operating point: the best positions, or those that cure it."""

import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ....federates.feeder import FeederModel
from ....solver.arrays import Floats
from ....solver.opf.feeder import FeederSolver
from ....solver.positions.search import Case, search_positions
from ....solver.problem import Conditions, Problem
from ....solver.solution import SOLVED
from ...control.positions.terms import Commanded
from ...control.positions.wear import Wear


class Placed(NamedTuple):
    problem: Problem  # with the simulator's own network at the positions
    rows: list[dict[str, Any]]  # as the JSON gives them
    seconds: float


def place(
    model: FeederModel,
    problem: Problem,
    conditions: Conditions,
    commanded: Commanded,
    present: Floats | None = None,
) -> Placed:
    """The best positions of the commanded controls. The others stay where they are.

    `present` gives the positions of the problem's network, if they are not those of the files.
    """
    began, chosen = time.perf_counter(), list(commanded.controls)
    positions = (model.state.positions if present is None else present).copy()
    if chosen:
        wear = Wear([model.controls[k] for k in chosen], model.stamps(chosen), commanded)
        moves = wear.moves(0.0, positions[chosen], np.zeros(len(chosen), bool))
        positions[chosen] = search_positions(
            problem, moves, [Case(conditions)], cold=True
        ).positions
        problem = replace(problem, network=model.network_at(positions))
    rows = [{"control": model.controls[k].name, "position": positions[k]} for k in chosen]
    return Placed(problem, rows, time.perf_counter() - began if chosen else 0.0)


def cure(
    model: FeederModel, problem: Problem, conditions: Conditions, commanded: Commanded
) -> dict[str, Any]:
    """For an infeasible point, what commanding every device would do. Nothing if all are."""
    every = tuple(k for k, control in enumerate(model.controls) if control.commandable)
    if every == commanded.controls:
        return {}
    placed = place(model, problem, conditions, Commanded(every))
    solution = FeederSolver(placed.problem).solve(conditions)
    rows = zip(placed.rows, model.state.positions[list(every)], strict=True)
    moves = [row | {"from": before} for row, before in rows if abs(row["position"] - before) > 1e-9]
    return {"curing_positions": moves if solution.status in SOLVED else []}
