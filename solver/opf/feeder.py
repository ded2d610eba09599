"""The optimal power flow of a feeder, interval after interval."""

import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bools, Complexes, Floats
from ..driver import Budget
from ..flow import TIGHT_PU
from ..problem import Conditions, Problem
from ..reduced.causes import charges, explained_slacks
from ..reduced.dual import P_HIGH, Q_HIGH, least_value, nearest
from ..reduced.iterate import FLOW_PU, Evaluator, Iterate
from ..reduced.rows import update_rows
from ..reduced.search import COLD_GAP, WARM_GAP, Search
from ..reduced.subproblem import QP
from ..reduced.surrogate import ReducedSurrogate
from ..reduced.units import interleaved
from ..solution import Charge, Dispatch, Slack, Solution, Status, failed_solution

if TYPE_CHECKING:
    from ..full.feeder import FullFeederSolver
    from ..paper.method import PaperFeederSolver


class Voltages(NamedTuple):
    state: Complexes
    magnitudes: Floats  # of the probes, then of what the regulators sense


class Assessment(NamedTuple):
    """Given setpoints under given conditions."""

    state: Complexes
    phasors: Complexes  # of the probes, what the regulators sense, then the lines
    excess: Floats  # in pu, over the upper and then under the lower limit of each
    feasible: bool
    cost: float


