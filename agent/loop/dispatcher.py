"""Always an answer: the controller's if it has a sound one, else the fallback."""

import logging
from dataclasses import replace

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.inverters import delivered
from ...federates.signals import Measurement, Setpoints
from ...solver.driver import Budget
from ...solver.network import Inverters
from ..control.controller import Controller
from ..control.decision import Decision
from ..record.entries import Reply
from ..scenario import Scenario
from .fallback import Fallback

LOG = logging.getLogger("voltpursuit.agent")
ROUND_OFF = 1e-3  # a setpoint beyond a rating by this share is clipped; one further out is a fault


class Dispatcher:
    """The part of the agent that a replay runs again. The same calls give the same replies."""

    def __init__(self, scenario: Scenario, model: FeederModel) -> None:
        self._model, self.problem = model, scenario.problem(model)
        settings = scenario.control_settings(model)
        self.controller = Controller(model, self.problem, settings)
        self._inverters = model.network.inverters
        self._exact, self._rounded = (_Ratings(self._inverters, x) for x in (1e-9, ROUND_OFF))
        self._full_sun = np.full(len(self._inverters.kva), np.inf)
        self.fallback = Fallback(
            scenario.safety,
            scenario.time.interval_s,
            self._inverters,
            self.problem.min_power_factor,
            len(model.controls) if settings.commanded.controls else 0,
            self.problem.generators,
        )
        self.notices = settings.storage.notices
        self._watching = scenario.field.watching
        self._faults: set[type[Exception]] = set()

    def answer(self, measurement: Measurement, skipped: str, budget: Budget | None) -> Reply:
        """`skipped` is the cause, if there is one, for which no solve is to be tried."""
        if self._watching:  # nothing that we decide is in force, so nobody can disobey it
            found = Setpoints(self._inverters.kva, np.nan_to_num(measurement.pv_kvar))
            self.controller.override(found)
        decision = None if skipped else self._decide(measurement, budget)
        if decision is not None and decision.status != "failed":
            self.fallback.renew(measurement.time_s, decision.setpoints)
            return Reply(decision.setpoints, decision.available_kw, decision)
        stage, setpoints = self.fallback.at(measurement.time_s)
        self.controller.override(setpoints)
        from_sun = self._model.available_kw(np.nan_to_num(measurement.irradiance_w_m2))
        given = measurement.available_kw
        available_kw = np.where(np.isnan(given), from_sun, given)
        return Reply(setpoints, available_kw, decision, stage, skipped or "solver_failure")

    def _decide(self, measurement: Measurement, budget: Budget | None) -> Decision | None:
        try:
            decision = self.controller.decide(measurement, budget)
        except Exception as error:  # whatever it was, the inverters still need setpoints
            if type(error) not in self._faults:
                self._faults.add(type(error))
                LOG.error("The solver failed: %s: %s", type(error).__name__, error)
                LOG.debug("Its traceback:", exc_info=True)
            return None
        if decision.status == "failed" or self._exact.hold(decision.setpoints):
            return decision
        if not self._rounded.hold(decision.setpoints):
            return replace(decision, status="failed", slacks=())
        setpoints = decision.setpoints
        p_kw, q_kvar = delivered(self._inverters, setpoints.p_kw, setpoints.q_kvar, self._full_sun)
        return replace(decision, setpoints=replace(setpoints, p_kw=p_kw, q_kvar=q_kvar))


class _Ratings:
    """The inverters' ratings, each widened by a share of its kVA."""

    def __init__(self, inverters: Inverters, tolerance: float) -> None:
        margin = tolerance * (1 + inverters.kva)
        self._least_kw, self._most_kva = -margin, inverters.kva + margin
        self._least_kvar = -inverters.absorb_kvar - margin
        self._most_kvar = inverters.inject_kvar + margin

    def hold(self, setpoints: Setpoints) -> bool:
        """Whether each setpoint is a number within them."""
        p_kw, q_kvar, units_kva = setpoints.p_kw, setpoints.q_kvar, setpoints.generator_kva
        within = (p_kw >= self._least_kw) & (np.hypot(p_kw, q_kvar) <= self._most_kva)
        within &= (q_kvar >= self._least_kvar) & (q_kvar <= self._most_kvar)
        return bool(within.all() and (not len(units_kva) or np.isfinite(units_kva).all()))
