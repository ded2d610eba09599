"""The agent's place in a federation whose peers have topics of their own."""

from pathlib import Path

import numpy as np

from ....solver.arrays import Bools
from ....solver.errors import InputError
from ...feeder import FeederModel
from ...link import Command, Link, Reading, Terms
from ...text import listing
from ..topics import prefix
from ..values import Publication
from .channels import spell_out
from .dialect import Dialect
from .guest import Guest
from .mapped import MappedDialect
from .oedisi import OedisiDialect
from .settings import Topics


def open_link(
    topics: Topics, terms: Terms, model: FeederModel, scenario_path: Path | None = None
) -> Link:
    """Check the mapping against the model. Nothing connects before the link's `join`."""
    dialect = _dialect(topics, terms, model, scenario_path or "scenario")
    return PeerLink(dialect, terms, topics.offset_s, len(model.network.inverters.names))


def check_mapping(topics: Topics, terms: Terms, model: FeederModel, file: Path) -> tuple[str, ...]:
    """Like `open_link`. Returns the notices that can be given without the peers."""
    dialect = _dialect(topics, terms, model, file)
    return tuple(dialect.notices) if isinstance(dialect, MappedDialect) else ()


def _dialect(topics: Topics, terms: Terms, model: FeederModel, file: Path | str) -> Dialect:
    if topics.profile is None:
        return MappedDialect(spell_out(topics, terms, model, file), topics, terms, model)
    from ...gridlabd.model import GridlabdModel
    from .gridlabd import GridlabdDialect

    if topics.profile == "gridlabd" and isinstance(model, GridlabdModel):
        return GridlabdDialect(topics, terms, model, file)
    if topics.profile == "oedisi" and not isinstance(model, GridlabdModel):
        return OedisiDialect(topics, terms, model, file)
    problem = f"the {topics.profile} profile does not fit this kind of model"
    cure = "Give the agent the peer's own model, or map the topics with tables."
    raise InputError(file, "topics.profile", problem, cure)


class PeerLink:
    """A `Link` that never iterates. A peer reads the answer at its next time."""

    def __init__(self, dialect: Dialect, terms: Terms, offset_s: float, inverters: int) -> None:
        self._accepted = np.ones(inverters, bool)  # a peer sends no receipt
        self._dialect, self._terms, self._offset_s = dialect, terms, offset_s
        self._guest: Guest | None = None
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
        guest.initialize()
        guest.execute()
        if unheard := [repr(key) for key in guest.unheard() if key in self._outlets]:
            notices.append(
                f"Nobody subscribes to {listing(unheard)}: check the spelling and letter case."
            )
        return tuple(notices)

    def receive(self, time_s: float) -> Reading | None:
        guest, dialect = self._guest, self._dialect
        assert guest is not None
        elapsed_s = time_s - self._terms.start_s + self._offset_s
        guest.request(elapsed_s / dialect.time_unit_s + dialect.lag)
        if not dialect.collect(time_s) and guest.sources_left():
            return None
        return dialect.reading(time_s)

    def send(self, command: Command) -> Bools:
        for key, value in self._dialect.messages(command.setpoints):
            self._outlets[key].publish(value)
        self._status.publish(command.status)
        self._slack.publish(command.largest_slack_pu)
        return self._accepted

    def leave(self, error: str | None = None) -> None:
        if self._guest is not None:
            self._guest.leave()
