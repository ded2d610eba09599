"""The buses of a loaded model, their conductors and bases, and the links between them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from ...solver.arrays import Bools, Ints
from ...solver.network import GROUND, Nodes
from ..feeder import Geometry
from ..text import listing
from .classes import LINES, LINKS, NODES, bus_of
from .glm import Document, GlmObject
from .simulator import Property, Simulator
from .staging import sources

# A bus's nominal voltage is its base unless it is this far from what the transformers give.
NOMINAL_TOLERANCE = 0.15
KM_PER_FOOT = 0.0003048
DELTA = {"A": "AB", "B": "BC", "C": "CA"}  # the terminal that a phase stands for on a delta bus
_LEGS = {"1": "a", "2": "b"}


@dataclass(frozen=True)
class Link:
    item: GlmObject
    start: str  # bus names
    end: str
    phases: str  # GridLAB-D's letters, such as "ABCN" or "AS"
    configuration: str
    length_ft: float
    connection: str = ""  # of a transformer
    turns: float = 1.0  # a transformer's primary over its secondary voltage

    @property
    def conductors(self) -> str:
        return conductors(self.phases)


def conductors(phases: str) -> str:
    """GridLAB-D's names for the conductors: "12" for triplex, otherwise some of "ABC"."""
    return "12" if "S" in phases else "".join(letter for letter in "ABC" if letter in phases)


