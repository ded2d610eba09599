"""How much room to keep from each limit, and how much of it is worth having."""

import math
from dataclasses import dataclass

import numpy as np

from ...federates.signals import Setpoints
from ...solver.arrays import Floats
from ...solver.compiled import kernel
from ...solver.opf.feeder import FeederSolver
from ...solver.problem import Conditions
from .regulators import Taps

# The most that a margin may take of what the fleet can move at its bus. Regulators leave the fleet
# less to move, and their dead band is certain to be used.
AUTHORITY_SHARE, REGULATED_SHARE, DEAD_BAND_SHARE = 0.1, 0.2, 0.6
DEAD_BANDS = 1.12  # a little is left for the loads even where the cap bites
BAND_SHARE = 0.3  # of the span between a bus's two limits
# A bus is out of the fleet's grip if it moves by less than this, and than this share of the most.
WEAK_PU, WEAK_SHARE = 0.025, 0.1


@dataclass(frozen=True, eq=False)
class Prospect:
    """The present, with the true limits, and what may come of it within the interval."""

    now: Conditions
    v_min: Floats
    v_max: Floats
    low_kw: Floats
    high_kw: Floats
    margin_pu: Floats  # per probe, for the loads and the model's error
    taps: Taps | None  # those that will follow


class Authority:
    """How far the whole fleet can move each voltage, which caps the margins.

    Without the cap, a bus that the fleet hardly reaches would buy its margin with the whole sun.
    """

    def __init__(self, solver: FeederSolver, tap_response: Floats | None) -> None:
        problem, network = solver.problem, solver.problem.network
        kva = network.inverters.kva
        self._per_kw = np.full(len(kva), 1.0 / (kva.sum() + 1e-9))
        self._least_sun = 0.5 if problem.min_power_factor == 0 or problem.generators else 0.0
        probes, rows = len(problem.v_max), len(problem.v_max) + len(network.regulators.names)
        ratings = np.array([*kva, *(g.p_max_kw for g in problem.generators)])
        idle = np.zeros(len(network.loads.names), complex)
        # All P, all Q, then Q of random signs, since effects across phases cancel in the sums.
        signs = np.random.default_rng(0).choice([-1j, 1j], (8, len(ratings)))
        small = 0.02  # a step that any feeder can carry
        steps = [np.split(small * ratings * way, [len(kva)]) for way in (0j, 1 + 0j, 1j, *signs)]
        points = [
            solver.voltages(idle, Setpoints(s.real.copy(), s.imag.copy(), g)) for s, g in steps
        ]
        sizes = np.array([p.magnitudes if p else np.ones(rows) for p in points])
        rises = (sizes[1:] - sizes[0]) / small
        self._held = self._regulated = _reach(rises[:, :probes])
        weak_pu = min(WEAK_PU, WEAK_SHARE * self._held.max(initial=0.0)) + 1e-12
        self.grip: Floats = np.clip(self._held / weak_pu - 1.0, 0.0, 1.0)  # full at twice that
        self.dead_band: Floats | None = None
        if tap_response is not None:
            self._regulated = _reach(rises[:, :probes] - rises[:, probes:] @ tap_response.T)
            self.dead_band = np.abs(tap_response) @ network.regulators.half_band
        self._widest = BAND_SHARE * (problem.v_max - problem.v_min)

    def present(self, prospect: Prospect) -> Floats:
        """The margin, on either side, of a plan for the present sun and taps."""
        cap = np.minimum(AUTHORITY_SHARE * self._in_this_sun(prospect) * self._held, self._widest)
        return np.minimum(prospect.margin_pu, cap)

    def ahead(self, prospect: Prospect, shade: Floats) -> Floats:
        """The upper and lower margins of a plan for the brightest sun."""
        sun = self._in_this_sun(prospect)
        if self.dead_band is None or prospect.taps is None:
            share = AUTHORITY_SHARE * sun
            return _capped(prospect.margin_pu, shade, share, self._held, self._widest)
        wanted, reach = prospect.margin_pu + shade, sun * self._regulated
        capped = np.minimum(wanted + self.dead_band, REGULATED_SHARE * reach)
        floor = np.minimum(DEAD_BANDS * self.dead_band, DEAD_BAND_SHARE * reach)
        return np.minimum(np.maximum(capped, floor), self._widest)

    def _in_this_sun(self, prospect: Prospect) -> float:
        return min(max(float(self._per_kw.dot(prospect.high_kw)), self._least_sun), 1.0)


def warm_up_margins() -> None:
    """Run each of this file's kernels once."""
    levels, margins = np.zeros(1), np.zeros((2, 1))
    narrowed(levels, levels, _capped(levels, margins, 1.0, levels, levels))
    intrusion_pu(levels, levels, levels, margins)
    widen(margins, levels, levels)


@kernel
def narrowed(v_min: Floats, v_max: Floats, margins: Floats) -> tuple[Floats, Floats, float]:
    """The limits inside their upper and lower margins, and the widest margin of any limit."""
    low, high, widest = np.empty(len(v_min)), np.empty(len(v_max)), 0.0
    for k in range(len(low)):
        high[k], low[k] = v_max[k] - margins[0, k], v_min[k] + margins[1, k]
        widest = max(widest, margins[0, k] if math.isfinite(v_max[k]) else 0.0)
        widest = max(widest, margins[1, k] if math.isfinite(v_min[k]) else 0.0)
    return low, high, widest


@kernel
def intrusion_pu(levels: Floats, v_min: Floats, v_max: Floats, margins: Floats) -> float:
    """The most by which any of these voltages reaches into its margins."""
    worst = 0.0
    for k in range(len(levels)):
        worst = max(worst, margins[0, k] - (v_max[k] - levels[k]))
        worst = max(worst, margins[1, k] - (levels[k] - v_min[k]))
    return worst


@kernel
def widen(spread: Floats, planned: Floats, levels: Floats) -> None:
    """Grow `spread`, above and below the planned voltages, to take in these."""
    for k in range(len(planned)):
        spread[0, k] = max(spread[0, k], levels[k] - planned[k])
        spread[1, k] = max(spread[1, k], planned[k] - levels[k])


@kernel
def _capped(margin: Floats, shade: Floats, share: float, reach: Floats, widest: Floats) -> Floats:
    capped = np.empty((2, len(margin)))
    for side in range(2):
        for k in range(len(margin)):
            capped[side, k] = min(margin[k] + shade[side, k], share * reach[k], widest[k])
    return capped


def _reach(rises: Floats) -> Floats:
    together = np.abs(rises[:2]).sum(axis=0)
    return np.asarray(np.maximum(together, 4.0 * np.sqrt(np.mean(rises[2:] ** 2, axis=0))))
