"""Rejects bad measurements, one value at a time, and fills in what control needs."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.link import Reading, clock_time
from ...federates.profiles.settings import MOST_KW_M2
from ...federates.signals import MEASUREMENTS, Measurement, Signal, element_names
from ...solver.arrays import Bools, Floats

MIDDAY_S = (9 * 3600, 15 * 3600)


class Rejection(NamedTuple):
    signal: str
    reason: str  # "not_a_number", "out_of_range" or "stale"
    elements: int
    first: str  # the name of the first of them


class Screened(NamedTuple):
    measurement: Measurement
    rejections: tuple[Rejection, ...]
    stale: tuple[str, ...]  # the loads, the sun: those of which over half is too old to act on
    age_s: float  # of the newest good value


class _Meter:
    """One signal, with the time at which each element was last good."""

    def __init__(self, signal: Signal, model: FeederModel, most: float | None = None) -> None:
        self.names, self._least = element_names(model)[signal.elements], signal.floor
        self._low, high = signal.valid(model)
        self._high, self._needed = most or high, signal.if_bad == "last_good"
        # Until a good value comes, a signal that cannot be done without has the model's own.
        own = getattr(model.state, signal.name)
        self.value = own if self._needed else np.full(len(self.names), np.nan)
        self.good_s: Floats = np.full(len(self.names), -math.inf)
        self.offered: Bools = np.zeros(len(self.names), bool)
        self.all_good = not self.names
        self._zeros = np.zeros(len(self.names))
        self._complex, self._unheard = bool(signal.stem), not self._needed

    def take(self, values: Any, measured_s: Any, oldest_s: float) -> list[tuple[str, Bools]]:
        """Keep what is good. Returns which elements were rejected, by reason."""
        size, measured_s = np.abs(values) if self._complex else values, self._zeros + measured_s
        self._unheard = self._unheard and _all(np.isnan(size))
        if self._unheard:  # there is no such meter
            self.offered = ~np.isnan(measured_s)
            return []
        plausible = (size >= self._low) & (size <= self._high)
        good = plausible & (measured_s >= oldest_s)
        if self._least is not None:
            values = np.maximum(values, self._least)
        self.all_good = _all(good)
        if self.all_good:
            self.value, self.offered, self.good_s = values, good, measured_s
            return []
        self.offered = ~np.isnan(measured_s)
        usable = plausible & (measured_s > -math.inf)  # a stale value still beats an older one
        self.good_s = np.where(usable, measured_s, self.good_s)
        if self._needed:
            self.value = np.where(usable, values, self.value)
        else:
            self.value = np.where(good, values, np.nan)
        arrived, blank = measured_s > -math.inf, np.isnan(size)
        # NaN from a meter that has never given a number says only that there is no meter.
        expected = self._needed | (self.good_s > -math.inf)
        return [
            ("not_a_number", arrived & blank & expected),
            ("out_of_range", arrived & ~blank & ~plausible),
            ("stale", usable & ~good),
        ]


class Screen:
    def __init__(self, model: FeederModel, stale_s: float, max_load_kva: float | None) -> None:
        network, state = model.network, model.state
        self._model, self._stale_s = model, stale_s
        self._switches = model.controls.of_kind("switch")
        self._live = state.positions[self._switches], network.live_rows(network.probes.rows)
        most = {"demand_kva": max_load_kva}
        self._meters = {one.name: _Meter(one, model, most.get(one.name)) for one in MEASUREMENTS}
        # What an inverter whose meters have all failed is taken to have: the last that was known.
        self._sun = state.irradiance_w_m2, state.available_kw

    def check(self, reading: Reading, time_s: float) -> Screened:
        oldest_s, meters = time_s - self._stale_s, self._meters
        refused = []
        for signal, meter in meters.items():
            if not meter.names:
                continue
            values = getattr(reading.measurement, signal)
            if values.shape != meter.value.shape:
                values = np.full_like(meter.value, np.nan)
            measured_s = reading.measured_s.get(signal, math.nan)
            for reason, which in meter.take(values, measured_s, oldest_s):
                refused.append((signal, reason, which))
        rejections = []
        for signal, reason, which in refused:
            if signal == "voltage_pu" and which.any():
                which = which & self._live_probes()  # no meter is at fault on a dead bus
            if which.any():
                first = meters[signal].names[int(which.argmax())]
                rejections.append(Rejection(signal, reason, int(which.sum()), first))
        values = {signal: meter.value for signal, meter in meters.items()}
        load, sky, power = meters["demand_kva"], meters["irradiance_w_m2"], meters["available_kw"]
        sun_s = np.maximum(sky.good_s, power.good_s)
        self._sun = (sky.value, power.value) if power.all_good else self._best_sun(sky, power)
        values["irradiance_w_m2"], values["available_kw"] = self._sun
        stale: tuple[str, ...] = ()
        if not load.all_good and _mostly_old(load.good_s, load.offered, oldest_s):
            stale += ("demand_kva",)
        if not power.all_good and _mostly_old(sun_s, sky.offered | power.offered, oldest_s):
            stale += ("irradiance_w_m2",)
        newest_s = max(load.good_s.max(initial=-math.inf), sun_s.max(initial=-math.inf))
        if newest_s == -math.inf:
            newest_s = meters["voltage_pu"].good_s.max(initial=-math.inf)
        measurement = Measurement(time_s, **values)
        return Screened(measurement, tuple(rejections), stale, float(time_s - newest_s))

    def _live_probes(self) -> Bools:
        switches = self._meters["positions"].value[self._switches]
        if not np.array_equal(switches, self._live[0]):
            network = self._model.network_at(self._meters["positions"].value)
            self._live = switches, network.live_rows(network.probes.rows)
        return self._live[1]

    def _best_sun(self, sky: _Meter, power: _Meter) -> tuple[Floats, Floats]:
        """For each inverter, the fresher of its irradiance and its available power."""
        available = np.where(power.good_s >= sky.good_s, power.value, np.nan)
        blind = np.isnan(available) & np.isnan(sky.value)
        return np.where(blind, self._sun[0], sky.value), np.where(blind, self._sun[1], available)


class SunUnit:
    """Says once if the irradiance is in kW/m² by its looks. One reading alone may be of dusk."""

    def __init__(self) -> None:
        self._decided = False

    def notices(self, measurement: Measurement) -> tuple[str, ...]:
        if self._decided:
            return ()
        brightest = float(np.fmax.reduce(measurement.irradiance_w_m2, initial=0.0))
        midday = MIDDAY_S[0] <= measurement.time_s % 86400 <= MIDDAY_S[1]
        suspect = midday and 0 < brightest <= MOST_KW_M2
        self._decided = suspect or brightest > MOST_KW_M2
        if not suspect:
            return ()
        return (
            f"The irradiance at {clock_time(measurement.time_s)} is {brightest:g} at most, which"
            " looks like kW/m², not W/m². Check the topic's unit: the limits on P follow the sun.",
        )


def as_commanded(reading: Reading, positions: Floats) -> Reading:
    """The reading, in which a device whose position nobody reports stands where it was told."""
    if not len(positions):
        return reading
    measurement, measured_s = reading.measurement, reading.measured_s.get("positions", math.nan)
    assumed = np.isnan(measured_s) & ~np.isnan(positions)
    return Reading(
        replace(measurement, positions=np.where(assumed, positions, measurement.positions)),
        {**reading.measured_s, "positions": np.where(assumed, measurement.time_s, measured_s)},
    )


def _all(flags: Bools) -> bool:
    """In a quarter of the time of `flags.all()`, on a short vector."""
    return bool(np.count_nonzero(flags) == len(flags))


def _mostly_old(good_s: Floats, offered: Bools, oldest_s: float) -> bool:
    return bool(2 * np.count_nonzero(offered & (good_s < oldest_s)) > np.count_nonzero(offered))
