"""Makes a schedule: solve the program, check each slot on the exact power flow, and repeat."""

import time
from dataclasses import replace

import numpy as np

from ..arrays import Bools, Complexes, Floats, Ints
from ..errors import VoltpursuitError
from ..flow import PowerFlow
from ..positions.stamps import moved
from ..reduced.iterate import Evaluator, Iterate
from ..reduced.limits import NO_LIMIT
from ..reduced.supply import SupplyCost
from .levers import Levers, limit_zones
from .outlook import Movable, Outlook, Schedule, Shortfall
from .program import LEAST_PRICE, Program

MOST_ROUNDS = 8
MOST_ENTRIES = (
    200_000  # in the limits' rows. A bound on the work, not on the time, repeats exactly.
)
NEW_ROWS = 4  # for each slot in a round
SETTLED_PU = 3e-4  # the program has the limits right once the power flow agrees as well as this
WARNED_PU = 1e-3  # a smaller slack is within the error of any forecast
FLOW_PU = 1e-5
LOSS_ROUNDS = 5  # tangents to the losses in each slot


def plan(outlook: Outlook) -> Schedule:
    """The same outlook always gives the same schedule."""
    began, horizon = time.perf_counter(), _Horizon(outlook)
    for number in range(MOST_ROUNDS):
        unsettled = horizon.linearise(outlook.price is not None and number < LOSS_ROUNDS)
        if number and not unsettled:
            break
        horizon.program.solve()
        if horizon.entries > MOST_ENTRIES:
            break
    fleet, p_kw = outlook.batteries, horizon.program.p_kw
    drained = np.cumsum(fleet.drain_kw(p_kw) * outlook.hours[:, None], axis=0)
    stored_kwh = outlook.stored_kwh - np.vstack([0.0 * drained[0], drained])
    found = horizon.rationed(), horizon.shortfalls()
    return Schedule(outlook.edges_s, p_kw, stored_kwh, *found, time.perf_counter() - began)


