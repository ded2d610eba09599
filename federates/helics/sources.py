"""Which of the federates that we subscribe to have left, as far as HELICS's queries tell.

HELICS goes on granting times after they leave, and reports nothing. Our own time limits hear of a
leaving in order with the values and the grants. The broker does not: its word can come intervals
late, or ahead of the last values of a peer that ran ahead. But only the broker can tell a peer that
has left from one that has reached the maximum time and stays.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import helics

END_S = helics.HELICS_TIME_MAXTIME - 1
_BROKER_LAG_S = 1.0  # by when the broker knows of a leaving that we have heard of


def answer(execute: Callable[[Any, Any], Any], asker: Any, target: str, what: str) -> Any:
    """The parsed answer to a query. `execute` is HELICS's function for that kind of `asker`."""
    query = helics.helicsCreateQuery(target, what)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about answers that are plain text
            return execute(query, asker)
    finally:
        helics.helicsQueryFree(query)


def listed(reply: Any, key: str) -> list[Any]:
    """A list in an answer, which may be an error instead."""
    return list(reply.get(key, [])) if isinstance(reply, dict) else []


def departed(state: Any) -> set[int]:
    """The federates that have gone, by the root broker's "current_state"."""
    peers = listed(state, "federates")
    return {one["attributes"]["id"] for one in peers if one["state"] in ("disconnected", "error")}


class Sources:
    """The publishers of an initialized federate's inputs, by their numbers in HELICS."""

    def __init__(self, name: str, query: Callable[[str, str], Any]) -> None:
        self._name, self._query = name, query
        inputs = listed(query(name, "data_flow_graph"), "inputs")
        # In the order of subscribing.
        self.of_inputs = [{end["federate"] for end in listed(one, "sources")} for one in inputs]
        self.all: set[int] = set().union(*self.of_inputs)
        self._gone: set[int] = set()
        self._staying: set[int] = set()

    def disregard_last_input(self) -> None:
        self.of_inputs[-1] = set()
        self.all = set().union(*self.of_inputs)

    def left(self) -> bool:
        """Whether all have gone, and left no value for later. Ask when nothing arrives."""
        return bool(self.all) and self.used_up() and self.gone() == self.all

    def used_up(self) -> bool:
        """Whether no value waits for a later time, as those of a peer that ran ahead do."""
        times = self._query(self._name, "current_time")
        return isinstance(times, dict) and times.get("value", 0.0) >= END_S

    def gone(self) -> set[int]:
        """Those that have disconnected, perhaps at a time that is still ahead of ours."""
        limits = listed(self._query(self._name, "global_time_debugging"), "dependencies")
        next_s = {limit["id"]: limit.get("next", 0.0) for limit in limits}
        if not next_s.keys() <= self.all:  # the broker keeps the time, as under its --globaltime
            return self.all & self._departed()
        done = {source for source in self.all if next_s.get(source, END_S) >= END_S}
        deadline = time.monotonic() + _BROKER_LAG_S
        while done - self._gone:
            self._gone |= done & self._departed()
            if done <= self._gone | self._staying or time.monotonic() > deadline:
                self._staying = done - self._gone
                break
            time.sleep(0.01)
        return set(self._gone)

    def names(self) -> dict[int, str]:
        """The name of every federate of the federation."""
        peers = listed(self._query("root", "current_state"), "federates")
        return {peer["attributes"]["id"]: peer["attributes"]["name"] for peer in peers}

    def only_agents_keep_time(self) -> bool:
        """Whether every federate that is not an agent has gone or waits for the maximum time."""
        gone = self._departed()
        for number, name in self.names().items():
            if number not in gone and not name.endswith("/agent"):
                times = self._query(name, "current_time")
                if isinstance(times, dict) and times.get("requested_time", END_S) < END_S:
                    return False
        return True

    def _departed(self) -> set[int]:
        return departed(self._query("root", "current_state"))
