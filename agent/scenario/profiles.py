"""The scenario's [profiles] table, and what a plant plays from it."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from ...federates.feeder import FeederModel, PlantSettings
from ...federates.profiles.clock import Span
from ...federates.profiles.settings import (
    MAX_IRRADIANCE,
    MAX_MULTIPLIER,
    MOST_KW_M2,
    POWER_UNITS,
    UNITS,
    MeterSource,
    ProfileSource,
    Quantity,
)
from ...federates.section import Section
from ...federates.series import Profile
from .document import Document, Key
from .names import Names
from .timing import Time

MOST_TOLD = 4  # of the profiles that one file gives, the first few are described

_METERS = ("profiles", "meters")


def _plausible_sun(source: ProfileSource) -> ProfileSource:
    if source.value and not MOST_KW_M2 < source.value <= MAX_IRRADIANCE:
        raise ValueError(f"{source.value:g} is not an irradiance in W/m². Write 1000 for full sun.")
    return source


def _plausible_load(source: ProfileSource) -> ProfileSource:
    if source.value and abs(source.value) > MAX_MULTIPLIER:
        raise ValueError(
            f"{source.value:g} looks like kW or percent, not a multiplier."
            " Write 0.3 for 30% of the model's load."
        )
    known = (*UNITS["load"], *POWER_UNITS)
    if source.unit not in (None, *known):
        raise ValueError(f"{source.unit} is not a unit of load. Write one of {', '.join(known)}.")
    return source


Irradiance = Annotated[ProfileSource, AfterValidator(_plausible_sun)]
Load = Annotated[ProfileSource, AfterValidator(_plausible_load)]


class Profiles(Section):
    """Sun and load over time. Names and glob patterns give devices a profile of their own."""

    irradiance: Irradiance | None = None
    load: Load | None = None
    inverters: dict[str, Irradiance] = Field(default_factory=dict)
    loads: dict[str, Load] = Field(default_factory=dict)
    meters: Annotated[MeterSource, AfterValidator(_plausible_load)] | None = None
    price: ProfileSource | None = None  # per kWh at the source. No plant plays it.

    def sources(self) -> Iterator[tuple[Key, ProfileSource, Quantity]]:
        if self.irradiance is not None:
            yield ("profiles", "irradiance"), self.irradiance, "irradiance"
        if self.load is not None:
            yield ("profiles", "load"), self.load, "load"
        for name, source in self.inverters.items():
            yield ("profiles", "inverters", name), source, "irradiance"
        for name, source in self.loads.items():
            yield ("profiles", "loads", name), source, "load"
        if self.meters is not None:
            yield _METERS, self.meters, "load"

    @property
    def needs_model(self) -> bool:
        """Whether `play` must know the model's loads and inverters."""
        return bool(self.meters is not None or self.loads or self.inverters)

    def tariff(self, document: Document, time: Time) -> Profile | None:
        if self.price is None:
            return None
        key = ("profiles", "price")
        return read_sources([(key, self.price, "price")], document, time.span)[0][key]

    def play(
        self, document: Document, time: Time, model: FeederModel | None, owner: str
    ) -> PlantSettings:
        """Read the files for the run's times. Given a model, check the devices' names too."""
        taken = set() if model is None else self._check_patterns(document, model, owner)
        series, notices = read_sources(self.sources(), document, time.span)
        loads = {name: series["profiles", "loads", name] for name in self.loads}
        if self.meters is not None and self.meters.file is not None:
            from ...federates.profiles.meters import read_meters

            assert model is not None, "meters are matched to the loads of a model"
            path = document.file(_METERS, self.meters.file)
            metered = read_meters(path, self.meters, time.span, model, taken)
            loads |= metered.loads
            notices += metered.notices
        return PlantSettings(
            start_s=time.start_s,
            stop_s=time.stop_s,
            step_s=time.step_s,
            date=time.date,
            load=series.get(("profiles", "load")),
            irradiance=series.get(("profiles", "irradiance")),
            loads=loads,
            inverters={name: series["profiles", "inverters", name] for name in self.inverters},
            notices=tuple(notices),
        )

    def _check_patterns(self, document: Document, model: FeederModel, owner: str) -> set[int]:
        """Returns the loads that have a profile of their own."""
        loads = Names("load", model.network.loads.names, document, owner)
        taken = {
            k for name in self.loads for k in loads.matching(name, ("profiles", "loads", name))
        }
        inverters = Names("inverter", model.network.inverters.names, document, owner)
        for pattern in self.inverters:
            inverters.matching(pattern, ("profiles", "inverters", pattern))
        return taken


def read_sources(
    sources: Iterable[tuple[Key, ProfileSource, Quantity]], document: Document, span: Span
) -> tuple[dict[Key, Profile], list[str]]:
    """The series by their keys, and notices of what was read and what was mended."""
    from ...federates.profiles.reader import read_profiles

    series: dict[Key, Profile] = {}
    by_file: dict[Path, dict[Key, tuple[ProfileSource, Quantity]]] = {}
    for key, source, quantity in sources:
        if source.file is None:
            series[key] = Profile(np.zeros(1), np.array([source.value]))
        elif key != _METERS:
            by_file.setdefault(document.file(key, source.file), {})[key] = source, quantity
    notices = []
    for path, wanted in by_file.items():
        profiles = read_profiles(path, list(wanted.values()), span)
        series.update(zip(wanted, profiles, strict=True))
        names = (".".join(map(str, key)).removeprefix("profiles.") for key in wanted)
        told = [
            f"{name} is read from {it.origin}" for name, it in zip(names, profiles, strict=True)
        ]
        if len(told) > MOST_TOLD + 1:
            told[MOST_TOLD:] = [f"{path.name} gives {len(told) - MOST_TOLD} more profiles"]
        notices += [*told, *(text for profile in profiles for text in profile.notices)]
    return series, notices
