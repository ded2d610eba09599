"""Decides the positions of the commanded taps and capacitors, above the inverters' planner."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ....federates.feeder import FeederModel
from ....federates.signals import Setpoints
from ....solver.arrays import Bools, Floats
from ....solver.driver import Budget
from ....solver.positions.moves import Moves
from ....solver.positions.search import search_positions, warm_up_search
from ....solver.problem import Problem
from ....solver.solution import Solution
from .constants import MEMORY_S, WORSE_PU
from .history import History, Prospect
from .review import Review, Shortfall
from .terms import Commanded, Devices
from .tracking import Tracking
from .wear import Wear


class _Plan(Protocol):
    @property
    def solution(self) -> Solution: ...


P_co = TypeVar("P_co", bound=_Plan, covariant=True)


class InverterPlanner(Protocol[P_co]):
    """Plans one decision, on the network at given positions."""

    def plan(self) -> P_co: ...

    def prospect(self) -> Prospect: ...

    def dimmest_pu(self, plan: Solution) -> Floats | None:
        """The voltages under a plan in the least sun that may come; None if the sun will stay."""


class Supervisor:
    """Each decision is `observe`, then `decide`. `lag` is a report's age, in decisions."""

    def __init__(
        self, model: FeederModel, problem: Problem, terms: Commanded, interval_s: float, lag: int
    ) -> None:
        controls = [model.controls[k] for k in terms.controls]
        self._chosen, self._names = np.array(terms.controls), tuple(one.name for one in controls)
        self._wear = Wear(controls, model.stamps(terms.controls), terms)
        self._tracking = Tracking(controls, interval_s, lag)
        self._review = Review(problem, interval_s, terms.operation_kwh)
        self._history = History()
        self._measured, self._time_s = model.state.positions, 0.0
        self._postponed = False  # the last decision had no time left for its search
        self._held = np.zeros(len(problem.v_max), bool)  # probes seen under their upper limits
        warm_up_search()

    def observe(self, time_s: float, measured: Floats) -> Floats:
        """Take in every control's position. Returns them without the error of the reports."""
        self._time_s, self._measured = time_s, measured
        self._wear.pass_time(time_s)
        self._review.called_for |= self._tracking.observe(measured[self._chosen])
        return self._among(measured, self._tracking.reported)

    def open_moves(self) -> Moves:
        """What the controls may do once their dwell times are over. Prices are in kWh."""
        moves = self._wear.moves(np.inf, self._tracking.expected(), self._tracking.stuck)
        return replace(moves, price=moves.price * MEMORY_S / 3600)

    def moves(self) -> Moves:
        """What the commanded controls may do now, and at what price."""
        return self._wear.moves(self._time_s, self._tracking.expected(), self._tracking.late)

    def decide(self, planner_at: Callable[[Floats], InverterPlanner[P_co]], budget: Budget) -> P_co:
        """Plan the inverters, and plan them again if the positions should change."""
        self._probe_stuck()
        planner = planner_at(self._expected())
        self._history.add(self._time_s, (prospect := planner.prospect()).now)
        # Positions that are taken over may be far off, where a plan would labour to no purpose.
        first = self._postponed or bool(np.isnan(self._tracking.command).any())
        if first:
            self._tell(self._search(prospect, budget, cold=True))
            planner = planner_at(self._expected())
        plan, self._postponed = planner.plan(), False
        left = self._shortfall(planner, plan.solution)
        if not first:
            if not self._review.is_due(self._time_s, left, self._resting()):
                return plan
            found = self._search(prospect, budget)
            if budget.exhausted:
                self._postponed = True
            elif not np.array_equal(found, self._tracking.expected()):
                self._tell(found)
                planner = planner_at(self._expected())
                left = self._shortfall(planner, (plan := planner.plan()).solution)
        self._review.searched(self._time_s, left, self._resting())
        return plan

    def command(self) -> Floats:
        """For every control of the feeder; NaN for those that keep their local control."""
        return self._among(np.full(len(self._measured), np.nan), self._tracking.command)

    def devices(self) -> Devices:
        tracking, wear, names = self._tracking, self._wear, self._names
        stuck, exhausted = compress(names, tracking.stuck), compress(names, wear.exhausted)
        return Devices(names, tracking.command, wear.used.copy(), (*stuck,), (*exhausted,))

    def override(self, setpoints: Setpoints | None) -> None:
        """Note what went out in place of a decision."""
        if setpoints is not None and len(setpoints.positions):
            self._tracking.tell(setpoints.positions[self._chosen])
        else:
            self._tracking.tell(np.full(len(self._chosen), np.nan))

    def checkpoint(self) -> dict[str, NDArray[Any]]:
        return {"operations": self._wear.checkpoint()}

    def restore(self, saved: Mapping[str, NDArray[Any]]) -> None:
        """Budgets and dwell times go on. Positions are taken over afresh, as they are found."""
        if "operations" in saved:
            self._wear.restore(saved["operations"])

    def _search(self, prospect: Prospect, budget: Budget, cold: bool = False) -> Floats:
        moves = self.moves()
        if all(len(allowed) == 1 for allowed in moves.allowed):
            return np.concatenate(moves.allowed)
        cases = self._history.cases(prospect)
        return search_positions(prospect.problem, moves, cases, budget, cold, self._held).positions

    def _shortfall(self, planner: InverterPlanner[Any], plan: Solution) -> Shortfall:
        prospect = planner.prospect()
        if not self._held.all():
            v_max = prospect.problem.v_max if prospect.now.v_max is None else prospect.now.v_max
            self._held |= np.abs(plan.voltages) < v_max + WORSE_PU
        return self._review.shortfall(plan, prospect, planner.dimmest_pu(plan))

    def _tell(self, positions: Floats) -> None:
        """A device that is late keeps the command that it has."""
        tracking = self._tracking
        self._wear.count(self._time_s, tracking.expected(), positions)
        waiting = tracking.late & ~np.isnan(tracking.command)
        tracking.tell(np.where(waiting, tracking.command, positions))

    def _probe_stuck(self) -> None:
        """Shorten a stuck device's command to one step, lest it leap when it comes free."""
        tracking = self._tracking
        if tracking.stuck.any():
            due = tracking.stuck & ~self._wear.dwelling(self._time_s)
            tracking.tell(np.where(due, tracking.probes(), tracking.command))

    def _resting(self) -> Bools:
        return self._wear.resting(self._time_s) | self._tracking.late

    def _expected(self) -> Floats:
        return self._among(self._measured, self._tracking.expected())

    def _among(self, every: Floats, commanded: Floats) -> Floats:
        positions = every.copy()
        positions[self._chosen] = commanded
        return positions
