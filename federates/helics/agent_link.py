"""The agent's side of our own topics."""

from ...solver.arrays import Bools
from ..link import Command, Reading, Terms, with_generators
from ..mailbox import Readings
from ..signals import COMMANDS, Feeder, Setpoints, element_names
from .federate import Federate
from .forecast_topic import ForecastTopic
from .topics import Inbox, Outbox, prefix, reply_s


class NativeLink:
    """A `FederatedLink` to a plant that speaks our topics."""

    def __init__(self, terms: Terms, model: Feeder) -> None:
        self._terms, self._model, self._readings = terms, model, Readings(model)
        self._names = element_names(model, terms.generators)
        self._federate: Federate | None = None
        self._time_s = terms.start_s
        self._joined = False

    def join(self) -> tuple[str, ...]:
        terms, own = self._terms, prefix(self._terms, "agent")
        federate = self._federate = Federate(own, terms.broker, terms.federation, peer="the plant")
        self._inbox = Inbox(federate, prefix(terms, "plant"), self._readings, terms)
        self._outbox = Outbox(federate, own, COMMANDS)
        self._status = federate.publication(f"{own}/status", "string")
        self._slack = federate.publication(f"{own}/largest_slack_pu", "double", "pu")
        self._forecasts = ForecastTopic(federate, terms.forecast_topic)
        federate.initialize()
        self._forecasts.set_apart()
        loads = [] if "demand_kva" in terms.estimates else [("load_kw",), ("load_kvar",)]
        sun = (
            ("pv_kw",) if "available_kw" in terms.estimates else ("irradiance_w_m2", "available_kw")
        )
        self._inbox.require(*loads, sun)
        self._outbox.announce(self._names, terms)
        federate.execute()
        notices = self._inbox.learn_names()
        self._readings.expect(self._inbox.published())
        self._joined = True
        return notices or ()

    def receive(self, time_s: float) -> Reading | None:
        assert self._federate is not None
        self._time_s = time_s
        self._federate.request(self._helics_s(time_s))
        if self._inbox.learn_names() is not None:
            self._readings.expect(self._inbox.published())
        stamp, news = self._inbox.stamp(), self._inbox.news()
        if not news and self._federate.sources.left():
            return None
        # A stamp from the future, or one that is no number, must not keep an input fresh.
        self._readings.take(news, stamp if stamp is not None and stamp <= time_s else time_s)
        return self._forecasts.added_to(self._readings.at(time_s))

    def send(self, command: Command) -> Bools:
        self._outbox.publish(self._time_s, command.setpoints)
        self._status.publish(command.status)
        self._slack.publish(command.largest_slack_pu)
        return self._readings.known("inverters")

    def release(self, safe: Setpoints, patience_s: float, time_s: float | None = None) -> bool:
        if self._federate is None or not self._joined or self._inbox.watchdog:
            return True
        at = None if time_s is None else self._helics_s(time_s)
        if free := self._federate.free_to_publish(patience_s, at):
            safe = with_generators(safe, self._model, self._terms.generators)
            self._outbox.publish(self._time_s if time_s is None else time_s, safe)
        return free

    def leave(self, error: str | None = None) -> None:
        if self._federate is not None:
            self._federate.leave()

    def _helics_s(self, time_s: float) -> float:
        return time_s - self._terms.start_s + reply_s(self._terms.interval_s)
