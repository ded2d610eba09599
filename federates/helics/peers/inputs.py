"""Mapped topics in, a reading of the feeder out."""

import logging
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....solver.arrays import Complexes, Floats
from ...controls import TAP_STEP
from ...feeder import FeederModel
from ...link import Reading
from ...signals import Measurement
from ...text import listing
from ..values import Subscription
from .channels import Table
from .elements import Element
from .guest import Directory, Offer
from .text import UNREADABLE, Value, parse_text
from .units import UNITS, unit_name

_INVALID = -1e48  # HELICS gives -1e49 for what it cannot convert
_REAL_TYPES = ("double", "float", "int64", "int", "integer", "bool")

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Source:
    """One subscribed key, and where its numbers go in each table that reads it."""

    topic: Subscription
    type: str
    uses: list[tuple["_Column", slice]]
    warned: bool = False


def read_value(topic: Subscription, kind: str) -> tuple[Value, set[str]]:
    """A value in the type that it was published in, since HELICS's conversions lose parts."""
    if kind in _REAL_TYPES:
        return topic.double(), set()
    if kind == "complex":
        return topic.complex(), set()
    if kind == "double_vector":
        return topic.vector().tolist(), set()
    text = topic.text()
    if kind == "complex_vector":  # as text it is JSON pairs, but for nan and inf
        text = re.sub(r"-?(?:nan|inf)", "NaN", text)
    return parse_text(text)


class _Column:
    """The latest numbers of one table, in the peer's unit: one for each element."""

    def __init__(self, table: Table, elements: list[Element]) -> None:
        self.table, self.elements = table, elements
        self.values: Complexes = np.full(len(elements), UNREADABLE)
        self.arrived_s: Floats = np.full(len(elements), -math.inf)
        self.base: Complexes = np.array([element.base for element in elements], complex)
        self.share: Floats = np.array([element.share for element in elements])
        self.is_tap = np.array([element.kind == "tap" for element in elements], bool)
        self.devices, self.device = np.unique([e.index for e in elements], return_inverse=True)

    def take(self, where: slice, value: Value, units: set[str], time_s: float) -> str:
        """Store a message. Returns what is wrong with it, if anything."""
        table, count = self.table, where.stop - where.start
        self.arrived_s[where], self.values[where] = time_s, UNREADABLE
        if wrong := [unit for unit in units if _conflicts(unit, table)]:
            return f"is in {wrong[0]}, not {table.topic.unit}"
        if isinstance(value, list) and table.topic.type == "complex" and len(value) == 2:
            value = value[0] + 1j * value[1]
        if isinstance(value, dict):
            names = [table.names[element].casefold() for element in self.elements[where]]
            self.values[where] = [value.get(name, UNREADABLE) for name in names]
            absent = [name for name in names if name not in value]
            return f"lacks {listing(absent)}" if absent else ""
        if isinstance(value, list):
            pairs = table.part == "apparent" and all(isinstance(x, float) for x in value)
            if len(value) == 2 * count and all(isinstance(x, complex) for x in value):
                value = value[:count]  # HELICS's Python binding doubles the length, with garbage
            if len(value) != count * (1 + pairs):
                return f"holds {len(value)} numbers, not {count * (1 + pairs)}"
            self.values[where] = np.array(value).view(complex) if pairs else value
        elif count > 1 and table.part in ("active", "reactive", "apparent"):
            self.values[where] = self._split(where, complex(value))
        else:
            self.values[where] = value
        if table.part == "reactive":  # a real number is Q itself; of a complex one, Q is a part
            sample = value[0] if isinstance(value, list) else value
            self.values[where] *= 1 if isinstance(sample, complex) else 1j
        return "cannot be read as numbers" if np.isnan(self.values[where]).any() else ""

    def _split(self, where: slice, total: complex) -> Complexes:
        """Share a total out among the elements, by their sizes in the model."""
        sizes = np.abs(self.base[where]) * self.share[where]
        sizes = sizes if sizes.sum() > 0 else np.ones(len(sizes))
        return np.asarray(total * sizes / sizes.sum(), complex)

    def per_device(self) -> tuple[Complexes, Floats]:
        """Values in our units for `devices`, and when the oldest part of each arrived."""
        quantity, part = self.table.quantity, self.table.part
        unset = (self.values.real < _INVALID) | (self.values.imag < _INVALID)
        with np.errstate(all="ignore"):
            values = np.where(unset, UNREADABLE, self.values).astype(complex)
            values *= self.table.topic.factor
            if quantity == "voltage":
                values = np.abs(values).astype(complex) / (self.base if part == "volt" else 1.0)
            elif part == "step":
                values = np.where(self.is_tap, 1.0 + TAP_STEP * values, values)
            elif part == "ratio":
                values = values.real * self.base * self.share
            elif part == "irradiance":
                values = values * self.share
        totals = np.zeros(len(self.devices), complex)
        np.add.at(totals, self.device, values)
        arrived_s = np.full(len(self.devices), math.inf)
        np.minimum.at(arrived_s, self.device, self.arrived_s)
        return totals, arrived_s


