"""Chooses positions: a linear program proposes each move, and the exact power flow judges it.

Positions are ranked as setpoints are. They must harm nobody, then relieve the limits, then be
cheap, with the price of their steps added.

While a lower limit is broken, they must also keep the upper ones with every unit idle. The interval
solver judges harm against that state, so it would take their overvoltage as given and trade it.
"""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..driver import Budget
from ..errors import VoltpursuitError
from ..opf.feeder import FeederSolver
from ..problem import Conditions, Problem
from ..reduced.dual import nearest
from ..reduced.iterate import FEASIBLE_PU, Iterate
from ..reduced.units import interleaved
from .moves import Moves
from .program import LinearCase, Proposal, Range, propose, wear_of, worst_by_zone
from .sensitivity import fleet_sensitivity, limit_zones, step_sensitivity, unit_groups
from .stamps import moved

TRIALS = 12  # positions in one search
TRIAL_ITERATIONS = 30  # of the interval solver, for one case at one position
FAR_PU = 0.03  # a move that shifts a voltage further than this only finds the neighbourhood
HARM_PU = 3e-4  # by which a limit may seem to get worse, within the error of a trial
STEP_RELIEF_PU = 5e-4  # what each step must buy at a limit that stays broken
STAKE_SHARE = 0.1  # of the price of the violations that may come: what a step must win
IDLE_RISK = 20.0  # times the price, for an overvoltage that the positions make by themselves
GAP = 2e-4  # of the cost: twice what a warm solve leaves unsettled
NEGLIGIBLE = 2e-6  # of the feeder's rating: a saving that is not worth a search


@dataclass(frozen=True, eq=False)
class Case:
    """An operating point that the positions must serve. The first of a search is the present."""

    conditions: Conditions
    weight: float = 1.0  # the share of the time that it stands for
    margin_pu: Floats | None = None  # per probe: the room to keep inside both limits
    risk: float = 1.0  # the price of breaking a limit here, as a share of the full one
    idle: bool = False  # no sun, no vars and no battery power; only the upper limits count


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
    held: Bools | None = None,
) -> Choice:
    """The best positions found. The problem's network has the controls at `moves.present`.

    `cold` says that they may be far off, where the interval solver would labour to no purpose.
    `held` is for positions that must last: the probes that have been under their upper limits since
    the controls were taken over. Each trial takes one iteration of the budget.
    """
    search = _Search(problem, moves, cases)
    steps = search.run(budget or Budget(), cold, held)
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
        self._problem, self._moves, self._cases = problem, moves, list(cases)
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

    def run(self, budget: Budget, cold: bool, held: Bools | None) -> Ints:
        stay = np.zeros(len(self._moves.present), np.int64)
        if (start := self._try(stay, None, solve=not cold)) is None:
            return stay
        self._ceiling = self._harmless(start)
        self._tolerance = max(self._tolerance, GAP * abs(self._cost(start)))
        self._zone = np.zeros(len(self._ceiling), int)  # until the first sensitivities are known
        self._groups: Ints | None = None
        # Where no positions serve every case, the best are a compromise that shifts with each
        # cloud. A step must then win a share of what is at stake, or the taps would chase it.
        at_risk = zip(self._penalties[1:], start.points[1:], strict=True)
        stake = sum(penalty * max(point.excess.max(), 0.0) for penalty, point in at_risk)
        self._price = self._price + STAKE_SHARE * stake * (not cold)
        if held is not None:
            self._guard_upper_limits(start, held)
        self._rows = [np.zeros(len(self._ceiling), bool) for _ in self._cases]
        best = self._descend(start, budget)
        if best.points[0].feasible or not best.steps.any():
            return best.steps
        # Against the price of a violation any step is cheap, however little it relieves. So take
        # back those that only chip at it, unless they save more than their wear besides.
        price, self._price = self._price, np.maximum(self._price, self._penalty * STEP_RELIEF_PU)
        self._move_to(best.steps)
        fewer, self._price = self._descend(best, budget), price
        return min(best, fewer, key=self._cost).steps

    def _guard_upper_limits(self, start: _Trial, held: Bools) -> None:
        """If a lower limit is broken, add the idle case to the search and to its start."""
        model, now = self._solver.evaluator, self._cases[0]
        upper, lower = (slice(side, 2 * len(held), 2) for side in (0, 1))
        excess, margin = start.points[0].excess, 0.0 if now.margin_pu is None else now.margin_pu
        if (excess[lower] - margin).max() <= FEASIBLE_PU:
            return
        model.enter(now.conditions)
        if (idle := model.at(model.uncontrolled(0.0), start.points[0].state)) is None:
            return
        self._cases.append(Case(now.conditions, 0.0, idle=True))
        self._conditions.append(now.conditions)
        self._penalties.append(IDLE_RISK * self._penalty)
        start.points.append(idle)
        # To take back such an overvoltage is no harm to the buses that it has lifted.
        if (held & (np.minimum(excess[upper] - margin, idle.excess[upper]) > HARM_PU)).any():
            self._ceiling[lower] = np.inf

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
            if idle := self._cases[k].idle:
                x = model.uncontrolled(0.0)
            try:
                point = model.at(x, guess) or model.at(nearest(model.regions, 0.0 * x), guess)
            except VoltpursuitError:  # as where a bank's star point is left hanging
                return None
            if point is None:
                return None
            if solve and model.can_move and not (idle or _is_ideal(point)):
                found = self._solver.solve(conditions, Budget(TRIAL_ITERATIONS))
                model.enter(conditions)
                x = interleaved(found.p_kw, found.q_kvar, found.generator_kva)
                point = model.at(x, np.append(found.node_voltages, 0.0)) or point
            points.append(point)
        ideal = (c.idle or _is_ideal(point) for c, point in zip(self._cases, points, strict=True))
        return _Trial(steps, points, solve or all(ideal))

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
                self._zone = limit_zones(point, by_step)
                self._groups = unit_groups(self._problem, point, by_step)
            ceiling = np.full(len(point.excess), np.inf) if k else self._ceiling
            model.can_move &= not self._cases[k].idle
            by_fleet = fleet_sensitivity(model, point, self._groups)
            prices = self._cases[k].weight, self._penalties[k]
            excess = self._counted(k, point)
            linear.append(LinearCase(excess, ceiling, by_step, by_fleet, *prices, self._rows[k]))
        return linear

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
            self._penalties[k] * worst_by_zone(self._counted(k, point), self._zone).sum()
            for k, point in enumerate(trial.points)
            if not point.feasible
        )

    def _counted(self, k: int, point: Iterate) -> Floats:
        """A case's excess, with the limits that do not count there far from binding."""
        if not self._cases[k].idle:
            return point.excess
        excess, upper = np.full(len(point.excess), -1.0), slice(0, 2 * len(self._problem.v_max), 2)
        excess[upper] = point.excess[upper]
        return excess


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