class _Horizon:
    """A row keeps the gradient that it was made with. Each round corrects only its bound."""

    def __init__(self, outlook: Outlook) -> None:
        self._outlook, self._model = outlook, (model := Evaluator(outlook.problem))
        self._supply = SupplyCost(outlook.problem)
        self._units = model.units.inverters + outlook.generators
        self._conditions = [
            replace(outlook.now, demand_kva=demand, available_kw=sun, generator_kw=None)
            for demand, sun in zip(outlook.demand_kva, outlook.available_kw, strict=True)
        ]
        regions = []
        for conditions in self._conditions:
            model.enter(conditions)
            regions.append(model.regions)
        model.enter(replace(outlook.now, demand_kva=0.0 * outlook.now.demand_kva))
        if (unloaded := model.at(0.0 * model.ideal, None)) is None:
            raise VoltpursuitError("The feeder has no power flow even with every load off.")
        self._limits = np.flatnonzero(np.abs(model.limits.bounds) < NO_LIMIT)
        self._zone = 2 * limit_zones(model, unloaded, self._limits) + self._limits % 2
        self._margins = np.zeros(len(unloaded.excess))
        if outlook.margins_pu is not None:
            self._margins[: outlook.margins_pu.size] = outlook.margins_pu.T.ravel()
        self._by_step = np.zeros((len(unloaded.excess), len(outlook.movable)))
        for k, movable in enumerate(outlook.movable):
            self._by_step[:, k] = _step_sensitivity(model, unloaded, movable)
        self._levers = Levers(outlook, model, unloaded, np.array(regions), self._limits)
        self.program = program = Program(outlook, self._levers.count)
        saving = program.price * (outlook.price is not None)
        program.price_levers(self._levers.costs(np.maximum(program.price, LEAST_PRICE), saving))
        self._states: list[Complexes | None] = [None] * len(regions)
        self._held = np.zeros((len(regions), len(unloaded.excess)), bool)
        self._slots: Ints = np.zeros(0, np.int64)  # these three are per row
        self._of: Ints = np.zeros(0, np.int64)
        self._rows = np.zeros((0, program.moves.shape[1]))
        self._bounds = np.zeros(0)

    @property
    def entries(self) -> int:
        return self._rows.size

    def linearise(self, with_losses: bool) -> bool:
        """Bring the program up to its own last answer. Returns whether that was off."""
        program, model = self.program, self._model
        p_kw = np.zeros(self._levers.rest_kw.shape)
        p_kw[:, self._units] = program.p_kw
        setpoints, most = self._levers.setpoints(program.shares, p_kw)
        moves, steps = program.moves, program.steps
        moves[:, 2 * len(self._units) :][:, : most.shape[1]] = np.minimum(program.shares, most)
        expected = np.einsum("ij,ij->i", self._rows, program.moves[self._slots]) - self._bounds
        excess = np.zeros(self._held.shape)
        added: list[tuple[int, int, Floats]] = []
        losses: list[tuple[int, Floats, float]] = []
        for slot, x in enumerate(setpoints):
            if (point := self._flow(slot, x.view(float))) is None:
                excess[slot, self._of[self._slots == slot]] = expected[self._slots == slot]
                continue
            excess[slot] = point.excess + self._margins + self._by_step @ steps[slot]
            for limit in self._missing(slot, excess[slot]):
                functional = model.limits.functional(point.phasors, np.array([limit]))
                row = self._row(slot, model.gradient(point, functional), self._by_step[limit])
                added.append((slot, limit, row))
            if with_losses:
                losses.append((slot, *self._losses(slot, point)))
        exact = excess[self._slots, self._of]
        off = (np.abs(exact - expected) > SETTLED_PU) & (np.maximum(exact, expected) > -SETTLED_PU)
        changed = program.forbid_burning() | program.keep_cushion(self._needed())
        if added:
            self._add(*map(np.array, zip(*added, strict=True)))
        if losses:
            program.add_losses(*map(np.array, zip(*losses, strict=True)))
        reached = np.einsum("ij,ij->i", self._rows, moves[self._slots])
        self._bounds = reached - excess[self._slots, self._of]
        program.bound_limits(self._bounds)
        program.bound_levers(most)
        return bool(added or losses or changed or off.any())

    def rationed(self) -> Bools:
        """The batteries that hold back though a limit that they could help is broken."""
        program, fleet = self.program, self._outlook.batteries
        broken = program.slacks_pu > SETTLED_PU
        spare = program.p_kw[self._slots] < 0.98 * fleet.discharge_kw
        held_back = (self._helps() & spare)[broken].any(axis=0)
        return np.asarray(held_back & program.scarce & np.isinf(self._outlook.trusted_s))

    def shortfalls(self) -> tuple[Shortfall, ...]:
        slacks, worst = self._trusted_slacks(), np.zeros(self._held.shape[1])
        first_s = np.full(len(worst), np.inf)
        broken = slacks > WARNED_PU
        np.maximum.at(worst, self._of[broken], slacks[broken])
        np.minimum.at(first_s, self._of[broken], self._outlook.edges_s[self._slots[broken]])
        limits, found = self._model.limits.slacks(worst, 0.0)
        return tuple(map(Shortfall, found, first_s[limits].tolist()))

    def _trusted_slacks(self) -> Floats:
        outlook = self._outlook
        return self.program.slacks_pu * (outlook.edges_s[self._slots] < outlook.trusted_s)

    def _flow(self, slot: int, x: Floats) -> Iterate | None:
        self._model.enter(self._conditions[slot], with_regions=False)
        if point := self._model.at(x, self._states[slot], FLOW_PU):
            self._states[slot] = point.state
        return point

    def _missing(self, slot: int, excess: Floats) -> list[int]:
        """The worst broken limits that have no row, each of a zone of its own."""
        excess = excess[self._limits]
        broken = np.flatnonzero(excess > SETTLED_PU)
        if not len(broken):
            return []
        broken = broken[np.argsort(-excess[broken], kind="stable")]
        worst = self._limits[broken[np.sort(np.unique(self._zone[broken], return_index=True)[1])]]
        return list(worst[~self._held[slot, worst]][:NEW_ROWS].tolist())

    def _add(self, slots: Ints, limits: Ints, rows: Floats) -> None:
        model = self._model
        kinds = [model.limits.name(limit)[0] for limit in limits.tolist()]
        relief = model.relief_price * model.units.ratings.sum() / 2
        self.program.add_limits(slots, rows, kinds, self._margins[limits], relief)
        self._held[slots, limits] = True
        self._slots, self._of = np.append(self._slots, slots), np.append(self._of, limits)
        self._rows = np.vstack([self._rows, rows])

    def _row(self, slot: int, gradient: Floats, by_step: Floats) -> Floats:
        by_unit = gradient.view(complex)
        by_kw = by_unit.real[self._units]
        return np.concatenate([-by_kw, by_kw, self._levers.row(slot, by_unit), by_step])

    def _losses(self, slot: int, point: Iterate) -> tuple[Floats, float]:
        """What the source gives beyond the devices' nominal draw, and its row."""
        supply, phases = self._supply, np.ones(len(self._outlook.problem.network.source.nodes))
        functional = supply.supply_functional(point.state, phases)
        gradient = self._model.gradient(point, functional, 1e-4)
        gradient[::2] += 1.0
        lost_kw = supply.source_kw(point.state).sum() - point.power_kva.real.sum()
        return self._row(slot, gradient, np.zeros(len(self._outlook.movable))), float(lost_kw)

    def _helps(self) -> Bools:
        """Per row and battery: whether discharging eases the limit, and not by a mere trace."""
        by_charging = self._rows[:, : len(self._units)]
        return np.asarray(by_charging > 0.1 * np.abs(by_charging).max(axis=1, keepdims=True))

    def _needed(self) -> Bools:
        """Per slot and battery: whether a limit draws on the charge, or the outlook holds it."""
        program, fleet = self.program, self._outlook.batteries
        needed, always = np.zeros(program.p_kw.shape, bool), self._outlook.held_back > 0
        np.logical_or.at(needed, self._slots, self._helps() & program.binding[:, None])
        return np.asarray(needed & (program.p_kw > fleet.resting_kw + 1e-6) | always)


def _step_sensitivity(model: Evaluator, point: Iterate, movable: Movable) -> Floats:
    """Of every limit's excess, per step up."""
    stamps, present = movable.stamps, movable.present
    network = moved(model.flow.network, stamps, present, present + movable.step)
    state = PowerFlow(network).settle(point.power_kva, point.state, FLOW_PU)
    return 0.0 * point.excess if state is None else model.limits.measure(state)[1] - point.excess
