"""How far the sun and the voltages may move before the next decision, judged from the past."""

import math

import numpy as np

from ...solver.arrays import Floats
from ...solver.network import Inverters

SUN_MEMORY_S = 1800.0
LOAD_MEMORY = 30.0  # decisions
SWINGS = 2.0  # the sun may move by this many of its largest recent steps
LEAST_SWING = 0.01  # of the rated power
FIRST_SWING = 0.25  # before any step has been seen
FIRST_LOAD_STEP = 0.05  # likewise, as a share of the demand
DEVIATIONS = 3.5  # the margin, in root-mean-square steps of the voltage


class Outlook:
    """`reach` is the time for which setpoints must hold, in intervals."""

    def __init__(self, inverters: Inverters, probes: int, interval_s: float, reach: float) -> None:
        self._inverters, self._reach = inverters, reach
        self._rated = np.minimum(inverters.pmpp_kw, inverters.kva)
        self._per_rated = 1.0 / (self._rated + 1e-9)
        self._fading = math.exp(-interval_s / SUN_MEMORY_S)
        self.last_kw = np.full(len(inverters.kva), np.nan)
        self.swing = np.array(FIRST_SWING)  # of the rated power; clouds cross the whole feeder
        self.mean_square = np.zeros(probes)
        self.steps_seen = np.array(0.0)

    def sun(self, available_kw: Floats) -> tuple[Floats, Floats]:
        """Take in the present sun. Returns the least and the most that may be available."""
        steps = np.abs(available_kw - self.last_kw) * self._per_rated
        night = not np.count_nonzero(available_kw)
        if len(steps) and not math.isnan(step := float(steps.max())):
            # The first guess gives way quickly, and so does everything at night.
            guessing = self.steps_seen < 5 and self.swing <= FIRST_SWING
            fading = 0.5 if guessing or night else self._fading
            self.swing = np.array(max(step, fading * self.swing))
        self.last_kw = available_kw
        if night:
            return available_kw, np.minimum(SWINGS * LEAST_SWING * self._rated, self._rated)
        room = SWINGS * max(float(self.swing), LEAST_SWING) * max(self._reach, 0.5) * self._rated
        ceiling = np.maximum(self._rated, np.minimum(1.02 * available_kw, self._inverters.kva))
        high = np.maximum(np.minimum(available_kw + room, ceiling), available_kw)
        # Even thick cloud leaves some diffuse light.
        return np.maximum(available_kw - room, 0.1 * available_kw), high

    def load_moved(self, step_pu: Floats) -> None:
        """Take in how far the loads alone have moved each voltage since the last decision."""
        self.steps_seen = self.steps_seen + 1
        weight = 1.0 / min(float(self.steps_seen), LOAD_MEMORY)
        self.mean_square += weight * (step_pu * step_pu - self.mean_square)

    def margin_pu(self) -> Floats:
        return np.asarray(DEVIATIONS * self._reach * np.sqrt(self.mean_square))
