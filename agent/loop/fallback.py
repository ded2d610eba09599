"""What the devices do without a fresh answer: hold the last one, then go to the safe state.

In the safe state, taps and capacitors are back under their local controls, and batteries idle.
"""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from ...federates.inverters import delivered
from ...federates.signals import Setpoints
from ...solver.network import Inverters
from ...solver.problem import Generator
from ..scenario.operation import Safety

Stage: TypeAlias = Literal["hold", "safe"]


class Fallback:
    """The agent follows this rule when it cannot decide, and the plant when the agent is silent.

    An agent that commands positions gives the number of `controls`, so that it says it lets go.
    """

    def __init__(
        self,
        safety: Safety,
        interval_s: float,
        inverters: Inverters,
        min_power_factor: float,
        controls: int = 0,
        generators: Sequence[Generator] = (),
    ) -> None:
        self.valid_s = interval_s + safety.hold_s
        # Reactive power comes first: P gives way, so that the state is inside the kVA circle.
        share = min(safety.safe_p_ratio, math.sqrt(1 - safety.safe_q_ratio**2))
        p_kw, q_kvar = share * inverters.kva, safety.safe_q_ratio * inverters.kva
        sun_kw = np.maximum(inverters.kva, inverters.vars_from_kw)
        p_kw, q_kvar = delivered(inverters, p_kw, q_kvar, sun_kw, min_power_factor)
        idle = np.array([np.nan if unit.kva is None else 0.0 for unit in generators], complex)
        idle = idle[:0] if np.isnan(idle).all() else idle
        self.safe = Setpoints(p_kw, q_kvar, idle, np.full(controls, np.nan))
        self._last, self._until_s = self.safe, -math.inf

    def renew(self, time_s: float, setpoints: Setpoints, valid_s: float | None = None) -> None:
        """Take note of setpoints that were computed for `time_s`."""
        self._last, self._until_s = setpoints, time_s + (valid_s or self.valid_s)

    def at(self, time_s: float) -> tuple[Stage, Setpoints]:
        return ("hold", self._last) if time_s < self._until_s - 1e-6 else ("safe", self.safe)
