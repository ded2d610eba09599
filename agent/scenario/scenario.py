"""A checked scenario, and what it means for the model, the plant and the controller."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from ...federates.feeder import FeederModel, PlantSettings
from ...federates.series import Profile
from ...federates.text import listing
from ...solver import problem as opf
from ..control.decision import ControlSettings
from ..control.positions.terms import Commanded
from ..control.storage.settings import StorageSettings
from .commanded import commanded_controls
from .document import Key
from .events import late_events, plant_events
from .names import MODEL, Names, spare_conductors, voltage_limits
from .sections import (
    Price,
)
from .simulators import open_model
from .storage import (
    Forecast,
    as_generator,
    scheduled_batteries,
    unscheduled,
    within_ratings,
)
from .tables import Tables


class Scenario(Tables):
    """A study or a pilot, as `load_scenario` returns it."""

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
        names = listing(np.take(model.network.probes.names, spare).tolist(), 3)
        return (
            f"No voltage limit is set on {names}: such a conductor feeds no device and is"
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
        """How the plant is driven. This reads the profiles, and the plant's model if it must.

        Names are checked against that model. Give it, if it is open, to spare reading it again.
        """
        named = self.event or self.generator or self.control.storage
        if model is None and (named or self.profiles.needs_model):
            with closing(open_model(self.plant_source())) as own:
                return self.plant_settings(own)
        generators = tuple(unit.name for unit in self.generator)
        owner = MODEL if self.plant.model is None else f"the plant's model {self.plant.model}"
        if model is not None:
            self._check_metered_buses(model, owner)
            generators = self.generator_names(model, owner)
        events = plant_events(self.event, self.time, self._document, model, owner)
        played = self.profiles.play(self._document, self.time, model, owner)
        notices = list(played.notices)
        if self.fleet and played.irradiance is None and not played.inverters:
            notices.append(
                "There is no profiles.irradiance: the fleet is in full sun at all hours."
            )
        notices += late_events(events, self.time)
        return replace(
            played,
            min_power_factor=self.limits.min_power_factor,
            generators=generators,
            impedance_scale=self.plant.impedance_scale,
            events=events,
            notices=tuple(dict.fromkeys(notices)),
        )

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


def _price(price: Price) -> opf.Price:
    return opf.Price(price.quadratic, price.linear)
