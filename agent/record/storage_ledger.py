"""The part of the plant's record that is about its batteries."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...federates.signals import Measurement
from ...solver.arrays import Floats
from ...solver.batteries import Batteries
from .tables import per_inverter

_TOTALS = ("battery_charged_kwh", "battery_discharged_kwh", "battery_loss_kwh")


class StorageLedger:
    def __init__(self, batteries: Batteries) -> None:
        self._fleet, self._kwh = batteries, np.zeros(len(_TOTALS))

    def digest(self, states: Sequence[Measurement], hours: Floats) -> dict[str, Any]:
        if not self._fleet.names:
            return {}
        kva = np.array([state.battery_kva for state in states])
        p_kw = np.nan_to_num(kva.real)
        flows_kw = np.maximum(-p_kw, 0.0), np.maximum(p_kw, 0.0), self._fleet.drain_kw(p_kw) - p_kw
        self._kwh += [hours @ flow.sum(axis=1) for flow in flows_kw]
        times_s, stored_kwh = [s.time_s for s in states], np.array([s.stored_kwh for s in states])
        columns = {"p_kw": kva.real, "q_kvar": kva.imag, "stored_kwh": stored_kwh}
        return {"storage": per_inverter("storage", times_s, self._fleet.names, **columns)}

    def totals(self) -> dict[str, float]:
        return dict(zip(_TOTALS, self._kwh.tolist(), strict=True)) if self._fleet.names else {}
