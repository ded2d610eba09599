"""The passive network and the sources of a circuit, read from OpenDSS's own admittances."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...solver.arrays import Bools, Complexes, Floats, Ints, Sparse
from ...solver.network import BASE_KVA, GROUND, Branches, Lines, Nodes, Source
from .engine import (
    DEVICES,
    LEAK,
    MACHINES,
    PASSIVE,
    SOURCES,
    Engine,
    pairs,
    primitive,
    terminals,
    volts,
)

PHASES = {1: "a", 2: "b", 3: "c"}
ROOT3 = math.sqrt(3)
NEUTRAL_BELOW_PU = 0.3
EARTHED_BELOW_PU = 0.7  # a low-voltage neutral that is bonded to the primary's can stand far higher


@dataclass(frozen=True, eq=False)
class Element:
    """A passive element or a source, with its admittance in siemens between its conductors."""

    kind: str
    name: str
    nodes: Ints  # a row for each terminal
    phases: int
    admittance: Complexes
    rating_a: float = 0.0


@dataclass(frozen=True, eq=False)
class Grid:
    """All that stays the same when taps, capacitors and switches move."""

    nodes: Nodes
    elements: dict[str, Element]  # by "kind.name"
    source: Source
    section: Ints  # per node, then ground: what conductors and windings join, all switches closed
    neutral: dict[str, int]  # by bus
    high_legs: frozenset[int]

    @property
    def ungrounded(self) -> Bools:
        return np.asarray(self.section[:-1] != self.section[GROUND])


def read_grid(dss: Engine) -> Grid:
    """Read a circuit that has finite voltages."""
    names = [name.lower().rpartition(".") for name in dss.Circuit.YNodeOrder()]
    bus = tuple(name[0] for name in names)
    base_kv = {}
    for index, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        base_kv[name.lower()] = dss.Bus.kVBase()
    base_v = 1000 * np.array([base_kv[name] for name in bus])

    elements, current = {}, np.zeros(len(bus) + 1, complex)
    wired: set[int] = set()  # nodes that are more than a transformer's star point
    wires: list[tuple[int, int]] = []
    windings: list[tuple[int, int]] = []
    for full_name in dss.Circuit.AllElementNames():
        kind, _, name = full_name.lower().partition(".")
        if kind not in PASSIVE + SOURCES + DEVICES + MACHINES or name.startswith(LEAK):
            continue
        dss.Circuit.SetActiveElement(full_name)
        if not dss.CktElement.Enabled():
            continue
        if kind in DEVICES + MACHINES:
            wired.update(node - 1 for node in dss.CktElement.NodeRef())
            continue
        rating_a = dss.CktElement.NormalAmps() if kind == "line" else 0.0
        nodes, phases = terminals(dss), dss.CktElement.NumPhases()
        element = elements[f"{kind}.{name}"] = Element(
            kind, name, nodes, phases, primitive(dss), rating_a
        )
        if kind in SOURCES:
            own = element.admittance @ pairs(dss.CktElement.Voltages())
            np.add.at(current, nodes.ravel(), own - pairs(dss.CktElement.Currents()))
        if kind in ("line", "reactor", "fault"):
            wired.update(nodes.ravel().tolist())
            wires += _conductors(element)
        else:
            windings += _windings(dss, element) if kind == "transformer" else _conductors(element)

    magnitude = np.abs(volts(dss)) / base_v
    earthed = components(wires, len(bus))
    number = [int(name[2]) for name in names]
    phase = _phases(bus, number, magnitude, earthed[:-1] == earthed[GROUND])
    section = components(wires + windings, len(bus))
    legs = frozenset(_high_legs(bus, phase, volts(dss), section[:-1] == section[GROUND]))
    neutral: dict[str, int] = {}
    for node in sorted(wired - {GROUND}, key=number.__getitem__):
        if phase[node].startswith("n"):
            neutral.setdefault(bus[node], node)
    supplies = [element for element in elements.values() if element.kind == "vsource"]
    fed = np.unique([node for element in supplies for node in element.nodes[0]]).astype(np.int64)
    source = Source(
        fed[fed != GROUND], admittance(supplies, base_v), current[:-1] * base_v / (1000 * BASE_KVA)
    )
    nodes_ = Nodes(bus, phase, base_v, np.ones(len(bus), bool))
    return Grid(nodes_, elements, source, section, neutral, legs)


def _phases(
    bus: tuple[str, ...], number: list[int], magnitude: Floats, earthed: Bools
) -> tuple[str, ...]:
    """Node numbers are only labels, so a neutral is told by its voltage."""
    highest: dict[str, float] = {}
    for name, value in zip(bus, magnitude.tolist(), strict=True):
        highest[name] = max(highest.get(name, 0.0), value)
    phases = []
    for node, (name, label) in enumerate(zip(bus, number, strict=True)):
        if label in PHASES:
            neutral = earthed[node] and magnitude[node] < NEUTRAL_BELOW_PU * highest[name]
        else:
            neutral = magnitude[node] < (EARTHED_BELOW_PU if earthed[node] else NEUTRAL_BELOW_PU)
        if neutral:
            phases.append("n" if label == 4 else f"n{label}")
        else:
            phases.append(PHASES.get(label, str(label)))
    return tuple(phases)


def _high_legs(
    bus: tuple[str, ...], phase: tuple[str, ...], voltage: Complexes, grounded: Bools
) -> list[int]:
    """On a four-wire delta, the node that stands at 208 V to ground while two stand at 120 V."""
    at: dict[str, list[int]] = {}
    for node in np.flatnonzero(grounded).tolist():
        if not phase[node].startswith("n"):
            at.setdefault(bus[node], []).append(node)
    legs = []
    for nodes in at.values():
        if len(nodes) == 3:
            one, two, high = sorted(nodes, key=lambda node: abs(voltage[node]))
            if opposed(voltage[one], voltage[two]) and abs(voltage[high]) > 1.4 * abs(voltage[two]):
                legs.append(high)
    return legs


def opposed(one: complex, other: complex) -> bool:
    """Whether two voltages are those of a split winding's ends, half a cycle apart."""
    return abs(one + other) < 0.25 * abs(one - other)


