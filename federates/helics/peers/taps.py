"""Tap ratios worked out from voltage phasors, for a peer that moves its taps without a word."""

import numpy as np

from ....solver.arrays import Complexes, Floats
from ....solver.network import BASE_KVA
from ...feeder import FeederModel

_TRIALS = np.array([0.95, 1.05])  # of a tap's ratio, to learn how the admittance follows it
_STILL = 2e-4  # a smaller change is round-off, and would make the solver rebuild its network


class TapEstimator:
    """Finds the ratios at which the currents balance on both sides of every tap changer.

    The admittance is ``Y + B (x - x0) + C (x**2 - x0**2)`` in each tap's inverse ratio x.
    """

    def __init__(self, model: FeederModel) -> None:
        self._network, positions = model.network, model.state.positions
        self.controls = np.flatnonzero(model.controls.of_kind("tap")).tolist()
        self._ratios = positions[self.controls]
        self._start = 1 / self._ratios
        self._terms = []
        touched = np.zeros(self._network.size, bool)
        for control, start in zip(self.controls, self._start, strict=True):
            changes = []
            for trial in _TRIALS:
                moved = positions.copy()
                moved[control] *= trial
                changes.append(model.network_at(moved).admittance - self._network.admittance)
            tried = start / _TRIALS
            weights = np.linalg.inv(np.column_stack([tried - start, tried**2 - start**2]))
            self._terms.append([a * changes[0] + b * changes[1] for a, b in weights])
            size = abs(changes[0]).sum(axis=1)
            touched |= size > 1e-6 * size.max()
        self._rows = np.flatnonzero(touched)

    def ratios(self, voltages_pu: Complexes, injected_kva: Complexes) -> Floats:
        """One ratio for each of `controls`, from every node's phasor and its devices' power."""
        if not self.controls:
            return self._ratios
        network, rows = self._network, self._rows
        with np.errstate(all="ignore"):
            devices = np.where(injected_kva == 0, 0, injected_kva / BASE_KVA / voltages_pu).conj()
        excess = (network.admittance @ voltages_pu - network.source.current - devices)[rows]
        linear, square = (
            np.column_stack([(term @ voltages_pu)[rows] for term in terms])
            for terms in zip(*self._terms, strict=True)
        )
        if not np.isfinite(excess + linear.sum(axis=1)).all():
            return np.full(len(self.controls), np.nan)
        x = np.ones(len(self.controls))
        for _ in range(5):  # Gauss-Newton; the residual is nearly linear
            residual = excess + linear @ (x - self._start) + square @ (x**2 - self._start**2)
            slope = linear + 2 * x * square
            x = x - np.linalg.lstsq(_real(slope), _real(residual))[0]
            x = x.clip(0.1, 10.0)
        found = np.where(abs(linear).any(axis=0), (1 / x).round(5), self._ratios)  # or it is dead
        self._ratios = np.where(abs(found - self._ratios) < _STILL, self._ratios, found)
        return self._ratios


def _real(values: Complexes) -> Floats:
    return np.concatenate([values.real, values.imag])
