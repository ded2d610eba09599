"""Holds each device's reported position against its command."""

import math
from collections.abc import Sequence

import numpy as np

from ....federates.controls import Control
from ....solver.arrays import Bools, Floats
from .constants import PATIENCE, PATIENCE_S, READING


class Tracking:
    """Arrays follow the commanded controls. `lag` is how many decisions old a report may be."""

    def __init__(self, controls: Sequence[Control], interval_s: float, lag: int) -> None:
        self._controls, self._lag = controls, lag
        self._step = np.array([control.step for control in controls])
        self._near = READING * self._step
        self._patience = lag + max(PATIENCE, math.ceil(PATIENCE_S / interval_s))
        self._waited = np.zeros(len(controls), int)  # decisions since it last moved or was in place
        self._since_told = np.zeros(len(controls), int)
        self.command = self.reported = np.full(len(controls), np.nan)
        self.late: Bools = np.zeros(len(controls), bool)  # it has had time to move, and has not
        self.stuck: Bools = np.zeros(len(controls), bool)  # and so for too long

    def observe(self, reported: Floats) -> bool:
        """Returns whether a device has done something that calls for new positions."""
        distance, before = np.abs(reported - self.command), self.reported
        self.reported = reported = np.where(distance <= self._near, self.command, reported)
        self._since_told += 1
        away, moved = distance > self._near, np.abs(reported - before) > self._near
        if not (away.any() or self._waited.any()):
            return False
        # One that somebody else has moved is taken where it stands. An old report is no such move.
        displaced = (
            moved & (distance > np.abs(before - self.command)) & (self._since_told > self._lag + 1)
        )
        if displaced.any():
            self.command = np.where(displaced, self._nearest(reported), self.command)
        self._waited = np.where(away & ~moved, self._waited + 1, 0)
        was, self.late = self.late, self._waited > self._lag + 1
        self.stuck = self._waited >= self._patience
        return bool((displaced | (was != self.late)).any())

    def expected(self) -> Floats:
        """Where each will stand under the command in force."""
        return np.where(self.late | np.isnan(self.command), self.reported, self.command)

    def tell(self, positions: Floats) -> None:
        """NaN releases a device."""
        self._since_told[~(np.abs(positions - self.command) <= self._near)] = 0
        self.command = positions

    def probes(self) -> Floats:
        """For each, one step towards its command: enough to show that a stuck one is free again."""
        return self._nearest(self.reported + np.sign(self.command - self.reported) * self._step)

    def _nearest(self, positions: Floats) -> Floats:
        return np.array([one.nearest(x) for one, x in zip(self._controls, positions, strict=True)])
