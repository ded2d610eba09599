"""A model's elements, summed into a network at any position of its controls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...solver.arrays import Complexes, Floats, Ints, Sparse
from ...solver.batteries import Batteries
from ...solver.network import (
    BASE_KVA,
    GROUND,
    Inverters,
    Lines,
    Loads,
    Network,
    Probes,
    Regulators,
    Source,
)
from ...solver.positions import stamps as positions_stamps
from .buses import Buses, Link, conductors, islands
from .controls import Actuator, Path, Supply, Switch, Tap
from .elements import Stamp

# A swing bus is ideal. This admittance holds it to 1e-7 pu for each MVA that a phase supplies.
SOURCE_PU = 1e7


@dataclass(frozen=True, eq=False)
class Devices:
    loads: Loads
    inverters: Inverters
    probes: Probes
    batteries: Batteries


class Circuit:
    def __init__(
        self,
        buses: Buses,
        stamps: Sequence[Stamp],
        controls: Sequence[Actuator],
        devices: Devices,
        v: Complexes,
    ) -> None:
        """`v` is a solution, from which the sources take their voltages."""
        self._buses, self._controls, self._devices, self._v = buses, controls, devices, v
        self._size = len(v)
        self._volts = sp.diags_array(buses.nodes.base_v)
        self._stamps = stamps
        self._summed: tuple[set[Link | None], Sparse, Ints, Lines] | None = None
        self._sources = np.array(
            [n for b in buses.sources for n in buses.at(b.name, conductors(buses.phases[b.name]))]
        )
        owned: list[tuple[int, Path]] = []
        for k, control in enumerate(controls):
            if not isinstance(control, Supply):
                paths = control.paths if isinstance(control, Switch) else (control.path,)
                owned += [(k, path) for path in paths]
        self._owner = np.array([k for k, _ in owned], np.int64)
        self._is_tap = np.array([isinstance(controls[k], Tap) for k, _ in owned], bool)
        self._ends = np.array([(p.start, p.end) for _, p in owned], np.int64).reshape(-1, 2)
        self._siemens = np.array([path.siemens for _, path in owned], complex)

    def stamp(self, control: int) -> positions_stamps.Stamp:
        """A path carries ``y (x v[start] - v[end])`` for a tap, and x times its own for a step."""
        (path,) = np.flatnonzero(self._owner == control)
        powers, forms = [1], [[[1, -1], [-1, 1]]]
        if self._is_tap[path]:
            powers, forms = [1, 2], [[[0, -1], [-1, 0]], [[1, 0], [0, 0]]]
        siemens, base_v = self._siemens[path] * np.array(forms), self._buses.nodes.base_v
        return positions_stamps.Stamp.from_siemens(self._ends[path], powers, siemens, base_v)

    def network_at(self, positions: Floats) -> Network:
        position = positions[self._owner]
        closed = self._is_tap | (position > 0.5)
        ratio = np.where(self._is_tap, position, 1.0)
        across = self._rows(
            [
                ([start], [k]) if end == GROUND else ([start, end], [k, -1.0])
                for (start, end), k in zip(self._ends.tolist(), ratio, strict=True)
            ]
        )
        currents = sp.diags_array(self._siemens * closed) @ across
        fixed, joined, lines = self._elements(positions)
        siemens = fixed + across.T @ currents
        source = self._source(positions)
        admittance = self._volts @ siemens @ self._volts / (1000 * BASE_KVA) + source.admittance

        bus = np.array(self._buses.nodes.bus)
        series = closed & (self._ends[:, 1] != GROUND) & (np.not_equal(*bus[self._ends].T))
        island = islands(self._size, np.concatenate([joined, self._ends[series]]))
        return Network(
            nodes=replace(self._buses.nodes, energised=np.isin(island, island[self._sources])),
            admittance=sp.csr_array(admittance),
            source=source,
            loads=self._devices.loads,
            inverters=self._devices.inverters,
            probes=self._devices.probes,
            lines=lines,
            regulators=self._regulators(sp.csr_array(currents)),
            batteries=self._devices.batteries,
        )

    def _elements(self, positions: Floats) -> tuple[Sparse, Ints, Lines]:
        """The admittance of the lines and transformers, the nodes that they join, and ratings."""
        opened = {
            control.link
            for control, position in zip(self._controls, positions, strict=True)
            if isinstance(control, Switch) and not control.paths and position <= 0.5
        }
        if self._summed is None or self._summed[0] != opened:
            stamps = [
                replace(s, admittance=0 * s.admittance) if s.link in opened else s
                for s in self._stamps
            ]
            siemens = self._rows(
                [(s.nodes, row) for s in stamps for row in s.admittance],
                [node for s in stamps for node in s.nodes],
            )
            pairs = [pair for s in stamps if s.link not in opened for pair in _joined(s)]
            joined = np.array(pairs, np.int64).reshape(-1, 2)
            self._summed = opened, siemens, joined, self._rated_lines(stamps)
        return self._summed[1:]

    def _rows(
        self,
        rows: Sequence[tuple[Sequence[int], Sequence[complex] | Complexes]],
        places: Sequence[int] | None = None,
    ) -> Sparse:
        """A matrix over the nodes. With `places` it is square, and each row is added at its own."""
        count = len(rows) if places is None else self._size
        where = np.arange(count) if places is None else np.array(places, np.int64)
        row = np.repeat(where, [len(nodes) for nodes, _ in rows])
        column = np.array([node for nodes, _ in rows for node in nodes], np.int64)
        value = np.array([entry for _, entries in rows for entry in entries], complex)
        return sp.csr_array((value, (row, column)), shape=(count, self._size))

    def _source(self, positions: Floats) -> Source:
        v = self._v.copy()
        for control, position in zip(self._controls, positions, strict=True):
            if isinstance(control, Supply):
                v[control.node] = position * np.exp(1j * np.angle(v[control.node]))
        admittance = np.zeros(self._size, complex)
        admittance[self._sources] = -1j * SOURCE_PU
        return Source(self._sources, sp.csr_array(sp.diags_array(admittance)), admittance * v)

    def _rated_lines(self, stamps: Sequence[Stamp]) -> Lines:
        rated = [(s, k, amps) for s in stamps for k, amps in enumerate(s.rating_a) if amps > 0]
        rows = self._rows([(s.nodes, s.admittance[k] / amps) for s, k, amps in rated])
        return Lines(
            names=tuple(s.link.item.name for s, _, _ in rated),
            phase=tuple(self._buses.nodes.phase[s.nodes[k]] for s, k, _ in rated),
            rows=sp.csr_array(rows @ self._volts),
            rating_a=np.array([amps for _, _, amps in rated]),
        )

    def _regulators(self, currents: Sparse) -> Regulators:
        row_of = {self._controls[k].control.name: row for row, k in enumerate(self._owner)}
        free = [(c, c.band) for c in self._controls if isinstance(c, Tap) and c.band]
        stops = np.array([tap.position(stop) for tap, _ in free for stop in tap.limits])
        sensed = self._rows([([band.node], [band.volts]) for _, band in free])
        through = currents[np.array([row_of[band.current_of] for _, band in free], np.int64)]
        drop = through.multiply(np.array([band.ohms for _, band in free], complex)[:, None])
        return Regulators(
            names=tuple(tap.device for tap, _ in free),
            rows=sp.csr_array((sensed - drop) @ self._volts),
            half_band=np.array([band.half_width for _, band in free]),
            taps=tuple(tap.control.name for tap, _ in free),
            stops=stops.reshape(-1, 2),
        )


def _joined(stamp: Stamp) -> list[tuple[int, int]]:
    """The pairs of nodes between which an element carries power. Mutual coupling does not."""
    nodes = stamp.nodes
    if stamp.link.connection in ("DELTA_GWYE", "SINGLE_PHASE_CENTER_TAPPED"):
        return [(nodes[0], other) for other in nodes[1:]]
    return list(zip(nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :], strict=True))
