"""The steps of FPP-SCA on a feeder whose power flow has eliminated the voltages."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from .dual import P_HIGH, P_LOW, Q_HIGH, respond
from .iterate import FEASIBLE_PU, Evaluator, Iterate
from .pool import Pool
from .subproblem import QP, Subproblem

CONCESSION_PU = 2e-4  # by which a slack may grow past its least size, to lower the cost
SLACK_GAP_PU = 1e-5  # slacks are settled when their norm cannot fall by more
LEAST_CURVATURE = 1e-4  # of a unit's price over its rating; keeps linear costs strictly convex
ROW_ERROR, ADJOINT_ERROR = 0.03, 3e-3  # the last sweep's relative change
PATIENCE = 3  # steps, after which rows are renewed and curvature is measured
_ONE = np.ones(1)


class ReducedSurrogate:
    """Keeps its rows and multipliers from one solve to the next. Call `begin` before each."""

    def __init__(self, evaluator: Evaluator, qp: QP) -> None:
        self._qp = qp
        size = len(evaluator.units.ratings)
        phases = evaluator.supply.phases if evaluator.supply else 0
        self.pool = Pool(evaluator.limits.count, size, 2 * phases)
        self._network_pull = np.zeros(size)
        self._scratch = np.empty(size), np.empty((size // 2, 3))
        self._bend = 0.0  # the network's measured curvature, times the units' ratings
        self._resumed: tuple[Ints, Floats] | None = None
        self.adopt(evaluator)

    def adopt(self, evaluator: Evaluator) -> None:
        """Go on with the same feeder at other positions. Its old rows are still near enough."""
        self._model, units = evaluator, evaluator.units
        self._adjoint = np.zeros(evaluator.flow.branch_count, complex)
        price = np.abs(units.linear) + units.quadratic * units.ratings
        typical = max(price.sum() / max(np.count_nonzero(price), 1), evaluator.supply_price) or 1.0
        self._curvature = np.maximum(2 * units.quadratic, LEAST_CURVATURE * typical / units.ratings)
        # Linear prices start with more, which keeps the first steps short.
        self._caution = np.where(units.quadratic > 0, 0.0, 100.0 * self._curvature)
        self._linear = bool(self._caution.any())
        self._least_gap = 1e-10 * typical * units.ratings.sum()

    def resume(self, limits: Ints, y: Floats) -> None:
        """Start the next solve from these binding limits and their multipliers."""
        known = (limits >= 0) & (limits < len(self.pool.holds)) & (y > 0)
        fresh = ~self.pool.holds[limits[known]]
        self._resumed = limits[known][fresh], y[known][fresh]

    def begin(self, point: Iterate, gap: float) -> Iterate:
        """Start a solve that ends when the cost can fall by no more than the share `gap`."""
        self._gap, self._steps, self._inside = gap, 0, 0.5 * FEASIBLE_PU
        self._damping: float | None = None  # set while only the slacks are being lowered
        self._surprise: Floats | None = None
        regions = self._model.regions
        if self._model.supply is None:
            self._bend = 0.0
        if self._resumed is not None:
            slots = self.pool.claim(self._resumed[0], point.excess)
            self.pool.y[slots] = self._resumed[1][: len(slots)]
            self._resumed = None
            self._make_rows(point, slots)
            self._pull(point)
        if (regions[:, P_LOW:Q_HIGH:2] == regions[:, P_HIGH : Q_HIGH + 1 : 2]).all():
            point.settled = True  # nothing can move, as at night
        elif point.feasible:
            self._judge(point)
        elif point.supply is None:
            point.pull = point.gradient + self._network_pull  # last interval's will do for a start
        return point

    def pursue(self, point: Iterate) -> Iterate | None:
        """Head for the cheapest point within the limits; if there is none, lower the slacks."""
        self._steps += 1
        if self._damping is None:
            self._renew_rows(point)
            x = self._cheapest(point)
            if x is not None:
                return self._move(point, x)
        return self._lower_slacks(point)

    def improve(self, point: Iterate) -> Iterate | None:
        if point.settled:
            return None
        if point.feasible:
            self._damping = None
        return self.pursue(point)

    def restarts(self) -> Iterable[Iterate]:
        """None: short of collapse, voltages are so nearly linear that the slacks have one minimum."""
        return ()

    def concede(self, point: Iterate) -> Iterate | None:
        if self._steps == 0:
            return None
        widening = np.where(point.excess > FEASIBLE_PU, point.excess + CONCESSION_PU, 0.0)
        self._model.limits.bounds = self._model.limits.bounds + widening
        self._steps, self._surprise = 0, None
        conceded = replace(point, excess=point.excess - widening, violation=0.0, feasible=True)
        self._judge(conceded)
        return conceded

    def _cheapest(self, point: Iterate) -> Floats | None:
        pool = self.pool
        pull = self._pull(point) if point.pull is None else point.pull
        curvature = self._bent()
        if self._linear:
            curvature = curvature + self._caution * 0.3 ** max(self._steps - PATIENCE + 1, 0)
        if self._steps > 4 * PATIENCE:  # a voltage law that jumps can hop across a limit for ever
            self._inside = min(1.5 * self._inside, 5e-5)
        step = self._subproblem(point, pool.softness, pool.y[: pool.size].copy(), pull, curvature)
        x = step.solve(self._qp)
        if x is not None:
            pool.y[pool.reserved : pool.size] = step.y[pool.reserved :]
            self._step = step
        return x

    def _bent(self, share: float = 1.0) -> Floats:
        if not self._bend:
            return self._curvature
        return self._curvature + share * self._bend / self._model.units.ratings

    def _subproblem(
        self, point: Iterate, softness: Floats, y: Floats, pull: Floats, curvature: Floats
    ) -> Subproblem:
        pool = self.pool
        excess = point.excess.take(pool.limits[: pool.size]) + self._inside
        if point.feasible:  # a limit that is just met may be one that no unit can move
            np.minimum(excess, 0.0, out=excess)
        excess[: pool.reserved] = 0.0
        return Subproblem(
            pool.rows, pool.spans, excess, softness, y,
            self._model.regions, point.x, pull.copy(), curvature,
        )  # fmt: skip

    def _move(self, point: Iterate, x: Floats) -> Iterate | None:
        following = self._model.at(x, point.state)
        for _ in range(6):  # the step may have gone past the edge of collapse
            if following is not None:
                break
            x = 0.5 * (x + point.x)
            following = self._model.at(x, point.state)
        if following is None:
            return None
        self._judge(following)
        if not following.settled and (self._steps >= PATIENCE or following.supply is not None):
            self._learn(point, following)
        return following

    def _pull(self, point: Iterate) -> Floats:
        """The exact gradient of the Lagrangian, by one adjoint solve."""
        model, pool = self._model, self.pool
        y = pool.y[: pool.size]
        if point.supply is None and not np.count_nonzero(y):
            self._network_pull = np.zeros(len(point.x))
        else:
            functional = model.limits.functional(point.phasors, pool.limits[: pool.size], y)
            if point.supply is not None:
                functional += point.supply
            error = ADJOINT_ERROR if self._steps < PATIENCE else 0.01 * ADJOINT_ERROR
            self._network_pull = model.gradient(point, functional, error, self._adjoint)
        point.pull = point.gradient + self._network_pull
        return point.pull

    def _judge(self, point: Iterate) -> None:
        """Settle a feasible point whose duality gap, with the limits linearised, is small."""
        pull, pool = self._pull(point), self.pool
        point.settled = False
        if point.feasible:
            y = pool.y[: pool.size]
            unused = -point.excess.take(pool.limits[: pool.size]) - (self._inside + 2 * FEASIBLE_PU)
            gap = y.dot(np.maximum(unused, 0.0))
            gap -= respond(self._model.regions, point.x, pull, self._bent(0.1), *self._scratch)
            patience = 1.0 + max(self._steps - 4 * PATIENCE, 0)
            allowed = min(self._gap * patience, max(self._gap, 5e-4)) * abs(point.cost)
            point.settled = bool(gap <= allowed + self._least_gap * patience**3)

    def _learn(self, point: Iterate, following: Iterate) -> None:
        """Compare a step with its forecast, to find stale rows and the network's curvature."""
        step, units, pool = self._step, self._model.units, self.pool
        d = following.x - point.x
        assert following.pull is not None
        length = d.dot(d / units.ratings)
        if length > 0.0:
            bend = d.dot(following.pull - step.pull - 2.0 * units.quadratic * d) / length
            ceiling = 10.0 * (self._bend + np.max(self._curvature * units.ratings))
            self._bend = min(max(bend, 0.3 * self._bend), ceiling)
        active = pool.reserved + np.flatnonzero(pool.y[pool.reserved : pool.size])
        rows = pool.rows[active]
        moved = (following.excess - point.excess)[pool.limits[active]]
        self._surprise = np.zeros(pool.size)
        self._surprise[active] = np.abs(moved - rows @ d) / (np.abs(rows) @ np.abs(d) + FEASIBLE_PU)

    def _renew_rows(self, point: Iterate) -> None:
        model, pool = self._model, self.pool
        if model.supply is not None and self._steps == 1:
            for phase, weights in enumerate(np.eye(model.supply.phases)):
                functional = model.supply.supply_functional(point.state, weights)
                row = model.gradient(point, functional, ROW_ERROR)
                pool.put(2 * phase, row)
                pool.put(2 * phase + 1, -row)
                pool.softness[2 * phase : 2 * phase + 2] = model.supply.softness
        if self._surprise is not None:
            self._make_rows(point, np.flatnonzero(self._surprise > 0.05))
            self._surprise = None
        if not point.feasible:
            self._admit(point)

    def _admit(self, point: Iterate) -> None:
        """Give rows to the worst of the broken limits that have none, and to a sample of the rest."""
        pool, excess = self.pool, point.excess
        broken = ((excess > FEASIBLE_PU) > pool.holds).nonzero()[0]
        if len(broken) and self._steps == 1 and pool.size > pool.reserved:
            # The first step mostly cures those that are less broken than the ones in hand.
            broken = broken[excess[broken] > excess[pool.limits[pool.reserved : pool.size]].max()]
        if len(broken) == 0:
            return
        broken = broken[np.argsort(-excess[broken], kind="stable")]
        half = 3 + len(point.x) // 60
        rest = broken[half:]
        chosen = np.concatenate([broken[:half], rest[:: max(1, len(rest) // half)][:half]])
        self._make_rows(point, pool.claim(chosen, excess))

    def _make_rows(self, point: Iterate, slots: Ints) -> None:
        model, pool = self._model, self.pool
        for slot in slots.tolist():
            functional = model.limits.functional(point.phasors, pool.limits[slot : slot + 1], _ONE)
            pool.put(slot, model.gradient(point, functional, ROW_ERROR))

    def _lower_slacks(self, point: Iterate) -> Iterate | None:
        """A Levenberg-Marquardt step on the sum of the squared slacks."""
        model, pool = self._model, self.pool
        if self._damping is None:
            self._slack_pull = self._slack_gradient(point)
            self._damping = 0.003 * float(np.abs(self._slack_pull).mean()) + 1e-300
        else:
            self._admit(point)
        if point.settled:
            return point
        # The pooled limits stand in for the curvature of the other broken ones.
        held = np.maximum(point.excess.take(pool.limits[: pool.size]), 0.0)
        held[: pool.reserved] = 0.0
        weight = point.violation**2 / max(held.dot(held), 1e-3 * point.violation**2, 1e-300)
        softness = np.full(pool.size, 1.0 / max(weight, 1.0))
        softness[: pool.reserved] = 1e30
        y = held / softness
        curvature = self._damping / model.units.ratings
        x = self._subproblem(point, softness, y, self._slack_pull, curvature).solve(self._qp)
        following = None if x is None else model.at(x, point.state)
        if following is None or following.violation >= point.violation:
            self._damping *= 10.0
            moved = 1.0 if x is None else np.abs((x - point.x) / model.units.ratings).max()
            point.settled = not point.feasible and bool(moved < 1e-3)
            return point
        if following.feasible:
            self._judge(following)
            return following
        self._damping /= 3.0
        self._slack_pull = self._slack_gradient(following)
        fall = point.violation - following.violation
        following.settled |= fall < min(0.1 * SLACK_GAP_PU, 1e-3 * point.violation)
        return following

    def _slack_gradient(self, point: Iterate) -> Floats:
        """The gradient of half the squared slacks. Settles the point if no step can lower them."""
        model = self._model
        broken = np.flatnonzero(point.excess > 0.0)
        functional = model.limits.functional(point.phasors, broken, point.excess[broken])
        pull = model.gradient(point, functional, ADJOINT_ERROR)
        faint = (1e-4 * np.abs(pull).mean() + 1e-300) / model.units.ratings
        fall = -respond(model.regions, point.x, pull, faint, *self._scratch)
        size = point.violation
        point.settled = not point.feasible and fall <= size * min(SLACK_GAP_PU, 0.1 * size)
        return pull