class FeederSolver:
    """Each solve starts from the last one's setpoints, voltages, rows and multipliers.

    Where no setpoints give a power flow, the full surrogate says which loads cannot be served.
    """

    def __init__(
        self, problem: Problem, method: Literal["fast", "paper"] = "fast", qp: QP = "dual"
    ) -> None:
        self.problem, self._method, self._qp = problem, method, qp
        self._model = Evaluator(problem)
        # Rows differ with whether the taps follow, so each case keeps its own.
        self._searches: dict[bool, Search] = {}
        self._other: FullFeederSolver | PaperFeederSolver | None = None
        self._state: Complexes | None = None
        self._offset: Floats | None = None  # of the last setpoints from all sun and no vars

    @property
    def evaluator(self) -> Evaluator:
        """The exact power flow, cost and limits on the present network."""
        return self._model

    def update(self, problem: Problem) -> None:
        """Go on, still warm, with the same feeder at other tap, capacitor or switch positions."""
        before, after = self.problem.network.nodes, problem.network.nodes
        if before is not after and not np.array_equal(before.energised, after.energised):
            self._state = None
        last = self._model
        self.problem, self._model, self._other = problem, last.moved(problem), None
        if self._searches and last.areas is not self._model.areas:
            self._searches.clear()  # a switch may have moved units to another area
        for search in self._searches.values():
            search.adopt(self._model)

    def solve(self, conditions: Conditions, budget: Budget | None = None) -> Solution:
        began, budget = time.perf_counter(), budget or Budget()
        model, cold = self._model, self._offset is None
        start = None
        if self._method == "fast":
            model.enter(conditions)
            if conditions.window is not None and conditions.window.generator_kw is not None:
                self._forget_vars(np.isfinite(conditions.window.generator_kw))
            for x, guess in self._starts():
                if (start := model.at(x, guess)) is not None:
                    break
        if start is None:
            self._state = None
            if conditions.optional and self._method == "fast":
                return failed_solution(self.problem)
            return self._solver_with_voltages().solve(conditions, budget)
        spent, bounds = budget.iterations, model.limits.bounds
        search = self._search(conditions.tap_response is not None)
        outcome = search.run(start, conditions, COLD_GAP if cold else WARM_GAP, budget)
        point, status = outcome.point, outcome.status
        self._offset, self._state = point.x - model.ideal, point.state
        if cold or model.limits.bounds is not bounds:
            model.limits.bounds = bounds
            point, status = self._confirm(point, status)
        paid = charges(model, search.binding, point) if conditions.priced else ()
        return self._solution(
            point, status, began, budget.iterations - spent, budget.exhausted, paid
        )

    def uncontrolled(self, conditions: Conditions) -> Solution | None:
        """All of the sun and no reactive power, as far as the window allows."""
        began, model = time.perf_counter(), self._model
        model.enter(conditions)
        point = model.at(nearest(model.regions, model.uncontrolled()), self._state)
        if point is None:
            return None
        return self._solution(point, "feasible" if point.feasible else "infeasible", began)

    def warm_up(self) -> None:
        """Run each compiled kernel once, on a problem that leaves the warm state alone."""
        model, network = self._model, self.problem.network
        idle, beyond = (
            np.zeros(len(network.loads.names), complex),
            np.full(model.limits.probes, 2.0),
        )
        model.enter(Conditions(idle, 0.01 * network.inverters.kva, v_min=beyond))
        if (point := model.at(nearest(model.regions, model.ideal), None)) is not None:
            surrogate = ReducedSurrogate(model, self._qp)
            surrogate.pursue(surrogate.begin(point, WARM_GAP))
            update_rows(surrogate.pool, point, point)
            least_value(model.regions, point.x, point.x, model.units.ratings)
            surrogate.pool.complementarity_gap(point.excess, 0.0)
            model.flow.at(network)
            model.units.curtailment(point.x, model.ideal, point.cost_gradient)
            surrogate.pool.forecast(np.zeros(0, np.int64), point.x)
            model.flow.other_guesses(point.state)
            model.flow.jumps_between(point.state, point.state)

    def assess(
        self, conditions: Conditions, output: Dispatch, guess: Complexes | None = None
    ) -> Assessment | None:
        """The operating point at which the units give `output`, or None if there is none."""
        self._model.enter(conditions, with_regions=False)
        at = self._model.at(_vector(output), self._state if guess is None else guess)
        if at is None:
            return None
        return Assessment(at.state, at.phasors, at.excess, at.feasible, at.cost)

    def slacks(
        self, conditions: Conditions, output: Dispatch, guess: Complexes
    ) -> tuple[Slack, ...]:
        """The limits that are broken where the units give `output`, with their causes."""
        self._model.enter(conditions)
        point = self._model.at(_vector(output), guess)
        return () if point is None else explained_slacks(self._model, point)

    def voltages(
        self,
        demand_kva: Complexes,
        output: Dispatch,
        guess: Complexes | None = None,
        tolerance: float = FLOW_PU,
    ) -> Voltages | None:
        """Like `assess`, without the cost and the limits."""
        model = self._model
        power = model.units.drawn_kva(demand_kva, _vector(output))
        state = model.flow.settle(power, self._state if guess is None else guess, tolerance)
        return None if state is None else Voltages(state, model.limits.magnitudes(state))

    def unloaded(self) -> Voltages | None:
        """The voltages with every load and unit off."""
        model, network = self._model, self.problem.network
        off = np.zeros(len(network.loads.names) + len(network.inverters.names), complex)
        state = model.flow.settle(off, None, FLOW_PU)
        return None if state is None else Voltages(state, model.limits.magnitudes(state))

    def checkpoint(self) -> dict[str, NDArray[Any]]:
        """The warm state, less what power flows can rebuild. Its names are a stored format."""
        saved: dict[str, NDArray[Any]] = {}
        if self._offset is not None:
            saved["offset"] = self._offset.copy()
        for taps_follow, search in self._searches.items():
            pool, kind = search.surrogate.pool, "regulated" if taps_follow else "held"
            binding = np.flatnonzero(pool.y)
            saved[f"{kind}_limits"], saved[f"{kind}_y"] = pool.limits[binding], pool.y[binding]
        return saved

    def restore(self, saved: Mapping[str, NDArray[Any]]) -> None:
        if "offset" not in saved or saved["offset"].shape != self._model.units.ratings.shape:
            return
        self._offset = np.array(saved["offset"], float)
        for taps_follow, kind in ((False, "held"), (True, "regulated")):
            if f"{kind}_limits" in saved:
                self._search(taps_follow).surrogate.resume(
                    saved[f"{kind}_limits"], saved[f"{kind}_y"]
                )

    def _search(self, taps_follow: bool) -> Search:
        if taps_follow not in self._searches:
            self._searches[taps_follow] = Search(self._model, self._qp)
        return self._searches[taps_follow]

    def _forget_vars(self, generators: Bools) -> None:
        """A generator's Q has no price, so it would outlast the P that called for it."""
        if self._offset is not None:
            self._offset[2 * self._model.units.inverters + 1 :: 2][generators] = 0.0
        for search in self._searches.values():
            search.surrogate.pool.y[:] = 0.0

    def _starts(self) -> Iterator[tuple[Floats, Complexes | None]]:
        """Setpoints to try for a power flow: the last ones, all sun, none, then all support."""
        ideal, regions = self._model.ideal, self._model.regions
        if self._offset is not None:
            yield nearest(regions, ideal + self._offset), self._state
        targets = ideal, 0.0 * ideal, regions[:, [P_HIGH, Q_HIGH]].ravel()
        distinct = {x.tobytes(): x for x in (nearest(regions, t) + 0.0 for t in targets)}
        yield from ((x, None) for x in distinct.values())

    def _solution(
        self,
        point: Iterate,
        status: Status,
        began: float,
        iterations: int = 0,
        stopped_early: bool = False,
        paid: tuple[Charge, ...] = (),
    ) -> Solution:
        model = self._model
        count, units = model.units.inverters, point.x.view(complex)
        return Solution(
            status=status,
            cost=point.cost,
            iterations=iterations,
            p_kw=units.real[:count].copy(),
            q_kvar=units.imag[:count].copy(),
            generator_kva=units[count:],
            voltages=point.phasors[: model.limits.probes],
            node_voltages=point.state[:-1],
            slacks=() if point.feasible else explained_slacks(model, point),
            seconds=time.perf_counter() - began,
            stopped_early=stopped_early,
            charges=paid,
        )

    def _confirm(self, point: Iterate, status: Status) -> tuple[Iterate, Status]:
        """Solve the last power flow to round-off, and judge it against the limits as given."""
        exact = self._model.at(point.x, point.state, TIGHT_PU) or point
        if status != "infeasible":
            return exact if exact.feasible else point, status
        return exact, "feasible" if exact.feasible else status

    def _solver_with_voltages(self) -> "FullFeederSolver | PaperFeederSolver":
        if self._other is not None:
            return self._other
        if self._method == "paper":
            from ..paper.method import PaperFeederSolver

            self._other = PaperFeederSolver(self.problem)
        else:
            from ..full.feeder import FullFeederSolver

            self._other = FullFeederSolver(self.problem)
        return self._other


def _vector(output: Dispatch) -> Floats:
    return interleaved(output.p_kw, output.q_kvar, output.generator_kva)
