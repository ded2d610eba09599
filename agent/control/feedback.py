"""Corrects the model's voltages with measured ones.

The true voltage is taken as ``model + gain * (model - unloaded) + bias``. The gain stands for wrong
impedances and so carries over to other setpoints and other sun. The bias is what is left at each
meter, spread along the conductors to the buses that have none.
"""

import math

import numpy as np

from ...solver.arrays import Bools, Complexes, Floats
from ...solver.network import Network
from . import constants as c
from .interpolation import Interpolation


class Feedback:
    def __init__(self, probes: int) -> None:
        self.bias = np.zeros(probes)
        self._applied = self.bias
        self.sums = np.zeros(2)  # of the regression for the gain
        self.residuals = np.zeros(2)  # their mean square, and the samples in it
        self._last = np.full((2, probes), np.nan)
        self._interpolation: Interpolation | None = None
        self._unmetered: Floats | float = 0.0

    def rebase(
        self, network: Network, live: Bools, unloaded: Complexes, unloaded_pu: Floats
    ) -> None:
        """Take the network, its live probes, and its node and probe voltages with no device on."""
        self._network, self._live = network, live
        self._nodes, self._unloaded = unloaded, unloaded_pu

    @property
    def active(self) -> bool:
        return bool(self.residuals[1])

    @property
    def gain(self) -> float:
        least, most = c.GAIN_RANGE
        return min(max(float(self.sums[0] / (self.sums[1] + 1e-5)), least), most)

    def observe(self, measured_pu: Floats, model_pu: Floats, learn: bool) -> float:
        """Take in one set of readings. Returns the model's largest error, or NaN without meters."""
        error = measured_pu - model_pu
        metered = np.isfinite(error) & self._live
        errors = error[metered]
        if len(errors) == 0:
            return math.nan
        largest = float(np.abs(errors).max())
        if not learn or (largest < c.AGREEMENT_PU and not self.active):
            return largest
        if largest > c.IMPLAUSIBLE_PU:
            others = np.median(errors) if len(errors) > 2 else 0.0
            metered[metered] = np.abs(errors - others) < c.IMPLAUSIBLE_PU
            if not metered.any():
                return largest
        self._learn(np.where(metered, error, np.nan), model_pu - self._unloaded, metered)
        return largest

    def settle_bias(self, controllability: Floats) -> None:
        """Choose the bias to act on: at a weak bus, only one that exceeds its uncertainty.

        Near the source, chasing a meter's noise would take the whole sun and then raise an alarm.
        """
        uncertainty = self.uncertainty_pu() + 1e-12
        self._applied = self.bias * np.clip(
            np.abs(self.bias) / uncertainty - 1.0, controllability, 1.0
        )

    def true_pu(self, model_pu: Floats) -> Floats:
        if not self.active:
            return model_pu
        return model_pu + self.gain * (model_pu - self._unloaded) + self._applied

    def model_pu(self, true_pu: Floats) -> Floats:
        """What the model must show for the feeder to be at these voltages."""
        gain = self.gain
        return (true_pu - self._applied + gain * self._unloaded) / (1.0 + gain)

    def uncertainty_pu(self) -> Floats | float:
        """How wrong a corrected voltage may still be."""
        return c.MODEL_DEVIATIONS * math.sqrt(self.residuals[0]) + self._unmetered

    def _learn(self, error: Floats, rise: Floats, metered: Bools) -> None:
        errors, rises = error[metered], rise[metered]
        first = not self.active
        residual = errors - self.gain * rises - self.bias[metered]
        self.residuals[1] += 1
        if not first:
            weight = 1.0 / min(self.residuals[1] - 1, 20.0)
            self.residuals[0] += weight * (
                residual.dot(residual) / len(residual) - self.residuals[0]
            )
        # Differences between meters and between decisions are both blind to a constant offset.
        across = rises - rises.mean()
        over = np.array([error, rise]) - self._last
        over = over[:, np.isfinite(over[0])]
        evidence = np.array([errors.dot(across), across.dot(across)]) + 3.0 * (over @ over[1])
        self._last = np.array([error, rise])
        before = self.gain
        self.sums = c.GAIN_MEMORY * self.sums + evidence / len(errors)
        self.bias += (before - self.gain) * rise
        left = errors - self.gain * rises
        if self._interpolation is None or not self._interpolation.fits(metered, self._live):
            self._interpolation = Interpolation(self._network, self._nodes, metered, self._live)
        spread = self._interpolation.interpolate(left)
        # Wrong impedances leave an error on the way to the first meters, and none at the source.
        on_the_way = abs(self.gain) * math.sqrt(rises.dot(rises) / len(rises))
        spread -= self._interpolation.upstream * spread.clip(-on_the_way, on_the_way)
        self.bias += (1.0 if first else c.SMOOTHING) * (spread - self.bias)
        self._unmetered = np.where(metered, 0.0, float(left.std()))
