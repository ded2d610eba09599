"""The agent's side of our own topics."""

import math

import numpy as np

from ...solver.arrays import Floats
from ..feeder import FeederModel
from ..link import Reading, Signal, Terms
from ..signals import Measurement, Setpoints
from .federate import Federate
from .topics import AGENT_VECTORS, PLANT_VECTORS, Inbox, Outbox, prefix, reply_s

_SAME_NAME: tuple[Signal, ...] = (
    "irradiance_w_m2",
    "available_kw",
    "pv_kw",
    "pv_kvar",
    "voltage_pu",
    "positions",
)


def plant_names(model: FeederModel) -> dict[str, tuple[str, ...]]:
    """The lists of the plant's `names` topic."""
    network = model.network
    return {
        "loads": network.loads.names,
        "inverters": network.inverters.names,
        "voltages": network.probes.names,
        "controls": model.controls.names,
    }


class NativeLink:
    """An `AgentLink` to a plant that speaks our topics."""

    def __init__(self, terms: Terms, model: FeederModel) -> None:
        self._terms, self._names = terms, plant_names(model)
        self._federate: Federate | None = None
        self._time_s = terms.start_s
        self._values = {
            key: np.full(len(self._names[listed]), np.nan)
            for key, (listed, _) in PLANT_VECTORS.items()
        }
        self._measured_s = dict.fromkeys(PLANT_VECTORS, -math.inf)
        self._absent: dict[str, Floats] = {}  # NaN for elements not offered, else 0

    def join(self) -> tuple[str, ...]:
        terms, own = self._terms, prefix(self._terms, "agent")
        federate = self._federate = Federate(own, terms.broker, terms.federation, peer="the plant")
        self._inbox = Inbox(federate, prefix(terms, "plant"), PLANT_VECTORS, self._names, terms)
        self._outbox = Outbox(federate, own, AGENT_VECTORS)
        self._status = federate.publication(f"{own}/status", "string")
        self._slack = federate.publication(f"{own}/largest_slack_pu", "double", "pu")
        federate.initialize()
        self._inbox.require(("load_kw",), ("load_kvar",), ("irradiance_w_m2", "available_kw"))
        self._outbox.announce(
            {"inverters": self._names["inverters"], "generators": terms.generators}, terms
        )
        federate.execute()
        notices = self._inbox.learn_names()
        self._note_offers()
        return notices or ()

    def receive(self, time_s: float) -> Reading | None:
        assert self._federate is not None
        self._time_s = time_s
        self._federate.request(time_s - self._terms.start_s + reply_s(self._terms.interval_s))
        if self._inbox.learn_names() is not None:
            self._note_offers()
        stamp, news = self._inbox.stamp(), self._inbox.news()
        if not news and self._federate.sources_left():
            return None
        # A stamp from the future, or one that is no number, must not keep an input fresh.
        measured_s = stamp if stamp is not None and stamp <= time_s else time_s
        self._values.update(news)
        self._measured_s.update(dict.fromkeys(news, measured_s))
        values = self._values
        demand = values["load_kw"].astype(complex)
        demand.imag = values["load_kvar"]
        times: dict[Signal, float | Floats] = {key: self._when(key) for key in _SAME_NAME}
        times["demand_kva"] = np.minimum(self._when("load_kw"), self._when("load_kvar"))
        return Reading(Measurement(time_s, demand, *(values[key] for key in _SAME_NAME)), times)

    def send(self, setpoints: Setpoints, status: str, largest_slack_pu: float) -> None:
        self._outbox.publish(
            self._time_s,
            p_kw=setpoints.p_kw,
            q_kvar=setpoints.q_kvar,
            generator_kw=setpoints.generator_kva.real,
            generator_kvar=setpoints.generator_kva.imag,
        )
        self._status.publish(status)
        self._slack.publish(largest_slack_pu)

    def leave(self, error: str | None = None) -> None:
        if self._federate is not None:
            self._federate.leave()

    def _note_offers(self) -> None:
        offers = {key: self._inbox.offered(key) for key in PLANT_VECTORS}
        self._absent = {
            key: np.where(offered, 0.0, np.nan)
            for key, offered in offers.items()
            if not offered.all()
        }

    def _when(self, key: str) -> float | Floats:
        return self._measured_s[key] + self._absent.get(key, 0.0)