def _conductors(element: Element) -> list[tuple[int, int]]:
    """The pairs of nodes that an element joins. A capacitor or a current source grounds nothing."""
    if element.kind == "autotrans":
        return list(pairwise(element.nodes.ravel().tolist()))
    if len(element.nodes) < 2 or element.kind == "isource":
        return []
    joined = list(zip(*element.nodes[:2].tolist(), strict=True))
    return [pair for pair in joined if GROUND not in pair or element.kind != "capacitor"]


def _windings(dss: Engine, element: Element) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    dss.Transformers.Name(element.name)
    for winding, nodes in enumerate(element.nodes.tolist(), 1):
        dss.Transformers.Wdg(winding)
        delta = dss.Transformers.IsDelta()
        joined += pairwise(nodes[:-1] if delta and element.phases > 2 else nodes)
        if not delta and dss.Transformers.Rneut() >= 0:
            joined.append((nodes[-1], GROUND))
    return joined


def components(edges: list[tuple[int, int]], size: int) -> Ints:
    """A label for each of `size` vertices, then for ground; those that edges join share one."""
    start, end = np.array(edges, np.int64).reshape(-1, 2).T % (size + 1)
    graph = sp.coo_array((np.ones(len(start)), (start, end)), shape=(size + 1, size + 1))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def admittance(elements: Iterable[Element], base_v: Floats) -> Sparse:
    """The per-unit sum of the elements' admittances."""
    by_size: dict[int, list[Element]] = {}
    for element in elements:
        by_size.setdefault(element.nodes.size, []).append(element)
    total = sp.csr_array((len(base_v), len(base_v)), dtype=complex)
    for size, group in by_size.items():
        nodes = np.array([element.nodes.ravel() for element in group])
        row, column = np.repeat(nodes, size, axis=1).ravel(), np.tile(nodes, size).ravel()
        value = np.array([element.admittance for element in group]).ravel()
        value = value * base_v[row] * base_v[column] / (1000 * BASE_KVA)
        kept = (row != GROUND) & (column != GROUND) & (value != 0)
        total = total + sp.csr_array((value[kept], (row[kept], column[kept])), shape=total.shape)
    return total


