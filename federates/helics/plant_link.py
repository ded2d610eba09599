"""The plant's side of our own topics."""

import time
from typing import NamedTuple

import numpy as np

from ..feeder import FeederModel
from ..link import PeerLeft, Terms
from ..signals import Measurement, Setpoints
from .agent_link import plant_names
from .federate import Federate
from .topics import AGENT_VECTORS, PLANT_VECTORS, Inbox, Outbox, prefix, reply_s


class Answer(NamedTuple):
    time_s: float  # the decision time that it answers
    setpoints: Setpoints


class PlantLink:
    """Sends measurements and takes in setpoints.

    A request for the next decision time is always under way, so that HELICS works while the
    simulator does. With `patience_s`, for real time, no call waits longer than that: the plant
    goes on without a slow agent, and takes its answer at a later step.
    """

    def __init__(
        self, terms: Terms, model: FeederModel, initial: Setpoints, patience_s: float | None = None
    ) -> None:
        """`initial` stands for each setpoint until the agent has sent a valid one."""
        self._terms, self._names, self._patience_s = terms, plant_names(model), patience_s
        self._federate: Federate | None = None
        self._values = {
            "p_kw": initial.p_kw,
            "q_kvar": initial.q_kvar,
            "generator_kw": np.full(len(terms.generators), np.nan),
            "generator_kvar": np.full(len(terms.generators), np.nan),
        }
        self._decision_s = terms.start_s  # the one that HELICS is at, or is asked for
        self._asked: tuple[float, float] | None = None  # the HELICS time, and when it was asked for
        self._awaits_answer = False
        self._offered_s = -np.inf  # the last decision time that was not skipped

    def join(self) -> tuple[str, ...]:
        """Connect and wait for the agent. Returns notices."""
        terms, own = self._terms, prefix(self._terms, "plant")
        federate = self._federate = Federate(own, terms.broker, terms.federation, peer="the agent")
        ours = {"inverters": self._names["inverters"], "generators": terms.generators}
        self._inbox = Inbox(federate, prefix(terms, "agent"), AGENT_VECTORS, ours, terms)
        self._outbox = Outbox(federate, own, PLANT_VECTORS)
        federate.initialize()
        self._inbox.require(("p_kw",), ("q_kvar",))
        self._outbox.announce(self._names, terms)
        federate.execute()
        return self._inbox.learn_names() or ()

    def exchange(
        self, time_s: float, measurement: Measurement | None, following_s: float
    ) -> Answer | None:
        """At a decision time: publish, unless the message is lost, and wait for the answer."""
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
            self._publish(measurement)
        self._ask(time_s - self._terms.start_s + 2 * reply_s(self._terms.interval_s))
        self._awaits_answer, self._offered_s = True, time_s
        return self._collect(following_s, until) or late

    def late_answer(self, following_s: float) -> Answer | None:
        """Between decision times: the answer that had not come, if it has now."""
        return self._collect(following_s, 0.0) if self._awaits_answer else None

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
        if np.isfinite(following_s):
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

    def _publish(self, measurement: Measurement) -> None:
        self._outbox.publish(
            measurement.time_s,
            load_kw=measurement.demand_kva.real,
            load_kvar=measurement.demand_kva.imag,
            irradiance_w_m2=measurement.irradiance_w_m2,
            available_kw=measurement.available_kw,
            pv_kw=measurement.pv_kw,
            pv_kvar=measurement.pv_kvar,
            voltage_pu=measurement.voltage_pu,
            positions=measurement.positions,
        )

    def _read(self) -> Answer | None:
        assert self._federate is not None
        self._awaits_answer = False
        self._inbox.learn_names()
        stamp, news = self._inbox.stamp(), self._inbox.news()
        if stamp is None and not news and self._federate.sources_left():
            raise PeerLeft("the agent")
        values, heard = self._values, not self._names["inverters"] and stamp is not None
        for key, vector in news.items():
            valid = np.abs(vector) < 1e12  # false for NaN and for HELICS's -1e49
            heard |= bool(valid.any())
            values[key] = np.where(valid, vector, values[key])
        if not heard:
            return None
        generator_kva = values["generator_kw"] + 1j * values["generator_kvar"]
        if np.isnan(generator_kva).any():
            generator_kva = generator_kva[:0]
        return Answer(self._decision_s, Setpoints(values["p_kw"], values["q_kvar"], generator_kva))
