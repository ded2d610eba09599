"""The plant's side of our own topics."""

import math
import time

from ..link import Answer, PeerLeft, Terms, Tick
from ..mailbox import Instructions
from ..signals import MEASUREMENTS, Feeder, Measurement, element_names
from .federate import Federate
from .topics import Inbox, Outbox, prefix, reply_s


class PlantLink:
    """Sends measurements and takes in setpoints.

    A request for the next decision time is always under way, so that HELICS works while the
    simulator does. With `patience_s`, for real time, no call waits longer than that: the plant
    goes on without a slow agent, and takes its answer at a later step.
    """

    def __init__(
        self, model: Feeder, instructions: Instructions, patience_s: float | None = None
    ) -> None:
        self._names, self._instructions = element_names(model), instructions
        self._patience_s = patience_s
        self._federate: Federate | None = None
        self._asked: tuple[float, float] | None = None  # the HELICS time, and when it was asked for
        self._awaits_answer = False
        self._offered_s = -math.inf  # the last decision time that was not skipped

    def join(self, terms: Terms) -> tuple[str, ...]:
        """Connect and wait for the agent. Returns notices."""
        self._terms, own = terms, prefix(terms, "plant")
        self._decision_s = terms.start_s  # the one that HELICS is at, or is asked for
        federate = self._federate = Federate(own, terms.broker, terms.federation, peer="the agent")
        self._inbox = Inbox(federate, prefix(terms, "agent"), self._instructions, terms)
        self._outbox = Outbox(federate, own, MEASUREMENTS)
        federate.initialize()
        self._inbox.require(("p_kw",), ("q_kvar",))
        self._outbox.announce(self._names, terms, watchdog=True)
        federate.execute()
        return self._inbox.learn_names() or ()

    def exchange(self, tick: Tick, measurement: Measurement | None) -> Answer | None:
        """At a decision time: publish, unless the message is lost, and wait for the answer.

        Between decision times: the answer that had not come, if it has now.
        """
        time_s, following_s = tick.decision_s, tick.following_s
        if not tick.due:
            return self._collect(following_s, 0.0) if self._awaits_answer else None
        until = self._until()
        late = None
        if self._awaits_answer:
            if not self._granted(until):
                return None
            late = self._read()
        if not self._granted(until):
            return late
        if self._decision_s < time_s:
            self._ask_decision(time_s)
            if not self._granted(until):
                return late
        if measurement is not None:
            self._outbox.publish(measurement.time_s, measurement)
        self._ask(time_s - self._terms.start_s + 2 * reply_s(self._terms.interval_s))
        self._awaits_answer, self._offered_s = True, time_s
        return self._collect(following_s, until) or late

    def finish(self, last_s: float) -> None:
        """Wait for an agent that is behind, lest it take our leaving for a fault."""
        self._granted(None)
        if self._offered_s < last_s:
            self._ask(last_s - self._terms.start_s + 2 * reply_s(self._terms.interval_s))
            self._granted(None)

    def leave(self) -> None:
        """Disconnect, in any state and within a few seconds. Never raises."""
        if self._federate is not None:
            self._federate.leave()

    def _collect(self, following_s: float, until: float | None) -> Answer | None:
        if not self._granted(until):
            return None
        answer = self._read()
        if math.isfinite(following_s):
            self._ask_decision(following_s)
        return answer

    def _until(self) -> float | None:
        return None if self._patience_s is None else time.monotonic() + self._patience_s

    def _ask_decision(self, time_s: float) -> None:
        self._decision_s = time_s
        self._ask(time_s - self._terms.start_s)

    def _ask(self, helics_s: float) -> None:
        assert self._federate is not None
        self._federate.ask(helics_s)
        self._asked = helics_s, time.monotonic()

    def _granted(self, until: float | None) -> bool:
        """Wait for the time that was asked for: until `until`, or else as long as is allowed."""
        assert self._federate is not None
        if self._asked is None:
            return True
        helics_s, asked_at = self._asked
        timeout_s = self._terms.federation.timeout_s
        wait_s = timeout_s if until is None else until - time.monotonic()
        if self._federate.granted(min(wait_s, timeout_s)) is not None:
            self._asked = None
            return True
        if until is None or time.monotonic() - asked_at >= timeout_s:
            raise self._federate.stuck(helics_s, timeout_s)
        return False

    def _read(self) -> Answer | None:
        assert self._federate is not None
        self._awaits_answer = False
        self._inbox.learn_names()
        stamp, news = self._inbox.stamp(), self._inbox.news()
        if stamp is None and not news and self._federate.sources.left():
            raise PeerLeft("the agent")
        setpoints = None if stamp is None and not news else self._instructions.take(news)
        return Answer(self._decision_s, setpoints) if setpoints else None