def islands(count: int, pairs: ArrayLike) -> Ints:
    """A label for each of `count` points, the same for those that the pairs join."""
    start, end = np.reshape(np.asarray(pairs, np.int64), (-1, 2)).T
    graph = sp.coo_array((np.ones(len(start)), (start, end)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


class Buses:
    """Triplex legs 1 and 2 are phases a and b, in opposition; GridLAB-D shows them in phase."""

    def __init__(self, document: Document, simulator: Simulator) -> None:
        self._document = document
        self.objects = [n for n in document.of_kind(*NODES) if bus_of(document, n) is n]
        self.sources = sources(document)
        names = [bus.name for bus in self.objects]
        self.phases = dict(zip(names, simulator.texts([(n, "phases") for n in names]), strict=True))
        simulator.prefetch(document.of_kind(*LINKS), "from", "to", "phases")
        simulator.prefetch(document.of_kind(*LINES), "length")
        simulator.prefetch(document.of_kind("transformer", "regulator"), "configuration")
        for item in (*self.objects, *document.of_kind(*LINKS)):
            if not simulator.text(item.name, "phases"):
                cure = "Give it a plain name, or one made with #define."
                raise item.origin.error(f"GridLAB-D knows {item} by another name", cure)
        self.links = [self._link(simulator, item) for item in document.of_kind(*LINKS)]
        self.notices: list[str] = []
        self.base_v = self._bases(simulator)

        wires = [(name, wire) for name in names for wire in conductors(self.phases[name])]
        self._index = {wire: node for node, wire in enumerate(wires)}
        self.voltages: list[Property] = [(name, f"voltage_{wire}") for name, wire in wires]
        self.nodes = Nodes(
            bus=tuple(name for name, _ in wires),
            phase=tuple(_LEGS.get(wire, wire.lower()) for _, wire in wires),
            base_v=np.array([self.base_v[name] for name, _ in wires]),
            energised=np.ones(len(wires), bool),
        )
        self.to_pu = np.array([-1 if wire == "2" else 1 for _, wire in wires]) / self.nodes.base_v

    def name_of(self, item: GlmObject | None) -> str:
        """The bus that an object is on, or "" for none."""
        bus = item and bus_of(self._document, item)
        return bus.name if bus else ""

    def has(self, bus: str, wires: str) -> bool:
        return all((bus, wire) in self._index for wire in wires)

    def at(self, bus: str, wires: str) -> list[int]:
        return [self._index[bus, wire] for wire in wires]

    def ends(self, bus: str, terminal: str) -> tuple[int, int]:
        """The two nodes of a terminal such as "A", "CA", "1" or "12"."""
        first, second, *_ = *self.at(bus, terminal), GROUND
        return first, second

    def ungrounded(self, terminals: Iterable[tuple[str, str]]) -> Bools:
        """Which nodes lie in a section with no ground, given each load's bus and terminal.

        GridLAB-D has no such notion. A section counts as one if a delta winding feeds it, or if
        it has delta loads and no neutral wire, wye load or wye winding.
        """
        position = {name: k for k, name in enumerate(self.phases)}
        wired = [(position[k.start], position[k.end]) for k in self.links if not k.connection]
        section = dict(zip(position, islands(len(position), wired).tolist(), strict=True))
        delta: set[int] = set()
        wye: set[int] = set()
        fed = {}
        for bus, terminal in terminals:
            (delta if len(terminal) == 2 and terminal != "12" else wye).add(section[bus])
        for link in self.links:
            if link.connection:
                fed[section[link.end]] = link.connection == "DELTA_DELTA"
            winding = link.connection and not link.connection.startswith("DELTA")
            if winding or (link.item.kind in LINES and "N" in link.phases):
                wye.add(section[link.start])
        delta -= wye
        floating = {label: fed.get(label, label in delta) for label in section.values()}
        return np.array([floating[section[bus]] for bus in self.nodes.bus], bool)

    def geometry(self, closed: Iterable[Link]) -> Geometry:
        distance = {bus.name: 0.0 for bus in self.sources}
        for links in (closed, self.links):  # cross an open switch only where nothing else leads
            for near, far, link in self._walk(list(distance), links):
                distance[far] = distance[near] + link.length_ft * KM_PER_FOOT
        coordinates: dict[str, tuple[float, float]] = {}
        for node in self._document.of_kind(*NODES):
            point = _degrees(node.text("longitude")), _degrees(node.text("latitude"))
            if not math.isnan(sum(point)):
                coordinates.setdefault(self.name_of(node), point)
        return Geometry(distance, coordinates, tuple((k.start, k.end) for k in self.links))

    def _link(self, simulator: Simulator, item: GlmObject) -> Link:
        start, end, phases = (simulator.text(item.name, key) for key in ("from", "to", "phases"))
        start, end = (self.name_of(self._document.find(name)) for name in (start, end))
        if not (start and end):
            raise item.origin.error(f"{item} does not join two nodes", "Correct its from and to.")
        length_ft = simulator.reals(item.name, "length")[0] if item.kind in LINES else 0.0
        configured = item.kind in ("transformer", "regulator")
        configuration = simulator.text(item.name, "configuration") if configured else ""
        if item.kind != "transformer":
            return Link(item, start, end, phases, configuration, length_ft)
        high, low = simulator.reals(configuration, "primary_voltage", "secondary_voltage")
        connection = simulator.text(configuration, "connect_type")
        return Link(item, start, end, phases, configuration, 0.0, connection, high / low)

    def _bases(self, simulator: Simulator) -> dict[str, float]:
        texts = simulator.texts([(name, "nominal_voltage") for name in self.phases])
        base = {name: float(text.split()[0]) for name, text in zip(self.phases, texts, strict=True)}
        wrong = []

        def settle(bus: str, expected: float) -> None:
            if expected > 0 and abs(base[bus] / expected - 1) > NOMINAL_TOLERANCE:
                wrong.append(f"{bus} ({expected:.5g} V, not {base[bus]:.5g})")
                base[bus] = expected

        for bus in self.sources:
            keys = [f"voltage_{wire}" for wire in conductors(self.phases[bus.name])]
            settle(bus.name, float(np.mean(np.abs(simulator.numbers(bus.name, *keys)))))
        for near, far, link in self._walk([bus.name for bus in self.sources], self.links):
            settle(far, base[near] * (1 / link.turns if far == link.end else link.turns))
        if wrong:
            listed = listing(wrong, 3)
            self.notices.append(f"the voltage base differs from nominal_voltage at {listed}")
        return base

    @staticmethod
    def _walk(first: list[str], links: Iterable[Link]) -> Iterator[tuple[str, str, Link]]:
        """Breadth first: each newly reached bus, with the bus and the link that lead to it."""
        around = defaultdict(list)
        for link in links:
            around[link.start].append((link.end, link))
            around[link.end].append((link.start, link))
        seen = set(first)
        for near in (reached := list(first)):
            for far, link in around[near]:
                if far not in seen:
                    seen.add(far)
                    reached.append(far)
                    yield near, far, link


def _degrees(text: str) -> float:
    """An angle written as "-119.28" or "119W16:48"; NaN if it is neither."""
    sign = -1 if text.startswith("-") or set(text) & set("SW") else 1
    try:
        parts = text.lstrip("-").translate(str.maketrans("NSEW:'", "      ")).split()
        return sign * sum(float(part) / 60**k for k, part in enumerate(parts or ["nan"]))
    except ValueError:
        return math.nan
