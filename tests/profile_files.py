"""Reads profiles as a scenario would, and as a user who follows an error's advice would."""

import re
import tomllib

import pytest

from voltpursuit.federates.profiles.clock import Span
from voltpursuit.federates.profiles.reader import read_profiles
from voltpursuit.federates.profiles.settings import ProfileSource
from voltpursuit.solver.errors import InputError

HOUR, DAY = 3600.0, 86400.0
NOON = Span(12 * HOUR, 13 * HOUR)

_KEY = re.compile(r'\b\w+ = (?:"[^"]*"|\[.*?\]|\{.*?\}|[\w.-]*\w)')


def read(path, span=NOON, quantity="irradiance", **keys):
    return read_profiles(path, [(ProfileSource(file=str(path), **keys), quantity)], span)[0]


def advice(attempt, cause):
    """Every `key = value` that the refusal of `attempt` offers, in its order."""
    with pytest.raises(InputError, match=cause) as refusal:
        attempt()
    return [tomllib.loads(line) for line in _KEY.findall(refusal.value.cure)]


def save(folder, text, name="p.csv"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name
