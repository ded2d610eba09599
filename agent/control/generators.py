"""Notices generators that give less than they are asked for, as one driven by sun or wind does."""

from collections import deque
from dataclasses import replace

import numpy as np

from ...solver.arrays import Complexes, Floats
from ...solver.problem import Generator, Window
from .constants import GENERATOR_TOLERANCE


class Generators:
    """`lag` is how many decisions old a measurement may be."""

    def __init__(self, units: tuple[Generator, ...], lag: int) -> None:
        self._loads = [unit.load for unit in units]
        # What can also draw power is a store, which its charge bounds.
        self._tolerance = GENERATOR_TOLERANCE * np.array(
            [unit.p_max_kw if unit.p_min_kw >= 0 and not unit.kva else np.inf for unit in units]
        )
        self.asked: deque[Complexes] = deque(maxlen=1 + lag)
        self._most_kw: Floats | None = None

    def observe(self, demand_kva: Complexes) -> Complexes:
        """The present output: as commanded, or as measured where that is less."""
        measured = -demand_kva[self._loads]
        if not (self.asked and self._loads):
            return measured
        short = measured.real < np.real(self.asked).min(axis=0) - self._tolerance
        self._most_kw = np.where(short, measured.real.clip(0.0), np.inf) if short.any() else None
        return np.where(short, measured, self.asked[-1])

    def planned_around(self, window: Window | None, inverters: int) -> Window | None:
        if self._most_kw is None:
            return window
        return replace(window or Window.open(inverters), generator_kw=self._most_kw)
