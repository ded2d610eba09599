"""All the devices of a scenario, connected: one connection for each address."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...solver.network import Network
from ..link import Trouble
from ..signals import Setpoints
from . import review
from .actuator import Rules
from .connection import RETRY_S, Connection
from .device import PositionRegister, SunSpecDevice
from .functions import Quantity
from .poller import Poller
from .registers import Registers
from .settings import Address, Devices, Position, Unit
from .wiring import Wiring


class Indicator(NamedTuple):
    """A register that shows a control's position."""

    name: str
    control: int  # among the model's controls
    settings: Position
    scale: float
    offset: float


@dataclass(frozen=True, eq=False)
class Plan:
    """A scenario's [field], with its names found in the model."""

    settings: Devices
    network: Network
    wirings: Sequence[Wiring]
    indicators: Sequence[Indicator]
    interval_s: float
    safe: Setpoints
    scheduled: Sequence[int] = ()  # the batteries, in the order of `Setpoints.generator_kva`

    def quantities(self, wiring: Wiring) -> tuple[Quantity, ...]:
        """What a device is commanded in."""
        if wiring.role == "inverter":
            return "limit", "vars"
        if wiring.role == "meter" or wiring.index not in self.scheduled:
            return ()
        batteries, at = self.network.batteries, wiring.index
        has_vars = batteries.inject_kvar[at] > 0 or batteries.absorb_kvar[at] > 0
        return ("power", "vars") if has_vars else ("power",)

    def power_kva(self, wiring: Wiring, setpoints: Setpoints) -> complex:
        """A device's setpoint. A battery that has none idles."""
        if wiring.role == "inverter":
            return complex(setpoints.p_kw[wiring.index], setpoints.q_kvar[wiring.index])
        given = dict(zip(self.scheduled, np.nan_to_num(setpoints.generator_kva), strict=False))
        return complex(given.get(wiring.index, 0.0))

    def kva(self, wiring: Wiring) -> float:
        fleet = self.network.inverters if wiring.role == "inverter" else self.network.batteries
        return float(fleet.kva[wiring.index])

    def safe_state(self, wiring: Wiring) -> Mapping[Quantity, float]:
        """No limit and no vars are left out: for those, the device is simply released."""
        if wiring.role != "inverter":
            return {"power": 0.0} if wiring.role == "battery" else {}
        kw, kvar = float(self.safe.p_kw[wiring.index]), float(self.safe.q_kvar[wiring.index])
        safe: dict[Quantity, float] = (
            {"vars": wiring.settings.q_command_sign * kvar} if kvar else {}
        )
        if not np.isclose(kw, self.network.inverters.kva[wiring.index]):
            safe["limit"] = kw
        return safe


class Site:
    """The poller's places are those of the plan's wirings, and then of its indicators."""

    def __init__(self, plan: Plan, writable: bool) -> None:
        self.plan, settings = plan, plan.settings
        connections: dict[str, Connection] = {}

        def registers(place: Unit, writable: bool = False) -> Registers:
            if place.address not in connections:
                address = Address.parse(place.address)
                connections[place.address] = Connection(
                    address, settings.timeout_s, settings.requests_at_once
                )
            return Registers(connections[place.address], place.unit, writable)

        rules = Rules(plan.interval_s, settings.deadband)
        self.devices = [
            SunSpecDevice(
                one.settings,
                one.role,
                registers(one.settings, writable),
                rules,
                plan.safe_state(one),
            )
            for one in plan.wirings
        ]
        self.positions = [
            PositionRegister(registers(one.settings), one.settings.at, one.settings.table)
            for one in plan.indicators
        ]
        self._connections = list(connections.values())
        self.poller = Poller([*self.devices, *self.positions], self._connections)

    def read_all(self, attempts: int) -> None:
        """Poll every device, and again if one may only have wanted a pause after connecting."""
        for attempt in range(attempts):
            time.sleep(RETRY_S * bool(attempt))
            self.poller.poll(3 * self.plan.settings.timeout_s, for_all=True)
            if not any(one.wants_pause for one in self._connections):
                return

    def troubles(self) -> list[Trouble]:
        names = [one.name for one in self.plan.wirings] + [one.name for one in self.plan.indicators]
        states = [one.troubles for one in self.devices] + [one.troubles for one in self.positions]
        troubles = []
        for place, (name, state) in enumerate(zip(names, states, strict=True)):
            troubles += [Trouble(name, kind, detail) for kind, detail in state.items()]
            if self.poller.is_slow(place) and "silent" not in state:
                troubles.append(Trouble(name, "slow", "answers too late for the decision"))
        return troubles

    def disagreements(self, place: int) -> Iterator[str]:
        """Between a device that has been read and the model. Each completes "it ..."."""
        plan, wiring, device = self.plan, self.plan.wirings[place], self.devices[place]
        found, sample = device.survey, device.sample
        if found is not None:
            yield from review.ratings_disagreements(plan.network, wiring, found)
            yield from review.shortcomings(
                wiring, found, plan.quantities(wiring), plan.safe_state(wiring)
            )
            if "power" in plan.quantities(wiring) and found.charge is None:
                yield "gives no state of charge"
            if sample is not None and (text := review.voltage_disagreement(wiring, found, sample)):
                yield text
            if wiring.role == "meter" and sample and math.isnan(sample.block.first("Var", "VarL1")):
                yield "gives no reactive power, so only its voltages are used"
