"""What can move in a feeder, besides power: taps, capacitor steps and switches."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ..solver.arrays import Bools, Floats, Ints

Kind: TypeAlias = Literal["tap", "capacitor", "switch"]

TAP_RATIO = (0.5, 1.5)  # the least and the most that any tap's position can be
TAP_STEP = 0.00625  # of the usual regulator: 32 steps over ±10%
OPEN_OR_CLOSED = (0.0, 1.0)
SAME = 1e-6  # two positions that differ by less are one


@dataclass(frozen=True)
class Control:
    """A tap's position is its ratio. A capacitor step or a switch is 1 closed and 0 open."""

    kind: Kind
    device: str  # the model's name for it, with the phase or the step where it has several
    positions: tuple[float, ...] = OPEN_OR_CLOSED  # ascending; none if it has no steps
    dwell_s: float = 0.0  # the least time between two moves that the model states
    part_of: str = ""  # the regulator or bank, if it has several phases or steps
    ganged: bool = False  # one mechanism moves all the parts together

    @property
    def name(self) -> str:
        """As topics, events and the record give it, such as "tap.reg1a"."""
        return f"{self.kind}.{self.device}"

    @property
    def element(self) -> str:
        """The model's name for the whole device, whose parts share one local control."""
        return self.part_of or self.device

    @property
    def commandable(self) -> bool:
        return self.kind != "switch" and len(self.positions) > 1

    @property
    def step(self) -> float:
        """The mean distance between two of its positions; infinite if it has no steps."""
        steps = len(self.positions) - 1
        return (self.positions[-1] - self.positions[0]) / steps if steps > 0 else np.inf

    def nearest(self, position: float) -> float:
        """The position that it takes when told to go there."""
        return min(self.positions, key=lambda own: abs(own - position))

    @property
    def valid(self) -> tuple[float, float]:
        """The range outside which a value cannot be a position of this kind."""
        return TAP_RATIO if self.kind == "tap" else OPEN_OR_CLOSED


class Controls(tuple[Control, ...]):
    """A feeder's controls, in the order of every vector of positions."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(control.name for control in self)

    def indices(self, names: tuple[str, ...]) -> Ints:
        """Where these controls are in a vector of positions."""
        return np.array(list(map(self.names.index, names)), np.int64)

    def of_kind(self, kind: Kind) -> Bools:
        return np.array([control.kind == kind for control in self], bool)

    def operations(self, before: Floats, after: Floats) -> Ints:
        """How many tap steps or capacitor switchings lie between positions, for each control."""
        step = [control.step if control.commandable else np.inf for control in self]
        return np.asarray(np.nan_to_num(np.abs(after - before) / step).round(), np.int64)


class RemoteControl:
    """Which of a plant's taps and capacitors are taken from their local control, and where to."""

    def __init__(self, controls: Controls) -> None:
        self._controls = controls
        self._commandable = np.array([control.commandable for control in controls], bool)
        self._told = np.full(len(controls), np.nan)
        self.jammed = np.zeros(len(controls), bool)  # these follow no control at all

    @property
    def locked_out(self) -> Bools:
        """Whose local control must be off."""
        return np.asarray(~np.isnan(self._told) | self.jammed)

    def tell(self, positions: Floats | tuple[()], present: Floats) -> list[tuple[int, float]]:
        """Take in a command. Returns each control that moves, with the whole step it goes to."""
        given = positions if len(positions) else np.nan
        self._told = np.where(self._commandable, given, np.nan)
        away = np.flatnonzero((np.abs(self._told - present) > SAME) & ~self.jammed).tolist()
        moves = [(k, self._controls[k].nearest(self._told[k])) for k in away]
        return [(k, position) for k, position in moves if abs(position - present[k]) > SAME]
