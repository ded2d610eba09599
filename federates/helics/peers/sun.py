"""What OpenDSS PV systems could give, from the values of their shapes and from what they give."""

from typing import TYPE_CHECKING

import numpy as np

from ....solver.arrays import Floats

if TYPE_CHECKING:
    from ...opendss.model import OpenDSSModel

_TELLING_SHARE = 0.05  # of Pmpp: below it, cut-in and round-off outweigh the rest
_UNDER_LIMIT = 0.99


class SunEstimator:
    """The model gives each system's `irradiance` factor, its curves and its ratings.

    What it cannot know, such as the panels' temperature, shows whenever a system runs under its
    limit. That ratio of output to estimate is kept for the times when it does not.
    """

    def __init__(self, model: "OpenDSSModel") -> None:
        self._model, self._panels = model, model.panels
        self._limit_kw = self._panels.limit_kw
        self._ratio = np.ones(len(self._limit_kw))
        self.available_kw: Floats = np.zeros(len(self._limit_kw))  # the last that was known

    def observe(self, shapes: Floats, output_kw: Floats) -> tuple[Floats, Floats]:
        """Returns irradiance in W/m² and available power, both NaN where `shapes` is."""
        irradiance = shapes * self._panels.irradiance_w_m2
        known = np.isfinite(irradiance)
        estimate_kw = self._model.available_kw(np.where(known, irradiance, 0.0).clip(0.0))
        least_kw = _TELLING_SHARE * self._panels.inverters.pmpp_kw
        telling = np.minimum(estimate_kw, output_kw) > least_kw
        telling &= output_kw < _UNDER_LIMIT * self._limit_kw
        np.divide(output_kw, estimate_kw, out=self._ratio, where=telling)
        now_kw = np.minimum(np.fmax(self._ratio * estimate_kw, output_kw), self._panels.limit_kw)
        self.available_kw = np.where(known, now_kw, self.available_kw)
        return irradiance, np.where(known, now_kw, np.nan)

    def limited_to(self, p_kw: Floats) -> Floats:
        """Note the limits that go out. None may lift a system's own `%Pmpp`, which they replace."""
        self._limit_kw = np.minimum(p_kw, self._panels.limit_kw)
        return self._limit_kw
