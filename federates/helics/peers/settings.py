"""The scenario table that maps a peer's own topics onto the feeder."""

import string
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, PositiveFloat, ValidationInfo, field_validator, model_validator

from ...section import OneOrMany, Section
from .units import SENT, UNITS, Quantity, unit_name, units_of

QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
PHASE_FIELDS = frozenset({"phase", "PHASE", "node"})
ELEMENT_FIELDS = PHASE_FIELDS | {"name", "NAME", "bus", "BUS"}
FIELDS = ELEMENT_FIELDS | {"peer", "feeder"}


def key_fields(key: str) -> set[str]:
    """The placeholders of a key. Raises ValueError on any that is not ours."""
    known = ", ".join(f"{{{name}}}" for name in sorted(FIELDS, key=str.lower))
    try:
        parts = [part[1:] for part in string.Formatter().parse(key) if part[1] is not None]
    except ValueError:
        raise ValueError("a brace is not closed; write a literal one twice") from None
    for name, form, conversion in parts:
        if name not in FIELDS or form or conversion:
            raise ValueError(f"{{{name}}} is not a placeholder; they are {known}")
    return {str(name) for name, _, _ in parts}


class Topic(Section):
    """One key, or one for each element that `names` selects if the key has placeholders."""

    key: str = Field(min_length=1)
    unit: str
    type: Literal["double", "complex", "vector", "string"] | None = None  # by default, by the unit
    # names or glob patterns, ignoring case
    names: Annotated[tuple[str, ...], OneOrMany] = Field(("*",), min_length=1)
    sign: Literal[1, -1] = 1
    scale: PositiveFloat = 1.0  # the peer's number times this is in `unit`
    per_phase: bool = False  # a value for each phase of a device; implied by {phase} in the key
    optional: bool = False  # leave out the elements whose key nobody publishes

    @field_validator("key")
    @classmethod
    def _known_fields(cls, key: str) -> str:
        key_fields(key)
        if not key.isprintable():
            raise ValueError("a key cannot hold control characters")
        return key

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str) -> str:
        name = unit_name(unit)
        if name is None:
            raise ValueError(f"{unit!r} is not a unit; they are {', '.join(UNITS)}")
        return name

    @model_validator(mode="after")
    def _type_holds_unit(self) -> Self:
        if self.type == "double" and UNITS[self.unit].part == "apparent":
            raise ValueError(
                f"a double cannot hold both parts of a power in {self.unit}; write"
                ' type = "complex", or map W and var in two tables'
            )
        return self

    @property
    def kind(self) -> Literal["double", "complex", "vector", "string"]:
        return self.type or ("complex" if UNITS[self.unit].part == "apparent" else "double")

    @property
    def factor(self) -> float:
        """From the peer's number to ours."""
        return self.sign * self.scale * UNITS[self.unit].factor


Tables = Annotated[tuple[Topic, ...], OneOrMany]


class Topics(Section):
    """Left empty, the agent speaks its own topics. Where tables overlap, the later one wins."""

    profile: Literal["gridlabd", "oedisi"] | None = None
    peer: str | None = Field(None, min_length=1)  # the peer's federate name: {peer} in keys
    metered_demand: bool = False  # loads are metered at the present voltage, not the rated one
    clip_setpoints: bool = False  # send the power to give now, for peers that take no upper limit
    period_s: PositiveFloat | None = None  # the peer's step; without it a value never goes stale
    time_unit_s: PositiveFloat | None = None  # simulated seconds in one second of HELICS time
    offset_s: float = Field(0.0, ge=0.0)  # on the peer's clock, from its time 0 to `time.start`
    rename: dict[str, str] = Field(default_factory=dict)  # the peer's names for the model's
    load: Tables = ()
    irradiance: Tables = ()
    available: Tables = ()
    output: Tables = ()
    voltage: Tables = ()
    position: Tables = ()
    source: Tables = ()
    stored: Tables = ()
    setpoint: Tables = ()
    command: Tables = ()
    remote: Tables = ()

    @field_validator(*QUANTITIES)
    @classmethod
    def _units_fit(cls, topics: tuple[Topic, ...], info: ValidationInfo) -> tuple[Topic, ...]:
        quantity = next(name for name in QUANTITIES if name == info.field_name)
        for topic in topics:
            if topic.unit not in units_of(quantity):
                raise ValueError(
                    f"{topic.unit} is not a unit of {quantity};"
                    f" use one of {', '.join(units_of(quantity))}"
                )
        return topics

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for name in QUANTITIES if self.profile else ():
            sun = self.profile == "gridlabd" and name in ("irradiance", "available")
            if self.tables(name) and not sun:
                raise ValueError(
                    f"the {self.profile} profile maps {name} itself; remove that table"
                )
        if self.profile is None and self.foreign:
            if not (self.setpoint or self.command):
                raise ValueError("no topic carries the setpoints; add a [[topics.setpoint]] table")
            if not any(self.tables(name) for name in QUANTITIES if name not in SENT):
                raise ValueError("no topic carries a measurement; add a [[topics.load]] table")
            keys = (topic.key for name in QUANTITIES for topic in self.tables(name))
            if self.peer is None and any("peer" in key_fields(key) for key in keys):
                raise ValueError("a key holds {peer}, but topics.peer is not set")
        return self

    def tables(self, quantity: Quantity) -> tuple[Topic, ...]:
        topics: tuple[Topic, ...] = getattr(self, quantity)
        return topics

    @property
    def foreign(self) -> bool:
        """Whether the peer has topics of its own."""
        return self.profile is not None or any(self.tables(name) for name in QUANTITIES)

    @property
    def metered(self) -> bool:
        """The value for `ControlSettings.metered_demand`."""
        return self.metered_demand and self.profile is None  # a profile gives rated demands
