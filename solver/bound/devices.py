"""A feeder's devices as the bound sees them, with the range of each one's voltage and current."""

from dataclasses import dataclass, fields

import numpy as np

from ..arrays import Complexes, Floats, Ints, Sparse
from ..full.feeder_form import drawing_branches
from ..law import V_LOW, V_MAX, law_factors
from ..network import BASE_KVA, Branches
from ..problem import Conditions, Problem
from .lifted import NotCovered

# A device with no limit on its own voltage is taken to see at least this share of the unloaded
# one, and at most its inverse.
LEAST_VOLTAGE = 0.7
LIMIT_TOLERANCE_PU = 2e-6
LAW_SAMPLES = 1000


@dataclass(frozen=True, eq=False)
class Devices:
    """The branches that can carry current: those of given loads, then the dispatched ones."""

    branches: Branches
    demand_pu: Complexes  # per branch of a given load, at rated voltage
    unit: Ints  # per dispatched branch: its inverter or, counting on, its generator
    max_output: Floats  # per dispatched branch

    def drawn(self, low: Floats, high: Floats) -> tuple[Floats, Complexes]:
        """Samples of each load's voltage and power, some on both sides of its law's thresholds."""
        count = len(self.demand_pu)
        at, on_p, on_q = (each[:count] for each in self._sampled(low, high))
        demand = self.demand_pu[:, None]
        return at, np.asarray(demand.real * on_p + 1j * demand.imag * on_q, complex)

    def max_current(self, low: Floats, high: Floats) -> Floats:
        """The greatest ``abs(S) / abs(u)`` of each branch, in pu, for ``low <= abs(u) <= high``."""
        at, power = self.drawn(low, high)
        loads = (abs(power) / at).max(axis=1)
        return np.concatenate([loads, self.max_output / low[len(at) :]]) * (1 + 1e-5)

    def can_miss_setpoints(self, low: Floats, high: Floats) -> bool:
        """Whether a dispatched branch can leave the voltages at which its power is constant."""
        on_p = self._sampled(low, high)[1][len(self.demand_pu) :]
        return bool(np.any(abs(on_p - 1) > 1e-9))

    def _sampled(self, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        low, high = low[:, None], high[:, None]
        laws, rated = self.branches.law, self.branches.rated_pu[:, None]
        corners = [laws[:, V_LOW : V_MAX + 1] * rated + side for side in (-1e-12, 1e-12)]
        grid = low + (high - low) * np.linspace(0, 1, LAW_SAMPLES)
        at = np.sort(np.clip(np.hstack([grid, *corners]), low, high), axis=1)
        on_p, on_q = law_factors(np.repeat(laws, at.shape[1], axis=0), (at / rated).ravel())
        return at, on_p.reshape(at.shape), on_q.reshape(at.shape)


def carrying_devices(problem: Problem, conditions: Conditions, most: Floats) -> Devices:
    """`most` is the largest apparent power of each inverter, then of each generator."""
    network, loads = problem.network, drawing_branches(problem)
    generator = np.full(len(network.loads.names), -1)
    first = len(network.inverters.names)
    generator[[each.load for each in problem.generators]] = np.arange(first, len(most))
    pools = network.inverters.branches, network.loads.branches
    unit = np.concatenate([pools[0].device, generator[pools[1].device]])
    giving = np.concatenate([network.live_branches(pool) for pool in pools])
    giving &= np.append(most, 0.0)[unit] > 0
    demand = conditions.demand_kva[loads.device] * loads.share / BASE_KVA
    kept, names = np.append(demand != 0, giving), [field.name for field in fields(Branches)]
    branches = Branches(
        *(np.concatenate([getattr(part, name) for part in (loads, *pools)])[kept] for name in names)
    )
    demand, unit = demand[demand != 0], unit[giving]
    return Devices(branches, demand, unit, most[unit] * branches.share[len(demand) :])


def voltage_limits(problem: Problem, conditions: Conditions) -> tuple[Sparse, Floats, Floats]:
    """The limited probes and their limits, widened by what a solver calls feasible."""
    v_min = problem.v_min if conditions.v_min is None else conditions.v_min
    v_max = problem.v_max if conditions.v_max is None else conditions.v_max
    probes = problem.network.probes.rows
    kept = np.flatnonzero(((v_min > 0) | np.isfinite(v_max)) & problem.network.live_rows(probes))
    low, high = v_min[kept] - LIMIT_TOLERANCE_PU, v_max[kept] + LIMIT_TOLERANCE_PU
    return probes[kept], np.maximum(low, 0.0), high


def voltage_ranges(
    devices: Devices, limits: tuple[Sparse, Floats, Floats], incidence: Sparse, across: Complexes
) -> tuple[Floats, Floats, bool]:
    """What each branch's voltage can be, and whether that rests on `LEAST_VOLTAGE`.

    `across` gives the voltages from a one and the currents.
    """
    probes, v_min, v_max = limits
    overlap = abs(incidence @ probes.T).toarray()
    own, probed = (np.asarray(abs(rows).power(2).sum(axis=1)) for rows in (incidence, probes))
    branch, probe = np.nonzero(np.isclose(overlap**2, np.outer(own, probed)))  # the same voltage
    ratio, unloaded = overlap[branch, probe] / probed[probe], abs(across[:, 0])
    low, high = np.zeros(len(across)), np.full(len(across), np.inf)
    np.maximum.at(low, branch, ratio * v_min[probe])
    np.minimum.at(high, branch, ratio * v_max[probe])
    assumed = bool((low == 0).any() or np.isinf(high).any())
    low = np.where(low == 0, LEAST_VOLTAGE * unloaded, low)
    high = np.maximum(np.where(np.isinf(high), unloaded / LEAST_VOLTAGE, high), low)
    if not np.all(low > 1e-3):
        raise NotCovered("the bound does not cover devices that have no voltage across them")
    for _ in range(4):
        drop = abs(across[:, 1:]) @ devices.max_current(low, high)
        low, high = np.clip(unloaded - drop, low, high), np.clip(unloaded + drop, low, high)
    return low, high, assumed
