"""Keeps a schedule for the batteries, and turns it into each decision's terms.

A decision is the usual solve with each battery's P and Q as further unknowns. P is bounded by what
the charge allows, and costs (P - scheduled)**2 / (4 * kVA) in kW of curtailment. So a battery
leaves its schedule before a limit breaks or much sun is lost, and makes up for it afterwards.
"""

import logging
from concurrent.futures import Future
from dataclasses import replace
from itertools import compress

import numpy as np

from ....federates.feeder import FeederModel
from ....federates.profiles.message import read_forecast
from ....federates.signals import Measurement, Setpoints
from ....solver.arrays import Complexes, Floats
from ....solver.horizon.background import Background, plan_now
from ....solver.horizon.outlook import Outlook, Schedule, movable
from ....solver.positions.moves import Moves
from ....solver.problem import Conditions, Problem
from .charge import Charge
from .expectation import Expectation
from .settings import StorageSettings, StorageState, dispatched_batteries
from .slots import final_price, slot_edges, slot_prices

LOG = logging.getLogger("voltpursuit.agent")
RENEWAL_S = 1800.0  # a schedule is made again on each half hour,
SOONEST_S = 300.0  # or as soon as this, if the feeder or the forecast has changed,
ASTRAY = 0.1  # or if a charge is off by this share of the usable energy
CATCH_UP_S = 300.0  # within which a battery makes up for what a limit did to its charge
GUESS_HOLDS_S = 1800.0  # with no forecast of the load, how long its present value is believed
RATION = 0.01  # of the usable energy: how far a battery that will run out may get ahead


