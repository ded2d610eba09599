"""Induction machines and controlled current sources, taken at the power they draw.

A machine's phases draw unequal powers, so each of its branches is a constant-power load of its
own, such as "indmach012.pump.ab".
"""

from dataclasses import dataclass

import numpy as np

from ...solver.arrays import Complexes
from ...solver.network import GROUND
from .engine import MACHINES, Engine, enabled, pairs, terminals
from .grid import PHASES


@dataclass(frozen=True)
class Machine:
    """A three-phase induction machine takes no zero-sequence current, so it acts as a delta."""

    name: str
    branches: dict[str, tuple[int, int]]  # by the name of its load: its two nodes
    phases: int
    delta: bool

    def drawn_kva(self, dss: Engine) -> Complexes:
        dss.Circuit.SetActiveElement(self.name)
        volts, amps = pairs(dss.CktElement.Voltages()), pairs(dss.CktElement.Currents())
        return_v = volts[self.phases] if len(volts) > self.phases else 0.0
        volts, amps = volts[: self.phases], amps[: self.phases]
        if self.delta:
            return (volts - np.roll(volts, -1)) * np.conj(amps - np.roll(amps, -1)) / 3000
        return np.asarray((volts - return_v) * np.conj(amps) / 1000)


def read_machines(dss: Engine) -> tuple[Machine, ...]:
    machines = []
    for name in enabled(dss, *MACHINES):
        dss.Circuit.SetActiveElement(name)
        phases, nodes = dss.CktElement.NumPhases(), [*terminals(dss)[0].tolist(), GROUND]
        labels = [PHASES.get(label, str(label)) for label in dss.CktElement.NodeOrder()]
        delta = phases == 3 and name.startswith("indmach012.")
        branches = {}
        for k in range(phases):
            other = (k + 1) % 3 if delta else phases
            branches[f"{name}.{labels[k]}{labels[other] if delta else ''}"] = nodes[k], nodes[other]
        machines.append(Machine(name, branches, phases, delta))
    return tuple(machines)