def sparse_rows(rows: Collection[tuple[Ints, Complexes]], base_v: Floats) -> Sparse:
    """A matrix over per-unit voltages, from rows given as nodes and their weights on volts."""
    if not rows:
        return sp.csr_array((0, len(base_v)), dtype=complex)
    row = np.repeat(np.arange(len(rows)), [len(nodes) for nodes, _ in rows])
    column = np.concatenate([nodes for nodes, _ in rows])
    value = np.concatenate([weights for _, weights in rows]) * base_v[column]
    kept = (column != GROUND) & (value != 0)
    entries = value[kept].astype(complex), (row[kept], column[kept])
    return sp.csr_array(entries, shape=(len(rows), len(base_v)))


def rated_lines(elements: Iterable[Element], nodes: Nodes) -> Lines:
    """The current into the first terminal of every conductor that has a rating."""
    names, phase, rating, rows = [], [], [], []
    for line in elements:
        if line.rating_a > 0:
            at, weights = line.nodes.ravel(), line.admittance / line.rating_a
            for conductor, node in enumerate(line.nodes[0].tolist()):
                if node != GROUND:
                    names.append(line.name)
                    phase.append(nodes.phase[node])
                    rating.append(line.rating_a)
                    rows.append((at, weights[conductor]))
    return Lines(tuple(names), tuple(phase), sparse_rows(rows, nodes.base_v), np.array(rating))


def energised(matrix: Sparse, source: Source, devices: Iterable[Branches]) -> Bools:
    """The nodes that the passive elements, or a device's own branches, tie to a source."""
    graph = abs(matrix)
    for branches in devices:
        incidence = abs(branches.incidence(matrix.shape[0]))
        graph = graph + incidence.T @ incidence
    label = connected_components(graph, directed=False)[1]
    return np.isin(label, label[source.nodes])


def within_reach(grid: Grid) -> Bools:
    """The nodes that conductors and transformers would tie to a source, all switches closed."""
    edges = []
    for element in grid.elements.values():
        if element.kind == "transformer":
            edges += list(pairwise(element.nodes[element.nodes != GROUND].tolist()))
        else:
            edges += [pair for pair in _conductors(element) if GROUND not in pair]
    label = components(edges, len(grid.nodes.bus))[:-1]
    return np.isin(label, label[grid.source.nodes])


def floating(grid: Grid, devices: Iterable[Branches]) -> Ints:
    """The nodes of ungrounded sections that a device ties to ground or to another section."""
    tied = np.zeros(len(grid.section), bool)
    for branches in devices:
        start, end = grid.section[branches.start], grid.section[branches.end]
        tied[start[start != end]] = tied[end[start != end]] = True
    return np.flatnonzero(tied[grid.section[:-1]] & grid.ungrounded)


def scale_lines(dss: Engine, grid: Grid, scale: float) -> None:
    """Scale the series impedance of the circuit's lines, however they were defined."""
    nanofarads = 1e9 / (2 * np.pi * dss.Solution.Frequency())
    for key, line in grid.elements.items():
        if line.kind != "line":
            continue
        count = line.nodes.shape[1]
        series = -line.admittance[:count, count:]
        if not series.diagonal().all():  # an open line does not show its impedance
            dss.Lines.Name(line.name)
            dss.Lines.Length(dss.Lines.Length() * scale)
            continue
        impedance = scale * np.linalg.inv(series)
        charging = 2 * nanofarads * (line.admittance[:count, :count] - series).imag
        r, x, c = (
            "|".join(" ".join(map(repr, row[: k + 1])) for k, row in enumerate(matrix.tolist()))
            for matrix in (impedance.real, impedance.imag, charging)
        )
        dss.Text.Command(
            f'edit "{key}" rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}] units=none length=1'
            f" basefreq={dss.Solution.Frequency()}"
        )
