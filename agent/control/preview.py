"""What given setpoints would do to the feeder under the present, a dimmer or a brighter sun."""

from dataclasses import replace

import numpy as np

from ...federates.signals import Setpoints
from ...solver.arrays import Complexes, Floats
from ...solver.opf.feeder import Assessment, FeederSolver
from ...solver.problem import Conditions
from ...solver.solution import Solution
from .constants import PREDICTION_PU, ROUGH_PU
from .forecast import Forecast
from .response import Response


class Preview:
    def __init__(self, solver: FeederSolver, response: Response) -> None:
        self._solver, self._response = solver, response
        self._states: dict[int | str, Complexes] = {}  # a warm start for each sun

    def output(self, plan: Solution, available_kw: Floats) -> Setpoints:
        """What the units give under a plan's setpoints."""
        return Setpoints(*self._response.output(plan, available_kw), plan.generator_kva)

    def room(self, used: Floats) -> Floats:
        """The kW that each rating leaves beside these kvar, or the reverse."""
        return np.sqrt(np.maximum(self._solver.problem.network.inverters.kva**2 - used**2, 0.0))

    def now(self, forecast: Forecast, plan: Solution) -> Assessment | None:
        return self._under(forecast.now, plan, "now")

    def shade(self, forecast: Forecast, plan: Solution) -> tuple[Floats, Floats]:
        """The plan's voltages, and how many pu above and below them they go as the sun dims.

        The extremes lie at the dimmest, or where the power-factor limit starts to cut Q.
        """
        problem, taps, sunny = self._solver.problem, forecast.taps, np.abs(plan.voltages)
        shade = np.zeros((2, len(sunny)))
        if forecast.low_kw is forecast.high_kw:
            return sunny, shade
        if taps:
            sensed = np.abs(problem.network.regulators.rows @ plan.node_voltages)
            sunny = taps.settled(np.concatenate([sunny, sensed]))
        knee_kw = np.abs(plan.q_kvar) / max(problem.q_per_p, 1e-9)
        suns = [forecast.low_kw]
        if np.count_nonzero(knee_kw > forecast.low_kw):
            suns.append(np.maximum(knee_kw, forecast.low_kw))
        for level, sun_kw in enumerate(suns):
            output, guess = self.output(plan, sun_kw), self._states.pop(level, None)
            if dim := self._solver.voltages(forecast.now.demand_kva, output, guess, ROUGH_PU):
                self._states[level], dim_pu = dim.state, dim.magnitudes
                rise = (taps.settled(dim_pu) if taps else dim_pu[: len(sunny)]) - sunny
                np.maximum(shade[0], rise, out=shade[0])
                np.maximum(shade[1], -rise, out=shade[1])
        return sunny, shade

    def dimmest_pu(self, forecast: Forecast, plan: Solution) -> Floats | None:
        """The voltages in the least sun that may come; None if the sun will stay."""
        if forecast.low_kw is forecast.high_kw or plan.status == "failed":
            return None
        output, guess = self.output(plan, forecast.low_kw), self._states.get(0)
        dim = self._solver.voltages(forecast.now.demand_kva, output, guess, ROUGH_PU)
        return None if dim is None else dim.magnitudes[: len(plan.voltages)]

    def lifted(
        self, forecast: Forecast, plan: Solution, suns: tuple[Floats, ...], full_kw: Floats
    ) -> Solution:
        """Let those that may give `full_kw` follow the first of `suns` that worsens no limit."""
        if (before := self.now(forecast, plan)) is None:
            return plan
        window = forecast.now.window
        room_kw = self.room(plan.q_kvar) * (plan.p_kw >= full_kw - 1e-6)
        room_kw = room_kw if window is None else np.minimum(room_kw, window.p_max_kw)
        for sun_kw in suns:
            lifted = replace(plan, p_kw=np.maximum(plan.p_kw, np.minimum(sun_kw, room_kw)))
            after = self._under(forecast.brightest(available_kw=sun_kw), lifted, "bright")
            allowed = np.maximum(before.excess, 0.0) + PREDICTION_PU * (sun_kw is forecast.high_kw)
            if after and (after.excess <= allowed + ROUGH_PU).all():
                return lifted
        return plan

    def _under(self, conditions: Conditions, plan: Solution, sun: str) -> Assessment | None:
        if plan.status == "failed":
            return None
        output = self.output(plan, conditions.available_kw)
        if point := self._solver.assess(conditions, output, self._states.pop(sun, None)):
            self._states[sun] = point.state
        return point
