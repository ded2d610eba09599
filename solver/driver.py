"""FPP-SCA: pursue a feasible point, then lower the cost. One driver for every surrogate."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from .solution import Status

FAIR_ITERATIONS = 2000  # the budget of fair curtailment, whose search takes some twenty solves


class Point(Protocol):
    """An iterate, judged against the exact constraints and not against their surrogate."""

    @property
    def cost(self) -> float: ...

    @property
    def violation(self) -> float:
        """The size of its slacks, by which infeasible points are compared."""

    @property
    def feasible(self) -> bool:
        """It meets every limit, as widened by `Surrogate.concede`, to the stated tolerance."""

    @property
    def settled(self) -> bool:
        """It is stationary: for the cost if it is feasible, for the slacks if it is not."""


P = TypeVar("P", bound=Point)


class Surrogate(Protocol[P]):
    """A convex model of the problem about an iterate. A step is None if none can be found."""

    def pursue(self, point: P) -> P | None:
        """Solve one subproblem that drives the slacks down."""

    def improve(self, point: P) -> P | None:
        """Solve one subproblem that lowers the cost."""

    def restarts(self) -> Iterable[P]:
        """Other starting points, the same ones every time."""

    def concede(self, point: P) -> P | None:
        """Widen each broken limit to admit `point`, or return None to stop at it."""


@dataclass
class Budget:
    """How long a solve may go on, and how many subproblems it has taken."""

    max_iterations: int = 200
    deadline: float = math.inf  # on the clock of time.monotonic
    iterations: int = 0
    exhausted: bool = False

    def spend(self) -> bool:
        """Take one iteration, if there is one left."""
        if self.iterations >= self.max_iterations or time.monotonic() >= self.deadline:
            self.exhausted = True
            return False
        self.iterations += 1
        return True


@dataclass(frozen=True)
class Outcome(Generic[P]):
    status: Status
    point: P


def fpp_sca(surrogate: Surrogate[P], start: P, budget: Budget) -> Outcome[P]:
    """Find a locally optimal point or, failing that, the cheapest of the least violating."""
    point = _pursue_feasibility(surrogate, start, budget)
    if not point.feasible:
        point = _restart(surrogate, point, budget)
    if point.feasible:
        point = _lower_cost(surrogate, point, budget)
        return Outcome("optimal" if point.settled else "feasible", point)
    conceded = None if budget.exhausted else surrogate.concede(point)
    if conceded is not None:
        point = _lower_cost(surrogate, conceded, budget)
    return Outcome("infeasible", point)


def _pursue_feasibility(surrogate: Surrogate[P], point: P, budget: Budget) -> P:
    """The paper's Algorithm 1: step until the slacks vanish or settle."""
    least = point
    while not (point.feasible or point.settled) and budget.spend():
        following = surrogate.pursue(point)
        if following is None:
            break
        point = following
        if point.feasible or point.violation <= least.violation:
            least = point
    return least


def _restart(surrogate: Surrogate[P], least: P, budget: Budget) -> P:
    """Slacks that settle above zero may be a local minimum, so pursue from elsewhere too."""
    for start in surrogate.restarts():
        if budget.exhausted:
            break
        point = _pursue_feasibility(surrogate, start, budget)
        if point.feasible:
            return point
        least = min(least, point, key=lambda candidate: candidate.violation)
    return least


def _lower_cost(surrogate: Surrogate[P], point: P, budget: Budget) -> P:
    """The paper's Algorithm 2. A trial may leave the limits; only feasible points are kept."""
    best = point
    while not (point.feasible and point.settled) and budget.spend():
        following = surrogate.improve(point)
        if following is None:
            break
        point = following
        if point.feasible and (point.settled or point.cost < best.cost):
            best = point
    return best
