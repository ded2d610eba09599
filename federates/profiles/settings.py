"""How a scenario names a profile."""

import datetime as dt
import re
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from ..section import Name, OneOrMany, Section
from .clock import MomentText, ZoneText

Quantity: TypeAlias = Literal["irradiance", "load", "price"]
Column: TypeAlias = PositiveInt | Annotated[str, Field(min_length=1)]

# What one of each unit is in W/m², or as a multiplier. A power gives only a shape.
UNITS: dict[Quantity, dict[str, float]] = {
    "irradiance": {"W/m2": 1.0, "kW/m2": 1000.0, "W/ft2": 1 / 0.3048**2, "pu": 1000.0, "%": 10.0}
    | {"Wh/m2": 1.0, "kWh/m2": 1000.0},
    "load": {"pu": 1.0, "%": 0.01},
}
IN_KW = {"W": 1e-3, "kW": 1.0, "MW": 1e3}
POWER_UNITS = (*IN_KW, "Wh", "kWh", "MWh")  # an energy in each step is a power too
MAX_IRRADIANCE = 2000.0
MAX_MULTIPLIER = 20.0
MOST_KW_M2 = 2.0  # irradiance that never passes this is taken to be in the wrong unit


class ProfileSource(Section):
    """A file and how to read it, or a constant. A bare path or number stands for the table."""

    file: str | None = Field(None, min_length=1)
    value: float | None = Field(None, ge=-1e9, le=1e9)
    column: Column | None = None  # a heading, or a number from 1
    sheet: Name | None = None  # of a workbook
    meter_column: Column | None = None  # where each row names its meter
    # names that the rows must hold
    meter: Annotated[tuple[Name, ...] | None, OneOrMany] = Field(None, min_length=1)
    unit: str | None = None
    cumulative: bool | None = None  # whether the values are a running total
    scale: float | None = Field(None, ge=-1e12, le=1e12)
    peak: NonNegativeFloat | None = None  # scale the values so that the largest is this
    time_column: Column | None = None
    time_unit: Literal["s", "min", "h", "d", "hhmm"] | None = None  # of times as plain numbers
    step_s: float | None = Field(None, ge=1e-3, le=1e8)  # of a file without times
    start: MomentText | None = None  # when a file without times, or with elapsed times, begins
    # the day of the file that plays on the run's first day
    date: dt.date | None = Field(None, ge=dt.date(1800, 1, 1), le=dt.date(2200, 12, 31))
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: ZoneText | None = None  # of stamps that do not state their own
    stamps: Literal["instant", "start", "end"] | None = None  # start or end: of a mean's step
    shift_s: float = Field(0.0, ge=-1e9, le=1e9)  # added to every time
    decimal: Literal[".", ","] | None = None
    missing: Annotated[tuple[float | str, ...], OneOrMany] = ()  # further codes for a missing value
    max_gap_s: PositiveFloat | None = None
    repeat: bool = False

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, data: object) -> object:
        if isinstance(data, str):
            return {"value" if re.fullmatch(r"[\d.]*\d", data) else "file": data}
        if isinstance(data, int | float) and not isinstance(data, bool):
            return {"value": data}
        return data

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        known = {name.lower(): name for name in (*UNITS["irradiance"], *POWER_UNITS)}
        spelt = (unit or "").lower().replace("²", "2").replace("^", "").replace(" ", "")
        if unit is not None and spelt not in known:
            raise ValueError(f"{unit!r} is not a unit. Write one of {', '.join(known.values())}.")
        return known.get(spelt)

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        if (self.file is None) == (self.value is None):
            raise ValueError('a profile is a file or a constant. Write { file = "name.csv" }.')
        if self.value is not None and self.model_dump(exclude_defaults=True).keys() != {"value"}:
            raise ValueError("value is a constant and takes no other key. Remove the others.")
        if self.scale is not None and self.peak is not None:
            raise ValueError("scale and peak both set the size. Keep one of them.")
        return self


class MeterSource(ProfileSource):
    """A file of many meters, each of which feeds the load of its name."""

    real_kw: bool | None = None  # the load draws the meter's kW, whatever its rating in the model
    names: dict[str, Name] | None = None  # the load of each meter that is named otherwise
    skip: tuple[Name, ...] | None = None  # meters to leave out

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.file is None:
            raise ValueError('meters come from a file. Write { file = "meters.csv" }.')
        if self.real_kw and self.peak is not None:
            raise ValueError("real_kw and peak both set the size. Keep one of them.")
        return self
