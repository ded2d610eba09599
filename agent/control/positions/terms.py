"""What the choice of positions is told, and what it answers."""

from dataclasses import dataclass

from ....solver.arrays import Floats, Ints
from .constants import OPERATION_KWH


@dataclass(frozen=True)
class Commanded:
    """The controls that the agent moves, and what it may ask of each."""

    controls: tuple[int, ...] = ()  # places among the model's
    operation_kwh: float = OPERATION_KWH
    operations_per_day: int | None = None
    dwell_s: float = 0.0  # a longer one in the model holds too


@dataclass(frozen=True, eq=False)
class Devices:
    """The commanded taps and capacitors after a decision."""

    names: tuple[str, ...]
    positions: Floats  # as commanded
    operations: Ints  # in the last 24 hours
    stuck: tuple[str, ...] = ()  # those that do not move when told
    exhausted: tuple[str, ...] = ()  # those that have used up their daily budget
