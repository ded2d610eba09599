"""The agent's place in a federation whose peers have topics of their own."""

from pathlib import Path

import numpy as np

from ....solver.arrays import Bools
from ....solver.errors import InputError
from ...feeder import FeederModel
from ...link import Command, FederatedLink, PeersWaiting, Reading, Terms, with_generators
from ...profiles.clock import DAY_S
from ...signals import Setpoints
from ...text import listing
from ..forecast_topic import ForecastTopic
from ..topics import prefix
from ..values import Publication
from .channels import spell_out
from .dialect import Dialect
from .guest import Guest
from .mapped import MappedDialect
from .oedisi import OedisiDialect
from .publishers import Publishers
from .settings import Topics


def open_link(
    topics: Topics, terms: Terms, model: FeederModel, scenario_path: Path | None = None
) -> FederatedLink:
    """Check the mapping against the model. Nothing connects before the link's `join`."""
    dialect = _dialect(topics, terms, model, scenario_path or "scenario")
    return PeerLink(dialect, topics, terms, model)


def check_mapping(topics: Topics, terms: Terms, model: FeederModel, file: Path) -> tuple[str, ...]:
    """Like `open_link`. Returns the notices that can be given without the peers."""
    dialect = _dialect(topics, terms, model, file)
    return tuple(dialect.notices) if isinstance(dialect, MappedDialect) else ()


def _dialect(topics: Topics, terms: Terms, model: FeederModel, file: Path | str) -> Dialect:
    if topics.profile is None:
        return MappedDialect(spell_out(topics, terms, model, file), topics, terms, model, file)
    if terms.schedules_batteries:
        problem = f"the {topics.profile} profile has no topics for batteries"
        raise InputError(file, "control.storage", problem, "Map the peer's topics with tables.")
    from ...gridlabd.model import GridlabdModel
    from ...opendss.model import OpenDSSModel
    from .gridlabd import GridlabdDialect

    if topics.profile == "gridlabd" and isinstance(model, GridlabdModel):
        return GridlabdDialect(topics, terms, model, file)
    if topics.profile == "oedisi" and isinstance(model, OpenDSSModel):
        return OedisiDialect(topics, terms, model, file)
    problem = f"the {topics.profile} profile does not fit this kind of model"
    cure = "Give the agent the peer's own model, or map the topics with tables."
    raise InputError(file, "topics.profile", problem, cure)


class PeerLink:
    """A `FederatedLink` that never iterates. A peer reads the answer at its next time."""

    def __init__(self, dialect: Dialect, topics: Topics, terms: Terms, model: FeederModel) -> None:
        self._dialect, self._topics, self._terms, self._model = dialect, topics, terms, model
        self._accepted = np.ones(len(model.network.inverters.names), bool)  # there is no receipt
        self._idle_stop_s = terms.idle_stop_s
        self._guest: Guest | None = None
        self._publishers: Publishers | None = None
        self._outlets: dict[str, Publication] = {}

    def join(self) -> tuple[str, ...]:
        terms, own = self._terms, prefix(self._terms, "agent")
        guest = self._guest = Guest(own, terms.broker, terms.federation)
        for outlet in self._dialect.outlets:
            self._outlets[outlet.key] = guest.publication(outlet.key, outlet.kind, outlet.unit)
        self._status = guest.publication(f"{own}/status", "string")
        self._slack = guest.publication(f"{own}/largest_slack_pu", "double", "pu")
        directory = guest.survey([*self._outlets, self._status.key, self._slack.key])
        try:
            notices = self._dialect.subscribe(directory, guest.subscription)
        except InputError as error:
            guest.refuse(f"{own}: {error}")
            raise
        self._forecasts = ForecastTopic(guest, terms.forecast_topic)
        guest.initialize()
        self._forecasts.set_apart()
        guest.execute()
        if unheard := [repr(key) for key in guest.unheard() if key in self._outlets]:
            notices.append(
                f"Nobody subscribes to {listing(unheard)}: check the spelling and letter case."
            )
        period_s = max(self._topics.period_s or 0.0, terms.interval_s)
        self._publishers = Publishers(guest, terms.start_s, period_s)
        return tuple(notices)

    def receive(self, time_s: float) -> Reading | None:
        guest, dialect = self._guest, self._dialect
        assert guest is not None
        assert self._publishers is not None
        guest.request(self._helics_s(time_s))
        if self._publishers.ended(time_s):
            return None
        dialect.collect(time_s)
        if time_s >= self._idle_stop_s:
            self._idle_stop_s += DAY_S
            if guest.sources.only_agents_keep_time() and guest.sources.used_up():
                raise PeersWaiting("the plant")
        return self._forecasts.added_to(dialect.reading(time_s))

    def send(self, command: Command) -> Bools:
        self._publish(command.setpoints)
        self._status.publish(command.status)
        self._slack.publish(command.largest_slack_pu)
        return self._accepted

    def release(self, safe: Setpoints, patience_s: float, time_s: float | None = None) -> bool:
        if self._guest is None or self._publishers is None:
            return True
        at = None if time_s is None else self._helics_s(time_s)
        if free := self._guest.free_to_publish(patience_s, at):
            self._publish(safe)
        return free

    def leave(self, error: str | None = None) -> None:
        if self._guest is not None:
            self._guest.leave()

    def _helics_s(self, time_s: float) -> float:
        elapsed_s = time_s - self._terms.start_s + self._topics.offset_s
        return elapsed_s / self._dialect.time_unit_s + self._dialect.lag

    def _publish(self, setpoints: Setpoints) -> None:
        setpoints = with_generators(setpoints, self._model, self._terms.generators)
        for key, value in self._dialect.messages(setpoints):
            self._outlets[key].publish(value)
