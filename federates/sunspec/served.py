"""A simulated feeder as SunSpec devices: a meter at its head, and each of its inverters."""

import math
from importlib.metadata import version

import numpy as np

from ...solver.network import Network
from ..signals import Measurement, Setpoints
from .functions import Nameplate
from .models import PHASE_VARS, PHASE_WATTS, STATES
from .server import Server
from .settings import SOURCE, Device
from .survey import Identity
from .twin import Twin
from .wiring import Wiring, wire


class ServedFeeder:
    """The head meter is unit 1, and the inverters follow in the model's order."""

    def __init__(self, network: Network, host: str, port: int) -> None:
        self._network, inverters = network, network.inverters
        anywhere = Device(element=SOURCE, address="127.0.0.1")
        self._meter = wire(network, SOURCE, "meter", 0, anywhere)
        self._inverters = [
            wire(network, name, "inverter", index, anywhere)
            for index, name in enumerate(inverters.names)
        ]
        self._twins = [self._twin(wiring) for wiring in (self._meter, *self._inverters)]
        self.server = Server(self._twins, host, port)

    @property
    def devices(self) -> list[dict[str, str | int]]:
        """The [[field.device]] tables that lead a pilot here."""
        wirings = self._meter, *self._inverters
        return [
            {"element": wiring.name, "address": str(address), "unit": unit}
            for wiring, (address, unit) in zip(wirings, self.server.places, strict=True)
        ]

    def close(self) -> None:
        self.server.close()

    def setpoints(self) -> Setpoints:
        """What the inverters' registers ask for now."""
        asked = [twin.in_force() for twin in self._twins[1:]]
        p_kw = np.array([one.get("limit", math.inf) for one in asked], float)
        q_kvar = np.array([one.get("vars", 0.0) for one in asked], float)
        return Setpoints(np.minimum(p_kw, self._network.inverters.kva), q_kvar)

    def show(self, state: Measurement | None) -> None:
        """Put a state of the feeder into the registers. None leaves them as they are."""
        if state is None:
            return
        nodes, head = self._network.source.nodes.tolist(), _volts(self._meter, state)
        if len(state.source_kva):
            places = [*(nodes.index(node) for node in self._meter.terminals[:3]), -1]
            watts, vars_ = ((*names[: len(places) - 1], total) for names, total in _POWERS)
            head |= dict(zip(watts, 1000 * state.source_kva[places].real, strict=True))
            head |= dict(zip(vars_, 1000 * state.source_kva[places].imag, strict=True))
        self._twins[0].show(head)
        for wiring, twin in zip(self._inverters, self._twins[1:], strict=True):
            kw, kvar = state.pv_kw[wiring.index], state.pv_kvar[wiring.index]
            lit = kw != 0 or kvar != 0 or state.available_kw[wiring.index] > 0
            status = {
                "ACType": min(len(wiring.terminals), 3) - 1,
                "OperatingState": 1,
                "ConnSt": 1,
                "InvSt": STATES.index("running" if lit else "sleeping"),
            }
            twin.show({"W": 1000 * kw, "Var": 1000 * kvar} | status | _volts(wiring, state))

    def _twin(self, wiring: Wiring) -> Twin:
        inverters, at = self._network.inverters, wiring.index
        product = f"Simulated {wiring.role}"
        identity = Identity("Voltpursuit", product, version("voltpursuit"), wiring.name)
        if wiring.role == "meter":
            return Twin(identity, math.nan, None)
        kva = inverters.kva[at]
        reach = min(inverters.inject_kvar[at], kva), min(inverters.absorb_kvar[at], kva)
        volts = max((channel.base_v for channel in wiring.channels), default=0.0)
        return Twin(identity, volts, Nameplate(kva, kva, *reach))


_POWERS = (PHASE_WATTS, "W"), (PHASE_VARS, "Var")


def _volts(wiring: Wiring, state: Measurement) -> dict[str, float]:
    return {one.points[0]: one.base_v * state.voltage_pu[one.probe] for one in wiring.channels}
