"""What a user should know about a model that was read without error."""

import contextlib

import numpy as np
from scipy.sparse.linalg import splu

from ...solver.arrays import Bools, Complexes, Floats
from ...solver.law import V_MAX, V_MIN
from ...solver.network import GROUND, Inverters, Loads, Network
from ..signals import Measurement
from ..text import listing
from .devices import HOLDS_VOLTAGE
from .engine import MACHINES, Engine, each, enabled, flag, number, pv_controls, volts

PLAUSIBLE_PU = (0.7, 1.3)
MOST_SUN_W_M2 = 2000.0


def review(dss: Engine, network: Network, state: Measurement, misrated: Bools) -> list[str]:
    nodes, probes, inverters = network.nodes, network.probes, network.inverters
    low, high = PLAUSIBLE_PU
    odd = probes.served & ((state.voltage_pu < low) | (state.voltage_pu > high))
    branches, voltages = inverters.branches, volts(dss) / nodes.base_v
    across = np.abs(branches.incidence(network.size) @ voltages) / branches.rated_pu
    outside = (across < branches.law[:, V_MIN]) | (across > branches.law[:, V_MAX])
    outside &= network.live_branches(branches)
    collapsed = _collapsed(network, state.voltage_pu)
    fed = {nodes.bus[k] for k in np.flatnonzero(nodes.energised)}
    dead = [(nodes.bus[k], nodes.phase[k]) for k in np.flatnonzero(~nodes.energised)]
    findings = {
        "De-energised buses are left out": [bus for bus, _ in dead if bus not in fed],
        "No source reaches these phases of live buses, so what is on them is left out": [
            f"{bus}.{phase}" for bus, phase in dead if bus in fed
        ],
        "Protection stands open; check its ratings if that is not meant": _tripped(dss),
        "PV systems are connected to ground in a section that has none; give them conn=delta": (
            _adrift(network, inverters)
        ),
        "Devices are connected to ground in a section that has none. Its voltages to ground are"
        " then not unique, and the agent's may differ from OpenDSS's; give conn=delta to": _adrift(
            network, network.loads
        ),
        "The load is past voltage collapse. OpenDSS solves it only by taking loads as impedances,"
        " and the agent may find no power flow; check the loads and the impedances that feed": [
            probes.bus[k] for k in np.flatnonzero(collapsed)
        ],
        f"Voltages lie outside {low} to {high} pu; unless a phase is open, check the voltage bases"
        " at": [probes.bus[k] for k in np.flatnonzero(odd & ~collapsed)],
        "OpenDSS takes irradiance in kW/m², and it is above 2 at": [
            inverters.names[k] for k in np.flatnonzero(state.irradiance_w_m2 > MOST_SUN_W_M2)
        ],
        "The kV of these devices does not fit their bus; for one phase, give the voltage across the"
        " device itself": _misrated(network, voltages),
        "Outside their Vminpu to Vmaxpu, or at model=2, OpenDSS takes PV systems as impedances,"
        " which do not give their stated power; check kV and those limits of": [
            inverters.names[k]
            for k in np.union1d(branches.device[outside], np.flatnonzero(misrated))
        ],
        "These PV systems are on dead buses, and give nothing": [
            inverters.names[k] for k in np.flatnonzero(~network.live_devices(inverters))
        ],
        "Machines are taken at the power they draw, as a load for each phase": enabled(
            dss, *MACHINES
        ),
        "Generators that hold a voltage are taken at the power they give": [
            name for name in each(dss.Generators) if dss.Generators.Model() == HOLDS_VOLTAGE
        ],
        "PV systems with Balanced=yes are modelled with equal power on each phase": [
            name for name in each(dss.PVsystems) if flag(dss, "balanced")
        ],
        "The agent sees a source follow its shape only in the measured voltages": [
            name
            for name in each(dss.Vsources)
            if any(dss.Properties.Value(key) for key in ("daily", "yearly", "duty"))
        ],
        "Without npts before its values a shape has no points, and plays as a constant": [
            f"{kind}.{name}" for kind in ("loadshape", "tshape") for name in _pointless(dss, kind)
        ],
        "The agent does not foresee the cogen, revneutral or LDC_Z settings of the regulators": [
            name
            for name in each(dss.RegControls)
            if name in network.regulators.names
            and (flag(dss, "cogen") or flag(dss, "revneutral") or number(dss, "ldc_z"))
        ],
        "Setpoints take the place of the inverter controls": pv_controls(dss),
    }
    return [
        f"{text}: {listing(list(dict.fromkeys(names)))}."
        for text, names in findings.items()
        if names
    ]


def _adrift(network: Network, devices: Loads | Inverters) -> list[str]:
    branches = devices.branches
    adrift = (branches.end == GROUND) & np.isin(branches.start, network.floating)
    return [devices.names[k] for k in branches.device[adrift & network.live_branches(branches)]]


def _collapsed(network: Network, voltage_pu: Floats) -> Bools:
    """The served probes that have under half of the plausible voltage they have at no load.

    A source gives the most power it can at half of its voltage or above.
    """
    low = network.probes.served & (voltage_pu < PLAUSIBLE_PU[0])
    if not low.any():
        return low
    live = np.flatnonzero(network.nodes.energised)
    no_load = np.zeros(network.size, complex)
    with contextlib.suppress(RuntimeError):  # singular, where only loads tie a node down
        matrix = network.admittance[live][:, live].tocsc()
        no_load[live] = splu(matrix).solve(network.source.current[live])
    unloaded = np.abs(network.probes.rows @ no_load)
    return np.asarray(low & (unloaded > PLAUSIBLE_PU[0]) & (voltage_pu < unloaded / 2))


def _misrated(network: Network, voltages: Complexes) -> list[str]:
    """Devices far from their rated voltage, though the conductors at both ends are near theirs."""
    low, high = PLAUSIBLE_PU
    size = np.abs(voltages)
    sound = (size > low) & (size < high) & ~np.isin(np.arange(len(size)), network.floating)
    names = []
    for devices in network.loads, network.inverters:
        branches = devices.branches
        across = np.abs(branches.incidence(network.size) @ voltages) / branches.rated_pu
        fed = sound[branches.start] & ((branches.end == GROUND) | sound[branches.end])
        odd = fed & network.live_branches(branches) & ((across < low) | (across > high))
        names += [devices.names[k] for k in branches.device[odd]]
    return names


def _pointless(dss: Engine, kind: str) -> list[str]:
    dss.Circuit.SetActiveClass(kind)
    return [name for name in each(dss.ActiveClass) if not number(dss, "npts")]


def _tripped(dss: Engine) -> list[str]:
    names = []
    for name in enabled(dss, "fuse", "recloser", "relay"):
        dss.Circuit.SetActiveElement(name)
        terminal = int(number(dss, "switchedterm"))
        found = dss.Circuit.SetActiveElement(dss.Properties.Value("switchedobj")) >= 0
        if found and dss.CktElement.IsOpen(terminal, 0):
            names.append(name)
    return names
