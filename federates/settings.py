"""The scenario tables about the federation, the wall clock and the plant's meters."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from .section import Section

Share = Annotated[float, Field(ge=0.0, le=1.0)]


class Federation(Section):
    """How a federate reaches its broker, and how long it waits, in wall-clock seconds."""

    core_type: Literal["zmq", "zmq_ss", "tcp", "tcp_ss"] = "zmq"
    interface: str | None = None  # the address to listen on; by default the one facing the broker
    join_timeout_s: PositiveFloat = 60.0  # for the broker and for every peer to appear
    timeout_s: PositiveFloat = 60.0  # for a peer to finish one interval
    heartbeat_timeout_s: float = Field(5.0, ge=1.0, le=86400.0)  # for a sign of life from a process


class Realtime(Section):
    """Pacing by the wall clock."""

    enabled: bool = False
    speed: PositiveFloat = 1.0  # simulated seconds per wall-clock second


class Sensors(Section):
    """What stands between the plant's true state and the agent. Errors are standard deviations."""

    seed: NonNegativeInt = 0
    load_error: Share = 0.0  # relative; drawn once for each load
    load_noise: Share = 0.0  # relative; drawn for each measurement
    voltage_noise_pu: Share = 0.0
    metered_buses: tuple[str, ...] | None = None  # names or glob patterns; by default every bus
    metered_share: Share | None = None  # of the served buses, drawn at random
    delay_s: NonNegativeFloat = 0.0  # the age of a measurement when it is sent
    lost_measurements: Share = 0.0  # the chance that a measurement never reaches the agent
    lost_setpoints: Share = 0.0  # the chance that setpoints never reach the inverters
    # What is false here is withheld from the agent, which estimates it.
    loads: bool = True
    sun: bool = True
    positions: bool = True
    head_meter: bool = True  # the source's power, which is metered while loads or positions are not
