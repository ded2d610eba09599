"""The paper's iterations, as a surrogate for the driver. docs/paper.md lists what differs.

Besides, it stops on what the restrictions cost, since the paper's short step may only mean a tight
restriction; and it ends with damped steps, since Algorithm 2's iterates miss the balances slightly.
Penalties stay near the multipliers because any excess damps the steps: after 100 steps on case14Q,
2 times the steepest price is within 0.2% of the optimum, and 30 times is 19% above it.
"""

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
    worst: float  # the largest excess over a limit, in pu
    feasible: bool
    stage: Stage
    split: Floats
    penalty: Floats  # on each equality's slack, in the units of the stage's objective
    last_step: Floats
    streak: int = 0  # steps since the objective last rose
    settled: bool = False


class PaperSurrogate:
    """Steps by `Subproblem`. With `hold_balances`, an infeasible problem relaxes only limits."""

    def __init__(
        self,
        qcqp: QCQP,
        subproblem: Subproblem,
        budget: Budget,
        hold_balances: bool = False,
        last: Iterate | None = None,
    ) -> None:
        self._qcqp, self._subproblem, self._budget = qcqp, subproblem, budget
        self._equality = qcqp.lower == qcqp.upper
        balance = np.array([label.kind.endswith("balance") for label in qcqp.labels], bool)
        self._relaxed = qcqp.soft & ~(balance & hold_balances)
        self._concedes = hold_balances
        left, right = row_norms(qcqp.left.matrix), row_norms(qcqp.right.matrix)
        self._paper_split = np.sqrt(
            np.divide(right, left, where=subproblem.bilinear, out=1 + 0 * left)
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
        return self._evaluated(x, stage, self._paper_split, np.zeros(0), np.zeros(0))

    def pursue(self, point: Iterate) -> Iterate | None:
        """Algorithm 1 on program (22), and on (24) once the one shared slack stalls."""
        if point.stage == "each slack":
            return self._minimise_slack_norm(point)
        following = self._minimise_max_slack(point)
        if following is None:
            return self.start(point.x, "each slack")
        if following.feasible or following.worst < STALLED * point.worst or not point.streak:
            return following
        return self.start(following.x, "each slack")

    def improve(self, point: Iterate) -> Iterate | None:
        """Algorithm 2, on (23) with penalised slacks. The last steps restore the balances."""
        if not point.feasible and not point.settled and self._budget_nearly_spent():
            return self._minimise_max_slack(point)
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
        streak = 0 if settled or following.cost > point.cost else point.streak + 1
        self.last = replace(following, streak=streak, settled=settled)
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
        """Widen each broken limit by its excess and `CONCESSION_PU`, if the balances hold."""
        qcqp = self._qcqp
        excess = qcqp.excess(qcqp.values(point.x))
        if not self._concedes or np.any(abs(excess[~self._relaxed]) > CONCESSION_PU):
            return None
        shift = np.where(self._relaxed & (excess != 0), excess + np.sign(excess) * CONCESSION_PU, 0)
        lower, upper = qcqp.lower + np.minimum(shift, 0), qcqp.upper + np.maximum(shift, 0)
        self._qcqp = replace(qcqp, lower=lower, upper=upper)
        return self.start(point.x)

    def _minimise_max_slack(self, point: Iterate) -> Iterate | None:
        """One step of (22), with the paper's own split."""
        none, every = np.zeros(len(point.split)), np.ones(len(point.split))
        size = float(np.clip(point.worst, SHORTEST_STEP, 1.0))
        objective = Objective(0 * point.x, self._proximal_weights(), none, every, none)
        step = self._solve(point.x, objective, self._paper_split, size)
        if step is None:
            return None
        return replace(self.start(point.x + step.change), streak=point.streak + 1)

    def _minimise_slack_norm(self, point: Iterate) -> Iterate | None:
        """One step of (24). Rows that may not be relaxed pay a penalty instead."""
        z = self._extrapolated(point)
        penalty = self._penalties(point, 1.0) * ~self._relaxed
        objective = Objective(
            0 * z, self._proximal_weights(), penalty, 0 * penalty, 1.0 * self._relaxed
        )
        step = self._step(point, z, objective)
        if step is None:
            return None
        following, restriction = self._advanced(point, z, step, penalty, 1.0)
        if following.worst < min(point.worst / 10, 1e-5):  # the slacks vanish after all
            return self.start(following.x)
        change = abs(following.violation - point.violation)
        settled = max(restriction, 1e-2 * change) <= 1e-7 * following.violation
        self._slacks_settled |= settled
        streak = 0 if following.violation > point.violation else point.streak + 1
        return replace(following, streak=streak, settled=settled and not following.feasible)

    def _step(self, point: Iterate, z: Floats, objective: Objective) -> Step | None:
        size, started = 1.0, time.monotonic()
        if len(point.last_step):
            moves = point.last_step, self._qcqp.right.matrix @ point.last_step
            size = max(point.worst, *(abs(move).max() for move in moves))
        size = float(np.clip(size, SHORTEST_STEP, 1.0))
        step = self._solve(z, objective, point.split, size)
        self._step_seconds = time.monotonic() - started
        return step

    def _solve(self, z: Floats, objective: Objective, split: Floats, size: float) -> Step | None:
        budget = self._budget
        step = self._subproblem.solve(self._qcqp, z, objective, split, size, budget.deadline)
        budget.exhausted |= step is None and time.monotonic() >= budget.deadline
        return step

    def _advanced(
        self, point: Iterate, z: Floats, step: Step, penalty: Floats, scale: float
    ) -> tuple[Iterate, float]:
        """The next iterate, and what the restrictions cost its objective: zero at a KKT point.

        An equality's penalty damps every step, so it is kept just above its multiplier.
        """
        qcqp, multipliers = self._qcqp, step.multipliers
        x = np.clip(z + step.change, qcqp.x_min, qcqp.x_max)
        equality = self._equality & self._subproblem.has_slack
        floor = 0.02 * multipliers[equality].sum() / max(equality.sum(), 1) + 1e-6
        wanted = np.where(multipliers > 0.99 * penalty, 4.0, 1.5) * multipliers + floor
        following = self._evaluated(
            x,
            point.stage,
            self._fitted_split(point.split, x - point.x),
            np.clip(wanted, 0.5 * penalty * self._equality, LARGEST_PENALTY) * scale,
            x - point.x,
        )
        weights = np.where(equality, np.maximum(penalty, multipliers), multipliers)
        return following, float(weights @ step.restriction)

    def _fitted_split(self, split: Floats, last_step: Floats) -> Floats:
        """The restriction is least where ``abs(k * da) == abs(db / k)``: move k that way."""
        left, right = (
            abs(self._qcqp.left.matrix @ last_step),
            abs(self._qcqp.right.matrix @ last_step),
        )
        tiny = 1e-3 * abs(last_step).max() + 1e-12
        best = np.sqrt((right + tiny) / (left + tiny))
        return np.asarray(split**0.8 * best**0.2)

    def _penalties(self, point: Iterate, scale: float) -> Floats:
        """A limit's penalty damps nothing, so it can stand well above its multiplier."""
        known = point.penalty / scale if len(point.penalty) else np.full(len(point.split), 2.0)
        return np.minimum(np.where(self._equality, known, known + LIMIT_PENALTY), LARGEST_PENALTY)

    def _extrapolated(self, point: Iterate) -> Floats:
        """Nesterov's ``x + n / (n + 3) * last_step``. With slacks, any point is a valid start."""
        if not point.streak:
            return point.x
        ahead = point.x + point.streak / (point.streak + 3) * point.last_step
        return np.clip(ahead, self._qcqp.x_min, self._qcqp.x_max)

    def _cost_scale(self, x: Floats) -> float:
        """The steepest price, which brings the multipliers near one."""
        quadratic = self._qcqp.quadratic
        steepest = abs(2 * quadratic * x + self._qcqp.price).max(initial=0.0)
        return float(max(steepest, 1e-3 * quadratic.max(initial=0.0))) or 1.0

    def _proximal_weights(self) -> Floats:
        """Weights on the squared step, to fix the dispatch that the slacks leave free."""
        return np.full(len(self._qcqp.start), 1e-3)

    def _budget_nearly_spent(self) -> bool:
        budget = self._budget
        return (
            budget.max_iterations - budget.iterations < CLOSING_STEPS
            or budget.deadline - time.monotonic() < CLOSING_STEPS * self._step_seconds
        )

    def _evaluated(
        self, x: Floats, stage: Stage, split: Floats, penalty: Floats, last_step: Floats
    ) -> Iterate:
        excess = abs(self._qcqp.excess(self._qcqp.values(x)))
        hard_excess = np.maximum(excess[~self._relaxed] - NEARLY_FEASIBLE_PU, 0).sum()
        violation = float(np.linalg.norm(excess[self._relaxed]) + LARGEST_PENALTY * hard_excess)
        worst = float(excess.max(initial=0.0))
        cost = self._qcqp.cost(x)
        return Iterate(
            x,
            cost,
            violation,
            worst,
            worst <= FEASIBLE_PU,
            stage,
            split,
            penalty,
            last_step,
        )
