"""The steps of FPP-SCA on a feeder whose power flow has eliminated the voltages."""

from collections.abc import Iterable

import numpy as np

from ..arrays import Floats, Ints
from .area_pool import pool_for
from .by_osqp import solve_by_osqp
from .curvature import Curvature, reserved_slots
from .dual import least_value
from .iterate import ADJOINT_ERROR, FEASIBLE_PU, Evaluator, Iterate
from .rows import admit, stale_rows, update_rows
from .slacks import SlackDescent
from .subproblem import QP, ROW_TOLERANCE_PU, Subproblem

NEAR_PU = 5e-4
PATIENCE = 3  # steps, after which rows are checked and the network's curvature is measured
FEW_ROWS = 6  # binding rows that cost less to make anew than the steps that old ones add
MISSES = 4  # steps that leave the limits by no less than before, after which the slacks come first


class ReducedSurrogate:
    """Keeps its rows and multipliers from one solve to the next. Call `begin` before each."""

    def __init__(self, evaluator: Evaluator, qp: QP) -> None:
        self._qp, size = qp, len(evaluator.units.ratings)
        self.pool = pool_for(evaluator, reserved_slots(evaluator), whole=qp == "osqp")
        self._network_gradient = np.zeros(size)
        self._gap, self._adjoint = 0.0, np.zeros(0, complex)
        self._curvature = Curvature(evaluator, self.pool)
        self._resumed: tuple[Ints, Floats] | None = None
        self.adopt(evaluator)

    def _reset(self) -> None:
        self._steps = self._misses = 0
        self._was_feasible = False
        self._last_miss = np.inf
        # How far inside the limits the steps aim. More makes the first try land inside more often.
        self._inside = FEASIBLE_PU * (0.5 if self._gap < 1e-5 else 1.5)
        self._curvature.damping = 0.0
        self._descent: SlackDescent | None = None
        self._stale: Ints | None = None

    def adopt(self, evaluator: Evaluator) -> None:
        """Go on with the same feeder at other positions. Its old rows are still near enough."""
        self._model = evaluator
        if len(self._adjoint) != evaluator.flow.branch_count:
            self._adjoint = np.zeros(evaluator.flow.branch_count, complex)

    def resume(self, limits: Ints, y: Floats) -> None:
        """Start the next solve from these binding limits and their multipliers."""
        known = (limits >= 0) & (limits < len(self.pool.holds)) & (y > 0)
        fresh = ~self.pool.holds[limits[known]]
        self._resumed = limits[known][fresh], y[known][fresh]

    def begin(self, point: Iterate, gap: float, most_steps: float = np.inf) -> Iterate:
        """Start a solve that ends when the cost can fall by no more than the share `gap`."""
        model, pool, self._gap = self._model, self.pool, gap
        self._most_steps = most_steps
        self._reset()
        if model.supply is None:
            self._curvature.network = 0.0
        if self._resumed is not None:
            slots = pool.claim(self._resumed[0], point.excess)
            pool.y[slots], self._resumed = self._resumed[1][: len(slots)], None
            pool.make(model, point, slots)
            self._lagrangian_gradient(point)
        if not model.can_move:  # as at night
            point.settled = True
        elif point.supply is None and (
            not point.feasible or self._complementarity_gap(point) > self._allowed(point)
        ):
            # The last interval's will do for a step.
            point.lagrangian_gradient = point.cost_gradient + self._network_gradient
        elif point.feasible:
            self._judge(point)
        return point

    def pursue(self, point: Iterate) -> Iterate | None:
        """Head for the cheapest point within the limits. If that fails, only lower the slacks."""
        self._steps, self._was_feasible = self._steps + 1, self._was_feasible or point.feasible
        if self._steps > self._most_steps:
            return None
        if self._steps > 4 * PATIENCE:  # steps that near a curved limit from outside never arrive
            self._inside = min(1.5 * self._inside, 2e-5)
        if self._descent and point.violation < 0.2 * self._descent.start_violation:
            self._descent = None  # the conflict may have lain in the linearisation
        if self._descent is None:
            self._renew_rows(point)
            circling = self._misses > MISSES and not self._was_feasible
            if not circling and (x := self._cheapest(point)) is not None:
                return self._move(point, x)
            if not (self._was_feasible or (circling and self._model.optional)):
                return None
            self._descent = SlackDescent(self._model, self.pool, point)
        else:
            admit(self._model, self.pool, point)
        following = self._descent.step(point, self._excess(point))
        if following.feasible:
            self._judge(following)
        return following

    def improve(self, point: Iterate) -> Iterate | None:
        """The same step, until it keeps leaving the limits, as where a voltage law jumps."""
        if point.settled or self._misses > 3 * MISSES:
            return None
        following = self.pursue(point)
        if following and point.feasible and not following.feasible and self._misses > 3 * MISSES:
            return self._edge(point, following)
        return following

    def restarts(self) -> Iterable[Iterate]:
        return ()

    def concede(self, point: Iterate) -> None:
        """A conflict is left to `Relief`."""

    def _renew_rows(self, point: Iterate) -> None:
        model, pool = self._model, self.pool
        if self._steps == 1:
            self._curvature.follow_supply(model, point)
        if self._stale is not None:
            pool.make(model, point, self._stale)
            self._stale = None
        if model.limits.has_lines:
            self._curvature.follow_lines(model, point)
        if not point.feasible:
            admit(model, pool, point, first_step=self._steps == 1)

    def _excess(self, point: Iterate) -> Floats:
        # At a feasible point, a limit that is just met may be one that no unit can move.
        return self.pool.excess(point.excess, self._inside, 0.0 if point.feasible else np.inf)

    def _cheapest(self, point: Iterate) -> Floats | None:
        pool, gradient = self.pool, point.lagrangian_gradient
        gradient = self._lagrangian_gradient(point) if gradient is None else gradient
        step = Subproblem(
            pool.matrix(), pool.spans, self._excess(point), pool.softness,
            pool.y[: pool.size].copy(), self._model.regions, point.x, gradient.copy(),
            self._curvature.diagonal(self._steps - PATIENCE + 1),
        )  # fmt: skip
        # A step that is to cure a large violation need be no more exact than its rows.
        tolerance = max(ROW_TOLERANCE_PU, min(2e-4 * point.violation, 1e-5))
        x = solve_by_osqp(step) if self._qp == "osqp" else step.solve(tolerance)
        if x is not None:
            pool.y[pool.reserved : pool.size] = step.y[pool.reserved :]
            self._predicted_gradient = step.gradient
        return x

    def _move(self, point: Iterate, x: Floats) -> Iterate | None:
        for _ in range(7):
            if (following := self._model.at(x, point.state)) is not None:
                break
            x = 0.5 * (x + point.x)  # the step went past the edge of collapse
        else:
            return None
        # A law's jump would pass for an error in the rows.
        if self._steps < PATIENCE and not self._model.flow.jumps_between(
            point.state, following.state
        ):
            update_rows(self.pool, point, following)
        near = not following.feasible and following.violation < NEAR_PU
        if near and self._steps < PATIENCE and following.supply is None:
            # The next step is so short that the forecast gradient will do for it.
            moved = following.cost_gradient - point.cost_gradient
            following.lagrangian_gradient = self._predicted_gradient + moved
            return following
        gradient = self._judge(following)
        if self._steps >= PATIENCE:
            self._count_miss(point, following)
        if not following.settled and (self._steps >= PATIENCE or following.supply is not None):
            # The steps before went by rough gradients, whose error would pass for curvature.
            if self._steps > PATIENCE or following.supply is not None:
                self._curvature.learn(x - point.x, gradient - self._predicted_gradient)
            # Opposed limits have large multipliers, which magnify even small errors in their rows.
            late = self._steps >= 2 * PATIENCE and following.violation < NEAR_PU
            self._stale = self.pool.in_play(following.excess)
            few = len(self._stale) <= FEW_ROWS and self._steps == PATIENCE and following.feasible
            if not (late or few):
                self._stale = stale_rows(self.pool, point, following)
        return following

    def _count_miss(self, point: Iterate, following: Iterate) -> None:
        """Shorten the steps while they keep breaking limits whose rows they had."""
        held = self.pool.limits[self.pool.reserved : self.pool.size]
        miss = 0.0 if following.feasible else following.excess.take(held).max(initial=0.0)
        if miss > FEASIBLE_PU and miss > 0.5 * point.excess.take(held).max():
            if miss > 0.7 * self._last_miss:
                self._misses += 1
                self._curvature.damp()
            self._last_miss = miss
        elif point.feasible:
            self._curvature.damping *= 0.3

    def _edge(self, inside: Iterate, outside: Iterate) -> Iterate:
        """The last feasible point on the way from one to the other."""
        beyond = outside.x
        for _ in range(6):
            x = 0.5 * (inside.x + beyond)
            middle = self._model.at(x, outside.state)
            inside, beyond = (middle, beyond) if middle and middle.feasible else (inside, x)
        return inside

    def _lagrangian_gradient(self, point: Iterate) -> Floats:
        """The exact gradient of ``cost + y . excess``, per kW and kvar, by one adjoint solve."""
        model, pool = self._model, self.pool
        y = pool.y[: pool.size]
        if point.supply is None and not np.count_nonzero(y):
            self._network_gradient = np.zeros(len(point.x))
        else:
            functional = model.limits.functional(point.phasors, pool.limits[: pool.size], y)
            if point.supply is not None:
                functional += point.supply
            error = ADJOINT_ERROR if self._steps < PATIENCE else 0.01 * ADJOINT_ERROR
            self._network_gradient = model.gradient(point, functional, error, self._adjoint)
        point.lagrangian_gradient = point.cost_gradient + self._network_gradient
        return point.lagrangian_gradient

    def _judge(self, point: Iterate) -> Floats:
        """Settle a feasible point whose duality gap, with the limits linearised, is small."""
        gradient, point.settled = self._lagrangian_gradient(point), False
        if point.feasible:
            fall = -least_value(
                self._model.regions, point.x, gradient, self._curvature.lower_bound()
            )
            point.settled = self._complementarity_gap(point) + fall <= self._allowed(point)
        return gradient

    def _complementarity_gap(self, point: Iterate) -> float:
        """The part of the gap that is room left at the binding limits."""
        return self.pool.complementarity_gap(point.excess, 2 * self._inside + FEASIBLE_PU)

    def _allowed(self, point: Iterate) -> float:
        """The gap at which a solve ends. It widens once a solve has taken long."""
        delay = 1.0 + max(self._steps - 4 * PATIENCE, 0)
        floor = 1e-10 * self._curvature.cost_scale * min(delay, 30) ** 3
        return min(self._gap * delay, 5e-4) * abs(point.cost) + floor
