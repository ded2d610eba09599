"""What the loads ask for and the sun gives: by the profiles, or else by the model's shapes."""

from pathlib import Path

import numpy as np

from ...solver.arrays import Bools, Complexes, Floats
from ..assignment import assign, steady_sun
from ..feeder import PlantSettings
from .devices import EXEMPT, FIXED
from .engine import TIME_MODES, each, number
from .model import OpenDSSModel
from .shapes import read_shapes, shaped_demand


class Schedule:
    """Read while the circuit is still in the mode that its files chose."""

    def __init__(self, model: OpenDSSModel, settings: PlantSettings, blame: Path) -> None:
        dss, network = model.dss, model.network
        self._demands, self._panels, self._settings = model.demands, model.panels, settings
        self._count = len(model.demands.base_kva)
        self._multiplier = dss.Solution.LoadMult()
        self._yearly = TIME_MODES.get(dss.Solution.Mode()) == "yearly" and not settings.load
        self._loads = assign(settings.loads, network.loads.names, blame)
        self._suns = assign(settings.inverters, network.inverters.names, blame)
        self._load_shapes = None if settings.load else read_shapes(dss, dss.Loads)
        # With no shapes, the demand is a straight line in the multiplier.
        self._line: tuple[Complexes, Complexes] | None = None
        if not (self._load_shapes and self._load_shapes.blocks):
            still, full = (shaped_demand(model.demands, None, 0, m, self._yearly) for m in (0, 1))
            self._line = still, full - still
        self._sun_shapes = None if settings.irradiance else read_shapes(dss, dss.PVsystems)
        self._heat = read_shapes(dss, dss.PVsystems, temperature=True)
        self._running = np.ones(len(network.inverters.names), bool)
        unshaped = ~(self._sun_shapes.present | self._suns.present) if self._sun_shapes else ()
        self.notices = steady_sun(settings, network.inverters.names, unshaped)

        self._generator_shapes = read_shapes(dss, dss.Generators)
        table = [
            (number(dss, "kw"), number(dss, "kvar"), dss.Generators.Status() == FIXED)
            for _ in each(dss.Generators)
        ]
        kw, kvar, fixed = np.array(table, float).reshape(-1, 3).T
        self._rated_kva, self._fixed = kw + 1j * kvar, fixed > 0
        self._generation_multiplier = dss.Solution.GenMult()
        self._injections = slice(self._count, self._count + len(model.demands.injections))
        self._resting_kva = -model.state.demand_kva[self._injections]
        if self._loads.present[self._injections.stop :].any():
            self.notices += ("Machines follow the model's own shapes, and no profile.",)

    @property
    def own_loads(self) -> Bools:
        """The true loads that the common multiplier alone does not move."""
        shaped = self._load_shapes.present if self._load_shapes else False
        exempt = self._demands.status == EXEMPT  # which OpenDSS's yearly mode would overlook
        return np.asarray(self._loads.present[: self._count] | shaped | exempt | self._yearly)

    @property
    def profiled(self) -> Bools:
        """The generators and storage that have a profile."""
        return self._loads.present[self._injections]

    @property
    def scheduled(self) -> Bools:
        """Those, and the generators that follow a shape."""
        moved = self.profiled.copy()
        moved[: len(self._fixed)] |= self._generator_shapes.present & ~self._fixed
        return moved

    def multiplier(self, time_s: float) -> float:
        return self._settings.load.at(time_s) if self._settings.load else float(self._multiplier)

    def demand_kva(self, time_s: float, multiplier: float) -> Complexes:
        """Of the true loads."""
        if self._line:
            demand = self._line[0] + multiplier * self._line[1]
        else:
            shapes = self._load_shapes
            demand = shaped_demand(self._demands, shapes, time_s, multiplier, self._yearly)
        if not self._loads.profiles:
            return demand
        factor = self._loads.at(time_s)[: self._count]
        own = self._demands.scaled(factor, factor)
        return np.where(self._loads.present[: self._count], own, demand)

    def production_kva(self, time_s: float) -> Complexes:
        """Of the generators and storage."""
        shapes, rated, power = self._generator_shapes, self._rated_kva, self._resting_kva.copy()
        values = shapes.at(time_s)
        scaled = rated.real * values.real + 1j * rated.imag * values.imag
        shaped = np.where(shapes.actual, values, scaled * self._generation_multiplier)
        power[: len(rated)] = np.where(shapes.present & ~self._fixed, shaped, power[: len(rated)])
        base = np.concatenate([rated, self._resting_kva[len(rated) :]])
        own = base * self._loads.at(time_s)[self._injections]
        return np.where(self.profiled, own, power)

    def sun(self, time_s: float) -> tuple[Floats, Floats]:
        """Irradiance and available power. Times must come in order: cut-in has a memory."""
        panels = self._panels
        if self._sun_shapes:
            irradiance = panels.irradiance_w_m2 * self._sun_shapes.at(time_s).real
        else:
            assert self._settings.irradiance is not None
            irradiance = np.full(len(self._running), self._settings.irradiance.at(time_s))
        if self._suns.profiles:
            irradiance = np.where(self._suns.present, self._suns.at(time_s), irradiance)
        temperature = panels.temperature_c
        if self._heat.blocks:
            temperature = np.where(self._heat.present, self._heat.at(time_s).real, temperature)
        available = panels.available_kw(panels.direct_kw(irradiance, temperature), self._running)
        self._running = available > 0
        return irradiance, available