class MappedInputs:
    """Subscribes to the tables' keys. What no table covers stays as the model's files have it."""

    def __init__(
        self,
        tables: list[Table],
        model: FeederModel,
        directory: Directory,
        subscribe: Callable[[str], Subscription],
        period_s: float | None,
    ) -> None:
        self._model, self._period_s = model, math.inf if period_s is None else period_s
        self._sources: dict[str, _Source] = {}
        self._columns: list[_Column] = []
        offers = {key: directory.find(key) for table in tables for key in table.keys}
        for table in tables:
            found = {key: offer for key in table.keys if (offer := offers[key])}
            missing = [key for key in table.keys if key not in found]
            if missing and not (table.topic.optional and found):
                used = (offer.key for offer in offers.values() if offer)
                raise table.error(*directory.explain(missing, used))
            column = _Column(table, [element for key in found for element in table.keys[key]])
            self._columns.append(column)
            start = 0
            for key, offer in found.items():
                _check_offer(offer, table)
                if offer.key not in self._sources:
                    self._sources[offer.key] = _Source(subscribe(offer.key), offer.type, [])
                where = slice(start, start + len(table.keys[key]))
                self._sources[offer.key].uses.append((column, where))
                start = where.stop

    def covered(self, *quantities: str) -> set[int]:
        """The elements for which a topic gives any of these."""
        columns = [each for each in self._columns if each.table.quantity in quantities]
        return {index for column in columns for index in column.devices.tolist()}

    def notices(self, estimated: tuple[str, ...]) -> list[str]:
        network = self._model.network
        gaps = (
            ("demand", network.loads.names, ("load",), "demand_kva"),
            ("sun", network.inverters.names, ("irradiance", "available"), "available_kw"),
        )
        notices = []
        if network.regulators.names and not (self.covered("position") or "positions" in estimated):
            notices.append(
                "The model's regulators are free to move, but no topic gives their taps:"
                " they are taken to stay where the model leaves them."
            )
        if network.batteries.names and not self.covered("stored"):
            notices.append(
                "No topic gives the batteries' charge: that of any which the agent dispatches is"
                " counted on from the model's, by its setpoints."
            )
        for what, names, quantities, signal in gaps:
            covered = self.covered(*quantities)
            left = [name for i, name in enumerate(names) if i not in covered]
            if left and signal not in estimated:
                notices.append(
                    f"No topic gives the {what} of {listing(left)}: the model's own value is held."
                )
        return notices

    def collect(self, time_s: float) -> bool:
        """Take in what has arrived. False if nothing has."""
        fresh = [source for source in self._sources.values() if source.topic.updated]
        for source in fresh:
            value, units = read_value(source.topic, source.type)
            for column, where in source.uses:
                fault = column.take(where, value, units, time_s)
                if fault and not source.warned:
                    source.warned = True
                    log.warning(
                        "The topic %r %s (%s).", source.topic.key, fault, column.table.place
                    )
        return bool(fresh)

    def reading(self, time_s: float) -> Reading:
        state = self._model.state
        sizes = {
            "p": len(state.demand_kva),
            "q": len(state.demand_kva),
            "voltage_pu": len(state.voltage_pu),
            "positions": len(state.positions),
            **dict.fromkeys(
                ("source_kw", "source_kvar"), len(self._model.network.source.nodes) + 1
            ),
            "stored_kwh": len(state.stored_kwh),
        } | dict.fromkeys(("irradiance_w_m2", "available_kw", "pv_kw", "pv_kvar"), len(state.pv_kw))
        value = {name: np.full(size, math.nan) for name, size in sizes.items()}
        when = {name: np.full(size, math.nan) for name, size in sizes.items()}
        for column in self._columns:
            totals, arrived_s = column.per_device()
            known = np.isfinite(arrived_s)
            arrived_s[known] = np.minimum(time_s, arrived_s[known] + self._period_s)
            for name, numbers in zip(
                _targets(column.table), (totals.real, totals.imag), strict=True
            ):
                if name:
                    value[name][column.devices], when[name][column.devices] = numbers, arrived_s
        rated = state.demand_kva
        no_p, no_q = np.isnan(when["p"]), np.isnan(when["q"])
        value["p"][no_p] = rated.real[no_p]
        level = np.divide(value["p"], rated.real, out=np.ones(len(rated)), where=rated.real != 0)
        value["q"][no_q] = (level * rated.imag)[no_q]  # the model's power factor
        dark = np.isnan(when["irradiance_w_m2"]) & np.isnan(when["available_kw"])
        value["available_kw"][dark], when["available_kw"][dark] = state.available_kw[dark], time_s
        demand = value.pop("p") + 1j * value.pop("q")
        source_kva = value.pop("source_kw") + 1j * value.pop("source_kvar")
        measured: dict[str, float | Floats] = {
            "source_kva": np.minimum(when["source_kw"], when["source_kvar"]),
            "demand_kva": np.fmin(np.fmin(when["p"], when["q"]), time_s),
            "irradiance_w_m2": when["irradiance_w_m2"],
            "available_kw": when["available_kw"],
            "pv_kw": when["pv_kw"],
            "pv_kvar": when["pv_kvar"],
            "voltage_pu": when["voltage_pu"],
            "positions": when["positions"],
            "stored_kwh": when["stored_kwh"],
        }
        return Reading(
            Measurement(time_s, demand, **value, source_kva=source_kva, forecast=""), measured
        )


