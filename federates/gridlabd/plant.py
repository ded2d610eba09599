"""GridLAB-D stepped through time, as the feeder that the agent controls."""

from collections import deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...solver.arrays import Complexes, Floats
from ...solver.errors import InputError
from ..assignment import index_of
from ..feeder import Balance, Event, FeederSource, PlantSettings
from ..inverters import delivered, volt_var_setpoints
from ..signals import Measurement, Setpoints
from ..text import listing
from . import pv
from .controls import Supply, Switch, Tap
from .model import GridlabdModel
from .remote import Remote
from .schedule import Schedule
from .session import Session, Solved
from .simulator import Change

# Inverters have settled when none is further from the IEEE 1547 curves than this share of its kVA.
CURVE_TOLERANCE = 0.002
CURVE_ITERATIONS = 100


class GridlabdPlant:
    """The `Plant` of a .glm file.

    GridLAB-D's inverter objects cannot give reactive power beyond what the panels give, so each PV
    system injects through a load object, and its inverter only tells what power is available.
    """

    def __init__(self, source: FeederSource, settings: PlantSettings) -> None:
        self.model = model = GridlabdModel(source)
        blame = source.scenario or source.path
        self._settings, self._inverters = settings, model.network.inverters
        self._schedule = Schedule(model, settings, blame)
        self._events = deque(
            (event, self._target(event, blame))
            for event in sorted(settings.events, key=lambda event: event.time_s)
        )
        self.notices = (*self._schedule.notices, *self._events_on_automatic_devices())
        count, systems = len(self._inverters.names), model.layout.systems
        self._phasors = np.array([system.rating.phasor for system in systems], complex)
        self._no_panel = np.array([not system.panel for system in systems], bool)
        self._own_kva = np.full(count, np.nan, complex)  # of inverters that follow a dispatch
        self._solved: Solved | None = None
        self._tripped, self._deaf = np.zeros(count, bool), np.zeros(count, bool)
        self._available_kw, self._kva = np.zeros(count), np.zeros(count, complex)
        self._setpoints: Setpoints | None = None
        self._time_s, self._clock_s = settings.start_s, round(settings.start_s)
        self._remote = Remote(model)
        edits = self._remote.with_own_settings(self._schedule.edits())
        start = settings.date.isoformat() if settings.date else None, self._clock_s
        self._session = Session(model.document, source, edits, start, model.layout)
        self._session.simulator.accept()

    def advance(self, time_s: float) -> Measurement:
        self._time_s, changes = time_s, []
        while self._events and self._events[0][0].time_s <= time_s + 1e-9:
            changes += self._happen(*self._events.popleft())
        dispatch = self._setpoints.generator_kva if self._setpoints else np.zeros(0, complex)
        changes += self._schedule.demands(time_s, dispatch)
        irradiance = self._schedule.irradiance_w_m2(time_s)
        own_weather = np.isnan(irradiance)
        profiled_kw = self.model.available_kw(irradiance)
        self._available_kw = np.where(own_weather, self._available_kw, profiled_kw)

        seconds = max(round(time_s) - self._clock_s, 0)
        self._clock_s += seconds
        asked = self._kva if self._settings.volt_var else self._following_setpoints()
        solved = self._solve(asked, changes, seconds)
        if dispatching := self._schedule.batteries(dispatch, solved.stored_kwh):
            solved = self._solve(asked, dispatching)
        self._own_kva = np.where(own_weather & self._no_panel, solved.inverter_kva, np.nan)
        own_kw = np.clip(solved.inverter_kva.real, 0, self._inverters.kva)
        self._available_kw = np.where(own_weather, own_kw, profiled_kw)
        if self._settings.volt_var:
            solved = self._settle_on_curves(solved)
        elif not np.array_equal(asked := self._following_setpoints(), self._kva):
            solved = self._solve(asked)

        given = solved.connected(self._kva)
        return Measurement(
            time_s=time_s,
            demand_kva=solved.demand_kva,
            irradiance_w_m2=np.where(own_weather, solved.irradiance_w_m2, irradiance),
            available_kw=self._available_kw.copy(),
            pv_kw=given.real,
            pv_kvar=given.imag,
            voltage_pu=solved.voltage_pu,
            positions=solved.positions,
            battery_kva=solved.battery_kva,
            stored_kwh=solved.stored_kwh,
        )

    def apply(self, setpoints: Setpoints | None) -> Measurement:
        self._setpoints = setpoints
        present = self._solved.positions if self._solved else self.model.state.positions
        moves = self._remote.command(setpoints, present)
        self._hand_over()
        if moves:
            self._solve(self._kva, moves)
        return self.advance(self._time_s)

    def balance(self) -> Balance:
        assert self._solved is not None
        return self._solved.balance(self._kva)

    def _hand_over(self) -> None:
        if changes := self._remote.handovers(self._session.simulator):
            self._solve(self._kva, changes)

    def close(self) -> None:
        self._session.simulator.close()

    def _target(self, event: Event, blame: Path) -> int:
        if not event.of_control:
            return index_of(event.element, self._inverters.names, "inverter", blame)
        index = index_of(event.element, self.model.controls.names, "control", blame)
        control = self.model.moving[index]
        if isinstance(control, Switch) and control.fuse and event.value > 0.5:
            problem = "GridLAB-D's NR method diverges when a fuse is closed again"
            cure = "Make it a switch in the model."
            raise InputError(blame, f"control {event.element!r}", problem, cure)
        if isinstance(control, Supply):
            problem = "the model's own player or schedule moves this source"
            raise InputError(blame, f"control {event.element!r}", problem, "Change it there.")
        return index

    def _happen(self, event: Event, index: int) -> list[Change]:
        if event.action in ("jam", "free"):
            self._remote.jam(index, event.action == "jam")
            self._hand_over()
            return []
        if event.action != "set":
            self._tripped[index] = event.action == "trip"
            self._deaf[index] = event.action == "ignore"
            return []
        control = self.model.moving[index]
        assert not isinstance(control, Supply)
        taken_over = control.taken_over() if isinstance(control, Switch) else []
        if taken_over and self._solved:
            self._solve(self._kva, taken_over)
        return [*taken_over, *control.moved_to(event.value)]

    def _events_on_automatic_devices(self) -> list[str]:
        moved = [self.model.moving[k] for event, k in self._events if event.action == "set"]
        capacitors = {c.control.name for c in moved if isinstance(c, Switch) and c.automatic}
        taps = {c.control.name for c in moved if isinstance(c, Tap) and c.band}
        found = {
            "A capacitor stays under manual control from its first event": capacitors,
            "The regulator's control may move a tap again after its event": taps,
        }
        return [f"{what}: {listing(sorted(names))}." for what, names in found.items() if names]

    def _solve(self, kva: Complexes, changes: Sequence[Change] = (), seconds: int = 0) -> Solved:
        systems, changes = self.model.layout.systems, list(changes)
        for k in np.flatnonzero(kva != self._kva):
            changes += pv.injecting(systems[k], complex(kva[k]))
        self._kva = kva
        if changes or seconds or not self._solved:
            self._solved = self._session.solve(changes, seconds, kva)
        return self._solved

    def _unless_faulty(self, kw: Floats, kvar: Floats) -> Complexes:
        kva = np.where(self._deaf, self._available_kw, kw + 1j * kvar)
        kva = np.where(self._own_kva.real < 0, self._own_kva, kva)  # setpoints only limit output
        return np.where(self._tripped, 0j, kva)

    def _following_setpoints(self) -> Complexes:
        available, setpoints = self._available_kw, self._setpoints
        if setpoints is None:
            size = np.minimum(available / np.maximum(self._phasors.real, 1e-9), self._inverters.kva)
            kva = np.where(np.isnan(self._own_kva), size * self._phasors, self._own_kva)
            return self._unless_faulty(kva.real, kva.imag)
        factor = self._settings.min_power_factor
        given = delivered(self._inverters, setpoints.p_kw, setpoints.q_kvar, available, factor)
        return self._unless_faulty(*given)

    def _following_curves(self, solved: Solved) -> Complexes:
        branches, available = self._inverters.branches, self._available_kw
        across = abs(self._session.pv_across @ solved.v) / branches.rated_pu
        voltage = np.bincount(branches.device, across * branches.share).astype(float)
        kw, kvar = volt_var_setpoints(self._inverters, voltage, available)
        if self._settings.min_power_factor > 0:
            kvar = np.where(available > 0, kvar, 0.0)
        return self._unless_faulty(kw, kvar)

    def _settle_on_curves(self, solved: Solved) -> Solved:
        """Move towards the curves in steps that the last response sizes (Barzilai and Borwein)."""
        kva, share = np.maximum(self._inverters.kva, 1e-9), 0.5
        gap = (self._following_curves(solved) - self._kva) / kva
        for _ in range(CURVE_ITERATIONS):
            if abs(gap).max(initial=0) <= CURVE_TOLERANCE:
                break
            step = share * gap
            solved = self._solve(self._kva + step * kva)
            before, gap = gap, (self._following_curves(solved) - self._kva) / kva
            response = before - gap
            share = float(np.vdot(step, response).real / (np.vdot(response, response).real + 1e-30))
            share = min(max(share, 0.02), 1.0)
        else:
            raise self._session.simulator.failure("found no steady state on the IEEE 1547 curves")
        # No inverter may be left above what it has, however small the gap.
        limit = np.where(self._tripped, 0.0, self._available_kw)
        if (self._kva.real > limit).any():
            solved = self._solve(np.minimum(self._kva.real, limit) + 1j * self._kva.imag)
        return solved
