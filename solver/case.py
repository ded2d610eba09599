"""A transmission case: a single-phase equivalent with dispatchable generators.

Only what is in service is held. Powers are in MW, MVAr and MVA, impedances in per unit of
`base_mva`, and angles in degrees. Buses are referred to by their index in `Buses`.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .arrays import Bools, Complexes, Floats, Ints, Sparse


@dataclass(frozen=True)
class Polynomial:
    """A cost per hour, by coefficients in ascending powers of MW or MVAr."""

    coefficients: tuple[float, ...] = ()


@dataclass(frozen=True)
class Piecewise:
    """A convex cost per hour through (MW or MVAr, cost) points. Its end pieces go on for ever."""

    points: tuple[tuple[float, float], ...]

    def lines(self) -> tuple[Floats, Floats]:
        """The slope and intercept of each piece."""
        power, cost = np.array(self.points, float).T
        slope = np.diff(cost) / np.diff(power)
        return slope, cost[:-1] - slope * power[:-1]


Curve: TypeAlias = Polynomial | Piecewise


@dataclass(frozen=True, eq=False)
class Buses:
    number: Ints  # as in the file
    demand_mva: Complexes
    shunt_mva: Complexes  # Gs + j Bs: the admittance to ground, times the base
    v_min: Floats
    v_max: Floats
    reference: Bools
    angle_deg: Floats  # read at reference buses only


@dataclass(frozen=True, eq=False)
class Units:
    """Generators. A limit may be infinite.

    A unit with ``p_min_mw < p_max_mw == 0`` is a dispatchable load. If just one of its reactive
    limits is zero, it keeps the power factor that the other has with `p_min_mw`.
    """

    bus: Ints
    p_min_mw: Floats
    p_max_mw: Floats
    q_min_mvar: Floats
    q_max_mvar: Floats
    cost: tuple[Curve, ...]
    reactive_cost: tuple[Curve, ...] = ()  # one per unit, or none


@dataclass(frozen=True, eq=False)
class Circuits:
    """Lines and transformers: a pi section behind an ideal transformer at the start."""

    start: Ints
    end: Ints
    impedance: Complexes
    charging: Floats  # total susceptance
    tap: Complexes  # ratio * exp(j * shift); 1 for a line
    rating_mva: Floats  # at either end; inf where there is no limit
    angle_min_deg: Floats  # of the start against the end; -inf where there is no limit
    angle_max_deg: Floats


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    base_mva: float
    buses: Buses
    units: Units
    circuits: Circuits

    @property
    def size(self) -> int:
        return len(self.buses.number)

    def at_buses(self, bus: Ints) -> Sparse:
        """The matrix whose row k picks bus `bus[k]`."""
        rows = np.arange(len(bus))
        return sp.csr_array((np.ones(len(bus)), (rows, bus)), shape=(len(bus), self.size))

    def admittances(self) -> tuple[Sparse, Sparse, Sparse]:
        """Matrices that give the current into each bus, each circuit's start and each one's end."""
        circuits = self.circuits
        start, end = self.at_buses(circuits.start), self.at_buses(circuits.end)
        series, tap = 1 / circuits.impedance, circuits.tap
        own = series + 0.5j * circuits.charging
        diagonal = sp.diags_array
        into_start = diagonal(own / abs(tap) ** 2) @ start - diagonal(series / tap.conj()) @ end
        into_end = diagonal(own) @ end - diagonal(series / tap) @ start
        shunt = diagonal(self.buses.shunt_mva / self.base_mva)
        return sp.csr_array(start.T @ into_start + end.T @ into_end + shunt), into_start, into_end

    def islands(self) -> tuple[Ints, Ints]:
        """The island of each bus, and for each island the bus that holds its angle."""
        links = self.at_buses(self.circuits.start).T @ self.at_buses(self.circuits.end)
        _, island = connected_components(links, directed=False)
        preferred = np.argsort(~self.buses.reference, kind="stable")
        _, first = np.unique(island[preferred], return_index=True)
        return island.astype(np.int64), preferred[first]

    def circuit_names(self) -> tuple[str, ...]:
        """Such as "4-9". The second circuit between the same buses is "4-9#2"."""
        number, seen = self.buses.number, dict[str, int]()
        names = []
        for start, end in zip(self.circuits.start, self.circuits.end, strict=True):
            name = f"{number[start]}-{number[end]}"
            seen[name] = seen.get(name, 0) + 1
            names.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
        return tuple(names)

    def mismatch_mva(self, voltages: Complexes, generation_mva: Complexes) -> float:
        """The largest error in any bus's power balance."""
        leaving = voltages * np.conj(self.admittances()[0] @ voltages) * self.base_mva
        supplied = self.at_buses(self.units.bus).T @ generation_mva - self.buses.demand_mva
        return float(np.abs(leaving - supplied).max(initial=0.0))
