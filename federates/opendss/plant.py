"""OpenDSS stepped through time, as the feeder that the agent controls."""

from collections import deque
from pathlib import Path

import numpy as np
from dss import DSSException

from ...solver.errors import InputError, VoltpursuitError
from ...solver.network import Network
from ..assignment import index_of
from ..feeder import Balance, Event, FeederSource, PlantSettings
from ..signals import Measurement, Setpoints
from . import engine
from .clock import Clock
from .devices import FIXED
from .fleet import Fleet
from .generation import Generation
from .grid import scale_lines
from .model import OpenDSSModel
from .remote import Remote
from .schedule import Schedule
from .storage import measure_batteries
from .voltvar import start_volt_var

TOLERANCE_PU = 1e-7
MOST_READJUSTMENTS = 8


class OpenDSSPlant:
    """The `Plant` of a .dss file.

    Each step is one snapshot. The plant works out what every load asks for and every inverter
    gives, and writes only the values that changed, through calls that leave Y factored. Demands
    are those at rated voltage; the inverters' powers are those that flow.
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
        self._events = deque(
            (event, self._target(event, blame))
            for event in sorted(settings.events, key=lambda event: event.time_s)
        )
        self._take_over_loads()
        self._generation = Generation(model, self._schedule, settings, blame)
        self.notices = (*self._schedule.notices, *self._generation.notices)
        self._controls_move = dss.Solution.ControlMode() != engine.CONTROLS_OFF
        self._clock = Clock(dss, settings.step_s)
        self._tolerance = max(TOLERANCE_PU, model.tolerance or 0.0)
        dss.Solution.Convergence(self._tolerance)
        self._fleet = Fleet(model, settings)
        if settings.impedance_scale != 1.0:
            scale_lines(dss, model.grid, settings.impedance_scale)
        if settings.volt_var:
            start_volt_var(dss, model.network, vars_at_night=settings.min_power_factor == 0)
        self._positions, self._moved = model.state.positions, True  # a new mode resets controls
        self._switches = model.controls.of_kind("switch")
        self._remote = Remote(model)
        self._find_dead(model.network)
        self._rows = model.network.probes.rows.multiply(1 / model.network.nodes.base_v).tocsr()
        self._setpoints: Setpoints | None = None
        self._diverged = model.tolerance is None
        self._time_s: float | None = None
        self._at_rest: Measurement | None = None  # the last state, if a solve would only repeat it
        self._copies = engine.reported_copies(dss)

    def _take_over_loads(self) -> None:
        dss, own = self._dss, self._schedule.own_loads
        self._own_loads = np.flatnonzero(own)
        self._load_slots = []
        for index, _ in enumerate(engine.each(dss.Loads)):
            if own[index]:
                dss.Loads.Status(FIXED)
                self._load_slots.append(dss.Loads.Idx())
        self._written_kva = np.full(len(self._own_loads), np.nan, complex)

    def _target(self, event: Event, blame: Path) -> int:
        if event.of_control:
            return index_of(event.element, self.model.controls.names, "control", blame)
        return index_of(event.element, self._inverters.names, "inverter", blame)

    def advance(self, time_s: float) -> Measurement:
        dss = self._dss
        if self._time_s is not None and time_s > self._time_s and not self._diverged:
            self._generation.batteries.charge(dss, time_s - self._time_s)
        self._time_s, self._at_rest = time_s, None
        while self._events and self._events[0][0].time_s <= time_s + 1e-9:
            self._happen(*self._events.popleft())
        multiplier = self._schedule.multiplier(time_s)
        dss.Solution.LoadMult(multiplier)
        self._clock.set(dss, time_s)
        self._demand_kva = self._schedule.demand_kva(time_s, multiplier)
        if self._load_slots:
            self._write_loads()
        self._irradiance, self._available = self._schedule.sun(time_s)
        return self._step(time_s)

    def apply(self, setpoints: Setpoints | None) -> Measurement:
        self._setpoints = setpoints
        self._moved |= self._remote.command(setpoints, self._positions)
        if self._time_s is None:
            return self.advance(self._settings.start_s)
        return self._step(self._time_s)

    def balance(self) -> Balance:
        if self._diverged:
            return Balance(np.nan, np.nan)
        circuit, copies = self._dss.Circuit, self._copies
        return Balance(-circuit.TotalPower()[0] / copies, circuit.Losses()[0] / 1000 / copies)

    def close(self) -> None:
        self.model.close()

    def _happen(self, event: Event, index: int) -> None:
        if event.action in ("jam", "free"):
            self._remote.jam(index, event.action == "jam")
            return
        if event.action == "set":
            self.model.movable[index].move(self._dss, float(event.value))
            self._moved = True
        else:
            self._fleet.happen(event.action, index)

    def _step(self, time_s: float) -> Measurement:
        fleet = self._fleet
        changed = fleet.command(self._available, self._setpoints) or self._settings.generators
        if self._at_rest is not None and not (changed or self._moved):
            return self._at_rest
        self._generation.command(time_s, self._setpoints)
        solved = self._solve()
        for left in reversed(range(MOST_READJUSTMENTS)):
            if not (solved and fleet.measure() and left and fleet.readjust()):
                break
            solved = self._solve()
        rests = solved and not self._moved
        state = self._measure(time_s, solved)
        self._at_rest = state if rests else None
        return state

    def _measure(self, time_s: float, solved: bool) -> Measurement:
        dss = self._dss
        if self._moved:
            self._read_positions()
        if solved:
            voltage = np.abs(self._rows @ engine.volts(dss))
            voltage[self._dead] = np.nan
        else:
            voltage = np.full(len(self._dead), np.nan)
        available_kw, pv_kw, pv_kvar = self._fleet.output(solved)
        if self._cut_off is not None:
            pv_kw, pv_kvar = pv_kw * ~self._cut_off, pv_kvar * ~self._cut_off
        battery_kva, stored_kwh = measure_batteries(dss, self.model.network.batteries)
        return Measurement(
            time_s,
            self.model.demands.with_measured(dss, self._demand_kva),
            self._irradiance.copy(),
            available_kw,
            pv_kw,
            pv_kvar,
            voltage,
            self._positions.copy(),
            battery_kva=battery_kva if solved else np.nan * battery_kva,
            stored_kwh=stored_kwh,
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

    def _solve(self) -> bool:
        """Solve from the last voltages, and failing that from the start. False past collapse."""
        dss = self._dss
        try:
            if not self._diverged:
                engine.solve_snapshot(dss)
                self._diverged = not engine.converged(dss)
                self._moved |= self._controls_move and dss.Solution.ControlIterations() > 1
            if self._diverged:
                self._diverged = engine.solve_afresh(dss) is None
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
