"""What each battery holds and gives: as it reports, or else as follows from its commands."""

import math
from collections import deque

import numpy as np

from ....solver.arrays import Bools, Complexes, Floats
from ....solver.batteries import Batteries

TOLERANCE = 0.05  # of the kVA rating: more than a meter's error
REMEMBERED = 4  # commands: a battery that follows any of them has only missed a message
NUDGE = 0.1  # of the rating: what one that does not follow is asked for, so that its return shows


class Charge:
    """`delay_s` is the age of a report."""

    def __init__(self, fleet: Batteries, stored_kwh: Floats, interval_s: float, delay_s: float):
        self._fleet, self._interval_s, self._delay_s = fleet, interval_s, delay_s
        self.stored_kwh = np.where(np.isnan(stored_kwh), fleet.reserve_kwh, stored_kwh)
        self.kva: Complexes = fleet.resting_kw.astype(complex)  # at the time of the last report
        self.unresponsive: Bools = np.zeros(len(fleet.names), bool)
        self._lag = math.ceil(delay_s / interval_s)
        self._sent: deque[Complexes] = deque(maxlen=REMEMBERED + self._lag)
        self._stuck_kw: Floats = fleet.resting_kw
        self._time_s: float | None = None

    def observe(self, time_s: float, stored_kwh: Floats, kva: Complexes) -> None:
        fleet, sent = self._fleet, self._sent
        told = sent[-1] if sent else fleet.resting_kw + 0j
        self.kva = np.where(np.isnan(kva), told, kva)
        elapsed_h = 0.0 if self._time_s is None else (time_s - self._time_s) / 3600
        running = fleet.drain_kw(np.where(self.unresponsive, self.kva, told).real)
        since = running * self._delay_s / 3600
        stored = np.where(
            np.isnan(stored_kwh), self.stored_kwh - running * elapsed_h, stored_kwh - since
        )
        self.stored_kwh, self._time_s = np.clip(stored, 0.0, fleet.capacity_kwh), time_s
        if len(sent) == sent.maxlen:
            # One that has just filled or emptied gives less than it was told, and rightly so.
            least, most = fleet.power_range(self.stored_kwh, self._interval_s)
            asked = np.array(sent).real
            fair = np.sort([asked, asked.clip(least, most)], axis=0)
            misses = abs(kva.real.clip(*fair) - kva.real)
            tolerance = TOLERANCE * fleet.kva
            moved = abs(asked - self._stuck_kw).min(axis=0) > tolerance
            back = (misses < tolerance).any(axis=0) & moved
            self.unresponsive = (misses > tolerance).all(axis=0) | self.unresponsive & ~back
        self._stuck_kw = self.kva.real

    def commanded(self, kva: Complexes) -> Complexes:
        """The command to send for a plan: within the ratings and the charge, whatever the plan."""
        fleet = self._fleet
        least, most = fleet.power_range(self.stored_kwh, self._interval_s)
        nudge = NUDGE * fleet.kva * np.where(most - kva.real > kva.real - least, 1.0, -1.0)
        return fleet.delivered(kva + nudge * self.unresponsive, least, most)

    def sent(self, kva: Complexes | None) -> None:
        """None: no command is in force, so none can be disobeyed."""
        if kva is None:
            self._sent.clear()
        else:
            self._sent.append(kva)
