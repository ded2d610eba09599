"""PV systems that OpenDSS treats as impedances even when their bus's voltage is in band.

Exports often give a two-phase system on a 120/240 V service kV=0.24, which OpenDSS takes for
139 V a phase. Such a system never gives its stated power. Since meters and setpoints are powers
that flow, it is modelled at constant power, and its available power is what OpenDSS would give.
"""

import math
from dataclasses import replace
from statistics import fmean

import numpy as np

from ...solver.arrays import Bools, Complexes
from ...solver.law import law_factors, voltage_law
from ...solver.network import Inverters, Network

BAND_PU = (0.95, 1.05)
TOLERANCE = 0.01
_NOMINAL_PU = np.array([1.0, math.sqrt(3), 2.0])  # to neutral, between phases, across a service


def find_misrated(network: Network, voltages: Complexes) -> Bools:
    """Which inverters depart from constant power somewhere in the band."""
    inverters, probes = network.inverters, network.probes
    branches = inverters.branches
    if not inverters.names:
        return np.zeros(0, bool)
    measured: dict[str, list[float]] = {bus: [] for bus in inverters.bus}
    for bus, value in zip(probes.bus, np.abs(probes.rows @ voltages).tolist(), strict=True):
        if value > 0 and bus in measured:
            measured[bus].append(value)
    level = np.array([fmean(measured[bus] or [1.0]) for bus in inverters.bus])[branches.device]
    across = np.abs(branches.incidence(network.size) @ voltages) / level
    nominal = _NOMINAL_PU[np.abs(across[:, None] - _NOMINAL_PU).argmin(axis=1)]
    factors = [law_factors(branches.law, edge * nominal / branches.rated_pu)[0] for edge in BAND_PU]
    departs = (np.abs(np.array(factors) - 1) > TOLERANCE).any(axis=0)
    departs &= network.live_branches(branches)
    return np.isin(np.arange(len(inverters.names)), branches.device[departs])


def at_constant_power(inverters: Inverters, which: Bools, voltages: Complexes) -> Inverters:
    """Those inverters with their power split over the phases as it is at these voltages."""
    branches = inverters.branches
    across = np.abs(branches.incidence(len(voltages)) @ voltages) / branches.rated_pu
    part = branches.share * law_factors(branches.law, across)[0]
    total = np.bincount(branches.device, part, len(which))[branches.device]
    chosen = which[branches.device] & (total > 0)
    share = np.divide(part, total, out=branches.share.copy(), where=chosen)
    law = np.where(chosen[:, None], voltage_law(), branches.law)
    return replace(inverters, branches=replace(branches, share=share, law=law))
