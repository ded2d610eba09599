"""A checked scenario, and what it means for the model, the plant and the controller."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import PrivateAttr

from ...federates.controls import Control as FeederControl
from ...federates.feeder import Action, AddedPV, FeederModel, FeederSource, PlantSettings
from ...federates.feeder import Event as PlantEvent
from ...federates.helics.peers.settings import Topics
from ...federates.link import clock_time
from ...federates.section import Section
from ...federates.series import Profile
from ...federates.settings import Federation, Realtime, Sensors
from ...federates.sunspec.settings import Devices
from ...federates.text import find_file, listing
from ...solver import problem as opf
from ..control.decision import ControlSettings
from ..control.positions.terms import Commanded
from ..control.storage.settings import StorageSettings
from ..monitoring.settings import Metrics
from .commanded import commanded_controls
from .document import Document, Key
from .fleet import Fleet, Sites, read_sites
from .names import MODEL, Names, spare_conductors, voltage_limits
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
    Price,
    Site,
)
from .simulators import open_model
from .storage import (
    Battery,
    Forecast,
    as_generator,
    scheduled_batteries,
    unscheduled,
    within_ratings,
)
from .sweep import Hosting, SweptLists
from .timing import Time
from .validation import problem_and_cure

DEFAULT_KVA_PER_KW = 1.1
ON_CONTROLS: dict[Action, Action] = {"ignore": "jam", "restore": "free"}


class Scenario(Section):
    """A study or a pilot, as `load_scenario` returns it."""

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

    def with_sites(self, sites: Sites) -> "Scenario":
        """A copy that need not open the model again to draw its fleet."""
        copy = self.model_copy()
        copy._sites = sites
        return copy

    def problem(self, model: FeederModel) -> opf.Problem:
        """The optimal power flow on `model`. A name that it lacks is an error."""
        network, cost = model.network, self.cost
        v_min, v_max = voltage_limits(self.limits, network.probes, self._document)
        spare = spare_conductors(model)
        v_min[spare], v_max[spare] = -np.inf, np.inf
        generators = tuple(
            opf.Generator(
                load,
                unit.p_min_kw,
                unit.p_max_kw,
                unit.q_min_kvar,
                unit.q_max_kvar,
                _price(unit.cost),
            )
            for load, unit in zip(self._generator_loads(model), self.generator, strict=True)
        )
        fleet = network.batteries
        generators = tuple(within_ratings(unit, fleet) for unit in generators)
        objective = opf.Cost(
            None if cost.curtailment is None else _price(cost.curtailment),
            None if cost.reactive is None else _price(cost.reactive),
            _price(cost.generation),
            cost.losses,
            cost.relief_pu,
        )
        generators += tuple(as_generator(model, k, objective) for k in self._scheduled(model))
        factor, ampacity = self.limits.min_power_factor, self.limits.ampacity
        into, out = (math.inf if kw is None else kw for kw in self._source_limits())
        return opf.Problem(
            network, v_min, v_max, factor, objective, ampacity, generators, into, out
        )

    def limit_notices(self, model: FeederModel) -> tuple[str, ...]:
        """What `problem` leaves without a limit, though the scenario does not exempt it."""
        if not len(spare := np.flatnonzero(spare_conductors(model))):
            return ()
        names = ", ".join(np.take(model.network.probes.names, spare[:3]))
        more = f" and {len(spare) - 3} more" if len(spare) > 3 else ""
        return (
            f"No voltage limit is set on {names}{more}: such a conductor feeds no device and is"
            " far from nominal even at no load. Check its line's number of phases.",
        )

    def generator_names(self, model: FeederModel, owner: str = MODEL) -> tuple[str, ...]:
        """The dispatched generators and then the scheduled batteries, as `model` spells them."""
        names, batteries = model.network.loads.names, model.network.batteries.load
        loads = *self._generator_loads(model, owner), *batteries[list(self._scheduled(model))]
        return tuple(names[load] for load in loads)

    def storage_settings(self, model: FeederModel) -> StorageSettings:
        """Which batteries are scheduled, and on what forecasts. This reads their files."""
        if not (scheduled := self._scheduled(model)):
            given = bool(self.battery) or self.forecast != Forecast()
            return unscheduled(bool(self.control.storage), given)
        settings = self.forecast.settings(self.profiles.price, self._document, self.time)
        in_real_time = self.realtime.enabled or bool(self.field.device)
        return replace(settings, scheduled=scheduled, in_background=in_real_time)

    def tariff(self) -> Profile | None:
        """The price of a kWh at the source, through the run."""
        return self.profiles.tariff(self._document, self.time)

    def commanded(self, model: FeederModel) -> Commanded:
        """The taps and capacitors of `model` that the agent moves, and the terms of their wear."""
        controls = commanded_controls(self.control, model.controls, self._document)
        limits = self.limits
        return Commanded(controls, self.cost.operation, limits.operations_per_day, limits.dwell_s)

    def control_settings(self, model: FeederModel | None = None) -> ControlSettings:
        """How the controller decides. Without a model, it commands no tap or capacitor."""
        time, limits = self.time, self.limits
        # The feeder last moves one step before the next decision.
        horizon_s = time.interval_s - (time.step_s if self._step_is_known else 0.0)
        delay_s = 0.0 if self.topics.foreign else self.delay_s
        return ControlSettings(
            method=self.control.method,
            qp=self.control.qp,
            interval_s=time.interval_s,
            horizon_s=horizon_s + delay_s if self.control.margins else 0.0,
            delay_s=delay_s,
            margins=self.control.margins,
            feedback=self.control.feedback,
            metered_demand=self.topics.metered,
            holds_power_factor=not self.field.device,
            fair=self.cost.fair,
            ramp_kw_per_s=limits.p_ramp_per_min and limits.p_ramp_per_min / 60,
            ramp_kvar_per_s=limits.q_ramp_per_min and limits.q_ramp_per_min / 60,
            commanded=Commanded() if model is None else self.commanded(model),
            storage=StorageSettings() if model is None else self.storage_settings(model),
        )

    def plant_settings(self, model: FeederModel | None = None) -> PlantSettings:
        """How the plant is driven. This reads the profiles; given a model, it checks names too."""
        if model is None and (self.profiles.needs_model or self.control.storage):
            with closing(open_model(self.plant_source())) as own:
                return self.plant_settings(own)
        generators = tuple(unit.name for unit in self.generator)
        owner = MODEL if self.plant.model is None else f"the plant's model {self.plant.model}"
        if model is not None:
            self._check_metered_buses(model, owner)
            generators = self.generator_names(model, owner)
        events = self._events(model, owner)
        played = self.profiles.play(self._document, self.time, model, owner)
        notices = list(played.notices)
        if self.fleet and played.irradiance is None and not played.inverters:
            notices.append(
                "There is no profiles.irradiance: the fleet is in full sun at all hours."
            )
        stop_s = self.time.stop_s or math.inf
        if late := [event for event in events if event.time_s >= stop_s]:
            named = listing([f"{e.action} {e.element} at {clock_time(e.time_s)}" for e in late])
            notices.append(
                f"The run stops at {clock_time(stop_s)}, so these events never happen: {named}."
                " Correct their time, or time.stop."
            )
        return replace(
            played,
            min_power_factor=self.limits.min_power_factor,
            generators=generators,
            impedance_scale=self.plant.impedance_scale,
            events=events,
            notices=tuple(dict.fromkeys(notices)),
        )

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

    def _scheduled(self, model: FeederModel) -> tuple[int, ...]:
        if not (wanted := self.control.storage):
            return ()
        self._needs_fast_method(("control", "storage"))
        dispatched = self._generator_loads(model)
        return scheduled_batteries(wanted, model.network.batteries, dispatched, self._document)

    def _source_limits(self) -> tuple[float | None, float | None]:
        limits = {"import_kw": self.limits.import_kw, "export_kw": self.limits.export_kw}
        for key in (key for key, kw in limits.items() if kw is not None):
            self._needs_fast_method(("limits", key))
        return self.limits.import_kw, self.limits.export_kw

    def _needs_fast_method(self, key: Key) -> None:
        if self.control.method != "fast":
            raise self._document.fault(
                key, "the paper's method has no place for it", 'Use the method "fast".'
            )

    def _generator_loads(self, model: FeederModel, owner: str = MODEL) -> list[int]:
        names = Names("generator", model.network.loads.names, self._document, owner)
        loads: list[int] = []
        for number, unit in enumerate(self.generator):
            key = ("generator", number, "name")
            if (load := names.one(unit.name, key)) in loads:
                raise self._document.fault(key, f"{unit.name!r} is listed twice", "Keep one.")
            loads.append(load)
        return loads

    def _check_metered_buses(self, model: FeederModel, owner: str) -> None:
        buses = Names("bus", model.network.probes.bus, self._document, owner)
        for pattern in self.sensors.metered_buses or ():
            buses.matching(pattern, ("sensors", "metered_buses"))

    def _events(self, model: FeederModel | None, owner: str) -> tuple[PlantEvent, ...]:
        events = []
        for number, event in enumerate(self.event):
            element = event.element
            action: Action = event.action
            if model is not None:
                names = Names("inverter", model.network.inverters.names, self._document, owner)
                if action in ON_CONTROLS and _is_control(element, model):
                    action = ON_CONTROLS[action]
                if action in ("set", *ON_CONTROLS.values()):
                    names = Names("control", model.controls.names, self._document, owner)
                place = names.one(element, ("event", number, "element"))
                element = names.names[place]
                if event.value is not None:
                    key = ("event", number, "value")
                    self._check_position(model.controls[place], event.value, key)
            try:
                time_s = self.time.seconds(event.time)
            except ValueError as error:
                problem, cure = problem_and_cure(str(error))
                raise self._document.fault(("event", number, "time"), problem, cure) from None
            events.append(PlantEvent(time_s, action, element, event.value or 0.0))
        return tuple(sorted(events, key=lambda event: event.time_s))

    def _check_position(self, control: FeederControl, value: float, key: Key) -> None:
        if control.valid[0] <= value <= control.valid[1]:
            return
        if control.kind == "tap":
            cure = "Give the ratio, not the step: 5 steps of 0.625% are 1.03125."
            raise self._document.fault(key, f"{value:g} is no tap ratio", cure)
        cure = "Write 1 for closed or 0 for open."
        raise self._document.fault(key, f"{value:g} is no position of {control.name}", cure)


def _is_control(name: str, model: FeederModel) -> bool:
    """Whether a name is of a tap or capacitor, and of no inverter."""
    own = (control for control in model.controls if control.commandable)
    controls = {spelling.lower() for one in own for spelling in (one.name, one.device)}
    return name.lower() in controls - {name.lower() for name in model.network.inverters.names}


def _price(price: Price) -> opf.Price:
    return opf.Price(price.quadratic, price.linear)
