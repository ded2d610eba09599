"""A federate that looks at what its peers offer before it subscribes."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import helics

from ...link import FederationError
from ...text import listing, nearest
from ..federate import LEAVE_S, Federate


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
            for entry in (details.get("publications", []) if isinstance(details, dict) else [])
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
        graph = self.query(self.name, "data_flow_graph")
        topics = graph.get("publications", []) if isinstance(graph, dict) else []
        return [topic["key"] for topic in topics if not topic.get("targets")]
