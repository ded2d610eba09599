"""Small circuits of our own, and the comparison of our power flow with OpenDSS's."""

import numpy as np

from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.feeder import FeederSource
from voltpursuit.federates.inverters import at_rated_voltage
from voltpursuit.solver.flow import PowerFlow

HEAD = """Clear
New Circuit.small bus1=s basekv=12.47 pu={pu} mvasc3=500 mvasc1=450
New Line.trunk bus1=s bus2=a r1=0.3 x1=0.6 r0=0.7 x0=1.9 length=3 units=km normamps=200
"""
BASES = "Set VoltageBases=[12.47 4.16 0.48 0.208]\nCalcVoltageBases\n"


def write(folder, body, pu=1.0, end="", name="small.dss"):
    """A source at bus s and a line to bus a, followed by `body`."""
    path = folder / name
    path.write_text(f"{HEAD.format(pu=pu)}{body}\n{BASES}{end}\n", encoding="utf-8")
    return path


def read(folder, body, pu=1.0, end="", added=()):
    return open_model(FeederSource(write(folder, body, pu, end), tuple(added)))


def our_voltages(network, state):
    return PowerFlow(network).solve(state.demand_kva, state.pv_kw + 1j * state.pv_kvar)


def error_pu(model):
    """The largest difference between our node voltages and OpenDSS's."""
    state, theirs = model.state, model.node_voltages()
    rated = at_rated_voltage(model.network.inverters, state.pv_kw + 1j * state.pv_kvar, theirs)
    difference = PowerFlow(model.network).solve(state.demand_kva, rated) - theirs
    return np.abs(difference[model.network.nodes.energised]).max()


def limited(network, voltage_pu):
    """Probe voltages in the form that the judge gives them."""
    probes = network.probes
    rows = zip(probes.bus, probes.phase, voltage_pu, probes.served, strict=True)
    return {(bus, phase): v for bus, phase, v, served in rows if served and not np.isnan(v)}
