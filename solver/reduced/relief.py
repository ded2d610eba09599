"""Solves a `Conflict` by sequential quadratic programming, on the OPF's own kind of subproblem.

The subproblem is nearly a linear program, which is slow where hundreds of limits bind. So steps
and multipliers are damped, and tolerances widened, in proportion to the number that bind. What one
interval leaves undone, the next takes up from its warm start.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Floats, Ints
from ..driver import Budget
from .area_pool import pool_for
from .area_rows import AreaRows
from .conflict import CLASSES, Conflict
from .dual import nearest
from .iterate import ADJOINT_ERROR, Evaluator, Iterate
from .rows import admit, stale_rows, update_rows
from .subproblem import Subproblem

MOST_STEPS = 40
FEW = 10  # binding limits, up to which a subproblem is quick as it stands
DAMPING = 0.6  # for each further one
GAP_PU = 2e-5  # for each binding limit: a solve ends when a step changes less than this is worth
INSIDE_PU, MOST_INSIDE_PU = 5e-5, 5e-4  # how far inside a limit that holds the steps aim
NEAR_PU = 1e-3  # a limit gets a row for both of its bounds only if they lie as near as this
_LEVELS = np.tile([0.0, 10.0, 0.0, 10.0, 100.0, -1.0], (CLASSES // 2, 1))  # t, as units' regions


class Relief:
    """Keeps its rows and multipliers from one solve to the next."""

    conflict: Conflict  # the last one solved

    def __init__(self, model: Evaluator) -> None:
        self.pool = pool_for(model)
        self._y = np.zeros((2, model.limits.count))  # of each limit's ceiling, and of its level

    def solve(self, model: Evaluator, start: Iterate, budget: Budget) -> Iterate:
        """The best harmless point that is found, which at worst is no control."""
        free, dark = (
            model.at(nearest(model.regions, model.uncontrolled(sun)), start.state) for sun in (1, 0)
        )
        self._model, self.conflict = model, Conflict(model, free or start, dark)
        conflict, pool = self.conflict, self.pool
        self._y[1, conflict.classes < 0] = 0.0
        # `dark` is no candidate: a solve that is cut short would switch the whole fleet off.
        best = min(free or start, start, key=conflict.rank)
        point = min(best, start, key=conflict.merit)
        levels, damping = 0.9 * conflict.levels(start), 0.0
        for _ in range(MOST_STEPS):
            if not budget.spend():
                break
            admit(model, pool, self._against(point, levels), batch=2)
            x, levels, predicted = self._step(point, levels, damping)
            if (trial := model.at(x, point.state)) is None:
                damping = max(10.0 * damping, 1.0)
                continue
            best = min(best, trial, key=conflict.rank)
            values = conflict.value(trial), conflict.value(point), predicted
            gap = conflict.price * GAP_PU * (1 + np.count_nonzero(pool.y))
            if not conflict.harm(trial) and max(values) - min(values) < gap:
                return trial if values[0] < conflict.value(best) + gap else best
            before, after = self._against(point, levels), self._against(trial, levels)
            update_rows(pool, before, after)
            pool.make(model, trial, stale_rows(pool, before, after))
            held, unheld = pool.worst(after.excess)
            promised = conflict.merit(point) - predicted
            gained = conflict.merit(point) - conflict.merit(trial)
            if gained > 0.5 * promised:
                damping *= 0.3
            elif gained < 0.1 * promised and held >= unheld:  # else missing rows are to blame
                damping = min(max(4.0 * damping, 0.1), 1e3)
            point = trial
        return min(best, self._harmless_part(best, point), key=conflict.rank)

    def _step(self, point: Iterate, levels: Floats, damping: float) -> tuple[Floats, Floats, float]:
        """The subproblem's setpoints, levels and objective. `levels` are those last predicted."""
        model, pool, conflict, size = self._model, self.pool, self.conflict, len(point.x)
        is_level, slots = self._rows_wanted(levels)
        limits = pool.limits[slots]
        y, classes = self._y[is_level, limits], conflict.classes[limits]
        binding, now = max(int(np.count_nonzero(y)), 1), conflict.levels(point)
        inside = min(INSIDE_PU * max(binding / FEW, 1.0), MOST_INSIDE_PU)
        e0 = conflict.e0[limits]
        aims = np.where(
            classes >= 0, e0 + INSIDE_PU, np.maximum(e0, -inside)
        )  # no control meets them
        bounds = np.where(is_level, now[classes] - INSIDE_PU, aims)
        # Each row is scaled by the room between its aim and its ceiling, and met to a part of that.
        room = np.where(is_level, inside, np.minimum(conflict.ceilings[limits] - aims, inside))
        # A proximal term on the multipliers, which leaves no slack once they have settled.
        softness = 0.1 * room / (3.0 * y + conflict.price / binding)
        excess = point.excess[limits] - bounds + softness * y

        # The last row is the norm of the slacks, which gives their squares some curvature.
        slacks = conflict.slacks(point)
        norm = float(np.linalg.norm(slacks))
        of_norm = self._gradient(point, conflict.broken, slacks / (norm + 1e-300))
        on_levels = -1.0 * (
            np.append(np.where(is_level, classes, -1), -1)[:, None] == range(CLASSES)
        )
        gradient = conflict.effort_gradient(point.x) + self._gradient(point, limits, y)
        y, room = np.append(y, norm / conflict.softness), np.append(room, inside)
        curvature = conflict.curvature(damping + DAMPING * max(binding - FEW, 0))
        step = Subproblem(
            rows=self._rows(slots, of_norm, on_levels, room),
            spans=np.tile([0, size + CLASSES], (len(y), 1)),
            excess=np.append(excess, norm) / room,
            softness=np.append(softness, conflict.softness) / room**2,
            y=y * room,
            regions=np.vstack([model.regions, _LEVELS]),
            centre=np.append(point.x, now),
            gradient=np.append(gradient + y[-1] * of_norm, conflict.prices + y @ on_levels),
            curvature=np.append(curvature, [conflict.price] * CLASSES),
        )
        found = step.solve(tolerance=0.6 if binding > FEW else 0.03)
        assert found is not None  # every row is soft
        self._y[is_level, limits] = (step.y / room)[:-1]
        pool.y[: pool.size] = self._y[:, pool.limits[: pool.size]].sum(axis=0)
        x, levels = found[:size].copy(), found[size:]
        norm = max(norm + float(of_norm @ (x - point.x)), 0.0)
        return x, levels, conflict.objective(x, np.maximum(levels - INSIDE_PU, 0.0), norm)

    def _rows(
        self, slots: Ints, of_norm: Floats, on_levels: Floats, room: Floats
    ) -> Floats | AreaRows:
        """The slots' rows and then the norm's, over the setpoints and the levels, per `room`."""
        rows, scale = self.pool.matrix(), 1.0 / room[:, None]
        if not isinstance(rows, AreaRows):
            return np.asarray(np.hstack([np.vstack([rows[slots], of_norm]), on_levels]) * scale)
        # The norm and the levels are felt in every area, as the hubs are.
        own = np.zeros((len(room), rows.own.shape[1]))
        np.multiply(rows.own[slots], scale[:-1], out=own[:-1])
        shared = np.hstack([block_diag(rows.shared[slots], 1.0), on_levels]) * scale
        hub_rows = block_diag(np.vstack([rows.hub_rows, of_norm]), np.eye(CLASSES))
        area, used = np.append(rows.area[slots], 0), shared.any(axis=0)
        return AreaRows(rows.areas, own, area, shared[:, used], hub_rows[used])

    def _rows_wanted(self, levels: Floats) -> tuple[Ints, Ints]:
        """For each row of the subproblem: whether it is for a level or a ceiling, and its slot."""
        pool, conflict = self.pool, self.conflict
        self._y[:, ~pool.holds] = 0.0
        limits = pool.limits[: pool.size]
        above = conflict.e0[limits] - np.append(levels, np.inf)[conflict.classes[limits]]
        wanted = np.array([above < NEAR_PU, above > -NEAR_PU]) | (self._y[:, limits] > 0.0)
        is_level, slots = np.nonzero(wanted)
        return is_level, slots

    def _gradient(self, point: Iterate, limits: Ints, weights: Floats) -> Floats:
        functional = self._model.limits.functional(point.phasors, limits, weights)
        return self._model.gradient(point, functional, ADJOINT_ERROR)

    def _against(self, point: Iterate, levels: Floats) -> Iterate:
        """The point, with its excess counted from what the subproblem would hold it to."""
        conflict = self.conflict
        bounds = np.minimum(conflict.ceilings, np.append(levels, np.inf)[conflict.classes])
        return replace(point, excess=point.excess - bounds)

    def _harmless_part(self, safe: Iterate, harmful: Iterate) -> Iterate:
        """As far from one point towards the other as the ceilings allow."""
        room, rise = self.conflict.ceilings - safe.excess, harmful.excess - safe.excess
        over = rise > np.maximum(room, 0.0)
        share = 0.9 * max(float(np.min(room[over] / rise[over], initial=1.0)), 0.0)
        return self._model.at(safe.x + share * (harmful.x - safe.x), safe.state) or safe
