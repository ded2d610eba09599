"""A forecast as a peer publishes it: a JSON object of times and the values at each."""

import json

import numpy as np

from ...solver.arrays import Floats
from ..series import Profile, held
from .settings import MAX_IRRADIANCE, MAX_MULTIPLIER

MOST_CHARACTERS = 1_000_000
_SERIES = {  # a message's key: the quantity, and its range
    "irradiance_w_m2": ("irradiance", -100.0, MAX_IRRADIANCE),
    "load": ("load", -MAX_MULTIPLIER, MAX_MULTIPLIER),
    "price": ("price", -1e9, 1e9),
}


def read_forecast(text: str) -> dict[str, Profile]:
    """The series by quantity. Raises ValueError, with the cause, on a message that is not sound."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"it is longer than {MOST_CHARACTERS:,} characters")
    try:
        message = json.loads(text)
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict) or "time_s" not in message or not _SERIES.keys() & message:
        raise ValueError(f"it is no JSON object with time_s and one of {', '.join(_SERIES)}")
    times_s = _numbers(message, "time_s", -1e12, 1e12)
    if len(times_s) < 2 or (np.diff(times_s) <= 0).any():
        raise ValueError("time_s must hold two or more times, in rising order")
    profiles = {}
    for key, (quantity, least, most) in _SERIES.items():
        if key in message:
            values = _numbers(message, key, least, most)
            if len(values) != len(times_s):
                raise ValueError(f"{key} has {len(values)} values for {len(times_s)} times")
            if quantity == "price":
                profiles[quantity] = held(times_s, values, 2 * times_s[-1] - times_s[-2])
            else:
                profiles[quantity] = Profile(times_s, values)
    return profiles


def _numbers(message: dict[str, object], key: str, least: float, most: float) -> Floats:
    values = message[key]
    if not isinstance(values, list) or not all(
        type(value) in (int, float) and least <= value <= most for value in values
    ):
        raise ValueError(f"{key} must be a list of numbers from {least:g} to {most:g}")
    return np.array(values, float)
