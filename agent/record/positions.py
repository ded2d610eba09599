"""The record of commanded positions: all of them at first, then each change."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...solver.arrays import Floats
from .tables import make_table


class PositionChanges:
    """A device that is handed back to its local control gets a row whose position is NaN."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._last = np.array(names, object), np.full(len(names), np.nan)

    def table(self, times_s: Floats, commands: Sequence[Floats]) -> Any:
        released = np.full(len(self._names), np.nan)
        rows = np.array([self._last, *(given if len(given) else released for given in commands)])
        self._last = rows[-1]
        row, control = np.nonzero(~np.isclose(rows[1:], rows[:-1], 0.0, 1e-9, equal_nan=True))
        names, positions = self._names[control].tolist(), rows[row + 1, control]
        return make_table("positions", time_s=times_s[row], control=names, position=positions)