def _targets(table: Table) -> tuple[str, str]:
    """Where the real and the imaginary part of a table's values go."""
    real, imaginary = {
        "load": ("p", "q"),
        "output": ("pv_kw", "pv_kvar"),
        "irradiance": ("irradiance_w_m2", ""),
        "available": ("available_kw", ""),
        "voltage": ("voltage_pu", ""),
        "position": ("positions", ""),
        "source": ("source_kw", "source_kvar"),
        "stored": ("stored_kwh", ""),
    }[table.quantity]
    return "" if table.part == "reactive" else real, "" if table.part == "active" else imaginary


def _conflicts(declared: str, table: Table) -> bool:
    """Whether a publisher's unit is one that we know, and not the table's."""
    name, powers = unit_name(declared), ("active", "reactive", "apparent")
    if name is None:
        return False
    theirs, ours = UNITS[name], UNITS[table.topic.unit]
    related = theirs.part == ours.part or (theirs.part in powers and ours.part in powers)
    return not related or theirs.factor != ours.factor


def _check_offer(offer: Offer, table: Table) -> None:
    topic = table.topic
    if _conflicts(offer.unit, table):
        raise table.error(
            f"{offer.key!r} is published in {offer.unit}, not {topic.unit}",
            "Write the publisher's unit; if its label is wrong, correct it with `scale`.",
        )
    kind = "double" if offer.type in _REAL_TYPES else offer.type
    kind = "vector" if kind in ("double_vector", "complex_vector") else kind
    if kind == "double" and table.part == "apparent":
        raise table.error(
            f"{offer.key!r} is a real number, but a power in {topic.unit} has two parts",
            "Map active and reactive power in two tables, in W and in var.",
        )
    if kind in ("double", "complex", "vector") and topic.type not in (None, kind):
        raise table.error(
            f"{offer.key!r} is published as a {kind}, not a {topic.type}",
            f'Write type = "{kind}", or leave the type out.',
        )
