"""What a feeder's meters should read, and how that moves with its loads and controls.

A reading is a vector. First come voltages in pu: what each free regulator senses, over its set
value, and then every probe's. The head meter's kW and then its kvar follow, by phase and in all.
"""

import numpy as np
import scipy.sparse as sp

from ....federates.feeder import FeederModel
from ....federates.sensors import head_kva
from ....solver.arrays import Complexes, Floats, Ints
from ....solver.flow import PowerFlow
from ....solver.network import BASE_KVA, Network

TOLERANCE_PU = 1e-7


def as_vector(voltage_pu: Floats, source_kva: Complexes) -> Floats:
    return np.concatenate([voltage_pu, source_kva.real, source_kva.imag])


class MeterModel:
    """At one position of the controls. `power_kva` is what each load, then inverter, draws."""

    def __init__(self, network: Network, guess: Complexes | None = None) -> None:
        self.network, self._flow, self.state = network, PowerFlow(network), guess
        self._voltmeters = sp.vstack([network.regulators.rows, network.probes.rows], format="csr")
        devices = len(network.loads.names) + len(network.inverters.names)
        idle = self._flow.settle(np.zeros(devices, complex), None, TOLERANCE_PU)
        self.unloaded = None if idle is None else self._reading(idle)

    def expect(self, power_kva: Complexes) -> Floats | None:
        """None if there is no power flow."""
        self.state = self._flow.settle(power_kva, self.state, TOLERANCE_PU)
        return None if self.state is None else self._reading(self.state)

    def sensitivities(self, power_kva: Complexes, rows: Ints) -> Floats:
        """Of these parts of the last reading: to each load's kW, then to each one's kvar."""
        assert self.state is not None
        network, v = self.network, self.state[:-1]
        probes, source, loads = (
            self._voltmeters,
            network.source,
            len(network.loads.names),
        )
        # S = v conj(i) with i = current - admittance @ v, as functionals of the change in v.
        supply = source.admittance.tocsr()[source.nodes]
        by_voltage = np.zeros(supply.shape, complex)
        current = source.current[source.nodes] - supply @ v
        by_voltage[np.arange(len(current)), source.nodes] = current.conj()
        by_current = v[source.nodes, None].conj() * supply.toarray()
        parts = by_voltage - by_current, -1j * (by_voltage + by_current)
        head = BASE_KVA * np.vstack([np.vstack([part, part.sum(axis=0)]) for part in parts])

        linear, gradients = self._flow.linearised(power_kva, self.state), []
        for row in rows.tolist():
            if row < probes.shape[0]:
                functional = probes[[row]].toarray()[0]
                functional *= np.exp(-1j * np.angle(functional @ v))
            else:
                functional = head[row - probes.shape[0]]
            adjoint = np.zeros(self._flow.branch_count, complex)
            gradient = linear.gradient(np.append(functional, 0.0), adjoint, 1e-4)[:loads]
            gradients.append(np.concatenate([gradient.real, gradient.imag]))
        return np.array(gradients).reshape(len(rows), 2 * loads)

    def _reading(self, state: Complexes) -> Floats:
        v = state[:-1]
        return as_vector(np.abs(self._voltmeters @ v), head_kva(self.network, v))


def step_effects(model: FeederModel, controls: Ints) -> Floats:
    """A column for each of these controls: the change of the reading when it goes up one step."""
    state, power_kva = model.state, np.zeros(len(model.network.inverters.names), complex)
    power_kva = np.concatenate([state.demand_kva, power_kva])
    size = (
        len(model.network.regulators.names)
        + len(state.voltage_pu)
        + 2 * len(model.network.source.nodes)
        + 2
    )
    effects = np.zeros((size, len(controls)))
    base = MeterModel(model.network).expect(power_kva)
    for column, control in enumerate(controls.tolist()):
        steps, positions = np.array(model.controls[control].positions), state.positions.copy()
        positions[control] = steps[np.argsort(np.abs(steps - positions[control]))[1]]
        moved = MeterModel(model.network_at(positions)).expect(power_kva)
        if base is not None and moved is not None:
            count = (positions[control] - state.positions[control]) / np.diff(steps).mean()
            effects[:, column] = (moved - base) / count
    return effects
