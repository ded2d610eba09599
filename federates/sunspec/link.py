"""The link to real devices, by the wall clock."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from ...solver.arrays import Bools
from ..link import Command, FederationError, Reading, Trouble
from ..signals import MEASUREMENTS, Feeder, Measurement, element_names
from ..text import listing
from .device import Order, Sample
from .points import signed
from .review import grouped
from .site import Plan, Site

LOG = logging.getLogger("voltpursuit.field")
POLL_SHARE, COMMAND_SHARE = 0.4, 0.2  # of an interval: the longest waits for the devices
CLEAR_Q = 0.03  # of the kVA rating: a smaller Q says nothing of its sign
MATCH = 0.3  # a Q within this share of another is the same
REVERSALS = 3  # readings in a row that mirror the setpoint


class FieldLink:
    """A `Link` that sends nothing unless the scenario says `field.write`.

    `due` gives the moment of a decision time on the clock of time.monotonic. `notify` is told of
    each device that disagrees with the model, whenever that device first answers.
    """

    def __init__(
        self,
        plan: Plan,
        model: Feeder,
        due: Callable[[float], float],
        notify: Callable[[Sequence[str]], None],
        join_timeout_s: float,
    ) -> None:
        self._plan, self._due, self._notify = plan, due, notify
        self._join_timeout_s, self._names = join_timeout_s, element_names(model)
        self._site: Site | None = None
        # By the devices' places: the Q that was last sent, and how often it came back reversed.
        self._asked_kvar, self._reversals = np.zeros((2, len(plan.wirings)))
        self._bases_v: dict[tuple[int, int], float] = {}
        self._reviewed: dict[int, object] = {}
        self._said: set[tuple[str, str]] = set()

    def join(self) -> tuple[str, ...]:
        plan = self._plan
        site = self._site = Site(plan, plan.settings.write)
        until, told = time.monotonic() + self._join_timeout_s, False
        while True:
            site.poller.poll(min(plan.interval_s, plan.settings.timeout_s), for_all=True)
            if any(device.sample for device in site.devices):
                break
            why = listing([f"{one.device} {one.detail}" for one in self._troubles()], 3)
            if time.monotonic() > until:
                raise FederationError(
                    f"No device answered within {self._join_timeout_s:g} s: {why or 'no reply'}."
                    " Try one with `voltpursuit scan`, or raise federation.join_timeout_s."
                )
            if why and not told:
                told = True
                LOG.info("Waiting up to %g s for a device: %s.", self._join_timeout_s, why)
            time.sleep(0.2)
        if plan.settings.write:
            return ()
        return ("Watching: nothing is written to any device unless field.write = true.",)

    def receive(self, time_s: float) -> Reading:
        site, plan, due = self._site, self._plan, self._due(time_s)
        assert site is not None
        time.sleep(max(due - time.monotonic(), 0.0))
        site.poller.poll(min(POLL_SHARE * plan.interval_s, plan.settings.timeout_s))
        values: dict[str, Any] = {}
        measured_s: dict[str, Any] = {}
        for signal in MEASUREMENTS:
            size = len(self._names[signal.elements])
            values[signal.name] = np.full(size, np.nan, complex if signal.stem else float)
            measured_s[signal.name] = np.full(size, np.nan)

        def put(signal: str, index: int | slice, value: Any, at: float) -> None:
            values[signal][index], measured_s[signal][index] = value, time_s + min(at - due, 0.0)

        for place, device in enumerate(site.devices):
            # A device's trouble is named once, and not again as each of its values grows stale.
            if (sample := device.sample) and not {"silent", "garbled"} & device.troubles.keys():
                self._enter(place, sample, put)
                if sample.at >= due:
                    self._check_sign(place, sample.kva.imag)
        for indicator, register in zip(plan.indicators, site.positions, strict=True):
            if (reading := register.reading) and not register.troubles:
                position = indicator.offset + indicator.scale * signed(reading[1])
                put("positions", indicator.control, position, reading[0])
        measurement = Measurement(time_s, **values)
        self._review()
        return Reading(measurement, measured_s, troubles=self._troubles())

    def send(self, command: Command) -> Bools:
        site, plan = self._site, self._plan
        assert site is not None
        accepted, orders = np.zeros(len(plan.network.inverters.names), bool), {}
        for place, wiring in enumerate(plan.wirings if plan.settings.write else ()):
            if quantities := plan.quantities(wiring):
                kva = plan.power_kva(wiring, command.setpoints)
                self._asked_kvar[place] = kvar = kva.imag * (self._reversals[place] < REVERSALS)
                values = kva.real, wiring.settings.q_command_sign * kvar
                orders[place] = Order(dict(zip(quantities, values, strict=False)), command.valid_s)
        site.poller.command(orders, min(COMMAND_SHARE * plan.interval_s, plan.settings.timeout_s))
        for place in orders:
            self._asked_kvar[place] *= site.devices[place].accepted
            if plan.wirings[place].role == "inverter":
                accepted[plan.wirings[place].index] = site.devices[place].accepted
        return accepted

    def leave(self, error: str | None = None) -> None:
        site, self._site = self._site, None
        if site is not None and (unreached := site.poller.close()):
            names = listing([self._plan.wirings[place].name for place in unreached])
            self._notify((f"The safe state did not reach {names}; only a timer can bring it.",))

    def _enter(
        self, place: int, sample: Sample, put: Callable[[str, int | slice, Any, float], None]
    ) -> None:
        assert self._site is not None
        wiring, found, at = self._plan.wirings[place], self._site.devices[place].survey, sample.at
        assert found is not None
        if wiring.role == "meter":
            kva = wiring.source_kva(self._plan.network, sample.block, sample.kva)
            put("source_kva", slice(None), kva, at)
        elif wiring.role == "battery":
            batteries = self._plan.network.batteries
            if math.isfinite(sample.kva.real):
                power_kva = np.nan_to_num(sample.kva)
                put("battery_kva", wiring.index, power_kva, at)
                put("demand_kva", batteries.load[wiring.index], -power_kva, at)
            if math.isfinite(sample.charge):
                put(
                    "stored_kwh",
                    wiring.index,
                    sample.charge * batteries.capacity_kwh[wiring.index],
                    at,
                )
        else:
            put("pv_kw", wiring.index, sample.kva.real, at)
            put("pv_kvar", wiring.index, sample.kva.imag, at)
            if math.isfinite(sample.available_kw):
                put("available_kw", wiring.index, sample.available_kw, at)
        for channel in wiring.channels:
            volts, key = channel.volts(sample.block), (place, channel.probe)
            if math.isnan(self._bases_v.get(key, math.nan)):  # once found, a base stays
                self._bases_v[key] = wiring.base_v(channel, volts, found.nameplate.nominal_v)
            if math.isfinite(voltage_pu := volts / self._bases_v[key]):
                put("voltage_pu", channel.probe, voltage_pu, at)

    def _check_sign(self, place: int, kvar: float) -> None:
        """Q that mirrors its setpoint is read wrong or set wrong. Only zero is safe either way."""
        asked = self._asked_kvar[place]
        if asked and abs(asked) > CLEAR_Q * self._plan.kva(self._plan.wirings[place]):
            if abs(kvar + asked) < MATCH * abs(asked):
                self._reversals[place] += 1
            elif abs(kvar - asked) < MATCH * abs(asked):
                self._reversals[place] = 0
        if self._site is not None and self._reversals[place] >= REVERSALS:
            self._site.devices[place].drop_safe_vars()

    def _review(self) -> None:
        """Say once, of each device that is new or back, where it disagrees with the model."""
        assert self._site is not None
        findings = []
        for place, device in enumerate(self._site.devices):
            name = self._plan.wirings[place].name
            awake = device.sample and "asleep" not in device.troubles
            if awake and self._reviewed.get(place) is not device.survey:
                self._reviewed[place] = device.survey
                for text in self._site.disagreements(place):
                    if (kind := (name, "".join(filter(str.isalpha, text)))) not in self._said:
                        self._said.add(kind)
                        findings.append((name, text))
        self._notify(grouped(findings))

    def _troubles(self) -> tuple[Trouble, ...]:
        assert self._site is not None
        troubles = self._site.troubles()
        for wiring in compress(self._plan.wirings, self._reversals >= REVERSALS):
            detail = "reports the opposite of the Q that it is sent, and is now sent none"
            troubles.append(Trouble(wiring.name, "q_reversed", detail))
        return tuple(troubles)
