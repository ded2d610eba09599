"""The admittances, in siemens, of the elements that never move.

Lines come from GridLAB-D's own impedance dump. Transformers follow the forms of its NR solver.
"""

import math
import re
from dataclasses import dataclass

import numpy as np

from ...solver.arrays import Complexes
from .buses import Buses, Link
from .classes import LINES
from .simulator import Simulator
from .staging import IMPEDANCES

_DUMPED = re.compile(rf"<({'|'.join(LINES)})>\s*<name>(.*?)</name>(.*?)</\1>", re.DOTALL)
_ENTRY = re.compile(r"<([bc])([123])([123])>([^<]*)<")


@dataclass(frozen=True, eq=False)
class Stamp:
    """The currents into an element at `nodes` are ``admittance @ volts[nodes]``."""

    link: Link
    nodes: list[int]
    admittance: Complexes
    rating_a: tuple[float, ...] = ()  # per conductor of a line


def fixed_stamps(simulator: Simulator, buses: Buses) -> list[Stamp]:
    """Every line, transformer and reactor, once the model has been solved."""
    path = simulator.folder / IMPEDANCES
    dump = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
    dumped = {name: body for _, name, body in _DUMPED.findall(dump)}
    lines = [link.item for link in buses.links if link.item.kind in LINES]
    simulator.prefetch(lines, *(f"continuous_rating_{wire}" for wire in "ABC"))
    stamps = []
    if missing := [line for line in lines if line.name not in dumped]:
        raise simulator.failure(f"gave no impedance for {missing[0]}")
    for link in buses.links:
        try:
            if link.item.kind in LINES:
                stamps.append(_line(simulator, buses, link, dumped[link.item.name]))
            elif link.item.kind == "transformer":
                stamps.append(_transformer(simulator, buses, link))
            elif link.item.kind == "series_reactor":
                keys = [f"phase_{wire}_impedance" for wire in link.conductors]
                series = np.diag([1 / z for z in simulator.numbers(link.item.name, *keys)])
                stamps.append(Stamp(link, _both_ends(buses, link), _pi(series, 0 * series)))
        except (ZeroDivisionError, np.linalg.LinAlgError):
            cure = "Give it one on each of its phases."
            raise link.item.origin.error(f"{link.item} has no impedance", cure) from None
    return stamps


def _both_ends(buses: Buses, link: Link) -> list[int]:
    return buses.at(link.start, link.conductors) + buses.at(link.end, link.conductors)


def _pi(series: Complexes, half_shunt: Complexes) -> Complexes:
    return np.block([[series + half_shunt, -series], [-series, series + half_shunt]])


def _line(simulator: Simulator, buses: Buses, link: Link, dumped: str) -> Stamp:
    matrices = {"b": np.zeros((3, 3), complex), "c": np.zeros((3, 3), complex)}
    for matrix, row, column, value in _ENTRY.findall(dumped):
        matrices[matrix][int(row) - 1, int(column) - 1] = complex(value)
    wires = ["ABC12".index(wire) % 3 for wire in link.conductors]
    z, c = (matrices[name][np.ix_(wires, wires)] for name in "bc")
    if link.conductors == "12":
        z[1] *= -1
    shunt = c - c @ z @ c / 4  # c = y + y z y / 4
    ratings = simulator.reals(link.item.name, *(f"continuous_rating_{'ABC'[k]}" for k in wires))
    admittance = _pi(np.linalg.inv(z).astype(complex), shunt / 2)
    return Stamp(link, _both_ends(buses, link), admittance, tuple(ratings))


def _transformer(simulator: Simulator, buses: Buses, link: Link) -> Stamp:
    if link.connection == "SINGLE_PHASE_CENTER_TAPPED":
        return _centre_tapped(simulator, buses, link)
    z_pu, volts, kva = simulator.numbers(
        link.configuration, "impedance", "secondary_voltage", "power_rating"
    )
    count = len(link.conductors)
    ratio = np.eye(count) / link.turns
    if link.connection == "DELTA_GWYE":  # the low-voltage side lags by 30 degrees
        ratio = (ratio - np.roll(ratio, -1 if link.turns > 1 else 1, axis=1)) / math.sqrt(3)
    across = np.hstack([ratio, -np.eye(count)])
    shape = across.T @ across
    shape[:count, :count] = np.eye(count) / link.turns**2  # GridLAB-D grounds even a delta winding
    return Stamp(link, _both_ends(buses, link), shape * (1000 * kva / z_pu / volts**2))


def _centre_tapped(simulator: Simulator, buses: Buses, link: Link) -> Stamp:
    """Three windings in a star, with the magnetising branch at its centre."""
    phase = next(letter for letter in "ABC" if letter in link.phases)
    keys = ("impedance", "impedance1", "impedance2", "shunt_impedance", f"power{phase}_rating")
    z0, z1, z2, shunt, kva, volts = simulator.numbers(link.configuration, *keys, "primary_voltage")
    if z1 == 0:  # one impedance for all: the usual split of an interlaced design
        z1 = z2 = complex(z0.real, 0.4 * z0.imag)
        z0 = complex(0.5 * z0.real, 0.8 * z0.imag)
    arms = np.array([1 / z0, 1 / z1, 1 / z2])
    star = np.diag(arms) - np.outer(arms, arms) / (arms.sum() + 1 / shunt.real - 1j / shunt.imag)
    turns = np.array([1, link.turns, -link.turns])
    nodes = buses.at(link.start, phase) + buses.at(link.end, "12")
    return Stamp(link, nodes, star * np.outer(turns, turns) * (1000 * kva / volts**2))
