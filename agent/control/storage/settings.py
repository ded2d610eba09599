"""What the batteries' dispatch is told, and what it reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ....federates.profiles.clock import DAY_S
from ....federates.series import Profile
from ....solver.arrays import Floats, Ints
from ....solver.horizon.outlook import Shortfall
from ....solver.problem import Problem

FIRST_DAY_RESERVE = 0.5


def dispatched_batteries(problem: Problem) -> tuple[Ints, Ints]:
    """The generators that are batteries, and the place of each among the network's batteries."""
    loads = np.array([generator.load for generator in problem.generators])
    units, places = np.nonzero(loads[:, None] == problem.network.batteries.load)
    return units, places


@dataclass(frozen=True, eq=False)
class StorageSettings:
    scheduled: tuple[int, ...] = ()  # places among the network's batteries
    horizon_s: float = DAY_S
    reserve: float = FIRST_DAY_RESERVE  # of the usable energy, held back while the load is unknown
    expected: Mapping[str, Profile] = field(default_factory=dict)  # irradiance, load and price
    in_background: bool = False  # decisions go on while a schedule is being made
    notices: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class StorageState:
    """The dispatched batteries after a decision."""

    names: tuple[str, ...]
    p_kw: Floats  # as commanded, positive to discharge
    stored_kwh: Floats
    capacity_kwh: Floats
    shortfalls: tuple[Shortfall, ...] = ()  # the limits that the schedule cannot hold
    schedule_age_s: float | None = None  # None if no schedule is being followed
    schedule_s: float = 0.0  # the wall time that the last one took
    awaiting: bool = False  # a schedule was under way, and not ready for this decision
    failed: bool = False  # the last attempt at a schedule came to nothing
    unresponsive: tuple[str, ...] = ()
