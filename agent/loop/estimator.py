"""Turns what a sparse field measures into the full measurement that the controller wants."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.inverters import delivered
from ...federates.link import Command, Reading
from ...federates.sensors import withheld, withhold
from ...federates.signals import Measurement, Setpoints
from ...solver.arrays import Bools
from ..control.estimation.loads import LoadEstimator
from ..control.estimation.sun import SunEstimator
from ..scenario import Scenario
from .screen import Rejection, Screened

REMEMBERED = 4  # limits, of which a slow device may be following any


class Estimator:
    """Works on both sides of the screen: `sparse` before it, and `complete` after it.

    A pilot estimates whatever its devices do not give. Any other run estimates the signals that
    its [sensors] withhold, whatever the link says of them.
    """

    def __init__(self, scenario: Scenario, model: FeederModel, safe: Setpoints) -> None:
        self._model, self._safe, self._sensors = model, safe, scenario.sensors
        self._in_field, network = bool(scenario.field.device), model.network
        self._inverters, self._power_factor = network.inverters, scenario.limits.min_power_factor
        self._sun = SunEstimator(network.inverters, model.geometry())
        self._loads = LoadEstimator(model, self._in_field or not self._sensors.positions)
        names = network.loads.names
        self._dispatched = [names.index(name) for name in scenario.generator_names(model)]
        self._generator_kva = -model.state.demand_kva[self._dispatched]
        # What each inverter last accepted, and until when. One that never did is not controlled.
        count = len(network.inverters.names)
        self._accepted, self._until_s = np.ones(count, bool), np.full(count, math.inf)
        self._p_kw, self._q_kvar = np.full(count, math.inf), np.zeros(count)
        lag = math.ceil(scenario.delay_s / scenario.time.interval_s)
        self._limits_kw = deque([self._p_kw], maxlen=REMEMBERED + lag)
        self._observed, self._watching = False, scenario.field.watching
        # What each commanded battery last gave, and when.
        self._commanded = np.isin(network.batteries.load, self._dispatched)
        self._battery_kva = np.zeros(len(self._commanded), complex)
        self._battery_seen_s, self._valid_s = np.full(len(self._commanded), -math.inf), 0.0

    def sparse(self, reading: Reading) -> Reading:
        """Without what is withheld, which the screen would take for meters that have failed."""
        measured_s = {**reading.measured_s, **dict.fromkeys(withheld(self._sensors), math.nan)}
        measurement = withhold(self._sensors, reading.measurement)
        return replace(reading, measurement=measurement, measured_s=measured_s)

    def complete(self, screened: Screened, sparse: Reading) -> Screened:
        now, raw, sensors = screened.measurement, sparse.measurement, self._sensors
        stale, rejections = screened.stale, screened.rejections
        lapsed = now.time_s >= self._until_s
        p_kw = np.where(lapsed, self._safe.p_kw, self._p_kw)
        q_kvar = np.where(lapsed, self._safe.q_kvar, self._q_kvar)
        self._limits_kw.append(p_kw)
        if self._in_field or not sensors.sun:
            now = self._with_sun(now, np.isfinite(raw.available_kw))
            stale = tuple(signal for signal in stale if signal != "irradiance_w_m2")
            stale += ("pv_kw",) if len(p_kw) and np.isnan(now.pv_kw).all() else ()
        if self._in_field and not self._watching:
            now = self._with_batteries(now)
        by_sun = self._model.available_kw(np.nan_to_num(now.irradiance_w_m2))
        available_kw = np.where(np.isnan(now.available_kw), by_sun, now.available_kw)
        kw, kvar = delivered(self._inverters, p_kw, q_kvar, available_kw, self._power_factor)
        kw = np.where(np.isnan(now.pv_kw), kw, now.pv_kw)
        kvar = np.where(np.isnan(now.pv_kvar), kvar, now.pv_kvar)

        unknown = np.isnan(raw.demand_kva) & (self._in_field or not sensors.loads)
        unplaced = np.isnan(raw.positions) & (self._in_field or not sensors.positions)
        demand_kva = now.demand_kva.copy()
        # A unit whose own output is metered, or is commanded, needs no estimate.
        units_kva = np.full(len(demand_kva), np.nan, complex)
        units_kva[self._dispatched] = self._generator_kva
        metered = np.isfinite(now.battery_kva)
        units_kva[self._model.network.batteries.load[metered]] = now.battery_kva[metered]
        known = unknown & np.isfinite(units_kva)
        demand_kva[known], unknown[known] = -units_kva[known], False
        if unknown.any() or unplaced.any():
            whole = replace(now, demand_kva=demand_kva, pv_kw=kw, pv_kvar=kvar)
            estimate = self._loads.update(whole, unknown, unplaced)
            demand_kva = np.where(unknown, estimate.demand_kva, demand_kva)
            now = replace(now, demand_kva=demand_kva, positions=estimate.positions)
            if unknown.any():
                stale = tuple(signal for signal in stale if signal != "demand_kva")
                stale += ("demand_kva",) if self._observed and not estimate.observed else ()
            self._observed |= estimate.observed
            if estimate.head_is_wrong:
                rejections += (Rejection("source_kva", "inconsistent", 1, "the head meter"),)
        # The controller takes an unread inverter to obey. One that the link cannot reach does not.
        unreached = ~self._accepted
        pv_kw, pv_kvar = np.where(unreached, [kw, kvar], [now.pv_kw, now.pv_kvar])
        now = replace(now, pv_kw=pv_kw, pv_kvar=pv_kvar)
        return screened._replace(measurement=now, rejections=rejections, stale=stale)

    def note(self, time_s: float, command: Command, accepted: Bools) -> None:
        """Take in what was sent, and who took it."""
        setpoints, self._accepted = command.setpoints, accepted
        self._p_kw = np.where(accepted, setpoints.p_kw, self._p_kw)
        self._q_kvar = np.where(accepted, setpoints.q_kvar, self._q_kvar)
        self._until_s = np.where(accepted, time_s + command.valid_s, self._until_s)
        self._valid_s = command.valid_s
        if len(setpoints.generator_kva) and not self._watching:
            self._generator_kva = setpoints.generator_kva

    def _with_batteries(self, now: Measurement) -> Measurement:
        """One that is out of reach does not obey: it holds until its timer runs out, then idles."""
        seen = np.isfinite(now.battery_kva)
        self._battery_kva[seen], self._battery_seen_s[seen] = now.battery_kva[seen], now.time_s
        held = np.where(now.time_s < self._battery_seen_s + self._valid_s, self._battery_kva, 0.0)
        return replace(now, battery_kva=np.where(self._commanded & ~seen, held, now.battery_kva))

    def _with_sun(self, now: Measurement, given: Bools) -> Measurement:
        given_kw = np.where(given, now.available_kw, np.nan)
        available_kw = self._sun.update(now.pv_kw, np.array(self._limits_kw), given_kw)
        return replace(now, available_kw=available_kw, irradiance_w_m2=np.full(len(given), np.nan))


def open_estimator(scenario: Scenario, model: FeederModel, safe: Setpoints) -> Estimator | None:
    """None for a run that is told everything."""
    sparse = scenario.field.device or withheld(scenario.sensors)
    return Estimator(scenario, model, safe) if sparse else None
