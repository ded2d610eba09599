"""Corrects the model's voltages with measured ones.

The true voltage is taken as ``model + gain * (model - unloaded) + bias``. The gain stands for wrong
impedances and so carries over to other setpoints and other sun. The bias is what is left at each
meter, spread along the conductors to the buses that have none.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ...solver.arrays import Bools, Complexes, Floats
from ...solver.network import Network

AGREEMENT_PU = 2e-5  # the model is left alone while every meter is as near as this
IMPLAUSIBLE_PU = 0.1  # a meter this far from the other meters' error is taken to be faulty
SMOOTHING = 0.5
GAIN_MEMORY = 0.98
DEVIATIONS = 2.5


class Feedback:
    def __init__(self, probes: int) -> None:
        self.bias = np.zeros(probes)
        self.sums = np.zeros(2)  # of the regression for the gain
        self.surprise = np.zeros(2)  # mean square of the forecasts' errors, and the samples in it
        self._last = np.full((2, probes), np.nan)
        self._spreader: tuple[bytes, Any, Any] | None = None
        self._unmetered: Floats | float = 0.0

    def rebase(self, network: Network, unloaded: Complexes, unloaded_pu: Floats) -> None:
        """Take the network as it now stands, and its node and probe voltages with no device on."""
        self._network, self._nodes, self._unloaded = network, unloaded, unloaded_pu
        self._live = network.live_rows(network.probes.rows)

    @property
    def active(self) -> bool:
        return bool(self.surprise[1])

    @property
    def gain(self) -> float:
        return min(max(float(self.sums[0] / (self.sums[1] + 1e-5)), -0.5), 1.0)

    def observe(self, measured_pu: Floats, model_pu: Floats, learn: bool) -> float:
        """Take in one set of readings. Returns the model's largest error, or NaN without meters."""
        error = measured_pu - model_pu
        metered = np.isfinite(error) & self._live
        errors = error[metered]
        if len(errors) == 0:
            return math.nan
        largest = float(np.abs(errors).max())
        if not learn or (largest < AGREEMENT_PU and not self.active):
            return largest
        if largest > IMPLAUSIBLE_PU:
            others = np.median(errors) if len(errors) > 2 else 0.0
            metered[metered] = np.abs(errors - others) < IMPLAUSIBLE_PU
            if not metered.any():
                return largest
        self._learn(np.where(metered, error, np.nan), model_pu - self._unloaded, metered)
        return largest

    def true_pu(self, model_pu: Floats) -> Floats:
        if not self.active:
            return model_pu
        return model_pu + self.gain * (model_pu - self._unloaded) + self.bias

    def model_pu(self, true_pu: Floats) -> Floats:
        """What the model must show for the feeder to be at these voltages."""
        gain = self.gain
        return (true_pu - self.bias + gain * self._unloaded) / (1.0 + gain)

    def doubt_pu(self) -> Floats | float:
        """How wrong a corrected voltage may still be."""
        return DEVIATIONS * math.sqrt(self.surprise[0]) + self._unmetered

    def _learn(self, error: Floats, rise: Floats, metered: Bools) -> None:
        errors, rises = error[metered], rise[metered]
        first = not self.active
        missed = errors - self.gain * rises - self.bias[metered]
        self.surprise[1] += 1
        if not first:
            weight = 1.0 / min(self.surprise[1] - 1, 20.0)
            self.surprise[0] += weight * (missed.dot(missed) / len(missed) - self.surprise[0])
        # Differences between meters and between decisions are both blind to a constant offset.
        across = rises - rises.mean()
        over = np.array([error, rise]) - self._last
        over = over[:, np.isfinite(over[0])]
        evidence = np.array([errors.dot(across), across.dot(across)]) + 3.0 * (over @ over[1])
        self._last = np.array([error, rise])
        before = self.gain
        self.sums = GAIN_MEMORY * self.sums + evidence / len(errors)
        self.bias += (before - self.gain) * rise
        left = errors - self.gain * rises
        self.bias += (1.0 if first else SMOOTHING) * (self._spread(left, metered) - self.bias)
        self._unmetered = np.where(metered, 0.0, float(left.std()))

    def _spread(self, values: Floats, metered: Bools) -> Floats:
        """Interpolate between the meters as potentials do in a network of resistors."""
        spread = np.zeros(len(metered))
        if not metered[self._live].all():
            key = metered.tobytes() + self._live.tobytes()
            if self._spreader is None or self._spreader[0] != key:
                self._spreader = key, *self._conduction(metered)
            _, node, factors = self._spreader
            spread = factors.solve(np.bincount(node[metered], 1e9 * values, len(self._nodes)))[node]
        spread[metered] = values
        return spread

    def _conduction(self, metered: Bools) -> tuple[Any, Any]:
        """Each probe's node, and the factored Laplacian of the conductors, pinned at the meters."""
        node = np.asarray(self._network.probes.rows.real.argmax(axis=1)).ravel()
        y, v = sp.coo_array(self._network.admittance), self._nodes
        turn = v[y.row] * v[y.col].conj()
        # One conductor keeps its angle to within a delta-wye shift, or reverses at a centre tap.
        along = (y.row != y.col) & (np.abs(turn.real) > np.maximum(0.8 * np.abs(turn), 0.25))
        weights = np.minimum(np.abs(y.data[along]), 1e6)
        links = sp.csr_array((weights, (y.row[along], y.col[along])), shape=y.shape)
        pins = np.bincount(node[metered], minlength=len(v)) * 1e9 + 1e-6
        return node, splu(sp.csc_array(sp.diags_array(links.sum(axis=1) + pins) - links))
