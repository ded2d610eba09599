"""A federate that looks at what its peers offer before it subscribes."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import helics

from ...link import FederationError
from ...text import listing, nearest
from ..federate import LEAVE_S, Federate
from ..sources import listed
from ..values import Subscription


@dataclass(frozen=True)
class Offer:
    """A publication, as its publisher declared it."""

    key: str
    type: str
    unit: str


class Directory:
    """The publications of a federation. OpenDSS forgets letter case, so keys may differ in it."""

    def __init__(self, offers: Iterable[Offer]) -> None:
        self._exact = {offer.key: offer for offer in offers}
        self._alike: dict[str, list[Offer]] = defaultdict(list)
        for offer in self._exact.values():
            self._alike[offer.key.casefold()].append(offer)

    def find(self, key: str) -> Offer | None:
        alike = self._alike.get(key.casefold(), [])
        return self._exact.get(key) or (alike[0] if len(alike) == 1 else None)

    def explain(self, missing: list[str], used: Iterable[str] = ()) -> tuple[str, str]:
        """The problem and the cure for keys that nobody publishes."""
        problem = f"nobody publishes {listing([repr(key) for key in missing], 3)}"
        if not self._exact:
            return problem, "No other federate publishes anything: check who joined the broker."
        spare = self._exact.keys() - set(used)
        close = nearest(missing[0], spare) or nearest(missing[0], self._exact)
        if close:
            return problem, f"The nearest published keys are {', '.join(map(repr, close))}."
        return problem, f"The published keys are {listing(sorted(map(repr, self._exact)))}."


class Guest(Federate):
    """Register publications, then `survey`, subscribe and `initialize`."""

    @cached_property
    def subscriptions(self) -> list[Subscription]:
        """In the order in which they were made."""
        return []

    def subscription(self, key: str, unit: str = "") -> Subscription:
        self.subscriptions.append(super().subscription(key, unit))
        return self.subscriptions[-1]

    def watch(self, topics: Collection[Subscription]) -> None:
        """From the next grant on, `sources.used_up` speaks of these topics alone."""
        for topic in self.subscriptions:
            topic.announce(topic in topics)
        with contextlib.suppress(helics.HelicsException):  # the next request will say what broke
            helics.helicsFederateProcessCommunications(self._handle, 0.0)

    def survey(self, own_keys: Iterable[str]) -> Directory:
        """Wait until every peer has registered its topics, and list them."""
        self._call(
            lambda: helics.helicsFederateEnterInitializingModeIterative(self._handle),
            self._federation.join_timeout_s,
            f"{self._peer.capitalize()} did not join the federation at {self._broker}",
            "Start every federate that the broker expects, or raise federation.join_timeout_s.",
        )
        own = set(own_keys)
        details = self.query("root", "publication_details")
        return Directory(
            Offer(entry["name"], entry.get("type", ""), entry.get("units", ""))
            for entry in listed(details, "publications")
            if entry.get("name") and entry["name"] not in own
        )

    def refuse(self, reason: str) -> None:
        """Halt a federation that has not started. Peers would wait for ever if we just left."""
        with contextlib.suppress(FederationError):
            self._call(
                lambda: helics.helicsFederateGlobalError(self._handle, 1, reason), LEAVE_S, "", ""
            )

    def unheard(self) -> list[str]:
        """Our publications that nobody subscribes to. Known once executing."""
        topics = listed(self.query(self.name, "data_flow_graph"), "publications")
        return [topic["key"] for topic in topics if not topic.get("targets")]
