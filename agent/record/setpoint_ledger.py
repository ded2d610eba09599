"""What is recorded of a user's controller: its setpoints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...federates.signals import Setpoints
from ...solver.arrays import Floats
from .tables import per_inverter


class SetpointLedger:
    """An entry is the time of a decision, the power available then, and its setpoints."""

    side = "agent"
    tables: tuple[str, ...] = ("setpoints",)

    def __init__(self, inverters: Sequence[str]) -> None:
        self._names, self.entry_bytes = inverters, 1000 + 24 * len(inverters)

    def digest(self, entries: Sequence[tuple[float, Floats, Setpoints]]) -> Mapping[str, Any]:
        times_s, available_kw, setpoints = zip(*entries, strict=True)
        table = per_inverter(
            "setpoints",
            np.array(times_s, float),
            self._names,
            p_kw=np.array([one.p_kw for one in setpoints]),
            q_kvar=np.array([one.q_kvar for one in setpoints]),
            available_kw=np.array(available_kw),
        )
        return {"setpoints": table}

    def totals(self) -> dict[str, Any]:
        return {}

    def files(self) -> Mapping[str, bytes]:
        return {}
