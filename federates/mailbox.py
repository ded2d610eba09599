"""What each side keeps of the other's vectors, matched by name, whichever link brought them."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..solver.arrays import Bools, Floats, Ints
from .link import FederationError, Reading
from .signals import (
    COMMANDS,
    MEASUREMENTS,
    Elements,
    Feeder,
    Measurement,
    Names,
    Setpoints,
    Signal,
    element_names,
    from_vectors,
    to_vectors,
    vector_elements,
)
from .text import listing

_CONSEQUENCES: dict[Elements, tuple[str, ...]] = {
    "loads": (
        "The agent takes them at its model's own demand, whatever the profiles say.",
        "The agent sees them only in the measured voltages.",
    ),
    "inverters": ("They are not controlled.",) * 2,
}


@dataclass(frozen=True, eq=False)
class Order:
    """Where each of our elements stands in a peer's vectors."""

    index: Ints
    found: Bools
    length: int  # of the peer's vectors
    same: bool

    @classmethod
    def match(cls, ours: Sequence[str], theirs: Sequence[str]) -> "Order":
        """Match by name, ignoring case unless that would confuse two names."""
        exact = {name: place for place, name in enumerate(theirs)}
        folded = {name.casefold(): place for place, name in enumerate(theirs)}
        places = [exact.get(name, folded.get(name.casefold(), -1)) for name in ours]
        index = np.array(places, np.int64)
        return cls(index, index >= 0, len(theirs), places == list(range(len(theirs))))

    def arrange(self, vector: Floats) -> Floats:
        """The peer's vector in our order; all NaN if its length is wrong."""
        if len(vector) != self.length:
            return np.full(len(self.index), np.nan)
        return vector if self.same else np.append(vector, np.nan)[self.index]


class Mailbox:
    """The other side's vectors in our own order. None can be read before its names are known."""

    def __init__(self, signals: Sequence[Signal], ours: Names) -> None:
        self.signals, self.elements = signals, vector_elements(signals)
        self.ours: Names = {listed: ours[listed] for listed in self.elements.values()}
        self.orders: dict[Elements, Order] = {}

    def introduce(self, theirs: Names, peer: str) -> tuple[str, ...]:
        """Take in the other side's names. Returns notices about those that differ."""
        self.orders = {key: Order.match(names, theirs[key]) for key, names in self.ours.items()}
        inverters = self.ours["inverters"]
        if inverters and not self.orders["inverters"].found.any():
            raise FederationError(
                f"{peer} lacks {len(inverters)} of {len(inverters)} inverters:"
                f" {listing(inverters, 5)}. Give both sides the same feeder."
            )
        return differences(self.ours, theirs, peer)

    def known(self, listed: Elements) -> Bools:
        """Which of our elements the other side has. All, while its names are unknown."""
        order = self.orders.get(listed)
        return np.ones(len(self.ours[listed]), bool) if order is None else order.found

    def _arranged(self, key: str, vector: Floats) -> Floats:
        return self.orders[self.elements[key]].arrange(vector)

    def _blank(self) -> dict[str, Floats]:
        return {key: np.full(len(self.ours[of]), np.nan) for key, of in self.elements.items()}


class Readings(Mailbox):
    """At the agent: the latest value of each measurement, and when it was taken."""

    def __init__(self, feeder: Feeder) -> None:
        super().__init__(MEASUREMENTS, element_names(feeder))
        self._values = self._blank()
        self._measured_s = dict.fromkeys(self.elements, -math.inf)
        self._absent: dict[str, Floats] = {}  # by signal: NaN for elements not offered, else 0

    def expect(self, published: Collection[str]) -> None:
        """Note which vectors the plant sends at all."""
        offers = {
            signal.name: self.known(signal.elements) & all(k in published for k in signal.vectors)
            for signal in MEASUREMENTS
        }
        self._absent = {
            name: np.where(offered, 0.0, np.nan)
            for name, offered in offers.items()
            if not offered.all()
        }

    def take(self, vectors: Mapping[str, Floats], measured_s: float) -> None:
        for key, vector in vectors.items():
            self._values[key], self._measured_s[key] = self._arranged(key, vector), measured_s

    def at(self, time_s: float) -> Reading:
        taken_s, measured_s = self._measured_s, {}
        for signal in MEASUREMENTS:
            oldest_s = min(map(taken_s.__getitem__, signal.vectors))
            measured_s[signal.name] = oldest_s + self._absent.get(signal.name, 0.0)
        return Reading(Measurement(time_s, **from_vectors(MEASUREMENTS, self._values)), measured_s)


class Instructions(Mailbox):
    """At the plant: the latest valid value of each setpoint. `initial` stands until one comes."""

    def __init__(self, feeder: Feeder, generators: tuple[str, ...], initial: Setpoints) -> None:
        super().__init__(COMMANDS, element_names(feeder, generators))
        given = {
            key: vector for key, vector in to_vectors(COMMANDS, initial).items() if len(vector)
        }
        self._values = self._blank() | given
        self._valid = {key: one.valid(feeder) for one in COMMANDS for key in one.vectors}
        self._kept = {key for one in COMMANDS if one.if_bad == "last_good" for key in one.vectors}

    def take(self, vectors: Mapping[str, Floats]) -> Setpoints | None:
        """The setpoints now in force; None if the message held no valid value."""
        heard = not self.ours["inverters"]
        for key, vector in vectors.items():
            if not len(last := self._values[key]):
                continue
            vector, (low, high) = self._arranged(key, vector), self._valid[key]
            valid = (vector >= low) & (vector <= high)  # false for NaN and for HELICS's -1e49
            heard = heard or bool(valid.any())
            self._values[key] = np.where(valid, vector, last if key in self._kept else np.nan)
        if not heard:
            return None
        fields = from_vectors(COMMANDS, self._values)
        if self.ours["generators"] and np.isnan(fields["generator_kva"]).all():
            del fields["generator_kva"]
        return Setpoints(**fields)


def differences(ours: Names, theirs: Names, peer: str) -> tuple[str, ...]:
    """Notices about the loads and inverters that only one of two sides has."""
    notices = []
    for listed, (if_lacking, if_extra) in _CONSEQUENCES.items():
        own, other = ours.get(listed, ()), theirs.get(listed, ())
        if lacking := list(compress(own, ~Order.match(own, other).found)):
            shown = f"{len(lacking)} of {len(own)} {listed}: {listing(lacking, 5)}"
            notices.append(f"{peer} lacks {shown}. {if_lacking}")
        if extra := list(compress(other, ~Order.match(other, own).found)):
            notices.append(f"{peer} has further {listed}: {listing(extra, 5)}. {if_extra}")
    return tuple(notices)
