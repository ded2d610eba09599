"""OpenDSS stepped through time, as the feeder that the agent controls."""

from collections import deque
from pathlib import Path

import numpy as np
from dss import DSSException

from ...solver.arrays import Complexes, Floats
from ...solver.errors import InputError, VoltpursuitError
from ...solver.network import Network
from ..assignment import index_of
from ..feeder import Event, FeederSource, PlantSettings
from ..inverters import delivered
from ..signals import Measurement, Setpoints
from . import engine
from .devices import FIXED, HOLDS_VOLTAGE, injected_kva
from .grid import scale_lines
from .model import OpenDSSModel
from .schedule import Schedule
from .voltvar import follow_curves, start_volt_var

TOLERANCE_PU = 1e-7


class OpenDSSPlant:
    """The `Plant` of a .dss file.

    Each step is one snapshot. The plant works out what every load asks for and every inverter
    gives, and writes only the values that changed, through calls that leave Y factored. Powers
    are those at rated voltage: outside its Vminpu to Vmaxpu a device departs from them.
    """

    def __init__(self, source: FeederSource, settings: PlantSettings) -> None:
        self.model = OpenDSSModel(source, inverter_controls=False)
        try:
            self._prepare(settings, source.scenario or source.path)
        except DSSException as error:
            self.close()
            problem = f"OpenDSS cannot run it as a plant: {engine.message(error)}"
            raise InputError(source.path, "", problem, "Correct the model.") from None
        except VoltpursuitError:
            self.close()
            raise

    @property
    def _dss(self) -> engine.Engine:
        return self.model.dss

    def _prepare(self, settings: PlantSettings, blame: Path) -> None:
        model, dss = self.model, self.model.dss
        self._settings, self._inverters = settings, model.network.inverters
        self._schedule = Schedule(model, settings, blame)
        self.notices = self._schedule.notices
        self._events = deque(
            (event, self._target(event, blame))
            for event in sorted(settings.events, key=lambda event: event.time_s)
        )
        injections = model.demands.injections
        self._dispatched = [
            index_of(name, injections, "generator", blame) for name in settings.generators
        ]
        self._take_over_demands()
        control_mode = dss.Solution.ControlMode()
        dss.Solution.Mode(0)
        dss.Solution.ControlMode(control_mode)
        self._tolerance = max(TOLERANCE_PU, model.tolerance or 0.0)
        dss.Solution.Convergence(self._tolerance)
        self._take_over_inverters()
        if settings.impedance_scale != 1.0:
            scale_lines(dss, model.grid, settings.impedance_scale)
        if settings.volt_var:
            start_volt_var(dss, model.network, vars_at_night=settings.min_power_factor == 0)
        self._controls_move = control_mode != engine.CONTROLS_OFF
        self._positions, self._moved = model.state.positions, False
        self._switches = np.array([control.kind == "switch" for control in model.movable], bool)
        self._find_dead(model.network)
        self._rows = model.network.probes.rows.multiply(1 / model.network.nodes.base_v).tocsr()
        self._setpoints: Setpoints | None = None
        self._diverged = model.tolerance is None
        self._time_s: float | None = None

    def _take_over_demands(self) -> None:
        dss, count = self._dss, len(self.model.demands.base_kva)
        individual = self._schedule.individual
        self._own_loads = np.flatnonzero(individual[:count])
        self._load_slots = []
        for index, _ in enumerate(engine.each(dss.Loads)):
            if individual[index]:
                dss.Loads.Status(FIXED)
                self._load_slots.append(dss.Loads.Idx())
        self._written_kva = np.full(len(self._own_loads), np.nan, complex)
        self._driven = sorted({*np.flatnonzero(individual[count:]).tolist(), *self._dispatched})
        self._produced_kva = np.full(len(individual) - count, np.nan, complex)
        for index in self._driven:
            name = self.model.demands.injections[index]
            if name.startswith("generator."):
                # After a shape in kW, OpenDSS reads every factor as kW until it meets another.
                dss.Text.Command(f'edit "{name}" daily=default yearly=default duty=default')
                dss.Text.Command(f'edit "{name}" status=fixed forceon=yes')
                if index in self._dispatched and engine.number(dss, "model") == HOLDS_VOLTAGE:
                    dss.Text.Command("~ model=1 vminpu=0.01 vmaxpu=100")

    def _take_over_inverters(self) -> None:
        """Make each PV system give just what it is told: its curves and limits act before that."""
        dss, count = self._dss, len(self._inverters.names)
        dss.Text.Command("new xycurve.vp_flat npts=2 xarray=[0 1000] yarray=[1 1]")
        self._pv_slots = [dss.PVsystems.Idx() for _ in engine.each(dss.PVsystems)]
        for name in self._inverters.names:
            dss.Text.Command(
                f'edit "pvsystem.{name}" %cutin=0 %cutout=0 effcurve=vp_flat p-tcurve=vp_flat'
                " wattpriority=no pfpriority=no kvar=0"
                + ("" if self._settings.volt_var else " %pminnovars=0 %pminkvarmax=0")
            )
        self._per_pmpp = 1 / np.where(self._inverters.pmpp_kw > 0, self._inverters.pmpp_kw, np.inf)
        self._written_kw, self._written_kvar = np.full(count, np.nan), np.zeros(count)
        self._tripped, self._deaf = np.zeros(count, bool), np.zeros(count, bool)

    def _target(self, event: Event, blame: Path) -> int:
        if event.action == "set":
            return index_of(event.element, self.model.controls.names, "control", blame)
        return index_of(event.element, self._inverters.names, "inverter", blame)

    def advance(self, time_s: float) -> Measurement:
        self._time_s, solution = time_s, self._dss.Solution
        while self._events and self._events[0][0].time_s <= time_s + 1e-9:
            self._happen(*self._events.popleft())
        multiplier = self._schedule.multiplier(time_s)
        solution.LoadMult(multiplier)
        if self._controls_move:
            solution.DblHour(time_s / 3600)
        self._demand_kva = self._schedule.demand_kva(time_s, multiplier)
        if self._load_slots:
            self._write_loads()
        self._irradiance, self._available = self._schedule.sun(time_s)
        return self._step(time_s)

    def apply(self, setpoints: Setpoints | None) -> Measurement:
        self._setpoints = setpoints
        if self._time_s is None:
            return self.advance(self._settings.start_s)
        return self._step(self._time_s)

    def close(self) -> None:
        self.model.close()

    def _happen(self, event: Event, index: int) -> None:
        if event.action == "set":
            self.model.movable[index].move(self._dss, float(event.value))
            self._moved = True
            return
        self._tripped[index], self._deaf[index] = event.action == "trip", event.action == "ignore"
        if self._settings.volt_var:
            follow_curves(self._dss, index, event.action == "restore")

    def _step(self, time_s: float) -> Measurement:
        dss, names = self._dss, self.model.demands.injections
        pv_kw, pv_kvar = self._write_inverters()
        if self._driven:
            self._write_generators(time_s)
        solved = self._solve()
        if self._settings.volt_var:
            given = [(dss.PVsystems.kW(), dss.PVsystems.kvar()) for _ in engine.each(dss.PVsystems)]
            pv_kw, pv_kvar = np.array(given, float).reshape(-1, 2).T.copy()
        if self._moved:
            self._read_positions()
        voltage = np.full(len(self._dead), np.nan)
        if solved:
            voltage = np.abs(self._rows @ engine.volts(dss))
            voltage[self._dead] = np.nan
        demand = self._demand_kva
        if names:
            demand = np.concatenate([demand, [-injected_kva(dss, name) for name in names]])
        if self._cut_off is not None:
            pv_kw, pv_kvar = pv_kw * ~self._cut_off, pv_kvar * ~self._cut_off
        return Measurement(
            time_s,
            demand.copy(),
            self._irradiance.copy(),
            self._available.copy(),
            pv_kw,
            pv_kvar,
            voltage,
            self._positions.copy(),
        )

    def _write_loads(self) -> None:
        lib, own = self._dss.dss_lib, self._own_loads
        demand = self._demand_kva[own]
        growth = self.model.demands.growth[own]  # OpenDSS applies it even to a fixed load
        kw = (demand.real / growth).tolist()
        kvar = (demand.imag / np.where(self.model.demands.fixed_q[own], 1.0, growth)).tolist()
        for k in np.flatnonzero(demand != self._written_kva).tolist():
            lib.Loads_Set_idx(self._load_slots[k])
            lib.Loads_Set_kW(kw[k])
            lib.Loads_Set_kvar(kvar[k])
        self._written_kva = demand

    def _write_inverters(self) -> tuple[Floats, Floats]:
        available = np.where(self._tripped, 0.0, self._available)
        if self._setpoints is None or self._settings.volt_var:
            kw, kvar = available, np.zeros(len(available))
        else:
            limit = np.where(self._deaf, np.inf, self._setpoints.p_kw)
            asked = np.where(self._deaf | self._tripped, 0.0, self._setpoints.q_kvar)
            factor = self._settings.min_power_factor
            kw, kvar = delivered(self._inverters, limit, asked, available, factor)
        lib, sun, reactive = self._dss.dss_lib, (kw * self._per_pmpp).tolist(), kvar.tolist()
        new_kvar = kvar != self._written_kvar
        changed, new = (kw != self._written_kw) | new_kvar, new_kvar.tolist()
        select, set_sun = lib.PVSystems_Set_idx, lib.PVSystems_Set_Irradiance
        for k in np.flatnonzero(changed).tolist():
            select(self._pv_slots[k])
            set_sun(sun[k])
            if new[k]:
                lib.PVSystems_Set_kvar(reactive[k])
        self._written_kw, self._written_kvar = kw.copy(), kvar.copy()
        return kw, kvar

    def _write_generators(self, time_s: float) -> None:
        power: Complexes = self._schedule.production_kva(time_s)
        if self._setpoints is not None and len(self._setpoints.generator_kva):
            asked = self._setpoints.generator_kva
            power[self._dispatched] = np.where(np.isfinite(asked), asked, power[self._dispatched])
        for index in self._driven:
            if power[index] != self._produced_kva[index]:
                name, value = self.model.demands.injections[index], complex(power[index])
                self._dss.Text.Command(f'edit "{name}" kw={value.real!r} kvar={value.imag!r}')
        self._produced_kva = power

    def _solve(self) -> bool:
        """Solve from the last voltages, and failing that from the start. False past collapse."""
        dss = self._dss
        try:
            if not self._diverged:
                engine.solve_snapshot(dss)
                self._diverged = not engine.converged(dss)
                self._moved |= self._controls_move and dss.Solution.ControlIterations() > 1
            if self._diverged:
                engine.restart(dss)
                dss.Solution.Convergence(engine.TOLERANCES[-1])
                engine.solve_snapshot(dss)
                self._diverged = not engine.converged(dss) or engine.refine(dss) is None
                dss.Solution.Convergence(self._tolerance)
                self._moved |= self._controls_move
        except DSSException as error:
            cause = engine.message(error)
            raise VoltpursuitError(f"OpenDSS failed at {self._time_s} s: {cause}") from None
        return not self._diverged

    def _read_positions(self) -> None:
        positions = np.array([control.read(self._dss) for control in self.model.movable], float)
        if (positions != self._positions)[self._switches].any():
            self._find_dead(self.model.network_at(positions))
        self._positions, self._moved = positions, False

    def _find_dead(self, network: Network) -> None:
        self._dead = ~network.live_rows(network.probes.rows)
        cut_off = ~network.live_devices(network.inverters)
        self._cut_off = cut_off if cut_off.any() else None
