"""How far the sun and the voltages may move before the next decision, judged from the past."""

import math

import numpy as np

from ...solver.arrays import Floats
from ...solver.compiled import kernel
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
        self._last_kw: Floats | None = None
        self.swing = np.array(FIRST_SWING)  # of the rated power; clouds cross the whole feeder
        self.mean_square = np.zeros(probes)
        self.steps_seen = np.array(0.0)

    def sun(self, available_kw: Floats) -> tuple[Floats, Floats]:
        """Take in the present sun. Returns the least and the most that may be available."""
        night, swing = not np.count_nonzero(available_kw), float(self.swing)
        if self._last_kw is not None and len(available_kw):
            steps = np.abs(available_kw - self._last_kw) * self._per_rated
            # The first guess gives way quickly, and so does everything at night.
            guessing = float(self.steps_seen) < 5 and swing <= FIRST_SWING
            fading = 0.5 if guessing or night else self._fading
            swing = max(float(steps[steps.argmax()]), fading * swing)
        self._last_kw, self.swing = available_kw, np.array(swing)
        if night:
            return available_kw, np.minimum(SWINGS * LEAST_SWING * self._rated, self._rated)
        share = SWINGS * max(swing, LEAST_SWING) * max(self._reach, 0.5)
        return _sun_range(available_kw, share, self._rated, self._inverters.kva)

    def load_moved(self, step_pu: Floats) -> None:
        """Take in how far the loads alone have moved each voltage since the last decision."""
        self.steps_seen = np.array(seen := float(self.steps_seen) + 1)
        weight = 1.0 / min(seen, LOAD_MEMORY)
        self.mean_square += weight * (step_pu * step_pu - self.mean_square)

    def margin_pu(self) -> Floats:
        return np.asarray(DEVIATIONS * self._reach * np.sqrt(self.mean_square))


@kernel
def _sun_range(now_kw: Floats, share: float, rated: Floats, kva: Floats) -> tuple[Floats, Floats]:
    low, high = np.empty(len(now_kw)), np.empty(len(now_kw))
    for j in range(len(now_kw)):
        ceiling = max(rated[j], min(1.02 * now_kw[j], kva[j]))
        high[j] = max(min(now_kw[j] + share * rated[j], ceiling), now_kw[j])
        low[j] = max(now_kw[j] - share * rated[j], 0.1 * now_kw[j])  # thick cloud leaves some light
    return low, high
