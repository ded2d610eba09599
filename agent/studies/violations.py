"""Which voltage violations a fleet adds to those that the feeder has without it.

Step by step and probe by probe: a limit that holds without the fleet must still hold, a broken one
must get no worse, and no voltage may be lost to an outage or a failed power flow.
"""

from typing import Any

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.signals import Measurement
from ...solver.arrays import Floats, Ints
from ..record.plant_ledger import BAND_TOLERANCE_PU
from ..scenario import Scenario


class Baseline:
    """The violations without the fleet. Only they are kept, so a long run takes little memory."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.probes: tuple[str, ...] = ()
        self.outside: dict[float, tuple[Ints, Floats]] = {}  # by time: which probes, and where
        self.dark: dict[float, int] = {}  # by time: how many limited probes have no voltage

    def watch(self, model: FeederModel) -> "Baseline":
        problem, self.probes = self._scenario.problem(model), model.network.probes.names
        self._low, self._high = problem.v_min, problem.v_max
        self._limited = np.isfinite(self._low) | np.isfinite(self._high)
        return self

    def __call__(self, state: Measurement) -> None:
        voltage = state.voltage_pu
        beyond = np.maximum(voltage - self._high, self._low - voltage)
        if len(places := np.flatnonzero(beyond > BAND_TOLERANCE_PU)):
            self.outside[state.time_s] = places, voltage[places]
        if dark := int(np.isnan(voltage[self._limited]).sum()):
            self.dark[state.time_s] = dark


class AddedViolations:
    """Watches one case. The limiting bus is the one furthest beyond what it is allowed.

    Where none is beyond, it is the one nearest its upper limit at the step of most curtailment.
    """

    def __init__(self, scenario: Scenario, baseline: Baseline) -> None:
        self._scenario, self._baseline = scenario, baseline
        self._steps, self._worst_pu, self._most_curtailed_kw = 0, 0.0, 0.0
        self._bus: str | None = None

    def watch(self, model: FeederModel) -> "AddedViolations":
        problem, probes = self._scenario.problem(model), model.network.probes
        self._low, self._high, self._buses = problem.v_min, problem.v_max, probes.bus
        self._limited = np.isfinite(self._low) | np.isfinite(self._high)
        place = {name: number for number, name in enumerate(probes.names)}
        self._ours = np.array([place[name] for name in self._baseline.probes])
        return self

    def __call__(self, state: Measurement) -> None:
        voltage, low, high = state.voltage_pu, self._low, self._high
        if known := self._baseline.outside.get(state.time_s):
            places, low, high = self._ours[known[0]], low.copy(), high.copy()
            low[places] = np.minimum(low[places], known[1])
            high[places] = np.maximum(high[places], known[1])
        dark = np.isnan(voltage)
        above = np.where(dark, -np.inf, voltage - high)
        beyond = np.fmax(above, low - voltage)
        worst = int(beyond.argmax())
        lost = (dark & self._limited).sum() > self._baseline.dark.get(state.time_s, 0)
        self._steps += bool(lost or beyond[worst] > BAND_TOLERANCE_PU)
        if beyond[worst] > max(self._worst_pu, BAND_TOLERANCE_PU):
            self._worst_pu, self._bus = float(beyond[worst]), self._buses[worst]
        elif not self._worst_pu and not dark.all():
            curtailed_kw = (state.available_kw - state.pv_kw).sum()
            if curtailed_kw > max(self._most_curtailed_kw, 1e-4 * state.available_kw.sum()):
                self._most_curtailed_kw, self._bus = curtailed_kw, self._buses[above.argmax()]

    def totals(self) -> dict[str, Any]:
        return {
            "added_violation_steps": self._steps,
            "added_violation_pu": self._worst_pu,
            "limiting_bus": self._bus,
        }
