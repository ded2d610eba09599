"""The scenario's [field] table: the only addresses to which a pilot connects."""

import ipaddress
import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, PositiveFloat, field_validator, model_validator

from ..section import Name, Section

MODBUS_PORT = 502
SOURCE = "source"
MOST_DEVICES = 5000
_ADDRESS = re.compile(r"(?:\[(?P<v6>[\w:.%]+)\]|(?P<host>[\w.-]{1,253}))(?::(?P<port>\d{1,5}))?")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Read "HOST:PORT" or "[IPv6]:PORT". The port defaults to Modbus's own."""
        found = _ADDRESS.fullmatch(text.strip().lower().removeprefix("tcp://"))
        if found and text.isascii():
            host, port = found["v6"] or found["host"], int(found["port"] or MODBUS_PORT)
            if 0 < port < 65536 and _is_host(host, bool(found["v6"])):
                return cls(host, port)
        raise ValueError(f'{text!r} is not an address. Write HOST:PORT, as "127.0.0.1:1502".')


def _is_host(host: str, bracketed: bool) -> bool:
    """The system would take "502", "10.1.5" or "10.0.0.010" for some other machine's address."""
    labels = host.removesuffix(".").split(".")
    if not bracketed and not re.fullmatch(r"\d*|0x\w*", labels[-1]):
        return all(0 < len(label) < 64 for label in labels)
    try:
        return not ipaddress.ip_address(host).is_unspecified
    except ValueError:
        return False


class Unit(Section):
    """Where a Modbus device answers."""

    address: Annotated[str, AfterValidator(lambda text: str(Address.parse(text)))]
    unit: int = Field(1, ge=0, le=255)


class Device(Unit):
    """A SunSpec device, and the element of the model that it is."""

    element: Name
    sign: Literal[1, -1] = 1  # on the P and Q that it reports
    q_reading_sign: Literal[1, -1] = 1  # further, on the Q that it reports
    q_command_sign: Literal[1, -1] = 1  # on the Q that it is sent
    nominal_v: PositiveFloat | None = None  # what it reads at 1 pu, phase to neutral if it has one
    phases: str | None = None  # the model's phases on its L1, L2 and L3
    by_phase: bool = True  # a head meter's phases are those of the source, with no winding between
    word_order: Literal["high_first", "low_first"] = "high_first"
    toggle_enable: bool | None = None  # a new value needs the enable toggled; by default by maker
    accept_no_timer: bool = False  # command it although a dead agent would leave its setpoints on

    @field_validator("phases")
    @classmethod
    def _three_letters(cls, phases: str) -> str:
        if sorted(phases.lower()) != ["a", "b", "c"]:
            raise ValueError(f'{phases!r} is no order of three phases. Write "abc" or "bca".')
        return phases.lower()


class Position(Unit):
    """A register that holds a control's position, as ``offset + scale * value``."""

    control: str = Field(min_length=1)
    at: int = Field(ge=0, le=65535, alias="register")  # zero-based; a signed 16-bit number
    table: Literal["holding", "input"] = "holding"
    scale: float | None = None  # by default 0.00625 for a tap, else 1
    offset: float | None = None  # by default 1 for a tap, else 0


class Devices(Section):
    """The devices of a pilot."""

    write: bool = False
    timeout_s: float = Field(3.0, ge=0.05, le=60.0)  # for one reply
    requests_at_once: int = Field(1, ge=1, le=256)  # on one connection, to different units
    deadband: float = Field(0.002, ge=0.0, le=0.02)  # of the rating: a smaller change is not sent
    device: tuple[Device, ...] = Field((), max_length=MOST_DEVICES)
    position: tuple[Position, ...] = Field((), max_length=MOST_DEVICES)

    @model_validator(mode="after")
    def _has_devices(self) -> Self:
        if (self.write or self.position) and not self.device:
            raise ValueError("it names no device. Add a [[field.device]] table for each.")
        return self

    @property
    def watching(self) -> bool:
        """Whether the agent decides for devices that it may not command."""
        return bool(self.device) and not self.write
