"""Notices inverters that have tripped or ignore their setpoints, and when they are back."""

from collections import deque

import numpy as np

from ...federates.inverters import delivered
from ...federates.signals import Measurement, Setpoints
from ...solver.arrays import Bools, Floats
from ...solver.network import Inverters
from ...solver.problem import Window

TOLERANCE = 0.03  # of the kVA rating
PROBE = 0.1  # the limit sent to a tripped inverter, so that its return shows and does no harm
REMEMBERED = 4  # setpoints; an inverter that follows any of them has only missed a message


class Response:
    def __init__(self, inverters: Inverters, min_power_factor: float) -> None:
        self._inverters, self._power_factor = inverters, min_power_factor
        self._tolerance = TOLERANCE * inverters.kva + 1e-6
        self._released = Setpoints(inverters.kva, np.zeros(len(inverters.kva)))
        self._sent = deque([self._released], maxlen=REMEMBERED)
        self.tripped: Bools = np.zeros(len(inverters.kva), bool)
        self.ignoring: Bools = np.zeros(len(inverters.kva), bool)
        self.energised: Bools = np.ones(len(inverters.kva), bool)
        self._stuck_kvar = np.zeros(len(inverters.kva))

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
        kw = np.where(np.isnan(measured.pv_kw), expected_kw, measured.pv_kw)
        kvar = np.where(np.isnan(measured.pv_kvar), expected_kvar, measured.pv_kvar)
        strays = np.hypot(kw - expected_kw, kvar - expected_kvar) > self._tolerance
        strays &= self.energised  # silence on a dead bus is no fault of the inverter
        if not (np.count_nonzero(strays) or self._any_stuck()):
            return kw, kvar
        silent = np.hypot(kw, kvar) < 0.3 * self._tolerance
        disobeys = strays
        for earlier in self._sent:
            # Less power than expected may be the sun; none at all is a trip.
            most_kw = self.output(earlier, available_kw)[0]
            due_kvar = self.output(Setpoints(kw, earlier.q_kvar), np.maximum(kw, available_kw))[1]
            disobeys = disobeys & (
                (kw > earlier.p_kw + self._tolerance)
                | (np.abs(kvar - due_kvar) > self._tolerance)
                | (silent & (most_kw > self._tolerance))
            )
        # Back only on evidence: at night, or under mild setpoints, both kinds look obedient.
        asked = np.hypot(
            np.minimum(available_kw, self._inverters.kva) - expected_kw,
            expected_kvar - self._stuck_kvar,
        )
        obeys = ~strays & self.energised & (asked > self._tolerance)
        self.tripped = silent & (disobeys & (available_kw > self._tolerance) | self.tripped)
        self.ignoring = ~self.tripped & (disobeys | self.ignoring & ~obeys)
        self._stuck_kvar = np.where(disobeys, kvar, self._stuck_kvar)
        return kw, kvar

    def planned_around(self, window: Window | None) -> Window | None:
        """`window`, with the unresponsive inverters held to what they really do."""
        if not self._any_stuck():
            return window
        stuck = self.tripped | self.ignoring
        window = window or Window.open(len(stuck))
        kw, kvar = np.where(self.tripped, 0.0, np.inf), np.where(self.tripped, 0, self._stuck_kvar)
        return Window(
            np.where(stuck, kw, window.p_min_kw),
            np.where(stuck, kw, window.p_max_kw),
            np.where(stuck, kvar, window.q_min_kvar),
            np.where(stuck, kvar, window.q_max_kvar),
        )

    def probing(self, planned: Setpoints, ceiling_kw: Floats) -> Setpoints:
        """The plan, but asking the unresponsive inverters for something they are not doing."""
        if not self._any_stuck():
            return planned
        p_kw = np.where(self.tripped, PROBE * self._inverters.kva, planned.p_kw)
        asked = Setpoints(
            np.where(self.ignoring, (1.0 - PROBE) * ceiling_kw, p_kw),
            np.where(self.ignoring, 0.0, planned.q_kvar),
        )
        return Setpoints(*self.output(asked, ceiling_kw), planned.generator_kva)

    def names(self) -> tuple[str, ...]:
        stuck = (self.tripped | self.ignoring).nonzero()[0].tolist()
        return tuple(self._inverters.names[index] for index in stuck)

    def _any_stuck(self) -> bool:
        return bool(np.count_nonzero(self.tripped) or np.count_nonzero(self.ignoring))
