"""The scenario's [time] table."""

import datetime as dt
import math
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ...federates.profiles.clock import (
    DAY_S,
    MomentText,
    Span,
    ZoneText,
    as_text,
    clock_text,
    parse_moment,
    parse_zone,
)
from ...federates.section import Section

MAX_STEPS = 50_000_000
OPEN_ENDED = "never"

Period = Annotated[float, Field(ge=1e-3, le=366 * DAY_S)]


def _stop(text: str) -> str:
    if text.strip().lower() == OPEN_ENDED:
        return OPEN_ENDED
    parse_moment(text)
    return text


class Time(Section):
    """When the run starts and stops, and how often the plant steps and the agent decides."""

    start: MomentText = "00:00"
    stop: Annotated[str, BeforeValidator(as_text), AfterValidator(_stop)] = "24:00"
    interval_s: Period = 60.0
    step_s: Period = Field(default_factory=lambda given: given.get("interval_s", 60.0))
    timezone: ZoneText | None = None

    @model_validator(mode="before")
    @classmethod
    def _interval_defaults_to_the_step(cls, data: object) -> object:
        if isinstance(data, dict) and "step_s" in data:
            return {"interval_s": data["step_s"]} | data
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.date is None and self.stop != OPEN_ENDED and parse_moment(self.stop).date:
            raise ValueError("stop has a date and start has none. Give start a date too.")
        ratio = self.interval_s / self.step_s
        if round(ratio) < 1 or abs(ratio - round(ratio)) > 1e-6:
            raise ValueError(
                f"interval_s = {self.interval_s:g} is not a whole number of steps of "
                f"step_s = {self.step_s:g}. Make interval_s a multiple of step_s."
            )
        if self.stop_s is not None and self.stop_s <= self.start_s:
            next_day = clock_text(self.stop_s % DAY_S + DAY_S, self.date)
            raise ValueError(
                f"stop = {self.stop!r} is not after start = {self.start!r}. "
                f'To stop on the next day, write stop = "{next_day}".'
            )
        if (self.steps or 0) > MAX_STEPS:
            raise ValueError(
                f"stop and step_s give {self.steps:,} steps, and the limit is {MAX_STEPS:,}. "
                f'Shorten the run, lengthen step_s, or write stop = "{OPEN_ENDED}".'
            )
        return self

    @property
    def date(self) -> dt.date | None:
        """The run's first day, if the scenario names one."""
        return parse_moment(self.start).date

    @property
    def zone(self) -> dt.tzinfo | None:
        return parse_zone(self.timezone) if self.timezone else parse_moment(self.start).zone

    @property
    def start_s(self) -> float:
        return self.seconds(self.start)

    @property
    def stop_s(self) -> float | None:
        return None if self.stop == OPEN_ENDED else self.seconds(self.stop)

    @property
    def steps(self) -> int | None:
        """How many times the plant steps; None if the run is open-ended."""
        stop_s = self.stop_s
        if stop_s is None:
            return None
        return max(1, math.ceil((stop_s - self.start_s) / self.step_s - 1e-6))

    @property
    def span(self) -> Span:
        steps = self.steps
        last_s = None if steps is None else self.start_s + (steps - 1) * self.step_s
        return Span(self.start_s, last_s, self.date, self.zone)

    def seconds(self, text: str) -> float:
        """The time that has passed since midnight of the first day when the clock reads `text`."""
        moment, first_day, zone = parse_moment(text), self.date, self.zone
        if first_day is None:
            if moment.date is not None:
                raise ValueError(f"{text!r} has a date and start has none. Give start a date too.")
            return moment.seconds
        midnight = dt.datetime.combine(first_day, dt.time(), zone or moment.zone or dt.UTC)
        day = dt.datetime.combine(
            moment.date or first_day, dt.time(), moment.zone or midnight.tzinfo
        )
        clock = day + dt.timedelta(seconds=moment.seconds)
        return (clock.astimezone(dt.UTC) - midnight.astimezone(dt.UTC)).total_seconds()
