"""Our own topics: vectors, whose names are published once and matched by name.

The plant publishes at a decision time t, the agent answers at t + `reply_s`, and the plant reads
the answer at t + 2 `reply_s`. Setpoints so act at the time they were computed for, without HELICS's
iterations and without its flag for seeing the present, which only one federate may hold.
"""

import json
from collections.abc import Mapping, Sequence

from ...solver.arrays import Floats
from ..link import FederationError, Terms
from ..mailbox import Mailbox
from ..signals import Measurement, Names, Setpoints, Signal, to_vectors
from ..text import did_you_mean
from .federate import Federate
from .values import Subscription


def reply_s(interval_s: float) -> float:
    """How long after a measurement, in HELICS time, the agent answers."""
    return min(0.001, interval_s / 4)


class Outbox:
    """One side's publications."""

    def __init__(self, federate: Federate, prefix: str, signals: Sequence[Signal]) -> None:
        self._signals = signals
        self._names = federate.publication(f"{prefix}/names", "string")
        self._time = federate.publication(f"{prefix}/time_s", "double", "s")
        self._vectors = {
            key: federate.publication(f"{prefix}/{key}", "vector", unit)
            for signal in signals
            for key, unit in signal.vectors.items()
        }

    def announce(self, names: Names, terms: Terms, **more: bool) -> None:
        lists = {signal.elements: names[signal.elements] for signal in self._signals}
        self._names.publish(json.dumps({**lists, **_clock(terms), **more}))

    def publish(self, time_s: float, values: Measurement | Setpoints) -> None:
        self._time.publish(time_s)
        for key, vector in to_vectors(self._signals, values).items():
            if len(vector):
                self._vectors[key].publish(vector)


class Inbox:
    """The other side's topics, for a mailbox."""

    def __init__(self, federate: Federate, prefix: str, mailbox: Mailbox, terms: Terms) -> None:
        self._federate, self._mailbox, self._clock = federate, mailbox, _clock(terms)
        self.watchdog = False  # whether the peer goes to the safe state by itself
        self._names = federate.subscription(f"{prefix}/names")
        self._time = federate.subscription(f"{prefix}/time_s")
        self._topics = {key: federate.subscription(f"{prefix}/{key}") for key in mailbox.elements}

    def require(self, *groups: tuple[str, ...]) -> None:
        """Check that the names, and one vector of each group, have a publisher."""
        for topics in [[self._names], *([self._topics[key] for key in keys] for keys in groups)]:
            if not any(topic.published_type for topic in topics):
                raise self._unpublished(topics[0])

    def published(self) -> list[str]:
        """The vectors that have a publisher."""
        return [key for key, topic in self._topics.items() if topic.published_type]

    def learn_names(self) -> tuple[str, ...] | None:
        """Take in the peer's names, if they are new. Returns notices about those that differ."""
        if not self._names.updated:
            return None
        return self._mailbox.introduce(self._parse(self._names.text()), self._names.key)

    def stamp(self) -> float | None:
        """The time that the peer gave its last message, if that is new."""
        return self._time.double() if self._time.updated else None

    def news(self) -> dict[str, Floats]:
        """The vectors that have arrived since the last call. None is read before the names."""
        return {
            key: topic.vector()
            for key, topic in self._topics.items()
            if self._mailbox.orders and topic.updated
        }

    def _parse(self, text: str) -> Names:
        try:
            names = json.loads(text)
        except (ValueError, RecursionError):
            names = None
        if isinstance(names, dict):
            lists = {listed: names.get(listed, []) for listed in self._mailbox.ours}
            if all(
                isinstance(given, list) and all(isinstance(name, str) for name in given)
                for given in lists.values()
            ):
                self._check_clock(names)
                self.watchdog = names.get("watchdog") is True
                return {listed: tuple(given) for listed, given in lists.items()}
        raise FederationError(
            f"The topic {self._names.key} holds {text[:60]!r}. It must be a JSON object with a list"
            f" of names for each of: {', '.join(self._mailbox.ours)}."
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


def _clock(terms: Terms) -> dict[str, float]:
    return {"start_s": terms.start_s, "interval_s": terms.interval_s}


def prefix(terms: Terms, side: str) -> str:
    """The name of our "plant" or "agent" federate, with which its topics begin."""
    return f"{terms.feeder}/{side}"
