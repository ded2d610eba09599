"""The protocol between a plant and the agent, whatever carries it.

Times count from midnight of the first day. HELICS time 0 is `Terms.start_s`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from ..solver.errors import VoltpursuitError

if TYPE_CHECKING:  # a broker needs none of these, nor scipy
    from ..solver.arrays import Bools, Floats
    from .settings import Federation
    from .signals import Feeder, Measurement, Setpoints


class FederationError(VoltpursuitError):
    """The broker or a peer is absent, stuck or gone."""


class PeerLeft(FederationError):
    """A peer has left. That ends an open-ended run, and is a failure in any other."""

    notice = "The run ended because the other side left the federation."

    def __init__(self, peer: str) -> None:
        super().__init__(
            f"{peer.capitalize()} left the federation before the end of the run."
            " Look at its log, and give both sides the same time.stop."
        )


class PeersWaiting(PeerLeft):
    """The peers have no end of their own, so an open-ended run would never have one."""

    notice = (
        "The run ended at midnight because the other side only waits for HELICS's maximum time."
        " Set time.stop for another end."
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
    estimates: tuple[str, ...] = ()  # the signals that no plant need publish
    commanded: tuple[int, ...] = field(default=(), kw_only=True)  # places among the controls
    idle_stop_s: float = math.inf  # then, and daily after, peers that only wait end the run
    forecast_topic: str | None = None
    schedules_batteries: bool = False


class Trouble(NamedTuple):
    """Something that a link finds wrong with one device."""

    device: str
    kind: str  # such as "silent" or "asleep"
    detail: str  # completes "it ..."


@dataclass(frozen=True, eq=False)
class Reading:
    """The latest value of every signal, unchecked, in the order of the agent's model.

    `measured_s` says when each was measured, for the whole signal or per element. It is -inf for
    what has not arrived yet, and NaN (or the signal is left out) for what the federation does not
    offer. A message that cannot be understood, such as a vector of the wrong length, reads NaN.
    """

    measurement: Measurement
    measured_s: Mapping[str, float | Floats]
    troubles: tuple[Trouble, ...] = ()


@dataclass(frozen=True, eq=False)
class Command:
    """The agent's answer to a reading."""

    setpoints: Setpoints
    valid_s: float  # for so long they may stay in force without renewal
    status: str = "optimal"
    largest_slack_pu: float = 0.0


class Answer(NamedTuple):
    """A command as the plant takes it in."""

    time_s: float  # the decision time that it answers
    setpoints: Setpoints
    valid_s: float | None = None  # if the link carries it; else the plant's scenario says


class Tick(NamedTuple):
    """One step of a plant."""

    time_s: float
    due: bool  # whether the agent decides at this step
    decision_s: float  # the latest decision time
    following_s: float  # the next one; infinite after the last


class Link(Protocol):
    """The agent's way to a plant, which does all its waiting.

    A wait that runs out raises `FederationError`.
    """

    def join(self) -> tuple[str, ...]:
        """Connect and wait for the plant. Returns notices, such as names that do not match."""

    def receive(self, time_s: float) -> Reading | None:
        """Wait for a decision time; the first is the start. None if the plant has left."""

    def send(self, command: Command) -> Bools:
        """Answer the last reading. Returns which inverters accepted, as far as it can tell."""

    def leave(self, error: str | None = None) -> None:
        """Disconnect, in any state and within a few seconds. Never raises."""


class FederatedLink(Link, Protocol):
    """A link to a program that keeps the last setpoints for good, unless it is sent others."""

    def release(self, safe: Setpoints, patience_s: float, time_s: float | None = None) -> bool:
        """Send the safe state before leaving: at `time_s`, or else as soon as can be.

        Returns False if it was needed and could not be sent. Only an interrupt raises.
        """


def with_generators(setpoints: Setpoints, model: Feeder, generators: tuple[str, ...]) -> Setpoints:
    """The safe state dispatches no generator, but a peer keeps the last: send the model's own."""
    given = setpoints.generator_kva if len(setpoints.generator_kva) else np.nan
    if not generators or not np.isnan(given).any():
        return setpoints
    loads = [model.network.loads.names.index(name) for name in generators]
    return replace(
        setpoints, generator_kva=np.where(np.isnan(given), -model.state.demand_kva[loads], given)
    )
