"""What stands between a plant's true state and the agent: errors, gaps, delay and loss."""

from collections import deque
from dataclasses import replace
from fnmatch import fnmatchcase
from os import PathLike

import numpy as np

from ..solver.arrays import Bools, Complexes
from ..solver.errors import InputError
from ..solver.network import BASE_KVA, Network, Probes
from .feeder import FeederModel
from .settings import Sensors
from .signals import Measurement
from .text import did_you_mean


class Telemetry:
    """Seeded. Each effect draws from its own stream, so turning one on leaves the others alone."""

    def __init__(self, sensors: Sensors, model: FeederModel, scenario: str | PathLike[str]) -> None:
        self._sensors, network = sensors, model.network
        needs_head = sensors.head_meter and not (sensors.loads and sensors.positions)
        self._head = _HeadMeter(model) if needs_head else None
        streams = np.random.default_rng(sensors.seed).spawn(6)
        bias, choice, self._load_noise, self._voltage_noise, self._up, self._down = streams
        loads = len(network.loads.names)
        self._bias = np.maximum(1 + sensors.load_error * bias.standard_normal(loads), 0.0)
        self._metered = _metered(sensors, network.probes, choice, scenario)
        if needs_head:
            self._metered |= (
                np.array(network.probes.bus) == network.nodes.bus[network.source.nodes[0]]
            )
        self._exact = not (
            sensors.load_error or sensors.load_noise or sensors.voltage_noise_pu
        ) and bool(self._metered.all())
        self._history: deque[Measurement] = deque()

    def observe(self, truth: Measurement) -> None:
        """Take in the state at one step of the plant."""
        self._history.append(truth)
        newest_s = truth.time_s - self._sensors.delay_s + 1e-9
        while len(self._history) > 1 and self._history[1].time_s <= newest_s:
            self._history.popleft()

    def report(self) -> Measurement | None:
        """What reaches the agent now: the newest state that is old enough, or else the first."""
        sensors, truth = self._sensors, self._history[0]
        if sensors.lost_measurements and self._up.random() < sensors.lost_measurements:
            return None
        if self._head is not None:
            truth = replace(truth, source_kva=self._head.read(truth))
        truth = withhold(sensors, truth)
        if self._exact:
            return truth
        noise = sensors.load_noise * self._load_noise.standard_normal(len(self._bias))
        error_pu = sensors.voltage_noise_pu * self._voltage_noise.standard_normal(
            len(self._metered)
        )
        return replace(
            truth,
            demand_kva=truth.demand_kva * self._bias * np.maximum(1 + noise, 0.0),
            voltage_pu=np.where(self._metered, truth.voltage_pu + error_pu, np.nan),
        )

    def delivers(self) -> bool:
        """Whether the setpoints that were just sent reach the inverters."""
        share = self._sensors.lost_setpoints
        return not share or self._down.random() >= share


class _HeadMeter:
    """The source's power in a state of the plant, by the power flow of the plant's own model."""

    def __init__(self, model: FeederModel) -> None:
        from ..solver.flow import PowerFlow

        self._model, self._positions = model, model.state.positions
        self._flow = PowerFlow(model.network)

    def read(self, state: Measurement) -> Complexes:
        if not np.array_equal(state.positions, self._positions):
            self._positions = state.positions
            self._flow = type(self._flow)(self._model.network_at(state.positions))
        network = self._flow.network
        v = self._flow.solve(state.demand_kva, state.pv_kw + 1j * state.pv_kvar)
        return head_kva(network, np.full(network.size, np.nan, complex) if v is None else v)


def head_kva(network: Network, v: Complexes) -> Complexes:
    """What flows from the source into the feeder at these node voltages: by phase, then in all."""
    source = network.source
    current = (source.current - source.admittance @ v)[source.nodes]
    kva = BASE_KVA * v[source.nodes] * current.conj()
    return np.append(kva, kva.sum())


def withheld(sensors: Sensors) -> tuple[str, ...]:
    """The signals that the agent must estimate."""
    given = {
        "demand_kva": sensors.loads,
        "irradiance_w_m2": sensors.sun,
        "available_kw": sensors.sun,
        "positions": sensors.positions,
    }
    return tuple(signal for signal, is_given in given.items() if not is_given)


def withhold(sensors: Sensors, state: Measurement) -> Measurement:
    blank = {signal: np.nan * getattr(state, signal) for signal in withheld(sensors)}
    return replace(state, **blank) if blank else state


def _metered(
    sensors: Sensors, probes: Probes, random: np.random.Generator, scenario: str | PathLike[str]
) -> Bools:
    """The probes of the buses that are named, and of a share of the served ones."""
    if sensors.metered_buses is None and sensors.metered_share is None:
        return np.ones(len(probes.bus), bool)
    buses, chosen = sorted(set(probes.bus)), set()
    for pattern in sensors.metered_buses or ():
        wanted = pattern.casefold()
        found = [
            bus for bus in buses if bus.casefold() == wanted or fnmatchcase(bus.casefold(), wanted)
        ]
        if not found:
            cure = did_you_mean(pattern, buses) or "Name a bus of the model."
            raise InputError(scenario, "sensors.metered_buses", f"no bus is {pattern!r}", cure)
        chosen.update(found)
    if sensors.metered_share:
        served = sorted({bus for bus, used in zip(probes.bus, probes.served, strict=True) if used})
        count = max(1, round(sensors.metered_share * len(served)))
        chosen.update(served[place] for place in random.permutation(len(served))[:count])
    return np.array([bus in chosen for bus in probes.bus], bool)
