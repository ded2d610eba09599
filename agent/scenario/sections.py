"""The tables of a scenario file, with their defaults and the checks that need no other file."""

from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PlainSerializer,
    PlainValidator,
    PositiveFloat,
    field_validator,
    model_validator,
)

from ...federates.profiles.clock import MomentText
from ...federates.section import Name, OneOrMany, Section
from ..control.positions.constants import OPERATION_KWH


def _devices(value: object) -> bool | tuple[str, ...]:
    if isinstance(value, bool):
        return value
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list | tuple) and all(
        type(one) in (str, int) and one != "" for one in names
    ):
        return tuple(map(str, names))
    raise ValueError(
        f'{value!r} names no devices. Write true, false or names, as ["reg1", "sub*"].'
    )


def _unchanged(value: bool | tuple[str, ...]) -> bool | tuple[str, ...]:
    return value


def _per_unit(value: object) -> object:
    if isinstance(value, int | float) and value > 2:
        raise ValueError(f"{value} is not in per unit. Write 1.05 for 105% of nominal voltage.")
    return value


def _printable(name: str) -> str:
    if not name.isprintable() or name != name.strip():
        raise ValueError(f"{name!r} has control characters or outer spaces. Remove them.")
    return name


Label = Annotated[Name, Field(max_length=200), AfterValidator(_printable)]
Voltage = Annotated[float, Field(ge=0.0, le=2.0), BeforeValidator(_per_unit)]
Devices = Annotated[bool | tuple[str, ...], PlainValidator(_devices), PlainSerializer(_unchanged)]
Power = Annotated[float, Field(ge=-1e9, le=1e9)]


class Feeder(Section):
    """The agent's model."""

    model: str = Field(min_length=1)


class Plant(Section):
    """How the simulated feeder differs from the agent's model."""

    model: str | None = Field(None, min_length=1)
    impedance_scale: float = Field(1.0, ge=0.01, le=100.0)


class Band(Section):
    """Other voltage limits for some buses, a voltage level, or some buses of a level."""

    buses: Annotated[tuple[Name, ...], OneOrMany] = ()
    kv: PositiveFloat | None = None
    v_min: Voltage | None = None
    v_max: Voltage | None = None
    exempt: bool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.buses and self.kv is None:
            raise ValueError("the band does not say where it holds. Add buses or kv.")
        if self.exempt and (self.v_min, self.v_max) != (None, None):
            raise ValueError("exempt buses have no limits. Remove exempt, or v_min and v_max.")
        return self


class Limits(Section):
    """What the setpoints must respect."""

    v_min: Voltage = 0.95
    v_max: Voltage = 1.05
    min_power_factor: float = Field(0.0, ge=0.0, le=1.0)
    ampacity: bool = False
    p_ramp_per_min: PositiveFloat | None = None  # as a share of each inverter's kVA
    q_ramp_per_min: PositiveFloat | None = None
    operations_per_day: int | None = Field(None, ge=0, le=10**6)  # of each tap and capacitor step
    dwell_s: float = Field(0.0, ge=0.0, le=1e9)  # between two of its moves
    import_kw: Annotated[Power, Field(ge=0.0)] | None = None  # the most that the source may give
    export_kw: Annotated[Power, Field(ge=0.0)] | None = None  # and take
    band: tuple[Band, ...] = ()

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min >= self.v_max:
            raise ValueError(
                f"v_min = {self.v_min:g} is not below v_max = {self.v_max:g}. Correct one of them."
            )
        if self.import_kw == self.export_kw == 0:
            raise ValueError("import_kw and export_kw of 0 leave no room. Raise one of them.")
        return self


class Price(Section):
    """``quadratic * x**2 + linear * x``, with x in kW or kvar."""

    quadratic: float = Field(0.0, ge=0.0, le=1e12)
    linear: float = Field(0.0, ge=-1e12, le=1e12)


class Cost(Section):
    """The objective."""

    curtailment: Price | None = None
    reactive: Price | None = None
    generation: Price = Price()
    losses: float = Field(0.0, ge=0.0, le=1e12)
    fair: bool = False
    relief_pu: float = Field(0.001, ge=1e-6, le=0.1)  # what a tenth of the energy must buy
    operation: float = Field(OPERATION_KWH, ge=0.0, le=1e12)  # in kWh of curtailment


class Control(Section):
    """How the agent decides."""

    method: Literal["fast", "paper"] = "fast"
    qp: Literal["dual", "osqp"] = "dual"
    margins: bool = True
    feedback: bool = True
    taps: Devices = False
    capacitors: Devices = False
    storage: Devices = False


class Site(Section):
    """Where a device that the model does not have is connected."""

    bus: Name
    name: Name | None = None
    phases: str = ""
    connection: Literal["auto", "wye", "delta"] = "auto"

    @field_validator("phases")
    @classmethod
    def _letters(cls, phases: str) -> str:
        phases = phases.lower()
        if len(set(phases) & set("abc")) != len(phases):
            raise ValueError(f'{phases!r} does not name phases. Write "a", "ca" or "abc".')
        return phases


class PV(Site):
    """A PV system that the model does not have."""

    pmpp_kw: Annotated[NonNegativeFloat, Field(le=1e9)]
    kva: Annotated[NonNegativeFloat, Field(le=1e9)] | None = None


class Generator(Section):
    """A generator of the model that the agent dispatches."""

    name: Name
    p_max_kw: Power
    p_min_kw: Power = 0.0
    q_min_kvar: Power = 0.0
    q_max_kvar: Power = 0.0
    cost: Price = Price()

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for low, high in (("p_min_kw", "p_max_kw"), ("q_min_kvar", "q_max_kvar")):
            if getattr(self, low) > getattr(self, high):
                raise ValueError(f"{low} is above {high}. Correct one of them.")
        return self


class Event(Section):
    """Something that happens to the plant."""

    time: MomentText
    action: Literal["trip", "ignore", "restore", "set"]
    element: Name
    value: float | None = None

    @model_validator(mode="after")
    def _value_goes_with_set(self) -> Self:
        if self.action == "set" and self.value is None:
            raise ValueError('"set" needs a value. Add a tap ratio, 1 for closed or 0 for open.')
        if self.action != "set" and self.value is not None:
            raise ValueError(f'"{self.action}" takes no value. Remove it.')
        return self
