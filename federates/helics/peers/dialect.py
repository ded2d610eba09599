"""What the link needs to know about a kind of peer."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

from ....solver.arrays import Floats
from ...feeder import FeederModel
from ...inverters import delivered
from ...link import Reading, Terms
from ...signals import Setpoints
from ..values import Kind, Subscription
from .guest import Directory


@dataclass(frozen=True)
class Outlet:
    """A topic that the agent publishes."""

    key: str
    kind: Kind
    unit: str = ""


class Dialect(Protocol):
    """A peer's topics, both ways."""

    outlets: list[Outlet]
    time_unit_s: float  # simulated seconds in one second of HELICS time
    lag: float  # in HELICS time: by when the peer has published what it measured at a time

    def subscribe(
        self, directory: Directory, subscribe: Callable[[str], Subscription]
    ) -> list[str]:
        """Returns notices. Raises `InputError` for a key that nobody publishes."""

    def collect(self, time_s: float) -> bool:
        """Take in what has arrived. False if nothing has."""

    def reading(self, time_s: float) -> Reading: ...

    def messages(self, setpoints: Setpoints) -> Iterable[tuple[str, Any]]:
        """The value for each outlet's key."""


def as_delivered(
    setpoints: Setpoints, model: FeederModel, terms: Terms, available_kw: Floats
) -> Setpoints:
    """What the inverters give now, for a peer that does not keep to their limits itself."""
    inverters, factor = model.network.inverters, terms.min_power_factor
    p_kw, q_kvar = delivered(inverters, setpoints.p_kw, setpoints.q_kvar, available_kw, factor)
    return replace(setpoints, p_kw=p_kw, q_kvar=q_kvar)
