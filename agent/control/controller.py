"""Measurements in, decision out. Needs no HELICS, and repeats exactly on the same inputs."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...federates.feeder import FeederModel
from ...federates.signals import Measurement, Setpoints
from ...solver.arrays import Complexes, Floats
from ...solver.driver import Budget
from ...solver.errors import VoltpursuitError
from ...solver.network import Network
from ...solver.opf.feeder import FeederSolver
from ...solver.problem import Conditions, Problem, Window
from ...solver.solution import Slack
from .constants import FIRST_LOAD_STEP, METERED_PU, ROUGH_PU
from .decision import ControlSettings, Decision
from .feedback import Feedback
from .forecast import Forecast, Forecaster, Sun
from .generators import Generators
from .margins import Margins
from .planner import Planner
from .positions.supervisor import Supervisor
from .positions.takeover import TakenOver
from .preview import Preview
from .regulators import tap_response, working_taps
from .response import Response
from .storage.dispatch import Storage


class Controller:
    def __init__(self, model: FeederModel, problem: Problem, settings: ControlSettings) -> None:
        if settings.commanded.controls:
            model = TakenOver(model, settings.commanded.controls)
            problem = replace(problem, network=model.network)
        self._model, self._settings = model, settings
        self._problem = replace(problem, network=self._as_metered(problem.network))
        inverters, self._probes = problem.network.inverters, len(problem.v_max)
        self._solver = FeederSolver(self._problem, settings.method, settings.qp)
        lag = math.ceil(settings.delay_s / settings.interval_s)
        self._response = Response(
            inverters, problem.min_power_factor * settings.holds_power_factor, lag
        )
        self._feedback = Feedback(self._probes)
        self._forecaster = Forecaster(
            inverters, self._probes, settings.interval_s, settings.horizon_s
        )
        self._preview = Preview(self._solver, self._response)
        self._positions = model.state.positions
        self._regulated = model.controls.indices(problem.network.regulators.taps)
        self._generators = Generators(problem.generators, lag)
        self._demand_kva: Complexes | None = None
        self._state: Complexes | None = None
        self._ramping = False
        self._rebase(rewired=True)
        self._supervisor: Supervisor | None = None
        if settings.commanded.controls:
            self._supervisor = Supervisor(
                model, problem, settings.commanded, settings.interval_s, lag
            )
        self.storage: Storage | None = None
        if any(generator.kva is not None for generator in problem.generators):
            times_s = settings.interval_s, settings.delay_s
            self.storage = Storage(model, problem, settings.storage, *times_s)

    def warm_up(self) -> None:
        """Load the compiled code, so that the first decision does not wait for it."""
        self._solver.warm_up()
        if self.storage:
            self.storage.warm_up()
        self._response.output(self._response.last, self._problem.network.inverters.kva)

    def decide(self, measurement: Measurement, budget: Budget | None = None) -> Decision:
        began, budget = time.perf_counter(), budget or Budget(self._settings.most_iterations)
        supervisor, positions = self._supervisor, measurement.positions
        self._follow(supervisor.observe(measurement.time_s, positions) if supervisor else positions)
        available_kw = self._available_kw(measurement)
        kw, kvar = self._response.observe(measurement, available_kw)
        demand_kva = measurement.demand_kva
        generator_kva = self._generators.observe(demand_kva)
        if storage := self.storage:
            generator_kva = storage.observe(measurement, available_kw, generator_kva)
        output = Setpoints(kw, kvar, generator_kva)
        model_error_pu = self._learn(demand_kva, output, measurement.voltage_pu)

        sun = self._forecaster.sun(available_kw)

        def planner_at(positions: Floats | None = None) -> Planner:
            if positions is not None:
                self._follow(positions)
            forecast, fair = self._forecast(demand_kva, available_kw, sun), self._settings.fair
            if storage:
                forecast = self._with_batteries(storage, forecast)
            return Planner(self._solver, self._preview, self._margins, forecast, fair, budget)

        plan = supervisor.decide(planner_at, budget) if supervisor else planner_at().plan()
        solution = plan.solution
        setpoints = Setpoints(solution.p_kw, solution.q_kvar, solution.generator_kva)
        setpoints = self._response.probing(setpoints, available_kw, sun[1])
        if supervisor:
            setpoints = replace(setpoints, positions=supervisor.command())
        if storage:
            setpoints = storage.command(setpoints)
        self._response.sent(setpoints)
        self._generators.asked.append(solution.generator_kva)
        self._ramping = True
        expected = self._feedback.true_pu(np.abs(solution.voltages))[self._limited]
        return Decision(
            time_s=measurement.time_s,
            setpoints=setpoints,
            available_kw=available_kw,
            status=solution.status,
            cost=solution.cost,
            iterations=max(budget.iterations, solution.iterations),
            solve_s=time.perf_counter() - began,
            slacks=self._as_measured(solution.slacks),
            v_min_pu=float(expected[expected.argmin()]) if len(expected) else np.nan,
            v_max_pu=float(expected[expected.argmax()]) if len(expected) else np.nan,
            model_error_pu=model_error_pu,
            margin_pu=plan.margin_pu,
            unresponsive=self._response.names,
            de_energised=self._de_energised,
            stopped_early=budget.exhausted,
            fairness_kw=plan.fairness_kw,
            charges=solution.charges,
            devices=supervisor.devices() if supervisor else None,
            storage=storage.state(setpoints) if storage else None,
        )

    def override(self, setpoints: Setpoints | None) -> None:
        """Note what went out in place of a decision. None: the inverters were released."""
        self._response.sent(setpoints)
        if self._supervisor:
            self._supervisor.override(setpoints)
        if self.storage:
            self.storage.override(setpoints)

    def checkpoint(self) -> dict[str, NDArray[Any]]:
        """What has been learnt so far."""
        last = self._response.last
        saved = {"p_kw": last.p_kw.copy(), "q_kvar": last.q_kvar.copy()}
        for name, (part, field) in self._memories().items():
            saved[name] = np.array(getattr(part, field))
        saved |= self._supervisor.checkpoint() if self._supervisor else {}
        return saved | self._solver.checkpoint()

    def restore(self, saved: Mapping[str, NDArray[Any]]) -> None:
        """Go on from a checkpoint. What does not fit this feeder is left out."""
        self._solver.restore(saved)
        if self._supervisor:
            self._supervisor.restore(saved)
        count = len(self._response.tripped)
        for name, (part, field) in self._memories().items():
            if name in saved and saved[name].shape == np.shape(getattr(part, field)):
                setattr(part, field, np.array(saved[name]))
        self._response.take_stock()
        if all(np.shape(saved.get(name, 0)) == (count,) for name in ("p_kw", "q_kvar")):
            self._response.resume(Setpoints(np.array(saved["p_kw"]), np.array(saved["q_kvar"])))
            self._ramping = True

    def _memories(self) -> dict[str, tuple[object, str]]:
        """The names in a checkpoint are a stored format."""
        return {
            "tripped": (self._response, "tripped"),
            "ignoring": (self._response, "ignoring"),
            "stuck_kvar": (self._response, "stuck_kvar"),
            "reach_kvar": (self._response, "reach_kvar"),
            "reach_kva": (self._response, "reach_kva"),
            "bias": (self._feedback, "bias"),
            "gain_sums": (self._feedback, "sums"),
            "surprise": (self._feedback, "residuals"),
            "sun_swing": (self._forecaster, "swing"),
            "load_mean_square": (self._forecaster, "mean_square"),
            "load_steps": (self._forecaster, "steps_seen"),
            "shade": (self._margins, "shade"),
            **(self.storage.memories() if self.storage else {}),
        }

    def _forecast(self, demand_kva: Complexes, available_kw: Floats, sun: Sun) -> Forecast:
        problem, feedback, taps = self._problem, self._feedback, None
        v_min, v_max, margin_pu = problem.v_min, problem.v_max, self._forecaster.margin_pu()
        window = self._response.planned_around(self._window(available_kw))
        window = self._generators.planned_around(window, len(available_kw))
        now = Conditions(demand_kva, available_kw, window, priced=True)
        if feedback.active:
            feedback.settle_bias(self._margins.controllability)
            v_min, v_max = feedback.model_pu(v_min), feedback.model_pu(v_max)
            now = replace(now, v_min=v_min, v_max=v_max)
            margin_pu = margin_pu + self._settings.margins * feedback.uncertainty_pu()
        if self._tap_response is not None and self._state is not None:
            ratios = self._positions[self._regulated]
            taps = working_taps(problem.network, self._tap_response, self._state, ratios)
        return Forecast(now, v_min, v_max, *sun, margin_pu, taps)

    def _with_batteries(self, storage: Storage, forecast: Forecast) -> Forecast:
        """With each battery's range and scheduled power, from a new schedule if one is due."""
        if storage.is_due(self._problem):
            taps = forecast.taps
            ahead = replace(forecast.now, tap_response=taps.response if taps else None)
            moves = self._supervisor.open_moves() if self._supervisor else None
            storage.renew(self._problem, ahead, self._margins.at(forecast, present=True), moves)
        return replace(forecast, now=replace(forecast.now, generator_kw=storage.terms()))

    def _as_metered(self, network: Network) -> Network:
        """An inverter's setpoints and readings are at its terminals, whatever the voltage."""
        network = network.with_constant_power_inverters()
        return network.with_constant_power_loads() if self._settings.metered_demand else network

    def _follow(self, positions: Floats) -> None:
        """Bring the model to the measured taps, capacitors and switches."""
        if np.count_nonzero(moved := np.abs(positions - self._positions) > 1e-6):
            self._positions = np.where(np.isnan(positions), self._positions, positions)
            network = self._as_metered(self._model.network_at(self._positions))
            self._problem = replace(self._problem, network=network)
            self._solver.update(self._problem)
            self._rebase(rewired=bool(moved[self._model.controls.of_kind("switch")].any()))

    def _rebase(self, rewired: bool) -> None:
        problem, network, settings = self._problem, self._problem.network, self._settings
        if rewired:
            self._state = None
            self._response.energised = network.live_devices(network.inverters)
            limited = np.isfinite(problem.v_min) | np.isfinite(problem.v_max)
            self._live = network.live_rows(network.probes.rows)
            self._limited = np.flatnonzero(limited & self._live)
            lost = self._model.network.nodes.energised & ~network.nodes.energised
            self._de_energised = tuple(dict.fromkeys(compress(network.nodes.bus, lost)))
            follows = settings.margins and settings.method == "fast"
            self._tap_response = tap_response(self._model, self._positions) if follows else None
            self._margins = Margins(self._solver, self._tap_response)
        if (idle := self._solver.unloaded()) is None:
            raise VoltpursuitError("The feeder has no power flow even with every load off.")
        self._feedback.rebase(network, self._live, idle.state[:-1], idle.magnitudes[: self._probes])

    def _available_kw(self, measurement: Measurement) -> Floats:
        available_kw = measurement.available_kw
        if np.count_nonzero(unknown := np.isnan(available_kw)):
            by_sun = self._model.available_kw(np.nan_to_num(measurement.irradiance_w_m2))
            available_kw = np.where(unknown, by_sun, available_kw)
        return np.maximum(available_kw, 0.0)

    def _learn(self, demand_kva: Complexes, units: Setpoints, measured_pu: Floats) -> float:
        """Hold the model against the meters, and the loads against the last ones."""
        point = self._solver.voltages(demand_kva, units, self._state, METERED_PU)
        last_kva, self._demand_kva = self._demand_kva, demand_kva
        self._state = None if point is None else point.state
        if point is None:
            return np.nan
        model_pu = point.magnitudes[: self._probes]
        if self._settings.horizon_s > 0:
            if last_kva is None:
                last_kva = (1.0 - FIRST_LOAD_STEP) * demand_kva
            then = self._solver.voltages(last_kva, units, point.state, ROUGH_PU)
            if then is not None:
                self._forecaster.load_moved(model_pu - then.magnitudes[: self._probes])
        return self._feedback.observe(measured_pu, model_pu, self._settings.feedback)

    def _window(self, available_kw: Floats) -> Window | None:
        """The ramps and, where Q does not follow the sun, the power factor at the present sun."""
        window = self._ramps()
        if self._settings.holds_power_factor or not self._problem.min_power_factor:
            return window
        window, most = (
            window or Window.open(len(available_kw)),
            self._problem.q_per_p * available_kw,
        )
        least_kvar, most_kvar = np.clip([window.q_min_kvar, window.q_max_kvar], -most, most)
        return replace(window, q_min_kvar=least_kvar, q_max_kvar=most_kvar)

    def _ramps(self) -> Window | None:
        settings, last = self._settings, self._response.last
        rates = settings.ramp_kw_per_s, settings.ramp_kvar_per_s
        if not self._ramping or rates == (None, None):
            return None
        kva = self._problem.network.inverters.kva
        kw, kvar = (kva * (2.0 if rate is None else rate * settings.interval_s) for rate in rates)
        return Window(last.p_kw - kw, last.p_kw + kw, last.q_kvar - kvar, last.q_kvar + kvar)

    def _as_measured(self, slacks: tuple[Slack, ...]) -> tuple[Slack, ...]:
        """Voltage slacks in the feeder's terms, where feedback has rescaled the model's."""
        if not slacks or (scale := 1.0 + self._feedback.gain) == 1.0:
            return slacks
        return tuple(
            s._replace(value=scale * s.value, per_unit=scale * s.per_unit) if s.unit == "pu" else s
            for s in slacks
        )
