"""A feeder as OpenDSS reads it."""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from dss import DSSException

from ...solver.arrays import Bools, Complexes, Floats
from ...solver.errors import InputError, VoltpursuitError
from ...solver.network import Network
from ...solver.positions.stamps import Stamp
from ..controls import Controls
from ..feeder import FeederSource, Geometry
from ..inverters import voltage_factor
from ..probes import build_probes
from ..signals import Measurement
from . import engine, grid, reuse
from .added import add_devices
from .bases import fit_bases
from .circuit import Compiled, compile_circuit
from .controls import find_controls, read_sensing, regulators
from .devices import read_demands, read_panels
from .geometry import read_geometry
from .misrated import at_constant_power, find_misrated
from .notices import review
from .refusals import singular
from .scout import CrashError, scouted, unscouted
from .shapes import read_shapes, shaped_demand
from .stamps import read_stamps
from .star_points import reconnect_in_delta
from .storage import measure_batteries, read_batteries
from .taps import Tapped


class OpenDSSModel:
    """The `FeederModel` of a .dss file, with an engine of its own.

    A plant reads it without `inverter_controls`: a limit that they once set cannot be lifted.
    """

    def __init__(self, source: FeederSource, inverter_controls: bool = True) -> None:
        self._dss = reuse.take_engine()
        self._lease = weakref.finalize(self, reuse.return_engine, self._dss)
        self._lease.atexit = False
        self._path = source.path
        try:
            self._read(source, inverter_controls)
        except DSSException as error:
            self.close()
            problem = f"OpenDSS cannot solve it: {engine.message(error)}"
            raise InputError(source.path, "", problem, "Correct the model.") from None
        except CrashError:
            self._lease.detach()
            raise
        except InputError:
            self.close()
            raise

    @property
    def dss(self) -> engine.Engine:
        if not self._lease.alive:  # the engine may hold another's circuit by now
            raise VoltpursuitError(f"The model {self._path} is closed.")
        return self._dss

    def _read(self, source: FeederSource, inverter_controls: bool) -> None:
        dss = self.dss
        compiled, at_rest = self._compile(inverter_controls)
        self.grid, refitted = fit_bases(dss, grid.read_grid(dss), compiled.gives_bases)
        reconnected = [] if self.tolerance else reconnect_in_delta(dss, self.grid)
        notices = compiled.notices + refitted + reconnected
        if added := source.added_pv or source.added_batteries:
            add_devices(dss, self.grid, source)
        if added or reconnected:
            at_rest = self._settle()
            self.grid = grid.read_grid(dss)  # the controls have answered the new power
        if self.tolerance is None:
            notices.append("OpenDSS finds no power flow at the operating point of the files.")
        elif self.tolerance == engine.LOOSE_TOLERANCE:
            notices.append(f"OpenDSS's power flow settles only to {self.tolerance:g} pu.")
        if self.tolerance and not at_rest:
            notices.append("The model's controls do not come to rest; they stay where they got to.")
        base_v = self.grid.nodes.base_v
        self._voltages = engine.volts(dss) / base_v * (1.0 if self.tolerance else np.nan)
        self.demands, self.panels = read_demands(dss, base_v), read_panels(dss, base_v)
        self.movable = find_controls(dss, self.grid)
        self.controls = Controls(actuator.describe(dss) for actuator in self.movable)
        self._sensing = read_sensing(dss, self.grid)
        switched = {one.element for one in self.movable if one.kind == "switch"}
        stamped = [one.kind == "tap" and one.element not in switched for one in self.movable]
        self._taps = np.flatnonzero(stamped)
        self._tapped: tuple[bytes, Tapped] | None = None  # for the other controls as they last were
        self.network = network = self._first_network()
        voltages = engine.volts(dss) / base_v
        misrated = find_misrated(network, voltages) & bool(self.tolerance)
        self.state = self._read_state(misrated)
        self.notices = (*notices, *review(dss, network, self.state, misrated))
        self.network = replace(
            network, inverters=at_constant_power(network.inverters, misrated, voltages)
        )
        self._geometry = read_geometry(dss, self.grid)

    def _compile(self, inverter_controls: bool) -> tuple[Compiled, bool]:
        """Read and solve the files, behind a scout unless they are known to be safe."""
        path, dss = self._path.absolute(), self.dss
        known = reuse.has_survived(path) or reuse.has_survived((path, inverter_controls))
        with unscouted() if known else scouted(self._path, self.close, inverter_controls) as step:
            compiled = compile_circuit(dss, self._path, inverter_controls, step)
            at_rest = self._settle()
        if not known:
            either_way = not any(engine.count(dss, kind) for kind in engine.INVERTER_CONTROLS)
            reuse.note_survival(path if either_way else (path, inverter_controls), compiled.files)
        return compiled, at_rest

    def _settle(self) -> bool:
        """Solve, and leave finite voltages even where no power flow exists."""
        dss = self.dss
        tolerance = dss.Solution.Convergence()
        if not dss.Solution.Converged():
            dss.YMatrix.SolutionInitialized(False)
        at_rest = engine.solve_with_controls(dss)
        self.tolerance = engine.refine(dss) or engine.solve_afresh(dss)
        dss.Solution.Convergence(tolerance)
        if self.tolerance is None:
            engine.restart(dss)
        if not np.isfinite(engine.volts(dss)).all():
            raise singular(dss, self._path)
        if dss.Solution.SystemYChanged():
            engine.rebuild(dss)
        return at_rest

    def _first_network(self) -> Network:
        nodes, elements = self.grid.nodes, self.grid.elements
        moving = {control.element for control in self.movable}
        # Summed apart from the rest, since taking a switch's 1e11 pu out again would leave noise.
        self._moving = {key: part for key, part in elements.items() if key in moving}
        self._fixed = grid.admittance(
            (part for key, part in elements.items() if key not in moving), nodes.base_v
        )
        loads, inverters = self.demands.loads, self.panels.inverters
        devices = loads.branches, inverters.branches
        served = {nodes.bus[node] for branches in devices for node in branches.start}
        matrix = self._fixed + grid.admittance(self._moving.values(), nodes.base_v)
        return Network(
            nodes=replace(nodes, energised=grid.energised(matrix, self.grid.source, devices)),
            admittance=matrix,
            source=self.grid.source,
            loads=loads,
            inverters=inverters,
            probes=build_probes(
                nodes, served, self.grid.ungrounded, self.grid.neutral, self.grid.high_legs
            ),
            lines=grid.rated_lines(elements.values(), nodes),
            regulators=regulators(self._sensing, elements, nodes.base_v),
            floating=grid.floating(self.grid, devices),
            batteries=read_batteries(self.dss, loads.names),
        )

    def _read_state(self, misrated: Bools) -> Measurement:
        dss, panels = self.dss, self.panels
        mode = engine.TIME_MODES.get(dss.Solution.Mode())
        time_s = 3600 * dss.Solution.DblHour() if mode else 0.0
        shapes = read_shapes(dss, dss.Loads) if mode else None
        multiplier = dss.Solution.LoadMult()
        demand = shaped_demand(self.demands, shapes, time_s, multiplier, mode == "yearly")
        pv_kw, pv_kvar = engine.pv_output(dss)
        factor = voltage_factor(panels.inverters, self._voltages) if self.tolerance else 1.0
        irradiance, temperature = panels.irradiance_w_m2, panels.temperature_c
        if mode:
            irradiance = irradiance * read_shapes(dss, dss.PVsystems).at(time_s).real
            heat = read_shapes(dss, dss.PVsystems, temperature=True)
            temperature = np.where(heat.present, heat.at(time_s).real, temperature)
        available = panels.available_kw(panels.direct_kw(irradiance, temperature))
        live = self.network.live_rows(self.network.probes.rows)
        battery_kva, stored_kwh = measure_batteries(dss, self.network.batteries)
        return Measurement(
            time_s=time_s,
            demand_kva=self.demands.with_measured(dss, demand),
            irradiance_w_m2=irradiance,
            available_kw=available * np.where(misrated, factor, 1.0),
            pv_kw=pv_kw * factor,
            pv_kvar=pv_kvar * factor,
            voltage_pu=np.where(live, np.abs(self.network.probes.rows @ self._voltages), np.nan),
            positions=np.array([control.read(dss) for control in self.movable], float),
            battery_kva=battery_kva,
            stored_kwh=stored_kwh,
        )

    def network_at(self, positions: Floats) -> Network:
        """The network with the controls at other positions. NaN leaves one as the files do."""
        moved: Bools = np.abs(positions - self.state.positions) > 1e-12
        if not np.count_nonzero(moved):
            return self.network
        wanted, start = np.where(moved, positions, self.state.positions), self.state.positions
        ratios, wanted[self._taps] = wanted[self._taps], start[self._taps]
        if self._tapped is None or self._tapped[0] != wanted.tobytes():
            taps = [self.movable[k] for k in self._taps]
            parts = self._sensing, taps, self._tap_stamps, start[self._taps]
            self._tapped = wanted.tobytes(), Tapped(self._rebuilt(wanted), self.grid, *parts)
        return self._tapped[1].at(ratios)

    @cached_property
    def _tap_stamps(self) -> tuple[Stamp, ...]:
        return self.stamps(self._taps.tolist()) if len(self._taps) else ()

    def _rebuilt(self, positions: Floats) -> Network:
        """The network at these positions, as the engine gives it."""
        if not (moved := positions != self.state.positions).any():
            return self.network
        dss, nodes = self.dss, self.network.nodes
        keys = {self.movable[k].element for k in np.flatnonzero(moved)}
        wanted = positions.tolist()
        chosen = [(c, x) for c, x in zip(self.movable, wanted, strict=True) if c.element in keys]
        before = [(control, control.read(dss)) for control, _ in chosen]
        for control, position in chosen:
            control.move(dss, position)
        engine.rebuild(dss)
        changed = {}
        for key in keys:
            dss.Circuit.SetActiveElement(key)
            changed[key] = replace(self._moving[key], admittance=engine.primitive(dss))
        for control, position in before:  # a plant may be running on the same engine
            control.move(dss, position)

        moving = self._moving | changed
        matrix = self._fixed + grid.admittance(moving.values(), nodes.base_v)
        network = replace(
            self.network,
            admittance=matrix,
            regulators=regulators(self._sensing, moving, nodes.base_v),
        )
        devices = network.loads.branches, network.inverters.branches
        nodes = replace(nodes, energised=grid.energised(matrix, network.source, devices))
        if any(control.kind == "switch" for control, _ in chosen):
            lines = grid.rated_lines((self.grid.elements | changed).values(), nodes)
            network = replace(network, lines=lines)
        return replace(network, nodes=nodes)

    def stamps(self, controls: Sequence[int]) -> tuple[Stamp, ...]:
        return read_stamps(self.dss, self.grid, self.movable, controls)

    def available_kw(self, irradiance_w_m2: Floats) -> Floats:
        panels = self.panels
        return panels.available_kw(panels.direct_kw(irradiance_w_m2, panels.temperature_c))

    def nominal_loads(self) -> list[tuple[str, float]]:
        kw = self.demands.base_kva.real.tolist()
        names = self.network.loads.names
        return list(zip(names, kw + [0.0] * (len(names) - len(kw)), strict=True))

    def node_voltages(self) -> Complexes:
        """NaN where OpenDSS finds no power flow."""
        return self._voltages.copy()

    def geometry(self) -> Geometry:
        return self._geometry

    def close(self) -> None:
        self._lease()
