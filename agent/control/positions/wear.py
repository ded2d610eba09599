"""What each operation costs, and which moves the dwell times and the daily budgets allow."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from ....federates.controls import SAME, Control
from ....solver.arrays import Bools, Floats, Ints
from ....solver.positions.moves import Moves
from ....solver.positions.stamps import Stamp
from .constants import DAY_S, MEMORY_S, REVERSAL
from .terms import Commanded


class Wear:
    """Arrays follow the commanded controls. A budget holds over any 24 hours."""

    def __init__(
        self, controls: Sequence[Control], stamps: tuple[Stamp, ...], commanded: Commanded
    ) -> None:
        self._stamps, self._budget = stamps, commanded.operations_per_day
        self._positions = [np.array(control.positions) for control in controls]
        self._dwell_s = np.array([max(control.dwell_s, commanded.dwell_s) for control in controls])
        self._price_kw = commanded.operation_kwh * 3600 / MEMORY_S
        self._couplings = _couplings(controls, stamps)
        self._log: deque[tuple[float, int, int]] = deque()  # time, control and steps of each move
        self._moved_s, self._way = np.full(len(controls), -np.inf), np.zeros(len(controls))
        self.used: Ints = np.zeros(len(controls), np.int64)  # operations in the last 24 hours

    @property
    def exhausted(self) -> Bools:
        return np.asarray(self.used >= (np.inf if self._budget is None else self._budget))

    def dwelling(self, time_s: float) -> Bools:
        """Which controls have not waited out their dwell time."""
        return np.asarray(time_s < self._moved_s + self._dwell_s - 1e-6)

    def resting(self, time_s: float) -> Bools:
        return self.dwelling(time_s) | self.exhausted

    def moves(self, time_s: float, present: Floats, held: Bools) -> Moves:
        """Every move that is allowed now. `held` marks further controls that must stay."""
        left = np.inf if self._budget is None else self._budget - self.used
        reach = np.where(self.resting(time_s), 0, left)
        allowed = []
        for positions, x, steps, stays in zip(self._positions, present, reach, held, strict=True):
            distance = np.abs(np.arange(len(positions)) - np.abs(positions - x).argmin())
            allowed.append(np.array([x]) if stays else positions[distance <= steps])
        # A step grows dearer as the budget runs down, which keeps the last ones for the limits.
        scarcity = 1.0 if self._budget is None else self._budget / np.maximum(left, 1)
        # So does one that undoes a recent move, or a capacitor would toggle to spare a tap a step.
        back = (self._way == [[1], [-1]]) & (time_s < self._moved_s + MEMORY_S)
        price = self._price_kw * np.square(scarcity) * np.where(back, REVERSAL, 1.0)
        return Moves(self._stamps, present, tuple(allowed), *self._couplings, price)

    def count(self, time_s: float, before: Floats, after: Floats) -> None:
        """Take note of a command."""
        for k in np.flatnonzero(np.abs(after - before) > SAME).tolist():
            start, end = (np.abs(self._positions[k] - x[k]).argmin() for x in (before, after))
            self._add(time_s, k, int(end - start))

    def pass_time(self, time_s: float) -> None:
        if self._log and self._log[-1][0] > time_s:  # restored into a run that begins earlier
            self.restore(np.array([move for move in self._log if move[0] <= time_s]))
        while self._log and self._log[0][0] <= time_s - DAY_S:
            _, k, steps = self._log.popleft()
            self.used[k] -= abs(steps)

    def checkpoint(self) -> Floats:
        return np.array(self._log, float).reshape(-1, 3)

    def restore(self, log: Floats) -> None:
        self._log.clear()
        self.used[:], self._moved_s[:] = 0, -np.inf
        for time_s, k, steps in log.tolist():
            self._add(time_s, round(k), round(steps))

    def _add(self, time_s: float, k: int, steps: int) -> None:
        self._log.append((time_s, k, steps))
        self.used[k] += abs(steps)
        self._moved_s[k], self._way[k] = time_s, np.sign(steps)


def _couplings(controls: Sequence[Control], stamps: Sequence[Stamp]) -> tuple[Ints, Ints]:
    """The `gang` and the `prior` of `Moves`.

    Taps in parallel step together too, or a current would circulate between them.
    """
    gang, prior = np.arange(len(controls)), np.arange(len(controls))
    seen: dict[object, int] = {}
    for k, (control, stamp) in enumerate(zip(controls, stamps, strict=True)):
        nodes = frozenset(stamp.nodes.tolist())
        if control.ganged:
            gang[k] = seen.setdefault((control.kind, control.element), k)
        elif control.kind == "tap":
            gang[k] = seen.setdefault(nodes, k)
        else:
            prior[k], seen[control.element, nodes] = seen.get((control.element, nodes), k), k
    return gang, prior
