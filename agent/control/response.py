"""Notices inverters that trip, ignore their setpoints or fall short, and when they are back."""

from collections import deque
from dataclasses import replace

import numpy as np

from ...federates.inverters import clipped, delivered, ratings
from ...federates.signals import Measurement, Setpoints
from ...solver.arrays import Bools, Floats
from ...solver.compiled import kernel
from ...solver.network import Inverters
from ...solver.problem import Window
from ...solver.solution import Solution
from .constants import NUDGE, PROBATION, REMEMBERED, RESPONSE_TOLERANCE

UNBOUNDED = np.array([[-np.inf], [np.inf]])

_clipped = kernel(clipped)


class Response:
    """`lag` is how many decisions old a measurement may be."""

    def __init__(self, inverters: Inverters, min_power_factor: float, lag: int) -> None:
        self._rated, self._power_factor, count = inverters, min_power_factor, len(inverters.kva)
        self._tolerance = RESPONSE_TOLERANCE * inverters.kva + 1e-6
        self._released = Setpoints(inverters.kva, np.zeros(count))
        self._sent = deque([self._released], maxlen=REMEMBERED + lag)
        self._lag, self._decisions, self._resumed = lag, 0, False
        self._misses, self._missed_at_kvar = np.zeros(count, int), np.zeros(count)
        self._probation_ends = np.zeros(count, int)
        self.energised: Bools = np.ones(count, bool)
        self.tripped: Bools = np.zeros(count, bool)
        self.ignoring: Bools = np.zeros(count, bool)
        self.stuck_kvar: Floats = np.zeros(count)  # of those that are ignoring
        self.reach_kvar: Floats = UNBOUNDED.repeat(count, axis=1)  # where Q stopped, on either side
        self.reach_kva: Floats = np.full(count, np.inf)  # likewise, where less P lets Q go further
        self.take_stock()

    @property
    def last(self) -> Setpoints:
        return self._sent[-1]

    def sent(self, setpoints: Setpoints | None) -> None:
        """Note what went out. None releases the inverters."""
        self._sent.append(setpoints or self._released)

    def resume(self, setpoints: Setpoints) -> None:
        """Note what an earlier run sent last. The inverters may have left it since."""
        self.sent(setpoints)
        self._resumed = True

    def take_stock(self) -> None:
        """Bring `names`, those of the unresponsive inverters, and their ratings up to date."""
        stuck = (self.tripped | self.ignoring | self._bounded()).nonzero()[0].tolist()
        self.names = tuple(self._rated.names[index] for index in stuck)
        self._found = replace(self._rated, kva=np.minimum(self._rated.kva, self.reach_kva))
        self._ratings = ratings(self._found)

    def output(
        self, setpoints: Setpoints | Solution, available_kw: Floats
    ) -> tuple[Floats, Floats]:
        """What the fleet would give for these setpoints."""
        kw, kvar = _clipped(
            setpoints.p_kw, setpoints.q_kvar, available_kw, *self._ratings, self._power_factor
        )
        return kw, np.clip(kvar, *self.reach_kvar) if self.names else kvar

    def observe(self, measured: Measurement, available_kw: Floats) -> tuple[Floats, Floats]:
        """Judge each inverter. Returns the present output: as measured, or else as expected."""
        self._decisions += 1
        expected_kw, expected_kvar = self.output(self.last, available_kw)
        kw = np.where(np.isnan(measured.pv_kw), expected_kw, measured.pv_kw)
        kvar = np.where(np.isnan(measured.pv_kvar), expected_kvar, measured.pv_kvar)
        strays = np.hypot(kw - expected_kw, kvar - expected_kvar) > self._tolerance
        if self._resumed:  # the ramps of those that have moved start from where they are
            last, self._resumed = self.last, False
            self.sent(Setpoints(*np.where(strays, [kw, kvar], [last.p_kw, last.q_kvar])))
        if self.names or np.count_nonzero(strays) or np.count_nonzero(self._misses):
            self._judge(kw, kvar, available_kw)
            self.take_stock()
        return kw, kvar

    def _bounded(self) -> Bools:
        """Which inverters have shown a bound on Q or on kVA."""
        return np.asarray(np.isfinite([*self.reach_kvar, self.reach_kva]).any(axis=0))

    def _judge(self, kw: Floats, kvar: Floats, available_kw: Floats) -> None:
        tolerance, kva = self._tolerance, np.hypot(kw, kvar)
        silent, short = kva < 0.3 * tolerance, self._bounded() & ~self.ignoring
        back = self._lift_bounds(kw, kvar)
        disobeys, missed_kvar = self._disobeys(kw, kvar, available_kw, silent)
        asked = self.output(self.last, available_kw)[0] > tolerance
        self.tripped = silent & (disobeys & asked & ~short | self.tripped)

        limits_kw = np.array([earlier.p_kw for earlier in self._sent])
        held_down = (np.abs(kw - limits_kw) < 0.3 * tolerance).any(axis=0)
        held_down &= np.minimum(available_kw, self._found.kva) > kw + tolerance
        relapsed = self._decisions <= self._probation_ends
        heeds_p = held_down | (short | relapsed) & (kw <= limits_kw.max(axis=0) + tolerance)
        self.ignoring = ~self.tripped & (disobeys | self.ignoring & ~back) & ~heeds_p
        self.stuck_kvar = np.where(disobeys, kvar, self.stuck_kvar)

        sides = np.array([missed_kvar > tolerance, missed_kvar < -tolerance]) & disobeys
        fell_short = sides.any(axis=0)
        circle = fell_short & relapsed & ~self.ignoring & (kva > 0.5 * self._rated.kva)
        circle &= np.isinf(self.reach_kva)
        self.reach_kva = np.where(circle, kva, np.where(fell_short, np.inf, self.reach_kva))
        least, most = np.where(sides & ~circle, kvar, self.reach_kvar)
        self.reach_kvar = np.array([np.minimum(least, kvar), np.maximum(most, kvar)])
        self.reach_kvar[:, self.tripped] = UNBOUNDED

    def _lift_bounds(self, kw: Floats, kvar: Floats) -> Bools:
        """Drop the bounds that an inverter has passed. Returns those that passed one on Q.

        It takes such evidence: at night, or under mild setpoints, every kind looks obedient.
        """
        tolerance, (least, most) = self._tolerance, self.reach_kvar
        passed = np.array([kvar < least - tolerance, kvar > most + tolerance]) & self.energised
        self.reach_kvar = np.where(passed, UNBOUNDED, self.reach_kvar)
        room = np.sqrt(np.maximum((self.reach_kva + 0.2 * tolerance) ** 2 - kw**2, 0.0))
        beyond = (np.abs(kvar) > room + tolerance) | (kw > self.reach_kva + tolerance)
        self.reach_kva = np.where(beyond, np.inf, self.reach_kva)
        back: Bools = passed.any(axis=0)
        self._probation_ends[back] = self._decisions + PROBATION + self._lag
        self.take_stock()
        return back

    def _disobeys(
        self, kw: Floats, kvar: Floats, available_kw: Floats, silent: Bools
    ) -> tuple[Bools, Floats]:
        """Which fit no recent setpoint, or keep missing the due ones; and by what Q."""
        tolerance, sun_kw = self._tolerance, np.maximum(kw, available_kw)
        unfit = []
        for earlier in self._sent:
            missed_kvar = kvar - self.output(Setpoints(kw, earlier.q_kvar), sun_kw)[1]
            # Less power than expected may be the sun; none at all is a trip.
            unfit.append(
                (np.minimum(kw, self._rated.kva) > earlier.p_kw + tolerance)
                | (np.abs(missed_kvar) > tolerance)
                | (silent & (self.output(earlier, available_kw)[0] > tolerance))
            )
        # A setpoint that happens to ask for the Q that it gives anyway does not clear its record.
        missing = np.all(unfit[-1 - self._lag :], axis=0) & self.energised
        unmoved = np.abs(kvar - self._missed_at_kvar) <= tolerance
        self._misses = self._misses * (missing | unmoved) + (
            missing & (abs(missed_kvar) > tolerance)
        )
        self._missed_at_kvar = np.where(missing, kvar, self._missed_at_kvar)
        disobeys = missing & (np.all(unfit, axis=0) | (self._misses >= REMEMBERED))
        self._misses[disobeys] = 0
        return disobeys, missed_kvar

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
            self.reach_kva,
        )

    def probing(self, planned: Setpoints, available_kw: Floats, ceiling_kw: Floats) -> Setpoints:
        """The plan, but asking the unresponsive inverters for a little that they are not doing.

        It lies the way that they failed to go, so an inverter that follows does no harm.
        """
        if not self.names:
            return planned
        step, (least, most), q_kvar = NUDGE * self._rated.kva, self.reach_kvar, planned.q_kvar
        below_kw = np.minimum(np.minimum(available_kw, self._found.kva) - step, self.last.p_kw)
        p_kw = np.where(self.tripped, step, np.where(self.ignoring, below_kw, planned.p_kw))
        way = np.select(
            [q_kvar < least + self._tolerance, q_kvar > most - self._tolerance],
            [-1.0, 1.0],
            np.sign(q_kvar) * (np.hypot(p_kw, q_kvar) > self.reach_kva - self._tolerance),
        )
        asked = delivered(self._rated, p_kw, q_kvar + way * step, ceiling_kw, self._power_factor)
        return Setpoints(*asked, planned.generator_kva)
