"""What the agent's loop needs from a federation, whoever the peers are.

Times count from midnight of the first day. HELICS time 0 is `Terms.start_s`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias, get_args

from ..solver.arrays import Floats
from ..solver.errors import VoltpursuitError
from .settings import Federation
from .signals import Measurement, Setpoints

Signal: TypeAlias = Literal[
    "demand_kva", "irradiance_w_m2", "available_kw", "pv_kw", "pv_kvar", "voltage_pu", "positions"
]
SIGNALS: tuple[Signal, ...] = get_args(Signal)


class FederationError(VoltpursuitError):
    """The broker or a peer is absent, stuck or gone."""


class PeerLeft(FederationError):
    """A peer has left. That ends an open-ended run, and is a failure in any other."""

    def __init__(self, peer: str) -> None:
        super().__init__(
            f"{peer.capitalize()} left the federation before the end of the run."
            " Look at its log, and give both sides the same time.stop."
        )


def clock_time(time_s: float) -> str:
    """A time as people write it, such as "13:05", "13:05:30" or "day 2 00:15"."""
    days, rest = divmod(round(time_s), 86400)
    text = f"{rest // 3600:02}:{rest // 60 % 60:02}" + (f":{rest % 60:02}" if rest % 60 else "")
    return f"day {days + 1} {text}" if days else text


@dataclass(frozen=True)
class Terms:
    """Where and how a federate takes part."""

    feeder: str  # names the federates and our own topics
    broker: str  # HOST:PORT
    federation: Federation
    start_s: float
    interval_s: float
    generators: tuple[str, ...] = ()  # the loads that `Setpoints.generator_kva` dispatches
    min_power_factor: float = 0.0  # for peers whose inverters do not hold it themselves


@dataclass(frozen=True, eq=False)
class Reading:
    """The latest value of every signal, unchecked, in the order of the agent's model.

    `measured_s` says when each was measured, for the whole signal or per element. It is -inf for
    what has not arrived yet, and NaN (or the signal is left out) for what the federation does not
    offer. A message that cannot be understood, such as a vector of the wrong length, reads NaN.
    """

    measurement: Measurement
    measured_s: Mapping[Signal, float | Floats]


class AgentLink(Protocol):
    """The agent's place in a federation. A wait that runs out raises `FederationError`."""

    def join(self) -> tuple[str, ...]:
        """Connect and wait for the peers. Returns notices, such as names that do not match."""

    def receive(self, time_s: float) -> Reading | None:
        """Wait for a decision time; the first is the start. None if the peers have left."""

    def send(self, setpoints: Setpoints, status: str, largest_slack_pu: float) -> None:
        """Publish the answer to the last reading."""

    def leave(self, error: str | None = None) -> None:
        """Disconnect, in any state and within a few seconds. Never raises."""
