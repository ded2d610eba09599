"""Exact operating points: setpoints, their power flow, and how it stands to the limits."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Complexes, Floats
from ..flow import PowerFlow, Sensitivity
from ..problem import Conditions, Cost, Problem
from .areas import Areas, find_areas
from .limits import Limits
from .supply import SupplyCost
from .units import Units

FEASIBLE_PU = 1e-6  # the most by which a point that is called feasible may pass a limit
FLOW_PU = 1e-7
ROW_ERROR, ADJOINT_ERROR = 0.03, 3e-3  # the last sweep's relative change


@dataclass(slots=True, eq=False)
class Iterate:
    x: Floats  # the units' kW and kvar, interleaved
    power_kva: Complexes  # what every device draws
    state: Complexes
    phasors: Complexes
    excess: Floats  # per limit; positive where it is broken
    violation: float
    feasible: bool
    cost: float
    cost_gradient: Floats  # of the units' own cost
    supply: Complexes | None  # the functional of the network's cost
    settled: bool = False
    sensitivity: Sensitivity | None = None
    lagrangian_gradient: Floats | None = None  # at the pool's multipliers


class Evaluator:
    """Turns setpoints into iterates, on one network and under the conditions last given."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.flow, self.units, self.limits = (
            PowerFlow(problem.network),
            Units(problem),
            Limits(problem),
        )
        self.supply = SupplyCost(problem) if SupplyCost.applies(problem) else None
        cost, rated = problem.cost, self.units.ratings.sum() / 6
        generation = abs(cost.generation.linear) + cost.generation.quadratic * rated
        self.supply_price = generation + 0.05 * cost.losses  # roughly, of one more kW from a unit
        self.relief_price = 0.1 / cost.relief_pu  # in shares of the available power per pu
        self.has_own_cost = bool(problem.generators) or cost != Cost(relief_pu=cost.relief_pu)

    @cached_property
    def areas(self) -> Areas | None:
        return find_areas(self._problem.network, self.units.devices)

    def moved(self, problem: Problem) -> "Evaluator":
        """The evaluator at other positions. It is quick where only taps and capacitors moved."""
        given, wanted = vars(self._problem), vars(problem)
        same = all(given[name] is wanted[name] for name in given if name != "network")
        if not (same and problem.network.wired_like(self._problem.network)):
            return Evaluator(problem)
        other = copy(self)
        other._problem, other.supply = problem, self.supply and SupplyCost(problem)
        other.flow, other.limits = self.flow.at(problem.network), self.limits.at(problem)
        return other

    def enter(self, conditions: Conditions, with_regions: bool = True) -> None:
        self.ideal = self.units.ideal(conditions)
        if with_regions:
            self.regions, self.can_move = self.units.regions(self.ideal, conditions)
        self.limits.enter(conditions)
        self.narrowed = conditions.narrowed
        self.optional, self._demand_kva = conditions.optional, conditions.demand_kva

    def uncontrolled(self, sun: float = 1.0) -> Floats:
        """That share of the sun and no vars, with generators as measured and batteries idle."""
        x, count = sun * self.ideal, self.units.inverters
        x[1::2] = 0.0
        if len(x) > 2 * count:
            measured = self._demand_kva[self.units.devices[count:]]
            x.view(complex)[count:] = -measured * ~self.units.stores
        return x

    def at(self, x: Floats, guess: Complexes | None, tolerance: float = FLOW_PU) -> Iterate | None:
        """The paper's (5) at x: cost (5a), power flow (5b, 5c), limits (5f). None if no flow."""
        power = self.units.drawn_kva(self._demand_kva, x)
        state = self.flow.settle(power, guess, tolerance)
        if state is None:
            return None
        phasors, excess, worst, violation = self.limits.measure(state)
        (cost, gradient), supply = self.units.cost(x, self.ideal), None
        if self.supply is not None:
            supply_cost, supply = self.supply.evaluate(self.flow, power, state)
            cost += supply_cost
        feasible = worst <= FEASIBLE_PU
        return Iterate(
            x, power, state, phasors, excess, violation, feasible, cost, gradient, supply
        )

    def gradient(
        self,
        point: Iterate,
        functional: Complexes,
        tolerance: float = ROW_ERROR,
        warm: Complexes | None = None,
    ) -> Floats:
        """How the quantity whose fall is ``Re(functional @ dv)`` grows, per kW and kvar."""
        if point.sensitivity is None:
            point.sensitivity = self.flow.linearised(point.power_kva, point.state)
        across = np.zeros(self.flow.branch_count, complex) if warm is None else warm
        by_device = point.sensitivity.gradient(functional, across, tolerance)
        return by_device.take(self.units.devices).view(float)
