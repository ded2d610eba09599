"""What can move in a feeder, besides power: taps, capacitor steps and switches."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ..solver.arrays import Bools

Kind: TypeAlias = Literal["tap", "capacitor", "switch"]

TAP_RATIO = (0.5, 1.5)  # the least and the most that any tap's position can be
OPEN_OR_CLOSED = (0.0, 1.0)


@dataclass(frozen=True)
class Control:
    """A tap's position is its ratio. A capacitor step or a switch is 1 closed and 0 open."""

    kind: Kind
    device: str  # the model's name for it, with the phase or the step where it has several
    positions: tuple[float, ...] = OPEN_OR_CLOSED  # ascending; none if it has no steps
    dwell_s: float = 0.0  # the least time between two moves that the model states

    @property
    def name(self) -> str:
        """As topics, events and the record give it, such as "tap.reg1a"."""
        return f"{self.kind}.{self.device}"

    @property
    def valid(self) -> tuple[float, float]:
        """The range outside which a value cannot be a position of this kind."""
        return TAP_RATIO if self.kind == "tap" else OPEN_OR_CLOSED


class Controls(tuple[Control, ...]):
    """A feeder's controls, in the order of every vector of positions."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(control.name for control in self)

    def of_kind(self, kind: Kind) -> Bools:
        return np.array([control.kind == kind for control in self], bool)
