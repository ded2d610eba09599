"""The moves that are open to the commanded controls."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from .stamps import Stamp


@dataclass(frozen=True, eq=False)
class Moves:
    """Each control may take any of its `allowed` positions. One that must rest has only its own.

    A move is a vector of whole steps, counted from the allowed position nearest to `present`.
    """

    stamps: tuple[Stamp, ...]
    present: Floats
    allowed: tuple[Floats, ...]  # ascending
    gang: Ints  # the first of the controls that take every step together with this one
    prior: Ints  # the step of a bank that must be closed before this one; else the control itself
    price: Floats  # (2, controls): of one step down and of one up, in kW of curtailment

    @property
    def origin(self) -> Ints:
        """Where each control stands among its allowed positions."""
        pairs = zip(self.allowed, self.present, strict=True)
        return np.array([np.abs(allowed - x).argmin() for allowed, x in pairs], np.int64)

    @property
    def bounds(self) -> tuple[Ints, Ints]:
        """The least and the most steps."""
        origin = self.origin
        return -origin, np.array([len(allowed) - 1 for allowed in self.allowed]) - origin

    @property
    def lead(self) -> Floats:
        """By how many steps each control may go further up than its `prior`."""
        return np.maximum(self.present[self.prior] - self.present, 0.0)

    def positions(self, steps: Ints) -> Floats:
        places = zip(self.allowed, self.origin + steps, strict=True)
        return np.array([allowed[place] for allowed, place in places])
