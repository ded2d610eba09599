"""The part of the agent's record that is about the batteries that it dispatches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...solver.arrays import Floats
from ...solver.problem import Problem
from ..control.storage.settings import StorageState, dispatched_batteries
from .entries import Reply
from .tables import per_inverter


def storage_of(reply: Reply) -> StorageState | None:
    return reply.decision.storage if reply.decision else None


class BatterySetpoints:
    def __init__(self, problem: Problem) -> None:
        self.units, places = dispatched_batteries(problem)
        self.names = tuple(problem.network.batteries.names[k] for k in places)

    def table(self, times_s: Floats, replies: Sequence[Reply]) -> Any:
        kva = np.array([reply.setpoints.generator_kva[self.units] for reply in replies])
        unknown = np.full(len(self.names), np.nan)
        stored = [state.stored_kwh if state else unknown for state in map(storage_of, replies)]
        columns = {"p_kw": kva.real, "q_kvar": kva.imag, "stored_kwh": np.array(stored)}
        return per_inverter("battery_setpoints", times_s, self.names, **columns)
