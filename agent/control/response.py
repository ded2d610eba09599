"""Notices inverters that trip, ignore their setpoints or fall short, and when they are back."""

from collections import deque

import numpy as np

from ...federates.inverters import delivered
from ...federates.signals import Measurement, Setpoints
from ...solver.arrays import Bools, Floats
from ...solver.network import Inverters
from ...solver.problem import Window

TOLERANCE = 0.03  # of the kVA rating
PROBE = 0.1  # of the rating: what an unresponsive inverter is asked for, so that its return shows
REMEMBERED = 4  # setpoints; an inverter that follows any of them has only missed a message
UNBOUNDED = np.array([[-np.inf], [np.inf]])


class Response:
    """`lag` is how many decisions old a measurement may be."""

    def __init__(self, inverters: Inverters, min_power_factor: float, lag: int) -> None:
        self._inverters, self._power_factor = inverters, min_power_factor
        self._tolerance = TOLERANCE * inverters.kva + 1e-6
        self._released = Setpoints(inverters.kva, np.zeros(len(inverters.kva)))
        self._sent = deque([self._released], maxlen=REMEMBERED + lag)
        self.tripped: Bools = np.zeros(len(inverters.kva), bool)
        self.ignoring: Bools = np.zeros(len(inverters.kva), bool)
        self.names: tuple[str, ...] = ()  # of the unresponsive ones, as last observed
        self.energised: Bools = np.ones(len(inverters.kva), bool)
        self.stuck_kvar: Floats = np.zeros(len(inverters.kva))  # of those that are ignoring
        self.reach_kvar: Floats = UNBOUNDED.repeat(len(inverters.kva), axis=1)  # where Q stopped

    @property
    def last(self) -> Setpoints:
        return self._sent[-1]

    def sent(self, setpoints: Setpoints | None) -> None:
        """Note what went out. None releases the inverters."""
        self._sent.append(setpoints or self._released)

    def output(self, setpoints: Setpoints, available_kw: Floats) -> tuple[Floats, Floats]:
        """What the fleet would give for these setpoints."""
        return delivered(
            self._inverters, setpoints.p_kw, setpoints.q_kvar, available_kw, self._power_factor
        )

    def observe(self, measured: Measurement, available_kw: Floats) -> tuple[Floats, Floats]:
        """Judge each inverter. Returns the present output: as measured, or else as expected."""
        expected_kw, expected_kvar = self.output(self.last, available_kw)
        if self.names:
            expected_kvar = np.clip(expected_kvar, *self.reach_kvar)
        kw = np.where(np.isnan(measured.pv_kw), expected_kw, measured.pv_kw)
        kvar = np.where(np.isnan(measured.pv_kvar), expected_kvar, measured.pv_kvar)
        strays = np.hypot(kw - expected_kw, kvar - expected_kvar) > self._tolerance
        strays &= self.energised  # silence on a dead bus is no fault of the inverter
        if np.count_nonzero(strays) or self.names:
            self._judge(kw, kvar, available_kw, strays)
            self.take_stock()
        return kw, kvar

    def _judge(self, kw: Floats, kvar: Floats, available_kw: Floats, strays: Bools) -> None:
        tolerance, (least, most) = self._tolerance, self.reach_kvar
        silent = np.hypot(kw, kvar) < 0.3 * tolerance
        # Back only on evidence: at night, or under mild setpoints, every kind looks obedient.
        further = np.array([kvar < least - tolerance, kvar > most + tolerance]) & self.energised
        back = further.any(axis=0)
        least, most = np.where(further, UNBOUNDED, self.reach_kvar)
        disobeys, held_down = strays, np.zeros(len(kw), bool)
        for earlier in self._sent:
            # Less power than expected may be the sun; none at all is a trip.
            most_kw = self.output(earlier, available_kw)[0]
            due_kvar = self.output(Setpoints(kw, earlier.q_kvar), np.maximum(kw, available_kw))[1]
            missed_kvar = kvar - np.clip(due_kvar, least, most)
            disobeys = disobeys & (
                (kw > earlier.p_kw + tolerance)
                | (np.abs(missed_kvar) > tolerance)
                | (silent & (most_kw > tolerance))
            )
            held_down |= np.abs(kw - earlier.p_kw) < 0.3 * tolerance
        held_down &= ~silent & (np.minimum(available_kw, self._inverters.kva) > kw + tolerance)
        self.tripped = silent & (disobeys & (available_kw > tolerance) | self.tripped)
        limited = np.isfinite(self.reach_kvar).any(axis=0) & ~self.ignoring
        heeds_p = held_down | limited & (kw <= self.last.p_kw + tolerance)
        deaf = (disobeys | self.ignoring & ~back) & ~heeds_p
        self.ignoring = ~self.tripped & deaf
        least = np.where(disobeys & (missed_kvar > tolerance), kvar, np.minimum(least, kvar))
        most = np.where(disobeys & (missed_kvar < -tolerance), kvar, np.maximum(most, kvar))
        self.reach_kvar = np.where(self.tripped, UNBOUNDED, [least, most])
        self.stuck_kvar = np.where(disobeys, kvar, self.stuck_kvar)

    def planned_around(self, window: Window | None) -> Window | None:
        """`window`, with the unresponsive inverters held to what they really do."""
        if not self.names:
            return window
        stuck = self.tripped | self.ignoring
        window = window or Window.open(len(stuck))
        kw, kvar = np.where(self.tripped, 0.0, np.inf), np.where(self.tripped, 0, self.stuck_kvar)
        return Window(
            np.where(stuck, kw, window.p_min_kw),
            np.where(stuck, kw, window.p_max_kw),
            np.where(stuck, kvar, np.clip(window.q_min_kvar, *self.reach_kvar)),
            np.where(stuck, kvar, np.clip(window.q_max_kvar, *self.reach_kvar)),
        )

    def probing(self, planned: Setpoints, available_kw: Floats, ceiling_kw: Floats) -> Setpoints:
        """The plan, but asking the unresponsive inverters for a little that they are not doing.

        It lies the way that they failed to go, so an inverter that follows does no harm.
        """
        if not self.names:
            return planned
        step, (least, most) = PROBE * self._inverters.kva, self.reach_kvar
        below_kw = np.minimum(np.minimum(available_kw, self._inverters.kva) - step, self.last.p_kw)
        p_kw = np.where(self.tripped, step, np.where(self.ignoring, below_kw, planned.p_kw))
        at_least = planned.q_kvar < least + self._tolerance
        at_most = ~at_least & (planned.q_kvar > most - self._tolerance)
        asked = Setpoints(p_kw, planned.q_kvar + step * at_most - step * at_least)
        return Setpoints(*self.output(asked, ceiling_kw), planned.generator_kva)

    def take_stock(self) -> None:
        """Bring `names` up to date."""
        least, most = np.isfinite(self.reach_kvar)
        stuck = (self.tripped | self.ignoring | least | most).nonzero()[0].tolist()
        self.names = tuple(self._inverters.names[index] for index in stuck)
