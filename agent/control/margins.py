"""How much room to keep from each limit, and how much of it is worth having."""

import numpy as np

from ...federates.signals import Setpoints
from ...solver.arrays import Floats
from ...solver.opf.feeder import FeederSolver
from . import constants as c
from .forecast import Forecast


class Margins:
    """Caps each margin at a share of the range: the pu by which the fleet can move that voltage."""

    def __init__(self, solver: FeederSolver, tap_response: Floats | None) -> None:
        problem, network = solver.problem, solver.problem.network
        kva = network.inverters.kva
        self._per_kw = np.full(len(kva), 1.0 / (kva.sum() + 1e-9))
        self._least_sun = 0.5 if problem.min_power_factor == 0 or problem.generators else 0.0
        probes, rows = len(problem.v_max), len(problem.v_max) + len(network.regulators.names)
        ratings = np.array([*kva, *(g.p_max_kw for g in problem.generators)])
        # Batteries run out. Had they widened the margins, the sun would pay for those from then on.
        stores = [k for k, g in enumerate(problem.generators, len(kva)) if g.kva is not None]
        ratings[stores] *= max(1.0 - kva.sum() / (ratings[stores].sum() + 1e-9), 0.0)
        idle = np.zeros(len(network.loads.names), complex)
        # All P, all Q, then Q of random signs, since effects across phases cancel in the sums.
        signs = np.random.default_rng(0).choice([-1j, 1j], (8, len(ratings)))
        small = 0.02  # a step that any feeder can carry
        steps = (np.split(small * ratings * way, [len(kva)]) for way in (0j, 1 + 0j, 1j, *signs))
        outputs = (Setpoints(s.real.copy(), s.imag.copy(), others) for s, others in steps)
        points = (solver.voltages(idle, output) for output in outputs)
        sizes = np.array([p.magnitudes if p else np.ones(rows) for p in points])
        rises = (sizes[1:] - sizes[0]) / small
        self._range = self._regulated = _range_pu(rises[:, :probes])
        weak_pu = min(c.WEAK_PU, c.WEAK_SHARE * self._range.max(initial=0.0)) + 1e-12
        self.controllability: Floats = np.clip(self._range / weak_pu - 1.0, 0.0, 1.0)
        if tap_response is not None:
            self._regulated = _range_pu(rises[:, :probes] - rises[:, probes:] @ tap_response.T)
            self._dead_band = np.abs(tap_response) @ network.regulators.half_band
        limited = np.isfinite([problem.v_max, problem.v_min])
        self._widest = np.where(limited, c.BAND_SHARE * (problem.v_max - problem.v_min), 0.0)
        self.shade = np.zeros((2, probes))  # how far above and below the last plan shade went

    def at(self, forecast: Forecast, present: bool = False) -> Floats:
        """The upper and the lower margins in pu; if `present`, for this sun and these taps."""
        sun = min(max(float(self._per_kw.dot(forecast.high_kw)), self._least_sun), 1.0)
        wanted = forecast.margin_pu if present else forecast.margin_pu + self.shade
        if present or forecast.taps is None:
            return np.minimum(wanted, np.minimum(c.MARGIN_SHARE * sun * self._range, self._widest))
        range_pu = sun * self._regulated
        capped = np.minimum(wanted + self._dead_band, c.REGULATED_SHARE * range_pu)
        floor = np.minimum(c.DEAD_BANDS * self._dead_band, c.DEAD_BAND_SHARE * range_pu)
        return np.minimum(np.maximum(capped, floor), self._widest)


def _range_pu(rises: Floats) -> Floats:
    together = np.abs(rises[:2]).sum(axis=0)
    return np.asarray(np.maximum(together, 4.0 * np.sqrt(np.mean(rises[2:] ** 2, axis=0))))
