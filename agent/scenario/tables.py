"""A scenario's tables, and what follows from them before any model is open."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from pydantic import PrivateAttr

from ...federates.feeder import AddedPV, FeederSource
from ...federates.helics.peers.settings import Topics
from ...federates.section import Section
from ...federates.settings import Federation, Realtime, Sensors
from ...federates.sunspec.settings import Devices
from ...federates.text import find_file
from ..monitoring.settings import Metrics
from .document import Document, Key
from .fleet import Fleet, Sites, read_sites
from .operation import Record, Safety
from .profiles import Profiles
from .sections import (
    PV,
    Control,
    Cost,
    Event,
    Feeder,
    Generator,
    Label,
    Limits,
    Plant,
    Site,
)
from .storage import (
    Battery,
    Forecast,
)
from .sweep import Hosting, SweptLists
from .timing import Time

DEFAULT_KVA_PER_KW = 1.1


class Tables(Section):
    """All that a scenario's file can hold."""

    name: Label
    feeder: Feeder
    time: Time = Time()
    profiles: Profiles = Profiles()
    forecast: Forecast = Forecast()
    limits: Limits = Limits()
    cost: Cost = Cost()
    control: Control = Control()
    plant: Plant = Plant()
    pv: tuple[PV, ...] = ()
    battery: tuple[Battery, ...] = ()
    fleet: Fleet | None = None
    generator: tuple[Generator, ...] = ()
    event: tuple[Event, ...] = ()
    sensors: Sensors = Sensors()
    field: Devices = Devices()
    federation: Federation = Federation()
    topics: Topics = Topics()
    realtime: Realtime = Realtime()
    safety: Safety = Safety()
    record: Record = Record()
    metrics: Metrics = Metrics()
    sweep: SweptLists | None = None
    hosting: Hosting = Hosting()

    _document: Document = PrivateAttr()
    _written: dict[str, Any] = PrivateAttr(default_factory=dict)  # the tables, without defaults
    _sites: Sites | None = PrivateAttr(None)

    @property
    def path(self) -> Path:
        """The file that it was read from."""
        return self._document.path

    @property
    def delay_s(self) -> float:
        """The age of our plant's measurements, which it takes only at its steps."""
        return math.ceil(self.sensors.delay_s / self.time.step_s - 1e-9) * self.time.step_s

    def feeder_source(self) -> FeederSource:
        """The agent's model."""
        return self._source(("feeder", "model"), self.feeder.model)

    def plant_source(self) -> FeederSource:
        """The feeder that the plant simulates."""
        if self.plant.model is None:
            return self.feeder_source()
        return self._source(("plant", "model"), self.plant.model)

    def fleet_sites(self) -> Sites:
        """The loads of the agent's model at which the fleet may be drawn."""
        path = self._document.file(("feeder", "model"), self.feeder.model)
        return self._sites or read_sites(FeederSource(path, (), self.path))

    def with_sites(self, sites: Sites) -> Self:
        """A copy that need not open the model again to draw its fleet."""
        copy = self.model_copy()
        copy._sites = sites
        return copy

    def resolved(self) -> dict[str, Any]:
        """Every setting, with absolute paths, as JSON can hold it and `load_scenario` reads it."""
        data = self.model_dump(mode="json", by_alias=True, exclude_none=True)
        if not self._step_is_known:
            del data["time"]["step_s"]
        if self.topics.foreign and "stop" not in self.time.model_fields_set:
            del data["time"]["stop"]  # the run lasts as long as the peer
        sources = *self.profiles.sources(), *self.forecast.sources()
        files = [((*key, "file"), source.file) for key, source, _ in sources]
        if self.profiles.price is not None:
            files.append((("profiles", "price", "file"), self.profiles.price.file))
        files += [(("feeder", "model"), self.feeder.model), (("plant", "model"), self.plant.model)]
        for key, name in files:
            if name is not None:
                table: Any = data
                for part in key[:-1]:
                    table = table[part]
                table[key[-1]] = str(find_file(self.path.parent, name).absolute())
        return data

    @property
    def _step_is_known(self) -> bool:
        """A real feeder may move at any time, and so may a peer whose step is not stated."""
        if self.field.device:
            return False
        return not self.topics.foreign or "step_s" in self.time.model_fields_set

    def _source(self, key: Key, name: str) -> FeederSource:
        added = tuple(
            AddedPV(
                name,
                pv.bus,
                pv.pmpp_kw,
                DEFAULT_KVA_PER_KW * pv.pmpp_kw if pv.kva is None else pv.kva,
                pv.phases,
                pv.connection,
            )
            for name, pv in zip(self._site_names("pv", self.pv), self.pv, strict=True)
        )
        if self.fleet is not None:
            added += self.fleet.systems(self.fleet_sites())
        batteries = tuple(
            map(Battery.added, self.battery, self._site_names("battery", self.battery))
        )
        path, own = self._document.file(key, name), bool(self.control.storage)
        return FeederSource(path, added, self.path, batteries, own)

    def _site_names(self, table: str, sites: Sequence[Site]) -> list[str]:
        names: dict[str, str] = {}
        for number, at in enumerate(sites):
            name = at.name or "_".join(filter(None, (table, at.bus.replace(".", "_"), at.phases)))
            if name.lower() in names:
                problem = f"two {'PV systems' if table == 'pv' else 'batteries'} are named {name!r}"
                raise self._document.fault((table, number, "name"), problem, "Give each a name.")
            names[name.lower()] = name
        return list(names.values())
