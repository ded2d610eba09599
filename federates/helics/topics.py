"""Our own topics: vectors, whose names are published once and matched by name.

The plant publishes at a decision time t, the agent answers at t + `reply_s`, and the plant reads
the answer at t + 2 `reply_s`. Setpoints so act at the time they were computed for, without HELICS's
iterations and without its flag for seeing the present, which only one federate may hold.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ...solver.arrays import Bools, Floats, Ints
from ..link import FederationError, Terms
from ..text import did_you_mean, listing
from .federate import Federate
from .values import Subscription

# Each vector, with the list in the `names` topic that gives its order, and its unit.
PLANT_VECTORS = {
    "load_kw": ("loads", "kW"),
    "load_kvar": ("loads", "kvar"),
    "irradiance_w_m2": ("inverters", "W/m^2"),
    "available_kw": ("inverters", "kW"),
    "pv_kw": ("inverters", "kW"),
    "pv_kvar": ("inverters", "kvar"),
    "voltage_pu": ("voltages", "pu"),
    "positions": ("controls", ""),
}
AGENT_VECTORS = {
    "p_kw": ("inverters", "kW"),
    "q_kvar": ("inverters", "kvar"),
    "generator_kw": ("generators", "kW"),
    "generator_kvar": ("generators", "kvar"),
}
_CONSEQUENCES = {
    "loads": (
        "The agent takes them at its model's own demand, whatever the profiles say.",
        "The agent sees them only in the measured voltages.",
    ),
    "inverters": ("They are not controlled.",) * 2,
}


def reply_s(interval_s: float) -> float:
    """How long after a measurement, in HELICS time, the agent answers."""
    return min(0.001, interval_s / 4)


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


class Outbox:
    """One side's publications."""

    def __init__(
        self, federate: Federate, prefix: str, vectors: Mapping[str, tuple[str, str]]
    ) -> None:
        self._names = federate.publication(f"{prefix}/names", "string")
        self._time = federate.publication(f"{prefix}/time_s", "double", "s")
        self._vectors = {
            key: federate.publication(f"{prefix}/{key}", "vector", unit)
            for key, (_, unit) in vectors.items()
        }

    def announce(self, names: Mapping[str, Sequence[str]], terms: Terms) -> None:
        self._names.publish(json.dumps({**names, **_clock(terms)}))

    def publish(self, time_s: float, **vectors: Floats) -> None:
        self._time.publish(time_s)
        for key, vector in vectors.items():
            if len(vector):
                self._vectors[key].publish(vector)


class Inbox:
    """The other side's topics, in our own order."""

    def __init__(
        self,
        federate: Federate,
        prefix: str,
        vectors: Mapping[str, tuple[str, str]],
        ours: Mapping[str, Sequence[str]],
        terms: Terms,
    ) -> None:
        self._federate, self._ours, self._clock = federate, ours, _clock(terms)
        self._names = federate.subscription(f"{prefix}/names")
        self._time = federate.subscription(f"{prefix}/time_s")
        self._lists = {key: listed for key, (listed, _) in vectors.items()}
        self._topics = {key: federate.subscription(f"{prefix}/{key}") for key in vectors}
        self._orders: dict[str, Order] = {}

    def require(self, *groups: tuple[str, ...]) -> None:
        """Check that the names, and one vector of each group, have a publisher."""
        for topics in [[self._names], *([self._topics[key] for key in keys] for keys in groups)]:
            if not any(topic.published_type for topic in topics):
                raise self._unpublished(topics[0])

    def offered(self, key: str) -> Bools:
        """Which elements of a vector the peer publishes. All, while its names are unknown."""
        listed = self._lists[key]
        if not self._topics[key].published_type:
            return np.zeros(len(self._ours[listed]), bool)
        order = self._orders.get(listed)
        return np.ones(len(self._ours[listed]), bool) if order is None else order.found

    def learn_names(self) -> tuple[str, ...] | None:
        """Take in the peer's names, if they are new. Returns notices about those that differ."""
        if not self._names.updated:
            return None
        theirs = self._parse(self._names.text())
        for listed, ours in self._ours.items():
            self._orders[listed] = Order.match(ours, theirs[listed])
        count = len(self._ours["inverters"])
        if count and not self._orders["inverters"].found.any():
            raise FederationError(
                f"{self._names.key} lacks {count} of {count} inverters:"
                f" {listing(self._ours['inverters'], 5)}. Give both sides the same feeder."
            )
        return differences(self._ours, theirs, self._names.key)

    def stamp(self) -> float | None:
        """The time that the peer gave its last message, if that is new."""
        return self._time.double() if self._time.updated else None

    def news(self) -> dict[str, Floats]:
        """The vectors that have arrived since the last call. None is read before the names."""
        return {
            key: self._orders[self._lists[key]].arrange(topic.vector())
            for key, topic in self._topics.items()
            if self._orders and topic.updated
        }

    def _parse(self, text: str) -> dict[str, list[str]]:
        try:
            names = json.loads(text)
        except (ValueError, RecursionError):
            names = None
        if isinstance(names, dict):
            lists = {listed: names.get(listed, []) for listed in self._ours}
            if all(
                isinstance(given, list) and all(isinstance(name, str) for name in given)
                for given in lists.values()
            ):
                self._check_clock(names)
                return lists
        raise FederationError(
            f"The topic {self._names.key} holds {text[:60]!r}. It must be a JSON object with a list"
            f" of names for each of: {', '.join(self._ours)}."
        )

    def _check_clock(self, stated: Mapping[str, object]) -> None:
        for name, key in (("start_s", "time.start"), ("interval_s", "time.interval_s")):
            ours, theirs = self._clock[name], stated.get(name)
            if isinstance(theirs, int | float) and not ours - 1e-6 < theirs < ours + 1e-6:
                raise FederationError(
                    f"{self._names.key} gives {name} = {theirs}, and this scenario {ours}."
                    f" Give both sides the same {key}."
                )

    def _unpublished(self, topic: Subscription) -> FederationError:
        published = self._federate.query("root", "publications")
        keys = [str(key) for key in published] if isinstance(published, list) else []
        ending = topic.key[topic.key.rfind("/", 0, topic.key.rfind("/")) :]
        alike = [key for key in keys if key.endswith(ending)]
        hint = f"There is {', '.join(alike[:5])}." if alike else did_you_mean(topic.key, keys)
        cure = "Both sides need the same feeder name; a peer with topics of its own needs [topics]."
        return FederationError(
            " ".join(filter(None, [f"Nobody publishes {topic.key}.", hint, cure]))
        )


def differences(
    ours: Mapping[str, Sequence[str]], theirs: Mapping[str, Sequence[str]], peer: str
) -> tuple[str, ...]:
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


def _clock(terms: Terms) -> dict[str, float]:
    return {"start_s": terms.start_s, "interval_s": terms.interval_s}


def prefix(terms: Terms, side: str) -> str:
    """The name of our "plant" or "agent" federate, with which its topics begin."""
    return f"{terms.feeder}/{side}"
