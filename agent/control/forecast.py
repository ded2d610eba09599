"""How far the sun and the voltages may move before the next decision, judged from the past."""

import math
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ...solver.arrays import Floats
from ...solver.network import Inverters
from ...solver.opf.feeder import Assessment
from ...solver.problem import Conditions
from . import constants as c
from .regulators import Taps

Sun: TypeAlias = tuple[Floats, Floats, tuple[Floats, ...]]  # the least, the most, and the headroom


@dataclass(frozen=True, eq=False)
class Forecast:
    """The present, with the true limits, and what may come of it within the interval."""

    now: Conditions
    v_min: Floats
    v_max: Floats
    low_kw: Floats
    high_kw: Floats
    headroom_kw: tuple[Floats, ...]  # suns for which P's limits may be lifted, brightest first
    margin_pu: Floats  # per probe, for the loads and the model's error
    taps: Taps | None  # those that will answer

    @property
    def certain(self) -> bool:
        """Nothing will move, unless the setpoints move a tap."""
        least = c.PREDICTION_PU if self.taps else c.STEADY_PU
        return self.high_kw is self.now.available_kw and self.margin_pu.max(initial=0.0) < least

    def brightest(self, **changes: Any) -> Conditions:
        """The most sun that may come, once the taps have answered."""
        response = self.taps.response if self.taps else None
        ahead: dict[str, Any] = {"available_kw": self.high_kw, "tap_response": response}
        return replace(self.now, **ahead | changes)

    def within(self, margins: Floats) -> dict[str, Any]:
        """The limits inside their upper and lower margins, as keys of `Conditions`."""
        return {"v_min": self.v_min + margins[1], "v_max": self.v_max - margins[0]}

    def answered(self, point: Assessment) -> Floats:
        """Each limit's excess, once the regulators that are out of band have moved."""
        if self.taps is None:
            return point.excess
        rise, excess = self.taps.answer(np.abs(point.phasors)), point.excess.copy()
        excess[: 2 * len(rise)] += np.outer(rise, [1.0, -1.0]).ravel()
        return excess


class Forecaster:
    """`horizon_s` is the time for which setpoints must hold."""

    def __init__(self, fleet: Inverters, probes: int, interval_s: float, horizon_s: float) -> None:
        self._kva, self._horizon_s, self._intervals = fleet.kva, horizon_s, horizon_s / interval_s
        self._rated = np.minimum(fleet.pmpp_kw, fleet.kva)
        self._fading = math.exp(-interval_s / c.SUN_MEMORY_S)
        self._last_kw: Floats | None = None
        self.swing = np.array(c.FIRST_SWING)  # of the rated power; clouds cross the whole feeder
        self.mean_square, self.steps_seen = np.zeros(probes), np.array(0.0)

    def sun(self, now_kw: Floats) -> Sun:
        """Take in the present sun. Returns the least and the most to come, and the headroom."""
        if self._horizon_s == 0:
            return now_kw, now_kw, ()
        night, swing = not np.count_nonzero(now_kw), float(self.swing)
        if self._last_kw is not None and len(now_kw):
            step = float((np.abs(now_kw - self._last_kw) / (self._rated + 1e-9)).max())
            guessing = float(self.steps_seen) < c.FIRST_STEPS and swing <= c.FIRST_SWING
            fading = 0.5 if night else 0.5 * (step > 0.0) if guessing else self._fading
            swing = max(step, fading * swing)
        self._last_kw, self.swing = now_kw, np.array(swing)
        low_kw, high_kw = now_kw, c.DAWN * self._rated if night else now_kw
        if swing > 0.0 and not night:
            step_kw = c.SWINGS * swing * max(self._intervals, 0.5) * self._rated
            ceiling_kw = np.maximum(self._rated, np.minimum((1.0 + c.DAWN) * now_kw, self._kva))
            high_kw = np.maximum(np.minimum(now_kw + step_kw, ceiling_kw), now_kw)
            low_kw = np.maximum(now_kw - step_kw, c.DIFFUSE * now_kw)
        shares = c.HEADROOMS if self._horizon_s >= c.LONG_S or high_kw is now_kw else ()
        brighter = (high_kw + share * np.maximum(self._rated - high_kw, 0.0) for share in shares)
        return low_kw, high_kw, (*brighter, high_kw)

    def load_moved(self, step_pu: Floats) -> None:
        """Take in how far the loads alone have moved each voltage since the last decision."""
        self.steps_seen = np.array(seen := float(self.steps_seen) + 1)
        steady = seen == 2 and np.abs(step_pu).max() < c.STEADY_PU  # the first guess was wrong
        weight = 1.0 if steady else 1.0 / min(seen, c.LOAD_MEMORY)
        self.mean_square += weight * (step_pu * step_pu - self.mean_square)

    def margin_pu(self) -> Floats:
        return np.asarray(c.LOAD_DEVIATIONS * self._intervals * np.sqrt(self.mean_square))
