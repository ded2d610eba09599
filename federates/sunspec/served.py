"""A simulated feeder as SunSpec devices: a meter at its head, and its inverters and batteries."""

import math
from importlib.metadata import version

import numpy as np

from ...solver.network import Inverters, Network
from ..signals import Measurement, Setpoints
from .device import Role
from .functions import Nameplate
from .models import PHASE_VARS, PHASE_WATTS, STATES
from .server import Server
from .settings import SOURCE, Device
from .survey import Identity
from .twin import Twin
from .wiring import Wiring, wire


class ServedFeeder:
    """The head meter is unit 1. The inverters follow, then the batteries, in the model's order.

    `generators` are the loads that the plant takes setpoints for. Other batteries can only be read.
    """

    def __init__(self, network: Network, generators: tuple[str, ...], host: str, port: int) -> None:
        self._network, self._generators = network, [*map(network.loads.names.index, generators)]
        self._version = version("voltpursuit")
        anywhere = Device(element=SOURCE, address="127.0.0.1")
        names: dict[Role, tuple[str, ...]] = {
            "meter": (SOURCE,),
            "inverter": network.inverters.names,
            "battery": network.batteries.names,
        }
        self._wirings = [
            wire(network, name, role, index, anywhere)
            for role in names
            for index, name in enumerate(names[role])
        ]
        self._twins = [self._twin(wiring) for wiring in self._wirings]
        self.server = Server(self._twins, host, port)

    @property
    def devices(self) -> list[dict[str, str | int]]:
        """The [[field.device]] tables that lead a pilot here."""
        return [
            {"element": wiring.name, "address": str(address), "unit": unit}
            for wiring, (address, unit) in zip(self._wirings, self.server.places, strict=True)
        ]

    def close(self) -> None:
        self.server.close()

    def setpoints(self) -> Setpoints:
        """What the devices' registers ask for now. A battery that is asked nothing idles."""
        network, asked = self._network, [twin.in_force() for twin in self._twins[1:]]
        count = len(network.inverters.names)
        p_kw = np.array([one.get("limit", math.inf) for one in asked[:count]], float)
        q_kvar = np.array([one.get("vars", 0.0) for one in asked], float)
        by_load = np.full(len(network.loads.names), np.nan, complex)
        battery_kw = np.array([one.get("power", 0.0) for one in asked[count:]], float)
        by_load[network.batteries.load] = battery_kw + 1j * q_kvar[count:]
        p_kw = np.minimum(p_kw, network.inverters.kva)
        return Setpoints(p_kw, q_kvar[:count], by_load[self._generators])

    def show(self, state: Measurement | None) -> None:
        """Put a state of the feeder into the registers. None leaves them as they are."""
        if state is not None:
            for wiring, twin in zip(self._wirings, self._twins, strict=True):
                measure = self._head if wiring.role == "meter" else self._output
                twin.show(measure(wiring, state) | _volts(wiring, state))

    def _head(self, meter: Wiring, state: Measurement) -> dict[str, float]:
        nodes = self._network.source.nodes.tolist()
        places = [*(nodes.index(node) for node in meter.terminals[:3]), -1]
        va, values = 1000 * state.source_kva[places], dict[str, float]()
        for names, total, part in ((PHASE_WATTS, "W", va.real), (PHASE_VARS, "Var", va.imag)):
            values |= dict(zip((*names[: len(places) - 1], total), part.tolist(), strict=True))
        return values

    def _output(self, wiring: Wiring, state: Measurement) -> dict[str, float]:
        at, values = wiring.index, {}
        if wiring.role == "inverter":
            kva = complex(state.pv_kw[at], state.pv_kvar[at])
            awake = kva != 0 or state.available_kw[at] > 0
        else:
            kva, awake, kwh = state.battery_kva[at], True, float(state.stored_kwh[at])
            percent = 100 * kwh / max(self._network.batteries.capacity_kwh[at], 1e-9)
            values = {"WHAvail": 1000 * kwh, "SoC": percent}
        return values | {
            "W": 1000 * kva.real,
            "Var": 1000 * kva.imag,
            "ACType": min(len(wiring.terminals), 3) - 1,
            "OperatingState": 1,
            "ConnSt": 1,
            "InvSt": STATES.index("running" if awake else "sleeping"),
        }

    def _twin(self, wiring: Wiring) -> Twin:
        network, at = self._network, wiring.index
        identity = Identity("Voltpursuit", f"Simulated {wiring.role}", self._version, wiring.name)
        if wiring.role == "meter":
            return Twin(identity, math.nan, None)
        fleet = network.inverters if wiring.role == "inverter" else network.batteries
        kva, volts = fleet.kva[at], max((one.base_v for one in wiring.channels), default=0.0)
        plate = Nameplate(
            kva, kva, min(fleet.inject_kvar[at], kva), min(fleet.absorb_kvar[at], kva)
        )
        if isinstance(fleet, Inverters):
            return Twin(identity, volts, plate)
        rates = {"charge_kw": fleet.charge_kw[at], "discharge_kw": fleet.discharge_kw[at]}
        plate = plate._replace(kwh=fleet.capacity_kwh[at], **rates)
        return Twin(identity, volts, plate, fleet.load[at] in self._generators)


def _volts(wiring: Wiring, state: Measurement) -> dict[str, float]:
    return {one.points[0]: one.base_v * state.voltage_pu[one.probe] for one in wiring.channels}
