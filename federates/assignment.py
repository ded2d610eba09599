"""Which devices of a model the names in a plant's settings mean. Letter case is ignored."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import compress
from pathlib import Path

import numpy as np

from ..solver.arrays import Bools, Floats, Ints
from ..solver.errors import InputError
from .feeder import PlantSettings
from .series import Profile
from .text import did_you_mean, listing

STEADY_SUN_S = 3600.0  # in a run no longer than this, a sun that stands still is plausible


@dataclass(frozen=True, eq=False)
class Assigned:
    """Profiles given to single devices."""

    present: Bools
    profiles: tuple[Profile, ...]
    index: Ints  # into `profiles`, for each device

    def at(self, time_s: float) -> Floats:
        return np.array([*(profile.at(time_s) for profile in self.profiles), np.nan])[self.index]

    def of(self, device: int) -> Profile | None:
        return self.profiles[self.index[device]] if self.present[device] else None


def assign(patterns: Mapping[str, Profile], names: Sequence[str], blame: Path) -> Assigned:
    """An exact name wins over a pattern, and a later pattern over an earlier one."""
    index = np.full(len(names), -1)
    position = {name.lower(): k for k, name in enumerate(names)}
    keys = [pattern.lower() for pattern in patterns]
    for choice, key in enumerate(keys):
        if key not in position:
            matches = [fnmatchcase(name.lower(), key) for name in names]
            if not any(matches):
                cure = did_you_mean(key, names) or "Remove it."
                raise InputError(blame, f"profile of {key!r}", "no device has this name", cure)
            index[matches] = choice
    for choice, key in enumerate(keys):
        if key in position:
            index[position[key]] = choice
    return Assigned(index >= 0, tuple(patterns.values()), index)


def steady_sun(
    settings: PlantSettings, inverters: Sequence[str], unshaped: Iterable[bool]
) -> tuple[str, ...]:
    """A notice about the inverters that neither a profile nor the model gives a sun that moves."""
    brief = settings.stop_s is not None and settings.stop_s - settings.start_s <= STEADY_SUN_S
    if brief or not (names := list(compress(inverters, unshaped))):
        return ()
    return (
        "With no irradiance profile and no shape in the model, the sun is the same day and night"
        f" at: {listing(names)}. Give profiles.irradiance or profiles.inverters.",
    )


def index_of(name: str, names: Sequence[str], kind: str, blame: Path) -> int:
    for spelt in (names, [each.lower() for each in names]):
        if name in spelt:
            return spelt.index(name)
        name = name.lower()
    cure = did_you_mean(name, names) or "Remove it."
    raise InputError(blame, f"{kind} {name!r}", f"the model has no such {kind}", cure)
