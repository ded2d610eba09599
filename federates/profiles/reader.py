"""From a scenario's profile table to the series that a plant plays."""

from pathlib import Path

import numpy as np

from ...solver.errors import InputError
from ..text import read_text
from .clock import Span, parse_moment
from .series import Profile
from .settings import ProfileSource, Quantity


def read_profiles(
    path: Path, wanted: list[tuple[ProfileSource, Quantity]], span: Span
) -> list[Profile]:
    """The profiles that one file holds."""
    rows = [line.split(",") for line in read_text(path).splitlines()[1:] if line]
    try:
        times = np.array([parse_moment(row[0]).seconds for row in rows])
        values = np.array([float(row[1]) for row in rows])
    except (ValueError, IndexError) as error:
        raise InputError(path, "", str(error), "Write a time and a value on each row.") from None
    return [Profile(times, values) for _ in wanted]
