"""Chooses positions: a linear program proposes each move, and the exact power flow judges it.

Positions are ranked as setpoints are. They must harm nobody, then relieve the limits, then be
cheap, with the price of their steps added.
"""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..driver import Budget
from ..errors import VoltpursuitError
from ..opf.feeder import FeederSolver
from ..problem import Conditions, Problem
from ..reduced.dual import nearest
from ..reduced.iterate import Iterate
from ..reduced.units import interleaved
from .moves import Moves
from .program import LinearCase, Proposal, Range, propose, wear_of, worst_by_zone
from .sensitivity import StepSensitivity, fleet_sensitivity, step_sensitivity, zones
from .stamps import moved

TRIALS = 12  # positions in one search
TRIAL_ITERATIONS = 30  # of the interval solver, for one case at one position
FAR_PU = 0.03  # a move that shifts a voltage further than this only finds the neighbourhood
HARM_PU = 3e-4  # by which a limit may seem to get worse, within the error of a trial
STEP_RELIEF_PU = 5e-4  # what each step must buy at a limit that stays broken
STAKE_SHARE = 0.1  # of the price of the violations that may come: what a step must win
GAP = 2e-4  # of the cost: twice what a warm solve leaves unsettled
NEGLIGIBLE = 2e-6  # of the feeder's rating: a saving that is not worth a search
ZONE_PU = 0.004  # limits are of one zone if no step moves them apart by more than this
MOST_ZONES, MOST_GROUPS = 24, 6  # of limits, and of units; with more the program only slows


@dataclass(frozen=True, eq=False)
class Case:
    """An operating point that the positions must serve. The first of a search is the present."""

    conditions: Conditions
    weight: float = 1.0  # the share of the time that it stands for
    margin_pu: Floats | None = None  # per probe: the room to keep inside both limits
    risk: float = 1.0  # the price of breaking a limit here, as a share of the full one


class Choice(NamedTuple):
    positions: Floats
    steps: Ints
    trials: int  # positions that were put to the exact power flow


@dataclass(frozen=True, eq=False)
class _Trial:
    steps: Ints
    points: list[Iterate]  # one for each case
    solved: bool  # False: with the program's setpoints, and not the interval solver's


def search_positions(
    problem: Problem,
    moves: Moves,
    cases: Sequence[Case],
    budget: Budget | None = None,
    cold: bool = False,
) -> Choice:
    """The best positions found. The problem's network has the controls at `moves.present`.

    `cold` says that they may be far off, where the interval solver would labour to no purpose.
    Each trial takes one iteration of the budget.
    """
    search = _Search(problem, moves, cases)
    steps = search.run(budget or Budget(), cold)
    return Choice(moves.positions(steps), steps, search.trials)


def warm_up_search() -> None:
    """Load the linear solver, so that the first search does not wait for it."""
    importlib.import_module("scipy.optimize")


def price_of_curtailment(problem: Problem) -> float:
    """What a kW costs, in the objective's unit, when every inverter gives up a twentieth."""
    kva, cost = problem.network.inverters.kva, problem.cost
    if cost.curtailment is None:
        return 1.0 + max(cost.generation.linear, 0.0)
    mean_kw = 0.05 * float(kva @ kva) / (float(kva.sum()) or 1.0)
    price = cost.curtailment.linear + cost.curtailment.quadratic * mean_kw + cost.generation.linear
    return price if price > 0 else cost.losses or 1.0


