"""The paper's iterations, as a surrogate for the driver. docs/paper.md lists what differs."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from ..arrays import Floats
from ..driver import Budget, Outcome
from ..full.qcqp import QCQP
from ..solution import Status
from .socp import Objective, Step, Subproblem, row_norms

Stage: TypeAlias = Literal["shared slack", "each slack", "cost"]

FEASIBLE_PU = 1e-9
NEARLY_FEASIBLE_PU = 1e-6
STALLED = 0.98  # Algorithm 1 hands over once its slack keeps this share of itself
SETTLED = 1e-8  # the share of the objective below which a step's restriction counts as none
DAMPING = 5.0
LIMIT_PENALTY = 20.0
LARGEST_PENALTY = 1e3
CONCESSION_PU = 1e-4
CLOSING_STEPS = 3
SHORTEST_STEP = 0.05
RESTARTS = 8


@dataclass(frozen=True, eq=False)
class Iterate:
    x: Floats
    cost: float
    violation: float
    worst: float  # the largest excess over a limit
    feasible: bool
    stage: Stage
    split: Floats
    penalty: Floats  # on each equation's slack, in the units of the stage's objective
    stride: Floats  # from the iterate before
    run: int = 0  # steps since the objective last rose
    settled: bool = False


class PaperSurrogate:
    """Steps by `Subproblem`. With `hold_balances`, only limits give way if nothing is feasible."""

    def __init__(
        self,
        qcqp: QCQP,
        subproblem: Subproblem,
        budget: Budget,
        hold_balances: bool = False,
        last: Iterate | None = None,
    ) -> None:
        self._qcqp, self._subproblem, self._budget = qcqp, subproblem, budget
        self._equation = qcqp.lower == qcqp.upper
        balance = np.array([label.kind.endswith("balance") for label in qcqp.labels], bool)
        self._yielding = qcqp.soft & ~(balance & hold_balances)
        self._concedes = hold_balances
        left, right = row_norms(qcqp.left.matrix), row_norms(qcqp.right.matrix)
        self._paper_split = np.sqrt(
            np.divide(right, left, where=subproblem.curved, out=1 + 0 * left)
        )
        self._step_seconds = 0.0
        self._slacks_settled = False
        self.last = last  # the latest iterate of Algorithm 2, feasible or not

    def status(self, outcome: Outcome[Iterate]) -> Status:
        """A pursuit that the solvers cut short says nothing about feasibility."""
        concluded = outcome.status != "infeasible" or self._slacks_settled
        return outcome.status if concluded or self._budget.exhausted else "failed"

    def start(self, x: Floats, stage: Stage = "shared slack") -> Iterate:
        x = np.clip(x, self._qcqp.x_min, self._qcqp.x_max)
        return self._judged(x, stage, self._paper_split, np.zeros(0), np.zeros(0))

    def pursue(self, point: Iterate) -> Iterate | None:
        """Algorithm 1, and once its one slack stalls, the variant with one for each constraint."""
        if point.stage == "each slack":
            return self._spread_slack(point)
        following = self._shrink_slack(point)
        if following is None:
            return self.start(point.x, "each slack")
        if following.feasible or following.worst < STALLED * point.worst or not point.run:
            return following
        return self.start(following.x, "each slack")

    def improve(self, point: Iterate) -> Iterate | None:
        """Algorithm 2. Its iterates miss the balances slightly, so the last steps restore them."""
        if not point.feasible and not point.settled and self._closing():
            return self._shrink_slack(point)
        if point.stage != "cost":
            point = self.start(point.x, "cost")
            if self.last is not None:
                point = replace(point, split=self.last.split, penalty=self.last.penalty)
        qcqp, z = self._qcqp, self._extrapolated(point)
        gradient, scale = 2 * qcqp.quadratic * z + qcqp.price, self._cost_scale(z)
        penalty, none = self._penalties(point, scale), np.zeros(len(point.split))
        if point.settled:  # nothing is left to gain, so damp the step until the balances hold
            penalty = np.minimum(DAMPING * (penalty + 1), LARGEST_PENALTY)
        objective = Objective(gradient / scale, qcqp.quadratic / scale, penalty, none, none)
        if (step := self._step(point, z, objective)) is None:
            return None
        following, restriction = self._advanced(point, z, step, penalty, scale)
        if point.settled:
            return replace(following, settled=following.worst < NEARLY_FEASIBLE_PU)
        settled = restriction <= SETTLED * (abs(following.cost) / scale + 1e-2)
        settled &= following.worst < NEARLY_FEASIBLE_PU
        run = 0 if settled or following.cost > point.cost else point.run + 1
        self.last = replace(following, run=run, settled=settled)
        return self.last

    def restarts(self) -> Iterable[Iterate]:
        """A case starts again from random angles; a feeder's source leaves it no such choice."""
        buses, random = self._qcqp.buses, np.random.default_rng(0)
        for _ in range(RESTARTS if buses else 0):
            x = self._qcqp.start.copy()
            v = x[:buses] * np.exp(1j * random.uniform(-0.5, 0.5, buses))
            x[: 2 * buses] = np.concatenate([v.real, v.imag])
            yield self.start(x)

    def concede(self, point: Iterate) -> Iterate | None:
        qcqp = self._qcqp
        excess = qcqp.excess(qcqp.values(point.x))
        if not self._concedes or np.any(abs(excess[~self._yielding]) > CONCESSION_PU):
            return None
        room = np.where(self._yielding & (excess != 0), excess + np.sign(excess) * CONCESSION_PU, 0)
        lower, upper = qcqp.lower + np.minimum(room, 0), qcqp.upper + np.maximum(room, 0)
        self._qcqp = replace(qcqp, lower=lower, upper=upper)
        return self.start(point.x)

    def _shrink_slack(self, point: Iterate) -> Iterate | None:
        none, every = np.zeros(len(point.split)), np.ones(len(point.split))
        size = float(np.clip(point.worst, SHORTEST_STEP, 1.0))
        objective = Objective(0 * point.x, self._anchor(), none, every, none)
        step = self._subproblem.solve(self._qcqp, point.x, objective, self._paper_split, size)
        if step is None:
            return None
        return replace(self.start(point.x + step.change), run=point.run + 1)

    def _spread_slack(self, point: Iterate) -> Iterate | None:
        z = self._extrapolated(point)
        penalty = self._penalties(point, 1.0) * ~self._yielding
        objective = Objective(0 * z, self._anchor(), penalty, 0 * penalty, 1.0 * self._yielding)
        step = self._step(point, z, objective)
        if step is None:
            return None
        following, restriction = self._advanced(point, z, step, penalty, 1.0)
        if following.worst < min(point.worst / 10, 1e-5):  # the slacks vanish after all
            return self.start(following.x)
        change = abs(following.violation - point.violation)
        settled = max(restriction, 1e-2 * change) <= 1e-7 * following.violation
        self._slacks_settled |= settled
        run = 0 if following.violation > point.violation else point.run + 1
        return replace(following, run=run, settled=settled and not following.feasible)

    def _step(self, point: Iterate, z: Floats, objective: Objective) -> Step | None:
        size, started = 1.0, time.monotonic()
        if len(point.stride):
            moves = point.stride, self._qcqp.right.matrix @ point.stride
            size = max(point.worst, *(abs(move).max() for move in moves))
        size = float(np.clip(size, SHORTEST_STEP, 1.0))
        step = self._subproblem.solve(self._qcqp, z, objective, point.split, size)
        self._step_seconds = time.monotonic() - started
        return step

    def _advanced(
        self, point: Iterate, z: Floats, step: Step, penalty: Floats, scale: float
    ) -> tuple[Iterate, float]:
        """The next iterate, and what the restrictions cost its objective: zero at a KKT point.

        An equation's penalty damps every step, so it is kept just above its multiplier.
        """
        qcqp, multipliers = self._qcqp, step.multipliers
        x = np.clip(z + step.change, qcqp.x_min, qcqp.x_max)
        equation = self._equation & self._subproblem.slackened
        floor = 0.02 * multipliers[equation].sum() / max(equation.sum(), 1) + 1e-6
        wanted = np.where(multipliers > 0.99 * penalty, 4.0, 1.5) * multipliers + floor
        following = self._judged(
            x,
            point.stage,
            self._fitted_split(point.split, x - point.x),
            np.clip(wanted, 0.5 * penalty * self._equation, LARGEST_PENALTY) * scale,
            x - point.x,
        )
        weights = np.where(equation, np.maximum(penalty, multipliers), multipliers)
        return following, float(weights @ step.restriction)

    def _fitted_split(self, split: Floats, stride: Floats) -> Floats:
        """The restriction is least where ``abs(k * da) == abs(db / k)``: move k that way."""
        left, right = abs(self._qcqp.left.matrix @ stride), abs(self._qcqp.right.matrix @ stride)
        tiny = 1e-3 * abs(stride).max() + 1e-12
        best = np.sqrt((right + tiny) / (left + tiny))
        return np.asarray(split**0.8 * best**0.2)

    def _penalties(self, point: Iterate, scale: float) -> Floats:
        """A limit's penalty damps nothing, so it can stand well above its multiplier."""
        known = point.penalty / scale if len(point.penalty) else np.full(len(point.split), 2.0)
        return np.minimum(np.where(self._equation, known, known + LIMIT_PENALTY), LARGEST_PENALTY)

    def _extrapolated(self, point: Iterate) -> Floats:
        """Nesterov's momentum. The slacks let a subproblem start from any point."""
        if not point.run:
            return point.x
        ahead = point.x + point.run / (point.run + 3) * point.stride
        return np.clip(ahead, self._qcqp.x_min, self._qcqp.x_max)

    def _cost_scale(self, x: Floats) -> float:
        """The steepest price, which brings the multipliers near one."""
        quadratic = self._qcqp.quadratic
        steepest = abs(2 * quadratic * x + self._qcqp.price).max(initial=0.0)
        return float(max(steepest, 1e-3 * quadratic.max(initial=0.0))) or 1.0

    def _anchor(self) -> Floats:
        """A slight pull towards the iterate, for dispatch that the slacks leave free."""
        return np.full(len(self._qcqp.start), 1e-3)

    def _closing(self) -> bool:
        budget = self._budget
        return (
            budget.max_iterations - budget.iterations < CLOSING_STEPS
            or budget.deadline - time.monotonic() < CLOSING_STEPS * self._step_seconds
        )

    def _judged(
        self, x: Floats, stage: Stage, split: Floats, penalty: Floats, stride: Floats
    ) -> Iterate:
        excess = abs(self._qcqp.excess(self._qcqp.values(x)))
        held = np.maximum(excess[~self._yielding] - NEARLY_FEASIBLE_PU, 0).sum()
        violation = float(np.linalg.norm(excess[self._yielding]) + LARGEST_PENALTY * held)
        worst = float(excess.max(initial=0.0))
        cost = self._qcqp.cost(x)
        return Iterate(
            x, cost, violation, worst, worst <= FEASIBLE_PU, stage, split, penalty, stride
        )
