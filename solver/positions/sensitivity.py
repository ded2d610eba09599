"""How the limits and the cost answer a step of each control, and a move of the inverters.

Each sensitivity is the difference of two power flows on one factorisation. A step enters as the
currents that it would inject, so the loads' answer to it is included.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Ints
from ..problem import Problem
from ..reduced.dual import KVA, P_HIGH, P_LOW, nearest
from ..reduced.iterate import Evaluator, Iterate
from .moves import Moves

VOLTAGE_FLOW_PU = 3e-5  # how exact a power flow need be to show a step's voltages
SUPPLY_FLOW_PU = 3e-7  # and to show its losses, which are a small difference of large powers
ZONE_PU = 0.004  # limits are of one zone if no step moves them apart by more than this
MOST_ZONES, MOST_GROUPS = 24, 6  # of limits, and of units; with more the program only slows


class StepSensitivity(NamedTuple):
    """Per step up of each control. A control that must rest has zeros."""

    states: Complexes  # (controls, nodes + 1): the node voltages, in pu
    excess: Floats  # (limits, controls), in pu
    cost: Floats


class FleetSensitivity(NamedTuple):
    """Straight ways from the present setpoints to others, each for one group of units.

    A share t of a way adds ``t * excess`` to the limits and ``slope t + curvature t**2`` to the
    cost. While a group's shares sum to at most 1, each of its units stays in its region.
    """

    group: Ints
    setpoints: Floats  # (ways, kW and kvar interleaved)
    excess: Floats  # (limits, ways)
    slope: Floats
    curvature: Floats


def step_sensitivity(
    model: Evaluator, point: Iterate, moves: Moves, steps: Ints
) -> StepSensitivity:
    """At a point of the network whose controls have taken `steps`."""
    states = np.zeros((len(steps), len(point.state)), complex)
    excess, cost = np.zeros((len(steps), len(point.excess))), np.zeros(len(steps))
    for k, (allowed, place) in enumerate(zip(moves.allowed, moves.origin + steps, strict=True)):
        if len(allowed) == 1:
            continue
        way = 1 if place + 1 < len(allowed) else -1
        currents = moves.stamps[k].currents(allowed[place], point.state[:-1])
        currents *= allowed[place + way] - allowed[place]
        state = model.flow.settle(point.power_kva, point.state, _tolerance(model), currents)
        if state is None:
            continue
        states[k] = way * (state - point.state)
        excess[k] = way * (model.limits.measure(state)[1] - point.excess)
        if model.supply is not None:
            supply_cost = model.supply.evaluate(model.flow, point.power_kva, state)[0]
            cost[k] = way * (model.units.cost(point.x, model.ideal)[0] + supply_cost - point.cost)
    return StepSensitivity(states, excess.T, cost)


def fleet_sensitivity(model: Evaluator, point: Iterate, groups: Ints) -> FleetSensitivity:
    """`groups` numbers the units. Moving them in groups keeps the program small on any feeder."""
    gradient = point.cost_gradient
    if point.supply is not None and model.can_move:
        gradient = gradient + model.gradient(point, point.supply, 1e-4)
    group, ways, excess, cost = [], [], [], []
    for corner in _corners(model, point):
        for number in np.unique(groups).tolist():
            way = (corner - point.x) * (groups == number).repeat(2)
            if not (np.abs(way) > 1e-4 * model.units.ratings).any():
                continue
            for shortened in (way, way / 2, way / 4):  # a weak feeder may not carry the whole way
                if end := model.at(point.x + shortened, point.state, _tolerance(model)):
                    group.append(number)
                    ways.append(shortened)
                    excess.append(end.excess - point.excess)
                    cost.append(end.cost - point.cost)
                    break
    setpoints = np.array(ways).reshape(len(ways), len(point.x))
    slope = setpoints @ gradient
    curvature = np.maximum(np.array(cost) - slope, 0.0)
    by_limit = np.array(excess).reshape(len(ways), len(point.excess)).T
    return FleetSensitivity(np.array(group, int), setpoints, by_limit, cost - curvature, curvature)


def _corners(model: Evaluator, point: Iterate) -> Iterator[Floats]:
    """No control, then all vars either way. Where those have not sufficed, less power too."""
    if not model.can_move:
        return
    regions, most = model.regions, model.regions[:, P_HIGH]
    uncurtailed = regions.copy()
    uncurtailed[:, P_LOW] = most
    free = nearest(regions, model.ideal)
    yield free
    room = np.sqrt(np.maximum(regions[:, KVA] ** 2 - most**2, 0.0))
    for sign in (-1, 1):
        yield nearest(uncurtailed, (most + 1j * sign * room).view(float))
    if not point.feasible or (point.x < free - 1e-4 * model.units.ratings)[::2].any():
        yield nearest(regions, (0.7 * most - 0.7j * regions[:, KVA]).view(float))
        yield nearest(regions, 0.0 * free)


def _tolerance(model: Evaluator) -> float:
    return VOLTAGE_FLOW_PU if model.supply is None else SUPPLY_FLOW_PU


def limit_zones(point: Iterate, by_step: StepSensitivity) -> Ints:
    """Number the limits by how the steps move them; -1 for those that cannot bind."""
    zone = np.full(len(point.excess), -1)
    for side in (0, 1):
        limits = 2 * np.flatnonzero(point.excess[side::2] > -1.0) + side
        zone[limits] = 2 * zones(by_step.excess[limits], MOST_ZONES, ZONE_PU) + side
    return zone


def unit_groups(problem: Problem, point: Iterate, by_step: StepSensitivity) -> Ints:
    """Number the inverters by how the steps move their voltages. The generators are one group."""
    network, generators = problem.network, len(problem.generators)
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


def zones(features: Floats, most: int, alike: float) -> Ints:
    """Number the rows so that those of one number are `alike`, as far as `most` numbers allow.

    Each new zone forms around the row that is farthest from all the zones before it.
    """
    zone, distance = np.zeros(len(features), int), np.full(len(features), np.inf)
    for number in range(min(most, len(features))):
        if distance[centre := distance.argmax()] < alike:
            break
        to_centre = np.abs(features - features[centre]).max(axis=1)
        zone[to_centre < distance] = number
        distance = np.minimum(distance, to_centre)
    return zone