class _Search:
    def __init__(self, problem: Problem, moves: Moves, cases: Sequence[Case]) -> None:
        self._problem, self._moves, self._cases = problem, moves, cases
        self._conditions = [_narrowed(problem, case) for case in cases]
        self._solver = FeederSolver(problem)
        self._at = moves.present  # the positions that the solver has
        kw_price, demand_kva = price_of_curtailment(problem), cases[0].conditions.demand_kva
        rating = max(problem.network.inverters.kva.sum(), np.abs(demand_kva).sum(), 1.0)
        # As for setpoints, but in shares of the feeder's rating: taps must relieve at night too.
        self._penalty = self._solver.evaluator.relief_price * float(rating) * kw_price
        self._penalties = [self._penalty * case.risk for case in cases]
        self._price = kw_price * moves.price
        self._tolerance = max(NEGLIGIBLE * rating * kw_price, 0.2 * self._price.min())
        self._price = np.maximum(self._price, 0.005 * self._tolerance)  # no step without a reason
        self.trials = 0

    def run(self, budget: Budget, cold: bool) -> Ints:
        stay = np.zeros(len(self._moves.present), np.int64)
        if (start := self._try(stay, None, solve=not cold)) is None:
            return stay
        self._ceiling = self._harmless(start)
        self._tolerance = max(self._tolerance, GAP * abs(self._cost(start)))
        self._zone = np.zeros(len(self._ceiling), int)  # until the first sensitivities are known
        self._groups: Ints | None = None
        self._rows = [np.zeros(len(self._ceiling), bool) for _ in self._cases]
        # Where no positions serve every case, the best are a compromise that shifts with each
        # cloud. A step must then win a share of what is at stake, or the taps would chase it.
        at_risk = zip(self._penalties[1:], start.points[1:], strict=True)
        stake = sum(penalty * max(point.excess.max(), 0.0) for penalty, point in at_risk)
        self._price = self._price + STAKE_SHARE * stake * (not cold)
        best = self._descend(start, budget)
        if best.points[0].feasible or not best.steps.any():
            return best.steps
        # Against the price of a violation any step is cheap, however little it relieves. So take
        # back those that only chip at it, unless they save more than their wear besides.
        price, self._price = self._price, np.maximum(self._price, self._penalty * STEP_RELIEF_PU)
        self._move_to(best.steps)
        fewer, self._price = self._descend(best, budget), price
        return min(best, fewer, key=self._cost).steps

    def _descend(self, start: _Trial, budget: Budget) -> _Trial:
        """Go from trial to trial. One that disappoints halves the length of the next move."""
        here = best = start
        tried, reach = {start.steps.tobytes()} if start.solved else set(), np.inf
        for number in range(TRIALS):
            if (here.solved and self._is_free(here) and here is best) or not budget.spend():
                break
            linear = self._linearised(here)
            # Only a start that is well outside its limits is worth a leap with no solve.
            outside = not here.solved and here.points[0].excess.max() > FAR_PU
            leaps = outside and number < TRIALS // 2
            proposal = self._propose(here, linear, reach, FAR_PU if leaps else np.inf)
            steps = here.steps if proposal is None else here.steps + proposal.steps.astype(int)
            if steps.tobytes() in tried:
                break
            near = proposal is None or not proposal.far
            setpoints = [point.x for point in here.points]
            if proposal is not None:
                ways = zip(setpoints, proposal.shares, linear, strict=True)
                setpoints = [x + shares @ case.by_fleet.setpoints for x, shares, case in ways]
            trial = self._try(steps, setpoints, near, here)
            if trial is None or trial.solved:
                tried.add(steps.tobytes())
            if trial is not None and self._is_better(trial, best):
                best = trial
            elif near or trial is None:
                reach = max(np.abs(steps - here.steps).max() // 2, 1)
            here = trial or here
            self._move_to(here.steps)
        return best

    def _try(
        self, steps: Ints, setpoints: list[Floats] | None, solve: bool, near: _Trial | None = None
    ) -> _Trial | None:
        """Every case at these positions, on the exact power flow. None if one has none."""
        self.trials += 1
        self._move_to(steps)
        model, points = self._solver.evaluator, []
        for k, conditions in enumerate(self._conditions):
            model.enter(conditions)
            guess = near.points[k].state if near else None
            x = nearest(model.regions, model.ideal if setpoints is None else setpoints[k])
            try:
                point = model.at(x, guess) or model.at(nearest(model.regions, 0.0 * x), guess)
            except VoltpursuitError:  # as where a bank's star point is left hanging
                return None
            if point is None:
                return None
            if solve and model.can_move and not _is_ideal(point):
                found = self._solver.solve(conditions, Budget(TRIAL_ITERATIONS))
                model.enter(conditions)
                x = interleaved(found.p_kw, found.q_kvar, found.generator_kva)
                point = model.at(x, np.append(found.node_voltages, 0.0)) or point
            points.append(point)
        return _Trial(steps, points, solve or all(map(_is_ideal, points)))

    def _move_to(self, steps: Ints) -> None:
        moves = self._moves
        if not np.array_equal(positions := moves.positions(steps), self._at):
            network = moved(self._problem.network, moves.stamps, moves.present, positions)
            self._solver.update(replace(self._problem, network=network))
            self._at = positions

    def _harmless(self, start: _Trial) -> Floats:
        """The most that each excess may be now: no limit breaks, and no broken one gets worse."""
        model, point, margin = self._solver.evaluator, start.points[0], self._cases[0].margin_pu
        model.enter(self._conditions[0])
        free = model.at(nearest(model.regions, model.uncontrolled()), point.state) or point
        limit = np.zeros(len(point.excess))
        if margin is not None:
            limit[: 2 * len(margin)] = margin.repeat(2)
        return np.asarray(np.max([limit, free.excess + HARM_PU, point.excess + HARM_PU], axis=0))

    def _linearised(self, trial: _Trial) -> list[LinearCase]:
        model, linear = self._solver.evaluator, []
        for k, point in enumerate(trial.points):
            model.enter(self._conditions[k])
            by_step = step_sensitivity(model, point, self._moves, trial.steps)
            if self._groups is None:
                self._groups = self._divide(point, by_step)
            ceiling = np.full(len(point.excess), np.inf) if k else self._ceiling
            by_fleet = fleet_sensitivity(model, point, self._groups)
            prices = self._cases[k].weight, self._penalties[k]
            linear.append(
                LinearCase(point.excess, ceiling, by_step, by_fleet, *prices, self._rows[k])
            )
        return linear

    def _divide(self, point: Iterate, by_step: StepSensitivity) -> Ints:
        """Put the limits in zones, by how the steps move them. Returns like groups of the units."""
        self._zone = zone = np.full(len(point.excess), -1)
        for side in (0, 1):
            limits = 2 * np.flatnonzero(point.excess[side::2] > -1.0) + side
            zone[limits] = 2 * zones(by_step.excess[limits], MOST_ZONES, ZONE_PU) + side
        network, generators = self._problem.network, len(self._problem.generators)
        branches, count = network.inverters.branches, len(network.inverters.names)
        groups = np.arange(count)
        if count > MOST_GROUPS:
            first = np.unique(branches.device, return_index=True)[1]
            start, end = branches.start[first], branches.end[first]
            across = point.state[start] - point.state[end]
            shifts = np.abs(across + by_step.states[:, start] - by_step.states[:, end])
            # The angle tells the phases apart where no control does.
            angle = ZONE_PU * np.exp(2j * np.angle(across))
            features = np.vstack([shifts - np.abs(across), angle.real, angle.imag]).T
            groups = zones(features, MOST_GROUPS, 0.1 * ZONE_PU)
        return np.append(groups, np.full(generators, -1))

    def _propose(
        self, here: _Trial, linear: list[LinearCase], reach: float, far_pu: float
    ) -> Proposal | None:
        least, most = (np.clip(end - here.steps, -reach, reach) for end in self._moves.bounds)
        steps = Range(here.steps, least, most, self._moves, self._price)
        return propose(linear, self._zone, steps, self._tolerance, far_pu)

    def _is_better(self, trial: _Trial, best: _Trial) -> bool:
        if not trial.solved or (trial.points[0].excess > self._ceiling + HARM_PU).any():
            return False
        return self._cost(trial) + self._violation(trial) < self._cost(best) + self._violation(best)

    def _is_free(self, trial: _Trial) -> bool:
        """Whether no other positions could save anything worth having."""
        floored = self._solver.evaluator.supply is None and not self._problem.generators
        return floored and self._cost(trial) <= 2 * self._tolerance and not self._violation(trial)

    def _cost(self, trial: _Trial) -> float:
        costs = (c.weight * point.cost for c, point in zip(self._cases, trial.points, strict=True))
        return float(sum(costs) + wear_of(trial.steps, self._price))

    def _violation(self, trial: _Trial) -> float:
        return sum(
            penalty * worst_by_zone(point.excess, self._zone).sum()
            for penalty, point in zip(self._penalties, trial.points, strict=True)
            if not point.feasible
        )


def _is_ideal(point: Iterate) -> bool:
    """Whether the limits hold at no cost, so that the interval solver has nothing to add."""
    return point.feasible and point.supply is None and abs(point.cost) < 1e-9


def _narrowed(problem: Problem, case: Case) -> Conditions:
    conditions = case.conditions
    if case.margin_pu is None:
        return conditions
    v_min = problem.v_min if conditions.v_min is None else conditions.v_min
    v_max = problem.v_max if conditions.v_max is None else conditions.v_max
    return replace(
        conditions, v_min=v_min + case.margin_pu, v_max=v_max - case.margin_pu, narrowed=True
    )