class Storage:
    """The batteries among a problem's generators. Those that are not scheduled only keep bounds."""

    def __init__(
        self,
        model: FeederModel,
        problem: Problem,
        settings: StorageSettings,
        interval_s: float,
        delay_s: float,
    ) -> None:
        self._units, self._places = dispatched_batteries(problem)
        self._fleet = model.network.batteries.take(self._places)
        self._scheduled = np.flatnonzero(np.isin(self._places, settings.scheduled))
        self._settings, self._interval_s = settings, interval_s
        self._range_kw = np.array([(g.p_min_kw, 0.0, g.p_max_kw) for g in problem.generators]).T
        stored_kwh = model.state.stored_kwh[self._places]
        self._charge = Charge(self._fleet, stored_kwh, interval_s, delay_s)
        self._expectation = Expectation(model, settings.expected, interval_s)
        self._background: Background | None = None
        self._schedule: Schedule | None = None
        self._pending: Future[Schedule] | None = None
        self._asked_s, self._time_s = -np.inf, 0.0
        self._problem: Problem | None = None  # that the last schedule was asked for
        self._terms: Floats | None = None  # of the present decision
        self._news = self._awaiting = self._failed = False
        self.recorded_wait: bool | None = None  # for a replay: what `awaiting` was in the run

    def warm_up(self) -> None:
        if self._settings.in_background and len(self._scheduled) and self.recorded_wait is None:
            self._background = self._background or Background()

    def close(self) -> None:
        if self._background is not None:
            self._background.close()

    def observe(self, measured: Measurement, available_kw: Floats, output: Complexes) -> Complexes:
        """Take in a measurement. Returns the generators' `output`, with the batteries' own."""
        self._time_s, places, output = measured.time_s, self._places, output.copy()
        self._terms = None
        self._charge.observe(
            self._time_s, measured.stored_kwh[places], measured.battery_kva[places]
        )
        output[self._units] = self._charge.kva
        if len(self._scheduled):
            if measured.forecast:
                self._expectation.profiles.update(read_forecast(measured.forecast))
                self._news = True
            self._expectation.observe(measured.time_s, measured.demand_kva, available_kw)
        return output

    def is_due(self, problem: Problem) -> bool:
        """Whether to `renew` the schedule."""
        time_s, chosen = self._time_s, self._scheduled
        if not len(chosen) or self._pending is not None or self._terms is not None:
            return False
        renewal_s = min(RENEWAL_S, self._settings.horizon_s / 4)
        if np.isinf(self._asked_s) or time_s // renewal_s != self._asked_s // renewal_s:
            return True
        if time_s < self._asked_s + SOONEST_S:
            return False
        if self._news or not (schedule := self._current()):
            return True
        assert self._problem is not None
        if (problem.network.nodes.energised != self._problem.network.nodes.energised).any():
            return True
        off_kwh = np.abs(self._charge.stored_kwh[chosen] - schedule.stored_at(time_s))
        return bool((off_kwh > ASTRAY * self._fleet.usable_kwh[chosen]).any())

    def renew(
        self, problem: Problem, now: Conditions, margins_pu: Floats, moves: Moves | None
    ) -> None:
        """Start on a schedule. Unless that is made in the background, it is ready at once."""
        settings, chosen = self._settings, self._scheduled
        price = self._expectation.profiles.get("price")
        edges_s = slot_edges(self._time_s, settings.horizon_s, self._interval_s, price)
        expected, fleet = self._expectation.over(edges_s), self._fleet.take(chosen)
        fed = problem.network.live_devices(problem.network.loads)[fleet.load]
        able = fed & ~self._charge.unresponsive[chosen]
        outlook = Outlook(
            problem,
            replace(now, window=None),
            replace(
                fleet, charge_kw=able * fleet.charge_kw, discharge_kw=able * fleet.discharge_kw
            ),
            self._units[chosen],
            self._charge.stored_kwh[chosen],
            edges_s,
            expected.demand_kva,
            expected.available_kw,
            None if price is None else slot_prices(price, edges_s),
            0.0 if price is None else final_price(price, edges_s),
            settings.reserve * expected.blind,
            movable(moves) if moves else (),
            self._time_s + GUESS_HOLDS_S if expected.blind else np.inf,
            margins_pu,
        )
        self._pending = (self._background.plan if self._background else plan_now)(outlook)
        self._asked_s, self._problem, self._news = self._time_s, problem, False

    def terms(self) -> Floats:
        """`Conditions.generator_kw` for this decision."""
        fleet, charge, chosen = self._fleet, self._charge, self._scheduled
        if self._terms is not None:
            return self._terms
        self._collect()
        least, most = fleet.power_range(charge.stored_kwh, self._interval_s)
        wanted = np.zeros(len(least))
        wanted[chosen] = fleet.resting_kw[chosen]
        if schedule := self._current():
            scheduled, per_h = fleet.take(chosen), 3600 / self._interval_s
            start, end = (schedule.stored_at(self._time_s + s) for s in (0.0, self._interval_s))
            planned_kw, ahead_kwh = (start - end) * per_h, charge.stored_kwh[chosen] - start
            drain_kw = planned_kw + ahead_kwh * min(per_h, 3600 / CATCH_UP_S)
            # Catching up never turns a battery round, which would only lose energy.
            wanted[chosen] = scheduled.power_kw(drain_kw * (drain_kw * planned_kw > 1e-6))
            ration_kwh = charge.stored_kwh[chosen] - end + RATION * scheduled.usable_kwh
            ration_kw = np.maximum(scheduled.power_kw(ration_kwh * per_h), wanted[chosen])
            most[chosen] = np.minimum(most[chosen], np.where(schedule.rationed, ration_kw, np.inf))
        least, most = (np.where(charge.unresponsive, charge.kva.real, kw) for kw in (least, most))
        terms, most = self._range_kw.copy(), np.maximum(least, most)
        terms[1, self._units] = wanted
        terms[:, self._units] = terms[:, self._units].clip(least, most)
        self._terms = terms
        return terms

    def command(self, setpoints: Setpoints) -> Setpoints:
        kva = setpoints.generator_kva.copy()
        kva[self._units] = self._charge.commanded(kva[self._units])
        self._charge.sent(kva[self._units])
        return replace(setpoints, generator_kva=kva)

    def override(self, setpoints: Setpoints | None) -> None:
        """Note what went out in place of a decision."""
        kva = np.zeros(0) if setpoints is None else setpoints.generator_kva
        self._charge.sent(kva[self._units].astype(complex) if len(kva) else None)

    def state(self, setpoints: Setpoints) -> StorageState:
        fleet, schedule = self._fleet, self._current()
        return StorageState(
            fleet.names,
            setpoints.generator_kva.real[self._units],
            self._charge.stored_kwh,
            fleet.capacity_kwh,
            schedule.shortfalls if schedule else (),
            self._time_s - schedule.edges_s[0] if schedule else None,
            schedule.seconds if schedule else 0.0,
            self._awaiting,
            self._failed,
            tuple(compress(fleet.names, self._charge.unresponsive)),
        )

    def memories(self) -> dict[str, tuple[object, str]]:
        """What a checkpoint keeps. The schedule is made afresh."""
        expectation = self._expectation
        kept: dict[str, tuple[object, str]] = {"stored_kwh": (self._charge, "stored_kwh")}
        if "load" not in self._settings.expected:
            kept["load_yesterday"] = expectation.loads, "means"
        if "irradiance" not in self._settings.expected:
            kept["sun_yesterday"] = expectation.suns, "means"
        if not len(self._scheduled):
            return {"stored_kwh": kept["stored_kwh"]}
        return kept | {"load_scale": (expectation, "daily_kw")}

    def _current(self) -> Schedule | None:
        schedule = self._schedule
        return schedule if schedule and self._time_s < schedule.edges_s[-1] else None

    def _collect(self) -> None:
        """Take the schedule that is ready. After a failure the last one stays in force."""
        pending = self._pending
        self._awaiting = pending is not None and bool(self.recorded_wait or not pending.done())
        if pending is None or self._awaiting:
            return
        if (error := pending.exception()) is None:
            self._schedule = pending.result()
        elif not self._failed:
            LOG.error("The batteries' schedule could not be made: %s", error)
        self._pending, self._failed = None, error is not None
