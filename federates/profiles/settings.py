"""How a scenario names a profile."""

import datetime as dt
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from ..section import Section
from .clock import MomentText, ZoneText

Quantity: TypeAlias = Literal["irradiance", "load"]
Column: TypeAlias = PositiveInt | Annotated[str, Field(min_length=1)]


class ProfileSource(Section):
    """A file and how to read it, or a constant. A bare path or number stands for the table."""

    file: str | None = Field(None, min_length=1)
    value: float | None = None
    column: Column | None = Field(None, union_mode="smart")  # a heading, or a number from 1
    unit: str | None = None
    scale: float | None = None
    peak: NonNegativeFloat | None = None  # scale the values so that the largest is this
    time_column: Column | None = None
    time_unit: Literal["s", "min", "h", "hhmm"] | None = None  # of times that are plain numbers
    step_s: PositiveFloat | None = None  # of a file without times
    start: MomentText | None = None  # when a file without times, or with elapsed times, begins
    date: dt.date | None = None  # the day of the file that plays on the run's first day
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: ZoneText | None = None  # of stamps that do not state their own
    shift_s: float = Field(0.0, ge=-1e9, le=1e9)  # added to every time
    decimal: Literal[".", ","] | None = None
    missing: tuple[float | str, ...] = ()  # further codes for a missing value
    max_gap_s: PositiveFloat | None = None
    repeat: bool = False

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, data: object) -> object:
        if isinstance(data, str):
            return {"file": data}
        if isinstance(data, int | float) and not isinstance(data, bool):
            return {"value": data}
        return data

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        if (self.file is None) == (self.value is None):
            raise ValueError('a profile is a file or a constant. Write { file = "name.csv" }.')
        if self.scale is not None and self.peak is not None:
            raise ValueError("scale and peak both set the size. Keep one of them.")
        return self
