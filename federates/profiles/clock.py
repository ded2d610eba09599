"""Times as a scenario writes them, and the stretch of time that a run covers."""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator

from ..text import did_you_mean

DAY_S = 86400.0
EPOCH = dt.date(1970, 1, 1)

_MOMENT = re.compile(
    r"(?:(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)|(?P<days>\d{1,5}) ?d(?:ays?)?)?"
    r"(?:[t ]*(?P<hour>\d{1,6})(?=:| ?[ap])(?::(?P<minute>[0-5]\d))?"
    r"(?::(?P<second>[0-5]\d(?:\.\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>z|utc|[+-]\d\d:?\d\d)?)?"
)
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(1[0-4]|0?\d)(?::?([0-5]\d))?")


@dataclass(frozen=True)
class Moment:
    """A reading of the clock, on a date or counted from midnight of the run's first day."""

    date: dt.date | None
    seconds: float
    zone: dt.tzinfo | None = None


@dataclass(frozen=True)
class Span:
    """The times at which a run asks for values, in seconds from midnight of its first day."""

    start_s: float
    last_s: float | None  # None: the run is open-ended
    date: dt.date | None = None
    zone: dt.tzinfo | None = None
    around_s: float = 0.0  # what a file has within this of either end is kept too


def parse_moment(text: str) -> Moment:
    """Read "10:00", "2:30 pm", "36:00", "7d 12:00", "2024-06-01" or "2024-06-01 10:00"."""
    found = _MOMENT.fullmatch(" ".join(text.lower().split()))
    if not found or not text.strip():
        raise ValueError(
            f'{text!r} is not a time. Write "10:00", "10:00:30", "2024-06-01 10:00" or "7d".'
        )
    if found["half"] and not 1 <= int(found["hour"]) <= 12:
        raise ValueError(f"{text!r} mixes the 12-hour and 24-hour clocks. Use one of them.")
    seconds = clock_s(*found.group("hour", "minute", "second", "half"))
    date = None
    if found["year"]:
        try:
            date = dt.date(int(found["year"]), int(found["month"]), int(found["day"]))
        except ValueError:
            raise ValueError(f"{text!r} is not in the calendar. Write year-month-day.") from None
        if not 1800 <= date.year <= 2200:
            raise ValueError(f"{text!r} is not between the years 1800 and 2200. Check the year.")
    zone = parse_zone(found["zone"]) if found["zone"] else None
    return Moment(date, seconds + DAY_S * int(found["days"] or 0), zone)


def clock_s(hour: str | None, minute: str | None, second: str | None, half: str | None) -> float:
    """Seconds from midnight, given the parts as written. `half` is "a", "pm" or the like."""
    hours = int(hour or 0)
    if half:
        hours = hours % 12 + 12 * (half[0] in "pP")
    return 3600 * hours + 60 * int(minute or 0) + float((second or "0").replace(",", "."))


def parse_zone(name: str) -> dt.tzinfo:
    """Read a time zone: a name such as "America/Denver", or a fixed offset such as "-07:00"."""
    plain = name.strip().lower()
    if plain in ("z", "utc", "gmt"):
        return dt.UTC
    if found := _OFFSET.fullmatch(plain):
        offset = dt.timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return dt.timezone(-offset if found[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        cure = did_you_mean(name, sorted(available_timezones()), 1)
        cure = cure or 'Write a name such as "America/Denver", or an offset such as "-07:00".'
        raise ValueError(f"{name!r} is not a time zone. {cure}") from None


def clock_text(time_s: float, date: dt.date | None = None) -> str:
    """A time of the run, in the form that a scenario accepts."""
    days, seconds = divmod(round(time_s), int(DAY_S))
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}".removesuffix(":00")
    if date is not None and abs(days) < 200_000:
        return f"{date + dt.timedelta(days=days)} {clock}"
    return f"{days}d {clock}" if days else clock


def as_text(value: object) -> object:
    """TOML's own dates and times, as the text that means the same."""
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, int | float):
        raise ValueError(f'{value} could be hours or seconds. Write a time in quotes, as "10:00".')
    return value


def _moment(text: str) -> str:
    parse_moment(text)
    return text


def _zone(name: str) -> str:
    parse_zone(name)
    return name


MomentText = Annotated[str, BeforeValidator(as_text), AfterValidator(_moment)]
ZoneText = Annotated[str, AfterValidator(_zone)]
