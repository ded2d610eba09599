"""What a schedule is made from, and what it holds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Complexes, Floats, Ints
from ..batteries import Batteries
from ..positions.moves import Moves
from ..positions.stamps import Stamp
from ..problem import Conditions, Problem
from ..solution import Slack


class Movable(NamedTuple):
    """A commanded tap or capacitor step, or several that move together."""

    stamps: tuple[Stamp, ...]
    present: Floats
    step: Floats
    down: int  # the steps that it has left, either way
    up: int
    price_kwh: float  # of one step


def movable(moves: Moves) -> tuple[Movable, ...]:
    """One for each gang that is free to move. The prices of `moves` are taken as kWh."""
    (least, most), prices, found = moves.bounds, np.atleast_2d(moves.price).mean(axis=0), []
    for first in np.unique(moves.gang):
        gang = np.flatnonzero(moves.gang == first).tolist()
        down, up = -int(least[gang].max()), int(most[gang].min())
        if down or up:
            step = np.array([np.diff(moves.allowed[k]).mean() for k in gang])
            stamps, price = tuple(moves.stamps[k] for k in gang), float(prices[gang].sum())
            found.append(Movable(stamps, moves.present[gang], step, down, up, price))
    return tuple(found)


@dataclass(frozen=True, eq=False)
class Outlook:
    """The horizon is cut into slots. Demand, sun and price are the means over each."""

    problem: Problem
    now: Conditions  # whose limits and answering regulators hold for every slot
    batteries: Batteries  # those to schedule
    generators: Ints  # the problem's generator that each one is
    stored_kwh: Floats
    edges_s: Floats
    demand_kva: Complexes  # (slots, loads)
    available_kw: Floats  # (slots, inverters)
    price: Floats | None = None  # per kWh at the source; None aims at the least energy lost
    final_price: float = 0.0  # of a kWh that is left at the end, where there are prices
    held_back: float = 0.0  # the share of the usable energy that only a limit may draw on
    movable: tuple[Movable, ...] = ()
    trusted_s: float = np.inf  # later slots are guesses: no ground to warn, or to ration
    margins_pu: Floats | None = None  # (upper and lower, probes): what decisions will try to keep

    @property
    def hours(self) -> Floats:
        return np.diff(self.edges_s) / 3600


class Shortfall(NamedTuple):
    """A limit that the schedule cannot hold, at its worst."""

    slack: Slack
    from_s: float  # when it is first broken


@dataclass(frozen=True, eq=False)
class Schedule:
    edges_s: Floats
    p_kw: Floats  # (slots, batteries)
    stored_kwh: Floats  # (edges, batteries)
    rationed: Bools  # per battery: it runs out while a limit needs it
    shortfalls: tuple[Shortfall, ...]  # the worst first
    seconds: float

    def stored_at(self, time_s: float) -> Floats:
        edges = self.edges_s
        place = float(np.interp(time_s, edges, np.arange(len(edges))))
        slot = min(int(place), len(edges) - 2)
        before, after = self.stored_kwh[slot : slot + 2]
        return np.asarray(before + (place - slot) * (after - before))
